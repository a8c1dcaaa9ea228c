"""The maximum under a family's inequality constraints, by sequential quadratic programming."""

from typing import cast

import numpy as np
from jaxtyping import Float

from jaxeco.core.protocols import Constrained
from jaxeco.core.specification import Point, Specification
from jaxeco.inference.optimise.mode import Mode, Optimiser

Vector = Float[np.ndarray, " n"]
Steps = Float[np.ndarray, "n free"]
_SLACK = 1e-7


def _constrained(spec: Specification) -> list[Specification]:
    return [each for each in spec.views.values() if isinstance(each.family, Constrained)]


def constrained_maximum(
    optimiser: Optimiser, position: Vector, steps: Steps
) -> tuple[Vector, float, bool] | None:
    """Its position, its value and whether it converged; None if the free maximum is allowed."""
    problem = optimiser.problem
    if not (views := _constrained(problem.spec)) or not steps.shape[1]:
        return None

    def margins(z: np.ndarray) -> np.ndarray:
        point = Point(problem.values(position + steps @ z))
        every = ((cast(Constrained, each.family), each) for each in views)
        return np.concatenate([own.constraints(*x.arguments(point), x.data) for own, x in every])

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        found = optimiser.maximise(position + steps @ z, steps, 1)
        return found.value, np.array(found.gradient, float)

    start = np.zeros(steps.shape[1])
    if (margins(start) > -_SLACK).all():
        return None
    from scipy.optimize import minimize

    limits, options = {"type": "ineq", "fun": margins}, {"ftol": 1e-10, "maxiter": 300}
    best = minimize(objective, start, jac=True, method="SLSQP", constraints=limits, options=options)
    return position + steps @ best.x, -float(best.fun), bool(best.success)


def constrained_mode(optimiser: Optimiser, mode: Mode) -> Mode | None:
    """The curvature is the likelihood's own, so a constraint that binds narrows no interval."""
    if not _constrained(optimiser.problem.spec):
        return None
    steps = optimiser.problem.spec.parameters.steps(optimiser.problem.free)
    found = constrained_maximum(optimiser, mode.unconstrained, steps)
    if found is None:
        return None
    curvatures, axes = np.linalg.eigh(np.nan_to_num(optimiser.hessian(found[0], steps)))
    errors, flat = steps @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-10)), curvatures < 1e-4
    return Mode(*found, errors[:, ~flat], errors[:, flat])
