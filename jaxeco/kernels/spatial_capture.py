"""Spatial capture-recapture, with each animal's activity centre summed over a mask of points.

A *setting* is a trap with one value of each detection parameter, and a *round* is an occasion, as
the effort that it puts into each setting. Like occasions share a round, so the cost does not grow
with their number. Given its centre, an animal's log-probability is linear in how often it met each
round and was caught in each setting, and so it is two matrix products, one of them sparse, for all
the animals at all the points.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels import sparse
from jaxeco.kernels.numerics import safe_log, softplus

_SERIES = 0.01  # below which a series is exact to rounding
_TINY = 30.0  # minus the log of a chance that equals its hazard


@jax.custom_jvp
def _log_mean_decay(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log((1 - exp(-x)) / x), which is 0 at 0."""
    small = x < _SERIES
    low, high = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = low * (low * (1 / 24 - low**2 / 2880) - 1 / 2)
    return jnp.where(small, series, safe_log((1 - jnp.exp(-high)) / high))


@_log_mean_decay.defjvp
def _log_mean_decay_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """1 / (exp(x) - 1) - 1 / x, with one division."""
    small = (x := primals[0]) < _SERIES
    low, high = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = low * (1 / 12 - low**2 * (1 / 720 - low**2 / 30240)) - 1 / 2
    decay = jnp.exp(-high)
    slope = jnp.where(small, series, (decay * high - (1 - decay)) / ((1 - decay) * high))
    return _log_mean_decay(x), slope * tangents[0]


def log_key(
    key: str, distance: Float[Array, "..."], log_scale: Float[Array, "..."], shape: Array | float
) -> Float[Array, "..."]:
    """The log of detection at a distance, relative to that at 0."""
    if key == "hazard":
        log_rate = jnp.minimum(shape * (log_scale - safe_log(jnp.maximum(distance, 1e-9))), 5)
        return log_rate + _log_mean_decay(jnp.exp(log_rate))
    inverse = jnp.exp(-jnp.maximum(log_scale, -_TINY / 2))
    return (
        -inverse * distance if key == "exponential" else -(inverse**2 / 2) * (distance * distance)
    )


def _chance(log_g: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.exp(jnp.minimum(log_g, -jnp.finfo(log_g.dtype).eps))


@jax.custom_jvp
def _hazard(log_g: Float[Array, "..."]) -> Float[Array, "..."]:
    """-log(1 - g)."""
    g = _chance(log_g)
    series = functools.reduce(lambda total, k: total * g + 1 / k, range(6, 0, -1), g / 8 + 1 / 7)
    return jnp.where(g < _SERIES, g * series, -safe_log(1 - g))


@_hazard.defjvp
def _hazard_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    g = _chance(primals[0])
    return _hazard(primals[0]), g / (1 - g) * tangents[0]


@jax.custom_jvp
def _log_hazard(log_g: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(log_g < -_TINY, log_g, safe_log(_hazard(log_g)))


@_log_hazard.defjvp
def _log_hazard_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (log_g,), (change,) = primals, tangents
    g, tiny = _chance(log_g), log_g < -_TINY
    slope = jnp.where(tiny, 1, g) / jnp.where(tiny, 1, (1 - g) * _hazard(log_g))
    return _log_hazard(log_g), slope * change


class Hazards(NamedTuple):
    """For one unit of effort."""

    rate: Float[Array, "settings points"]  # h = -log(1 - g)
    log_rate: Float[Array, "settings points"]  # which does not underflow
    log_chance: Float[Array, "settings points"]  # log g


def hazards(
    key: str,
    logit_g0: Float[Array, " settings"],
    log_scale: Float[Array, " settings"],
    shape: Array | float,
    distance: Float[Array, "settings points"],
) -> Hazards:
    """Those of the chance g = g0 key(d)."""
    log_g = log_key(key, distance, log_scale[:, None], shape) - softplus(-logit_g0)[:, None]
    return Hazards(_hazard(log_g), _log_hazard(log_g), log_g)


def capture_terms(
    detector: str,
    hazards: Hazards,
    effort: Float[Array, " settings"] | None,
    total: Float[Array, "rounds points"],
    by_trap: bool = False,
) -> Float[Array, "terms points"]:
    """What captures add to log P(history | centre), less the terms that hold no parameter.

    With H the `total` of effort e times h over the traps, an occasion has the probability exp(-H)
    if the animal was not caught, and otherwise

        multi:      (1 - exp(-H)) e h / H, for the trap that caught it;
        proximity:  exp(-H) prod (exp(e h) - 1), over the traps that detected it;
        count:      exp(-H) prod (e h)^y / y!.

    The rows are a capture in each setting; then `by_trap`, each setting's h, for an animal whose
    traps are not those of its rounds; and then for multi-catch traps, a capture in each round.
    Proximity detectors need the `effort` of each capture, for which None stands for 1.
    """
    rate, terms = hazards.rate, [hazards.log_rate]
    if detector == "proximity" and effort is None:
        terms = [hazards.log_chance + rate]
    elif detector == "proximity" and effort is not None:
        visits = effort[:, None] * rate
        terms = [hazards.log_rate + visits + _log_mean_decay(visits)]
    if by_trap:
        terms.append(rate)
    if detector == "multi":
        terms.append(total + _log_mean_decay(total))
    return jnp.concatenate(terms)


def log_joint(
    tallies: Float[Array, "seasons+rounds animals"],
    log_weight: Float[Array, "seasons points"],
    total: Float[Array, "rounds points"],
    captures: tuple[sparse.Columns, sparse.Values],
    terms: Float[Array, "terms points"],
) -> Float[Array, "animals points"]:
    """log(weight P(history | centre)).

    An animal's `tallies` are its season, as an indicator, and its occasions at risk in each round.
    Its `captures` count the `capture_terms`.
    """
    # The barrier keeps the transpose out of the product, which it would slow.
    at_risk = jax.lax.optimization_barrier(tallies.T) @ jnp.concatenate([log_weight, -total])
    return at_risk + sparse.product(*captures, terms)


def log_total(logs: Float[Array, "*animals points"]) -> Float[Array, "*animals"]:
    """log sum_points exp(logs)."""
    top = jax.lax.stop_gradient(logs.max(-1))
    return top + jnp.log(jnp.exp(logs - top[..., None]).sum(-1))


def chance_caught(
    total: Float[Array, "rounds points"], rounds: Float[Array, "*animals rounds"]
) -> Float[Array, "*animals points"]:
    """The chance of any capture, from the rounds that an animal meets if it is never marked."""
    return -jnp.expm1(-(rounds @ total))
