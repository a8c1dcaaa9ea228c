"""Columns of dates and times, with the zone that each cell states and whether it gives an hour."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxeco.errors import DataError
from jaxeco.io.tables.columns import typed_columns
from jaxeco.io.tables.table import Table
from jaxeco.io.values import is_blank

DAY = 86_400.0
Seconds = Float[np.ndarray, " rows"]  # since 1970 began; NaN for a blank
Zone = datetime.tzinfo | None

_ZONED = re.compile(
    r"(.*\d:\d\d(?:\.\d+)?) ?(?:Z|UTC|GMT|(?:UTC|GMT)?([+-])([01]\d)(?::?([0-5]\d))?)"
)
_EXIF = re.compile(r"^(\d{4}):(\d\d):(\d\d)(?= )")
# A spreadsheet may put a date of its own before a time, and pandas "0 days".
_CLOCK = r"(?:^|[ T])(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([AaPp])[Mm])?$"


class Times(NamedTuple):
    clock: Seconds  # as written
    offset: Float[np.ndarray, " rows"]  # seconds ahead of UTC; NaN where no zone is stated
    is_date: Bool[np.ndarray, " rows"]  # a whole day, with no hour
    part: Float[np.ndarray, " rows"] | float = np.nan  # of a date's day, if it is given elsewhere

    def exact(self) -> "Times":
        """With the dates whose `part` is known as times."""
        known = self.is_date & ~np.isnan(self.part)
        clock = np.where(known, self.clock + self.part * DAY, self.clock)
        return Times(clock, self.offset, self.is_date & ~known)

    @property
    def zoned(self) -> Bool[np.ndarray, " rows"]:
        return ~np.isnan(self.offset)

    def instants(self, zone: Zone, into_day: float = 0.0) -> Seconds:
        """In UTC. A time with no zone is in `zone`, and a date is taken this many days in."""
        local = to_utc(self.clock + self.is_date * into_day * DAY, zone)
        return np.where(self.zoned, self.clock - self.offset, local)


def read_zone(name: Any) -> Zone:
    if name is None or isinstance(name, datetime.tzinfo):
        return name
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise DataError(
            f"timezone={name!r} is not known. Give a name such as 'Europe/Brussels' or 'UTC'."
        ) from None


def _seconds(times: Any) -> Seconds:
    elapsed = pd.DatetimeIndex(times).to_numpy("datetime64[us]") - np.datetime64(0, "us")
    return elapsed / np.timedelta64(1, "s")


def as_dates(clock: Seconds) -> pd.DatetimeIndex:
    micros = np.where(np.isnan(clock), np.iinfo(np.int64).min, np.round(clock * 1e6))
    return pd.DatetimeIndex(micros.astype(np.int64).view("datetime64[us]"))


def to_utc(clock: Seconds, zone: Zone) -> Seconds:
    """Of an hour that comes twice, this takes the first; of one that is skipped, its end."""
    if zone is None:
        return clock
    first = np.ones(len(clock), bool)
    local = as_dates(clock).tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
    return _seconds(local.tz_convert(None))


def to_clock(instants: Seconds, zone: Zone) -> Seconds:
    if zone is None:
        return instants
    return _seconds(as_dates(instants).tz_localize("UTC").tz_convert(zone).tz_localize(None))


def read_times(table: Table, names: Sequence[Any]) -> list[Times]:
    """These columns. Any of them may show whether the day or the month comes first in all."""
    found, texts = {}, {}
    for name in names:
        values = table.frame[name]
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            clock, utc = _seconds(values.dt.tz_localize(None)), _seconds(values.dt.tz_convert(None))
            found[name] = Times(clock, np.round(clock - utc), np.zeros(len(clock), bool))
        elif isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
            clock = _seconds(values)
            dates = np.full(len(clock), not (clock % DAY > 0).any())
            found[name] = Times(clock, np.full(len(clock), np.nan), dates)
        else:
            texts[name] = _split_zones(values)
    typed = _parsed({str(name): cells for name, (cells, _) in texts.items()}, table)
    for name, (cells, offset) in texts.items():
        column = typed[str(name)]
        if column.dtype.kind != "M" and any(cells):
            row = _first_unreadable(cells, table)
            raise DataError(
                f"{table.place(name)(row)}: {str(table.frame[name].iloc[row])[:60]!r} is not a "
                "date or a time. Write it as 2024-05-31, 2024-05-31 17:30:00 or "
                "2024-05-31T17:30:00+02:00."
            )
        clock = _seconds(column) if any(cells) else np.full(len(cells), np.nan)
        found[name] = Times(clock, offset, np.array([":" not in each for each in cells]))
    return [found[name] for name in names]


def time_of_day(values: pd.Series) -> Float[np.ndarray, " rows"] | None:
    """Clock times as parts of a day, and NaN for a blank. None if a cell is something else."""
    texts = pd.Series([str(each).strip() for each in values.astype(object).fillna("")])
    parts = texts.str.extract(_CLOCK)
    hour, minute, second = parts[[0, 1, 2]].astype(float).to_numpy().T
    half = parts[3].astype(object).fillna("").str.lower()
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    part = (3600 * hour + 60 * minute + np.nan_to_num(second)) / DAY
    return part if ((part < 1) | texts.map(is_blank)).all() else None


def _split_zones(values: pd.Series) -> tuple[list[str], Float[np.ndarray, " rows"]]:
    """Each cell's text without its zone, and that zone's offset."""
    cells, offsets = [], np.full(len(values), np.nan)
    for row, (value, missing) in enumerate(zip(values.tolist(), values.isna(), strict=True)):
        text = "" if missing else " ".join(str(value).split())
        text = "" if is_blank(text) else _EXIF.sub(r"\1-\2-\3", text)
        if parts := _ZONED.fullmatch(text):
            text, minutes = parts[1], 60 * int(parts[3] or 0) + int(parts[4] or 0)
            offsets[row] = (-60 if parts[2] == "-" else 60) * minutes
        cells.append(text)
    return cells, offsets


def _parsed(
    cells: dict[str, Sequence[str]], table: Table, dayfirst: bool | None = None
) -> dict[str, pd.Series]:
    def place(row: int) -> str:
        return f"{table.source}, {table.row(row)}"

    return typed_columns(cells, place, decimal=".", dayfirst=dayfirst, semicolons=False)


def _first_unreadable(cells: list[str], table: Table) -> int:
    """By bisection: a column is read as dates only if all of its cells are."""

    def readable(count: int) -> bool:
        some: dict[str, Sequence[str]] = {"": cells[:count]}
        orders = (_parsed(some, table, order)[""].dtype.kind for order in (True, False))
        return not any(cells[:count]) or "M" in orders

    good, bad = 0, len(cells)
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if readable(middle) else (good, middle)
    return good
