"""When cameras worked: spans of time, less those out of action, cut into occasions."""

import datetime
import time
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.errors import DataError, warn
from jaxeco.io.cameras import Deployments, Photos
from jaxeco.io.tables.timestamps import DAY, Seconds, Zone, to_clock, to_utc
from jaxeco.io.values import check_size

Spans = Float[np.ndarray, "spans 2"]  # from and to, in UTC; in order, and apart
_INSTANT = 1e-3  # seconds


class Camera(NamedTuple):
    """One deployment. Dates without hours leave a margin in which it may or may not have worked."""

    worked: Spans  # what counts as effort
    possible: Spans  # when it can have made a record, both ends included
    whole: Spans  # the same, if it had never been out of action


class Occasions(NamedTuple):
    """Those of one station in one season."""

    dates: Float[np.ndarray, " occasions"]  # the midnights that begin them, on the local clock
    edges: Float[np.ndarray, " edges"]  # in UTC
    effort: Float[np.ndarray, " occasions"]  # in days
    main: Int[np.ndarray, " occasions"]  # the deployment that worked longest in each


def _without(start: float, end: float, gaps: list[tuple[float, float]]) -> Spans:
    spans = []
    for first, last in sorted(gap for gap in gaps if gap[0] < gap[1]):
        spans.append((start, min(first, end)))
        start = max(start, last)
    return np.array([span for span in [*spans, (start, end)] if span[0] < span[1]]).reshape(-1, 2)


def _union(spans: Spans) -> Spans:
    """Spans that may overlap, with each cut back to what those before it do not cover."""
    spans = spans[np.argsort(spans[:, 0])]
    reached = np.maximum.accumulate(np.concatenate([[-np.inf], spans[:, 1]]))
    return np.column_stack([np.maximum(spans[:, 0], reached[:-1]), reached[1:]])


def _days_in(spans: Spans, edges: Float[np.ndarray, " edges"]) -> Float[np.ndarray, " occasions"]:
    return np.diff(np.clip(edges, spans[:, :1], spans[:, 1:]), axis=1).sum(0) / DAY


def touches(spans: Spans, first: Seconds, last: Seconds) -> Bool[np.ndarray, " rows"]:
    """Whether each time, known to lie from `first` to `last`, can be in one of the spans."""
    overlaps = (first[:, None] <= spans[:, 1]) & (last[:, None] >= spans[:, 0])
    return np.asarray(overlaps.any(1))


def check_zones(photos: Photos, deployments: Deployments) -> None:
    """With no zone for the study, either all of the times state one or none does."""
    columns = [(deployments.table, *each) for each in deployments.times.items()]
    places: dict[bool, str] = {}
    for table, name, times in [*columns, (photos.table, photos.time, photos.times)]:
        for zoned in (True, False):
            for row in np.flatnonzero((times.zoned == zoned) & ~np.isnan(times.clock))[:1]:
                places.setdefault(zoned, table.place(name)(row))
    if len(places) == 2:
        raise DataError(
            f"{places[True]} states a time zone, but {places[False]} does not. Give the zone of "
            "the study's clocks, as in timezone='Europe/Brussels'."
        )


def cameras(deployments: Deployments, zone: Zone) -> list[Camera]:
    """As in camtrapR, a date starts or ends a deployment at noon, and a problem takes all of it."""
    table, names = deployments.table, list(deployments.times)
    # Each time at its earliest, in the middle, and at its latest: columns x rows.
    times = deployments.times.values()
    early, late = (np.array([each.instants(zone, part) for each in times]) for part in (0, 1))
    noon = np.array([each.exact().instants(zone, 0.5) for each in times])
    latest = np.where(late > early, late - _INSTANT, late)

    def refuse(bad: Bool[np.ndarray, " rows"], column: int, problem: str) -> None:
        for row in np.flatnonzero(bad)[:1]:
            raise DataError(f"{table.place(names[column])(row)}: {problem}")

    refuse(latest[1] < early[0], 1, f"the end is before {names[0]!r}. Correct one of them.")
    for k in range(2, len(names), 2):
        for one, other in ((k, k + 1), (k + 1, k)):
            lacking = np.isnan(early[one]) & ~np.isnan(early[other])
            refuse(lacking, one, f"it is blank, but {names[other]!r} is not. Give both ends.")
        refuse(latest[k + 1] < early[k], k + 1, f"it is before {names[k]!r}. Correct one of them.")
        outside = (early[k] > latest[1]) | (latest[k + 1] < early[0])
        refuse(outside, k, "this time out of action is outside its deployment. Correct the dates.")
    for row in np.flatnonzero(early[1] > time.time() + DAY)[:1]:
        warn(
            "camera_times",
            f"{table.place(names[1])(row)}: the end is in the future, and all the days until then "
            "count as surveyed. Give the last day whose pictures were looked at.",
        )
    found = []
    for row in range(len(table.frame)):
        problems = [k for k in range(2, len(names), 2) if not np.isnan(early[k, row])]
        perhaps = [(early[k, row], late[k + 1, row]) for k in problems]
        surely = [(latest[k, row], early[k + 1, row]) for k in problems]
        ends = early[0, row] - _INSTANT / 2, latest[1, row] + _INSTANT / 2
        worked = _without(noon[0, row], noon[1, row], perhaps)
        found.append(Camera(worked, _without(*ends, surely), np.array([ends])))
    return found


def occasions(
    deployments: Deployments,
    every: list[Camera],
    rows: Int[np.ndarray, " deployments"],
    days: int,
    zone: Zone,
) -> Occasions:
    """From the midnight before the first of these deployments, to the end of the last."""
    column, starts = next(iter(deployments.times.items()))
    ends = np.concatenate([every[row].whole for row in rows])
    first = rows[ends[:, 0].argmin()]
    if zone is None and starts.zoned[first]:
        kind = deployments.table.frame[column].dtype
        fixed = datetime.timezone(datetime.timedelta(seconds=starts.offset[first]))
        zone = kind.tz if isinstance(kind, pd.DatetimeTZDtype) else fixed
    span = np.array([ends[:, 0].min() + _INSTANT * 0.75, ends[:, 1].max()])
    day, last = to_clock(span, zone) // DAY
    count = int(last - day) // days + 1
    check_size((len(rows), count), deployments.table.source, "Check the years of the dates.")
    dates = (day + days * np.arange(count + 1)) * DAY
    edges = to_utc(dates, zone)
    each = np.array([_days_in(every[row].worked, edges) for row in rows])
    effort = _days_in(_union(np.concatenate([every[row].worked for row in rows])), edges)
    return Occasions(dates[:-1], edges, effort, rows[each.argmax(0)])
