"""The log of an infinite series given by the ratios of its terms, to rounding error.

A sum over a latent abundance is such a series. Each term follows from the one before, so the loop
holds no log-gamma. The loop also keeps the mean score of the terms, which is the gradient.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels.numerics import safe_length, safe_log

# A series that needs more terms counts as impossible, so that a wild proposal cannot hang.
MAX_TERMS = 2**18


class Step(NamedTuple):
    """How to get from term k to term k + 1."""

    ratio: Float[Array, "*units"]  # eight in a row must not overflow; else use `from_logs`
    bound: Float[Array, "*units"]  # on this ratio and every later one
    score: tuple[Float[Array, "..."], ...]  # d log ratio / d parameter, for each parameter
    excess: Float[Array, "*units"] | None = None  # the log of what was cut from the ratio


# Takes the parameters and the data, and gives the step at each k.
Stepper = Callable[[tuple[Array, ...], Any], Callable[[Float[Array, ""]], Step]]


def _block(like: Array) -> int:
    return max(safe_length(like), 4)


def from_logs(log_ratio: Array, log_bound: Array, score: tuple[Array, ...]) -> Step:
    """A step whose ratio may be too large to hold. Beside the next term, all before it vanish."""
    ceiling = 0.6 * jnp.finfo(log_ratio.dtype).maxexp / _block(log_ratio)
    held = jnp.minimum(log_ratio, ceiling)
    excess = jnp.where(log_ratio > ceiling, log_ratio - ceiling, 0)
    return Step(jnp.exp(held), jnp.exp(jnp.minimum(log_bound, 1)), score, excess)


class _Sums(NamedTuple):
    k: Array
    term: Array  # the latest, as a share of the sum so far
    log_total: Array
    scores: tuple[Array, ...]  # of the latest term
    means: tuple[Array, ...]  # of the scores so far, weighted by their terms
    bound: Array


def _sum(
    stepper: Stepper, parameters: tuple[Array, ...], data: Any
) -> tuple[Array, tuple[Array, ...]]:
    like, step_at = parameters[0], stepper(parameters, data)
    zero, size = jnp.zeros((), like.dtype), _block(like)
    at_cap = step_at(zero + MAX_TERMS)
    hopeless = ~(at_cap.bound < 1)

    def unfinished(sums: _Sums) -> Array:
        # The rest is below a geometric series in the bound.
        rest = sums.term * sums.bound > jnp.finfo(like.dtype).eps * (1 - sums.bound)
        return (rest | (sums.bound >= 1)) & ~hopeless

    def advance(sums: _Sums) -> _Sums:
        steps = jax.vmap(step_at)(sums.k + jnp.arange(size, dtype=like.dtype))
        terms = list(itertools.accumulate(steps.ratio, operator.mul, initial=sums.term))[1:]
        # A step's score counts in its own term and in all that follow.
        onward = jnp.stack(list(itertools.accumulate(terms[::-1]))[::-1])
        total = 1 + onward[0]
        shrink = 1 / total
        scores, means = [], []
        for score, mean, changes in zip(sums.scores, sums.means, steps.score, strict=True):
            scores.append(score + changes.sum(0))
            added = score * onward[0] + jax.vmap(jnp.multiply)(changes, onward).sum(0)
            means.append((mean + added) * shrink)
        gained = safe_log(total) + (0 if steps.excess is None else steps.excess.sum(0))
        return _Sums(
            sums.k + size,
            terms[-1] * shrink,
            sums.log_total + gained,
            tuple(scores),
            tuple(means),
            steps.bound[-1],
        )

    one = jnp.ones_like(like)
    zeros = functools.partial(jax.tree.map, jnp.zeros_like)
    start = _Sums(zero, one, zeros(like), zeros(at_cap.score), zeros(parameters), one)
    end = jax.lax.while_loop(lambda s: unfinished(s).any() & (s.k < MAX_TERMS), advance, start)
    failed = hopeless | unfinished(end)
    value = jnp.where(failed, -jnp.inf, end.log_total)
    return value, tuple(jnp.where(failed, 0, mean) for mean in end.means)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_series(
    stepper: Stepper, parameters: tuple[Array, ...], data: Any
) -> Float[Array, "*units"]:
    """log(1 + r_0 + r_0 r_1 + ...), where `stepper(parameters, data)(k)` describes r_k.

    The first parameter has the shape of the units; the others may have more axes in front. The
    result has derivatives of any order in the parameters, of which only the first taken may be in
    reverse mode: enough for `jax.grad` and `jax.hessian`.
    """
    return _sum(stepper, parameters, data)[0]


@log_series.defjvp
def _log_series_jvp(stepper: Stepper, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, means = _sum(stepper, *primals)
    changes = (
        (mean * tangent).sum(tuple(range(mean.ndim - value.ndim)))
        for mean, tangent in zip(means, tangents[0], strict=True)
    )
    return value, functools.reduce(jnp.add, changes)
