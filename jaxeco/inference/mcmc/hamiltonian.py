"""BlackJAX's NUTS and ChEES-HMC, in the preconditioner's whitened coordinates z."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from jaxeco.inference.mcmc import rotation
from jaxeco.inference.mcmc.preconditioner import MAX_DENSE, Preconditioner
from jaxeco.inference.mcmc.transition import Info, LogDensity, State, StepInputs
from jaxeco.runtime.programs import Program

MAX_DEPTH = 10


def _hmc_step(
    logdensity_fn: LogDensity,
    state: State,
    given: StepInputs,
    kernel: Callable[..., Any],
    length: Any,
) -> tuple[State, Any]:
    """One Hamiltonian transition of the displacement z. Only live entries get momentum."""
    from blackjax.mcmc import hmc, metrics

    preconditioner = given.preconditioner

    def logdensity(z: Array) -> Array:
        return logdensity_fn(given.data, state.position + preconditioner.forward(z))

    unit = metrics.default_metric(jnp.ones_like(state.position))
    metric = unit._replace(
        sample_momentum=lambda *args: unit.sample_momentum(*args) * preconditioner.live
    )
    start = hmc.HMCState(
        jnp.zeros_like(state.position),
        state.logdensity,
        preconditioner.gradient_in_z(state.gradient),
    )
    end, info = kernel(given.key, start, logdensity, given.sizes[0], metric, length)
    moved = state._replace(
        position=state.position + preconditioner.forward(end.position),
        logdensity=end.logdensity,
        gradient=preconditioner.gradient_in_x(end.logdensity_grad),
    )
    return moved, info


def _stats(info: Any, given: StepInputs) -> dict[str, Array]:
    return {
        "diverging": info.is_divergent,
        "acceptance_rate": jnp.nan_to_num(info.acceptance_rate),
        "energy": info.energy,
        "n_steps": info.num_integration_steps,
        "step_size": given.sizes[0],
    }


@dataclass(frozen=True)
class Nuts:
    """The No-U-Turn sampler. Its setting is the target acceptance rate."""

    logdensity_fn: LogDensity
    rotating: bool = False  # whether the integrator is that of `rotation`, or leapfrog

    def step(self, state: State, given: StepInputs) -> tuple[State, Info]:
        from blackjax.mcmc import nuts

        kernel, sizes, whitening = nuts.build_kernel(), given.sizes, given.preconditioner
        if self.rotating:
            origin = whitening.whiten(state.position - whitening.centre)
            kernel = nuts.build_kernel(rotation.integrator(jnp.where(whitening.live, origin, 0)))
            given = given._replace(sizes=jnp.minimum(sizes, rotation.LONGEST_STEP))
        state, info = _hmc_step(self.logdensity_fn, state, given, kernel, MAX_DEPTH)
        stats = _stats(info, given) | {"tree_depth": info.num_trajectory_expansions}
        # A size past its cap would drift upward for ever, and take as long to come back.
        rate = jnp.where(sizes > 2 * given.sizes, 0.5, stats["acceptance_rate"])
        return state, Info(rate - given.settings, stats)


@dataclass(frozen=True)
class Chees:
    """HMC with a jittered length that all chains share, so that vectorised chains never wait.

    Its two "step sizes" are the step and the mean number of steps, as `tune_chees` set them.
    """

    logdensity_fn: LogDensity

    def step(self, state: State, given: StepInputs) -> tuple[State, Info]:
        from blackjax.mcmc import dynamic_hmc, hmc

        jitter = dynamic_hmc.halton_sequence(given.iteration % 2**20, 20)
        length = jnp.ceil(jitter * given.sizes[1]).astype(int).clip(1)
        state, info = _hmc_step(self.logdensity_fn, state, given, hmc.build_kernel(), length)
        return state, Info(jnp.zeros(2), _stats(info, given))


@Program
def tune_chees(
    static: tuple[LogDensity, int],
    positions: Float[Array, "chains size"],
    seed: UInt32[Array, "2"],
    preconditioner: Preconditioner,
    data: Any,
) -> tuple[Array, Array, Array]:
    """Warm all chains up together. Gives their positions, a rescaling of z, and the two sizes."""
    import blackjax
    import optax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    logdensity_fn, warmup = static

    def logdensity(z: Array) -> Array:
        idle = jnp.where(preconditioner.live, 0, z)
        return (
            logdensity_fn(data, preconditioner.centre + preconditioner.forward(z)) - idle @ idle / 2
        )

    adaptation = blackjax.chees_adaptation(
        logdensity,
        len(positions),
        adaptation_info_fn=get_filter_adapt_info_fn(),
        mass_matrix_estimation="diagonal",
        # Its floor on the trajectory's length keeps a matrix of unknowns by unknowns.
        _length_floor=positions.shape[1] <= MAX_DENSE,
    )
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    start = preconditioner.whiten(positions - preconditioner.centre)
    (states, tuned), _ = adaptation.run(key, start, 0.3, optax.adam(0.025, b1=0, b2=0.95), warmup)
    sizes = jnp.stack([tuned["step_size"], tuned["integration_steps_params"][0]])
    positions = preconditioner.centre + preconditioner.forward(states.position)
    return positions, jnp.sqrt(tuned["inverse_mass_matrix"]), sizes
