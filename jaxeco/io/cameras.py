"""The two tables of a camera study, in camtrapR's layout or Camtrap DP's."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxeco.errors import DataError, listing, warn
from jaxeco.io.names import find_column, label
from jaxeco.io.tables.table import Table, as_table
from jaxeco.io.tables.timestamps import Times, read_times
from jaxeco.io.text import is_path

# The names that each column may have: Camtrap DP's, camtrapR's, and a plain one.
_STATION = ("Station", "site")
_START = ("deploymentStart", "Setup_date", "start")
_END = ("deploymentEnd", "Retrieval_date", "end")
_TIME = ("eventStart", "DateTimeOriginal", "timestamp")
_SPECIES = ("scientificName", "Species")
_SEASON = ("session", "season")
_DEPLOYMENT = "deploymentID"
_PROBLEM = r"problem[\W_]*(\d*)[\W_]*(?:(from|start|begin)|to|end|until)"


class Deployments(NamedTuple):
    table: Table
    station: list[Any]  # the column or columns that name it
    key: Any  # the column by which records refer to their deployment or station
    season: Any | None
    times: dict[Any, Times]  # by column: the start, the end, then each problem's two ends

    @property
    def covariates(self) -> list[Any]:
        taken = [self.season, *self.times]
        frame = self.table.frame
        return [name for name in frame if name not in taken and frame[name].notna().any()]


class Photos(NamedTuple):
    table: Table
    key: Any
    species: Any
    time: Any
    times: Times


def read_cameras(records: Any, deployments: Any, wanted: list[str]) -> tuple[Photos, Deployments]:
    """The records of animals and of the `wanted` species, and the deployments."""
    records, deployments = _paths(records, deployments)
    times = "|".join([*_START, *_END, _PROBLEM, _DEPLOYMENT])
    placed = as_table(deployments, "deployments", [*_STATION, "locationID", *_SEASON], times)
    seen = as_table(records, "records", text="|".join([*_TIME, *_STATION, *_SPECIES, _DEPLOYMENT]))
    by_deployment = all(_find(each, [_DEPLOYMENT]) is not None for each in (placed, seen))
    keys = [
        _need(each, [_DEPLOYMENT] if by_deployment else _STATION, "the station")
        for each in (placed, seen)
    ]
    columns = [_need(placed, _START, "the start"), _need(placed, _END, "the end")]
    columns += _problem_columns(placed)
    spans = dict(zip(columns, read_times(placed, columns), strict=True))
    time, species = _need(seen, _TIME, "the date and time"), _need(seen, _SPECIES, "the species")
    if _find(seen, ["observationType"]) is not None:
        seen = _rows(seen, _are_animals(seen, species, wanted))
    photos = Photos(seen, keys[1], species, time, read_times(seen, [time])[0])
    for name in columns[:2]:
        _check_complete(placed, name, spans[name])
    _check_complete(seen, time, photos.times)
    _warn_of_clocks(placed, keys[0])
    return photos, Deployments(placed, _station(placed), keys[0], _find(placed, _SEASON), spans)


def _paths(records: Any, deployments: Any) -> tuple[Any, Any]:
    folder = Path(os.path.expanduser(records)) if is_path(records) else None
    if folder is not None and folder.name == "datapackage.json":
        folder = folder.parent
    if folder is not None and os.path.isdir(folder):
        if deployments is not None:
            raise DataError(
                f"records is the folder {str(folder)!r}, which has its own deployments. Leave out "
                "deployments=, and name the other arguments, as in days=7."
            )
        return folder / "observations.csv", folder / "deployments.csv"
    if deployments is None:
        raise DataError(
            "from_cameras needs deployments=, a table of when each camera ran; or as records, "
            "the folder of a Camtrap DP, unzipped. Records alone cannot show the zeros."
        )
    return records, deployments


def _find(table: Table, names: Sequence[str]) -> Any | None:
    found = (find_column(name, table.frame.columns, table.source) for name in names)
    return next((each for each in found if each is not None), None)


def _need(table: Table, names: Sequence[str], what: str) -> Any:
    if (found := _find(table, names)) is None:
        raise DataError(
            f"{table.source} has no column for {what}. Call it {' or '.join(map(repr, names))}. "
            f"Its columns are {listing(table.frame.columns)}."
        )
    return found


def _station(table: Table) -> list[Any]:
    """Camtrap DP need not name its locations, but must give their coordinates."""
    if (station := _find(table, _STATION)) is not None:
        return [station]
    for names in (["locationID"], ["locationName"], ["latitude", "longitude"]):
        found = [_find(table, [name]) for name in names]
        if None not in found and table.frame[found].replace("", None).notna().all(axis=None):
            return found
    return [_need(table, ["locationID", *_STATION], "the station")]


def _problem_columns(table: Table) -> list[Any]:
    pairs: dict[str, dict[str, Any]] = {}
    for name in table.frame.columns:
        if not (parts := re.fullmatch(_PROBLEM, str(name).strip().lower())):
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


def _are_animals(table: Table, species: Any, wanted: list[str]) -> Bool[np.ndarray, " rows"]:
    """Camtrap DP's named animals. An event's own verdict overrules those on its single images."""

    def text(name: Any) -> pd.Series:
        cells = table.frame[name].astype(object)
        return cells.where(cells.notna(), "").map(label).str.casefold()

    names, kind = text(species), text(_find(table, ["observationType"]))
    known = kind.isin(["animal", "human", "vehicle", "blank", "unknown", "unclassified"])
    for row in np.flatnonzero(~known & (names != ""))[:1]:
        raise DataError(
            f"{table.place('observationType')(row)}: {kind.iloc[row]!r} is not one of Camtrap "
            "DP's types. Write 'animal' for an animal."
        )
    asked = names.isin([each.casefold() for each in wanted])
    kept = ((kind == "animal") | asked) & (names != "")
    level, *event = (_find(table, [name]) for name in ("observationLevel", _DEPLOYMENT, "eventID"))
    if level is not None and None not in event:
        whole, events = text(level) == "event", pd.MultiIndex.from_arrays(list(map(text, event)))
        judged = whole & (kind != "unclassified") & (text(event[1]) != "")
        kept &= whole | ~events.isin(events[judged.to_numpy()])
    if not kept.any():
        raise DataError(f"{table.source} has no record of a named animal. Check the file.")
    return kept.to_numpy()


def _rows(table: Table, kept: Bool[np.ndarray, " rows"]) -> Table:
    lines = None if table.lines is None else np.asarray(table.lines)[kept].tolist()
    return Table(table.frame[kept], table.source, lines)


def _check_complete(table: Table, name: Any, times: Times) -> None:
    for row in np.flatnonzero(np.isnan(times.clock))[:1]:
        raise DataError(
            f"{table.place(name)(row)}: the time is missing. Fill it in, or remove the row."
        )
    if find_column(name, (_START[0], _END[0], _TIME[0]), table.source):
        # Its two tables are often in different zones, so bare clock times do not line up.
        for row in np.flatnonzero(~times.zoned)[:1]:
            raise DataError(
                f"{table.place(name)(row)}: the time has lost its zone, which Camtrap DP gives as "
                "in 2024-05-31T17:30:00+02:00. Pass the original files, or read them with "
                "pandas.read_csv: read_table drops zones."
            )


def _warn_of_clocks(table: Table, key: Any) -> None:
    if (name := _find(table, ["timestampIssues"])) is not None:
        doubted = table.frame[name].map(label).str.lower().isin(["true", "1"])
        if doubted.any():
            warn(
                "camera_times",
                f"{table.source}: {name} is true for {listing(table.frame[key][doubted], 5)}, so "
                "their records may fall in the wrong occasions. Correct the times, or leave those "
                "deployments out of both tables.",
            )
