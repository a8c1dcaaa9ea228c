"""`hour(x)` and `yday(x)`: clock times and dates as numbers.

Whatever is not a pandas date or duration is read from its text, which is also how a saved file
keeps it. Times stay as the clock showed them, in their own zone.
"""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.formula.transforms import Context
from jaxeco.io.values import is_blank
from jaxeco.runtime.hosts import alone

_CLOCK = re.compile(
    r"(?P<h>\d{1,2})(?:[:h](?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?(?: ?(?:z|utc|gmt)|(?<=:\d\d:\d\d)[+-]\d\d(?::?\d\d)?)?"
)
_ZONE = re.compile(r"[+-]\d\d(?::?\d\d)?$")
_DURATION = re.compile(r"(-?\d+) days?,? \+?(.+)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = [
    re.compile(pattern + r"(?:(?:,? +|t)(?P<clock>\d.*))?")
    for pattern in (
        r"(?P<year>[12]\d{3})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<first>\d\d?)([-/.])(?P<second>\d\d?)\2(?P<year>[12]\d{3}|\d\d)",
        rf"(?P<day>\d\d?)[- /]?{MONTH}[- /]?(?P<year>[12]\d{{3}}|\d\d)",
        rf"{MONTH} (?P<day>\d\d?),? (?P<year>[12]\d{{3}})",
    )
]


def plain(value: Any) -> str:
    """A cell as the text that the readers here take."""
    return " ".join(str(value).lower().split())


def clock_hours(text: str) -> float | None:
    """Hours from "5:30", "17:30:15", "5h30" or "5:30 pm"; None for anything else."""
    parts = _CLOCK.fullmatch(text)
    if parts is None or not (parts["m"] or parts["half"]):
        return None
    hours, rest = int(parts["h"]), int(parts["m"] or 0) / 60 + float(parts["s"] or 0) / 3600
    if parts["half"]:
        return hours % 12 + 12 * (parts["half"] == "p") + rest if 1 <= hours <= 12 else None
    return hours + rest if hours + rest <= 24 else None


def _date_parts(text: str) -> dict[str, str] | None:
    return next((found.groupdict() for each in _DATES if (found := each.fullmatch(text))), None)


def calendar_date(text: str, *, dayfirst: bool) -> datetime.date | None:
    """The date, if there is such a day. `dayfirst` matters only where the year comes last."""
    if (parts := _date_parts(text)) is None:
        return None
    if "first" in parts:
        day, month = (parts["first"], parts["second"])[:: 1 if dayfirst else -1]
    else:
        day, month = parts["day"], parts["month"]
    year = int(parts["year"]) + 2000 * (len(parts["year"]) == 2)
    try:
        number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
        return datetime.date(year, number, int(day))
    except ValueError:
        return None


def text_hours(text: str) -> float | None:
    """Hours from a clock time, a date with one, four digits as in 0530, or a duration."""
    if days := _DURATION.fullmatch(text):
        hours = clock_hours(days[2])
        return None if hours is None else 24 * int(days[1]) + hours
    if parts := _date_parts(text):
        return clock_hours(_ZONE.sub("", parts["clock"] or ""))
    return clock_hours(f"{text[:2]}:{text[2:]}" if len(text) == 4 and text.isdigit() else text)


def blank(column: pd.Series) -> np.ndarray:
    """The cells with no value. Among times, a mark such as NA cannot be a label."""
    codes, distinct = pd.factorize(column)
    marks = [isinstance(each, str) and is_blank(each.strip()) for each in distinct]
    return np.array([*marks, True])[codes]


def _read(
    context: Context, column: pd.Series, reader: Callable[[str], float | None], why: str
) -> Float[np.ndarray, " cells"]:
    codes, distinct = pd.factorize(column)
    # The number 1230 might be a clock time, or minutes, or a day.
    found = [None if pd.api.types.is_number(each) else reader(plain(each)) for each in distinct]
    numbers = np.array([*found, None], float)[codes]
    if (bad := context.used & np.isnan(numbers) & ~blank(column)).any():
        raise context.refuse(bad, column, why)
    return numbers


def hour(context: Context, column: pd.Series) -> Float[np.ndarray, " cells"]:
    """Decimal hours since midnight, or the length of a duration in hours."""
    if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) and column.dtype.kind in "mM":
        if column.dtype.kind == "M":
            column = column.dt.tz_localize(None)
            column = column - column.dt.normalize()
        return column.dt.total_seconds().to_numpy(float, na_value=np.nan) / 3600
    why = (
        "which is not a clock time. Write it as 05:30 or 17:30:00, or leave it blank. A column of "
        f"decimal hours needs no hour(); new data may give them in a column 'hour({column.name})'."
    )
    return _read(context, column, text_hours, why)


def _day_comes_first(context: Context, column: pd.Series) -> bool | None:
    """The order that most of the telling dates have. None if no date has a choice of order."""
    votes, unsure = np.zeros(2, int), []
    for value in column[context.used].dropna().unique() if column.dtype.kind != "M" else ():
        if (parts := _date_parts(plain(value))) and "first" in parts:
            first, second = int(parts["first"]), int(parts["second"])
            # With a short year, 24/05/13 could begin with its year as well as with its day.
            votes += [second > 12 >= first, first > 12 >= second and len(parts["year"]) == 4]
            unsure += [value] if first != second else []
    votes = np.sum(context.gather(votes), axis=0)
    if votes.any():
        return bool(votes.argmax())
    if unsure:
        why = "which does not show which number is the day. Write dates as 2024-05-31."
        raise context.refuse(column.isin(unsure).to_numpy() & context.used, column, why)
    return None


def yday(context: Context, column: pd.Series) -> Float[np.ndarray, " cells"]:
    """The day of the year, from 1 on 1 January."""
    state = context.state
    is_date = isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) and column.dtype.kind == "M"
    if "dayfirst" not in state:
        state["dayfirst"] = _day_comes_first(context, column)
    if is_date:
        return column.dt.day_of_year.to_numpy(float, na_value=np.nan)
    dayfirst = state["dayfirst"]
    if dayfirst is None:  # the fitted data set no order, so new data must show their own
        dayfirst = _day_comes_first(context._replace(gather=alone), column)

    def day(text: str) -> float | None:
        orders = [True, False] if dayfirst is None else [dayfirst]
        dates = {calendar_date(text, dayfirst=order) for order in orders}
        date = dates.pop() if len(dates) == 1 else None
        return None if date is None else date.timetuple().tm_yday

    order = {None: "", True: " with the day first", False: " with the month first"}[dayfirst]
    why = (
        f"which is not a date{order}. Write it as 2024-05-31, or leave it blank. A column of day "
        f"numbers needs no yday(); new data may give them in a column 'yday({column.name})'."
    )
    return _read(context, column, day, why)


FUNCTIONS = {"hour": hour, "yday": yday}
