"""The smallest bound on N that is adequate, for the peers that need one."""

import numpy as np
from scipy import special, stats

from benchmarks.data import design

LOST = 2e-4  # of the whole log-likelihood


def smallest(family, survey, terms, coef):
    """The least K at which the sum over N = 0..K loses under `LOST`, at these coefficients."""
    y, width = survey["y"], len(terms["abundance"]) + 1
    abundance, detection = (
        (design(survey, names) @ b if names else np.asarray(b[0]))
        for names, b in zip(terms.values(), (coef[:width], coef[width:]), strict=True)
    )
    p, n = special.expit(detection), np.arange(int(np.nanmax(y)) + 100)[:, None, None]
    trials, p = (n, p) if family == "nmixture" else (1, 1 - (1 - p) ** n)
    visits = np.where(np.isnan(y), 0, stats.binom.logpmf(np.nan_to_num(y), trials, p)).sum(-1)
    sums = np.logaddexp.accumulate(visits + stats.poisson.logpmf(n[..., 0], np.exp(abundance)))
    enough = int(np.argmax((sums[-1] - sums).sum(1) < LOST))
    return max(enough, int(np.nanmax(y)) + 1)
