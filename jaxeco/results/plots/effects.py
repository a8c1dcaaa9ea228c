"""A prediction against one covariate, with a curve for each value of another."""

from collections.abc import Container, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxeco.effects.temporal import Temporal
from jaxeco.errors import DataError
from jaxeco.io import figures
from jaxeco.io.colours import COLOURS, GREY, SKY
from jaxeco.io.names import label, match_column
from jaxeco.results import wording
from jaxeco.results.plots import style
from jaxeco.results.prediction.newdata import as_cells
from jaxeco.results.prediction.predictand import kept_in_a_mean
from jaxeco.results.typical import Covariates, accumulates, held_in_words, shown
from jaxeco.results.view import FitView

_MOST_CURVES = 12
_FEW = 6  # a number with no more values than this has a curve for each


class Curve(NamedTuple):
    name: str
    at: np.ndarray  # its positions in the grid
    table: pd.DataFrame


def _as_numbers(column: str | None, columns: Mapping[str, Any]) -> list[str]:
    """The names under which a formula reads a column of times or dates."""
    return [key for key in (f"hour({column})", f"yday({column})") if key in columns]


def _column(given: str, columns: Mapping[str, Any], where: str) -> str:
    timed = _as_numbers(given, columns)
    return match_column(
        timed[0] if len(timed) == 1 and given not in columns else given, columns, where
    )


def _given(fit: FitView, known: Covariates, at: Mapping[str, Any]) -> dict[str, Any]:
    names = [*known.values, *(each.effect.factor for each in fit.spec.own_effects)]
    names += [column for each in known.groups.values() for column in each.columns]
    # A time that is given as the data have it stands in for its numbers.
    names += [key for key in at if _as_numbers(key, known.values)]
    return {match_column(key, dict.fromkeys(names), "at"): value for key, value in at.items()}


def _distinct(values: pd.Series) -> np.ndarray:
    return values.dropna().drop_duplicates().sort_values().to_numpy()


def _values_of(by: str, known: Covariates, given: dict[str, Any]) -> list[Any]:
    """The values that get a curve each."""
    if by in given:
        values = list(given[by]) if pd.api.types.is_list_like(given[by]) else [given[by]]
    elif by not in known.values:
        values = list(known.levels()[by])
    elif by in known.factors or by in known.levels() or known.values[by].nunique() <= _FEW:
        values = list(_distinct(known.values[by]))
    else:
        numbers = known.values[by].astype(float).dropna()
        values = list(np.unique(np.quantile(numbers, [0.1, 0.5, 0.9], method="nearest")))
    if not 0 < len(values) <= _MOST_CURVES:
        raise DataError(
            f"by={by!r} has {len(values):,} values, and from 1 to {_MOST_CURVES} can be drawn. "
            f"Choose some with at={{{by!r}: [...]}}."
        )
    return values


def _occurring(known: Covariates, name: str, grid: np.ndarray, by: str, value: Any) -> np.ndarray:
    """The grid's positions, less any label that the data never have together with this one."""
    if {name, by} <= known.factors and known.values[name].index.equals(known.values[by].index):
        theirs = known.values[name][known.values[by].map(label).to_numpy() == label(value)]
        if len(theirs):
            return np.flatnonzero(pd.Index(grid).isin(theirs))
    return np.arange(len(grid))


def _outcomes(curve: Curve, given: Container[str]) -> Iterator[Curve]:
    """A prediction may have several outcomes for each row, such as one for each state."""
    if len(curve.table) == len(curve.at):
        yield curve
        return
    names = [name for name in curve.table.index.names[1:] if name not in given]
    for outcome, rows in curve.table.groupby(names, sort=False):
        words = [curve.name, *(f"{a} {b}" for a, b in zip(names, outcome, strict=True))]
        yield Curve(", ".join(filter(None, words)), curve.at, rows)


def _draw(ax: Axes, grid: np.ndarray, curves: list[Curve], *, discrete: bool) -> None:
    for k, (name, at, rows) in enumerate(curves):
        turn, which = divmod(k, len(COLOURS))
        colour = COLOURS[which]
        look: dict[str, Any] = {"label": figures.plain(name)} if name else {}
        if discrete:
            x = at + 0.6 * ((k + 0.5) / len(curves) - 0.5)
            ax.vlines(x, rows["lower"], rows["upper"], color=colour)
            marker = style.MARKERS[(k + turn) % len(style.MARKERS)]
            style.estimates(ax, x, rows, colour, marker, **look)
        else:
            fill, alpha = (colour, min(0.18, 0.6 / len(curves))) if name else (SKY, 0.4)
            ax.fill_between(grid[at], rows["lower"], rows["upper"], color=fill, alpha=alpha, lw=0)
            style.estimates(ax, grid[at], rows, colour, "--" if turn else "-", **look)
    if discrete:
        figures.label_x(ax, [shown(each) for each in grid])
        ax.set_xlim(-0.5, len(grid) - 0.5)
    if curves[0].name:
        figures.legend(ax, int(np.clip(60 // max(len(each.name) + 6 for each in curves), 1, 4)))


def _rug(ax: Axes, values: pd.Series) -> None:
    rug = np.quantile(values, np.linspace(0, 1, min(len(values), 300)), method="nearest")
    along = ax.get_xaxis_transform()
    ax.plot(rug, 0 * rug + 0.015, "|", color=GREY, alpha=0.4, transform=along)


def _notes(
    fit: FitView, held: dict[str, Any], unnamed: list[str], groups: str | None
) -> Iterator[str]:
    if held:
        yield f"Held at {held_in_words(fit.spec, held)}"
    if unnamed:
        how = "Averaged over" if groups == "mean" else "For a typical"
        yield f"{how} {wording.joined(unnamed)}" + (
            " (a random effect of 0)" if groups != "mean" else ""
        )


def effect(
    fit: FitView,
    part: str | None = None,
    covariate: str | None = None,
    *,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    groups: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    spec = fit.spec
    if part is None:
        varying = (name for name, p in spec.predictors.items() if p.encoding.covariates())
        timed = (x.part for x in spec.own_effects if isinstance(x.effect, Temporal))
        part = next(varying, None) or next(timed, None)
    if part is None or not ((known := Covariates.of(spec, part)).values or known.times()):
        raise DataError(f'plot("effect"): {part or "this model"} has no covariate to plot against.')
    if accumulates(spec, part):
        raise DataError(
            f'plot("effect"): {part} builds up along the rows of newdata, so it has no one value '
            f"for each value of a covariate. Plot {next(iter(spec.predictors))!r}, or use predict."
        )
    where = f"The formula of {part}"
    if by is not None:
        if not isinstance(by, str):
            raise DataError(f"by must be the name of one column, not {by!r}.")
        by = _column(by, {**known.levels(), **known.values}, f"by: the formula of {part}")
    if covariate is None:
        covariate = min([*known.values, *known.times()], key=lambda each: each == by)
    name = _column(covariate, known.times() | known.values, where)
    if through_time := name in known.times() and name not in known.factors:
        known.values[name] = known.times()[name]
        known.factors.update([name] if known.values[name].dtype == "category" else [])
    if name == by:
        raise DataError(f"by={by!r} is already along the x axis. Name another column.")
    given = _given(fit, known, at or {})
    replaced = [each for key in given for each in _as_numbers(key, known.values)]
    held = {key: value for key, value in known.typical().items() if key not in replaced} | given
    values = known.values[name] if name in known.factors else known.values[name].astype(float)
    discrete = name in known.factors or values.nunique() <= 2

    # In `year + (1|year)` the groups have effects at the fitted years, and none between them.
    named = {key: x.columns for key, x in known.groups.items() if {*x.columns} <= {*held, by}}
    if groups == "mean":
        kept = kept_in_a_mean([*known.groups.values()], [key in named for key in known.groups])
        named = {key: named[key] for key, own in zip(known.groups, kept, strict=True) if own}
    free = {*known.values} - known.factors - {by} - ({*given} - {name})
    loose = free.intersection(column for columns in named.values() for column in columns)
    allowed = {*known.values, *(named if groups == "mean" else ())}
    if (
        groups is None
        and loose
        and not through_time
        and not known.summed  # "typical" would set their effects to 0 too
        and all(map(loose.intersection, named.values()))
    ):
        groups = "typical"
    elif groups not in (None, "known") and by is not None and by not in allowed:
        raise DataError(f"by={by!r} shows each group's own effect. Leave out groups={groups!r}.")
    elif groups != "typical":
        discrete |= name in loose
        for key in loose:
            fitted = _distinct(known.values[key].astype(float))
            held[key] = fitted[np.abs(fitted - held[key]).argmin()]

    grid = _distinct(values) if discrete else np.linspace(values.min(), values.max(), 100)
    multinomial = part in spec.predictors and spec.predictors[part].multinomial
    curves: list[Curve] = []
    for value in [None] if by is None else _values_of(by, known, given):
        rows, title, own = np.arange(len(grid)), "", {}
        if by is not None:
            own = {by: value}
            # Staying in a state has a probability, though no cell of the formula's own.
            rows = rows if multinomial else _occurring(known, name, grid, by, value)
            title = held_in_words(spec, own)
        cells = as_cells({**held, **own, name: grid[rows]})
        table = fit.predict(part, cells, level=level, groups=groups)
        curves += _outcomes(Curve(title, rows, table), {*held, *own, name})
    ax = figures.axes(ax)
    _draw(ax, grid, curves, discrete=discrete and (name in known.factors or not through_time))
    if through_time and name not in known.factors:
        ax.locator_params("x", integer=True)
    if not discrete and (by is not None or len(curves) == 1):
        _rug(ax, values.dropna())
    ax.set_xlabel(figures.plain(wording.covariate(spec, name)))
    ax.set_ylabel(figures.plain(f"{wording.quantity(spec, part)}\nwith {100 * level:g}% interval"))
    named = {} if groups == "typical" else named
    used = {*known.values, *(column for columns in named.values() for column in columns)}
    used |= {key for key in given if _as_numbers(key, known.values)}
    held = {key: value for key, value in held.items() if key in used - {name, by}}
    unnamed = [key for key in known.groups if key not in named]
    unnamed += sorted(known.summed) if groups in ("typical", "mean") else []
    for text in _notes(fit, held, unnamed, groups):
        style.note(ax, text)
    return ax
