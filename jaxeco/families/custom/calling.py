"""A user's function for one unit, called for them all inside a program."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxeco.core.links import Link
from jaxeco.core.observed import Shared
from jaxeco.core.parts import Arrays
from jaxeco.errors import DataError
from jaxeco.runtime.cache import UsersCode

Task = Callable[..., Any]  # of one unit's distribution, its record, and whatever else it is given


class UnitArrays(NamedTuple):
    y: Float[Any, "*record units"]
    first: Int[Any, " units"]
    covariates: dict[str, Float[Any, "... units"]]
    # Covariates that have blanks, with something else in those, to see what depends on them.
    refilled: dict[str, Float[Any, "... units"]]
    last: Int[Any, " animals"] = None
    intervals: Shared[Float[Any, " intervals"]] = None


class Function(UsersCode):
    """It is compared by identity, since what it closes over may change."""

    def __init__(self, function: Callable[..., Any] | None) -> None:
        self.function = function

    def __call__(self, **arguments: Any) -> Any:
        if self.function is None:
            raise DataError(
                "A saved file holds a model's numbers, not your function. Hand it back: "
                "jaxeco.load(path, model=function)."
            )
        return self.function(**arguments)


@dataclass(frozen=True)
class Call:
    function: Function
    links: tuple[tuple[str, str], ...]  # each part's
    takes: tuple[str, ...]  # which of `first` and `intervals`
    # For a distribution that cannot take NaN: the numbers of visits that sites had. Each site then
    # sees only its own.
    lengths: tuple[int, ...] = ()

    def _distribution(self, values: Arrays, first: Array, intervals: Array | None) -> Any:
        from jaxeco.distributions import one_record

        offered = {"first": first, "intervals": intervals}
        given = self.function(**values, **{name: offered[name] for name in self.takes})
        return one_record.marked_at(given, first)

    def _values(self, eta: Arrays, obs: UnitArrays) -> dict[str, Array]:
        return {name: Link(link).inverse(eta[name]) for name, link in self.links} | obs.covariates

    def each(self, task: Task, eta: Arrays, obs: UnitArrays, *more: Array) -> Any:
        """A task for every unit, with the units last in its results, as they are in `more`."""

        def one(values: Arrays, y: Array, first: Array, *more: Array) -> Any:
            def on(values: Arrays, y: Array) -> Any:
                return task(self._distribution(values, first, obs.intervals), y, *more)

            return _on_visits_made(on, values, y, self.lengths) if self.lengths else on(values, y)

        return jax.vmap(one, -1, -1)(self._values(eta, obs), obs.y, obs.first, *more)

    def records(self, task: Task, eta: Arrays, obs: UnitArrays, *more: Array) -> Array:
        """The same, for a task that gives a value for each observation."""
        if not self.lengths:
            return self.each(task, eta, obs, *more)

        def padded(given: Any, y: Array, *more: Array) -> Array:
            # With no part by visit, a user's `sample` cannot know how many were made.
            return jnp.pad(task(given, y, *more)[: len(y)], (0, len(obs.y) - len(y)))

        places = (jnp.cumsum(~jnp.isnan(obs.y), 0) - 1).clip(0)
        return jnp.take_along_axis(self.each(padded, eta, obs, *more), places, 0)

    def loglik(self, eta: Arrays, obs: UnitArrays) -> Float[Array, " units"]:
        from jaxeco.distributions import one_record

        build = functools.partial(self._distribution, intervals=obs.intervals)
        values, ours = self._values(eta, obs), list[bool]()

        def if_ours(values: Arrays, first: Array) -> Any:
            ours.append(one_record.is_ours(given := build(values, first)))
            return given if ours[0] else None

        # One of ours for all the units at once keeps them last in its kernel, which is faster.
        every = jax.vmap(if_ours, -1)(values, obs.first) if not self.lengths else None
        if every is not None:
            return every.log_prob(jnp.moveaxis(obs.y, -1, 0))
        total = self.each(lambda given, y: jnp.sum(one_record.log_prob(given, y)), eta, obs)
        return jnp.where(jnp.isnan(obs.y).all(range(obs.y.ndim - 1)), 0, total)


def _on_visits_made(
    task: Callable[[Arrays, Array], Any], values: Arrays, y: Array, lengths: tuple[int, ...]
) -> Any:
    """A task on the first k visits that were made, for each k, of which the site's own is kept."""
    made = ~jnp.isnan(y)
    order, count = jnp.argsort(~made, stable=True), made.sum()
    # Where k is not the site's own, it sees its first visit again in place of those that it lacks.
    order, result = jnp.where(jnp.arange(len(y)) < count, order, order[0]), None
    for k in lengths:
        own = {name: x[order[:k]] if x.ndim else x for name, x in values.items()}
        own = {name: jnp.where(count == k, x, jax.lax.stop_gradient(x)) for name, x in own.items()}
        new = task(own, jnp.nan_to_num(y[order[:k]]))
        keep = functools.partial(jnp.where, count == k)
        result = new if result is None else jax.tree.map(keep, new, result)
    return result
