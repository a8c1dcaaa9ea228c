"""Availability beside unmarked, and communities of counts and distances beside spAbundance.

    JAXECO_DATA=folder python -m benchmarks.monitoring [NAME ...]

Times are CPU seconds on one core. Both sides choose their own starts, and the samplers count their
warm-up. R needs the packages unmarked, spAbundance and posterior. For the wagtails unmarked leaves
the counts' factorials out of its log-likelihood, which is therefore higher by 110.98.
"""

import argparse
import functools
import os
import statistics
import warnings
from pathlib import Path

import jaxeco as je
from benchmarks import data
from benchmarks.contenders import Failed, capped_in_r
from benchmarks.first_fit import timed
from tests import monitoring

MAXIMA = {
    "wagtail_poisson": ("wagtail.csv", monitoring.wagtails),
    "wagtail_negbin": ("wagtail.csv", functools.partial(monitoring.wagtails, mixture="negbin")),
    "available_counts": ("available_counts_simulated.csv", monitoring.available_counts),
}
POSTERIORS = {  # with the variances of spAbundance's priors
    "community_counts": ("hubbard_brook_counts.csv", {"abundance": 100, "detection": 2.72}),
    "community_distances": ("neon_distances.csv", {"density": 100, "detection": 100}),
}


def peer(name, path):
    try:
        return capped_in_r([Path(__file__).parent / "r" / "monitoring.R", name, path], 1200)
    except (Failed, FileNotFoundError):
        return float("nan"), float("nan")


def maximum(name):
    file, build = MAXIMA[name]
    model = build(data.path(file).parent)
    fit, first = timed(model.mle)
    ours = statistics.median(timed(model.mle)[1] for _ in range(7))
    seconds, loglik = peer(name, data.path(file))
    return (
        f"{name}: {first:.1f} s at first, then {ours:.3f} s; unmarked {seconds:.1f} s, a ratio of "
        f"{seconds / ours:.0f}. Log-likelihoods {fit.loglik:.4f} and {loglik:.4f}"
    )


def posterior(name):
    file, variances = POSTERIORS[name]
    build = functools.partial(getattr(monitoring, name), data.path(file).parent)
    model = build(priors=monitoring.peers_priors(build(), variances))
    first = timed(model.sample)[1]
    fit, ours = timed(functools.partial(model.sample, seed=1))
    table, (seconds, theirs) = fit.summary(), peer(name, data.path(file))
    ess = table["ess_bulk"].min()
    return (
        f"{name}: {first:.0f} s at first, then {ours:.0f} s for a smallest ESS of {ess:.0f} and a "
        f"largest R-hat of {table['rhat'].max():.3f}; spAbundance {seconds:.0f} s for "
        f"{theirs:.1f}, a ratio of {ess / ours / (theirs / seconds):.0f}"
    )


def main():
    names = [*MAXIMA, *POSTERIORS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=", ".join(names))
    given = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore", je.FitWarning)
    for name in given.names or names:
        print((maximum if name in MAXIMA else posterior)(name), flush=True)


if __name__ == "__main__":
    main()
