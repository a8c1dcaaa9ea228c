"""A smooth surface of low rank, `s(east, north)`: a thin plate spline through a few knots.

    f(x) = a + c'x + sum_k d_k r_k^2 log r_k,    with r_k the distance from x to knot k.

The levels are its values b at the knots, which are normal with its bending energy b' P b for their
precision (Wahba 1990; Wood 2003). A plane does not bend, so it is a fixed effect, which the formula
gains. As for a curve, f is what the plane leaves, and `sd` is its root mean square over the data.
"""

import numpy as np
from jaxtyping import Float

from jaxeco.effects.basis import Basis
from jaxeco.effects.effect import Loading, constant, numbers, standard_deviation
from jaxeco.effects.smooth import Smooth, components
from jaxeco.effects.spatial.covariance import Places, distances, warn_of_degrees
from jaxeco.errors import DataError, whole
from jaxeco.formula.expressions import Evaluator
from jaxeco.formula.parsing import RandomTerm

KNOTS, MAX_KNOTS = 30, 150
_FEWEST = 5
_ROUNDS = 10


def _knots(places: Places, count: int) -> Places:
    """Each is first the place farthest from the others, and then the centre of those nearest it."""
    chosen, apart = [0], distances(places[:1], places)[0]
    while len(chosen) < count:
        chosen.append(int(apart.round(9).argmax()))
        apart = np.minimum(apart, distances(places[chosen[-1:]], places)[0])
    knots = places[chosen]
    for _ in range(_ROUNDS):
        # Rounding keeps a grid's ties, and so the knots, the same on every machine.
        nearest = distances(places, knots).round(9).argmin(1)
        sizes = np.bincount(nearest, minlength=count)[:, None]
        sums = np.column_stack([np.bincount(nearest, x, count) for x in places.T])
        knots = np.where(sizes > 0, sums / np.maximum(sizes, 1), knots)
    return knots


class Surface(Smooth):
    def __init__(self, term: RandomTerm, evaluate: Evaluator) -> None:
        where, gather, self._axes = evaluate.where, evaluate.memory.gather, term.group
        labels = [each.label for each in term.group]
        self.factor, self.columns = (
            ", ".join(labels),
            tuple(x for y in term.group for x in y.columns),
        )
        self.name, self.hyperparameters = f"s({self.factor})", (standard_deviation(),)
        rows = np.column_stack([numbers(evaluate, x, fitted=True) for x in term.group])[
            evaluate.used
        ]
        places = np.unique(np.concatenate(gather(np.unique(rows, axis=0))), axis=0)
        self._centre, self._extent = places.mean(0), float(np.hypot(*np.ptp(places, axis=0)))
        if len(places) < _FEWEST or np.linalg.cond(places - self._centre) > 1e6:
            raise DataError(
                f"{where}: {self.name} needs {_FEWEST} places or more that are not all on one "
                f"line. Use s({labels[0]}), or (1|site)."
            )
        warn_of_degrees(places, labels, where)
        most = min(len(places), MAX_KNOTS)
        count = whole(
            f"{where}: k", constant(dict(term.options), "k", min(KNOTS, most)), _FEWEST, most
        )
        self._knots = _knots((places - self._centre) / self._extent, count)
        self.levels = tuple(f"knot {k + 1}" for k in range(count))

        terms = self._terms(self._knots)
        plane = terms[:, count:]
        inverse = np.linalg.inv(np.vstack([terms, np.pad(plane.T, ((0, 0), (0, 3)))]))
        self._to_terms = inverse[:, :count]
        energies, shapes = np.linalg.eigh(inverse[:count, :count])
        weights, often = self._weights(rows), evaluate.weights[evaluate.used]
        gram = np.sum(gather((weights.T * often) @ weights), axis=0)
        bends = shapes[:, 3:] / np.sqrt(energies[3:])
        self.transform = Basis(components(gram / gram.sum(), plane, bends))

    def _terms(self, places: Places) -> Float[np.ndarray, "places knots_and_plane"]:
        apart = distances(places, self._knots)
        radial = apart**2 * np.log(np.where(apart > 0, apart, 1))
        return np.column_stack([radial, np.ones(len(places)), places])

    def _weights(self, places: Places) -> Float[np.ndarray, "places knots"]:
        """Those with which the knots' values give the surface."""
        return self._terms((places - self._centre) / self._extent) @ self._to_terms

    def loadings(self, evaluate: Evaluator, *, known: bool) -> tuple[Loading, ...]:
        with np.errstate(all="ignore"):
            weights = self._weights(np.column_stack([numbers(evaluate, x) for x in self._axes]))
        return tuple(Loading(each, np.full(len(each), k)) for k, each in enumerate(weights.T))
