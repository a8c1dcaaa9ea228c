"""From a model and its terms to draws over models, with a check on terms that never moved."""

import itertools
import math

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.candidates import Candidates
from jaxeco.core.packing import MANY_GRADIENTS
from jaxeco.core.specification import Specification
from jaxeco.inference.mcmc import sampling, target
from jaxeco.inference.mcmc.sampling import Draws, LaplaceApproximation, RunOptions, SamplerConfig
from jaxeco.inference.problem import Problem, build_problem
from jaxeco.inference.selection.jumps import Jump, Space
from jaxeco.runtime.devices import Hardware


def _held(terms: Candidates, model: Bool[np.ndarray, " terms"]) -> dict[int, float]:
    return {int(at): 0.0 for at in np.flatnonzero(~terms.free(model))}


def _approximation(problem: Problem, laplace: LaplaceApproximation) -> tuple[np.ndarray, ...]:
    """A mode, where each parameter would read 0, and a root of the precision, all padded."""
    support, free = problem.spec.parameters.support, laplace.marginal.free
    centre, precision_root = laplace.mode.unconstrained, np.eye(problem.size)
    zero, at = centre - support.constrain(centre) / support.slope(centre), np.flatnonzero(free)
    precision_root[np.ix_(at, at)] = np.linalg.inv(laplace.mode.root[at])
    return problem.pad(centre), problem.pad(np.where(free, zero, centre)), precision_root


def _starts(
    terms: Candidates, start: str, chains: int, rng: np.random.Generator
) -> Bool[np.ndarray, "chains terms"]:
    """By default the smallest model, the largest, and then models at random."""
    models = rng.uniform(size=(chains, len(terms.prior))) < 0.5
    models[:1], models[1:2] = False, True
    if start != "dispersed":
        models[:] = start == "full"
    models |= terms.prior == 1
    return models & ~(~models @ terms.needs.T)


def select(
    spec: Specification,
    terms: Candidates,
    start: str,
    config: SamplerConfig,
    options: RunOptions,
    laplace: LaplaceApproximation,
) -> Draws:
    """Draws of the model, in `record["model"]`, and of its parameters; the others are 0."""
    problem = build_problem(spec, MANY_GRADIENTS, options.hardware)
    data, preconditioner = sampling.prepare(problem, laplace)
    count, switches, open_ = len(terms.prior), len(terms.switches), terms.prior < 1
    approximations = []
    for setting in itertools.product([False, True], repeat=switches):
        held = _held(terms, np.array([True] * (count - switches) + list(setting)))
        variant = sampling.approximate(spec, options.hardware, held) if held else laplace
        approximations.append(_approximation(problem, variant))
    weight = np.array([0] * (count - switches) + [2**k for k in reversed(range(switches))])
    # A switch that is forced on leaves only the approximations that have it.
    mode, zero, precision_root = map(
        np.stack, zip(*approximations[weight[~open_].sum() :], strict=True)
    )
    space = Space(
        problem.pad(terms.owns[open_].T).T.copy(),
        terms.needs[np.ix_(open_, open_)],
        np.log([1 - terms.prior[open_], terms.prior[open_]]),
        weight[open_],
        mode,
        zero,
        precision_root,
        np.array(config.target_accept),
    )
    sampler = Jump(target.Target(problem.structure))
    run, rng = sampling.new_run(sampler, problem, data, space, config, options)
    progress = run.resume(options.checkpoint, preconditioner, 1)
    warmup = sampling.warmup_for(spec, config, laplace)
    if progress is None:
        models = _starts(terms, start, config.chains, rng)
        anchors = np.tile(preconditioner.centre, (config.chains, 1))
        positions = anchors + sampling.scatter(preconditioner, rng, config.chains)
        for anchor, position, model in zip(anchors, positions, models, strict=True):
            own = sampling.approximate(spec, options.hardware, _held(terms, model)).mode
            anchor[: spec.parameters.size] = own.unconstrained
            position[: spec.parameters.size] = own.unconstrained + own.root @ rng.normal(
                size=own.root.shape[1]
            )
        sizes = np.array([preconditioner.live.sum() ** -0.25])
        progress = run.start(positions, anchors, models[:, open_], sizes, preconditioner)
    record, interrupted = run.finish(
        progress,
        warmup,
        config.draws,
        adapt_head=False,
        checkpoint=options.checkpoint,
    )
    models = np.ones((*record["model"].shape[:2], count), bool)
    models[..., open_] = record["model"]
    record["model"] = models
    free = problem.pad(terms.free(models).T).T
    points = target.points(problem, data.reparameterisation, record.pop("position"), free)
    return Draws(points, record, warmup, interrupted)


def rough_log_odds(
    spec: Specification,
    terms: Candidates,
    hardware: Hardware,
    model: Bool[np.ndarray, " terms"],
    flips: list[int],
) -> Float[np.ndarray, " flips"]:
    """Laplace's log odds of each model one flip from `model`, against it. NaN if unknown."""

    def log_weight(model: np.ndarray) -> float:
        if (model & (~model @ terms.needs.T)).any():
            return -math.inf
        mode = sampling.approximate(spec, hardware, _held(terms, model)).mode
        if not mode.converged:
            return math.nan
        root = mode.root[terms.free(model)]
        prior = np.where(model, terms.prior, 1 - terms.prior)[~(~model @ terms.needs.T)]
        volume = np.linalg.slogdet(root)[1] + len(root) * math.log(math.tau) / 2
        return mode.logdensity + volume + np.log(prior).sum()

    base = log_weight(model) if flips else 0.0
    return np.array([log_weight(model ^ (np.arange(len(model)) == k)) - base for k in flips])
