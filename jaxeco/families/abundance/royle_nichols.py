"""The Royle-Nichols model: abundance from detection and non-detection."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.core.about import About
from jaxeco.core.family import Traits
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.observed import Observed, PerVisit
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.protocols import LatentStates, SparseChiSquare, Statistic
from jaxeco.core.quantities import Latent, Simulated
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.families.shared import papers
from jaxeco.families.shared.detections import detect, detections_of, mackenzie_bailey
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import (
    PER_SITE,
    SurveyFamily,
    by_unit,
    observe_visits,
    site_and_visit_parts,
    site_states,
)
from jaxeco.kernels import royle_nichols as kernel
from jaxeco.kernels.numerics import softplus
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.model import Model


class Signs(NamedTuple):
    sign: PerVisit[Float[Any, "*visits"]]
    undetected: Float[Any, "*seasons sites"]
    surveyed: Bool[Any, "*seasons sites"]
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class RoyleNichols(SurveyFamily, LatentStates[SurveyRecords]):
    traits = Traits(summed="abundance", heavy=True)

    def about(self, data: SurveyRecords) -> About:
        return About(
            "Royle-Nichols",
            "Each site holds a number of animals, each of which may be detected on a visit. The "
            "species is recorded if any is, so detection is the chance for one animal.",
            (papers.ROYLE_NICHOLS,),
            quantities=PER_SITE,
        )

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        return site_and_visit_parts(data, "abundance", LOG)

    def observe(self, data: SurveyRecords) -> Observed:
        return observe_visits(data, Signs(*detections_of(data)[:2], data.any()))

    def _arguments(self, eta: Arrays, obs: Signs) -> tuple[Any, ...]:
        logit, sign = map(obs.visits.arrange, (eta["detection"], obs.sign))
        return eta["abundance"], -softplus(logit), sign, obs.visits

    def loglik(self, eta: Arrays, extras: Arrays, obs: Signs) -> Float[Array, " sites"]:
        return by_unit(jnp.where(obs.surveyed, kernel.loglik(*self._arguments(eta, obs)), 0))

    def latent_state(self, data: SurveyRecords) -> Latent:
        return site_states(data.groups, "abundance", None, data.any(data.y > 0))

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Signs, size: int
    ) -> Float[Array, "size *seasons sites"]:
        arguments = self._arguments(eta, obs)
        n = jnp.add.outer(jnp.arange(size), 1 - obs.undetected)
        return jnp.exp(
            jax.vmap(lambda n: kernel.log_term(n, *arguments))(n) - kernel.loglik(*arguments)
        )

    def _chances(self, eta: Arrays, data: SurveyRecords) -> tuple[np.ndarray, np.ndarray]:
        """lambda, and the chance of missing one animal."""
        rate = np.exp(np.where(data.any(), eta["abundance"], 0))
        return rate, LOGIT.complement(eta["detection"])

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        rate, miss = self._chances(eta, data)
        return detect(rng, 1 - miss ** data.expand(rng.poisson(rate)), data)

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        rate, miss = self._chances(eta, data)
        return -np.expm1(-data.expand(rate) * (1 - miss))

    def statistics(self) -> dict[str, Statistic]:
        def histories(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            from scipy.special import gammaln

            rate, miss = self._chances(eta, data)
            rate = rate.ravel()
            n = np.arange(1, min(rate.max() + 8 * rate.max() ** 0.5 + 10, 2000))[:, None]
            weights = np.exp(n * np.log(rate) - rate - gammaln(n + 1))
            return mackenzie_bailey(data, weights, 1 - miss.ravel() ** n)

        return {"MacKenzie-Bailey": SparseChiSquare(histories)}


@constructor(Survey)
def royle_nichols(
    survey: Survey,
    abundance: str = "~ 1",
    detection: str = "~ 1",
    *,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Royle-Nichols: N_i ~ Poisson(lambda_i), and y_ij ~ Bernoulli(1 - (1 - r_ij)^N_i).

    With seasons, each site has an N in each, and they are independent given lambda.

    Args:
        survey: Detections, 0 or 1, of sites x visits, or of sites x seasons x visits.
        abundance: The formula for log(lambda), over sites and any seasons.
        detection: The formula for logit(r), the chance of detecting one animal.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"visit == 3": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> survey = je.Survey([[1, 0, 0], [0, 1, 1], [1, 1, 1], [0, 0, 0], [0, 0, 0]])
        >>> je.royle_nichols(survey).mle().latent()["lower"].tolist()
        [1.0, 1.0, 1.0, 0.0, 0.0]
    """
    data = records_of(survey)
    data.require("royle_nichols", ("site", *data.seasonal, "visit"), binary=True)
    formulas = {"abundance": abundance, "detection": detection}
    return Model(specify(RoyleNichols(), data, formulas, priors, missing, hold))
