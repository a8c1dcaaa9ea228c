"""Two observers who search independently, and see an object with the chances p_1 and p_2.

Each logit is a polynomial in distance, and is given by its values at `NODES`. So one design serves
every distance: the observed, 0, those of an integral, and those of simulated data. Distances are
in units of the truncation. The functions take JAX or NumPy as `xp`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev, legendre

DEGREE = 5
NODES = (1 + chebyshev.chebpts2(DEGREE + 1)) / 2  # from 0 to 1
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, DEGREE))
_ROOTS, _WEIGHTS = legendre.leggauss(64)
Logits = Float[Any, "2 nodes objects"]


def basis(distance: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n nodes"]:
    """The weight of each node in the value at a distance."""
    return chebyshev.chebvander(2 * distance - 1, DEGREE) @ _TO_SERIES


def at(
    logits: Logits, distance: Float[np.ndarray, "distances objects"], xp: Any = jnp
) -> Float[Any, "2 distances objects"]:
    """At some distances, whose last axis may have length 1."""
    weights = xp.asarray(np.moveaxis(basis(distance), -1, 0), logits.dtype)
    return sum(logits[:, k, None] * each for k, each in enumerate(weights))


def log_either(logit: Float[Any, "2 ..."], xp: Any = jnp) -> Float[Any, "..."]:
    """log p., the chance that either sees it: p_1 + (1 - p_1) p_2."""
    seen = -xp.logaddexp(0, -logit)
    return xp.logaddexp(seen[0], seen[1] - xp.logaddexp(0, logit[0]))


def log_history(
    logit: Float[Any, "2 ..."], sign: Float[Any, "2 ..."], xp: Any = jnp
) -> Float[Any, "..."]:
    """log P(who saw it | either did). `sign` is 1 for an observer who saw it, and otherwise -1."""
    return -xp.logaddexp(0, -sign * logit).sum(0) - log_either(logit, xp)


def log_integral(
    logits: Logits, lower: Any, upper: Any, power: int, xp: Any = jnp
) -> Float[Any, " objects"]:
    """The log of the integral of p. over a band, as a share of the area within the truncation."""
    half = (upper - lower) / 2
    distance = lower + half * (_ROOTS[:, None] + 1)
    weights = half * _WEIGHTS[:, None] * power * distance ** (power - 1)
    logs = log_either(at(logits, distance, xp), xp)
    top = logs.max(0)
    return top + xp.log((weights * xp.exp(logs - top)).sum(0))
