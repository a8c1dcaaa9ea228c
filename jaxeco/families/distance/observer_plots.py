"""The fitted detection of each of two observers, over what they saw."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco.core.about import Plot
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.errors import choice
from jaxeco.families.distance import plots, sightings
from jaxeco.families.distance.arrays import power_of
from jaxeco.io.colours import COLOURS
from jaxeco.io.names import label
from jaxeco.kernels import observers as kernel
from jaxeco.results.view import FitView

_DRAWS, _STEPS = 200, 80


def _draws(fit: FitView[DistanceRecords]) -> Iterator[tuple[Any, Any, DistanceRecords]]:
    return ((*fit.spec.arguments(point), fit.data) for point in fit.points.spread(_DRAWS))


def _curves(
    fit: FitView[DistanceRecords],
) -> tuple[Float[np.ndarray, " steps"], Float[np.ndarray, "draws 4 steps"], float]:
    """Some distances; the mean chances of being seen there by the first, the second, both and
    either; and how many objects there are, each detection standing for 1 / p of them."""
    family: Any = fit.spec.family
    data, curves, totals = fit.data, [], []
    grid = np.linspace(data.left, data.truncation, _STEPS)
    for at in _draws(fit):
        weights = family.inverse_chances(*at)[data.by_detection.surveyed]
        logit = kernel.at(sightings.logits(at[0], data), grid[:, None] / data.truncation, np)
        own, either = -np.logaddexp(0, -logit), kernel.log_either(logit, np)
        given = np.exp(np.array([*own, own.sum(0), either]) - either)
        curves.append((given * family.either(*at, grid)) @ weights / weights.sum())
        totals.append(weights.sum())
    return grid, np.array(curves), float(np.mean(totals))


def _line(ax: Any, grid: np.ndarray, draws: np.ndarray, k: int, name: str, bold: bool) -> None:
    if bold and len(draws) > 1:
        band = np.quantile(draws, [0.025, 0.975], axis=0)
        ax.fill_between(grid, *band, color=COLOURS[k], alpha=0.25, lw=0, zorder=2)
    dashes = {"dashes": (4, 1.5) + (1, 1.5) * (k - 1)} if k else {}
    ax.plot(grid, draws.mean(0), color=COLOURS[k], lw=2.2 if bold else 1.3, label=name, **dashes)


def _finish(ax: Any, data: DistanceRecords, what: str) -> None:
    from jaxeco.io import figures

    plots.label_distances(ax, data)
    ax.set(ylabel=what, ylim=(0, max(ax.get_ylim()[1], 1.04)))
    figures.legend(ax, 3)


def _names(data: DistanceRecords) -> list[str]:
    from jaxeco.io import figures

    return [figures.plain(f"observer {each}") for each in sightings.names(data)]


def detection(
    fit: FitView[DistanceRecords], ax: Any, *, observer: Any = None, bins: int | None = None
) -> None:
    """The chances that either sees an object, that each does, and that both do.

    Args:
        fit: A fit with two observers.
        ax: The axes.
        observer: The one whose detections the bars show. By default they show those of either.
        bins: How many bars, for exact distances.
    """
    data, known = fit.data, list(sightings.names(fit.data))
    shown = 3 if observer is None else known.index(choice("observer", label(observer), known))
    (grid, curves, objects), names = _curves(fit), [*_names(data), "both", "either"]
    counted = data.by_detection.surveyed & (observer is None or sightings.seen(data)[:, shown])
    edges = plots.bar_edges(data, bins, counted.sum())
    counts = np.nansum(data.binned(edges, 1.0 * counted), 0)
    areas = np.diff(edges ** power_of(data))
    heights, look = counts / objects / (areas / areas.sum()), {"color": "0.88", "ec": "0.6"}
    ax.bar(
        edges[:-1], heights, np.diff(edges), align="edge", label=f"seen by {names[shown]}", **look
    )
    for k, each in enumerate((3, 0, 1, 2)):
        _line(ax, grid, curves[:, each], k, names[each], each == shown)
    _finish(ax, data, "detection probability")


def conditional(fit: FitView[DistanceRecords], ax: Any, *, bins: int | None = None) -> None:
    """The share of the other's detections that each observer saw, by distance, and its fit."""
    data, seen = fit.data, sightings.seen(fit.data)[fit.data.by_detection.surveyed]
    edges = plots.bar_edges(data, bins, len(seen) / 4)
    bands = sightings.bands(data, edges)
    middles, bands = ((edges[:-1] + edges[1:]) / 2)[bands.any(1)], bands[bands.any(1)]
    fitted = np.array([sightings.history_chances(eta, data) @ bands.T for eta, *_ in _draws(fit)])
    for k, name in enumerate(_names(data)):
        trials = bands @ seen[:, 1 - k]
        shares = bands @ seen.all(1) / np.where(trials, trials, np.nan)
        sizes = 10 + 70 * trials / max(trials.max(), 1)
        ax.scatter(middles, shares, sizes, COLOURS[k + 1], marker="os"[k], zorder=3, clip_on=False)
        _line(ax, middles, fitted[:, 2] / (fitted[:, 2] + fitted[:, 1 - k]), k + 1, name, True)
    _finish(ax, data, "chance of seeing what the other saw")


def quantile_quantile(fit: FitView[DistanceRecords], ax: Any) -> None:
    family: Any = fit.spec.family
    of_draw = family.quantiles if fit.data.cutpoints is None else family.distance_table
    plots.draw_quantiles(ax, np.mean([of_draw(*at) for at in _draws(fit)], axis=0))


PLOTS = {
    "detection": Plot(detection, "The fitted detection of each observer, over the distances."),
    "conditional": Plot(conditional, "What each observer saw of the other's detections."),
    "qq": plots.PLOTS["qq"]._replace(draw=quantile_quantile),
}
