"""The arguments of `predict` and `total`, checked and turned into a request."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxeco.core.specification import Point, Specification
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import DataError, warn
from jaxeco.io.names import find_column
from jaxeco.io.values import as_numbers
from jaxeco.results.prediction.estimates import natural
from jaxeco.results.prediction.grouping import Summing, axis_called, groups_of, names_in
from jaxeco.results.prediction.newdata import new_rows, own_names
from jaxeco.results.prediction.predictand import Request, request

_SHRUNK, _MANY_VALUES = 0.02, 5


def _ranges(spec: Specification, part: str) -> dict[str, tuple[float, float]]:
    """The least and greatest fitted value of each numeric covariate."""
    if (key := ("ranges", part)) not in spec.cache:
        grid, encoding = spec.family.parts(spec.data)[part], spec.predictors[part].encoding
        columns = encoding.fitted_values(grid.cells).items() if encoding.covariates() else ()
        offsets = {name for each in encoding.formula.offsets for name in each.columns}
        values = {
            name: pd.to_numeric(column[grid.used.ravel()], errors="coerce").astype(float)
            for name, (column, is_factor) in columns
            if not is_factor and name not in offsets
        }
        spec.cache[key] = {name: (each.min(), each.max()) for name, each in values.items()}
    return spec.cache[key]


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


def warn_of_extrapolation(asked: Request, rows: Cells) -> None:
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


def _known(asked: Request) -> Bool[np.ndarray, " rows"]:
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


def _own_weights(asked: Request) -> Float[np.ndarray, " rows"]:
    """How often each of the data's own rows counts: its unit's frequency, or 0 if it is unused."""
    spec, cells = asked.spec, asked.quantity.grid
    weights, first = np.ones(cells.size), next(iter(cells.axes))
    if (spec.weights != 1).any() and len(cells.axes[first]) == len(spec.weights):
        weights = spec.weights[cells.positions(first)]
    if len(asked.designs) == 1 and {"visit", "occasion"} & cells.axes.keys():
        part = spec.family.parts(spec.data)[next(iter(asked.designs))]
        if part.cells.dims == cells.dims:
            # Staying, or being in the first state, is the complement of the cells that are used.
            axes = list(cells.axes)[: -1 if part.multinomial else None]
            used = np.broadcast_to(part.used, part.cells.shape).ravel()
            weights = weights * np.isin(cells.positions(*axes), part.cells.positions(*axes)[used])
    elif isinstance(data := spec.data, SurveyRecords) and [*cells.axes] == [*data.cells.axes]:
        made = data.cells.positions(*cells.axes)[data.made.ravel()]
        weights = weights * np.isin(cells.positions(*cells.axes), made)
    return weights


def _given_weights(weights: Any, cells: Cells) -> Float[np.ndarray, " rows"]:
    if isinstance(weights, str):
        values = as_numbers(cells.column(weights, "weights"), cells.place)
    else:
        first = next(iter(cells.axes))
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


def _summing(asked: Request, by: Any, weights: Any, *, own: bool, total: bool) -> Summing:
    cells, known = asked.quantity.grid, _known(asked)
    weight = _own_weights(asked) if own else np.ones(cells.size)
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
    sums = np.bincount(group, weight[rows])
    return Summing(rows, group, weight[rows] / sums[group], sums if total else 1 + 0 * sums, index)


def _outcome_axes(asked: Request) -> list[str]:
    """The axes that say what a row is the chance of. A mean across them has no meaning."""
    axes, parts = asked.quantity.grid.axes, asked.spec.family.parts(asked.spec.data)
    if any(parts[name].multinomial for name in asked.designs):
        return [axis for axis in axes if axis in ("state", "observed", "to_state")]
    return ["species", "given"] if "given" in axes else ["present"] * ("present" in axes)


def _seasons_of(spec: Specification, rows: Cells, by: list[str]) -> list[str]:
    """The column by which new rows are of several seasons, unless `by` has it already."""
    cells: Cells | None = getattr(spec.data, "cells", None)
    if cells is None or "season" not in cells.axes or not rows.has("season"):
        return []
    own = [names[0] for factor, names, _ in own_names(spec) if factor == "season"]
    if any(find_column(each, by, "by") for each in ("season", *own)):
        return []
    built_in = cells.varies_along("season") == ("season",)
    return ["season"] * (built_in and rows.column("season", "newdata").nunique() > 1)


def question(
    spec: Specification,
    part: str,
    newdata: Any,
    groups: str | None,
    by: Any = None,
    weights: Any = None,
    *,
    total: bool = False,
) -> Request:
    rows = new_rows(spec, newdata)
    asked = request(spec, part, rows, groups)
    if rows is not None:
        warn_of_extrapolation(asked, rows)
    if by is None and not total:
        return asked
    spec.require_all_rows("Adding up predictions")
    names = names_in(by)
    if total and "season" in (grid := asked.quantity.grid).axes:
        names += ["season"] * all(grid.varies_along(each) != ("season",) for each in names)
    elif total and rows is not None:
        names += _seasons_of(spec, rows, names)
    named = {axis_called(asked.quantity.grid, each) for each in names}
    outcomes = _outcome_axes(asked)
    # The sites in any occupied state are worth adding up, and the chances of every move are not.
    names += [
        axis for axis in outcomes if axis not in named and not (total and outcomes == ["state"])
    ]
    return asked._replace(summing=_summing(asked, names, weights, own=rows is None, total=total))
