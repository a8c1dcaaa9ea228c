"""The order and spacing of seasons, from their labels.

Models take each season to be one step after the last. Labels that show a time are therefore put
in order, and a season that they skip is added as unsurveyed.
"""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data import keys
from jaxeco.data.keys import Codes
from jaxeco.data.survey import calendars
from jaxeco.data.survey.calendars import Timeline
from jaxeco.errors import DataError, listing, warn
from jaxeco.io.ids import check_ids
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table

MAX_SEASONS = 10_000

# A gap half as long again as another is nearer to two steps than to one.
_UNEVEN = 1.5
_CURE = (
    "Number the seasons 1, 2, 3, skipping the number of any that was not surveyed, or make the "
    "column a pandas Categorical with ordered=True if each is one step after the last."
)


def season_axis(table: Table, column: Any, sites: Codes) -> tuple[Codes, pd.Index]:
    """Each row's season, and the labels of all seasons from the first to the last."""
    rows = _Rows(table, column, sites)
    dtype = table.frame[column].dtype
    categorical = isinstance(dtype, pd.CategoricalDtype)
    if rows.numbers is not None and not categorical:
        return _from_whole_numbers(rows, rows.numbers)
    if len(rows.levels) < 2:
        return rows.codes, rows.levels
    if categorical:
        return _from_categories(rows, dtype)
    if rows.levels.dtype.kind == "f":
        return _from_fractions(rows)
    if found := _readings(rows.levels):
        return _from_times(rows, found)
    if rows.levels.inferred_type != "string":
        if rows.levels.dtype.kind == "m" and not _even(np.diff(rows.levels.to_numpy())):
            warn("uneven_times", rows.uneven(rows.levels))
        return rows.codes, rows.levels
    counted = keys.counting_order(rows.texts)
    return _from_words(rows) if counted is None else _from_numbered_text(rows, counted)


def check_labels(labels: pd.Index) -> None:
    """Warn if the labels given to the seasons of a wide table show that one was skipped."""
    check_ids(labels, lambda i: f"seasons[{i}]")
    found = _readings(labels) if len(labels) > 2 else []
    if found and not any(map(_regular, found)):
        warn(
            "uneven_times",
            f"seasons: {listing(labels)} are not evenly spaced, but each counts as one step after "
            "the last. Add visits of NaN for a season that was not surveyed, or pass "
            f"seasons={len(labels)} if the steps are equal.",
        )


class _Rows:
    """A long table's column of seasons."""

    def __init__(self, table: Table, column: Any, sites: Codes) -> None:
        self.codes, self.levels = keys.group_rows(table, [column])
        self.texts = [label(each) for each in self.levels]
        self.where = f"{table.source}, column {str(column)!r}"
        whole = self.levels.dtype.kind != "b" and all(
            re.fullmatch("-?[0-9]{1,18}", each) for each in self.texts
        )
        self.numbers = np.array([int(each) for each in self.texts]) if whole else None
        self._sites = sites

    def steps(self) -> tuple[Codes, Codes]:
        """The seasons before and after each change of season among one site's rows."""
        order = np.argsort(self._sites, kind="stable")
        codes = self.codes[order]
        changes = (np.diff(self._sites[order]) == 0) & (np.diff(codes) != 0)
        return codes[:-1][changes], codes[1:][changes]

    def run_in(self, order: Sequence[int]) -> bool:
        """Whether every site's rows take the seasons in this order."""
        (before, after), rank = self.steps(), np.argsort(order)
        return bool((rank[before] < rank[after]).all())

    def arranged(self, order: Sequence[int]) -> tuple[Codes, pd.Index]:
        return np.argsort(order)[self.codes], self.levels[list(order)]

    def no_order(self, why: str = "") -> str:
        shown = listing(self.texts)
        return f"{self.where}: the order of the seasons {shown} is in doubt. {why}{_CURE}"

    def uneven(self, labels: pd.Index) -> str:
        return (
            f"{self.where}: the seasons {listing(map(label, labels))} skip a step or are not "
            f"evenly spaced, but a model counts each as one step after the last. {_CURE}"
        )


def _readings(levels: pd.Index) -> list[Timeline]:
    if isinstance(levels, pd.PeriodIndex):
        levels = levels.to_timestamp()
    if all(isinstance(each, datetime.date) for each in levels):
        dated = calendars.of_dates(list(levels))
        return [dated] if _distinct(dated) else []
    return calendars.readings([label(each) for each in levels])


def _distinct(times: Timeline) -> bool:
    return len(set(zip(times.years, times.parts, strict=True))) == len(times.years)


def _even(gaps: np.ndarray) -> bool:
    return not len(gaps) or bool(gaps.max() < _UNEVEN * gaps.min())


def _in_order(times: Timeline) -> tuple[np.ndarray, np.ndarray]:
    return np.array(times.years)[times.order], np.array(times.parts)[times.order]


def _each_year_alike(years: np.ndarray, parts: np.ndarray) -> bool:
    """Whether the same parts come round every year, with none left out."""
    slots, slot = np.unique(parts, return_inverse=True)
    return bool((np.diff(years * len(slots) + slot) == 1).all())


def _regular(times: Timeline) -> bool:
    """Whether each time can count as one step after the last."""
    years, parts = _in_order(times)
    if times.cycle is None:
        within = np.diff(parts)[np.diff(years) == 0]
        return (_each_year_alike(years, parts) and _even(within)) or _annual(years)
    gaps = np.diff(years * times.cycle + parts)
    if times.cycle == 1:
        return len(set(gaps)) == 1
    return _even(gaps) or (_annual(years) and 2 * gaps.min() > times.cycle)


def _annual(years: np.ndarray) -> bool:
    return bool((np.diff(years) == 1).all())


def _skipped(times: Timeline) -> tuple[Codes, list[str]] | None:
    """Each time's place in an even series, and the series' labels; None if there is no such."""
    years, parts = _in_order(times)
    if times.cycle is None or times.write is None:
        return None
    ticks = np.array(times.years) * times.cycle + np.array(times.parts) - 1
    gaps = np.diff(np.sort(ticks))
    step = int(np.gcd.reduce(gaps))
    series = range(ticks.min(), ticks.max() + 1, step)
    # May to July of every year is a design, not a monthly series that has lost its winters.
    design = len(set(parts)) < len(parts) and _each_year_alike(years, parts)
    if step % times.cycle and (design or step < gaps.min() or len(series) > 2 * len(ticks)):
        return None
    labels = [times.write(tick // times.cycle, tick % times.cycle + 1) for tick in series]
    return (ticks - ticks.min()) // step, labels


def _from_times(rows: _Rows, found: list[Timeline]) -> tuple[Codes, pd.Index]:
    times = found[0]
    if any(each.order != times.order for each in found):
        raise DataError(rows.no_order("They do not show which number is the day. "))
    if not _distinct(times):
        raise DataError(rows.no_order("Two of them name the same time: spell them alike. "))
    codes, labels = rows.arranged(times.order)
    if times.cycle == 1 and len(labels) == 2 and np.ptp(times.years) > 1:
        warn("uneven_times", rows.uneven(labels))  # They may be a before and an after.
    if any(map(_regular, found)):
        return codes, labels
    if filled := _skipped(times):
        positions, names = filled
        for position, text in zip(positions, rows.texts, strict=True):
            names[position] = text
        series = pd.Index(names, name=labels.name)
        numeric = labels.dtype.kind in "iuf"
        return positions[rows.codes], pd.to_numeric(series) if numeric else series
    # Labels that already run in order may well be meant as equal steps.
    own = keys.counting_order(rows.texts) if labels.inferred_type == "string" else None
    if rows.numbers is not None or times.order != (own or list(range(len(labels)))):
        raise DataError(rows.uneven(labels))
    warn("uneven_times", rows.uneven(labels))
    return codes, labels


def _from_categories(rows: _Rows, dtype: pd.CategoricalDtype) -> tuple[Codes, pd.Index]:
    """Categories keep their order, unless it is only the alphabet's, as R's factor() gives."""
    used = np.diff(dtype.categories.get_indexer(rows.levels))
    if used.max() > 1 and (len(used) == 1 or not _even(used)):
        warn(
            "uneven_times",
            f"{rows.where}: a category between the first season and the last has no rows, and is "
            "not counted as a step. Give it a row with a missing observation if it was not "
            "surveyed, or drop it with .cat.remove_unused_categories().",
        )
        return rows.codes, rows.levels
    if dtype.ordered:
        return rows.codes, rows.levels
    order, found = list(range(len(rows.levels))), _readings(rows.levels)
    folded = [each.casefold() for each in rows.texts]
    if folded == sorted(folded) or rows.levels.is_monotonic_increasing:
        if found and all(each.order == found[0].order for each in found):
            order = found[0].order
        elif _out_of_order(rows.texts) or _short_years(rows.texts) or len(found) > 1:
            raise DataError(rows.no_order("The categories are in alphabetical order. "))
        elif _seems_unsorted(rows):
            warn(
                "time_order",
                rows.no_order("The categories are in alphabetical order, which is used. "),
            )
    codes, labels = rows.arranged(order)
    skips = rows.numbers is not None and not _even(np.abs(np.diff(rows.numbers[order])))
    if not any(map(_regular, found)) if found else skips:
        warn("uneven_times", rows.uneven(labels))
    return codes, labels


def _seems_unsorted(rows: _Rows) -> bool:
    """Whether numbers in the labels, or else every site's rows, suggest another order."""
    if counted := keys.counting_order(rows.texts):
        return rows.levels.dtype.kind not in "iuf" and counted != sorted(counted)
    seen = pd.unique(rows.codes).tolist()
    return _autumn_first(rows.texts) or (seen != sorted(seen) and rows.run_in(seen))


def _autumn_first(texts: Sequence[str]) -> bool:
    """Whether a year's autumn precedes its spring or summer: the south's order, or a sort's."""
    years = _years_in(texts)
    return years is not None and any(
        years[i] == years[i + 1]
        and re.search("fall|autumn", texts[i], re.IGNORECASE)
        and re.search("spring|summer", texts[i + 1], re.IGNORECASE)
        for i in range(len(texts) - 1)
    )


def _short_years(texts: Sequence[str]) -> bool:
    """Whether these are like 98, 99, 0, 1: close together only as years of two digits."""
    runs = [re.findall("[0-9]+", each) for each in texts]
    if any(len(each) != 1 or len(each[0]) > 2 for each in runs):
        return False
    numbers = np.sort([int(each[0]) for each in runs])
    return bool(np.diff(numbers).max(initial=0) > 50 and numbers[0] + 100 - numbers[-1] <= 10)


def _from_whole_numbers(rows: _Rows, numbers: Codes) -> tuple[Codes, pd.Index]:
    """Every number from the first to the last is a season, unless the digits hold a date."""
    if _short_years(rows.texts):
        raise DataError(rows.no_order("If they are years, write them in full. "))
    first, last = int(numbers.min()), int(numbers.max())
    widest = int(np.diff(np.sort(numbers)).max(initial=0))
    # 20201 and 20211 are 10 apart, and the shortest turn of the year is from 20204 to 20211.
    if widest > 6:
        padded = [each.zfill(4) for each in rows.texts] if last >= 9000 else rows.texts
        found = calendars.readings(padded)
        one_year = found and len(set(found[0].years)) == 1 and found[0].cycle != 365
        if found and not one_year and found[0].years != numbers.tolist():
            return _from_times(rows, found)
    if last - first >= MAX_SEASONS:
        raise DataError(
            f"{rows.where}: the seasons run from {first} to {last}, each number between is a "
            f"season, and the limit is {MAX_SEASONS:,}. Check for a slip, or number the seasons "
            "1, 2, 3."
        )
    before, after = (numbers[each] for each in rows.steps())
    back = after < before
    # As months do from 12 to 1: each site's rows rise, but for one fall from last to first.
    turns = back.any() and not back.all() and widest > 3 and last <= 366
    turns = turns and (before[back] == last).all() and (after[back] == first).all()
    years = first >= 1800 and last <= 2100
    yymm = widest == 89 and ((numbers % 100 >= 1) & (numbers % 100 <= 12)).all()
    if (turns and not (after - before == widest).any()) or yymm or (widest > 80 and not years):
        warn(
            "uneven_times",
            f"{rows.where}: every number from {first} to {last} counts as a season, in that order, "
            f"and {last - first + 1 - len(numbers):,} of them have no rows. If the numbers are "
            f"dates or months, that is wrong. {_CURE}",
        )
    return (numbers - first)[rows.codes], pd.RangeIndex(first, last + 1, name=rows.levels.name)


def _from_fractions(rows: _Rows) -> tuple[Codes, pd.Index]:
    """Times such as 2020.5, or what is left of 2020.05 or 05.2020 once read as a number."""
    values = rows.levels.to_numpy(float)
    if all(re.fullmatch(rf"(?:[1-9]|1[0-2])\.{calendars.YEAR}", f"{v:.4f}") for v in values) and (
        np.allclose(values, values.round(4), rtol=0, atol=1e-9)
    ):
        rows.texts = [f"{each:07.4f}" for each in values]
        rows.levels = pd.Index(rows.texts, name=rows.levels.name)
        return _from_times(rows, calendars.readings(rows.texts))
    if np.abs(values).max() < 1e9:
        years, parts = np.floor(values).astype(int), (values % 1).round(6)
        if _even(np.diff(values)) or _regular(Timeline(years.tolist(), parts.tolist(), None)):
            return rows.codes, rows.levels
    warn("uneven_times", rows.uneven(rows.levels))
    return rows.codes, rows.levels


def _from_numbered_text(rows: _Rows, order: list[int]) -> tuple[Codes, pd.Index]:
    """Labels that differ only in numbers, none of which is plainly a year."""
    if _short_years(rows.texts):
        raise DataError(rows.no_order("If the numbers are years, write them in full. "))
    codes, labels = rows.arranged(order)
    numbers = np.array([keys.numbers_in(each) for each in labels])
    numbers = numbers[:, np.ptp(numbers, axis=0) > 0]
    if not numbers.size:
        raise DataError(rows.no_order("They hold the same numbers: spell them alike. "))
    if numbers.shape[1] == 1:
        regular = _even(np.diff(numbers[:, 0]))
    else:
        # In 05/20 or S1-Y2, the last number may be the one that counts most.
        if (np.diff(np.lexsort(numbers.T)) != 1).any():
            seen = list(range(len(order)))
            if seen not in (order, order[::-1]) and rows.run_in(seen):
                raise DataError(rows.no_order("The numbers give one order, and the rows another. "))
            if not rows.run_in(order) or numbers[:, -1].min() > 12:
                warn("time_order", rows.no_order("They are sorted by the first of their numbers. "))
                return codes, labels
        regular = _regular(Timeline(numbers[:, 0].tolist(), numbers[:, 1].tolist(), None))
        regular = regular or numbers.shape[1] > 2
    if not regular:
        warn("uneven_times", rows.uneven(labels))
    return codes, labels


def _years_in(texts: Sequence[str]) -> np.ndarray | None:
    found = [re.search(f"(?<![0-9]){calendars.YEAR}(?![0-9])", each) for each in texts]
    return np.array([int(each[0]) for each in found if each]) if all(found) else None


def _month_gaps(texts: Sequence[str]) -> np.ndarray | None:
    """The months from each label to the next, if they are the bare names of months."""
    months = [calendars.month_of(each) for each in texts if not re.search("[0-9]", each)]
    return np.diff(np.array(months)) % 12 if len(months) == len(texts) and all(months) else None


def _out_of_order(texts: Sequence[str]) -> bool:
    """Whether a year or a month in the labels shows that they do not run in this order."""
    years, gaps = _years_in(texts), _month_gaps(texts)
    if years is not None:
        return bool((np.diff(years) < 0).any())
    return gaps is not None and gaps.sum() > 12


def _from_words(rows: _Rows) -> tuple[Codes, pd.Index]:
    """Words have no order but that of the rows, so every site must show the same one."""
    if not rows.run_in(range(len(rows.levels))):
        raise DataError(rows.no_order("The sites' rows do not agree on it. "))
    if _out_of_order(rows.texts):
        raise DataError(rows.no_order("The rows are not in order of time. "))
    before, after = rows.steps()
    linked = len(set(before[after == before + 1])) == len(rows.levels) - 1
    years, gaps = _years_in(rows.texts), _month_gaps(rows.texts)
    words = [re.sub("[0-9]", "", each) for each in rows.texts]
    if _autumn_first(rows.texts):
        warn("time_order", rows.no_order("The rows put autumn first, which is used. "))
    elif years is not None:
        # Spring and autumn should take turns, and no year should be left out.
        cycle = len(set(words))
        turns = words[cycle:] == words[:-cycle] and _annual(np.unique(years))
        if not (turns or _annual(years)):
            warn("uneven_times", rows.uneven(rows.levels))
    elif gaps is not None and (not _even(gaps) or gaps.max() > 9):
        warn("uneven_times", rows.uneven(rows.levels))
    elif gaps is None and not linked and (np.diff(rows.codes) < 0).any():
        warn(
            "time_order",
            rows.no_order("No site's rows show it, so it is that of first appearance. "),
        )
    return rows.codes, rows.levels
