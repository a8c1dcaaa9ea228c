"""What a random effect is: hyperparameters, a transform of standard normals, and a map onto rows.

With z standard normal and theta the hyperparameters, an effect has one value for each level,

    b = T(theta) z,

and adds sum_k weight_k[cell] b[index_k[cell]] to its part's linear predictor. The optimiser, the
samplers and the predictions need nothing else, so a new kind of effect is one file, and an entry
in `effects.kinds`. One that reaches past its levels, to new times or places, also `Extends`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxeco.effects.kronecker import Kronecker
from jaxeco.errors import DataError, Finding
from jaxeco.formula.expressions import Evaluator, Expression
from jaxeco.formula.parsing import RandomTerm
from jaxeco.formula.transforms import Factor

DEFAULT_SD = 1.5  # of the half-normal prior on an effect's SD, for a weight of typical size
NO_LEVEL = -1
_FEW_PAIRS = 25_000
Theta = Float[Any, "... hyperparameters"]
ByLevel = Float[Any, "... levels"]


def array_module(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else NumPy, which needs no compiling."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np


def take(x: Float[Any, "... levels"], index: Int[Any, "*cells"]) -> Float[Any, "..."]:
    """x[..., index].

    Its gradient is a scatter, which would keep a sampler's loop from being one kernel. So in a
    program a small one is a sum over the levels.
    """
    if not isinstance(x, jax.Array) or x.ndim > 1 or x.size * index.size > _FEW_PAIRS:
        return x[..., index]
    levels = np.arange(len(x)).reshape(-1, *[1] * index.ndim)
    return jnp.where(levels == index, x.reshape(levels.shape), 0).sum(0)


class Hyperparameter(NamedTuple):
    """It is labelled `<part>_<name>[<of>]`, where `of` is by default the effect's name.

    The default prior is half-normal with SD `prior` for "sd". For any other it is normal around
    the start, with that SD, on the log or logit scale.
    """

    name: str
    start: float
    prior: float
    lower: float = 0.0
    upper: float = math.inf
    of: str | None = None


def standard_deviation(size: float = 1.0) -> Hyperparameter:
    """The SD of an effect whose weights are typically of this size."""
    return Hyperparameter("sd", 0.5 / size, DEFAULT_SD / size)


def correlation(name: str) -> Hyperparameter:
    """Normal(0, 1.5) on the logit of (1 + rho) / 2 is close to uniform, and avoids the ends."""
    return Hyperparameter(name, 0.0, 1.5, -1.0, 1.0)


class Loading(NamedTuple):
    """Each cell gets `weight` times the effect at `index`, or nothing where that is `NO_LEVEL`."""

    weight: Float[Any, "*cells"]
    index: Int[Any, "*cells"]


class Term(NamedTuple):
    """A run of an effect's values, as users and saved files see them."""

    name: str
    levels: tuple[str, ...]
    about: str | None  # the coefficient about which they vary


class Transform(ABC):
    """T(theta), as a pytree: its arrays are a program's inputs, and the rest is in its key."""

    diagonal: ClassVar[bool] = False  # whether the levels are independent
    # Whether the data leave the z nearly independent, so that a sampler may rescale each alone.
    aligned: ClassVar[bool] = True

    @property
    @abstractmethod
    def size(self) -> int:
        """How many levels there are."""

    @abstractmethod
    def __call__(self, theta: Theta, z: ByLevel) -> ByLevel:
        """T(theta) z, in NumPy or JAX."""

    def scales(self, theta: Theta) -> Float[Any, "... #levels"]:
        """The length of each column of T, up to a factor that theta does not change."""
        return theta[..., :1]

    def for_samplers(self) -> "Transform":
        """The same to within rounding, and perhaps faster."""
        return self

    def ties(self) -> Int[np.ndarray, " levels"]:
        """For each level, the first of those with which T mixes it."""
        return np.arange(self.size) * self.diagonal

    def among(
        self, theta: Float[np.ndarray, " hyperparameters"], levels: Int[np.ndarray, " some"]
    ) -> Kronecker:
        """These rows and columns of T, on the host."""
        return Kronecker(
            self(theta, 1.0 * (np.arange(self.size) == levels[:, None]))[:, levels].T, 1
        )


class Effect(ABC):
    """One random effect of a part, with the levels that it learnt from the fitted data."""

    name: str  # as in its labels: "g", "x|g" or "ar1(season)"
    factor: str  # what the levels are levels of
    levels: tuple[str, ...]
    columns: tuple[str, ...]  # those that say which level a row has
    hyperparameters: tuple[Hyperparameter, ...]
    transform: Transform

    grouped: ClassVar[bool] = True  # whether a typical row has an effect of 0; a smooth's has not
    # With fewer estimated `replicates`, ML's 95% interval of the mean misses too often.
    enough: ClassVar[float] = 15

    @abstractmethod
    def loadings(self, evaluate: Evaluator, *, known: bool) -> tuple[Loading, ...]:
        """The map onto the evaluator's cells. Unless their levels are `known`, they have none."""

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(self.name, self.levels, "Intercept"),)

    def variance(self, theta: Theta, weights: tuple[Any, ...]) -> Float[Any, "*cells"]:
        """Over the levels, of what the effect adds to cells whose loadings have these weights."""
        return (theta[0] * sum(weights)) ** 2

    def replicates(self, theta: Float[np.ndarray, " hyperparameters"]) -> float:
        """How many independent values the mean of the levels is worth."""
        return math.inf

    def checks(self, part: str, theta: Float[np.ndarray, " hyperparameters"]) -> list[Finding]:
        """About the estimates or the posterior medians."""
        return []


class Unseen(NamedTuple):
    """Cells at times or places that are no level. The others have a weight of 0."""

    weight: Float[np.ndarray, "*cells"]
    where: tuple[Float[np.ndarray, "*cells"], ...]  # their coordinates


class Extends(Effect):
    @abstractmethod
    def unseen(self, evaluate: Evaluator) -> Unseen: ...

    @abstractmethod
    def extend(
        self,
        theta: Float[np.ndarray, "points hyperparameters"],
        b: Float[np.ndarray, "points levels"],
        where: Float[np.ndarray, "rows axes"],
        seed: int | None,
    ) -> Float[np.ndarray, "points rows"]:
        """The mean there given the levels, which is linear in b; with a seed, a joint draw.

        One seed gives a place the same draws, whatever other places are asked for with it.
        """


def numbers(
    evaluate: Evaluator, expression: Expression, *, fitted: bool = False
) -> Float[np.ndarray, " cells"]:
    """One column of numbers, with NaN for any that is not finite. `fitted` cells must have one."""
    value = evaluate.known(expression) if fitted else evaluate(expression)
    if isinstance(value, Factor) or value.ndim > 1:
        raise DataError(f"{evaluate.where}: {expression.label} must be one column of numbers.")
    return np.where(np.isfinite(value), value, np.nan)


def arguments(
    term: RandomTerm, where: str, example: str, options: tuple[str, ...] = ()
) -> Mapping[str, Expression]:
    """A call's options, if it has as many columns as the example, and no other options."""
    if len(term.group) != example.count(",") + 1:
        count = "two columns" if "," in example else "one column"
        raise DataError(f"{where}: {term.kind} takes {count}, as in {example}.")
    for name in (name for name, _ in term.options if name not in options):
        offered = f"It takes {', '.join(options)}." if options else "Leave it out."
        raise DataError(f"{where}: {term.kind} has no option {name}=. {offered}")
    return dict(term.options)


def constant(options: Mapping[str, Expression], name: str, default: Any) -> Any:
    """An option that is written out as a number or a string; anything else gives its text."""
    given = options.get(name)
    return default if given is None else getattr(given.tree, "value", given.label)
