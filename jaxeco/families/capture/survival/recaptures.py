"""What the families that follow marked animals from their first capture have in common."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.evaluation import FILLER
from jaxeco.core.family import Family
from jaxeco.core.links import LOGIT
from jaxeco.core.missing import refuse_to_unmark
from jaxeco.core.observed import Observed, Shared
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.protocols import DependentStates, LatentStates, Reducible, Simulator, Statistic
from jaxeco.core.quantities import Quantity, Response, Simulated
from jaxeco.core.specification import Specification, specify
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells
from jaxeco.effects.grouped import ByGroup
from jaxeco.errors import DataError
from jaxeco.families.capture import responses
from jaxeco.families.capture.groups import columns_read
from jaxeco.families.capture.periods import durations, host_chance
from jaxeco.families.capture.profiles import number_rows
from jaxeco.families.capture.spans import Spans, animals_in
from jaxeco.families.capture.statistics import chi_square, transience
from jaxeco.families.shared import chain
from jaxeco.families.shared.chain import Events, HiddenMarkov
from jaxeco.kernels import m_array as m_array_kernel
from jaxeco.kernels.numerics import softplus
from jaxeco.model import Model

_MOST_PIECES = 20_000_000  # times the occasions
_TOO_MANY_FOR_CHANCE = 5
_MOST_GROUPS = 20


class Recaptures(NamedTuple):
    sign: Float[Any, "intervals animals"]  # see `Spans`
    first: Int[Any, " animals"]
    last: Int[Any, " animals"]
    intervals: Shared[Float[Any, " intervals"]]
    caught_last: Bool[Any, "intervals animals"] = None
    allowed: Bool[Any, "classes animals"] = None  # if some animals' classes are known
    possible: Bool[Any, "occasions states animals"] = None  # the rest are for several states
    vanished: Bool[Any, "occasions animals"] = None
    initial: Float[Any, "states animals"] = None  # unless it may be unknown
    recorded: Float[Any, "occasions animals"] = None


class MArrays(NamedTuple):
    recaptured: Float[Any, "intervals states releases groups"]
    never: Float[Any, "releases groups"]
    sought: Float[Any, "intervals groups"]
    intervals: Shared[Float[Any, " intervals"]]


def part(cells: Cells, used: np.ndarray, centre: float = 0.0) -> Part:
    """A logit part, with `used` spread along the axes that it lacks."""
    used = used.reshape(used.shape + (1,) * (len(cells.shape) - used.ndim))
    return Part(LOGIT, cells, np.broadcast_to(used, cells.shape), centre)


def detection_from_marking(logit: np.ndarray, sought: Any, spans: Spans) -> np.ndarray:
    """Animals x occasions x states, from the logits at the intervals' ends. It is 1 at marking."""
    later = np.pad(host_chance(logit) * np.asarray(sought)[..., None], ((0, 0), (1, 0), (0, 0)))
    return np.where(spans.marking[..., None], 1, later)


def while_marked(
    chances: Float[Array, "states occasions animals"], obs: Recaptures
) -> Float[Array, "states occasions animals"]:
    """NaN before an animal's first capture and after its loss, of which the model says nothing."""
    occasion = jnp.arange(chances.shape[1])[:, None]
    return jnp.where((occasion >= obs.first) & (occasion <= obs.last), chances, jnp.nan)


@dataclass(frozen=True)
class CaptureRecapture(
    Family[CaptureRecords],
    Simulator[CaptureRecords],
    Reducible[CaptureRecords],
    LatentStates[CaptureRecords],
    DependentStates,
):
    """A family that follows each marked animal from its first capture."""

    units = "animals"
    responses = ("caught_last",)
    unit_intervals: bool = True  # if so, survival needs no powers
    caught_last: bool = False  # if so, that is the third axis of detection
    # The formulas' factors of animals, each of whose groups has an m-array of its own.
    by: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def _survival_and_detection(
        self, cells: Cells, spans: Spans, data: CaptureRecords
    ) -> dict[str, Part]:
        # Whatever the unit of time, start from an even chance of living through a typical interval.
        rate = np.log(2) / np.median(data.intervals)
        centre = float(-rate - np.log(-np.expm1(-rate)))
        survival = part(cells.take("occasion", spans.occasion[:-1]), spans.at_risk, centre)
        later, looked = cells.take("occasion", spans.occasion[1:]), spans.looked[:, 1:]
        if self.caught_last:
            animal, occasion, *states = later.axes
            later = responses.crossed(later, "caught_last")
            later = later.over(animal, occasion, "caught_last", *states)
            before = np.stack([~spans.marking, spans.looked | spans.marking], -1)[:, :-1]
            looked = looked[..., None] & before
        return {
            "survival": survival._replace(durations=durations(cells, data.intervals)),
            "detection": part(later, looked),
        }

    def _recaptures(self, data: CaptureRecords) -> Recaptures:
        spans = Spans.of(data)
        caught_last = spans.seen[:, :-1] if self.caught_last else None
        return Recaptures(spans.sign, spans.first, spans.last, data.intervals, caught_last)

    def _detection(self, eta: Arrays, obs: Recaptures) -> Float[Array, "intervals ... animals"]:
        """Its logits, after each animal's own history."""
        logit = eta["detection"]
        if obs.caught_last is None:
            return logit
        caught = jnp.expand_dims(obs.caught_last, range(1, logit.ndim - 2))
        return jnp.where(caught, logit[:, 1], logit[:, 0])

    def _survival(self, eta: Arrays, obs: Any) -> Float[Array, "intervals ... animals"]:
        logit = eta["survival"]
        if self.unit_intervals:
            return LOGIT.inverse(logit)
        return jnp.exp(-obs.intervals.reshape(-1, *[1] * (logit.ndim - 1)) * softplus(-logit))

    @abstractmethod
    def _lives(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords, sought: Any
    ) -> HiddenMarkov:
        """The rows' chain, if they were looked for after the intervals that are `sought`.

        Detection has no axis `caught_last`.
        """

    def _animals(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords, sought: Any
    ) -> HiddenMarkov:
        """The same, with any response to capture."""
        if not self.caught_last:
            return self._lives(eta, extras, data, sought)
        after = ({**eta, "detection": eta["detection"][:, :, k]} for k in range(2))
        return chain.with_memory(*(self._lives(each, extras, data, sought) for each in after))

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
        if (
            self.caught_last
            and not by_interval
            and (lacking & spans.seen & spans.looked)[:, :-1].any()
        ):
            refuse_to_unmark(part)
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
        self,
        data: CaptureRecords,
        weights: np.ndarray,
        kind: Int[np.ndarray, " animals"],
        cells: Any,
    ) -> tuple[Observed, Int[np.ndarray, " groups"]] | None:
        """An m-array for the animals of each kind that were looked for on the same occasions."""
        if self.caught_last:
            return None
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
        recaptured = counts[:, :-1].reshape(groups, intervals, states, size)
        sought = 1.0 * spans.looked[widest, 1:]
        return Observed.of(MArrays(recaptured, counts[:, -1], sought, data.intervals)), widest

    def _m_array_loglik(
        self, eta: Arrays, movement: Array, obs: MArrays
    ) -> Float[Array, " groups"]:
        shape = movement.shape[:2] + movement.shape[3:]
        found = LOGIT.inverse(eta["detection"]).reshape(shape) * obs.sought[:, None]
        survival = self._survival(eta, obs).reshape(shape)
        return m_array_kernel.loglik(survival, movement, found, obs.recaptured, obs.never)

    def _own_rows(self, data: CaptureRecords, name: str) -> Cells:
        """A part's grid, with the value that `caught_last` really had in place of its axis."""
        cells = self.parts(data)[name].cells
        if "caught_last" not in cells.axes:
            return cells
        cells = cells.over(*(axis for axis in cells.axes if axis != "caught_last"))
        return responses.as_observed(cells, caught_last=Spans.of(data).seen[:, :-1])

    def quantity(self, data: CaptureRecords, name: str, rows: Cells | None) -> Quantity:
        return Quantity.of_part(name, self.parts(data)[name], rows or self._own_rows(data, name))

    def at_risk(self, data: CaptureRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        used = self.parts(data)[name].used
        kept = 2 if "occasion" in rows.axes else 1
        return animals_in(data, rows, used.any(tuple(range(kept, used.ndim))))

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Simulated[CaptureRecords]:
        spans = Spans.of(data)
        animals = self._animals(eta, extras, data, spans.looked[:, 1:])
        source, (events, freq) = chain.draw(rng, animals, data.freq)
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
        return Spans.of(data).releases(data.freq)

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        return [data.codes, data.signed_freq]

    def expected(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Float[np.ndarray, "animals occasions"]:
        """The chance of a recapture on each occasion, given only the first capture."""
        animals = self._animals(eta, extras, data, True)
        return chain.expected(animals).sum(-1) * ~Spans.of(data).marking

    def _m_array(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> tuple[np.ndarray, np.ndarray]:
        spans = Spans.of(data)
        # Had a lost animal been missed instead, it would have been looked for like the rest.
        after = (spans.occasion > spans.last[:, None]) & ~np.isnan(data.codes).all(0)
        sought, lost = (after | ~np.isnan(data.codes))[:, 1:], data.lost
        # That holds for as long as its covariates are known.
        for name in eta.keys() - {"initial"} if lost.any() else ():
            known = np.abs(eta[name][lost][:, -sought.shape[1] :]) < FILLER
            known = known.any(tuple(range(2, known.ndim))) | ~after[lost, 1:]
            sought[lost] &= np.logical_and.accumulate(known, axis=1)
        released = spans.seen & np.pad(spans.at_risk, ((0, 0), (0, 1)))
        histories = Events(self._events(data), data.freq)
        animals = self._animals(eta, extras, data, sought)
        return chain.m_array(animals, histories, released, number_rows(data, self.by))

    def compared(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> tuple[np.ndarray, np.ndarray]:
        observed, expected = self._m_array(eta, extras, data)
        releases = observed.shape[-1] - 1
        return tuple(x.reshape(-1, releases, releases + 1).sum(0) for x in (observed, expected))

    def _by_group(self, eta: Arrays, extras: Arrays, data: CaptureRecords) -> list[np.ndarray]:
        return [each.sum(0) for each in self._m_array(eta, extras, data)]

    def statistics(self) -> dict[str, Statistic]:
        def freeman_tukey(eta: Arrays, extras: Arrays, data: CaptureRecords) -> float:
            observed, expected = self._by_group(eta, extras, data)
            return float(((np.sqrt(observed) - np.sqrt(expected)) ** 2).sum())

        return {
            "m-array chi-square": lambda *at: chi_square(*self._by_group(*at)),
            "m-array Freeman-Tukey": freeman_tukey,
            "transience": lambda *at: transience(*self._m_array(*at)),
        }


def build(
    family: CaptureRecapture,
    data: CaptureRecords,
    formulas: Mapping[str, str],
    priors: Mapping[str, Any] | None,
    missing: str,
    hold: Any,
) -> Model:
    read = columns_read({"detection": formulas["detection"]}, hold)
    family = replace(
        family,
        unit_intervals=bool((data.intervals == 1).all()),
        caught_last=responses.is_read("caught_last", read, data.cells),
    )
    spec = specify(family, data, formulas, priors, missing, hold)
    _refuse_shared_effects(spec)
    return Model(spec.with_member(family=replace(family, by=_groups(spec, family.by))))


def _groups(spec: Specification[CaptureRecords], given: tuple[str, ...]) -> tuple[str, ...]:
    """Pooled over groups that the model tells apart, an m-array would fit all but exactly."""
    data, found = spec.data, list(given)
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
