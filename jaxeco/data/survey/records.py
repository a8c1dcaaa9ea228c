"""A survey's observations, as a rectangle or as a list, with the sums over visits of either.

The last axis is the visits. Those that share the other axes (a site, a site in one season, or a
species at one site) are a *group*, and have one latent state. Where groups differ greatly in their
numbers of visits, only the visits that were made are held, in a list sorted by group.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Num

from jaxeco.data import covariates
from jaxeco.data.cells import Cells, Column, Positions
from jaxeco.errors import DataError, warn
from jaxeco.io.names import label
from jaxeco.io.values import check_counts, check_range, check_size, frozen, refuse

# A listed visit costs a likelihood about as much as this many cells of a rectangle do.
_CELLS_A_VISIT = 4
_SMALL = 5_000  # cells, below which the padding costs nothing

PLURAL = {"site": "sites", "season": "seasons", "species": "species", "visit": "visits"}
_MANY_ZEROS = 7  # to expect so many and find none has a chance of 1 in 1,000
_TO_ADD = {
    "season": "Pass seasons= to from_wide, season= to from_long, or a three-dimensional y.",
    "species": "Use Survey.from_long with species=, Survey.from_totals, or a DataArray as y.",
}
# The models that a community can be of.
OF_SPECIES = (
    *("occupancy", "dynamic_occupancy", "nmixture", "royle_nichols", "removal"),
    *("multinomial_nmixture", "counts"),
)

ByVisit = Num[np.ndarray, "*cells"] | Bool[np.ndarray, "*cells"]
ByGroup = Num[np.ndarray, "*groups"] | Bool[np.ndarray, "*groups"]


def _is_ragged(made: int, cells: int) -> bool:
    return cells > max(_CELLS_A_VISIT * made, _SMALL)


@dataclass(frozen=True, eq=False)
class SurveyRecords:
    y: Float[np.ndarray, "*cells"]  # NaN where there is no observation
    cells: Cells
    local: bool = False
    freq: Float[np.ndarray, " sites"] | None = None  # how much each counts, if not all of them once
    names: tuple[str, ...] = ()  # of y's columns, if it came from a table of sites x visits

    @classmethod
    def from_rectangle(cls, y: Float[np.ndarray, "sites ... visits"], cells: Cells) -> Self:
        records = cls(frozen(y), cells)
        return records.as_list() if _is_ragged(_count(y), y.size) else records

    @classmethod
    def from_list(cls, y: Float[np.ndarray, " visits"], positions: Positions, cells: Cells) -> Self:
        """From observations with their flat positions in the rectangle, in any order."""
        order = np.argsort(positions, kind="stable")
        order = order[~np.isnan(y[order])]
        records = cls(frozen(y[order]), cells.only(positions[order]))
        return records if _is_ragged(_count(y), math.prod(cells.dims)) else records.as_rectangle()

    @property
    def listed(self) -> bool:
        return self.cells.listed is not None

    @property
    def made(self) -> Bool[np.ndarray, "*cells"]:
        return ~np.isnan(self.y)

    @property
    def groups(self) -> Cells:
        """The grid without the visits."""
        return self.cells.over(*list(self.cells.axes)[:-1])

    @property
    def seasonal(self) -> tuple[str, ...]:
        """The axis of seasons, if there is one."""
        return ("season",) if "season" in self.cells.axes else ()

    def group_of(self, depth: int = -1) -> Int[np.ndarray, " cells"]:
        """Each cell's flat position in the rectangle of the first `depth` axes."""
        return self.cells.positions(*list(self.cells.axes)[:depth])

    def total(self, values: ByVisit, depth: int = -1) -> Float[np.ndarray, "*groups"]:
        """The sum over the visits made, in each group or for the first `depth` axes."""
        values, dims = np.where(self.made, values, 0.0), self.cells.dims[:depth]
        if not self.listed:
            # NumPy's own sum is slow along a short last axis.
            return np.einsum("...v->...", values.reshape(*dims, -1))
        return np.bincount(self.group_of(depth), values, math.prod(dims)).reshape(dims)

    def any(self, values: ByVisit | bool = True, depth: int = -1) -> Bool[np.ndarray, "*groups"]:
        """Whether it holds at any visit made; by default, whether any visit was made."""
        values, dims = self.made & values, self.cells.dims[:depth]
        if not self.listed:
            return np.asarray(values.reshape(*dims, -1).any(-1))
        return self.total(values, depth) > 0

    def largest(self) -> Float[np.ndarray, "*groups"]:
        """Each group's largest count, and 0 if it has none."""
        if not self.listed:
            return np.fmax.reduce(np.moveaxis(self.y, -1, 0).copy(), initial=0)
        largest = np.zeros(self.cells.dims[:-1])
        np.fmax.at(largest.reshape(-1), self.group_of(), self.y)
        return largest

    def expand(self, values: ByGroup) -> ByVisit:
        """Values over the leading axes, in a form that broadcasts against `y`."""
        if self.listed:
            return values.ravel()[self.group_of(values.ndim)]
        return values.reshape(values.shape + (1,) * (self.y.ndim - values.ndim))

    def earlier(self, values: ByVisit) -> Float[np.ndarray, "*cells"]:
        """At each visit, the sum over the visits made before it in its group."""
        values = np.where(self.made, values, 0.0)
        if not self.listed:
            return np.pad(values[..., :-1], [(0, 0)] * (values.ndim - 1) + [(1, 0)]).cumsum(-1)
        group = self.group_of()
        before = np.where(np.diff(group, prepend=-1) == 0, np.roll(values, 1), 0)
        return pd.Series(before).groupby(group, sort=False).cumsum().to_numpy()

    def by_length(self) -> Iterator[tuple[Int[np.ndarray, " groups"], Int[np.ndarray, "groups k"]]]:
        """For each number of visits k > 0: the groups that had so many, and those visits' cells."""
        cells = np.flatnonzero(self.made)
        group = self.group_of()[cells]
        first = np.flatnonzero(np.diff(group, prepend=-1))
        lengths = np.diff(first, append=len(cells))
        for length in np.unique(lengths):
            firsts = first[lengths == length]
            yield group[firsts], cells[firsts[:, None] + np.arange(length)]

    def with_y(self, y: Any) -> Self:
        """The same design with other observations, missing where these are. None is checked."""
        return replace(self, y=frozen(np.where(self.made, y, np.nan)))

    def without(self, visits: Bool[np.ndarray, "*#cells"]) -> Self:
        """A copy in which these visits count as not made."""
        return self.with_y(np.where(visits, np.nan, self.y))

    def over(self, *axes: str) -> Self:
        """The same records with the axes in another order. A list keeps its own."""
        order = [list(self.cells.axes).index(axis) for axis in axes]
        y = self.y if self.listed else self.y.transpose(order)
        return replace(self, y=y, cells=self.cells.over(*axes))

    def as_list(self) -> Self:
        positions = self.cells.positions(*self.cells.axes)[self.made.ravel()]
        return replace(self, y=frozen(self.y[self.made]), cells=self.cells.only(positions))

    def as_rectangle(self) -> Self:
        whole = self.cells.only(None)
        columns = {
            name: Column(each.lookup(np.arange(whole.over(*each.axes).size)), each.axes)
            for name, each in whole.columns.items()
            if each.at is not None
        }
        cells = replace(whole, columns={**whole.columns, **columns})
        return replace(self, y=frozen(self.cells.padded(self.y)), cells=cells)

    def as_local(self) -> Self:
        """Hosts must agree on their arrays' shapes, which only rectangles do."""
        check_size(self.cells.dims, "local_rows", 'Leave it out, and fit with devices="all".')
        return replace(self.as_rectangle(), local=True)

    def require(
        self, model: str, axes: tuple[str, ...], *, binary: bool, whole: bool | None = True
    ) -> None:
        """Refuse a survey whose layout or values do not suit a model.

        Values are counts if `whole`, from 0 up if it is False, and any numbers if it is None.
        """
        has = tuple(self.cells.axes)
        if has != axes:
            needed, given = (" x ".join(PLURAL[axis] for axis in each) for each in (axes, has))
            cures = [_TO_ADD[axis] for axis in axes if axis not in has]
            if extra := [axis for axis in has if axis not in axes]:
                other = "" if cures else self._other_models(model)
                cures.append(f"Pass {self._selection(extra)} to fit one at a time{other}.")
            raise DataError(
                f"{model} needs a survey of {needed}, but this one is {given}. {' '.join(cures)}"
            )
        if whole is not None:
            (check_counts if whole else check_range)(self.y, self.place)
        if binary and (self.y > 1).any():
            many = len(self.cells.axes.get("species", ())) > 1
            survey = self._selection(["species"]) if "species" in has else "survey"
            call = 'community(survey, model="nmixture")' if many else f"nmixture({survey})"
            refuse(
                self.y > 1,
                self.y,
                self.place,
                f"is not 0 or 1, and {model} needs detections. Correct it, reduce counts to "
                "detections with numpy.minimum(y, 1), or model the counts with "
                f"{call}.",
            )
        if whole and not binary and not (self.y == 0).any():
            self._warn_of_tally()

    def _selection(self, axes: list[str]) -> str:
        """A call that drops these axes, and leaves some data."""
        cell = int(np.nanargmax(self.y))
        labels = (self.cells.axes[axis][self.cells.positions(axis)[cell]] for axis in axes)
        shown = (x if isinstance(x, int | np.integer) else repr(label(x)) for x in labels)
        return f"survey.sel({', '.join(map('{}={}'.format, axes, shown))})"

    def _other_models(self, model: str) -> str:
        """The end of a sentence that names the model of this survey's many species, if any."""
        if len(self.cells.axes.get("species", ())) < 2 or model not in OF_SPECIES:
            return ""
        return f', or use community(survey, model="{model}")'

    def _warn_of_tally(self) -> None:
        """Counts with gaps and no zeros, where Chao's f1^2 / 2 f2 expects many."""
        ones, twos = (int((self.y == k).sum()) for k in (1, 2))
        gaps = math.prod(self.cells.dims) - int(self.made.sum())
        if min(ones * (ones - 1) / (2 * twos + 2), gaps) > _MANY_ZEROS:
            warn(
                "missing_zeros",
                f"The counts have {gaps:,} gaps and not one 0, as a tally of what was found has. "
                "A gap is a count that was not made, so abundance will come out too high. Write "
                "the zeros in, or give Survey.from_long the visits as surveyed=.",
            )

    @property
    def timed(self) -> bool:
        """Whether y holds fractions, as times to detection and scores are."""
        return bool((self.y % 1 > 0).any())

    def place(self, position: int) -> str:
        """Where an observation lies, for a message."""
        return f"y, {self.cells.place(position)}"

    def state(self) -> dict[str, Any]:
        listed = self.cells.positions(*self.cells.axes) if self.listed else None
        optional: dict[str, Any] = {} if self.freq is None else {"freq": self.freq}
        optional |= {"names": list(self.names)} if self.names else {}
        return {
            "y": self.y,
            "listed": listed,
            "cells": covariates.cells_state(self.cells),
        } | optional

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        cells = covariates.cells_from_state(state["cells"])
        if state["listed"] is None:
            records = cls.from_rectangle(state["y"], cells)
        else:
            records = cls.from_list(state["y"], state["listed"], cells)
        return replace(records, freq=state.get("freq"), names=tuple(state.get("names", ())))

    def require_whole_sites(self, what: str) -> None:
        if self.freq is not None:
            raise DataError(
                f"{what} needs whole sites, but this survey has fractional frequencies. Make the "
                "frequencies whole numbers."
            )


def _count(y: Float[np.ndarray, "..."]) -> int:
    """How many observations there are, which must be some."""
    if not (count := y.size - int(np.isnan(y).sum())):
        raise DataError("y holds no data: every value is missing. Check the columns given.")
    return count
