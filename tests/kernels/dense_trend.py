"""The trend model by the plain forward-backward algorithm, over every N up to a bound."""

import numpy as np
from scipy import stats


def dense(y, p, initial, growth, top, literal=False):
    """log P(y) and P(N_t = n | y), for y and p of (seasons, visits)."""
    n = np.arange(top)
    made = ~np.isnan(y)
    logs = stats.binom.logpmf(np.nan_to_num(y)[..., None], n, p[..., None])
    logs = np.where(made[..., None], logs, 0).sum(1)
    emission = np.exp(logs - logs.max(1, keepdims=True))
    mean = np.exp(np.minimum(growth * n, 100)) if literal else growth * n
    move = stats.poisson.pmf(n, mean[:, None])
    ahead, loglik, filtered = stats.poisson.pmf(n, initial), logs.max(1).sum(), []
    for each in emission:
        joint = ahead * each
        loglik += np.log(joint.sum())
        filtered.append(joint / joint.sum())
        ahead = filtered[-1] @ move
    later, smoothed = np.ones(top), np.array(filtered)
    for t in reversed(range(len(y) - 1)):
        if made[t + 1 :].any():
            later = move @ (emission[t + 1] * later)
            later /= later.max()
            smoothed[t] *= later / (later @ smoothed[t])
    return loglik, smoothed
