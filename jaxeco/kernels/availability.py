"""Repeated counts of the animals that are available in a period, with their number summed out.

Each of a site's M animals is available with chance phi, and visit j then counts it with chance
p_j = 1 - q_j. Some number K of them is counted at least once, which lies between the largest count
K_0 and the sum of the counts. So the sum is finite, and with Q = prod_j q_j,

    P(y | M) = sum_K a_K M! / (M - K)! phi^K (1 - phi + phi Q)^(M - K) prod_j p_j^y_j q_j^(K - y_j).

K! a_K is the number of ways to share the counts among K animals and leave none out. Relative to the
first, term K_0 + k is (a_K / a_K_0) x^k (M - K_0)! / (M - K)!, where x = phi Q / (1 - phi + phi Q).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Periods = Float[Array, "periods *sites"]
Steps = Float[Array, "steps periods *sites"]

NEVER = -1e4  # stands for log 0


def log_ratios(y: Int[np.ndarray, "periods visits"], steps: int) -> Float[np.ndarray, "periods k"]:
    """log(a_K+1 / a_K) from K_0 on. A visit's count is d new animals, and y - d of the K so far."""
    y, which = np.unique(-np.sort(-y), axis=0, return_inverse=True)
    known = y[:, :1] + np.arange(steps + 1)
    log_factorial = np.log(np.arange(known.max() + 1).clip(1)).cumsum()
    logs = np.where(known == y[:, :1], 0.0, -np.inf)
    for count in y.T[1:, :, None]:
        before, logs = logs, np.full_like(logs, -np.inf)
        for new in range(count.max() + 1):
            old, kept = np.maximum(count - new, 0), slice(steps + 1 - new)
            ways = log_factorial[known[:, kept]] - log_factorial[known[:, kept] - old]
            ways -= np.where(new <= count, log_factorial[old] + log_factorial[new], np.inf)
            logs[:, new:] = np.logaddexp(logs[:, new:], before[:, kept] + ways)
    possible = np.isfinite(logs[:, 1:])
    return np.where(possible, np.diff(np.nan_to_num(logs, neginf=0)), NEVER)[which.ravel()]


def _down(spare: Periods, like: Steps) -> Steps:
    return jnp.maximum(spare - jax.lax.broadcasted_iota(like.dtype, like.shape, 0), 0)


def log_sum(spare: Periods, log_ratios: Steps) -> Periods:
    """The log of the sum over K, relative to its first term.

    `spare` is M - K_0, and `log_ratios` has log x added to it.
    """
    left = _down(spare, log_ratios)
    logs = jnp.where(left > 0, log_ratios + jnp.log(jnp.maximum(left, 1)), NEVER).cumsum(0)
    return jax.nn.logsumexp(jnp.concatenate([jnp.zeros_like(logs[:1]), logs]), axis=0)


def never_counted(spare: Periods, ratios: Steps) -> tuple[Periods, Periods]:
    """The mean and the variance of M - K, given M and the counts.

    From the last term to the first, it keeps the latest term's share of the sum so far. Only
    positive numbers are added, and none grows, so nothing cancels or overflows.
    """

    def step(later: tuple[Array, ...], now: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        (share, mean, variance), (ratio, k) = later, now
        left = jnp.maximum(spare - k, 0)
        scale = 1 / (share + ratio * left)
        share, rest = share * scale, ratio * left * scale
        variance = rest * (variance + share * (left - mean) ** 2)
        return (jnp.maximum(share, floor), share * left + rest * mean, variance), None

    floor, k = jnp.finfo(ratios.dtype).tiny ** 0.25, jnp.arange(len(ratios), dtype=ratios.dtype)
    one = jnp.ones_like(ratios[0])
    last: tuple[Array, ...] = one, one * jnp.maximum(spare - len(ratios), 0), 0 * one
    _, mean, variance = jax.lax.scan(step, last, (ratios, k), reverse=True, unroll=2)[0]
    return mean, variance
