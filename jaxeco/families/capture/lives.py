"""Marked animals that may leave, return, and be found dead: their simulator and their checks."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.family import Family
from jaxeco.core.parts import Arrays
from jaxeco.core.protocols import Simulator, Statistic
from jaxeco.core.quantities import Response, Simulated
from jaxeco.data.captures.records import CaptureRecords, Codes
from jaxeco.families.capture import periods, profiles
from jaxeco.families.capture.spans import Spans
from jaxeco.families.capture.statistics import chi_square
from jaxeco.families.shared import chain
from jaxeco.families.shared.chain import Events, HiddenMarkov

Table = tuple[np.ndarray, np.ndarray]  # observed and expected counts
ByInterval = Float[np.ndarray, "rows intervals"] | float
_INSIDE, _AWAY, _FOUND = range(3)
_NOW, _SURE = 1, 1 - 1e-16


class Population(NamedTuple):
    """Two chains: one from period to period, and one of the captures in a period that has any."""

    periods: HiddenMarkov  # inside, away, or just found dead; the events are caught, and found
    capture: Float[np.ndarray, "rows occasions 2"]  # before and after a capture in the period
    period: Int[np.ndarray, " occasions"]

    @classmethod
    def of(
        cls,
        data: CaptureRecords,
        capture: Float[np.ndarray, "rows occasions 2"],
        survival: Float[np.ndarray, "rows intervals"],
        leaving: ByInterval = 0.0,
        staying_away: ByInterval = 1.0,
        reporting: ByInterval = 0.0,
    ) -> Self:
        """With recoveries, an interval follows the last period too."""
        rows, intervals = survival.shape
        moves, emission = np.zeros((rows, intervals, 3, 3)), np.zeros((rows, intervals + 1, 3, 2))
        for state, away in ((_INSIDE, leaving), (_AWAY, staying_away)):
            fates = survival * (1 - away), survival * away, (1 - survival) * reporting
            moves[:, :, state] = np.stack(fates, -1)
        starts = np.flatnonzero(np.diff(data.period, prepend=-1))
        caught = 1 - np.multiply.reduceat(1 - capture[..., 0], starts, axis=1)
        emission[:, : len(starts), _INSIDE, 0], emission[:, :, _FOUND, 1] = caught, 1
        initial = np.broadcast_to(np.eye(3)[_INSIDE], (rows, 3))
        first = Spans.of(periods.pooled(data)).first
        return cls(HiddenMarkov(initial, moves, emission, first), capture, data.period)

    @property
    def caught(self) -> Float[np.ndarray, "rows periods"]:
        """p*, the chance of at least one capture in each period."""
        assert self.periods.emission is not None
        return self.periods.emission[:, : self.period[-1] + 1, _INSIDE, 0]

    def marked_in(self, first: Any, rows: Any = slice(None)) -> Self:
        """These rows, which may repeat, as if they were first caught in other periods."""
        arrays = (np.asarray(each)[rows] for each in self.periods[:3])
        return self._replace(periods=HiddenMarkov(*arrays, first), capture=self.capture[rows])  # type: ignore[call-arg]

    def within_periods(self) -> HiddenMarkov:
        """The states are not yet caught in the period, caught now, and caught earlier in it."""
        fresh, again = np.moveaxis(self.capture, -1, 0)
        remaining = np.tril(self.period[:, None] == self.period)
        fresh = fresh / np.maximum(-np.expm1(np.log1p(-fresh.clip(0, _SURE)) @ remaining), 1e-300)
        unmarked = np.stack([1 - fresh, fresh, 0 * fresh], -1).clip(0, 1)
        continues = (np.diff(self.period, prepend=-1) == 0)[:, None]
        marked = np.where(continues, np.stack([0 * again, again, 1 - again], -1), unmarked)
        return HiddenMarkov(unmarked[:, 0], np.stack([unmarked, marked, marked], 2)[:, 1:])

    def expected(self) -> tuple[Float[np.ndarray, "rows occasions"], np.ndarray]:
        """The chances of a capture on each occasion, and of being found dead in each interval."""
        caught, recovered = np.moveaxis(chain.expected(self.periods), -1, 0)
        now = chain.marginals(self.within_periods())[..., _NOW]
        return caught[:, self.period] * now, recovered[:, 1:]

    def draw(
        self, rng: np.random.Generator, source: np.ndarray, first: np.ndarray, loss: np.ndarray
    ) -> "Lives":
        """An animal for each of the rows `source`. A capture is its last with the chance `loss`."""
        own = self.marked_in(first, source)
        states, count = chain.draw_states(rng, own.periods), self.period[-1] + 1
        inside, marking = states[:, :count] == _INSIDE, np.arange(count) == first[:, None]
        caught = marking | (inside & (rng.random(inside.shape) < own.caught))
        captured = caught[:, self.period] & (chain.draw_states(rng, own.within_periods()) == _NOW)
        removed = captured & (rng.random(captured.shape) < loss)
        kept, lost = removed.cumsum(1) == removed, removed.any(1)
        inside &= kept[:, np.searchsorted(self.period, np.arange(count))]
        recovered = (states[:, 1:] == _FOUND) & ~lost[:, None]
        return Lives(source, captured & kept, lost, recovered, inside)

    def m_array(self, pooled: CaptureRecords, group: np.ndarray, recovered: Any = False) -> Table:
        """For each group and period of release: those next seen, then found dead, then never.

        `pooled` has one occasion for each period.
        """
        intervals, seen = self.periods.times[-1], pooled.codes > 0
        seen = np.pad(seen, ((0, 0), (0, intervals + 1 - seen.shape[1])))
        events, last = 1 * seen, seen & (seen[:, ::-1].cumsum(1)[:, ::-1] == 1)
        events[:, 1:] += 2 * recovered
        released = seen & ~(last & pooled.lost[:, None])
        tables = chain.m_array(self.periods, Events(events, pooled.freq), released, group)
        columns = np.r_[: 2 * intervals : 2, 1 : 2 * intervals : 2, -1]
        observed, expected = (each.sum(0)[::2, columns] for each in tables)
        return observed, expected


class Lives(NamedTuple):
    source: Int[np.ndarray, " animals"]
    captured: Bool[np.ndarray, "animals occasions"]
    lost: Bool[np.ndarray, " animals"]
    recovered: Bool[np.ndarray, "animals intervals"]
    inside: Bool[np.ndarray, "animals periods"]


def each_animal(rng: np.random.Generator, data: CaptureRecords) -> Int[np.ndarray, " animals"]:
    """The row of every animal that was caught. A fraction of one is there by that chance."""
    count = np.floor(data.freq * profiles.caught(data) + rng.uniform(size=len(data.freq)))
    return np.repeat(np.arange(len(count)), count.astype(int))


def pick(rng: np.random.Generator, weights: Float[np.ndarray, " rows"], count: int) -> np.ndarray:
    """So many rows, each drawn in proportion to its weight; none if there is no weight."""
    if not weights.any():
        return np.zeros(0, int)
    return rng.choice(len(weights), count, p=weights / weights.sum())


def collect(
    data: CaptureRecords,
    source: Int[np.ndarray, " animals"],
    codes: Codes,
    lost: Bool[np.ndarray, " animals"] | bool = False,
    kept: Int[np.ndarray, " kept"] | None = None,
) -> Simulated[CaptureRecords]:
    """Animals' histories as rows. Those `kept` stay, as zeros if need be, for their groups."""
    empty = np.setdiff1d(source[:0] if kept is None else kept, source)
    table = np.column_stack(
        [
            np.append(source, empty),
            np.pad(np.broadcast_to(lost, len(source)), (0, len(empty))),
            np.nan_to_num(np.vstack([codes, 0 * data.codes[empty]]), nan=-1).astype(int),
        ]
    )
    table, freq = np.unique(table, axis=0, return_counts=True)
    source, codes = table[:, 0], np.where(table[:, 2:] < 0, np.nan, table[:, 2:])
    return Simulated(data.with_codes(codes, source, freq, table[:, 1] > 0), source)


def as_captures(
    data: CaptureRecords, lives: Lives, kept: Int[np.ndarray, " kept"]
) -> Simulated[CaptureRecords]:
    codes = lives.captured + 0 * data.codes[lives.source]
    return collect(data, lives.source, codes, lives.lost, kept)


class Tabulated(Family[CaptureRecords], Simulator[CaptureRecords]):
    """A family of marked animals whose fit is checked by tables of counts."""

    units = "animals"
    table_names: ClassVar[tuple[str, ...]]

    @abstractmethod
    def tables(self, eta: Arrays, data: CaptureRecords) -> list[Table]: ...

    def response(self, data: CaptureRecords) -> Response:
        return Response(np.where(profiles.at_risk(data), data.codes > 0, np.nan), data.cells)

    def sample_size(self, data: CaptureRecords) -> float:
        """The number of captures, as in MARK."""
        return float(data.freq @ (data.codes > 0).sum(1))

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        """Each family conditions on something else in the histories, so its name counts too."""
        name = self.about(data).title.encode()
        return [data.codes, data.signed_freq, data.period, np.array(list(name))]

    def compared(self, eta: Arrays, extras: Arrays, data: CaptureRecords) -> Table:
        observed, expected = zip(*self.tables(eta, data), strict=True)
        return np.concatenate(observed, axis=None), np.concatenate(expected, axis=None)

    def statistics(self) -> dict[str, Statistic[CaptureRecords]]:
        def of(some: slice) -> Statistic[CaptureRecords]:
            return lambda eta, _, data: sum(chi_square(*x) for x in self.tables(eta, data)[some])

        each = {name: of(slice(k, k + 1)) for k, name in enumerate(self.table_names)}
        return {"chi-square": of(slice(None))} | (each if len(each) > 1 else {})
