"""Plots of capture histories."""

from typing import Any

from jaxeco.core.about import Plot
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.results.latent.states import latent_state
from jaxeco.results.view import FitView


def marked_alive(fit: FitView[CaptureRecords], ax: Any, *, level: float = 0.95) -> None:
    """How many of the marked animals are alive on each occasion, in all and in each state."""
    from jaxeco.io import figures
    from jaxeco.results.plots import style

    state = latent_state(fit.spec)
    style.band(ax, fit.totals([], level).table, 0, "all")
    if state.states:
        table = fit.totals(["state"], level).table
        for k, name in enumerate(state.states, 1):
            style.band(ax, table.loc[name], k, name)
        figures.legend(ax, 4)
    figures.label_x(ax, state.cells.axes["occasion"])
    ax.set(xlabel="occasion", ylim=(0, None))
    ax.set_ylabel(f"marked animals alive, with {100 * level:g}% interval")


PLOTS = {"latent": Plot(marked_alive, "What was not observed, estimated from the data.")}
