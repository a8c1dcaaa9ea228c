"""From a model to posterior draws: the mode, dispersed starts, and the run."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.core.family import Traits
from jaxeco.core.packing import FEW_GRADIENTS, MANY_GRADIENTS
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError
from jaxeco.inference.marginal.marginal import Integration
from jaxeco.inference.mcmc import target
from jaxeco.inference.mcmc.blockwise import Blockwise
from jaxeco.inference.mcmc.centred import centring
from jaxeco.inference.mcmc.chains import Run
from jaxeco.inference.mcmc.ensemble import warm_together
from jaxeco.inference.mcmc.hamiltonian import Chees, Nuts
from jaxeco.inference.mcmc.pilot import pilot
from jaxeco.inference.mcmc.preconditioner import (
    MAX_DENSE,
    Preconditioner,
    preconditioner_of,
)
from jaxeco.inference.mcmc.progress import Checkpoint, Record
from jaxeco.inference.mcmc.random_walk import RandomWalk, plan_moves
from jaxeco.inference.mcmc.reparameterisation import Guide, reparameterise
from jaxeco.inference.mcmc.target import Target, TargetData
from jaxeco.inference.optimise.mode import Mode
from jaxeco.inference.optimise.search import find_maxima
from jaxeco.inference.problem import Problem, build_problem
from jaxeco.runtime.devices import Hardware, accelerated

_BLIND_WARMUP, _WIDE_WARMUP = 1_000, 500
_DISPERSION = 2.0
_MANY_EFFECTS = 1_000  # with fewer, leapfrog does as well as rotating
_SAMPLERS = {"nuts": Nuts, "blocks": Blockwise, "chees": Chees, "rw": RandomWalk}


class SamplerConfig(NamedTuple):
    """The user's choices for a run, checked."""

    method: str
    draws: int
    warmup: int | None
    chains: int
    seed: int
    target_accept: float
    update: str = "block"
    thin: int | None = None


class RunOptions(NamedTuple):
    """Where a run computes and reports. None of it changes the posterior."""

    hardware: Hardware
    vectorize: bool | None
    checkpoint: Checkpoint | None = None


class Draws(NamedTuple):
    points: Point  # (chains, draws, ...)
    record: Record  # the sampler's statistics
    warmup: int
    interrupted: bool = False

    @property
    def flat(self) -> Point:
        """The points, chain after chain."""
        count = math.prod(self.points.values.shape[:2])
        return jax.tree.map(lambda each: each.reshape(count, *each.shape[2:]), self.points)


class LaplaceApproximation(NamedTuple):
    """A normal approximation to the parameters' posterior, with the random effects integrated out.

    If `mode` has not converged, it is only a place to start and a rough scale; or no scale at all,
    where `root` has no rows.
    """

    marginal: Problem
    mode: Mode
    guide: Guide | None = None  # if it is from a pilot

    @property
    def point(self) -> Point:
        return Point(self.marginal.values(self.mode.unconstrained))


def rough_integration(spec: Specification) -> Integration:
    """Enough quadrature for a mode that only guides the sampler."""
    return Integration(0 if spec.blocks is None else {1: 7, 2: 5}.get(spec.blocks.width, 1))


def approximate(
    spec: Specification,
    hardware: Hardware,
    held: Mapping[int, float],
    guide: Guide | bool | None = None,
) -> LaplaceApproximation:
    """The mode and its curvature or, where there is none (a funnel, say), the start.

    `guide` is a pilot's result, or says whether to run one. By default wide blocks get one.
    """
    if guide or (guide is None and spec.blocks is not None and spec.blocks.wide):
        problem = build_problem(spec, MANY_GRADIENTS, hardware).holding(held)
        guide, logdensity = (guide, np.nan) if isinstance(guide, Guide) else pilot(problem)
        mode = Mode(guide.unconstrained, logdensity, True, guide.root, guide.root[:, :0])
        return LaplaceApproximation(problem, mode, guide)
    parameters, marginal = spec.parameters, build_problem(spec, FEW_GRADIENTS, hardware)
    marginal = marginal.holding(held)
    start, empty = parameters.support.unconstrain(parameters.start), np.zeros((0, 0))
    if parameters.size > MAX_DENSE and not spec.predictors:
        return LaplaceApproximation(marginal, Mode(start, np.nan, False, empty, empty))
    # The effects' coordinates follow from the mode, so a checkpoint needs the same one again.
    starts = None if spec.predictors and spec.blocks is None and spec.nuisance is None else 1
    mode = find_maxima(marginal, {}, rough_integration(spec), starts, exact=False).highest
    if not mode.converged or mode.flat.size:
        # With no formulas no hierarchy is integrated out, so that may be down a funnel.
        centre = mode.unconstrained if spec.predictors else start
        mode = Mode(centre, np.nan, False, 0.3 * parameters.steps(marginal.free), empty)
    return LaplaceApproximation(marginal, mode)


def prepare(problem: Problem, laplace: LaplaceApproximation) -> tuple[TargetData, Preconditioner]:
    """The sampler's data, and its first preconditioner."""
    live, mode = target.live(problem), laplace.mode
    centre = np.pad(mode.unconstrained, (0, len(live) - len(mode.unconstrained)))
    if laplace.guide is None:
        given = reparameterise(laplace.marginal, mode.unconstrained, problem)
    else:
        given = laplace.guide.coordinates(problem, laplace.point.values)
    data = TargetData(problem.inputs, given)
    return data, preconditioner_of(centre, problem.pad(mode.root) if len(mode.root) else None, live)


def new_run(
    sampler: Any,
    problem: Problem,
    data: TargetData,
    settings: Any,
    config: SamplerConfig,
    options: RunOptions,
) -> tuple[Run, np.random.Generator]:
    """A run, and the generator for its starting points. Each chain's seed is its own."""
    streams = np.random.SeedSequence(config.seed).spawn(config.chains + 1)
    seeds = np.array([stream.generate_state(2) for stream in streams[1:]])
    vectorize, coordinates = options.vectorize, target.coordinates(problem)
    if vectorize is None:
        vectorize = accelerated()
    if options.hardware.mesh is None:
        with jax.enable_x64(True):
            data, settings = jax.device_put((data, settings))
    run = Run(sampler, data, coordinates, settings, seeds, options.hardware, vectorize)
    return run, np.random.default_rng(streams[0])


def scatter(
    preconditioner: Preconditioner, rng: np.random.Generator, chains: int
) -> Float[np.ndarray, "chains size"]:
    """Offsets from the centre, wider than the posterior so that R-hat can tell."""
    z = rng.normal(size=(chains, len(preconditioner.live)))
    z[:, : len(preconditioner.root)] *= _DISPERSION
    return preconditioner.forward(z)


def warmup_for(spec: Specification, config: SamplerConfig, laplace: LaplaceApproximation) -> int:
    if config.warmup is not None:
        return config.warmup
    wide = laplace.guide is not None and spec.blocks is not None and spec.blocks.wide
    blind = not laplace.mode.converged
    # Blocks that move alone tune sooner than they would together.
    usual = (Traits() if config.method == "blocks" else spec.family.traits).warmup
    return max(usual, _BLIND_WARMUP * blind, _WIDE_WARMUP * wide)


def repeat(spec: Specification, config: SamplerConfig, held: Mapping[int, float]) -> Draws:
    """With every parameter held, each draw has the same values."""
    shape = config.chains, config.draws, spec.parameters.size
    points = Point(np.broadcast_to(spec.parameters.starting(held), shape))
    return Draws(points, {}, config.warmup or 0)


def sample(
    spec: Specification,
    config: SamplerConfig,
    options: RunOptions,
    held: Mapping[int, float],
    laplace: LaplaceApproximation,
) -> Draws:
    """Draws by NUTS, alone or block by block; by ChEES; or by a random walk."""
    problem = build_problem(spec, MANY_GRADIENTS, options.hardware).holding(held)
    data, preconditioner = prepare(problem, laplace)
    density, warmup = Target(problem.structure), warmup_for(spec, config, laplace)
    settings: Any = np.array(config.target_accept)
    sizes = np.array(
        [1.2 * preconditioner.live.sum() ** -0.25] + ([1.0] if config.method == "chees" else [])
    )
    if config.method == "rw":
        settings, sizes = plan_moves(
            preconditioner, single=config.update == "single", thin=config.thin
        )
    if config.method == "blocks" and spec.blocks is not None:
        assert data.reparameterisation is not None
        sizes = np.full(1 + len(spec.blocks.members), 0.5)
        settings = settings, centring(problem, data.reparameterisation, laplace.mode.root)
    sampler = _SAMPLERS[config.method](density)
    if config.method == "nuts" and laplace.mode.converged and spec.effect_count >= _MANY_EFFECTS:
        sampler = Nuts(density, rotating=True)
    given = data.reparameterisation and data.reparameterisation.giving_way(spec)
    data = data._replace(reparameterisation=given)
    run, rng = new_run(sampler, problem, data, settings, config, options)
    try:
        progress = run.resume(options.checkpoint, preconditioner, len(sizes))
    except DataError:
        if given is None or given.confounding is None:
            raise
        # In chains that began in format 1 or 2, no effect gives way to the factors.
        given = given._replace(confounding=None)
        run = run._replace(data=run.data._replace(reparameterisation=given))
        progress = run.resume(options.checkpoint, preconditioner, len(sizes))
    if progress is None:
        positions = preconditioner.centre + scatter(preconditioner, rng, config.chains)
        progress = run.start(
            positions,
            preconditioner.centre,
            np.zeros((config.chains, 0), bool),
            sizes,
            preconditioner,
        )
        if config.method == "chees":
            progress = warm_together(run, progress, warmup, rng)
    record, interrupted = run.finish(
        progress,
        0 if config.method == "chees" else warmup,
        config.draws,
        adapt_head=True,
        checkpoint=options.checkpoint,
    )
    del record["model"]
    points = target.points(problem, given, record.pop("position"), problem.pad(problem.free))
    return Draws(points, record, warmup, interrupted)
