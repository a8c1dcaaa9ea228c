"""Matern correlation functions, and draws of a field at any places, from its spectrum."""

import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.effects.effect import array_module
from jaxeco.errors import warn

SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5}
Places = Float[np.ndarray, "places 2"]
_WAVES = 256
_GOLDEN = (5**0.5 - 1) / 2
_DEGREES = re.compile(r"(^|[^a-z]|decimal)(lon|long|lng|longitude|lat|latitude)($|[^a-z])")


def warn_of_degrees(places: Places, names: list[str], where: str) -> None:
    """Named so; or within their bounds and far from 0, as few other coordinates are."""
    largest, least = np.abs(places).max(0), np.abs(places).min(0)
    named = any(_DEGREES.search(name.casefold()) for name in names)
    offset = (least > np.maximum(5, np.ptp(places, axis=0) / 2)) & (largest <= 90)
    if largest.max() <= 360 and largest.min() <= 90 and (named or offset.any()):
        warn(
            "coordinate_units",
            f"{where}: {names[0]} and {names[1]} look like degrees, which are of different lengths "
            "east and north, so distances are distorted. Project them, to UTM for instance. If "
            "they are not degrees, subtract their means and use other names than lon and lat.",
        )


def correlation(kernel: str, distance: Float[Any, "..."]) -> Float[Any, "..."]:
    """At a distance d in ranges: exp(-d), or (1 + sqrt(3) d) exp(-sqrt(3) d)."""
    exp = array_module(distance).exp
    if kernel == "exponential":
        return exp(-distance)
    return (1 + 3**0.5 * distance) * exp(-(3**0.5) * distance)


def distances(some: Places, others: Places) -> Float[np.ndarray, "some others"]:
    from scipy.spatial.distance import cdist

    return cdist(some, others)


class Waves(NamedTuple):
    """Fields of variance 1, as sums of plane waves with normal amplitudes.

    The share of the variance above the frequency w is (1 + (w range)^2 / (2 nu))^-nu. All the
    fields have the same waves, evenly spread over log w, so a matrix product evaluates them.
    """

    frequencies: Float[np.ndarray, "2 waves"]
    amplitudes: Float[np.ndarray, "fields sines_and_cosines"]

    @classmethod
    def draw(cls, kernel: str, ranges: Float[np.ndarray, " fields"], seed: Any) -> "Waves":
        nu, (short, long) = SMOOTHNESS[kernel], np.quantile(ranges, [0.05, 0.95])
        edges = np.geomspace(0.1 / long, 300 / short, _WAVES + 1)
        above = (1 + np.outer(ranges, edges) ** 2 / (2 * nu)) ** -nu
        above[:, 0], above[:, -1] = 1, 0
        angle = np.pi * _GOLDEN * np.arange(_WAVES)
        frequencies = np.sqrt(edges[1:] * edges[:-1]) * [np.cos(angle), np.sin(angle)]
        z = np.random.default_rng(seed).normal(size=(len(ranges), 2 * _WAVES))
        if len(z) > 4:
            z -= z.mean(0)
        if len(z) > 3 * _WAVES:  # uncorrelated amplitudes leave no sampling error in a variance
            z = np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T
        return cls(frequencies, z * np.tile(np.sqrt(-np.diff(above)), 2))

    def at(self, places: Places) -> Float[np.ndarray, "fields places"]:
        phase = places @ self.frequencies
        return self.amplitudes @ np.hstack([np.cos(phase), np.sin(phase)]).T
