"""T and H = I + T' W T as a dense matrix for each block of effects.

`elimination` has the same two things for wide blocks. Vectors lie block after block, padded.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.random_effects import from_standard
from jaxeco.effects.effect import Transform
from jaxeco.inference.marginal.patterns import Pairs

Matrices = Float[np.ndarray, "blocks width width"]
Vectors = Float[np.ndarray, " effects *columns"]


def _times(matrices: Matrices, x: Vectors) -> Vectors:
    blocked = x.reshape(*matrices.shape[:2], x.size // len(x))
    return (matrices * blocked if matrices.shape[1] == 1 else matrices @ blocked).reshape(x.shape)


class BlockTransform(NamedTuple):
    matrices: Matrices

    def __call__(self, z: Vectors) -> Vectors:
        return _times(self.matrices, z)

    def transposed(self, g: Vectors) -> Vectors:
        return _times(self.matrices.mT, g)


class BlockPrecision:
    """Where f is not concave, H gives way to a matrix whose Newton's step goes uphill.

    Attributes:
        roots: Upper triangular, R R' = H^-1.
    """

    def __init__(self, information: Matrices, transform: BlockTransform, at: np.ndarray) -> None:
        self.information, self.transform, self._at = information, transform, at
        self._pulled = information @ transform.matrices
        self.matrices = np.eye(information.shape[1]) + transform.matrices.mT @ self._pulled
        try:
            self.roots, self.concave = _inverse_root(self.matrices), True
        except np.linalg.LinAlgError:
            sizes, axes = np.linalg.eigh(np.nan_to_num(self.matrices, posinf=0, neginf=0))
            sizes = np.where(sizes[:, :1] > 0, sizes, np.maximum(np.abs(sizes), 1))
            sizes = np.maximum(sizes, 1e-12 * sizes.max(1, keepdims=True))
            self.roots, self.concave = _inverse_root(axes * sizes[:, None] @ axes.mT), False

    @property
    def log_determinant(self) -> Float[np.ndarray, " blocks"]:
        return -2 * np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(1)

    def root(self, x: Vectors) -> Vectors:
        return _times(self.roots, x)

    def solve(self, x: Vectors) -> Vectors:
        return _times(self.roots, _times(self.roots.mT, x))

    @property
    def covariance(self) -> Matrices:
        """C = T H^-1 T', that of the effects b."""
        factor = self.transform.matrices @ self.roots
        return factor @ factor.mT

    def covariances(self) -> Float[np.ndarray, " pairs"]:
        """The entries of C where W has any."""
        return self.covariance.ravel()[self._at]

    def traces(self, others: Sequence[BlockTransform]) -> Float[np.ndarray, " others"]:
        """tr(H^-1 T' W U), for each U."""
        weights = self._pulled @ self.roots @ self.roots.mT
        return np.array([np.vdot(weights, each.matrices) for each in others])


def _inverse_root(matrices: Matrices) -> Matrices:
    from scipy.linalg.lapack import dtrtri

    if not (np.isfinite(matrices).all() and (matrices[:, 0, 0] > 0).all()):
        raise np.linalg.LinAlgError("not positive definite")
    if matrices.shape[1] == 1:
        return matrices**-0.5
    lower = np.linalg.cholesky(matrices)
    return (dtrtri(lower[0], lower=1)[0][None] if len(lower) == 1 else np.linalg.inv(lower)).mT


class Blocked:
    """Makes both, for a W that has entries at these pairs."""

    def __init__(
        self,
        transforms: Sequence[Transform],
        counts: Sequence[int],
        members: Int[np.ndarray, "blocks width"],
        places: Int[np.ndarray, " effects"],
        pairs: Pairs,
    ) -> None:
        self._given, self._members, width = (transforms, counts), members, members.shape[1]
        self._probes = 1.0 * (places % width == np.arange(width)[:, None])
        self._at = pairs[0] * width + pairs[1] % width

    def transforms(
        self, theta: Float[np.ndarray, "points hyperparameters"]
    ) -> list[BlockTransform]:
        """One product with T gives a column of every block."""
        columns = np.zeros((len(theta), len(self._probes), self._probes.shape[1] + 1))
        columns[..., :-1] = from_standard(*self._given, theta[:, None], self._probes)
        return [BlockTransform(each) for each in np.moveaxis(columns[..., self._members], 1, -1)]

    def precision(
        self, information: Float[np.ndarray, " pairs"], transform: BlockTransform
    ) -> BlockPrecision:
        matrices = np.zeros(transform.matrices.size)
        matrices[self._at] = information
        return BlockPrecision(matrices.reshape(transform.matrices.shape), transform, self._at)
