"""Histories that are not one live encounter an occasion: pairs, nests, and robust designs."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.data.captures.records import CaptureRecords, Codes
from jaxeco.errors import DataError, listing, warn, whole
from jaxeco.io import roles
from jaxeco.io.tables.table import Table
from jaxeco.io.values import Place, as_array, as_numbers, check_size, refuse

PAIRS = ("10", "11", "01", ".1")  # codes 1 to 4; "00" is 0 and ".0" is NaN
NEST_STATES = ("1", "F")  # active, and found to have failed; NaN on the days between the two
NEST_COLUMNS = ("FirstFound", "LastPresent", "LastChecked", "Fate")
MAX_DAYS = 10_000
_LAST_SERIAL = 80_000  # a spreadsheet's number for a day in 2119


def _refuse_rows(bad: Any, place: Place, problem: str) -> None:
    for row in np.flatnonzero(bad)[:1]:
        raise DataError(f"{place(int(row))}: {problem}")


def paired(codes: Codes, states: tuple[str, ...], lost: np.ndarray, place: Place) -> Codes:
    """One code for each live-dead pair, from one for each character."""
    if states != ("1",):
        raise DataError(
            f"Live-dead pairs hold only 0, 1 and '.', but these have {listing(states)}. There is "
            "no model for states or resightings with recoveries."
        )
    if codes.shape[1] % 2:
        raise DataError(
            f"{place(0)}: {codes.shape[1]} characters are not live-dead pairs. Give two for each "
            "occasion: seen alive, and then found dead before the next."
        )
    live, dead = codes[:, ::2], codes[:, 1::2] > 0
    _refuse_rows(
        (dead & (np.cumsum(live > 0, 1) == 0)).any(1),
        place,
        "the animal is found dead before it is marked. The first of each pair is for alive.",
    )
    _refuse_rows(
        ((dead.cumsum(1) > dead) & (dead | (live > 0))).any(1),
        place,
        "the animal is met again after its death. Correct the history.",
    )
    _refuse_rows(
        lost & dead.any(1),
        place,
        "an animal that was not released cannot be found dead later. Make its frequency positive.",
    )
    return np.where(dead, np.select([live > 0, live == 0], [2, 3], 4), live)


def deaths(data: CaptureRecords) -> np.ndarray:
    """For pairs: whether each animal was found dead in the interval after each occasion."""
    return np.asarray(data.codes > 1)


def live_part(data: CaptureRecords) -> CaptureRecords:
    """The encounters of living animals, or of active nests, as plain histories."""
    if data.kind == "live":
        return data
    codes = np.where(data.codes == 4, np.nan, np.where(data.codes == 3, 0, data.codes))
    codes = np.where(codes == 2, float(data.kind == "live-dead"), codes)
    intervals = data.intervals[: codes.shape[1] - 1]
    return CaptureRecords(data.cells, codes, ("1",), data.freq, data.lost, intervals, data.local)


def nest_columns(table: Table) -> dict[str, Any]:
    """The four columns that describe a nest."""
    columns = table.frame.columns
    found = roles.by_name(columns, {x: (x.casefold(),) for x in NEST_COLUMNS}, table.source)
    if len(found) < len(NEST_COLUMNS):
        raise DataError(
            f"A table of nests needs the columns {listing(NEST_COLUMNS)}, but {table.source} has "
            f"{listing(columns)}. Rename them."
        )
    return found


def nest_days(array: np.ndarray, place: Place) -> Codes:
    """A code for each day from 1 to the last check, from the four numbers of each nest."""
    if array.ndim != 2 or array.shape[1] != len(NEST_COLUMNS):
        raise DataError(
            f"histories has shape {array.shape}. For nests give four columns: "
            f"{listing(NEST_COLUMNS)}."
        )
    values = as_numbers(array, lambda i: place(i // 4))
    with np.errstate(invalid="ignore"):
        broken = ~(np.isfinite(values) & (values % 1 == 0))
    refuse(broken, values, lambda i: place(i // 4), "is not a whole number. Count days from 1.")
    found, active, checked, fate = values.T
    _refuse_rows(
        (found < 1) | (active < found) | (checked < active),
        place,
        "the days must be in order, from 1 up: found, last active, last checked.",
    )
    _refuse_rows(~np.isin(fate, (0, 1)), place, "the fate must be 0 for success or 1 for failure.")
    _refuse_rows(
        (fate == 1) & (checked == active),
        place,
        "a nest that failed (fate 1) must be checked after the last day on which it was active.",
    )
    if MAX_DAYS < (start := found.min()) < _LAST_SERIAL:
        values[:, :3] -= start - 1
        warn(
            "occasion_numbers",
            f"{place(int(found.argmin()))}: the days look like a spreadsheet's dates, so "
            f"{start:.0f} is taken as day 1. `time`, `Time`, `AgeDay1` and occasion_covs count "
            "from it. To choose day 1 yourself, subtract the day before it.",
        )
    _refuse_rows(
        checked > MAX_DAYS,
        place,
        f"the last check is after day {MAX_DAYS:,}, which is the limit. Count days from the "
        "start of the season.",
    )
    days = max(int(checked.max()), 2)
    check_size((len(values), days), "histories", "Count days from the start of the season.")
    day, (found, active, checked, fate) = np.arange(1, days + 1), values.T[..., None]
    after = np.where(day == checked, 2, np.nan)
    failing = (fate == 1) & (day > active) & (day <= checked)
    return np.where(failing, after, (day >= found) & (day <= active))


def periods(secondary: Any, occasions: int) -> tuple[int, ...]:
    if secondary is None:
        return ()
    if np.ndim(secondary) != 1 or len(secondary) < 2:
        raise DataError(
            "secondary must list the number of occasions in each of two or more periods, as in "
            "[3, 3, 4]."
        )
    counts = tuple(whole("secondary", each) for each in secondary)
    if sum(counts) != occasions:
        raise DataError(
            f"secondary adds up to {sum(counts)} occasions, but the histories have {occasions}."
        )
    return counts


def over_periods(values: Any, secondary: tuple[int, ...]) -> Any:
    """A covariate of the periods, or of the intervals between them, as one of the occasions."""
    count, period = len(secondary), np.repeat(np.arange(len(secondary)), secondary)
    if np.ndim(values) not in (1, 2) or np.shape(values)[-1] not in (count, count - 1):
        return values
    if np.ndim(values) == 1:
        return pd.Series(values).reset_index(drop=True).reindex(period).array
    if isinstance(values, pd.DataFrame):
        return values.set_axis(range(values.shape[1]), axis=1).reindex(columns=period)
    return pd.DataFrame(values).reindex(columns=period).to_numpy()


def intervals_of(given: Any, count: int, secondary: tuple[int, ...]) -> Float[np.ndarray, " count"]:
    """The times from each occasion to the next, which within a period are 0."""
    array = as_array(1.0 if given is None else given, "intervals")
    at, unit = np.arange(count), "occasion"
    if secondary:
        at, unit = np.cumsum(secondary)[:-1] - 1, "period"
        if array.shape == (count,) and not np.delete(array, at).any():
            array = array[at]
    if array.shape not in ((), at.shape):
        raise DataError(
            f"intervals has shape {array.shape}. Give the time between each {unit} and the next: "
            f"{len(at)} numbers."
        )

    def place(position: int) -> str:
        return f"intervals, from {unit} {position + 1} to {position + 2}"

    values = as_numbers(np.broadcast_to(array, len(at)), place)
    refuse(
        ~(np.isfinite(values) & (values > 0)),
        values,
        place,
        "is not a positive time. Pool occasions that have no time between them, or give a robust "
        "design's periods as secondary=.",
    )
    return np.bincount(at, values, count).astype(float)
