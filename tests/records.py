"""Data sets rearranged behind their public classes."""

from dataclasses import replace

import numpy as np

from jaxeco.data import covariates
from jaxeco.data.base import as_dataset, records_of
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.spatial.records import SpatialRecords
from jaxeco.data.survey.records import SurveyRecords


def with_y(survey, y):
    return as_dataset(replace(records_of(survey), y=np.asarray(y, float)))


def round_trip(data):
    records = records_of(data)
    return as_dataset(records.from_state(records.state()))


def without(data, cells):
    return as_dataset(records_of(data).without(np.array(cells)))


def take_units(data, rows, axis=None):
    """These sites, species, animals or samples, which may repeat."""
    records = records_of(data)
    if isinstance(records, CaptureRecords):
        return as_dataset(records.with_codes(records.codes[rows], rows, lost=records.lost[rows]))
    if isinstance(records, SpatialRecords):
        return as_dataset(records.take(rows))
    axes = list(records.cells.axes)
    axis = axis or ("species" if "species" in axes else axes[0])
    cells = covariates.renumbered(records.cells, axis, rows)
    if isinstance(records, SurveyRecords):
        return as_dataset(replace(records, y=records.y.take(rows, axes.index(axis)), cells=cells))
    sample, kept = np.nonzero(rows[:, None] == records.sample)
    design = replace(
        records, cells=cells, surveyed=records.surveyed[rows], effort=records.effort[rows]
    )
    observers = records.observers and [each.take(kept) for each in records.observers]
    return as_dataset(design.with_detections(sample, records.distance[kept], observers=observers))
