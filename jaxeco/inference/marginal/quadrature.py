"""Adaptive Gauss-Hermite quadrature, for blocks of a few random effects.

With m the mode of f in a block, R R' the inverse of its curvature there, and (x_k, w_k) the nodes
and weights for a standard normal,

    log integral = log det R + log sum_k w_k exp(f(m + R x_k) + x_k'x_k / 2).
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.density import Vector
from jaxeco.inference.marginal.conditional import conditional_mode, inverse_root, log_determinant
from jaxeco.inference.marginal.integrand import ByBlock, Integrand, Matrix

MAX_NODES = 20_000


def default_nodes(width: int) -> int:
    """Nodes along each of a block's effects. One node is the Laplace approximation."""
    return {1: 25, 2: 15, 3: 9, 4: 5}.get(width, 1)


def product_rule(
    nodes: int, width: int
) -> tuple[Float[np.ndarray, "points width"], Float[np.ndarray, " points"]]:
    """The x_k, and log w_k + x_k'x_k / 2."""
    line, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(itertools.product(range(nodes), repeat=width)))
    log_weights = np.log(weights / weights.sum())[grid].sum(1)
    # The corners of a grid in several dimensions carry no weight.
    kept = log_weights > (-30 if width > 1 else -np.inf)
    return line[grid[kept]], log_weights[kept] + (line[grid[kept]] ** 2).sum(1) / 2


class Placement(NamedTuple):
    """m and R."""

    mode: ByBlock
    root: Matrix

    @classmethod
    def of(cls, integrand: Integrand, values: Vector) -> "Placement":
        mode = conditional_mode(integrand, jax.lax.stop_gradient(values))
        return cls(mode.z, inverse_root(mode.precision))

    def at(self, x: Float[Array, "*#blocks width"]) -> ByBlock:
        return self.mode + (self.root @ x[..., None])[..., 0]


def log_weights(
    integrand: Integrand, values: Vector, grid: Placement, nodes: int
) -> tuple[Float[Array, "points width"], Float[Array, "points blocks"]]:
    """The x_k, and the log of each one's term in the integral."""
    points, weights = map(jnp.asarray, product_rule(nodes, grid.mode.shape[1]))
    logs = integrand.batched(lambda x: integrand.logdensity(values, grid.at(x)), points)
    return points, logs + weights[:, None] + log_determinant(grid.root)


def gauss_hermite(integrand: Integrand, nodes: int, values: Vector) -> Float[Array, " blocks"]:
    """Each block's marginal log-likelihood.

    The grid is held still under differentiation, so derivatives are the quadrature of the exact
    derivatives.
    """
    grid = Placement.of(integrand, values)
    return jax.nn.logsumexp(log_weights(integrand, values, grid, nodes)[1], axis=0)
