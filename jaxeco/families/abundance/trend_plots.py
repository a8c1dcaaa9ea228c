"""A population's path through the seasons, over the counts."""

from typing import Any

import numpy as np

from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import DataError, nearest
from jaxeco.io.colours import BLUE, RED
from jaxeco.io.names import label
from jaxeco.results.uncertainty import tails
from jaxeco.results.view import FitView


def _band(fit: FitView[SurveyRecords], site: int, seasons: int, level: float) -> np.ndarray:
    """The mean and the interval's ends. Draws are to hand, and spare tabulating every site."""
    if fit.variables:
        paths = fit.variables["N"][:, site]
        return np.vstack([paths.mean(0), np.quantile(paths, tails(level), 0, method="nearest")])
    rows = fit.totals(["site"], level).table.iloc[site * seasons : (site + 1) * seasons]
    return rows[["estimate", "lower", "upper"]].to_numpy().T


def trajectory(
    fit: FitView[SurveyRecords], ax: Any, site: Any = None, *, level: float = 0.95
) -> None:
    """N at one site, by default the first, with its interval and the counts."""
    from matplotlib.ticker import MaxNLocator

    from jaxeco.io import figures

    data, axes = fit.data, fit.spec.variables["N"].axes
    sites, seasons = [label(each) for each in axes["site"]], axes["season"]
    if site is not None and label(site) not in sites:
        raise DataError(f"site={site!r} is not in the survey. {nearest(site, sites)}")
    at = 0 if site is None else sites.index(label(site))
    mean, lower, upper = _band(fit, at, len(seasons), level)
    numbered = seasons.dtype.kind in "iu" and seasons.is_monotonic_increasing
    x = np.asarray(seasons) if numbered else np.arange(len(seasons))
    here, last = data.cells.positions("site") == at, data.cells.dims[1] - 1
    band = f"{level * 100:g}% interval"
    ax.fill_between(x, lower, upper, color=BLUE, alpha=0.2, lw=0, label=band)
    ax.plot(x[: last + 1], mean[: last + 1], color=BLUE, label="abundance")
    if len(x) > last + 1:
        ax.plot(x[last:], mean[last:], "--", color=BLUE, label="forecast")
    ax.plot(x[data.cells.positions("season")[here]], data.y.ravel()[here], "o", ms=3.5, alpha=0.7,
            color=RED, mew=0, label="counts", clip_on=False)  # fmt: skip
    if numbered:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False)
    else:
        figures.label_x(ax, [label(each) for each in seasons])
    where = f" at site {figures.plain(sites[at])}" if len(sites) > 1 else ""
    ax.set(xlabel="season", ylabel=f"animals{where}", ylim=(0, None))
    figures.legend(ax, columns=4)
