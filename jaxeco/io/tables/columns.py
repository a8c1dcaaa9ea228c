"""Giving types to the columns of a file: numbers, dates, truth values or text.

A decimal mark or an order of day and month is taken only from cells that can be read one way.
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxeco.errors import DataError
from jaxeco.io.ids import ROUNDED
from jaxeco.io.values import MISSING, TRUTH, is_blank

_SPACES = " \u00a0\u202f'\u2019"


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+"
    digits = rf"(?:{grouped}|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return re.compile(rf"[+\u2212-]?(?:(?:{digits})(?:[eE][+-]?[0-9]+)?|[Ii]nf)")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "\u2212": "-", **dict.fromkeys(group + _SPACES)})
    for mark, group in (".,", ",.")
}
# Leading zeros, a capture history with a dot, or more digits than a float holds.
_ID = re.compile(r"0[0-9]+|0[01]+\.[01]*|[0-9]{16,}")
_TIME = r"(?:[ T]+[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?: ?[AaPp][Mm])?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(
    rf"[12][0-9]{{3}}([-/.])[0-9]{{1,2}}\1[0-9]{{1,2}}{_TIME}(?P<zone>Z|[+-][0-9]{{2}}:?[0-9]{{2}})?"
)
_YEAR_LAST = re.compile(
    r"([0-9]{1,2})([-/.])([0-9]{1,2})\2([12][0-9]{3}|(?<=/)[0-9]{2}|(?<=[0-9]{2}[-.])[0-9]{2})"
    rf"({_TIME})"
)
_NAMED_MONTH = re.compile(
    rf"(?:[0-9]{{1,2}}[- ]?{_MONTH}[- ]?(?:[0-9]{{2}}){{1,2}}"
    rf"|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}){_TIME}",
    re.IGNORECASE,
)
_DATES = (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH)


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a truth value, and so hardly a column's name."""
    patterns = (*_NUMBERS.values(), *_DATES)
    return any(pattern.fullmatch(cell) for pattern in patterns) or cell.lower() in TRUTH


def _narrowed(cell: str) -> str:
    """A number typed in the full-width digits of an East Asian keyboard, in plain ones."""
    wide = re.fullmatch("[-+.0-9\uff0b\uff0d\uff0e\uff10-\uff19]+", cell)
    return unicodedata.normalize("NFKC", cell) if wide else cell


@dataclass
class _Text:
    """A column as its distinct cells, so that each is parsed once."""

    name: str
    codes: Int[np.ndarray, " rows"]
    distinct: list[str]
    present: list[str]

    @classmethod
    def of(cls, name: str, cells: Sequence[str]) -> "_Text":
        codes, distinct = pd.factorize(np.array(cells, dtype=object))
        if not "".join(distinct).isascii():
            merged, distinct = pd.factorize(np.array(list(map(_narrowed, distinct)), dtype=object))
            codes = merged[codes]
        return cls(name, codes, list(distinct), [each for each in distinct if not is_blank(each)])

    def all_match(self, *patterns: re.Pattern[str]) -> bool:
        if len(patterns) == 1:
            return all(map(patterns[0].fullmatch, self.present))
        return all(any(each.fullmatch(cell) for each in patterns) for cell in self.present)

    def spread(self, parsed: pd.Series) -> pd.Series:
        """The whole column, from a value for each of `present`."""
        kept = np.array([not is_blank(each) for each in self.distinct])
        positions = np.where(kept, np.cumsum(kept) - 1, -1)
        return parsed.reindex(positions[self.codes]).reset_index(drop=True)

    def text(self) -> pd.Series:
        cells = [
            np.nan if each in MISSING else each.replace("\u00a0", " ") for each in self.distinct
        ]
        return pd.Series(cells).take(self.codes).reset_index(drop=True)


_Cite = Callable[[_Text, str], str]


def typed_columns(
    cells: dict[str, Sequence[str]],
    row: Callable[[int], str],
    *,
    decimal: str | None,
    dayfirst: bool | None,
    semicolons: bool,
    ids: Collection[str] = (),
    text: Collection[str] = (),
) -> dict[str, pd.Series]:
    """Each column in the one type that all of its cells have, or else as text.

    `ids` are columns that stay text where numbers would merge two of them, as 1.1 and 1.10. Those
    in `text` always do.
    """

    def cite(column: _Text, cell: str) -> str:
        first = int(np.argmax(column.codes == column.distinct.index(cell)))
        return f"{row(first)}, column {column.name!r}: {cell!r}"

    columns = [_Text.of(name, each) for name, each in cells.items()]
    marks = {each.name: "" if each.name in text else _marks_that_fit(each) for each in columns}
    mark = decimal or _decimal_mark(columns, marks, semicolons, cite)
    dates = {c.name: c for c in columns if c.present and c.all_match(*_DATES)}
    dates = {name: column for name, column in dates.items() if name not in text}
    if dayfirst is None:
        dayfirst = _day_comes_first(list(dates.values()), cite)
    typed = {}
    for column in columns:
        parsed = None
        if mark in marks[column.name]:
            parsed = _numbers(column.present, mark)
            if column.name in ids and _loses_ids(column, parsed):
                parsed = None
        elif column.name in dates:
            parsed = _dates(column.present, dayfirst)
        elif column.name not in text and all(cell.lower() in TRUTH for cell in column.present):
            parsed = pd.Series([TRUTH[cell.lower()] for cell in column.present])
        typed[column.name] = column.text() if parsed is None else column.spread(parsed)
    return typed


def _loses_ids(column: _Text, numbers: pd.Series) -> bool:
    """Whether numbers would merge two ids, hide that one was rounded, or spoil a history."""
    history = column.name.casefold() == "ch" and any("." in each for each in column.present)
    return history or not numbers.is_unique or any(map(ROUNDED.fullmatch, column.present))


def _marks_that_fit(column: _Text) -> str:
    if any(map(_ID.fullmatch, column.present)):
        return ""
    return "".join(mark for mark, pattern in _NUMBERS.items() if column.all_match(pattern))


def _decimal_mark(
    columns: list[_Text], marks: dict[str, str], semicolons: bool, cite: _Cite
) -> str:
    proof: dict[str, str] = {}
    doubt = None
    for column in columns:
        fits = marks[column.name]
        if len(fits) == 1 and fits not in proof:
            other = _NUMBERS["," if fits == "." else "."]
            proof[fits] = cite(column, next(c for c in column.present if not other.fullmatch(c)))
        elif len(fits) == 2 and not doubt:
            # Points group thousands only where commas are decimal, and so cannot delimit.
            unsure = (c for c in column.present if "," in c or (semicolons and "." in c))
            doubt = next((cite(column, cell) for cell in unsure), None)
    cure = "Read the file with read_table(path, decimal=',') or decimal='.'."
    if len(proof) == 2:
        raise DataError(f"{proof[',']} has a decimal comma, but {proof['.']} has a point. {cure}")
    if doubt and not proof:
        raise DataError(f"{doubt} could have decimals or thousands. {cure}")
    return next(iter(proof), ".")


def _numbers(cells: list[str], mark: str) -> pd.Series:
    joined = "\n".join(cells).translate(_TO_PYTHON[mark])
    values = np.array(joined.split(), dtype=float)
    whole = bool(cells) and not re.search("[.eEn]", joined) and np.abs(values).max() < 2**53
    return pd.Series(values.astype(np.int64) if whole else values)


def _day_comes_first(columns: list[_Text], cite: _Cite) -> bool:
    proof: dict[bool, str] = {}
    doubt = None
    for column in columns:
        for parts in filter(None, map(_YEAR_LAST.fullmatch, column.present)):
            first, second = int(parts[1]), int(parts[3])
            # With a short year, 24/05/13 could begin with its year as well as with its day.
            sure = second > 12 >= first or (first > 12 >= second and len(parts[4]) == 4)
            if sure and (first > 12) not in proof:
                proof[first > 12] = cite(column, parts[0])
            elif not doubt and first != second and min(first, second) <= 12:
                doubt = cite(column, parts[0])
    cure = "Write dates as 2024-05-31, or use read_table(path, dayfirst=True) or dayfirst=False."
    if len(proof) == 2:
        raise DataError(f"{proof[True]} has the day first, but {proof[False]} the month. {cure}")
    if doubt and not proof:
        raise DataError(f"{doubt} does not show which number is the day. {cure}")
    return next(iter(proof), True)


def _dates(cells: list[str], dayfirst: bool) -> pd.Series | None:
    """The dates, or None if one of them does not exist. Times stay as the clock showed them."""

    def year_first(cell: str) -> str:
        if zoned := _YEAR_FIRST.fullmatch(cell):
            return cell.removesuffix(zoned["zone"] or "")
        if not (parts := _YEAR_LAST.fullmatch(cell)):
            return cell
        day, month = (parts[1], parts[3]) if dayfirst else (parts[3], parts[1])
        year = int(parts[4])
        year += 0 if year > 99 else 1900 if year > 68 else 2000
        return f"{year}-{month:0>2}-{day:0>2}{parts[5]}"

    written = [year_first(cell) for cell in cells]
    # pandas would swap a thirteenth month with its day.
    if any(re.match(r"[0-9]{4}[-/.](?:1[3-9]|[2-9][0-9])", cell) for cell in written):
        return None
    try:
        return pd.Series(pd.to_datetime(written, format="mixed", dayfirst=False))
    except (ValueError, OverflowError):
        return None
