"""Where the sum over one site's abundances is taken: a few nodes a season, that follow the mass.

Given the counts, N_t lies within a few SDs of its mode. Where that window holds no more whole
numbers than there are nodes, the nodes are those numbers. A wider window means a smooth summand,
and the trapezoid rule at spacing h then repeats its sum to about exp(-2 pi^2 SD^2 / h^2). So the
cost does not grow with the population. Nothing here is ever differentiated.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.kernels.numerics import safe_log

Seasons = Float[Array, " seasons"]

EXPLODED = 1e15  # whole numbers past this cannot be told apart
_NEWTON_STEPS = 60


class Trajectory(NamedTuple):
    """Counts and parameters. In the kernel's own functions, each has the sites as a last axis."""

    y: Float[Array, "seasons visits ..."]  # 0 where there was no visit
    informed: Bool[Array, "seasons ..."]  # whether there is a visit in this season or after it
    log_miss: Float[Array, "seasons ..."]  # the sum over the visits made of log(1 - p)
    initial: Float[Array, "..."]
    growth: Float[Array, "..."]
    # If `y` holds each season's distinct counts: on how many visits each was made.
    times: Float[Array, "seasons visits ..."] | None = None


class Rule(NamedTuple):
    """The sum of f(n) over whole numbers is the sum of f(nodes) exp(log_weights)."""

    nodes: Float[Array, "seasons nodes"]
    log_weights: Float[Array, "seasons nodes"]


def log_mean(before: Array, growth: Array, literal: bool) -> Array:
    """log E[N_t | N_{t-1}]. It is finite, so that 0 times it is 0."""
    if literal:
        return jnp.minimum(growth * before, 300)
    return jnp.maximum(safe_log(growth) + safe_log(before), -1e200)


def _next_mean(before: Array, growth: Array, literal: bool) -> tuple[Array, Array]:
    """E[N_t | N_{t-1}], kept in range, and the slope of its log."""
    mean = jnp.exp(growth * before) if literal else growth * before
    return jnp.clip(mean, 1e-9, EXPLODED), growth + 0 * before if literal else 1 / before


def _solve(diagonal: Seasons, beside: Seasons, right: Seasons) -> tuple[Seasons, Seasons]:
    """A^-1 right and the diagonal of A^-1, for a tridiagonal A with A[t, t - 1] = -beside[t]."""

    def down(above: Array, row: Array) -> tuple[Array, Array]:
        share = row[1] / above[0]
        here = jnp.stack([row[0] - share * row[1], row[2] + share * above[1]])
        return here, here

    def up(below: Array, row: Array) -> tuple[Array, Array]:
        share = row[2] / row[0]
        here = jnp.stack([row[1] / row[0] + share * below[0], 1 / row[0] + share**2 * below[1]])
        return here, here

    ones = jnp.ones(2, right.dtype)
    reduced = jax.lax.scan(down, ones, jnp.stack([diagonal, beside, right], 1))[1]
    rows = jnp.column_stack([reduced, jnp.roll(beside, -1)])
    solution, variance = jax.lax.scan(up, ones, rows, reverse=True)[1].T
    return solution, variance


def normal_approximation(chain: Trajectory, literal: bool) -> tuple[Seasons, Seasons]:
    """The joint mode of the abundances, and their variances, by Stirling's formula and Newton.

    Seasons after the last visit do not pull on the others, and get the chain's own moments.
    """
    y, informed, log_miss, initial, growth, _ = chain
    times = 1 if chain.times is None else chain.times
    least, first = y.max(1), jnp.arange(len(y)) == 0
    linked, spare = informed & ~first, least[:, None] - y

    def guess(mean: Array, season: Array) -> tuple[Array, Array]:
        largest, missed = season
        n = largest + 0.5 + jnp.minimum(mean, 1e9) * jnp.exp(missed)
        n = jnp.maximum(n, jnp.where(missed < 0, 1.1 * largest, 0))
        return _next_mean(n, growth, False)[0] if not literal else n, n - largest

    def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, gap, _, _ = state
        n, unseen = least + gap, gap[:, None] + spare
        mean, slope = _next_mean(jnp.roll(n, 1), growth, literal)
        mean, slope = jnp.where(first, initial + 1e-9, mean), jnp.where(linked, slope, 0)
        gradient = (times * safe_log(n[:, None] / unseen)).sum(1) + log_miss + safe_log(mean / n)
        gradient = jnp.where(informed, gradient + jnp.roll(slope * (n - mean), -1), 0)
        # The literal form is not concave. The larger of the two keeps the curvature positive.
        pull = slope**2 * (jnp.maximum(n, mean) if literal else n)
        curvature = ((times * y / unseen).sum(1) + 1) / n + jnp.roll(pull, -1)
        # A step down is Newton's on the log of the gap, which so stays positive.
        step, variance = _solve(curvature + jnp.maximum(-gradient, 0) / gap, slope, gradient)
        ratio = step / gap
        factor = jnp.where(ratio > 0, 1 + jnp.minimum(ratio, 10), jnp.exp(jnp.maximum(ratio, -2)))
        moved = jnp.maximum(gap * factor, 1e-3)
        unsettled = (jnp.abs(moved - gap) > 0.05 + 0.2 * jnp.sqrt(variance)) | (ratio > 0.3)
        return count + 1, moved, variance, unsettled.any()

    def ahead(before: Array, season: Array) -> tuple[Array, Array]:
        mean, slope = _next_mean(before[0], growth, literal)
        spread = jnp.minimum(mean + (mean * slope) ** 2 * before[1], EXPLODED**2)
        here = jnp.where(season[2] > 0, season[:2], jnp.stack([mean, spread]))
        return here, here

    gap = jax.lax.scan(guess, initial, jnp.stack([least, log_miss], 1))[1]
    _, gap, variance, _ = jax.lax.while_loop(
        lambda state: state[3] & (state[0] < _NEWTON_STEPS),
        improve,
        (jnp.array(0), gap, gap, jnp.array(True)),
    )
    known = jnp.stack([least + gap, variance, informed], 1)
    known = known.at[0].set(jnp.where(informed[0], known[0], initial + 1e-9))
    mode, variance = jax.lax.scan(ahead, jnp.ones(2, y.dtype), known)[1].T
    return mode, variance


def _ramp(size: int) -> tuple[np.ndarray, np.ndarray]:
    """A smooth curve over the nodes, flat at first and then a parabola up to 1, and its slope."""
    width = size / 20
    u = (np.arange(size) - size / 4) / width
    cdf = np.array([math.erfc(-each / math.sqrt(2)) / 2 for each in u])
    density = np.exp(-(u**2) / 2) / math.sqrt(math.tau)
    curve = ((u**2 + 1) * cdf + u * density) / 2
    curve[0] = 0
    return curve / curve[-1], (u * cdf + density) / width / curve[-1]


def place(chain: Trajectory, literal: bool, size: int) -> Rule:
    """`size` nodes for each season. More nodes are both closer together and reach further."""
    mode, variance = normal_approximation(chain, literal)
    least, sds = chain.y.max(1), 6.5 + math.log2(size / 32)
    gap, reach = mode - least, sds * jnp.sqrt(variance)
    low = jnp.maximum(jnp.floor(mode - reach), least)
    # The upper tail is the longer: it is about normal on the scale of the gap's square root.
    high = mode + reach + reach**2 / (4 * gap)
    extra = jnp.maximum(high - low - (size - 1), 0)[:, None]
    # The summand is not smooth where it starts, so there the nodes stay on the whole numbers.
    at_edge, (curve, slope), k = (low == least)[:, None], _ramp(size), np.arange(size)
    nodes = low[:, None] + k + extra * jnp.where(at_edge, curve, k / (size - 1))
    return Rule(nodes, safe_log(1 + extra * jnp.where(at_edge, slope, 1 / (size - 1))))
