"""Models and fits as text for a terminal, and as HTML for a notebook."""

import html
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxeco.core.about import About
from jaxeco.core.specification import Specification
from jaxeco.errors import Finding

_MOST_ROWS = 80


def words_of(about: About) -> list[str]:
    """A model's title and the values of its options, from which to make a name."""
    return [about.title, *map(str, about.options.values())]


def heading(spec: Specification, how: str) -> list[str]:
    """The family, its options and size, and a line for each formula."""
    about = spec.about
    options = ", ".join(f"{name} {value}" for name, value in about.options.items())
    size = f"{spec.weights.sum():,.0f} {spec.family.units}"
    lines = [f"{about.title}{f' ({options})' if options else ''}{how}: {size}"]
    if spec.is_joint:
        lines[0] = lines[0].removesuffix(f": {size}")
        for name, view in spec.views.items():
            title, *formulas = heading(view, "")
            lines += [f"  {name}: {title}", *(f"  {x}" for x in formulas)] if name else formulas
        return lines
    width = max(map(len, spec.predictors), default=0)
    for name, predictor in spec.predictors.items():
        if words := about.formulas.get(name):
            lines.append(f"  {name:<{width}} = {words}")
            continue
        formula = predictor.encoding.text.strip().removeprefix("~").strip()
        lines.append(f"  {name:<{width}} ~ {formula}  [{predictor.link.name}]")
        if predictor.holds is not None:
            lines[-1] += f", held at {predictor.holds}"
    return lines


def warning_lines(findings: Iterable[Finding]) -> list[str]:
    return [f"Warning: {each.message}" for each in findings]


def _formatted(frame: pd.DataFrame) -> pd.DataFrame:
    def show(value: Any, column: str) -> str:
        if not isinstance(value, float):
            return str(value)
        if np.isnan(value):
            return "-"
        if column == "p_value" and value < 1e-4:
            return "<0.0001"
        if column.startswith("ess") or 1e4 <= abs(value) < 1e7:
            return f"{value:.0f}"
        return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:.3g}"

    shown = {name: [show(value, str(name)) for value in frame[name]] for name in frame}
    return pd.DataFrame(shown, index=frame.index).rename_axis(index=[None] * frame.index.nlevels)


class Printable:
    """Something that shows itself as lines of text and tables."""

    def _blocks(self) -> Iterable[list[str] | pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(
            "\n".join(block)
            if isinstance(block, list)
            else _formatted(block).to_string(max_rows=_MOST_ROWS)
            for block in self._blocks()
            if len(block)
        )

    def _repr_html_(self) -> str:
        return "\n".join(
            f"<pre>{html.escape(chr(10).join(block))}</pre>"
            if isinstance(block, list)
            else _formatted(block).to_html(max_rows=_MOST_ROWS, escape=True)
            for block in self._blocks()
            if len(block)
        )


class Table(pd.DataFrame):
    """A DataFrame with a little more attached, which whatever is made from it does not inherit."""

    _metadata: ClassVar[list[str]] = []

    def __repr__(self) -> str:
        # pandas would hide columns to fit the terminal, and with them the numbers that matter.
        return _formatted(self).to_string(max_rows=_MOST_ROWS)

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame
