"""Tables of captures and traps, checked against each other and turned into records."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxeco.data import covariates
from jaxeco.data.cells import Cells, Column
from jaxeco.data.keys import first_rows, pick
from jaxeco.data.spatial import doubts
from jaxeco.data.spatial.masks import Mask, coordinates, habitat_only, nearest
from jaxeco.data.spatial.records import SpatialRecords, Trapping
from jaxeco.errors import DataError, listing, whole
from jaxeco.io import roles, secr, usage
from jaxeco.io.ids import check_ids
from jaxeco.io.names import label
from jaxeco.io.secr import Named
from jaxeco.io.tables.table import Table, as_table
from jaxeco.io.text import is_path
from jaxeco.io.values import NUMBER, as_array, as_numbers, check_size, frozen, refuse

_FACTORS = {"season": ("season",), "time": ("occasion",), "trap": ("trap",)}
_AT_A_TRAP = 0.01  # metres


def _labels(table: Table, column: str) -> pd.Index:
    values = table.frame[column]
    for row in np.flatnonzero(values.isna())[:1]:
        raise DataError(f"{table.place(column)(row)} is empty. Fill it in.")
    return pd.Index(list(map(_season if column == "season" else label, values)), dtype=object)


def _season(value: Any) -> str:
    """A year that was saved as 2023.0 is 2023, but 2023.10 is not 2023.1."""
    text = label(value)
    is_whole = not text.isdecimal() and NUMBER.fullmatch(text) and float(text).is_integer()
    return label(float(text)) if is_whole else text


def _in_order(names: Any) -> list[str]:
    """Numbers by size, and words as they first appear."""
    distinct = list(dict.fromkeys(names))
    return sorted(distinct, key=int) if all(map(str.isdecimal, distinct)) else distinct


def _by_season(given: Any, seasons: list[str], argument: str) -> list[Any]:
    """One value for each season, from a dict by season or one value for all."""
    if not isinstance(given, Mapping):
        return [given] * len(seasons)
    known = {label(key): value for key, value in given.items()}
    if known.keys() != set(seasons):
        raise DataError(
            f"{argument} has the seasons {listing(known)}, but the data have {listing(seasons)}. "
            "Give one entry for each."
        )
    return [known[each] for each in seasons]


def _trap_tables(traps: Any, *, own_usage: bool) -> Named | dict[str, Named]:
    """One table for all the seasons, or one for each."""

    def read(source: Any) -> Named:
        found = secr.trap_table(source)
        return usage.with_usage(found) if own_usage else found

    if isinstance(traps, Mapping) and not roles.matching(traps, "|".join(secr.NAMES["x"])):
        return {label(season): read(each) for season, each in traps.items()}
    table, taken = read(traps)
    if "season" not in table.frame:
        return Named(table, taken)
    season = _labels(table, "season")
    return {each: Named(table.only(season == each), taken) for each in season.unique()}


def _effort(
    table: Table, effort: np.ndarray | None, given: Any, occasions: int | None, last: int
) -> Float[np.ndarray, "t k"]:
    """One season's `effort`, or that `given`. `last` is the latest occasion of its captures."""
    where = table.source
    if given is not None:
        if effort is not None:
            raise DataError(f"{where} gives each trap's usage already. Leave out effort=.")
        given = covariates.aligned(given, _labels(table, "trap"), where := "effort", "trap")
        effort = as_numbers(as_array(given, where), lambda at: f"effort, value {at + 1}")
        if effort.ndim != 2 or len(effort) != len(table.frame):
            raise DataError(
                f"effort has shape {effort.shape}. Give a row for each of the {len(table.frame)} "
                "traps, and a column for each occasion."
            )
    if effort is None:
        if not (occasions or last):
            raise DataError("A season has no captures to show how long it was. Give occasions=.")
        check_size((occasions or last, len(table.frame)), "captures", "Number occasions from 1.")
        return np.ones((occasions or last, len(table.frame)))
    names, width = _labels(table, "trap"), effort.shape[1]
    refuse(
        ~(np.isfinite(effort) & (effort >= 0)),
        effort,
        lambda at: f"{where}, trap {names[at // width]}, occasion {at % width + 1}",
        "is no effort. Write 0 where a trap was not set.",
    )
    if (occasions or 0) > width:
        raise DataError(f"occasions is {occasions}, but {where} has the effort on only {width}.")
    return effort.T[:occasions]


def _lay_out(tables: list[Table]) -> tuple[pd.Index, np.ndarray, list[Int[np.ndarray, " rows"]]]:
    """The distinct traps' names and places, and which of them each table's rows are."""
    keys: dict[tuple, int] = {}
    rows = []
    for table in tables:
        names = _labels(table, "trap")
        for row in np.flatnonzero(names.duplicated())[:1]:
            raise DataError(
                f"{table.source}, {table.row(row)}: trap {names[row]} is listed twice. Give each "
                "place its own name."
            )
        own = zip(names, *coordinates(table).T, strict=True)
        rows.append(np.array([keys.setdefault(each, len(keys)) for each in own]))
    names, xy = pd.Index([key[0] for key in keys]), np.array([key[1:] for key in keys])
    if len(np.unique(xy, axis=0)) < 2:
        raise DataError("traps: a spatial model needs traps in at least two places.")
    moved = names.duplicated(keep=False)
    shown = [f"{x} at {label(tuple(xy[k]))}" if moved[k] else x for k, x in enumerate(names)]
    return pd.Index(shown), xy, rows


def _trap_columns(
    tables: list[Table], rows: list[np.ndarray], traps: int
) -> Iterator[tuple[str, Column]]:
    shared = all(each is tables[0] for each in tables)
    tables, axes = (tables[:1], ("trap",)) if shared else (tables, ("season", "trap"))
    frames = [x.frame.assign(**dict(zip("xy", coordinates(x).T, strict=True))) for x in tables]
    frame, source = pd.concat(frames, ignore_index=True), np.full(len(tables) * traps, -1)
    source[np.concatenate([k * traps + rows[k] for k in range(len(tables))])] = range(len(frame))
    for name in frame.columns.difference(["trap", "season", "usage"], sort=False):
        yield str(name), Column(pick(frame[name], source), axes)


def _place_columns(table: Table, traps: list[Table]) -> list[Any]:
    """secr's other layout has x and y where the trap would be, and nothing to say so."""
    columns = list(table.frame.columns)
    if "trap" not in columns or "x" in columns or columns[-1] == "trap" or not len(table.frame):
        return []
    pair = columns[columns.index("trap") :][:2]
    xy = table.frame[pair].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    places = np.vstack([coordinates(each) for each in traps])
    if not np.isfinite(xy).all() or np.mean(nearest(xy, places)[0] < _AT_A_TRAP) < 0.5:
        return []
    named = _labels(table, "trap").isin([x for t in traps for x in _labels(t, "trap")]).all()
    if named and nearest(xy, places)[0].max() >= _AT_A_TRAP:
        return []
    return pair


def _traps_of(table: Table, traps: Table) -> Int[np.ndarray, " captures"]:
    """The row of `traps` at which each capture was made."""
    if "trap" in table.frame:
        names = _labels(table, "trap")
        found = _labels(traps, "trap").get_indexer(names)
    else:
        xy = coordinates(table)
        apart, found = nearest(xy, coordinates(traps))
        names, found = (
            [f"at {label(tuple(x))}" for x in xy],
            np.where(apart < _AT_A_TRAP, found, -1),
        )
    for row in np.flatnonzero(found < 0)[:1]:
        raise DataError(
            f"{table.source}, {table.row(row)}: {traps.source} has no trap {names[row]}. "
            "Correct it, or add the trap."
        )
    return found


def _occasions(table: Table) -> Int[np.ndarray, " captures"]:
    values, place = table.numbers(["occasion"])[:, 0], table.place("occasion")
    bad = ~((np.abs(values) >= 1) & (np.abs(values) < 1e6) & (np.floor(values) == values))
    refuse(bad, values, place, "is no occasion. Number them 1, 2, ... in each season.")
    return values.astype(int)


def _check_captures(
    table: Table, trapping: Trapping, season: np.ndarray, captures: np.ndarray, died: np.ndarray
) -> None:
    animal, occasion, trap = captures

    def forbid(bad: np.ndarray, problem: str) -> None:
        for row in np.flatnonzero(bad)[:1]:
            raise DataError(
                f"{table.source}, {table.row(row)}: animal {label(table.frame['animal'].iloc[row])}"
                f", on occasion {occasion[row] + 1}, {problem}"
            )

    last = trapping.effort.shape[1] - 1
    unset = (occasion > last) | (trapping.effort[season, occasion.clip(max=last), trap] == 0)
    forbid(unset, "is in a trap that was not set. Check the effort, and the number of occasions.")
    if trapping.detector == "multi":
        forbid(
            pd.DataFrame(captures[:2].T).duplicated().to_numpy(),
            "is caught twice, but a multi-catch trap holds it. Delete one row, or use "
            'detector="proximity" or "count".',
        )
    if trapping.detector == "proximity":
        forbid(
            pd.DataFrame(captures.T).duplicated().to_numpy(),
            'is at one detector twice. Keep one row, or use detector="count".',
        )
    death = np.full(animal.max(initial=0) + 1, last)
    np.minimum.at(death, animal[died], occasion[died])
    forbid(occasion > death[animal], "is caught after a negative occasion, which marks its death.")


def _other_columns(
    seasons: pd.Index, occasions: int, season_covs: Any, occasion_covs: Any, *, planned: bool
) -> Iterator[tuple[str, Column]]:
    """The seasons are `planned` if the user listed them, and so knows their order."""
    if is_path(season_covs):
        season_covs = as_table(season_covs, text=secr.NAMES["season"][0]).frame
    given, names = covariates.named(season_covs, "season_covs"), [label(x) for x in seasons]
    for key in roles.by_name(given, {"season": secr.NAMES["season"][:1]}, "season_covs").values():
        # A column `session` that holds none of the seasons' labels is a covariate.
        if key == "season" or set(map(label, given[key])) & set(names):
            given = covariates.by_id(given, seasons.rename(key))
            del given[key]
    by_occasion = covariates.named(occasion_covs, "occasion_covs")
    if not planned:
        grids = [each for each in by_occasion.values() if as_array(each, "occasion_covs").ndim > 1]
        doubts.check_season_order(names, given.values(), "season_covs")
        doubts.check_season_order(names, grids, "occasion_covs")
    yield from covariates.unit_columns(given, seasons, len(seasons), "season_covs", "season")
    sizes = {"season": len(seasons), "occasion": occasions}
    yield from covariates.grid_columns(by_occasion, seasons, sizes, "occasion_covs")


def _trapping(
    tables: list[Table],
    efforts: list[np.ndarray],
    seasons: list[str],
    detector: str,
    mask: Named | None,
) -> tuple[Trapping, list[np.ndarray]]:
    names, xy, rows = _lay_out(tables)
    shape = len(seasons), max(map(len, efforts)), len(xy)
    check_size(shape, "captures", "Number the occasions from 1 in each season.")
    effort = np.zeros(shape)
    for k, each in enumerate(efforts):
        if not each.any():
            raise DataError(f"No trap was set in season {seasons[k]}. Leave that season out.")
        effort[k][: len(each), rows[k]] = each
    numbered = all(x.isdecimal() and x == str(int(x)) for x in seasons)
    axes = {
        "season": pd.Index([int(x) for x in seasons] if numbered else seasons),
        "occasion": pd.RangeIndex(1, shape[1] + 1),
        "trap": names,
    }
    cells = Cells(axes, dict(_trap_columns(tables, rows, len(xy))), _FACTORS)
    habitat, single = mask and Mask.read(mask.table), detector == "single"
    detector = "multi" if single else detector
    return Trapping(cells, frozen(xy), frozen(effort), detector, habitat, single), rows


def records(
    captures: Any,
    traps: Any,
    detector: str,
    mask: Any,
    occasions: Any,
    effort: Any,
    season_covs: Any,
    occasion_covs: Any,
) -> tuple[SpatialRecords, tuple[str, ...]]:
    """From the arguments of `SpatialCaptures`; and what each table's columns were taken for."""
    empty = Table(pd.DataFrame(columns=["season", "animal", "occasion", "trap"]), "captures")
    table, taken = (empty, {}) if captures is None else secr.capture_table(captures)
    layouts = _trap_tables(traps, own_usage=effort is None)
    mask = None if mask is None else habitat_only(secr.mask_table(mask))
    planned = [
        label(x) for each in (layouts, occasions, effort) if isinstance(each, Mapping) for x in each
    ]
    if "season" not in table.frame:
        if len(set(planned)) > 1:
            raise DataError(
                f"{table.source} has no column 'season', but there are several. Add it."
            )
        table = replace(table, frame=table.frame.assign(season=(planned or ["1"])[0]))
    for column in ("season", "animal"):
        check_ids(_labels(table, column), table.place(column), case=True)
    seasons = _in_order([*planned, *_labels(table, "season")]) or ["1"]
    named = _by_season(layouts, seasons, "traps")
    season, signed = pd.Index(seasons).get_indexer(_labels(table, "season")), _occasions(table)
    counts = [
        x if x is None else whole("occasions", x)
        for x in _by_season(occasions, seasons, "occasions")
    ]
    known = int(max([np.abs(signed).max(initial=0), *filter(None, counts)]))
    tables, efforts = [each.table for each in named], []
    for k, given in enumerate(_by_season(effort, seasons, "effort")):
        own, last = usage.usage_of(named[k], known), np.abs(signed[season == k]).max(initial=0)
        efforts.append(_effort(tables[k], own, given, counts[k], int(last)))
    trapping, rows = _trapping(tables, efforts, seasons, detector, mask)
    others = _other_columns(
        trapping.seasons,
        trapping.effort.shape[1],
        season_covs,
        occasion_covs,
        planned=bool(planned),
    )
    columns = covariates.gather(trapping.cells.columns.items(), others)
    trapping = replace(trapping, cells=replace(trapping.cells, columns=columns))

    real = _labels(table, "animal") != "NONE"
    table, season, signed = table.only(real), season[real], signed[real]
    if pair := _place_columns(table, tables):
        table = replace(table, frame=table.frame.rename(columns=dict(zip(pair, "xy", strict=True))))
        taken = {**taken, "x": taken["trap"], "y": pair[1]}
        del taken["trap"]
    trap = np.zeros(len(season), int)
    for k in np.unique(season):
        trap[season == k] = rows[k][_traps_of(table.only(season == k), tables[k])]
    names = _labels(table, "animal")
    animal = pd.factorize(season * len(names) + pd.factorize(names)[0], sort=True)[0]
    found = np.array([animal, np.abs(signed) - 1, trap])
    _check_captures(table, trapping, season, found, signed < 0)
    doubts.check_occasions(trapping, season, found[1])
    first = first_rows(animal, int(animal.max(initial=-1)) + 1)
    own = table.frame.drop(columns=["season", "occasion", "trap", "x", "y"], errors="ignore")
    animals = own.rename(columns=str).assign(animal=list(names)).groupby(animal).first()
    lost = np.bincount(animal, signed < 0)
    read = {"captures": taken, "traps": named[0].taken, "mask": mask and mask.taken}
    lines = tuple(roles.describe(f"{what} read as", each) for what, each in read.items() if each)
    return SpatialRecords.of(trapping, animals, season[first], lost, found), lines
