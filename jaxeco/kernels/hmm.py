"""Hidden Markov chains, with the whole path summed out.

Every function takes the same three arrays, whose trailing axes (the units) must be equal:

- `initial[i]`: the chance of state i on the first occasion;
- `transition[t, i, j]`: the chance of moving from i on occasion t to j on t + 1;
- `emission[t, i]`: the chance of occasion t's record in state i, and 1 where there is none.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxeco.kernels.numerics import log_product, safe_inverse, safe_log, total

Initial = Float[Array, " states *units"]
Transition = Float[Array, "intervals states states *units"]
Emission = Float[Array, "occasions states *units"]


def starting_at(
    first: Int[Array, "*units"], transition: Transition, emission: Emission
) -> tuple[Transition, Emission]:
    """Hold each chain still and unobserved before its own first occasion, counted from 0."""
    occasions, states = emission.shape[:2]
    units = (1,) * (emission.ndim - 2)
    waiting = jnp.arange(occasions).reshape(-1, 1, *units) < first
    stay = jnp.eye(states, dtype=transition.dtype).reshape(states, states, *units)
    return jnp.where(waiting[:-1, None], stay, transition), jnp.where(waiting, 1, emission)


def _prepend(head: Float[Array, "..."], rest: Float[Array, "n ..."]) -> Float[Array, "m ..."]:
    return jnp.concatenate([head[None], rest])


def _forward(
    initial: Initial, transition: Transition, emission: Emission
) -> tuple[Emission, Float[Array, " occasions *units"]]:
    """P(state | earlier records), and P(record | earlier records), on each occasion."""

    def step(predicted: Initial, now: Any) -> tuple[Initial, Initial]:
        move, record = now
        joint = predicted * record
        ahead = total(joint[:, None] * move) * safe_inverse(total(joint))
        return ahead, ahead

    predicted = _prepend(initial, jax.lax.scan(step, initial, (transition, emission[:-1]))[1])
    return predicted, total(jnp.moveaxis(predicted * emission, 1, 0))


def _backward(transition: Transition, relative: Emission) -> Emission:
    """P(later records | state) / P(later records | records so far), on each occasion."""
    # The ratio has no bound in a state that cannot be reached, where it is multiplied by 0.
    ceiling = jnp.finfo(relative.dtype).max ** 0.5

    def step(later: Initial, now: Any) -> tuple[Initial, Initial]:
        move, record = now
        back = jnp.minimum(total(jnp.moveaxis(move * (record * later), 1, 0)), ceiling)
        return back, back

    last = jnp.ones_like(relative[-1])
    earlier = jax.lax.scan(step, last, (transition, relative[1:]), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]])


@jax.custom_jvp
def loglik(initial: Initial, transition: Transition, emission: Emission) -> Float[Array, "*units"]:
    """log sum_paths initial[z_1] prod_t emission[t, z_t] transition[t, z_t, z_t+1]."""
    return log_product(_forward(initial, transition, emission)[1])


@loglik.defjvp
def _loglik_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The gradient is a posterior expectation, so forward-backward gives it with no tape."""
    initial, transition, emission = primals
    d_initial, d_transition, d_emission = tangents
    predicted, scale = _forward(initial, transition, emission)
    inverse = safe_inverse(scale)[:, None]
    relative = emission * inverse
    later = _backward(transition, relative)
    filtered, onward = predicted * relative, relative * later
    change = (
        (onward[0] * d_initial).sum(0)
        + (filtered[:-1, :, None] * onward[1:, None] * d_transition).sum((0, 1, 2))
        + (predicted * later * inverse * d_emission).sum((0, 1))
    )
    return log_product(scale), change


def smoothed(initial: Initial, transition: Transition, emission: Emission) -> Emission:
    """P(state on each occasion | all records). NaN for an impossible history."""
    predicted, scale = _forward(initial, transition, emission)
    relative = emission * safe_inverse(scale)[:, None]
    joint = predicted * relative * _backward(transition, relative)
    return joint / joint.sum(1, keepdims=True)


def _into(move: Float[Array, "states states *units"], state: Int[Array, "*units"]) -> Initial:
    return jnp.take_along_axis(move, state[None, None], axis=1)[:, 0]


def sample_path(
    key: PRNGKeyArray, initial: Initial, transition: Transition, emission: Emission
) -> Int[Array, " occasions *units"]:
    """One path from its posterior, by forward filtering and backward sampling."""
    filtered = _forward(initial, transition, emission)[0] * emission
    keys = jax.random.split(key, len(emission))

    def step(after: Array, now: Any) -> tuple[Array, Array]:
        key, weight, move = now
        state = jax.random.categorical(key, safe_log(weight * _into(move, after)), axis=0)
        return state, state

    last = jax.random.categorical(keys[-1], safe_log(filtered[-1]), axis=0)
    earlier = jax.lax.scan(step, last, (keys[:-1], filtered[:-1], transition), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]])


def viterbi(
    initial: Initial, transition: Transition, emission: Emission
) -> Int[Array, " occasions *units"]:
    """The most probable path."""

    def ahead(best: Initial, now: Any) -> tuple[Initial, Array]:
        move, record = now
        routes = best[:, None] + safe_log(move)
        return routes.max(0) + safe_log(record), routes.argmax(0)

    def back(after: Array, came_from: Array) -> tuple[Array, Array]:
        state = jnp.take_along_axis(came_from, after[None], axis=0)[0]
        return state, state

    start = safe_log(initial * emission[0])
    best, came_from = jax.lax.scan(ahead, start, (transition, emission[1:]))
    last = best.argmax(0)
    return jnp.concatenate([jax.lax.scan(back, last, came_from, reverse=True)[1], last[None]])
