"""An abundance that runs off to infinity as detection falls to 0.

The likelihood hardly rises along that ridge, but the sum over N grows with the abundance. With
random effects a search would take hours to reach the sum's own limit, so a penalty stops it sooner.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxeco.core.specification import Specification
from jaxeco.inference.problem import Problem

_MOST = 100  # times the largest count, for the geometric mean of the abundances
_STIFFNESS = 10


def _is_told(problem: Problem, view: Specification) -> bool:
    """Whether the user's own values could make detection as low as that."""
    others = (x for name, x in view.predictors.items() if name != view.family.traits.summed)
    given = any(each.holds or each.encoding.formula.offsets for each in others)
    held = np.asarray(problem.inputs.held)[list(view.parameters.coefficients)]
    return bool(given or held.any() or problem.inputs.prior_weight)


class Limits(NamedTuple):
    """On the mean log abundance of each member that sums over it: rows @ values <= ends."""

    rows: Float[np.ndarray, "members n"]
    ends: Float[np.ndarray, " members"]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        rows, ends = [], []
        for view in problem.spec.views.values():
            name = view.family.traits.summed
            if name is None or view.data.local or _is_told(problem, view):
                continue
            own, at = view.predictors[name], view.parameters.groups[name]
            offset, *means = (
                own.values(each, None).mean(where=own.used) for each in np.eye(len(at) + 1)[:, 1:]
            )
            rows.append(np.bincount(at, np.subtract(means, offset), problem.size))
            largest = np.nanmax(view.family.response(view.data).values, initial=1)
            ends.append(np.log(_MOST * largest) - offset)
        return cls(np.reshape(rows, (len(ends), problem.size)), np.array(ends))

    def excess(self, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " members"]:
        return np.fmax(self.rows[:, : len(values)] @ values - self.ends, 0)

    def are_far_below(self, values: Float[np.ndarray, " n"]) -> bool:
        return bool(self.excess(values).max(initial=0) > 1)

    def penalty(self, values: Float[np.ndarray, " n"]) -> tuple[float, Float[np.ndarray, " n"]]:
        """With its gradient."""
        excess = self.excess(values)
        return _STIFFNESS * excess @ excess / 2, _STIFFNESS * excess @ self.rows
