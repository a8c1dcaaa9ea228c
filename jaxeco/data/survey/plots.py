"""Figures of a survey. This loads matplotlib, so import it late."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxeco.data.plots import MOST_TICKS, covariate_panels, name_x, ranked, short, tally
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.summary import covariates_of, of_survey, visits_made
from jaxeco.errors import choice
from jaxeco.io import figures
from jaxeco.io.colours import BLUE
from jaxeco.io.figures import plain

_MOST_CELLS, _MOST_NAMES = 200_000, 25


def _histories(ax: Axes, records: SurveyRecords) -> None:
    y, seasons = records.y.reshape(len(records.y), -1), records.cells.axes.get("season")
    top = max(np.nanmax(y), 1)
    colours = (
        ["0.85", BLUE] if top == 1 else ["0.85", *colormaps["Blues"](np.linspace(0.4, 1, 255))]
    )
    # Zeros alone are grey, however large the counts are.
    shades = np.where(y > 0, np.maximum(y, top / 200), y)
    image = ax.imshow(
        shades, ListedColormap(colours), aspect="auto", interpolation="nearest", vmin=0, vmax=top
    )
    if top > 1:
        ax.figure.colorbar(image, ax=ax, label="count", ticks=MaxNLocator(5, integer=True))
    ax.set_title("blue: detected; grey: not; white: no visit", size="small")
    sites = records.cells.axes["site"]
    step = 1 + (len(sites) - 1) // MOST_TICKS
    names = [plain(short(each)) for each in sites[::step]]
    ax.set_yticks(range(0, len(sites), step), names, size="small")
    ax.set(xlabel="visit" if seasons is None else "visits, season by season", ylabel="site")
    name_x(ax, records.cells.axes["visit"] if seasons is None else seasons)
    if seasons is not None:
        visits = records.cells.dims[-1]
        names = [each.get_text() for each in ax.get_xticklabels()]
        ax.set_xticks(ax.get_xticks() * visits + (visits - 1) / 2, names)


def plot(records: SurveyRecords, kind: str) -> Figure:
    if choice("kind", kind, ["observations", "covariates"]) == "covariates":
        return covariate_panels(covariates_of(records))
    summary, axes = of_survey(records), records.cells.axes
    mapped = not records.listed and records.y.size <= _MOST_CELLS and "species" not in axes
    mapped = mapped and not records.timed
    figure, (*first, middle, last) = figures.panels(2 + mapped, 3.7 if mapped else 4.6, 3.3)
    if mapped:
        _histories(first[0], records)
    units = "sites, once for each season" if "season" in axes else "sites"
    tally(middle, visits_made(records), "visits made", units)
    if records.timed:
        last.hist(records.y[records.made], 20, color=BLUE, rwidth=0.9)
        last.set(xlabel="time", ylabel="visits")
    elif "species" in axes:
        ranked(last, summary["species"]["naive occupancy"], _MOST_NAMES, "naive occupancy")
    elif "season" in axes:
        last.plot(summary["seasons"]["naive occupancy"].to_numpy(), "o-", color=BLUE, clip_on=False)
        last.set(xlabel="season", ylabel="naive occupancy", ylim=(0, 1))
        name_x(last, axes["season"])
    else:
        found = records.total(records.y > 0)[records.any()]
        tally(last, found, "visits with a detection", "sites")
        naive = summary["totals"]["naive occupancy"]
        last.set_title(f"naive occupancy {naive:.2f}", size="small")
    return figure
