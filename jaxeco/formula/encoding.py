"""A formula tied to the data it was first read against, which turns any grid into a design."""

import copy
import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.data.cells import Cells
from jaxeco.data.keys import first_rows
from jaxeco.errors import DataError, warn
from jaxeco.formula import columns, times
from jaxeco.formula.columns import Coefficient
from jaxeco.formula.empty_cells import Lost, find_idle, find_lost
from jaxeco.formula.expressions import Evaluator, unmarked
from jaxeco.formula.logicals import unlike_r
from jaxeco.formula.parsing import read_formula
from jaxeco.formula.transforms import Factor, Memory, Value
from jaxeco.formula.trends import Trends
from jaxeco.runtime.hosts import Gather, alone

MAX_ENTRIES = 500_000_000
# A design at least this wide and large is held as its distinct rows, if they are few.
WIDE, _LARGE = 6, 400_000


class Narrowed(NamedTuple):
    """A grid cut down to the axes along which a formula varies, and an evaluator on those cells."""

    evaluate: Evaluator
    shape: tuple[int, ...]  # of the grid, with 1 for each axis that was cut
    source: Int[np.ndarray, " cells"] | None  # for a list: where each of its cells went

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """One value for each evaluated cell, in a form that broadcasts over the grid."""
        return values.reshape(self.shape) if self.source is None else values[self.source]


class FixedEffects(NamedTuple):
    """The design matrix and the offset, with NaN where a covariate is unknown."""

    matrix: Float[np.ndarray, "columns rows"]
    rows: Int[np.ndarray, " evaluated"] | None  # each evaluated cell's row, unless it is its own
    offset: Float[np.ndarray, " evaluated"] | None


class Encoding:
    """The columns, levels and scaling of one part's formula."""

    def __init__(self, part: str, text: str, gather: Gather) -> None:
        self.formula = read_formula(text, part)
        self.text = unmarked(text)
        self.where = f"{part}={self.text!r}"
        self.coefficients: list[Coefficient] = []
        self._memory = Memory(gather, checks_labels=not self.formula.format_1)
        self._lost: list[Lost] = []
        self._trends: Trends | None = None  # set by the first grid, which is the fitted data's
        # In a joint model: the terms and coefficients that other data inform too; and whether the
        # lost columns are already known, from all the data.
        self.shared: set[str] = set()
        self._settled = False

    @property
    def memory(self) -> Memory:
        return self._memory

    def afresh(self) -> Self:
        """The same reading of the formula, with nothing learnt."""
        other = copy.copy(self)
        other._memory = Memory(alone, checks_labels=self._memory.checks_labels)
        other.coefficients, other._lost, other.shared, other._settled = [], [], set(), False
        return other

    def follow(self, pooled: "Encoding") -> None:
        """Take the fixed terms of a formula that was learnt on these data and others together."""
        self.formula = self.formula._replace(fixed=pooled.formula.fixed)
        self._lost, self._settled = pooled._lost, True

    def covariates(self) -> dict[str, bool]:
        """The columns that a typical group's predictor needs, and whether each holds labels."""
        found: dict[str, bool] = {}
        for name, _, is_factor in self._inputs():
            found[name] = found.get(name, False) or is_factor
        return found

    def fitted_values(self, cells: Cells) -> dict[str, tuple[pd.Series, bool]]:
        """The same with their values, as new data may give them: a time as hour(x) or yday(x)."""
        evaluate = Evaluator(self.resolved(cells), np.zeros(cells.size), self._memory, self.where)
        found: dict[str, tuple[pd.Series, bool]] = {}
        for name, function, is_factor in self._inputs():
            if function:
                name, values = (
                    f"{function}({name})",
                    pd.Series(evaluate.time_values(function, name)),
                )
            else:
                values = evaluate.cells.column(name, self.where)
            found[name] = values, is_factor or (name in found and found[name][1])
        return found

    def overlaps(self) -> Iterator[tuple[str, str]]:
        """Terms that share a margin which is no term itself. The first has its coefficients."""
        terms = {each.term: each.atoms for each in self.coefficients}
        owners: dict[frozenset[str], str] = {frozenset(): "Intercept"}
        for term, atoms in terms.items():
            factors = sorted(atoms.intersection(self._memory.factors))
            for size in range(len(factors) + 1):
                for margin in map(atoms.difference, itertools.combinations(factors, size)):
                    owner = owners.setdefault(margin, term)
                    if margin and not terms[owner] <= atoms:
                        yield owner, term

    def _inputs(self) -> Iterator[tuple[str, str | None, bool]]:
        """Each use of a column: its name, any function of time around it, and if it is labels."""
        for atom in self.formula.covariates:
            is_factor, timed = atom.label in self._memory.factors, atom.timed
            for name in atom.columns:
                if call := next((each for each in timed if each[1] == name), None):
                    timed.remove(call)
                    yield name, call[0], is_factor
                else:
                    as_labels = self._memory.of(("column", name)).get("labels", True)
                    yield name, None, is_factor or bool(as_labels)

    def resolved(self, cells: Cells) -> Cells:
        """The grid, with the columns that RMark's capitalised names stand for."""
        self._trends = self._trends or Trends(self.formula, cells, self.where)
        return self._trends.resolve(cells)

    def narrow(self, cells: Cells, weights: np.ndarray) -> Narrowed:
        """A narrow cell stands for several, and takes the largest of their weights."""
        cells = self.resolved(cells)
        spans = {axis for name in self.formula.columns for axis in cells.varies_along(name)}
        kept = [axis in spans or i == 0 for i, axis in enumerate(cells.axes)]
        axes, weights = (
            list(itertools.compress(cells.axes, kept)),
            np.broadcast_to(weights, cells.shape),
        )
        narrow, shape, source = cells.over(*axes), cells.shape, None
        if cells.listed is None:
            shape = tuple(size if keep else 1 for size, keep in zip(shape, kept, strict=True))
            weights = weights.max(tuple(np.flatnonzero(~np.array(kept))))
        elif not all(kept):
            source = cells.positions(*axes)
            if kept[-1]:
                positions, source = np.unique(source, return_inverse=True)
                narrow = narrow.only(positions)
            weights, by_cell = np.zeros(narrow.size), weights.astype(float)
            np.maximum.at(weights, source, by_cell)
        return Narrowed(Evaluator(narrow, weights.ravel(), self._memory, self.where), shape, source)

    def first_unknown(
        self, cells: Cells, used: Bool[np.ndarray, "*cells"]
    ) -> tuple[str, Bool[np.ndarray, "*cells"]] | None:
        """A covariate that is missing in a used cell, in words, and all the cells that lack it."""
        timed = {name for atom in self.formula.expressions for _, name in atom.timed}
        resolved = self.resolved(cells)
        if not timed and all(map(resolved.is_complete, self.formula.columns)):
            return None
        narrowed = self.narrow(cells, used)
        evaluate = narrowed.evaluate
        for name in self.formula.columns:
            column = evaluate.cells.column(name, self.where)
            missing = evaluate.used & (
                times.blank(column) if name in timed else column.isna().to_numpy()
            )
            if missing.any():
                place = evaluate.cells.place(int(missing.argmax()))
                return f"column {name!r} is missing at {place}", narrowed.on_grid(missing) & used
        return None

    def learn(self, evaluate: Evaluator, *, idle: bool = False) -> FixedEffects:
        """Take levels and scaling from the cells that have weight, and give their design.

        If columns may be `idle`, as where some cells are held, one that does not vary is left out.
        """
        self._warn_of_names_and_terms()
        values = [evaluate.known(atom) for atom in self.formula.fixed.atoms]
        self.coefficients = columns.list_coefficients(
            self.formula.fixed, values, self.where, idle=idle or self._settled
        )
        values, rows, size = self._distinct(values, evaluate.cells.size)
        if size * len(self.coefficients) > MAX_ENTRIES:
            raise DataError(
                f"{self.where}: {len(self.coefficients):,} coefficients for each of "
                f"{size:,} cells is more than the {MAX_ENTRIES:,} numbers that a "
                "design may hold. Use a random effect in place of a large factor."
            )
        matrix = columns.design_matrix(self.coefficients, values, size)
        used = evaluate.used if rows is None else np.bincount(rows, evaluate.used) > 0
        matrix = self._drop_empty(matrix, values, used, idle)
        self._warn_of_logicals(evaluate, matrix, values, used)
        for offset in self.formula.offsets:
            value = evaluate.known(offset)
            if isinstance(value, Factor) or value.ndim > 1:
                raise DataError(f"{self.where}: an offset must be one column of numbers.")
        return FixedEffects(matrix, rows, self._offset(evaluate))

    def apply(self, evaluate: Evaluator) -> FixedEffects:
        """Another grid's design. In a cell with weight, a level that was not fitted is an error."""
        values = [evaluate(atom) for atom in self.formula.fixed.atoms]
        values, rows, size = self._distinct(values, evaluate.cells.size)
        matrix = columns.design_matrix(self.coefficients, values, size)
        never = np.array([each.is_needed(values, size) for each in self._lost], bool)
        if never.any():
            by_cell = never if rows is None else never[:, rows]
            for cell, column in np.argwhere((by_cell & evaluate.used).T)[:1]:
                raise DataError(
                    f"{self.where}: {evaluate.cells.place(cell)} needs a combination of "
                    f"{self._lost[column].coefficient.term} that the fitted data did not have. "
                    "Leave that row out, or fit a model without the interaction."
                )
            matrix[:, never.any(0)] = np.nan
        return FixedEffects(matrix, rows, self._offset(evaluate))

    def _distinct(
        self, values: list[Value], size: int
    ) -> tuple[list[Value], Int[np.ndarray, " cells"] | None, int]:
        """The values for each row of the design, each cell's row, and how many rows there are."""
        width = len(self.coefficients)
        # Hosts must agree on their arrays' shapes, and would not on their distinct rows.
        if width < WIDE or width * size <= _LARGE or self._memory.gather is not alone:
            return values, None, size
        if (rows := columns.distinct_cells(values, size, size // 4)) is None:
            return values, None, size
        first = first_rows(rows, int(rows.max()) + 1)
        return [columns.take_cells(each, first) for each in values], rows, len(first)

    def _drop_empty(
        self, matrix: np.ndarray, values: list[Value], used: np.ndarray, idle: bool
    ) -> np.ndarray:
        """A combination of levels that never occurs has no coefficient."""
        if not self._settled:
            gather = self._memory.gather
            lost = find_lost(self.coefficients, matrix, values, used, gather)
            if idle or self.shared:
                constant = find_idle(self.coefficients, matrix[:, used], lost, gather)
                lost += [each for each in constant if idle or not each.weights.any()]
            self._lost = [x for x in lost if self.shared.isdisjoint(x.coefficient[:2])]
        gone = {each.coefficient for each in self._lost}
        kept = [each not in gone for each in self.coefficients]
        self.coefficients = list(itertools.compress(self.coefficients, kept))
        return matrix[kept] if gone else matrix

    def _warn_of_names_and_terms(self) -> None:
        for message in self._trends.warnings if self._trends else ():
            warn("formula_reading", message)
        for terms in (self.formula.fixed, *(term.slopes for term in self.formula.random)):
            if terms.surprising:
                warn(
                    "formula_reading",
                    f"{self.where} is read as in R, where 0, 1 and a lone minus are not multiplied "
                    f"out like terms. That leaves {terms}. Write out the terms that you mean, and "
                    "put arithmetic inside I(...).",
                )

    def _warn_of_logicals(
        self, evaluate: Evaluator, matrix: np.ndarray, values: list[Value], used: np.ndarray
    ) -> None:
        fixed, gather = self.formula.fixed, self._memory.gather
        logicals = frozenset(i for i, atom in enumerate(fixed.atoms) if evaluate.is_logical(atom))
        for name in unlike_r(fixed, logicals, matrix, values, used, gather) if logicals else ():
            test = name[1:] if name.startswith("I(") else f"({name})"
            warn(
                "formula_reading",
                f"{self.where}: {name} counts as 1 or 0, so its terms are 0 where it is false. R "
                f"would estimate them there too. For R's model write factor{test}. To keep this "
                f"one write I(1 * {test}).",
            )

    def _offset(self, evaluate: Evaluator) -> Float[np.ndarray, " cells"] | None:
        offsets = [np.asarray(evaluate(each)) for each in self.formula.offsets]
        with np.errstate(invalid="ignore"):
            return np.sum(offsets, axis=0) if offsets else None
