"""Cormack-Jolly-Seber survival."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxeco.distributions.base import outcome
from jaxeco.distributions.checks import PROBABILITY, Numbers, whole_numbers
from jaxeco.distributions.layout import Given, Parameter, declared, positions
from jaxeco.distributions.paths import TwoStatePath
from jaxeco.kernels import cjs as kernel
from jaxeco.kernels.dynamic_occupancy import Seasons


class CJS(TwoStatePath):
    """One animal's capture history (0, 1 or NaN), given that it was marked on occasion `first`.

        P(y) = sum_z prod_{t > first} Bernoulli(z_t | z_t-1 phi_t-1) Bernoulli(y_t | z_t p_t)

    The animal must survive a missing occasion like any other. For an animal lost on capture, make
    the later occasions NaN. For unequal intervals, pass `survival ** intervals`.

    Args:
        survival: phi, with shape `(..., occasions - 1)`. One value for each animal is
            `(animals, 1)`.
        detection: p, with shape `(..., occasions)`. Cells up to and including `first` are unused.
        first: The occasion of marking, counted from 0, with shape `(...)`. By default it is each
            history's first 1, and simulated animals are marked on occasion 0.
        occasions: How many to simulate, if no parameter varies between occasions.
        validate_args: Whether invalid concrete arguments raise `DataError`.

    Examples:
        >>> animal = CJS(0.8, 0.5)
        >>> print(f"{animal.log_prob([0, 1, 1, float('nan'), 1]):.4f}")
        -2.0557
    """

    _axes = ("occasions",)
    _parameters: ClassVar = {
        "survival": Parameter(PROBABILITY, ("intervals",)),
        "detection": Parameter(PROBABILITY, _axes),
        "first": Parameter(whole_numbers(0), optional=True),
    }
    arg_constraints = declared(_parameters)

    def __init__(
        self,
        survival: Numbers,
        detection: Numbers,
        *,
        first: Numbers | None = None,
        occasions: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__((survival, detection, first), (occasions,), validate_args)

    @staticmethod
    def _followed(y: Array, first: Array | None) -> tuple[Array, Array, Any]:
        occasion, missing = positions(y), jnp.isnan(y)
        marked: Any = True
        if first is None:
            first, marked = (y == 1).argmax(0), (y == 1).any(0) | missing.all(0)
        agrees = (occasion > first) | missing | (y == (occasion == first))
        return jnp.where(occasion > first, y, jnp.nan), first, marked & agrees.all(0)

    @staticmethod
    def _chain(y: Array, given: Given) -> tuple[Seasons, float]:
        chances = outcome(y, given["detection"])
        return kernel.chain(given["survival"], chances, y == 1, given["first"]), 0

    @classmethod
    def _draw(cls, y: Array, given: Given, state_key: PRNGKeyArray, key: PRNGKeyArray) -> Array:
        caught = jax.random.bernoulli(key, given["detection"]) | (positions(y) == given["first"])
        return caught & (cls._states(y, given, state_key) == 1)
