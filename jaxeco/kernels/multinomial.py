"""A population whose animals are each counted once, in one of some cells, or else are missed.

The cells are the passes of a removal, capture histories, or bins of distance. With N summed out,
the total has N's own distribution with a smaller mean, and a multinomial split among the cells.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.kernels import counts
from jaxeco.kernels.numerics import times_log
from jaxeco.kernels.visits import RECTANGLE, ByVisit, Visits

Sites = Float[Array, "*sites"]
Number = Float[Array, ""] | None


def log_fates(
    hits: ByVisit, misses: ByVisit, log_hit: ByVisit, log_miss: ByVisit, visits: Visits = RECTANGLE
) -> Sites:
    """sum_h y_h log pi_h, for the chance pi_h that an animal is counted in cell h.

    `hits` and `misses` are how many of the counted animals each occasion is known to have found,
    and to have missed.
    """
    return visits.total(times_log(hits, log_hit) + times_log(misses, log_miss))


def log_total(
    animals: Sites, log_rate: Sites, found: Sites, dispersion: Number = None, zero: Number = None
) -> Sites:
    """The log-likelihood, less `log_fates` and the terms -log y_h!. `found` is sum_h pi_h."""
    seen = jnp.exp(log_rate) * found
    loglik = times_log(animals, log_rate) + counts.log_kernel(animals, seen, dispersion)
    return loglik if zero is None else counts.zero_inflated(loglik, zero, animals)


def missed(
    size: int, animals: Sites, seen: Sites, unseen: Sites, dispersion: Number, zero: Number
) -> Float[Array, " size *sites"]:
    """P(k animals were missed | the count), from the mean numbers that are counted and missed."""
    k = jnp.arange(size, dtype=unseen.dtype).reshape(-1, *[1] * unseen.ndim)
    if dispersion is not None:
        unseen = unseen * (1 + dispersion * animals) / (1 + dispersion * seen)
        dispersion = dispersion / (1 + dispersion * animals)
    pmf = jnp.exp(counts.loglik(k, jnp.log(unseen), dispersion) - jax.lax.lgamma(k + 1))
    if zero is None:
        return pmf
    empty = (animals == 0) * jax.nn.sigmoid(jax.scipy.special.logit(zero) + seen)
    return (1 - empty) * pmf + empty * (k == 0)
