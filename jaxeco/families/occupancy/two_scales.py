"""Occupancy at two scales: of a site, and of its periods or stations if the site is occupied."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.about import About
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOGIT, Link
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.protocols import SparseChiSquare, Statistic
from jaxeco.core.quantities import Latent, Quantity, Simulated
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import Finding
from jaxeco.families.occupancy.two_states import TwoStates
from jaxeco.families.shared import papers, superpopulation
from jaxeco.families.shared.detections import (
    Detections,
    detect,
    detections_of,
    mackenzie_bailey,
    records_if_occupied,
)
from jaxeco.families.shared.surveys import observe_visits, site_states, with_periods
from jaxeco.kernels import occupancy as kernel
from jaxeco.kernels.numerics import safe_log


@dataclass(frozen=True)
class TwoScales(TwoStates):
    def about(self, data: SurveyRecords) -> About:
        about = About(
            "Occupancy",
            "Each site is occupied or not throughout the survey. A visit may miss the species, "
            "and never reports it where it is not.",
            (papers.OCCUPANCY,),
            quantities={"available": "chance that the species is there in a period"},
        )
        return with_periods(about, data.cells.dims[1], papers.TWO_SCALES)

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        return {
            "occupancy": Part(Link(self.link), data.cells.units, data.any(depth=1)),
            "availability": Part(LOGIT, data.groups, data.any()),
            "detection": Part(LOGIT, data.cells, data.made),
        }

    def observe(self, data: SurveyRecords) -> Observed:
        return observe_visits(data, detections_of(data))

    def log_emission(self, eta: Arrays, extras: Arrays, obs: Detections) -> tuple[Array, Array]:
        available, away = LOGIT.chances(eta["availability"])
        periods = kernel.loglik(available, away, *records_if_occupied(eta, obs))
        return safe_log(obs.undetected.min(0)), periods.sum(0)

    def latent_state(self, data: SurveyRecords) -> Latent:
        return site_states(data.cells.units, "occupancy")

    def quantities(self, data: SurveyRecords) -> tuple[str, ...]:
        return *self.parts(data), "available"

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        if name != "available":
            return super().quantity(data, name, rows)

        def logit(eta: Arrays, extras: Arrays) -> Float[Array, " rows"]:
            occupied, empty = Link(self.link).chances(eta["occupancy"])
            available, away = LOGIT.chances(eta["availability"])
            return jnp.log(occupied * available / (empty + occupied * away))

        cells = rows or data.groups
        parts = dict.fromkeys(("occupancy", "availability"), cells)
        return Quantity(LOGIT, parts, cells.index, logit)

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        return superpopulation.trade_off(fit, "occupancy")

    def _present(self, eta: Arrays) -> Float[np.ndarray, "sites periods"]:
        return self.occupancy(eta)[:, None] * LOGIT.inverse(eta["availability"])

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        occupancy, availability = self.occupancy(eta), LOGIT.inverse(eta["availability"])
        occupied = rng.uniform(size=occupancy.shape) < occupancy
        present = rng.uniform(size=availability.shape) < occupied[:, None] * availability
        return detect(rng, data.expand(present) * LOGIT.inverse(eta["detection"]), data)

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        return data.expand(self._present(eta)) * LOGIT.inverse(eta["detection"])

    def statistics(self) -> dict[str, Statistic]:
        def histories(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            detection = LOGIT.inverse(eta["detection"])
            return mackenzie_bailey(data, self._present(eta)[None], detection[None])

        return {
            "MacKenzie-Bailey": SparseChiSquare(histories),
            "Freeman-Tukey of site totals": self.freeman_tukey_of_sites,
        }
