"""A Gaussian field with SD `sd`, whose correlation falls with distance / `range`.

Rows at one place share its value. A few hundred places get their exact covariance, and more get a
grid, whose cost grows in proportion to the places.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxeco.effects.effect import (
    NO_LEVEL,
    Extends,
    Hyperparameter,
    Loading,
    Term,
    Unseen,
    constant,
    numbers,
    standard_deviation,
)
from jaxeco.effects.spatial.covariance import (
    SMOOTHNESS,
    Places,
    correlation,
    distances,
    warn_of_degrees,
)
from jaxeco.effects.spatial.exact import Exact
from jaxeco.effects.spatial.grid import Grid
from jaxeco.errors import DataError, Finding, choice, whole
from jaxeco.formula.expressions import Evaluator, Expression
from jaxeco.formula.parsing import RandomTerm
from jaxeco.formula.scaling import typical_size

MOST_EXACT = 500  # places
MAX_CELLS = 250  # along the longer side
_PAIRS = 4_000_000
_FEWEST = 5
_SHORTEST = 1.5  # the range, in cells, below which the rests carry over a third of the variance


def _cells_for(places: Places) -> int:
    """About one cell for every three places, whatever the shape of the region."""
    short, long = np.sort(np.ptp(places, axis=0))
    wanted = np.clip(len(places) / 3, 500, 6_400)
    return int(min(np.sqrt(wanted * long / max(short, long / 4)), MAX_CELLS))


class Field(Extends):
    enough = 30  # the range is often underestimated, and the replicates overestimated as its square

    def __init__(self, term: RandomTerm, evaluate: Evaluator, by: Expression | None = None) -> None:
        """With `by`, the field is the slope of that covariate."""
        where, gather = evaluate.where, evaluate.memory.gather
        options = dict(term.options)
        kernel = choice(f"{where}: kernel", constant(options, "kernel", "exponential"), SMOOTHNESS)
        self._axes, self._by, self._kernel = term.group, by, kernel
        labels = [each.label for each in term.group]
        self.slope = by.label if by else ""
        self.factor, self.columns = "place", tuple(x for each in term.group for x in each.columns)
        self.name = f"gp({', '.join(labels)}{f', by={self._by.label}' if self._by else ''})"

        every = np.column_stack([numbers(evaluate, each, fitted=True) for each in term.group])
        surveyed = np.unique(np.concatenate(gather(every[evaluate.used])), axis=0)
        if len(surveyed) < _FEWEST:
            raise DataError(
                f"{where}: {self.name} has {len(surveyed)} distinct places, and needs {_FEWEST}. "
                "Use (1|site)."
            )
        warn_of_degrees(surveyed, labels, where)
        # Sites that were not surveyed have states too. Coordinates far from all others are filler.
        self._centre, extent = surveyed.mean(0), float(np.hypot(*np.ptp(surveyed, axis=0)))
        near = np.abs(every - self._centre).max(1) < 3 * extent
        self.places = np.unique(np.concatenate(gather(every[near])), axis=0)

        self._cells, centred = constant(options, "cells", None), self.places - self._centre
        self.field: Exact | Grid
        if self._cells is None and len(centred) <= MOST_EXACT:
            self.field = Exact(kernel, centred, extent / 8)
        else:
            cells = _cells_for(centred) if self._cells is None else self._cells
            self._cells = whole(f"{where}: cells", cells, 4, MAX_CELLS)
            self.field = Grid(kernel, centred, self._cells)
        nodes = (f"node {k + 1}" for k in range(self.field.nodes))
        self.levels = (*(f"{east:.12g}, {north:.12g}" for east, north in self.places), *nodes)
        self.transform = self.field.transform
        size = typical_size(self.slopes(evaluate, fitted=True), evaluate.weights, gather)
        self.hyperparameters = standard_deviation(size), Hyperparameter("range", extent / 8, 1.0)

    @property
    def terms(self) -> tuple[Term, ...]:
        about = None if self.field.nodes else self._by.label if self._by else "Intercept"
        return (Term(self.name, self.levels, about),)

    def slopes(self, evaluate: Evaluator, *, fitted: bool = False) -> Float[np.ndarray, " cells"]:
        if self._by is None:
            return np.ones(evaluate.cells.size)
        return numbers(evaluate, self._by, fitted=fitted)

    def locate(self, evaluate: Evaluator) -> tuple[Places, Int[np.ndarray, " cells"]]:
        places = np.column_stack([numbers(evaluate, each) for each in self._axes])
        level = pd.Index(self.places @ [1, 1j]).get_indexer(places @ [1, 1j])
        return places - self._centre, level

    def loadings(self, evaluate: Evaluator, *, known: bool) -> tuple[Loading, ...]:
        slope = self.slopes(evaluate)
        if not known:
            return (Loading(slope, np.full(len(slope), NO_LEVEL)),)
        places, level = self.locate(evaluate)
        # A row with no coordinates has no prediction.
        blank = np.isnan(places).any(1)
        own = Loading(np.where(blank, np.nan, slope), np.where(blank, 0, level))
        others = self.field.loadings(np.nan_to_num(places))
        return own, *(Loading(slope * w, np.where(level < 0, NO_LEVEL, at)) for w, at in others)

    def variance(self, theta: np.ndarray, weights: tuple[np.ndarray, ...]) -> np.ndarray:
        return super().variance(theta, weights[:1])

    def replicates(self, theta: np.ndarray) -> float:
        """One over the mean correlation of all pairs, which some of the places' rows give."""
        some = self.places[:: 1 + len(self.places) ** 2 // _PAIRS]
        apart = distances(some, self.places) / max(theta[1], 1e-100)
        return float(1 / correlation(self._kernel, apart).mean())

    def unseen(self, evaluate: Evaluator) -> Unseen:
        places, level = self.locate(evaluate)
        new = (level < 0) & ~np.isnan(places).any(1)
        return Unseen(np.where(new, self.slopes(evaluate), 0), tuple(places.T))

    def extend(
        self, theta: np.ndarray, b: np.ndarray, where: np.ndarray, seed: int | None
    ) -> Float[np.ndarray, "points rows"]:
        return self.field.extend(theta, b, where, seed)

    def anywhere(
        self, theta: np.ndarray, b: np.ndarray, where: Places, seed: int | None
    ) -> Float[np.ndarray, "points rows"]:
        """As `extend`, where some of the places may be fitted ones."""
        level = pd.Index((self.places - self._centre) @ [1, 1j]).get_indexer(where @ [1, 1j])
        values = b[:, level] + sum(w * b[:, at] for w, at in self.field.loadings(where))
        if (new := level < 0).any():
            values[:, new] = self.extend(theta, b, where[new], seed)
        return values

    def checks(self, part: str, theta: Float[np.ndarray, " 2"]) -> list[Finding]:
        # A field that has all but vanished has no range to speak of.
        faint = theta[0] < 0.4 * self.hyperparameters[0].start
        if faint or theta[1] >= _SHORTEST * self.field.spacing:
            return []
        cells = int(np.ceil(2 * _SHORTEST * self.field.spacing * self._cells / theta[1]))
        cure = (
            f"Write cells={cells} in gp()"
            if cells <= MAX_CELLS and part != "factor"
            else "Use effects that are not spatial, of the sites or of their clusters"
        )
        return [
            Finding(
                "coarse_grid",
                f"The range of {part}'s {self.name}, {theta[1]:.3g}, is too short for the field's "
                f"grid, whose cells are {self.field.spacing:.3g} wide. Near places are then taken "
                f"as more independent than they are. {cure}.",
            )
        ]
