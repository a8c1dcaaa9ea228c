"""Removal counts of a Poisson population. With N summed out, the counts are independent Poisson."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels.numerics import times_log, total

Passes = Float[Array, " passes *sites"]


def log_left(log_miss: Passes, made: Passes) -> Passes:
    """The log of the share of the animals that is left after each pass."""
    return jnp.cumsum(times_log(made, log_miss), axis=0)


def loglik(
    y: Passes, made: Passes, log_rate: Float[Array, "*sites"], log_hit: Passes, log_miss: Passes
) -> Float[Array, "*sites"]:
    """sum_j log Poisson(y_j | lambda p_j prod_{k<j} (1 - p_k)), without the terms -log y_j!.

    `y` is 0, and `made` 0, for a pass that was not made, which removes nothing.
    """
    after = log_left(log_miss, made)
    before = jnp.concatenate([jnp.zeros_like(after[:1]), after[:-1]])
    return total(times_log(y, log_rate + log_hit + before)) + jnp.exp(log_rate) * jnp.expm1(
        after[-1]
    )
