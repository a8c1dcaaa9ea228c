"""Quadrature over each unit's own effects u, inside any treatment of the shared ones b.

    l_i(b) = log integral p(y_i | b, u_i) p(u_i) du_i

takes the place of the unit's log-likelihood. Laplace's approximation fails where an effect rests on
a few detections, as a site's own does. A shared effect rests on many sites, and there it holds.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.core.density import Inputs, Structure, Vector
from jaxeco.inference.marginal.conditional import log_determinant
from jaxeco.inference.marginal.integrand import ByBlock, Integrand
from jaxeco.inference.marginal.quadrature import Placement, product_rule

NODES = {1: 21, 2: 9}  # by the number of a unit's own effects


def own_integrand(
    structure: Structure, inputs: Inputs, shared: Array, nuisance: Array | None = None
) -> Integrand:
    """That of the units' own effects, given the shared ones."""
    assert inputs.own is not None
    loadings, blocks, hyperparameters, transforms = inputs.own
    shared = shared.astype(inputs.weights.dtype)
    designs = {name: each.holding(shared, loadings[name]) for name, each in inputs.designs.items()}
    return Integrand(
        replace(structure, effects=structure.own_effects, own_effects=()),
        inputs._replace(
            designs=designs,
            blocks=blocks,
            hyperparameters=hyperparameters,
            transforms=transforms,
            own=None,
        ),
        nuisance,
    )


def by_unit(
    own: Integrand, values: Vector, grid: Placement, nodes: int
) -> tuple[Float[Array, " units"], Any]:
    """Each l_i, and the study's term."""
    points, weights = map(jnp.asarray, product_rule(nodes, own.shape[1]))
    block = own.locate()[0]

    def at(x: Array) -> tuple[Array, Any, Array]:
        z = grid.at(x)
        terms, study = own.terms(own.inputs, values, own.effects(values, z))
        return terms, study, (log_determinant(grid.root) - (z**2).sum(1) / 2)[block]

    terms, study, prior = jax.vmap(at)(points)  # `batched` would not allow higher derivatives
    has_any = (own.blocks.touched[0] < len(own.blocks.places)) & (own.inputs.weights > 0)
    integral = jax.nn.logsumexp(terms + prior + weights[:, None], axis=0)
    return jnp.where(has_any, integral, terms[0]), study[0]


@dataclass(frozen=True)
class Nested(Integrand):
    """The integrand of the shared effects. Derivatives hold the inner `grid` still."""

    nodes: int = 1
    grid: Placement | None = None

    noise: ClassVar[float] = 1e-3  # the grid moves with z, and the quadrature's error with it

    def own(self, values: Vector, z: ByBlock) -> Integrand:
        return own_integrand(self.structure, self.inputs, self.effects(values, z))

    def adapted(self, values: Vector, z: ByBlock) -> Self:
        values, z = jax.lax.stop_gradient((values, z))
        return replace(self, grid=Placement.of(self.own(values, z), values))

    def terms(self, inputs: Inputs, values: Vector, effects: Array) -> tuple[Array, Any]:
        assert self.grid is not None
        own = own_integrand(self.structure, inputs, effects)
        return by_unit(own, values, self.grid, self.nodes)


def integrand_of(structure: Structure, inputs: Inputs, nodes: int) -> Integrand:
    if structure.own_effects:
        return Nested(structure, inputs, nodes=nodes)
    return Integrand(structure, inputs)


def uses_laplace(structure: Structure, nodes: int) -> bool:
    return nodes == 1 or bool(structure.own_effects)
