"""What the optimiser minimises, and the programs that it runs."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.core import density
from jaxeco.core.density import Inputs, Structure, Vector
from jaxeco.inference.optimise import lbfgs, slices
from jaxeco.runtime.lanes import in_lanes
from jaxeco.runtime.programs import Program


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

        with jax.default_matmul_precision("highest"):  # the kernels' own rules are traced here
            return jax.value_and_grad(value)(unconstrained)


@functools.partial(Program, loop=True)
def minimise(
    objective: Objective,
    inputs: Inputs,
    searches: Float[Array, "searches 2n+state"],
    steps: Array,
    limits: Array,
    roots: Float[Array, "2 n n"],
) -> Array:
    """L-BFGS over z, where the parameters are centre + steps z, for each of the first searches.

    A search has its centre, the position of a `lbfgs.Known` with these `roots`, and its state.
    `limits` has their number, the allowance, and then those of `lbfgs.minimise`. A row of the
    result is z, the gradient, the value, the evaluations, whether it is unfinished, and the state.
    """

    def search(row: Array) -> Array:
        centre, home, state = jnp.split(row, [len(steps), 2 * len(steps)])

        def scaled(z: Vector) -> tuple[Array, Vector]:
            value, gradient = objective(inputs, centre + steps @ z)
            return value, jnp.where(inputs.free, gradient, 0) @ steps

        known = lbfgs.Known(home, *roots)
        state, (z, value, gradient, used), going = lbfgs.minimise(
            scaled, state, limits[1], limits[2:], known
        )
        return jnp.hstack([z, gradient, value, used, going, state])

    return in_lanes(search, searches, limits[0].astype(int))


@functools.partial(Program, brief=lambda objective: not objective.structure.family.traits.heavy)
def hessian(
    objective: Objective, inputs: Inputs, centre: Vector, directions: Array, count: Array
) -> Array:
    """The exact Hessian times each of the first directions: no time goes on the padding."""

    def column(direction: Vector) -> Vector:
        change = jax.jvp(lambda u: objective(inputs, u)[1], (centre,), (direction,))[1]
        return jnp.where(inputs.free, change, 0)

    return in_lanes(column, directions, count)


@functools.partial(Program, brief=lambda structure: True)
def log_prior(structure: Structure, inputs: Inputs, unconstrained: Vector) -> tuple[Array, Vector]:
    """With its gradient, for a likelihood that the host puts together."""
    return jax.value_and_grad(density.log_prior, 2)(structure, inputs, unconstrained)
