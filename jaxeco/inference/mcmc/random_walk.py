"""Random-walk Metropolis on BlackJAX's kernel, with a tuned step for each move."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxeco.inference.mcmc.preconditioner import Preconditioner
from jaxeco.inference.mcmc.transition import Info, LogDensity, State, StepInputs


class Moves(NamedTuple):
    """The moves of one sweep. Rows past `count` are padding."""

    entries: Bool[Any, "moves size"]
    pulls: Bool[Any, " moves"]  # whether it is a Crank-Nicolson move
    targets: Float[Any, " moves"]
    count: Int[Any, ""]
    sweeps: Int[Any, ""]  # for each draw that is kept


def plan_moves(
    preconditioner: Preconditioner, *, single: bool, thin: int | None
) -> tuple[Moves, Float[np.ndarray, " moves"]]:
    """The moves, and their first step sizes. By default a draw is about half an independent one."""
    size, head = len(preconditioner.live), len(preconditioner.root)
    in_head = preconditioner.live & (np.arange(size) < head)
    tail = preconditioner.live & ~in_head
    blocks = [np.arange(size) == at for at in np.flatnonzero(in_head)] if single else [in_head]
    blocks = [each for each in [*blocks, tail] if each.any()]
    entries = np.zeros((head + 1 if single else 2, size), bool)
    entries[: len(blocks)] = blocks
    pulls, counts = (entries & tail).any(1), np.maximum(entries.sum(1), 1)
    sweeps = thin or max(4 if single else math.ceil(2.5 * in_head.sum()) + 2, 12 * int(tail.any()))
    moves = Moves(entries, pulls, 0.234 + 0.206 / counts, np.array(len(blocks)), np.array(sweeps))
    return moves, np.where(pulls, 0.3, 2.38 / np.sqrt(counts))


@dataclass(frozen=True)
class RandomWalk:
    """Sweeps of `Moves`, which are its settings.

    Parameters take plain normal steps. The tail (random effects, say) is long and close to a
    standard normal, so it takes preconditioned Crank-Nicolson steps, whose acceptance rate does not
    fall with its length. Those leave that normal invariant, so all moves are judged by the density
    divided by it.
    """

    logdensity_fn: LogDensity

    def step(self, state: State, given: StepInputs) -> tuple[State, Info]:
        from blackjax.mcmc import random_walk

        preconditioner, moves, kernel = (
            given.preconditioner,
            given.settings,
            random_walk.build_rmh(),
        )
        head = len(preconditioner.root)

        def tail(x: Array) -> Array:
            return (x - preconditioner.centre)[head:] / preconditioner.scale

        def tilt(x: Array) -> Array:
            return (tail(x) ** 2).sum() / 2

        def tilted(x: Array) -> Array:
            return self.logdensity_fn(given.data, x) + tilt(x)

        def move(i: Array, carry: Any) -> Any:
            k = i % moves.count

            def propose(key: Array, x: Array) -> Array:
                size, noise = given.sizes[k], jax.random.normal(key, x.shape)
                keep = jnp.where(moves.pulls[k], (1 + size**2) ** -0.5, 1)
                z = keep * size * noise + (keep - 1) * jnp.pad(tail(x), (head, 0))
                return x + preconditioner.forward(z * moves.entries[k])

            moved, info = kernel(jax.random.fold_in(given.key, i), carry[0], tilted, propose)
            return moved, carry[1].at[k].add(jnp.nan_to_num(info.acceptance_rate))

        start = random_walk.RWState(state.position, state.logdensity + tilt(state.position))
        count = jnp.where(preconditioner.live.any(), moves.count * moves.sweeps, 1)
        end, accepted = jax.lax.fori_loop(0, count, move, (start, jnp.zeros_like(given.sizes)))
        state = state._replace(
            position=end.position, logdensity=end.logdensity - tilt(end.position)
        )
        return state, Info(
            accepted / moves.sweeps - moves.targets, {"acceptance_rate": accepted.sum() / count}
        )
