"""A prediction over two coordinates, beside its standard error."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco.data.cells import Cells
from jaxeco.effects.spatial.field import Field
from jaxeco.effects.spatial.surface import Surface
from jaxeco.errors import DataError
from jaxeco.io import figures
from jaxeco.io.values import as_numbers
from jaxeco.results import wording
from jaxeco.results.prediction.newdata import new_rows
from jaxeco.results.prediction.places import is_geographic
from jaxeco.results.view import FitView

_USUAL = [("east", "north"), ("easting", "northing"), ("x", "y"), ("lon", "lat")]
_MOST_BLANK = 4  # cells of a raster for each that has a value


def _coordinates(fit: FitView, rows: Cells, given: Any) -> Sequence[str]:
    fields = [
        x.effect.columns[:2] for x in fit.spec.own_effects if isinstance(x.effect, Field | Surface)
    ]
    offered = [*fields, *_USUAL] if given is None else [given]
    for pair in offered:
        if isinstance(pair, list | tuple) and len(pair) == 2 and all(map(rows.has, pair)):
            return pair
    raise DataError('plot("map"): name two columns of the rows, as coordinates=("east", "north").')


def _draw(ax: Axes, spots: pd.DataFrame, name: str, colours: str) -> Any:
    """Places that fill much of an even grid are its cells. Others are dots."""
    lines = [np.unique(spots[axis]) for axis in "xy"]
    steps = [np.diff(each).min(initial=np.ptp(each) or 1) for each in lines]
    at = [
        (spots[axis] - each[0]) / step for axis, each, step in zip("xy", lines, steps, strict=True)
    ]
    shape = [round(each.max()) + 1 for each in at]
    if shape[0] * shape[1] > _MOST_BLANK * len(spots) or any(
        np.abs(x - x.round()).max() > 0.05 for x in at
    ):
        size = np.clip(8_000 / len(spots), 1, 30)
        return ax.scatter(spots["x"], spots["y"], size, spots[name], cmap=colours, lw=0)
    image = np.full(shape[::-1], np.nan)
    image[at[1].round().astype(int), at[0].round().astype(int)] = spots[name]
    ends = [
        (each[0] - step / 2, each[-1] + step / 2) for each, step in zip(lines, steps, strict=True)
    ]
    extent = (*ends[0], *ends[1])
    return ax.imshow(image, colours, origin="lower", extent=extent, interpolation="nearest")


def prediction_map(
    fit: FitView,
    part: str | None = None,
    newdata: Any = None,
    *,
    coordinates: Sequence[str] | None = None,
    groups: str | None = None,
) -> Figure:
    part = part or fit.spec.family.quantities(fit.spec.data)[0]
    if is_geographic(newdata) and coordinates is None:
        points, in_degrees = (
            newdata.representative_point(),
            newdata.crs and newdata.crs.is_geographic,
        )
        coordinates = ("longitude", "latitude") if in_degrees else ("easting", "northing")
        own = zip(coordinates, (points.x, points.y), strict=True)
        newdata = newdata.assign(**{name: x for name, x in own if name not in newdata})
    rows = new_rows(fit.spec, newdata)
    cells = fit.spec.member.quantity(part, rows).grid
    names = _coordinates(fit, cells, coordinates)
    x, y = (as_numbers(cells.column(name, 'plot("map")'), cells.place) for name in names)
    spots = fit.predict(part, rows, groups=groups).assign(x=x, y=y).dropna(subset=["x", "y"])
    if spots.dropna(subset="estimate").drop_duplicates().duplicated(["x", "y"]).any():
        raise DataError(
            f'plot("map"): some places have several values of {part}. Pass the rows of one season, '
            "species or visit as newdata."
        )
    if spots["estimate"].isna().all():
        raise DataError('plot("map"): no row has its coordinates and covariates. Fill them in.')
    tall = np.clip((np.ptp(spots["y"]) or 1) / (np.ptp(spots["x"]) or 1), 0.3, 1.5)
    figure, axes = plt.subplots(
        1, 2, figsize=(10, 1.7 + 4.4 * tall), sharex=True, sharey=True, layout="constrained"
    )
    spread = "standard error" if fit.estimate is not None else "posterior SD"
    panels = ("estimate", "viridis", wording.quantity(fit.spec, part)), ("se", "magma", spread)
    for ax, (name, colours, words) in zip(axes, panels, strict=True):
        drawn = _draw(ax, spots, name, colours)
        figure.colorbar(drawn, ax=ax, label=figures.plain(words), location="top", aspect=30)
        ax.set(xlabel=figures.plain(names[0]), aspect="equal")
        ax.locator_params(nbins=5)
        ax.ticklabel_format(style="plain", useOffset=False)
    axes[0].set_ylabel(figures.plain(names[1]))
    return figure
