"""The arguments of `predict` and `total`, checked, and the rows that each mean or total has."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxeco.core.specification import Point, Specification
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, warn
from jaxeco.io.names import find_column
from jaxeco.io.values import as_numbers
from jaxeco.results.prediction.estimates import natural
from jaxeco.results.prediction.grouping import Summing, axis_called, groups_of, names_in
from jaxeco.results.prediction.newdata import as_given, new_rows, own_names
from jaxeco.results.prediction.predictand import Predictand, request

_SHRUNK, _MANY_VALUES = 0.02, 5


def _ranges(spec: Specification, part: str) -> dict[str, tuple[float, float]]:
    """The least and greatest fitted value of each numeric covariate."""

    def ranges() -> dict[str, tuple[float, float]]:
        grid, encoding = spec.family.parts(spec.data)[part], spec.predictors[part].encoding
        columns = encoding.fitted_values(grid.cells).items() if encoding.covariates() else ()
        offsets = {name for each in encoding.formula.offsets for name in each.columns}
        values = {
            name: pd.to_numeric(column[grid.used.ravel()], errors="coerce").astype(float)
            for name, (column, is_factor) in columns
            if not is_factor and name not in offsets
        }
        return {name: (each.min(), each.max()) for name, each in values.items()}

    return spec.remember(("ranges", part), ranges)


def _out_of_range(name: str, low: float, high: float, values: pd.Series, rows: Cells) -> str | None:
    """Far means by more than the whole width of the fitted range.

    Values in too small a unit can all lie just below the range, and then hardly vary.
    """
    if (far := ((values < 2 * low - high) | (values > 2 * high - low)).to_numpy()).any():
        row = int(far.argmax())
        return (
            f"newdata: {name} is far outside its fitted range, {low:.4g} to {high:.4g}, in "
            f"{far.sum():,} row(s), such as {values.iloc[row]:.4g} at {rows.place(row)}. "
            "The intervals do not allow for extrapolating. Check its units."
        )
    least, most, width = values.min(), values.max(), high - low
    shrunk = max(-least, most) < _SHRUNK * max(-low, high) and most - least < _SHRUNK * width
    if shrunk and values.nunique() >= _MANY_VALUES and (most < low or least > high):
        return (
            f"newdata: {name} runs from {least:.4g} to {most:.4g}, but was fitted from {low:.4g} "
            f"to {high:.4g}. Check its units."
        )
    return None


def warn_of_extrapolation(asked: Predictand, rows: Cells) -> None:
    for part in () if asked.spec.data.local else asked.designs:
        ranges, read = _ranges(asked.spec, part), rows
        if "Time" in ranges:  # which new rows may give by `time`, as labels
            read = asked.spec.predictors[part].encoding.resolved(rows)
        for name, (low, high) in ranges.items():
            if not read.has(name) or not high > low:
                continue
            values = pd.to_numeric(read.column(name, "newdata"), errors="coerce").astype(float)
            if warning := _out_of_range(name, low, high, values, rows):
                warn("extrapolation", warning)
                return


def _known(asked: Predictand) -> Bool[np.ndarray, " rows"]:
    """The rows that have all the covariates that they need."""
    parameters, rows = asked.spec.parameters, len(asked.positions)
    if not asked.designs:
        return np.ones(rows, bool)
    eta = asked.predictors(Point(parameters.start))
    known = np.all([np.isfinite(each).all(0) for each in eta.values()], axis=0)
    if asked.quantity.combine is not None and not known.all():
        # A row need not read all of its predictors.
        unsure = np.flatnonzero(~known)
        known[unsure] = np.isfinite(natural(asked.rows(unsure), Point(parameters.start[None]))[0])
    return known


def _weighted_axis(weights: Any, cells: Cells) -> str:
    """The first; or in a community, whose first is the species, the sites if the weights fit."""
    first, *others = cells.axes
    sites = next((x for x in others if x in ("site", "sample") and first == "species"), None)
    if sites is None or np.size(weights) == 1:
        return first
    if isinstance(weights, pd.Series):
        fit = [x for x in (sites, first) if cells.axes[x].isin(weights.index).all()]
        fit = [x for x in fit if len(cells.axes[x]) == len(weights)] or fit
    else:
        fit = [x for x in (sites, first) if len(cells.axes[x]) == np.size(weights)]
    if len(fit) > 1:
        warn(
            "column_roles",
            "weights could be of the species or of the sites, and are taken as the species'. "
            "Name a covariate instead.",
        )
    return fit[-1] if fit else first


def _given_weights(weights: Any, cells: Cells) -> Float[np.ndarray, " rows"]:
    if isinstance(weights, str):
        values = as_numbers(cells.column(weights, "weights"), cells.place)
    else:
        first = _weighted_axis(weights, cells)
        labels = cells.axes[first]
        if isinstance(weights, pd.Series) and not weights.index.equals(labels):
            if not weights.index.is_unique or not labels.isin(weights.index).all():
                raise DataError("weights: a Series must have the index of the rows. Pass an array.")
            weights = weights.reindex(labels)
        values = as_numbers(np.ravel(weights), lambda at: f"weights[{at}]")
        if len(values) not in (1, len(labels), cells.size):
            raise DataError(f"weights has {len(values):,} values, for {len(labels):,} rows.")
        values = values[cells.positions(first)] if len(values) == len(labels) else values
    return np.broadcast_to(values, cells.size)


def _summing(asked: Predictand, by: Any, weights: Any, *, total: bool) -> Summing:
    cells, known = as_given(asked.quantity.grid), _known(asked)
    weight = asked.quantity.at_risk() if asked.quantity.at_risk else np.ones(cells.size)
    if weights is not None:
        given = _given_weights(weights, cells)
        for row in np.flatnonzero(known & (weight > 0) & ~((given >= 0) & np.isfinite(given)))[:1]:
            raise DataError(f"weights is {given[row]:g} at {cells.place(row)}. Give 0 or more.")
        weight = np.where(weight > 0, weight * np.nan_to_num(given, nan=1), 0)
    if (lost := ~known & (weight > 0)).any():
        warn(
            "dropped",
            f"{lost.sum():,} row(s) lack a covariate, the first at "
            f"{cells.place(int(lost.argmax()))}, and are left out. Fill them in, or drop them.",
        )
    if not (rows := np.flatnonzero(known & (weight > 0))).size:
        raise DataError("There is no row to add up. Check the covariates and the weights.")
    group, index = groups_of(cells, names_in(by), rows)
    # A total over exclusive outcomes is the chance of any, in which each site counts once.
    pooled = asked.quantity.outcomes if asked.quantity.exclusive else ()
    site = cells.positions(*(axis for axis in cells.axes if axis not in pooled))[rows]
    once = ~pd.Index(site * len(index) + group).duplicated() if pooled else 1
    sums = np.bincount(group, weight[rows] * once)
    return Summing(rows, group, weight[rows] / sums[group], sums if total else 1 + 0 * sums, index)


def _is_split(spec: Specification, asked: Predictand, rows: Cells | None, axis: str) -> bool:
    """Whether the rows lie along one of the fitted data's axes, or new rows name several of it."""
    if axis in asked.quantity.grid.axes or rows is None or not rows.has(axis):
        return axis in asked.quantity.grid.axes
    cells: Cells | None = getattr(spec.data, "cells", None)
    hidden = cells is not None and axis in cells.axes and cells.varies_along(axis) != (axis,)
    return not hidden and rows.column(axis, "newdata").nunique() > 1


def _is_named(spec: Specification, grid: Cells, axis: str, by: list[str]) -> bool:
    if axis in grid.axes:
        return any(axis_called(grid, x) == axis or grid.varies_along(x) == (axis,) for x in by)
    own = [names[0] for factor, names, _ in own_names(spec) if factor == axis]
    return any(find_column(each, by, "by") for each in (axis, *own))


def _name_of(grid: Cells, axis: str) -> str:
    """A covariate may have taken an axis's name. The axis then goes by its column of ids."""
    hidden = axis in grid.axes and grid.varies_along(axis) != (axis,)
    return str(grid.axes[axis].name or axis) if hidden else axis


def predictand_of(
    spec: Specification,
    part: str,
    newdata: Any,
    groups: str | None,
    by: Any = None,
    weights: Any = None,
    *,
    total: bool = False,
    drawn: bool = False,
) -> Predictand:
    """Rows that are `drawn` are there for the user to add up."""
    rows = new_rows(spec, newdata)
    asked = request(spec, part, rows, groups, summed=total or drawn or by is not None)
    if rows is not None:
        warn_of_extrapolation(asked, rows)
    if by is None and not total:
        return asked
    spec.require_all_rows("Adding up predictions")
    names, quantity, rows = names_in(by), asked.quantity, rows and as_given(rows)
    apart = [axis for axis in quantity.never_added if total and _is_split(spec, asked, rows, axis)]
    apart = [axis for axis in apart if not _is_named(spec, quantity.grid, axis, names)]
    if rows is not None and "species" in apart and "species" not in quantity.grid.axes:
        apart.remove("species")  # the rows list the species, and at one site their sum is richness
        kept = [x for x in ("species", *apart) if rows.has(x)]
        if not names and pd.Index(groups_of(rows, kept)[0]).has_duplicates:
            warn(
                "species_added",
                "newdata has several rows for a species, and this total adds the species together. "
                'For a total of each, pass by="species".',
            )
    names += [_name_of(quantity.grid, axis) for axis in apart]
    if not (total and quantity.exclusive):
        named = {axis_called(quantity.grid, each) for each in names}
        names += [axis for axis in quantity.outcomes if axis not in named]
    return asked._replace(summing=_summing(asked, names, weights, total=total))
