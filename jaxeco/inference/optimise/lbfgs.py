"""L-BFGS, as one compiled loop or a step at a time from the host.

optax gives the direction. The step is found by bisection on the weak Wolfe conditions, because that
needs the objective at one place in the program, where optax's zoom search compiles it three times.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxeco.effects.effect import array_module

Vector = Float[Array, " n"]
_MAX_TRIALS = 30
_MEMORY = 20
_LONGEST_STEP = 3.0


class Minimum(NamedTuple):
    position: Any
    value: Any
    gradient: Any
    evaluations: Any


class Known(NamedTuple):
    """A minimum that has been found, where the inverse Hessian is root root'."""

    position: Any  # NaN if there is none
    root: Any
    inverse_root: Any

    def attracts(self, point: Minimum) -> Any:
        """Whether Newton's step by that Hessian ends within half a standard error of it."""
        miss = self.inverse_root @ (point.position - self.position) - point.gradient @ self.root
        return miss @ miss < 0.5**2


class _Search(NamedTuple):
    best: Minimum
    memory: Any
    direction: Vector
    step: Array
    short: Array  # the longest step known to be too short
    long: Array  # the shortest known to be too long
    trials: Array


def _longest(position: Vector, direction: Vector) -> Array:
    """A far leap can land on a plateau, such as a probability of 1, and never come back."""
    xp = array_module(position)
    reach = xp.maximum(_LONGEST_STEP, xp.abs(position).max(initial=0) / 2)
    return reach / xp.abs(direction).max(initial=0)


class _HostDirections:
    """As optax's, which would need compiling. The memory holds positions and their gradients."""

    def init(self, position: np.ndarray) -> Float[np.ndarray, "rows 2 n"]:
        return np.full((_MEMORY + 1, 2, len(position)), np.nan)

    def update(self, gradient: np.ndarray, memory: np.ndarray, position: np.ndarray) -> Any:
        memory = np.concatenate([memory[1:], [[position, gradient]]])
        changes = np.diff(memory, axis=0)
        s, y = changes[(changes[:, 0] * changes[:, 1]).sum(1) > 0].swapaxes(0, 1)
        if not len(s):
            return gradient / max(np.linalg.norm(gradient), 1), memory
        # The matrix that the updates add up to (Byrd, Nocedal and Schnabel 1994).
        products, scale = s @ y.T, s[-1] @ y[-1] / (y[-1] @ y[-1])
        along = np.linalg.solve(np.triu(products), s @ gradient)
        rest = scale * (gradient - along @ y)
        return rest + np.linalg.solve(
            np.triu(products).T, products.diagonal() * along - y @ rest
        ) @ s, memory


def _directions(position: Vector) -> Any:
    if array_module(position) is np:
        return _HostDirections()
    import optax

    return optax.scale_by_lbfgs(memory_size=_MEMORY)


def _begin(start: Vector) -> _Search:
    xp = array_module(start)
    zero, none = xp.zeros(()), xp.zeros((), int)
    unknown = Minimum(start, zero, xp.zeros_like(start), none)
    return _Search(
        unknown, _directions(start).init(start), unknown.gradient, zero, zero, zero, none
    )


def _trial(search: _Search) -> Vector:
    return search.best.position + search.step * search.direction


def _advance(search: _Search, value: Array, gradient: Vector, noise: Array) -> _Search:
    """From the objective at the trial. Where values differ by under `noise`, the slope decides."""
    best, step, position = search.best, search.step, _trial(search)
    xp, directions = array_module(position), _directions(position)
    before, after = best.gradient @ search.direction, gradient @ search.direction
    level = (value <= best.value + noise) & (after <= -0.8 * before)
    finite = xp.isfinite(value) & xp.isfinite(gradient).all()
    lower = finite & ((value <= best.value + 1e-4 * step * before) | level)
    longest = _longest(best.position, search.direction)
    flatter = (after >= 0.9 * before) | (step >= longest) | (search.trials >= _MAX_TRIALS // 2)
    accept = (lower & flatter) | (best.evaluations == 0)

    # Only a step along which the function curves upward may enter the memory.
    fresh, zero = directions.init(position), xp.zeros(())
    memory = jax.tree.map(lambda a, b: xp.where(after > before, a, b), search.memory, fresh)
    uphill, memory = directions.update(gradient, memory, position)
    first = xp.minimum(1, _longest(position, uphill))
    moved = Minimum(position, value, gradient, best.evaluations + 1)
    accepted = _Search(moved, memory, -uphill, first, zero, zero + xp.inf, search.trials * 0)

    short, long = xp.where(lower, step, search.short), xp.where(lower, search.long, step)
    farther = xp.minimum(3 * step, longest)
    retry = search._replace(
        best=best._replace(evaluations=best.evaluations + 1),
        step=xp.where(xp.isfinite(long), short + (long - short) * 0.4, farther),
        short=short,
        long=long,
        trials=search.trials + 1,
    )
    return jax.tree.map(lambda a, b: xp.where(accept, a, b), accepted, retry)


def _unfinished(search: _Search, limits: Array, known: Known | None) -> Array:
    best, (tolerance, gain, _, evaluations) = search.best, limits
    xp = array_module(best.position)
    steep = xp.isfinite(best.value) & (xp.abs(best.gradient).max(initial=0) > tolerance)
    steep &= xp.abs(best.gradient @ search.direction) > gain
    steep &= True if known is None else ~known.attracts(best)
    return (best.evaluations == 0) | (
        steep & (best.evaluations < evaluations) & (search.trials < _MAX_TRIALS)
    )


def state_size(n: int) -> int:
    """Room for a search's state, as one vector. Zeros are a search that has not begun."""
    return (2 * _MEMORY + 8) * (n + 1)


def minimise(
    value_and_gradient: Callable[[Vector], tuple[Array, Vector]],
    state: Float[Array, " state"],
    allowance: Array,
    limits: Float[Array, "4"],
    known: Known,
) -> tuple[Float[Array, " state"], Minimum, Array]:
    """Go on from 0 for up to `allowance` evaluations. Gives the state, and if it is unfinished.

    The limits are a tolerance, a gain, the noise and a count of evaluations. It stops when no slope
    exceeds the tolerance, the next step promises less than the gain, no step helps, the evaluations
    are used up, or the known minimum attracts it.
    """
    flat, unravel = ravel_pytree(_begin(0 * known.root.sum(0)))
    search = unravel(state[: len(flat)])
    last = search.best.evaluations + allowance

    def going(search: _Search) -> Array:
        return _unfinished(search, limits, known) & (search.best.evaluations < last)

    def advance(search: _Search) -> _Search:
        return _advance(search, *value_and_gradient(_trial(search)), limits[2])

    search = jax.lax.while_loop(going, advance, search)
    state = state.at[: len(flat)].set(ravel_pytree(search)[0])
    return state, search.best, _unfinished(search, limits, known)


def minimise_on_host(
    value_and_gradient: Callable[[Any], tuple[Any, Any]],
    start: Any,
    limits: Any,
    known: Known | None,
) -> Minimum:
    """The same in NumPy, for an objective that is no JAX function."""
    if limits[3] == 1:
        return Minimum(start, *value_and_gradient(start), 1)
    search = _begin(start)
    while _unfinished(search, limits, known):
        search = _advance(search, *value_and_gradient(_trial(search)), limits[2])
    return search.best
