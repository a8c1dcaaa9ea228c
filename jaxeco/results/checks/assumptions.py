"""Cheap checks, made at every fit, that its intervals mean what they say."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxeco.core import evaluation
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import Finding, listing, warn
from jaxeco.inference.marginal.importance import laplace_errors
from jaxeco.inference.optimise.estimation import Estimate, marginal_of
from jaxeco.inference.optimise.mode import Mode

_BIAS = 0.4  # of a standard error, which leaves a 95% interval at 93%
_CERTAIN = 9.0  # on a logit scale


def ruled_out_warnings(
    spec: Specification, point: Point, held: Bool[np.ndarray, " n"]
) -> list[Finding]:
    """Coefficients that are held so as to rule out something that the data have.

    Each such event costs the log-likelihood all of the coefficient, so easing that by 1 gains 1.
    """
    if spec.is_joint:
        return [x for each in spec.views.values() for x in ruled_out_warnings(each, point, held)]
    said = []
    for name, predictor in spec.predictors.items():
        group = spec.parameters.groups[name]
        for at in group[held[group] & (np.abs(point.values[group]) > _CERTAIN)]:
            eased = point.values.copy()
            eased[at] -= np.sign(eased[at])
            eta, other = (predictor.values(x[group], point.effects) for x in (point.values, eased))
            reached = np.abs(eta[predictor.used & (eta != other)])
            if predictor.link.name == "log" or not reached.size or reached.min() < _CERTAIN:
                continue
            before, after = (
                evaluation.logliks(spec, point._replace(values=x).at(None))[0]
                for x in (point.values, eased)
            )
            if (seen := after - before > 0.5).any():
                first = spec.family.response(spec.data).cells.units.place(int(seen.argmax()))
                said.append(
                    Finding(
                        "ruled_out",
                        f"{spec.parameters.labels[at]} is fixed at {point.values[at]:g}, which "
                        f"rules out what happened to {spec.weights @ seen:g} of the "
                        f"{spec.family.units}, such as {first}. That distorts the other estimates "
                        "and the log-likelihood. Leave it free, or check those records.",
                    )
                )
    return said


def replication_warnings(spec: Specification, mle: Estimate) -> list[Finding]:
    """Maximum likelihood underrates the variance of a mean of few independent values."""
    return [
        Finding(
            "little_replication",
            f"Little replication: {each.label} has the worth of about {count:.0f} independent "
            "value(s). Maximum likelihood then gives intervals that are too narrow for the mean "
            "level, for covariates that vary as slowly, and for the effect's own parameters. Use "
            "sample().",
        )
        for each in spec.effects
        if mle.free[each.theta].any()
        and (count := each.effect.replicates(mle.values[each.theta])) < each.effect.enough
    ]


def rival_warnings(spec: Specification, mle: Estimate, rival: Mode | None) -> list[Finding]:
    if rival is None:
        return []
    parameters, delta = spec.parameters, 2 * (mle.mode.logdensity - rival.logdensity)
    values = parameters.domain.constrain(rival.unconstrained)
    se = np.linalg.norm((mle.mode if delta < 0 else rival).root, axis=1)
    apart = np.abs(rival.unconstrained - mle.mode.unconstrained) / np.where(se > 0, se, np.inf)
    at = int(np.argmax(apart * parameters.shown))
    if delta < 0:
        return [
            Finding(
                "other_maximum",
                f"This is only a local maximum. The likelihood is higher, by {-delta / 2:.1f} and "
                f"rising, as {parameters.labels[at]} runs off to {values[at]:.3g} and beyond. "
                "Simplify the model, or sample() with priors.",
            )
        ]
    start = {
        parameters.labels[k]: float(f"{values[k]:.3g}")
        for k in np.flatnonzero(mle.free & parameters.shown)
    }
    how = (
        f"mle(start={start}, starts=1) finds it" if len(start) <= 12 else "Try start= and starts=1"
    )
    return [
        Finding(
            "other_maximum",
            f"The likelihood has another maximum, only {delta:.1f} AIC units worse, at which "
            f"{parameters.labels[at]} is {values[at]:.3g} and not {mle.values[at]:.3g}. "
            "The data do not choose between the two, and the intervals "
            f"describe only one. Report both, or simplify the model. {how}.",
        )
    ]


class Approximation(NamedTuple):
    """How far off Laplace's approximation is at its own maximum."""

    error: float = 0.0  # the true log-likelihood less the reported one
    biased: tuple[str, ...] = ()  # parameters that it moves by much of a standard error
    worst: float = 0.0


def approximation(spec: Specification, mle: Estimate) -> Approximation:
    """The error's slope along the mode's axes is the step, in standard errors, to the true mode."""
    if not mle.integration.approximate:
        return Approximation()
    parameters, root = spec.parameters, mle.mode.root
    # A tenth of a standard error, or of the way to anywhere if that is huge.
    steps = 0.1 / np.maximum(np.abs(root[~parameters.unbounded]).max(0, initial=0), 1)
    points = parameters.domain.constrain(mle.mode.unconstrained + (root * steps).T)
    points = np.vstack([mle.values, np.where(mle.free, points, mle.values)])
    integrand, se = marginal_of(spec, mle).integrand, np.linalg.norm(root, axis=1)

    def biases(errors: np.ndarray) -> np.ndarray:
        return np.abs(root @ ((errors[1:] - errors[0]) / steps)) / np.where(se > 0, se, np.inf)

    # A few draws are enough to show that the bias is nowhere near mattering.
    bias = biases(laplace_errors(integrand, points, rough=True))
    clear = bias.max(initial=0) < _BIAS / 4
    error, *_ = errors = laplace_errors(integrand, points[:1] if clear else points)
    bias = bias if clear else biases(errors)
    biased = [parameters.labels[at] for at in np.argsort(-bias) if bias[at] > _BIAS]
    return Approximation(float(error), tuple(biased), float(bias.max(initial=0)))


def approximation_warnings(found: Approximation) -> list[Finding]:
    if not found.biased:
        return []
    return [
        Finding(
            "laplace",
            f"Laplace's approximation is poor here: by importance sampling, it moves "
            f"{listing(found.biased, 6)} by up to {found.worst:.1f} standard errors, and the "
            f"log-likelihood by {abs(found.error):.1f}. Each random effect rests on too few "
            "observations. Use sample(), which is exact.",
        )
    ]


def warn_of_lagged_response(spec: Specification) -> None:
    """Before simulating. Where the family has a variable for the purpose, its simulator refuses."""
    if (lag := spec.lag) and not lag.built_in:
        warn(
            "lagged_response",
            f"The covariate {lag.column!r} repeats the earlier detections. Simulated data keep it "
            "as it is, and so do not follow the model: trust no test of fit, residual or bootstrap "
            "from them.",
        )
