"""Cheap checks, made at every fit, that its intervals mean what they say."""

import copy
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core import evaluation
from jaxeco.core.holds import linked, with_constants
from jaxeco.core.protocols import CompoundCounts, Counts, TradesOff
from jaxeco.core.specification import Point, Specification, comparable
from jaxeco.errors import DataError, listing
from jaxeco.inference.marginal.importance import laplace_errors
from jaxeco.inference.optimise.estimation import Estimate, problem_of
from jaxeco.inference.optimise.mode import Mode

OVERDISPERSED = "Overdispersion:"  # how that warning begins
UNREPLICATED = "Little replication:"
# Less than this leaves a 95% interval above 92.5%. One sound fit in 500 passes the test by chance.
_RATIO, _CHANCE = 1.2, 0.002
# Random effects already carry the variance between their groups, which most estimates rest on.
_RATIO_WITHIN_GROUPS = 1.5
_BIAS = 0.4  # of a standard error, which leaves a 95% interval at 93%
_CERTAIN = 9.0  # on a logit scale
# On a ridge a probability's 95% interval is this wide, and a rival this closely tied to it.
_RIDGE_WIDTH, _RIDGE_CORRELATION = 0.4, 0.7


def dispersion_warnings(
    spec: Specification, point: Point, c_hat: float = 1.0, *, robust: bool = False
) -> list[str]:
    """Each sum of squares against the gamma distribution that has its mean and variance."""
    if not isinstance(spec.family, Counts) or spec.fractional:
        return []
    for each in spec.family.dispersions(*spec.arguments(point), spec.data):
        observed, expected, variance = np.sum(spec.gather([*map(float, each[:3])]), axis=0)
        if not (expected > 0 and variance > 0) or (robust and not each.biased):
            continue
        # The fit has used up one residual for each coefficient.
        shape = expected**2 / variance
        used = spec.parameters.size / max(sum(spec.gather(len(spec.weights))), 2 * shape)
        ratio = observed / expected / max(1 - used, 0.5)
        excess = observed / expected / (1 if each.biased else c_hat)
        least = _RATIO_WITHIN_GROUPS if spec.effects else _RATIO
        if excess > least and _upper_tail(shape, excess) < _CHANCE:
            harm = (
                "abundance is biased and its intervals are"
                if each.biased
                else f"the standard errors are about {ratio**0.5:.1f} times"
            )
            return [
                f"{OVERDISPERSED} {each.what} vary {ratio:.1f} times as much as the model allows, "
                f"so {harm} too {'narrow' if each.biased else 'small'}. {each.cure}"
            ]
    return []


def dispersion_warnings_of_draws(spec: Specification, points: Point) -> list[str]:
    """At the posterior mean, and only if a few draws agree: a mean can lie off a curved ridge."""
    mean = jax.tree.map(lambda each: each.mean(0), points)
    said, some = dispersion_warnings(spec, mean), points.thinned(5)
    agree = (dispersion_warnings(spec, some.at(i)) for i in range(len(some.values)))
    said = said if said and all(agree) else []
    if isinstance(spec.family, CompoundCounts) and spec.blocks is None:
        said += spec.family.compound_warnings(spec.data)
    return said


def _upper_tail(shape: float, ratio: float) -> float:
    from scipy.special import gammaincc

    return float(gammaincc(shape, shape * ratio))


def ruled_out_warnings(
    spec: Specification, point: Point, held: Bool[np.ndarray, " n"]
) -> list[str]:
    """Coefficients that are held so as to rule out something that the data have.

    Each such event costs the log-likelihood all of the coefficient, so easing that by 1 gains 1.
    """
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
                first = comparable(spec).response(spec.data).cells.units.place(int(seen.argmax()))
                said.append(
                    f"{spec.parameters.labels[at]} is fixed at {point.values[at]:g}, which rules "
                    f"out what happened to {spec.weights @ seen:g} of the {spec.family.units}, "
                    f"such as {first}. That distorts the other estimates and the log-likelihood. "
                    "Leave it free, or check those records."
                )
    return said


def replication_warnings(spec: Specification, found: Estimate) -> list[str]:
    """Maximum likelihood underrates the variance of a mean of few independent values."""
    return [
        f"{UNREPLICATED} {each.label} has the worth of about {count:.0f} independent value(s). "
        "Maximum likelihood then gives intervals that are too narrow for the mean level, for "
        "covariates that vary as slowly, and for the effect's own parameters. Use sample()."
        for each in spec.effects
        if found.free[each.theta].any()
        and (count := each.effect.replicates(found.values[each.theta])) < each.effect.enough
    ]


def require_possible(spec: Specification) -> None:
    """Refuse data that a held 0 or 1 rules out. Easing it then raises their likelihood manyfold."""
    ends = {
        name: x
        for name, x in spec.predictors.items()
        if x.held is not None and np.isin(x.held, (0, 1)).any()
    }
    if not ends or spec.cache.get("possible"):
        return
    point = Point(spec.parameters.start[None])
    before = evaluation.logliks(spec, point)[0]
    for name, predictor in ends.items():
        assert predictor.held is not None
        eased, other = copy.copy(predictor), copy.copy(spec)
        eased.raw = with_constants(predictor.raw, linked(predictor.link, predictor.held, 1e-12))
        other.predictors = spec.predictors | {name: eased}
        with np.errstate(invalid="ignore"):
            gain = evaluation.logliks(other, point)[0] - before
        if any(spec.gather(bool((bad := (gain > 1) & (spec.weights > 0)).any()))):
            first = comparable(spec).response(spec.data).cells.units.place(int(bad.argmax()))
            raise DataError(
                f"hold[{name!r}] rules out what happened to {spec.weights @ bad:g} of the "
                f"{spec.family.units}, such as {first}. Narrow its condition, or check those "
                "records."
            )
    spec.cache["possible"] = True


def ridge_warnings(
    spec: Specification,
    values: Float[np.ndarray, " n"],
    root: Float[np.ndarray, "n directions"],
    flat: Float[np.ndarray, "n undetermined"],
) -> list[str]:
    """Whether two parts' mean predictors trade off. The covariance is root root' + flat flat'."""
    if not isinstance(spec.family, TradesOff) or (names := spec.family.trade_off()) is None:
        return []
    points, means = np.vstack([values, values + np.hstack([root, flat]).T]), []
    for name in names:
        predictor, own = spec.predictors[name], points[:, spec.parameters.groups[name]]
        if not own.size or not predictor.used.any():
            return []
        means.append([predictor.values(each, None).mean(where=predictor.used) for each in own])
    chance, rival = (np.array(each[1:]) - each[0] for each in means)
    sd, other = np.linalg.norm(chance), np.linalg.norm(rival)
    low, high = spec.predictors[names[0]].link.inverse(means[0][0] + np.array([-1.96, 1.96]) * sd)
    if high - low < _RIDGE_WIDTH or other < 1e-9:
        return []
    if np.linalg.norm(chance[root.shape[1] :]) > sd / 2:
        how = f"the fit has run along it to a {names[0]} that the data do not determine"
    elif (correlation := chance @ rival / sd / other) < -_RIDGE_CORRELATION:
        how = (
            f"their correlation is {correlation:.2f}, and {names[0]} could be anything from "
            f"{low:.2f} to {high:.2f}"
        )
    else:
        return []
    return [
        f"{names[0].capitalize()} and {names[1]} trade off along a ridge: {how}. Do not interpret "
        f"either alone. Give {names[0]} a value or a prior from other data, or use "
        'dynamics="trend".'
    ]


def ridge_warnings_of_draws(spec: Specification, points: Point) -> list[str]:
    values = points.thinned(200).values
    root = (values - values.mean(0)).T / len(values) ** 0.5
    return ridge_warnings(spec, values.mean(0), root, root[:, :0])


def rival_warnings(spec: Specification, found: Estimate, rival: Mode | None) -> list[str]:
    if rival is None:
        return []
    parameters, delta = spec.parameters, 2 * (found.mode.logdensity - rival.logdensity)
    values = parameters.domain.constrain(rival.unconstrained)
    se = np.linalg.norm((found.mode if delta < 0 else rival).root, axis=1)
    apart = np.abs(rival.unconstrained - found.mode.unconstrained) / np.where(se > 0, se, np.inf)
    at = int(np.argmax(apart * parameters.shown))
    if delta < 0:
        return [
            f"This is only a local maximum. The likelihood is higher, by {-delta / 2:.1f} and "
            f"rising, as {parameters.labels[at]} runs off to {values[at]:.3g} and beyond. Simplify "
            "the model, or sample() with priors."
        ]
    start = {
        parameters.labels[k]: float(f"{values[k]:.3g}")
        for k in np.flatnonzero(found.free & parameters.shown)
    }
    how = (
        f"mle(start={start}, starts=1) finds it" if len(start) <= 12 else "Try start= and starts=1"
    )
    return [
        f"The likelihood has another maximum, only {delta:.1f} AIC units worse, at which "
        f"{parameters.labels[at]} is {values[at]:.3g} and not {found.values[at]:.3g}. "
        "The data do not choose between the two, and the intervals "
        f"describe only one. Report both, or simplify the model. {how}."
    ]


class Approximation(NamedTuple):
    """How far off Laplace's approximation is at its own maximum."""

    error: float = 0.0  # the true log-likelihood less the reported one
    biased: tuple[str, ...] = ()  # parameters that it moves by much of a standard error
    worst: float = 0.0


def approximation(spec: Specification, found: Estimate) -> Approximation:
    """The error's slope along the mode's axes is the step, in standard errors, to the true mode."""
    if not found.integration.approximate:
        return Approximation()
    parameters, root = spec.parameters, found.mode.root
    # A tenth of a standard error, or of the way to anywhere if that is huge.
    steps = 0.1 / np.maximum(np.abs(root[~parameters.unbounded]).max(0, initial=0), 1)
    points = parameters.domain.constrain(found.mode.unconstrained + (root * steps).T)
    points = np.vstack([found.values, np.where(found.free, points, found.values)])
    problem = problem_of(spec, found)
    error, *moved = laplace_errors(problem, found.integration.nodes, points)
    se = np.linalg.norm(root, axis=1)
    bias = np.abs(root @ ((np.array(moved) - error) / steps)) / np.where(se > 0, se, np.inf)
    biased = [parameters.labels[at] for at in np.argsort(-bias) if bias[at] > _BIAS]
    return Approximation(float(error), tuple(biased), float(bias.max(initial=0)))


def approximation_warnings(found: Approximation) -> list[str]:
    if not found.biased:
        return []
    return [
        f"Laplace's approximation is poor here: by importance sampling, it moves "
        f"{listing(found.biased, 6)} by up to {found.worst:.1f} standard errors, and the "
        f"log-likelihood by {abs(found.error):.1f}. Each random effect rests on too few "
        "observations. Use sample(), which is exact."
    ]
