"""What spatial captures should look like, given how many animals were caught.

After a response to each trap, the chances depend on which of all the traps have caught an animal.
The tables of fit then take their expectations from one large simulation.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxeco.data.spatial.masks import distances
from jaxeco.data.spatial.records import SpatialRecords
from jaxeco.families.capture.spatial import simulation
from jaxeco.families.capture.spatial.surfaces import Surfaces

Tables = tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]  # observed, and expected
_DISTANCE_BINS = 12
_SIMULATED, _FEWEST_COPIES = 5_000, 10  # animals, and times the real number
_NEGLIGIBLE = 1e-9  # animals


def _states(
    at: Surfaces, rounds: Int[np.ndarray, "occasions 3"], chances: np.ndarray
) -> Iterator[Float[np.ndarray, "3 points"]]:
    """On each occasion, the share of the animals that is at large in each state."""
    shares = np.outer([1.0, 0.0, 0.0], np.ones(len(at.mask.table)))
    for each in rounds:
        yield shares
        hit = shares * chances[each]
        missed = shares - hit
        shares = np.array([missed[0], missed[1] + missed[2], (1 - at.loss_rate) * hit.sum(0)])


def _mean_captures(at: Surfaces, met: dict[int, Any]) -> Float[np.ndarray, "traps points"]:
    """Of an animal that meets each of these rounds so many times."""
    from scipy.sparse import csr_array

    layout, trapping = at.layout, at.data.trapping
    rounds = np.array(sorted(met.keys() - {-1}), int)
    mean = np.zeros((len(trapping.xy), len(at.mask.table)))
    blocks, places = np.divmod(rounds, layout.effort.shape[1])
    for block in np.unique(blocks).tolist():
        own, effort = rounds[blocks == block], layout.effort[block, places[blocks == block]]
        times, active = np.array([met[each] for each in own]), np.flatnonzero(effort.any(0))
        rate, effort = at.block_rates(block)[active], effort[:, active]
        if trapping.detector == "multi":
            times *= -np.expm1(-at.totals[own]) / np.maximum(at.totals[own], 1e-300)
        captures = 0 * rate if trapping.detector == "proximity" else rate * (effort.T @ times)
        while trapping.detector == "proximity" and (most := effort.max(0)).any():
            captures -= np.expm1(-most[:, None] * rate) * ((effort == most).T @ times)
            effort = np.where(effort == most, 0, effort)
        cells = layout.trap[layout.block[block, active]], np.arange(len(active))
        mean += csr_array((np.ones(len(active)), cells), (len(mean), len(active))) @ captures
    return mean


def _kinds(at: Surfaces) -> Iterator[tuple[int, int]]:
    """Each stratum that has animals, with each class."""
    return ((s, k) for s in np.flatnonzero(at.seen).tolist() for k in range(len(at.shares)))


def _by_centre(
    at: Surfaces, *, by_occasion: bool = False
) -> Iterator[tuple[tuple[int, int], int, Float[np.ndarray, "traps points"]]]:
    """A stratum and class, the last occasion so far, and an animal's mean captures since the one
    before. Unless `by_occasion`, that is over the whole season."""
    chances = -np.expm1(-at.totals)
    for kind in _kinds(at):
        rounds, met = at.layout.round[kind], dict[int, Any]()
        for t, shares in enumerate(_states(at, rounds, chances)):
            for each, share in zip(rounds[t].tolist(), shares, strict=True):
                met[each] = met.get(each, 0) + share
            if by_occasion or t == len(rounds) - 1:
                yield kind, t, _mean_captures(at, met)
                met = {}


def by_animal(at: Surfaces) -> Float[np.ndarray, "animals occasions traps"]:
    """The mean captures of one that is caught at all, and is of its class if that is known."""
    captures = np.zeros((*at.scaled.shape[:2], *at.data.trapping.effort.shape[1:]))
    for kind, t, mean in _by_centre(at, by_occasion=True):
        captures[kind][t] = mean @ at.scaled[kind]
    stratum, allowed = at.animals
    caught = (allowed * (at.scaled * at.caught).sum(-1)[stratum]).sum(1, keepdims=True)
    return np.einsum("ak,aktj->atj", allowed / np.maximum(caught, 1e-300), captures[stratum])


def _trap_counts(data: SpatialRecords) -> Float[np.ndarray, "seasons traps"]:
    counts = np.zeros(data.trapping.effort.shape[::2])
    np.add.at(counts, (data.season[data.captures[0]], data.captures[2]), 1)
    return counts


def _times_caught(data: SpatialRecords) -> Float[np.ndarray, " occasions"]:
    return 1.0 * np.bincount(data.caught_on.sum(1), minlength=data.caught_on.shape[1] + 1)[1:]


def _pair_counts(data: SpatialRecords) -> Float[np.ndarray, "traps traps"]:
    counts = np.zeros((len(data.season), len(data.trapping.xy)))
    np.add.at(counts, tuple(data.captures[::2]), 1)
    return counts.T @ counts - np.diag(counts.sum(0))


def _expected_times(at: Surfaces) -> Float[np.ndarray, " occasions"]:
    chances, expected = -np.expm1(-at.totals), np.zeros(at.layout.round.shape[2] + 1)
    for kind in _kinds(at):
        # By the captures so far, up to `most`: those at large, and those just caught among them.
        (alive, just), most = np.zeros((2, len(expected), len(at.mask.table))), 1
        alive[0] = at.scaled[kind]
        for first, again, after in at.layout.round[kind]:
            hit = alive[:most] * chances[again]
            hit[0] = alive[0] * chances[first]
            if after != again:
                hit += just[:most] * (chances[after] - chances[again])
            alive[:most] -= hit
            alive[1 : most + 1] += np.multiply(hit, 1 - at.loss_rate, out=just[1 : most + 1])
            expected[1 : most + 1] += at.loss_rate and at.loss_rate * hit.sum(1)
            most += alive[most].sum() > _NEGLIGIBLE
        expected += alive.sum(1)
    return expected[1:]


class Checks:
    """The tables of fit, which share most of their work."""

    def __init__(self, at: Surfaces) -> None:
        self.at = at
        self._copies = max(_SIMULATED // max(int(at.seen.sum()), 1), _FEWEST_COPIES)

    @functools.cached_property
    def _many(self) -> SpatialRecords:
        counts = self._copies * self.at.seen.astype(int)
        return simulation.draw(np.random.default_rng(0), self.at, counts).data

    @functools.cached_property
    def _in_traps(self) -> tuple[Float[np.ndarray, "seasons traps"], np.ndarray]:
        """The expected captures, and the pairs of them in proportion."""
        at, effort = self.at, self.at.data.trapping.effort
        if at.layout.by_trap:
            counts = np.maximum(_trap_counts(self._many), effort.any(1))
            return counts / self._copies, _pair_counts(self._many)
        counts, pairs = np.zeros(effort.shape[::2]), np.zeros(effort.shape[2:] * 2)
        for kind, _, mean in _by_centre(at):
            counts[at.layout.season[kind[0]]] += mean @ at.scaled[kind]
            mean *= np.sqrt(at.scaled[kind])
            pairs += mean @ mean.T
        return counts, pairs

    def by_trap(self) -> Tables:
        """The captures in each season and trap."""
        return _trap_counts(self.at.data), self._in_traps[0]

    def frequencies(self) -> Tables:
        """The animals caught on 1, 2, ... occasions."""
        if self.at.layout.by_trap:
            return _times_caught(self.at.data), _times_caught(self._many) / self._copies
        return _times_caught(self.at.data), _expected_times(self.at)

    def movements(self) -> Tables:
        """The pairs of one animal's captures, by the distance between them.

        The expectation takes the captures as independent given the centre, which is near enough
        for a statistic that is judged against simulations.
        """
        observed, xy = _pair_counts(self.at.data).ravel(), self.at.data.trapping.xy
        apart, expected = distances(xy, xy).ravel(), self._in_traps[1].ravel()
        expected = expected / max(expected.sum(), 1e-300)
        width = 4 * np.sqrt(max(expected @ apart**2, 1e-12)) / _DISTANCE_BINS
        bins = np.minimum(np.ceil(apart / width), _DISTANCE_BINS).astype(int)
        return np.bincount(bins, observed) / 2, observed.sum() / 2 * np.bincount(bins, expected)
