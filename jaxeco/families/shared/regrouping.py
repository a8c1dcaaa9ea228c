"""One family's units as the members of larger ones: a site's samples, or a species' sites.

On the host the smaller units lie in runs, one for each larger unit, so regrouping is a reshape.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from jaxeco.data.cells import Cells

T = TypeVar("T")


def nested(
    x: Shaped[np.ndarray, " all *rest"], units: int
) -> Shaped[np.ndarray, "units members *rest"]:
    return x.reshape(units, len(x) // units, *x.shape[1:])


def flat(x: Shaped[np.ndarray, "units members *rest"]) -> Shaped[np.ndarray, " all *rest"]:
    """The inverse of `nested`. An array with one axis is a list of visits, and stays as it is."""
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) if x.ndim > 1 else x


def merged(x: Shaped[Array, "members *rest units"]) -> Shaped[Array, " *rest all"]:
    """`flat`, in a program."""
    if x.ndim == 1:
        return x
    return jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], x.shape[-1] * x.shape[0])


def unmerged(x: Shaped[Array, " *rest all"], units: int) -> Shaped[Array, "members *rest units"]:
    return jnp.moveaxis(x.reshape(*x.shape[:-1], units, x.shape[-1] // units), -1, 0)


def once_per_grid(function: Callable[..., T]) -> Callable[..., T]:
    """Keep a function's result for as long as its first argument lives. Simulated data share it."""
    results: weakref.WeakKeyDictionary[Cells, dict[Any, T]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def kept(cells: Cells, *arguments: Hashable) -> T:
        own = results.setdefault(cells, {})
        if arguments not in own:
            own[arguments] = function(cells, *arguments)
        return own[arguments]

    return kept
