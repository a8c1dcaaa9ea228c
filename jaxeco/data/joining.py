"""Several hosts' rows of one data set, as the whole of it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.base import Records
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.errors import DataError
from jaxeco.io.values import frozen

# The fields that have a row for each unit, or for each detection.
_BY_ROW: dict[type, tuple[str, ...]] = {
    SurveyRecords: ("y", "freq"),
    CaptureRecords: ("codes", "freq", "lost"),
    DistanceRecords: ("surveyed", "effort", "distance", "size", "counts", "set_aside"),
}


def _stacked(columns: list[pd.Series]) -> pd.Series:
    if all(each.dtype == "category" for each in columns):
        levels = pd.Index(np.concatenate([each.cat.categories for each in columns])).unique()
        columns = [each.cat.set_categories(levels) for each in columns]
    return pd.concat(columns, ignore_index=True)


def _cells(grids: list[Cells]) -> Cells:
    """A covariate that the hosts hold at different levels is laid over all the axes."""
    first, (unit, *others) = grids[0], grids[0].axes
    if any(not x.axes[axis].equals(first.axes[axis]) for x in grids for axis in others):
        raise DataError("local_rows: the hosts label their visits or seasons differently.")
    labels, columns = first.axes[unit].append([each.axes[unit] for each in grids[1:]]), {}
    for name, column in first.columns.items():
        if not all(name in each.columns for each in grids):
            continue
        own = [each.columns[name] for each in grids]
        if all(unit not in x.axes and x.values.equals(column.values) for x in own):
            columns[name] = column
            continue
        axes = [axis for axis in first.axes if axis == unit or any(axis in x.axes for x in own)]
        values = _stacked([each.over(*axes).column(name, "save") for each in grids])
        columns[name] = column._replace(values=values, axes=tuple(axes), at=None)
    labels = labels if labels.is_unique else pd.RangeIndex(len(labels))
    return replace(first, axes={**first.axes, unit: labels}, columns=columns)


def joined(parts: list[Any]) -> Records:
    """Units are numbered afresh if the hosts' labels clash."""
    first, fields = parts[0], {"cells": _cells([each.cells for each in parts]), "local": False}
    for name in _BY_ROW[type(first)]:
        own = [getattr(each, name) for each in parts]
        if name == "freq":
            own = [
                np.ones(each.cells.dims[0]) if x is None else x
                for x, each in zip(own, parts, strict=True)
            ]
        if own[0] is not None and (name != "freq" or any(each.freq is not None for each in parts)):
            fields[name] = frozen(np.concatenate(own), own[0].dtype)
    if isinstance(first, DistanceRecords):
        starts = np.cumsum([0, *(each.cells.size for each in parts)])
        samples = (each.sample + start for each, start in zip(parts, starts, strict=False))
        fields["sample"] = frozen(np.concatenate(list(samples)), int)
        if first.detection_covs is not None:
            fields["detection_covs"] = pd.concat(
                [x.detection_covs for x in parts], ignore_index=True
            )
        if first.areas is not None:
            fields["areas"] = (
                pd.concat([x.areas for x in parts]).groupby(level=0, sort=False).first()
            )
    return replace(first, **fields)
