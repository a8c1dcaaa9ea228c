"""How far off Laplace's approximation is, by importance sampling from its own normal.

With m the mode of f in a block, R R' the inverse of its curvature, and x standard normal,

    log integral - Laplace's value = log E exp(f(m + R x) - f(m) + x'x / 2).

In many dimensions the weights are too uneven to average. So a wide block's axes are taken a group
at a time, the others held at 0, and the groups' errors are added; a very wide block's groups are
sampled. That leaves out what different groups do together.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxeco.inference.marginal.conditional import ConditionalMode, conditional_mode
from jaxeco.inference.marginal.integrand import Integrand
from jaxeco.inference.marginal.patterns import ENTRIES
from jaxeco.inference.marginal.quadrature import normalised

WIDEST = 32  # the axes of a group
_GROUPS = 6
_FEWEST = 16  # draws, which are all that a rough answer has
_NUMBERS = 4_000_000


def balanced_normals(rng: np.random.Generator, draws: int, shape: tuple[int, ...]) -> np.ndarray:
    """Standard normals in opposite pairs, with a variance of exactly 1 along each axis."""
    half = rng.normal(size=(draws // 2, *shape))
    return np.concatenate([half, -half]) / np.sqrt((half**2).mean(0))


def log_ratios(
    integrand: Integrand, mode: ConditionalMode, normals: Float[np.ndarray, "draws effects"]
) -> Float[np.ndarray, "draws blocks"]:
    """f(m + R x) - f(m) + x'x / 2."""
    (z, logdensity, at, precision), effects, logs = mode, integrand.effects, []
    step = max(ENTRIES // len(at.x), 1)
    for x in (normals[first : first + step] for first in range(0, len(normals), step)):
        moves = precision.root(x.T)
        terms = integrand.terms(at.values, at.x + effects.to_cells(precision.transform(moves).T))
        logs.append(effects.by_block(terms) + effects.log_prior(z + moves.T) - effects.log_prior(x))
    return np.concatenate(logs) - logdensity


def laplace_errors(
    integrand: Integrand, points: Float[np.ndarray, "points n"], *, rough: bool = False
) -> Float[np.ndarray, " points"]:
    """The true log-likelihood less the approximate one. Every point gets the same normals."""
    shape = integrand.effects.shape
    count = math.ceil(shape[1] / WIDEST)
    chosen = np.unique(np.linspace(0, count - 1, _GROUPS).round())
    groups = 1.0 * (np.arange(shape[1]) * count // shape[1] == chosen[:, None])
    most = 64 if integrand.noise else 256 if count == 1 else 128
    draws = int(np.clip(_NUMBERS // math.prod(shape), _FEWEST, _FEWEST if rough else most))
    normals = balanced_normals(np.random.default_rng(0), draws, shape)

    def error(values: np.ndarray) -> float:
        mode = conditional_mode(integrand, integrand.likelihood.problem.pad(values))
        logs = (log_ratios(integrand, mode, (x * normals).reshape(draws, -1)) for x in groups)
        return sum((normalised(each)[0] - math.log(draws)).sum() for each in logs)

    with np.errstate(all="ignore"):
        return np.array([error(each) for each in points]) * shape[1] / groups.sum()
