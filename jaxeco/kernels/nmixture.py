"""Repeated counts of a closed population, with its size N summed out.

N is Poisson, or negative binomial with variance lambda + theta lambda^2. Given N, a count is
binomial, or beta-binomial with shapes p s and (1 - p) s. Or a visit is a period, whose own
repeated counts saw some unknown number of distinct animals: see `availability`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels import availability, series
from jaxeco.kernels.counts import log_kernel
from jaxeco.kernels.numerics import log_rising, product, safe_log, times_log
from jaxeco.kernels.visits import RECTANGLE, Visits


class Counts(NamedTuple):
    """Everything about the counts that no parameter touches."""

    y: Float[Array, " visits *sites"]  # 0 for a visit that was not made
    made: Float[Array, " visits *sites"]  # 1 or 0
    least: Float[Array, "*sites"]  # the first N of the sum
    constant: Float[Array, "*sites"]  # `log_ways` at `least`
    visits: Visits = RECTANGLE
    more: Float[Array, "steps visits *sites"] | None = None  # `availability.log_ratios`


class Parameters(NamedTuple):
    """The logs of lambda, p and 1 - p, with theta and s where the model has them."""

    log_rate: Float[Array, "*sites"]
    log_hit: Float[Array, " visits *sites"]
    log_miss: Float[Array, " visits *sites"]
    dispersion: Float[Array, "*#sites"] | None = None
    concentration: Float[Array, "*#sites"] | None = None
    log_more: Float[Array, " visits *sites"] | None = None  # log x, of `availability`


def prepare(y: Float[Array, " visits *sites"], least: Any = 0) -> Counts:
    """The data-only terms of a rectangle of counts (NaN if not made), for N from `least` up."""
    made = ~jnp.isnan(y)
    y = jnp.where(made, y, 0)
    least = jnp.maximum(y.max(0, initial=0), least)
    return Counts(y, made.astype(y.dtype), least, log_ways(y, least, RECTANGLE))


def log_ways(y: Any, n: Any, visits: Any, gammaln: Any = jax.scipy.special.gammaln) -> Any:
    """log(prod_j C(n, y_j) / n!). NumPy's `visits` and SciPy's `gammaln` can stand in for JAX's."""
    whole = gammaln(n + 1)
    ways = visits.expand(whole) - gammaln(y + 1) - gammaln(visits.expand(n) - y + 1)
    return visits.total(ways) - whole


def _shapes(parameters: Parameters, visits: Visits) -> tuple[Array, Array]:
    """The beta's shapes, kept off 0 so that p of 0 or 1 has finite gradients."""
    assert parameters.concentration is not None
    floor = jnp.finfo(parameters.log_hit.dtype).tiny ** 0.1
    hit, miss = (
        jnp.maximum(jnp.exp(log) * visits.expand(parameters.concentration), floor)
        for log in (parameters.log_hit, parameters.log_miss)
    )
    return hit, miss


def _log_term(counts: Counts, parameters: Parameters) -> Float[Array, "*sites"]:
    """log P(N = least, y)."""
    y, made, n, constant, visits, more = counts
    log_rate, log_hit, log_miss, dispersion, concentration, log_more = parameters
    abundance, missed = log_kernel(n, jnp.exp(log_rate), dispersion), made * (visits.expand(n) - y)
    if concentration is None:
        seen = times_log(y, log_hit) + times_log(missed, log_miss)
    else:
        (hit, miss), both = _shapes(parameters, visits), visits.expand(concentration)
        seen = (
            y * jnp.log(hit / both)
            + missed * jnp.log(miss / both)
            + log_rising(hit, y)
            + log_rising(miss, missed)
            - made * visits.expand(log_rising(concentration, n))
        )
        impossible = jnp.isneginf(times_log(y, log_hit) + times_log(missed, log_miss))
        seen = jnp.where(impossible, -jnp.inf, seen)
    if more is not None and log_more is not None:
        seen += availability.log_sum(missed, more + log_more)
    return constant + times_log(n, log_rate) + abundance + visits.total(seen)


def _stepper(
    negbin: bool, betabinomial: bool, parameters: series.Parameters, data: Any, visits: Visits
) -> Callable[[Array], series.Step]:
    """term(N + 1) / term(N) = x (1 + theta N) / (N + 1) prod_j (N + 1) / (N + 1 - y_j) f_j.

    x is lambda / (1 + theta lambda). f_j is 1 - p_j, folded into x, for binomial counts, and
    (N - y_j + (1 - p_j) s) / (N + s) for beta-binomial ones. For a period, y_j stands for the mean
    of its distinct animals given N + 1. That factor falls as N grows too, since a binomial mixture
    of a log-concave sequence is log-concave (Walkup 1976).
    """
    y, made, least, most, more = data
    log_x, *others = parameters.by_unit
    x = jnp.exp(log_x)
    ratios = None if more is None else jnp.exp(more + parameters.by_visit[0])

    def step_at(k: Array) -> series.Step:
        n = least + k
        score, by_visit = [jnp.ones_like(k)], []
        growth = limit = jnp.ones_like(k)
        if negbin:
            dispersion = others[0]
            growth = 1 + dispersion * n
            limit = jnp.maximum(growth, dispersion * (n + 1))
            score.append(n / growth)
        # The inverse of each visit's factor, and of its bound.
        left = held = (visits.expand(n + 1) - y) * visits.expand(1 / (n + 1))
        if betabinomial:
            missed, concentration = visits.expand(n) - y + parameters.by_visit[0], others[-1]
            left = jnp.where(made > 0, left * visits.expand(n + concentration) / missed, 1)
            held = jnp.minimum(left, 1)  # a factor falls while it is above 1, then stays below
            score.append(-visits.total(made) / (n + concentration))
            by_visit.append(made / missed)
        if ratios is not None:
            unseen, variance = availability.never_counted(n + 1 - y, ratios)
            left = held = unseen / (n + 1)
            by_visit.append(variance / unseen)
        scores = series.Parameters(tuple(score), tuple(by_visit))
        if ratios is None and series.is_short(y, visits):
            ratio, bound = (
                x * growth / ((n + 1) * product(left)),
                x * limit / ((n + 1) * product(held)),
            )
            step = series.Step(ratio, bound, scores)
        else:
            log_ratio = log_x + safe_log(growth / (n + 1)) - visits.log_product(left)
            log_bound = log_x + safe_log(limit / (n + 1)) - visits.log_product(held)
            step = series.from_logs(log_ratio, log_bound, scores)
        if most is None:
            return step
        cut: Callable[[Array], Any] = functools.partial(jnp.where, n >= most, 0)
        excess = None if step.excess is None else cut(step.excess)
        return series.Step(cut(step.ratio), cut(step.bound), step.score, excess)

    return step_at


def loglik(
    counts: Counts, parameters: Parameters, most: Float[Array, "*#sites"] | None = None
) -> Float[Array, "*sites"]:
    """log sum_{N = least}^{most} P(N) prod_j P(y_j | N). With no `most`, to full precision."""
    log_x, visits, others, by_visit = parameters.log_rate, counts.visits, [], []
    if parameters.dispersion is not None:
        log_x = log_x - jnp.log1p(jnp.exp(log_x) * parameters.dispersion)
        others.append(jnp.broadcast_to(parameters.dispersion, log_x.shape))
    if parameters.concentration is None:
        log_x = log_x + visits.total(times_log(counts.made, parameters.log_miss))
    else:
        others.append(jnp.broadcast_to(parameters.concentration, log_x.shape))
        by_visit.append(_shapes(parameters, visits)[1])
    if parameters.log_more is not None:
        by_visit.append(parameters.log_more)
    stepper = functools.partial(
        _stepper, parameters.dispersion is not None, parameters.concentration is not None
    )
    data = (counts.y, counts.made, counts.least, most, counts.more)
    ratios = series.Parameters((log_x, *others), tuple(by_visit))
    value = _log_term(counts, parameters) + series.log_series(stepper, ratios, data, visits)
    return value if most is None else jnp.where(counts.least > most, -jnp.inf, value)


def log_terms(counts: Counts, parameters: Parameters, size: int) -> Float[Array, " size *sites"]:
    """log P(N = least + k, y) for k below `size`. Less `loglik`, it is the posterior of N."""

    def at(k: Array) -> Array:
        n = counts.least + k
        constant = log_ways(counts.y, n, counts.visits, jax.lax.lgamma)
        return _log_term(counts._replace(least=n, constant=constant), parameters)

    return jax.vmap(at)(jnp.arange(size, dtype=counts.y.dtype))
