"""What known fates and nests have in common: each unit is watched until it dies or is let go."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.family import Traits
from jaxeco.core.links import LOGIT
from jaxeco.core.observed import Observed, Shared
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.quantities import Quantity, Response, Simulated
from jaxeco.core.specification import specify
from jaxeco.data.captures.records import CaptureRecords, Codes
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, listing
from jaxeco.families.capture import groups, lives, periods
from jaxeco.families.capture.periods import host_survival
from jaxeco.families.capture.spans import animals_in
from jaxeco.formula.parsing import read_formula
from jaxeco.io.names import find_column, label
from jaxeco.kernels import fates
from jaxeco.kernels.closed_capture import log_caught
from jaxeco.model import Model

Mask = Bool[np.ndarray, "units intervals"]
_BINS = 8
_MOST_ROWS = 2_000


class Watch(NamedTuple):
    survived: Mask
    failing: Mask  # the intervals in one of which it died

    @property
    def followed(self) -> Mask:
        return self.survived | self.failing

    @property
    def final(self) -> Mask:
        """The last interval through which each unit was followed."""
        return self.followed & (self.followed[:, ::-1].cumsum(1)[:, ::-1] == 1)

    @property
    def duration(self) -> Int[np.ndarray, "units intervals"]:
        """How many intervals have passed since the first that was followed."""
        return (np.arange(self.survived.shape[1]) - self.followed.argmax(1)[:, None]).clip(0)


def _lengths(data: CaptureRecords, rows: Cells) -> Float[np.ndarray, " rows"]:
    """A new row is one unit of time, or the whole of an interval that it names."""
    named = find_column("time", rows.columns.keys() - {"Time"}, "newdata")
    if (data.intervals == 1).all() or named is None or "time" in data.cells.columns:
        return np.ones(rows.size)
    known = dict(zip(map(label, data.cells.axes["occasion"]), data.intervals, strict=True))
    asked = [label(each) for each in rows.column(named, "newdata")]
    for each in (each for each in asked if each not in known):
        raise DataError(f"newdata: time is {each!r}, which is none of {listing(known)}.")
    return np.array([known[each] for each in asked])


class Fates(NamedTuple):
    survived: Bool[Any, "intervals units"]  # see `Watch`
    failing: Bool[Any, "intervals units"]
    intervals: Shared[Float[Any, " intervals"]]


@dataclass(frozen=True)
class Watched(lives.Tabulated):
    columns: tuple[str, ...] = field(compare=False, repr=False)  # that the formula reads
    crossed: tuple[tuple[str, ...], ...] = field(compare=False, repr=False)  # by each interaction

    traits = Traits(starts=1)
    table_names = ("deaths by time", "deaths by duration")

    @abstractmethod
    def _watch(self, data: CaptureRecords) -> Watch: ...

    @abstractmethod
    def _cells(self, data: CaptureRecords) -> Cells:
        """Units x intervals."""

    @abstractmethod
    def _clock(self, watch: Watch) -> Int[np.ndarray, "units intervals"]:
        """The time on which the end of watching depends."""

    @abstractmethod
    def _codes(
        self,
        rng: np.random.Generator,
        data: CaptureRecords,
        source: Int[np.ndarray, " units"],
        planned: Mask,
        death: Int[np.ndarray, " units"],
    ) -> Codes:
        """The records of units that die in this interval, which is past the end if they live."""

    def _beyond(self, data: CaptureRecords) -> Mask:
        """Where a unit that died could have been followed, had it lived.

        A simulation needs these cells. They stop where a covariate is not like any that was seen,
        since whatever stands in a table after a death may be filler; and at a combination of levels
        that was never followed, which has no coefficient.
        """
        watch, cells = self._watch(data), self._cells(data)
        followed = watch.followed
        known = followed.any(0) & (watch.duration <= watch.duration[followed].max(initial=0))
        for name in groups.of_animals(data, self.columns):
            column = cells.column(name, "survival")
            seen = column[followed.ravel() & column.notna()]
            numeric = pd.api.types.is_numeric_dtype(column) and len(seen)
            like = column.between(seen.min(), seen.max()) if numeric else column.isin(seen)
            known = known & like.to_numpy(bool, na_value=False).reshape(cells.shape)
        for names in self.crossed:
            read = (cells.column(name, "survival") for name in names if cells.has(name))
            levels = [x for x in read if x.dtype.kind != "f" or not (x.dropna() % 1).any()]
            if len(levels) > 1:
                combination = pd.MultiIndex.from_arrays(levels)
                known = known & combination.isin(combination[followed.ravel()]).reshape(cells.shape)
        after = (watch.failing.cumsum(1) > 0) & ~watch.failing
        return after & np.logical_and.accumulate(known | ~after, axis=1)

    def parts(self, data: CaptureRecords) -> dict[str, Part]:
        watch = self._watch(data)
        died, risked = (data.freq @ x for x in (watch.failing.any(1), watch.followed.sum(1)))
        chance, used = 1 - (died + 0.5) / (risked + 1), watch.followed | self._beyond(data)
        return {"survival": periods.survival_part(self._cells(data), used, data.intervals, chance)}

    def observe(self, data: CaptureRecords) -> Observed:
        return Observed.of(Fates(*self._watch(data), data.intervals), data.freq)

    def loglik(self, eta: Arrays, extras: Arrays, obs: Fates) -> Float[Array, " units"]:
        log_survival = periods.log_survival(eta["survival"], obs.intervals[:, None])
        return fates.loglik(log_survival, obs.survived, obs.failing)

    def response(self, data: CaptureRecords) -> Response:
        """1 for an interval that was survived, and 0 for that at whose end a death was found."""
        watch = self._watch(data)
        values = np.where(watch.survived | watch.final, watch.survived, np.nan)
        return Response(values, self._cells(data))

    def sample_size(self, data: CaptureRecords) -> float:
        """The intervals known to have been survived, and the deaths, as in MARK."""
        watch = self._watch(data)
        return float(data.freq @ (watch.survived | watch.final).sum(1))

    def expected(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Float[np.ndarray, "units intervals"]:
        """The chance of surviving each interval, or all those in which a death could have been."""
        failing, survival = self._watch(data).failing, host_survival(eta["survival"], data)
        return np.where(failing, np.where(failing, survival, 1).cumprod(1), survival)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Simulated[CaptureRecords]:
        """A unit that really died is let go as the survivors were, by their hazard of that."""
        watch, source = self._watch(data), lives.each_animal(rng, data)
        clock, weights = self._clock(watch).ravel(), data.freq[:, None] * watch.survived
        ended, lived = (np.bincount(clock, (weights * x).ravel()) for x in (watch.final, 1))
        hazard = (ended / np.maximum(lived, 1e-300))[clock].reshape(weights.shape)
        beyond = self._beyond(data)[source]
        stops = (watch.final[source] | beyond) & (rng.random(beyond.shape) < hazard[source])
        planned = watch.followed[source] | (beyond & (stops.cumsum(1) == stops))
        survival = host_survival(eta["survival"], data)[source]
        death = (np.cumsum(planned & (rng.random(planned.shape) >= survival), 1) == 0).sum(1)
        return lives.collect(data, source, self._codes(rng, data, source, planned, death))

    def tables(self, eta: Arrays, data: CaptureRecords) -> list[lives.Table]:
        """Deaths and survivals, in bins that expect about as many deaths as each other.

        A death whose interval is not known is shared out by the model.
        """
        watch, survival = self._watch(data), host_survival(eta["survival"], data)
        within = np.where(watch.failing, survival, 1)
        alive = np.pad(within, ((0, 0), (1, 0)), constant_values=1).cumprod(1)
        died = -np.diff(alive, axis=1) / np.maximum(1 - alive[:, -1:], 1e-300)
        at_risk = watch.survived + watch.failing * died[:, ::-1].cumsum(1)[:, ::-1]
        counts = [
            (data.freq[:, None] * x).ravel() for x in (died, at_risk * (1 - survival), at_risk)
        ]

        def binned(clock: np.ndarray) -> lives.Table:
            by_time = np.array([np.bincount(clock.ravel(), each) for each in counts])
            share = (by_time[1].cumsum() - by_time[1] / 2) / max(by_time[1].sum(), 1e-300)
            bins = np.eye(_BINS)[(share * _BINS).astype(int).clip(0, _BINS - 1)]
            observed, expected, total = by_time @ bins
            return np.append(observed, total - observed), np.append(expected, total - expected)

        return [binned(np.indices(died.shape)[1]), binned(watch.duration)]

    def quantities(self, data: CaptureRecords) -> tuple[str, ...]:
        return ("survival", "cumulative_survival")

    def at_risk(self, data: CaptureRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        followed = self._watch(data).followed
        return animals_in(data, rows, followed if name == "survival" else followed.any(1))

    def _whole(self, data: CaptureRecords) -> Mask:
        """The intervals of each unit's `cumulative_survival`."""
        return self._watch(data).followed

    def quantity(self, data: CaptureRecords, name: str, rows: Cells | None) -> Quantity:
        if name == "survival":
            cells = self._cells(data) if rows is None else rows
            return Quantity(LOGIT, {name: cells}, cells.index)
        if rows is None:
            cells, spans = self._cells(data).over("occasion", "animal"), self._whole(data)
            rows, lengths = data.cells.units, spans * data.intervals
        elif rows.size > _MOST_ROWS or len(rows.axes) > 1:
            raise DataError(f"{name}: newdata must have a row for each unit of time of one life.")
        else:
            cells = rows.crossed(through=pd.RangeIndex(rows.size))
            lengths = np.tri(rows.size) * _lengths(data, rows)

        def combine(eta: Arrays, extras: Arrays) -> Array:
            counted = eta["lengths"].T
            logit = jnp.where(counted > 0, eta["survival"].reshape(counted.shape), 0)
            total = periods.log_survival(logit, counted).sum(0)
            return total - log_caught(total)

        given = {"lengths": lengths}
        return Quantity(
            LOGIT,
            {"survival": cells},
            rows.index,
            combine,
            given=given,
            rows=rows,
            across="occasion",
        )


def build(
    family: type[Watched],
    data: CaptureRecords,
    survival: str,
    priors: Mapping[str, Any] | None,
    missing: str,
    hold: Any,
) -> Model:
    formulas = {"survival": survival}
    formula = read_formula(survival, "survival")
    crossed = () if formula.older else formula.interactions("survival")
    own = family(groups.columns_read(formulas, hold), crossed)
    spec = specify(own, data, formulas, priors, missing, hold)
    groups.check_effects(spec)
    return Model(spec)
