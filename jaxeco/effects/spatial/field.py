"""A Gaussian field with SD `sd`, whose correlation falls with distance / `range`.

Rows at one place share its value. A few hundred places get their exact covariance, and more get a
grid, whose cost grows in proportion to the places.
"""

import re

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
    arguments,
    constant,
    numbers,
    standard_deviation,
)
from jaxeco.effects.spatial.covariance import SMOOTHNESS, Places, correlation, distances
from jaxeco.effects.spatial.exact import Exact
from jaxeco.effects.spatial.grid import Grid
from jaxeco.errors import DataError, Finding, choice, warn, whole
from jaxeco.formula.expressions import Evaluator
from jaxeco.formula.parsing import RandomTerm
from jaxeco.formula.scaling import typical_size

MOST_EXACT = 500  # places
MAX_CELLS = 250  # along the longer side
_PAIRS = 4_000_000
_FEWEST = 5
_SHORTEST = 1.5  # the range, in cells, below which the rests carry over a third of the variance
_DEGREES = re.compile(r"(^|[^a-z]|decimal)(lon|long|lng|longitude|lat|latitude)($|[^a-z])")


def _warn_of_degrees(places: Places, names: list[str], where: str) -> None:
    """Named so; or within their bounds and far from 0, as few other coordinates are."""
    largest, least = np.abs(places).max(0), np.abs(places).min(0)
    named = any(_DEGREES.search(name.casefold()) for name in names)
    offset = (least > np.maximum(5, np.ptp(places, axis=0) / 2)) & (largest <= 90)
    if largest.max() <= 360 and largest.min() <= 90 and (named or offset.any()):
        warn(
            "coordinate_units",
            f"{where}: {names[0]} and {names[1]} look like degrees, which are of different lengths "
            "east and north, so distances are distorted. Project them, to UTM for instance. If "
            "they are not degrees, subtract their means and use other names than lon and lat.",
        )


def _cells_for(places: Places) -> int:
    """About one cell for every three places, whatever the shape of the region."""
    short, long = np.sort(np.ptp(places, axis=0))
    wanted = np.clip(len(places) / 3, 500, 6_400)
    return int(min(np.sqrt(wanted * long / max(short, long / 4)), MAX_CELLS))


class Field(Extends):
    enough = 30  # the range is often underestimated, and the replicates overestimated as its square

    def __init__(self, term: RandomTerm, evaluate: Evaluator) -> None:
        where, gather = evaluate.where, evaluate.memory.gather
        options = arguments(term, where, "gp(east, north)", ("kernel", "by", "cells"))
        kernel = choice(f"{where}: kernel", constant(options, "kernel", "exponential"), SMOOTHNESS)
        self._axes, self._by, self._kernel = term.group, options.get("by"), kernel
        labels = [each.label for each in term.group]
        self.factor, self.columns = "place", tuple(x for each in term.group for x in each.columns)
        self.name = f"gp({', '.join(labels)}{f', by={self._by.label}' if self._by else ''})"

        every = np.column_stack([numbers(evaluate, each, fitted=True) for each in term.group])
        surveyed = np.unique(np.concatenate(gather(every[evaluate.used])), axis=0)
        if len(surveyed) < _FEWEST:
            raise DataError(
                f"{where}: {self.name} has {len(surveyed)} distinct places, and needs {_FEWEST}. "
                "Use (1|site)."
            )
        _warn_of_degrees(surveyed, labels, where)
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
        size = typical_size(self._slope(evaluate, fitted=True), evaluate.weights, gather)
        self.hyperparameters = standard_deviation(size), Hyperparameter("range", extent / 8, 1.0)

    @property
    def terms(self) -> tuple[Term, ...]:
        about = None if self.field.nodes else self._by.label if self._by else "Intercept"
        return (Term(self.name, self.levels, about),)

    def _slope(self, evaluate: Evaluator, *, fitted: bool = False) -> Float[np.ndarray, " cells"]:
        if self._by is None:
            return np.ones(evaluate.cells.size)
        return numbers(evaluate, self._by, fitted=fitted)

    def _locate(self, evaluate: Evaluator) -> tuple[Places, Int[np.ndarray, " cells"]]:
        places = np.column_stack([numbers(evaluate, each) for each in self._axes])
        level = pd.Index(self.places @ [1, 1j]).get_indexer(places @ [1, 1j])
        return places - self._centre, level

    def loadings(self, evaluate: Evaluator, *, known: bool) -> tuple[Loading, ...]:
        slope = self._slope(evaluate)
        if not known:
            return (Loading(slope, np.full(len(slope), NO_LEVEL)),)
        places, level = self._locate(evaluate)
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
        places, level = self._locate(evaluate)
        new = (level < 0) & ~np.isnan(places).any(1)
        return Unseen(np.where(new, self._slope(evaluate), 0), tuple(places.T))

    def extend(
        self, theta: np.ndarray, b: np.ndarray, where: np.ndarray, seed: int | None
    ) -> Float[np.ndarray, "points rows"]:
        return self.field.extend(theta, b, where, seed)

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


def learn(term: RandomTerm, evaluate: Evaluator) -> list[Field]:
    return [Field(term, evaluate)]
