"""A field that changes from time to time, `gp(east, north, time=season)`.

    b_t = rho b_t-1 + sqrt(1 - rho^2) u_t,    where b_1 and the u_t are independent fields.

Its covariance is that of the field times rho^|s - t|, so b = T_time Z T_space'.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxeco.effects import temporal
from jaxeco.effects.basis import cosines
from jaxeco.effects.each_level import each_row
from jaxeco.effects.effect import (
    NO_LEVEL,
    ByLevel,
    Loading,
    Term,
    Theta,
    Transform,
    Unseen,
    array_module,
    correlation,
)
from jaxeco.effects.spatial.field import Field
from jaxeco.formula.expressions import Evaluator, Expression
from jaxeco.formula.parsing import RandomTerm
from jaxeco.io.values import check_size
from jaxeco.runtime import algebra

_JITTER = 1e-10


@functools.partial(jax.tree_util.register_dataclass, data_fields=["space"], meta_fields=["times"])
@dataclass(frozen=True, eq=False)
class Separable(Transform):
    """The levels run time by time. theta has the field's own, and then rho."""

    space: Transform
    times: int

    @property
    def size(self) -> int:
        return self.times * self.space.size

    def _in_time(self, theta: Theta) -> Float[Any, "... times times"]:
        """U L, where L L' = U' K U. The cosines U are close to K's eigenvectors for any rho."""
        xp, axes, rho = array_module(theta), cosines(self.times), theta[..., None, -1:]
        unit = xp.concatenate([1 + 0 * rho, rho], -1)
        rows = temporal.Recursion(self.times)(unit, np.eye(self.times)) @ axes
        return axes @ algebra.cholesky(rows.mT @ rows + _JITTER * np.eye(self.times))

    def __call__(self, theta: Theta, z: ByLevel) -> ByLevel:
        fields = each_row(self.space, theta[..., :-1], z.reshape(*z.shape[:-1], self.times, -1))
        b = self._in_time(theta) @ fields
        return b.reshape(*b.shape[:-2], self.size)

    def scales(self, theta: Theta) -> ByLevel:
        lengths = array_module(theta).linalg.norm(self._in_time(theta), axis=-2)
        both = lengths[..., None] * self.space.scales(theta[..., :-1])[..., None, :]
        return both.reshape(*both.shape[:-2], self.size)

    def for_samplers(self) -> "Separable":
        return Separable(self.space.for_samplers(), self.times)

    def ties(self) -> Int[np.ndarray, " levels"]:
        return np.tile(self.space.ties(), self.times)


class FieldInTime(Field):
    def __init__(
        self, space: Field, time: Expression, term: RandomTerm, evaluate: Evaluator
    ) -> None:
        vars(self).update(vars(space))
        over = term._replace(kind="ar1", group=(time,), options=())
        self._space, self._time = space, temporal.learn(over, evaluate)
        times = self._time.levels
        check_size((len(times), len(space.levels)), evaluate.where, "Use coarser times or cells=.")
        self.name = f"{space.name[:-1]}, time={time.label})"
        self.factor, self.columns = f"place and {time.label}", space.columns + time.columns
        self.levels = tuple(f"{when}: {level}" for when in times for level in space.levels)
        self.hyperparameters = (*space.hyperparameters, correlation("rho"))
        self.transform = Separable(space.transform, len(times))

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(self.name, self.levels, self._space.terms[0].about),)

    def loadings(self, evaluate: Evaluator, *, known: bool) -> tuple[Loading, ...]:
        ((_, when),), size = self._time.loadings(evaluate, known=known), len(self._space.levels)
        # A row with no time has no prediction, as one with no coordinates has none.
        blank = np.isnan(self._time.positions(evaluate)) if known else False
        return tuple(
            Loading(
                np.where(blank, np.nan, weight),
                np.where(
                    blank, 0, np.where((index < 0) | (when < 0), NO_LEVEL, index + size * when)
                ),
            )
            for weight, index in self._space.loadings(evaluate, known=known)
        )

    def replicates(self, theta: np.ndarray) -> float:
        return self._space.replicates(theta) * self._time.replicates(theta[[0, 2]])

    def unseen(self, evaluate: Evaluator) -> Unseen:
        (places, level), (other, (when,)) = self.locate(evaluate), self._time.unseen(evaluate)
        new = ((level < 0) | (other > 0)) & ~np.isnan(places.sum(1) + when)
        return Unseen(np.where(new, self.slopes(evaluate), 0), (*places.T, when))

    def extend(
        self, theta: np.ndarray, b: np.ndarray, where: np.ndarray, seed: int | None
    ) -> Float[np.ndarray, "points rows"]:
        """Each innovation is a field of its own: fitted, or else new. The process is reversible."""
        places, which = np.unique(where[:, :2], axis=0, return_inverse=True)
        when, times = where[:, 2].astype(int), len(self._time.levels)
        b, own, rho = b.reshape(len(b), times, -1), theta[:, :2], theta[:, 2:]
        spread, values = np.sqrt(1 - rho**2 + 1e-300), np.empty((len(b), len(where)))

        def innovation(t: int) -> Float[np.ndarray, "points places"]:
            rng = np.random.default_rng([seed or 0, abs(t), int(t < 0)])
            stream = None if seed is None else int(rng.integers(2**31))
            if 0 <= t < times:
                u = (b[:, t] - rho * b[:, t - 1]) / spread if t else b[:, 0]
            else:
                u = self._space.transform(own, (seed is not None) * rng.normal(size=b[:, 0].shape))
            return self._space.anywhere(own, u, places, stream)

        first = innovation(0)
        values[:, when == 0] = first[:, which[when == 0]]
        for steps in (range(1, when.max() + 1), range(-1, when.min() - 1, -1)):
            field = first
            for t in steps:
                field = rho * field + spread * innovation(t)
                values[:, when == t] = field[:, which[when == t]]
        return values
