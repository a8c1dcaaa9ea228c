"""Covariates given as arrays or labelled tables, lined up with the observations."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxeco.data.cells import Cells, Column
from jaxeco.data.keys import pick
from jaxeco.errors import DataError, listing
from jaxeco.io.names import label
from jaxeco.io.tables.table import as_table
from jaxeco.io.text import is_path
from jaxeco.io.values import as_array, as_pandas


def named(covariates: Any, argument: str) -> dict[str, Any]:
    """A table or mapping of covariates as a dict."""
    if covariates is None:
        return {}
    covariates = as_table(covariates).frame if is_path(covariates) else as_pandas(covariates)
    if isinstance(covariates, pd.Series) and covariates.name is not None:
        covariates = covariates.to_frame()
    if not isinstance(covariates, Mapping | pd.DataFrame):
        raise DataError(
            f"{argument} must be a DataFrame or a dict such as {{'name': values}}, so that each "
            f"covariate has a name, not a {type(covariates).__name__}."
        )
    found = {str(name): as_pandas(values) for name, values in covariates.items()}
    if len(found) < len(covariates.keys()):
        raise DataError(f"{argument}: two covariates have one name. Give each its own.")
    return found


def first_index(*candidates: Any) -> pd.Index | None:
    """The index of the first of these that has one."""
    return next((c.index for c in candidates if isinstance(c, pd.Series | pd.DataFrame)), None)


def _is_plain(values: Any) -> TypeGuard[Sequence[Any]]:
    return isinstance(values, list | tuple | pd.Categorical) or (
        isinstance(values, np.ndarray) and values.ndim == 1
    )


def by_id(covariates: dict[str, Any], ids: pd.Index | None) -> dict[str, Any]:
    """Index a table of covariates by its own column of ids, if it has one named like `ids`."""
    key = covariates.get(str(ids.name)) if ids is not None and ids.name is not None else None
    # A plain list that is not these ids, such as a grouping of the same name, goes by position.
    if ids is not None and _is_plain(key) and set(map(label, key)) == set(map(label, ids)):
        covariates = {
            name: pd.Series(values) if _is_plain(values) and len(values) == len(key) else values
            for name, values in covariates.items()
        }
        key = pd.Series(key)
    if not isinstance(key, pd.Series) or key.index.name is not None:
        return covariates
    return {
        name: values.set_axis(pd.Index(key))
        if isinstance(values, pd.Series) and values.index.equals(key.index)
        else values
        for name, values in covariates.items()
    }


def aligned(values: Any, ids: pd.Index | None, where: str, unit: str) -> Any:
    """A Series or DataFrame in the order of `ids`. Anything else goes by position."""
    if ids is None or not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(ids):
        return values
    theirs, ours = values.index, ids
    if theirs.dtype != ours.dtype or theirs.nlevels != ours.nlevels:
        theirs, ours = (pd.Index([label(each) for each in index]) for index in (theirs, ours))
    cure = "Index both by the same ids, or pass plain arrays to match rows by position."
    for index in (theirs, ours):
        if not index.is_unique:
            twice = label(index[index.duplicated()][0])
            raise DataError(f"{where}: {unit} {twice} has more than one row. {cure}")
    positions = theirs.get_indexer(ours)
    if (positions < 0).any():
        lacking = listing(ours[positions < 0], 5)
        raise DataError(f"{where} has no row for {unit} {lacking}. {cure}")
    if len(theirs) > len(ours):
        extra = listing(theirs[~theirs.isin(ours)], 5)
        raise DataError(f"{where} has rows for {unit} {extra}, which the data lack. {cure}")
    return values.take(positions)


def interleave(columns: Sequence[pd.Series]) -> pd.Series:
    """Columns of one covariate as a new flat column, row by row, in a type that holds them all."""
    if all(isinstance(each.dtype, np.dtype) and each.dtype.kind in "iuf" for each in columns):
        return pd.Series(np.stack([each.to_numpy() for each in columns], 1).ravel(), copy=False)
    # A column with nothing in it says nothing about the type.
    filled = np.array([each.notna().any() for each in columns])
    parts = [each for each, kept in zip(columns, filled, strict=True) if kept] or columns[:1]
    joined = pd.concat(parts, ignore_index=True)
    if pd.api.types.infer_dtype(joined) in ("mixed", "mixed-integer"):
        joined = joined.map(lambda v: v if isinstance(v, str) else label(v), na_action="ignore")
    rows = len(columns[0])
    positions = (np.cumsum(filled) - 1) * rows + np.arange(rows)[:, None]
    return pick(joined, np.where(filled, positions, -1).ravel())


def flat(values: Any, where: str) -> tuple[pd.Series, tuple[int, ...]]:
    """A covariate as a new flat column, and the shape that it had."""
    if isinstance(values, pd.DataFrame) and values.size:
        return interleave([column for _, column in values.items()]), values.shape
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return as_pandas(pd.Series(values, copy=True).reset_index(drop=True)), values.shape
    array = as_array(values, where)
    cells = array.ravel().tolist() if array.dtype == object else array.flatten()
    return as_pandas(pd.Series(cells, copy=False)), array.shape


def unit_columns(
    covariates: dict[str, Any], ids: pd.Index | None, size: int, argument: str, unit: str
) -> Iterator[tuple[str, Column]]:
    """Covariates that have one value for each unit."""
    for name, given in covariates.items():
        where = f"{argument}[{name!r}]"
        values, shape = flat(aligned(given, ids, where, unit), where)
        if shape not in ((size,), (size, 1)):
            raise DataError(f"{where} has shape {shape}. Give one value for each {unit}: {size}.")
        yield name, Column(values, (unit,))


def grid_columns(
    covariates: dict[str, Any],
    ids: pd.Index | None,
    sizes: dict[str, int],
    argument: str,
    *,
    intervals: bool = False,
) -> Iterator[tuple[str, Column]]:
    """Covariates over the grid `sizes`, or over its last axis alone.

    With `intervals` the last axis may be one short: each value then belongs to an interval's start.
    """
    axes, full = tuple(sizes), tuple(sizes.values())
    for name, given in covariates.items():
        where = f"{argument}[{name!r}]"
        if isinstance(given, pd.DataFrame):
            given = aligned(given, ids, where, axes[0])
        values, shape = flat(given, where)
        if intervals and shape in ((*full[:-1], full[-1] - 1), (full[-1] - 1,)):
            positions = np.arange(len(values)).reshape(shape)
            padded = np.concatenate([positions, np.full((*shape[:-1], 1), -1)], axis=-1)
            values, shape = pick(values, padded.ravel()), padded.shape
        if shape in (full, (full[0], int(np.prod(full[1:])))):
            yield name, Column(values, axes)
        elif shape == full[-1:]:
            yield name, Column(values, axes[-1:])
        else:
            raise DataError(
                f"{where} has shape {shape}. Give it shape {full}, which is {' x '.join(axes)}, "
                f"or one value for each {axes[-1]}: {full[-1]}."
            )


def gather(*groups: Any) -> dict[str, Column]:
    """Named columns from several sources, no name twice."""
    columns: dict[str, Column] = {}
    for group in groups:
        for name, column in group:
            if name in columns:
                raise DataError(f"Two covariates are called {name!r}. Rename one of them.")
            columns[name] = column
    return columns


def unit_frame(cells: Cells) -> pd.DataFrame:
    """A new table of the covariates that vary along the first axis alone."""
    units = cells.units
    columns = {name: each.values.array for name, each in units.columns.items()}
    return pd.DataFrame(columns, index=units.index.copy(), copy=True)


def describe(cells: Cells) -> list[str]:
    """A line for the covariates of each level, for a repr."""
    levels: dict[tuple[str, ...], list[str]] = {}
    for name, column in cells.columns.items():
        levels.setdefault(column.axes, []).append(name)
    return [f"  by {' and '.join(axes)}: {listing(names)}" for axes, names in levels.items()]


def renumbered(cells: Cells, axis: str, rows: Int[np.ndarray, " rows"]) -> Cells:
    """These rows of a grid, numbered afresh if one is taken twice."""
    taken = cells.take(axis, rows)
    if taken.axes[axis].is_unique:
        return taken
    axes = {**taken.axes, axis: pd.RangeIndex(len(rows))}
    return Cells(axes, taken.columns, taken.factors, taken.out_of_reach)


def cells_state(cells: Cells) -> dict[str, Any]:
    """A grid as plain values for a saved file. Lists keep the order, and allow any name."""
    return {
        "axes": [{"name": name, "labels": labels} for name, labels in cells.axes.items()],
        "columns": [
            {"name": name, "values": values.reset_index(drop=True), "axes": list(axes), "at": at}
            for name, (values, axes, at) in cells.columns.items()
        ],
        "factors": [{"name": name, "axes": list(axes)} for name, axes in cells.factors.items()],
        "out_of_reach": [{"name": name, "axis": axis} for name, axis in cells.out_of_reach.items()],
    }


def cells_from_state(state: dict[str, Any]) -> Cells:
    return Cells(
        {each["name"]: each["labels"] for each in state["axes"]},
        {
            each["name"]: Column(each["values"], tuple(each["axes"]), each["at"])
            for each in state["columns"]
        },
        {each["name"]: tuple(each["axes"]) for each in state["factors"]},
        {each["name"]: each["axis"] for each in state["out_of_reach"]},
    )
