"""Counts of an open population, with each season's size N summed out over 0, 1, ..., size - 1.

    N_t+1 = Binomial(N_t, survival) + Poisson(mean(N_t)),     y_tj ~ Binomial(N_t, p_tj)

The forward algorithm carries a distribution of N for each site. Where all sites have the same
rates, a season is one matrix product. Probability that passes the end of the range is lost.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxeco.kernels.numerics import log_add, log_rising, safe_inverse, safe_log, softplus, times_log
from jaxeco.kernels.trend import draw_poisson

Sizes = Float[Array, "size sites"]
Move = Callable[[Sizes], Sizes]  # linear: from the distribution of N_t to that of N_t+1
# By name: the logit of survival, and the logs of recruitment, growth, capacity and immigration.
Rates = dict[str, Any]
_HUGE = 60.0  # a log mean that leaves nothing in any range
_TINY = -690.0


class Dynamics(NamedTuple):
    """A rate that does not vary between intervals, or between sites, has length 1 there."""

    initial: Sizes
    rates: dict[str, Float[Array, "#intervals #sites"]]
    log_ways: Float[Array, "seasons size sites"]  # sum_j log C(N, y_j)
    log_miss: Float[Array, "seasons sites"]  # sum_j log(1 - p_j)
    informed: Bool[Array, "seasons sites"]  # whether the site is visited then or later


def log_factorials(size: int) -> Float[np.ndarray, " size"]:
    return np.log(np.maximum(np.arange(size), 1)).cumsum()


def log_choose(size: int) -> Float[np.ndarray, "size size"]:
    """log C(n, k) at [n, k], which is -inf for k above n."""
    logs, (n, k) = log_factorials(size), np.indices((size, size))
    return np.where(k <= n, logs[n] - logs[k] - logs[np.abs(n - k)], -np.inf)


def _exp(x: Array) -> Array:
    """An exponential that underflows takes a CPU ten times as long, so none is taken."""
    return jnp.where(x < _TINY, 0, jnp.exp(jnp.where(x < _TINY, 0, x)))


def _poisson(log_mean: Float[Array, "... sites"], size: int) -> Float[Array, "... size sites"]:
    log_mean = jnp.minimum(log_mean, _HUGE)[..., None, :]
    n = np.arange(float(size))[:, None]
    return _exp(
        times_log(jnp.asarray(n), log_mean) - jnp.exp(log_mean) - log_factorials(size)[:, None]
    )


def initial(log_rate: Float[Array, " sites"], size: int, dispersion: Any, zero: Any) -> Sizes:
    """Poisson; or negative binomial, if it has a `dispersion`; or inflated with a chance of 0."""
    n = np.arange(float(size))[:, None]
    if dispersion is not None:
        shrink = (n + 1 / dispersion) * softplus(log_rate + jnp.log(dispersion))
        ways = log_rising(1 / dispersion, jnp.asarray(n)) - log_factorials(size)[:, None]
        return jnp.exp(ways + n * log_rate - shrink)
    pmf = _poisson(log_rate, size)
    return pmf if zero is None else (1 - zero) * pmf + zero * (n == 0)


def log_gains(dynamics: str, rates: Rates, n: Any, xp: Any = jnp) -> Any:
    """The log of the Poisson mean that follows a size n, before immigration. In JAX or NumPy."""
    if dynamics == "constant":
        return rates["recruitment"] + 0 * n
    if dynamics in ("autoregressive", "trend"):
        each = rates["growth" if dynamics == "trend" else "recruitment"]
    elif dynamics == "ricker":
        each = xp.exp(rates["growth"]) * (1 - n * xp.exp(-rates["capacity"]))
    else:
        each = xp.exp(rates["growth"]) * (1 - xp.log1p(n) / xp.logaddexp(0, rates["capacity"]))
    return xp.where(n > 0, xp.log(xp.maximum(n, 1)) + each, -xp.inf)


def _shifted(x: Array, axis: int = 0) -> Array:
    """The distribution of N + 1."""
    widths = [(1, -1, 0) if k == axis else (0, 0, 0) for k in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


def _matrix(dynamics: str, rates: Rates, size: int) -> Float[Array, "size size #sites"]:
    """P(N_t+1 = m | N_t = n) at [n, m]."""
    n = np.arange(float(size))[:, None]
    log_mean = log_gains(dynamics, rates, n)
    if "immigration" in rates:
        log_mean = log_add(log_mean, rates["immigration"])
    if "survival" not in rates:
        return _poisson(log_mean, size)
    logit = rates["survival"]
    kept = _exp(log_choose(size)[..., None] + n * logit - n[:, None] * softplus(logit))
    if dynamics == "constant":
        gained = np.maximum(n.T - n, 0)
        log_gained = gained * log_mean[0] - log_factorials(size)[gained.astype(int)]
        recruits = _exp(jnp.where(n <= n.T, log_gained, -jnp.inf) - jnp.exp(log_mean[0]))
        return (kept[..., 0] @ recruits)[..., None]
    recruits = _poisson(log_mean, size)

    def add(total: Array, chance: Array) -> tuple[Array, None]:
        return _shifted(total, 1) + chance[:, None] * recruits, None

    return jax.lax.scan(add, jnp.zeros_like(recruits), kept.swapaxes(0, 1), reverse=True)[0]


def _thin_and_recruit(rates: Rates, size: int) -> Move:
    """Constant dynamics with no matrix: both steps are Horner's rule on a generating function.

    They run at rates that autodiff takes as constants. A change in a rate only reweights the sizes
    before and after a step, so factors that equal 1 carry the derivatives of every order.
    """
    logs = -softplus(-rates["survival"]), -softplus(rates["survival"]), rates["recruitment"]
    live, die, gain = (each - stop_gradient(each) for each in logs)
    alive, dead, mean = (jnp.exp(stop_gradient(each)) for each in logs)
    recruits, n = _poisson(stop_gradient(logs[2]), size), np.arange(float(size))[:, None]
    before, between = jnp.exp(n * die), jnp.exp(n * (live - die - gain))
    after = jnp.exp(n * gain - mean * jnp.expm1(gain))

    def thin(total: Sizes, chance: Array) -> tuple[Sizes, None]:
        return dead * total + jnp.where(n == 0, chance, alive * _shifted(total)), None

    def move(pmf: Sizes) -> Sizes:
        zeros = jnp.zeros_like(pmf)
        kept = between * jax.lax.scan(thin, zeros, before * pmf, reverse=True)[0]

        def recruit(total: Sizes, chance: Array) -> tuple[Sizes, None]:
            return _shifted(total) + chance * kept, None

        return after * jax.lax.scan(recruit, zeros, recruits, reverse=True)[0]

    return move


def _move(dynamics: str, rates: Rates, size: int) -> Move:
    shared = all(each.shape == (1,) for each in rates.values())
    if dynamics == "constant" and not shared:
        return _thin_and_recruit(rates, size)
    matrix = _matrix(dynamics, rates, size)
    if shared:
        return functools.partial(jnp.matmul, matrix[..., 0].T)
    return lambda pmf: (pmf[:, None] * matrix).sum(0)


def _rates_at(chain: Dynamics, t: Any) -> Rates:
    return {name: each[0 if len(each) == 1 else t] for name, each in chain.rates.items()}


def _mover(dynamics: str, chain: Dynamics) -> Callable[[Any, Sizes], Sizes]:
    """The move over an interval, given its position."""
    size = len(chain.initial)

    def at(t: Any) -> Move:
        return _move(dynamics, _rates_at(chain, t), size)

    if all(len(each) == 1 for each in chain.rates.values()):
        move = at(0)
        return lambda t, pmf: move(pmf)
    # Matrices are made again for the gradient, since all of them would fill the memory.
    return jax.checkpoint(lambda t, pmf: at(t)(pmf))


def _emission(chain: Dynamics, t: Any) -> tuple[Sizes, Array]:
    """P(season t's counts | N) without the terms free of N, over exp(s); and s."""
    return _scaled(chain.log_ways[t], chain.log_miss[t])


@jax.custom_jvp
def _scaled(log_ways: Sizes, log_miss: Array) -> tuple[Sizes, Array]:
    logs = log_ways + np.arange(float(len(log_ways)))[:, None] * log_miss
    top = stop_gradient(logs).max(0)
    top = jnp.where(jnp.isfinite(top), top, 0)
    return _exp(logs - top), top


@_scaled.defjvp
def _scaled_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Only detection varies. Left to autodiff, the masks would be stored for every season."""
    emission, top = _scaled(*primals)
    n = np.arange(float(len(emission)))[:, None]
    return (emission, top), (emission * (n * tangents[1]), jnp.zeros_like(top))


def _filtered(
    move: Callable[[Any, Sizes], Sizes], chain: Dynamics
) -> Float[Array, "seasons size sites"]:
    """P(N_t | counts so far)."""

    def update(predicted: Sizes, t: Any) -> Sizes:
        joint = predicted * _emission(chain, t)[0]
        return joint / jnp.where(chain.informed[t], joint.sum(0), 1)

    def step(pmf: Sizes, t: Array) -> tuple[Sizes, Sizes]:
        return (update(move(t, pmf), t + 1),) * 2

    first = update(chain.initial, 0)
    later = jax.lax.scan(step, first, jnp.arange(len(chain.informed) - 1))[1]
    return jnp.concatenate([first[None], later])


def loglik(dynamics: str, chain: Dynamics) -> Float[Array, " sites"]:
    """log P(counts), less sum_tj y logit(p), which no N enters. 0 with no visits."""
    move = _mover(dynamics, chain)
    emission, log_scale = _emission(chain, 0)

    def step(state: tuple[Sizes, Array], t: Array) -> tuple[tuple[Sizes, Array], None]:
        (pmf, log_total), (emission, log_scale) = state, _emission(chain, t + 1)
        scale = stop_gradient(pmf.sum(0))
        pmf = pmf * safe_inverse(scale)
        pmf = jnp.where(chain.informed[t + 1], move(t, pmf) * emission, pmf)
        return (pmf, log_total + safe_log(scale) + log_scale), None

    intervals = jnp.arange(len(chain.informed) - 1)
    pmf, log_total = jax.lax.scan(step, (chain.initial * emission, log_scale), intervals)[0]
    return jnp.where(chain.informed[0], log_total + safe_log(pmf.sum(0)), 0)


def _back(move: Callable[[Any, Sizes], Sizes], t: Any, later: Sizes) -> Sizes:
    """The mean of a function of N_t+1, given each N_t."""
    return jax.vjp(functools.partial(move, t), later)[1](later)[0]


def smoothed(dynamics: str, chain: Dynamics) -> Float[Array, "seasons size sites"]:
    """P(N_t | all counts). After a site's last visit, what passes the range is missing from it."""
    move = _mover(dynamics, chain)
    filtered = _filtered(move, chain)

    def step(later: Sizes, t: Array) -> tuple[Sizes, Sizes]:
        back = _back(move, t, later * _emission(chain, t + 1)[0])
        joint = filtered[t] * back
        onward = chain.informed[t + 1]
        later = jnp.where(onward, back * safe_inverse(back.max(0)), 1)
        return later, jnp.where(onward, joint / joint.sum(0), filtered[t])

    intervals = jnp.arange(len(filtered) - 1)
    earlier = jax.lax.scan(step, jnp.ones_like(chain.initial), intervals, reverse=True)[1]
    return jnp.concatenate([earlier, filtered[-1:]])


def draw_initial(
    key: PRNGKeyArray, log_rate: Float[Array, " sites"], dispersion: Any, zero: Any
) -> Float[Array, " sites"]:
    """From the distribution of `initial`, with no range."""
    keys, mean = jax.random.split(key, 3), jnp.exp(log_rate)
    if dispersion is not None:
        mean *= dispersion * jax.random.gamma(keys[0], 1 / dispersion, mean.shape, mean.dtype)
    if zero is not None:
        mean = jnp.where(jax.random.uniform(keys[1], mean.shape) < zero, 0, mean)
    return draw_poisson(keys[2], mean)


def _draw_next(key: PRNGKeyArray, dynamics: str, rates: Rates, n: Array) -> Array:
    keys, finite = jax.random.split(key), jnp.isfinite(n)
    n = jnp.where(finite, n, 0)
    mean = jnp.exp(log_gains(dynamics, rates, n)) + jnp.exp(rates.get("immigration", -jnp.inf))
    drawn = draw_poisson(keys[0], mean)
    if "survival" in rates:
        drawn += jax.random.binomial(keys[1], n, jax.nn.sigmoid(rates["survival"]), dtype=n.dtype)
    return jnp.where(finite, drawn, jnp.inf)


def draw_paths(
    key: PRNGKeyArray, dynamics: str, chain: Dynamics, unvisited: Float[Array, " sites"] | None
) -> Float[Array, "seasons sites"]:
    """One joint draw of N given the counts: backwards from the last visit, and onwards from it.

    A site with no visit starts at `unvisited`, which is None if every site is visited to the end.
    No range bounds a forecast, which is infinite only if it has exploded.
    """
    move, size = _mover(dynamics, chain), len(chain.initial)
    filtered, seasons = _filtered(move, chain), jnp.arange(len(chain.informed))
    keys = jax.random.split(key, len(seasons))
    uniform = jax.random.uniform(keys[0], chain.informed.shape, filtered.dtype)
    onward = jnp.pad(chain.informed[1:], ((0, 1), (0, 0)))

    def exactly(n: Array) -> Sizes:
        return (np.arange(size)[:, None] == n).astype(filtered.dtype)

    def back(after: Array, t: Array) -> tuple[Array, Array]:
        weights = filtered[t] * jnp.where(onward[t], _back(move, t, exactly(after)), 1)
        # On a CPU, `cumsum` takes several times as long as this product.
        sums = np.tri(size, dtype=weights.dtype) @ weights
        drawn = (sums < uniform[t] * sums[-1]).sum(0)
        return drawn, drawn

    start = jnp.zeros(uniform.shape[1], int)
    past = jax.lax.scan(back, start, seasons, reverse=True)[1]
    if unvisited is None:
        return past.astype(filtered.dtype)

    def ahead(before: Array, t: Array) -> tuple[Array, Array]:
        forecast = _draw_next(keys[t], dynamics, _rates_at(chain, t - 1), before)
        return (jnp.where(chain.informed[t], past[t], forecast),) * 2

    first = jnp.where(chain.informed[0], past[0], unvisited).astype(filtered.dtype)
    return jnp.concatenate([first[None], jax.lax.scan(ahead, first, seasons[1:])[1]])
