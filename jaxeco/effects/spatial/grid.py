"""A field at many places: on a grid, interpolated, with an independent rest at each place.

Along each axis, take the eigenvectors of a line of nodes' covariance. Their products u are close to
the eigenvectors of the whole grid's covariance K, and each gets its true variance u' K u, which
depends on K only through the correlation at each lag. So a draw costs four small matrix products.

Interpolating with the weights w loses the variance sd^2 (1 - w' K w), and the rest restores it.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxeco.effects.effect import ByLevel, Loading, Theta, Transform, array_module
from jaxeco.effects.kronecker import Kronecker
from jaxeco.effects.spatial.covariance import Places, Waves, correlation
from jaxeco.effects.spatial.tables import Lookup, ranges_between

_MARGIN = 0.05  # of the longer side, on each side, for predictions just outside the places
_FLOOR = 1e-9  # of a variance, which rounding could take below 0


def _lost(kernel: str, steps: Any, pairs: Float[Any, "2 places"]) -> Float[Any, "... places"]:
    """1 - w' K w, where a cell's side is `steps` ranges."""
    side, diagonal = (1 - correlation(kernel, steps * d) for d in (1, 2**0.5))
    return side * pairs[0] + diagonal * pairs[1] + _FLOOR


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["bases", "by_lag", "spacing", "pairs"],
    meta_fields=["kernel"],
)
@dataclass(frozen=True, eq=False)
class Spectral(Transform):
    """The levels are the places' rests, and then the nodes."""

    kernel: str
    bases: tuple[Lookup, ...]  # along each axis, of (nodes, eigenvectors)
    by_lag: tuple[Lookup, ...]  # of (eigenvectors, lags): sum of u_i u_j over the i, j at that lag
    spacing: Float[Any, ""]
    pairs: Float[Any, "2 places"]  # sum of w_i w_j over neighbours, and over opposite corners

    @property
    def shape(self) -> tuple[int, int]:
        return self.bases[0].coefficients.shape[1], self.bases[1].coefficients.shape[1]

    @property
    def size(self) -> int:
        return self.pairs.shape[1] + self.shape[0] * self.shape[1]

    def scales(self, theta: Theta) -> ByLevel:
        xp, steps = array_module(theta), self.spacing / theta[..., 1:]
        lags = np.hypot(*np.ogrid[: self.shape[0], : self.shape[1]])
        east, north = (each.at(theta[..., 1]) for each in self.by_lag)
        spectrum = east @ correlation(self.kernel, steps[..., None] * lags) @ north.mT
        spectrum = xp.abs(spectrum).reshape(*theta.shape[:-1], -1) + _FLOOR
        variances = xp.concatenate([_lost(self.kernel, steps, self.pairs), spectrum], -1)
        return theta[..., :1] * xp.sqrt(variances)

    def __call__(self, theta: Theta, z: ByLevel) -> ByLevel:
        xp, scaled = array_module(theta, z), self.scales(theta) * z
        east, north = (each.at(theta[..., 1]) for each in self.bases)
        rest, waves = xp.split(scaled, [self.pairs.shape[1]], axis=-1)
        nodes = east @ waves.reshape(*waves.shape[:-1], *self.shape) @ north.mT
        return xp.concatenate([rest, nodes.reshape(waves.shape)], -1)

    def among(self, theta: np.ndarray, levels: np.ndarray) -> Kronecker:
        east, north = (each.at(theta[1]) for each in self.bases)
        return Kronecker(east, self.scales(theta)[levels], north)

    def ties(self) -> Int[np.ndarray, " levels"]:
        return np.minimum(np.arange(self.size), self.pairs.shape[1])


def _by_lag(basis: Float[np.ndarray, "nodes nodes"]) -> Float[np.ndarray, "eigenvectors lags"]:
    sums = np.array([np.correlate(u, u, "full")[len(u) - 1 :] for u in basis.T])
    return sums * (2 - (np.arange(len(basis)) == 0))


def _eigenvectors(kernel: str, nodes: int, length: float) -> Float[np.ndarray, "nodes nodes"]:
    """Of a line of nodes' correlation, the largest eigenvalue's first."""
    from scipy.linalg import eigh_tridiagonal

    if kernel == "exponential":
        # The inverse is tridiagonal. A dense solver would keep a refusal waiting for seconds.
        rho = np.exp(-1 / length)
        diagonal = np.r_[1, np.full(nodes - 2, 1 + rho**2), 1]
        return eigh_tridiagonal(diagonal, np.full(nodes - 1, -rho), lapack_driver="stemr")[1]
    lags = np.abs(np.arange(nodes)[:, None] - np.arange(nodes))
    return np.linalg.eigh(correlation(kernel, lags / length))[1][:, ::-1]


def _along(kernel: str, nodes: int, spacing: float) -> tuple[Lookup, Lookup]:
    """One axis's eigenvectors, and their sums by lag. They hardly change past these ranges."""
    ranges = ranges_between(0.5, 3 * nodes)
    bases = np.stack([_eigenvectors(kernel, nodes, each) for each in ranges])
    turned = np.sign((bases[1:] * bases[:-1]).sum(1, keepdims=True))
    bases *= np.concatenate([np.sign(bases[:1, :1]), turned]).cumprod(0)
    sums = np.stack([_by_lag(each) for each in bases])
    return Lookup.of(bases, spacing * ranges), Lookup.of(sums, spacing * ranges)


def _pairs(weights: Float[np.ndarray, "4 places"]) -> Float[np.ndarray, "2 places"]:
    a, b, c, d = weights
    return 2 * np.array([(a + d) * (b + c), a * d + b * c])


class Grid:
    def __init__(self, kernel: str, places: Places, cells: int) -> None:
        """The places' longer side is cut into this many cells."""
        sides, self._kernel, self._count = np.ptp(places, axis=0), kernel, len(places)
        self.spacing = float(sides.max() / cells)
        self._shape = np.ceil(sides / self.spacing + 2 * _MARGIN * cells - 1e-6).astype(int) + 1
        self._corner = places.min(0) + (sides - (self._shape - 1) * self.spacing) / 2
        self.nodes = int(self._shape.prod())
        bases, by_lag = zip(*(_along(kernel, n, self.spacing) for n in self._shape), strict=True)
        pairs = _pairs(self._corners(places)[0])
        self.transform = Spectral(kernel, bases, by_lag, np.array(self.spacing), pairs)

    def _corners(self, places: Places) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights and levels of four nodes, and how far each place is outside the grid."""
        position = (places - self._corner) / self.spacing
        inside = position.clip(0, self._shape - 1)
        cell = np.minimum(inside.astype(int), self._shape - 2)
        (s, t), north = (inside - cell).T, self._shape[1]
        weights = np.array([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t])
        index = self._count + cell @ [north, 1] + np.array([[0], [1], [north], [north + 1]])
        return weights, index, self.spacing * np.linalg.norm(position - inside, axis=1)

    def loadings(self, places: Places) -> list[Loading]:
        """Those beside each place's own level."""
        return list(map(Loading, *self._corners(places)[:2]))

    def extend(
        self, theta: np.ndarray, b: np.ndarray, places: Places, seed: int | None
    ) -> Float[np.ndarray, "points places"]:
        """Outside the grid the field fades from its value at the nearest edge into a new one."""
        (weights, index, outside), sd, ranges = self._corners(places), theta[:, :1], theta[:, 1:]
        found: Any = sum(weight * b[:, at] for weight, at in zip(weights, index, strict=True))
        if seed is not None:
            fine = Waves.draw(self._kernel, np.full(len(b), self.spacing / 4), [seed, 0])
            lost = _lost(self._kernel, self.spacing / ranges, _pairs(weights))
            found += sd * np.sqrt(lost) * fine.at(places)
        if (far := outside > 0).any():
            kept = correlation(self._kernel, outside[far] / ranges)
            found[:, far] *= kept
            if seed is not None:
                new = Waves.draw(self._kernel, ranges[:, 0], [seed, 1]).at(places[far])
                found[:, far] += sd * np.sqrt(np.maximum(1 - kept**2, 0)) * new
        return found
