"""The order in which `elimination` takes the effects, and every entry that it then touches.

Each round takes effects that have few neighbours and are no neighbours of each other. What is left
at the end is the dense rest. One vector holds a triangle of the matrix, with all that fills in.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxeco.errors import DataError
from jaxeco.inference.marginal.patterns import Pairs, Sparse, join, ones_at, pairs_of

MAX_DENSE = 12_000
_FEW_NEIGHBOURS, _FEWEST_A_ROUND = 8, 20


def require_fitting(count: int) -> None:
    if count > MAX_DENSE:
        raise DataError(
            f"mle: {count:,} random effects are all tied to each other, and their matrix would not "
            f"fit: the limit is {MAX_DENSE:,}. Use sample(), which needs none."
        )


def _independent_set(matrix: Sparse, allowed: np.ndarray, left: int) -> Int[np.ndarray, " taken"]:
    """Those with fewer neighbours than any neighbour has, and few enough to be worth it."""
    degree = np.diff(matrix.indptr)
    order = degree + np.arange(len(degree)) * 0.618034 % 1
    order = np.where(allowed & (degree <= max(left / 20, _FEW_NEIGHBOURS)), order, np.inf)
    rows = np.flatnonzero(degree)
    least = np.minimum.reduceat(order[matrix.indices], matrix.indptr[rows])
    return rows[np.isfinite(least) & (least == order[rows])]


class Round(NamedTuple):
    """The coupling B of some effects to all that are left, and places in the vector of entries."""

    effects: Int[np.ndarray, " taken"]
    pattern: Sparse  # of B
    transposed: Sparse
    row: Int[np.ndarray, " couplings"]
    pivots: Int[np.ndarray, " taken"]
    couplings: Int[np.ndarray, " couplings"]
    meeting: Pairs  # two couplings of one effect, in each order
    filled: Int[np.ndarray, " pairs"]  # the entry between their other ends


class Ordering:
    """For a symmetric matrix with entries at these pairs. The effects `last` are never taken.

    Attributes:
        rest: The effects that no round takes, with `last` first.
        rest_pattern: Where they have entries, which lie at `rest_entries` in the vector.
        diagonal: Where each effect's own entry lies.
    """

    def __init__(self, pairs: Pairs, size: int, last: Int[np.ndarray, " some"]) -> None:
        from scipy.sparse import diags_array, eye_array

        matrix, left = (ones_at(pairs, size, size) + eye_array(size)).tocsr(), np.ones(size, bool)
        free, couplings, self._size = ~np.isin(np.arange(size), last), [], size
        while len(taken := _independent_set(matrix, free & left, left.sum())) >= max(
            _FEWEST_A_ROUND, left.sum() // 50
        ):
            left[taken] = False
            keep = diags_array(1.0 * left)
            coupling = (matrix[taken] @ keep).sign().sorted_indices()
            matrix = (keep @ matrix @ keep + coupling.T @ coupling).tocsr()
            couplings.append((taken, coupling, *pairs_of(coupling)))
        self.rest = np.r_[last, np.flatnonzero(left & free)]
        require_fitting(len(self.rest))
        self.rest_pattern = matrix[self.rest][:, self.rest].sorted_indices()
        in_rest = [self.rest[each] for each in pairs_of(self.rest_pattern)]
        keys = [self._key(taken[row], column) for taken, _, row, column in couplings]
        every = np.arange(size)
        self._keys = np.unique(
            np.concatenate([*keys, self._key(*in_rest), self._key(every, every)])
        )
        self.count, self.diagonal = len(self._keys), self.at(every, every)
        self.rest_entries, self.rounds = self.at(*in_rest), list[Round]()
        for taken, coupling, row, column in couplings:
            one, other = join(row, row)
            entries = self.diagonal[taken], self.at(taken[row], column)
            filled = self.at(column[one], column[other])
            self.rounds.append(
                Round(taken, coupling, coupling.T, row, *entries, (one, other), filled)
            )
        # An entry off the diagonal is reached from both of its sides.
        self.halves = np.full(self.count, 0.5)
        self.halves[self.diagonal] = 1

    def _key(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.minimum(i, j) * self._size + np.maximum(i, j)

    def at(self, i: np.ndarray, j: np.ndarray) -> Int[np.ndarray, " entries"]:
        return np.searchsorted(self._keys, self._key(i, j))
