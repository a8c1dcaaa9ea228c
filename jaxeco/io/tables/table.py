"""Tables from text files, spreadsheets, R's files, Parquet and DataFrames."""

import gzip
import io
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxeco import collector
from jaxeco.errors import DataError, choice, whole
from jaxeco.io.names import find_column, label, match_column
from jaxeco.io.r_missing import with_nan
from jaxeco.io.roles import matching
from jaxeco.io.tables.columns import typed_columns
from jaxeco.io.tables.header import extent, split_header
from jaxeco.io.tables.parquet import is_parquet, parquet_table
from jaxeco.io.tables.r_files import is_r_file, r_table
from jaxeco.io.tables.rows import Row, check_cells, text_rows
from jaxeco.io.tables.workbooks import is_workbook, workbook_rows
from jaxeco.io.text import MAX_FILE_BYTES, decode, is_path, read_bytes
from jaxeco.io.values import Place, as_numbers, as_pandas

_OTHER_READERS = {".inp": "read_mark", ".pao": "read_presence"}
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum):?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """A DataFrame that knows where its rows came from, for messages."""

    frame: pd.DataFrame
    source: str
    lines: Sequence[int] | None = None

    def row(self, position: int) -> str:
        if self.lines is None:
            return f"row {label(self.frame.index[position])}"
        return f"line {self.lines[position]}"

    def place(self, *columns: Any) -> Place:
        """Names a flat position among rows by these columns."""

        def place(position: int) -> str:
            row, column = divmod(position, len(columns))
            return f"{self.source}, {self.row(row)}, column {str(columns[column])!r}"

        return place

    def only(self, kept: Bool[np.ndarray, " rows"]) -> "Table":
        lines = None if self.lines is None else np.asarray(self.lines)[kept].tolist()
        return Table(self.frame[kept], self.source, lines)

    def name(self, name: Any, argument: str) -> Any:
        """The column that an argument names."""
        if not pd.api.types.is_hashable(name) or name is None:
            raise DataError(f"{argument} must be a column's name, not a {type(name).__name__}.")
        return match_column(name, self.frame.columns.tolist(), f"{argument}, in {self.source}")

    def names(self, names: Any, argument: str) -> list[Any]:
        """The columns that an argument names, one or several."""
        several = isinstance(names, Iterable) and not isinstance(names, str)
        if isinstance(names, set | frozenset | Mapping):
            raise DataError(f"{argument} must be a list of columns, in order.")
        found = [self.name(each, argument) for each in (names if several else [names])]
        if not found:
            raise DataError(f"{argument} names no column. Give at least one.")
        return found

    def numbers(self, columns: Sequence[Any]) -> Float[np.ndarray, "rows columns"]:
        """These columns as a new float array."""
        parts = [as_numbers(self.frame[each], self.place(each)) for each in columns]
        return np.stack(parts, axis=1)


def as_table(table: Any, argument: str = "table", ids: Any = (), text: str = "") -> Table:
    """What a user passed as a table, with at least one row. `ids` name its identifying columns.

    A file's columns whose `spelling` matches the pattern `text` are left as written.
    """
    if is_path(table):
        given = ids if isinstance(ids, list | tuple) else [ids]
        return _read(table, ids=[each for each in given if isinstance(each, str)], text=text)
    if isinstance(table, Mapping) and not hasattr(table, "to_pandas"):
        try:
            table = pd.DataFrame({name: with_nan(each) for name, each in table.items()})
        except (ValueError, TypeError) as error:
            raise DataError(f"{argument}: give every column one value a row ({error}).") from None
    table = as_pandas(table)
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"{argument} must be a DataFrame or a path, not a {type(table).__name__}.")
    if not len(table):
        raise DataError(f"{argument} has no rows, so there are no data. Check any filter on it.")
    _check_names([str(each) for each in table.columns.tolist()], argument)
    return Table(table, argument)


def read_table(
    path: str | os.PathLike[str],
    sheet: str | int | None = None,
    *,
    header: int | bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table as it was saved: delimited text, Excel, R's .rds, .rda or .RData, or Parquet.

    Titles above the header, empty rows and columns, and spaces round cells are dropped. NA, N/A,
    a blank, "." and "-" are missing. A column becomes numbers or dates if all of its cells are;
    ids such as 007 stay text. R's row names become the index, and columns with no name are
    called V1, V2 and so on. The options are needed only for a file that can be read in two ways,
    and the error then says which to pass. R's files and Parquet keep their own types.

    Args:
        path: The file.
        sheet: A sheet's name, or its position from 0. Needed if several sheets hold data. In
            an R file, the name of a data frame or matrix, such as "counts" or "frame@y".
        header: The line that names the columns, counted from 1; False if there is none.
        delimiter: The character between cells. A space stands for any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        encoding: The code page of a text file that is neither Unicode nor Western European.

    Raises:
        DataError: If the file is damaged or ambiguous. The message gives the line.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "ponds.csv")
        ...     _ = file.write_text("Ponds, 2024\\npond;depth\\n007;1,5\\n012;NA\\n")
        ...     read_table(file)
          pond  depth
        0  007    1.5
        1  012    NaN
    """
    if header is not None and not isinstance(header, bool):
        header = whole("header (a line of the file, or False for none)", header)
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1):
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    if decimal is not None:
        choice("decimal", decimal, ".,")
    if dayfirst is not None and not isinstance(dayfirst, bool):
        raise DataError(f"dayfirst must be True or False, not {dayfirst!r}.")
    return _read(path, sheet, header, delimiter, decimal, dayfirst, encoding).frame


def file_bytes(path: Any) -> tuple[bytes, str]:
    """A file's contents, unpacked if its name ends in .gz, and its name for messages."""
    raw, name = read_bytes(path)
    if name.lower().endswith(".gz"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"{name} cannot be unpacked ({error}). Use another copy.") from None
        if len(raw) > MAX_FILE_BYTES:
            raise DataError(
                f"{name} unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes. Read it with "
                "pandas, and pass the DataFrame."
            )
    return raw, name


@collector.paused()
def _read(
    path: Any,
    sheet: str | int | None = None,
    header: int | bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    ids: Sequence[Any] = (),
    text: str = "",
) -> Table:
    raw, name = file_bytes(path)
    reader = _OTHER_READERS.get(os.path.splitext(name)[1].lower())
    if reader and not is_ch_table(raw):
        raise DataError(f"{name} is not a plain table. Read it with {reader}(path).")
    if is_parquet(raw, name) or is_r_file(raw, name):
        options = {"header": header, "delimiter": delimiter, "decimal": decimal}
        return _typed(raw, name, sheet, {**options, "dayfirst": dayfirst, "encoding": encoding})
    if is_workbook(raw):
        if delimiter or encoding:
            raise DataError(f"{name} is a workbook. Leave out delimiter= and encoding=.")
        rows, sheet = workbook_rows(raw, name, sheet, decimal or ".")
        name = f"{name}, sheet {sheet!r}"
    elif sheet is not None:
        raise DataError(f"{name} is a text file, which has no sheets. Leave out sheet=.")
    else:
        decoded = decode(raw, name, encoding, reader="read_table")
        rows, delimiter = text_rows(decoded, name, delimiter)
    return rows_table(rows, name, header, delimiter, decimal, dayfirst, ids, text)


def rows_table(
    rows: list[Row],
    name: str,
    header: int | bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    ids: Sequence[Any] = (),
    text: str = "",
) -> Table:
    """The table that a file's rows of cells hold."""
    names, body = split_header(rows, name, header) if rows else (None, [])
    # Ids that are named only in the upper of two header rows are row names, as well as a column.
    named_above = bool(names and names[0] and not rows[-len(body) - 1].cells[0])
    body = _without_notes(body, name)
    if not body:
        raise DataError(f"{name} has no rows of data. Check that it is the right file.")
    cells, row_names = _columns(names, body, name)
    lines = [row.line for row in body]
    columns = typed_columns(
        cells,
        lambda position: f"{name}, line {lines[position]}",
        decimal=decimal,
        dayfirst=dayfirst,
        semicolons=delimiter == ";",
        ids=[row_names or "", *(find_column(each, cells, name) or "" for each in ids)],
        text=matching(cells, text) if text else [],
    )
    index = pd.Index(columns.pop(row_names)) if row_names else None
    if named_above and (first := next(iter(columns.values()))).is_unique and not first.hasnans:
        index = pd.Index(first)
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(body)))
    return Table(with_nan(frame if index is None else frame.set_axis(index)), name, lines)


def _typed(raw: bytes, name: str, sheet: str | int | None, options: dict[str, Any]) -> Table:
    """A file that states its columns' names and types, and so takes none of the `options`."""
    parquet = is_parquet(raw, name)
    for option, value in {**options, "sheet": sheet if parquet else None}.items():
        if value is not None:
            what = "a Parquet file" if parquet else "R data"
            raise DataError(f"{name} is {what}, to which {option}= does not apply. Leave it out.")
    frame, name = (parquet_table(raw, name), name) if parquet else r_table(raw, name, sheet)
    if not frame.size:
        raise DataError(f"{name} has no rows of data. Check that it is the right file.")
    _check_names([str(each) for each in frame.columns], name)
    return Table(with_nan(frame), name)


def is_ch_table(raw: bytes) -> bool:
    """Whether a file has a header with the column `ch`, as RMark's tables do."""
    start = raw[:4000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").lower()
    for line in start.splitlines()[:12]:
        # Comments, declarations and records end the search. A record's history may be CH.
        if re.search(rb"/\*|^\s*(?:proc\s|glabel)|\s[-0-9.]+\s*;\s*$", line):
            break
        cells = re.split(rb"""[\s,;"']+""", line)
        if b"ch" in cells and not re.search(rb"\s[-0-9.]+\s*;", line):
            return True
    return False


def _without_notes(body: list[Row], name: str) -> list[Row]:
    """The rows above any notes: lone pieces of text, set off by an empty line or a #."""
    end = len(body)
    while end and extent(body[end - 1].cells) == 1:
        end -= 1
    if 0 < end < len(body):
        note = body[end].cells[0]
        if note.startswith("#") or (body[end].line > body[end - 1].line + 1 and " " in note):
            body = body[:end]
    if len(body) > 2 and _TOTAL.fullmatch(body[-1].cells[0]):
        word = body[-1].cells[0]
        if not any(row.cells[0] == word for row in body[:-1]):
            raise DataError(
                f"{name}, line {body[-1].line}: the row {word!r} would count as data. "
                "Delete it, or rename it if it is not a sum of the others."
            )
    return body


def _columns(
    names: list[str] | None, body: list[Row], name: str
) -> tuple[dict[str, Sequence[str]], str | None]:
    """The cells by column, and which column holds R's row names, if one does."""
    used = max(extent(row.cells) for row in body)
    ids_first = len({row.cells[0] for row in body} - {""}) == len(body)
    lengths = Counter(len(row.cells) for row in body)
    if names is not None and lengths.keys() == {len(names) + 1} == {used} and ids_first:
        names = ["", *names]
    most = len(names) if names is not None else lengths.most_common(1)[0][0]
    least = extent(names) if names is not None else min(most, used)
    for row in body:
        if len(row.cells) < least or (len(row.cells) > most and extent(row.cells) > most):
            expected = f"the header has {least}" if names else f"most rows have {most}"
            raise DataError(
                f"{name}, line {row.line} has {len(row.cells)} cells, but {expected}. Write NA "
                "for a missing value, and put quotes round a cell that holds the delimiter."
            )
    width = max(least, used)
    check_cells(width * len(body), name)
    padded = (x if len(x) == width else x[:width] + [""] * (width - len(x)) for _, x in body)
    given = names or [""] * width
    kept = [
        (given[j] or f"V{j + 1}", cells)
        for j, cells in enumerate(zip(*padded, strict=True))
        # With no header, an empty column among the others is a visit that nobody made.
        if given[j] or names is None or any(cells)
    ]
    _check_names([each for each, _ in kept], name)
    has_row_names = names is not None and not names[0] and ids_first and len(kept) > 1
    return dict(kept), kept[0][0] if has_row_names else None


def _check_names(names: list[str], source: str) -> None:
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise DataError(f"{source}: several columns are called {twice!r}. Give each its own name.")
