"""What the optimiser minimises, and the programs that it runs."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxeco.core import density
from jaxeco.core.density import Inputs, Structure, Vector
from jaxeco.inference.optimise import lbfgs, slices
from jaxeco.runtime.programs import Program

BATCH = 16  # searches in one call, which on small data costs more than a search does


@dataclass(frozen=True)
class Objective:
    """Minus the log-likelihood or log posterior of a model with no random effects."""

    structure: Structure
    slice_size: int = 0  # units, if they are taken a slice at a time

    def loglik(self, inputs: Inputs, values: Vector) -> Array:
        if not self.slice_size:
            return density.loglik(self.structure, inputs, values)
        still = jax.lax.stop_gradient(values)
        loglik, gradient = slices.loglik(self.structure, inputs, still, self.slice_size)
        return loglik + gradient @ (values - still)

    def __call__(self, inputs: Inputs, unconstrained: Vector) -> tuple[Array, Vector]:
        """The value and its gradient."""

        def value(unconstrained: Vector) -> Array:
            loglik = self.loglik(inputs, density.values_of(self.structure, inputs, unconstrained))
            prior = density.log_prior(self.structure, inputs, unconstrained)
            return -loglik - jnp.where(inputs.prior_weight > 0, prior, 0)

        return jax.value_and_grad(value)(unconstrained)


@functools.partial(Program, loop=True)
def minimise(
    objective: Objective,
    inputs: Inputs,
    centres: Array,
    steps: Array,
    limits: Array,
    known: lbfgs.Known,
) -> Array:
    """L-BFGS over z, where the parameters are centre + steps z, from each of the first centres.

    `limits` has their number, then those of `lbfgs.minimise`, and `known` a position for each. A
    row of the result is z, the gradient, the value and the evaluations.
    """

    def search(k: Array, rows: Array) -> Array:
        def scaled(z: Vector) -> tuple[Array, Vector]:
            value, gradient = objective(inputs, centres[k] + steps @ z)
            return value, jnp.where(inputs.free, gradient, 0) @ steps

        own = known._replace(position=known.position[k])
        found = lbfgs.minimise(scaled, jnp.zeros(len(steps)), limits[1:], own)
        row = jnp.hstack([found.position, found.gradient, found.value, found.evaluations])
        return rows.at[k].set(row)

    rows = jnp.zeros((len(centres), 2 * len(steps) + 2))
    return jax.lax.fori_loop(0, limits[0].astype(int), search, rows)


@functools.partial(Program, brief=lambda objective: not objective.structure.family.traits.heavy)
def hessian(
    objective: Objective, inputs: Inputs, centre: Vector, steps: Array, count: Array
) -> Array:
    """The exact Hessian in z, one column at a time: no memory, and no time, goes on padding."""

    def column(k: Array, rows: Array) -> Array:
        change = jax.jvp(lambda u: objective(inputs, u)[1], (centre,), (steps[:, k],))[1]
        return rows.at[k].set(jnp.where(inputs.free, change, 0) @ steps)

    return jax.lax.fori_loop(0, count, column, jnp.zeros_like(steps))


@Program
def log_prior(structure: Structure, inputs: Inputs, unconstrained: Vector) -> tuple[Array, Vector]:
    """With its gradient, for a likelihood that the host puts together."""
    return jax.value_and_grad(density.log_prior, 2)(structure, inputs, unconstrained)
