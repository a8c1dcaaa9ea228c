"""The highest of a likelihood's maxima, sought from several starts.

A model with a latent state can explain the same data in two ways: as few occupied sites where the
species is easily found, or as many where it is not. Each is a local maximum.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.core.nesting import nesting
from jaxeco.core.packing import FEW_GRADIENTS
from jaxeco.core.protocols import StudyTerm
from jaxeco.core.specification import Specification
from jaxeco.core.support import Support
from jaxeco.errors import DataError
from jaxeco.inference.marginal.marginal import Integration
from jaxeco.inference.optimise.lbfgs import Minimum
from jaxeco.inference.optimise.mode import Mode, Optimiser, Steps
from jaxeco.inference.problem import Problem, build_problem

MAX_PARAMETERS = 5_000
RIVAL = 2.0  # of log-likelihood, which is 4 of AIC
_PATIENCE = 80  # evaluations; a longer search goes on faster along the Hessian's axes
_POLISHED = 4
_ROUGH = 1e-3  # the slope at which a search that only looks for other maxima stops
_FEW_PARAMETERS = 12  # more have more maxima, and get more starts in proportion
_SAME = 1e-3  # of log-likelihood
_SMALL, _SUBSAMPLE, _LARGE = 50_000, 12_000, 150_000  # values of the predictors
_FARTHEST, _HEADROOM = 2.0, 3.0  # that a start, and a search from it, raise a value's log
_FINITE = 8.0  # steps from the start, beyond which a subsample's maximum is on a boundary
_DIVERGED = 40.0  # steps, beyond which a predictor is a step function; a boundary is reached sooner


class Maxima(NamedTuple):
    highest: Mode
    rival: (
        Mode | None
    )  # an interior one that is nearly as high, or a higher point on the way to none


def origin(problem: Problem, start: dict[int, float]) -> tuple[Float[np.ndarray, " n"], Steps]:
    """The family's start with the user's values in it, and steps in the free parameters."""
    parameters, free = problem.spec.parameters, problem.free
    if parameters.size > MAX_PARAMETERS:
        raise DataError(
            f"At most {MAX_PARAMETERS:,} parameters can be maximised over. Use sample()."
        )
    held = {int(at): float(problem.inputs.held[at]) for at in np.flatnonzero(~free)}
    support = Support(*(ends[: parameters.size] for ends in problem.inputs.support))
    centre = support.unconstrain(parameters.starting(start | held))
    # A coefficient that a prior bounds moves on a logit or log scale of its own.
    coefficient = parameters.unbounded
    return centre, parameters.steps(free) / np.where(coefficient, support.slope(centre), 1)[:, None]


def _dispersed(
    spec: Specification, centre: np.ndarray, steps: Steps, count: int
) -> Float[np.ndarray, "count n"]:
    """Starts in opposite pairs, near and far by turns. They are the same in every run."""
    k, free = np.arange(count), steps.shape[1]
    z = np.random.default_rng(0).normal(size=((count + 1) // 2, free))[k // 2]
    size = np.array([2.0, -2.0, 4.0, -4.0])[k % 4] / max(free, 1) ** 0.25
    moves = (size[:, None] * z) @ steps.T
    for name, predictor in spec.predictors.items():
        if predictor.link.name == "log" and count:
            at = spec.parameters.groups[name]
            eta = moves[:, at] @ predictor.to_standard.T @ predictor.standard.matrix
            reach = np.max(spec.gather(eta.max(1, initial=0)), axis=0)
            moves[:, at] /= np.maximum(reach / _FARTHEST, 1)[:, None]
    return centre + moves


def _capped(
    problem: Problem, unconstrained: Float[np.ndarray, " n"], headroom: float = _HEADROOM
) -> Problem:
    """The problem without abundances far above these, which would take long to sum over."""
    spec, values, highest = problem.spec, problem.values(unconstrained), []
    for view in spec.views.values():
        if (name := view.family.traits.summed) is not None:
            predictor = view.predictors[name]
            eta = predictor.values(values[view.parameters.groups[name]], None)[predictor.used]
            highest += spec.gather(float(eta.max(initial=0)))
    if not highest:
        return problem
    ceiling = max(highest) + headroom + 3 * bool(spec.effects)
    return problem._replace(inputs=problem.inputs._replace(ceiling=np.array(ceiling)))  # type: ignore[arg-type]


def _work(problem: Problem, integration: Integration) -> int:
    """About how many values of the predictors one gradient passes over."""
    spec, (nodes, nested) = problem.spec, integration
    cells = sum(math.prod(x.shape) for x in problem.structure.parts) + len(problem.inputs.weights)
    split = nesting(spec) if nested else None
    if (blocks := (spec if split is None else split.shared.spec).blocks) is None:
        return cells
    reach, width = blocks.touched.shape[1], blocks.width
    if blocks.wide:
        return _SMALL * 1_000  # the algebra is slow at any size
    if nested:
        return cells * 30 * reach * nodes
    return cells * (30 * reach + min(nodes**width, 10**6)) + blocks.members.size * width**2 // 100


def _is_at(position: Float[np.ndarray, " n"], logdensity: float, mode: Mode) -> bool:
    """Whether a point is below a mode and within a standard error of it, or on the same ridge."""
    if mode.flat.size and abs(logdensity - mode.logdensity) < _SAME:
        return True
    axes = np.hstack([mode.root, mode.flat])
    distance = np.linalg.lstsq(axes, position - mode.unconstrained, rcond=0)[0]
    near = np.linalg.norm(distance[: mode.root.shape[1]]) < 1
    return bool(near and logdensity < mode.logdensity + _SAME)


def _usable(tries: list[Minimum]) -> list[Minimum]:
    """Best first."""
    finite = (each for each in tries if np.isfinite([each.value, *each.gradient]).all())
    return sorted(finite, key=lambda each: each.value)


def _lead_from_subsample(
    problem: Problem, mode: Mode, starts: np.ndarray, steps: Steps, share: float
) -> list[Minimum]:
    """A search of all the data from another maximum of a subsample, if that has a good one."""
    units = len(problem.spec.weights)
    chosen = np.random.default_rng(0).choice(units, math.ceil(share * units), replace=False)
    spec = problem.spec.only(np.sort(chosen))
    few = build_problem(spec, FEW_GRADIENTS._replace(entries=0), problem.hardware, as_is=True)
    few = few if problem.inputs.prior_weight else few.without_priors()
    held = {int(at): float(problem.inputs.held[at]) for at in np.flatnonzero(~problem.free)}
    optimiser = Optimiser(_capped(few.holding(held), mode.unconstrained))
    same = optimiser.maximise(mode.unconstrained, steps, _PATIENCE, _ROUGH)
    own = mode._replace(
        unconstrained=same.position, logdensity=-same.value, root=mode.root / math.sqrt(share)
    )
    tries = optimiser.maximise_elsewhere(own, starts, steps, _PATIENCE, _ROUGH)
    for each in _usable(tries):
        apart, out = (
            np.abs(np.linalg.lstsq(steps, each.position - other)[0]).max(initial=0)
            for other in (same.position, starts.mean(0))
        )
        settled = each.evaluations < _PATIENCE and apart > 0.5 and out < _FINITE
        if settled and not each.value > same.value + 2 * RIVAL:
            return [
                Optimiser(_capped(problem, mode.unconstrained)).maximise(
                    each.position, steps, _PATIENCE
                )
            ]
    return []


def find_maxima(
    problem: Problem,
    start: dict[int, float],
    integration: Integration,
    starts: int | None,
    *,
    exact: bool,
) -> Maxima:
    """The maximum over the problem's free parameters.

    By default small data get the family's number of `starts`. Large data get one, and the others
    search a subsample; where there can be none, they get as many as cost about the same.
    """
    (centre, steps), family = origin(problem, start), problem.spec.family
    work, share = max(problem.spec.gather(_work(problem, integration))), 1.0
    # Second derivatives of large data fill more memory than twice as many gradients take time.
    cheap = work < _LARGE and not family.traits.differenced
    second = exact and (cheap or problem.hardware.dtype == "float32")
    optimiser = Optimiser(problem, integration, exact=second)
    if starts is None:
        usual = family.traits.starts
        wanted = usual * max(steps.shape[1] / _FEW_PARAMETERS, 1) if usual > 1 else 1
        starts = int(np.clip(usual * _SMALL // work, 1, wanted))
        divisible = family.traits.separable and not isinstance(family, StudyTerm)
        large = work > 2 * _SUBSAMPLE and usual > 1
        if large and divisible and not integration.nodes and problem.hardware.mesh is None:
            starts, share = 1, _SUBSAMPLE / work
    if second:
        optimiser.compile()
    budget = _PATIENCE + steps.shape[1]
    if exact and not second:
        first = optimiser.maximise(centre, steps, brief := _PATIENCE // 2)
        first = optimiser.preconditioned(first, steps) if first.evaluations >= brief else first
    else:
        first = optimiser.maximise(centre, steps, *([budget] if exact or starts > 1 else []))
    mode = optimiser.mode(first, steps) if _usable([first]) else None
    base = centre if mode is None else mode.unconstrained
    if share < 1 and mode is not None:
        others = _dispersed(problem.spec, centre, steps, family.traits.starts // 2)
        tries = _lead_from_subsample(problem, mode, others, steps, share)
    else:
        others = _dispersed(problem.spec, centre, steps, starts - 1)
        capped = Optimiser(_capped(problem, base), integration)
        # With effects each evaluation is costly, and a search that leads anywhere new is polished.
        rough = [_ROUGH] if integration.nodes else []
        tries = capped.maximise_elsewhere(mode, others, steps, budget, *rough)
    if mode is None and not _usable(tries):
        raise DataError(
            "The data are impossible, or the likelihood is not finite, at the starting values. "
            "Check any fixed values, priors and offsets, or give others with start={label: value}."
        )
    finisher = Optimiser(_capped(problem, base, 2 * _HEADROOM), integration, exact=second)
    return _sorted_out(mode or optimiser.mode(_usable(tries)[0], steps), tries, finisher, steps)


def _has_diverged(new: Mode, first: Mode, steps: Steps) -> bool:
    """Whether it has run off from an interior maximum, as by making one outlying site empty.

    Small data often have such a point. It is more likely, but estimates nothing.
    """
    if first.flat.size or not first.converged or not new.flat.size:
        return False
    return (
        np.abs(np.linalg.lstsq(steps, new.unconstrained - first.unconstrained)[0]).max() > _DIVERGED
    )


def _sorted_out(highest: Mode, tries: list[Minimum], finisher: Optimiser, steps: Steps) -> Maxima:
    """The first maximum keeps its place unless a search that converges really beats it."""
    others, polished = list[Mode](), 0
    for each in _usable(tries):
        if polished == _POLISHED or -each.value < highest.logdensity - RIVAL:
            break
        if any(_is_at(each.position, -each.value, mode) for mode in (highest, *others)):
            continue
        new, polished = finisher.mode(each, steps, _PATIENCE), polished + 1
        higher = new.logdensity > highest.logdensity + _SAME
        real = new.converged and not _has_diverged(new, highest, steps)
        if higher and (real or not highest.converged):
            highest, new = new, highest
        # `_is_at` takes no account of distance along a flat direction.
        alike = (x for x in (highest, *others) if not new.converged or x.flat.size <= new.flat.size)
        if not any(_is_at(*new[:2], mode) for mode in alike):
            others.append(new)

    def is_rival(mode: Mode) -> bool:
        determined = mode.converged and mode.flat.size < max(highest.flat.size, 1)
        return mode.logdensity > highest.logdensity + (-RIVAL if determined else 0.1)

    rival = max(filter(is_rival, others), key=lambda mode: mode.logdensity, default=None)
    return Maxima(highest, rival)
