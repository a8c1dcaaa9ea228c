"""Occupancy over several seasons."""

from typing import ClassVar

import jax
from jaxtyping import Array, PRNGKeyArray

from jaxeco.distributions.base import outcome
from jaxeco.distributions.checks import PROBABILITY, Numbers
from jaxeco.distributions.layout import Given, Parameter, declared
from jaxeco.distributions.paths import TwoStatePath
from jaxeco.kernels import dynamic_occupancy as kernel


class DynamicOccupancy(TwoStatePath):
    """The detections (0, 1 or NaN) at one site, as seasons x visits.

        P(y) = sum_z P(z_1) prod_t P(z_t+1 | z_t) prod_tj Bernoulli(y_tj | z_t p_tj)

    Args:
        occupancy: P(z_1 = 1), with shape `(...)`.
        colonization: P(z_t+1 = 1 | z_t = 0), with shape `(..., seasons - 1)`.
        persistence: P(z_t+1 = 1 | z_t = 1), with shape `(..., seasons - 1)`.
        detection: p, with shape `(..., seasons, visits)`. One value for each season is
            `(seasons, 1)`, and one for each site is `(sites, 1, 1)`.
        seasons: How many to simulate, if no parameter varies between seasons.
        visits: How many to simulate in each season, if `detection` does not vary between visits.
        validate_args: Whether invalid concrete arguments raise `DataError`.

    Examples:
        >>> site = DynamicOccupancy(0.2, 0.3, 0.9, 0.5)
        >>> print(f"{site.log_prob([[float('nan')], [1]]):.4f}")
        -1.5606
    """

    _axes = ("seasons", "visits")
    _parameters: ClassVar = {
        "occupancy": Parameter(PROBABILITY),
        "colonization": Parameter(PROBABILITY, ("intervals",)),
        "persistence": Parameter(PROBABILITY, ("intervals",)),
        "detection": Parameter(PROBABILITY, _axes),
    }
    arg_constraints = declared(_parameters)

    def __init__(
        self,
        occupancy: Numbers,
        colonization: Numbers,
        persistence: Numbers,
        detection: Numbers,
        *,
        seasons: int | None = None,
        visits: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        values = (occupancy, colonization, persistence, detection)
        super().__init__(values, (seasons, visits), validate_args)

    @staticmethod
    def _chain(y: Array, given: Given) -> tuple[kernel.Seasons, Array]:
        return kernel.surveyed(
            given["occupancy"],
            given["colonization"],
            given["persistence"],
            outcome(y, given["detection"]).swapaxes(0, 1),
            (y != 1).all(1).astype(y.dtype),
        )

    @classmethod
    def _draw(cls, y: Array, given: Given, state_key: PRNGKeyArray, key: PRNGKeyArray) -> Array:
        occupied = cls._states(y, given, state_key)[:, None] == 1
        return occupied & jax.random.bernoulli(key, given["detection"])
