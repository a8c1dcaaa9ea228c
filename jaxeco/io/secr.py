"""Captures, traps and masks, from secr's text files or from tables, under one set of names."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxeco.errors import DataError, listing, warn
from jaxeco.io import roles
from jaxeco.io.ids import FAILED_FORMULA
from jaxeco.io.tables.columns import is_value, typed_columns
from jaxeco.io.tables.parquet import is_parquet
from jaxeco.io.tables.r_files import is_r_file
from jaxeco.io.tables.rows import Row, text_rows
from jaxeco.io.tables.table import Table, as_table, file_bytes, rows_table
from jaxeco.io.tables.workbooks import is_workbook
from jaxeco.io.text import decode, is_path

# secr's own names, and then others, which may also be those of covariates.
NAMES = {
    "season": ("season|session(id)?", "year|trip|period|sess|grid|survey"),
    "animal": ("(animal|individual)(id)?|id", "(tag|ring|band|ind|indiv)(id|no)?"),
    "occasion": ("occasion|occ", "night|day|so"),
    "trap": ("(trap|detector)(id)?", "(station|site|camera|loc|location|trap)(id|name|no)?|name"),
    "x": ("x|east(ing)?", "(utm|coord)(x|e|east|easting)|x(utm|coord|k?m)"),
    "y": ("y|north(ing)?", "(utm|coord)(y|n|north|northing)|y(utm|coord|k?m)"),
    "usage": ("usage|effort",),
}
TEXT = "|".join([NAMES["season"][0], NAMES["trap"][0], *NAMES["animal"], *NAMES["usage"]])


class Layout(NamedTuple):
    argument: str
    order: tuple[str, ...]  # of the columns in secr's file
    optional: tuple[str, ...]  # roles that only a name can give
    enough: tuple[set[str], ...]  # each is a set of roles that will do

    def named(self, columns: Sequence[Any], where: str, depth: int = 2) -> dict[str, Any]:
        """By secr's own names alone if `depth` is 1, as the optional roles always are."""
        names = {role: NAMES[role][:depth] for role in self.order}
        return roles.by_name(columns, names | {x: NAMES[x][:1] for x in self.optional}, where)

    def suffices(self, found: Any) -> bool:
        return any(each <= set(found) for each in self.enough)

    def is_header(self, words: list[str]) -> bool:
        known = (x for x, names in NAMES.items() if roles.matching(words, "|".join(names)))
        return self.suffices(set(known))


_CAPTURES = Layout(
    "captures",
    ("season", "animal", "occasion", "trap"),
    ("x", "y"),
    ({"animal", "occasion", "trap"}, {"animal", "occasion", "x", "y"}),
)
_TRAPS = Layout("traps", ("trap", "x", "y"), ("season", "usage"), ({"x", "y"},))
_MASK = Layout("mask", ("x", "y"), (), ({"x", "y"},))


class Named(NamedTuple):
    table: Table  # with its columns called by their roles
    taken: dict[str, Any]  # what the column of each role was called


def _split_comment(line: str, values: int) -> tuple[str, str]:
    """A # that begins a word is part of it, as in a tag's number, until a row has its `values`."""
    for mark in re.finditer(r'^[\s"]*#|(?<=\s)#', line):
        before, after = line[: mark.start()], line[mark.end() :]
        full = len(re.findall(r"[^\s,;]+", before)) >= values and not FAILED_FORMULA.match(
            f"#{after}"
        )
        if not before or (
            before.count('"') % 2 == 0 and (full or after[:1].isspace() or not after)
        ):
            return before, after
    return line, ""


def _read(source: Any, layout: Layout) -> tuple[Table, bool]:
    """The table, and whether it has a header. If not, its columns are named by secr's order."""
    raw, name = file_bytes(source) if is_path(source) else (None, "")
    if raw is None or is_workbook(raw) or is_parquet(raw, name) or is_r_file(raw, name):
        table = as_table(source, layout.argument, text=TEXT)
        return table, not all(re.fullmatch("V?[0-9]+", str(x)) for x in table.frame.columns)
    lines, heading, begun = decode(raw, name, None).split("\n"), "", False
    for k, line in enumerate(lines):
        lines[k], comment = _split_comment(line, len(layout.order))
        begun = begun or bool(lines[k].strip(" \t,;"))
        heading = comment if not begun and comment.strip(" \t,;") else heading
    rows, delimiter = text_rows(text := "\n".join(lines), name, None)
    if delimiter == "\t" and len({len(row.cells) for row in rows}) > 1:
        spaced, _ = text_rows(text, name, " ")
        if not any(layout.is_header(row.cells) for row in rows[:12]):
            rows, delimiter = spaced, " "
    if not rows:
        raise DataError(f"{name} has no rows of data. Check that it is the right file.")
    start = next((k for k, row in enumerate(rows[:12]) if any(map(is_value, row.cells[:3]))), 0)
    if (top := _header_row(rows, start, layout)) is None:
        words = re.findall(r'[^\s,;"/]+', heading)
        return _in_secrs_order(rows[start:], words, name, delimiter, layout)
    header, body = rows[top], rows[top + 1 :]
    if layout is _TRAPS and _lacks_usage(header, body):
        table, _ = _in_secrs_order(body, header.cells, name, delimiter, layout)
        own = dict(zip(table.frame.columns, header.cells[:3], strict=False))
        return replace(table, frame=table.frame.rename(columns=own)), True
    ids = header.cells if layout is _CAPTURES else header.cells[:1]
    if delimiter != " " and layout.is_header(header.cells) and not heading:
        return as_table(source, ids=ids, text=TEXT), True
    return rows_table(rows[top:], name, header.line, delimiter, ids=ids, text=TEXT), True


def _header_row(rows: list[Row], first: int, layout: Layout) -> int | None:
    """The row with the names that the table needs; or else any header above the `first` data."""
    for k, row in enumerate(rows[:12]):
        if layout.is_header(row.cells):
            return k
    if not first:
        return None
    words, known = rows[first - 1].cells, "|".join(x for each in NAMES.values() for x in each)
    named = len(words) >= len(layout.order) and roles.matching(words, known)
    return first - 1 if named or len(words) == len(rows[first].cells) else None


def _lacks_usage(header: Row, body: list[Row]) -> bool:
    """Whether cells with no heading are secr's usage and covariates, and not R's row names."""
    spare = len(body[0].cells) - len(header.cells) if body and len(header.cells) > 2 else 0
    digits = all(re.fullmatch("[01]{2,}", row.cells[-1]) for row in body)
    placed = roles.matching(header.cells[:1], "|".join([*NAMES["x"], *NAMES["y"]]))
    return not placed and spare != 0 and (spare > 1 or _has_slash(body) or (spare == 1 and digits))


def _has_slash(rows: list[Row]) -> bool:
    """Whether the rows have secr's mark between a trap's usage and its covariates."""
    return all(re.match("[0-9. ]*/", " ".join(row.cells[3:])) for row in rows)


def _in_secrs_order(
    rows: list[Row], words: list[str], name: str, delimiter: str, layout: Layout
) -> tuple[Table, bool]:
    """Rows with no header but the `words` of a comment, which count as one if they can be."""
    width = max(max(k for k, cell in enumerate(row.cells, 1) if cell) for row in rows)
    names, whole = list(layout.order), layout.is_header(words)
    if layout is _TRAPS:
        whole = whole and bool(roles.matching(words, "|".join([*NAMES["trap"], "id"])))
    if headed := whole and len(set(words)) == len(words) == width and not _has_slash(rows):
        names = words
    else:
        lead = layout.named(words[: len(names)], name) if whole else {}
        if headed := set(lead) == set(names):
            names = words[: len(names)]
        if layout is _TRAPS:
            names, width = [*names, "usage"], _join_usage(rows)
        own = [x for x in words if x != "/" and not roles.matching([x], NAMES["usage"][0])]
        more = width - len(names)
        own = own[len(own) - more :] if len(own) == width - (layout is _TRAPS) else []
        names += own if len({*names, *own}) == width else [f"V{k + 1}" for k in range(more)]
    for row in rows:
        # secr marks a season with no captures by the animal NONE, whose row may be short.
        if row.cells[1:2] == ["NONE"]:
            row.cells.extend(["NA"] * (len(names) - len(row.cells)))
        if len(row.cells) < len(names):
            raise DataError(
                f"{name}, line {row.line} has {len(row.cells)} values, but {len(names)} are "
                f"needed: {', '.join(names)}. Write NA for one that is missing."
            )
    lines = [row.line for row in rows]
    columns = typed_columns(
        {each: [row.cells[k] for row in rows] for k, each in enumerate(names)},
        lambda position: f"{name}, line {lines[position]}",
        decimal=None,
        dayfirst=None,
        semicolons=delimiter == ";",
        text=roles.matching(names, TEXT),
    )
    return Table(pd.DataFrame(columns, index=pd.RangeIndex(len(rows))), name, lines), headed


def _join_usage(rows: list[Row]) -> int:
    """Make one cell of all that comes between a trap's place and the slash. Gives the width."""
    for row in (each for each in rows if len(each.cells) > 2):
        usage, _, rest = "\n".join(row.cells[3:]).partition("/")
        attached, *cells = rest.split("\n")
        row.cells[3:] = [" ".join(usage.split()) or "NA", *attached.split(), *cells]
    return max(4, *(k for row in rows for k, cell in enumerate(row.cells, 1) if cell))


def _find(source: Any, layout: Layout) -> tuple[Table, dict[str, Any]]:
    """A table, and the column of each role: by name; or by secr's order, if no name is against."""
    table, headed = _read(source, layout)
    columns, where = list(table.frame.columns), table.source
    found = layout.named(columns, where, depth=1)
    if layout.suffices(found):
        if not headed:
            called = {role: f"column {columns.index(role) + 1}" for role in found}
            return replace(table, frame=table.frame.rename(columns=called)), called
        return table, found
    found = layout.named(columns, where)
    placed = roles.by_position(columns, found, layout.order)
    if placed is None and not layout.suffices(found):
        needed = [each for each in layout.order if each in layout.enough[0] or each == "trap"]
        raise DataError(
            f"{where} needs the columns {listing(needed)}, but has {listing(columns)}. Rename them."
        )
    if placed is not None and headed:
        roles.warn_of_position(where, {k: x for k, x in placed.items() if k not in found})
    return table, placed or found


def _renamed(table: Table, found: dict[str, Any]) -> Named:
    for column in roles.matching((found[x] for x in "xy" if x in found), ".*km|l(on|at).*")[:1]:
        warn(
            "coordinate_units",
            f"{table.source}: by its name {column!r} is in degrees or kilometres, but it is read "
            "as metres. Convert the coordinates, and call them 'x' and 'y'.",
        )
    frame = table.frame.rename(columns={column: role for role, column in found.items()})
    if "usage" in frame and frame["usage"].isna().all():
        frame, found = frame.drop(columns="usage"), {k: x for k, x in found.items() if k != "usage"}
    return Named(replace(table, frame=frame), found)


def _warn_of_seasons(table: Table, found: dict[str, Any]) -> None:
    if "season" not in found:
        others = [x for x in table.frame.columns if x not in found.values()]
        alike = roles.matching(others, f"{NAMES['season'][1]}|(session|season).+")
        varying = [each for each in alike if table.frame[each].nunique() > 1]
        cure = "Call it 'season' if each is a population of its own, or else drop it."
        roles.warn_of_unused(table.source, varying, "the sessions", cure)


def capture_table(source: Any) -> Named:
    """`animal`, `occasion`, `trap` or else `x` and `y`, and any `season` and covariates."""
    table, found = _find(source, _CAPTURES)
    _warn_of_seasons(table, found)
    if "season" in found and len(table.frame) > 3 and table.frame[found["season"]].is_unique:
        warn(
            "column_roles",
            f"{table.source}: each row has a session of its own, so that column seems to hold row "
            "numbers. Delete it, or give the file a header.",
        )
    return _renamed(table, found)


def trap_table(source: Any) -> Named:
    """`trap`, `x`, `y`, and any `season`, `usage` and covariates."""
    table, found = _find(source, _TRAPS)
    frame, where = table.frame, table.source
    if "trap" not in found:
        first = frame.columns[0]
        # The first column is the format's own place for the names, if it can hold them.
        unique = [each for each in frame.columns if frame[each].is_unique or "season" in found]
        lead = first not in found.values() and first in unique and frame[first].dtype.kind == "O"
        named = roles.matching([first] if lead else unique, f"{NAMES['trap'][1]}|id")
        if named:
            found = {"trap": named[0], **found}
        elif first not in found.values():
            found = {"trap": first, **found}
            roles.warn_of_position(where, {"trap": first})
        elif isinstance(frame.index, pd.RangeIndex):
            # Rows could be counted from 0 or from 1, and a wrong guess would move every capture.
            raise DataError(f"{where} has no column 'trap'. Add the traps' names.")
        else:
            table = replace(table, frame=frame.assign(**{"row names": frame.index}))
            found = {"trap": "row names", **found}
    return _renamed(table, found)


def mask_table(source: Any) -> Named:
    """`x`, `y`, and any covariates."""
    if isinstance(source, np.ndarray) and source.ndim == 2:
        source = pd.DataFrame(source)
    return _renamed(*_find(source, _MASK))
