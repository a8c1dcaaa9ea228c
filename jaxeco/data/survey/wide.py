"""Surveys from arrays, and from tables with one row for each site or species."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.data import covariates
from jaxeco.data.cells import Cells, Column
from jaxeco.data.keys import counting, hides_factor, own_labels, unit_labels
from jaxeco.data.survey import axes as named_axes
from jaxeco.data.survey import uncounted
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.seasons import check_labels
from jaxeco.errors import DataError, listing, warn, whole
from jaxeco.io import roles
from jaxeco.io.ids import check_ids
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table, as_table
from jaxeco.io.text import is_path
from jaxeco.io.values import (
    as_array,
    as_numbers,
    as_pandas,
    check_counts,
    check_records,
    check_size,
    refuse,
)


def survey_cells(axes: dict[str, pd.Index], columns: dict[str, Column]) -> Cells:
    """The grid of a survey, with its built-in factors."""
    return Cells(axes, columns, {**{name: (name,) for name in axes}, "observation": tuple(axes)})


def indexed_by_site(cells: Cells) -> Cells:
    """The grid with its sites' labels called `site`. The columns of ids stay as covariates."""
    ids = cells.axes["site"]
    columns = dict(cells.columns)
    for depth, name in enumerate(ids.names):
        if name is not None and not cells.has(str(name)):
            columns[str(name)] = Column(
                pd.Series(ids.get_level_values(depth), name=None), ("site",)
            )
    axes = {**cells.axes, "site": ids.to_flat_index().rename("site")}
    return replace(cells, axes=axes, columns=columns)


def _named(records: SurveyRecords, columns: Iterable[Any]) -> SurveyRecords:
    """With the names of y's columns, which may say what each holds."""
    return records if records.seasonal else replace(records, names=tuple(map(label, columns)))


def from_arrays(y: Any, site_covs: Any, season_covs: Any, visit_covs: Any) -> SurveyRecords:
    given = {"site_covs": site_covs, "season_covs": season_covs, "visit_covs": visit_covs}
    table, labels, names = as_table(y) if is_path(y) else None, {}, None
    laid: list[tuple[str, Column]] = []
    if named_axes.is_labelled(y) and y.ndim > 1:
        dims = named_axes.dimensions(y)
        labels, names = named_axes.coordinates(y, dims), tuple(dims)
        laid, given = named_axes.covariate_arrays(given, y, dims)
        y = y.transpose(*dims.values())
    y = as_pandas(y) if table is None else table.frame
    array = as_array(y, "y")
    if not (names := names or named_axes.BY_POSITION.get(array.ndim)) or not array.size:
        raise DataError(
            f"y has shape {array.shape}. Give an array of sites x visits, or of sites x seasons x "
            "visits, with at least one of each; or a DataArray with named axes. For one visit use "
            "y[:, None]; for strings such as '0101' use CaptureHistories(y).to_survey()."
        )
    check_size(array.shape, "y", "Fit the sites in parts.")
    by_site, by_season, by_visit = (covariates.named(each, name) for name, each in given.items())
    if by_season and "season" not in names:
        raise DataError("season_covs needs seasons. Give y as sites x seasons x visits.")
    grids = [v for v in (*by_season.values(), *by_visit.values()) if isinstance(v, pd.DataFrame)]
    ids = covariates.first_index(y, *by_site.values(), *grids)
    if ids is not None and len(ids) != len(array):
        ids = None  # The covariate at fault is named below.
    sizes = dict(zip(names, array.shape, strict=True))
    axes = {name: labels.get(name, counting(size)) for name, size in sizes.items()}
    axes["visit"] = counting(sizes["visit"])
    if "site" not in labels:
        axes["site"] = pd.RangeIndex(len(array)) if ids is None else own_labels(ids, "y", "site")
    elif (
        not isinstance(ids, pd.RangeIndex)
        or ids.isin(labels["site"]).all()
        or labels["site"].name in by_site
    ):
        ids = labels["site"]  # Otherwise the covariates have mere row numbers.
    if "season" in labels:
        check_labels(labels["season"])
    seasons = {name: size for name, size in sizes.items() if name in ("site", "season")}
    visits = {name: size for name, size in sizes.items() if name != "species"}
    columns = covariates.gather(
        covariates.unit_columns(
            covariates.by_id(by_site, ids), ids, len(array), "site_covs", "site"
        ),
        covariates.grid_columns(by_season, ids, seasons, "season_covs", intervals=True),
        covariates.grid_columns(by_visit, ids, visits, "visit_covs"),
        laid,
    )
    cells = survey_cells(axes, columns)

    def place(position: int) -> str:
        if table is not None:
            return table.place(*y.columns)(position)
        return f"y, {cells.place(position)}"

    counts = uncounted.as_counts(array, place)
    check_records(counts, place)
    headings = y.columns if isinstance(y, pd.DataFrame) else ()
    if isinstance(y, pd.DataFrame) and y.columns.is_unique and (odd := roles.strangers(y)):
        warn(
            "column_roles",
            f"y: {listing(odd)} may be no visit, but counts as one. Name the visits with "
            "Survey.from_wide(table, y=[...]), which keeps other columns as covariates.",
        )
    return _named(SurveyRecords.from_rectangle(counts, cells), headings)


def season_labels(seasons: Any, visits: int) -> pd.Index | None:
    """The seasons among which `visits` columns are shared equally; None for a single season."""
    if seasons is None:
        return None
    if isinstance(seasons, Iterable) and not isinstance(seasons, str | set):
        labels = pd.Index(list(seasons))
        lengths = labels.dtype.kind == "i" and sum(labels) == visits and min(labels, default=0) > 1
        if not len(labels) or not labels.is_unique or labels.hasnans or lengths:
            raise DataError(
                "seasons must be a count or a different label for each season, not the numbers of "
                f"visits: {list(seasons)[:12]!r}. For seasons of unequal length, give y as one "
                "list of columns for each."
            )
        check_labels(labels)
    else:
        labels = counting(whole("seasons", seasons, 1, max(visits, 1)))
        if len(labels) == 1:
            return None
    if visits % len(labels):
        raise DataError(
            f"seasons: {visits} visits do not divide into {len(labels)} equal seasons. Check the "
            "columns, or give y as one list of columns for each season."
        )
    return labels


def split_seasons(visits: list[Any], seasons: Any) -> tuple[list[Any], Any]:
    """The `y` and `seasons` of `from_wide`, where `seasons` may list numbers of visits."""
    if seasons is None:
        return visits, None
    total = len(visits)
    if isinstance(seasons, Iterable) and not isinstance(seasons, str | set):
        named = isinstance(seasons, Mapping)
        given = list(seasons.values() if isinstance(seasons, Mapping) else seasons)
        whole_numbers = all(isinstance(each, int | np.integer) and each > 0 for each in given)
        lengths = whole_numbers and sum(given) == total
        # Of six visits, [1, 2, 3] labels three equal seasons.
        if lengths and not named and min(given) == 1 and total % len(given) == 0:
            lengths = len(set(given)) < len(given)
            if not lengths and given != list(range(1, len(given) + 1)):
                warn(
                    "season_labels",
                    f"seasons={given} is read as the labels of {len(given)} equal seasons. If "
                    f"these are numbers of visits, pass seasons={dict(enumerate(given, 1))}.",
                )
        if lengths:
            ends = np.cumsum(given)
            split = [visits[end - size : end] for size, end in zip(given, ends, strict=True)]
            return split, list(seasons) if named else None
        if named and whole_numbers:
            raise DataError(f"seasons adds up to {sum(given)} visits, but there are {total}.")
        seasons = list(seasons) if named else given
        count = len(set(map(label, seasons)))
        fits = count == len(seasons) > 0 and total % count == 0
        # Small numbers that jump about are no labels, but lengths with a slip in them.
        small = whole_numbers and fits and max(given) < total != sum(given)
        if small and min(given) > 1 and (np.diff(given) != 1).any():
            warn(
                "season_labels",
                f"seasons={given} is read as the labels of {count} equal seasons. As numbers of "
                f"visits, they would have to add up to {total}.",
            )
    else:
        fits = total % whole("seasons", seasons, 1, total) == 0
    if not fits:
        raise DataError(
            f"seasons={seasons!r}: {total} visits do not divide in that way. Pass the number of "
            "equal seasons, a different label for each, or each one's number of visits, adding up "
            f"to {total}."
        )
    return visits, seasons


def _layout(table: Table, given: Any, argument: str) -> tuple[list[Any], list[int] | None]:
    """The columns named by a list, or by a list for each season, with those lists' lengths."""
    if isinstance(given, list | tuple) and given and all(isinstance(g, list) for g in given):
        groups = [table.names(each, argument) for each in given]
        return [name for each in groups for name in each], [len(each) for each in groups]
    return table.names(given, argument), None


def _mapping(given: Any, argument: str) -> Mapping[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise DataError(f"{argument} must be a dict such as {{'wind': ['wind1', 'wind2']}}.")
    return given or {}


def from_wide(
    table: Table, y: Any, visit_covs: Any, season_covs: Any, seasons: Any, site: Any
) -> SurveyRecords:
    frame = table.frame
    counted, lengths = _layout(table, y, "y")
    if len(set(counted)) < len(counted):
        twice = next(each for each in counted if counted.count(each) > 1)
        raise DataError(f"y names the column {twice!r} twice. Name each visit once.")
    axes = {"site": unit_labels(table, site, "site")}
    slots = np.arange(len(counted))
    if lengths:
        slots = np.concatenate([i * max(lengths) + np.arange(n) for i, n in enumerate(lengths)])
    width = len(lengths) * max(lengths) if lengths else len(counted)
    labels = season_labels(len(lengths) if lengths and seasons is None else seasons, width)
    if lengths and len(lengths) != (1 if labels is None else len(labels)):
        raise DataError(f"seasons does not match y, which lists {len(lengths)} seasons.")
    if labels is not None:
        axes["season"] = labels
    axes["visit"] = counting(width // len(axes.get("season", [1])))
    shape = tuple(len(each) for each in axes.values())
    check_size(shape, table.source, "Fit the sites in parts.")

    found = uncounted.in_columns(table, counted)
    cell = table.place(*counted)
    check_records(found, lambda i: f"{cell(i)} (site {label(axes['site'][i // len(counted)])})")
    counts = found
    if width > len(counted):
        counts = np.full((len(frame), width), np.nan)
        counts[:, slots] = found

    ids = [] if site is None else table.names(site, "site")
    used = {*counted, *(each for each in ids if len(ids) == 1 and hides_factor(each, "site"))}
    varying = []
    blank = pd.Series(np.broadcast_to(np.nan, len(frame)), copy=False)
    for name, given in _mapping(visit_covs, "visit_covs").items():
        sources, _ = _layout(table, given, f"visit_covs[{name!r}]")
        if len(sources) != len(counted):
            raise DataError(
                f"visit_covs[{name!r}] names {len(sources)} columns and y names {len(counted)}. "
                "Give one for each column of y, in the same order."
            )
        by_slot = dict(zip(slots.tolist(), sources, strict=True))
        parts = [frame[by_slot[slot]] if slot in by_slot else blank for slot in range(width)]
        varying.append((str(name), Column(covariates.interleave(parts), tuple(axes))))
        used.update(sources)
    for name, given in _mapping(season_covs, "season_covs").items():
        sources = table.names(given, f"season_covs[{name!r}]")
        if labels is None:
            raise DataError("season_covs needs more than one season. Pass seasons=.")
        if len(labels) - len(sources) not in (0, 1):
            raise DataError(
                f"season_covs[{name!r}] names {len(sources)} columns. Give one for each of the "
                f"{len(labels)} seasons."
            )
        parts = [frame[each] for each in sources] + [blank] * (len(labels) - len(sources))
        varying.append((str(name), Column(covariates.interleave(parts), ("site", "season"))))
        used.update(sources)
    rest = {str(name): frame[name] for name in frame.columns.tolist() if name not in used}
    constant = covariates.unit_columns(rest, None, len(frame), table.source, "site")
    cells = survey_cells(axes, covariates.gather(constant, varying))
    return _named(SurveyRecords.from_rectangle(counts.reshape(shape), cells), counted)


def from_totals(given: Any, visits: Any, species: Any, site_covs: Any) -> SurveyRecords:
    if isinstance(given, np.ndarray | list | tuple):
        array = as_array(given, "table")
        if array.ndim != 2:
            raise DataError(f"table has shape {array.shape}. Give species x sites.")
        given = pd.DataFrame(array)
    table = as_table(given, ids=species)
    names = table.frame.columns.tolist()
    if species is None and names:
        first = table.frame[names[0]]
        wordy = first.dtype.kind in "OSUT" and first.astype(str).str.contains(r"[^\W\d]").all()
        if (wordy and first.notna().all()) or hides_factor(names[0], "species"):
            species = names[0]
    labels = unit_labels(table, species, "species")
    if species is not None:
        names = [each for each in names if each not in table.names(species, "species")]
    if not names:
        raise DataError(f"{table.source} has no totals. Give one column for each site.")
    sites = pd.Index(names)
    check_ids(sites, lambda _: f"{table.source}, in the header")
    totals, place = table.numbers(names), table.place(*names)
    check_counts(totals, place)
    made = _visits_made(visits, sites)
    problem = "is more than the visits made there. Count visits with a detection, or mend visits=."
    refuse(totals > made, totals, place, problem)
    most = int(made.max())
    lengths = np.where(np.isnan(totals), 0, made).T.ravel().astype(int)
    check_size((int(lengths.sum()),), "visits", "Check the number of visits.")
    group = np.repeat(np.arange(len(lengths)), lengths)
    visit = np.arange(len(group)) - (lengths.cumsum() - lengths)[group]
    by_site = covariates.named(site_covs, "site_covs")
    columns = covariates.unit_columns(by_site, sites, len(sites), "site_covs", "site")
    # The order of the visits is made up, so nothing may depend on it.
    cells = Cells(
        {"site": sites, "species": labels, "visit": counting(most)},
        dict(columns),
        {"site": ("site",), "species": ("species",)},
    )
    y = 1.0 * (visit < totals.T.ravel()[group])
    return SurveyRecords.from_list(y, group * most + visit, cells)


def _visits_made(visits: Any, sites: pd.Index) -> Float[np.ndarray, " sites"]:
    if isinstance(visits, numbers.Real | str) or visits is None:
        return np.full(len(sites), float(whole("visits", visits, 1, 1_000_000)))
    visits = pd.Series(visits) if isinstance(visits, Mapping) else visits
    if isinstance(visits, pd.Series) and not isinstance(visits.index, pd.RangeIndex):
        visits = covariates.aligned(visits, sites, "visits", "site")
    array = as_array(visits, "visits")
    if array.shape not in ((), (len(sites),)):
        raise DataError(
            f"visits has shape {array.shape}. Give one number, or one for each site: {len(sites)}."
        )

    def place(position: int) -> str:
        return f"visits, site {label(sites[position])}"

    made = as_numbers(np.broadcast_to(array, len(sites)), place)
    refuse(np.isnan(made), made, place, "is not a number of visits. Write 0 for none.")
    check_counts(made, place)
    return made
