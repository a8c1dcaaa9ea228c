"""A penalised spline, `s(x)`: cubic B-splines whose coefficients have random second differences.

    f(x) = sum_k b_k B_k(x),    b_k - 2 b_k-1 + b_k-2 ~ Normal(0, tau)    (Eilers and Marx 1996)

A line has no second differences, so it is a fixed effect, which the formula gains. Here f is what
is left of the curve after its regression on x over the data, and `sd` is its root mean square.
The knots go on for the data's width on either side, where the curve grows ever less certain.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxeco.effects.basis import Basis
from jaxeco.effects.effect import (
    Effect,
    Loading,
    Term,
    constant,
    numbers,
    standard_deviation,
)
from jaxeco.errors import DataError, whole
from jaxeco.formula.expressions import Evaluator, Expression
from jaxeco.formula.parsing import RandomTerm

SEGMENTS, MAX_SEGMENTS = 20, 60
_FEWEST_VALUES = 4


def cubic_weights(t: Float[Any, "..."]) -> list[Float[Any, "..."]]:
    """The four B-splines that are not 0 at the fraction t of a segment. NumPy or JAX."""
    s = 1 - t
    return [s**3 / 6, (4 - 6 * t**2 + 3 * t**3) / 6, (4 - 6 * s**2 + 3 * s**3) / 6, t**3 / 6]


class Smooth(Effect):
    grouped = False

    def __init__(self, x: Expression, evaluate: Evaluator, segments: int, older: bool) -> None:
        gather, values = evaluate.memory.gather, numbers(evaluate, x, fitted=True)[evaluate.used]
        distinct = np.unique(values)
        few = np.unique(np.concatenate(gather(np.r_[distinct[:_FEWEST_VALUES], distinct[-1:]])))
        if len(few) < _FEWEST_VALUES:
            raise DataError(
                f"{evaluate.where}: {x.label} has {len(few)} values, too few for a smooth. "
                f"Use {x.label} or factor({x.label})."
            )
        self._x, self._spacing, self._segments = x, (few[-1] - few[0]) / segments, 3 * segments
        self._first = 2 * few[0] - few[-1]
        self.name, self.factor, self.columns = f"s({x.label})", x.label, x.columns
        self.levels = tuple(map(str, range(1, self._segments + 4)))
        self.hyperparameters = (standard_deviation(),)
        gram, (weights, index) = np.zeros((len(self.levels),) * 2), self._basis(values)
        for j, weight in enumerate(weights * evaluate.weights[evaluate.used]):
            np.add.at(gram, (index[j], index), weight * weights)
        gram = np.sum(gather(gram), axis=0)
        k = np.arange(len(gram))
        line, bends = np.column_stack([k**0, k - k.mean()]), np.maximum(k[:, None] - k[1:-1], 0)
        self.transform = Basis(components(gram / gram.sum(), line, bends, older=older))

    def _basis(self, x: np.ndarray) -> tuple[Float[np.ndarray, "4 n"], Int[np.ndarray, "4 n"]]:
        """Past the last knot the curve goes straight on."""
        position = (x - self._first) / self._spacing
        inside = np.nan_to_num(position).clip(0, self._segments)
        segment = np.minimum(inside.astype(int), self._segments - 1)
        slope = np.where(position > 0, np.c_[[0, -0.5, 0, 0.5]], np.c_[[-0.5, 0, 0.5, 0]])
        weights = np.array(cubic_weights(inside - segment)) + (position - inside) * slope
        return weights, segment + np.arange(4)[:, None]

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(self.name, self.levels, None),)

    def loadings(self, evaluate: Evaluator, *, known: bool) -> tuple[Loading, ...]:
        return tuple(map(Loading, *self._basis(numbers(evaluate, self._x))))


def components(
    gram: Float[np.ndarray, "k k"],
    line: Float[np.ndarray, "k straight"],
    bends: Float[np.ndarray, "k bent"],
    *,
    older: bool = False,
) -> Float[np.ndarray, "k k"]:
    """M, whose curves are orthogonal over the data, to each other and to any line or plane."""
    bends = bends - line @ np.linalg.solve(line.T @ gram @ line, line.T @ gram @ bends)
    variances, axes = np.linalg.eigh(bends.T @ gram @ bends)
    # LAPACK's signs differ between processors. An older checkpoint's chains stand on them.
    axes *= 1 if older else np.sign(np.cos(np.arange(len(axes))) @ axes)
    return np.pad(bends @ axes[:, ::-1], ((0, 0), (0, line.shape[1]))) / np.sqrt(variances.sum())


def learn(term: RandomTerm, evaluate: Evaluator) -> Smooth:
    segments = constant(dict(term.options), "k", SEGMENTS)
    return Smooth(
        term.group[0],
        evaluate,
        whole(f"{evaluate.where}: k", segments, 2, MAX_SEGMENTS),
        term.older,
    )
