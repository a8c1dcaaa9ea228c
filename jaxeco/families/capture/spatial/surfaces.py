"""Spatial captures on the host: their simulator, what a check of fit expects, and the map.

Every detector is a view of one Poisson process, in which an animal visits each trap at the rate
effort x hazard. A count detector keeps every visit, a proximity detector one for each trap and
occasion, and a multi-catch trap the first of the occasion.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxeco.core.parts import Arrays
from jaxeco.data.spatial.masks import Mask, distances
from jaxeco.data.spatial.records import SpatialRecords
from jaxeco.errors import DataError, nearest
from jaxeco.families.capture.spatial import layout as spatial_layout
from jaxeco.families.capture.spatial.layout import Exposure, Layout
from jaxeco.io.names import label
from jaxeco.io.values import check_size
from jaxeco.runtime.programs import Program

_DISTANCE_BINS = 12
_CURE = "Check the density, which is per hectare, and the detection."
Tables = tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]  # observed, and expected


@Program
def _surfaces(key: str, eta: Arrays, extras: Arrays, obs: Exposure) -> tuple[Array, Array]:
    return spatial_layout.hazards(key, eta, extras, obs)[0], spatial_layout.log_weights(eta, obs)


class Surfaces(NamedTuple):
    """A model's numbers at each point of its mask."""

    layout: Layout
    mask: Mask
    rate: Float[np.ndarray, "settings points"]
    centres: Float[np.ndarray, "seasons points"]  # how many are expected in each cell

    @classmethod
    def at(
        cls, key: str, layout: Layout, mask: Mask, eta: Arrays, extras: Arrays, data: SpatialRecords
    ) -> "Surfaces":
        obs = spatial_layout.shared_arrays(data.trapping, layout, mask)
        shape = {"shape": np.asarray(extras.get("shape", 0.0))}
        rate, log_weight = _surfaces.fetch(key, dict(eta), shape, obs)
        return cls(layout, mask, rate, np.exp(log_weight))

    @property
    def caught(self) -> Float[np.ndarray, "seasons points"]:
        """The chance of any capture."""
        return -np.expm1(-self.layout.unmarked @ self.totals[:-1])

    @property
    def totals(self) -> Float[np.ndarray, "rounds points"]:
        """The hazard of all the traps. The last row is for the round -1, which has none set."""
        return np.pad(self.layout.effort @ self.rate, ((0, 1), (0, 0)))

    def scaled(self, data: SpatialRecords) -> Float[np.ndarray, "seasons points"]:
        """The centres in each cell, given the number of animals caught."""
        expected = (self.centres * self.caught).sum(1)
        return self.centres * (data.seen / np.maximum(expected, 1e-300))[:, None]


def _loss_rate(data: SpatialRecords) -> float:
    return float(data.lost.sum() / max(data.caught_on.sum(), 1))


def _choose(rng: np.random.Generator, weights: Float[np.ndarray, "n k"]) -> Int[np.ndarray, " n"]:
    sums = weights.cumsum(1)
    return (sums <= rng.uniform(size=(len(sums), 1)) * sums[:, -1:]).sum(1)


def _draw_season(
    rng: np.random.Generator, at: Surfaces, data: SpatialRecords, season: int, point: np.ndarray
) -> tuple[Int[np.ndarray, "3 captures"], np.ndarray]:
    """The captures of animals with these centres, given that each is caught; and who is lost."""
    trapping, rounds, totals = data.trapping, at.layout.round[season], at.totals[:, point]
    reached = totals[rounds[:, 0]].cumsum(0)
    # The first visit's place along the cumulative hazard is exponential, cut off at its end.
    arrival = -np.log1p(rng.uniform(size=len(point)) * np.expm1(-reached[-1]))
    first, lost, found = (reached <= arrival).sum(0), np.zeros(len(point), bool), []
    for t, effort in enumerate(trapping.effort[season]):
        marked = (first < t) & ~lost
        mean = np.where(first == t, reached[t] - arrival, marked * totals[rounds[t, 1]])
        visits = (first == t) + rng.poisson(mean)
        visits = np.minimum(visits, 1) if trapping.detector == "multi" else visits
        check_size((int(visits.sum()), len(effort)), "simulate", _CURE)
        animal = np.arange(len(point)).repeat(visits)
        setting = at.layout.setting[season, t].T[1 * marked[animal]]
        trap = _choose(rng, effort * at.rate[setting, point[animal, None]])
        found.append([animal, np.full(len(animal), t), trap])
        lost |= (visits > 0) & (rng.uniform(size=len(point)) < _loss_rate(data))
    captures = np.hstack(found)
    return np.unique(captures, axis=1) if trapping.detector == "proximity" else captures, lost


def draw(
    rng: np.random.Generator, at: Surfaces, data: SpatialRecords, *, conditional: bool
) -> tuple[SpatialRecords, Int[np.ndarray, " animals"]]:
    """New animals, each with a real one of its season to be compared with."""
    expected = at.centres * at.caught
    check_size((int(min(expected.sum(), 1e18)), expected.shape[1]), "simulate", _CURE)
    counts = data.seen.astype(int) if conditional else rng.poisson(expected.sum(1))
    captures, lost, source = [np.zeros((3, 0), int)], [np.zeros(0, bool)], [np.zeros(0, int)]
    for season in np.flatnonzero(counts).tolist():
        shares = expected[season] / expected[season].sum()
        point = rng.choice(len(shares), counts[season], p=shares)
        own, gone = _draw_season(rng, at, data, season, point)
        captures.append(own + np.array([[counts[:season].sum()], [0], [0]]))
        lost.append(gone)
        source.append(np.resize(rng.permutation(np.flatnonzero(data.season == season)), len(point)))
    animals = pd.DataFrame({"animal": np.arange(1, counts.sum() + 1)})
    seasons = np.arange(len(counts)).repeat(counts)
    new = SpatialRecords.of(data.trapping, animals, seasons, np.hstack(lost), np.hstack(captures))
    return new, np.resize(np.hstack(source), len(new.season))


def _occasions(
    at: Surfaces, data: SpatialRecords, season: int
) -> Iterator[tuple[int, int, Float[np.ndarray, " points"], Float[np.ndarray, "traps points"]]]:
    """Each occasion and state, the share of animals in it, and each one's mean captures."""
    trapping, totals, kept = data.trapping, at.totals, 1 - _loss_rate(data)
    shares = np.outer([1.0, 0.0], np.ones(totals.shape[1]))
    known: dict[int, np.ndarray] = {}
    for t, rounds in enumerate(at.layout.round[season]):
        for state in np.flatnonzero(rounds >= 0).tolist():
            if rounds[state] not in known:
                setting, total = at.layout.setting[season, t, :, state], totals[rounds[state]]
                mean = trapping.effort[season, t, :, None] * at.rate[setting]
                if trapping.detector == "multi":
                    mean *= -np.expm1(-total) / np.maximum(total, 1e-300)
                known = {
                    rounds[state]: -np.expm1(-mean) if trapping.detector == "proximity" else mean
                }
            yield t, state, shares[state], known[rounds[state]]
        first, again = -np.expm1(-totals[rounds]) * shares
        shares = shares + np.array([-first, kept * first - (1 - kept) * again])


def expected_captures(
    at: Surfaces, data: SpatialRecords
) -> Float[np.ndarray, "seasons occasions traps"]:
    """Given the number of animals caught in each season."""
    expected = np.zeros(data.trapping.effort.shape)
    for season, centres in enumerate(at.scaled(data)):
        for t, _, share, mean in _occasions(at, data, season):
            expected[season, t] += mean @ (share * centres)
    return expected


def by_trap(at: Surfaces, data: SpatialRecords) -> Tables:
    """The captures in each season and trap."""
    expected = expected_captures(at, data).sum(1)
    observed = np.zeros_like(expected)
    np.add.at(observed, (data.season[data.captures[0]], data.captures[2]), 1)
    return observed, expected


def frequencies(at: Surfaces, data: SpatialRecords) -> Tables:
    """The animals caught on 1, 2, ... occasions."""
    chances, occasions = -np.expm1(-at.totals), data.caught_on.shape[1]
    expected, loss = np.zeros(occasions + 1), _loss_rate(data)
    for centres, rounds in zip(at.scaled(data), at.layout.round, strict=True):
        times = np.zeros((occasions + 1, len(centres)))
        times[0] = centres
        for t, each in enumerate(rounds, 1):
            hit = times[:t] * chances[each[np.minimum(np.arange(t), 1)]]
            times[:t] -= hit
            times[1 : t + 1] += (1 - loss) * hit
            expected[1 : t + 1] += loss * hit.sum(1)
        expected += times.sum(1)
    return 1.0 * np.bincount(data.caught_on.sum(1), minlength=occasions + 1)[1:], expected[1:]


def movements(at: Surfaces, data: SpatialRecords) -> Tables:
    """The pairs of one animal's captures, by the distance between them.

    The expectation takes the captures as independent given the centre, which is near enough for
    a statistic that is judged against simulations.
    """
    xy, (animal, _, trap) = data.trapping.xy, data.captures
    counts, expected = np.zeros((len(data.season), len(xy))), np.zeros((len(xy), len(xy)))
    np.add.at(counts, (animal, trap), 1)
    observed = counts.T @ counts - np.diag(counts.sum(0))
    for season, centres in enumerate(at.scaled(data)):
        mean = np.zeros((len(xy), len(centres)))
        for _, _, share, each in _occasions(at, data, season):
            mean += share * each
        expected += (mean * centres) @ mean.T
    apart, expected = distances(xy, xy).ravel(), expected.ravel() / max(expected.sum(), 1e-300)
    width = 4 * np.sqrt(max(expected @ apart**2, 1e-12)) / _DISTANCE_BINS
    bins = np.minimum(np.ceil(apart / width), _DISTANCE_BINS).astype(int)
    total = observed.sum() / 2
    return np.bincount(bins, observed.ravel()) / 2, total * np.bincount(bins, expected)


def draw_map(
    ax: Any, mask: Mask, values: Float[np.ndarray, " points"], what: str, traps: np.ndarray
) -> None:
    from matplotlib.collections import PolyCollection

    corners = mask.spacing / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    cells = PolyCollection(
        list(mask.xy[:, None] + corners), array=values, cmap="cividis", antialiased=False, lw=0
    )
    cells.set(clim=(0, None), rasterized=True)
    ax.add_collection(cells)
    ax.plot(*traps.T, "+", color="white", ms=4, mew=0.8)
    ax.figure.colorbar(cells, ax=ax, label=what)
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")


def position(argument: str, value: Any, names: Any) -> int:
    known = [label(each) for each in names]
    if label(value) not in known:
        raise DataError(f"{argument}={value!r} is not known. {nearest(label(value), known)}")
    return known.index(label(value))
