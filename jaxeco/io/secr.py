"""Captures, traps and masks, from secr's text files or from tables, under one set of names."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.errors import DataError, listing
from jaxeco.io.names import label
from jaxeco.io.tables.columns import is_value, typed_columns
from jaxeco.io.tables.parquet import is_parquet
from jaxeco.io.tables.r_files import is_r_file
from jaxeco.io.tables.rows import Row, text_rows
from jaxeco.io.tables.table import Table, as_table
from jaxeco.io.tables.workbooks import is_workbook
from jaxeco.io.text import decode, is_path, read_bytes
from jaxeco.io.values import as_numbers

_NAMES = {
    "season": r"season|session(?:[._ ]?id)?",
    "animal": r"(?:animal|individual)(?:[._ ]?id)?|id",
    "occasion": r"occasion|occ",
    "trap": r"(?:trap|detector)(?:[._ ]?id)?",
    "x": r"x|east(?:ing)?",
    "y": r"y|north(?:ing)?",
    "usage": r"usage|effort",
}
_TEXT = "|".join(_NAMES[name] for name in ("animal", "trap", "usage"))
_CAPTURES, _TRAPS, _MASK = ["season", "animal", "occasion", "trap"], ["trap", "x", "y"], ["x", "y"]


def _role(name: Any) -> str | None:
    text = str(name).strip("# ")
    return next((role for role, x in _NAMES.items() if re.fullmatch(x, text, re.IGNORECASE)), None)


def _secr_rows(source: Any, numeric: int) -> tuple[list[Row], list[str], str, str] | None:
    """The rows, the words of the heading, the file's name and its delimiter. None for a table.

    A heading is the last comment before the data, or a row with a word in the `numeric` column.
    """
    if not is_path(source):
        return None
    raw, name = read_bytes(source)
    if is_workbook(raw) or is_parquet(raw, name) or is_r_file(raw, name):
        return None
    lines, heading, begun = decode(raw, name, None).split("\n"), "", False
    for k, line in enumerate(lines):
        # A # inside a word belongs to it, as in a tag's number.
        lines[k], *comment = re.split(r'^[\s"]*#|(?<=\s)#(?=\s)', line, maxsplit=1)
        begun = begun or bool(lines[k].strip(" \t,;"))
        heading = comment[0] if comment and not begun and comment[0].strip() else heading
    text = "\n".join(lines)
    rows, delimiter = text_rows(text, name, None)
    if delimiter == "\t" and len({len(row.cells) for row in rows}) > 1:
        rows, delimiter = text_rows(text, name, " ")
    if any(
        {"x", "y"} <= (roles := set(map(_role, row.cells))) or "occasion" in roles
        for row in rows[:12]
    ):
        return None
    words = re.findall(r'[^\s,;"]+', heading)
    if len(rows) > 1 and not any(map(is_value, rows[0].cells)) and len(rows[0].cells) > numeric:
        words, rows = rows[0].cells, rows[1:]
    if not rows:
        raise DataError(f"{name} has no rows of data. Check that it is the right file.")
    return rows, words, name, delimiter


def _table(rows: list[Row], names: list[str], words: list[str], name: str, delimiter: str) -> Table:
    """Columns beyond `names` take the heading's last words, or are V1, V2 and so on."""
    used = [max(k for k, cell in enumerate(row.cells, 1) if cell) for row in rows]
    width = max(*used, len(names))
    for row in rows:
        if len(row.cells) < width:
            raise DataError(
                f"{name}, line {row.line} has {len(row.cells)} values, but {width} are needed: "
                f"{', '.join(names)}, and any covariates. Write NA for one that is missing."
            )
    more = width - len(names)
    own = [word for word in words if _role(word) != "usage" and word != "/"]
    own = own[len(own) - more :] if len(own) == width - ("usage" in names) else []
    if len({*names, *own}) < width:
        own = [f"V{k + 1}" for k in range(more)]
    lines = [row.line for row in rows]
    columns = typed_columns(
        {each: [row.cells[k] for row in rows] for k, each in enumerate(names + own)},
        lambda position: f"{name}, line {lines[position]}",
        decimal=None,
        dayfirst=None,
        semicolons=delimiter == ";",
        ids=[],
        text=[each for each in names if each in ("animal", "trap", "usage")],
    )
    return Table(pd.DataFrame(columns, index=pd.RangeIndex(len(rows))), name, lines)


def _renamed(table: Table, roles: list[str], needed: list[set[str]], order: list[str]) -> Table:
    """Columns are found by name; or by secr's `order`, if no name contradicts it."""
    columns = list(table.frame.columns)
    found = {each: role for each in columns if (role := _role(each)) in roles}
    for role in roles:
        if len(alike := [each for each in found if found[each] == role]) > 1:
            raise DataError(
                f"{table.source}: each of {listing(alike)} could be the {role}. Rename the others."
            )
    if not any(each <= set(found.values()) for each in needed):
        by_place = dict(zip(columns, order, strict=False))
        if len(by_place) < len(order) or any(
            by_place.get(each) != role for each, role in found.items() if role in order
        ):
            raise DataError(
                f"{table.source} needs the columns {listing(x for x in order if x in needed[0])}, "
                f"but has {listing(columns)}. Rename them."
            )
        found |= by_place
    return replace(table, frame=table.frame.rename(columns=found))


def capture_table(source: Any) -> Table:
    """`animal`, `occasion`, `trap` or else `x` and `y`, and any `season` and covariates."""
    if (found := _secr_rows(source, 2)) is not None:
        # secr marks a season with no captures by the animal NONE, whose row may be short.
        width = max(len(row.cells) for row in found[0])
        for row in found[0]:
            row.cells.extend(["NA"] * (width - len(row.cells)) * (row.cells[1:2] == ["NONE"]))
        return _table(found[0], _CAPTURES, *found[1:])
    needed = [{"animal", "occasion", "trap"}, {"animal", "occasion", "x", "y"}]
    table = as_table(source, "captures", text=_TEXT)
    return _renamed(table, [*_CAPTURES, "x", "y"], needed, _CAPTURES)


def trap_table(source: Any) -> Table:
    """`trap`, `x`, `y`, and any `season`, `usage` and covariates."""
    if (found := _secr_rows(source, 1)) is not None:
        rows, words, name, delimiter = found
        for row in rows:
            usage, _, covariates = " ".join(row.cells[3:]).partition("/")
            row.cells[3:] = [usage.strip() or "NA", *covariates.split()]
            if len(row.cells) < 4:
                raise DataError(f"{name}, line {row.line}: give a trap's name, its x and its y.")
        return _table(rows, [*_TRAPS, "usage"], words, name, delimiter)
    table = as_table(source, "traps", text=_TEXT)
    roles = list(map(_role, table.frame.columns))
    if "trap" not in roles and {"x", "y"} <= set(roles):
        frame = table.frame
        if roles[0] in (None, "animal"):
            frame = frame.rename(columns={frame.columns[0]: "trap"})
        elif isinstance(frame.index, pd.RangeIndex):
            # Rows could be counted from 0 or from 1, and a wrong guess would move every capture.
            raise DataError(f"{table.source} has no column 'trap'. Add the traps' names.")
        else:
            frame = frame.assign(trap=frame.index)
        table = replace(table, frame=frame)
    return _renamed(table, [*_TRAPS, "season", "usage"], [set(_TRAPS)], _TRAPS)


def mask_table(source: Any) -> Table:
    """`x`, `y`, and any covariates."""
    if (found := _secr_rows(source, 1)) is not None:
        return _table(found[0], _MASK, *found[1:])
    if isinstance(source, np.ndarray) and source.ndim == 2:
        source = pd.DataFrame(source)
    return _renamed(as_table(source, "mask"), _MASK, [set(_MASK)], _MASK)


def usage_of(table: Table) -> Float[np.ndarray, "traps occasions"] | None:
    """Effort, written as 0s and 1s with nothing between them, or as numbers with spaces."""
    if "usage" not in table.frame or table.frame["usage"].isna().all():
        return None
    texts = ["" if pd.isna(each) else label(each) for each in table.frame["usage"]]
    binary = all(re.fullmatch("[01]+", each) for each in texts)
    # 10 or 100 for every trap is an amount: as occasions, all but the first would be empty.
    binary = binary and not all(re.fullmatch("10+", each) for each in texts)
    cells = [list(each) if binary else each.split() for each in texts]
    place = table.place("usage")
    for k, each in enumerate(cells):
        if len(each) != (most := max(map(len, cells))):
            raise DataError(
                f"{place(k)} gives the effort on {len(each)} occasion(s), but other traps give "
                f"{most}. Write 0 where a trap was not set, and put / before any covariates."
            )
    return as_numbers(np.array(cells, object), lambda at: place(at // len(cells[0])))
