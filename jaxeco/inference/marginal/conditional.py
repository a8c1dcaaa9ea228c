"""The random effects' mode given the parameters, by Newton's method, and the curvature there."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.inference.marginal.integrand import ByBlock, ByEffect, Expansion, Integrand, Values
from jaxeco.inference.marginal.likelihood import Flat

_MAX_STEPS = 200
_NOISE = 1e-4  # in f, from large terms that cancel, or a family's own quadrature
_LONGEST_STEP = 3.0  # in a predictor
_CONTRACTION = 0.03  # of one step to the next, for an older curvature to be worth keeping
_DEAR = 500  # dense effects, past which a new curvature costs ever more steps


class ConditionalMode(NamedTuple):
    """Where there is none, the prior stands in, and `logdensity` is NaN."""

    z: ByEffect
    logdensity: ByBlock  # f
    expansion: Expansion
    precision: Any  # H = I + T' W T, minus the Hessian of f; see `blocked` and `elimination`

    @property
    def laplace(self) -> ByBlock:
        """Laplace's approximation to the log of each block's integral."""
        return self.logdensity - self.precision.log_determinant / 2


def conditional_mode(
    integrand: Integrand, values: Values, x: Flat | None = None, near: float = 0.0
) -> ConditionalMode:
    """All blocks at once, each halving its own step when it overshoots.

    The search begins at the integrand's last mode, whose curvature serves for as long as the steps
    shrink fast. It ends within rounding, or within `near`. `x` may hold other effects.
    """
    x = integrand.layout.at(values) if x is None else x
    with np.errstate(all="ignore"):
        transform = integrand.transform(values)
        mode = integrand.last and _newton(integrand, values, x, transform, integrand.last, near)
        integrand.last = mode = mode or _newton(integrand, values, x, transform, None, near)
        if mode is not None:
            return mode
        none = integrand.algebra.precision(np.zeros(len(integrand.slots.pairs[0])), transform)
        expansion, effects = integrand.expand(values, x, curvature=True), integrand.effects
    return ConditionalMode(
        np.zeros(effects.size), np.full(effects.shape[0], np.nan), expansion, none
    )


def _newton(
    integrand: Integrand,
    values: Values,
    x: Flat,
    transform: Any,
    last: ConditionalMode | None,
    near: float,
) -> ConditionalMode | None:
    effects, eps = integrand.effects, np.finfo(integrand.likelihood.problem.hardware.dtype).eps
    step, tolerance = np.zeros(effects.shape), max(eps**0.6, near)
    rounded, exact = eps**0.3, False
    # With few slots and little algebra, a curvature costs hardly more than a gradient does.
    cheap = integrand.slots.reach <= 2 and not integrand.noise and effects.shape[1] <= 40
    dense = len(integrand.algebra.mixed) if effects.wide else 0
    slowest = _CONTRACTION ** (_DEAR / max(dense, _DEAR))
    z, precision = (step.ravel(), None) if last is None else (last.z, last.precision)
    best, size, curvature = np.full(len(step), -np.inf), np.inf, last is None or cheap
    for _ in range(_MAX_STEPS):
        trial = z + step.ravel()
        at = integrand.expand(values, x + effects.to_cells(transform(trial)), curvature=curvature)
        logdensity = effects.by_block(at.terms) + effects.log_prior(trial)
        gradient = transform.transposed(effects.from_cells(at.gradient)) - trial
        slack = 100 * eps * (1 + np.abs(best)) + max(integrand.noise, _NOISE)
        better = (logdensity >= best - slack) & np.isfinite(logdensity)
        better &= np.isfinite(effects.blocked(gradient)).all(1)
        if not better.all():
            if (np.abs(step[~better]).max(1) < tolerance).any():
                return None
            z = z + (step * better[:, None]).ravel()
            step, curvature = np.where(better[:, None], 0, step / 2), True
            continue
        z, best = trial, logdensity
        if curvature:
            if not np.isfinite(at.information).all():  # type: ignore[arg-type]
                return None
            precision = integrand.algebra.precision(at.information, transform)
        assert precision is not None
        step = effects.blocked(precision.solve(gradient))
        before, size = size, np.abs(step).max()
        # Newton's own steps shrink fast, until all that is left of them is noise.
        stalled, exact = exact and before / 2 < size < rounded, curvature
        if curvature and (size < tolerance or stalled):
            return ConditionalMode(z, logdensity, at, precision) if precision.concave else None
        # The next step should be the last, or this one gained too little.
        rate = size / before if before < np.inf else size
        curvature = bool(size * rate < tolerance or rate > slowest or cheap)
        moves = effects.blocked(np.abs(transform(step.ravel())) * effects.sway).max(
            1, keepdims=True
        )
        step = step / np.maximum(moves / _LONGEST_STEP, 1)
    return None


class EffectEstimates(NamedTuple):
    """The random effects b given the data, to second order, on their predictors' scales."""

    mode: Float[Any, " effects"]
    slopes: Float[Any, "effects n"]  # of the mode, in the parameters
    # Given the parameters. For wide blocks it is the sparse W, from which that follows.
    covariance: Float[Any, "blocks width width"]


def _by_differences(integrand: Integrand, at: Expansion, k: int, direction: Flat) -> Flat:
    """The gradient's derivative in an extra, from steps within its range."""
    problem, value = integrand.likelihood.problem, at.values[k]
    lower, upper = (ends[k] for ends in problem.spec.parameters.domain)
    room = min(value - lower, upper - value, 1 + abs(value))
    step = room * float(np.finfo(problem.hardware.dtype).eps) ** (1 / 3)
    above, below = integrand.likelihood(at.x + np.outer([step, -step], direction))[1]
    return (above - below) / (2 * step or 1)


def mode_slopes(
    integrand: Integrand, mode: ConditionalMode
) -> tuple[Float[np.ndarray, "effects n"], Float[np.ndarray, "effects n"]]:
    """Those of z and of b. The mode solves grad f = 0, so that of z is H^-1 d(grad f)."""
    effects, at, transform = integrand.effects, mode.expansion, mode.precision.transform
    count = integrand.likelihood.problem.spec.parameters.size
    slopes, score = integrand.transform_slopes(at.values), effects.from_cells(at.gradient)
    direct, pull = np.zeros((2, effects.size, count))
    direct[:, effects.theta] = slopes.of([each(mode.z) for each in slopes.ends]).T
    pull[:, effects.theta] = slopes.of([each.transposed(score) for each in slopes.ends]).T
    for k, along in enumerate(np.eye(count, len(at.values))):
        direction = integrand.layout.linear(along) + effects.to_cells(direct[:, k])
        if k in integrand.layout.extras:
            change = _by_differences(integrand, at, k, direction)
        else:
            change = integrand.likelihood(at.x, direction)[2]
        pull[:, k] += transform.transposed(effects.from_cells(change))
    of_z = mode.precision.solve(np.nan_to_num(pull))
    return of_z, direct + transform(of_z)


def effect_estimates(integrand: Integrand, values: Values) -> EffectEstimates:
    mode, places = conditional_mode(integrand, values), integrand.effects.places
    precision = mode.precision
    return EffectEstimates(
        precision.transform(mode.z)[places],
        mode_slopes(integrand, mode)[1][places],
        precision.information if integrand.effects.wide else precision.covariance,
    )
