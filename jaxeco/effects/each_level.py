"""A smooth, walk or field for each level of a factor, as in `rw(season, by=species)`.

The copies are independent, and share their hyperparameters.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxeco.effects.effect import (
    NO_LEVEL,
    ByLevel,
    Effect,
    Extends,
    Loading,
    Term,
    Theta,
    Transform,
    Unseen,
    array_module,
)
from jaxeco.errors import DataError, Finding
from jaxeco.formula.expressions import Evaluator, Expression
from jaxeco.formula.transforms import Factor

_STREAMS = 1_000_003  # a prime that keeps the copies' seeds apart from those of other effects


def each_row(transform: Transform, theta: Theta, z: Float[Any, "... rows levels"]) -> Any:
    """T(theta) applied to each row."""
    return transform(theta if theta.ndim == 1 else theta[..., None, :], z)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["one"], meta_fields=["count"])
@dataclass(frozen=True, eq=False)
class Copies(Transform):
    """The levels run copy by copy."""

    one: Transform
    count: int

    @property
    def aligned(self) -> bool:  # type: ignore[override]
        return self.one.aligned

    @property
    def size(self) -> int:
        return self.count * self.one.size

    def __call__(self, theta: Theta, z: ByLevel) -> ByLevel:
        b = each_row(self.one, theta, z.reshape(*z.shape[:-1], self.count, self.one.size))
        return b.reshape(*b.shape[:-2], self.size)

    def scales(self, theta: Theta) -> Float[Any, "... #levels"]:
        own = self.one.scales(theta)
        return own if own.shape[-1] == 1 else array_module(own).tile(own, self.count)

    def for_samplers(self) -> "Copies":
        return Copies(self.one.for_samplers(), self.count)

    def ties(self) -> Int[np.ndarray, " levels"]:
        return (self.one.ties() + self.one.size * np.arange(self.count)[:, None]).ravel()


class ForEachLevel(Effect):
    """It goes before an effect's own class, so that results still know what kind it is."""

    def __init__(self, one: Effect, by: Expression, evaluate: Evaluator) -> None:
        if not isinstance(factor := evaluate.known(by), Factor):
            raise DataError(
                f"{evaluate.where}: by= takes a factor here, and {by.label} holds numbers. For one "
                f"{one.name} for each of its values, write by=factor({by.label})."
            )
        vars(self).update(vars(one))
        self._one, self._factor, self._count = one, by, len(factor.levels)
        self.name = f"{one.name[:-1]}, by={by.label})"
        self.levels = tuple(f"{kind}:{level}" for kind in factor.levels for level in one.levels)
        self.transform = Copies(one.transform, self._count)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(self.name, self.levels, None),)

    def _copy(self, evaluate: Evaluator) -> Int[np.ndarray, " cells"]:
        return evaluate(self._factor, as_factor=True)[0]

    def loadings(self, evaluate: Evaluator, *, known: bool) -> tuple[Loading, ...]:
        """A row with no level of the factor has no prediction."""
        copy, size = self._copy(evaluate), len(self._one.levels)
        return tuple(
            Loading(
                np.where(copy < 0, np.nan, weight),
                np.where(index < 0, NO_LEVEL, index + size * copy.clip(0)),
            )
            for weight, index in self._one.loadings(evaluate, known=known)
        )

    def replicates(self, theta: np.ndarray) -> float:
        return self._count * self._one.replicates(theta)

    def checks(self, part: str, theta: np.ndarray) -> list[Finding]:
        return self._one.checks(part, theta)


class ExtendsForEachLevel(ForEachLevel, Extends):
    _one: Extends

    def unseen(self, evaluate: Evaluator) -> Unseen:
        """The last coordinate is the copy."""
        (weight, where), copy = self._one.unseen(evaluate), self._copy(evaluate)
        return Unseen(
            np.where((copy < 0) & (weight != 0), np.nan, weight), (*where, 1.0 * copy.clip(0))
        )

    def extend(
        self, theta: np.ndarray, b: np.ndarray, where: np.ndarray, seed: int | None
    ) -> Float[np.ndarray, "points rows"]:
        values, b = np.empty((len(b), len(where))), b.reshape(len(b), self._count, -1)
        for copy in np.unique(where[:, -1]).astype(int):
            rows = where[:, -1] == copy
            own = None if seed is None else seed + _STREAMS * (int(copy) + 1)
            values[:, rows] = self._one.extend(theta, b[:, copy], where[rows, :-1], own)
        return values
