"""Leave-one-out cross-validation by Pareto-smoothed importance sampling."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core import evaluation
from jaxeco.core.nesting import Nesting, nesting
from jaxeco.core.packing import MANY_GRADIENTS
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError, listing, warn
from jaxeco.inference.marginal import nested, quadrature
from jaxeco.inference.marginal.integrand import Effects, Integrand
from jaxeco.inference.marginal.likelihood import Likelihood
from jaxeco.inference.problem import build_problem
from jaxeco.results.display import Printable
from jaxeco.runtime.devices import Hardware
from jaxeco.runtime.meters import counted

_ENTRIES = 8_000_000
_FEWEST_DRAWS = 100
_INTEGRATED_DRAWS = 1_000  # each needs a search for every effect's mode


@dataclass(frozen=True, repr=False, eq=False)
class Loo(Printable):
    """The result of `BayesFit.loo`.

    Attributes:
        elpd: The expected log predictive density of new units; higher is better.
        se: Its standard error.
        p_loo: The effective number of parameters.
        pointwise: For each unit, its `elpd`, its `pareto_k`, and the `weight` with which it counts.
    """

    elpd: float
    se: float
    p_loo: float
    pointwise: pd.DataFrame

    def _blocks(self) -> Iterable[list[str]]:
        worst = self.pointwise["pareto_k"].max()
        return [
            [
                f"elpd {self.elpd:.2f} (se {self.se:.2f}), p_loo {self.p_loo:.2f}, largest Pareto "
                f"k {worst:.2f}"
            ]
        ]


def total_and_se(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """A sum over units, and its standard error. A unit with no data adds exactly 0, and no n."""
    weights = weights * (values != 0)
    mean = values @ weights / max(weights.sum(), 1e-300)
    return float(values @ weights), float(np.sqrt((values - mean) ** 2 @ weights))


def _integrated(spec: Specification, split: Nesting, points: Point) -> Iterator[np.ndarray]:
    """At each point, each unit's log-likelihood with its own effects integrated out."""
    assert split.own.spec.blocks is not None
    assert points.effects is not None
    problem = build_problem(spec, MANY_GRADIENTS, Hardware(), as_is=True)
    likelihood, nodes = Likelihood(problem), quadrature.default_nodes(split.own.spec.blocks.width)
    own, every = Integrand(likelihood, split.own, wide=False), Effects(likelihood, None, wide=True)
    first = likelihood.layout.units // jax.process_count() * jax.process_index() * spec.data.local
    for values, effects, nuisance in map(points.at, counted(range(len(points.values)))):
        values, shared = problem.pad(values), np.array(effects)
        shared[split.own.positions] = 0
        x = likelihood.layout.at(values, nuisance) + every.to_cells(shared)
        grid = quadrature.Nodes(own, values, nodes, x)
        terms = nested.by_unit(own, grid, grid.terms())[0][first:][: len(spec.weights)]
        yield terms / np.maximum(spec.weights, 1e-300)


def _logliks(spec: Specification, points: Point) -> Iterator[Float[np.ndarray, "draws units"]]:
    """A few units at a time. Random effects that belong to one unit alone are integrated out."""
    units = len(spec.weights)
    if (split := nesting(spec.whole, math.inf)) is not None:
        own = slice(None) if spec.within is None else spec.within.units
        yield np.array(list(_integrated(spec.whole, split, points)))[:, own]
        return
    step = max(_ENTRIES // len(points.values), 1) if spec.family.traits.separable else units
    for first in counted(range(0, units, step)):
        some = spec if step >= units else spec.only(np.arange(first, min(first + step, units)))
        yield evaluation.logliks(some, points)


def pointwise_logliks(spec: Specification, points: Point) -> Float[np.ndarray, "draws units"]:
    return np.hstack(list(_logliks(spec, points)))


def _pareto_smoothed(loglik: Float[np.ndarray, "units draws"]) -> tuple[np.ndarray, np.ndarray]:
    """The log weights, and Pareto k. Where ArviZ can fit no tail, the weights stay as they are."""
    from arviz_stats.base import array_stats

    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        log_weights, k = array_stats.psislw(loglik)
        if not np.isnan(log_weights).any():
            return log_weights, k
    if len(loglik) > 1:
        first, second = map(_pareto_smoothed, np.array_split(loglik, 2))
        return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])
    # Weights with many ties among their largest have a bound, and need no smoothing.
    tail = np.sort(loglik[0])[: int(3 * loglik.size**0.5)]
    bounded = np.isfinite(tail).all() and np.mean(np.diff(tail) < 1e-10) > 0.2 and np.ptp(tail) < 3
    return -loglik, np.array([0.0 if bounded else np.inf])


def _smooth(loglik: Float[np.ndarray, "units draws"]) -> Float[np.ndarray, "3 units"]:
    """Each unit's elpd, its log predictive density with itself left in, and its Pareto k."""
    from scipy.special import logsumexp

    within = logsumexp(loglik, axis=1) - np.log(loglik.shape[1])
    elpd, k = np.where(np.abs(within) < 1e-12, 0, within), np.zeros(len(loglik))
    varies = np.ptp(loglik, axis=1) > 1e-10
    if varies.any():
        log_weights, k[varies] = _pareto_smoothed(loglik[varies])
        elpd[varies] = logsumexp(log_weights + loglik[varies], axis=1) - logsumexp(
            log_weights, axis=1
        )
    return np.stack([elpd, within, k])


def leave_one_out(spec: Specification, points: Point) -> Loo:
    if nesting(spec.whole, math.inf):
        points = points.thinned(_INTEGRATED_DRAWS)
    draws, family = len(points.values), spec.family
    if draws < _FEWEST_DRAWS:
        raise DataError(f"loo needs at least {_FEWEST_DRAWS} draws. Sample with more draws=.")
    elpd, within, k = np.hstack([_smooth(each.T) for each in _logliks(spec, points)])
    index, weights = spec.family.response(spec.data).cells.units.index, spec.weights
    if spec.data.local:
        columns = np.concatenate(spec.gather(np.column_stack([elpd, within, k, weights])))
        (elpd, within, k, weights), index = columns.T, pd.RangeIndex(len(columns), name=index.name)
    pointwise = pd.DataFrame({"elpd": elpd, "pareto_k": k, "weight": weights}, index)
    limit = min(1 - 1 / np.log10(draws), 0.7)
    if (bad := ~(k <= limit)).any():
        warn(
            "pareto_k",
            f"Pareto k is above {limit:.2f} for {bad.sum()} of the {family.units} "
            f"({listing(pointwise.index[bad], 6)}), so the elpd is too optimistic for them. They "
            "sway the fit: check their data, or try a model that allows more variation.",
        )
    return Loo(*total_and_se(elpd, weights), float((within - elpd) @ weights), pointwise)
