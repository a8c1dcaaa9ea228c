"""The two ways in which an open N-mixture sums over N, and how much a sum leaves out."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxeco.core.evaluation import observations, units_last
from jaxeco.core.observed import Observed, PerVisit
from jaxeco.core.parts import Arrays
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.families.abundance.open_dynamics import RATES
from jaxeco.families.abundance.trend import MAX_NODES, tallies_of
from jaxeco.families.shared.surveys import informed, observe_visits
from jaxeco.kernels import open_nmixture as kernel
from jaxeco.kernels import trend, trend_grid
from jaxeco.kernels.numerics import softplus
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.runtime.hosts import gather_for
from jaxeco.runtime.programs import Program

MAX_SIZE = 1_024
_MAX_ENTRIES = 200_000_000  # in the largest array, or the largest step, of a gradient


class OpenCounts(NamedTuple):
    y: PerVisit[Float[Any, "*visits"]]
    made: PerVisit[Bool[Any, "*visits"]]
    informed: Bool[Any, "seasons sites"]
    log_ways: Float[Any, "seasons size sites"] = None  # for `Range`
    constant: Float[Any, " sites"] = None  # for `Windows`, as the rest are
    distinct: Float[Any, "seasons tallies sites"] = None
    times: Float[Any, "seasons tallies sites"] = None
    unfinished: Bool[Any, " sites"] = None  # if any site's last visit is before the last season
    visits: Visits = RECTANGLE


def first_size(data: SurveyRecords) -> int:
    return 8 * math.ceil((1.5 * np.nanmax(data.y, initial=0) + 12) / 8)


def _observe(data: SurveyRecords, **by_site: Any) -> Observed:
    known = informed(data)
    by_site |= {} if all(gather_for(data)(bool(known.all()))) else {"unfinished": ~known[:, -1]}
    return observe_visits(data, OpenCounts(np.nan_to_num(data.y), data.made, known, **by_site))


def _detections(eta: Arrays, obs: OpenCounts) -> tuple[Array, Array]:
    """Each season's sum_j log(1 - p_j), and each site's sum_tj y logit(p)."""
    visits, logit = obs.visits, eta["detection"].astype(float)
    log_miss = -visits.total(visits.arrange(jnp.where(obs.made, softplus(logit), 0)))
    return log_miss, visits.total(visits.arrange(obs.y * logit)).sum(0)


@dataclass(frozen=True)
class Range:
    """Every N from 0 up to `size` - 1."""

    dynamics: str
    by_site: bool
    by_season: bool
    size: int

    def fits(self, data: SurveyRecords) -> bool:
        sites, seasons, _ = data.cells.dims
        # The work of a site's move: vectors, a matrix, or a matrix for each number of survivors.
        powers = {"constant": 0, "autoregressive": 2}.get(self.dynamics, 1)
        matrices = self.size ** (1 + powers) * (sites if self.by_site else 1)
        largest = max(matrices, sites * seasons * self.size)
        return self.size <= MAX_SIZE and largest <= _MAX_ENTRIES

    def observe(self, data: SurveyRecords) -> Observed:
        """A count beyond the range is impossible, until the range is refined."""
        ways = np.pad(kernel.log_choose(self.size).T, ((0, 1), (0, 0)), constant_values=-np.inf)
        counts = np.minimum(np.nan_to_num(data.y), self.size).astype(int).ravel()
        table, group = np.zeros((data.groups.size, self.size)), data.group_of()
        np.add.at(table, group[counts > 0], ways[counts[counts > 0]])
        return _observe(data, log_ways=table.reshape(*data.groups.shape, -1))

    def _log_ways(self, obs: OpenCounts) -> Float[Array, "seasons size sites"]:
        if obs.log_ways is not None and obs.log_ways.shape[1] == self.size:
            return obs.log_ways.astype(float)
        visits = obs.visits
        counts = visits.arrange(obs.y).astype(int)

        def at(ways: Array) -> Array:
            return visits.total(ways.at[counts].get(mode="fill", fill_value=-np.inf))

        return jax.lax.map(at, jnp.asarray(kernel.log_choose(self.size))).swapaxes(0, 1)

    def chain(
        self, eta: Arrays, extras: Arrays, obs: OpenCounts, *, ahead: bool
    ) -> kernel.Dynamics:
        """In the widest float. With `ahead`, the rates also hold after a site's last visit."""
        known = obs.informed[1:] | ahead
        axes = ((0,) if not self.by_season else ()) + ((1,) if not self.by_site else ())
        # A cell that the likelihood does not use may hold anything.
        shares = known / jnp.maximum(known.sum(axes, keepdims=True), 1).astype(float)
        rates = {x: (shares * eta[x]).sum(axes, keepdims=True) for x in RATES if x in eta}
        mixing = (extras.get(name) for name in ("dispersion", "zero_inflation"))
        first = kernel.initial(eta["abundance"].astype(float), self.size, *mixing)
        log_miss = _detections(eta, obs)[0]
        return kernel.Dynamics(first, rates, self._log_ways(obs), log_miss, obs.informed)

    def loglik(self, eta: Arrays, extras: Arrays, obs: OpenCounts) -> Float[Array, " sites"]:
        chain = self.chain(eta, extras, obs, ahead=False)
        return kernel.loglik(self.dynamics, chain) + _detections(eta, obs)[1]

    def smoothed(
        self, eta: Arrays, extras: Arrays, obs: OpenCounts, size: int
    ) -> Float[Array, "size seasons sites"]:
        chain = replace(self, size=min(size, MAX_SIZE)).chain(eta, extras, obs, ahead=True)
        pmf = kernel.smoothed(self.dynamics, chain).swapaxes(0, 1)
        if size < MAX_SIZE:
            return pmf
        pmf = jnp.where(pmf.sum(0) > 1 - trend.LOST, pmf / pmf.sum(0), jnp.nan)
        return jnp.pad(pmf, ((0, size - MAX_SIZE), (0, 0), (0, 0)))

    def draw_paths(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: OpenCounts
    ) -> Float[Array, "seasons sites"]:
        keys, chain = jax.random.split(key), self.chain(eta, extras, obs, ahead=True)
        if obs.unfinished is None:
            return kernel.draw_paths(keys[1], self.dynamics, chain, None)
        mixing = (extras.get(name) for name in ("dispersion", "zero_inflation"))
        unvisited = kernel.draw_initial(keys[0], eta["abundance"].astype(float), *mixing)
        return kernel.draw_paths(keys[1], self.dynamics, chain, unvisited)


@dataclass(frozen=True)
class Windows:
    """The trend model's `size` nodes about each season's likely N, whatever its magnitude."""

    size: int

    def fits(self, data: SurveyRecords) -> bool:
        return self.size <= MAX_NODES and data.groups.size * self.size**2 <= _MAX_ENTRIES

    def observe(self, data: SurveyRecords) -> Observed:
        from scipy.special import gammaln

        constant = -data.total(gammaln(np.nan_to_num(data.y) + 1), 1)
        distinct, times = tallies_of(data)
        return _observe(data, constant=constant, distinct=distinct, times=times)

    def _chain(self, eta: Arrays, obs: OpenCounts) -> trend_grid.Trajectory:
        counts, log_miss = obs.y if obs.distinct is None else obs.distinct, _detections(eta, obs)[0]
        rates = jnp.exp(eta["abundance"]), jnp.exp(eta["growth"][0])
        return trend_grid.Trajectory(counts, obs.informed, log_miss, *rates, obs.times)

    def loglik(self, eta: Arrays, extras: Arrays, obs: OpenCounts) -> Float[Array, " sites"]:
        summed = trend.loglik(self._chain(eta, obs), False, self.size)
        return summed + _detections(eta, obs)[1] + obs.constant

    def smoothed(
        self, eta: Arrays, extras: Arrays, obs: OpenCounts, size: int
    ) -> Float[Array, "size seasons sites"]:
        return trend.smoothed(self._chain(eta, obs), False, 2 * self.size, size)

    def draw_paths(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: OpenCounts
    ) -> Float[Array, "seasons sites"]:
        return trend.draw_paths(key, self._chain(eta, obs), False, self.size)


@Program
def _shortfall(sums: Range | Windows, eta: Arrays, extras: Arrays, obs: OpenCounts) -> Array:
    wider = replace(sums, size=2 * sums.size)
    return wider.loglik(eta, extras, obs) - sums.loglik(eta, extras, obs)


def shortfall(
    sums: Range | Windows, eta: Arrays, extras: Arrays, data: SurveyRecords
) -> Float[np.ndarray, " sites"]:
    """How much each site's log-likelihood changes with a sum that is twice as long."""
    observed = _observe(data) if isinstance(sums, Range) else sums.observe(data)
    change = _shortfall.fetch(sums, units_last(eta), dict(extras), observations(observed))
    return np.nan_to_num(np.abs(change), nan=1e6, posinf=1e6) * (
        1 if data.freq is None else data.freq
    )


@Program
def _mean_sizes(sums: Range, eta: Arrays, extras: Arrays, unseen: OpenCounts) -> Array:
    return jnp.tensordot(jnp.arange(sums.size), sums.smoothed(eta, extras, unseen, sums.size), 1).T


def mean_sizes(
    sums: Range | Windows, eta: Arrays, extras: Arrays, data: SurveyRecords
) -> Float[np.ndarray, "sites seasons"]:
    """E(N) before any count, for dynamics in which it has no recursion of its own."""
    unseen = observations(_observe(data.without(np.array(True))))
    return _mean_sizes.fetch(sums, units_last(eta), dict(extras), unseen)
