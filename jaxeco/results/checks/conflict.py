"""Whether one member of a joint model contradicts the others, by Hausman's test.

Let g be a quantity's estimate from all the data, and g0 that from the other members alone. If all
the data follow the model, the variance of g - g0 is Var g0 - Var g.
"""

from typing import Any

import numpy as np

from jaxeco.core.quantities import Simulated
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError
from jaxeco.inference.marginal.marginal import Integration
from jaxeco.inference.optimise.estimation import Estimate, estimate
from jaxeco.inference.optimise.pipeline import Settings
from jaxeco.results.prediction import estimates
from jaxeco.results.prediction.sums import predictand_of
from jaxeco.runtime.devices import Hardware

_LEAST = 0.25  # of Var g0, since a difference of two variances is itself uncertain
_DRAWS = 500


def conflict(
    view: Specification, points: Point, mle: Estimate | None, name: str, blank: Any
) -> float:
    """The parameters that only this member has stay at their estimates."""
    whole, centre = view.whole, points.values.mean(0)
    others = [each.parameters.shown for each in whole.views.values() if each is not view]
    free = np.any(others, axis=0) & (np.ptp(points.values, axis=0) > 0 if mle is None else mle.free)
    held, start = ({int(at): centre[at] for at in np.flatnonzero(x)} for x in (~free, free))
    if mle is not None:  # which may be on a boundary, and would stay there
        start = {at: value for at, value in start.items() if at in whole.parameters.coefficients}
    integration = mle.integration if mle else Integration(int(whole.blocks is not None))
    without = whole.with_views(lambda x: x.with_data(Simulated(blank)) if x is view else x)
    try:
        problem = Settings(Hardware(), integration, held).likelihood(without)
        alone = estimate(problem, start, 1, integration)[0]
    except DataError:
        return np.nan
    asked = predictand_of(view, name, None, None, by=[])
    if mle is None:
        together = estimates.from_draws(asked, points.thinned(_DRAWS), 0.95).iloc[0]
    else:
        together = estimates.from_estimate(asked, mle, 0.95).iloc[0]
    apart = estimates.from_estimate(asked, alone, 0.95).iloc[0]
    variance = np.fmax(apart["se"] ** 2 - together["se"] ** 2, _LEAST * apart["se"] ** 2)
    return float((together["estimate"] - apart["estimate"]) / np.sqrt(variance + 1e-300))
