"""Independent pieces of work inside one program: in turn on a CPU, and side by side on a GPU."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from jaxeco.runtime.devices import accelerated, spare_bytes


def _footprint(jaxpr: Any) -> int:
    """The bytes of every value that it makes, which is more than it holds at any one time."""
    values = (each.aval for equation in jaxpr.eqns for each in equation.outvars)
    inner = (each for equation in jaxpr.eqns for each in jaxprs_in_params(equation.params))
    return sum(8 * math.prod(getattr(x, "shape", ())) for x in values) + sum(map(_footprint, inner))


def in_lanes(
    function: Callable[[Any], Any], items: Any, count: Any = None, *, summed: bool = False
) -> Any:
    """`function` of each row of the items, in batches as wide as the memory allows.

    With a `count`, only so many of the first rows are wanted. If `summed`, those are added up.
    """
    size = len(jax.tree.leaves(items)[0])
    function, first = jax.jit(function), jax.tree.map(lambda each: each[0], items)
    if size == 1:
        return jax.tree.map(lambda each: each if summed else each[None], function(first))
    traced, count = function.trace(first), size if count is None else count
    lanes = (
        min(max(spare_bytes() // _footprint(traced.jaxpr.jaxpr), 1), size) if accelerated() else 1
    )

    def batch(k: Any, results: Any) -> Any:
        start = jnp.minimum(k * lanes, size - lanes)  # the last may overlap the one before
        some = jax.tree.map(lambda each: jax.lax.dynamic_slice_in_dim(each, start, lanes), items)
        if lanes == 1:
            values = jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], some)))
        else:
            values = jax.vmap(function)(some)
        rows = start + jnp.arange(lanes)

        def kept(whole: Any, new: Any) -> Any:
            if not summed:
                return jax.lax.dynamic_update_slice_in_dim(whole, new, start, 0)
            wanted = ((rows >= k * lanes) & (rows < count)).reshape(-1, *[1] * whole.ndim)
            return whole + jnp.where(wanted, new, 0).sum(0)

        return jax.tree.map(kept, results, values)

    lead = () if summed else (size,)
    empty = jax.tree.map(lambda each: jnp.zeros(lead + each.shape, each.dtype), traced.out_info)
    return jax.lax.fori_loop(0, (count + lanes - 1) // lanes, batch, empty)
