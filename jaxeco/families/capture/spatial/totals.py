"""Abundance and density from spatial captures, in all and by group or class."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxeco.core.evaluation import observations
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays
from jaxeco.core.quantities import Abundance
from jaxeco.families.capture.classes import unrecorded, with_total
from jaxeco.families.capture.spatial.likelihood import Likelihood
from jaxeco.kernels.classes import membership

_CHUNK = 2_000  # hazards held at once for each draw
Rows = tuple[pd.Index, Float[np.ndarray, "rows strata classes+1"]]  # see `Classes.table`


def by_season(rows: Rows, seasons: pd.Index, season: np.ndarray) -> Rows:
    """Seasons are never added up. A row that adds up nothing is left out."""
    index, sums = rows
    if len(seasons) > 1:
        sums = np.concatenate([sums * (season == k)[:, None] for k in range(len(seasons))])
        crossed = pd.MultiIndex.from_product([seasons, index], names=["season", index.name])
        index = crossed if len(index) > 1 else pd.Index(seasons, object)
    shown = sums.any((1, 2))
    return (index.rename("season") if len(rows[0]) == 1 else index)[shown], sums[shown]


def account(
    likelihood: Likelihood, observed: Observed, rows: Rows, area: float, *, conditional: bool
) -> Abundance:
    """The centres in the mask. Those of the animals missed are a thinned Poisson process.

    Given n, each animal caught stands for 1 / p in the mask (Horvitz-Thompson).
    """
    (index, sums), obs = rows, observations(observed)
    known, caught = obs.allowed.sum(0) == 1, observed.weights > 0
    seen = np.zeros(sums.shape[1:])
    np.add.at(seen[:, :-1], obs.stratum, (obs.allowed * known * caught).T)
    seen[:, -1] = obs.seen
    needed = np.flatnonzero(sums.any(0))
    unknown = np.flatnonzero(caught & ~known & sums[..., :-1].any())
    obs, points = observations(observed.only(unknown)[0]), obs.distance.shape[1]
    size = max(_CHUNK // obs.effort.shape[-1], 1)

    def missed(eta: Arrays, extras: Arrays, every: bool = False) -> tuple[Array, Array]:
        """With `every`, the centres that are expected, as if no animal had been seen."""

        def add(so_far: tuple[Array, Array], chunk: Any) -> tuple[tuple[Array, Array], None]:
            (centres, logs), at = so_far, jnp.minimum(chunk, points - 1)
            # The last chunk is filled with cells that have no area.
            log_area = jnp.where(chunk < points, obs.log_area, -1e3)
            some = obs._replace(distance=jnp.asarray(obs.distance)[:, at], log_area=log_area)
            own = {x: y[:, at] if x == "density" and y.ndim == 2 else y for x, y in eta.items()}
            total = likelihood.totals(own, extras, some)
            centres += likelihood.caught_and_missed(own, extras, some, total).sum(-1)
            if len(unknown) and not every:
                logs = jnp.logaddexp(logs, likelihood.by_class(own, extras, some))
            return (centres, logs), None

        chunks = np.arange(-(-points // size) * size).reshape(-1, size)
        none = jnp.zeros((2, *obs.unmarked.shape[:2])), jnp.full(obs.allowed.shape, -1e30)
        centres, logs = jax.lax.scan(add, none, chunks)[0]
        found, rest = map(with_total, centres)
        mean = found + rest if every else rest
        variance = 0 * mean if every else mean
        if conditional:
            each, n = mean / found[:, -1:], obs.seen[:, None]
            mean, variance = n * each, n * each * (each if every else 1 + each)
        if len(unknown) and not every:
            classes = membership(logs, likelihood.classes.shares(extras))
            more = unrecorded(classes, obs.stratum, np.ones(len(unknown)), len(seen))
            mean, variance = mean + more[0], variance + more[1]
        return mean.ravel()[needed], variance.ravel()[needed]

    sums, expected = sums.reshape(len(index), -1), functools.partial(missed, every=True)
    density = Abundance(index, 0 * seen.ravel(), expected, needed, sums / area)
    return Abundance(index, seen.ravel(), missed, needed, sums, density=density)
