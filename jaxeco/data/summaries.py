"""Tables that describe field data before any model is fitted. Cost follows the observations."""

import html
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxeco.data.cells import Cells
from jaxeco.io.names import label

Covariates = Iterator[tuple[str, str, pd.Series, Float[np.ndarray, " values"]]]
_MOST_ROWS = 60


def number(value: Any) -> str:
    """A cell for people to read."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def unit_name(unit: str) -> str:
    return unit.replace("2", "²")


class Summary(Mapping[str, Any]):
    """Tables by name: "totals" is a Series, and the others are DataFrames. It prints them all."""

    def __init__(self, totals: dict[str, Any], **tables: pd.DataFrame) -> None:
        values = [np.asarray(each).item() for each in totals.values()]
        self._tables = {"totals": pd.Series(values, list(totals), object, "totals"), **tables}

    def __getitem__(self, name: str) -> Any:
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def _shown(self) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
        for name, table in self.items():
            if len(table):
                options = {"max_rows": _MOST_ROWS, "header": table.ndim == 2}
                yield name, pd.DataFrame(table).map(number), options

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{name}\n{table.to_string(**how)}" for name, table, how in self._shown()
        )

    def _repr_html_(self) -> str:
        return "\n".join(
            f"<h4>{html.escape(name)}</h4>\n{table.to_html(escape=True, **how)}"
            for name, table, how in self._shown()
        )


def whole_numbers(values: Any) -> np.ndarray:
    """As whole numbers, unless fractional frequencies made some that are not."""
    values = np.asarray(values, float)
    return values.astype(int) if (values % 1 == 0).all() else values


def share(part: Any, whole: Any) -> np.ndarray:
    return np.where(whole > 0, part / np.where(whole > 0, whole, 1), np.nan)


def observed_covariates(
    cells: Cells, used: Bool[np.ndarray, "*cells"], freq: Float[np.ndarray, " units"] | None = None
) -> Covariates:
    """Each covariate's name and level, and its values and their weights where there are data."""
    positions: dict[tuple[str, ...], np.ndarray] = {}
    for name, column in cells.columns.items():
        if column.axes not in positions:
            positions[column.axes] = pd.unique(cells.positions(*column.axes)[used.ravel()])
        at = positions[column.axes]
        weights = np.ones(len(at))
        if freq is not None and column.axes[0] == next(iter(cells.axes)):
            weights = freq[at // math.prod(cells.over(*column.axes).dims[1:])]
        yield name, " and ".join(column.axes), column.lookup(at), weights


def is_measured(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf"


def level_counts(values: pd.Series, weights: Float[np.ndarray, " values"]) -> pd.Series:
    """How often each label occurs, the commonest first."""
    codes, levels = pd.factorize(values.map(label, na_action="ignore"))
    counts = np.bincount(codes[codes >= 0], weights[codes >= 0], len(levels))
    return pd.Series(counts, list(levels)).sort_values(ascending=False, kind="stable")


def covariate_table(covariates: Covariates) -> pd.DataFrame:
    rows = {}
    for name, level, values, weights in covariates:
        known = values.notna().to_numpy()
        row = {"by": level, "known": weights[known].sum(), "missing": weights[~known].sum()}
        values, weights, text = values[known], weights[known], ""
        if known.any() and is_measured(values):
            x, total = values.to_numpy(float), weights.sum()
            with np.errstate(invalid="ignore", over="ignore"):
                mean = weights @ x / total
                variance = weights @ (x - mean) ** 2 / (total - 1) if total > 1 else np.nan
            row |= {"mean": mean, "sd": np.sqrt(variance), "min": x.min(), "max": x.max()}
        elif known.any() and values.dtype.kind == "M":
            text = f"{values.min():%Y-%m-%d} to {values.max():%Y-%m-%d}"
        else:
            counts = level_counts(values, weights)
            text = ", ".join(f"{each} ({number(n)})" for each, n in counts.head(9).items())
            text = text if len(text) <= 44 else f"{len(counts):,} label{'s' * (len(counts) > 1)}"
        rows[name] = row | {"values": text}
    columns = ["by", "known", "missing", "mean", "sd", "min", "max", "values"]
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="covariate"), columns)
