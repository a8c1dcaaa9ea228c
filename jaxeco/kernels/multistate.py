"""The Arnason-Schwarz model: a marked animal that survives, moves between states, and is seen."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxeco.kernels import hmm
from jaxeco.kernels.numerics import total


def shares(
    logit: Float[Array, " states ..."], reference: Bool[Array, " states ..."]
) -> Float[Array, " states ..."]:
    """The multinomial logit over the first axis, whose `reference` entry counts as 0."""
    logit = jnp.where(reference, 0, logit)
    odds = jnp.exp(logit - jax.lax.stop_gradient(logit.max(0)))
    return odds / total(odds)


def chain(
    initial: Float[Array, " states *animals"],
    survival: Float[Array, "intervals states *animals"],
    movement: Float[Array, "intervals states states *animals"],
    outcome: Float[Array, "occasions states *animals"],
    followed: Bool[Array, " intervals *animals"],
    vanished: Bool[Array, " occasions *animals"],
) -> tuple[hmm.Initial, hmm.Transition, hmm.Emission]:
    """The life of a marked animal, for the `hmm` kernel. State 0 is dead, and the rest follow.

    From state r an animal reaches state s with chance survival[t, r] movement[t, r, s].

    Args:
        initial: The chance of each state at marking.
        survival: The chance of living through each interval, by the state at its start.
        movement: The chance that a survivor goes from each state to each.
        outcome: The chance of each occasion's record in each state, and 1 where there is none.
        followed: True from marking until any loss. Elsewhere the chain is held still.
        vanished: True after the final sighting. Ruling out death until then keeps a long gap
            from underflowing.
    """
    states, animals = len(initial), (1,) * (initial.ndim - 1)
    still = jnp.eye(states + 1, dtype=initial.dtype).reshape(states + 1, states + 1, *animals)
    lives = survival[:, :, None]
    living = jnp.concatenate([1 - lives, lives * movement], axis=2)
    living = jnp.where(followed[:, None, None], living, still[1:])
    dead = jnp.broadcast_to(still[:1], living[:, :1].shape)
    return (
        jnp.concatenate([jnp.zeros_like(initial[:1]), initial]),
        jnp.concatenate([dead, living], axis=1),
        jnp.concatenate([vanished[:, None].astype(outcome.dtype), outcome], axis=1),
    )
