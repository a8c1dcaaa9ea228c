"""Distances on the host: their simulator, their fitted distribution, and statistics of its fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxeco.core.parts import Arrays
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.errors import DataError, Finding
from jaxeco.families.distance.arrays import log_reach, power_of
from jaxeco.kernels import adjustments
from jaxeco.runtime.programs import Program

BINS = 10
_MOST_SIMULATED = 50_000_000
_BLOCK = 1024
_RISE = 0.01  # in g, which is too little to matter or to see in a plot


class ByDetection(ABC):
    @abstractmethod
    def by_detection(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> tuple[Arrays, Arrays, DistanceRecords]:
        """Arguments for this module: a sample a detection, and `extras["series"]`."""


class BySample(ABC):
    """A family whose units are not the samples."""

    @abstractmethod
    def by_sample(self, eta: Arrays, data: DistanceRecords) -> Arrays:
        """The predictors for this module, with a value for each sample."""


@Program
def _integrals(
    static: tuple[int, adjustments.Series | None],
    log_scale: Array,
    shape: Any,
    lower: Array,
    upper: Array,
    terms: Any,
) -> Array:
    return adjustments.log_integral(log_scale, shape, lower, upper, *static, terms)


def shape_of(extras: Arrays) -> np.float64 | None:
    """The hazard rate's shape, or None for the half-normal."""
    shape = np.float64(extras.get("shape", 0))
    return shape if shape else None


def log_shares(
    eta: Any, extras: Arrays, data: DistanceRecords, lower: Any, upper: Any
) -> np.ndarray:
    """The log effective area of bands, as a share of all the area within the truncation."""
    width = data.truncation
    arrays = np.broadcast_arrays(eta - np.log(width), lower / width, upper / width)
    # Blocks of one length need only one program, whatever the data.
    padded = [np.pad(x.ravel(), (0, -x.size % _BLOCK), "edge").reshape(-1, _BLOCK) for x in arrays]
    static, terms = (power_of(data), extras.get("series")), extras.get("adjustment")
    blocks = [
        _integrals.fetch(static, log_scale, shape_of(extras), near, far, terms)
        for log_scale, near, far in zip(*padded, strict=True)
    ]
    return np.concatenate([np.zeros(0), *blocks])[: arrays[0].size].reshape(arrays[0].shape)


def edges_of(data: DistanceRecords, bins: int) -> Float[np.ndarray, " edges"]:
    """The data's own bins, or else this many of equal width."""
    if data.cutpoints is not None:
        return data.cutpoints
    return np.linspace(data.left, data.truncation, bins + 1)


def log_bin_shares(
    log_scale: Float[np.ndarray, " samples"],
    extras: Arrays,
    data: DistanceRecords,
    edges: np.ndarray,
) -> Float[np.ndarray, "samples bins"]:
    distinct, which = np.unique(log_scale, return_inverse=True)
    return log_shares(distinct[:, None], extras, data, edges[:-1], edges[1:])[which]


def bin_counts(data: DistanceRecords, edges: np.ndarray, weights: Any = None) -> np.ndarray:
    """The detections, or their summed weights, by sample and bin; NaN if not surveyed."""
    if data.counts is not None and weights is None:
        return data.counts
    return data.binned(edges, weights)


def log_key(distance: Any, log_scale: Any, extras: Arrays) -> np.ndarray:
    """log g, in NumPy."""
    shape = shape_of(extras)
    with np.errstate(divide="ignore", over="ignore"):
        log_ratio = np.log(distance) - log_scale
        if shape is None:
            return -np.exp(2 * log_ratio) / 2
        log_hazard = -shape * log_ratio
        return np.where(log_hazard < -40, log_hazard, np.log(-np.expm1(-np.exp(log_hazard))))


def log_detection(
    distance: Any, log_scale: Any, extras: Arrays, data: DistanceRecords
) -> np.ndarray:
    """The key's log g, with any adjustment."""
    found, series = log_key(distance, log_scale, extras), extras.get("series")
    if series is None:
        return found
    return found + series.log_factor(distance / data.truncation, extras["adjustment"], np)


def inverse_chances(
    log_scale: Float[np.ndarray, " detections"], extras: Arrays, data: DistanceRecords
) -> Float[np.ndarray, " detections"]:
    """1 / p, where p is the mean of g over the covered area."""
    shares = log_bin_shares(log_scale, extras, data, np.array([data.left, data.truncation]))[:, 0]
    return (1 - (data.left / data.truncation) ** power_of(data)) * np.exp(-shares)


def shape_warnings(eta: Arrays, extras: Arrays, data: DistanceRecords) -> list[Finding]:
    """About a detection function that has no shoulder, or that rises with distance."""
    warnings, shape, log_scale = [], shape_of(extras), eta["detection"][data.surveyed]
    cure = (
        "Look for distances that were rounded to 0, and bin them with cutpoints=; or use "
        'key="half-normal".'
    )
    if shape is not None and shape < 1:
        if np.exp(np.median(log_scale)) < data.truncation / 100:
            warnings.append(
                Finding(
                    "detection_shape",
                    f"The hazard rate has become a spike at 0, with a shape of {shape:.2g}, so "
                    f"density is not reliable. {cure}",
                )
            )
        else:
            warnings.append(
                Finding(
                    "detection_shape",
                    f"The hazard rate's shape is {min(shape, 0.99):.2g}. Below 1 it has hardly any "
                    f"shoulder, so density rests on the few nearest distances. {cure}",
                )
            )
    if extras.get("series"):
        grid = np.linspace(0, data.truncation, 201)
        curve = np.exp(np.minimum(log_detection(grid, log_scale.max(), extras, data), 50))
        rise = curve - np.minimum.accumulate(curve)
        if rise.max() > _RISE:
            warnings.append(
                Finding(
                    "detection_shape",
                    f"The detection function is not monotonic: it rises by {rise.max():.2g} on the "
                    f"way to {grid[rise.argmax()]:.3g} {data.distance_unit}, so density may be "
                    "biased. Use fewer adjustment terms, or another key.",
                )
            )
    return warnings


def redraw_distances(
    rng: np.random.Generator,
    log_scale: Float[np.ndarray, " detections"],
    extras: Arrays,
    data: DistanceRecords,
) -> Float[np.ndarray, " detections"]:
    """A distance at each scale."""

    def log_curves(distance: np.ndarray, some: slice) -> np.ndarray:
        distinct, which = np.unique(log_scale[some], return_inverse=True)
        return log_detection(distance, distinct[:, None], extras, data)[which]

    return draw_from_curves(rng, log_curves, len(log_scale), data)


def draw_from_curves(
    rng: np.random.Generator,
    log_curves: Callable[[np.ndarray, slice], Float[np.ndarray, "some distances"]],
    count: int,
    data: DistanceRecords,
) -> Float[np.ndarray, " count"]:
    """A distance from each f(y), with detection taken as constant in each of 600 thin bands."""
    steps = np.r_[0, np.geomspace(1e-7, 0.05, 200)[:-1], np.linspace(0.05, 1, 401)]
    edges, power = data.left + (data.truncation - data.left) * steps, power_of(data)
    middles, within = (edges[:-1] + edges[1:]) / 2, edges**power
    chance, band = rng.uniform(size=count), np.zeros(count, int)
    for first in range(0, count, _BLOCK):
        some = slice(first, first + _BLOCK)
        logs = log_curves(middles, some)
        mass = (np.exp(logs - logs.max(1, keepdims=True)) * np.diff(within)).cumsum(1)
        band[some] = (mass / mass[:, -1:] < chance[some, None]).sum(1)
    distance = rng.uniform(within[band], within[band + 1]) ** (1 / power)
    return distance.clip(data.left, data.truncation)


def draw_counts(rng: np.random.Generator, mean: np.ndarray, most: float) -> np.ndarray:
    if not mean.sum() <= most:
        raise DataError(
            f"These values give more than {most:,.0f} detections. Coefficients are on the log "
            "scale, and density is per area_unit."
        )
    return rng.poisson(mean)


def draw_distances(
    rng: np.random.Generator,
    log_density: Any,
    log_scale: Any,
    extras: Arrays,
    data: DistanceRecords,
) -> tuple[Int[np.ndarray, " detections"], Float[np.ndarray, " detections"]]:
    """The samples and distances of a Poisson process of animals, thinned by the key.

    Each of many bands is first thinned by the key at its near edge, where that is highest, so few
    animals are placed in vain. The result is exact, and needs no integral.
    """
    power, made = power_of(data), np.flatnonzero(data.surveyed)
    edges = data.left + (data.truncation - data.left) * np.r_[0, np.geomspace(1e-6, 1, 35)]
    within = (edges / data.truncation) ** power
    ceiling = log_key(edges[:-1], log_scale[made, None], extras)
    log_animals = log_density[made] + np.log(data.effort[made]) + log_reach(data)
    with np.errstate(over="ignore"):
        mean = np.exp(log_animals[:, None] + ceiling) * np.diff(within)
    cells = np.repeat(np.arange(mean.size), draw_counts(rng, mean, _MOST_SIMULATED).ravel())
    row, band = np.divmod(cells, mean.shape[1])
    distance = data.truncation * rng.uniform(within[band], within[band + 1]) ** (1 / power)
    chance = np.exp(log_key(distance, log_scale[made[row]], extras) - ceiling[row, band])
    seen = rng.uniform(size=len(row)) < chance
    return made[row[seen]], distance[seen].clip(data.left, data.truncation)


def into_groups(
    rng: np.random.Generator, sample: Int[np.ndarray, " animals"], sizes: np.ndarray
) -> tuple[Int[np.ndarray, " groups"], Float[np.ndarray, " groups"]]:
    """Animals in order of their samples, cut into groups: each one's first animal, and its size.

    The sizes are drawn from `sizes`. A group that would run on into the next sample is cut short.
    """
    cuts = np.cumsum(np.maximum(rng.choice(sizes, len(sample)).round(), 1)).astype(int)
    first = np.union1d(cuts[cuts < len(sample)], np.flatnonzero(np.diff(sample, prepend=-1)))
    return first, 1.0 * np.diff(first, append=len(sample))


def pooled_bins(
    eta: Arrays, extras: Arrays, data: DistanceRecords, edges: np.ndarray
) -> tuple[Float[np.ndarray, " bins"], Float[np.ndarray, " bins"]]:
    """All the detections by bin, and how many are expected given each sample's total."""
    from scipy.special import softmax

    some = data.totals > 0
    observed = bin_counts(data, edges)[some]
    shares = log_bin_shares(eta["detection"][some], extras, data, edges)
    return observed.sum(0), observed.sum(1) @ softmax(shares, axis=1)


def binned_chi_square(eta: Arrays, extras: Arrays, data: DistanceRecords) -> float:
    observed, expected = pooled_bins(eta, extras, data, edges_of(data, BINS))
    return float(((observed - expected) ** 2 / np.maximum(expected, 1e-12)).sum())


def fitted_quantiles(
    eta: Arrays, extras: Arrays, data: DistanceRecords
) -> Float[np.ndarray, " detections"]:
    """Each distance's fitted distribution function, sorted: uniform if the key is right."""
    inside = data.distance > data.left
    ends = np.where([[True], [False]] & inside, data.distance, data.truncation)
    part, whole = log_shares(eta["detection"][data.sample], extras, data, data.left, ends)
    # A band that is thinner than rounding error has no logarithm.
    return np.sort(np.where(inside, np.nan_to_num(np.exp(part - whole)), 0))


def cramer_von_mises(eta: Arrays, extras: Arrays, data: DistanceRecords) -> float:
    if data.cutpoints is not None:
        return of_bins(*pooled_bins(eta, extras, data, data.cutpoints))
    return of_quantiles(fitted_quantiles(eta, extras, data))


def of_bins(observed: Float[np.ndarray, " bins"], expected: Float[np.ndarray, " bins"]) -> float:
    """Cramer and von Mises' statistic, from counts."""
    return float(np.cumsum(observed - expected) ** 2 @ expected / observed.sum() ** 2)


def of_quantiles(fitted: Float[np.ndarray, " detections"]) -> float:
    """Cramer and von Mises' statistic, from the sorted values of the distribution function."""
    count = max(len(fitted), 1)
    return float(1 / (12 * count) + ((fitted - (np.arange(len(fitted)) + 0.5) / count) ** 2).sum())
