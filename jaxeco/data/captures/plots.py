"""Figures of capture histories. This loads matplotlib, so import it late."""

import numpy as np
from matplotlib.figure import Figure

from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.captures.summary import covariates_of, of_captures
from jaxeco.data.plots import MOST_TICKS, covariate_panels, name_x, short
from jaxeco.data.summaries import number
from jaxeco.errors import choice
from jaxeco.io import figures
from jaxeco.io.colours import BLUE, ORANGE
from jaxeco.io.figures import plain


def plot(records: CaptureRecords, kind: str) -> Figure:
    if choice("kind", kind, ["observations", "covariates"]) == "covariates":
        return covariate_panels(covariates_of(records))
    summary = of_captures(records)
    figure, (left, right) = figures.panels(2, 4.6, 3.3)
    table, counts = summary["occasions"], summary["m_array"].iloc[:, 1:-1]
    x = np.arange(len(table))
    left.bar(x, table["new"], color=BLUE, label="new")
    left.bar(x, table["seen before"], bottom=table["new"], color=ORANGE, label="seen before")
    left.set(xlabel="occasion", ylabel="animals seen")
    name_x(left, table.index)
    figures.legend(left)
    values, top = counts.to_numpy(float), max(counts.max(axis=None), 1)
    possible = np.triu(np.ones(values.shape, bool))
    image = right.imshow(
        np.where(possible, values, np.nan), "Blues", aspect="auto", vmin=0, vmax=top
    )
    if len(values) > 10:
        figure.colorbar(image, ax=right, label="animals")
    for row, column in np.argwhere(possible) if len(values) <= 10 else ():
        value = values[row, column]
        ink = "white" if value > 0.6 * top else "black"
        right.text(column, row, number(value), ha="center", va="center", color=ink, size=8)
    step = 1 + (len(counts) - 1) // MOST_TICKS
    right.set_yticks(range(0, len(counts), step), [plain(short(x)) for x in counts.index[::step]])
    name_x(right, counts.columns)
    right.set(xlabel="next seen on occasion", ylabel="released on occasion")
    right.set_title("m-array", size="medium")
    return figure
