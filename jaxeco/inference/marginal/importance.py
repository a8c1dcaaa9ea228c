"""How far off Laplace's approximation is, by importance sampling from its own normal.

With m the mode of f in a block, R R' the inverse of its curvature, and x standard normal,

    log integral - Laplace's value = log E exp(f(m + R x) - f(m) + x'x / 2).

In many dimensions the weights are too uneven to average. So a wide block's axes are taken a group
at a time, the others held at 0, and the groups' errors are added; a very wide block's groups are
sampled. That leaves out what different groups do together.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.density import Inputs, Structure, Vector
from jaxeco.inference.marginal.nested import integrand_of
from jaxeco.inference.marginal.quadrature import Placement
from jaxeco.inference.marginal.sparse import SparseLaplace
from jaxeco.inference.problem import Problem
from jaxeco.runtime.programs import Program

WIDEST = 32  # the axes of a group
_GROUPS = 6
_NUMBERS = 4_000_000


def balanced_normals(rng: np.random.Generator, draws: int, shape: tuple[int, ...]) -> np.ndarray:
    """Standard normals in opposite pairs, with a variance of exactly 1 along each axis."""
    half = rng.normal(size=(draws // 2, *shape))
    return np.concatenate([half, -half]) / np.sqrt((half**2).mean(0))


@Program
def _errors(
    static: tuple[Structure, int],
    inputs: Inputs,
    values: Vector,
    normals: Float[Array, "draws blocks width"],
    groups: Float[Array, "groups width"],
) -> Float[Array, " groups"]:
    integrand = integrand_of(static[0], inputs, static[1])
    grid = Placement.of(integrand, values)

    def log_weight(x: Array) -> Array:
        z = grid.at(x)
        return integrand.adapted(values, z).logdensity(values, z) + (x**2).sum(1) / 2

    def error(group: Array) -> Array:
        logs = jax.lax.map(log_weight, jnp.concatenate([0 * normals[:1], group * normals]))
        return (jax.nn.logsumexp(logs[1:], axis=0) - math.log(len(normals)) - logs[0]).sum()

    return jax.lax.map(error, groups)


def _sparse_errors(
    laplace: SparseLaplace, values: np.ndarray, normals: np.ndarray, groups: np.ndarray
) -> Float[np.ndarray, " groups"]:
    from scipy.special import logsumexp

    z, logdensity, precision = laplace.require_mode(values)
    errors = []
    for x in (group * normals for group in groups):
        logs = laplace.logdensities(values, z + precision.root(x.T).T) + (x**2).sum(1) / 2
        errors.append(logsumexp(logs) - math.log(len(x)) - logdensity)
    return np.array(errors)


def laplace_errors(
    problem: Problem, nodes: int, points: Float[np.ndarray, "points n"]
) -> Float[np.ndarray, " points"]:
    """The true log-likelihood less the approximate one. Every point gets the same normals."""
    assert problem.inputs.blocks is not None
    blocks, wide = problem.inputs.blocks, problem.structure.wide
    shape = (1, len(blocks.places)) if wide else blocks.members.shape
    count = math.ceil(shape[1] / WIDEST)
    chosen = np.unique(np.linspace(0, count - 1, _GROUPS).round())
    groups = 1.0 * (np.arange(shape[1]) * count // shape[1] == chosen[:, None])
    most = 64 if problem.structure.own_effects else 256 if count == 1 else 128
    draws = int(np.clip(_NUMBERS // math.prod(shape), 16, most))
    normals = balanced_normals(np.random.default_rng(0), draws, shape)
    errors = functools.partial(_errors.fetch, (problem.structure, nodes), problem.inputs)
    if wide:
        errors = functools.partial(_sparse_errors, SparseLaplace(problem, nodes))
        normals = normals[:, 0]
    found = [errors(problem.pad(each), normals, groups).sum() for each in points]
    return np.array(found) * shape[1] / groups.sum()
