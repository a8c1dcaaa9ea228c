"""Spatial captures as the kernel's arrays: traps sorted into settings, occasions into rounds."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.observed import Observed, Shared
from jaxeco.core.parts import Arrays
from jaxeco.data.cells import Cells, Column
from jaxeco.data.spatial.masks import Mask, distances
from jaxeco.data.spatial.records import SpatialRecords, Trapping
from jaxeco.io.values import check_size
from jaxeco.kernels import spatial_capture as kernel

Columns = tuple[tuple[str, tuple[str, ...]], ...]  # what each part's formula and holds read
_PAIR_GRAIN = 64


class Layout(NamedTuple):
    """All that follows from the design and the formulas. A state is 0 until marked, then 1."""

    grids: Mapping[str, Cells]  # of detection and scale, over only the axes that each needs
    used: Mapping[str, Bool[np.ndarray, "..."]]
    cell: Mapping[str, Int[np.ndarray, " settings"]]  # flat, in each of those grids
    trap: Int[np.ndarray, " settings"]
    setting: Int[np.ndarray, "seasons occasions traps 2"]
    round: Int[np.ndarray, "seasons occasions 2"]
    effort: Float[np.ndarray, "rounds settings"]
    unmarked: Float[np.ndarray, "seasons rounds"]  # how many of each an animal never caught meets


class Exposure(NamedTuple):
    distance: Shared[Float[Any, "settings points"]]
    log_area: Shared[Float[Any, ""]]
    effort: Shared[Float[Any, "rounds settings"]]
    unmarked: Shared[Float[Any, "seasons rounds"]]
    detection_cell: Shared[Int[Any, " settings"]]
    scale_cell: Shared[Int[Any, " settings"]]
    seen: Shared[Float[Any, " seasons"]] = None  # from here on, they depend on the captures
    log_orders: Shared[Float[Any, ""]] = None
    pair_setting: Shared[Int[Any, " pairs"]] = None
    pair_effort: Shared[Float[Any, " pairs"]] = None
    tallies: Float[Any, "terms animals"] = None
    constant: Float[Any, " animals"] = None
    caught: Bool[Any, " animals"] = None


def detection_cells(trapping: Trapping) -> Cells:
    cells, recapture = trapping.cells, Column(pd.Series([0, 1]), ("recapture",))
    axes = {**cells.axes, "recapture": pd.RangeIndex(2)}
    return replace(cells, axes=axes, columns={**cells.columns, "recapture": recapture})


def density_cells(trapping: Trapping, mask: Mask) -> Cells:
    """Seasons x points. A covariate of the mask hides one of the traps."""
    seasons = trapping.cells.over("season")
    own = {str(name): Column(values, ("point",)) for name, values in mask.table.items()}
    axes = {**seasons.axes, "point": pd.MultiIndex.from_frame(mask.table[["x", "y"]])}
    return replace(seasons, axes=axes, columns={**seasons.columns, **own})


def narrowed(cells: Cells, columns: tuple[str, ...]) -> Cells:
    """The seasons, and those other axes along which these columns vary."""
    spans = {"season"}.union(*map(cells.varies_along, columns))
    return cells.over(*(axis for axis in cells.axes if axis in spans))


@functools.lru_cache(maxsize=8)
def layout_of(trapping: Trapping, columns: Columns) -> Layout:
    cells, reads = detection_cells(trapping), dict(columns)
    is_set = trapping.effort > 0
    later = is_set.any(2).cumsum(1) > 1
    used = np.stack([is_set, is_set & later[..., None]], -1)
    at = np.flatnonzero(used)
    kind = cells.positions("trap")[at]
    for name in (*reads["detection"], *reads["scale"]):
        if cells.has(name):
            codes = cells.column(name, "detection").factorize()[0][at] + 1
            kind = pd.factorize(kind * (codes.max() + 1) + codes)[0]
    _, first, kind = np.unique(kind, return_index=True, return_inverse=True)
    setting = np.zeros(used.shape, int)
    setting.flat[at] = kind
    season, occasion, trap, state = np.unravel_index(at, used.shape)
    shape = (*is_set.shape[:2], 2, len(first))
    check_size(shape, "spatial_capture", "Let detection and scale vary with fewer covariates.")
    effort = np.zeros(shape)
    effort[season, occasion, state, kind] = trapping.effort[season, occasion, trap]
    known: dict[bytes, int] = {}
    rows = effort.reshape(-1, len(first))
    rounds = np.array([known.setdefault(x.tobytes(), len(known)) if x.any() else -1 for x in rows])
    rounds = rounds.reshape(shape[:3])
    grids = {part: narrowed(cells, reads[part]) for part in ("detection", "scale")}
    within = {part: cells.positions(*grid.axes)[at] for part, grid in grids.items()}
    return Layout(
        grids,
        {
            x: np.bincount(within[x], minlength=y.size).reshape(y.shape) > 0
            for x, y in grids.items()
        },
        {part: each[first] for part, each in within.items()},
        trap[first],
        setting,
        rounds,
        np.array([np.frombuffer(each) for each in known]),
        1.0 * (rounds[..., :1] == np.arange(len(known))).sum(1),
    )


def _tally(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """How often each pair occurs. A column of -1 is left out."""
    flat = (rows * shape[1] + columns)[columns >= 0]
    return 1.0 * np.bincount(flat, minlength=shape[0] * shape[1]).reshape(shape)


def _pairs(
    layout: Layout, setting: np.ndarray, effort: np.ndarray
) -> tuple[dict[str, Any], Int[np.ndarray, " captures"]]:
    """The pairs of a setting and an effort that proximity detectors need, and each capture's."""
    most = layout.effort.max(0)
    if ((layout.effort == most) | (layout.effort == 0)).all():
        return {"pair_effort": most}, setting
    pairs, which = np.unique(np.column_stack([setting, effort]), axis=0, return_inverse=True)
    # Spare pairs let simulated data share a program.
    pairs = np.pad(pairs, ((0, _PAIR_GRAIN - len(pairs) % _PAIR_GRAIN), (0, 0)))
    return {"pair_setting": pairs[:, 0].astype(int), "pair_effort": pairs[:, 1]}, which.ravel()


def _log_orders(data: SpatialRecords) -> float:
    """The sum of log n_h!, where n_h animals of one season have the history h."""
    from scipy.special import gammaln

    own = np.split(data.captures[1:].T, data.times_caught.cumsum()[:-1])
    histories = [
        (*each, x.tobytes()) for *each, x in zip(data.season, data.lost, own, strict=True) if x.size
    ]
    return float(
        gammaln(np.bincount(pd.factorize(pd.Series(histories, dtype=object))[0]) + 1).sum()
    )


def shared_arrays(trapping: Trapping, layout: Layout, mask: Mask) -> Exposure:
    check_size(
        (len(layout.trap), len(mask.table)),
        "spatial_capture",
        "Use a larger spacing=, or let detection and scale vary with fewer covariates.",
    )
    lengths = distances(trapping.xy[layout.trap], mask.xy), np.log(mask.cell_area)
    cells = layout.cell["detection"], layout.cell["scale"]
    return Exposure(*lengths, layout.effort, layout.unmarked, *cells)


def observe(data: SpatialRecords, layout: Layout, mask: Mask) -> Observed:
    from scipy.special import gammaln

    trapping, count, (rounds, settings) = data.trapping, len(data.season), layout.effort.shape
    check_size((count, len(mask.table)), "spatial_capture", "Use a larger spacing=.")
    (animal, occasion, trap), state = data.captures, 1 * data.marked
    own_round = layout.round[data.season[:, None], np.arange(state.shape[1]), state]
    setting = layout.setting[data.season[animal], occasion, trap, state[animal, occasion]]
    effort = trapping.effort[data.season[animal], occasion, trap]
    shared = shared_arrays(trapping, layout, mask)
    tallies = [
        np.eye(len(trapping.seasons))[data.season],
        _tally(np.nonzero(data.at_risk)[0], own_round[data.at_risk], (count, rounds)),
    ]
    constant = np.bincount(animal, np.log(effort), count).astype(float)
    if trapping.detector == "multi":
        tallies.append(_tally(animal, own_round[animal, occasion], (count, rounds)))
    elif trapping.detector == "proximity":
        pairs, setting = _pairs(layout, setting, effort)
        shared, settings = shared._replace(**pairs), len(pairs["pair_effort"])
    else:
        distinct, times = np.unique(data.captures, axis=1, return_counts=True)
        constant -= np.bincount(distinct[0], gammaln(times + 1), count)
    tallies.append(_tally(animal, setting, (count, settings)))
    shared = shared._replace(seen=data.seen, log_orders=np.array(_log_orders(data)))
    caught = data.times_caught > 0
    obs = shared._replace(tallies=np.hstack(tallies), constant=constant, caught=caught)
    return Observed.of(obs, 1.0 * caught)


def hazards(key: str, eta: Arrays, extras: Arrays, obs: Exposure) -> tuple[Array, Array]:
    logit = jnp.ravel(eta["detection"])[obs.detection_cell]
    log_scale = jnp.ravel(eta["scale"])[obs.scale_cell]
    return kernel.hazards(key, logit, log_scale, extras.get("shape", 0.0), obs.distance)


def log_weights(eta: Arrays, obs: Exposure) -> Float[Array, "seasons points"]:
    """The log of the centres expected in each cell; with no density, at one animal a hectare."""
    seasons, points = len(obs.unmarked), obs.distance.shape[1]
    log_density = jnp.reshape(eta["density"], (seasons, -1)) if "density" in eta else 0
    return jnp.broadcast_to(log_density + obs.log_area, (seasons, points))


def log_terms(
    detector: str, hazard: tuple[Array, Array], log_weight: Array, obs: Exposure
) -> Float[Array, "terms points"]:
    pairs = (obs.pair_setting, obs.pair_effort) if detector == "proximity" else None
    return kernel.log_terms(detector, hazard, log_weight, obs.effort, pairs)


def log_expected(rate: Array, log_weight: Array, obs: Exposure) -> Float[Array, " seasons"]:
    """The log of the number of animals that are expected to be caught."""
    expected = (jnp.exp(log_weight) * kernel.chance_caught(rate, obs.effort, obs.unmarked)).sum(1)
    return jnp.log(jnp.maximum(expected, jnp.finfo(expected.dtype).tiny ** 0.5))


def logliks(
    key: str, detector: str, eta: Arrays, extras: Arrays, obs: Exposure
) -> tuple[Float[Array, " animals"], Float[Array, " seasons"]]:
    """Each history's log-probability, given that the animal was caught; and `log_expected`."""
    hazard, log_weight = hazards(key, eta, extras, obs), log_weights(eta, obs)
    expected = log_expected(hazard[0], log_weight, obs)
    total = kernel.log_total(obs.tallies, log_terms(detector, hazard, log_weight, obs))
    given = total + obs.constant - expected @ obs.tallies[: len(expected)]
    return jnp.where(obs.caught, given, 0), expected
