"""A site's number of animals, seen through counts that are binomial given it.

Those are the visits of an N-mixture. With availability they are the periods, in any family: a
period's total is Binomial(M, availability x found), however it is split among passes or distances.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOG
from jaxeco.core.parts import Arrays
from jaxeco.core.quantities import Quantity
from jaxeco.data.cells import Cells
from jaxeco.errors import Finding
from jaxeco.families.shared import mixtures
from jaxeco.kernels import counts as count_kernel
from jaxeco.kernels import nmixture as kernel
from jaxeco.kernels.numerics import safe_log, sigmoids, softplus
from jaxeco.kernels.series import MAX_TERMS

Binomials = tuple[kernel.Counts, kernel.Parameters]
Periods = Float[Array, "periods sites"]

_FOLD = 5.0  # an interval of availability whose ends differ so many times is a wide one


def observe_periods(animals: Float[np.ndarray, "sites periods"]) -> tuple[Arrays, np.ndarray]:
    """The fields `least` and `ways` that `of_periods` reads, and each site's sum of log n!."""
    from scipy.special import gammaln

    least, orders = animals.max(1), gammaln(animals + 1).sum(1)
    falling = gammaln(least + 1)[:, None] - gammaln(least[:, None] - animals + 1)
    return {"least": least, "ways": falling.sum(1) - gammaln(least + 1) - orders}, orders


def of_periods(
    obs: Any, log_rate: Float[Array, " sites"], logit: Periods, left: Periods, extras: Arrays
) -> Binomials:
    """The periods as visits, where `left` is the share of the available animals that is missed.

    `obs` has each period's `animals`, and whether it was `surveyed`. The chance of counting an
    available animal is left to the caller, who knows in which cell it was counted.
    """
    available, away = sigmoids(logit)
    logs = log_rate, -softplus(-logit), safe_log(away + available * left)
    counts = kernel.Counts(obs.animals, obs.surveyed.astype(logit.dtype), obs.least, obs.ways)
    return counts, kernel.Parameters(*logs, extras.get("dispersion"))


def _summed(binomials: Binomials, extras: Arrays, most: int | None) -> Float[Array, "*sites"]:
    counts, parameters = binomials
    bound = None if most is None else jnp.asarray(most, counts.y.dtype)
    loglik, zero = kernel.loglik(counts, parameters, bound), extras.get("zero_inflation")
    return loglik if zero is None else count_kernel.zero_inflated(loglik, zero, counts.least)


def loglik(
    binomials: Binomials, surveyed: Bool[Array, "*sites"], extras: Arrays, most: int | None = None
) -> Float[Array, "*sites"]:
    """A site with no visits adds exactly 0, and must not lengthen the sum."""
    counts, parameters = binomials
    parameters = parameters._replace(log_rate=jnp.where(surveyed, parameters.log_rate, -50))
    return jnp.where(surveyed, _summed((counts, parameters), extras, most), 0)


def posterior(
    binomials: Binomials, extras: Arrays, size: int, most: int | None = None
) -> Float[Array, " size *sites"]:
    """P(N = least + k | data) for k below `size`."""
    least = binomials[0].least
    total, zero = _summed(binomials, extras, most), extras.get("zero_inflation", 0.0)
    n = least + jnp.arange(size).reshape(-1, *[1] * least.ndim)
    pmf = (1 - zero) * jnp.exp(kernel.log_terms(*binomials, size) - total)
    pmf += jnp.where((n == 0) & (zero > 0), zero * jnp.exp(-total), 0)
    return pmf if most is None else jnp.where(n > most, 0, pmf)


def available(part: str, cells: Cells) -> Quantity:
    """The mean of a part with a log link, times availability."""

    def log_product(eta: Arrays, extras: Arrays) -> Float[Array, " rows"]:
        return eta[part] - softplus(-eta["availability"]) + mixtures.log_occupied(extras)

    return Quantity(LOG, dict.fromkeys((part, "availability"), cells), cells.index, log_product)


def trade_off(fit: Fitted, part: str) -> list[Finding]:
    cure = 'report their product, predict("available"), which the data do determine.'
    return fit.ridge("availability", part, cure, fold=_FOLD)


def runaway(rate: Float[np.ndarray, " n"], largest: float, part: str, chance: str) -> list[Finding]:
    """Whether the sum over N has grown too long to go on."""
    if rate.max() <= largest + MAX_TERMS / 10:
        return []
    message = (
        f"{part.capitalize()} is running away as {chance} falls to 0: {part}[Intercept] and "
        f"{chance}[Intercept] are not identified. Use another mixture, or sample() with priors."
    )
    return [Finding("not_identified", message)]
