"""A move of groups' mean and SD that holds each group's own coefficient still, and costs no data.

With c_k = mu + sigma z_k the coefficients of n groups, the likelihood sees only c. Write
a = log(sigma / sd(c)) and b = (mu - mean(c)) sqrt(n) / sigma. Given c, their log density is

    log prior + (1 - n) a - n exp(-2 a) / 2 - b^2 / 2.

The move picks among its present point and fresh candidates, by their importance weights (Tjelmeland
2004). Where every group has much data this mixes at once, and takes the place of the parameters'
Hamiltonian move. Where they have little it adds nothing to that move, and is not used.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxeco.core import density
from jaxeco.core.specification import Point
from jaxeco.effects.grouped import Scale
from jaxeco.inference.mcmc.reparameterisation import Reparameterisation, standard_effects
from jaxeco.inference.mcmc.target import Target, TargetData
from jaxeco.inference.problem import Problem

_CANDIDATES = 64
_RICH = 4.0  # the data's precision of a typical group's coefficient, over the prior's


class Centring(NamedTuple):
    """Each term that varies by group."""

    means: Int[Any, " terms"]  # their positions among the parameters
    sds: Int[Any, " terms"]
    members: Bool[Any, "terms effects"]
    inverse_root: Float[Any, "blocks width width"]  # R^-1


def centring(problem: Problem, given: Reparameterisation, root: np.ndarray) -> Centring | None:
    """None, unless such terms have all the parameters. `root` is that of their covariance."""
    spec, parameters = problem.spec, problem.spec.parameters
    plain = all(isinstance(each.effect.transform, Scale) for each in spec.effects)
    if not plain or not problem.free.all() or problem.structure.mirrored:
        return None
    (lower, upper), terms = parameters.support, []
    for placed, scaled in zip(spec.effects, given.effects, strict=True):
        (term,), sd = placed.terms, placed.theta.start
        if (mean := parameters.mean_of(term)) is None or np.median(scaled.information) < _RICH:
            return None
        members = np.isin(np.arange(spec.effect_count), np.r_[term.span])
        unbounded = (lower[mean], upper[mean], lower[sd], upper[sd]) == (-np.inf, np.inf, 0, np.inf)
        # A prior that pins the mean would pull it out of the candidates' reach.
        loose = np.linalg.norm(root[mean]) > 0.7 * np.exp(given.centre[sd]) / members.sum() ** 0.5
        if not (unbounded and loose and _cancels(problem, mean, members)):
            return None
        terms.append((mean, sd, members))
    means, sds, members = map(np.array, zip(*terms, strict=True))
    if sorted([*means, *sds]) != list(range(parameters.size)):
        return None
    return Centring(means, sds, members, np.linalg.inv(given.root))


def _cancels(problem: Problem, mean: int, members: np.ndarray) -> bool:
    """Whether adding 1 to the coefficient and taking 1 from every group changes no predictor."""
    spec, zeros = problem.spec, np.zeros(problem.spec.parameters.size)
    points = (
        Point(zeros, 0.0 * members),
        Point(1.0 * (np.arange(len(zeros)) == mean), -1.0 * members),
    )
    before, after = (spec.arguments(each)[0] for each in points)
    changes = ((after[name] - before[name])[each.used] for name, each in spec.predictors.items())
    return all(spec.gather(all(np.allclose(each, 0, 0, 1e-9) for each in changes)))


def centred_move(
    key: PRNGKeyArray, target: Target, data: TargetData, terms: Centring, x: Float[Array, " size"]
) -> Float[Array, " size"]:
    (inputs, given), structure, n = data, target.structure, len(data.inputs.free)
    assert given is not None
    assert inputs.blocks is not None

    def standard(unconstrained: Array, e: Array) -> Array:
        values = density.values_of(structure, inputs, unconstrained)
        return standard_effects(structure, inputs, given, unconstrained, values, e)[0]

    def one_term(carry: Any, term: Any) -> Any:
        (unconstrained, z), (at, of_sd, members, key) = carry, term
        keys, count = jax.random.split(key), members.sum()
        centre = (members * z).sum() / count
        spread = jnp.sqrt((members * (z - centre) ** 2).sum() / count)
        # Half the candidates suit a weak prior, and half reach as far as a strong one may pull.
        scales = jnp.array([[0.85 * count**-0.5, 1.0], [1.0, 2.0]])
        chance = jax.random.uniform(keys[0], (_CANDIDATES + 1,))
        fresh = scales[1 * (chance[1:] < 0.5)] * jax.random.normal(keys[1], (_CANDIDATES, 2))
        ab = fresh.at[0].set(jnp.stack([-jnp.log(spread), -centre * count**0.5]))
        (a, b), proposal = ab.T, -((ab[:, None] / scales) ** 2 / 2 + jnp.log(scales)).sum(-1)
        ratio = spread * jnp.exp(a)
        shift = centre + ratio * b / count**0.5
        tried = jnp.tile(unconstrained, (_CANDIDATES, 1)).at[:, of_sd].add(jnp.log(ratio))
        tried = tried.at[:, at].add(jnp.exp(unconstrained[of_sd]) * shift)
        logs = jax.vmap(lambda each: density.log_prior(structure, inputs, each))(tried)
        logs += (
            (1 - count) * a - count * jnp.exp(-2 * a) / 2 - b**2 / 2 - jnp.logaddexp(*proposal.T)
        )
        shares = np.tri(_CANDIDATES) @ jnp.nan_to_num(jnp.exp(logs - jnp.nanmax(logs)))
        k = (shares < chance[0] * shares[-1]).sum()
        return (tried[k], jnp.where(members, (z - shift[k]) / ratio[k], z)), None

    e = x[n:].reshape(given.root.shape[:2])
    start = x[:n], standard(x[:n], e)
    each = *terms[:3], jax.random.split(key, len(terms.means))
    unconstrained, z = jax.lax.scan(one_term, start, each)[0]
    # z is affine in R e, with a diagonal slope.
    ones = terms.inverse_root.sum(-1)
    origin, unit = jax.vmap(standard, (None, 0))(unconstrained, jnp.stack([0 * ones, ones]))
    noise = (
        ((z - origin) / (unit - origin)).at[inputs.blocks.members].get(mode="fill", fill_value=0)
    )
    moved = jnp.append(unconstrained, (terms.inverse_root * noise[:, None]).sum(-1))
    return jnp.where(jnp.isfinite(moved).all(), moved, x)
