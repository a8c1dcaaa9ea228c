"""Smooths whose SD is estimated at 0, as it usually is where the true effect is straight.

The estimate is then the straight line's. Its intervals would leave out the bends that are too
slight to detect, so all covariances are taken at an SD one standard error above 0: that at which
the log-likelihood has fallen by 1/2.
"""

import numpy as np
from jaxtyping import Float

from jaxeco.core.specification import Specification
from jaxeco.effects.smooth import Smooth
from jaxeco.inference.optimise.mode import Mode, Optimiser, undetermined

# Root mean squares of the bends, on the link scale.
_NO_BEND, _BRACKET = 1e-3, (1e-4, 3.0)
_HALVINGS = 9  # of the bracket's log, which leaves 1%


def straight_smooths(
    spec: Specification, values: Float[np.ndarray, " n"], mode: Mode
) -> dict[int, str]:
    """Each one's name, by the position of its SD."""
    at_zero = undetermined(mode.root, mode.flat) & (values < _NO_BEND)
    return {
        theta.start: f"{effect.name} in {part.strip()}"
        for part, effect, _, theta in spec.effects
        if isinstance(effect, Smooth) and at_zero[theta.start]
    }


def with_slight_bends(optimiser: Optimiser, mode: Mode) -> Float[np.ndarray, " n"]:
    """The parameters with each straight smooth's SD a standard error above 0."""
    problem, parameters = optimiser.problem, optimiser.problem.spec.parameters
    values, steps = problem.values(mode.unconstrained), parameters.steps(problem.free)
    bent = values.copy()
    for at in straight_smooths(problem.spec, values, mode):
        trial, (low, high) = values.copy(), _BRACKET
        for _ in range(_HALVINGS):
            trial[at] = sd = (low * high) ** 0.5
            there = optimiser.maximise(parameters.domain.unconstrain(trial), steps, 1)
            low, high = (sd, high) if there.value + mode.logdensity < 0.5 else (low, sd)
        bent[at] = (low * high) ** 0.5
    return bent


def with_curvature_at(optimiser: Optimiser, mode: Mode, bent: Float[np.ndarray, " n"]) -> Mode:
    """The same maximum, with the covariance that the other parameters have beside those bends."""
    there = optimiser.problem.spec.parameters.domain.unconstrain(bent)
    curvatures, axes = np.linalg.eigh(optimiser.hessian(there, mode.root))
    # They are all 1 at the maximum, but away from it nothing keeps them positive.
    return mode._replace(root=mode.root @ axes / np.sqrt(np.maximum(curvatures, 0.1)))
