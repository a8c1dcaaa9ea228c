"""Plots of the parameters, and of the probabilities of models."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco.core.parameters import find_label
from jaxeco.errors import DataError, whole
from jaxeco.io import figures
from jaxeco.io.colours import BLUE, COLOURS, SKY
from jaxeco.results import wording
from jaxeco.results.labels import distinct, short_method
from jaxeco.results.plots import style
from jaxeco.results.view import FitView

Labels = str | Sequence[str] | None
_MOST_PANELS, _MOST_ROWS = 18, 40


def _chosen(known: Any, labels: Labels, most: int) -> tuple[list[str], str]:
    """The labels to draw, and a note if some are left out. A part stands for all its labels."""
    if labels is None:
        note = f"The first {most} of {len(known)}; choose others with labels="
        chosen, note = list(known)[:most], note if len(known) > most else ""
    else:
        chosen, note = [], ""
        for label in [labels] if isinstance(labels, str) else labels:
            chosen += [each for each in known if each.startswith(f"{label}[")] or [
                find_label(label, known, "labels")
            ]
    if not chosen:
        raise DataError('plot: there is no parameter to draw. Try plot("latent").')
    return chosen, note


def _in_words(fits: list[FitView], labels: list[str], *, scales: bool) -> list[str]:
    """Each label as the first fit that has it reads it, with the scale of its link if asked."""
    words: dict[str, str] = {}
    for fit in fits[::-1]:
        own = [each for each in labels if each in fit.spec.parameters.labels or fit is fits[-1]]
        for label, text in zip(own, wording.parameters(fit.spec, own), strict=True):
            link = wording.scale(fit.spec, label) if scales else None
            words[label] = text + (f" ({link} scale)" if link else "")
    return [words[label] for label in labels]


def _scales(fits: list[FitView], labels: list[str]) -> str:
    parts: dict[str, dict[str, None]] = {}
    for fit in fits:
        for label in labels:
            if link := wording.scale(fit.spec, label):
                part = label.partition("[")[0].removesuffix("_sd")
                parts.setdefault(link, {})[wording.part_name(fit.spec, part)] = None
    return "; ".join(f"{link} scale for {wording.joined([*own])}" for link, own in parts.items())


def _wrapped(text: str, width: int) -> str:
    return figures.plain(textwrap.fill(text, width, max_lines=3, placeholder="…"))


def _intervals(fits: list[FitView], labels: Labels, level: float, ax: Axes | None) -> Axes:
    methods = distinct([short_method(fit.method) for fit in fits])
    table = pd.concat([fit.parameters(level) for fit in fits], axis=1, keys=methods, sort=False)
    chosen, note = _chosen(table.index, labels, _MOST_ROWS)
    names = table.columns.unique(0)
    words = [_wrapped(each, 52) for each in _in_words(fits, chosen, scales=False)]
    row = 0.2 + 0.08 * len(names) + 0.12 * max(each.count("\n") for each in words)
    ax = figures.axes(ax, 7.0, 1.5 + len(chosen) * row)
    for k, name in enumerate(names):
        rows, colour = table[name].loc[chosen], COLOURS[k % len(COLOURS)]
        y = np.arange(len(chosen)) + (k - (len(names) - 1) / 2) * 0.55 / len(names)
        ax.hlines(y, rows["lower"], rows["upper"], color=colour)
        marker = style.MARKERS[k % len(style.MARKERS)]
        style.estimates(ax, y, rows, colour, marker, across=True, ms=5, label=figures.plain(name))
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0, color="0.8", lw=0.8, zorder=0)
    ax.set_yticks(range(len(chosen)), words)
    ax.set(
        ylim=(len(chosen) - 0.5, -0.5),
        xlabel=f"estimate and {100 * level:g}% interval\n{note}".strip(),
    )
    if scales := _scales(fits, chosen):
        style.note(ax, f"On the {scales}")
    if len(names) > 1:
        figures.legend(ax)
    return ax


def estimates(
    fit: FitView, labels: Labels = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    return _intervals([fit], labels, level, ax)


def compare(
    fit: FitView, *others: Any, labels: Labels = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    if not others or not all(isinstance(each, FitView) for each in others):
        raise DataError('plot("compare", other) needs another fit to compare with.')
    return _intervals([fit, *others], labels, level, ax)


def _draws(fit: FitView, labels: pd.Index, label: str) -> np.ndarray:
    assert fit.chains is not None
    return fit.chains[..., labels.get_loc(label)]


def _panels(
    fit: FitView, known: pd.Index, labels: Labels
) -> tuple[Figure, list[tuple[str, str, Axes]]]:
    """A figure, and for each panel its label, that in words, and its axes."""
    chosen, note = _chosen(known, labels, _MOST_PANELS)
    figure, axes = figures.panels(len(chosen))
    if note:
        figure.suptitle(note, fontsize="medium")
    words = [_wrapped(each, 36) for each in _in_words([fit], chosen, scales=True)]
    return figure, list(zip(chosen, words, axes, strict=True))


def trace(fit: FitView, labels: Labels = None) -> Figure:
    if fit.chains is None:
        raise DataError('plot("trace") needs draws. Use a fit from sample() or select().')
    known = fit.parameters(0.95).index
    figure, panels = _panels(fit, known, labels)
    for label, words, ax in panels:
        for k, chain in enumerate(_draws(fit, known, label)[: len(COLOURS)]):
            ax.plot(chain, color=COLOURS[k], lw=0.5, alpha=0.7, label=f"chain {k}")
        ax.set_title(words, fontsize="medium")
        ax.set(xlabel="draw", ylabel="value")
    key = figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    for line in key.get_lines():
        line.set_linewidth(2)
    return figure


def density(fit: FitView, labels: Labels = None) -> Figure:
    """Posterior densities, as histograms, which show bounds and spikes; or ML's normal curves."""
    table = fit.parameters(0.95)
    figure, panels = _panels(fit, table.index, labels)
    for label, words, ax in panels:
        estimate, se, lower, upper = table.loc[label]
        ax.set(xlabel=words, ylabel="density")
        if not se > 0:
            ax.text(
                0.5,
                0.5,
                "constant" if se == 0 else "not identified",
                ha="center",
                transform=ax.transAxes,
            )
            continue
        if fit.chains is not None:
            draws = _draws(fit, table.index, label).ravel()
            whole_numbers, step = (draws == draws.round()).all(), np.ceil(np.ptp(draws) / 40)
            bins: Any = (
                np.arange(draws.min() - 0.5, draws.max() + step, step) if whole_numbers else 40
            )
            ax.hist(draws, bins, density=True, color=SKY)
        else:
            z = np.linspace(-4, 4, 161)
            ax.fill_between(
                estimate + z * se, np.exp(-(z**2) / 2) / (se * np.sqrt(2 * np.pi)), color=SKY
            )
        ax.plot(
            [lower, estimate, upper],
            [0, 0, 0],
            "-o",
            markevery=[1],
            color="black",
            lw=2.5,
            clip_on=False,
        )
        ax.set_ylim(bottom=0)
    figure.supxlabel("The dot and bar are the estimate and its 95% interval.", fontsize="small")
    return figure


def models(fit: FitView, *, most: int = 10, ax: Axes | None = None) -> Axes:
    if fit.models is None:
        raise DataError('plot("models") needs a fit from select().')
    table = fit.models.head(whole("most", most))
    parts = [name for name in table.columns[:-1] if table[name].nunique() > 1] or table.columns[:-1]
    names = ["\n".join(f"{part}: {row[part]}" for part in parts) for _, row in table.iterrows()]
    ax = figures.axes(ax, 7.5, 1.0 + len(table) * (0.18 + 0.17 * len(parts)))
    bars = ax.barh(range(len(table)), table["probability"], color=BLUE, height=0.6)
    ax.bar_label(bars, fmt="%.3f", padding=3)
    ax.set_yticks(range(len(table)), map(style.plain, names), fontsize="small")
    ax.set(
        xlim=(0, 1.12 * table["probability"].max()),
        ylim=(len(table) - 0.5, -0.5),
        xlabel="posterior probability",
    )
    return ax
