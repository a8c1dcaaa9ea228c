"""Panels that all figures of field data share. This loads matplotlib, so import it late."""

import textwrap

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxeco.data import summaries
from jaxeco.errors import DataError
from jaxeco.io import figures
from jaxeco.io.colours import BLUE, SKY
from jaxeco.io.figures import plain
from jaxeco.io.names import label

_MOST_PANELS, MOST_TICKS = 18, 12


def short(name: object) -> str:
    text = label(name)
    return text if len(text) <= 24 else text[:23] + "…"


def name_x(ax: Axes, names: pd.Index) -> None:
    figures.label_x(ax, [short(each) for each in names], MOST_TICKS)


def tally(ax: Axes, counts: Float[np.ndarray, " units"], what: str, units: str) -> None:
    """A histogram of whole numbers."""
    step = 1 + np.ptp(counts) // 40
    edges = np.arange(counts.min() - 0.5, counts.max() + step, step)
    ax.hist(counts, edges.tolist(), color=BLUE, rwidth=0.9)
    ax.set(xlabel=what, ylabel=units, xlim=(edges[0] - 0.4, edges[-1] + 0.4))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def ranked(ax: Axes, values: pd.Series, most: int, what: str) -> None:
    """A bar for each name, from the largest down."""
    shown = values.sort_values(ascending=False, kind="stable").head(most)
    ax.barh(range(len(shown)), shown, color=BLUE)
    ax.set_yticks(range(len(shown)), [plain(short(each)) for each in shown.index], size="small")
    rest = f" (the top {most} of {len(values):,})" if len(values) > most else ""
    ax.set(ylim=(max(len(shown), 1) - 0.5, -0.5), xlabel=what + rest)


def covariate_panels(covariates: summaries.Covariates) -> Figure:
    found = list(covariates)
    if not found:
        raise DataError('plot("covariates"): these data have no covariates. Use plot().')
    figure, panels = figures.panels(min(len(found), _MOST_PANELS))
    if len(found) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(found)} covariates", size="medium")
    for ax, (name, level, values, weights) in zip(panels, found, strict=False):
        ax.set_title(plain(textwrap.fill(f"{name}, by {level}", 36)), size="medium")
        if summaries.is_measured(values):
            x = values.to_numpy(float, na_value=np.nan)
            ax.hist(x[np.isfinite(x)], 20, weights=weights[np.isfinite(x)], color=SKY)
            ax.set_ylabel("frequency")
        elif values.dtype.kind == "M" and (known := values.notna().to_numpy()).any():
            ax.hist(values[known], 20, weights=weights[known], color=SKY)
            ax.set_ylabel("frequency")
            ax.tick_params("x", labelrotation=45, labelsize="small")
        else:
            ranked(ax, summaries.level_counts(values, weights), 8, "frequency")
    return figure
