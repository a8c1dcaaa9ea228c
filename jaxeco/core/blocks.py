"""Random effects sorted into blocks that are independent, given the data and the parameters.

Two effects are in one block if a unit depends on both, or if a transform mixes them. One grouping
factor that nests the units gives a block for each level. Crossed factors give one large block.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxeco.core.predictor import Predictor
from jaxeco.core.random_effects import PlacedEffect
from jaxeco.runtime.hosts import Gather

WIDE = 200  # effects in a block, past which no dense matrix of them is used
_MAX_WIDTH = 5_000
_MAX_ENTRIES = 200_000_000


class Blocks(NamedTuple):
    """Effects are named by their place in the model's vector; one past its end means none.

    A unit has `reach` slots, each for one effect that it depends on, in increasing order. If a part
    on a grid of its own has effects, the `whole` study counts as one unit, with a slot for each.
    """

    members: Int[np.ndarray, "blocks width"]
    places: Int[np.ndarray, " effects"]  # each effect's flat position in `members`
    touched: Int[np.ndarray, "units reach"]
    whole: bool

    @property
    def width(self) -> int:
        return self.members.shape[1]

    @property
    def wide(self) -> bool:
        return self.width > WIDE

    @property
    def block(self) -> Int[np.ndarray, " units"]:
        """Each unit's block; the first, for a unit that depends on no effect."""
        return np.append(self.places, 0)[self.touched[:, 0]] // self.width

    def take(self, units: Int[np.ndarray, " units"]) -> "Blocks":
        return self if self.whole else self._replace(touched=self.touched[units])


def rank_within(group: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    order = np.argsort(group, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


def sort_into_blocks(
    predictors: Mapping[str, Predictor],
    effects: Sequence[PlacedEffect],
    units: int,
    unit_of: Callable[[str], np.ndarray],
    gather: Gather,
) -> Blocks:
    """`unit_of` gives the unit of each of a part's cells."""
    from scipy.sparse import coo_array, csgraph

    total = effects[-1].span.stop
    whole = any(each.grid == "own" and each.raw.loadings for each in predictors.values())
    pairs = np.arange(total)
    if not whole:
        keys = [
            (unit_of(name) * total + index)[each.used]
            for name, each in predictors.items()
            for _, index in each.raw.loadings
        ]
        pairs = np.unique(np.concatenate(keys))
    unit, effect = np.divmod(pairs, total)
    slot = rank_within(unit)

    # Each effect is tied to the first of its unit's, and to the first that its transform mixes.
    ties = np.concatenate(gather(np.column_stack([effect[np.arange(len(pairs)) - slot], effect])))
    mixed = np.concatenate([each.span.start + each.effect.transform.ties() for each in effects])
    ends = np.hstack([ties.T, [mixed, np.arange(total)]])
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(total, total))
    count, block_of = csgraph.connected_components(graph, directed=False)
    width = int(np.bincount(block_of).max())
    if width > _MAX_WIDTH or count * width**2 > _MAX_ENTRIES:
        # Padding every block to the widest would be wasteful, and sparse algebra needs no blocks.
        count, width, block_of = 1, total, 0 * block_of
    place, reach = rank_within(block_of), max(gather(int(slot.max()) + 1))
    members = np.full((count, width), total)
    members[block_of, place] = np.arange(total)
    touched = np.full((1 if whole else units, reach), total)
    touched[unit, slot] = effect
    return Blocks(members, block_of.astype(int) * width + place, touched, whole)
