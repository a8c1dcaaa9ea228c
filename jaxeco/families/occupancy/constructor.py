"""`occupancy`, which builds the plain model, or one with availability or false positives."""

from collections.abc import Mapping
from typing import Any

from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, choice
from jaxeco.families.occupancy.false_positives import FalsePositives
from jaxeco.families.occupancy.single_season import Occupancy
from jaxeco.families.occupancy.two_scales import TwoScales
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import require_periods
from jaxeco.io.values import refuse
from jaxeco.model import Model


@constructor(Survey)
def occupancy(
    survey: Survey,
    occupancy: str = "~ 1",
    detection: str = "~ 1",
    link: str = "logit",
    *,
    availability: str | None = None,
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
        availability: The formula for logit(theta), over sites and seasons. The seasons are then
            periods or stations: a site has one state z_i, and the species can be detected in
            period t with chance z_i theta_it. `predict("available")` is psi theta.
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
        if availability is None:
            return Model(specify(Occupancy(link), data, formulas, priors, missing, hold))
        require_periods(data, "occupancy")
        formulas["availability"] = availability
        return Model(specify(TwoScales(link), data, formulas, priors, missing, hold))
    if availability is not None:
        raise DataError("availability cannot go with false_positives. Leave one of them out.")
    problem = (
        "is not 0, 1 or 2. Write 1 for a detection that may be false, and 2 for a certain one."
    )
    refuse(data.y > 2, data.y, data.place, problem)
    formulas["false_positives"] = false_positives
    if certainty is not None or (data.y == 2).any():
        formulas["certainty"] = "~ 1" if certainty is None else certainty
    family = FalsePositives(link, "certainty" in formulas)
    return Model(specify(family, data, formulas, priors, missing, hold))
