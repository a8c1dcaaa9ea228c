"""Occupancy in which an empty site can give a detection, and a true detection can be certain."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.core.about import About, Nestings
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOGIT, Link
from jaxeco.core.observed import Observed, PerVisit
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.protocols import Mirrored, SparseChiSquare, Statistic
from jaxeco.core.quantities import Simulated
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import Finding
from jaxeco.families.occupancy.single_season import Occupancy
from jaxeco.families.occupancy.two_states import TwoStates
from jaxeco.families.shared import papers
from jaxeco.families.shared.detections import chi_square_of_histories, draw_category, outcome
from jaxeco.families.shared.surveys import observe_visits, site_and_visit_parts
from jaxeco.kernels.numerics import safe_log
from jaxeco.kernels.visits import RECTANGLE, Visits

_RARE = -2.5  # the logit of a typical chance of a false detection
_APART = 0.01


class Reports(NamedTuple):
    sign: PerVisit[Float[Any, "*visits"]]  # 1 for a detection, -1 for none and 0 for no visit
    unconfirmed: Float[Any, "*groups"]
    sure: PerVisit[Float[Any, "*visits"]] = None  # 1 if it is certain, and -1 if not
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class FalsePositives(TwoStates, Mirrored):
    certain: bool = False  # whether a detection can be

    def about(self, data: SurveyRecords) -> About:
        return About(
            "Occupancy with false positives",
            "Each site is occupied or not throughout the survey. A visit may miss the species, "
            "or report it at an empty site, though less often than at an occupied one.",
            (papers.FALSE_POSITIVES, papers.CERTAIN),
            nestings=Nestings(families=(Occupancy,)),
        )

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        parts = site_and_visit_parts(data, "occupancy", Link(self.link))
        parts["false_positives"] = parts["detection"]._replace(centre=_RARE)
        return parts | ({"certainty": parts["detection"]} if self.certain else {})

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        return data.without(data.expand(cells) if part == "occupancy" else cells)

    def observe(self, data: SurveyRecords) -> Observed:
        sign = data.made * np.where(data.y > 0, 1.0, -1.0)
        sure = 1.0 * (data.y == 2) - (data.y == 1) if self.certain else None
        return observe_visits(data, Reports(sign, 1.0 - data.any(data.y == 2), sure))

    def log_emission(self, eta: Arrays, extras: Arrays, obs: Reports) -> tuple[Array, Array]:
        visits, true = obs.visits, outcome(eta["detection"], obs.sign)
        if self.certain:
            true = true * outcome(eta["certainty"], obs.sure)
        false = outcome(eta["false_positives"], obs.sign)
        empty, occupied = (visits.log_product(visits.arrange(each)) for each in (false, true))
        return empty + safe_log(obs.unconfirmed), occupied

    def orientation(self, eta: Arrays, obs: Reports) -> Float[Array, " sites"]:
        visits = obs.visits
        gap = LOGIT.inverse(eta["detection"]) - LOGIT.inverse(eta["false_positives"])
        by_group = visits.total(visits.arrange(jnp.where(obs.sign == 0, 0, gap)))
        return by_group.sum(0) if by_group.ndim > 1 else by_group

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        p, false = (
            LOGIT.inverse(fit.eta[x][fit.data.made]).mean()
            for x in ("detection", "false_positives")
        )
        if p > false + _APART:
            return []
        return [
            Finding(
                "not_identified",
                f"A detection is hardly likelier at an occupied site ({p:.2f}) than at an empty "
                f"one ({false:.2f}). The model needs it to be, so neither the estimates nor the "
                "log-likelihood can be used. Check any fixed values, or add certain detections.",
            )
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

        return {"MacKenzie-Bailey": SparseChiSquare(histories)}
