"""A survey's named axes: taking them from a DataArray, and selecting along them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxeco.data import covariates
from jaxeco.data.cells import Cells, Column
from jaxeco.data.keys import own_labels, pick
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import DataError, listing, nearest, warn
from jaxeco.io import roles
from jaxeco.io.names import find_column, label
from jaxeco.io.values import as_array

_NAMES = {
    "site": ("sites?(id)?", "(station|plot|point|location)s?"),
    "season": ("seasons?", "(year|session|primary)s?"),
    "species": ("species", "spp?|taxon|taxa"),
    "visit": ("visits?", "(occasion|rep|replicate|secondary)s?"),
}
BY_POSITION = {2: ("site", "visit"), 3: ("site", "season", "visit")}


def is_labelled(values: Any) -> bool:
    """Whether this is an xarray DataArray."""
    return isinstance(getattr(values, "dims", None), tuple) and hasattr(values, "indexes")


def dimensions(y: Any) -> dict[str, Any]:
    """The dimension of a DataArray that holds each axis, in the order of a survey's axes."""
    dims, found = list(y.dims), roles.by_name(y.dims, _NAMES, "y")
    order = BY_POSITION.get(len(dims), ())
    if order and (placed := roles.by_position(dims, found, order)):
        return placed
    unknown = [each for each in dims if each not in found.values()]
    lacking = [each for each in ("site", "visit") if each not in found]
    if len(dims) == 2 and lacking == ["visit"] and "season" in found:
        roles.warn_of_position("y", {"visit": found["season"]})
        return {"site": found["site"], "visit": found["season"]}
    # Every survey has sites and visits, so one of them may go by another name.
    if len(unknown) != len(lacking) or len(unknown) > 1:
        raise DataError(
            f"y has the dimensions {listing(dims)}. Call them 'site' and 'visit', and any others "
            "'season' and 'species', with y.rename(...). For one visit, use y.expand_dims('visit')."
        )
    found |= dict(zip(lacking, unknown, strict=True))
    return {axis: found[axis] for axis in _NAMES if axis in found}


def coordinates(y: Any, dims: dict[str, Any]) -> dict[str, pd.Index]:
    """The labels that a DataArray gives to the axes."""
    given = {axis: y.indexes[dim] for axis, dim in dims.items() if dim in y.indexes}
    return {axis: own_labels(labels, "y", axis) for axis, labels in given.items()}


def covariate_arrays(
    given: dict[str, Any], y: Any, dims: dict[str, Any]
) -> tuple[list[tuple[str, Column]], dict[str, Any]]:
    """The covariates that can be laid over a DataArray by its names, and the arguments' others."""
    laid, rest = [], dict(given)
    for argument, each in given.items():
        if not isinstance(each, Mapping):
            continue
        rest[argument] = {}
        for name, values in each.items():
            where, column = f"{argument}[{str(name)!r}]", None
            plain = isinstance(values, list | np.ndarray) and argument == "visit_covs"
            if plain and (array := as_array(values, where)).shape == y.shape:
                values = y.copy(data=array)
            if is_labelled(values):
                column = _laid_out(values, y, dims, where)
            if column is None:
                rest[argument][name] = values
            else:
                laid.append((str(name), column))
    return laid, rest


def _laid_out(values: Any, y: Any, dims: dict[str, Any], where: str) -> Column | None:
    """A DataArray of a covariate, matched to `y` by its names and labels; None if it has none."""
    own = {axis: dim for axis, dim in dims.items() if dim in values.dims}
    own = roles.by_name(values.dims, {x: _NAMES[x] for x in dims}, where) | own
    if not own:
        return None
    if len(own) < values.ndim:
        raise DataError(
            f"{where} has the dimensions {listing(values.dims)}, but the survey has "
            f"{listing(dims.values())}. Use those names."
        )
    axes = tuple(axis for axis in dims if axis in own)
    values = values.transpose(*(own[axis] for axis in axes))
    rows = np.arange(values.size).reshape(values.shape)
    for k, axis in enumerate(axes):
        theirs, size = values.indexes.get(own[axis]), y.sizes[dims[axis]]
        order = pd.Series(np.arange(rows.shape[k]), theirs)
        if axis == "season" and len(order) == size - 1:  # a covariate of the intervals
            ours = y.indexes.get(dims[axis])
            matched = ours is not None and theirs is not None and theirs.isin(ours[:-1]).all()
            order = order[ours[:-1]] if matched else order
            rows = np.insert(rows.take(order, k), size - 1, -1, axis=k)
            continue
        if theirs is not None:
            order = covariates.aligned(order, y.indexes.get(dims[axis]), where, axis)
        if len(order) != size:
            raise DataError(f"{where} has {len(order)} values along {axis}, but y has {size}.")
        rows = rows.take(order, k)
    return Column(pick(covariates.flat(values.values, where)[0], rows.ravel()), axes)


def select(records: SurveyRecords, axis: str, wanted: Any) -> SurveyRecords:
    """The records of a list of labels, or of one, whose axis then goes unless it is the sites."""
    if axis not in records.cells.axes:
        raise DataError(f"sel: this survey has no axis of {axis}. Leave out {axis}=.")
    labels = records.cells.axes[axis]
    wanted = wanted.values.tolist() if is_labelled(wanted) else wanted
    compound = isinstance(wanted, tuple) and isinstance(labels[0], tuple)
    compound = compound and not any(isinstance(each, tuple) for each in wanted)
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str) and not compound
    kept = _positions(labels, list(wanted) if several else [wanted], axis)
    if axis == "season" and (np.diff(kept) != 1).any():
        warn(
            "uneven_times",
            f"sel: the seasons {listing(labels[kept])} do not follow each other, but a model of "
            "change takes each as one step after the last. For those, keep the seasons between.",
        )
    cells, made = records.cells, records.made.ravel()
    moved = np.full(len(labels), -1)
    moved[kept] = np.arange(len(kept))
    axes = {**cells.axes, axis: labels[kept]}
    if not several and axis != "site":
        del axes[axis]

    def remapped(flat: np.ndarray, along: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Which of these positions in a grid remain, and where they are in the new one."""
        shape = [len(cells.axes[each]) for each in along]
        at = dict(zip(along, np.unravel_index(flat, shape), strict=True))
        at[axis] = moved[at[axis]]
        rows, new = np.flatnonzero(at[axis] >= 0), np.zeros((), int)
        for each in (x for x in along if x in axes):
            new = new * len(axes[each]) + at[each][rows]
        return rows, np.broadcast_to(new, rows.shape)

    rows, positions = remapped(cells.positions(*cells.axes)[made], tuple(cells.axes))
    if not len(rows):
        raise DataError(f"sel: {axis} {listing(labels[kept])} was never surveyed. Choose another.")
    columns = dict(cells.columns)
    for name, (values, along, at) in cells.columns.items():
        if axis in along:
            own, new = remapped(np.arange(len(values)) if at is None else at, along)
            order, left = np.argsort(new), tuple(each for each in along if each in axes)
            if not left or not len(own):  # It is now the same everywhere.
                same = np.full(len(axes["site"]), own[0] if len(own) else -1)
                columns[name] = Column(pick(values, same), ("site",))
            else:
                columns[name] = Column(
                    pick(values, own[order]), left, None if at is None else new[order]
                )
    factors = {name: tuple(x for x in span if x in axes) for name, span in cells.factors.items()}
    grid = Cells(axes, columns, {name: span for name, span in factors.items() if span})
    chosen = SurveyRecords.from_list(records.y.ravel()[made][rows], positions, grid)
    freq = records.freq[kept] if records.freq is not None and axis == "site" else records.freq
    chosen = replace(chosen, freq=freq, names=records.names)
    return chosen.as_local() if records.local else chosen


def _positions(labels: pd.Index, wanted: list[Any], axis: str) -> Int[np.ndarray, " kept"]:
    known, kept = {label(each): k for k, each in enumerate(labels)}, []
    for each in wanted:
        name = label(each)
        if labels.dtype.kind == "M" and name not in known:
            name = label(pd.to_datetime(name, errors="coerce"))
        found = name if name in known else find_column(name, known, f"sel, {axis}")
        if found is None:
            raise DataError(f"sel: there is no {axis} {label(each)!r}. {nearest(each, known)}")
        kept.append(known[found])
    if not kept or len(set(kept)) < len(kept):
        raise DataError(f"sel: {axis}= must list at least one label, and none twice.")
    return np.array(kept)
