"""Cutting a text file or a workbook into rows of cells."""

import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from jaxeco._errors import DataError, listing, nearest
from jaxeco.data.text import MAX_FILE_BYTES

MAX_TABLE_CELLS = 20_000_000
MAX_COLUMNS = 20_000

# In order of preference. A comma comes late, since it is also a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def text_rows(text: str, name: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows that are not empty, and the delimiter. A space stands for any run of spaces."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = delimiter or _find_delimiter(text)
    if delimiter in '"\r\n':
        raise DataError(f"{name}: {delimiter!r} cannot be a delimiter. Use a comma or a tab.")
    if delimiter != " ":
        check_cells(text.count(delimiter) + text.count("\n"), name)
    rows, cells = [], 0
    for row in _split(text, name, delimiter):
        rows.append(row)
        cells += len(row.cells)
        if cells > MAX_TABLE_CELLS or len(row.cells) > MAX_COLUMNS:
            check_cells(cells, name)
            raise DataError(
                f"{name}, line {row.line}: {len(row.cells):,} columns are more than the limit of "
                f"{MAX_COLUMNS:,}. Check the file's line ends, or read it with pandas."
            )
    return rows, delimiter


def check_cells(cells: int, name: str) -> None:
    if cells > MAX_TABLE_CELLS:
        raise DataError(
            f"{name} has more than the limit of {MAX_TABLE_CELLS:,} cells. Delete any stray cell "
            "far from the table, or read the file with pandas and pass the DataFrame."
        )


def _split(text: str, name: str, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(io.StringIO(text), 1):
            words = _WORD.findall(line) if '"' in line else None
            cells = [a.replace('""', '"').strip() or b for a, b in words] if words else line.split()
            if any(cells):
                yield Row(number, cells)
        return
    # A last line of our own shows whether a quote was left open, as it is then swallowed.
    reader = csv.reader(io.StringIO(text + "\n\n"), delimiter=delimiter, skipinitialspace=True)
    start, closed = 1, True
    try:
        for cells in reader:
            first, start, closed = start, reader.line_num + 1, not cells
            cells = [cell.strip() for cell in cells]
            if start - first > 1 and any(
                cell.count(delimiter) >= max(len(cells) - 1, 1) * (start - first - 1) > 2
                for cell in cells
            ):
                raise csv.Error
            if any(cells):
                yield Row(first, cells)
        if not closed:
            raise csv.Error
    except csv.Error:
        raise DataError(
            f"{name}, line {start if reader.line_num >= start else first}: a cell runs on past its "
            'row. Close or remove its opening quote (").'
        ) from None


def _find_delimiter(text: str) -> str:
    """The delimiter that cuts the most of the first rows into equal numbers of cells."""
    best, most = "\t", 0.0
    for delimiter in _DELIMITERS:
        widths: Counter[int] = Counter()
        try:
            for row in islice(_split(text[:1_000_000], "", delimiter), 200):
                widths[len(row.cells)] += 1
        except DataError:
            pass  # The whole file is read later, and a fault is reported then.
        agree = max((count for width, count in widths.items() if width > 1), default=0)
        # Rows of a table with R's row names, or cut short, still count for their delimiter.
        score = agree + 0.5 * (widths.total() - widths[1] - agree)
        if (
            widths.total() - widths[1] >= widths[1] / (1 if delimiter == " " else 4)
            and score > most
        ):
            best, most = delimiter, score
    return best


def workbook_rows(
    raw: bytes, name: str, sheet: str | int | None, decimal: str
) -> tuple[list[Row], str]:
    """The rows of one sheet that are not empty, with cells as text, and the sheet's name."""
    from python_calamine import CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            _check_archive(raw, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        chosen = _choose_sheet(book, name, sheet)
        grid = book.get_sheet_by_name(chosen).to_python(skip_empty_area=False)
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # The reader's panics on damaged files are not Exceptions.
        raise DataError(
            f"{name} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV, "
            "with no password."
        ) from None
    rows = (Row(i, [_as_text(cell, decimal) for cell in row]) for i, row in enumerate(grid, 1))
    return [row for row in rows if any(row.cells)], chosen


def _check_archive(raw: bytes, name: str) -> None:
    """Refuse a workbook that would unpack, or spread over its sheet, past the limits."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
            raise DataError(f"{name} unpacks to over {MAX_FILE_BYTES:,} bytes. Save it as CSV.")
        for part in archive.namelist():
            if part.startswith("xl/worksheets/") and part.endswith(".xml"):
                rows = columns = 0
                for cell in re.finditer(rb'c r="([A-Z]+)([0-9]+)"[^>]*(?<!/)>', archive.read(part)):
                    # Letters count from A = 1, in base 26.
                    column = sum((c - 64) * 26**i for i, c in enumerate(cell[1][::-1]))
                    rows, columns = max(rows, int(cell[2])), max(columns, column)
                check_cells(rows * columns, name)


def _choose_sheet(book: Any, name: str, sheet: str | int | None) -> str:
    names: list[str] = book.sheet_names
    if sheet is None:
        filled = [each for each in names if book.get_sheet_by_name(each).height]
        if len(filled) > 1:
            raise DataError(
                f"{name} has several sheets: {listing(filled)}. Choose one, as in "
                f"read_table(path, sheet={filled[0]!r})."
            )
        return (filled or names)[0]
    if type(sheet) is int and 0 <= sheet < len(names):
        return names[sheet]
    for each in names:
        if each.strip().casefold() == str(sheet).strip().casefold():
            return each
    raise DataError(f"{name}: there is no sheet {sheet!r}. {nearest(sheet, names)}")


def _as_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        # A fourth decimal keeps a true number such as 1.234 from reading as thousands.
        return re.sub(r"\.[0-9]{3}$", r"\g<0>0", repr(cell)).replace(".", decimal)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell).strip()
