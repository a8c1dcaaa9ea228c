"""What a family hands to the results: descriptions of arrays, predictions and latent states."""

from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.links import Link
from jaxeco.core.parts import NO_ARRAYS, Arrays, D, Part
from jaxeco.data.cells import Cells
from jaxeco.io.values import MAX_CELLS


class Response(NamedTuple):
    """What was observed, with NaN for what was not. The first axis of `cells` is the units."""

    values: Float[np.ndarray, "*cells"]
    cells: Cells

    def by_unit(self, values: np.ndarray) -> Float[np.ndarray, " units"]:
        """Each unit's sum of an array over the cells."""
        if self.cells.listed is None:
            return values.reshape(len(values), -1).sum(1)
        first = next(iter(self.cells.axes))
        return np.bincount(self.cells.listed[first], values, self.cells.dims[0])

    def shown(self, values: Float[np.ndarray, "*cells"]) -> Float[np.ndarray, "..."]:
        """An array over the cells, laid over those that `shown_cells` gives."""
        if shown_cells(self.cells) is self.cells:
            return values
        return self.cells.padded(values)


def shown_cells(cells: Cells) -> Cells:
    """The cells that users see: the whole rectangle, unless that is too large to hold."""
    whole = cells.only(None)
    return cells if cells.listed is None or whole.size > MAX_CELLS else whole


class Variable(NamedTuple):
    """An array that `report` or `conditional` adds to a fit."""

    axes: Mapping[str, pd.Index] = NO_ARRAYS
    summarised: bool = True  # whether it has rows in `summary`, `coef` and `derive`
    bounds: tuple[float, float] = (-np.inf, np.inf)


class Quantity(NamedTuple):
    """How to predict something for some rows.

    Each grid has one cell for each row, or k for each row, as k runs of all the rows. `combine`
    takes the grids' flat predictors and the extras, in JAX, and gives the rows' values on the
    scale of `link`. Without it, the one predictor is that value. There may be no grids at all.
    A sampled fit that has drawn the `variable` of that name summarises those draws instead.
    """

    link: Link
    cells: Mapping[str, Cells]
    index: pd.Index
    combine: Callable[[Arrays, Arrays], Float[Array, " rows"]] | None = None
    variable: str | None = None
    given: Arrays = NO_ARRAYS  # numbers for each row, handed over with the predictors
    # What the nuisance adds to the predictors of the rows at these positions, in NumPy. It takes
    # the extras, which may have the points first.
    shift: Callable[[Arrays, Int[np.ndarray, " rows"]], Float[np.ndarray, "... #k rows"]] | None = (
        None
    )
    # More for `combine`, in NumPy, from one draw's `eta` and extras in the fitted data's own cells.
    by_point: Callable[[Arrays, Arrays], Arrays] | None = None
    rows: Cells | None = None  # the rows' own grid, if it is not the first of `cells`
    across: str | None = None  # the axis of the fitted data along which a row's runs lie
    bounds: tuple[Any, Any] = (-np.inf, np.inf)  # of every row or of each, if within the link's
    # The axes that say what a row is the chance of. No mean or total crosses them, except that a
    # total adds up `exclusive` outcomes, into the chance of any.
    outcomes: tuple[str, ...] = ()
    exclusive: bool = False
    # From the family's methods of these names. New rows have no `at_risk`, and each counts once.
    never_added: tuple[str, ...] = ()
    at_risk: Callable[[], Float[np.ndarray, " rows"]] | None = None
    shifted: str | None = None  # the part to which `shift` adds, if not all of them
    groups: str | None = None  # the only `groups` of `predict` that makes sense of it

    @property
    def grid(self) -> Cells:
        """The rows, with whatever `by=` can name."""
        cells = self.rows or next(iter(self.cells.values()), None)
        return Cells.from_frame(self.index.to_frame()) if cells is None else cells

    @classmethod
    def of_part(cls, name: str, part: Part, rows: Cells | None) -> "Quantity":
        """A part itself, for new rows or for the data's own."""
        cells = shown_cells(part.cells) if rows is None else rows
        return cls(part.link, {name: cells}, cells.index)


class Latent(NamedTuple):
    """The latent state of each unit (and season, say), as a whole number from `floor` up."""

    cells: Cells  # a rectangle, units first
    name: str
    size: int | None = 2  # how many values it can take; None for no bound
    floor: Any = 0  # broadcast against (units, ...)
    # Names for the values above 0, if those are states of one thing that 0 is the absence of.
    states: tuple[str, ...] = ()
    # With no bound: the size to try first, and the fewest draws to which a wide table is thinned.
    first_size: int = 32
    fewest: int = 200
    marked: bool = False  # if so, NaN is an animal that is not under study, and counts for nothing
    time: str | None = None  # the axis of time, if `cells` has it, which no total crosses
    by: tuple[str, ...] = ()  # the axes that a total keeps apart unless it is given others
    real: bool = False  # whether it is a real number, and so is known only by `draw_latent`


class Simulated(NamedTuple, Generic[D]):
    """New data. If its units are not those of the old, `source` gives the one each is built on."""

    data: D
    source: Any = None  # an array over the new units; in a joint model, a dict of them by member


class Switch(NamedTuple):
    """An option that reversible jump can turn off, by leaving out an extra, which then reads 0."""

    name: str
    extra: str
    off: str
    on: str


class Abundance(NamedTuple):
    """The animals in each of some groups: those that were seen, and those that were missed.

    `missed(eta, extras)` gives, in JAX, the mean and the variance of the number missed, given the
    parameters, in each of some cells. `group` says which group each such cell belongs to.

    The table has a row for each group, and "Total"; or, given `sums`, those sums of the groups,
    which `index` then labels. In rows marked `expected`, the number is only what the model expects
    of the population, and so could fall short of the number seen.
    """

    index: pd.Index
    seen: Float[np.ndarray, " groups"]
    missed: Callable[[Arrays, Arrays], tuple[Float[Array, " cells"], Float[Array, " cells"]]]
    group: Int[np.ndarray, " cells"]
    sums: Float[np.ndarray, "rows groups"] | None = None
    expected: Bool[np.ndarray, " rows"] | bool = False
    density: "Abundance | None" = None  # the number expected per hectare, if the area is known
