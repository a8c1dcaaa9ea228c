"""Cormack-Jolly-Seber survival: a two-state chain in which the dead stay dead."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxeco.kernels.dynamic_occupancy import Seasons


def chain(
    survival: Float[Array, " intervals *#animals"],
    outcome: Float[Array, " occasions *animals"],
    seen: Bool[Array, " occasions *#animals"],
    first: Int[Array, "*#animals"],
    last: Int[Array, "*#animals"] | None = None,
) -> Seasons:
    """The life of a marked animal, for `dynamic_occupancy.loglik`, `smoothed` and `as_hmm`.

    The likelihood is that of the records after `first`, up to and including `last`, given that the
    animal was alive at `first`. Outside that span the chain is held still, and no cell of
    `survival` or `outcome` is used, so those cells may hold anything.

    Args:
        survival: The chance of living from each occasion to the next.
        outcome: The chance of what each occasion recorded, were the animal alive: p if it was
            seen, 1 - p if not, and 1 for a missing occasion, which it must still survive.
        seen: True (or 1) where the animal was seen.
        first: The occasion of marking, counted from 0.
        last: The occasion on which it was lost on capture, or the final one if it never was.
    """
    occasion = jnp.arange(len(outcome)).reshape(-1, *[1] * (outcome.ndim - 1))
    followed = occasion > first
    if last is not None:
        followed = followed & (occasion <= last)
    # Ruling out death up to the final sighting keeps a long gap from underflowing.
    final = jnp.where(followed & (seen > 0), occasion, -1).max(0)
    alive = jnp.where(followed, outcome, 1)
    dead = jnp.broadcast_to(occasion > final, alive.shape).astype(alive.dtype)
    persistence = jnp.broadcast_to(jnp.where(followed[1:], survival, 1), alive[1:].shape)
    return Seasons(jnp.ones_like(alive[0]), jnp.zeros_like(persistence), persistence, dead, alive)
