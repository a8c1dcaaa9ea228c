"""What the families that follow marked animals from their first capture have in common."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.evaluation import FILLER
from jaxeco.core.family import Arrays, Family, Observed, Part
from jaxeco.core.links import LOGIT
from jaxeco.core.protocols import (
    DependentStates,
    Divisible,
    Expects,
    LatentStates,
    Plots,
    Simulator,
    Statistic,
    Tabulates,
)
from jaxeco.core.quantities import (
    Response,
    Simulated,
)
from jaxeco.core.specification import Specification
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells, Column
from jaxeco.effects.grouped import ByGroup
from jaxeco.errors import DataError
from jaxeco.families.capture import m_array
from jaxeco.families.capture.m_array import Events, Rates
from jaxeco.families.capture.profiles import number_rows
from jaxeco.families.capture.survival.plots import marked_alive
from jaxeco.formula import trends
from jaxeco.kernels import m_array as m_array_kernel
from jaxeco.kernels.numerics import softplus
from jaxeco.model import Model

Mask = Bool[np.ndarray, "animals occasions"]
_MOST_PIECES = 20_000_000  # times the occasions
_TOO_MANY_FOR_CHANCE = 5
_MOST_GROUPS = 20


class Spans(NamedTuple):
    """When each animal was under study. Occasions count from 0."""

    first: Int[np.ndarray, " animals"]  # past the end for one that was never caught
    last: Int[np.ndarray, " animals"]  # the occasion of its loss, or the final one
    seen: Mask
    looked: Mask  # after `first`, up to `last`, and not missing

    @classmethod
    def of(cls, data: CaptureRecords) -> "Spans":
        seen = data.codes > 0
        occasion = np.arange(seen.shape[1])
        first = np.where(seen.any(1), seen.argmax(1), len(occasion))
        last = occasion[-1] - np.where(data.lost, seen[:, ::-1].argmax(1), 0)
        within = (occasion > first[:, None]) & (occasion <= last[:, None])
        return cls(first, last, seen, within & ~np.isnan(data.codes))

    @property
    def occasion(self) -> Int[np.ndarray, " occasions"]:
        return np.arange(self.seen.shape[1])

    @property
    def marking(self) -> Mask:
        return self.occasion == self.first[:, None]

    @property
    def at_risk(self) -> Bool[np.ndarray, "animals intervals"]:
        """The intervals that a marked animal had to survive to be seen again."""
        later = np.logical_or.accumulate(self.looked[:, ::-1], axis=1)[:, ::-1]
        return later[:, 1:] & (self.occasion[:-1] >= self.first[:, None])

    @property
    def sign(self) -> Float[np.ndarray, "animals intervals"]:
        """At each interval's end: 1 if the animal was seen, -1 if missed, 0 if not looked for."""
        return (self.looked * (2.0 * self.seen - 1))[:, 1:]


def with_age(data: CaptureRecords, spans: Spans) -> Cells:
    """The grid of animals and occasions, with the time since marking, `age`, and its `cohort`."""
    time = np.concatenate([[0], np.cumsum(data.intervals), [np.inf]])
    age = time[:-1] - time[spans.first, None]
    # Ten intervals of 0.1 must make an age of exactly 1, for `age >= 1` and for factor(age).
    age = np.where(age < 0, np.nan, age).round(11 - int(np.log10(time[-2])))
    built_in = {"age": Column(pd.Series(age.ravel()), ("animal", "occasion"))}
    if not data.cells.has("cohort"):
        occasions = data.cells.axes["occasion"]
        cohort = pd.Categorical.from_codes(np.where(spans.seen.any(1), spans.first, -1), occasions)
        built_in["cohort"] = Column(pd.Series(cohort), ("animal",))
    elapsed = Column(pd.Series(time[:-1]), ("occasion",))
    built_in |= trends.offer(data.cells, Time=elapsed, Age=built_in["age"])
    return replace(data.cells, columns={**built_in, **data.cells.columns})


def part(cells: Cells, used: np.ndarray, centre: float = 0.0) -> Part:
    """A logit part, with `used` spread along the axes that it lacks."""
    used = used.reshape(used.shape + (1,) * (len(cells.shape) - used.ndim))
    return Part(LOGIT, cells, np.broadcast_to(used, cells.shape), centre)


def survival_and_detection(cells: Cells, spans: Spans, data: CaptureRecords) -> dict[str, Part]:
    # Whatever the unit of time, start from an even chance of living through a typical interval.
    rate = np.log(2) / np.median(data.intervals)
    centre = float(-rate - np.log(-np.expm1(-rate)))
    return {
        "survival": part(cells.take("occasion", spans.occasion[:-1]), spans.at_risk, centre),
        "detection": part(cells.take("occasion", spans.occasion[1:]), spans.looked[:, 1:]),
    }


def while_marked(
    chances: Float[Array, "states occasions animals"], obs: Arrays
) -> Float[Array, "states occasions animals"]:
    """NaN before an animal's first capture and after its loss, of which the model says nothing."""
    occasion = jnp.arange(chances.shape[1])[:, None]
    return jnp.where((occasion >= obs["first"]) & (occasion <= obs["last"]), chances, jnp.nan)


def _along_intervals(intervals: Any, ndim: int) -> Any:
    return intervals.reshape(-1, *[1] * (ndim - 1))


def host_survival(logit: np.ndarray, data: CaptureRecords) -> Float[np.ndarray, "animals ..."]:
    """The chance of living through each interval, and 0 where it is not known."""
    intervals = _along_intervals(data.intervals, logit.ndim - 1)
    return np.exp(-intervals * np.logaddexp(0, -np.nan_to_num(logit, nan=-np.inf)))


def host_chance(logit: np.ndarray) -> np.ndarray:
    """The probability, and 0 where it is not known."""
    return np.nan_to_num(LOGIT.inverse(logit))


@dataclass(frozen=True)
class CaptureRecapture(
    Family[CaptureRecords],
    Simulator[CaptureRecords],
    Divisible[CaptureRecords],
    Tabulates[CaptureRecords],
    LatentStates[CaptureRecords],
    DependentStates,
    Expects[CaptureRecords],
    Plots,
):
    """A family that follows each marked animal from its first capture."""

    units = "animals"
    unit_intervals: bool = True  # if so, survival needs no powers
    # The formulas' factors of animals, each of whose groups has an m-array of its own.
    by: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def _survival(self, eta: Arrays, obs: Arrays) -> Float[Array, "intervals ... animals"]:
        logit = eta["survival"]
        if self.unit_intervals:
            return LOGIT.inverse(logit)
        return jnp.exp(-_along_intervals(obs["intervals"], logit.ndim) * softplus(-logit))

    @abstractmethod
    def _rates(self, eta: Arrays, data: CaptureRecords) -> Rates:
        """The probabilities in every cell, as if every animal were looked for every time."""

    def _codes(self, data: CaptureRecords) -> Int[np.ndarray, " events"]:
        """The data's code for each event."""
        return np.arange(len(data.states) + 1)

    def _events(self, data: CaptureRecords) -> Int[np.ndarray, "animals occasions"]:
        return np.argsort(self._codes(data))[np.nan_to_num(data.codes).astype(int)]

    def drop(self, data: CaptureRecords, part: str, cells: np.ndarray) -> CaptureRecords:
        spans = Spans.of(data)
        lacking = np.asarray(cells.reshape(*cells.shape[:2], -1).any(2))
        if part == "initial":
            return data.without(np.asarray(lacking.any(1)))
        if part != "assignment":
            lacking = np.pad(lacking, ((0, 0), (1, 0) if part == "detection" else (0, 1)))
        by_interval = part in ("survival", "transition")
        used = np.pad(spans.at_risk, ((0, 0), (0, 1))) if by_interval else spans.looked
        missed, caught = lacking[used & ~spans.seen], lacking[used & spans.seen]
        if missed.all() and len(missed) >= _TOO_MANY_FOR_CHANCE and (~caught).sum() > caught.sum():
            raise DataError(
                f"{part}: a covariate is known only on occasions when the animal was seen, so "
                'missing="drop" would keep just the captures and bias the estimates. Use the '
                "value at marking, or fill in the other occasions."
            )
        if by_interval:
            lacking = np.pad(np.logical_or.accumulate(lacking, axis=1)[:, :-1], ((0, 0), (1, 0)))
        # Without its first capture an animal would seem to have been marked later.
        return data.without(lacking | (lacking & spans.marking).any(1, keepdims=True))

    def pieces(self, data: CaptureRecords) -> Simulated[CaptureRecords] | None:
        """A piece for each release, up to the next sighting. Their state is known at both ends."""
        spans = Spans.of(data)
        rows, start = np.nonzero(spans.seen)
        if not 0 < len(rows) * len(spans.occasion) <= _MOST_PIECES:
            return None
        again = np.append(rows[1:] == rows[:-1], False)
        end = np.where(again, np.roll(start, -1), spans.last[rows])
        kept = end > start
        rows, start, end = rows[kept], start[kept, None], end[kept, None]
        inside = (spans.occasion >= start) & (spans.occasion <= end)
        codes = np.where(inside, data.codes[rows], 0)
        return (
            Simulated(data.with_codes(codes, rows, lost=again[kept]), rows) if len(rows) else None
        )

    def table(
        self, data: CaptureRecords, weights: np.ndarray, kind: Int[np.ndarray, " animals"]
    ) -> tuple[Observed, Int[np.ndarray, " groups"]] | None:
        """An m-array for the animals of each kind that were looked for on the same occasions."""
        spans, states = Spans.of(data), len(data.states)
        intervals = len(spans.occasion) - 1
        group = number_rows(data, (), kind[:, None], np.isnan(data.codes))
        groups, size = int(group.max()) + 1, intervals * states
        distinct = number_rows(data, (), group[:, None], self._events(data)).max() + 1
        if groups * size > 2 * distinct:
            return None
        # The predictors are known only where an animal needs them, so one must span all the rest.
        looked = spans.looked.sum(1) + spans.at_risk.sum(1)
        order = np.lexsort((-looked, group))
        widest = order[np.searchsorted(group[order], np.arange(groups))]
        if any((each & ~each[widest][group]).any() for each in (spans.looked, spans.at_risk)):
            return None
        rows, when = np.nonzero(spans.seen)
        state, again = self._events(data)[rows, when] - 1, np.append(rows[1:] == rows[:-1], False)
        fate = np.where(again, (np.roll(when, -1) - 1) * states + np.roll(state, -1), size)
        free = when < spans.last[rows]
        counts = np.zeros((groups, size + 1, size))
        at = group[rows], fate, when * states + state
        np.add.at(counts, tuple(each[free] for each in at), weights[rows][free])
        units = {
            "recaptured": counts[:, :-1].reshape(groups, intervals, states, size),
            "never": counts[:, -1],
            "sought": 1.0 * spans.looked[widest, 1:],
        }
        return Observed(units, {"intervals": data.intervals}), widest

    def _m_array_loglik(self, eta: Arrays, movement: Array, obs: Arrays) -> Float[Array, " groups"]:
        shape = movement.shape[:2] + movement.shape[3:]
        found = LOGIT.inverse(eta["detection"]).reshape(shape) * obs["sought"][:, None]
        survival = self._survival(eta, obs).reshape(shape)
        return m_array_kernel.loglik(survival, movement, found, obs["recaptured"], obs["never"])

    def plots(self) -> dict[str, Callable[..., Any]]:
        return {"latent": marked_alive}

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Simulated[CaptureRecords]:
        spans, rates = Spans.of(data), self._rates(eta, data)
        rates = rates._replace(detection=rates.detection * spans.looked[:, 1:, None])
        source, (events, freq) = m_array.draw(rng, rates, spans.first, data.freq)
        # Nothing is known of a lost animal's covariates afterwards, so its copy stops there too.
        at_once = data.lost & (spans.last == spans.first)
        missing = np.isnan(data.codes) | (
            (spans.occasion > spans.last[:, None]) & ~at_once[:, None]
        )
        codes = np.where(missing[source], np.nan, self._codes(data)[events])
        return Simulated(data.with_codes(codes, source, freq, at_once[source]), source)

    def response(self, data: CaptureRecords) -> Response:
        """1 for a recapture and 0 for none, on the occasions when there could have been one."""
        spans = Spans.of(data)
        return Response(np.where(spans.looked, spans.seen, np.nan), data.cells)

    def sample_size(self, data: CaptureRecords) -> float:
        """The releases that could have led to a recapture, as in MARK."""
        spans = Spans.of(data)
        return float(data.freq @ (spans.seen[:, :-1] & spans.at_risk).sum(1))

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        return [data.codes, data.signed_freq]

    def expected(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Float[np.ndarray, "animals occasions"]:
        """The chance of a recapture on each occasion, given only the first capture."""
        spans, rates = Spans.of(data), self._rates(eta, data)
        rows, alive, chances = (
            np.arange(len(spans.first)),
            0 * rates.initial,
            np.zeros(spans.seen.shape),
        )
        for t in spans.occasion[1:]:
            alive = np.where((spans.first == t - 1)[:, None], rates.initial, alive)
            seen, missed = rates.step(alive, rows, t)
            alive, chances[:, t] = seen + missed, seen.sum(1)
        return chances

    def _m_array(self, eta: Arrays, data: CaptureRecords) -> tuple[np.ndarray, np.ndarray]:
        spans, rates = Spans.of(data), self._rates(eta, data)
        # Had a lost animal been missed instead, it would have been looked for like the rest.
        after = (spans.occasion > spans.last[:, None]) & ~np.isnan(data.codes).all(0)
        sought, lost = (after | ~np.isnan(data.codes))[:, 1:], data.lost
        # That holds for as long as its covariates are known.
        for name in eta.keys() - {"initial"} if lost.any() else ():
            known = np.abs(eta[name][lost][:, -sought.shape[1] :]) < FILLER
            known = known.any(tuple(range(2, known.ndim))) | ~after[lost, 1:]
            sought[lost] &= np.logical_and.accumulate(known, axis=1)
        rates = rates._replace(detection=rates.detection * sought[..., None])
        released = spans.seen & np.pad(spans.at_risk, ((0, 0), (0, 1)))
        histories = Events(self._events(data), data.freq)
        return m_array.m_array(rates, histories, released, number_rows(data, self.by))

    def compared(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> tuple[np.ndarray, np.ndarray]:
        observed, expected = self._m_array(eta, data)
        releases = observed.shape[-1] - 1
        return tuple(x.reshape(-1, releases, releases + 1).sum(0) for x in (observed, expected))

    def _by_group(self, eta: Arrays, data: CaptureRecords) -> list[np.ndarray]:
        return [each.sum(0) for each in self._m_array(eta, data)]

    def statistics(self) -> dict[str, Statistic]:
        def freeman_tukey(eta: Arrays, extras: Arrays, data: CaptureRecords) -> float:
            observed, expected = self._by_group(eta, data)
            return float(((np.sqrt(observed) - np.sqrt(expected)) ** 2).sum())

        return {
            "m-array chi-square": lambda eta, _, data: m_array.chi_square(
                *self._by_group(eta, data)
            ),
            "m-array Freeman-Tukey": freeman_tukey,
            "transience": lambda eta, _, data: m_array.transience(*self._m_array(eta, data)),
        }


def build(
    family: CaptureRecapture,
    data: CaptureRecords,
    formulas: Mapping[str, str],
    priors: Mapping[str, Any] | None,
    missing: str,
    hold: Any,
) -> Model:
    family = replace(family, unit_intervals=bool((data.intervals == 1).all()))
    spec = Specification(family, data, formulas, priors, missing, hold)
    spec.family = replace(family, by=_groups(spec))
    _refuse_shared_effects(spec)
    return Model(spec)


def _groups(spec: Specification[CaptureRecords]) -> tuple[str, ...]:
    """Pooled over groups that the model tells apart, an m-array would fit all but exactly."""
    data, found = spec.data, list[str]()
    for predictor in spec.predictors.values():
        for name, is_factor in predictor.encoding.covariates().items():
            if (
                name in found
                or not data.cells.has(name)
                or data.cells.varies_along(name) != ("animal",)
            ):
                continue
            discrete = is_factor or data.cells.units.column(name, "by").nunique() <= 2
            if discrete and number_rows(data, (*found, name)).max() < _MOST_GROUPS:
                found.append(name)
    return tuple(found)


def _refuse_shared_effects(spec: Specification[CaptureRecords]) -> None:
    """A random effect with a level for each row is an animal's own, so a row must be one animal."""
    for predictor in spec.predictors.values():
        used = np.broadcast_to(predictor.used, predictor.shape)
        rows = np.nonzero(used)[0]
        several = rows[spec.weights[rows] != 1]
        for effect, index in zip(predictor.effects, predictor.indices(), strict=True):
            pairs = np.unique(index[used] * len(index) + rows)
            by_group = isinstance(effect, ByGroup)
            if len(pairs) == len(effect.terms[0].levels) and len(several) and by_group:
                row = several[0]
                raise DataError(
                    f"{predictor.encoding.where}: each level of {effect.factor} has one row, but "
                    f"{spec.data.cells.units.place(row)} has freq {spec.weights[row]:g}, "
                    "and those animals would share one random effect. Give each animal a row of "
                    f"its own, with freq 1 and its own {effect.factor}."
                )
