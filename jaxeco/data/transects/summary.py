"""Tables that describe distances before any model is fitted."""

import math

import numpy as np
import pandas as pd

from jaxeco.data.summaries import (
    Covariates,
    Summary,
    covariate_table,
    observed_covariates,
    unit_name,
    whole_numbers,
)
from jaxeco.data.transects.records import DistanceRecords

_MOST_BINS = 20


def distance_bins(records: DistanceRecords) -> pd.DataFrame:
    """The detections in each bin of distance. One on an edge belongs to the nearer bin."""
    if records.counts is not None and records.cutpoints is not None:
        edges, counts = records.cutpoints, np.nansum(records.counts, 0)
    else:
        bins = min(max(math.ceil(math.sqrt(len(records.distance))), 1), _MOST_BINS)
        edges = np.linspace(records.left, records.truncation, bins + 1)
        counts = np.bincount(np.searchsorted(edges[1:-1], records.distance), minlength=bins)
    areas = np.diff(edges ** (2 if records.kind == "point" else 1))
    areas = areas / areas.sum() * records.area[records.surveyed].sum()
    columns = {"from": edges[:-1], "to": edges[1:], "detections": whole_numbers(counts)}
    columns[f"per {unit_name(records.area_unit)}"] = counts / areas
    return pd.DataFrame(columns, pd.RangeIndex(1, len(counts) + 1, name="bin"))


def of_distances(records: DistanceRecords) -> Summary:
    found, effort = records.totals[records.surveyed], records.effort[records.surveyed].sum()
    per = records.effort_unit if records.kind == "line" else "visit"
    unit = records.distance_unit
    totals = {
        "samples": len(records.surveyed),
        "samples surveyed": len(found),
        "samples with detections": (found > 0).sum(),
        f"effort ({per if records.kind == 'line' else 'visits'})": effort,
        f"area covered ({unit_name(records.area_unit)})": records.area[records.surveyed].sum(),
        "detections": int(found.sum()),
        f"detections per {per}": found.sum() / effort,
        f"truncation ({unit})": records.truncation,
    }
    if len(records.distance) and records.cutpoints is None:
        totals[f"median distance ({unit})"] = np.median(records.distance)
    if records.has_size and len(records.size):
        totals["mean group size"] = records.size.mean()
    return Summary(
        totals, distances=distance_bins(records), covariates=covariate_table(covariates_of(records))
    )


def covariates_of(records: DistanceRecords) -> Covariates:
    return observed_covariates(records.cells, records.surveyed)
