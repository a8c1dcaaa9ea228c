"""Covariates laid over a labelled grid, such as sites by visits. Formulas are read against it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxeco.data.keys import pick
from jaxeco.errors import DataError
from jaxeco.io.names import find_column, label, match_column

Positions = Int[np.ndarray, " cells"]


class Column(NamedTuple):
    """A covariate, stored once for each combination of the axes along which it varies."""

    values: pd.Series  # flat, the last of `axes` running fastest
    axes: tuple[str, ...]
    # If only some combinations have a value: their flat positions, in increasing order.
    at: Int[np.ndarray, " values"] | None = None

    def lookup(self, positions: Positions) -> pd.Series:
        """The values at these flat positions in the grid of `axes`."""
        if self.at is None:
            taken = self.values.array.take(positions)
            return pd.Series(taken, dtype=self.values.dtype, name=self.values.name, copy=False)
        found = np.searchsorted(self.at, positions).clip(max=len(self.at) - 1)
        return pick(self.values, np.where(self.at[found] == positions, found, -1))


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a grid: the whole rectangle, or a list of some of them.

    An array over the cells has their `shape`: that of the rectangle, or one axis for a list.

    Attributes:
        axes: The labels along each axis.
        columns: The covariates. One of them hides a built-in factor of the same name.
        factors: Built-in factors, each with one level for each combination of its axes.
        out_of_reach: Covariates that vary along an axis that this grid lacks, with that axis.
        listed: For a list, each cell's position along each axis.
    """

    axes: Mapping[str, pd.Index]
    columns: Mapping[str, Column]
    factors: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    out_of_reach: Mapping[str, str] = field(default_factory=dict)
    listed: Mapping[str, Positions] | None = None

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, axis: str = "row") -> "Cells":
        """One cell for each row of a table."""
        columns = {str(name): Column(values, (axis,)) for name, values in frame.items()}
        return cls({axis: frame.index}, columns)

    @property
    def dims(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(labels) for labels in self.axes.values())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dims if self.listed is None else next(iter(self.listed.values())).shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def index(self) -> pd.Index:
        """A label for each cell, in flat order."""
        name, first = next(iter(self.axes.items()))
        if len(self.axes) == 1:
            return first.rename(name) if first.names == [None] and name != "row" else first
        levels = [labels.to_flat_index() for labels in self.axes.values()]
        if self.listed is None:
            return pd.MultiIndex.from_product(levels, names=list(self.axes))
        return pd.MultiIndex(levels, [self.listed[axis] for axis in self.axes], names=[*self.axes])

    @property
    def units(self) -> "Cells":
        """The grid of the first axis alone."""
        return self.over(next(iter(self.axes)))

    def has(self, name: str) -> bool:
        return find_column(name, self._names(), "the data") is not None

    def is_complete(self, name: str) -> bool:
        """Whether a covariate of just this name is stored with a value for every cell."""
        column = self.columns.get(name)
        return column is not None and column.at is None and not column.values.hasnans

    def varies_along(self, name: str) -> tuple[str, ...]:
        """The axes along which a covariate is stored; all of them for an unknown name."""
        found = find_column(name, self._names(), "the data") or ""
        if found in self.columns:
            return self.columns[found].axes
        return self.factors.get(found, tuple(self.axes))

    def column(self, name: str, where: str) -> pd.Series:
        """A covariate's value in every cell, in flat order."""
        found = match_column(name, self._names(), where)
        if found in self.columns:
            column = self.columns[found]
            if column.axes == tuple(self.axes) and column.at is None and self.listed is None:
                return column.values.reset_index(drop=True)
            return column.lookup(self.positions(*column.axes))
        if found in self.out_of_reach:
            raise DataError(
                f"{where}: {found!r} varies by {self.out_of_reach[found]}, but this part has one "
                f"value for each {' and '.join(self.axes)}. Use it in another part, or use a "
                "summary of it, such as its mean."
            )
        axes = self.factors[found]
        positions = self.positions(*axes)
        if len(axes) > 1:
            codes, distinct = pd.factorize(positions + 1, sort=True)
            return pd.Series(pd.Categorical.from_codes(codes, distinct))
        codes, distinct = pd.factorize(self.axes[axes[0]].to_flat_index(), use_na_sentinel=False)
        return pd.Series(pd.Categorical.from_codes(codes[positions], distinct))

    def place(self, position: int) -> str:
        """Where a cell lies, in words: "site 12, visit 3"."""
        if self.listed is None:
            where = list(np.unravel_index(position, self.shape))
        else:
            where = [self.listed[axis][position] for axis in self.axes]
        pairs = zip(self.axes.items(), where, strict=True)
        return ", ".join(f"{name} {label(labels[i])}" for (name, labels), i in pairs)

    def positions(self, *axes: str) -> Positions:
        """For each cell, its flat position in the rectangle of these axes."""
        along = self.listed or dict(zip(self.axes, np.indices(self.dims, sparse=True), strict=True))
        flat = np.zeros((), int)
        for axis in axes:
            flat = flat * len(self.axes[axis]) + along[axis]
        return np.broadcast_to(flat, self.shape).ravel()

    def only(self, positions: Positions | None) -> "Cells":
        """The list of the cells at these flat positions in the rectangle; for None, all of it."""
        if positions is None:
            return replace(self, listed=None)
        along = np.unravel_index(positions, self.dims)
        return replace(self, listed=dict(zip(self.axes, along, strict=True)))

    def padded(self, values: Float[np.ndarray, "*cells"]) -> Float[np.ndarray, "*dims"]:
        """An array over the cells, over the whole rectangle: NaN where no cell is listed."""
        if self.listed is None:
            return values
        whole = np.full(self.dims, np.nan)
        whole.flat[self.positions(*self.axes)] = values
        return whole

    def over(self, *axes: str) -> "Cells":
        """The grid of just these axes, in this order, with the covariates that it can hold.

        A list stays a list, in its own order, only if every axis is kept.
        """
        spans = {**self.factors, **{name: column.axes for name, column in self.columns.items()}}
        beyond = {name: [axis for axis in span if axis not in axes] for name, span in spans.items()}
        return Cells(
            {axis: self.axes[axis] for axis in axes},
            {name: column for name, column in self.columns.items() if not beyond[name]},
            {name: span for name, span in self.factors.items() if not beyond[name]},
            {**self.out_of_reach, **{name: lost[-1] for name, lost in beyond.items() if lost}},
            self.listed if len(axes) == len(self.axes) else None,
        )

    def take(self, axis: str, positions: Int[np.ndarray, " kept"]) -> "Cells":
        """A rectangle with only these positions along one axis."""
        assert self.listed is None
        columns = dict(self.columns)
        for name, column in self.columns.items():
            if axis in column.axes:
                dims = [len(self.axes[each]) for each in column.axes]
                grid = np.arange(math.prod(dims)).reshape(dims)
                kept = grid.take(positions, axis=column.axes.index(axis)).ravel()
                columns[name] = Column(column.lookup(kept), column.axes)
        return replace(self, axes={**self.axes, axis: self.axes[axis][positions]}, columns=columns)

    def at_first(self, axis: str) -> "Cells":
        """The grid without an axis, whose covariates take their values at its first position."""
        first = self.take(axis, np.array([0]))
        columns = {
            name: column._replace(axes=tuple(each for each in column.axes if each != axis))
            for name, column in first.columns.items()
        }
        return replace(first, columns=columns).over(*(each for each in self.axes if each != axis))

    def crossed(self, **axes: pd.Index) -> "Cells":
        """A rectangle with more axes, each of which is also a factor."""
        factors = {**self.factors, **{axis: (axis,) for axis in axes}}
        beyond = {name: axis for name, axis in self.out_of_reach.items() if name not in axes}
        return replace(self, axes={**self.axes, **axes}, factors=factors, out_of_reach=beyond)

    def _names(self) -> list[str]:
        return list(dict.fromkeys([*self.columns, *self.factors, *self.out_of_reach]))
