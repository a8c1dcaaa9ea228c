"""A model's log-likelihood and log prior, as pure JAX functions of its parameter vector.

`Structure` is all that decides the compiled program, and `Inputs` is all the numbers. Models that
differ only in their `Inputs` share a program. The small vectors are always float64, and so is the
sum over units; the large arrays have the precision that the user chose.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.design import Design
from jaxeco.core.family import Family
from jaxeco.core.observed import assemble
from jaxeco.core.parameters import PriorArrays
from jaxeco.core.parts import Arrays, Placement
from jaxeco.core.priors import Prior
from jaxeco.core.protocols import Mirrored, StudyTerm
from jaxeco.core.random_effects import from_standard
from jaxeco.core.sum_of_members import SumOfMembers, unqualified
from jaxeco.core.support import Support
from jaxeco.effects.effect import Transform, take

Vector = Float[Array, " n"]
# How far past a mirror a search may go. A maximum can lie on it, and needs its curvature there.
LEEWAY = 0.01


class PartShape(NamedTuple):
    name: str
    width: int  # columns, padding included
    grid: Placement
    shape: tuple[int, ...]  # of its predictor


@dataclass(frozen=True)
class Structure:
    family: Family
    arrays: type  # the named tuple in which the family gets its data
    parts: tuple[PartShape, ...]
    extras: tuple[tuple[str, tuple[int, ...]], ...]  # names and shapes
    effects: tuple[int, ...]  # how many hyperparameters each has
    nuisance: tuple[int, ...] | None
    priors: tuple[Prior, ...]
    bounded: bool
    members: tuple["Structure", ...] = ()  # in a joint model: each one's family, arrays and parts

    @property
    def mirrored(self) -> bool:
        return any(isinstance(each.family, Mirrored) for each in self.members or (self,))


class BlockArrays(NamedTuple):
    """`Blocks`, for a program."""

    members: Int[Array, "blocks width"]
    places: Int[Array, " effects"]
    touched: Int[Array, "reach units"]


class Inputs(NamedTuple):
    designs: dict[str, Design]
    obs: dict[str, Any]  # what the units own, and `weights`
    shared: dict[str, Any]
    blocks: BlockArrays | None
    transforms: tuple[Transform, ...]
    to_standard: Float[Array, "columns n"]
    extras: Int[Array, ""]  # where they begin in the vector
    hyperparameters: Int[Array, " hyperparameters"]  # where they are in it
    prior_arrays: PriorArrays
    support: Support
    free: Bool[Array, " n"]
    held: Vector  # the values of those that are not free
    prior_weight: Float[Array, ""]  # 0 for maximum likelihood, 1 for the posterior
    ceiling: Float[Array, ""]  # on the `Traits.summed` part; above it there is no likelihood
    near: Any = np.array(False)  # whether the search begins at an estimate; see `Mirrored`

    @property
    def weights(self) -> Float[Array, " units"]:
        return self.obs["weights"]


def members_of(structure: Structure, inputs: Inputs) -> list[tuple[Structure, Inputs]]:
    """Each member with its own data. Their parts and their units lie end to end."""
    if not structure.members:
        return [(structure, inputs)]
    data = zip(structure.members, inputs.obs["members"], inputs.shared["members"], strict=True)
    return [(own, inputs._replace(obs=obs, shared=shared)) for own, obs, shared in data]


def values_of(structure: Structure, inputs: Inputs, unconstrained: Vector) -> Vector:
    """The parameters as they are reported."""
    values = inputs.support.constrain(unconstrained) if structure.bounded else unconstrained
    return jnp.where(inputs.free, values, inputs.held)


def extras_of(
    structure: Structure, inputs: Inputs, values: Vector, nuisance: Array | None = None
) -> dict[str, Array]:
    size, extras = sum(math.prod(shape) for _, shape in structure.extras), {}
    flat = jax.lax.dynamic_slice(values, [inputs.extras], [size]).astype(inputs.weights.dtype)
    for name, shape in structure.extras:
        extras[name], flat = flat[: math.prod(shape)].reshape(shape), flat[math.prod(shape) :]
    if structure.nuisance is not None:
        given = jnp.zeros(structure.nuisance) if nuisance is None else nuisance
        extras["nuisance"] = given.reshape(structure.nuisance).astype(inputs.weights.dtype)
    return extras


def effects_of(
    structure: Structure, inputs: Inputs, values: Vector, z: Float[Array, " effects"]
) -> Float[Array, " effects"]:
    """The random effects, from standard normals."""
    return from_standard(
        inputs.transforms, structure.effects, take(values, inputs.hyperparameters), z
    )


def loglik_terms(
    structure: Structure,
    inputs: Inputs,
    values: Vector,
    effects: Float[Array, " effects"] | None = None,
    nuisance: Array | None = None,
) -> tuple[Float[Array, " units"], Float[Array, ""] | float]:
    """Given the effects: each unit's log-likelihood times its weight, and the study's term."""
    dtype = inputs.weights.dtype
    standard, eta, fixed = (inputs.to_standard @ values).astype(dtype), {}, {}
    effects = None if effects is None else effects.astype(dtype)
    with jax.default_matmul_precision("highest"):
        for name, width, _, shape in structure.parts:
            coefficients, standard = standard[:width], standard[width:]
            eta[name] = jnp.broadcast_to(
                inputs.designs[name].predictor(coefficients, effects), shape
            )
            if structure.mirrored:
                fixed[name] = jnp.broadcast_to(
                    inputs.designs[name].predictor(coefficients, None), shape
                )
    extras = extras_of(structure, inputs, values, nuisance)
    return terms_given(structure, inputs, eta, fixed, extras)


def terms_given(
    structure: Structure, inputs: Inputs, eta: Arrays, fixed: Arrays, extras: Arrays
) -> tuple[Float[Array, " units"], Float[Array, ""] | float]:
    """The same from the predictors. A `Mirrored` family also needs them without the effects."""
    family, weights = structure.family, inputs.weights
    if isinstance(family, SumOfMembers):
        results = []
        for each, member in zip(family.summands, members_of(structure, inputs), strict=True):
            own, given = each.arguments(eta, extras)
            results.append(terms_given(*member, own, unqualified(each.name, fixed), given))
        return jnp.concatenate([x for x, _ in results]), sum(study for _, study in results)
    if summed := family.traits.summed:
        eta = {**eta, summed: jnp.where(eta[summed] > inputs.ceiling, jnp.nan, eta[summed])}
    obs = assemble(structure.arrays, inputs.shared | inputs.obs)
    loglik = family.loglik(eta, extras, obs)
    if isinstance(family, Mirrored):
        side = weights @ family.orientation(fixed, obs) / weights.sum()
        # No chain may start on the wrong side. A search that does is led back by a steep slope.
        wall = jnp.where(
            (side > -LEEWAY) | (inputs.near & family.differs_otherwise), 0, 1e3 * (side - 1)
        )
        loglik += jnp.where(inputs.prior_weight > 0, jnp.where(side > 0, 0, -jnp.inf), wall)
    terms = jnp.where(weights > 0, loglik * weights, 0).astype(float)
    if not isinstance(family, StudyTerm):
        return terms, 0.0
    own = {part.name: eta[part.name] for part in structure.parts if part.grid == "own"}
    shared = assemble(structure.arrays, inputs.shared)
    return terms, family.study_loglik(own, extras, shared).astype(float)


def loglik(structure: Structure, inputs: Inputs, values: Vector, *given: Any) -> Float[Array, ""]:
    """The sum of `loglik_terms`."""
    terms, study = loglik_terms(structure, inputs, values, *given)
    return terms.sum() + study


def log_prior(structure: Structure, inputs: Inputs, unconstrained: Vector) -> Float[Array, ""]:
    """The prior density of the free parameters' unconstrained form."""
    arrays, values = inputs.prior_arrays, values_of(structure, inputs, unconstrained)
    terms, precision = arrays.constant, arrays.unconstrained_precision
    if structure.parts:
        terms = terms - (arrays.rows @ values - arrays.centre) ** 2 / 2
    if structure.extras or any(count > 1 for count in structure.effects):
        terms = terms - (precision * (unconstrained - arrays.unconstrained_centre)) ** 2 / 2
    if structure.bounded:
        terms = terms + jnp.where(precision > 0, 0, inputs.support.log_jacobian(unconstrained))
    for prior, covered in zip(structure.priors, arrays.other, strict=True):
        covered = covered & inputs.free
        terms = terms + jnp.where(
            covered, prior.log_prob(jnp.where(covered, values, prior.inside)), 0
        )
    total = jnp.where(inputs.free, terms, 0).sum()
    if not structure.extras:
        return total
    return total + structure.family.log_prior(extras_of(structure, inputs, values))
