"""Figures of distances. This loads matplotlib, so import it late."""

import numpy as np
from matplotlib.figure import Figure

from jaxeco.data.plots import covariate_panels, tally
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.data.transects.summary import covariates_of, distance_bins
from jaxeco.errors import choice
from jaxeco.io import figures
from jaxeco.io.colours import SKY


def plot(records: DistanceRecords, kind: str) -> Figure:
    if choice("kind", kind, ["observations", "covariates"]) == "covariates":
        return covariate_panels(covariates_of(records))
    table, point = distance_bins(records), records.kind == "point"
    widths, per_area = table["to"] - table["from"], table.columns[-1]
    heights = {f"detections {per_area}": table[per_area]}
    if np.allclose(widths, widths.iloc[0]):
        # Along a line the two have one shape. At a point the far rings are larger.
        heights = {"detections": table["detections"]} | (heights if point else {})
    figure, panels = figures.panels(len(heights) + 1, 3.7, 3.0)
    for ax, (name, height) in zip(panels, heights.items(), strict=False):
        ax.bar(table["from"], height, widths, align="edge", color=SKY, ec="white")
        distance = f"{'radial' if point else 'perpendicular'} distance ({records.distance_unit})"
        ax.set(xlabel=distance, ylabel=name, xlim=(0, records.truncation))
    tally(panels[-1], records.totals[records.surveyed], "detections in a sample", "samples")
    return figure
