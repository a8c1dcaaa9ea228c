"""Occupancy over several seasons, with colonization and persistence."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxeco.core.about import About
from jaxeco.core.links import LOGIT
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.protocols import DependentStates, LatentStates, SparseChiSquare, Statistic
from jaxeco.core.quantities import Latent, Quantity, Simulated
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError
from jaxeco.families.occupancy import projection
from jaxeco.families.shared import papers
from jaxeco.families.shared.chain import HiddenMarkov, draw_states, marginals
from jaxeco.families.shared.detections import (
    Detections,
    detect,
    detections_of,
    mackenzie_bailey,
    records_if_occupied,
)
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import (
    SurveyFamily,
    informed,
    observe_visits,
    require_first_season,
    site_states,
)
from jaxeco.kernels import dynamic_occupancy as kernel
from jaxeco.kernels import hmm
from jaxeco.model import Model

_STATE_PARTS = ("occupancy", "colonization", "persistence")


def _sites(eta: Arrays) -> HiddenMarkov:
    """The states are occupied, and then empty."""
    initial, colonization, persistence = (LOGIT.inverse(eta[name]) for name in _STATE_PARTS)
    occupied = np.stack([persistence, colonization], -1)
    return HiddenMarkov(*(np.stack([each, 1 - each], -1) for each in (initial, occupied)))


@dataclass(frozen=True)
class DynamicOccupancy(SurveyFamily, LatentStates[SurveyRecords], DependentStates):
    def about(self, data: SurveyRecords) -> About:
        return About(
            "Dynamic occupancy",
            "Each site is occupied or not within a season. Between seasons an empty site may be "
            "colonised, and the species may persist at an occupied one. Visits may miss it.",
            (papers.DYNAMIC,),
            parts={"occupancy": "first-season occupancy"},
        )

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        seasons, later = data.groups, informed(data)
        interval = Part(LOGIT, seasons.take("season", np.arange(later.shape[1] - 1)), later[:, 1:])
        return {
            "occupancy": Part(LOGIT, seasons.at_first("season"), later[:, 0]),
            "colonization": interval,
            "persistence": interval,
            "detection": Part(LOGIT, data.cells, data.made),
        }

    def drop(
        self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "sites ..."]
    ) -> SurveyRecords:
        if part in _STATE_PARTS[1:]:
            cells = np.pad(np.logical_or.accumulate(cells, axis=1), ((0, 0), (1, 0)))
        return super().drop(data, part, cells)

    def observe(self, data: SurveyRecords) -> Observed:
        return observe_visits(data, detections_of(data))

    def _chain(self, eta: Arrays, obs: Detections) -> tuple[kernel.Seasons, Array]:
        initial, colonization, persistence = (LOGIT.inverse(eta[name]) for name in _STATE_PARTS)
        return kernel.surveyed(initial, colonization, persistence, *records_if_occupied(eta, obs))

    def loglik(self, eta: Arrays, extras: Arrays, obs: Detections) -> Float[Array, " sites"]:
        chain, log_scale = self._chain(eta, obs)
        return kernel.loglik(chain) + log_scale

    def quantities(self, data: SurveyRecords) -> tuple[str, ...]:
        return (*self.parts(data), "extinction", "projected_occupancy", "turnover", "equilibrium")

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        if name in ("projected_occupancy", "turnover"):
            return projection.projected(data.groups, rows, turnover=name == "turnover")
        if name == "equilibrium":
            return projection.equilibrium(rows or self.parts(data)["persistence"].cells)
        if name == "occupancy" and rows is not None:
            require_first_season(data, rows, name, 'predict "projected_occupancy".')
        if name != "extinction":
            return Quantity.of_part(name, self.parts(data)[name], rows)
        persistence = self.quantity(data, "persistence", rows)
        return persistence._replace(combine=lambda eta, extras: -eta["persistence"])

    def latent_state(self, data: SurveyRecords) -> Latent:
        return site_states(data.groups, "occupancy")

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Detections, size: int
    ) -> Float[Array, "2 seasons sites"]:
        occupied = kernel.smoothed(self._chain(eta, obs)[0])
        return jnp.stack([1 - occupied, occupied])

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Detections
    ) -> Int[Array, "seasons sites"]:
        return hmm.sample_path(key, *kernel.as_hmm(self._chain(eta, obs)[0]))

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        occupied = draw_states(rng, _sites(eta)) == 0
        return detect(rng, data.expand(occupied) * LOGIT.inverse(eta["detection"]), data)

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        return data.expand(marginals(_sites(eta))[..., 0]) * LOGIT.inverse(eta["detection"])

    def statistics(self) -> dict[str, Statistic]:
        def histories(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            occupancy, detection = marginals(_sites(eta))[..., 0], LOGIT.inverse(eta["detection"])
            return mackenzie_bailey(data, occupancy[None], detection[None])

        return {
            "MacKenzie-Bailey": SparseChiSquare(histories),
            "Freeman-Tukey of site totals": self.freeman_tukey_of_sites,
        }


@constructor(Survey)
def dynamic_occupancy(
    survey: Survey,
    occupancy: str = "~ 1",
    colonization: str = "~ 1",
    persistence: str = "~ 1",
    detection: str = "~ 1",
    *,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Dynamic occupancy: z_i1 ~ Bernoulli(psi_i), and y_itj ~ Bernoulli(z_it p_itj), where

        z_i,t+1 ~ Bernoulli(z_it phi_it + (1 - z_it) gamma_it).

    All four links are logit. `predict("extinction")` gives 1 - phi. It also gives
    "projected_occupancy", "turnover" and "equilibrium".

    Args:
        survey: Detections, 0 or 1, of sites x seasons x visits.
        occupancy: The formula for psi, which takes the covariates of the first season.
        colonization: The formula for gamma, which takes those of the interval's start.
        persistence: The formula for phi, likewise.
        detection: The formula for p.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"visit == 3": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> survey = je.Survey([[[1, 0], [0, 0]], [[0, 0], [1, 1]]])
        >>> je.dynamic_occupancy(survey, detection="~ season").labels[-2:]
        ['detection[Intercept]', 'detection[season[T.2]]']
    """
    data = records_of(survey)
    data.require("dynamic_occupancy", ("site", "season", "visit"), binary=True)
    if data.cells.dims[1] < 2:
        raise DataError(
            "dynamic_occupancy needs two seasons or more. For one, use jaxeco.occupancy."
        )
    formulas = {
        "occupancy": occupancy,
        "colonization": colonization,
        "persistence": persistence,
        "detection": detection,
    }
    return Model(specify(DynamicOccupancy(), data, formulas, priors, missing, hold))
