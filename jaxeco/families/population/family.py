"""A population's counts, with its stages integrated out. Each time is a term of the likelihood:

log p(counts) = sum_t log p(count_t | the earlier counts).

Counts of a total say next to nothing of how the first animals split among the stages, which would
run to a boundary. So the first term is as if two animals of each stage had been seen then.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxeco.core import evaluation
from jaxeco.core.about import About, Plot
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Fitted
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import Borrows, DependentStates, LatentStates, Statistic
from jaxeco.core.quantities import Latent, Quantity, Response, Simulated
from jaxeco.core.specification import Point, Specification
from jaxeco.data.cells import Cells
from jaxeco.errors import Finding, listing
from jaxeco.families.population import quantities
from jaxeco.families.population.forecast import futures
from jaxeco.families.population.life_cycle import LifeCycle, rates_in, step
from jaxeco.families.population.rates import Rate
from jaxeco.families.population.records import PopulationRecords
from jaxeco.families.shared import papers
from jaxeco.families.shared.means import MeanSimulator
from jaxeco.kernels import kalman
from jaxeco.results.forecasts import Forecasts, Scenario
from jaxeco.runtime.programs import Program

if TYPE_CHECKING:
    import xarray

_FEW = 15  # animals, below which the filter's normal approximation is poor
_PSEUDO_COUNT = 2.0
_CONFLICT = 2.8  # standard errors, which one sound fit in 200 passes


class Counts(NamedTuple):
    y: Float[Any, " times"]


def _drawn(name: str) -> Callable[..., None]:
    """matplotlib is loaded only when it is needed."""

    def draw(*args: Any, **options: Any) -> None:
        from jaxeco.families.population import plots

        getattr(plots, name)(*args, **options)

    return draw


_PLOTS = {
    "latent": Plot(_drawn("stages"), "The animals in each stage, estimated from all the data."),
    "forecast": Plot(_drawn("fan"), "The counts, the fit and a forecast."),
    "risk": Plot(_drawn("risk"), "The chance that the population falls to each threshold."),
}


@Program
def _updates(family: "Population", eta: Arrays, extras: Arrays, obs: Counts) -> kalman.Update:
    return family.filtered(eta, extras, obs)[0]


@dataclass(frozen=True)
class Population(
    MeanSimulator[PopulationRecords],
    LatentStates[PopulationRecords],
    DependentStates,
    Borrows[PopulationRecords],
    Forecasts,
):
    cycle: LifeCycle
    rates: tuple[Rate, ...]
    counted: tuple[bool, ...]
    error: str

    units = "times"

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        # The first stages' logs lie along a curved ridge, on which their total is constant.
        accept = 0.95 if self.cycle.stages[1:] else 0.8
        return Traits(starts=5, separable=False, accept=accept, serial=True)

    def about(self, data: PopulationRecords) -> About:
        return About(
            "Integrated population model",
            "Animals survive and recruit at random among the stages, and are counted with error. "
            "The members' data inform the rates, and are taken as independent of the counts.",
            (papers.INTEGRATED_POPULATION,),
            options={"stages": " + ".join(self.cycle.stages), "error": self.error},
            quantities=quantities.WORDS,
            formulas={name: grid.words for name, grid in data.grids.items() if grid.words},
            plots=_PLOTS,
        )

    def parts(self, data: PopulationRecords) -> dict[str, Part]:
        return {each.name: each.part(data.grids[each.name]) for each in self.rates}

    def extras(self, data: PopulationRecords) -> tuple[Extra, ...]:
        from numpyro.distributions import HalfNormal

        counts, stages = data.counts[~np.isnan(data.counts)], self.cycle.stages
        each = max(counts[0], 1) / sum(self.counted)
        initial = Extra("initial", each, shape=(len(stages),), terms=stages)
        if self.error == "poisson":
            return (initial,)
        size = 1.0 if self.error == "lognormal" else float(f"{max(np.abs(counts).mean(), 1):.2g}")
        return Extra("count_sd", 0.1 * size, prior=HalfNormal(size / 2)), initial

    def observe(self, data: PopulationRecords) -> Observed:
        return Observed.of(Counts(data.counts))

    def _dynamics(self, eta: Arrays, like: Any) -> kalman.Dynamics:
        return self.cycle.dynamics({x.name: x.value(eta[x.name]) for x in self.rates}, like)

    def filtered(
        self, eta: Arrays, extras: Arrays, obs: Counts
    ) -> tuple[kalman.Update, kalman.Moments]:
        return self._filter(self._dynamics(eta, obs.y[1:]), extras, obs.y)

    def _filter(
        self, dynamics: kalman.Dynamics, extras: Arrays, y: Float[Any, " times"]
    ) -> tuple[kalman.Update, kalman.Moments]:
        counted, error = jnp.array(self.counted, y.dtype), (self.error, extras.get("count_sd", 0))
        return kalman.filtered(extras["initial"], dynamics, y, counted, *error)

    def loglik(self, eta: Arrays, extras: Arrays, obs: Counts) -> Float[Array, " times"]:
        terms, initial = self.filtered(eta, extras, obs)[0].loglik, extras["initial"]
        even = _PSEUDO_COUNT * jnp.log(initial / initial.mean()).sum()
        return terms + even * (jnp.arange(len(terms)) == 0)

    def response(self, data: PopulationRecords) -> Response:
        return Response(data.counts, Cells.from_frame(data.table, "time"))

    def quantities(self, data: PopulationRecords) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*quantities.WORDS, *data.grids]))

    def quantity(self, data: PopulationRecords, name: str, rows: Cells | None) -> Quantity:
        def stages(dynamics: kalman.Dynamics, extras: Arrays) -> Array:
            return self._filter(dynamics, extras, data.counts)[1].mean

        # With one stage and no immigrants, growth is the same however many there are.
        if name == "growth" and (self.cycle.stages[1:] or self.cycle.arrivals):
            return quantities.expected_growth(self.cycle, self.rates, data, stages, rows)
        yearly = name in ("growth", "asymptotic_growth") or name not in quantities.WORDS
        kind = quantities.by_time if yearly else quantities.long_run
        return kind(self.cycle, self.rates, data, name, rows)

    def latent_state(self, data: PopulationRecords) -> Latent:
        cells = Cells({"time": data.times}, {}, {"time": ("time",)})
        cells = cells.crossed(stage=pd.Index(self.cycle.stages))
        return Latent(cells, "population", None, time="time", real=True)

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Counts
    ) -> Float[Array, "stages times"]:
        states = self.filtered(eta, extras, obs)[1]
        return kalman.sample_path(key, states, self._dynamics(eta, obs.y[1:])).T

    def forecast(
        self, spec: Specification, points: Point, scenario: Scenario, rng: np.random.Generator
    ) -> "xarray.DataArray":
        return futures(self.cycle, self.rates, spec, points, scenario, rng)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: PopulationRecords
    ) -> Simulated[PopulationRecords]:
        animals = [np.asarray(rng.poisson(extras["initial"]))]
        for rates in zip(*self._dynamics(eta, data.counts[1:]), strict=True):
            animals.append(step(rng, animals[-1], kalman.Dynamics(*rates)))
        total, z = np.array(animals) @ np.array(self.counted, float), rng.normal(size=len(animals))
        if self.error == "poisson":
            return Simulated(data.with_counts(rng.poisson(total)))
        noise = extras["count_sd"] * z
        if self.error == "lognormal":
            return Simulated(data.with_counts(np.where(total > 0, total * np.exp(noise), np.nan)))
        return Simulated(data.with_counts(total + noise))

    def _updates(self, eta: Arrays, extras: Arrays, data: PopulationRecords) -> kalman.Update:
        own = {x.name: np.array(eta[x.name]) for x in self.rates}
        given = {
            name: np.asarray(extras[name]) for name in ("initial", "count_sd") if name in extras
        }
        return _updates.fetch(self, own, given, evaluation.observations(self.observe(data)))

    def expected(self, eta: Arrays, extras: Arrays, data: PopulationRecords) -> np.ndarray:
        """Given the earlier counts."""
        return np.asarray(self._updates(eta, extras, data).expected)

    def innovations(self, eta: Arrays, extras: Arrays, data: PopulationRecords) -> np.ndarray:
        return np.where(np.isnan(data.counts), np.nan, self._updates(eta, extras, data).innovation)

    def statistics(self) -> dict[str, Statistic[PopulationRecords]]:
        def memory(eta: Arrays, extras: Arrays, data: PopulationRecords) -> float:
            z = self.innovations(eta, extras, data)
            return float(z[~np.isnan(z)][1:] @ z[~np.isnan(z)][:-1])

        return {
            "chi-square of counts": lambda *at: float(np.nansum(self.innovations(*at) ** 2)),
            "autocorrelation of counts": memory,
        }

    def conflict(self, fit: Fitted[PopulationRecords]) -> float:
        if all(each.own for each in self.rates):
            return np.nan
        return fit.hausman("asymptotic_growth", fit.data.with_counts(np.nan * fit.data.counts))

    def checks(self, fit: Fitted[PopulationRecords]) -> Iterator[Finding]:
        data, means = fit.data, self._updates(fit.eta, fit.extras, fit.data).mean
        totals = np.where(np.isnan(data.counts), np.inf, means)
        if totals.min() < _FEW:
            yield Finding(
                "small_population",
                f"The counts are too small for the Kalman filter: about {totals.min():.0f} animals "
                f"in {data.time} {data.times[totals.argmin()]}. It takes their numbers as normal, "
                f"which fails below about {_FEW}, so the stages and the risk of extinction may be "
                "off. Pool populations, or treat the result as rough.",
            )
        own = [each for each in self.rates if each.own]
        yield from fit.swayed_by_priors([each.name for each in own if each.link == "identity"])
        # A number of immigrants can be told from a rate for each animal, as the population changes.
        come = {name for each in self.cycle.arrivals for name in rates_in(each.value)}
        unknown = [each.name for each in own if not fit.is_given(each.name)]
        kinds = ([x for x in unknown if (x in come) == each] for each in (False, True))
        for free in (each for each in kinds if len(each) > 1):
            yield Finding(
                "not_identified",
                f"Nothing identifies the rates {listing(free)} apart: no member informs them, and "
                "the counts give only their combined effect on growth. Add a member, or give all "
                "but one a value with fixed=, or a prior.",
            )
        if abs(z := self.conflict(fit)) > _CONFLICT:
            yield Finding(
                "disagreement",
                f"The counts disagree with the members: the population grows "
                f"{'faster' if z > 0 else 'slower'} than their rates allow, by {abs(z):.1f} "
                "standard errors. The fit is a compromise that describes neither. Add what the "
                "life cycle lacks, such as immigration, or check the members for bias, as from "
                "lost marks.",
            )
