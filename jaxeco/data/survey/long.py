"""Surveys from tables with one row for each observation."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxeco.data import keys
from jaxeco.data.cells import Column
from jaxeco.data.keys import Codes, counting, hides_factor
from jaxeco.data.survey import calendars, detections, uncounted
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.seasons import season_axis
from jaxeco.data.survey.wide import survey_cells
from jaxeco.errors import DataError
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table
from jaxeco.io.values import check_records, check_size

# The levels that a covariate can have, coarsest first.
_LEVELS = (
    ("site",),
    ("species",),
    ("season",),
    ("site", "season"),
    ("site", "visit"),
    ("site", "season", "visit"),
    ("site", "species"),
    ("season", "species"),
    ("site", "season", "species"),
)


class _Level(NamedTuple):
    """The table's rows, grouped by some of the axes."""

    axes: tuple[str, ...]
    group: Codes
    size: int
    at: Codes | None  # with visits, only the combinations that occur are groups: their positions

    @classmethod
    def of(
        cls, level: tuple[str, ...], codes: dict[str, Codes], axes: dict[str, pd.Index]
    ) -> "_Level":
        shape = [len(axes[axis]) for axis in level]
        group = np.asarray(np.ravel_multi_index(tuple(codes[axis] for axis in level), shape))
        if "visit" not in level:
            return cls(level, group, math.prod(shape), None)
        at, group = np.unique(group, return_inverse=True)
        return cls(level, group, len(at), at)


def from_long(
    table: Table, y: Any, given: dict[str, Any], site_covs: Any, unlisted: Any, surveyed: Any
) -> SurveyRecords:
    """`given` holds the id columns of each axis, in order, or None."""
    counted = table.name(y, "y")
    ids = {
        axis: table.names(each, axis) if axis == "site" else [table.name(each, axis)]
        for axis, each in given.items()
        if each is not None
    }
    taken = [counted, *(name for names in ids.values() for name in names)]
    if len(set(taken)) < len(taken):
        twice = next(each for each in taken if taken.count(each) > 1)
        raise DataError(f"The column {twice!r} is named twice. Give each argument its own column.")
    if surveyed is not None:
        if unlisted is not None and unlisted != 0:
            raise DataError("With surveyed=, a species with no row is 0. Leave out unlisted=.")
        table, unlisted = detections.with_zeros(table, surveyed, counted, ids, site_covs), None
    frame = table.frame
    codes, axes = _axes(table, ids)
    shape = tuple(len(labels) for labels in axes.values())
    check_size(shape[:-1], table.source, "Fit the sites in parts.")
    grid, finest = survey_cells(axes, {}), _Level.of(tuple(axes), codes, axes)
    cell = np.ravel_multi_index(tuple(codes.values()), shape)
    first = keys.first_rows(finest.group, finest.size)
    repeated = first[finest.group] != np.arange(len(cell))
    if repeated.any():
        second = int(np.argmax(repeated))
        raise DataError(
            f"{table.source}: {table.row(first[finest.group[second]])} and {table.row(second)} "
            f"are both {grid.place(cell[second])}. Remove the duplicate, or name the column that "
            "tells them apart with site=, season= or species=."
        )
    found = uncounted.in_columns(table, [counted])[:, 0]
    check_records(found, lambda i: f"{table.place(counted)(i)} ({grid.place(cell[i])})")
    zeros = detections.unlisted_zeros(table, found, cell, shape, ids, unlisted)

    insisted = (
        [] if site_covs is None or not np.size(site_covs) else table.names(site_covs, "site_covs")
    )
    levels = list(_coarser_levels(codes, axes))
    columns = {}
    for axis, names in ids.items():
        for name in names:
            if len(names) > 1 or not hides_factor(name, axis):
                values = pd.Series(axes[axis].get_level_values(name), name=None)
                if isinstance(frame[name].dtype, pd.CategoricalDtype):
                    values = values.astype(frame[name].dtype)
                columns[str(name)] = Column(values, (axis,))
    for name in frame.columns.tolist():
        if name in taken:
            continue
        values = frame[name]
        for level, group, size, at in levels:
            # A gap is filled from the same site, but never from another.
            if "site" not in level and values.hasnans and not _gaps_agree(values, group, size):
                continue
            single = keys.one_per_group(values, group, size)
            if isinstance(single, pd.Series):
                columns[str(name)] = Column(single, level, at)
                break
            if name in insisted:
                site = f"site {label(axes['site'][group[single[0]]])}"
                raise DataError(
                    f"{keys.disagreement(table, name, single, site)} Correct it, or take it out "
                    "of site_covs."
                )
        else:
            columns[str(name)] = Column(keys.pick(values, first), tuple(axes), finest.at)
    counts, cell = np.pad(found, (0, len(zeros))), np.concatenate([cell, zeros])
    return SurveyRecords.from_list(counts, cell, survey_cells(axes, columns))


def _gaps_agree(values: pd.Series, group: Codes, size: int) -> bool:
    return isinstance(keys.one_per_group(values.isna(), group, size), pd.Series)


def _axes(table: Table, ids: dict[str, list[Any]]) -> tuple[dict[str, Codes], dict[str, pd.Index]]:
    codes = {"site": np.zeros(len(table.frame), int)}
    axes = {"site": pd.RangeIndex(1)}
    for axis, names in ids.items():
        if axis == "season":
            codes[axis], axes[axis] = season_axis(table, names[0], codes["site"])
        elif axis == "visit":
            codes[axis], axes[axis] = _visit_axis(table, names[0])
        else:
            codes[axis], axes[axis] = keys.group_rows(table, names)
    if "visit" not in ids:
        group = np.ravel_multi_index(tuple(codes.values()), [len(each) for each in axes.values()])
        codes["visit"] = pd.Series(group).groupby(group, sort=False).cumcount().to_numpy()
        axes["visit"] = counting(int(codes["visit"].max()) + 1)
    return codes, axes


def _visit_axis(table: Table, column: Any) -> tuple[Codes, pd.Index]:
    """Visits named by text are in order of date or number if they show one."""
    codes, levels = keys.group_rows(table, [column])
    if levels.inferred_type != "string" or table.frame[column].dtype == "category":
        return codes, levels
    texts = levels.tolist()
    dated = {tuple(each.order) for each in calendars.written_dates(texts)}
    order = list(dated.pop()) if len(dated) == 1 else keys.counting_order(texts)
    return (codes, levels) if order is None else (np.argsort(order)[codes], levels[order])


def _coarser_levels(codes: dict[str, Codes], axes: dict[str, pd.Index]) -> Iterator[_Level]:
    for level in _LEVELS:
        if set(level) < set(axes) and ("visit" not in level or "species" in axes):
            yield _Level.of(level, codes, axes)
