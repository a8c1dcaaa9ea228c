"""ChEES's warm-up, in which the chains tune one step and one length between them."""

import math

import numpy as np

from jaxeco.inference.mcmc.chains import Run
from jaxeco.inference.mcmc.hamiltonian import tune_chees, untuned
from jaxeco.inference.mcmc.preconditioner import adaptation_windows, learn
from jaxeco.inference.mcmc.progress import Progress
from jaxeco.runtime.meters import counting
from jaxeco.runtime.programs import Pace

_SEEN = 512  # positions in a window


def warm_together(run: Run, progress: Progress, warmup: int, rng: np.random.Generator) -> Progress:
    """With so many chains, a few iterations of each window can reshape the preconditioner."""
    positions, preconditioner = progress.chains.position, progress.preconditioner
    seed, windows = rng.integers(2**32, size=2, dtype=np.uint32), adaptation_windows(warmup)
    static, each = (run.sampler.logdensity_fn, warmup), math.ceil(_SEEN / len(positions))  # type: ignore[attr-defined]
    looks = {int(at) for ends in windows for at in np.linspace(*ends, each + 1)[1:]}
    tuning, pace, seen = untuned.fetch(None), Pace(steady=run.hardware.mesh is not None), []
    with counting(warmup, "warm-up") as meter:
        while (first := meter.done) < warmup:
            last = min(first + pace.steps, warmup, *(at for at in looks if at > first))
            with pace.timing() as taken:
                given = seed, preconditioner, run.data, tuning, np.array(last)
                positions, tuning = tune_chees.fetch(static, positions, *given)
                taken.append(last - first)
            meter.done = last
            if last in looks:
                seen.append(positions)
            if any(last == end for _, end in windows):
                preconditioner, seen = learn(preconditioner, np.vstack(seen)[None], head=True), []
    step = np.exp(tuning.log_step_size_moving_average) if warmup else tuning.step_size
    sizes = np.array([step, tuning.trajectory_length / step])
    return run.start(positions, preconditioner.centre, progress.chains.model, sizes, preconditioner)
