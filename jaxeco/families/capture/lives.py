"""Marked animals that may leave, return, and be found dead: their simulator and their checks."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.family import Arrays, Family
from jaxeco.core.protocols import Simulator, Statistic
from jaxeco.core.quantities import Response, Simulated
from jaxeco.data.captures.records import CaptureRecords, Codes
from jaxeco.families.capture import profiles
from jaxeco.families.capture.m_array import chi_square

Table = tuple[np.ndarray, np.ndarray]  # observed and expected counts
ByInterval = Float[np.ndarray, "rows intervals"] | float
_INSIDE, _AWAY, _GONE = range(3)


class Rates(NamedTuple):
    """Each row's chances. With recoveries, an interval follows the last period too."""

    period: Int[np.ndarray, " occasions"]
    capture: Float[np.ndarray, "rows occasions 2"]  # before and after a capture in the period
    survival: Float[np.ndarray, "rows intervals"]
    leaving: ByInterval = 0.0
    staying_away: ByInterval = 1.0
    reporting: ByInterval = 0.0

    def of_interval(self, rows: Int[np.ndarray, " n"], t: int) -> list[Float[np.ndarray, " n"]]:
        """The last four fields."""
        return [np.broadcast_to(each, self.survival.shape)[rows, t] for each in self[2:]]

    @property
    def caught(self) -> Float[np.ndarray, "rows periods"]:
        """p*, the chance of at least one capture in each period."""
        starts = np.flatnonzero(np.diff(self.period, prepend=-1))
        return 1 - np.multiply.reduceat(1 - self.capture[..., 0], starts, axis=1)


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


def draw(
    rng: np.random.Generator,
    rates: Rates,
    source: Int[np.ndarray, " animals"],
    first: Int[np.ndarray, " animals"],
    loss: Float[np.ndarray, " occasions"],
) -> Lives:
    """The lives of animals that are known to have been caught in the period `first`."""
    count, periods, intervals = len(source), rates.period[-1] + 1, rates.survival.shape[1]
    captured, recovered, inside = (
        np.zeros((count, size), bool) for size in (len(rates.period), intervals, periods)
    )
    state, lost = np.full(count, _GONE), np.zeros(count, bool)
    for t in range(periods):
        state[first == t] = _INSIDE
        inside[:, t], marked = state == _INSIDE, np.zeros(count, bool)
        for k in (own := np.flatnonzero(rates.period == t)):
            fresh, again = rates.capture[source, k].T
            still = 1 - np.prod(1 - rates.capture[source, k : own[-1] + 1, 0], axis=1)
            fresh = np.where(first == t, fresh / np.maximum(still, 1e-300), fresh)
            hit = (state == _INSIDE) & (rng.random(count) < np.where(marked, again, fresh))
            removed = hit & (rng.random(count) < loss[k])
            captured[:, k], marked, lost, state[removed] = hit, marked | hit, lost | removed, _GONE
        if t < intervals:
            survival, leaving, staying_away, reporting = rates.of_interval(source, t)
            dies = (state != _GONE) & (rng.random(count) >= survival)
            recovered[:, t] = dies & (rng.random(count) < reporting)
            away = rng.random(count) < np.where(state == _AWAY, staying_away, leaving)
            state = np.where(dies | (state == _GONE), _GONE, np.where(away, _AWAY, _INSIDE))
    return Lives(source, captured, lost, recovered, inside)


def chances(
    rates: Rates, first: Float[np.ndarray, "rows periods"]
) -> tuple[Float[np.ndarray, "rows occasions"], Float[np.ndarray, "rows intervals"]]:
    """Of a capture and of being found dead, given the chance of first capture in each period."""
    rows, intervals = np.arange(len(first)), rates.survival.shape[1]
    captured, recovered = np.zeros(rates.capture.shape[:2]), np.zeros(rates.survival.shape)
    inside = away = np.zeros(len(rows))
    for t, (new, caught) in enumerate(zip(first.T, rates.caught.T, strict=True)):
        present, unmarked = inside + new / np.maximum(caught, 1e-300), np.ones(len(rows))
        for k in np.flatnonzero(rates.period == t):
            fresh, again = rates.capture[:, k].T
            captured[:, k] = present * (unmarked * fresh + (1 - unmarked) * again)
            unmarked = unmarked * (1 - fresh)
        if t < intervals:
            survival, leaving, staying_away, reporting = rates.of_interval(rows, t)
            alive, gone = inside + new + away, (inside + new) * leaving + away * staying_away
            recovered[:, t] = alive * (1 - survival) * reporting
            inside, away = survival * (alive - gone), survival * gone
    return captured, recovered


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


def m_array(
    rates: Rates,
    pooled: CaptureRecords,
    group: Int[np.ndarray, " rows"],
    recovered: Bool[np.ndarray, "rows intervals"] | bool = False,
) -> Table:
    """For each group and period of release: when its animals were next seen, found dead, or never.

    `pooled` has one occasion for each period.
    """
    seen, intervals = pooled.codes > 0, rates.survival.shape[1]
    last = seen & (seen[:, ::-1].cumsum(1)[:, ::-1] == 1)
    rows, when = np.nonzero((seen & ~(last & pooled.lost[:, None]))[:, :intervals])
    seen, caught = (np.pad(each, ((0, 0), (0, 1))) for each in (seen, rates.caught))
    recovered = np.broadcast_to(recovered, rates.survival.shape)
    cohort, size, freq = group[rows] * intervals + when, (group.max() + 1) * intervals, pooled.freq
    tables = np.zeros((2, size, 2 * intervals + 1))
    inside = away = waiting = np.zeros(len(rows))
    for t in range(intervals):
        survival, leaving, staying_away, reporting = rates.of_interval(rows, t)
        inside, waiting = inside + (when == t), waiting + (when == t)
        dead, gone = (inside + away) * (1 - survival), inside * leaving + away * staying_away
        inside, away = survival * (inside + away - gone), survival * gone
        met = waiting * seen[rows, t + 1], inside * caught[rows, t + 1]
        found = waiting * recovered[rows, t], dead * reporting
        for column, shares in ((t, met), (intervals + t, found)):
            tables[..., column] = [np.bincount(cohort, freq[rows] * x, size) for x in shares]
        waiting, inside = waiting - met[0], inside - met[1]
    tables[..., -1] = np.maximum(np.bincount(cohort, freq[rows], size) - tables.sum(-1), 0)
    return tables[0], tables[1]


class Tabulated(Family[CaptureRecords], Simulator[CaptureRecords]):
    """A family of marked animals whose fit is checked by tables of counts."""

    units = "animals"
    checks: ClassVar[tuple[str, ...]]  # the names of the tables

    @abstractmethod
    def tables(self, eta: Arrays, data: CaptureRecords) -> list[Table]: ...

    def response(self, data: CaptureRecords) -> Response:
        return Response(np.where(profiles.at_risk(data), data.codes > 0, np.nan), data.cells)

    def sample_size(self, data: CaptureRecords) -> float:
        """The number of captures, as in MARK."""
        return float(data.freq @ (data.codes > 0).sum(1))

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        """Each family conditions on something else in the histories, so its name counts too."""
        return [data.codes, data.signed_freq, data.period, np.array(list(self.title.encode()))]

    def compared(self, eta: Arrays, extras: Arrays, data: CaptureRecords) -> Table:
        observed, expected = zip(*self.tables(eta, data), strict=True)
        return np.concatenate(observed, axis=None), np.concatenate(expected, axis=None)

    def statistics(self) -> dict[str, Statistic[CaptureRecords]]:
        def of(some: slice) -> Statistic[CaptureRecords]:
            return lambda eta, _, data: sum(chi_square(*x) for x in self.tables(eta, data)[some])

        each = {name: of(slice(k, k + 1)) for k, name in enumerate(self.checks)}
        return {"chi-square": of(slice(None))} | (each if len(each) > 1 else {})
