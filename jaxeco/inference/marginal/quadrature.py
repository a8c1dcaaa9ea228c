"""Adaptive Gauss-Hermite quadrature, for blocks of a few random effects.

With m the mode of f in a block, R R' the inverse of its curvature there, and (u_k, w_k) the nodes
and weights for a standard normal,

    log integral = log det R + log sum_k w_k exp(f(m + R u_k) + u_k'u_k / 2).

The grid is held still under differentiation, so derivatives are the quadrature of the exact ones.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxeco.inference.marginal.conditional import conditional_mode
from jaxeco.inference.marginal.integrand import Integrand, Values
from jaxeco.inference.marginal.likelihood import Flat
from jaxeco.inference.marginal.patterns import ENTRIES

MAX_NODES = 20_000
_MANY, _NEAR = 7, 1e-5  # so many nodes need only be centred this near to the mode


def default_nodes(width: int) -> int:
    """Nodes along each of a block's effects. One node is the Laplace approximation."""
    return {1: 25, 2: 15, 3: 9, 4: 5}.get(width, 1)


@functools.cache
def product_rule(
    nodes: int, width: int
) -> tuple[Float[np.ndarray, "points width"], Float[np.ndarray, " points"]]:
    """The u_k, and log w_k + u_k'u_k / 2."""
    line, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(itertools.product(range(nodes), repeat=width)))
    log_weights = np.log(weights / weights.sum())[grid].sum(1)
    # The corners of a grid in several dimensions carry no weight.
    kept = log_weights > (-30 if width > 1 else -np.inf)
    return line[grid[kept]], log_weights[kept] + (line[grid[kept]] ** 2).sum(1) / 2


def normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of a sum of exponentials over the first axis, and each one's share in it."""
    top = logs.max(0)
    shares = np.exp(logs - top)
    return top + np.log(total := shares.sum(0)), shares / total


class Nodes:
    """The nodes about the mode. z is linear in (1, u), and so is x.

    Attributes:
        log_weights: All of a node's term in the sum but l.
    """

    def __init__(
        self, integrand: Integrand, values: Values, nodes: int, x: Flat | None = None
    ) -> None:
        self._integrand, self._values, effects = integrand, values, integrand.effects
        self.mode = z, logdensity, at, precision = conditional_mode(
            integrand, values, x, _NEAR if nodes >= _MANY else 0
        )
        points, weights = product_rule(nodes, effects.shape[1])
        self._points = np.column_stack([np.ones(len(points)), points])
        self._axes = np.column_stack([z, precision.roots.reshape(len(z), -1)])
        self._moves = effects.to_cells(precision.transform(self._axes).T)
        self._moves[0] = at.x
        axes = self._axes.reshape(*effects.shape, -1)
        squares = (self._points[:, :, None] * self._points[:, None]).reshape(len(points), -1)
        prior = -squares @ (axes.mT @ axes).reshape(len(axes), -1).T / 2
        self.log_weights = prior + weights[:, None] - precision.log_determinant / 2 + 0 * logdensity

    @property
    def effects(self) -> Float[np.ndarray, "points effects"]:
        """b at each node, in the model's order."""
        return (
            self._points
            @ self.mode.precision.transform(self._axes)[self._integrand.effects.places].T
        )

    def x(self, some: slice = slice(None)) -> Float[np.ndarray, "points size"]:
        return self._points[some] @ self._moves

    def _pieces(self) -> Iterator[slice]:
        step = max(ENTRIES // self._moves.shape[1], 1)
        return (slice(first, first + step) for first in range(0, len(self._points), step))

    def terms(self) -> Float[np.ndarray, "points units+1"]:
        return np.concatenate([self._integrand.likelihood.terms(self.x(x)) for x in self._pieces()])

    def logs(self) -> Float[np.ndarray, "points blocks"]:
        """The log of each node's term."""
        return self._integrand.effects.by_block(self.terms()) + self.log_weights

    def moments(self, gradients: Flat, some: slice = slice(None)) -> Flat:
        """The sum of gradients in x at the nodes, times (1, u)."""
        return self._points[some].T @ gradients

    def pulled(self, moments: Flat) -> Values:
        """The gradient in the parameters, with z held still at each node."""
        integrand, effects = self._integrand, self._integrand.effects
        gradient, by_axis = integrand.layout.transposed(moments[0]), effects.from_cells(moments).T
        slopes = integrand.transform_slopes(self._values)
        gradient[effects.theta] += slopes.of([(by_axis * x(self._axes)).sum() for x in slopes.ends])
        return gradient

    def integral(self) -> tuple[float, Values]:
        """The log of the whole integral, and its gradient."""
        totals, shares = normalised(self.logs())
        if not np.isfinite(value := float(totals.sum())):
            return np.nan, np.nan * self._values
        likelihood, to_units = self._integrand.likelihood, self._integrand.effects.to_units
        moments = (
            self.moments(likelihood(self.x(some), weights=to_units(shares[some]))[1], some)
            for some in self._pieces()
        )
        return value, self.pulled(functools.reduce(np.add, moments))
