"""What a user waits for: each piece of work in a new process, on one core, with an empty cache.

    JAXECO_DATA=folder python -m benchmarks.first_fit [NAME ...]

Times are CPU seconds after the imports. "Again" repeats the work, constructor and all, once it is
compiled. The crested tits are set beside glmmTMB, if R has it.
"""

import argparse
import functools
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxeco as je
from benchmarks import data
from benchmarks.contenders import Failed, capped_in_r
from benchmarks.workers import ours

TITS = {
    "tits_by_year": ("~ factor(year) + (1|site)", "factor(year) + (1|site)"),
    "tits_by_trend": ("~ t + (1|year) + (1 + t|site)", "t + (1|year) + (1 + t|site)"),
}


def dippers():
    histories = je.read_mark(data.path("dipper.inp"), groups={"sex": ["M", "F"]})
    yield "(1|time)", lambda: je.cjs(histories, "~ (1|time)").mle()
    yield "then sex + (1|time)", lambda: je.cjs(histories, "~ sex + (1|time)").mle()


def _crossed():
    rng = np.random.default_rng(0)
    x, g, h = rng.normal(size=600), rng.integers(30, size=600), rng.integers(12, size=600)
    rate = np.exp(1 + 0.4 * x + rng.normal(0, 0.5, 30)[g] + rng.normal(0, 0.3, 12)[h])
    return je.Survey(
        rng.binomial(rng.poisson(rate)[:, None], 0.5, (600, 3)), {"x": x, "g": g, "h": h}
    )


def crossed():
    """An N-mixture of 600 sites x 3 visits, in 30 and 12 groups."""
    survey = _crossed()
    yield "x + (1|g) + (1|h)", lambda: je.nmixture(survey, "~ x + (1|g) + (1|h)").mle()
    yield "then x + (1|g)", lambda: je.nmixture(survey, "~ x + (1|g)").mle()


def mallards():
    survey = ours.survey(data.mallard())
    yield "s(elev)", lambda: je.nmixture(survey, "~ s(elev)").mle()
    yield "then s(forest)", lambda: je.nmixture(survey, "~ s(forest)").mle()


def sampled(formula):
    survey = _crossed()
    yield formula, lambda: je.nmixture(survey, formula).sample()


def tit_table():
    table = pd.read_csv(data.path("crested_tit.csv")).dropna(subset="count")
    return table.assign(t=(table["year"] - 2007.5) / 5)


def tits(name):
    """glmmTMB uses Laplace's approximation, which is `nodes=1`."""
    survey = je.Survey.from_long(tit_table(), "count", "site", season="year")
    yield "by Laplace", lambda: je.counts(survey, TITS[name][0]).mle(nodes=1)
    yield "then by quadrature", lambda: je.counts(survey, TITS[name][0]).mle()


def dolphins():
    """Groups of dolphins on 387 segments of line."""
    segments = pd.read_csv(data.path("gulf_dolphin_segments.csv"))
    groups = pd.read_csv(data.path("gulf_dolphin_observations.csv"))[["Sample.Label", "distance"]]
    table = segments.drop(columns="Transect.Label").merge(groups, how="left")
    lines = je.Transects(table, "line", "Sample.Label", 7848, effort="Effort", effort_unit="m")
    yield "gp", lambda: je.distance_sampling(lines, "~ gp(x, y)").mle()


def community_trend():
    survey = ours.survey(data.hubbard_brook_years())
    yield "by ML", lambda: je.community(survey, "~ year + elev + elev2", "~ day + tod").mle()


def open_total():
    """300 sites x 10 seasons x 3 visits."""
    rng = np.random.default_rng(0)
    n = [rng.poisson(6, 300)]
    for _ in range(9):
        n.append(rng.binomial(n[-1], 0.7) + rng.poisson(1.8, 300))
    fit = je.open_nmixture(
        je.Survey(rng.binomial(np.transpose(n)[..., None], 0.5, (300, 10, 3)))
    ).mle(starts=1)
    yield "latent_total", fit.latent_total


def checklists(count):
    """Five to a site and season, in 20 seasons."""
    rng, sites = np.random.default_rng(0), count // 100
    x, walk = rng.uniform(-2, 2, sites), rng.normal(0, 0.2, 20).cumsum()
    present = rng.binomial(1, expit(np.sin(1.5 * x)[:, None] + walk))
    survey = je.Survey(rng.binomial(present[..., None], 0.4, (sites, 20, 5)), {"x": x})
    yield "s(x) + rw(season)", lambda: je.occupancy(survey, "~ s(x) + rw(season)").mle()


def field(sites):
    survey = ours.survey(data.in_a_field(sites)[0])
    yield "gp", lambda: je.occupancy(survey, "~ x + gp(east, north)").mle()


WORK = {
    "dippers": dippers,
    "crossed": crossed,
    "mallards": mallards,
    "sampled_plain": functools.partial(sampled, "~ x"),
    "sampled_with_effect": functools.partial(sampled, "~ x + (1|g)"),
    **{name: functools.partial(tits, name) for name in TITS},
    "dolphins": dolphins,
    "community_trend": community_trend,
    "open_total": open_total,
    **{f"checklists_{n}": functools.partial(checklists, n) for n in (50_000, 500_000)},
    **{f"field_{n}": functools.partial(field, n) for n in (800, 8_000)},
}


def timed(call):
    began = time.process_time()
    return call(), time.process_time() - began


def glmmtmb(formula):
    """Its seconds for a second fit, and its log-likelihood."""
    with tempfile.TemporaryDirectory() as scratch:
        tit_table().to_csv(path := Path(scratch, "tits.csv"), index=False)
        return capped_in_r([Path(__file__).parent / "r" / "glmmtmb.R", formula, path], 600)


def measure(name):
    warnings.simplefilter("ignore", je.FitWarning)
    for what, call in WORK[name]():
        result, first = timed(call)
        again = min(timed(call)[1] for _ in range(3 if first < 3 else 1))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        loglik = f"{result.loglik:.4f}" if isinstance(result, je.MLFit) else ""
        print(f"| {name}, {what} | {first:.2f} | {again:.2f} | {peak:.1f} | {loglik} |", flush=True)
    if name in TITS:
        try:
            seconds, loglik = glmmtmb(TITS[name][1])
            print(f"| {name}, glmmTMB | | {seconds:.2f} | | {loglik:.4f} |")
        except (Failed, FileNotFoundError):
            print(f"| {name}, glmmTMB | not installed | | | |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=", ".join(WORK))
    parser.add_argument("--here", action="store_true", help="in this process, with its cache")
    given = parser.parse_args()
    if given.here:
        return measure(*given.names)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print("| work | first, s | again, s | GB | log-likelihood |\n" + "|---" * 5 + "|", flush=True)
    for name in given.names or WORK:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "benchmarks.first_fit", "--here", name]
            subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": cache}, check=True)
    return None


if __name__ == "__main__":
    main()
