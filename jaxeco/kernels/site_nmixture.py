"""Counts at a site whose rate is Gamma and whose detection is Beta, with both integrated out.

With S the sum of a site's J counts,

    P(N = n, y) = NegativeBinomial(n | r, q) prod_j C(n, y_j) B(a + S, b + J n - S) / B(a, b).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, PRNGKeyArray


class Hyperparameters(NamedTuple):
    """Of Gamma(shape, rate) and Beta(alpha, beta)."""

    shape: Any
    rate: Any
    alpha: Any
    beta: Any


def log_joint(
    y: Float[Array, " visits"],
    n: Float[Array, " values"],
    given: Hyperparameters,
    *,
    xp: Any = jnp,
    gammaln: Callable[..., Any] = special.gammaln,
) -> Float[Array, " values"]:
    """log P(N = n, y) at one site, for n from its largest count up. Also runs on NumPy."""
    (shape, rate, alpha, beta), seen, visits = given, y.sum(), len(y)

    def log_beta(a: Any, b: Any) -> Any:
        return gammaln(a) + gammaln(b) - gammaln(a + b)

    prior = gammaln(n + shape) - gammaln(shape) - shape * xp.log1p(1 / rate) - n * xp.log1p(rate)
    ways = (visits - 1) * gammaln(n + 1) - sum(gammaln(n - k + 1) + gammaln(k + 1) for k in y)
    return prior + ways + log_beta(alpha + seen, beta + (visits * n - seen)) - log_beta(alpha, beta)


def draw_given_abundance(
    key: PRNGKeyArray,
    n: Float[Array, " sites"],
    seen: Float[Array, " sites"],
    visits: Float[Array, " sites"],
    given: Hyperparameters,
) -> tuple[Float[Array, " sites"], Float[Array, " sites"]]:
    """The rate from Gamma(r + N, q + 1), and detection from Beta(a + S, b + J N - S)."""
    shapes = jnp.stack([given.shape + n, given.alpha + seen, given.beta + (visits * n - seen)])
    logs = jax.random.loggamma(key, shapes, dtype=shapes.dtype)
    return jnp.exp(logs[0]) / (given.rate + 1), jax.nn.sigmoid(logs[1] - logs[2])
