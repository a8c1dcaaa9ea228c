"""The two tables of a camera study, as camtrapR, Camtrap DP or Wildlife Insights lays them out."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxeco.errors import DataError, listing, warn
from jaxeco.io import roles
from jaxeco.io.camera_folders import two_tables
from jaxeco.io.camera_species import named_animals
from jaxeco.io.names import find_column, label
from jaxeco.io.tables.table import Table, as_table
from jaxeco.io.tables.timestamps import DAY, Times, read_times, time_of_day

# The names that each column may have, in order of preference.
_NAMES = {
    "station": ("Station", "site"),
    "location": ("locationID", "locationName", "placename"),
    "deployment": ("deploymentID",),
    "start": ("deploymentStart", "Setup_date", "start", "start_date"),
    "end": ("deploymentEnd", "Retrieval_date", "end", "end_date"),
    "start's hour": ("Setup_time", "start_time"),
    "end's hour": ("Retrieval_time", "end_time"),
    "time": ("eventStart", "DateTimeOriginal", "timestamp", "DateTime", "Date", "start_time"),
    "hour": ("Time",),
    "species": ("scientificName", "Species"),
    "season": ("session", "season"),
}
_PLACES = {
    "north": ("latitude", "lat", "utmy", "northing"),
    "east": ("longitude", "long", "lon", "utmx", "easting"),
}
_PROBLEM = r"problem(\d*)(?:(from|start|begin)|to|end|until)"
_FAR = 2.0  # km, between cameras that can hardly be at one station


class Deployments(NamedTuple):
    table: Table
    station: list[Any]  # the column or columns that name it
    key: Any  # the column by which records refer to their deployment or station
    season: Any | None
    times: dict[Any, Times]  # by column: the start, the end, then each problem's two ends
    hours: list[Any]  # columns with the times of day of the start and the end

    @property
    def covariates(self) -> list[Any]:
        taken = [self.season, *self.times, *self.hours]
        frame = self.table.frame
        return [name for name in frame if name not in taken and frame[name].notna().any()]


class Photos(NamedTuple):
    table: Table
    key: Any
    species: Any
    time: Any
    times: Times


def read_cameras(
    records: Any, deployments: Any, wanted: list[str]
) -> tuple[Photos, Deployments, tuple[str, ...]]:
    """The records of animals and of the `wanted` species, the deployments, and lines for a repr."""
    records, deployments = two_tables(records, deployments)
    ids = [*_NAMES["station"], *_NAMES["location"], *_NAMES["season"]]
    text = _pattern("start", "end", "deployment")
    placed = as_table(deployments, "deployments", ids, f"{text}|{_PROBLEM}")
    text = _pattern("time", "hour", "station", "location", "species", "deployment")
    seen = as_table(records, "records", text=f"{text}|eventend|eventid")
    keys = _keys(placed, seen)
    ends = {role: _need(placed, role) for role in ("start", "end")}
    columns = [*ends.values(), *_problem_columns(placed)]
    spans = dict(zip(columns, read_times(placed, columns), strict=True))
    hours: list[Any] = []
    for role, name in ends.items():
        _check_complete(placed, name, spans[name])
        spans[name], hour = _with_hours(placed, name, spans[name], f"{role}'s hour")
        ends[role], hours = [name, *hour], hours + hour
    taken = {"station": keys[1], "species": _need(seen, "species"), "time": _need(seen, "time")}
    seen, names = named_animals(seen, taken, wanted)
    time = taken["time"]
    _check_complete(seen, time, times := read_times(seen, [time])[0])
    times, hour = _with_hours(seen, time, times, "hour")
    _warn_of_faults(placed, keys[0])
    placed, station = _stations(placed, keys[0])
    found = {"station": station, **ends, "season": _find(placed, "season")}
    found |= {"out of action": columns[2:]}
    key = "deployment" if keys[1] == _find(seen, "deployment") else "station"
    lines = (
        roles.describe("records read as", {key: keys[1], "species": names, "time": [time, *hour]}),
        roles.describe("deployments read as", {role: x for role, x in found.items() if x}),
    )
    return (
        Photos(seen, keys[1], taken["species"], time, times.exact() if hour else times),
        Deployments(placed, station, keys[0], found["season"], spans, hours),
        lines,
    )


def _pattern(*wanted: str) -> str:
    return "|".join(roles.spelling(name) for role in wanted for name in _NAMES[role])


def _find(table: Table, role: str) -> Any | None:
    names = [roles.spelling(each) for each in _NAMES.get(role, [role])]
    return roles.by_name(table.frame.columns, {role: names}, table.source).get(role)


def _need(table: Table, role: str) -> Any:
    if (found := _find(table, role)) is None:
        raise DataError(
            f"{table.source} has no column for the {role}. Call it one of "
            f"{listing(_NAMES[role][:3])}. Its columns are {listing(table.frame.columns)}."
        )
    return found


def _keys(placed: Table, seen: Table) -> list[Any]:
    """The column of each table by which records refer to their deployment, or else station."""
    pairs = {
        name: pair
        for name in ("deployment", "station", *_NAMES["location"])
        if None not in (pair := [_find(each, name) for each in (placed, seen)])
    }
    # Deployments may be numbered afresh at each station.
    if (
        len(pairs) > 1
        and "deployment" in pairs
        and not placed.frame[pairs["deployment"][0]].is_unique
    ):
        del pairs["deployment"]
    return next(iter(pairs.values()), None) or [_need(each, "station") for each in (placed, seen)]


def _with_hours(table: Table, name: Any, times: Times, role: str) -> tuple[Times, list[Any]]:
    """Dates with the times of day that another column gives them, and that column if any."""
    # Wildlife Insights writes its dates as midnights, and a workbook does so beside a time.
    column = _find(table, role)
    if (column or roles.spelling(name) in ("startdate", "enddate")) and not (
        times.clock % DAY
    ).any():
        times = times._replace(is_date=~times.zoned)
    if column is None or not times.is_date.any():
        return times, []
    if (part := time_of_day(table.frame[column])) is None:
        cure = "Write them as 17:30 or 17:30:00, or rename it."
        roles.warn_of_unused(table.source, [column], f"the times of day of {name!r}", cure)
        return times, []
    return times._replace(part=part), [column]


def _stations(table: Table, key: Any) -> tuple[Table, list[Any]]:
    """The columns that name each deployment's station, in a table where far places differ."""
    frame = table.frame
    places = list(roles.by_name(frame.columns, _PLACES, table.source).values())
    station = _find(table, "station")
    # Camtrap DP need not name its locations, but must give their coordinates.
    choices = [[_find(table, name)] for name in _NAMES["location"]]
    for found in (
        [[station]] if station else [*choices, [_find(table, x) for x in ("latitude", "longitude")]]
    ):
        if station or (None not in found and frame[found].replace("", None).notna().all(axis=None)):
            break
    else:
        found = [_need(table, "station")]
    name = found[0]
    if key != name and (owners := frame.groupby(key, observed=True)[name].nunique()).max() > 1:
        raise DataError(
            f"{table.source}: {key} {label(owners.idxmax())!r} is at several stations, so its "
            "records cannot be placed. Give each deployment its own id."
        )
    if len(found) > 1 or len(places) < 2:
        return table, found
    anchor = _anchors(frame[name], frame[places])
    far = (pd.Series(anchor).groupby(frame[name].to_numpy()).transform("nunique") > 1).to_numpy()
    if not far.any():
        return table, found
    # Neither standard makes the name of a place unique, as it does an id.
    split = roles.spelling(name).endswith("name") and key != name
    row = int(np.argmax(far))
    warn(
        "similar_names",
        f"{table.place(name)(row)}: {label(frame[name].iloc[row])!r} is at places more than "
        f"{_FAR:g} km apart, which count as {'different sites' if split else 'one site'}. Give "
        "each place its own name, or if they are one site, the same coordinates.",
    )
    if split:
        at = [f" at {label(tuple(xy))}" for xy in frame[places].to_numpy()[anchor]]
        names = [label(x) + (at[k] if far[k] else "") for k, x in enumerate(frame[name])]
        table = replace(table, frame=frame.assign(**{str(name): names}))
    return table, found


def _anchors(stations: pd.Series, places: pd.DataFrame) -> np.ndarray:
    """For each row, the first row of its station that is not far from it."""
    north, east = places.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan).T
    degrees = roles.spelling(places.columns[0]).startswith("lat") and not (abs(north) > 90).any()

    def far(one: int, other: int) -> bool:
        up, across = north[one] - north[other], east[one] - east[other]
        if degrees:
            return bool(111.2 * np.hypot(up, across * np.cos(np.radians(north[one]))) > _FAR)
        return bool(np.hypot(up, across) > 1000 * _FAR)

    anchor, known = np.arange(len(north)), dict[Any, list[int]]()
    for row in np.argsort(np.isnan(north + east), kind="stable"):
        firsts = known.setdefault(stations.iloc[row], [])
        anchor[row] = next((k for k in firsts if not far(k, row)), row)
        firsts.extend([row] if anchor[row] == row else [])
    return anchor


def _problem_columns(table: Table) -> list[Any]:
    pairs: dict[str, dict[str, Any]] = {}
    for name in table.frame.columns:
        if not (parts := re.fullmatch(_PROBLEM, roles.spelling(name))):
            continue
        if pairs.setdefault(parts[1], {}).setdefault("from" if parts[2] else "to", name) != name:
            raise DataError(f"{table.source}: {name!r} is given twice. Number each problem.")
    for number, pair in pairs.items():
        if len(pair) < 2:
            raise DataError(
                f"{table.source} has {listing(pair.values())} alone. A time out of action needs "
                f"both 'Problem{number}_from' and 'Problem{number}_to'."
            )
    return [pair[end] for pair in pairs.values() for end in ("from", "to")]


def _check_complete(table: Table, name: Any, times: Times) -> None:
    for row in np.flatnonzero(np.isnan(times.clock))[:1]:
        raise DataError(
            f"{table.place(name)(row)}: the time is missing. Fill it in, or remove the row."
        )
    if find_column(name, [_NAMES[role][0] for role in ("start", "end", "time")], table.source):
        # Its two tables are often in different zones, so bare clock times do not line up.
        for row in np.flatnonzero(~times.zoned)[:1]:
            raise DataError(
                f"{table.place(name)(row)}: the time has lost its zone, which Camtrap DP gives as "
                "in 2024-05-31T17:30:00+02:00. Pass the original files, or read them with "
                "pandas.read_csv: read_table drops zones."
            )


def _warn_of_faults(table: Table, key: Any) -> None:
    if (name := _find(table, "timestampIssues")) is not None:
        doubted = table.frame[name].map(label).str.lower().isin(["true", "1"])
        if doubted.any():
            warn(
                "camera_times",
                f"{table.source}: {name} is true for {listing(table.frame[key][doubted], 5)}, so "
                "their records may fall in the wrong occasions. Correct the times, or leave those "
                "deployments out of both tables.",
            )
    if (name := _find(table, "camera_functioning")) is not None:
        state = table.frame[name].dropna().map(roles.spelling)
        if not state.isin(["camerafunctioning", "functioning", "true", "yes", "1"]).all():
            cure = "Check that each such deployment ends when its camera stopped, then drop it."
            roles.warn_of_unused(table.source, [name], "failures that cut the effort short", cure)
