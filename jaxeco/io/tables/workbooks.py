"""The rows of a spreadsheet, with each cell as text."""

import datetime
import io
import re
import unicodedata
import zipfile
from typing import Any
from xml.etree import ElementTree

from jaxeco.errors import DataError, listing, nearest
from jaxeco.io.tables.rows import Row, check_cells
from jaxeco.io.text import MAX_FILE_BYTES
from jaxeco.io.values import clock_time

_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)([0-9]+)"([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>', re.DOTALL)
_VALUE = re.compile(rb"v>([^<]+)<")

_Faults = dict[tuple[int, int], str]


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_rows(
    raw: bytes, name: str, sheet: str | int | None, decimal: str
) -> tuple[list[Row], str]:
    """The rows of one sheet that are not empty, and the sheet's name."""
    from python_calamine import CalamineWorkbook

    try:
        faults = _inspect(raw, name) if raw.startswith(b"PK") else {}
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        chosen = _choose_sheet(book, name, sheet)
        grid = book.get_sheet_by_name(chosen, load_merged_cells=False).to_python(
            skip_empty_area=False
        )
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # The reader's panics on damaged files are not Exceptions.
        raise DataError(
            f"{name} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV, "
            "with no password."
        ) from None
    for (row, column), text in faults.get(chosen, {}).items():
        if row < len(grid) and column < len(grid[row]):
            grid[row][column] = text
    rows = (Row(i, [_as_text(cell, decimal) for cell in row]) for i, row in enumerate(grid, 1))
    return [row for row in rows if any(row.cells)], chosen


def _inspect(raw: bytes, name: str) -> dict[str, _Faults]:
    """Check an .xlsx file against the limits, and find each sheet's failed formulas.

    The reader gives these as empty cells, which would pass for missing values.
    """
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
            raise DataError(f"{name} unpacks to over {MAX_FILE_BYTES:,} bytes. Save it as CSV.")
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        parts = {link.get("Id"): link.get("Target", "") for link in links}
        faults = {}
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(
            ".//{*}sheet"
        ):
            part = parts[next(value for key, value in sheet.items() if key.endswith("}id"))]
            xml = archive.read(part[1:] if part.startswith("/") else f"xl/{part}")
            title = sheet.get("name", "")
            faults[title] = _scan(xml, f"{name}, sheet {title!r},")
        return faults


def _scan(xml: bytes, name: str) -> _Faults:
    rows = columns = 0
    faults = {}
    for letters, digits, attributes, content in (cell.groups() for cell in _CELL.finditer(xml)):
        # Letters count from A = 1, in base 26.
        row, column = int(digits), sum((c - 64) * 26**i for i, c in enumerate(letters[::-1]))
        rows, columns = max(rows, row), max(columns, column)
        value = _VALUE.search(content)
        if b't="e"' in attributes and value:
            faults[row - 1, column - 1] = value[1].decode()
        elif not value and content.startswith(b"<f") and b't="str"' not in attributes:
            faults[row - 1, column - 1] = "#UNCALCULATED"
    check_cells(rows * columns, name)
    return faults


def _choose_sheet(book: Any, name: str, sheet: str | int | None) -> str:
    names: list[str] = book.sheet_names
    if sheet is None:
        filled = [
            each for each in names if book.get_sheet_by_name(each, load_merged_cells=False).height
        ]
        if len(filled) > 1:
            wide = (
                each
                for each in filled
                if book.get_sheet_by_name(each, load_merged_cells=False).width > 1
            )
            raise DataError(
                f"{name} has several sheets: {listing(filled)}. Choose one, as in "
                f"read_table(path, sheet={next(wide, filled[0])!r})."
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
    if isinstance(cell, datetime.timedelta) and cell.days:
        return clock_time(cell.total_seconds())  # as the sheet shows it, not "1 day, 1:30:00"
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return unicodedata.normalize("NFC", str(cell)).replace("\u200b", "").strip()
