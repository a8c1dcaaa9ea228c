"""Removal sampling: each animal is counted once, on the pass that first finds it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.core.about import About
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.observed import Observed, PerVisit
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.families.abundance.counted_once import CountedOnce, rough_log_abundance
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import PER_SITE, observe_visits, site_and_visit_parts
from jaxeco.kernels import removal as kernel
from jaxeco.kernels.numerics import softplus
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.model import Model


class Passes(NamedTuple):
    y: PerVisit[Float[Any, "*visits"]]
    later: PerVisit[Float[Any, "*visits"]]  # the animals that later passes found
    made: PerVisit[Float[Any, "*visits"]]
    constant: Float[Any, " sites"]
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class Removal(CountedOnce):
    def about(self, data: SurveyRecords) -> About:
        return About(
            "Removal",
            "Each site holds a number of animals. Each pass finds some of those that the "
            "earlier ones missed.",
            (papers.REMOVAL,),
            quantities=PER_SITE,
        )

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        return site_and_visit_parts(data, "abundance", LOG, rough_log_abundance(data))

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        # A pass that was made removed animals, so those after it cannot be read without it.
        later = data.earlier(cells) > 0 if part == "detection" else False
        return super().drop(data, part, cells | later)

    def observe(self, data: SurveyRecords) -> Observed:
        from scipy.special import gammaln

        y = np.nan_to_num(data.y)
        later = data.made * (data.expand(data.total(y)) - data.earlier(y) - y)
        return observe_visits(data, Passes(y, later, 1.0 * data.made, -data.total(gammaln(y + 1))))

    def loglik(self, eta: Arrays, extras: Arrays, obs: Passes) -> Float[Array, " sites"]:
        log_miss = -softplus(eta["detection"])
        logs = eta["abundance"], eta["detection"] + log_miss, log_miss
        counts = obs.y, obs.later, obs.made
        return kernel.loglik(*counts, *logs, obs.visits) + obs.constant

    def log_missed(self, eta: Arrays, obs: Passes) -> Float[Array, " sites"]:
        return kernel.log_left(-softplus(eta["detection"]), obs.made, obs.visits)

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        logit = np.where(data.made, eta["detection"], 0)
        there = LOG.inverse(data.expand(eta["abundance"]) - data.earlier(np.logaddexp(0, logit)))
        return np.where(data.made, there * LOGIT.inverse(logit), np.nan)


@constructor(Survey)
def removal(
    survey: Survey,
    abundance: str = "~ 1",
    detection: str = "~ 1",
    *,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Removal sampling: N_i ~ Poisson(lambda_i), and y_ij ~ Binomial(N_i - sum_{k<j} y_ik, p_ij).

    Args:
        survey: The new animals counted on each pass, as sites x visits. NaN is a pass that was
            not made, and so removed nothing.
        abundance: The formula for log(lambda), over sites.
        detection: The formula for logit(p), over sites and passes.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out a pass whose covariates are missing, and those
            after it.
        hold: Real values to hold, by part and condition, as `{"detection": {"visit == 3": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> fit = je.removal(je.Survey([[8, 4], [12, 6]])).mle()
        >>> fit.predict("abundance")["estimate"].round(3).tolist()
        [20.0, 20.0]
    """
    data = records_of(survey)
    data.require("removal", ("site", "visit"), binary=False)
    formulas = {"abundance": abundance, "detection": detection}
    return Model(specify(Removal(), data, formulas, priors, missing, hold))
