"""Detections whose chance grows with a Poisson number of animals, which is summed out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels import series
from jaxeco.kernels.numerics import log_product, safe_log, times_log, total

Sites = Float[Array, "*sites"]
Visits = Float[Array, " visits *sites"]


def _seen(n: Array, log_miss: Visits, sign: Visits) -> Visits:
    """1 - (1 - r)^n for a visit with a detection, and 1 for the others."""
    return jnp.where(sign > 0, -jnp.expm1(n * log_miss), 1)


def _least(sign: Visits) -> Sites:
    return (sign > 0).any(0).astype(sign.dtype)


def _log_x(log_rate: Sites, log_miss: Visits, sign: Visits) -> Sites:
    return log_rate + total(jnp.where(sign < 0, log_miss, 0))


def _stepper(parameters: tuple[Array, ...], sign: Any) -> Callable[[Array], series.Step]:
    log_x, log_miss = parameters
    hit = -jnp.expm1(log_miss)

    def step_at(k: Array) -> series.Step:
        n = _least(sign) + k
        now = jnp.maximum(_seen(n, log_miss, sign), jnp.finfo(k.dtype).tiny ** 0.25)
        then = now + (1 - now) * hit
        # Every factor falls as n grows, so the ratio is its own bound.
        log_ratio = log_x - safe_log(n + 1) - log_product(now / then)
        score = n * (1 - now) / now - (n + 1) * (1 - then) / then
        return series.from_logs(log_ratio, log_ratio, (jnp.ones_like(k), score))

    return step_at


def log_term(n: Sites, log_rate: Sites, log_miss: Visits, sign: Visits) -> Sites:
    """log P(N = n, y), for an n that the detections allow."""
    poisson = (
        times_log(n, _log_x(log_rate, log_miss, sign)) - jnp.exp(log_rate) - jax.lax.lgamma(n + 1)
    )
    return poisson + log_product(_seen(n, log_miss, sign))


def loglik(log_rate: Sites, log_miss: Visits, sign: Visits) -> Sites:
    """log sum_N Poisson(N | lambda) prod_j Bernoulli(y_j | 1 - (1 - r_j)^N), to full precision.

    Args:
        log_rate: log lambda.
        log_miss: log(1 - r), for the chance r of detecting one animal.
        sign: 1 for a detection, -1 for none, and 0 for a visit that was not made.
    """
    log_miss = jnp.where(sign == 0, -1, jnp.maximum(log_miss, -700))
    rest = series.log_series(_stepper, (_log_x(log_rate, log_miss, sign), log_miss), sign)
    return log_term(_least(sign), log_rate, log_miss, sign) + rest
