"""Cutting a text file into rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from jaxeco.errors import DataError

MAX_TABLE_CELLS = 20_000_000
MAX_COLUMNS = 20_000

# In order of preference. A comma comes late, since it is also a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')


class Row(NamedTuple):
    line: int
    cells: list[str]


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
            cells = list(map(str.strip, cells))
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
