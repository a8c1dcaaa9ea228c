"""The N-mixture with a rate and a detection probability for each site, drawn exactly."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxeco.core.about import About
from jaxeco.core.fitted import Dispersion, Fitted
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.observed import Observed, Shared
from jaxeco.core.parts import Arrays
from jaxeco.core.priors import Prior
from jaxeco.core.protocols import Derives, LatentStates
from jaxeco.core.quantities import Latent, Quantity, Simulated, Variable
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, Finding
from jaxeco.families.abundance.dispersion import between_visits
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import PER_SITE, SurveyFamily, site_states
from jaxeco.kernels import site_nmixture as kernel
from jaxeco.model import Model

MAX_VALUES = 2**22  # of N at one site
MAX_ENTRIES = 50_000_000  # in the tables of all sites
_NEGLIGIBLE = 1e-13


class Posteriors(NamedTuple):
    """The tables of P(N | y) lie end to end, one for each kind of site."""

    kind: Int[Any, " sites"]
    start: Int[Any, " sites"]
    length: Int[Any, " sites"]
    loglik: Float[Any, " sites"]
    least: Float[Any, " sites"]
    seen: Float[Any, " sites"]
    made: Float[Any, " sites"]
    pmf: Shared[Float[Any, " values"]]
    climb: Shared[Float[Any, " values"]]  # table k climbs from k to k + 1


@dataclass(frozen=True)
class SiteNMixture(SurveyFamily, Derives[SurveyRecords], LatentStates[SurveyRecords]):
    shape: float
    rate: float
    alpha: float
    beta: float

    @property
    def given(self) -> kernel.Hyperparameters:
        return kernel.Hyperparameters(self.shape, self.rate, self.alpha, self.beta)

    def about(self, data: SurveyRecords) -> About:
        return About(
            "Site N-mixture",
            "Each site has its own abundance and its own chance of detection. Each visit counts "
            "some of its animals, and sites share no information.",
            (papers.N_MIXTURE,),
            options={
                "abundance": f"Gamma({self.shape:.4g}, {self.rate:.4g})",
                "detection": f"Beta({self.alpha:.4g}, {self.beta:.4g})",
            },
            quantities=PER_SITE,
            no_maximum="site_nmixture has nothing to maximise: its Gamma and Beta are given, and "
            "each site's rate and detection are integrated out. jaxeco.nmixture "
            "estimates shared ones.",
        )

    def _table(
        self, y: Float[np.ndarray, " made"], where: str
    ) -> tuple[Float[np.ndarray, " values"], float]:
        """P(N = largest count + k | y) for as long as any mass is left, and log P(y)."""
        from scipy.special import gammaln, logsumexp

        least, mean = y.max(initial=0), self.shape / self.rate
        # Start past the prior's bulk: where it disagrees with the counts, there are two modes.
        size = 64 + max(mean + 10 * math.sqrt(mean * (1 + 1 / self.rate)) - least, 0)
        while size <= MAX_VALUES:
            n: Any = least + np.arange(int(size), dtype=float)
            logs = np.asarray(kernel.log_joint(y, n, self.given, xp=np, gammaln=gammaln))  # type: ignore[arg-type]
            total = logsumexp(logs)
            # The ratio of successive terms tends to 1 / (1 + q), so the rest is geometric.
            decay = min(logs[-2] - logs[-1], math.log1p(self.rate))
            if decay > 0 and logs[-1] - total - math.log(decay) < math.log(_NEGLIGIBLE):
                pmf = np.exp(logs - total)
                return pmf[pmf[::-1].cumsum()[::-1] > _NEGLIGIBLE], total
            size = 2 * size if size == MAX_VALUES else min(2 * size, MAX_VALUES)
        raise DataError(
            f"abundance: under Gamma({self.shape:.4g}, {self.rate:.4g}), N at {where} ranges over "
            f"more than {MAX_VALUES:,} values, which is the limit. Use a Gamma with a larger "
            "rate."
        )

    def observe(self, data: SurveyRecords) -> Observed:
        """The posterior of N needs no parameter, so it is tabulated here, once for like sites."""
        sites, kind = data.groups, np.zeros(data.groups.size, int)
        kinds = [(np.zeros(0), int(data.any().argmin()))] if not data.any().all() else []
        for groups, cells in data.by_length():
            counts = np.sort(data.y.ravel()[cells], axis=1)
            distinct, first, which = np.unique(counts, True, True, axis=0)
            kind[groups] = len(kinds) + which.ravel()
            kinds += zip(distinct, groups[first], strict=True)
        tables, logliks, entries = [], [], 0
        for y, site in kinds:
            pmf, loglik = self._table(y, sites.place(int(site)))
            if (entries := entries + len(pmf)) > MAX_ENTRIES:
                raise DataError(
                    f"The tables of N at these sites would hold more than {MAX_ENTRIES:,} values. "
                    "Sites are independent: fit fewer at a time, or use a Gamma with a larger rate."
                )
            tables.append(pmf)
            logliks.append(loglik if len(y) else 0.0)
        lengths = np.array([len(each) for each in tables])
        own = kind, (lengths.cumsum() - lengths)[kind], lengths[kind], np.array(logliks)[kind]
        sums = data.largest(), data.total(data.y), data.total(data.made)
        climbs = [k + np.minimum(each.cumsum(), 1) for k, each in enumerate(tables)]
        return Observed.of(Posteriors(*own, *sums, np.concatenate(tables), np.concatenate(climbs)))

    def loglik(self, eta: Arrays, extras: Arrays, obs: Posteriors) -> Float[Array, " sites"]:
        return obs.loglik

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        return fit.overdispersion(self.dispersions)

    def dispersions(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Dispersion]:
        """Each site has its own p, so this takes the most variable case, of p near 0."""
        cure = 'Use jaxeco.nmixture with counts="betabinomial", or covariates of detection.'
        return [between_visits(data, np.full(data.y.shape, 1e-6), cure)]

    def variables(self, data: SurveyRecords) -> dict[str, Variable]:
        by_site = Variable({"site": data.cells.axes["site"].to_flat_index()})
        return dict.fromkeys(("N", "abundance", "detection"), by_site)

    def conditional(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Posteriors
    ) -> Arrays:
        first, second = jax.random.split(key)
        level = obs.kind + jax.random.uniform(first, obs.kind.shape)
        found = jnp.searchsorted(obs.climb, level) - obs.start
        n = obs.least + jnp.clip(found, 0, obs.length - 1)
        rate, p = kernel.draw_given_abundance(second, n, obs.seen, obs.made, self.given)
        return {"N": n, "abundance": rate, "detection": p}

    def quantities(self, data: SurveyRecords) -> tuple[str, ...]:
        return "abundance", "detection"

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        if rows is not None:
            raise DataError(
                f"newdata: site_nmixture has no covariates, and a new site's {name} is just "
                f"{self.about(data).options[name]}. Leave newdata out."
            )
        link = LOG if name == "abundance" else LOGIT
        return Quantity(link, {}, data.cells.units.index, variable=name, rows=data.cells.units)

    def latent_state(self, data: SurveyRecords) -> Latent:
        units = self.observe(data).units
        size = 2 ** int(units["length"].max() + 2).bit_length()
        return site_states(data.cells.units, "abundance", size, units["least"])

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Posteriors, size: int
    ) -> Float[Array, "size sites"]:
        k = jnp.arange(size)[:, None]
        return jnp.where(k < obs.length, obs.pmf[obs.start + k], 0)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        """A posterior predictive check gives the sites' own values. Otherwise they are new."""
        sites = data.groups.size
        if "N" in extras:
            n, p = extras["N"].astype(int), extras["detection"]
        else:
            n = rng.poisson(rng.gamma(self.shape, 1 / self.rate, sites))
            p = rng.beta(self.alpha, self.beta, sites)
        return Simulated(data.with_y(rng.binomial(data.expand(n), data.expand(p), data.y.shape)))

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        prior = self.shape / self.rate * self.alpha / (self.alpha + self.beta)
        mean = data.expand(extras["N"] * extras["detection"]) if "N" in extras else prior
        return np.broadcast_to(mean, data.y.shape)


def _two_numbers(argument: str, given: Any, kind: str, names: tuple[str, str]) -> list[float]:
    prior = Prior.of(given, argument) if hasattr(given, "log_prob") else None
    if prior is None or prior.kind != kind:
        raise DataError(
            f"{argument} must be a numpyro.distributions.{kind}, not {prior or repr(given)}. For "
            "formulas and other priors, use jaxeco.nmixture."
        )
    values = [prior.arguments[name] for name in names]
    if not all(1e-12 <= each <= 1e8 for each in values):
        raise DataError(f"{argument}: both numbers of {prior} must be from 1e-12 to 1e8.")
    return values


@constructor(Survey)
def site_nmixture(survey: Survey, abundance: Any = None, detection: Any = None) -> Model:
    """An N-mixture in which each site has its own rate and detection probability:

        y_ij ~ Binomial(N_i, p_i),  N_i ~ Poisson(lambda_i),  lambda_i ~ Gamma,  p_i ~ Beta.

    `sample()` gives independent, exact draws of `N`, `abundance` (lambda) and `detection` (p), and
    `latent()` the exact distribution of N. One site's counts say little about p, so the results
    lean on the Beta.

    Args:
        survey: Counts, of sites x visits.
        abundance: A NumPyro `Gamma(shape, rate)`. By default its shape is 1, and its mean is
            twice the largest count in the survey, and at least 2.
        detection: A NumPyro `Beta(a, b)`. By default Beta(1, 1), which is uniform.

    Examples:
        >>> import jaxeco as je
        >>> from numpyro.distributions import Beta, Gamma
        >>> survey = je.Survey([[3, 2, 3], [0, 1, 1]])
        >>> fit = je.site_nmixture(survey, Gamma(2, 0.5), Beta(6, 4)).sample(seed=1)
        >>> fit.latent()["lower"].tolist()
        [3.0, 1.0]
    """
    data = records_of(survey)
    data.require_whole_sites("site_nmixture")
    data.require("site_nmixture", ("site", "visit"), binary=False)
    gamma, beta = [1.0, 0.5 / max(float(np.nanmax(data.y)), 1)], [1.0, 1.0]
    if abundance is not None:
        gamma = _two_numbers("abundance", abundance, "Gamma", ("concentration", "rate"))
    if detection is not None:
        beta = _two_numbers("detection", detection, "Beta", ("concentration1", "concentration0"))
    return Model(specify(SiteNMixture(*gamma, *beta), data, {}))
