"""Arithmetic that keeps values and gradients finite at exact zeros and over long histories.

JAX can drop a custom derivative rule inside a loop, and then differentiates the function's body for
a Hessian. So every body must give the right derivatives by itself, at 0 too.
"""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_UNROLLED = 8
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@jax.custom_jvp
def _log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x for x > 0, by the series of 2 atanh((m - 1) / (m + 1)) on the mantissa m.

    JAX 0.10 takes float64 logs one by one on the CPU. This form vectorises, and is 4 times faster.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = jnp.minimum((bits - _ROOT_HALF_BITS) >> 52, 1023)
    mantissa = x * jax.lax.bitcast_convert_type((1024 - exponent) << 52, jnp.float64) / 2
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    series = functools.reduce(
        lambda acc, k: acc * square + 2 / k, range(17, 0, -2), square * 2 / 21 + 2 / 19
    )
    value = ratio * series + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return jnp.where(x < 0, jnp.nan, jnp.where(x < jnp.inf, value, x))


_log.defjvp(lambda primals, tangents: (_log(primals[0]), tangents[0] / primals[0]))


def safe_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x, which is -inf at 0 with a gradient of 0 there, in place of NaN."""
    zero = x == 0
    return jnp.where(zero, -jnp.inf, _log(jnp.where(zero, 1, x)))


def safe_inverse(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """1 / x, but 1 at 0, so that an impossible record's zeros pass on without a NaN."""
    return 1 / jnp.where(x == 0, 1, x)


def times_log(count: Float[Array, "..."], log_x: Float[Array, "..."]) -> Float[Array, "..."]:
    """count * log_x, where 0 * -inf is 0."""
    return count * jnp.where(count == 0, 0, log_x)


@jax.custom_jvp
def total(x: Float[Array, "terms ..."]) -> Float[Array, "..."]:
    """The sum over the first axis. A short one is written out, so that XLA can fuse it."""
    return functools.reduce(operator.add, x) if 0 < len(x) <= _UNROLLED else x.sum(0)


# Autodiff would turn the slices of a written-out sum or product into pads, which do not vectorise.
total.defjvp(lambda x, dx: (total(x[0]), dx[0].sum(0)))


@jax.custom_jvp
def product(x: Float[Array, "terms ..."]) -> Float[Array, "..."]:
    """The product over a short first axis."""
    return functools.reduce(operator.mul, x) if len(x) else jnp.ones(x.shape[1:], x.dtype)


@product.defjvp
def _product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    position = jnp.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1))
    others = functools.reduce(
        operator.mul, (jnp.where(position == k, 1, term) for k, term in enumerate(x)), 1
    )
    return product(x), (others * dx).sum(0)


def safe_length(x: Float[Array, "..."]) -> int:
    """How many probabilities can be multiplied, in x's precision, with no fear of underflow."""
    return 8 if x.dtype == jnp.float64 else 2


def scaled_product(x: Float[Array, "terms ..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The product of any number of probabilities, as (m, s) with product = m exp(s).

    One log is taken for each group of terms. `s` is a constant to autodiff, so `m` carries exact
    derivatives of every order, also where a term is 0.
    """
    group = min(safe_length(x), max(len(x), 1))
    padding = [(0, -len(x) % group)] + [(0, 0)] * (x.ndim - 1)
    padded = jnp.pad(x, padding, constant_values=1)
    groups = product(padded.reshape(group, len(padded) // group, *x.shape[1:]))
    scale = jax.lax.stop_gradient(jnp.where(groups > jnp.finfo(x.dtype).tiny ** 0.9, groups, 1))
    ratios = groups / scale
    mantissa = product(ratios) if len(ratios) <= _UNROLLED else ratios.prod(0)
    return mantissa, total(_log(scale))


def log_product(x: Float[Array, "terms ..."]) -> Float[Array, "..."]:
    """The log of a product of probabilities."""
    if len(x) <= safe_length(x):
        return safe_log(product(x))
    mantissa, log_scale = scaled_product(x)
    return safe_log(mantissa) + log_scale


def log_add(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(exp a + exp b), with finite gradients where either or both are -inf."""
    top = jax.lax.stop_gradient(jnp.maximum(a, b))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return safe_log(jnp.exp(a - top) + jnp.exp(b - top)) + top


@jax.custom_jvp
def softplus(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 + exp x), which is -log(1 - p) for x = logit p."""
    large, small = jnp.where(x > 0, x, 0), jnp.exp(jnp.where(x > 0, -x, x))
    if x.dtype != jnp.float64:
        return large + jnp.log1p(small)
    return large + jnp.where(small < 1e-5, small * (1 - small / 2), _log(1 + small))


softplus.defjvp(lambda x, dx: (softplus(x[0]), jax.nn.sigmoid(x[0]) * dx[0]))


@jax.custom_jvp
def sigmoids(x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """p and 1 - p for x = logit p, with no cancellation, from one exponential."""
    odds = jnp.exp(jnp.where(x > 0, -x, x))
    larger = 1 / (1 + odds)
    return jnp.where(x > 0, larger, odds * larger), jnp.where(x > 0, odds * larger, larger)


@sigmoids.defjvp
def _sigmoids_jvp(x: tuple[Array], dx: tuple[Array]) -> tuple[Any, Any]:
    p, q = sigmoids(x[0])
    change = p * q * dx[0]
    return (p, q), (change, -change)


def horner(coefficients: Any, x: Float[Array, "..."]) -> Float[Array, "..."]:
    """c_0 + c_1 x + c_2 x^2 + ..."""
    return functools.reduce(lambda value, each: value * x + each, coefficients[::-1])


def exprel(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """(exp x - 1) / x for |x| <= 1/4, where the direct form and its derivatives cancel."""
    return horner([1 / math.factorial(k) for k in range(1, 13)], x)


@jax.custom_jvp
def expm1(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """exp x - 1, in a form that vectorises on the CPU."""
    return jnp.where(jnp.abs(x) < 0.25, x * exprel(x), jnp.exp(x) - 1)


expm1.defjvp(lambda x, dx: (expm1(x[0]), jnp.exp(x[0]) * dx[0]))


def log_rising(x: Float[Array, "..."], n: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(x (x + 1) ... (x + n - 1) / x^n), which stays accurate as x grows without bound."""
    large = x > 30
    big, small = jnp.where(large, x, 31), jnp.where(large, 1, x)

    def stirling_rest(z: Array) -> Array:
        r = 1 / (z * z)
        return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / z

    by_series = (
        (big + n - 0.5) * jnp.log1p(n / big) - n + stirling_rest(big + n) - stirling_rest(big)
    )
    by_gamma = jax.lax.lgamma(small + n) - jax.lax.lgamma(small) - n * jnp.log(small)
    return jnp.where(large, by_series, by_gamma)
