"""Factors of small matrices. On a GPU they are plain loops, which a CUDA graph can hold.

cuSOLVER's cannot be part of one, so the host would wait for each pass of a sampler that called it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.runtime.devices import accelerated

Square = Float[Any, "... n n"]


def cholesky(matrix: Square) -> Square:
    """The lower triangular L with L L' = matrix, in NumPy or JAX."""
    if not isinstance(matrix, jax.Array):
        return np.linalg.cholesky(matrix)
    if not accelerated():
        return jnp.linalg.cholesky(matrix)
    at = jnp.arange(matrix.shape[-1])

    def take(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(at >= k, rest[..., k], 0) / jnp.sqrt(rest[..., k, k, None])
        return rest - column[..., None] * column[..., None, :], column

    return jnp.moveaxis(jax.lax.scan(take, matrix, at)[1], 0, -1)


def solve_triangular(matrix: Square, right: Float[Any, "... n k"], *, lower: bool) -> Any:
    """In NumPy; or in JAX, for one matrix."""
    if not isinstance(matrix, jax.Array) and not isinstance(right, jax.Array):
        return np.linalg.solve(matrix, right)
    if not accelerated():
        return jax.scipy.linalg.solve_triangular(matrix, right, lower=lower)

    def take(rest: Array, k: Array) -> tuple[Array, Array]:
        row = rest[k] / matrix[k, k]
        return rest - matrix[:, k, None] * row, row

    return jax.lax.scan(take, right, jnp.arange(len(matrix)), reverse=not lower)[1]


def qr(matrix: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Float[Array, "n n"]]:
    """With a positive diagonal in R. The loop is the modified Gram-Schmidt method."""
    if not accelerated():
        q, r = jnp.linalg.qr(matrix)
        sign = jnp.sign(jnp.diag(r))
        return q * sign, r * sign[:, None]
    at = jnp.arange(matrix.shape[1])

    def take(rest: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        unit = rest[:, k] / jnp.linalg.norm(rest[:, k])
        row = jnp.where(at >= k, unit @ rest, 0)
        return rest - unit[:, None] * row, (unit, row)

    units, rows = jax.lax.scan(take, matrix, at)[1]
    return units.T, rows
