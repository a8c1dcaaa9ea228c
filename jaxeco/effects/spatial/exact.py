"""A field at a few hundred places, with their whole covariance matrix K.

    b = sd U L(range) z,    L L' = U' K(range) U.

U holds K's eigenvectors at a typical range, so the data leave the z nearly independent. A Cholesky
factor for each gradient would be slow, so U L is tabulated over the range.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.effects.effect import ByLevel, Loading, Theta, Transform, array_module
from jaxeco.effects.kronecker import Kronecker
from jaxeco.effects.spatial.covariance import Places, Waves, correlation, distances
from jaxeco.effects.spatial.tables import Lookup, ranges_between

_RUNG = 0.15  # of log range, within which draws share their kriging weights
_JITTER = 1e-9


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Tabulated(Transform):
    factors: Lookup  # U L
    log_lengths: Lookup  # of its columns

    @property
    def size(self) -> int:
        return self.factors.coefficients.shape[1]

    def __call__(self, theta: Theta, z: ByLevel) -> ByLevel:
        def times(factor: Float[Any, "levels levels"]) -> ByLevel:
            xp, rows = array_module(factor, z), z.reshape(-1, self.size).astype(factor.dtype)
            if len(rows) > 2:  # a product of matrices begins by copying them
                return (rows @ factor.T).reshape(z.shape)
            return xp.stack([factor @ row for row in rows]).reshape(z.shape)

        return theta[..., :1] * self.factors.apply(
            times, theta[1] if theta.ndim == 1 else theta[..., 1:]
        )

    def scales(self, theta: Theta) -> ByLevel:
        return theta[..., :1] * array_module(theta).exp(self.log_lengths.at(theta[..., 1]))

    def among(self, theta: np.ndarray, levels: np.ndarray) -> Kronecker:
        return Kronecker(self.factors.at(theta[1]), theta[0])

    def for_samplers(self) -> "Tabulated":
        """Reading the table takes most of a gradient's time, and single precision halves that."""
        single = self.factors._replace(coefficients=self.factors.coefficients.astype(np.float32))
        return Tabulated(single, self.log_lengths)


class Exact:
    """The levels are the places themselves."""

    nodes, spacing = 0, 0.0

    def __init__(self, kernel: str, places: Places, typical: float) -> None:
        self._kernel, self._places, apart = kernel, places, distances(places, places)
        # Below the first table the places are independent, and above the last all but equal.
        ranges = ranges_between(
            max(apart[apart > 0].min() / 12, apart.max() / 1e4), 30 * apart.max()
        )
        axes = np.linalg.eigh(correlation(kernel, apart / typical))[1][:, ::-1].copy()
        axes *= np.sign(np.cos(np.arange(len(axes))) @ axes)
        roots = np.stack([np.linalg.cholesky(axes.T @ self._matrix(x) @ axes) for x in ranges])
        lengths = np.log(np.linalg.norm(roots, axis=1))
        self.transform = Tabulated(Lookup.of(axes @ roots, ranges), Lookup.of(lengths, ranges))

    def _matrix(self, length: float) -> Float[np.ndarray, "places places"]:
        apart = distances(self._places, self._places)
        return correlation(self._kernel, apart / length) + _JITTER * np.eye(len(apart))

    def loadings(self, places: Places) -> list[Loading]:
        """Those beside each place's own level."""
        return []

    def extend(
        self, theta: np.ndarray, b: np.ndarray, places: Places, seed: int | None
    ) -> Float[np.ndarray, "points places"]:
        """Kriging. A prior draw f becomes a conditional one as f + k' K^-1 (b - f)."""
        from scipy.linalg import solve

        ranges, found = theta[:, 1] + 1e-300, np.zeros((len(b), len(places)))
        apart = distances(self._places, places)
        if seed is not None:
            middle = np.median(ranges)
            ranges = middle * np.exp(_RUNG * np.round(np.log(ranges / middle) / _RUNG))
            prior = Waves.draw(self._kernel, ranges, seed)
            found, b = theta[:, :1] * prior.at(places), b - theta[:, :1] * prior.at(self._places)
        for length in np.unique(ranges):
            weights = solve(self._matrix(length), b[ranges == length].T, assume_a="pos").T
            found[ranges == length] += weights @ correlation(self._kernel, apart / length)
        return found
