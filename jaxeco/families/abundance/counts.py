"""Counts as they are, with no model of detection: the usual model of a scheme's trends."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.about import About, Nestings
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Dispersion, Fitted
from jaxeco.core.links import LOG
from jaxeco.core.observed import Observed, PerVisit, Shared
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import Statistic
from jaxeco.core.quantities import Quantity, Simulated
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import Finding, choice
from jaxeco.families.shared import mixtures, papers
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import SurveyFamily, by_unit, observe_visits
from jaxeco.formula.parsing import read_formula
from jaxeco.kernels import counts as kernel
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.model import Model
from jaxeco.runtime.hosts import gather_for


class PlainCounts(NamedTuple):
    y: PerVisit[Float[Any, "*visits"]]
    made: PerVisit[Float[Any, "*visits"]]
    constant: Float[Any, " sites"]
    position: PerVisit[Int[Any, "*visits"]] = None  # with `values`, a `mixtures.Distinct`
    values: Shared[Float[Any, " values"]] = None
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class Counts(SurveyFamily):
    mixture: str = "poisson"
    by_visit: bool = False  # whether the mean differs between the visits of a site and season

    traits = Traits(starts=3, independent="abundance")

    def about(self, data: SurveyRecords) -> About:
        return About(
            "Counts",
            "Each count varies about its mean, independently of the others. Detection is not "
            "modelled, so the mean is an index of abundance, and any trend in detection is in it.",
            (papers.COUNT_TRENDS,),
            options={"mixture": self.mixture},
            quantities={"abundance": "mean count"},
            nestings=Nestings(options={"mixture": ["poisson"]}),
        )

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        rough = np.log(np.nansum(data.y) / max(data.made.sum(), 1) + 0.05)
        where = (data.cells, data.made) if self.by_visit else (data.groups, data.any())
        return {"abundance": Part(LOG, *where, rough)}

    def extras(self, data: SurveyRecords) -> tuple[Extra, ...]:
        return mixtures.OF_COUNTS[self.mixture]

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        return data.without(cells if self.by_visit else data.expand(cells))

    def fingerprint(self, data: SurveyRecords) -> list[np.ndarray]:
        """A density cannot be compared with a probability."""
        return super().fingerprint(data) + ([np.ones(1)] if self.mixture == "tweedie" else [])

    def observe(self, data: SurveyRecords) -> Observed:
        from scipy.special import gammaln

        y = np.nan_to_num(data.y)
        obs = PlainCounts(y, 1.0 * data.made, -data.total(gammaln(y + 1), 1))
        if self.mixture == "tweedie":
            distinct = mixtures.Distinct.of(y, gather_for(data))
            obs = obs._replace(constant=0 * obs.constant, **distinct._asdict())
        return observe_visits(data, obs)

    def loglik(self, eta: Arrays, extras: Arrays, obs: PlainCounts) -> Float[Array, " sites"]:
        visits, linear = obs.visits, eta["abundance"]
        y, made = visits.arrange(obs.y), visits.arrange(obs.made) > 0
        log_mean = jnp.where(made, (visits.arrange if self.by_visit else visits.expand)(linear), 0)
        if self.mixture == "tweedie":
            distinct = mixtures.Distinct(obs.values, visits.arrange(obs.position))
            terms = mixtures.tweedie_loglik(distinct, log_mean, extras)
        else:
            terms = kernel.loglik(y, log_mean, extras.get("dispersion"))
        if self.mixture == "zip":
            terms = kernel.zero_inflated(terms, extras["zero_inflation"], y)
        return by_unit(visits.total(jnp.where(made, terms, 0))) + obs.constant

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        quantity = super().quantity(data, name, rows)
        return mixtures.mean_abundance(quantity) if self.mixture == "zip" else quantity

    def at_risk(self, data: SurveyRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        """Each site counts once in each season, surveyed or not, however many visits it had."""
        weights = super().at_risk(data, name, rows)
        if not self.by_visit:
            return weights
        visits = data.total(data.made).ravel()[rows.positions(*data.groups.axes)]
        unvisited = (visits == 0) & (rows.positions("visit") == 0)
        often = 1 if data.freq is None else data.freq[rows.positions("site")]
        return weights / np.maximum(visits, 1) + unvisited * often

    def _rates(self, eta: Arrays, data: SurveyRecords) -> Float[np.ndarray, "*cells"]:
        rate = LOG.inverse(eta["abundance"])
        return np.broadcast_to(rate if self.by_visit else data.expand(rate), data.y.shape)

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        return self._rates(eta, data) * (1 - extras.get("zero_inflation", 0))

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        rate = np.where(data.made, self._rates(eta, data), 0)
        return Simulated(data.with_y(mixtures.draw(rng, rate, extras)))

    def statistics(self) -> dict[str, Statistic]:
        def zeros(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            return float((data.y == 0).sum())

        of_sites = {"Freeman-Tukey of sites": self.freeman_tukey_of_sites, "zeros": zeros}
        return super().statistics() | of_sites

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        return fit.overdispersion(self.dispersions)

    def dispersions(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Dispersion]:
        """Of the counts; and of each site's total, which shows what its counts have in common."""
        (mean, variance), made = mixtures.moments(self._rates(eta, data), extras), data.made
        other = 'mixture="negbin", ' if self.mixture in ("poisson", "zip") else ""
        cure = f'Use {other}(1|site) or (1|observation) in abundance, or mle(se="robust").'
        total = functools.partial(data.total, depth=list(data.cells.axes).index("site") + 1)
        lasting = "the sites' totals", 'Use (1|site) in abundance, or mle(se="robust").'
        of = functools.partial(Dispersion.of_totals, power=extras.get("power"))
        return [
            of(data.y[made], mean[made], variance[made], "the counts", cure),
            of(total(data.y), total(mean), total(variance), *lasting),
        ]


@constructor(Survey)
def counts(
    survey: Survey,
    abundance: str = "~ 1",
    mixture: str = "poisson",
    *,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Counts with no model of detection: y_itj ~ Poisson(mu_itj), independently.

    `abundance="~ season + (1|site)"` gives yearly indices, and `total("abundance")` each season's
    sum over all the sites, those that were not surveyed in it included.

    Args:
        survey: Counts, of sites x visits, or of sites x seasons x visits. One visit is enough.
        abundance: The formula for log(mu), over sites, any seasons, and visits.
        mixture: "poisson"; "negbin", with variance mu + `dispersion` mu^2; "zip", in which a count
            is 0 with chance `zero_inflation`, and the mean is that much less; or "tweedie", with
            variance `dispersion` mu^`power`, which also takes amounts that are not whole.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"abundance": {"dry == 1": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> survey = je.Survey([[[3], [6]], [[5], [None]], [[4], [10]]])
        >>> fit = je.counts(survey, "~ season").mle()
        >>> fit.total("abundance")["estimate"].round(2).tolist()
        [12.0, 24.0]
    """
    data, mixture = records_of(survey), choice("mixture", mixture, mixtures.OF_COUNTS)
    axes = "site", *data.seasonal, "visit"
    data.require("counts", axes, binary=False, whole=mixture != "tweedie")
    read = [*read_formula(abundance, "abundance").columns]
    by_visit = any(data.cells.has(x) and "visit" in data.cells.varies_along(x) for x in read)
    family = Counts(mixture, by_visit)
    return Model(specify(family, data, {"abundance": abundance}, priors, missing, hold))
