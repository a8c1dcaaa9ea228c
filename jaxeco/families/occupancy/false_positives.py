"""Occupancy in which an empty site can give a detection, and a true detection can be certain."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.core.family import Arrays, Observed, Part
from jaxeco.core.links import LOGIT, Link
from jaxeco.core.protocols import Mirrored, Remarks, Statistic
from jaxeco.core.quantities import Simulated
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.families.occupancy.two_states import TwoStates
from jaxeco.families.shared.detections import chi_square_of_histories, draw_category, outcome
from jaxeco.families.shared.surveys import observe_visits, site_and_visit_parts, visits_of
from jaxeco.kernels.numerics import safe_log

_RARE = -2.5  # the logit of a typical chance of a false detection
_APART = 0.01


@dataclass(frozen=True)
class FalsePositives(TwoStates, Mirrored, Remarks[SurveyRecords]):
    certain: bool = False  # whether a detection can be

    title = "Occupancy with false positives"

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        parts = site_and_visit_parts(data, "occupancy", Link(self.link))
        parts["false_positives"] = parts["detection"]._replace(centre=_RARE)
        return parts | ({"certainty": parts["detection"]} if self.certain else {})

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        return data.without(data.expand(cells) if part == "occupancy" else cells)

    def observe(self, data: SurveyRecords) -> Observed:
        signs = {"sign": data.made * np.where(data.y > 0, 1.0, -1.0)}
        if self.certain:
            signs["sure"] = 1.0 * (data.y == 2) - (data.y == 1)
        return observe_visits(data, signs, {"unconfirmed": 1.0 - data.any(data.y == 2)})

    def log_emission(self, eta: Arrays, extras: Arrays, obs: Arrays) -> tuple[Array, Array]:
        visits, true = visits_of(obs), outcome(eta["detection"], obs["sign"])
        if self.certain:
            true = true * outcome(eta["certainty"], obs["sure"])
        false = outcome(eta["false_positives"], obs["sign"])
        empty, occupied = (visits.log_product(visits.arrange(each)) for each in (false, true))
        return empty + safe_log(obs["unconfirmed"]), occupied

    def orientation(self, eta: Arrays, obs: Arrays) -> Float[Array, " sites"]:
        visits = visits_of(obs)
        gap = LOGIT.inverse(eta["detection"]) - LOGIT.inverse(eta["false_positives"])
        by_group = visits.total(visits.arrange(jnp.where(obs["sign"] == 0, 0, gap)))
        return by_group.sum(0) if by_group.ndim > 1 else by_group

    def remarks(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[str]:
        p, false = (
            LOGIT.inverse(eta[x][data.made]).mean() for x in ("detection", "false_positives")
        )
        if p > false + _APART:
            return []
        return [
            f"A detection is hardly likelier at an occupied site ({p:.2f}) than at an empty one "
            f"({false:.2f}). The model needs it to be, so neither the estimates nor the "
            "log-likelihood can be used. Check any fixed values, or add certain detections."
        ]

    def _chances(self, eta: Arrays) -> Float[np.ndarray, "2 3 *cells"]:
        """Of recording 0, 1 and 2, at an empty site and at an occupied one."""
        p, false = LOGIT.inverse(eta["detection"]), LOGIT.inverse(eta["false_positives"])
        sure = p * (LOGIT.inverse(eta["certainty"]) if self.certain else 0)
        return np.array([[1 - false, false, 0 * false], [1 - p, p - sure, sure]])

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        occupied = data.expand(rng.uniform(size=data.groups.shape) < self.occupancy(eta))
        if_empty, if_occupied = self._chances(eta)
        chances: Any = np.where(occupied, if_occupied, if_empty)
        return Simulated(data.with_y(draw_category(rng, chances)))

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        chances, occupancy = self._chances(eta), data.expand(self.occupancy(eta))
        if_empty, if_occupied = chances[:, 1] + 2 * chances[:, 2]
        return (1 - occupancy) * if_empty + occupancy * if_occupied

    def statistics(self) -> dict[str, Statistic]:
        def histories(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            weights = np.stack([1 - self.occupancy(eta), self.occupancy(eta)])
            return chi_square_of_histories(data, weights, self._chances(eta))

        return {"MacKenzie-Bailey": histories}
