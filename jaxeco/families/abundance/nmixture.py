"""The N-mixture model of repeated counts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.core.about import About, Nestings
from jaxeco.core.evaluation import loglik_on_host
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Dispersion
from jaxeco.core.links import LOGIT
from jaxeco.core.observed import Observed, PerVisit
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.quantities import Simulated
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, Finding, choice, whole
from jaxeco.families.abundance.dispersion import between_visits, of_poisson_counts
from jaxeco.families.abundance.population import Groups, Population, formulas_of
from jaxeco.families.shared import mixtures, papers, superpopulation
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import by_unit, observe_visits, require_periods
from jaxeco.io.values import check_size
from jaxeco.kernels import availability as availability_kernel
from jaxeco.kernels import nmixture as kernel
from jaxeco.kernels.multinomial import log_fates
from jaxeco.kernels.numerics import softplus, times_log
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.model import Model
from jaxeco.runtime.hosts import gather_for

_CUT_OFF = 1e-4


class RepeatedCounts(NamedTuple):
    y: PerVisit[Float[Any, "*visits"]]
    made: PerVisit[Float[Any, "*visits"]]
    surveyed: Bool[Any, "*seasons sites"]
    least: Float[Any, "*populations"]  # the largest count, below which N cannot be
    ways: Float[Any, "*populations"]  # `kernel.log_ways` at `least`
    animals: Float[Any, "periods sites"] = None  # each period's largest count
    more: Float[Any, "steps periods sites"] = None  # `availability.log_ratios`
    constant: Float[Any, " sites"] = None
    visits: Visits = RECTANGLE


def _log_ratios(data: SurveyRecords) -> Float[np.ndarray, "sites steps periods"]:
    """Padded to one of a few lengths, so that simulated data share a program."""
    most = max(gather_for(data)(int((data.total(data.y) - data.largest()).max())))
    grain = max(8, 1 << max(most.bit_length() - 2, 0))
    shape = *data.groups.dims, grain * (most // grain + 1)
    check_size(shape, "availability", "Counts so large need no model of it: use counts.")
    ratios = np.full((data.groups.size, shape[-1]), availability_kernel.NEVER)
    for groups, cells in data.by_length():
        y = data.y.ravel()[cells].astype(int)
        ratios[groups] = availability_kernel.log_ratios(y, shape[-1])
    return ratios.reshape(shape).swapaxes(1, 2)


@dataclass(frozen=True)
class NMixture(Population):
    counts: str = "binomial"
    max_n: int | None = None

    traits = Traits(summed="abundance")

    def about(self, data: SurveyRecords) -> About:
        simpler = {"mixture": ["poisson"], "counts": ["binomial"]}
        bound = {} if self.max_n is None else {"max_n": self.max_n}
        span = "a season" if data.seasonal and not self.available else "the survey"
        about = About(
            "N-mixture",
            f"Each site holds a number of animals that stays the same throughout {span}. "
            "Each visit counts some of them, and none twice.",
            (papers.N_MIXTURE,),
            options={"mixture": self.mixture, "counts": self.counts, **bound},
            nestings=Nestings(options=simpler, numerical=("max_n",)),
        )
        return self.described(about, data)

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        detection = Part(LOGIT, data.cells, data.made)
        return self.population_parts(data, 1 / 1.5) | {"detection": detection}

    def extras(self, data: SurveyRecords) -> tuple[Extra, ...]:
        spread = (Extra("concentration", 10.0),) if self.counts == "betabinomial" else ()
        return *super().extras(data), *spread

    def distinct(self, data: SurveyRecords) -> Groups:
        return data.largest()

    def observe(self, data: SurveyRecords) -> Observed:
        from scipy.special import gammaln

        y, least = np.nan_to_num(data.y), data.largest()
        ways = kernel.log_ways(y, least, data, gammaln)
        obs = RepeatedCounts(y, 1.0 * data.made, data.any(), least, ways)
        if self.available:
            periods, orders = superpopulation.observe_periods(least)
            constant = ways.sum(1) + orders
            obs = obs._replace(**periods, animals=least, more=_log_ratios(data), constant=constant)
        return observe_visits(data, obs)

    def _binomials(
        self, eta: Arrays, extras: Arrays, obs: RepeatedCounts
    ) -> tuple[superpopulation.Binomials, Any]:
        """The counts that are binomial given N, and the rest of each site's log-likelihood."""
        visits = obs.visits
        y, made, logit = map(visits.arrange, (obs.y, obs.made, eta["detection"]))
        log_miss = -softplus(logit)
        logs = logit + log_miss, log_miss
        if not self.available:
            spreads = extras.get("dispersion"), extras.get("concentration")
            counts = kernel.Counts(y, made, obs.least, obs.ways, visits)
            return (counts, kernel.Parameters(eta["abundance"], *logs, *spreads)), 0
        log_left = visits.total(times_log(made, log_miss))
        counts, parameters = superpopulation.of_periods(
            obs, eta["abundance"], eta["availability"], jnp.exp(log_left), extras
        )
        log_more = parameters.log_hit + log_left - parameters.log_miss
        fates = log_fates(y, made * (visits.expand(obs.animals) - y), *logs, visits)
        periods = counts._replace(more=obs.more), parameters._replace(log_more=log_more)
        return periods, fates.sum(0) + obs.constant

    def loglik(self, eta: Arrays, extras: Arrays, obs: RepeatedCounts) -> Float[Array, " sites"]:
        binomials, rest = self._binomials(eta, extras, obs)
        surveyed = obs.surveyed.any(0) if self.available else obs.surveyed
        return by_unit(superpopulation.loglik(binomials, surveyed, extras, self.max_n)) + rest

    def latent(
        self, eta: Arrays, extras: Arrays, obs: RepeatedCounts, size: int
    ) -> Float[Array, "size *seasons sites"]:
        binomials = self._binomials(eta, extras, obs)[0]
        return superpopulation.posterior(binomials, extras, size, self.max_n)

    def truncation(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Finding]:
        if (runaway := super().truncation(eta, extras, data)) or self.max_n is None:
            return runaway
        lost = self._beyond_bound(eta, extras, data)
        if lost.max() < _CUT_OFF:
            return []
        return [
            Finding(
                "truncated_sum",
                f"max_n={self.max_n} cuts off {lost.max():.2%} of the probability of N at "
                f"{data.cells.units.place(int(lost.argmax()))}, which biases abundance down. "
                "Leave max_n out: no bound is needed.",
            )
        ]

    def yields(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> tuple[Groups, Groups]:
        """Beta-binomial counts add a variance for each other animal that one is beside."""
        p = LOGIT.inverse(eta["detection"])
        spread = data.total(p * (1 - p))
        if self.counts == "betabinomial":
            others = self.rates(eta, data) * (1 + extras.get("dispersion", 0))
            spread = spread * (1 + others / (extras["concentration"] + 1))
        return data.total(p), spread

    def dispersions(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Dispersion]:
        sums, p = super().dispersions(eta, extras, data), LOGIT.inverse(eta["detection"])
        if self.counts != "binomial":
            return sums
        other = "" if self.available else 'counts="betabinomial", or '
        sums.insert(0, between_visits(data, p, f"Use {other}covariates of detection."))
        if self.mixture == "poisson" and not self.available:
            sums.append(of_poisson_counts(data, self.rates(eta, data), p, self.cure))
        return sums

    def _beyond_bound(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, " sites"]:
        """P(N > max_n | counts) at each site."""
        observed, unbounded = self.observe(data), replace(self, max_n=None)
        return -np.expm1(
            loglik_on_host(self, eta, extras, observed)
            - loglik_on_host(unbounded, eta, extras, observed)
        )

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        p = LOGIT.inverse(np.where(data.made, eta["detection"], 0))
        if self.counts == "betabinomial":
            p = rng.beta(*np.maximum(extras["concentration"] * np.array([p, 1 - p]), 1e-300))
        present = self.draw_present(rng, eta, extras, data)
        return Simulated(data.with_y(rng.binomial(data.expand(present), p)))

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        return data.expand(self.mean_present(eta, extras)) * LOGIT.inverse(eta["detection"])


@constructor(Survey)
def nmixture(
    survey: Survey,
    abundance: str = "~ 1",
    detection: str = "~ 1",
    mixture: str = "poisson",
    counts: str = "binomial",
    max_n: int | None = None,
    *,
    availability: str | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """The N-mixture model: N_i ~ Poisson(lambda_i), and y_ij ~ Binomial(N_i, p_ij).

    With seasons, each site has an N in each, and they are independent given lambda.

    Args:
        survey: Counts, of sites x visits, or of sites x seasons x visits.
        abundance: The formula for log(lambda), over sites and any seasons.
        detection: The formula for logit(p), over sites and visits.
        mixture: "poisson"; "negbin", with variance lambda + `dispersion` lambda^2; or "zip", in
            which N is 0 with chance `zero_inflation`, and the mean is that much less.
        counts: "binomial", or "betabinomial": p varies between visits as
            Beta(p `concentration`, (1 - p) `concentration`).
        max_n: Where to stop the sum over N, to repeat another program's result. By default it runs
            until the rest is below rounding error.
        availability: The formula for logit(phi), over sites and seasons. The seasons are then
            periods: a site has one superpopulation M_i, with mean lambda_i, of which
            Binomial(M_i, phi_it) can be counted in period t. `predict("available")` is lambda phi.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"visit == 3": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> fit = je.nmixture(je.Survey([[3, 2, 3], [0, 1, 1], [5, 6, 4], [1, 0, 0]])).mle()
        >>> fit.latent()["lower"].tolist()
        [3.0, 1.0, 6.0, 1.0]
    """
    data = records_of(survey)
    data.require("nmixture", ("site", *data.seasonal, "visit"), binary=False)
    if max_n is not None:
        max_n, largest = whole("max_n", max_n), data.largest()
        if largest.max() > max_n:
            raise DataError(
                f"max_n={max_n} is below the count of {largest.max():.0f} at "
                f"{data.groups.place(int(largest.argmax()))}. Leave max_n out: no "
                "bound is needed."
            )
    mixture = choice("mixture", mixture, mixtures.EXTRAS)
    counts = choice("counts", counts, ["binomial", "betabinomial"])
    if availability is not None:
        require_periods(data, "nmixture")
        if counts != "binomial":
            raise DataError(
                'availability needs binomial counts. Leave out counts="betabinomial", and use '
                "(1|observation) in detection."
            )
    family = NMixture(mixture, availability is not None, counts, max_n)
    formulas = formulas_of(abundance, availability, detection)
    return Model(specify(family, data, formulas, priors, missing, hold))
