"""The m-array: for each release, a multinomial over where the animal was next seen, if ever."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels.numerics import safe_log, total

_UNROLLED = 8  # intervals


def _terms(counts: Array, chances: Array) -> Array:
    return counts * safe_log(jnp.where(counts > 0, chances, 1))


def loglik(
    survival: Float[Array, "intervals states groups"],
    movement: Float[Array, "intervals states states groups"],
    detection: Float[Array, "intervals states groups"],
    recaptured: Float[Array, "intervals states releases groups"],
    never: Float[Array, "releases groups"],
) -> Float[Array, " groups"]:
    """sum m log P(next seen at t in s | release), with no multinomial coefficient.

    A release is an occasion and a state, the state running fastest. `recaptured` counts them by
    the interval at whose end, and the state in which, they were next seen.
    """
    intervals, states, groups = survival.shape
    released = jnp.eye(intervals * states, dtype=survival.dtype).reshape(intervals, states, -1, 1)

    def step(
        before: tuple[Array, Array], now: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (missed, dead), (new, lives, moves, found) = before, now
        alive = missed + new
        arrived = total(alive[:, None] * (lives[:, None] * moves)[:, :, None])
        dead = dead + total(alive * (1 - lives)[:, None])
        return (arrived * (1 - found)[:, None], dead), arrived * found[:, None]

    none = jnp.zeros((states, intervals * states, groups), survival.dtype)
    (missed, dead), seen = jax.lax.scan(
        step,
        (none, none[0]),
        (released, survival, movement, detection),
        unroll=intervals <= _UNROLLED,
    )

    return _terms(recaptured, seen).reshape(-1, groups).sum(0) + _terms(
        never, dead + total(missed)
    ).sum(0)


def rows_loglik(
    survival: Float[Array, "intervals releases"],
    detection: Float[Array, "intervals releases"],
    started: Float[Array, "intervals releases"],
    recaptured: Float[Array, "intervals releases"],
    never: Float[Array, " releases"],
) -> Float[Array, " releases"]:
    """The same for one state, where each row of the array has its own chances, as by age.

    `started` is 1 from a row's own interval on.
    """
    lives, found = jnp.where(started > 0, survival, 1), started * detection

    def step(
        before: tuple[Array, Array], now: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (missed, dead), (lives, found) = before, now
        return (missed * lives * (1 - found), dead + missed * (1 - lives)), missed * lives * found

    (missed, dead), seen = jax.lax.scan(step, (jnp.ones_like(never), 0 * never), (lives, found))
    return total(_terms(recaptured, seen)) + _terms(never, dead + missed)
