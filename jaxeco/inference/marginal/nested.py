"""Quadrature over each unit's own effects u, inside any treatment of the shared ones b.

    l_i(b) = log integral p(y_i | b, u_i) p(u_i) du_i

takes the place of the unit's log-likelihood. Laplace's approximation fails where an effect rests on
a few detections, as a site's own does. A shared effect rests on many sites, and there it holds.

The derivatives of l_i are moments over the nodes, each weighted by its share of the integral
(Louis 1982). With g and G the gradient and the Hessian at a node, and e = g - E g,

    grad l_i = E g,     d2l_i = E(G + e e'),     tr(C d2l_i) = E s,     s = tr(C G) + e' C e,

and the gradient of that trace is E(grad tr(C G) + 2 G C e + (s - E s) g).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.core.nesting import Nesting
from jaxeco.inference.marginal.integrand import Effects, Expansion, Integrand, Values
from jaxeco.inference.marginal.likelihood import Flat, Likelihood, Terms
from jaxeco.inference.marginal.quadrature import Nodes, normalised
from jaxeco.inference.marginal.slots import BySlot, Slots

NODES = {1: 21, 2: 9}  # by the number of a unit's own effects


def by_unit(
    own: Integrand, grid: Nodes, terms: Float[np.ndarray, "points units+1"]
) -> tuple[Terms, Terms]:
    """Each l_i, and each node's share in it."""
    effects = own.effects
    totals, shares = normalised(terms + grid.log_weights[:, np.append(effects.block_of_unit, 0)])
    return np.where(np.append(effects.any, False), totals, terms[0]), shares


class _AtNodes(NamedTuple):
    grid: Nodes
    shares: Float[np.ndarray, "points units+1"]
    gradients: Float[np.ndarray, "points size"]
    hessians: BySlot
    scores: Float[np.ndarray, "units points reach"]  # e, by each unit's slots


class Nested(Integrand):
    """The integrand of the shared effects."""

    noise = 1e-3  # the grid moves with z, and the quadrature's error with it

    def __init__(
        self, likelihood: Likelihood, split: Nesting, nodes: int, wide: bool | None
    ) -> None:
        super().__init__(likelihood, split.shared, wide)
        self.own, self._nodes = Integrand(likelihood, split.own, wide=False), nodes
        spare = np.full(self.layout.size - len(self.layout.unit), self.layout.units)
        self._unit, self._slot_unit = np.append(self.layout.unit, spare), np.zeros(0, int)
        of_group = np.zeros(self.layout.group.max() + 1, int)
        of_group[self.layout.group] = self.layout.unit
        self._slot_unit = of_group[self.slots.group]

    def _slots(self, effects: Effects) -> tuple[Slots, Slots]:
        joint = effects.slots(self.layout.unit)
        if np.array_equal(self.layout.unit, self.layout.group):
            return joint, joint
        return joint, effects.slots(self.layout.group, joint.pairs)

    def grid(self, values: Values, x: Flat) -> Nodes:
        return Nodes(self.own, values, self._nodes, x)

    def terms(self, values: Values, x: Flat) -> Terms:
        if x.ndim > 1:
            return np.array([self.terms(values, each) for each in x])
        return by_unit(self.own, grid := self.grid(values, x), grid.terms())[0]

    def expand(self, values: Values, x: Flat, *, curvature: bool) -> Expansion:
        grid, joint = self.grid(values, x), self.joint_slots
        if curvature:
            terms, gradients, hessians = self._second_order(grid.x())
        else:
            terms, gradients = self.likelihood(grid.x())
        totals, shares = by_unit(self.own, grid, terms)
        gradient = np.einsum("kc,kc->c", shares[:, self._unit], gradients)
        if not curvature:
            return Expansion(values, x, totals, gradient, None)
        scores = np.zeros((self.layout.units, len(shares), joint.reach))
        scores[joint.group, :, joint.rank] = joint.from_cells(gradients - gradient).T
        spread = scores.mT @ (shares.T[:-1, :, None] * scores)
        mean = np.einsum("km,krm->rm", shares[:, self._slot_unit], hessians)
        entries = self.slots.to_pairs(mean) + joint.to_pairs(spread[joint.group, joint.rank].T)
        inner = _AtNodes(grid, shares, gradients, hessians, scores)
        return Expansion(values, x, totals, gradient, -entries, inner)

    def _by_unit(self, x: Float[np.ndarray, "points cells"], unit: np.ndarray) -> Terms:
        return np.array([np.bincount(unit, each, self.layout.units + 1) for each in x])

    def _tilted(self, at: _AtNodes, statistic: Terms) -> Terms:
        """The weights that give the covariance of a statistic with the gradient."""
        return at.shares * (statistic - (at.shares * statistic).sum(0))

    def skew(self, at: Expansion, covariances: Float[np.ndarray, " pairs"]) -> Flat:
        (grid, shares, _, hessians, scores), joint, x = (
            at.inner,
            self.joint_slots,
            at.inner.grid.x(),
        )
        matrices = np.zeros((len(scores), joint.reach, joint.reach))
        matrices[joint.group, joint.rank] = joint.from_pairs(covariances).T
        pushed = scores @ matrices  # C e
        traces = np.einsum("krm,rm->km", hessians, self.slots.from_pairs(covariances))
        statistic = self._by_unit(traces, self._slot_unit)
        statistic[:, :-1] += np.einsum("ukr,ukr->ku", pushed, scores)
        direction = joint.to_cells(2 * pushed[joint.group, :, joint.rank].T)
        total = self._third_order(x, covariances, shares)
        total += self.likelihood(x, direction, weights=shares)[2]
        total += self.likelihood(x, weights=self._tilted(at.inner, statistic))[1]
        return grid.moments(total)

    def score(self, at: Expansion, direction: Float[np.ndarray, " size"]) -> Flat:
        (grid, shares, gradients, *_), x = at.inner, at.inner.grid.x()
        tilt = self._tilted(at.inner, self._by_unit(gradients * direction, self._unit))
        _, gradient, change = self.likelihood(x, direction, weights=shares)
        return grid.moments(gradient + change + self.likelihood(x, weights=tilt)[1])

    def pulled(self, at: Expansion, gradient: Flat) -> Values:
        return at.inner.grid.pulled(gradient)
