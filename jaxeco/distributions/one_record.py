"""Any distribution of one unit's record, ours or NumPyro's, where NaN is a missing observation.

NumPyro's own take no NaN. But theirs of one number, and any products and mixtures of those, can be
taken apart, and a missing observation then left out of each product. Anything else is `opaque`.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro import distributions as dist
from numpyro.distributions import constraints

from jaxeco.distributions.base import Marginal
from jaxeco.distributions.checks import sums_to_one
from jaxeco.distributions.cjs import CJS
from jaxeco.distributions.hmm import HMM
from jaxeco.distributions.nmixture import NMixture

Record = Float[Array, "*record"]
_WRAPPERS = dist.Independent | dist.ExpandedDistribution
_MIXTURES = dist.MixtureGeneral | dist.MixtureSameFamily
_DRAWS = 1_000  # for the mean of a distribution that does not know its own


def _rank(given: Any) -> int:
    return len(getattr(given, "event_shape", ()))


def _leading(given: Any, y: Record) -> tuple[int, ...]:
    return y.shape[: y.ndim - _rank(given)]


def is_ours(given: Any) -> bool:
    """Whether it is one of jaxeco's own, for just one record."""
    return isinstance(given, Marginal) and not given.batch_shape


def _is_scalar(given: Any, y: Record) -> bool:
    """Whether it is the distribution of each observation apart."""
    if not isinstance(given, dist.Distribution) or given.event_shape:
        return False
    return y.shape == jax.eval_shape(given.log_prob, _filled(given, y)).shape


def _filled(given: Any, y: Record) -> Array:
    """With a value that it can take in place of NaN, and of any that it cannot."""
    if given.support is None:
        return jnp.nan_to_num(y)
    y = jnp.where(given.support(y) & ~jnp.isnan(y), y, given.support.feasible_like(y))
    return y.astype(int) if given.support.is_discrete else y


def _by_component(mixture: Any, task: Callable[[Any, Record], Array], y: Record) -> Array:
    """A task's results, with an axis of the components before any of the record's own events."""
    axis = y.ndim - _rank(mixture)
    if isinstance(mixture, dist.MixtureGeneral):
        return jnp.stack([task(each, y) for each in mixture.component_distributions], axis)
    copies = jnp.expand_dims(y, axis).repeat(mixture.mixture_size, axis)
    return task(mixture.component_distribution, copies)


def _log_weights(mixture: Any) -> Float[Array, "... components"]:
    return jax.nn.log_softmax(mixture.mixing_distribution.logits)


def pieces(given: Any) -> Iterator[Any]:
    """The distributions that it is made of."""
    if isinstance(given, _WRAPPERS):
        yield from pieces(given.base_dist)
    elif isinstance(given, dist.MixtureGeneral):
        yield given.mixing_distribution
        yield from (x for each in given.component_distributions for x in pieces(each))
    elif isinstance(given, dist.MixtureSameFamily):
        yield from (given.mixing_distribution, *pieces(given.component_distribution))
    else:
        yield given


def opaque(given: Any, y: Record) -> bool:
    """Whether some piece of it is handed the record whole, NaN and all, on trust."""
    if isinstance(given, _WRAPPERS | _MIXTURES):
        return any(_rank(x) > 0 and not isinstance(x, Marginal) for x in pieces(given))
    return not isinstance(given, Marginal) and not _is_scalar(given, y)


def log_prob(given: Any, y: Record) -> Float[Array, "..."]:
    """Of each event in the record."""
    if isinstance(given, _WRAPPERS):
        terms = log_prob(given.base_dist, y)
        return terms.sum(range(len(_leading(given, y)), terms.ndim))
    if isinstance(given, _MIXTURES):
        return jax.nn.logsumexp(_log_weights(given) + _by_component(given, log_prob, y), -1)
    if not _is_scalar(given, y):
        return given.log_prob(y)
    possible = True if given.support is None else given.support(y)
    terms = jnp.where(possible, given.log_prob(_filled(given, y)), -jnp.inf)
    return jnp.where(jnp.isnan(y), 0, terms)


def marked_at(given: Any, first: Array) -> Any:
    """A CJS finds the occasion of marking in its record, but must be told it to simulate."""
    if isinstance(given, CJS) and given.first is None:
        given = copy.copy(given)
        given.first = first
    return given


def sample(given: Any, y: Record, key: PRNGKeyArray) -> Record:
    """A record of the same shape. An observation that the model does not make is 0."""
    if isinstance(given, _WRAPPERS):
        return sample(given.base_dist, y, key)
    if isinstance(given, _MIXTURES):
        (choice, key), leading = jax.random.split(key), _leading(given, y)
        which = jax.random.categorical(choice, _log_weights(given), shape=leading)
        every = _by_component(given, lambda each, y: sample(each, y, key), y)
        which = which.reshape(*leading, *[1] * (every.ndim - len(leading)))
        return jnp.take_along_axis(every, which, len(leading)).squeeze(len(leading))
    if isinstance(given, Marginal):
        given = copy.copy(given)
        given._lengths = given._event_shape = y.shape[y.ndim - _rank(given) :]
        return given.expand(_leading(given, y)).sample(key).clip(0).astype(y.dtype)
    given = given.expand(y.shape) if _is_scalar(given, y) else given
    return jnp.asarray(given.sample(key), y.dtype)


def mean(given: Any, y: Record, *, seen: bool) -> Record:
    """That of each observation; or if `seen`, the chance that it is not 0."""
    if isinstance(given, _WRAPPERS):
        return mean(given.base_dist, y, seen=seen)
    if isinstance(given, _MIXTURES):
        every = _by_component(given, lambda each, y: mean(each, y, seen=seen), y)
        weights = jnp.expand_dims(jnp.exp(_log_weights(given)), range(-_rank(given), 0))
        return (weights * every).sum(-1 - _rank(given))
    if (exact := _exact_mean(given, y, seen=seen)) is not None:
        return jnp.broadcast_to(exact, y.shape)
    drawn = jax.vmap(lambda key: sample(given, y, key))(jax.random.split(jax.random.key(0), _DRAWS))
    return (drawn != 0 if seen else drawn).mean(0)


def _exact_mean(given: Any, y: Record, *, seen: bool) -> Array | None:
    blank = jnp.full_like(y, jnp.nan)
    if isinstance(given, HMM):
        codes = jnp.arange(given.observation.shape[-1])
        by_state = given.observation @ (1.0 * (codes > 0 if seen else codes)).astype(y.dtype)
        return jnp.nan_to_num((given.posterior(blank) * by_state).sum(-1))
    if isinstance(given, NMixture):
        present = 1 if given.zero_inflation is None else 1 - given.zero_inflation
        return None if seen else (present * given.abundance)[..., None] * given.detection
    if isinstance(given, Marginal):
        there, own = jnp.nan_to_num(given.posterior(blank)), vars(given)
        return there.reshape(there.shape + (1,) * (y.ndim - there.ndim)) * own["detection"]
    if seen and _is_scalar(given, y):
        return -jnp.expm1(log_prob(given, jnp.zeros_like(y)))
    if isinstance(given, dist.CategoricalProbs | dist.CategoricalLogits):
        return given.probs @ jnp.arange(given.probs.shape[-1], dtype=y.dtype)
    try:
        return None if seen else given.mean
    except (AttributeError, NotImplementedError):
        return None


def posterior(given: Any, y: Record, size: int, times: int) -> Float[Array, "... states"] | None:
    """The chance of each latent state, at each of any `times`; None if it has no such state."""
    if isinstance(given, NMixture):
        return given.posterior(y, max_n=size - 1)
    if isinstance(given, _MIXTURES):
        chances = jax.nn.softmax(_log_weights(given) + _by_component(given, log_prob, y))
        return chances if chances.shape[:-1] in ((), (times,)) else None
    if not hasattr(given, "posterior"):
        return None
    chances = jnp.asarray(given.posterior(y))
    return jnp.stack([1 - chances, chances], -1) if chances.shape in ((), (times,)) else chances


def draw_state(given: Any, y: Record, key: PRNGKeyArray, size: int, times: int) -> Array:
    """Jointly over time if it has `sample_posterior`. It is negative where there is none."""
    if hasattr(given, "sample_posterior"):
        return given.sample_posterior(key, y)
    return jax.random.categorical(key, jnp.log(posterior(given, y, size, times)))  # type: ignore[arg-type]


def is_unbounded(given: Any) -> bool:
    """Whether its latent state is a count."""
    return isinstance(given, NMixture)


def is_chain(given: Any) -> bool:
    """Whether it has a latent state at each step of the record, even if those are visits."""
    return isinstance(given, HMM)


def is_absent(given: Any) -> Bool[Array, " states"] | None:
    """Of a chain's states, any that is never left and never recorded, as death is."""
    if not isinstance(given, HMM):
        return None
    stays, unseen = jnp.diagonal(given.transition, 0, -2, -1), given.observation[..., 0]
    return (stays == 1).all(range(stays.ndim - 1)) & (unseen == 1).any(range(unseen.ndim - 1))


def faults(given: Any) -> dict[tuple[str, str, str], Bool[Array, ""]]:
    """Whether each argument breaks a rule: by its distribution, its name and the rule in words."""
    broken: dict[tuple[str, str, str], Any] = {}

    def check(piece: Any, name: str, rule: str, holds: Any) -> None:
        key = type(piece).__name__.removesuffix("Probs"), name, rule
        broken[key] = broken.get(key, False) | ~jnp.all(holds)

    for piece in pieces(given):
        for name, constraint in getattr(piece, "arg_constraints", {}).items():
            if (value := vars(piece).get(name)) is None or constraints.is_dependent(constraint):
                continue
            if isinstance(piece, Marginal):
                rule = piece._parameters[name].rule
                check(piece, name, rule.words, rule.holds(value))
            elif constraint is not constraints.simplex and not isinstance(piece, dist.Poisson):
                check(piece, name, f"in {constraint}", constraint(value))
            if getattr(constraint, "base_constraint", constraint) is constraints.simplex:
                check(piece, name, SUMS, sums_to_one(jnp.asarray(value, float)))
                check(piece, name, "at least 0", value >= 0)
    return broken


SUMS = "a set of chances that sum to 1, in each row"


def fits(given: Any, shape: tuple[int, ...]) -> bool:
    """Whether a distribution's own shape can be that of a record."""
    own = (*getattr(given, "batch_shape", ()), *getattr(given, "event_shape", ()))
    return (
        len(own) <= len(shape)
        and np.all([a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)]).item()
    )
