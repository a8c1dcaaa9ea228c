"""An abundance that runs off to infinity as detection falls to 0.

The likelihood hardly rises along that ridge, but the sum over N grows with the abundance. With
random effects a search would take hours to reach the sum's own limit, so it is stopped sooner.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxeco.core.specification import Specification
from jaxeco.inference.problem import Problem

_MOST = 100  # times the largest count, for the geometric mean of the abundances


def _is_told(problem: Problem, view: Specification) -> bool:
    """Whether the user's own values could make detection as low as that."""
    others = (x for name, x in view.predictors.items() if name != view.family.traits.summed)
    given = any(each.holds or each.encoding.formula.offsets for each in others)
    held = np.asarray(problem.inputs.held)[list(view.parameters.coefficients)]
    return bool(given or held.any() or problem.inputs.prior_weight)


def has_run_off(problem: Problem) -> Callable[[Float[np.ndarray, " n"]], bool]:
    """Of the parameters' values."""
    limits = []
    for view in problem.spec.views.values():
        if (name := view.family.traits.summed) and not view.data.local:
            largest = np.nanmax(view.family.response(view.data).values, initial=1)
            limits += [] if _is_told(problem, view) else [(view, name, np.log(_MOST * largest))]

    def beyond(values: Float[np.ndarray, " n"]) -> bool:
        own = ((x.predictors[k], values[x.parameters.groups[k]], most) for x, k, most in limits)
        return any(x.values(at, None).mean(where=x.used) > most for x, at, most in own)

    return beyond
