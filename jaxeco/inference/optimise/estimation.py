"""Maximum-likelihood estimates with their uncertainty."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.packing import FEW_GRADIENTS
from jaxeco.core.specification import Point, Specification
from jaxeco.inference.marginal.conditional import EffectEstimates, effect_estimates
from jaxeco.inference.marginal.integrand import Integrand
from jaxeco.inference.marginal.likelihood import Likelihood
from jaxeco.inference.marginal.marginal import Integration, Marginal
from jaxeco.inference.optimise.constraints import constrained_mode
from jaxeco.inference.optimise.mode import Mode, Optimiser
from jaxeco.inference.optimise.search import find_maxima
from jaxeco.inference.optimise.straight import (
    straight_smooths,
    with_curvature_at,
    with_slight_bends,
)
from jaxeco.inference.problem import Problem, build_problem
from jaxeco.runtime.devices import Hardware


class Widening(NamedTuple):
    """A covariance other than the inverse Hessian: c_hat R F F' R', where R is the mode's root."""

    kind: Literal["model", "compound", "robust"] = "model"
    factor: Float[np.ndarray, "determined determined"] | None = None  # F
    c_hat: float = 1.0
    clusters: int = 0
    df: float = math.inf  # of the t distribution that intervals use
    unreplicated: int = 0  # directions in which the clusters' scores do not vary
    penalty: float = 0.0  # what Takeuchi's tr(J H^-1) adds to AIC's count of the parameters


class Estimate(NamedTuple):
    """The mode of a likelihood, and how it was found."""

    values: Float[np.ndarray, " n"]
    free: Bool[np.ndarray, " n"]
    mode: Mode
    integration: Integration
    dtype: str
    effects: EffectEstimates | None = None
    widening: Widening = Widening()
    bent: Float[np.ndarray, " n"] | None = None  # where the covariances are, if not at `values`

    @property
    def root(self) -> Float[np.ndarray, "n determined"]:
        """Of the covariance of the unconstrained estimates."""
        _, factor, c_hat, *_ = self.widening
        return math.sqrt(c_hat) * (self.mode.root if factor is None else self.mode.root @ factor)

    @property
    def point(self) -> Point:
        return Point(self.values, None if self.effects is None else self.effects.mode)

    def straight(self, spec: Specification) -> dict[int, str]:
        return straight_smooths(spec, self.values, self.mode)

    def is_flat(self, spec: Specification) -> bool:
        """Whether anything but a straight smooth is on a boundary, or is not identified."""
        return self.mode.flat.shape[1] > len(self.straight(spec))

    @property
    def held(self) -> dict[int, float]:
        return {int(at): float(self.values[at]) for at in np.flatnonzero(~self.free)}


def likelihood(
    spec: Specification,
    hardware: Hardware,
    held: Mapping[int, float],
    integration: Integration,
    **options: Any,
) -> Problem:
    options |= {"as_is": True} if integration.nested else {}
    return build_problem(spec, FEW_GRADIENTS, hardware, **options).without_priors().holding(held)


def problem_of(spec: Specification, mle: Estimate, dtype: str = "float64") -> Problem:
    """The likelihood of which this is the maximum."""
    return likelihood(spec, Hardware(dtype), mle.held, mle.integration)


def marginal_of(spec: Specification, mle: Estimate, wide: bool | None = None) -> Marginal:
    return Marginal(problem_of(spec, mle), mle.integration, wide)


def effects_at(problem: Problem, values: np.ndarray) -> EffectEstimates | None:
    if problem.spec.blocks is None:
        return None
    return effect_estimates(Integrand(Likelihood(problem)), problem.pad(values))


def _allowing_for_bends(problem: Problem, mle: Estimate) -> Estimate:
    optimiser = Optimiser(problem, mle.integration)
    bent = with_slight_bends(optimiser, mle.mode)
    wider = effects_at(problem, bent)
    assert mle.effects is not None
    assert wider is not None
    # The SD's own column would carry its flat direction into every prediction.
    slopes = np.where(bent == mle.values, wider.slopes, 0)
    effects = wider._replace(mode=mle.effects.mode, slopes=slopes)
    return mle._replace(
        mode=with_curvature_at(optimiser, mle.mode, bent), effects=effects, bent=bent
    )


def estimate(
    problem: Problem, start: dict[int, float], starts: int | None, integration: Integration
) -> tuple[Estimate, Mode | None]:
    """The highest maximum, and any rival to it."""
    spec, hardware = problem.spec, problem.hardware
    if not spec.parameters.size:  # such as a uniform detection function
        none, axes = np.zeros(0), np.zeros((0, 0))
        mode = Mode(none, -Optimiser(problem).maximise(none, axes, 1).value, True, axes, axes)
        return Estimate(none, problem.free, mode, integration, hardware.dtype), None
    # With random effects the Hessian is from differences of the exact gradient.
    mode, rival = find_maxima(problem, start, integration, starts, exact=not integration.nodes)
    if bound := constrained_mode(Optimiser(problem, integration), mode):
        mode, rival = bound, None
    values = problem.values(mode.unconstrained)
    effects = effects_at(problem, values)
    found = Estimate(values, problem.free, mode, integration, hardware.dtype, effects)
    return _allowing_for_bends(problem, found) if found.straight(spec) else found, rival
