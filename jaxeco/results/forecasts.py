"""What a family must offer for `Fit.forecast`."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxeco.core.specification import Point, Specification, simulation_stream
from jaxeco.errors import DataError, whole
from jaxeco.results.parameter_draws import ParameterDraws, checked_count

if TYPE_CHECKING:
    import xarray

MAX_STEPS = 1_000


class Scenario(NamedTuple):
    """The future, as the user gives it."""

    steps: int
    rates: Any
    newdata: Any


class Forecasts(ABC):
    @abstractmethod
    def forecast(
        self, spec: Specification, points: Point, scenario: Scenario, rng: np.random.Generator
    ) -> "xarray.DataArray":
        """One future for each point."""


def forecast(sampler: ParameterDraws, asked: Scenario, count: Any, seed: Any) -> "xarray.DataArray":
    spec, rng = sampler.spec, simulation_stream(seed)
    if not isinstance(spec.family, Forecasts):
        raise DataError(
            f"forecast: {spec.about.title} has no life cycle to project. Use "
            "jaxeco.integrated_population, trend_nmixture(forecast=), or predict() with newdata."
        )
    asked = asked._replace(steps=whole("steps", asked.steps, most=MAX_STEPS))
    count = checked_count(count, 20 * asked.steps, "Ask for fewer draws or steps.")
    return spec.family.forecast(spec, sampler.draw_normal(count, rng), asked, rng)
