"""Where the entries of sparse matrices lie. That is worked out once; only the numbers change."""

import copy
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Sparse = Any  # an array of scipy.sparse
Pairs = tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]
ENTRIES = 2_000_000  # that are worked on at once


class Entries(NamedTuple):
    """Of a sparse matrix."""

    row: Int[np.ndarray, " entries"]
    column: Int[np.ndarray, " entries"]
    value: Float[np.ndarray, " entries"]

    @classmethod
    def joined(cls, pieces: list["Entries"]) -> "Entries":
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    def where(self, kept: np.ndarray) -> "Entries":
        return Entries(*(each[kept] for each in self))

    def matrix(self, *shape: int) -> Sparse:
        from scipy.sparse import csr_array

        return csr_array((self.value, (self.row, self.column)), shape)


def ones_at(pairs: Pairs, *shape: int) -> Sparse:
    return Entries(*pairs, np.ones(len(pairs[0]))).matrix(*shape)


def pairs_of(matrix: Sparse) -> Pairs:
    """Row by row, and in order within each."""
    row, column = matrix.tocsr().sorted_indices().nonzero()
    return row.astype(int), column.astype(int)


def with_data(matrix: Sparse, data: Float[np.ndarray, " entries"]) -> Sparse:
    """Other numbers in the same places. SciPy's constructors take longer than small algebra."""
    other = copy.copy(matrix)
    other.data = data
    return other


def join(keys: Int[np.ndarray, " some"], ordered: Int[np.ndarray, " others"]) -> Pairs:
    """Every pair of positions at which the two are equal."""
    start = np.searchsorted(ordered, keys)
    length = np.searchsorted(ordered, keys, "right") - start
    one = np.repeat(np.arange(len(keys)), length)
    return one, np.arange(len(one)) + (start - length.cumsum() + length)[one]


def product(matrix: Sparse, x: Float[np.ndarray, "... columns"]) -> Float[np.ndarray, "... rows"]:
    """The matrix times each vector."""
    if x.size == x.shape[-1]:
        return (matrix @ x.ravel()).reshape(*x.shape[:-1], matrix.shape[0])
    rows = x.reshape(int(np.prod(x.shape[:-1])), x.shape[-1])
    return (matrix @ rows.T).T.reshape(*x.shape[:-1], matrix.shape[0])
