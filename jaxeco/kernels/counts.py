"""The distributions of one count, given its mean. None includes the term -log y!."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels.numerics import log_add, log_rising, safe_log, times_log

Values = Float[Array, "*counts"]
Number = Float[Array, ""]

_TERMS = 64  # of the Tweedie series, which then span at least 8 of their SDs on either side


def log_kernel(y: Values, mean: Values, dispersion: Number | None = None) -> Values:
    """log(P(y) y! / mean^y): Poisson, or negative binomial of variance mean + dispersion mean^2."""
    if dispersion is None:
        return -mean
    size = 1 / dispersion
    return log_rising(size, y) - (y + size) * jnp.log1p(dispersion * mean)


def loglik(y: Values, log_mean: Values, dispersion: Number | None = None) -> Values:
    return times_log(y, log_mean) + log_kernel(y, jnp.exp(log_mean), dispersion)


def zero_inflated(loglik: Values, zero: Float[Array, "*#counts"], y: Values) -> Values:
    """log((1 - zero) exp(loglik) + zero [y = 0])."""
    return log_add(loglik + safe_log(1 - zero), safe_log(zero * (y == 0)))


def tweedie(y: Values, log_mean: Values, dispersion: Number, power: Number) -> Values:
    """The terms of the Tweedie log density that hold the mean, for 1 < power < 2."""
    slope = y * jnp.exp((1 - power) * jnp.where(y > 0, log_mean, 0)) / (1 - power)
    return (slope - jnp.exp((2 - power) * log_mean) / (2 - power)) / dispersion


def tweedie_series(y: Float[Array, " n"], dispersion: Number, power: Number) -> Float[Array, " n"]:
    """The rest of that log density, by Dunn and Smyth's (2005) series. It is 0 where y is.

    y is the sum of a Poisson number j of gammas of shape a = (2 - power) / (power - 1), so this is
    log(sum_j z^j / (j! Gamma(j a)) / y). The terms form a smooth bell in j. Of a wide one every
    k-th is taken, k times: with k at most half its SD, the error is below rounding.
    """
    positive, shape = jnp.where(y > 0, y, 1), (2 - power) / (power - 1)
    log_y = jnp.log(positive)
    log_z = shape * (log_y - jnp.log((power - 1) * dispersion)) - jnp.log((2 - power) * dispersion)
    peak = positive ** (2 - power) / ((2 - power) * dispersion)
    peak, sd = jax.lax.stop_gradient((peak, jnp.sqrt(peak / (1 + shape))))
    stride = jnp.ceil(sd / 4)
    first = jnp.maximum(jnp.round(peak) - stride * _TERMS / 2, 1)
    j = first + stride * jnp.arange(_TERMS, dtype=y.dtype)[:, None]
    terms = j * log_z - jax.lax.lgamma(j + 1) - jax.lax.lgamma(j * shape)
    return jnp.where(y > 0, jax.nn.logsumexp(terms, axis=0) + jnp.log(stride) - log_y, 0)
