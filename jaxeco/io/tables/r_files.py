"""Tables from R's .rds, .rda and .RData files."""

import bz2
import gzip
import io
import itertools
import lzma
import os
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.errors import DataError, listing, nearest, warn
from jaxeco.io.tables.r_objects import ATOMIC, RObject, workspace
from jaxeco.io.tables.rows import check_cells
from jaxeco.io.text import MAX_FILE_BYTES

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_WORKSPACE = re.compile(rb"RD[ABX][23]\r?\n(?=[ABX]\r?\n)")
_START = re.compile(_WORKSPACE.pattern + rb"|X\n\0\0\0[\x02\x03]")
_KINDS = {"CLO": "a function", "VEC": "a list", "S4": "an S4 object", "ENV": "an environment"}
_DEPTH = 3


def is_r_file(raw: bytes, name: str) -> bool:
    try:
        if _START.match(_unpacked(raw, 16)):
            return True
    except Exception:  # Each kind of packing has its own errors, which the reader reports.
        pass
    return os.path.splitext(name)[1].lower() in (".rds", ".rda", ".rdata")


def r_table(raw: bytes, name: str, sheet: str | int | None) -> tuple[pd.DataFrame, str]:
    """One data frame or matrix of a file, and its name for messages."""
    try:
        objects = _objects(raw, name)
        path, chosen = _choose(objects, name, sheet)
        name = f"{name}, object {path!r}" if path else name
        frame, left_out = _frame(chosen, name)
    except DataError:
        raise
    except Exception as error:  # The parser fails on a damaged file in many ways.
        raise DataError(
            f"{name} cannot be read as R data ({type(error).__name__}: {str(error)[:80]}). In R, "
            "save the table alone with saveRDS(table, file), or use write.csv."
        ) from None
    if left_out:
        warn(
            "unused_columns",
            f"{name}: the columns {listing(left_out)} do not hold one number, date or piece of "
            "text a row, and are left out. Convert or drop them in R.",
        )
    return frame, name


def _unpacked(raw: bytes, most: int) -> bytes:
    for magic, opener in _PACKED.items():
        if raw.startswith(magic):
            with opener(io.BytesIO(raw)) as file:
                return bytes(file.read(most))
    return raw[:most]


def _objects(raw: bytes, name: str) -> list[tuple[str, RObject]]:
    """The objects of a file by name. The one object of an .rds file has none."""
    from rdata.parser import parse_data

    data = _unpacked(raw, MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise DataError(f"{name} unpacks to over {MAX_FILE_BYTES:,} bytes. Save the table alone.")
    header = _WORKSPACE.match(data)
    data = data[header.end() :] if header else data
    if not re.match(rb"[ABX]\r?\n", data):
        raise DataError(
            f"{name} is not R data, or is packed in an unknown way. In R, save the table with "
            "saveRDS(table, file, compress='gzip')."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about attributes of functions, which are not read
        parsed = parse_data(data, expand_altrep=False, extension=".rds")
    encoding = parsed.extra.encoding or "utf-8"
    if header:
        return workspace(parsed.object, encoding)
    return [("", RObject(parsed.object, encoding))]


def _is_table(item: RObject) -> bool:
    if item.type == "VEC":
        return "data.frame" in item.words("class")
    return item.type in ATOMIC and len(item.shape) == 2


def _contents(objects: list[tuple[str, RObject]], depth: int) -> Iterator[tuple[str, RObject]]:
    """Each object, and what lists and S4 objects hold, named as R would: "frame@y", "data$y"."""
    for path, item in objects:
        yield path, item
        if depth and not _is_table(item):
            mark = "" if not path else "@" if item.type == "S4" else "$"
            parts = [(f"{path}{mark}{name}", each) for name, each in item.items()]
            yield from _contents(parts, depth - 1)


def _describe(item: RObject) -> str:
    if item.type in ATOMIC:
        return "a vector" if len(item.shape) < 2 else f"an array of {len(item.shape)} dimensions"
    return _KINDS.get(item.type, "an object of another kind")


def _choose(
    objects: list[tuple[str, RObject]], name: str, sheet: str | int | None
) -> tuple[str, RObject]:
    everything = list(_contents(objects, _DEPTH))
    tables = [(path, item) for path, item in everything if _is_table(item)]
    paths = [path for path, _ in tables]
    cure = "In R, make it a data frame and save that."
    if not tables:
        held = [(f"{path!r} is " if path else "") + _describe(item) for path, item in objects[:6]]
        raise DataError(f"{name} holds no table: {'; '.join(held) or 'it is empty'}. {cure}")
    if sheet is None:
        # A table inside a list is only a part of what was saved.
        if len(tables) == 1 and paths[0] in dict(objects):
            return tables[0]
        stem = os.path.splitext(os.path.basename(name))[0].casefold()
        likeliest = next((path for path in paths if path.casefold() == stem), paths[0])
        raise DataError(
            f"{name} has several objects, and its tables are {listing(paths)}. Choose one, as in "
            f"read_table(path, sheet={likeliest!r})."
        )
    if type(sheet) is int and 0 <= sheet < len(tables):
        return tables[sheet]
    if sheet in paths:
        return tables[paths.index(str(sheet))]
    if paths == [""]:
        raise DataError(f"{name} holds one table, which has no name. Leave out sheet=.")
    for path, item in everything:
        if path == sheet:
            raise DataError(
                f"{name}: {path!r} is {_describe(item)}, not a table. The tables are "
                f"{listing(paths)}."
            )
    raise DataError(f"{name}: there is no table {sheet!r}. {nearest(sheet, paths)}")


def _frame(table: RObject, name: str) -> tuple[pd.DataFrame, list[str]]:
    """A data frame or a matrix, and the names of any columns that cannot be kept."""
    if table.type == "VEC":
        index = _row_names(table.attribute("row.names"))
        check_cells(len(index) * len(table), name)
        found = [pair for title, item in table.items() for pair in _columns(title, item)]
    else:
        check_cells(max(table.shape[0], 1) * max(table.shape[1], 1), name)
        names = _dimnames(table, 0)
        index = pd.Index(names) if names else pd.RangeIndex(table.shape[0])
        found = list(_columns("", table))
    kept = [(title, values) for title, values in found if values is not None]
    if any(len(values) != len(index) for _, values in kept):
        raise ValueError("the columns differ in length")
    frame = pd.DataFrame(dict(enumerate(values for _, values in kept)), pd.RangeIndex(len(index)))
    frame = frame.set_axis(_unique([title for title, _ in kept]), axis=1).set_axis(index)
    return frame, [title for title, values in found if values is None]


def _unique(names: list[str]) -> list[str]:
    """R allows a name twice. As its make.unique does, call the second "y.1"."""
    taken: dict[str, None] = {}
    given = set(names)
    for name in names:
        numbered = (f"{name}.{k}" for k in itertools.count(1))
        free = (each for each in numbered if each not in taken and each not in given)
        taken[next(free) if name in taken else name] = None
    return list(taken)


def _row_names(names: RObject | None) -> pd.Index:
    if names is None:
        raise ValueError("a data frame has no row names")
    if names.type == "STR":
        return pd.Index(names.texts())
    numbers = names.numbers()
    # R keeps 1 to n as the pair NA, -n.
    if len(numbers) == 2 and np.isnan(numbers[0]):
        return pd.RangeIndex(abs(int(numbers[1])))
    counting = np.array_equal(numbers, np.arange(1, len(numbers) + 1))
    return pd.RangeIndex(len(numbers)) if counting else pd.Index(numbers.astype(int))


def _dimnames(matrix: RObject, axis: int) -> list[Any]:
    names = matrix.attribute("dimnames")
    along = None if names is None else names.items()[axis][1]
    return along.texts() if along is not None and along.type == "STR" else []


def _columns(title: str, item: RObject) -> Iterator[tuple[str, pd.Series | None]]:
    """A column, or those of a matrix or data frame that stands as one: y.1, y.2, as R prints."""
    if item.type == "VEC" and _is_table(item):
        for name, each in item.items():
            yield from _columns(f"{title}.{name}", each)
    elif item.type not in ATOMIC or len(item.shape) > 2:
        yield title, None
    elif title and item.shape[1:] in ((), (1,)):
        yield title, item.column()
    else:
        (rows, width), values = item.shape, item.column()
        for j, name in enumerate(_dimnames(item, 1) or [None] * width):
            own = f"{title}.{name or j + 1}" if title else name or f"V{j + 1}"
            yield own, values.iloc[j * rows : (j + 1) * rows].reset_index(drop=True)
