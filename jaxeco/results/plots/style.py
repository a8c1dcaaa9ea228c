"""One look for the plots of fits: estimates, their bands and the small print."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxeco.io.colours import COLOURS, GREY
from jaxeco.io.figures import plain

MARKERS = "os^Dv*"


def estimates(
    ax: Axes,
    at: Any,
    table: pd.DataFrame,
    colour: str,
    marker: str,
    *,
    across: bool = False,
    **look: Any,
) -> None:
    """Points, or for a marker of "-" a line. What has no interval is a grey cross, or is dotted."""
    value = table["estimate"].to_numpy()
    unknown = np.isfinite(value) & table["se"].isna().to_numpy()

    def draw(shown: np.ndarray, form: str, **look: Any) -> None:
        pair = at, np.where(shown, value, np.nan)
        ax.plot(*(pair[::-1] if across else pair), form, **look)

    draw(~unknown, marker, color=colour, **look)
    if unknown.any():
        draw(unknown, ":" if marker.startswith("-") else "x", color=GREY)
        note(ax, "Grey: on a boundary or not identified, so it has no interval")


def note(ax: Axes, text: str) -> None:
    """Small print, under the axis's label, in lines about as wide as the axes."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    text = plain(textwrap.fill(text, max(int(15 * inches), 40)))
    if not any(each.get_text() == text for each in ax.texts):
        lines = sum(each.get_text().count("\n") + 1 for each in ax.texts)
        ax.annotate(
            text,
            (0.5, 0),
            (0, -4 - 12 * lines),
            ax.xaxis.label,
            "offset points",
            ha="center",
            va="top",
            color=GREY,
            size="small",
        )


def band(ax: Axes, table: pd.DataFrame, k: int, label: str) -> None:
    """The k-th series through time, at 0, 1, ..., with its interval."""
    colour, marker, x = COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)], range(len(table))
    ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, lw=0)
    ax.plot(x, table["estimate"].where(table["se"].notna()), color=colour)
    estimates(ax, x, table, colour, marker, label=plain(label))
