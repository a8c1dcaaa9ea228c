"""The models as a practised user would write them in NumPyro alone, discrete states summed out.

Each function takes the data and the task, and returns a model whose site "b" holds the parameters
that are compared.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.nn import log_sigmoid, logsumexp, sigmoid
from jax.scipy.special import gammaln
from scipy import special

from benchmarks.data import design


def _coefficients(task):
    return numpyro.sample("b", dist.Normal(0, task["prior_sd"]).expand([len(task["start"])]))


def _predictors(survey, task):
    designs = [design(survey, names) for names in task["terms"].values()]
    parts = jnp.split(_coefficients(task), np.cumsum([x.shape[-1] for x in designs])[:-1])
    return [x @ b for x, b in zip(designs, parts, strict=True)]


def _visits(y, detection):
    """Each visit's log chance at an occupied site."""
    return jnp.where(np.isnan(y), 0, log_sigmoid(np.where(y == 1, 1, -1) * detection))


def occupancy(survey, task):
    y = survey["y"]

    def model():
        state, detection = _predictors(survey, task)
        present = log_sigmoid(state) + _visits(y, detection).sum(1)
        either = jnp.logaddexp(present, log_sigmoid(-state))
        numpyro.factor("y", jnp.where((y == 1).any(1), present, either).sum())

    return model


def dynamic_occupancy(survey, task):
    y, shape = survey["y"], (len(survey["y"]), survey["seasons"], -1)
    unseen = 1.0 - (y == 1).reshape(shape).any(2)

    def model():
        *states, detection = _predictors(survey, task)
        first, colonization, persistence = map(sigmoid, states)
        if_present = jnp.exp(_visits(y, detection).reshape(shape).sum(2))

        def season(psi, chances):
            present, absent = psi * chances[0], (1 - psi) * chances[1]
            total = present + absent
            return (present * persistence + absent * colonization) / total, jnp.log(total)

        numpyro.factor("y", jax.lax.scan(season, first, (if_present.T, unseen.T))[1].sum())

    return model


def nmixture(survey, task):
    made, y, n = ~np.isnan(survey["y"]), np.nan_to_num(survey["y"]), np.arange(task["bound"] + 1)
    with np.errstate(divide="ignore"):
        ways = np.log(special.comb(n[:, None, None], y)).sum(2) - special.gammaln(n + 1)[:, None]

    def model():
        abundance, detection = _predictors(survey, task)
        missed = (made * log_sigmoid(-detection)).sum(1)
        summed = logsumexp(ways + n[:, None] * (abundance + missed), axis=0)
        numpyro.factor("y", (summed - jnp.exp(abundance)).sum() + (y * detection).sum())

    return model


def multistate(captures, task):
    marray, states, lags = captures["marray"], captures["states"], captures["lags"]
    counts = marray[:, :-1].reshape(lags, states, lags, states).sum(0).swapaxes(0, 1)
    never = marray[:, -1].reshape(lags, states)[::-1]

    def model():
        b = _coefficients(task)
        survival, detection = sigmoid(b[: 2 * states]).reshape(2, states)
        moves = jnp.zeros((states, states)).at[np.nonzero(1 - np.eye(states))].set(b[2 * states :])
        step = survival[:, None] * jax.nn.softmax(moves, axis=1)
        alive = [step]
        for _ in range(lags - 1):
            alive.append((alive[-1] * (1 - detection)) @ step)
        cells = jnp.stack(alive) * detection
        lost = jnp.log1p(-cells.sum(2).cumsum(0))
        numpyro.factor("y", (counts * jnp.log(cells)).sum() + (never * lost).sum())

    return model


cjs = multistate


def distance_sampling(points, task):
    lower, upper = np.array([prior[1:] for prior in task["priors"].values()], float).T

    def model():
        b = numpyro.sample("b", dist.Uniform(lower, upper))
        noise = numpyro.sample("noise", dist.Normal().expand([len(points["group_design"])]))
        log_scale = b[0] + points["kind_design"] @ b[1:5]

        def hazard(y, log_scale):
            return -jnp.expm1(-jnp.exp(b[11] * (log_scale - np.log(y))))

        area = hazard(points["radii"], log_scale[:, None]) @ points["rings"]
        groups = b[5] + points["group_design"] @ b[6:9] + b[12] * noise
        density = groups[points["group"]] + b[9] * points["treated"] + b[10] * points["JDctr"]
        counts = points["count"] * density - jnp.exp(density) * area[points["kind"]]
        seen = hazard(points["distance"], log_scale[points["distance_kind"]])
        numpyro.factor("y", counts.sum() + jnp.log(seen).sum())

    return model


def _log_beta(a, b):
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def richness(birds, task):
    totals = np.pad(birds["totals"], ((0, 1), (0, 0)))  # the last row is any unseen species
    found, sites = birds["totals"].shape
    places, times = (totals > 0).sum(1)[:, None], totals.sum(1)[:, None]
    occupied, unseen = np.arange(sites + 1), np.arange(birds["pool"] - found + 1)
    misses = np.maximum(occupied * birds["visits"] - times, 0)
    with np.errstate(divide="ignore"):
        ways = np.log(special.comb(sites - places, occupied - places))

    def model():
        a, b, c, d = numpyro.sample("b", dist.Gamma(1.0, 0.1).expand([4]))
        terms = ways + _log_beta(a + occupied, b + sites - occupied) - _log_beta(a, b)
        species = logsumexp(terms + _log_beta(c + times, d + misses) - _log_beta(c, d), axis=1)
        pool = logsumexp(np.log(special.comb(found + unseen, found)) + unseen * species[-1])
        numpyro.factor("y", species[:-1].sum() + pool)

    return model
