"""The fitted detection function over the distances, and their Q-Q plot."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.core.about import Plot
from jaxeco.core.parts import Arrays
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.errors import DataError, choice, whole
from jaxeco.families.distance import checks
from jaxeco.families.distance.arrays import power_of
from jaxeco.io.colours import BLUE, COLOURS, GREY
from jaxeco.results.view import FitView

_DRAWS, _STEPS, _MOST_SCALES = 200, 200, 500


def _arguments(
    fit: FitView[DistanceRecords],
) -> tuple[DistanceRecords, list[tuple[Arrays, Arrays]]]:
    """The data, and the predictors and extras at the estimates, or at a spread of the draws."""
    if not np.nansum(fit.data.totals):
        raise DataError("plot: there are no detections to draw.")
    points = fit.points.thinned(_DRAWS)
    found: list[tuple[Arrays, Arrays]] = [
        fit.spec.arguments(points.at(i)) for i in range(len(points.values))
    ]
    if isinstance(family := fit.spec.family, checks.ByDetection):
        return fit.data.by_detection, [family.by_detection(*each, fit.data)[:2] for each in found]
    if isinstance(family, checks.BySample):
        found = [(family.by_sample(eta, fit.data), extras) for eta, extras in found]
    return fit.data, found


def _curve(
    eta: Arrays, extras: Arrays, data: DistanceRecords, chosen: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, float]:
    """The mean of g over the animals of some samples, and how many are within the truncation.

    Each detection stands for 1 / share animals, so the curve is the one that the pooled distances
    follow.
    """
    log_scale, which = np.unique(eta["detection"][chosen], return_inverse=True)
    shares = checks.log_shares(log_scale, extras, data, data.left, data.truncation)
    animals = np.bincount(which, data.totals[chosen]) * np.exp(-shares)
    curve = np.zeros(len(grid))
    for first in range(0, len(animals), _MOST_SCALES):
        some = slice(first, first + _MOST_SCALES)
        curve += animals[some] @ np.exp(
            checks.log_detection(grid, log_scale[some, None], extras, data)
        )
    return curve / animals.sum(), float(animals.sum())


def bar_edges(data: DistanceRecords, bins: int | None, detections: float) -> np.ndarray:
    if bins is not None and data.cutpoints is not None:
        raise DataError("bins: these distances are binned by their cutpoints. Leave bins out.")
    usual = min(max(math.ceil(math.sqrt(detections)), 1), 20)
    return checks.edges_of(data, usual if bins is None else whole("bins", bins, most=1000))


def label_distances(ax: Any, data: DistanceRecords) -> None:
    kind = "radial" if data.kind == "point" else "perpendicular"
    ax.set(xlim=(0, data.truncation), xlabel=f"{kind} distance ({data.distance_unit})")


def detection_function(
    fit: FitView[DistanceRecords],
    ax: Any,
    *,
    by: str | None = None,
    bins: int | None = None,
    show: str = "probability",
) -> None:
    """The mean detection function over a histogram of the distances, with a 95% band from draws.

    Args:
        fit: A fit of distance sampling.
        ax: The axes.
        by: A covariate with few levels, each of which gets a curve.
        bins: How many bars, for exact distances.
        show: "probability" for g(y), with each bar divided by its area; or "distances" for their
            density, which at a point rises before it falls.
    """
    from jaxeco.io import figures

    data, arguments = _arguments(fit)
    show, power = choice("show", show, ["probability", "distances"]), power_of(data)
    some, width = data.totals > 0, data.truncation
    edges = bar_edges(data, bins, data.totals[some].sum())
    grid = np.linspace(data.left, width, _STEPS)
    counts = checks.bin_counts(data, edges)[some].sum(0)

    def curves(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = [_curve(*each, data, chosen, grid) for each in arguments]
        mean, animals = (np.array(each) for each in zip(*found, strict=True))
        if show == "distances":
            slope = power * (grid / width) ** (power - 1) / width
            mean = mean * slope * animals[:, None] / data.totals[chosen].sum()
        return mean, animals

    pooled, animals = curves(some)
    if show == "probability":
        heights = counts / np.diff((edges / width) ** power) / animals.mean()
    else:
        heights = counts / np.diff(edges) / counts.sum()
    ax.bar(edges[:-1], heights, np.diff(edges), align="edge", color="0.88", ec="0.6", label="seen")
    if len(pooled) > 1:
        band = np.quantile(pooled, [0.025, 0.975], axis=0)
        ax.fill_between(grid, *band, color=BLUE, alpha=0.25, lw=0, label="95% band", zorder=2)
    ax.plot(grid, pooled.mean(0), color=BLUE, lw=2, label="fitted")
    if by is not None:
        codes, levels = pd.factorize(data.cells.column(by, "by").where(some), sort=True)
        if len(levels) >= len(COLOURS):
            raise DataError(
                f"by={by!r} has {len(levels)} values, and at most {len(COLOURS) - 1} can be "
                f'drawn. Use plot("effect", "detection", {by!r}).'
            )
        for k, level in enumerate(levels):
            look = {"color": COLOURS[k + 1], "dashes": (4, 1.5) + (1, 1.5) * k}
            label = figures.plain(f"{by} {level}")
            ax.plot(grid, curves(codes == k)[0].mean(0), label=label, **look)
    label_distances(ax, data)
    ax.set_ylabel(
        "detection probability"
        if show == "probability"
        else f"probability density (per {data.distance_unit})"
    )
    figures.legend(ax)


def quantile_quantile(fit: FitView[DistanceRecords], ax: Any) -> None:
    """The fitted distribution function at each distance, or each cutpoint, against the observed."""

    data, arguments = _arguments(fit)
    if data.cutpoints is None:
        values = [checks.fitted_quantiles(*each, data) for each in arguments]
        draw_quantiles(ax, np.mean(values, axis=0))
    else:
        bins = [checks.pooled_bins(*each, data, data.cutpoints) for each in arguments]
        draw_quantiles(ax, np.mean(bins, axis=0))


def draw_quantiles(ax: Any, values: np.ndarray) -> None:
    """From the distances' sorted quantiles, or from two rows: the observed and expected by bin."""
    if values.ndim == 1:
        observed, fitted = (np.arange(len(values)) + 0.5) / len(values), values
    else:
        observed, fitted = values.cumsum(1) / values.sum(1, keepdims=True)
    ax.plot([0, 1], [0, 1], color=GREY, lw=1, zorder=3)
    ax.plot(observed, fitted, "o", color=BLUE, ms=6 if len(fitted) < 50 else 2.5)
    ax.set(
        xlabel="observed share of the distances",
        ylabel="fitted share of the distances",
        aspect="equal",
    )


PLOTS = {
    "detection": Plot(detection_function, "The fitted detection function, over the distances."),
    "qq": Plot(
        quantile_quantile, "The fitted distribution of the distances, against the observed."
    ),
}
