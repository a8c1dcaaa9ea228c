"""Hamiltonian moves within Gibbs, for random effects that fall into many independent blocks.

Given the parameters the blocks are independent. So all take a few leapfrog steps at once, each with
its own step size, and each is accepted or rejected alone: one rare species no longer sets the step
of all the rest. Another move takes the parameters, with the coordinates e held, which carries the
effects along; see `reparameterisation`. Each leaves the posterior invariant.
Where the groups have much data, the move in `centred` takes the parameters in its place.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.core.specification import Specification
from jaxeco.inference.mcmc.centred import centred_move
from jaxeco.inference.mcmc.target import Target
from jaxeco.inference.mcmc.transition import Info, State, StepInputs

_FEWEST_BLOCKS, _FEWEST_EFFECTS = 8, 64  # below which NUTS on everything is as fast
# Trajectories' lengths. A standard normal has forgotten its start after pi / 2.
_OF_BLOCKS, _OF_PARAMETERS = 2.0, 1.7
_MOST_STEPS = 24
_LONGEST_STEP = 1.0
_DIVERGENT = 1000  # an error in the energy


def suits(spec: Specification) -> bool:
    """Shared nuisance, such as a community's factors, ties the blocks together again."""
    blocks = spec.blocks
    if blocks is None or blocks.wide or spec.nuisance is not None:
        return False
    return len(blocks.members) >= _FEWEST_BLOCKS and spec.effect_count >= _FEWEST_EFFECTS


class _Point(NamedTuple):
    """On a trajectory."""

    position: Float[Array, " size"]
    logdensities: Float[Array, " moves"]  # the whole state's, and then each block's terms of it
    gradient: Float[Array, " size"]


def _energies(point: _Point, momentum: Float[Array, " size"], head: int) -> Float[Array, " moves"]:
    """The momentum is in the whitened coordinates."""
    own = (momentum[head:] ** 2).reshape(len(point.logdensities) - 1, -1).sum(1)
    return jnp.append(momentum @ momentum, own) / 2 - point.logdensities


@dataclass(frozen=True)
class Blockwise:
    """Step sizes are the parameters', and then each block's.

    Its settings are the acceptance rate, and any `Centring`.
    """

    logdensity_fn: Target

    def _trajectory(
        self,
        start: _Point,
        momentum: Array,
        step: Array,
        passes: tuple[Array, Array],
        given: StepInputs,
    ) -> tuple[_Point, _Point, Array]:
        """Its two ends, and the last momentum. Pass 0 only evaluates, so that compiles once."""
        preconditioner = given.preconditioner
        evaluate = jax.value_and_grad(self.logdensity_fn.by_block, 1, has_aux=True)

        def leapfrog(i: Array, carry: tuple[_Point, _Point, Array]) -> tuple[_Point, _Point, Array]:
            (first, last, momentum), size = carry, step * (i > 0)
            momentum += size / 2 * preconditioner.gradient_in_z(last.gradient)
            position = last.position + preconditioner.forward(size * momentum)
            (logdensity, by_block), gradient = evaluate(given.data, position)
            # A block that has diverged must not carry its NaN to the parameters and the rest.
            kick = jnp.nan_to_num(gradient, posinf=0, neginf=0)
            momentum += size / 2 * preconditioner.gradient_in_z(kick)
            last = _Point(position, jnp.append(logdensity, by_block), kick)
            return jax.tree.map(lambda a, b: jnp.where(i, a, b), first, last), last, momentum

        return jax.lax.fori_loop(passes[0], passes[1] + 1, leapfrog, (start, start, momentum))

    def step(self, state: State, given: StepInputs) -> tuple[State, Info]:
        """The parameters move first, which leaves the blocks the gradient that they start from.

        Their move leaves the parameters' gradient unknown, so each step begins by evaluating it.
        """
        wanted, terms = given.settings
        first_turn = int(terms is not None)
        if terms is not None:
            key = jax.random.fold_in(given.key, 2)
            centred = centred_move(key, self.logdensity_fn, given.data, terms, state.position)
            state = state._replace(
                position=jnp.where(given.preconditioner.live, centred, state.position)
            )
        head, sizes = len(given.data.inputs.free), jnp.minimum(given.sizes, _LONGEST_STEP)
        width = (len(state.position) - head) // (len(sizes) - 1)
        owner = jnp.append(jnp.zeros(head, int), jnp.arange(1, len(sizes)).repeat(width))
        # All blocks take as many steps as the slowest few need, and the others take shorter ones.
        slow = jnp.mean(sizes[1:] ** -4) ** -0.25
        counts = jnp.ceil(jnp.array([_OF_PARAMETERS / sizes[0], _OF_BLOCKS / slow]))
        counts = counts.clip(1, _MOST_STEPS).astype(int)

        def move(turn: Array, carry: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
            start, chances, energy = carry
            keys = jax.random.split(jax.random.fold_in(given.key, turn), 2)
            moving = (jnp.arange(len(sizes)) == 0) == (turn == 0)
            live = given.preconditioner.live & moving[owner]
            jitter, luck = jax.random.uniform(keys[0], (2, len(sizes)))
            step = jnp.minimum(sizes, 1.3 * _OF_BLOCKS / counts[turn]) * (0.7 + 0.5 * jitter)
            momentum = jax.random.normal(keys[1], live.shape) * live
            first, last, final = self._trajectory(
                start, momentum, step[owner] * live, (turn - first_turn, counts[turn]), given
            )
            before = _energies(first, momentum, head)
            error = jnp.nan_to_num(_energies(last, final, head) - before, nan=jnp.inf)
            chance = jnp.exp(-jnp.maximum(error, 0))
            accept = moving & (luck < chance)
            gained = jnp.where(accept, last.logdensities - first.logdensities, 0).sum()
            logdensities, gradient = jax.tree.map(
                lambda a, b: jnp.where(accept[0], a, b), last[1:], first[1:]
            )
            end = _Point(
                jnp.where(accept[owner], last.position, first.position),
                logdensities.at[0].set(first.logdensities[0] + gained),
                gradient,
            )
            energy = jnp.where(
                turn > first_turn, energy, jnp.stack([before[0], error[0] * (turn == 0)])
            )
            return end, jnp.where(moving, chance, chances), energy

        start = _Point(state.position, 0 * sizes, jnp.zeros_like(state.position))
        end, chances, (energy, error) = jax.lax.fori_loop(
            first_turn, 2, move, (start, wanted + 0 * sizes, jnp.zeros(2))
        )
        counts *= jnp.arange(2) >= first_turn
        state = state._replace(position=end.position, logdensity=end.logdensities[0])
        stats = {
            "diverging": error > _DIVERGENT,
            "acceptance_rate": chances[0],
            "block_acceptance_rate": chances[1:].mean(),
            "energy": energy,
            "n_steps": counts.sum(),
            "step_size": sizes[0],
            "tree_depth": jnp.ceil(jnp.log2(counts.sum() + 1)).astype(int),  # of as many steps
        }
        # A size past its cap would drift upward for ever, and take as long to come back.
        surplus = jnp.where(given.sizes > 2 * _LONGEST_STEP, 0.5, chances) - wanted
        return state, Info(surplus, stats)
