"""Effects over equally spaced times: an autoregression, and a random walk.

    ar1(season):   b_1 = sd z_1,    b_t = rho b_t-1 + sd sqrt(1 - rho^2) z_t
    rw(season):    b_t = b_t-1 + sd z_t,    with sum_t b_t = 0 over the span that was observed

Under ar1 every b_t has SD `sd`, and b_s and b_t have correlation rho^|s - t|. A time that no
observation has is still a level, and is filled in from its neighbours. Both processes look the same
backwards, so times before the first are drawn like those after the last.
"""

import re
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.effects.basis import Basis, cosines
from jaxeco.effects.effect import (
    NO_LEVEL,
    ByLevel,
    Extends,
    Loading,
    Theta,
    Transform,
    Unseen,
    array_module,
    correlation,
    standard_deviation,
)
from jaxeco.errors import DataError, listing, warn
from jaxeco.formula.expressions import Evaluator, Expression
from jaxeco.formula.parsing import RandomTerm
from jaxeco.formula.transforms import Factor
from jaxeco.io.names import find_column, label

MAX_TIMES = 2_000


@jax.tree_util.register_static
@dataclass(frozen=True)
class Recursion(Transform):
    times: int

    aligned = False

    @property
    def size(self) -> int:
        return self.times

    def __call__(self, theta: Theta, z: ByLevel) -> ByLevel:
        xp, sd, rho = array_module(theta, z), theta[..., :1], theta[..., 1:]
        b = sd * z * xp.where(np.arange(self.size) == 0, 1, xp.sqrt(1 - rho**2 + 1e-300))
        # Each pass doubles the number of past innovations that b_t holds.
        for lag in 2 ** np.arange((self.size - 1).bit_length()):
            lagged = xp.concatenate([xp.zeros_like(b[..., :lag]), b[..., :-lag]], axis=-1)
            b, rho = b + rho * lagged, rho * rho
        return b


def _walk(times: int, observed: slice) -> Basis:
    """The cosines are the eigenvectors of a walk's precision, of which the first is its mean."""
    frequency = 2 * np.sin(np.pi * np.arange(1, times) / (2 * times))
    matrix = cosines(times) * np.append(0, 1 / frequency)
    return Basis(matrix - matrix[observed].mean(0))


class Temporal(Extends):
    def __init__(
        self, kind: str, time: Expression, levels: tuple[str, ...], step: int, seen: list[int]
    ) -> None:
        """`step` is the levels' spacing, or 0 if they are no numbers. `seen` have data."""
        span = slice(min(seen), max(seen) + 1) if seen else slice(None)
        self._time, self._step, self._walks = time, step, kind == "rw"
        self.name, self.factor = f"{kind}({time.label})", time.label
        self._labels = levels
        self.levels, self.columns, count = levels, time.columns, len(levels[span])
        # The SD over the times, for an `sd` of 1.
        self._size = ((count**2 - 1) / (6 * count)) ** 0.5 if self._walks else 1.0
        memory = () if self._walks else (correlation("rho"),)
        self.hyperparameters = (standard_deviation(self._size), *memory)
        self.transform = _walk(len(levels), span) if self._walks else Recursion(len(levels))

    def times(self) -> pd.Series:
        if self._step:
            return pd.Series(self._labels).astype(float)
        return pd.Series(pd.Categorical(self._labels, self._labels))

    def positions(self, evaluate: Evaluator) -> Float[np.ndarray, " cells"]:
        """In steps from the first level, and NaN for a blank."""
        codes, times = _times(evaluate, self._time).factorize()
        names = list(map(label, times))
        at = pd.Index(self.levels).get_indexer(names).astype(float)
        at[at < 0] = np.nan
        if self._step:
            number = pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float)
            steps = (number - float(self.levels[0])) / self._step
            on_a_step = (np.abs(steps) < 2 * MAX_TIMES) & (steps == steps.round())
            at = np.where(np.isnan(at) & on_a_step, steps, at)
        found = np.append(at, np.nan)[codes]
        for cell in np.flatnonzero(evaluate.used & (codes >= 0) & np.isnan(found))[:1]:
            others = f", or another in steps of {self._step}" if self._step else ""
            raise DataError(
                f"{evaluate.where}: {self.factor} is {names[codes[cell]]} at "
                f"{evaluate.cells.place(cell)}, which is not one of the fitted times, "
                f"{self.levels[0]} to {self.levels[-1]}{others}. For no time in particular, "
                "leave that column out."
            )
        return found

    def loadings(self, evaluate: Evaluator, *, known: bool) -> tuple[Loading, ...]:
        at = self.positions(evaluate) if known else np.full(evaluate.cells.size, np.nan)
        index = np.where((at >= 0) & (at < len(self.levels)), at, NO_LEVEL).astype(int)
        return (Loading(np.ones(len(index)), index),)

    def variance(self, theta: Theta, weights: tuple[Any, ...]) -> Float[Any, "*cells"]:
        return super().variance(theta, weights) * self._size**2

    def replicates(self, theta: np.ndarray) -> float:
        """n / (1 + 2 sum_k (1 - k / n) rho^k). A walk's mean is 0, and so needs none."""
        if self._walks:
            return super().replicates(theta)
        n, k = len(self.levels), np.arange(1, len(self.levels))
        return n / (1 + 2 * float((1 - k / n) @ max(theta[1], 0) ** k))

    def unseen(self, evaluate: Evaluator) -> Unseen:
        at = self.positions(evaluate)
        return Unseen(1.0 * ((at < 0) | (at >= len(self.levels))), (at,))

    def extend(
        self, theta: np.ndarray, b: np.ndarray, where: np.ndarray, seed: int | None
    ) -> Float[np.ndarray, "points rows"]:
        rho = np.ones(len(b)) if self._walks else theta[:, 1]
        innovation = theta[:, 0] * (1 if self._walks else np.sqrt(1 - rho**2))
        found, times = np.empty((len(b), len(where))), where[:, 0]
        for side, (value, ahead) in enumerate(
            [(b[:, 0], -times), (b[:, -1], times - len(self.levels) + 1)]
        ):
            rng = np.random.default_rng([seed or 0, side])
            for step in range(1, int(ahead.max(initial=0)) + 1):
                z = rng.normal(size=len(b))
                z = (z - z.mean()) / z.std() if len(z) > 1 else z
                value = rho * value + (seed is not None) * innovation * z
                found[:, ahead == step] = value[:, None]
        return found


def _times(evaluate: Evaluator, time: Expression) -> pd.Series:
    value = evaluate.raw(time)
    if isinstance(value, Factor):
        value = pd.Categorical.from_codes(value.codes.clip(-1), value.levels)
    if np.ndim(value) > 1:
        raise DataError(f"{evaluate.where}: {time.label} must be one column of times.")
    return pd.Series(value)


def _warn_of_sorted_labels(
    evaluate: Evaluator, time: Expression, column: pd.Series, names: list[str]
) -> None:
    """pandas sorts categories as text, which suits labels that differ only in their digits."""
    given = find_column(time.label, evaluate.cells.columns, evaluate.where) is not None
    alike = len({re.sub(r"\d", "0", name) for name in names}) == 1
    if given and not column.cat.ordered and names == sorted(names) and not alike:
        warn(
            "time_order",
            f"{evaluate.where}: the times of {time.label} are taken in alphabetical order: "
            f"{listing(names)}. Give the order with pd.Categorical(..., categories, ordered=True).",
        )


def learn(term: RandomTerm, evaluate: Evaluator) -> Temporal:
    """Whole numbers are spaced as they say. Other categories are one step apart, in their order."""
    where, kind, gather = evaluate.where, term.kind, evaluate.memory.gather
    (time,) = term.group
    column = _times(evaluate, time)
    ordered = isinstance(column.dtype, pd.CategoricalDtype)
    used = list(set().union(*gather(list(map(label, column[evaluate.used].unique())))))
    names = list(map(label, column.cat.categories)) if ordered else used
    if ordered and any(each != names for each in gather(names)):
        raise DataError(f"{where}: every host needs the same {time.label} labels. Add the rest.")
    numbers = pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float)
    if len(used) < 3:
        raise DataError(
            f"{where}: {time.label} has {len(used)} value(s), and {kind} needs three. "
            f"Use factor({time.label})."
        )

    def effect(levels: tuple[str, ...], step: int) -> Temporal:
        observed = {str(int(float(each))) for each in used} if step else set(used)
        seen = [k for k, each in enumerate(levels) if each in observed and not term.older]
        return Temporal(kind, time, levels, step, seen)

    if ordered and np.isnan(numbers).any():
        _warn_of_sorted_labels(evaluate, time, column, names)
        return effect(tuple(names), 0)
    if not (np.abs(numbers) < 2**53).all() or (numbers % 1).any():
        raise DataError(
            f"{where}: {kind} needs the order and the spacing of {time.label}. Make it whole "
            "numbers, or a pandas Categorical of equally spaced labels in their order."
        )
    # With times 2000, 2002, ... only rho^2 would show, so a step is their common spacing.
    first, last = int(numbers.min()), int(numbers.max())
    step = int(np.gcd.reduce(numbers.astype(int) - first))
    if (last - first) // step >= MAX_TIMES:
        raise DataError(
            f"{where}: {time.label} runs from {first} to {last} in steps of {step}, and {kind} "
            f"takes at most {MAX_TIMES:,} times. Check for a slip, or use coarser times."
        )
    if not ordered and not isinstance(evaluate.raw(time), Factor):
        # A site that was not surveyed then still has a state, and so needs the effect.
        others = pd.to_numeric(column[~evaluate.used], errors="coerce").astype(float).to_numpy()
        near = ((others - first) % step == 0) & (
            abs(2 * others - first - last) < 3 * (last - first)
        )
        ends = np.concatenate(gather(np.append(others[near], [first, last])))
        first, last = int(ends.min()), int(ends.max())
    return effect(tuple(map(str, range(first, last + 1, step))), step)
