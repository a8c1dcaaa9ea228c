"""Repeated counts of a population that grows or shrinks from season to season."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxeco.core.about import About, Nestings, Plot
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Dispersion, Fitted
from jaxeco.core.links import LOGIT
from jaxeco.core.observed import Observed, PerVisit
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import DependentStates, Derives, LatentStates, Refinable, Statistic
from jaxeco.core.quantities import Latent, Simulated, Variable
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, Finding, choice, whole
from jaxeco.families.abundance import trend_checks
from jaxeco.families.abundance.dispersion import between_visits
from jaxeco.families.abundance.trend_plots import trajectory
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import SurveyFamily, informed, observe_visits, site_states
from jaxeco.io.names import label
from jaxeco.kernels import trend as kernel
from jaxeco.kernels.numerics import softplus
from jaxeco.kernels.trend_grid import EXPLODED, Trajectory
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.model import Model

MAX_FORECAST = 200
MAX_NODES = 512
_LARGE_COUNT = 50
_MAX_ENTRIES = 200_000_000  # of sites x seasons x nodes x nodes


def _rough_sizes(data: SurveyRecords) -> Float[np.ndarray, " sites"]:
    """A guess at each site's abundance, from the largest count of its first surveyed seasons."""
    surveyed = data.any()
    early = surveyed & (surveyed.cumsum(1) <= 3)
    sizes = 1.5 * (data.largest() * early).max(1) + 0.5
    return np.where(surveyed.any(1), sizes, sizes[surveyed.any(1)].mean())


def tallies_of(data: SurveyRecords) -> tuple[Any, Any]:
    """Each season's distinct counts, and how often each was made: all that a list's sum needs."""
    if not data.listed:
        return None, None
    some = data.y > 0
    pairs, times = np.unique([data.group_of()[some], data.y[some]], axis=1, return_counts=True)
    group = pairs[0].astype(int)
    rank = np.arange(len(group)) - np.searchsorted(group, group)
    # A power of two, so that simulated data seldom need another program.
    tallies = np.zeros((2, data.groups.size, 2 ** int(rank.max(initial=0)).bit_length()))
    tallies[:, group, rank] = pairs[1], times
    return tuple(tallies.reshape(2, *data.groups.shape, -1))


class TrendCounts(NamedTuple):
    y: PerVisit[Float[Any, "*visits"]]
    made: PerVisit[Bool[Any, "*visits"]]
    informed: Bool[Any, "seasons sites"]
    constant: Float[Any, " sites"]
    site: Int[Any, " sites"] = None  # if each has its own initial abundance
    distinct: Float[Any, "seasons tallies sites"] = None
    times: Float[Any, "seasons tallies sites"] = None
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class TrendNMixture(
    SurveyFamily,
    Refinable[SurveyRecords],
    Derives[SurveyRecords],
    LatentStates[SurveyRecords],
    DependentStates,
):
    growth: str = "identity"
    initial: str = "shared"
    forecast: int = 0
    nodes: int = 32  # for each season's N in the likelihood
    forecast_nodes: int = 64  # for the table of N, which goes on past the last visit

    traits = Traits(starts=3)
    resolution = ("nodes", "forecast_nodes")

    @property
    def literal(self) -> bool:
        return self.growth == "log"

    def about(self, data: SurveyRecords) -> About:
        shown = {"growth": self.growth, "initial": self.initial, "forecast": self.forecast}
        return About(
            "Trend N-mixture",
            "A site's abundance is constant within a season, and grows or shrinks between "
            "seasons. Each visit counts some of the animals.",
            (papers.N_MIXTURE,),
            options={name: value for name, value in shown.items() if value not in (0, "shared")},
            plots={"trajectory": Plot(trajectory, "Abundance through time, over the counts.")},
            nestings=Nestings(numerical=("forecast",)),
        )

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        return {"detection": Part(LOGIT, data.cells, data.made)}

    def extras(self, data: SurveyRecords) -> tuple[Extra, ...]:
        sizes = _rough_sizes(data)
        initial = Extra("initial_abundance", sizes.mean())
        if self.initial == "site":
            sites = tuple(map(label, data.cells.axes["site"]))
            initial = initial._replace(
                start=sizes, shape=sizes.shape, terms=sites, idle=~data.any(depth=1)
            )
        if not self.literal:
            return initial, Extra("growth", 1.0, prior=0.5)
        # The value at which a population of the largest size seen would stay as it is.
        size = max(1.5 * float(np.nanmax(data.y)), 3.0)
        steady = float(np.log(size) / size)
        return initial, Extra("growth", steady, -np.inf, prior=2 * steady, step=0.5 / size)

    def observe(self, data: SurveyRecords) -> Observed:
        from scipy.special import gammaln

        y = np.nan_to_num(data.y)
        by_site = informed(data), -data.total(gammaln(y + 1), 1)
        site = np.arange(data.cells.dims[0]) if self.initial == "site" else None
        return observe_visits(data, TrendCounts(y, data.made, *by_site, site, *tallies_of(data)))

    def chain(
        self, eta: Arrays, extras: Arrays, obs: TrendCounts, *, ahead: bool = False
    ) -> Trajectory:
        """The kernel's arguments; with `ahead`, the forecast's seasons too."""
        visits, missed = obs.visits, jnp.where(obs.made, softplus(eta["detection"]), 0)
        log_miss = -visits.total(visits.arrange(missed))
        initial, sites = extras["initial_abundance"], log_miss.shape[-1:]
        y, later, log_miss, times = jax.tree.map(
            lambda each: jnp.pad(each, [(0, self.forecast * ahead)] + [(0, 0)] * (each.ndim - 1)),
            (obs.y if obs.distinct is None else obs.distinct, obs.informed, log_miss, obs.times),
        )
        return Trajectory(
            y,
            later,
            log_miss,
            initial[obs.site] if self.initial == "site" else jnp.broadcast_to(initial, sites),
            jnp.broadcast_to(extras["growth"], sites),
            times,
        )

    def loglik(self, eta: Arrays, extras: Arrays, obs: TrendCounts) -> Float[Array, " sites"]:
        summed = kernel.loglik(self.chain(eta, extras, obs), self.literal, self.nodes)
        visits = obs.visits
        hits = visits.total(visits.arrange(obs.y * eta["detection"])).sum(0)
        return summed + hits + obs.constant

    def refined(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> Self | None:
        found = trend_checks.accuracy(self, eta, extras, data)

        def doubled(nodes: int, seasons: int) -> int:
            fits = data.cells.dims[0] * seasons * (2 * nodes) ** 2 <= _MAX_ENTRIES
            return 2 * nodes if nodes < MAX_NODES and fits else nodes

        nodes, ahead, seasons = self.nodes, self.forecast_nodes, data.cells.dims[1]
        if not found.loglik.max() < trend_checks.TOLERANCE:
            nodes = doubled(nodes, seasons)
        # No number of nodes holds a forecast that explodes.
        if not self.literal and not found.forecast.max() < kernel.LOST / 10:
            ahead = doubled(ahead, seasons + self.forecast)
        wider = replace(self, nodes=nodes, forecast_nodes=max(ahead, nodes))
        return None if wider == self else wider

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        drawn = fit.variables and trend_checks.explosions(fit.variables["N"], self.axes(fit.data))
        sums = fit.at_any_draw(functools.partial(trend_checks.findings, self))
        return [*fit.overdispersion(self.dispersions), *(drawn or ()), *sums]

    def dispersions(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Dispersion]:
        cure = "Add covariates, or (1|observation), to detection."
        visits = between_visits(data, LOGIT.inverse(eta["detection"]), cure)
        return [visits] if self.literal else [visits, trend_checks.jumps(eta, extras, data)]

    def axes(self, data: SurveyRecords) -> dict[str, pd.Index]:
        """The sites, and the seasons with those of the forecast."""
        seasons, steps = data.cells.axes["season"], range(1, self.forecast + 1)
        if self.forecast:
            gaps: Any = np.unique(np.diff(seasons)) if seasons.dtype.kind in "iuf" else []
            regular = len(gaps) == 1 and gaps[0] > 0
            last = seasons[-1]
            later = [last + k * gaps[0] if regular else f"{label(last)}+{k}" for k in steps]
            seasons = pd.Index([*(seasons if regular else map(label, seasons)), *later])
        return {"site": data.cells.axes["site"].to_flat_index(), "season": seasons}

    def variables(self, data: SurveyRecords) -> dict[str, Variable]:
        return {"N": Variable(self.axes(data), summarised=False)}

    def conditional(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: TrendCounts
    ) -> Arrays:
        return {"N": self.draw_latent(key, eta, extras, obs).T}

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: TrendCounts
    ) -> Float[Array, "seasons sites"]:
        chain = self.chain(eta, extras, obs, ahead=True)
        return kernel.draw_paths(key, chain, self.literal, self.nodes)

    def latent_state(self, data: SurveyRecords) -> Latent:
        floor = np.pad(data.largest(), ((0, 0), (0, self.forecast)))
        cells = data.cells.units.crossed(season=self.axes(data)["season"])
        # Each size is a new program, and a large one costs little more to run.
        size = min(max(2 ** int(4 * floor.max()).bit_length(), 128), 2**19)
        return site_states(cells, "abundance", None, floor, first_size=size, fewest=2000)

    def latent(
        self, eta: Arrays, extras: Arrays, obs: TrendCounts, size: int
    ) -> Float[Array, "size seasons sites"]:
        chain = self.chain(eta, extras, obs, ahead=True)
        return kernel.smoothed(chain, self.literal, self.forecast_nodes, size)

    def _sizes(
        self, extras: Arrays, data: SurveyRecords, step: Callable[[np.ndarray], np.ndarray]
    ) -> Float[np.ndarray, "sites seasons"]:
        """Each season's N up to a site's last visit, where `step` turns a mean into a size."""
        mean, sizes = np.broadcast_to(extras["initial_abundance"], data.cells.dims[0]), []
        for later in informed(data).T:
            sizes.append(step(np.where(later, np.minimum(mean, EXPLODED), 0)))
            mean = extras["growth"] * sizes[-1]
            mean = np.exp(np.minimum(mean, 100)) if self.literal else mean
        return np.stack(sizes, axis=1)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        sizes = self._sizes(extras, data, rng.poisson)
        if (exploded := sizes > EXPLODED / 2).any():
            raise DataError(
                f"At growth = {float(extras['growth']):.4g} the simulated population explodes, at "
                f"{data.groups.place(int(exploded.argmax()))}. "
                + (
                    trend_checks.UNSTABLE
                    if self.literal
                    else "Growth is a ratio, and 1 is no change."
                )
            )
        p = LOGIT.inverse(np.where(data.made, eta["detection"], 0))
        return Simulated(data.with_y(rng.binomial(data.expand(sizes), p)))

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        """The literal form has no usable mean, and gets the path that it takes without noise."""
        return data.expand(self._sizes(extras, data, np.asarray)) * LOGIT.inverse(eta["detection"])

    def statistics(self) -> dict[str, Statistic]:
        return super().statistics() | {
            "within seasons": trend_checks.within_seasons,
            "between seasons": trend_checks.between_seasons,
        }

    def sample_size(self, data: SurveyRecords) -> float:
        """Sites are often one, so AICc counts each site's surveyed seasons."""
        return float(data.any().sum())


@constructor(Survey)
def trend_nmixture(
    survey: Survey,
    detection: str = "~ 1",
    growth: str = "identity",
    *,
    initial: str = "shared",
    forecast: int = 0,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Counts of a changing population: y_itj ~ Binomial(N_it, p_itj), where

        N_i1 ~ Poisson(`initial_abundance`),   N_it ~ Poisson(`growth` N_i,t-1).

    Every N is summed out. `latent()` gives its distribution in each season, surveyed or not, and a
    sampled fit has joint paths in `draws["posterior"]["N"]`.

    Args:
        survey: Counts, of sites x seasons x visits. Seasons are taken to be equally spaced.
        detection: The formula for logit(p). `(1|observation)` adds an error for each count, and
            `(1 + x || season)` lets coefficients vary by season.
        growth: "identity", or "log" for a mean of exp(`growth` N_i,t-1), which is unstable for all
            but the smallest populations.
        initial: "shared" for one `initial_abundance`, or "site" for one at each site, which suits
            sites that differ in size.
        forecast: How many seasons past the last to add to `latent()` and to the draws of N.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"visit == 3": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> survey = je.Survey([[[52, 47, 50], [58, 61, 55], [None] * 3, [70, 66, 73]]])
        >>> fit = je.trend_nmixture(survey, forecast=1).mle()
        >>> round(float(fit.coef["growth"]), 2), len(fit.latent())
        (1.12, 5)
    """
    data = records_of(survey)
    data.require_whole_sites("trend_nmixture")
    data.require("trend_nmixture", ("site", "season", "visit"), binary=False)
    sites, seasons, _ = data.cells.dims
    if seasons < 2:
        raise DataError("trend_nmixture needs two seasons or more. For one, use jaxeco.nmixture.")
    family = TrendNMixture(
        choice("growth", growth, ["identity", "log"]),
        choice("initial", initial, ["shared", "site"]),
        whole("forecast", forecast, least=0, most=MAX_FORECAST),
    )
    if sites * (seasons + family.forecast) > (most := _MAX_ENTRIES // family.nodes**2):
        raise DataError(
            f"trend_nmixture takes at most {most:,} sites x seasons, the forecast included. "
            "Fit groups of sites apart."
        )
    # A forecast spreads as the root of its length. To start wide enough saves a second fit.
    ahead = int((~informed(data)).sum(1).max()) + family.forecast
    family = replace(family, forecast_nodes=32 if ahead == 0 else 64 if ahead <= 10 else 128)
    # With large counts the summand is smooth, and half the nodes give its sum as exactly.
    if not family.literal and data.largest()[data.any()].min(initial=np.inf) >= _LARGE_COUNT:
        family = replace(family, nodes=16)
    return Model(specify(family, data, {"detection": detection}, priors, missing, hold))
