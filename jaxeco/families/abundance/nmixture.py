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
from jaxeco.core.fitted import Dispersion, Fitted
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.observed import Observed, PerVisit
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import LatentStates
from jaxeco.core.quantities import Latent, Quantity, Simulated
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, Finding, choice, whole
from jaxeco.families.abundance.dispersion import between_visits, of_poisson_counts
from jaxeco.families.shared import mixtures, papers
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import (
    PER_SITE,
    SurveyFamily,
    observe_visits,
    site_and_visit_parts,
    site_states,
)
from jaxeco.kernels import nmixture as kernel
from jaxeco.kernels.numerics import softplus
from jaxeco.kernels.series import MAX_TERMS
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.model import Model

_CUT_OFF = 1e-4


class RepeatedCounts(NamedTuple):
    y: PerVisit[Float[Any, "*visits"]]
    made: PerVisit[Float[Any, "*visits"]]
    least: Float[Any, " sites"]  # the largest count, below which N cannot be
    constant: Float[Any, " sites"]
    surveyed: Bool[Any, " sites"]
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class NMixture(SurveyFamily, LatentStates[SurveyRecords]):
    mixture: str = "poisson"
    counts: str = "binomial"
    max_n: int | None = None

    traits = Traits(summed="abundance")

    def about(self, data: SurveyRecords) -> About:
        simpler = {"mixture": ["poisson"], "counts": ["binomial"]}
        return About(
            "N-mixture",
            "Each site holds a number of animals that stays the same throughout the survey. "
            "Each visit counts some of them, and none twice.",
            (papers.N_MIXTURE,),
            options={name: value for name, value in vars(self).items() if value is not None},
            quantities=PER_SITE,
            nestings=Nestings(options=simpler, numerical=("max_n",)),
        )

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        rough = np.log(1.5 * data.largest().sum() / max(data.any().sum(), 1) + 0.05)
        return site_and_visit_parts(data, "abundance", LOG, rough)

    def extras(self, data: SurveyRecords) -> tuple[Extra, ...]:
        spread = (Extra("concentration", 10.0),) if self.counts == "betabinomial" else ()
        return *mixtures.EXTRAS[self.mixture], *spread

    def observe(self, data: SurveyRecords) -> Observed:
        from scipy.special import gammaln

        y, least = np.nan_to_num(data.y), data.largest()
        constant = kernel.log_ways(y, least, data, gammaln)
        return observe_visits(data, RepeatedCounts(y, 1.0 * data.made, least, constant, data.any()))

    def _arguments(
        self, eta: Arrays, extras: Arrays, obs: RepeatedCounts
    ) -> tuple[kernel.Counts, kernel.Parameters]:
        log_miss = -softplus(eta["detection"])
        logs = eta["abundance"], eta["detection"] + log_miss, log_miss
        parameters = kernel.Parameters(*logs, extras.get("dispersion"), extras.get("concentration"))
        arrays = obs.y, obs.made, obs.least, obs.constant
        return kernel.Counts(*arrays, obs.visits), parameters

    def loglik(self, eta: Arrays, extras: Arrays, obs: RepeatedCounts) -> Float[Array, " sites"]:
        counts, parameters = self._arguments(eta, extras, obs)
        surveyed = obs.surveyed
        # A site with no visits adds exactly 0, and must not lengthen the sum.
        parameters = parameters._replace(log_rate=jnp.where(surveyed, parameters.log_rate, -50))
        return jnp.where(surveyed, self._summed(counts, parameters, extras), 0)

    def _summed(
        self, counts: kernel.Counts, parameters: kernel.Parameters, extras: Arrays
    ) -> Array:
        most = None if self.max_n is None else jnp.asarray(self.max_n, counts.y.dtype)
        loglik = kernel.loglik(counts, parameters, most)
        return (
            kernel.zero_inflated(loglik, extras["zero_inflation"], counts)
            if self.mixture == "zip"
            else loglik
        )

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        quantity = Quantity.of_part(name, self.parts(data)[name], rows)
        inflated = name == "abundance" and self.mixture == "zip"
        return mixtures.mean_abundance(quantity) if inflated else quantity

    def latent_state(self, data: SurveyRecords) -> Latent:
        return site_states(data.cells.units, "abundance", None, data.largest())

    def latent(
        self, eta: Arrays, extras: Arrays, obs: RepeatedCounts, size: int
    ) -> Float[Array, "size sites"]:
        counts, parameters = self._arguments(eta, extras, obs)
        total, zero = self._summed(counts, parameters, extras), extras.get("zero_inflation", 0.0)
        n = counts.least + jnp.arange(size)[:, None]
        pmf = (1 - zero) * jnp.exp(kernel.log_terms(counts, parameters, size) - total)
        pmf += jnp.where((n == 0) & (zero > 0), zero * jnp.exp(-total), 0)
        return pmf if self.max_n is None else jnp.where(n > self.max_n, 0, pmf)

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        return fit.overdispersion(self.dispersions) + fit.at_any_draw(self.truncation)

    def truncation(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Finding]:
        surveyed = data.any()
        if np.exp(eta["abundance"][surveyed]).max() > data.largest().max() + MAX_TERMS / 10:
            return [
                Finding(
                    "not_identified",
                    "Abundance is running away as detection falls to 0: abundance[Intercept] and "
                    "detection[Intercept] are not identified. Use another mixture, or sample() "
                    "with priors.",
                )
            ]
        if self.max_n is None:
            return []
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

    def dispersions(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Dispersion]:
        """A site's total has variance E(sum_j Var(y_j | N)) + Var(N) (sum_j p_j)^2."""
        rate, p = np.exp(np.where(data.any(), eta["abundance"], 0)), LOGIT.inverse(eta["detection"])
        mean = rate * (1 - extras.get("zero_inflation", 0))
        pairs = mean * rate * (1 + extras.get("dispersion", 0))  # E N (N - 1)
        within = mean + pairs / (extras.get("concentration", np.inf) + 1)
        effort = data.total(p)
        variance = within * data.total(p * (1 - p)) + (pairs + mean - mean**2) * effort**2
        cure = (
            'mixture="negbin" or ' if self.mixture != "negbin" else ""
        ) + "(1|site) in abundance"
        totals = Dispersion.of_totals(
            data.total(data.y),
            mean * effort,
            variance,
            "the sites' counts",
            f"Use {cure}, or more covariates.",
        )
        found = [totals._replace(biased=True)]
        if self.counts == "binomial":
            visits = 'Use counts="betabinomial", or covariates of detection.'
            found.insert(0, between_visits(data, p, visits))
            if self.mixture == "poisson":
                found.append(of_poisson_counts(data, rate, p, totals.cure))
        return found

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
        rate = np.exp(np.where(data.any(), eta["abundance"], 0))
        p = LOGIT.inverse(np.where(data.made, eta["detection"], 0))
        rate = mixtures.draw_rates(rng, rate, extras)
        if self.counts == "betabinomial":
            p = rng.beta(*np.maximum(extras["concentration"] * np.array([p, 1 - p]), 1e-300))
        if rate.max() > 1e15:
            raise DataError(
                "These values give an abundance above 1e15. Coefficients are on the log scale."
            )
        return Simulated(data.with_y(rng.binomial(data.expand(rng.poisson(rate)), p)))

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        mean = LOG.inverse(eta["abundance"]) * (1 - extras.get("zero_inflation", 0))
        return data.expand(mean) * LOGIT.inverse(eta["detection"])


@constructor(Survey)
def nmixture(
    survey: Survey,
    abundance: str = "~ 1",
    detection: str = "~ 1",
    mixture: str = "poisson",
    counts: str = "binomial",
    max_n: int | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """The N-mixture model: N_i ~ Poisson(lambda_i), and y_ij ~ Binomial(N_i, p_ij).

    Args:
        survey: Counts, of sites x visits.
        abundance: The formula for log(lambda), over sites.
        detection: The formula for logit(p), over sites and visits.
        mixture: "poisson"; "negbin", with variance lambda + `dispersion` lambda^2; or "zip", in
            which N is 0 with chance `zero_inflation`, and the mean is that much less.
        counts: "binomial", or "betabinomial": p varies between visits as
            Beta(p `concentration`, (1 - p) `concentration`).
        max_n: Where to stop the sum over N, to repeat another program's result. By default it runs
            until the rest is below rounding error.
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
    data.require("nmixture", ("site", "visit"), binary=False)
    if max_n is not None:
        max_n, largest = whole("max_n", max_n), data.largest()
        if largest.max() > max_n:
            raise DataError(
                f"max_n={max_n} is below the count of {largest.max():.0f} at "
                f"{data.cells.units.place(int(largest.argmax()))}. Leave max_n out: no "
                "bound is needed."
            )
    mixture = choice("mixture", mixture, mixtures.EXTRAS)
    family = NMixture(mixture, choice("counts", counts, ["binomial", "betabinomial"]), max_n)
    formulas = {"abundance": abundance, "detection": detection}
    return Model(specify(family, data, formulas, priors, missing, hold))
