"""Plots of the multispecies families."""

from typing import Any

import numpy as np
import pandas as pd

from jaxeco.core.about import Plot
from jaxeco.core.parameters import find_label
from jaxeco.data.base import records_of
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import DataError
from jaxeco.families.community.species import was_seen
from jaxeco.families.community.stacking import species_of
from jaxeco.io.colours import BLUE, RED
from jaxeco.io.names import label
from jaxeco.results import uncertainty, wording
from jaxeco.results.view import FitView

_ROW = 0.16  # inches for a species' name
_MOST_NAMES = 120
_MOST_BARS = 150


def _name_rows(ax: Any, names: list[str]) -> bool:
    """Name the rows, on a figure tall enough for that, unless there are too many."""
    if len(names) > _MOST_NAMES:
        ax.set_yticks([])
        ax.set_ylabel(f"{len(names):,} species")
        return False
    figure = ax.get_figure(root=True)
    if len(figure.axes) == 1:
        figure.set_figheight(max(figure.get_figheight(), _ROW * len(names) + 1.2))
    ax.set_yticks(range(len(names)), names, fontsize="small", parse_math=False)
    ax.set_ylabel("species")
    return True


def _intervals(ax: Any, table: pd.DataFrame) -> None:
    table, rows = table.sort_values("estimate"), np.arange(len(table))
    ax.hlines(rows, table["lower"], table["upper"], color=BLUE, linewidth=1.2)
    ax.plot(table["estimate"], rows, "o", color=BLUE, markersize=4)
    ax.set_ylim(-1, len(table))
    _name_rows(ax, [label(each) for each in table.index])


def richness(fit: FitView[SurveyRecords], ax: Any) -> None:
    """The posterior of the number of species, beside the number detected."""
    draws, seen = fit.variables["richness"], int(was_seen(fit.data).sum())
    last = max(int(np.quantile(draws, 0.998)), seen + 4)
    width = 1 + (last - seen) // _MOST_BARS
    edges = np.arange(seen, last + width + 1, width) - 0.5
    heights = np.histogram(draws, edges)[0] / len(draws) / width
    ax.stairs(heights, edges, fill=True, color=BLUE, alpha=0.8)
    ax.axvline(seen, color=RED, label=f"detected: {seen}")
    ax.axvline(draws.mean(), color="black", linestyle="--", label=f"mean: {draws.mean():.1f}")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="number of species", ylabel="posterior probability")
    ax.legend()


def chances(
    fit: FitView[SurveyRecords], ax: Any, part: str = "occupancy", *, level: float = 0.95
) -> None:
    """Each species' occupancy or detection, in order."""
    part = find_label(part, ["occupancy", "detection"], "plot")
    _intervals(ax, fit.predict(part, level=level))
    ax.set(xlabel=f"{part}, with its {level:.0%} interval", xlim=(0, 1))


def effects(
    fit: FitView[SurveyRecords], ax: Any, coefficient: str | None = None, *, level: float = 0.95
) -> None:
    """Each species' own value of a coefficient, over the community mean and its interval."""
    spec = fit.spec
    means = [(spec.parameters.mean_of(x), x) for x in spec.effect_terms if x.factor == "species"]
    names = {spec.parameters.labels[at]: each for at, each in means if at is not None}
    if not names:
        raise DataError("plot: no coefficient of this model varies by species.")
    slopes = [name for name in names if not name.endswith("[Intercept]")]
    name = find_label(coefficient or (slopes or list(names))[0], names, "plot")
    own, at = names[name], spec.parameters.labels.index(name)
    if fit.estimate is not None:
        columns = uncertainty.of_effects(spec, fit.estimate, own.span, level, plus=at)
    else:
        assert fit.points.effects is not None
        totals = fit.points.values[:, at, None] + fit.points.effects[:, own.span]
        columns = uncertainty.from_draws(totals, level)
    table = uncertainty.table(columns, list(own.levels))
    assert spec.recipe is not None and spec.recipe.data is not None
    listed = [label(each) for each in species_of(records_of(spec.recipe.data))]
    mean = fit.parameters(level).loc[name]
    ax.axvspan(mean["lower"], mean["upper"], color=RED, alpha=0.15, linewidth=0)
    ax.axvline(mean["estimate"], color=RED, label="community mean")
    ax.axvline(0, color="gray", linestyle=":")
    _intervals(ax, table[table.index.isin(listed)])
    ax.set_xlabel(
        f"{wording.parameters(spec, [name])[0]}, with its {level:.0%} interval", parse_math=False
    )
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, frameon=False)


def correlation(fit: FitView[SurveyRecords], ax: Any, *, level: float = 0.95) -> None:
    """The mean correlation, with a dot where its interval leaves out 0. Like species adjoin."""
    draws = fit.variables["correlation"]
    mean, (lower, upper) = draws.mean(0), np.quantile(draws, uncertainty.tails(level), axis=0)
    order = np.argsort(np.linalg.eigh(mean)[1][:, -1])
    grid, same = np.ix_(order, order), np.eye(len(order), dtype=bool)
    names = [label(each) for each in fit.data.cells.axes["species"][order]]
    if _name_rows(ax, names):
        ax.set_xticks(range(len(names)), names, rotation=90, fontsize="small", parse_math=False)
    else:
        ax.set_xticks([])
    figure = ax.get_figure(root=True)
    if len(figure.axes) == 1:
        figure.set_figwidth(max(figure.get_figwidth(), figure.get_figheight() + 1))
    image = ax.imshow(np.where(same, np.nan, mean[grid]), cmap="RdBu_r", vmin=-1, vmax=1)
    rows, columns = np.nonzero(((lower > 0) | (upper < 0))[grid] & ~same)
    ax.plot(columns, rows, ".", color="black", markersize=3)
    ax.set_xlabel(f"species (a dot: the {level:.0%} interval leaves out 0)")
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, label="residual correlation")


RICHNESS = Plot(richness, "The number of species, counting those never detected.")
CHANCES, EFFECTS = (Plot(each, "The species' own estimates.") for each in (chances, effects))
CORRELATION = Plot(correlation, "The correlation between species that the covariates leave.")
