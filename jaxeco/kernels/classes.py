"""A finite mixture: each animal belongs for life to one of some classes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxeco.kernels.numerics import safe_inverse, safe_log, total

ByClass = Float[Array, "classes animals"]
Allowed = Bool[Array, "classes animals"] | None  # those that an animal may be of; None for any


def _joint(
    loglik: ByClass, shares: Float[Array, " classes"], allowed: Allowed
) -> tuple[ByClass, Float[Array, " animals"]]:
    """share P(history | class) as (m, s), where it is m exp(s)."""
    loglik = loglik if allowed is None else jnp.where(allowed, loglik, -jnp.inf)
    top = jax.lax.stop_gradient(loglik.max(0))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return jnp.asarray(shares, loglik.dtype)[:, None] * jnp.exp(loglik - top), top


def log_mixture(
    loglik: ByClass, shares: Float[Array, " classes"], allowed: Allowed = None
) -> Float[Array, " animals"]:
    """log sum_k share_k P(history | k), over the classes k that the animal may be of."""
    if len(loglik) == 1:
        return loglik[0]
    scaled, top = _joint(loglik, shares, allowed)
    return top + safe_log(total(scaled))


def membership(
    loglik: ByClass, shares: Float[Array, " classes"], allowed: Allowed = None
) -> ByClass:
    """P(class | history)."""
    scaled = _joint(loglik, shares, allowed)[0]
    return scaled * safe_inverse(total(scaled))
