"""RMark's capitalised names in models of capture histories.

Columns are matched whatever their case, but to RMark `time` is a factor and `Time` a linear trend.
A name that differs from another only in case must therefore be settled before it is looked up.
"""

import ast
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.data.cells import Cells, Column
from jaxeco.errors import DataError, listing
from jaxeco.formula import transforms
from jaxeco.formula.expressions import Expression
from jaxeco.formula.parsing import Formula
from jaxeco.io.names import find_column, label

# The keys under which a family offers them, which no lookup of `time` or `age` can find.
_OFFERED = {"Time": "<Time>", "Age": "<Age>"}
NAMES = {
    "Time": "a linear trend over the occasions",
    "Age": "a linear trend in the time since marking",
    "Cohort": "a linear trend in the occasion of marking",
}


def offer(own: Cells, **trends: Column) -> dict[str, Column]:
    """Columns to add to a family's grid, for each trend that the user's `own` do not replace."""
    return {
        _OFFERED[name]: each for name, each in trends.items() if name.lower() not in own.columns
    }


def _makes_factor(atom: Expression) -> bool:
    match atom.tree:
        case ast.Call(func=ast.Name(id=name), args=[ast.Name(), *_]):
            function = transforms.FUNCTIONS.get(name.replace("_", "."))
            return function in (transforms.factor, transforms.relevel)
    return False


def _elapsed(cells: Cells) -> Column | None:
    """The time since the grid's first occasion, if `time` is the built-in factor."""
    if (column := cells.columns.get(_OFFERED["Time"])) is not None:
        start = column.values.iloc[0] if column.axes == ("occasion",) else 0
        # Rounded, so that ten intervals of 0.1 make exactly 1.
        return column._replace(values=(column.values - start).round(10))
    if cells.factors.get("time") == ("occasion",) and "time" not in cells.columns:
        return Column(pd.Series(np.arange(len(cells.axes["occasion"]), dtype=float)), ("occasion",))
    return None


class Trends:
    """What a formula's capitalised names mean, as decided on the grid of the fitted data."""

    def __init__(self, formula: Formula, cells: Cells, where: str) -> None:
        self.where, self.warnings = where, list[str]()
        self._by_time: dict[str, float] = {}  # the trend at each occasion, if the formula has it
        self._twins: dict[str, str] = {}  # names that differ only in case, and are both read
        self._needed: set[str] = set()
        spatial = cells.factors.get("time") == ("occasion",) and not formula.older
        if not ("animal" in cells.axes or spatial) or formula.format_1:
            return
        times = [x for term in formula.random if term.kind in ("rw", "ar1") for x in term.group]
        atoms = [*formula.covariates, *times]
        self._needed = {name for atom in formula.covariates for name in atom.columns}
        # As a factor or a group, the trend has the same levels as `time`, so it is left as that.
        numeric = {name for atom in atoms if not _makes_factor(atom) for name in atom.columns}
        for name in [each for each in NAMES if each in numeric - set(cells.columns)]:
            own = find_column(name, {*cells.columns, *cells.factors, *cells.out_of_reach}, where)
            if name == "Time" and (elapsed := _elapsed(cells)) is not None:
                labels = map(label, cells.over(*elapsed.axes).column("time", where))
                self._by_time = dict(zip(labels, elapsed.values, strict=True))
            elif own is not None and _OFFERED.get(name) not in cells.columns:
                self.warnings.append(
                    f"{where}: {name} is read as your column {own!r}, but in RMark it is "
                    f"{NAMES[name]}. If you mean the column, write {own}. For the trend, give "
                    "it as a numeric covariate under another name."
                )
        read = set(formula.columns) & {*self.resolve(cells).columns, *cells.factors}
        for name in (name for name in NAMES if {name, name.lower()} <= read):
            self._twins |= {name: name.lower(), name.lower(): name}

    def _lacking(self, cells: Cells) -> list[str]:
        """Of two names that differ in case, the one for which new data have only the other."""
        names = {*cells.columns, *cells.factors, *["Time"] * self._derives(cells)}
        return [name for name, twin in self._twins.items() if name not in names and twin in names]

    def resolve(self, cells: Cells) -> Cells:
        """The grid with a column for each name that would otherwise find the wrong one."""
        columns = {k: each for k, each in cells.columns.items() if k not in _OFFERED.values()}
        if self._derives(cells):
            columns["Time"] = _elapsed(cells) or self._from_labels(cells)
        for name in self._lacking(cells):
            if name in self._needed:
                raise DataError(
                    f"{self.where}: {name} and {self._twins[name]} are different covariates, and "
                    f"newdata has only {self._twins[name]}. Add a column {name!r}."
                )
            # A row that names no group of a random effect is a typical one.
            twin = columns[self._twins[name]]
            columns[name] = twin._replace(values=pd.Series(np.full(len(twin.values), np.nan)))
        return replace(cells, columns=columns)

    def _derives(self, cells: Cells) -> bool:
        return bool(self._by_time) and "Time" not in cells.columns and cells.has("time")

    def _from_labels(self, cells: Cells) -> Column:
        """New data may name occasions by `time`."""
        axes = cells.varies_along("time")
        rows = cells.over(*axes)
        times = rows.column("time", self.where)
        values = times.astype(object).map(lambda each: self._by_time.get(label(each), np.nan))
        for row in np.flatnonzero(values.isna() & times.notna())[:1]:
            raise DataError(
                f"{self.where}: time is {label(times[row])!r} at {rows.place(row)}, which is none "
                f"of this part's occasions, {listing(self._by_time)}. For other times give the "
                "column Time, which counts from 0."
            )
        return Column(values.astype(float), axes)
