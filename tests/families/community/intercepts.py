"""The posterior of an N-mixture community's intercepts by quadrature, without jaxeco.

Each species' slopes are held at given values. The priors are spAbundance's.
"""

import math

import numpy as np
import pandas as pd
from scipy import special, stats

DETECTION = np.linspace(-9, 1, 81)
COUNTED = np.linspace(-0.6, 0.6, 41)  # the log of the mean count, about its estimate


def _polynomial(y):
    """c, where sum_N x^N / N! prod_j C(N, y_j) = exp(x) sum_k c_k x^k."""
    ways = np.array([math.prod(math.comb(n, k) for k in y) for n in range(sum(y) + 1)], object)
    return [np.diff(ways, k)[0] / math.factorial(k) for k in range(len(ways))]


def _likelihood(rows):
    """On a grid of the two intercepts. `rows` has each visit's `count`, and what slopes add."""
    site = pd.factorize(rows["site"])[0]
    total = np.eye(site.max() + 1)[site]
    y, state = rows["count"].to_numpy(), rows.groupby(site)["state"].first().to_numpy()
    own = [_polynomial([*map(int, each)]) for _, each in rows.groupby(site)["count"]]
    width = max(map(len, own))
    polynomials = np.array([np.pad(each, (0, width - len(each))) for each in own])
    abundances, logliks = [], []
    for intercept in DETECTION:
        logit = intercept + rows["visit"].to_numpy()
        a = np.log(y.sum() / (np.exp(state[site]) @ special.expit(logit)))
        a = a + COUNTED * 12 / y.sum() ** 0.5
        rate = np.exp(a[:, None] + state)
        x = rate * np.exp(-np.logaddexp(0, logit) @ total)
        sums = np.polynomial.polynomial.polyval(x, polynomials.T[:, None], tensor=False)
        abundances.append(a)
        logliks.append((x - rate + np.log(sums)).sum(1) + y @ logit)
    return np.array(abundances), np.exp(logliks - np.max(logliks))


def posterior_means(table, draws=20_000):
    """Of the two means and the two SDs, by importance sampling."""
    rng = np.random.default_rng(0)
    proposal = stats.multivariate_t([-0.3, -2, 0.5, 0.1], np.diag([0.5, 0.3, 0.12, 0.25]), df=5)
    x = proposal.rvs(draws, random_state=rng)
    mean, sd = x[:, :2], np.exp(x[:, 2:])
    logs = stats.norm.logpdf(mean, 0, [10, 2.72**0.5]).sum(1) - proposal.logpdf(x)
    logs += (stats.invgamma.logpdf(sd**2, 0.1, scale=0.1) + 2 * x[:, 2:]).sum(1)
    for _, rows in table.groupby("species"):
        a, likelihood = _likelihood(rows)
        # The likelihood is narrow across the ridge, so there its mean and variance will do.
        mass = likelihood.sum(1) + 1e-300
        centre = (a * likelihood).sum(1) / mass
        variance = ((a - centre[:, None]) ** 2 * likelihood).sum(1) / mass
        both = stats.norm.pdf(centre, mean[:, :1], np.sqrt(sd[:, :1] ** 2 + variance))
        logs += np.log(both * stats.norm.pdf(DETECTION, mean[:, 1:], sd[:, 1:]) @ mass + 1e-300)
    return special.softmax(logs) @ np.c_[mean, sd]
