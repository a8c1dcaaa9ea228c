"""Plots of the latent states."""

import numpy as np
from matplotlib.axes import Axes

from jaxeco.data.survey.records import PLURAL
from jaxeco.io import figures
from jaxeco.io.colours import BLUE, SKY
from jaxeco.results.latent.states import latent_state
from jaxeco.results.plots import style
from jaxeco.results.view import FitView

_FEW = 6


def _through_time(fit: FitView, ax: Axes, level: float) -> None:
    state = latent_state(fit.spec)
    (unit, labels), *between, (time, times) = state.cells.axes.items()
    few = len(labels) <= _FEW
    table, counted, warnings = fit.totals([unit] * few, level)
    averaged = [axis for axis, _ in between] if few else [unit, *(axis for axis, _ in between)]
    table = table.div(np.maximum(counted, 1), axis=0) if averaged else table
    if few:
        for k, label in enumerate(labels):
            style.band(ax, table.iloc[k * len(times) :][: len(times)], k, label)
        if len(labels) > 1:
            figures.legend(ax, _FEW)
    else:
        style.band(ax, table, 0, "")
    over = " and ".join(PLURAL.get(axis, fit.spec.family.units) for axis in averaged)
    what = f"mean {state.name} over the {over}" if averaged else state.name
    ax.set(xlabel=time, ylabel=f"{what}\nwith {100 * level:g}% interval")
    figures.label_x(ax, times)
    if warnings:
        style.note(ax, "The band leaves out some uncertainty: see latent_total()")


def latent(fit: FitView, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    state, family = latent_state(fit.spec), fit.spec.family
    name, ax = state.name, figures.axes(ax)
    if state.time in state.cells.axes:
        _through_time(fit, ax, level)
        return ax
    if len(state.cells.axes) > 1:
        table = fit.latent(level=level)
        rows = table.index.unique(0)
        image = ax.imshow(
            table["estimate"].to_numpy().reshape(len(rows), -1),
            aspect="auto",
            cmap="cividis",
            interpolation="nearest",
        )
        ax.figure.colorbar(image, ax=ax, label=name)
        step = 1 + len(rows) // 25
        ax.set_yticks(range(0, len(rows), step), map(style.plain, rows[::step]), fontsize="small")
        ax.set(xlabel=f"{table.index.names[-1]} (position)", ylabel=table.index.names[0])
    else:
        table = fit.latent() if state.size == 2 else fit.totals([*state.cells.axes], level).table
        table = table.dropna(subset="estimate").sort_values("estimate")
        rank = np.arange(1, len(table) + 1)
        style.estimates(ax, rank, table, BLUE, "o", ms=3)
        ax.set(xlabel=f"{family.units}, in order of their estimates", ylabel=f"chance of {name}")
        # The interval of a state that is 0 or 1 says nothing that its chance does not.
        if state.size != 2:
            ax.vlines(rank, table["lower"], table["upper"], color=SKY, alpha=0.6, zorder=0)
            ax.set_ylabel(f"{name}, with {100 * level:g}% interval")
    return ax
