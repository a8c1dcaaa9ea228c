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

    def around(self, sparse: Any) -> Float[np.ndarray, "levels levels"]:
        """T' S T, for a SciPy matrix S. With S_ac its blocks, of which few have entries, that is
        sum_ac (F[a]' F[c]) kron (G' S_ac G), scaled on both sides."""
        outer, inner, entries = self.outer, self.inner, sparse.tocoo()
        if inner.size == 1:
            return (whole := outer * inner * self.scales).T @ (sparse @ whole)
        (a, b), (c, d) = (np.divmod(each, len(inner)) for each in entries.coords)
        pairs, at = np.unique(a * len(outer) + c, return_inverse=True)
        blocks = np.zeros((len(pairs), *inner.shape))
        blocks[at, b, d] = entries.data
        left, right = (outer[each].T for each in np.divmod(pairs, len(outer)))
        within = np.ascontiguousarray((inner.T @ blocks @ inner).swapaxes(0, 1))
        result = ((left[:, None] * right)[:, None] @ within).reshape(self.size, self.size)
        result *= self.scales
        result *= np.reshape(self.scales, (-1, 1))
        return result

    def dot(self, matrix: Float[np.ndarray, "levels levels"]) -> float:
        """The sum of the two matrices' products, entry by entry."""
        split = matrix.reshape(len(self.outer), len(self.inner), len(self.outer), len(self.inner))
        by_column = (np.einsum("abcd,ac->bcd", split, self.outer) * self.inner[:, None]).sum(0)
        return float((by_column.ravel() * self.scales).sum())
