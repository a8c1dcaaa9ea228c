"""Plots of how well a model fits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco.errors import DataError
from jaxeco.io import figures
from jaxeco.io.colours import BLUE, GREY, RED, SKY
from jaxeco.results.checks.goodness import GoodnessOfFit
from jaxeco.results.plots import style
from jaxeco.results.uncertainty import tails
from jaxeco.results.view import FitView


def gof(fit: FitView, check: GoodnessOfFit | None = None) -> Figure:
    if check is not None and not isinstance(check, GoodnessOfFit):
        raise DataError('plot("gof", check) takes the result of fit.gof().')
    check = fit.gof() if check is None else check
    figure, axes = figures.panels(len(check), 4.2, 3.0)
    for name, ax in zip(check.index, axes, strict=True):
        observed, simulated = check.replicates[name].to_numpy().T
        ax.set_title(
            f"{figures.plain(name)}: p = {check.loc[name, 'p_value']:.3f}", fontsize="medium"
        )
        if np.ptp(observed) == 0:
            # A few huge values would squeeze all the others into one bar.
            top = max(np.quantile(simulated, 0.99), observed[0])
            ax.hist(np.minimum(simulated, top), 30, color=SKY, label="simulated")
            ax.axvline(observed[0], color=RED, lw=2, label="observed")
            ax.set(xlabel="statistic", ylabel="replicates")
        else:
            ax.plot(observed, simulated, "o", color=BLUE, ms=3, alpha=0.4, label="one draw")
            ax.axline((np.median(observed),) * 2, slope=1, color=RED, label="equal")
            ax.set(
                xlabel="statistic of the observed data", ylabel="statistic of the simulated data"
            )
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def residuals(fit: FitView, *, level: float = 0.95, ax: Axes | None = None, **options: Any) -> Axes:
    """The i-th of n uniforms is Beta(i, n + 1 - i), which gives each point's envelope."""
    from scipy.special import betaincinv, ndtri

    ends, found = tails(level), fit.residuals(**options)
    values = np.sort(found.dropna())
    rank = np.arange(1, len(values) + 1)
    normal = ndtri((rank - 0.5) / len(values))
    some = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 400)))
    lower, upper = (ndtri(betaincinv(rank[some], rank[::-1][some], end)) for end in ends)
    ax = figures.axes(ax, 4.6, 4.4)
    ax.fill_between(normal[some], lower, upper, color=SKY, alpha=0.3, lw=0)
    ax.axline((0, 0), slope=1, color=GREY, lw=1)
    ax.plot(normal, values, "o", color=BLUE, ms=3)
    ax.set(xlabel="standard normal quantile", ylabel="quantile residual")
    style.note(ax, f"Band: where each point falls {100 * level:g}% of the time, if the model holds")
    if len(found) > len(fit.spec.weights):
        style.note(ax, "It takes the observations as independent, so it may be too narrow")
    return ax
