"""Occupancy over several seasons, with colonization and persistence."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxeco.core.family import Arrays, Observed, Part
from jaxeco.core.links import LOGIT
from jaxeco.core.protocols import (
    DependentStates,
    LatentStates,
    Predicts,
    Statistic,
)
from jaxeco.core.quantities import (
    Latent,
    Quantity,
    Simulated,
)
from jaxeco.core.specification import Specification
from jaxeco.data.base import records_of
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError
from jaxeco.families.occupancy import projection
from jaxeco.families.shared.detections import (
    detect,
    mackenzie_bailey,
    observe_detections,
    records_if_occupied,
)
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import SurveyFamily, require_first_season
from jaxeco.kernels import dynamic_occupancy as kernel
from jaxeco.kernels import hmm
from jaxeco.model import Model

_STATE_PARTS = ("occupancy", "colonization", "persistence")


def _unfold(eta: Arrays, step: Any) -> Float[np.ndarray, "sites seasons"]:
    """Each season's state from the one before, where `step` turns a chance into a state."""
    initial, colonization, persistence = (LOGIT.inverse(eta[name]) for name in _STATE_PARTS)
    states = [step(initial)]
    for arrive, stay in zip(colonization.T, persistence.T, strict=True):
        states.append(step(states[-1] * stay + (1 - states[-1]) * arrive))
    return np.stack(states, axis=1)


@dataclass(frozen=True)
class DynamicOccupancy(
    SurveyFamily, LatentStates[SurveyRecords], DependentStates, Predicts[SurveyRecords]
):
    title = "Dynamic occupancy"

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        seasons = data.groups
        # An interval matters if the site is surveyed at any time after it.
        later = np.logical_or.accumulate(data.any()[:, ::-1], axis=1)[:, ::-1]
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
        return observe_detections(data)

    def _chain(self, eta: Arrays, obs: Arrays) -> tuple[kernel.Chain, Array]:
        initial, colonization, persistence = (LOGIT.inverse(eta[name]) for name in _STATE_PARTS)
        return kernel.surveyed(initial, colonization, persistence, *records_if_occupied(eta, obs))

    def loglik(self, eta: Arrays, extras: Arrays, obs: Arrays) -> Float[Array, " sites"]:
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
        return Latent(data.groups, "occupancy")

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Arrays, size: int
    ) -> Float[Array, "2 seasons sites"]:
        occupied = kernel.smoothed(self._chain(eta, obs)[0])
        return jnp.stack([1 - occupied, occupied])

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Arrays
    ) -> Int[Array, "seasons sites"]:
        return hmm.sample_path(key, *kernel.as_hmm(self._chain(eta, obs)[0]))

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        occupied = _unfold(eta, lambda chance: 1.0 * (rng.uniform(size=len(chance)) < chance))
        return detect(rng, data.expand(occupied) * LOGIT.inverse(eta["detection"]), data)

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        return data.expand(_unfold(eta, np.asarray)) * LOGIT.inverse(eta["detection"])

    def statistics(self) -> dict[str, Statistic]:
        def histories(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            occupancy, detection = _unfold(eta, np.asarray), LOGIT.inverse(eta["detection"])
            return mackenzie_bailey(data, occupancy[None], detection[None])

        def site_totals(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            """Sites that differ in ways that last from season to season show up here."""
            expected = data.total(self.expected(eta, extras, data), 1)
            return float(((np.sqrt(data.total(data.y, 1)) - np.sqrt(expected)) ** 2).sum())

        return {"MacKenzie-Bailey": histories, "Freeman-Tukey of site totals": site_totals}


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
    return Model(Specification(DynamicOccupancy(), data, formulas, priors, missing, hold))
