"""BlackJAX's NUTS and ChEES-HMC, in the preconditioner's whitened coordinates z."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jaxeco.inference.mcmc import rotation
from jaxeco.inference.mcmc.preconditioner import Preconditioner
from jaxeco.inference.mcmc.transition import Info, LogDensity, State, StepInputs
from jaxeco.runtime.programs import Program

MAX_DEPTH = 10
# ChEES's. The longest jittered trajectory that does best on a standard normal is about 2.25.
_FIRST_STEP, _FIRST_LENGTH = 0.1, 2.25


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


def _jitter(iteration: Array) -> Array:
    from blackjax.mcmc import dynamic_hmc

    return dynamic_hmc.halton_sequence(iteration % 2**20, 20)


@dataclass(frozen=True)
class Chees:
    """HMC with a jittered length that all chains share, so that vectorised chains never wait.

    Its two "step sizes" are the step and the mean number of steps, as `tune_chees` set them.
    """

    logdensity_fn: LogDensity

    def move(self, state: State, given: StepInputs) -> tuple[State, Any]:
        from blackjax.mcmc import hmc

        length = jnp.ceil(_jitter(given.iteration) * given.sizes[1]).astype(int).clip(1)
        return _hmc_step(self.logdensity_fn, state, given, hmc.build_kernel(), length)

    def step(self, state: State, given: StepInputs) -> tuple[State, Info]:
        state, info = self.move(state, given)
        return state, Info(jnp.zeros(2), _stats(info, given))


def _adaptation() -> tuple[Any, Callable[..., Any]]:
    """ChEES's first state, and its update (Hoffman, Radul and Sountsov 2021)."""
    import optax
    from blackjax.adaptation import chees_adaptation as chees

    adam, rate = optax.adam(0.25, b1=0, b2=0.95), chees.OPTIMAL_TARGET_ACCEPTANCE_RATE
    init, update = chees.base(_jitter, lambda i: i + 1, adam, rate, 0.5, 2**MAX_DEPTH)
    return init(jnp.zeros((), int), _FIRST_STEP)._replace(trajectory_length=_FIRST_LENGTH), update


@functools.partial(Program, brief=lambda static: True)
def untuned(static: None) -> Any:
    return _adaptation()[0]


@Program
def tune_chees(
    static: tuple[LogDensity, int],
    positions: Float[Array, "chains size"],
    seed: UInt32[Array, "2"],
    preconditioner: Preconditioner,
    data: Any,
    tuning: Any = None,
    last: Int[Array, ""] | float = math.inf,
) -> tuple[Array, Any]:
    """Warm all chains up together, from where `tuning` stands to `last` or to the end."""
    (logdensity_fn, warmup), (fresh, update) = static, _adaptation()
    key, sampler = jax.random.wrap_key_data(seed, impl="threefry2x32"), Chees(logdensity_fn)

    def step(i: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        positions, tuning = carry
        sizes = jnp.stack([tuning.step_size, tuning.trajectory_length / tuning.step_size])

        def move(position: Array, key: Array) -> tuple[State, Any]:
            # Afresh each time, so that where the warm-up is cut changes no digit.
            density = jax.value_and_grad(logdensity_fn, 1)(data, position)
            state = State(position, *density, None, None)
            return sampler.move(state, StepInputs(key, i, sizes, preconditioner, data, None))

        keys = jax.random.split(jax.random.fold_in(key, i.astype(jnp.uint32)), len(positions))
        moved, info = jax.vmap(move)(positions, keys)
        z, end = preconditioner.whiten(positions - preconditioner.centre), info.proposal
        outcome = info.acceptance_rate, info.is_divergent, jnp.ones_like(z[0])
        return moved.position, update(tuning, z + end.position, end.momentum, z, *outcome)

    tuning = tuning or fresh
    span = tuning.random_generator_arg, jnp.minimum(last, warmup).astype(int)
    return jax.lax.fori_loop(*span, step, (positions, tuning))
