"""A dense matrix (F kron G) diag(s), on the host. A grid's is far cheaper to apply in that form."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Vectors = Float[np.ndarray, " levels *columns"]


def _times(outer: np.ndarray, inner: np.ndarray, x: Vectors) -> Vectors:
    mixed = outer @ x.reshape(len(outer), -1)
    if inner.size > 1:
        mixed = inner @ mixed.reshape(len(outer), len(inner), -1)
    return mixed.reshape(x.shape)


class Kronecker(NamedTuple):
    """G is left out, as a single 1, by a matrix that has no such form."""

    outer: Float[np.ndarray, "f f"]
    scales: Float[Any, "#levels"]
    inner: Float[np.ndarray, "g g"] = np.ones((1, 1))

    @property
    def size(self) -> int:
        return len(self.outer) * len(self.inner)

    def __call__(self, z: Vectors) -> Vectors:
        return _times(self.outer, self.inner, (self.scales * z.T).T)

    def transposed(self, g: Vectors) -> Vectors:
        return (self.scales * _times(self.outer.T, self.inner.T, g).T).T

    def dot(self, matrix: Float[np.ndarray, "levels levels"]) -> float:
        """The sum of the two matrices' products, entry by entry."""
        split = matrix.reshape(len(self.outer), len(self.inner), len(self.outer), len(self.inner))
        by_column = (np.einsum("abcd,ac->bcd", split, self.outer) * self.inner[:, None]).sum(0)
        return float((by_column.ravel() * self.scales).sum())
