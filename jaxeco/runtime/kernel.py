"""A whole loop as one CPU kernel, and a trial of whether this XLA can make one.

XLA otherwise launches some 150 kernels for each leapfrog step, which takes as long as the
arithmetic does. It merges tiny loops by itself, and marks them as is done here. The mark is
internal, and an XLA that dislikes it aborts, so the trial is a process of its own: this file.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
PASSED = "one kernel gives the same numbers"


def as_one_kernel(function: Callable[..., Any], *arrays: Any) -> tuple[Any, Any]:
    """XLA aborts on a kernel with an argument that it does not read, so this one reads them all."""
    from jax.experimental.xla_metadata import set_xla_metadata

    leaves, tree = jax.tree.flatten(arrays)

    @jax.jit
    def kernel(given: list[Any]) -> tuple[Any, Any]:
        whole = [
            jnp.zeros(leaf.shape, leaf.dtype) if each is None else each
            for leaf, each in zip(leaves, given, strict=True)
        ]
        read = sum(each.ravel()[0].astype(float) for each in given if each is not None)
        return function(*jax.tree.unflatten(tree, whole)), read

    results = kernel([leaf if leaf.size else None for leaf in leaves])
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _miniature(x: jax.Array, seed: jax.Array) -> jax.Array:
    """One of each kind of step that a sampler takes: loops, a branch, sums, products and draws."""

    def step(k: jax.Array, rows: jax.Array) -> jax.Array:
        noise = jax.random.uniform(
            jax.random.fold_in(jax.random.wrap_key_data(seed), k), x.shape[1:]
        )
        slope = jax.grad(lambda b: jnp.exp(x @ b / 100).sum())(noise)
        halved = jax.lax.while_loop(lambda y: y.max() > 1, lambda y: y / 2, slope)
        return rows.at[k].set(jax.lax.cond(noise[0] > 0.5, jnp.sqrt, jnp.negative, halved))

    return jax.lax.fori_loop(0, seed[1].astype(int), step, jnp.zeros_like(x))


def _trial() -> bool:
    import numpy as np

    arrays = np.arange(24.0).reshape(6, 4), np.array([1, 6], np.uint32)
    with jax.enable_x64(True):
        lowered = jax.jit(functools.partial(as_one_kernel, _miniature)).lower(*arrays)
        plain = jax.jit(_miniature).lower(*arrays).compile()
        return bool(np.allclose(lowered.compile(OPTIONS)(*arrays)[0], plain(*arrays), 1e-12))


if __name__ == "__main__" and _trial():
    print(PASSED)
