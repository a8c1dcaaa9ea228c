"""Real values that are held where a condition is true, as for a year with no trapping.

A held cell leaves the design: its predictor is a constant, and the formula is read against the
other cells. So a coefficient that only held cells would need is never made.
"""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.design import Design
from jaxeco.core.links import Link
from jaxeco.core.parts import Part
from jaxeco.data.cells import Cells
from jaxeco.effects.effect import Loading
from jaxeco.errors import DataError, choice
from jaxeco.formula.expressions import Evaluator, parse, tokenize
from jaxeco.formula.transforms import Memory
from jaxeco.runtime.hosts import Gather

# What stands for a chance of 0 or 1, or a rate of 0: too near to tell, and finite on every link.
_NEAR = 2.0**-53


def linked(link: Link, value: Any, durations: Any = 1.0, near: float = _NEAR) -> Any:
    """On the link scale. A chance of 0 per unit of time is still too near to tell over less."""
    if link.name == "identity":
        return value
    if link.name == "log":
        return link.forward(np.where(value == 0, near**2, value))
    never = link.forward(near) / np.minimum(durations, 1)
    return np.where(value == 0, never, link.forward(np.clip(value, near, 1 - near)))


def exact(link: Link, values: np.ndarray) -> np.ndarray:
    """Predictions, with 0 and 1 again in place of what stood for them."""
    if link.name in ("log", "identity"):
        return np.where(np.abs(values) < 1e6 * _NEAR**2, 0, values)
    values = np.where(np.abs(values) < 1e3 * _NEAR, 0, values)
    return np.where(np.abs(values - 1) < 1e3 * _NEAR, 1, values)


def _as_compared(column: pd.Series) -> pd.Series:
    """Labels that are all numbers, as those of occasions are, compare as numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        numeric = pd.to_numeric(pd.Series(column.cat.categories), errors="coerce")
        if column.cat.categories.dtype.kind in "iuf" and numeric.notna().all():
            return pd.Series(np.append(numeric, np.nan)[column.cat.codes])
    return column


class Holds:
    """One part's conditions, each with its value."""

    def __init__(self, name: str, part: Part, given: Any, gather: Gather) -> None:
        self.where, self.link, self._memory = f"hold[{name!r}]", part.link, Memory(gather)
        if (
            not isinstance(given, Mapping)
            or not given
            or not all(isinstance(x, str) for x in given)
        ):
            raise DataError(f'{self.where} must map conditions to values, as {{"time == 4": 0}}.')
        self._rules = [
            (parse(tokenize(text, self.where), text, self.where), self._checked(text, value, part))
            for text, value in given.items()
        ]
        for condition, _ in self._rules:
            for column in {"Time", "Cohort"} & set(condition.columns) - set(part.cells.columns):
                raise DataError(f"{self.where}: write {column.lower()}, with an occasion's label.")
            if not any(
                gather(
                    bool((self._true(condition, part.cells, fitted=True) & part.used.ravel()).any())
                )
            ):
                raise DataError(
                    f"{self.where}: {condition.label!r} is true of nothing that the likelihood "
                    "uses. Check it against the rows of predict()."
                )

    def _checked(self, text: str, value: Any, part: Part) -> float:
        low, top = {"log": (0, np.inf), "identity": (-np.inf, np.inf)}.get(part.link.name, (0, 1))
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not max(low, -1e300) <= float(value) <= min(top, 1e300)
        ):
            raise DataError(
                f"{self.where}: {text!r} needs a real value from {low:g} to {top:g}, not {value!r}."
            )
        if part.multinomial and value not in (0, 1):
            raise DataError(
                f"{self.where}: one share of several can be held only at 0 or 1, not at {value!r}."
            )
        return float(value)

    def _true(self, condition: Any, cells: Cells, *, fitted: bool) -> np.ndarray:
        """Where a condition holds. New rows that lack one of its columns do not meet it."""
        if not fitted and not all(map(cells.has, condition.columns)):
            return np.zeros(cells.size, bool)
        columns = {x: _as_compared(cells.column(x, self.where)) for x in condition.columns}
        flat = Cells.from_frame(pd.DataFrame(columns, pd.RangeIndex(cells.size)))
        found = Evaluator(flat, np.full(cells.size, float(fitted)), self._memory, self.where)(
            condition
        )
        if not isinstance(found, np.ndarray) or not np.isin(found[~np.isnan(found)], (0, 1)).all():
            raise DataError(
                f"{self.where}: {condition.label!r} is not a condition, such as x == 1."
            )
        return found == 1

    @property
    def columns(self) -> list[str]:
        return [name for condition, _ in self._rules for name in condition.columns]

    def __str__(self) -> str:
        return "; ".join(f"{value:g} where {condition.label}" for condition, value in self._rules)

    def values(self, cells: Cells) -> Float[np.ndarray, "*cells"]:
        """Each cell's real value, and NaN where it is free."""
        held = np.full(cells.size, np.nan)
        for condition, value in self._rules:
            true = self._true(condition, cells, fitted=False)
            for cell in np.flatnonzero(true & (np.abs(held - value) > 0))[:1]:
                raise DataError(
                    f"{self.where}: {cells.place(cell)} meets two conditions with different "
                    "values. Narrow one of them."
                )
            held[true] = value
        return held.reshape(cells.shape)

    def throughout(self, cells: Cells) -> Float[np.ndarray, "*cells"]:
        """`values`, for a part with no free cell in the fitted data, and so with no formula."""
        held, values = self.values(cells), {value for _, value in self._rules}
        lacking = [x for condition, _ in self._rules for x in condition.columns if not cells.has(x)]
        if lacking and len(values) > 1 and np.isnan(held).any():
            raise DataError(f"newdata needs the column {lacking[0]!r}, for {self.where}. Add it.")
        return np.where(np.isnan(held), values.pop(), held) if lacking else held


def condition_columns(hold: Any, part: str) -> list[str]:
    """What a part's conditions read, for a family that treats like rows as one."""
    given, where = hold.get(part) if isinstance(hold, Mapping) else None, f"hold[{part!r}]"
    texts = [x for x in given if isinstance(x, str)] if isinstance(given, Mapping) else []
    return [name for text in texts for name in parse(tokenize(text, where), text, where).columns]


def read_holds(hold: Any, parts: Mapping[str, Part], gather: Gather) -> dict[str, Holds]:
    if not isinstance(hold, Mapping):
        raise DataError('hold must be a dict by part, such as {"detection": {"time == 4": 0}}.')
    return {
        name: Holds(name, parts[choice("hold", name, parts)], given, gather)
        for name, given in hold.items()
    }


def with_constants(design: Design, constants: Float[np.ndarray, "*cells"]) -> Design:
    """The design in which each cell that has a constant is just that."""
    free, count = np.isnan(constants), design.matrix.shape[1]
    rows = np.arange(count).reshape(design.shape) if design.rows is None else design.rows
    return replace(
        design,
        matrix=np.pad(design.matrix, ((0, 0), (0, 1))),
        shape=free.shape,
        rows=np.where(free, rows, count),
        offset=np.where(free, 0.0 if design.offset is None else design.offset, constants),
        loadings=tuple(
            Loading(np.where(free, weight, 0), np.broadcast_to(index, free.shape))
            for weight, index in design.loadings
        ),
    )
