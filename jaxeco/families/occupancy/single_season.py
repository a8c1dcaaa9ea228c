"""Occupancy with no dynamics: a state for each site, or for each site and season."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.family import Arrays, Observed, Part
from jaxeco.core.links import LOGIT, Link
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
from jaxeco.errors import DataError, choice
from jaxeco.families.occupancy.false_positives import FalsePositives
from jaxeco.families.shared.detections import (
    detect,
    mackenzie_bailey,
    observe_detections,
    records_if_occupied,
)
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import SurveyFamily, site_and_visit_parts
from jaxeco.io.values import refuse
from jaxeco.kernels import occupancy as kernel
from jaxeco.model import Model


@dataclass(frozen=True)
class Occupancy(SurveyFamily, LatentStates[SurveyRecords]):
    link: str = "logit"

    title = "Occupancy"

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        return site_and_visit_parts(data, "occupancy", Link(self.link))

    def observe(self, data: SurveyRecords) -> Observed:
        return observe_detections(data)

    def _arguments(self, eta: Arrays, obs: Arrays) -> tuple[Any, ...]:
        link, linear = Link(self.link), eta["occupancy"]
        return *link.chances(linear), *records_if_occupied(eta, obs)

    def loglik(self, eta: Arrays, extras: Arrays, obs: Arrays) -> Float[Array, " sites"]:
        by_group = kernel.loglik(*self._arguments(eta, obs))
        return by_group.sum(0) if by_group.ndim > 1 else by_group

    def latent_state(self, data: SurveyRecords) -> Latent:
        return Latent(data.groups, "occupancy")

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Arrays, size: int
    ) -> Float[Array, "2 *seasons sites"]:
        return kernel.posterior(*self._arguments(eta, obs))

    def _chances(self, eta: Arrays) -> tuple[np.ndarray, np.ndarray]:
        return Link(self.link).inverse(eta["occupancy"]), LOGIT.inverse(eta["detection"])

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        occupancy, detection = self._chances(eta)
        occupied = rng.uniform(size=occupancy.shape) < occupancy
        return detect(rng, data.expand(occupied) * detection, data)

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        occupancy, detection = self._chances(eta)
        return data.expand(occupancy) * detection

    def statistics(self) -> dict[str, Statistic]:
        def histories(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            occupancy, detection = self._chances(eta)
            return mackenzie_bailey(data, occupancy[None], detection[None])

        return {"MacKenzie-Bailey": histories}


@constructor(Survey)
def occupancy(
    survey: Survey,
    occupancy: str = "~ 1",
    detection: str = "~ 1",
    link: str = "logit",
    *,
    false_positives: str | None = None,
    certainty: str | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Occupancy: z_i ~ Bernoulli(psi_i), and y_ij ~ Bernoulli(z_i p_ij).

    With seasons, each site has a state in each, and the states are independent given psi.
    `occupancy="~ rw(season) + (1|site)"` then gives a trend.

    Args:
        survey: Detections, 0 or 1, of sites x visits, or of sites x seasons x visits.
        occupancy: The formula for link(psi), over sites and any seasons.
        detection: The formula for logit(p), over sites and visits.
        link: Of occupancy: "logit", "probit" or "cloglog".
        false_positives: The formula for the logit of the chance of a detection at an empty site.
            A 2 in y is then a detection that is certain, and a 1 is one that may be false. On
            average over the visits, that chance is kept below p.
        certainty: The formula for the logit of the chance that a true detection is certain. By
            default "~ 1", if y has a 2.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"visit == 3": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
        >>> je.occupancy(survey).mle().latent()["estimate"].round(2).tolist()
        [1.0, 1.0, 1.0, 1.0, 0.25, 0.25]
    """
    data = records_of(survey)
    data.require("occupancy", ("site", *data.seasonal, "visit"), binary=false_positives is None)
    link = choice("link", link, ["logit", "probit", "cloglog"])
    formulas = {"occupancy": occupancy, "detection": detection}
    if false_positives is None:
        if certainty is not None:
            raise DataError("certainty goes with false_positives. Pass both, or neither.")
        return Model(Specification(Occupancy(link), data, formulas, priors, missing, hold))
    problem = (
        "is not 0, 1 or 2. Write 1 for a detection that may be false, and 2 for a certain one."
    )
    refuse(data.y > 2, data.y, data.place, problem)
    formulas["false_positives"] = false_positives
    if certainty is not None or (data.y == 2).any():
        formulas["certainty"] = "~ 1" if certainty is None else certainty
    family = FalsePositives(link, "certainty" in formulas)
    return Model(Specification(family, data, formulas, priors, missing, hold))
