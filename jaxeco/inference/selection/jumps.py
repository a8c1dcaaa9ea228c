"""Reversible jump between models that hold some of one model's parameters at zero.

The full model's posterior is approximated by a normal. Given that the coefficients outside model k
are 0, that normal has some mean m_k and covariance R_k R_k', with R_k triangular. A jump from k to
k* keeps the standardised residuals and swaps the approximation (Green 2003's automatic sampler):

    r = R_k^-1 (x - m_k),    x* = m_k* + R_k* r,

so every coefficient that is correlated with the one that comes or goes moves with it. Residuals
that k lacks are drawn from the standard normal phi, and those that k* lacks are dropped. The jump
is accepted with probability min(1, A), where

    A = p(x*, k* | y) det R_k* phi(r dropped) / [p(x, k | y) det R_k phi(r drawn)].
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxeco.inference.mcmc.hamiltonian import Nuts
from jaxeco.inference.mcmc.target import Target, TargetData
from jaxeco.inference.mcmc.transition import Info, State, StepInputs
from jaxeco.runtime import algebra

Included = Bool[Any, " terms"]


class Space(NamedTuple):
    """The models, their prior, and one normal approximation for each setting of the switches."""

    owns: Bool[Any, "terms n"]
    needs: Bool[Any, "terms terms"]  # a term can be in only with all that it needs
    log_prior: Float[Any, "2 terms"]  # of out and of in, given what it needs
    switch: Int[Any, " terms"]  # what each term adds to the index of the approximation
    mode: Float[Any, "switches n"]
    zero: Float[Any, "switches n"]  # where each parameter reads 0
    precision_root: Float[Any, "switches n n"]
    target_acceptance: Float[Any, ""]


class _Model(NamedTuple):
    data: TargetData
    mean: Float[Array, " n"]
    root: Float[Array, "n n"]
    inverse: Float[Array, "n n"]
    log_weight: Float[Array, ""]  # its prior, times the volume of its approximation


def _model(space: Space, data: TargetData, terms: Included) -> _Model:
    free = data.inputs.free & ~(space.owns & ~terms[:, None]).any(0)
    which = (space.switch * terms).sum()
    full, mode = space.precision_root[which], space.mode[which]
    q, inverse = algebra.qr(jnp.concatenate([full * free, jnp.diag(1.0 * ~free)]))
    root = algebra.solve_triangular(inverse, jnp.eye(len(free)), lower=False)
    pull = full @ jnp.where(free, 0, space.zero[which] - mode)
    mean = jnp.where(free, mode - root @ (q[: len(free)].T @ pull), 0)
    allowed = ~(space.needs & ~terms).any(1)
    prior = jnp.where(
        allowed,
        jnp.where(terms, space.log_prior[1], space.log_prior[0]),
        jnp.where(terms, -jnp.inf, 0),
    )
    data = data._replace(inputs=data.inputs._replace(free=free))
    return _Model(data, mean, root, inverse, prior.sum() - jnp.log(jnp.diag(inverse)).sum())


@dataclass(frozen=True)
class Jump:
    """A jump for each term, then one NUTS transition within the model. Its setting is a `Space`."""

    logdensity_fn: Target

    def step(self, state: State, given: StepInputs) -> tuple[State, Info]:
        space, moving = given.settings, given.preconditioner.live.any()
        n, terms = space.owns.shape[1], len(space.owns)
        jump_key, nuts_key = jax.random.split(given.key)

        def attempt(i: Array, carry: tuple[State, _Model]) -> tuple[State, _Model]:
            state, here = carry
            keys = jax.random.split(jax.random.fold_in(jump_key, i), 2)
            chance = jax.random.uniform(keys[0], (4,))
            # Changing two terms at once lets a covariate take the place of its near twin.
            first, second = jnp.arange(terms) == (chance[:2, None] * terms).astype(int)
            proposed = state.model ^ (first | (second & (chance[2] < 1 / 3)))
            there = _model(space, given.data, proposed)
            before, after = here.data.inputs.free, there.data.inputs.free
            residual = here.inverse @ (state.position[:n] - here.mean)
            residual = jnp.where(before, residual, jax.random.normal(keys[1], (n,)))
            position = state.position.at[:n].set(there.mean + there.root @ (residual * after))
            logdensity, gradient = jax.value_and_grad(self.logdensity_fn, 1)(there.data, position)
            spare = jax.scipy.stats.norm.logpdf(residual) @ (1.0 * before - after)
            odds = logdensity - state.logdensity + there.log_weight - here.log_weight + spare
            moved = state._replace(
                position=position, logdensity=logdensity, gradient=gradient, model=proposed
            )
            accept = jnp.log(chance[3]) < odds
            return jax.tree.map(lambda a, b: jnp.where(accept, a, b), (moved, there), carry)

        start = state, _model(space, given.data, state.model)
        state, model = jax.lax.fori_loop(0, jnp.where(moving, max(terms, 2), 0), attempt, start)
        live = given.preconditioner.live.at[:n].set(model.data.inputs.free & moving)
        preconditioner = given.preconditioner._replace(
            root=model.root, inverse=model.inverse, live=live
        )
        within = given._replace(
            key=nuts_key,
            preconditioner=preconditioner,
            data=model.data,
            settings=space.target_acceptance,
        )
        return Nuts(self.logdensity_fn).step(state, within)
