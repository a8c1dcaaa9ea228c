"""What a community adds to single-species occupancy: existence, and shared site factors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels.numerics import log_add, safe_log


def with_existence(
    loglik: Float[Array, " species"], unseen: Float[Array, " species"], inclusion: Float[Array, ""]
) -> Float[Array, " species"]:
    """log(lambda L + (1 - lambda) unseen): each species of a pool exists with chance lambda.

    Args:
        loglik: log L, of each species' history given that it exists.
        unseen: 1 for a species that was never detected, else 0.
        inclusion: lambda.
    """
    return log_add(safe_log(inclusion) + loglik, safe_log((1 - inclusion) * unseen))


def existence(
    loglik: Float[Array, " species"], unseen: Float[Array, " species"], inclusion: Float[Array, ""]
) -> Float[Array, " species"]:
    """P(exists | history), from the arguments of `with_existence`."""
    log_odds = safe_log(inclusion) + loglik - safe_log(1 - inclusion)
    return jnp.where(unseen > 0, jax.nn.sigmoid(log_odds), 1)


def correlation(
    loadings: Float[Array, "species factors"], variance: float
) -> Float[Array, "species species"]:
    """The correlation matrix of covariance loadings loadings' + variance I.

    No rotation or reflection of the factors changes it.
    """
    scaled = loadings / jnp.sqrt((loadings**2).sum(1, keepdims=True) + variance)
    products = jnp.matmul(scaled, scaled.T, precision=jax.lax.Precision.HIGHEST)
    return jnp.where(jnp.eye(len(loadings), dtype=bool), 1, products)
