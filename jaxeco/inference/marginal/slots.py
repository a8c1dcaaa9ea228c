"""The Hessian in many random effects, from a few passes over the data.

Groups of cells are independent, and each depends on the effects only through a few numbers, its
slots: either the effects that it touches or, if those are more, its cells' own sums of them. So
Z = B A, where A takes the effects to the slots and B the slots to the cells. One direction in x
moves the same slot of every group, and so gives a column of every group's own Hessian H_g. Then

    d2l/db2 = sum_g A_g' H_g A_g,

which is linear in the entries of the H_g. Its transpose takes a covariance of the effects to those
of each group's slots.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.blocks import rank_within
from jaxeco.inference.marginal.patterns import (
    ENTRIES,
    Entries,
    Pairs,
    Sparse,
    join,
    ones_at,
    pairs_of,
    product,
)

# Entry (k, m) belongs to slot m of them all, and the k-th slot of the same group.
BySlot = Float[np.ndarray, "... reach slots"]
_PASS = 10  # what a pass costs for each number of x, where a pair of a group's entries costs 1


def _factored(
    z: Entries, group: np.ndarray, shape: tuple[int, int]
) -> tuple[Entries, Entries, Any]:
    """One part's B and A in the cheaper of the two ways, and the group of each slot."""
    keys, by_effect = np.unique(group[z.row] * shape[1] + z.column, return_inverse=True)
    cells, by_cell = np.unique(z.row, return_inverse=True)
    of_effects, of_cells = np.bincount(keys // shape[1]), np.bincount(group[cells])
    passes = _PASS * shape[0] * (of_effects.max() - of_cells.max())
    if passes + (of_effects**2).sum() <= (np.bincount(group[z.row]) ** 2).sum():
        chosen = Entries(np.arange(len(keys)), keys % shape[1], np.ones(len(keys)))
        return z._replace(column=by_effect), chosen, keys // shape[1]
    own = Entries(cells, np.arange(len(cells)), np.ones(len(cells)))
    return own, z._replace(row=by_cell), group[cells]


class Slots:
    """Those of a matrix Z, given part by part.

    Attributes:
        group: That of each slot.
        rank: Each slot's place among those of its group.
        pairs: The effects that share a group, and so have an entry in the Hessian. If they are
            given, they may be more.
    """

    def __init__(
        self,
        parts: list[Entries],
        group: Int[np.ndarray, " cells"],
        shape: tuple[int, int],
        pairs: Pairs | None = None,
    ) -> None:
        to_cells, to_slots, groups = [], [], [np.zeros(0, int)]
        for b, a, own in (_factored(each, group, shape) for each in parts if len(each.row)):
            first = sum(map(len, groups))
            to_cells.append(b._replace(column=first + b.column))
            to_slots.append(a._replace(row=first + a.row))
            groups.append(own)
        b, a = (Entries.joined(each or parts) for each in (to_cells, to_slots))
        self.group = np.concatenate(groups)
        self.rank, count = rank_within(self.group), len(self.group)
        self.reach = int(self.rank.max(initial=0)) + 1
        self._to_cells = b.matrix(shape[0], count)
        self._from_cells, self._dense = self._to_cells.T.tocsr(), None
        self._directions = Entries(self.rank[b.column], b.row, b.value).matrix(self.reach, shape[0])
        if self.reach * shape[0] <= ENTRIES:
            self._dense = self._directions.toarray()
        a = a.where(np.argsort(self.group[a.row], kind="stable"))
        if pairs is None:
            touched = ones_at(
                (self.group[a.row], a.column), self.group.max(initial=0) + 1, shape[1]
            )
            pairs = pairs_of(touched.T @ touched)
        self.pairs = pairs
        self._to_pairs = self._map(a, shape[1])
        self._from_pairs = self._to_pairs.T

    def _map(self, a: Entries, effects: int) -> Sparse:
        """From the entries of the H_g to those of their sum."""
        from scipy.sparse import coo_array

        keys, group = self.pairs[0] * effects + self.pairs[1], self.group[a.row]
        ends = np.append(0, np.bincount(group)[group].cumsum())
        shape = len(keys), self.reach * len(self.group)
        at, values = (
            np.empty((2, ends[-1]), np.int32 if max(shape) < 2**31 else int),
            np.empty(ends[-1]),
        )
        stops = np.flatnonzero(np.diff(ends // ENTRIES)) + 1
        for first, stop in itertools.pairwise([0, *stops, len(group)]):
            (one, other), here = join(group[first:stop], group), slice(ends[first], ends[stop])
            one = first + one
            at[0, here] = np.searchsorted(keys, a.column[one] * effects + a.column[other])
            at[1, here] = self.rank[a.row[one]] * len(self.group) + a.row[other]
            values[here] = a.value[one] * a.value[other]
        return coo_array((values, tuple(at)), shape)

    def directions(self, copies: int = 1) -> Iterator[tuple[slice, Float[np.ndarray, "some size"]]]:
        """Those that move each rank of slot, a few at a time if there will be so many copies."""
        step = max(ENTRIES // (copies * self._directions.shape[1]), 1)
        for some in (slice(first, first + step) for first in range(0, self.reach, step)):
            yield (
                some,
                self._directions[some].toarray() if self._dense is None else self._dense[some],
            )

    def to_cells(self, x: Float[np.ndarray, "... slots"]) -> Float[np.ndarray, "... size"]:
        """B x."""
        return product(self._to_cells, x)

    def from_cells(self, x: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... slots"]:
        """B' x."""
        return product(self._from_cells, x)

    def to_pairs(self, hessians: BySlot) -> Float[np.ndarray, " pairs"]:
        return np.atleast_1d(self._to_pairs @ hessians.ravel())

    def from_pairs(self, covariances: Float[np.ndarray, " pairs"]) -> BySlot:
        return np.reshape(self._from_pairs @ covariances, (self.reach, -1))
