"""Distance sampling: the detection function, its integral, and the likelihood of a sample.

Distances are in units of the truncation, so they lie in [0, 1]. `power` is 1 for lines and 2 for
points: the area within y grows as y^power. A `shape` of None is the half-normal key,
g(y) = exp(-y^2 / (2 sigma^2)), and a number b is the hazard rate, g(y) = 1 - exp(-(y / sigma)^-b).

The hazard rate's integral is an incomplete gamma function of t = (y / sigma)^-b. It is split where
t = 2. Beyond that distance the series of g is integrated term by term; within it a polynomial in
1 / (t + 4) stands for the rest. The coefficients of both depend on b alone.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxeco.kernels.counts import log_kernel
from jaxeco.kernels.numerics import exprel, horner, safe_log

Shape = Float[Array, ""] | None

_KNOT, _CERTAIN = 2.0, 40.0  # values of t: where the integral is split, and where g is 1
_FAR_TERMS, _NEAR_TERMS = 19, 16
_FEW = 256
_FLATTEST = 1e-6  # the least shape, which keeps power / shape finite


def _polynomial(coefficients: Float[Array, " terms"], x: Array) -> Array:
    """Written out it is quicker on many values; as a loop it is quicker to compile."""
    return jnp.polyval(coefficients[::-1], x, unroll=len(coefficients) if x.size > _FEW else 1)


def _exp(x: Array) -> Array:
    """exp x, held far enough below overflow for its derivatives to be multiplied together."""
    return jnp.exp(jnp.minimum(x, math.log(jnp.finfo(x.dtype).max) / 4))


def _rise(s: Array) -> tuple[Array, Array, Array, Array]:
    """1 - exp(-t) for t = exp s, as (a, log b) with a product of ab; then t, and exp(-t)."""
    t = jnp.exp(jnp.minimum(s, math.log(_CERTAIN)))
    small, missed = t < 0.25, jnp.exp(-t)
    return jnp.where(small, exprel(-t), 1 - missed), jnp.where(small, s, 0), t, missed


@jax.custom_jvp
def _log_rise(s: Array) -> Array:
    """log(1 - exp(-exp s)), which is s far below 0 and 0 far above."""
    factor, log_factor, _, _ = _rise(s)
    return safe_log(factor) + log_factor


@_log_rise.defjvp
def _log_rise_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor, _, t, missed = _rise(primals[0])
    slope = jnp.where(t < 0.25, 1, jnp.where(primals[0] < math.log(_CERTAIN), t, 0)) * missed
    return _log_rise(primals[0]), slope / factor * tangents[0]


def log_key(
    log_distance: Float[Array, "..."], log_scale: Float[Array, "..."], shape: Shape
) -> Float[Array, "..."]:
    """log g(y). For y = 0, pass a large negative number in place of -inf."""
    if shape is None:
        return -_exp(2 * (log_distance - log_scale)) / 2
    return _log_rise(jnp.maximum(shape, _FLATTEST) * (log_scale - log_distance))


def _near_variable(t: Any) -> Any:
    """From -1 at the knot to 1 where detection is certain."""
    knot, end = 1 / (_KNOT + 4), 1 / (_CERTAIN + 4)
    return (knot + end - 2 / (t + 4)) / (knot - end)


@functools.cache
def _near_rule() -> tuple[Float[np.ndarray, "terms nodes"], Float[np.ndarray, " nodes"]]:
    """M and u for which M exp(-a u) are the coefficients of R(t) = int t e^-tv (1 + v)^-a dv.

    R comes from the trapezoid rule in log v. Its fit is weighted by exp(-t), which multiplies it.
    """
    step = 0.3
    v = np.exp(np.arange(-32, 3, step))
    knot, end = 1 / (_KNOT + 4), 1 / (_CERTAIN + 4)
    t = 2 / (knot + end - np.cos(np.linspace(0, np.pi, 200)) * (knot - end)) - 4
    weight = np.exp(-t)[:, None] + 1e-5
    powers = np.vander(_near_variable(t), _NEAR_TERMS, increasing=True)
    terms = step * np.outer(t, v) * np.exp(-np.outer(t, v))
    return np.linalg.lstsq(weight * powers, weight * terms, rcond=None)[0], np.log1p(v)


def _hazard_integral(
    log_scale: Array, shape: Array, log_lower: Array | None, log_upper: Array, power: int
) -> Array:
    dtype, log_knot = log_scale.dtype, math.log(_KNOT)
    orders = np.arange(1, _FAR_TERMS + 1, dtype=dtype)
    series = -np.cumprod(-1 / orders)
    # One term of the series may integrate to all but a logarithm, and is taken apart.
    order = jnp.clip(jnp.round(power / shape), 1, _FAR_TERMS)
    far_terms = jnp.where(orders == order, 0, series / (orders * shape - power))
    matrix, nodes = (each.astype(dtype) for each in _near_rule())
    near_terms = jnp.dot(matrix, jnp.exp(-power / shape * nodes), precision="highest")

    def mean_within(s: Array) -> Array:
        """The mean of g over all the area within the distance at which log t = s."""
        t = jnp.exp(jnp.where(s < log_knot, log_knot, jnp.minimum(s, math.log(_CERTAIN))))
        return 1 - jnp.exp(-t) * (1 - _polynomial(near_terms, _near_variable(t)))

    outer = shape * (log_scale - log_upper)
    # The far piece runs for `length` in log y, from where log t = `first` to the upper limit.
    all_near, first = outer >= log_knot, jnp.asarray(log_knot, dtype)
    length = jnp.where(all_near, 0, (log_knot - outer) / shape)
    near = mean_within(outer)
    if log_lower is not None:
        inner = shape * (log_scale - log_lower)
        all_far = inner < log_knot
        length = jnp.where(all_far, log_upper - log_lower, length)
        first = jnp.where(all_far, inner, log_knot)
        share = jnp.exp(power * (log_lower - log_upper + length))
        near = jnp.where(all_far, 0, near - share * mean_within(inner))

    # Everything is divided by t y^power at the start of the far piece, and by exp(growth).
    growth = jax.lax.stop_gradient(jnp.maximum((power - shape) * length, 0))
    shrink, last = jnp.exp(-growth), jnp.exp(jnp.where(all_near, log_knot, outer))
    far = shrink * _polynomial(far_terms, jnp.exp(first))
    far -= jnp.exp((power - shape) * length - growth) * _polynomial(far_terms, last)
    x = (power - order * shape) * length
    flat = jnp.abs(x) < 0.25
    apart = length * jnp.where(flat, shrink * exprel(x), (jnp.exp(x - growth) - shrink) / x)
    far += (series * (orders == order)).sum() * jnp.exp((order - 1) * first) * apart
    pieces = shrink * near / (power * _KNOT) + jnp.where(all_near, 0, far)
    return power * (log_upper - length) + first + growth + safe_log(pieces)


def _scaled_erfc(x: Array) -> Array:
    """exp(x^2) erfc(x) for x >= 0."""
    terms = [float(math.prod(range(1, 2 * k, 2))) for k in range(13)]
    asymptotic = horner(terms, -0.5 / x**2) / (x * math.sqrt(math.pi))
    return jnp.where(x > 7, asymptotic, jnp.exp(x**2) * jax.lax.erfc(x))


def _mean_decay(t: Array) -> tuple[Array, Array]:
    """(1 - exp(-t)) / t, and exp(-t)."""
    small, certain = t < 0.25, t > _CERTAIN
    missed = jnp.where(certain, 0, jnp.exp(-jnp.where(certain, 0, t)))
    series = exprel(-jnp.where(small, t, 0))
    return jnp.where(small, series, (1 - missed) / jnp.where(small, 1, t)), missed


@jax.custom_jvp
def _half_normal_ring(log_scale: Array, inside: Array, ring: Array) -> Array:
    """The log of the mean of g over a ring, given the areas inside it and of it."""
    rate = _exp(-2 * log_scale) / 2
    return safe_log(_mean_decay(ring * rate)[0]) - inside * rate


@_half_normal_ring.defjvp
def _half_normal_ring_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    log_scale, inside, ring = primals
    rate = _exp(-2 * log_scale) / 2
    mean, missed = _mean_decay(ring * rate)
    return _half_normal_ring(*primals), 2 * (1 - missed / mean + inside * rate) * tangents[0]


def _half_normal_strip(log_scale: Array, log_lower: Array | None, log_upper: Array) -> Array:
    # Past this scale g is 1 to rounding error.
    log_scale = jnp.minimum(log_scale, log_upper + 20)
    log_unit = log_scale + math.log(2) / 2
    constant, end = log_scale + math.log(math.pi / 2) / 2, _exp(log_upper - log_unit)
    if log_lower is None:
        return constant + safe_log(jax.lax.erf(end))
    # In the tail both error functions round to 1, so their complements are used.
    square = -log_key(log_lower, log_scale, None)
    start, tail = jnp.sqrt(square), square > 1
    beyond = _scaled_erfc(start) - _scaled_erfc(end) * jnp.exp((start - end) * (start + end))
    mass = jnp.where(tail, beyond, jax.lax.erf(end) - jax.lax.erf(start))
    return constant + safe_log(mass) - jnp.where(tail, square, 0)


def _by_shape(function: Callable[[Any], Array], order: int) -> Callable[[Any], Array]:
    if order == 0:
        return function
    return lambda shape: jax.jvp(_by_shape(function, order - 1), (shape,), (shape**0,))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _integral(
    power: int, order: int, log_scale: Array, shape: Shape, log_lower: Any, log_upper: Array
) -> Array:
    """The log of the integral of y^(power - 1) g(y), differentiated `order` times in the shape."""
    if shape is None:
        return _half_normal_strip(log_scale, log_lower, log_upper)
    return _by_shape(
        lambda shape: _hazard_integral(log_scale, shape, log_lower, log_upper, power), order
    )(shape)


@functools.partial(_integral.defjvp, symbolic_zeros=True)
def _integral_jvp(power: int, order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """g depends on y / sigma alone, so by parts dI / d log sigma = power I - [y^power g(y)].

    Derivatives of every order in the scale therefore cost no further integral.
    """
    log_scale, shape, log_lower, log_upper = primals

    def by_scale(shape: Shape) -> Array:
        whole = _integral(power, 0, log_scale, shape, log_lower, log_upper)

        def at(log_limit: Array) -> Array:
            return _exp(power * log_limit + (log_key(log_limit, log_scale, shape) - whole))

        return power - at(log_upper) + (0 if log_lower is None else at(log_lower))

    value = _integral(power, order, *primals)
    slope = jnp.zeros_like(value)
    if not isinstance(tangents[0], SymbolicZero):
        slope += _by_shape(by_scale, order)(shape) * tangents[0]
    if shape is not None and not isinstance(tangents[1], SymbolicZero):
        slope += _integral(power, order + 1, *primals) * tangents[1]
    return value, slope


def log_integral(
    log_scale: Float[Array, "..."],
    shape: Shape,
    lower: Float[Array, "..."] | None,
    upper: Float[Array, "..."] | float,
    power: int,
) -> Float[Array, "..."]:
    """The log of the integral of power y^(power - 1) g(y) from `lower` to `upper`.

    That is the effective area of the band, as a share of all the area within the truncation. The
    arrays broadcast together. A `lower` of None is 0, and is quicker. The limits are data: there
    are no derivatives in them.
    """
    upper = jnp.asarray(upper, log_scale.dtype)
    if shape is None and power == 2:
        inner = 0 * upper if lower is None else jnp.asarray(lower, upper.dtype)
        ring = (upper - inner) * (upper + inner)
        return safe_log(ring) + _half_normal_ring(log_scale, inner**2, ring)
    log_upper, log_lower = jnp.log(upper), None
    if lower is not None:
        nowhere = -math.sqrt(math.sqrt(jnp.finfo(log_scale.dtype).max))
        log_lower = jnp.where(lower > 0, jnp.log(jnp.where(lower > 0, lower, 1)), nowhere)
    shape = None if shape is None else jnp.maximum(shape, _FLATTEST)
    return _integral(power, 0, log_scale, shape, log_lower, log_upper) + math.log(power)


def loglik(
    log_animals: Float[Array, " samples"],
    log_share: Float[Array, " samples"],
    log_seen: Float[Array, " samples"],
    count: Float[Array, " samples"],
    detections: Float[Array, " samples"],
    dispersion: Float[Array, ""] | None = None,
) -> Float[Array, " samples"]:
    """log Poisson(count | mean) + sum of log f(y), less the terms that hold no parameter.

    Args:
        log_animals: The log of the mean number within the truncation distance.
        log_share: `log_integral` over the distances that are kept, so mean = animals x share.
        log_seen: The sum over the sample's detections of `log_key`, or of `log_integral` over
            each one's bin. Then f(y) is proportional to seen / share.
        count: What is Poisson: the detections, or the individuals in them.
        detections: How many distances there are.
        dispersion: If given, the count is negative binomial, with variance mean + it x mean^2.
    """
    rest = log_kernel(count, jnp.exp(log_animals + log_share), dispersion)
    return count * log_animals + (count - detections) * log_share + rest + log_seen
