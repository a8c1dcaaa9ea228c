"""Counts of a population whose size is a Markov chain, with every season's size summed out.

    N_1 ~ Poisson(initial),   N_t ~ Poisson(growth N_{t-1}),   y_tj ~ Binomial(N_t, p_tj)

With `literal`, the mean of N_t is exp(growth N_{t-1}). The forward algorithm runs in logs, on
`size` nodes a season from `trend_grid`. The arrays of a `Trajectory` have the sites last.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxeco.kernels.numerics import safe_log
from jaxeco.kernels.trend_grid import EXPLODED, Rule, Trajectory, log_mean, place

Nodes = Float[Array, "seasons nodes"]

_BLOCK = 64
_WIDEST = 2**20  # whole numbers in one season's window
_NEVER = -1e200
LOST = 1e-4  # of a forecast's probability, past which it is not given


def _log_factorial(n: Array) -> Array:
    """By Stirling's series at n + 8, good to 1e-11. Unlike lgamma it vectorises."""
    z = n + 9
    r = 1 / z
    series = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260 - r * r * (1 / 1680))))
    pairs = n * (n + 9)
    rising = (pairs + 8) * (pairs + 14) * (pairs + 18) * (pairs + 20)
    return (z - 0.5) * safe_log(z) - z + math.log(math.tau) / 2 + series - safe_log(rising)


def _own_terms(chain: Trajectory, t: Any, n: Array) -> Array:
    """log of prod_j [n! / (n - y_j)! (1 - p_j)^n] / n! in the seasons t, for n of (..., k)."""
    y = chain.y[t]
    times = jnp.ones(y.shape[-1], y.dtype) if chain.times is None else chain.times[t]
    # A last count of 0 gives log n! from the same pass.
    counts = jnp.concatenate([y, jnp.zeros_like(y[..., :1])], -1)
    powers = jnp.concatenate([-times, times.sum(-1, keepdims=True) - 1], -1)[..., None]
    factorials = powers * _log_factorial(n[..., None, :] - counts[..., None])
    return factorials.sum(-2) + n * chain.log_miss[t][..., None]


def _log_means(chain: Trajectory, grid: Rule, literal: bool) -> Nodes:
    """log E[N_t] from each node of the season before. All are alike in the first season."""
    later = log_mean(grid.nodes[:-1], chain.growth, literal)
    first = jnp.maximum(safe_log(chain.initial), _NEVER)
    return jnp.concatenate([jnp.broadcast_to(first, grid.nodes[:1].shape), later])


def _log_sum(terms: Array) -> tuple[Array, Array]:
    """Over the first axis: the log of the sum of exp(terms), and each one's share."""
    top = terms.max(0)
    scaled = jnp.exp(terms - top)
    whole = scaled.sum(0)
    return top + safe_log(whole), scaled * (1 / whole)


class _Forward(NamedTuple):
    grid: Rule
    log_means: Nodes
    own: Nodes  # `_own_terms`, with the nodes' weights
    leaving: Nodes  # log P(node, counts so far) - E[N_t | node], of the season before
    reached: Nodes  # log P(node, counts so far)
    origins: Float[Array, "seasons before nodes"]  # P(node before | node, counts so far)


def _forward(chain: Trajectory, literal: bool, size: int) -> _Forward:
    grid = place(chain, literal, size)
    log_means = _log_means(chain, grid, literal)
    own = _own_terms(chain, ..., grid.nodes) + grid.log_weights

    def step(before: Array, season: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        n, logs, means, terms = season
        leaving = before - means
        arrived, origins = _log_sum(leaving[:, None] + logs[:, None] * n)
        return arrived + terms, (leaving, arrived + terms, origins)

    start = jnp.full(size, -math.log(size), own.dtype)
    seasons = grid.nodes, log_means, jnp.exp(log_means), own
    return _Forward(grid, log_means, own, *jax.lax.scan(step, start, seasons)[1])


def _by_site(function: Callable[..., Any], chain: Trajectory, *more: Array) -> Any:
    """Run on each site, in the widest float: the terms are large, and nearly cancel."""
    wide = jnp.result_type(float)
    sites = jax.tree.map(
        lambda x: jnp.moveaxis(x if x.dtype == bool else x.astype(wide), -1, 0), chain
    )
    arguments = sites, *more
    if chain.y.shape[-1] == 1:
        # A batch of one would turn every loop's test into a select of its whole state.
        alone = function(*jax.tree.map(lambda x: x[0], arguments))
        return jax.tree.map(lambda x: x[..., None], alone)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), jax.vmap(function)(*arguments))


def _site_loglik(literal: bool, size: int, chain: Trajectory) -> Array:
    still = jax.lax.stop_gradient(chain)
    found = _forward(still, literal, size)
    informed, n = chain.informed, found.grid.nodes
    log_total, shares = _log_sum(found.reached[jnp.maximum(informed.sum() - 1, 0)])

    # L(parameters) = L(still) E[ratio of the paths' weights]. That ratio is 1, but it carries the
    # derivatives of every order, through products with matrices that are constant and well scaled.
    def log_ratio(value: Array, held: Array) -> Array:
        return jnp.log1p((value - held) / jnp.where(held > 0, held, 1))

    first, onward = jnp.arange(len(n)) == 0, jnp.append(informed[1:], False)
    change = chain.growth - still.growth
    by_growth = 0 if literal else log_ratio(chain.growth, still.growth)
    slope = jnp.where(first, log_ratio(chain.initial, still.initial), by_growth)
    tilt, origins = (slope + (chain.log_miss - still.log_miss))[:, None] * n, found.origins
    if literal:
        means = jnp.where(onward[:, None], jnp.exp(jnp.roll(found.log_means, -1, 0)), 0)
        tilt -= jnp.minimum(means, EXPLODED) * jnp.expm1(change * n)
        before = jnp.where(first[:, None], 0, jnp.roll(n, 1, 0))
        origins = origins * jnp.exp(change * before[:, :, None] * n[:, None])
    else:
        means = jnp.zeros_like(n)
        tilt -= jnp.where(onward, change, 0)[:, None] * n
    # Centred on a likely node, so that no derivative is the small difference of large terms.
    centre = jnp.where(jnp.arange(size) == (found.reached - means).argmax(1)[:, None], tilt, 0).sum(
        1
    )

    def step(ratio: Array, season: tuple[Array, ...]) -> tuple[Array, None]:
        matrix, factor, counts = season
        return jnp.where(counts, (ratio @ matrix) * factor, ratio), None

    seasons = origins, jnp.exp(tilt - centre[:, None]), informed
    ratio = jax.lax.scan(step, jnp.ones_like(shares), seasons)[0]
    moved = jnp.log(ratio @ shares) + jnp.where(informed, centre, 0).sum()
    loglik = jnp.where(log_total < _NEVER / 2, -jnp.inf, log_total) + moved
    return jnp.where(informed[0], loglik - (chain.initial - still.initial), 0)


def loglik(chain: Trajectory, literal: bool, size: int) -> Float[Array, " sites"]:
    """log P(counts), less sum_tj [y logit(p) - log y!], which no N enters. 0 with no visits."""
    return _by_site(functools.partial(_site_loglik, literal, size), chain)


def _over_window(
    chain: Trajectory,
    found: _Forward,
    t: Array,
    visit: Callable[[Any, Array, Array], Any],
    state: Any,
) -> Any:
    """Fold `visit(state, n, log P(N_t = n, counts so far))` over blocks of whole numbers n."""
    low, high = found.grid.nodes[t, 0], found.grid.nodes[t, -1]

    def block(k: Array, state: Any) -> Any:
        n = low + k * _BLOCK + jnp.arange(_BLOCK)
        arrived = _log_sum(found.leaving[t][:, None] + found.log_means[t][:, None] * n)[0]
        return visit(state, n, arrived + _own_terms(chain, t, n))

    blocks = jnp.where(high - low < _WIDEST, jnp.ceil((high - low + 0.5) / _BLOCK), 0)
    return jax.lax.fori_loop(0, blocks.astype(int), block, state)


def _lost(chain: Trajectory, found: _Forward) -> Float[Array, " seasons"]:
    totals = _log_sum(found.reached.T)[0]
    whole = jnp.where(chain.informed[0], totals[jnp.maximum(chain.informed.sum() - 1, 0)], 0)
    lost = jnp.nan_to_num(jnp.abs(jnp.expm1(totals - whole)), nan=1)
    return jax.lax.cummax(jnp.where(chain.informed, 0, lost))


def forecast_error(chain: Trajectory, literal: bool, size: int) -> Float[Array, "seasons sites"]:
    """How far from 1 the nodes' probabilities add up, in each season after the last visit."""
    return _by_site(lambda chain: _lost(chain, _forward(chain, literal, size)), chain)


def smoothed(
    chain: Trajectory, literal: bool, size: int, values: int
) -> Float[Array, "values seasons sites"]:
    """P(N_t = the season's largest count + k | all counts). NaN where it cannot be tabulated."""

    def site(chain: Trajectory) -> Array:
        found = _forward(chain, literal, size)
        nodes, seasons = found.grid.nodes, len(chain.y)
        onward, sound = jnp.append(chain.informed[1:], False), _lost(chain, found) < LOST

        def step(later: Array, t: Array) -> tuple[Array, Array]:
            def future(n: Array) -> Array:
                logs = log_mean(n, chain.growth, literal)
                terms = later[:, None] + nodes[(t + 1) % seasons][:, None] * logs
                return jnp.where(onward[t], _log_sum(terms)[0] - jnp.exp(logs), 0)

            at_nodes = future(nodes[t])
            log_total = _log_sum(found.reached[t] + at_nodes)[0]

            def add(state: tuple[Array, Array], n: Array, past: Array) -> tuple[Array, Array]:
                mass = jnp.exp(past + future(n) - log_total)
                at = jnp.minimum(n - chain.y[t].max(), values).astype(int)
                return state[0].at[at].set(mass, mode="drop"), state[1] + mass.sum()

            empty = jnp.zeros(values, nodes.dtype), jnp.zeros((), nodes.dtype)
            pmf, whole = _over_window(chain, found, t, add, empty)
            return found.own[t] + at_nodes, jnp.where(sound[t], pmf / whole, jnp.nan)

        return jax.lax.scan(step, jnp.zeros_like(nodes[0]), jnp.arange(seasons), reverse=True)[1].T

    return _by_site(site, chain)


def draw_poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """JAX's own is in single precision, so a large mean takes the normal with Poisson's skew."""
    z, small = jax.random.normal(jax.random.fold_in(key, 1), mean.shape, mean.dtype), mean < 1e4
    large = jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6)
    drawn = jnp.where(small, jax.random.poisson(key, jnp.where(small, mean, 0)), large)
    return jnp.where(mean < EXPLODED, drawn, jnp.inf)


def draw_paths(
    key: PRNGKeyArray, chain: Trajectory, literal: bool, size: int
) -> Float[Array, "seasons sites"]:
    """One joint draw of N given the counts: backwards from the last visit, and onwards from it.

    A forecast that has exploded is infinite.
    """

    def site(chain: Trajectory, key: PRNGKeyArray) -> Array:
        found, seasons = _forward(chain, literal, size), jnp.arange(len(chain.y))
        onward, keys = jnp.append(chain.informed[1:], False), jax.random.split(key, len(seasons))
        # Seasons after the last visit get no window to go through.
        nodes = found.grid.nodes.at[:, -1].add(jnp.where(chain.informed, 0, jnp.inf))
        found = found._replace(grid=found.grid._replace(nodes=nodes))

        def back(after: Array, t: Array) -> tuple[Array, Array]:
            def keep(state: tuple[Array, ...], n: Array, past: Array) -> tuple[Array, ...]:
                """A block takes over the draw with its share of the mass so far."""
                chosen, log_total, count = state
                logs = log_mean(n, chain.growth, literal)
                terms = past + jnp.where(onward[t], after * logs - jnp.exp(logs), 0)
                log_block, shares = _log_sum(terms)
                log_total = jnp.logaddexp(log_total, log_block)
                u = jax.random.uniform(jax.random.fold_in(keys[t], count), dtype=n.dtype)
                passed = (jnp.cumsum(shares) * jnp.exp(log_block - log_total) <= u).sum()
                return jnp.where(passed < _BLOCK, n[0] + passed, chosen), log_total, count + 1

            start = jnp.nan * after, jnp.full_like(after, -jnp.inf), jnp.array(2)
            drawn = _over_window(chain, found, t, keep, start)[0]
            return drawn, drawn

        def ahead(before: Array, t: Array) -> tuple[Array, Array]:
            mean = jnp.where(t, jnp.exp(log_mean(before, chain.growth, literal)), chain.initial)
            drawn = jnp.where(chain.informed[t], past[t], draw_poisson(keys[t], mean))
            return drawn, drawn

        zero = jnp.zeros((), nodes.dtype)
        past = jax.lax.scan(back, zero, seasons, reverse=True)[1]
        return jax.lax.scan(ahead, zero, seasons)[1]

    return _by_site(site, chain, jax.random.split(key, chain.y.shape[-1]))
