"""The random effects' distribution given the data and the parameters, as weighted points.

Blocks are independent, so each has its own weights. The points are the quadrature's nodes, or
under Laplace's approximation draws from its normal, with importance weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeco.core.blocks import unit_of
from jaxeco.core.density import Inputs, Structure, Vector
from jaxeco.core.nesting import nesting
from jaxeco.core.specification import Specification
from jaxeco.inference.marginal.importance import WIDEST, balanced_normals
from jaxeco.inference.marginal.integrand import Integrand
from jaxeco.inference.marginal.nested import Nested, integrand_of
from jaxeco.inference.marginal.quadrature import Placement, log_weights
from jaxeco.inference.marginal.sparse import SparseLaplace
from jaxeco.inference.problem import Problem
from jaxeco.runtime.programs import Program

_CANDIDATES = 32


class WeightedEffects(NamedTuple):
    """Several sets of points. In each set, each block's weights add up to 1."""

    effects: Float[np.ndarray, "sets points effects"]
    weights: Float[np.ndarray, "sets points blocks"]


def _at_nodes(integrand: Integrand, values: Vector, nodes: int) -> tuple[Array, Array]:
    grid = Placement.of(integrand, values)
    points, logs = log_weights(integrand, values, grid, nodes)
    return integrand.effects(values, jax.vmap(grid.at)(points)), logs


@Program
def _points(
    static: tuple[Structure, int],
    inputs: Inputs,
    values: Vector,
    normals: Float[Array, "draws ..."],
) -> tuple[Array, ...]:
    """Effects and their log weights; if nested, those are the own, and the shared follow.

    For wide blocks the host has already turned the normals into draws of z.
    """
    structure, nodes = static
    integrand = integrand_of(structure, inputs, nodes)
    if nodes > 1 and not isinstance(integrand, Nested):
        return _at_nodes(integrand, values, nodes)
    grid = None if structure.wide else Placement.of(integrand, values)

    def at(x: Array) -> tuple[Array, ...]:
        z = integrand.blocked(x) if grid is None else grid.at(x)
        if isinstance(integrand, Nested):
            return *_at_nodes(integrand.own(values, z), values, nodes), integrand.effects(values, z)
        if z.shape[1] > WIDEST:
            return integrand.effects(values, z), jnp.zeros(len(z))
        return integrand.effects(values, z), integrand.logdensity(values, z) + (x**2).sum(1) / 2

    return jax.lax.map(at, normals)


def _blocks_of_units(spec: Specification) -> Int[np.ndarray, " units"]:
    """A unit with no data still follows the effect of its group, and so that effect's block."""
    assert spec.blocks is not None
    blocks, found = spec.blocks, np.zeros(len(spec.weights), int)
    if blocks.whole:
        return found
    for predictor in reversed(spec.predictors.values()):
        for loading in predictor.raw.loadings:
            unit, weight, index = np.broadcast_arrays(
                unit_of(predictor, spec.visit_units), *loading
            )
            found[unit[weight != 0]] = blocks.places[index[weight != 0]] // blocks.width
    return np.where(blocks.touched[:, 0] < len(blocks.places), blocks.block, found)


class EffectsGivenData:
    """For a likelihood that is integrated with so many nodes.

    Attributes:
        block_of_unit: The block whose weights each unit takes.
    """

    def __init__(self, problem: Problem, nodes: int) -> None:
        self._problem, self._nodes, spec = problem, nodes, problem.spec
        spec.require_all_rows("Integrating random effects out of the latent states")
        self._split = nesting(spec) if problem.structure.own_effects else None
        self._sparse = SparseLaplace(problem, nodes) if problem.structure.wide else None
        weighted, at = (spec, slice(None)) if self._split is None else self._split.own
        assert weighted.blocks is not None
        self.block_of_unit = _blocks_of_units(weighted)
        self._block_of_effect = np.zeros(spec.effect_count, int)
        self._block_of_effect[at] = weighted.blocks.places // weighted.blocks.width

    def weighted(
        self, values: Float[np.ndarray, " n"], rng: np.random.Generator, sets: int
    ) -> WeightedEffects:
        """An even number of sets; or one, if quadrature leaves nothing to chance."""
        from scipy.special import softmax

        problem, split = self._problem, self._split
        assert problem.inputs.blocks is not None
        shape = (
            problem.inputs.blocks.members.shape if self._sparse is None else (self._sparse.size,)
        )
        candidates = _CANDIDATES if split is None else 1
        count = sets * candidates * (self._nodes == 1 or bool(split))
        normals = rng.permutation(balanced_normals(rng, count, shape)) if count else np.zeros(0)
        if self._sparse is not None:
            z, _, precision = self._sparse.require_mode(problem.pad(values))
            normals = z + precision.root(normals.T).T
        effects, logs, *shared = _points.fetch(
            (problem.structure, self._nodes), problem.inputs, problem.pad(values), normals
        )
        if split is None:
            effects, logs = (
                x.reshape(sets if count else 1, -1, x.shape[-1]) for x in (effects, logs)
            )
        else:
            own, effects = effects, np.empty((*logs.shape[:2], problem.spec.effect_count))
            effects[..., split.own.positions] = own
            effects[..., split.shared.positions] = shared[0][:, None]
        return WeightedEffects(effects, softmax(np.nan_to_num(logs, nan=-1e300), axis=1))

    def draw(
        self, values: Float[np.ndarray, " n"], rng: np.random.Generator, count: int
    ) -> Float[np.ndarray, "count effects"]:
        effects, weights = self.weighted(values, rng, count)
        sets = np.arange(count) % len(effects)
        u = rng.uniform(size=(count, 1, weights.shape[2]))
        chosen = (weights.cumsum(1)[sets, :-1] < u).sum(1)[:, self._block_of_effect]
        return effects[sets[:, None], chosen, np.arange(effects.shape[2])]
