"""Finding the row that names a table's columns, below any title."""

import re
from collections import Counter
from itertools import groupby, pairwise

from jaxeco.errors import DataError
from jaxeco.io.tables.columns import is_value
from jaxeco.io.tables.rows import Row
from jaxeco.io.values import is_blank

_SAMPLE = 200
_TITLES = 12  # rows, within which a header of two rows is looked for
_ID_NAMES = {"", "id", "site", "sites", "species", "plot", "point", "station", "transect", "animal"}


def extent(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    if cells and cells[-1]:
        return len(cells)
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _is_word(cell: str) -> bool:
    return not is_blank(cell) and not is_value(cell)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def split_header(
    rows: list[Row], name: str, header: int | bool | None
) -> tuple[list[str] | None, list[Row]]:
    """The columns' names, or None if the file has none, and the rows of data."""
    if header is False:
        return None, _unnamed(rows, _after_titles(rows))
    pairs = enumerate(pairwise(rows[:_TITLES]), 1)
    lower = next((i for i, (above, row) in pairs if _heads_visits(above, row)), None)
    if lower and (header is None or header is True):
        top = lower
    elif header is None:
        top, named = _find_header(rows, name)
        if not named:
            return None, _unnamed(rows, top)
    elif header is True:
        top = _after_titles(rows)
    else:
        top = next((i for i, row in enumerate(rows) if row.line == header), -1)
        if top < 0:
            raise DataError(f"{name}: header={header}, but that line is empty. Lines count from 1.")
    return _names(rows[top], rows[top - 1] if top else None), rows[top + 1 :]


def _unnamed(rows: list[Row], top: int) -> list[Row]:
    """The rows from `top` on, and any above that are not titles but ids with no values."""
    first = rows[top].cells
    while top and _is_word(first[0]):
        above = rows[top - 1].cells
        if len(above) != len(first) or above[0].count(" ") > first[0].count(" "):
            break
        top -= 1
    return rows[top:]


def _width(rows: list[Row]) -> int:
    """How many columns the body of the table uses."""
    sample = rows[:_SAMPLE]
    lengths = Counter(len(row.cells) for row in reversed(sample))
    usual = lengths.most_common(1)[0][0]
    return max(extent(row.cells) for row in sample if len(row.cells) == usual)


def _after_titles(rows: list[Row]) -> int:
    """The first row that is more than a lone piece of text."""
    if _width(rows) == 1:
        return 0
    for i, row in enumerate(rows[:-1]):
        comment = row.cells[0].startswith("# ") and len(row.cells) != len(rows[-1].cells)
        if not comment and (_filled(row) > 1 or not _is_word(row.cells[0])):
            return i
    return len(rows) - 1


def _find_header(rows: list[Row], name: str) -> tuple[int, bool]:
    """The first row of the table, and whether it holds names."""
    sample, width = rows[:_SAMPLE], _width(rows)
    body = sample[len(sample) // 2 :][-30:]
    numeric = {
        j
        for j in range(width)
        if (cells := [r.cells[j] for r in body if j < len(r.cells) and not is_blank(r.cells[j])])
        and 2 * sum(map(is_value, cells)) >= len(cells)
    }

    def words_over_numbers(row: Row) -> bool:
        return any(j in numeric and _is_word(cell) for j, cell in enumerate(row.cells))

    # Titles are narrower than the header, or else are set off from it.
    best, most = None, 0
    for i, row in enumerate(sample[:-1]):
        if not words_over_numbers(row):
            if 2 * _filled(row) > width:
                break
            continue
        named = _filled(row) + (not row.cells[0]) if extent(row.cells) <= width else 1
        below = sample[i + 1]
        set_off = below.line > row.line + 1 or row.cells[0].startswith("#")
        if set_off and words_over_numbers(below) and not any(map(is_value, below.cells)):
            continue
        if named > most and (_filled(row) > 1 or width <= 2):
            best, most = i, named
        # One name short is R's way, if data follow.
        if named >= width or (named == width - 1 > 1 and any(map(is_value, below.cells))):
            break
    top = _after_titles(rows) if best is None else best
    row = rows[top]
    if best is not None and width == 2 and _filled(row) == 1 and row.cells[0]:
        verdict = None  # A title, or the one name of a column after R's row names.
    else:
        verdict = _holds_names(row, sample[top + 1 :], best is not None)
    if verdict is None:
        shown = ", ".join(row.cells[:6])[:80]
        raise DataError(
            f"{name}, line {row.line}: this row ({shown}) could be the columns' names or data. "
            f"Use read_table(path, header={row.line}) for names, or header=False if there are none."
        )
    return top, verdict


def _holds_names(row: Row, below: list[Row], words_over_numbers: bool) -> bool | None:
    """Whether a table's first row holds names; None if it could be either."""
    cells = row.cells[: extent(row.cells)]
    values = [cell for cell in cells if is_value(cell)]
    words = [cell for cell in cells if _is_word(cell)]
    recurring = sum(
        any(each.cells[j : j + 1] == [cell] for each in below) for j, cell in enumerate(cells)
    )
    if words and all(len(cell) < 2 for cell in cells):
        # Single letters may be the states of a capture history.
        codes = {cell for each in below for cell in each.cells}
        if "0" in cells or codes.intersection(words):
            return False if codes.issuperset(words) else None
    if not values:
        if words_over_numbers or not words:
            return bool(words)
        return True if not recurring else False if recurring == len(cells) > 1 else None
    whole = [int(cell) for cell in values if cell.isascii() and cell.isdigit() and len(cell) < 9]
    all_whole = len(whole) == len(values)
    # Visits are numbered 1, 2, 3, and may start again each season.
    counting = all_whole and whole[0] == 1 and all(b in (a + 1, 1) for a, b in pairwise(whole))
    counting = counting and whole[1:2] == [2]
    rising = all_whole and all(a < b for a, b in pairwise(whole))
    years = rising and whole[0] >= 1800 and whole[-1] <= 2200
    dates = len(set(values)) == len(values) and not any(map(_is_number, values))
    if words_over_numbers:
        return True if counting or years or dates or len(words) > len(values) else None
    if len(values) > 1 and (years or dates):
        small = (len(cell) < 4 for each in below for cell in each.cells if is_value(cell))
        return True if all(small) else None
    if (counting or (rising and len(whole) > 1)) and cells[0].casefold() in _ID_NAMES:
        return True
    if recurring < len(cells) and (counting or (rising and len(whole) > 3)) and len(whole) > 2:
        return None
    return False if len(words) <= len(values) or 2 * recurring >= len(cells) else None


def _is_number(cell: str) -> bool:
    return cell.count("-") + cell.count("/") < 2 and cell.count(".") < 2


def _headings(above: Row, width: int) -> list[str]:
    """The heading over each column: a merged cell is saved as its text and then blanks."""
    headings = [""]
    for cell in (above.cells + [""] * width)[:width]:
        headings.append(" ".join(cell.split()) or headings[-1])
    return headings[1:]


def _heads_visits(above: Row, row: Row) -> bool:
    """Whether a row numbers the visits 1, 2, ... afresh under each of several years or names."""
    # Any number but a year shows that the upper row is data.
    if any(is_value(cell) and not re.fullmatch("[12][0-9]{3}", cell) for cell in above.cells):
        return False
    seasons = 0
    pairs = zip(_headings(above, len(row.cells)), row.cells, strict=True)
    for heading, group in groupby(pairs, key=lambda pair: pair[0]):
        named = (_is_word(heading) and len(heading) > 1) or re.fullmatch("[12][0-9]{3}", heading)
        visits = [cell.removesuffix(".0") for _, cell in group]
        seasons += bool(named) and visits[:2] == ["1", "2"]
    return seasons > 1


def _shape(name: str) -> str:
    """What the names of visits share: v1 and v12 have one shape, as have A and B."""
    return "A" if len(name) == 1 and name.isalpha() else re.sub("[0-9]+", "0", name)


def _names(row: Row, above: Row | None) -> list[str]:
    """The names, each joined to the heading above its group where they repeat ("1997_1")."""
    names = [" ".join(cell.split()) for cell in row.cells]
    repeated = {name for name, count in Counter(names).items() if name and count > 1}
    if above is None or not repeated or _filled(above) < 2:
        return names
    names += [""] * (extent(above.cells) - len(names))
    headings, shapes = _headings(above, len(names)), set(map(_shape, repeated))
    seasons = {heading for heading, name in zip(headings, names, strict=True) if name in repeated}
    joined = []
    for j, (heading, name) in enumerate(zip(headings, names, strict=True)):
        written = j < len(above.cells) and above.cells[j]
        # A heading runs on over blank cells, but only as far as the visits under it do.
        beside = heading in seasons and not written and _shape(name) not in shapes
        if not name:
            joined.append(heading if written and heading not in seasons else "")
        else:
            joined.append(f"{heading}_{name}" if heading and not beside else name)
    return joined
