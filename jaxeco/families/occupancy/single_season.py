"""Occupancy with no dynamics: a state for each site, or for each site and season."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.about import About
from jaxeco.core.family import Traits
from jaxeco.core.links import LOGIT, Link
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.protocols import LatentStates, SparseChiSquare, Statistic
from jaxeco.core.quantities import Latent, Simulated
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.families.shared import papers
from jaxeco.families.shared.detections import (
    Detections,
    detect,
    detections_of,
    mackenzie_bailey,
    records_if_occupied,
)
from jaxeco.families.shared.surveys import (
    SurveyFamily,
    by_unit,
    observe_visits,
    site_and_visit_parts,
    site_states,
)
from jaxeco.kernels import occupancy as kernel


@dataclass(frozen=True)
class Occupancy(SurveyFamily, LatentStates[SurveyRecords]):
    link: str = "logit"

    traits = Traits(independent="occupancy")

    def about(self, data: SurveyRecords) -> About:
        return About(
            "Occupancy",
            "Each site is occupied or not throughout the survey. A visit to an occupied site "
            "may miss the species, and one to an empty site never reports it.",
            (papers.OCCUPANCY,),
        )

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        return site_and_visit_parts(data, "occupancy", Link(self.link))

    def observe(self, data: SurveyRecords) -> Observed:
        return observe_visits(data, detections_of(data))

    def _arguments(self, eta: Arrays, obs: Detections) -> tuple[Any, ...]:
        link, linear = Link(self.link), eta["occupancy"]
        return *link.chances(linear), *records_if_occupied(eta, obs)

    def loglik(self, eta: Arrays, extras: Arrays, obs: Detections) -> Float[Array, " sites"]:
        return by_unit(kernel.loglik(*self._arguments(eta, obs)))

    def latent_state(self, data: SurveyRecords) -> Latent:
        return site_states(data.groups, "occupancy")

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Detections, size: int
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

        return {"MacKenzie-Bailey": SparseChiSquare(histories)}
