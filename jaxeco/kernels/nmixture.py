"""Repeated counts of a closed population, with its size N summed out.

N is Poisson, or negative binomial with variance lambda + theta lambda^2. Given N, a count is
binomial, or beta-binomial with shapes p s and (1 - p) s.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels import series
from jaxeco.kernels.numerics import (
    log_add,
    log_product,
    log_rising,
    product,
    safe_log,
    times_log,
    total,
)

# With counts up to a million, eight ratios for this many visits cannot overflow.
_SHORT = 6


class Counts(NamedTuple):
    """Everything about the counts that no parameter touches."""

    y: Float[Array, " visits *sites"]  # 0 for a visit that was not made
    made: Float[Array, " visits *sites"]  # 1 or 0
    least: Float[Array, "*sites"]  # the first N of the sum
    constant: Float[Array, "*sites"]  # log(prod_j C(least, y_j) / least!)


class Parameters(NamedTuple):
    """The logs of lambda, p and 1 - p, with theta and s where the model has them."""

    log_rate: Float[Array, "*sites"]
    log_hit: Float[Array, " visits *sites"]
    log_miss: Float[Array, " visits *sites"]
    dispersion: Float[Array, "*#sites"] | None = None
    concentration: Float[Array, "*#sites"] | None = None


def prepare(
    y: Any, least: Any = 0, *, xp: ModuleType = jnp, gammaln: Any = jax.scipy.special.gammaln
) -> Counts:
    """The data-only terms of counts (visits first, NaN if not made) whose N is at least `least`.

    NumPy and SciPy's `gammaln` can stand in for JAX, so that data are prepared with no compiling.
    """
    made = ~xp.isnan(y)
    y = xp.where(made, y, 0)
    least = xp.maximum(y.max(0, initial=0), least)
    return Counts(y, made.astype(y.dtype), least, _constant(y, least, gammaln))


def _constant(y: Any, n: Any, gammaln: Any) -> Any:
    whole = gammaln(n + 1)
    return (whole - gammaln(y + 1) - gammaln(n - y + 1)).sum(0) - whole


def _shapes(parameters: Parameters) -> tuple[Array, Array]:
    """The beta's shapes, kept off 0 so that p of 0 or 1 has finite gradients."""
    assert parameters.concentration is not None
    floor = jnp.finfo(parameters.log_hit.dtype).tiny ** 0.1
    hit, miss = (
        jnp.maximum(jnp.exp(log) * parameters.concentration, floor)
        for log in (parameters.log_hit, parameters.log_miss)
    )
    return hit, miss


def _log_term(counts: Counts, parameters: Parameters) -> Float[Array, "*sites"]:
    """log P(N = least, y)."""
    y, made, n, constant = counts
    log_rate, log_hit, log_miss, dispersion, concentration = parameters
    rate, missed = jnp.exp(log_rate), made * (n - y)
    if dispersion is None:
        abundance = -rate
    else:
        size = 1 / dispersion
        abundance = log_rising(size, n) - (n + size) * jnp.log1p(rate * dispersion)
    if concentration is None:
        seen = times_log(y, log_hit) + times_log(missed, log_miss)
    else:
        hit, miss = _shapes(parameters)
        seen = (
            y * jnp.log(hit / concentration)
            + missed * jnp.log(miss / concentration)
            + log_rising(hit, y)
            + log_rising(miss, missed)
            - made * log_rising(concentration, n)
        )
        impossible = jnp.isneginf(times_log(y, log_hit) + times_log(missed, log_miss))
        seen = jnp.where(impossible, -jnp.inf, seen)
    return constant + times_log(n, log_rate) + abundance + total(seen)


def _stepper(
    negbin: bool, betabinomial: bool, parameters: tuple[Array, ...], data: Any
) -> Callable[[Array], series.Step]:
    """term(N + 1) / term(N) = x (1 + theta N) / (N + 1) prod_j (N + 1) / (N + 1 - y_j) f_j.

    x is lambda / (1 + theta lambda). f_j is 1 - p_j, folded into x, for binomial counts, and
    (N - y_j + (1 - p_j) s) / (N + s) for beta-binomial ones.
    """
    y, made, least, most = data
    log_x, x = parameters[0], jnp.exp(parameters[0])

    def step_at(k: Array) -> series.Step:
        n = least + k
        score = [jnp.ones_like(k)]
        growth = limit = jnp.ones_like(k)
        if negbin:
            dispersion = parameters[1]
            growth = 1 + dispersion * n
            limit = jnp.maximum(growth, dispersion * (n + 1))
            score.append(n / growth)
        # The inverse of each visit's factor, and of its bound.
        left = held = (n + 1 - y) * (1 / (n + 1))
        if betabinomial:
            miss, concentration = parameters[-2:]
            left = jnp.where(made > 0, left * (n + concentration) / (n - y + miss), 1)
            held = jnp.minimum(left, 1)  # a factor falls while it is above 1, then stays below
            score += [made / (n - y + miss), -total(made) / (n + concentration)]
        if 0 < len(y) <= _SHORT and y.dtype == jnp.float64:
            ratio, bound = (
                x * growth / ((n + 1) * product(left)),
                x * limit / ((n + 1) * product(held)),
            )
            step = series.Step(ratio, bound, tuple(score))
        else:
            log_ratio = log_x + safe_log(growth / (n + 1)) - log_product(left)
            log_bound = log_x + safe_log(limit / (n + 1)) - log_product(held)
            step = series.from_logs(log_ratio, log_bound, tuple(score))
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
    log_x, others = parameters.log_rate, []
    if parameters.dispersion is not None:
        log_x = log_x - jnp.log1p(jnp.exp(log_x) * parameters.dispersion)
        others.append(jnp.broadcast_to(parameters.dispersion, log_x.shape))
    if parameters.concentration is None:
        log_x = log_x + total(times_log(counts.made, parameters.log_miss))
    else:
        others += [_shapes(parameters)[1], jnp.broadcast_to(parameters.concentration, log_x.shape)]
    stepper = functools.partial(
        _stepper, parameters.dispersion is not None, parameters.concentration is not None
    )
    data = (counts.y, counts.made, counts.least, most)
    value = _log_term(counts, parameters) + series.log_series(stepper, (log_x, *others), data)
    return value if most is None else jnp.where(counts.least > most, -jnp.inf, value)


def log_terms(counts: Counts, parameters: Parameters, size: int) -> Float[Array, " size *sites"]:
    """log P(N = least + k, y) for k below `size`. Less `loglik`, it is the posterior of N."""

    def at(k: Array) -> Array:
        n = counts.least + k
        constant = _constant(counts.y, n, jax.lax.lgamma)
        return _log_term(counts._replace(least=n, constant=constant), parameters)

    return jax.vmap(at)(jnp.arange(size, dtype=counts.y.dtype))


def zero_inflated(
    loglik: Float[Array, "*sites"], zero: Float[Array, "*#sites"], counts: Counts
) -> Float[Array, "*sites"]:
    """log((1 - zero) exp(loglik) + zero [nothing was counted])."""
    return log_add(loglik + safe_log(1 - zero), safe_log(zero * (counts.least == 0)))
