"""Grouping the rows of a long table by the columns that identify them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxeco.errors import DataError
from jaxeco.io.ids import check_ids
from jaxeco.io.names import find_column, label
from jaxeco.io.tables.table import Table

Codes = Int[np.ndarray, " rows"]


def group_rows(table: Table, columns: Sequence[Any]) -> tuple[Codes, pd.Index]:
    """Each row's position among the distinct ids, and those ids.

    Numbers, dates and categories are put in order; text is in order of first appearance.
    """
    parts = [_levels(table, column) for column in columns]
    if len(parts) == 1:
        return parts[0]
    codes = parts[0][0]
    for inner, levels in parts[1:]:
        codes = pd.factorize(codes * len(levels) + inner, sort=True)[0]
    first = first_rows(codes, int(codes.max()) + 1)
    return codes, pd.MultiIndex.from_arrays([levels[each[first]] for each, levels in parts])


def _levels(table: Table, column: Any) -> tuple[Codes, pd.Index]:
    values = table.frame[column]
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    text = values.dtype.kind in "OSUT" and not categorical
    codes, levels = pd.factorize(values, sort=not text)
    if (codes < 0).any():
        raise DataError(
            f"{table.place(column)(int(np.argmax(codes < 0)))}: the id is missing. "
            "Fill it in on every row."
        )
    levels = pd.Index(np.asarray(levels)) if categorical else levels
    check_ids(levels, lambda level: table.place(column)(int(np.argmax(codes == level))))
    if text and levels.inferred_type not in ("string", "mixed", "mixed-integer"):
        order = levels.argsort()
        codes, levels = np.argsort(order)[codes], levels[order].infer_objects()
    elif text:
        merged, levels = pd.factorize(pd.Index([label(each) for each in levels.tolist()]))
        codes, folded = merged[codes], levels.str.casefold()
        if not folded.is_unique:
            second = int(np.argmax(folded.duplicated()))
            raise DataError(
                f"{table.place(column)(int(np.argmax(codes == second)))}: {levels[second]!r} and "
                f"{levels[np.argmax(folded == folded[second])]!r} differ only in case. Spell them "
                "alike, or make the column a pandas Categorical if they are truly different."
            )
    return codes, levels.rename(column)


def numbers_in(text: str) -> list[int]:
    return [int(run[:18]) for run in re.findall("[0-9]+", text)]


def counting_order(texts: Sequence[str]) -> list[int] | None:
    """The order of text that differs only in its numbers ("v2", "v10"), by them; else None."""
    if len({re.sub("[0-9]+", "0", each) for each in texts}) > 1:
        return None
    return sorted(range(len(texts)), key=lambda i: numbers_in(texts[i]))


def first_rows(groups: Codes, size: int, rows: Codes | None = None) -> Int[np.ndarray, " groups"]:
    """The first row of each group, among `rows` if they are given; -1 where there is none."""
    rows = np.arange(len(groups)) if rows is None else rows
    first = np.full(size, len(groups))
    np.minimum.at(first, groups[rows], rows)
    return np.where(first < len(groups), first, -1)


def one_per_group(values: pd.Series, groups: Codes, size: int) -> pd.Series | tuple[int, int]:
    """Each group's value, missing ones aside; or two rows of one group that disagree."""
    plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    try:
        comparable = values.to_numpy() if plain else pd.factorize(values)[0]
    except TypeError:  # Cells that hold lists.
        comparable = pd.factorize(values.astype(str))[0]
    rows = np.flatnonzero(values.notna().to_numpy())
    first = first_rows(groups, size, rows)
    leaders = first[groups[rows]]
    differs = comparable[rows] != comparable[leaders]
    if differs.any():
        return int(leaders[np.argmax(differs)]), int(rows[np.argmax(differs)])
    return pick(values, first)


def pick(values: pd.Series, positions: Int[np.ndarray, " picked"]) -> pd.Series:
    """A new column of the values at these positions, missing at -1."""
    source = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    taken = pd.api.extensions.take(source, positions, allow_fill=True)
    return pd.Series(taken, dtype=taken.dtype, copy=False)


def disagreement(table: Table, column: Any, rows: tuple[int, int], within: str) -> str:
    """The start of a message about a column that should be constant."""
    one, other = (f"{label(table.frame[column].iloc[i])} on {table.row(i)}" for i in rows)
    return f"{table.source}: {str(column)!r} varies within {within}: it is {one} and {other}."


def unit_labels(table: Table, ids: Any, unit: str) -> pd.Index:
    """A label for each row, from the columns `ids` or else the index. Each row is one unit."""
    if ids is None:
        return own_labels(table.frame.index, table.source, unit)
    codes, levels = group_rows(table, table.names(ids, unit))
    if len(levels) < len(codes):
        second = int(np.argmax(pd.Index(codes).duplicated()))
        raise DataError(
            f"{table.source}: {unit} {label(levels[codes[second]])} is on both "
            f"{table.row(int(np.argmax(codes == codes[second])))} and {table.row(second)}. "
            f"This layout has one row for each {unit}: remove the duplicate, or name more columns "
            f"in {unit}=[...]."
        )
    return levels[codes]


def own_labels(index: pd.Index, where: str, unit: str) -> pd.Index:
    """A table's index as labels. Mere row numbers that repeat, as after a concat, start afresh."""
    for depth in range(index.nlevels):
        check_ids(index.unique(depth), lambda _: f"{where}, in the index")
    if index.is_unique:
        return index.copy(deep=True)
    if index.name is None and index.dtype.kind == "i":
        return pd.RangeIndex(len(index))
    raise DataError(
        f"{where}: {unit} {label(index[index.duplicated()][0])} is in the index twice. "
        f"Give each {unit} one row and its own label."
    )


def counting(size: int) -> pd.Index:
    return pd.RangeIndex(1, size + 1)


def hides_factor(column: Any, axis: str) -> bool:
    """Whether an id column has its axis's name, which should stay a factor and not a number."""
    return find_column(axis, [column], axis) is not None
