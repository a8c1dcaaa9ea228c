"""Plots of a population: its stages, its forecast, and its risk of falling."""

import numbers
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxeco.errors import DataError
from jaxeco.io import figures
from jaxeco.io.colours import COLOURS
from jaxeco.results.plots import style
from jaxeco.results.view import FitView

_STEPS = 10
_FAN = (0.95, 0.8, 0.5)
_SHARES = (0.75, 0.5, 0.25)  # of the last population, as thresholds when none is given


def _counted(fit: FitView) -> list[str]:
    family: Any = fit.spec.family
    return [stage for stage, own in zip(family.cycle.stages, family.counted, strict=True) if own]


def _futures(fit: FitView, forecast: Any) -> Any:
    if forecast is None or isinstance(forecast, numbers.Integral):
        return fit.forecast(_STEPS if forecast is None else forecast)
    if getattr(forecast, "dims", ()) != ("draw", "time", "stage"):
        raise DataError("plot: forecast must be a number of steps, or the result of forecast().")
    return forecast


def _through_time(fit: FitView, ax: Axes, what: str) -> None:
    ax.set(xlabel=figures.plain(fit.data.time), ylabel=what, ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    figures.legend(ax)


def stages(fit: FitView, ax: Axes, *, level: float = 0.95) -> None:
    table = fit.latent(level=level)
    for k, (stage, own) in enumerate(table.groupby("stage", sort=False, observed=True)):
        colour = COLOURS[k % len(COLOURS)]
        ax.fill_between(fit.data.times, own["lower"], own["upper"], color=colour, alpha=0.2, lw=0)
        ax.plot(fit.data.times, own["estimate"], color=colour, label=figures.plain(stage))
    _through_time(fit, ax, f"animals, with {100 * level:g}% interval")


def fan(fit: FitView, ax: Axes, forecast: Any = None) -> None:
    counted, times = _counted(fit), fit.data.times
    past = fit.latent_draws().sel(stage=counted).sum("stage").to_numpy()
    future = _futures(fit, forecast).sel(stage=counted).sum("stage")
    ends = np.quantile(past, [0.025, 0.975], axis=0)
    ax.fill_between(times, *ends, color=COLOURS[0], alpha=0.2, lw=0)
    ax.plot(times, np.median(past, 0), color=COLOURS[0], label="fit")
    later = np.r_[times[-1], future["time"]]

    def line(share: float) -> np.ndarray:
        return np.r_[np.quantile(past[:, -1], share), np.quantile(future, share, axis=0)]

    for level in _FAN:
        low, high = line((1 - level) / 2), line((1 + level) / 2)
        ax.fill_between(later, low, high, color=COLOURS[1], alpha=0.18, lw=0)
    ax.plot(later, line(0.5), color=COLOURS[1], label="forecast")
    ax.plot(times, fit.data.counts, "o", color="black", ms=4, label="counts")
    _through_time(fit, ax, "animals in the counted stages")
    style.note(ax, "The fit's band is a 95% interval, and the forecast's are 50%, 80% and 95%")


def risk(fit: FitView, ax: Axes, threshold: Any = None, forecast: Any = None) -> None:
    future = _futures(fit, forecast)
    if threshold is None:
        threshold = [round(share * float(future["start"].median())) for share in _SHARES]
    if not all(isinstance(each, numbers.Real) for each in np.atleast_1d(threshold)):
        raise DataError('plot("risk") takes a number of animals, or several, and then a forecast.')
    lowest = np.minimum.accumulate(future.sum("stage").to_numpy(), 1)
    for k, each in enumerate(np.atleast_1d(threshold)):
        risk, colour = (lowest <= each).mean(0), COLOURS[k % len(COLOURS)]
        label = f"{each:g} or fewer"
        ax.plot(future["time"], risk, "o-", clip_on=False, color=colour, label=label, ms=4)
    _through_time(fit, ax, "chance of having fallen so low")
