"""A site that is empty or occupied in each season, with its whole path summed out.

With no colonization this is also the life of a marked animal. Two states need only one number for
each occasion, which makes this twice as fast as the general `hmm` kernel.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels import hmm, occupancy
from jaxeco.kernels.numerics import log_product, safe_inverse
from jaxeco.kernels.visits import RECTANGLE, Visits


class Seasons(NamedTuple):
    """A two-state chain and its records. All five have the same trailing axes."""

    initial: Float[Array, "*sites"]
    colonization: Float[Array, " intervals *sites"]
    persistence: Float[Array, " intervals *sites"]
    empty: Float[Array, " seasons *sites"]  # the chance of a season's record at an empty site
    occupied: Float[Array, " seasons *sites"]  # and at an occupied one


def surveyed(
    initial: Float[Array, "*sites"],
    colonization: Float[Array, " intervals *sites"],
    persistence: Float[Array, " intervals *sites"],
    outcome: Float[Array, "visits seasons *sites"],
    undetected: Float[Array, " seasons *sites"],
    visits: Visits = RECTANGLE,
) -> tuple[Seasons, Float[Array, "*sites"]]:
    """The chain of a site with several visits a season, and the term to add to its `loglik`.

    `outcome` and `undetected` are those of `occupancy.emission`, for each season.
    """
    empty, occupied, log_scale = occupancy.emission(outcome, undetected, visits)
    chain = Seasons(initial, colonization, persistence, empty, occupied)
    return chain, jnp.broadcast_to(log_scale, empty.shape).sum(0)


def _forward(chain: Seasons) -> tuple[Array, Array]:
    """P(occupied | earlier records) and P(record | earlier records), in each season."""

    def step(predicted: Array, now: Any) -> tuple[Array, Array]:
        colonization, persistence, empty, occupied = now
        empty, occupied = (1 - predicted) * empty, predicted * occupied
        scale = jnp.where(empty + occupied == 0, 1, empty + occupied)
        return (empty * colonization + occupied * persistence) / scale, predicted

    seasons = (chain.colonization, chain.persistence, chain.empty[:-1], chain.occupied[:-1])
    last, earlier = jax.lax.scan(step, chain.initial, seasons)
    predicted = jnp.concatenate([earlier, last[None]])
    return predicted, (1 - predicted) * chain.empty + predicted * chain.occupied


def _gradient(chain: Seasons) -> tuple[Array, Seasons]:
    """P(record | earlier records), and the log-likelihood's derivative in each of the arrays."""
    predicted, scale = _forward(chain)
    inverse = safe_inverse(scale)
    empty, occupied = chain.empty * inverse, chain.occupied * inverse
    filtered, memory = predicted * occupied, chain.persistence - chain.colonization
    ceiling = jnp.finfo(scale.dtype).max ** 0.5

    def step(later: Array, now: Any) -> tuple[Array, Any]:
        direct, both, memory = now
        by_filtered = later * memory
        # The derivative has no bound at a state that cannot be reached, where 0 multiplies it.
        return jnp.clip(direct + both * by_filtered, -ceiling, ceiling), (later, by_filtered)

    # The loop takes in the last season too, since XLA does not vectorise across a join.
    none = jnp.zeros_like(predicted[0])
    seasons = occupied - empty, empty * occupied, jnp.concatenate([memory, none[None]])
    first, (later, by_filtered) = jax.lax.scan(step, none, seasons, reverse=True)
    later = later[:-1]
    return scale, Seasons(
        first,
        later * (1 - filtered[:-1]),
        later * filtered[:-1],
        (1 - predicted) * inverse * (1 - by_filtered * filtered),
        predicted * inverse * (1 + by_filtered * (1 - filtered)),
    )


@jax.custom_jvp
def loglik(chain: Seasons) -> Float[Array, "*sites"]:
    """log sum_z P(z_1) prod_t P(z_t+1 | z_t) P(season t's record | z_t)."""
    return log_product(_forward(chain)[1])


@loglik.defjvp
def _loglik_jvp(primals: tuple[Seasons], tangents: tuple[Seasons]) -> tuple[Array, Array]:
    scale, gradient = _gradient(primals[0])
    first, *rest = (slope * change for slope, change in zip(gradient, tangents[0], strict=True))
    return log_product(scale), first + sum(each.sum(0) for each in rest)


def smoothed(chain: Seasons) -> Float[Array, " seasons *sites"]:
    """P(occupied in each season | all records): the gradient in log `occupied`."""
    gradient = _gradient(chain)[1]
    empty, occupied = chain.empty * gradient.empty, chain.occupied * gradient.occupied
    return jnp.clip(occupied / (empty + occupied), 0, 1)


def as_hmm(chain: Seasons) -> tuple[hmm.Initial, hmm.Transition, hmm.Emission]:
    """The same chain for `hmm.sample_path` and `hmm.viterbi`: state 0 is empty, 1 occupied."""
    arrival = jnp.stack([chain.colonization, chain.persistence], axis=1)
    return (
        jnp.stack([1 - chain.initial, chain.initial]),
        jnp.stack([1 - arrival, arrival], axis=2),
        jnp.stack([chain.empty, chain.occupied], axis=1),
    )
