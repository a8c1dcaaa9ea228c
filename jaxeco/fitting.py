"""What `Model`'s methods share: checked options, and a run at a fine enough resolution."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco.core.evaluation import cells
from jaxeco.core.nesting import nesting
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError, flag, fraction, listing, whole
from jaxeco.inference.marginal import nested, quadrature
from jaxeco.inference.marginal.marginal import Integration
from jaxeco.inference.mcmc.sampling import (
    Draws,
    LaplaceApproximation,
    RunOptions,
    SamplerConfig,
    approximate,
)
from jaxeco.inference.possible import require_possible
from jaxeco.inference.problem import choose_hardware, on_device
from jaxeco.inference.refinement import fit_with_refinement
from jaxeco.runtime.meters import working
from jaxeco.storage.checkpoints import CheckpointFile

_MAX_NUMBERS = 1_000_000_000
_MANY_RECORDS = 3_000  # cells of a unit


def _usual_accept(spec: Specification, method: str) -> float:
    """A flat prior with one end leaves a long tail and a steep wall on the log scale."""
    priors = spec.parameters.priors.values()
    walled = any(
        each.improper and np.isfinite([each.lower, each.upper]).sum() == 1 for each in priors
    )
    return max(0.95 * walled, 0.8 if method == "blocks" else spec.family.traits.accept)


def checked_config(
    spec: Specification, method: str, draws: Any, warmup: Any, chains: Any, seed: Any, accept: Any
) -> SamplerConfig:
    together = method == "chees"
    config = SamplerConfig(
        method,
        whole("draws", draws),
        None if warmup is None else whole("warmup", warmup, least=20 * together, most=10**8),
        whole("chains", chains, least=1 + together, most=100_000),
        whole("seed", seed, least=0),
        _usual_accept(spec, method) if accept is None else fraction("target_accept", accept),
    )
    size = spec.parameters.size + 16 + (0 if spec.blocks is None else spec.blocks.members.size)
    if config.draws * config.chains * size > _MAX_NUMBERS:
        raise DataError(
            f"draws={config.draws:,} of chains={config.chains:,} would hold more than "
            f"{_MAX_NUMBERS:,} numbers. Ask for fewer draws."
        )
    return config


def checked_options(spec: Specification, dtype: Any, devices: Any, vectorize: Any) -> RunOptions:
    return RunOptions(choose_hardware(spec, dtype, devices), flag("vectorize", vectorize))


@contextlib.contextmanager
def running(
    what: str, spec: Specification, progress: Any, devices: Any = None, chains: int | None = None
) -> Iterator[None]:
    """Round a fit: its meter and its device. Maximum likelihood with effects is the host's work."""
    copies = chains or int(spec.blocks is None)
    with working(what, flag("progress", progress)), on_device(spec, devices, copies):
        yield


def open_checkpoint(
    path: Any, spec: Specification, config: SamplerConfig, **call: Any
) -> tuple[SamplerConfig, CheckpointFile | None]:
    """A run that NUTS began goes on with NUTS, though blocks would now be chosen."""
    if path is None:
        return config, None
    try:
        return config, CheckpointFile.open(path, spec, config, **call)
    except DataError:
        if config.method != "blocks":
            raise
    return open_checkpoint(path, spec, config._replace(method="nuts"), **call)


def run_chains(
    spec: Specification,
    options: RunOptions,
    held: Mapping[int, float],
    checkpoint: CheckpointFile | None,
    draw: Callable[[Specification, RunOptions, LaplaceApproximation], Draws],
    *,
    piloted: bool | None = None,
) -> tuple[Specification, Draws]:
    """Refine the model at its mode, unless a checkpoint has, and then at its draws."""
    require_possible(spec)
    resumed = checkpoint is not None and checkpoint.snapshot is not None

    def guided(spec: Specification) -> LaplaceApproximation:
        stored = checkpoint and checkpoint.at(spec)
        guide = (stored.guide or False) if stored and stored.snapshot else piloted
        return approximate(spec, options.hardware, held, guide)

    first, laplace = fit_with_refinement(
        spec if checkpoint is None else checkpoint.spec,
        guided,
        lambda laplace: None if resumed else laplace.point.at(None),
    )

    def run(spec: Specification) -> Draws:
        own = laplace if spec is first else guided(spec)
        stored = checkpoint and replace(checkpoint.at(spec), guide=own.guide)
        return draw(spec, options._replace(checkpoint=stored), own)

    def finished(draws: Draws) -> Point | None:
        return None if draws.interrupted else draws.flat

    result = fit_with_refinement(first, run, finished)
    if checkpoint is not None:
        checkpoint.warn_if_behind()
    return result


def integration_for(spec: Specification, nodes: int | None) -> Integration:
    """How maximum likelihood treats the random effects, if the model allows it at all."""
    if reason := spec.about.no_maximum:
        raise DataError(f"mle: {reason} Use sample().")
    blocks = spec.blocks
    if blocks is None:
        if nodes is not None:
            raise DataError("nodes: this model has no random effects to integrate. Leave it out.")
        return Integration()
    count = None if nodes is None else whole("nodes", nodes, most=100)
    if count is None and (usual := quadrature.default_nodes(blocks.width)) > 1:
        return Integration(usual)
    if count is not None and count**blocks.width <= quadrature.MAX_NODES:
        return Integration(count)
    # An effect that rests on thousands of records is nearly normal, and its nodes would cost most.
    rich = max(spec.gather(cells(spec) // len(spec.weights))) > _MANY_RECORDS
    split = None if rich and count is None else nesting(spec)
    if split and split.own.spec.blocks and split.shared.spec.blocks:
        return Integration(count or nested.NODES[split.own.spec.blocks.width], nested=True)
    if count is None:
        return Integration(1)
    raise DataError(
        f"nodes={nodes}: {blocks.width} random effects must be integrated together here, which "
        f"would take more than {quadrature.MAX_NODES:,} points. Use fewer, or 1 for Laplace."
    )


def values_for_all(spec: Specification, coef: Any) -> Float[np.ndarray, " n"]:
    """The parameter vector, from a value for every label."""
    parameters = spec.parameters
    if hasattr(coef, "items"):
        # A fit's `coef` also holds what the family derives from the parameters.
        derived = spec.variables
        coef = {
            k: v
            for k, v in coef.items()
            if k in parameters.labels or str(k).split("[")[0] not in derived
        }
    given = parameters.read_values(coef, "coef")
    if missing := [
        label for label in parameters.shown_labels if parameters.labels.index(label) not in given
    ]:
        raise DataError(f"coef lacks {listing(missing)}. Give a value for every label.")
    return np.array([given.get(at, start) for at, start in enumerate(parameters.start)])
