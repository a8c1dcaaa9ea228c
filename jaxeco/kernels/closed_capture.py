"""Captures from a closed population."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels.numerics import log_rising, softplus


def log_history(
    logit: Float[Array, " occasions *animals"], sign: Float[Array, " occasions *#animals"]
) -> Float[Array, "*animals"]:
    """log prod_t Bernoulli(y_t | logit^-1(logit_t)).

    `sign` is 1 for a capture, -1 for none, and 0 for an occasion on which there could be none.
    """
    return -(jnp.abs(sign) * softplus(-sign * logit)).sum(0)


def log_caught(log_never: Float[Array, "..."]) -> Float[Array, "..."]:
    """log p*, the chance of being caught at least once, from the log of its complement."""
    return jnp.log(-jnp.expm1(jnp.minimum(log_never, -(jnp.finfo(log_never.dtype).tiny ** 0.4))))


def log_missed(
    seen: Float[Array, " groups"],
    missed: Float[Array, " groups"],
    log_never: Float[Array, " groups"],
) -> Float[Array, " groups"]:
    """log [N! / (N - n)! (1 - p*)^(N - n)], where N - n need not be a whole number."""
    return log_rising(missed + 1, seen) + seen * jnp.log1p(missed) + missed * log_never
