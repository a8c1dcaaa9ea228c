"""The Royle-Nichols model: abundance from detection and non-detection."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.family import Arrays, Observed, Part, Traits
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.protocols import (
    LatentStates,
    Statistic,
)
from jaxeco.core.quantities import (
    Latent,
    Simulated,
)
from jaxeco.core.specification import Specification
from jaxeco.data.base import records_of
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.families.shared.detections import detect, mackenzie_bailey, observe_detections
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import SurveyFamily, site_and_visit_parts, visits_of
from jaxeco.kernels import royle_nichols as kernel
from jaxeco.kernels.numerics import softplus
from jaxeco.model import Model


@dataclass(frozen=True)
class RoyleNichols(SurveyFamily, LatentStates[SurveyRecords]):
    title = "Royle-Nichols"
    traits = Traits(summed="abundance", heavy=True)

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        return site_and_visit_parts(data, "abundance", LOG)

    def observe(self, data: SurveyRecords) -> Observed:
        return observe_detections(data, surveyed=data.any())

    def _arguments(self, eta: Arrays, obs: Arrays) -> tuple[Any, ...]:
        return eta["abundance"], -softplus(eta["detection"]), obs["sign"], visits_of(obs)

    def loglik(self, eta: Arrays, extras: Arrays, obs: Arrays) -> Float[Array, " sites"]:
        return jnp.where(obs["surveyed"], kernel.loglik(*self._arguments(eta, obs)), 0)

    def latent_state(self, data: SurveyRecords) -> Latent:
        return Latent(data.groups, "abundance", None, data.any(data.y > 0))

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Arrays, size: int
    ) -> Float[Array, "size sites"]:
        arguments, n = self._arguments(eta, obs), jnp.arange(size)[:, None] + 1 - obs["undetected"]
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
            n = np.arange(1, min(rate.max() + 8 * rate.max() ** 0.5 + 10, 2000))[:, None]
            weights = np.exp(n * np.log(rate) - rate - gammaln(n + 1))
            return mackenzie_bailey(data, weights, 1 - miss.ravel() ** n)

        return {"MacKenzie-Bailey": histories}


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

    Args:
        survey: Detections, 0 or 1, of sites x visits.
        abundance: The formula for log(lambda), over sites.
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
    data.require("royle_nichols", ("site", "visit"), binary=True)
    formulas = {"abundance": abundance, "detection": detection}
    return Model(Specification(RoyleNichols(), data, formulas, priors, missing, hold))
