"""Surveys from camera traps: records and deployments, sorted into occasions."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxeco.data import keys
from jaxeco.data.cells import Column
from jaxeco.data.keys import Codes, counting, hides_factor
from jaxeco.data.survey import camera_effort
from jaxeco.data.survey.camera_effort import Camera, Occasions, touches
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.seasons import season_axis
from jaxeco.data.survey.wide import indexed_by_site, survey_cells
from jaxeco.errors import DataError, nearest, warn, whole
from jaxeco.io.cameras import Deployments, Photos, read_cameras
from jaxeco.io.names import find_column, label
from jaxeco.io.tables.timestamps import Seconds, as_dates, read_zone
from jaxeco.io.values import NUMBER, check_size


def from_cameras(
    records: Any, deployments: Any, days: Any, species: Any, timezone: Any
) -> tuple[SurveyRecords, tuple[str, ...]]:
    """The survey, and what each table's columns were taken for."""
    days, zone = whole("days", days, most=100_000), read_zone(timezone)
    several = isinstance(species, Iterable) and not isinstance(species, str)
    wanted = (
        [] if species is None else [label(each) for each in (species if several else [species])]
    )
    if several and (not wanted or len({each.casefold() for each in wanted}) < len(wanted)):
        raise DataError("species must name at least one species, and none twice.")
    photos, placed, read_as = read_cameras(records, deployments, wanted)
    if zone is None:
        camera_effort.check_zones(photos, placed)
    which, names = _species(photos, wanted)
    by_species = several or species is None
    axes, group = _stations(placed, by_species)
    cameras = camera_effort.cameras(placed, zone)
    periods = {
        at: camera_effort.occasions(placed, cameras, rows, days, zone)
        for at, rows in sorted(_members(group).items())
    }
    # Each occasion with effort: its station and season, and its number there.
    made = {at: np.flatnonzero(each.effort > 0) for at, each in periods.items()}
    unit = np.repeat(list(made), [len(each) for each in made.values()])
    visit = np.concatenate(list(made.values()))
    if not len(visit):
        raise DataError(f"{placed.table.source}: no camera ever worked. Check the dates.")
    width = int(visit.max()) + 1
    cells = unit * width + visit

    def listed(field: str) -> np.ndarray:
        return np.concatenate([getattr(periods[at], field)[kept] for at, kept in made.items()])

    fine = (*axes, "visit")
    columns = _covariates(placed, axes, group, listed("main"), cells)
    columns["effort"] = Column(pd.Series(listed("effort")), fine, cells)
    columns["date"] = Column(pd.Series(as_dates(listed("dates"))), fine, cells)

    first, last = (photos.times.instants(zone, part) for part in (0, 1 - 1e-7))
    home = group[_deployment_of(photos, placed, cameras, first, last)]
    occasion = _occasion_of(periods, home, (first + last) / 2)
    _warn_of_lost(photos, np.flatnonzero((occasion < 0) & (which >= 0)))
    kept, count = (occasion >= 0) & (which >= 0), 1
    if by_species:
        axes["species"], count = names, len(names)
    check_size((len(cells), count), "from_cameras", "Use longer occasions, or fewer species.")
    y = np.zeros((len(cells), count))
    y[np.searchsorted(cells, (home * width + occasion)[kept]), which[kept]] = 1
    positions = (unit[:, None] * count + np.arange(count)) * width + visit[:, None]
    grid = indexed_by_site(survey_cells({**axes, "visit": counting(width)}, columns))
    return SurveyRecords.from_list(y.ravel(), positions.ravel(), grid), read_as


def _members(codes: Codes) -> dict[int, Int[np.ndarray, " members"]]:
    return pd.Series(codes).groupby(codes).indices


def _species(photos: Photos, wanted: list[str]) -> tuple[Codes, pd.Index]:
    """Each record's position among the species of the survey, or -1; and those species."""
    table = photos.table
    codes, names = keys.group_rows(table, [photos.species])
    known = [label(each) for each in names]
    order = sorted(range(len(known)), key=lambda k: known[k].casefold()) if not wanted else []
    for name in wanted:
        if (found := find_column(name, known, "species")) is None:
            raise DataError(f"species: {table.source} has no {name!r}. {nearest(name, known)}")
        order.append(known.index(found))
    spellings: dict[str, int] = {}
    for k, name in enumerate(known):
        other = spellings.setdefault(re.sub(r"(?<=\w)[\s._-]+(?=\w)", "", name.casefold()), k)
        if other != k and {k, other} & {*order}:
            warn(
                "similar_names",
                f"{table.place(photos.species)(int(np.argmax(codes == k)))}: {name!r} and "
                f"{known[other]!r} count as two species. If they are one, spell them alike.",
            )
    position = np.full(len(names), -1)
    position[order] = np.arange(len(order))
    return position[codes], names[order]


def _stations(placed: Deployments, by_species: bool) -> tuple[dict[str, pd.Index], Codes]:
    """The sites and any seasons, and each deployment's flat position among them."""
    site, sites = keys.group_rows(placed.table, placed.station)
    if placed.season is None or placed.table.frame[placed.season].nunique() < 2:
        return {"site": sites}, site
    if by_species:
        raise DataError(
            f"{placed.table.source}: the column {placed.season!r} makes seasons, and a survey has "
            "seasons or species, not both. Name one species, as in species='fox', or keep one "
            "season's rows in both tables. To pool the seasons, rename the column."
        )
    season, seasons = season_axis(placed.table, placed.season, site)
    return {"site": sites, "season": seasons}, site * len(seasons) + season


def _covariates(
    placed: Deployments, axes: dict[str, pd.Index], group: Codes, main: Codes, cells: Codes
) -> dict[str, Column]:
    """By site or season if constant there, or else that of each occasion's main deployment."""
    sites, seasons = len(axes["site"]), len(axes.get("season", [0]))
    levels = {tuple(axes): (group, sites * seasons), ("site",): (group // seasons, sites)}
    columns = {}
    for name in placed.covariates:
        if find_column(name, ["effort", "date"], placed.table.source):
            raise DataError(
                f"{placed.table.source} has a column {name!r}, but from_cameras works out each "
                "occasion's 'effort' and 'date' itself. Rename the column, or drop it."
            )
        if [name] == placed.station and hides_factor(name, "site"):
            continue
        values = placed.table.frame[name]
        columns[str(name)] = Column(keys.pick(values, main), (*axes, "visit"), cells)
        for level, (codes, size) in levels.items():
            if isinstance(single := keys.one_per_group(values, codes, size), pd.Series):
                columns[str(name)] = Column(single, level)
    return columns


def _describe(photos: Photos, row: int) -> str:
    table = photos.table
    what, key, when = (
        label(table.frame[name].iloc[row]) for name in (photos.species, photos.key, photos.time)
    )
    return f"{table.source}, {table.row(row)}: the record of {what!r} at {key!r} on {when}"


def _candidates(photos: Photos, placed: Deployments) -> Iterable[tuple[Codes, Codes]]:
    """The records that name each station or deployment, with the deployments of that name."""
    theirs, names = keys.group_rows(placed.table, [placed.key])
    rows = {label(names[code]): each for code, each in _members(theirs).items()}
    folded = {name.casefold(): each for name, each in rows.items()}
    ours, given = pd.factorize(photos.table.frame[photos.key], use_na_sentinel=False)
    for code, records in _members(ours).items():
        name = "" if pd.isna(given[code]) else label(given[code])
        if names.dtype.kind in "iuf" and name not in rows and NUMBER.fullmatch(name):
            name = label(float(name))
        if (found := rows.get(name, folded.get(name.casefold()))) is None:
            raise DataError(
                f"{_describe(photos, records[0])} has no deployment: {placed.table.source} has "
                f"no {placed.key} {name!r}. Add it, or remove its records. {nearest(name, rows)}"
            )
        yield records, found


def _deployment_of(
    photos: Photos, placed: Deployments, cameras: list[Camera], first: Seconds, last: Seconds
) -> Codes:
    """The deployment that made each record: one that surely worked then, before one that might."""
    found, near, idle = np.full((3, len(first)), -1)
    for records, rows in _candidates(photos, placed):
        times, near[records] = (first[records], last[records]), rows[0]
        for result, field in ((idle, "whole"), (found, "possible"), (found, "worked")):
            for row in rows:
                result[records[touches(getattr(cameras[row], field), *times)]] = row
        if len(stray := records[found[records] < 0]):
            ends = np.concatenate([cameras[row].whole for row in rows])
            near[stray] = rows[np.abs(first[stray, None, None] - ends).min(2).argmin(1)]
    if len(stray := np.flatnonzero(found < 0)):
        table, record = placed.table, stray[0]
        start, end = (table.frame[name].iloc[near[record]] for name in list(placed.times)[:2])
        problem = (
            f"is in a time out of action ({table.source}, {table.row(idle[record])})"
            if idle[record] >= 0
            else f"is outside every deployment there. The nearest ({table.source}, "
            f"{table.row(near[record])}) ran from {start} to {end}"
        )
        others = f" There are {len(stray):,} such records." if len(stray) > 1 else ""
        raise DataError(
            f"{_describe(photos, record)} {problem}. Correct the camera's clock or the "
            f"deployment's dates, or remove the record.{others}"
        )
    return found


def _occasion_of(periods: dict[int, Occasions], home: Codes, times: Seconds) -> Codes:
    """Each record's occasion, or -1 if that has no effort."""
    found = np.full(len(home), -1)
    for at, records in _members(home).items():
        _, edges, effort, _ = periods[at]
        made = np.append(effort > 0, False)
        # A record at the very midnight at which a camera stopped belongs to the day before.
        for side in ("left", "right"):
            occasion = np.searchsorted(edges, times[records], side) - 1
            found[records] = np.where(made[occasion], occasion, found[records])
    return found


def _warn_of_lost(photos: Photos, lost: Codes) -> None:
    if len(lost):
        others = f" There are {len(lost):,} such records." if len(lost) > 1 else ""
        warn(
            "camera_times",
            f"{_describe(photos, lost[0])} is left out: by the deployments' dates no camera worked "
            f"in its occasion. To keep it, give the hours at which the camera worked.{others}",
        )
