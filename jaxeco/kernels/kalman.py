"""A population's stages N_t, integrated out by a Kalman filter (Besbeas et al. 2002).

Survivors are multinomial, with chances S[from, to]. Recruits are Poisson, with means R[from, to]
for each animal and a for the population. The filter keeps their first two moments:

    E(N' | N) = N (S + R) + a,      Var(N' | N) = diag(E(N' | N)) - S' diag(N) S.

A count observes the total of some stages. It updates that total, whose prior is taken as normal,
log-normal or gamma to suit the count's error, and the stages follow by regression on the total.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

_FEWEST = 1e-3  # animals that a stage is taken to have, where its mean would be negative
Scalar = Float[Array, ""]


class Dynamics(NamedTuple):
    survival: Float[Array, "*intervals stages stages"]
    recruitment: Float[Array, "*intervals stages stages"]
    arrivals: Float[Array, "*intervals stages"]

    @property
    def projection(self) -> Float[Array, "*intervals stages stages"]:
        return self.survival + self.recruitment


class Moments(NamedTuple):
    mean: Float[Array, "*times stages"]
    covariance: Float[Array, "*times stages stages"]


class Update(NamedTuple):
    """What one count says."""

    loglik: Scalar
    innovation: Scalar  # its error of prediction, standardised
    expected: Scalar  # given the earlier counts
    mean: Scalar  # these two are of the total, given the count
    variance: Scalar


def _normal(y: Scalar, mean: Scalar, variance: Scalar, sd: Scalar) -> Update:
    spread = variance + sd**2
    gain, z = variance / spread, (y - mean) / jnp.sqrt(spread)
    loglik = -(z**2 + jnp.log(2 * jnp.pi * spread)) / 2
    return Update(loglik, z, mean, mean + gain * (y - mean), gain * sd**2)


def _lognormal(y: Scalar, mean: Scalar, variance: Scalar, sd: Scalar) -> Update:
    relative = jnp.log1p(variance / mean**2)
    logs = _normal(jnp.log(y), jnp.log(mean) - relative / 2, relative, sd)
    after = jnp.exp(logs.mean + logs.variance / 2)
    moments = mean * jnp.exp(sd**2 / 2), after, after**2 * jnp.expm1(logs.variance)
    return Update(logs.loglik - jnp.log(y), logs.innovation, *moments)


def _poisson(y: Scalar, mean: Scalar, variance: Scalar, sd: Scalar) -> Update:
    """The count is then negative binomial."""
    shape, rate = mean**2 / variance, mean / variance
    loglik = gammaln(shape + y) - gammaln(shape) - gammaln(y + 1)
    loglik -= shape * jnp.log1p(1 / rate) + y * jnp.log1p(rate)
    after = (shape + y) / (rate + 1)
    return Update(loglik, (y - mean) / jnp.sqrt(mean + variance), mean, after, after / (rate + 1))


ERRORS = {"normal": _normal, "lognormal": _lognormal, "poisson": _poisson}


def _product(a: Array, b: Array) -> Array:
    """a' b. Matrices this small are multiplied fastest inside the loop's other arithmetic."""
    return (a[:, :, None] * b[:, None]).sum(0)


def projected(now: Moments, step: Dynamics) -> Moments:
    animals, matrix = jnp.maximum(now.mean, _FEWEST), step.projection
    mean = (animals[:, None] * matrix).sum(0) + step.arrivals
    chance = mean * jnp.eye(len(mean), dtype=mean.dtype)
    chance -= _product(step.survival, animals[:, None] * step.survival)
    return Moments(mean, _product(matrix, _product(now.covariance, matrix)) + chance)


def filtered(
    initial: Float[Array, " stages"],
    dynamics: Dynamics,
    counts: Float[Array, " times"],
    counted: Float[Array, " stages"],
    error: str,
    sd: Scalar,
) -> tuple[Update, Moments]:
    """At each time: the count's update, and the stages given the counts so far.

    The first stages are Poisson with the means `initial`. A count that is NaN adds nothing.
    """

    def step(
        before: Moments, given: tuple[Scalar, Dynamics]
    ) -> tuple[Moments, tuple[Update, Moments]]:
        y, made = jnp.nan_to_num(given[0], nan=1), ~jnp.isnan(given[0])
        with_total = (before.covariance * counted).sum(1)
        mean = jnp.maximum((before.mean * counted).sum(), _FEWEST)
        variance = (with_total * counted).sum() + _FEWEST**2
        update = ERRORS[error](y, mean, variance, sd)
        slope = made * with_total / variance
        now = Moments(
            before.mean + slope * (update.mean - mean),
            before.covariance + slope * slope[:, None] * (update.variance - variance),
        )
        return projected(now, given[1]), (update._replace(loglik=made * update.loglik), now)

    # The last time's projection is not used.
    padded = jax.tree.map(lambda each: jnp.concatenate([each, each[-1:]]), dynamics)
    return jax.lax.scan(step, Moments(initial, jnp.diag(initial)), (counts, padded))[1]


def sample_path(
    key: PRNGKeyArray, states: Moments, dynamics: Dynamics
) -> Float[Array, "times stages"]:
    """A draw of the stages given all the counts, backwards from the filter's `states`."""

    def draw(given: Moments, z: Array) -> Array:
        sizes, axes = jnp.linalg.eigh(given.covariance)
        return given.mean + axes @ (jnp.sqrt(sizes.clip(0)) * z)

    def step(later: Array, given: tuple[Moments, Dynamics, Array]) -> tuple[Array, Array]:
        now, rates, z = given
        ahead, across = projected(now, rates), now.covariance @ rates.projection
        gain = across @ jnp.linalg.pinv(ahead.covariance, hermitian=True)
        drawn = draw(
            Moments(now.mean + gain @ (later - ahead.mean), now.covariance - gain @ across.T), z
        )
        return drawn, drawn

    z = jax.random.normal(key, states.mean.shape, states.mean.dtype)
    last = draw(Moments(*(each[-1] for each in states)), z[-1])
    earlier = Moments(*(each[:-1] for each in states)), dynamics, z[:-1]
    return jnp.vstack([jax.lax.scan(step, last, earlier, reverse=True)[1], last]).clip(0)
