"""Transects as a program's arrays, and the two lookups that cross from sample to sample.

The engine may collapse, pad, chunk or shard the samples, so nothing here relies on their order.
Each sample carries numbers that name its scale and its detections, and each call looks up where
the samples with those numbers now lie.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.holds import condition_columns
from jaxeco.core.observed import Shared
from jaxeco.core.parts import Arrays
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.formula.parsing import read_formula
from jaxeco.runtime.hosts import alone, gather_for

_LOG_ZERO = -1e4  # stands for the log of a distance of 0, where every key is 1
_ROUNDED = 1e-3  # of the truncation


class Distances(NamedTuple):
    """The units are samples, or for a detection function detections. Lengths are in truncations."""

    surveyed: Bool[Any, " units"]
    log_width: Shared[Float[Any, ""]]
    constant: Float[Any, " units"] = None
    bins: Float[Any, "bins units"] = None
    edges: Shared[Float[Any, " edges"]] = None
    left: Shared[Float[Any, ""]] = None
    counted: Float[Any, " units"] = None  # the animals or the groups, as the model takes them
    position: Int[Any, " units"] = None  # with `values`, those counts as a `mixtures.Distinct`
    values: Shared[Float[Any, " values"]] = None
    detections: Float[Any, " units"] = None
    log_area: Float[Any, " units"] = None
    log_root_squares: Float[Any, " units"] = None
    log_distance: Float[Any, "*distances"] = None
    scale: Int[Any, " units"] = None  # see `distinct_scales`
    scales: Shared[Float[Any, " room"]] = None
    number: Int[Any, " units"] = None  # see `ragged_distances`
    listed: Shared[Float[Any, " room"]] = None
    owner: Shared[Int[Any, " room"]] = None


def power_of(data: DistanceRecords) -> int:
    """The area within a distance grows as this power of it."""
    return 2 if data.kind == "point" else 1


def log_reach(data: DistanceRecords) -> float:
    """The log of the area within the truncation, for one unit of effort."""
    circle = math.pi * data.truncation if data.kind == "point" else 2
    return math.log(circle * data.truncation * data.area_factor)


def rough_scale(data: DistanceRecords) -> float:
    """The sigma of a half-normal with no truncation."""
    left, width, power = data.left, data.truncation, power_of(data)
    distances, weights = data.distance, np.ones(len(data.distance))
    if data.counts is not None and data.cutpoints is not None:
        distances = (data.cutpoints[:-1] + data.cutpoints[1:]) / 2
        weights = np.nansum(data.counts, axis=0)
    # One made-up detection keeps the centres finite when there are no others.
    square = (weights @ (distances**2 - left**2) + (width - left) ** 2 / 4) / (weights.sum() + 1)
    return math.sqrt(square / power)


def log_distances(data: DistanceRecords, key: str) -> Float[np.ndarray, " detections"]:
    """Under the hazard rate a recorded 0 counts as a short distance, at which a sound curve is 1.

    At exactly 0 the curve could shrink to a spike there, and its likelihood grow without bound.
    """
    ratio = data.distance / data.truncation
    with np.errstate(divide="ignore"):
        return np.log(np.where(ratio == 0, _ROUNDED * (key == "hazard"), ratio)).clip(_LOG_ZERO)


def log_slopes(data: DistanceRecords) -> Float[np.ndarray, " detections"]:
    """The term of log f(y) that holds no parameter: how fast the share of the area grows at y."""
    ratio, power = data.distance / data.truncation, power_of(data)
    # At a point the density of a distance of 0 is 0 under every model, so it loses its y.
    return np.log(power * np.where(ratio > 0, ratio, 1) ** (power - 1) / data.truncation)


def logit_of_share(log_share: Array, left: float, power: int) -> Array:
    """The logit of the mean of g from `left`, a share of the truncation, to the truncation."""
    log_p = jnp.minimum(log_share - math.log1p(-(left**power)), -1e-14)
    return log_p - jnp.log(-jnp.expm1(log_p))


def per_sample(
    data: DistanceRecords, values: np.ndarray | None = None
) -> Float[np.ndarray, " samples"]:
    """The sum of a value over each sample's detections."""
    return np.bincount(data.sample, values, len(data.surveyed)).astype(float)


def scale_columns(formula: str) -> tuple[list[str], bool]:
    """The columns that the detection formula reads, and whether it has random effects."""
    parsed = read_formula(formula, "detection")
    return parsed.columns, bool(parsed.random)


def deciding_scale(formula: str, hold: Any) -> str:
    """A formula that reads every column on which the scale depends."""
    held = condition_columns(hold, "detection") if isinstance(formula, str) else []
    return formula + "".join(f" + `{name}`" for name in held) if held else formula


def distinct_scales(data: DistanceRecords, formula: str) -> Arrays:
    """The fields of `Distances` that tell which samples must have the same scale.

    There are none where the scales are too many to gain by it; where a random effect needs each
    sample's own derivatives; or where other hosts would number them differently.
    """
    columns, random = scale_columns(formula)
    if random or gather_for(data) is not alone:
        return {}
    kind = np.zeros(data.surveyed.sum(), int)
    for name in columns:
        values = data.cells.column(name, "detection")[data.surveyed]
        # 1 and True are equal, and yet are different levels of a factor.
        codes = pd.factorize(values.map(repr) if values.dtype == object else values)[0] + 1
        kind = pd.factorize(kind * (len(kind) + 1) + codes)[0]
    room = 8
    while room <= kind.max(initial=0):
        room *= 4
    if 2 * room > len(kind):
        return {}
    kinds = np.full(len(data.surveyed), room, np.int32)
    kinds[data.surveyed] = kind
    return {"scale": kinds, "scales": np.zeros(room)}


def _holders(numbers: Int[Array, " samples"], size: int) -> Int[Array, " size"]:
    """For each number below `size`, the first sample that has it; or the last, if none has."""
    places = jnp.arange(len(numbers), dtype=numbers.dtype)
    return jnp.full(size, len(numbers) - 1, numbers.dtype).at[numbers].min(places, mode="drop")


def once_per_scale(
    function: Callable[[Array], Array], log_scale: Float[Array, " samples"], obs: Distances
) -> Float[Array, "... samples"]:
    """`function(log_scale)`, taken at one sample of each distinct scale if those are known."""
    if obs.scale is None:
        return function(log_scale)
    distinct = log_scale.at[_holders(obs.scale, len(obs.scales))].get(mode="clip")
    return function(distinct).at[..., obs.scale].get(mode="clip")


def room_for(data: DistanceRecords) -> int:
    """How many distances a program holds: enough for nearly every data set simulated from a fit."""
    gather = gather_for(data)
    if gather is not alone:
        return max(gather(int(per_sample(data).max(initial=1))))
    count = len(data.distance)
    wanted = math.ceil(1.1 * count + 4 * math.sqrt(count))
    grain = max(64, 2 ** (wanted.bit_length() - 4))
    return grain * max(math.ceil(wanted / grain), 1)


def ragged_distances(data: DistanceRecords, room: int) -> Arrays:
    """The log distances in one shared list, in which each names its sample by a number.

    Samples with none have the same number, so they can still be collapsed. Hosts that hold
    different rows can share no list, so there each sample has a padded row of its own.
    """
    count, samples = len(data.distance), len(data.surveyed)
    logs = log_distances(data, "hazard")
    first = np.searchsorted(data.sample, data.sample)
    if gather_for(data) is not alone:
        rows = np.zeros((samples, max(room, int(per_sample(data).max(initial=0)))))
        rows[data.sample, np.arange(count) - first] = logs
        return {"log_distance": rows}
    room = max(room, 1)
    while room < count:
        room *= 2
    numbers = np.full(samples, room, np.int32)
    numbers[data.sample] = first
    owners = np.pad(first.astype(np.int32), (0, room - count), constant_values=room)
    return {"number": numbers, "listed": np.pad(logs, (0, room - count)), "owner": owners}


def sum_over_distances(
    function: Callable[[Array, Array], Array], log_scale: Float[Array, " samples"], obs: Distances
) -> Float[Array, " samples"]:
    """Each sample's sum of `function(log distance, log scale)`."""
    if (logs := obs.listed) is None:
        logs = obs.log_distance
        real = jnp.arange(len(logs))[:, None] < obs.detections
        return jnp.where(real, function(logs, log_scale), 0).sum(0)
    places = _holders(obs.number, len(logs)).at[obs.owner].get(mode="clip")
    terms = function(logs, log_scale.at[places].get(mode="clip"))
    sums = jnp.zeros_like(terms).at[obs.owner].add(terms, mode="drop")
    return sums.at[obs.number].get(mode="fill", fill_value=0)
