"""The random effects' distribution given the data and the parameters, as weighted points.

Blocks are independent, so each has its own weights. The points are the quadrature's nodes, or
under Laplace's approximation draws from its normal, with importance weights.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.specification import Specification
from jaxeco.inference.marginal.conditional import conditional_mode
from jaxeco.inference.marginal.importance import WIDEST, balanced_normals, log_ratios
from jaxeco.inference.marginal.marginal import Marginal
from jaxeco.inference.marginal.nested import Nested
from jaxeco.inference.marginal.quadrature import Nodes, normalised

_CANDIDATES = 32


class WeightedEffects(NamedTuple):
    """Several sets of points. In each set, each block's weights add up to 1."""

    effects: Float[np.ndarray, "sets points effects"]
    weights: Float[np.ndarray, "sets points blocks"]


def _blocks_of_units(spec: Specification) -> Int[np.ndarray, " units"]:
    """A unit with no data still follows the effect of its group, and so that effect's block."""
    assert spec.blocks is not None
    blocks, found = spec.blocks, np.zeros(len(spec.weights), int)
    if blocks.whole:
        return found
    for name, predictor in reversed(spec.predictors.items()):
        for loading in predictor.raw.loadings:
            unit, weight, index = np.broadcast_arrays(spec.unit_of(name), *loading)
            found[unit[weight != 0]] = blocks.places[index[weight != 0]] // blocks.width
    return np.where(blocks.touched[:, 0] < len(blocks.places), blocks.block, found)


class EffectsGivenData:
    """Under a likelihood's own way of integrating them.

    Attributes:
        block_of_unit: The block whose weights each unit takes.
    """

    def __init__(self, marginal: Marginal) -> None:
        self._marginal, self._problem = marginal, marginal.integrand.likelihood.problem
        spec = self._problem.spec
        spec.require_all_rows("Integrating random effects out of the latent states")
        weighted, at = (spec, slice(None)) if marginal.split is None else marginal.split.own
        assert weighted.blocks is not None
        self.block_of_unit = _blocks_of_units(weighted)
        self._block_of_effect = np.zeros(spec.effect_count, int)
        self._block_of_effect[at] = weighted.blocks.places // weighted.blocks.width

    def _points(
        self, values: Float[np.ndarray, " n"], rng: np.random.Generator, sets: int
    ) -> tuple[Float[np.ndarray, "sets points effects"], Float[np.ndarray, "sets points blocks"]]:
        """The effects, and the logs of their weights."""
        marginal, integrand = self._marginal, self._marginal.integrand
        if not marginal.integration.approximate:
            grid = Nodes(integrand, values, marginal.integration.nodes)
            return grid.effects[None], grid.logs()[None]
        effects, (split, mode) = (
            integrand.effects,
            (marginal.split, conditional_mode(integrand, values)),
        )
        count = sets * (_CANDIDATES if split is None else 1)
        normals = rng.permutation(balanced_normals(rng, count, (effects.size,)))
        drawn = mode.precision.transform(mode.z[:, None] + mode.precision.root(normals.T)).T
        if split is None:
            logs = np.zeros((count, self._block_of_effect.max() + 1))
            if effects.shape[1] <= WIDEST:
                logs = log_ratios(integrand, mode, normals)
            return drawn[:, effects.places].reshape(sets, _CANDIDATES, -1), logs.reshape(
                sets, _CANDIDATES, -1
            )
        assert isinstance(integrand, Nested)
        x = integrand.layout.at(values)
        grids = (integrand.grid(values, x + effects.to_cells(each)) for each in drawn)
        own, logs = map(
            np.array, zip(*((each.effects, each.logs()) for each in grids), strict=True)
        )
        every = np.empty((*logs.shape[:2], len(self._block_of_effect)))
        every[..., split.own.positions] = own
        every[..., split.shared.positions] = drawn[:, None, effects.places]
        return every, logs

    def weighted(
        self, values: Float[np.ndarray, " n"], rng: np.random.Generator, sets: int
    ) -> WeightedEffects:
        """An even number of sets; or one, if quadrature leaves nothing to chance."""
        effects, logs = self._points(self._problem.pad(values), rng, sets)
        shares = normalised(np.nan_to_num(logs, nan=-1e300).swapaxes(0, 1))[1]
        return WeightedEffects(effects, shares.swapaxes(0, 1))

    def draw(
        self, values: Float[np.ndarray, " n"], rng: np.random.Generator, count: int
    ) -> Float[np.ndarray, "count effects"]:
        effects, weights = self.weighted(values, rng, count)
        sets = np.arange(count) % len(effects)
        u = rng.uniform(size=(count, 1, weights.shape[2]))
        chosen = (weights.cumsum(1)[sets, :-1] < u).sum(1)[:, self._block_of_effect]
        return effects[sets[:, None], chosen, np.arange(effects.shape[2])]
