"""The posterior as the samplers see it: a log density of one flat vector.

The vector holds the unconstrained parameters, then the random effects' coordinates block by block
(see `reparameterisation`), then any nuisance.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core import density
from jaxeco.core.density import Inputs, Structure
from jaxeco.core.random_effects import transforms_of
from jaxeco.core.specification import Point
from jaxeco.inference.mcmc.reparameterisation import (
    MAX_FACTORED,
    Reparameterisation,
    standard_effects,
)
from jaxeco.inference.problem import Problem

_ENTRIES = 10_000_000


class TargetData(NamedTuple):
    inputs: Inputs
    reparameterisation: Reparameterisation | None


@dataclass(frozen=True)
class Target:
    """The log posterior density of the flat vector, up to a constant that no jump changes."""

    structure: Structure

    def __call__(self, data: TargetData, x: Float[Array, " size"]) -> Float[Array, ""]:
        return self._pieces(data, x)[0]

    def _pieces(self, data: TargetData, x: Float[Array, " size"]) -> tuple[Any, ...]:
        """The log density, the likelihood's terms, and z."""
        (inputs, given), structure = data, self.structure
        unconstrained, rest = x[: len(inputs.free)], x[len(inputs.free) :]
        values = density.values_of(structure, inputs, unconstrained)
        prior, effects, z = density.log_prior(structure, inputs, unconstrained), None, None
        if given is not None:
            shape = given.root.shape[:2]
            e, rest = rest[: math.prod(shape)].reshape(shape), rest[math.prod(shape) :]
            shift: Any = 0.0
            if given.confounding is not None:
                extras = density.extras_of(structure, inputs, values, rest)
                shift = given.confounding.shift(structure.family, extras, inputs.shared)
            z, log_jacobian = standard_effects(
                structure, inputs, given, unconstrained, values, e, shift
            )
            prior += log_jacobian - (z**2).sum() / 2
            effects = density.effects_of(structure, inputs, values, z)
        terms, study = density.loglik_terms(structure, inputs, values, effects, rest)
        return prior - (rest**2).sum() / 2 + (terms.sum() + study), terms, study, z

    def by_block(self, data: TargetData, x: Float[Array, " size"]) -> tuple[Float[Array, ""], Any]:
        """The log density, and the terms of it that each block of effects changes."""
        total, terms, study, z = self._pieces(data, x)
        assert data.inputs.blocks is not None
        members, places, touched = data.inputs.blocks
        count, width = members.shape
        block = jnp.broadcast_to(jnp.append(places, 0)[touched[0]] // width, terms.shape)
        squares = (z.at[members].get(mode="fill", fill_value=0) ** 2).sum(1)
        # Several blocks share the study's term equally, since no effect then enters it.
        return total, jax.ops.segment_sum(terms, block, count) + study / count - squares / 2


def _sizes(problem: Problem) -> tuple[int, int]:
    """How many coordinates the random effects and the nuisance take."""
    blocks, nuisance = problem.spec.blocks, problem.spec.nuisance
    return 0 if blocks is None else blocks.members.size, math.prod(nuisance or (0,))


def coordinates(problem: Problem) -> Int[np.ndarray, " unknowns"]:
    """Where the parameters, the effects and the nuisance lie. The rest is padding."""
    spec, (effects, nuisance) = problem.spec, _sizes(problem)
    places = np.zeros(0, int) if spec.blocks is None else spec.blocks.places
    tail = np.concatenate([places, effects + np.arange(nuisance)])
    return np.concatenate([np.arange(spec.parameters.size), problem.size + tail])


def live(problem: Problem) -> Bool[np.ndarray, " size"]:
    """Which entries of the flat vector are sampled; the others are fixed, or padding."""
    found = np.zeros(problem.size + sum(_sizes(problem)), bool)
    found[coordinates(problem)] = True
    found[: problem.size] = problem.inputs.free
    return found


def points(
    problem: Problem,
    given: Reparameterisation | None,
    x: Float[np.ndarray, "chains draws size"],
    free: Bool[Any, "... padded"],
) -> Point:
    """Draws of the flat vector as parameters, effects and nuisance."""
    spec, effects = problem.spec, None
    inputs = problem.inputs._replace(transforms=transforms_of(spec.effects))  # in NumPy
    unconstrained, e, rest = np.split(x, np.cumsum([problem.size, _sizes(problem)[0]]), axis=-1)
    values = np.where(free, inputs.support.constrain(unconstrained), inputs.held)
    if given is not None:
        e, free = (
            e.reshape(*x.shape[:2], *given.root.shape[:2]),
            np.broadcast_to(free, values.shape),
        )
        effects = np.empty((*x.shape[:2], spec.effect_count))
        step = max(_ENTRIES // (len(x) * (MAX_FACTORED**2 + 10 * spec.effect_count)), 1)
        for first in range(0, x.shape[1], step):
            at = np.s_[:, first : first + step]
            arrays = inputs._replace(free=free[at]), given, unconstrained[at], values[at], e[at]
            shift: Any = 0.0
            if given.confounding is not None:
                extras = spec.extras_at(Point(values[at], None, rest[at]))
                shift = given.confounding.shift(spec.family, extras, spec.observed.shared)
            z = standard_effects(problem.structure, *arrays, shift)[0]
            effects[at] = spec.effects_from(values[at], z)
    return Point(
        values[..., : spec.parameters.size], effects, None if spec.nuisance is None else rest
    )
