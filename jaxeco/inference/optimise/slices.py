"""The log-likelihood of very many units, a slice of them at a time.

A slice's intermediate arrays stay in a CPU's cache, and use the same memory again. Those of a
million units do neither, so each unit would cost more than it does in a small study.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.core import density
from jaxeco.core.density import Inputs, Structure, Vector
from jaxeco.core.design import Design
from jaxeco.core.protocols import Mirrored, StudyTerm
from jaxeco.inference.problem import Problem
from jaxeco.runtime.devices import accelerated

_FEWEST_UNITS, _SMALLEST, _LARGEST = 50_000, 512, 2_048
_MOST_SHARED = 512


def size_for(problem: Problem) -> int:
    """How many units a slice has, or 0 where the likelihood is no plain sum over many."""
    structure, inputs = problem.structure, problem.inputs
    family, units = structure.family, inputs.weights.shape[0]
    if units < _FEWEST_UNITS:
        return 0
    joined = (
        not family.traits.separable
        or isinstance(family, Mirrored | StudyTerm)
        or structure.nuisance is not None
        or "visits" in inputs.obs
    )
    if joined or problem.hardware.mesh is not None or accelerated():
        return 0
    # Every slice works through all that is shared, such as a list of all the distances.
    if any(each.size > _MOST_SHARED for each in jax.tree.leaves(inputs.shared)):
        return 0
    size = math.gcd(units, _LARGEST)
    return size if size >= _SMALLEST else 0


def _slice(
    structure: Structure, inputs: Inputs, first: Array, size: int
) -> tuple[Structure, Inputs]:
    def cut(array: Array) -> Array:
        shared = array.shape[-1] == 1
        return array if shared else jax.lax.dynamic_slice_in_dim(array, first, size, axis=-1)

    def cut_design(design: Design) -> Design:
        rows, offset = jax.tree.map(cut, (design.rows, design.offset))
        matrix = cut(design.matrix) if rows is None else design.matrix
        return Design(matrix, (*design.shape[:-1], size), rows, offset)

    parts, designs = [], dict(inputs.designs)
    for part in structure.parts:
        if part.grid != "own":
            designs[part.name] = cut_design(designs[part.name])
        parts.append(part if part.grid == "own" else part._replace(shape=(*part.shape[:-1], size)))
    obs = jax.tree.map(cut, inputs.obs)
    return replace(structure, parts=tuple(parts)), inputs._replace(designs=designs, obs=obs)


def loglik(
    structure: Structure, inputs: Inputs, values: Vector, size: int
) -> tuple[Float[Array, ""], Vector]:
    """The value and its gradient."""

    def of_slice(first: Array) -> tuple[Array, Vector]:
        return jax.value_and_grad(density.loglik, 2)(
            *_slice(structure, inputs, first, size), values
        )

    logliks, gradients = jax.lax.map(of_slice, jnp.arange(0, inputs.weights.shape[0], size))
    return logliks.sum(), gradients.sum(0)
