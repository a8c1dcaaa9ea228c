"""Simulation-based calibration of the samplers, and the coverage of the ML intervals.

    python -m benchmarks.calibration

Each replicate draws parameters from a prior, simulates data, and fits them. If a sampler is right,
the truth's rank among its draws is uniform. If an ML interval is right, it covers the truth 95% of
the time, or the fit warns that it has too little replication. The command fails if a right model is
flagged, or if the broken one is not.
"""

import argparse
import functools
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import jaxeco as je
from benchmarks.calibration_cases import BROKEN, CASES
from benchmarks.processes import in_processes

FALSE_ALARM = 0.01  # for the whole run, by Bonferroni's correction
RANKS, BINS = 49, 10
DRAWS, WARMUP = 4 * RANKS, 100


def ranks(fit, truth, rng):
    """The truth's rank among thinned draws, with ties broken at random."""
    columns = [fit._labels.get_loc(label) for label in truth]
    draws, values = fit._values[:: DRAWS // RANKS, columns], np.array(list(truth.values()))
    return (draws < values).sum(0) + rng.integers((draws == values).sum(0) + 1)


def uniformity(found):
    """p-values of each column's ranks: over bins, and of their mean and their spread."""
    count, every = len(found), np.arange(RANKS + 1)
    bins = BINS if count >= 100 else BINS // 2
    counts = [np.bincount(column * bins // (RANKS + 1), minlength=bins) for column in found.T]
    p_values = [stats.chisquare(counts, axis=1).pvalue]
    for score in (lambda rank: rank, lambda rank: abs(rank - RANKS / 2)):
        z = (score(found).mean(0) - score(every).mean()) / score(every).std() * count**0.5
        p_values.append(2 * stats.norm.sf(abs(z)))
    return np.array(p_values)


def calibrate(case, replicates, seed):
    rng, found, covered = np.random.default_rng(seed), {each: [] for each in case.methods}, []
    warned = []
    for _ in range(replicates):
        truth, model = case.draw(rng)
        for method, rows in found.items():
            options = {} if method == "exact" else {"warmup": WARMUP}
            options |= {} if method in ("exact", "blockwise") else {"method": method}
            fit = model.sample(draws=DRAWS, chains=1, seed=int(rng.integers(2**31)), **options)
            assert method != "blockwise" or "blockwise HMC" in repr(fit)
            rows.append(ranks(fit, truth, rng))
        if case.ml:
            fit = model.mle()
            warned.append(any(each.code == "little_replication" for each in fit._findings))
            table, values = fit.summary().loc[list(truth)], list(truth.values())
            hit = (table["lower"] <= values) & (values <= table["upper"])
            covered.append(np.where(table["se"].isna(), np.nan, hit))
    result = {"replicates": replicates, "labels": list(truth), "p": {}}
    for method, rows in found.items():
        result["p"][method] = uniformity(np.array(rows)).ravel().tolist()
    if covered:
        hits, given = np.nansum(covered, 0).astype(int), (~np.isnan(covered)).sum(0)
        result["coverage"], result["no_interval"] = (
            (hits / given).tolist(),
            int(replicates - given.min()),
        )
        honest = hits + (np.array(covered)[warned] == 0).sum(0)
        result["warned"], result["covers_or_warns"] = np.mean(warned), (honest / given).min()
        result["p"]["ml"] = [
            stats.binomtest(*each, 0.95, "less" if any(warned) else "two-sided").pvalue
            for each in zip(honest, given, strict=True)
        ]
    return result


def run(scale, seed, name):
    # One short chain is all that a rank needs, and a rank is wanted whatever the diagnostics say.
    warnings.simplefilter("ignore", je.FitWarning)
    began, case = time.process_time(), CASES[name]()
    result = calibrate(case, round(scale * case.replicates), [seed, list(CASES).index(name)])
    result["seconds"] = round(time.process_time() - began)
    print(name, json.dumps(result), file=sys.stderr, flush=True)
    return result


def judge(results):
    """Mark what is flagged. Gives the threshold for a single p-value."""
    tests = sum(len(p) for result in results.values() for p in result["p"].values())
    for result in results.values():
        result["flagged"] = [
            name for name, p in result["p"].items() if min(p) < FALSE_ALARM / tests
        ]
    return FALSE_ALARM / tests


def row(name, result):
    smallest = {method: f"{min(p):.2g}" for method, p in result["p"].items()}
    coverage = result.get("coverage")
    warns = ""
    if result.get("warned"):
        warns = f"; {result['warned']:.0%} warn, and {result['covers_or_warns']:.0%} cover or warn"
    cells = [
        name,
        result["replicates"],
        next(iter(smallest.values())),
        smallest.get("rw", "-"),
        f"{min(coverage):.1%} to {max(coverage):.1%}{warns}" if coverage else "-",
        result.get("no_interval", "-"),
        ", ".join(result["flagged"]) or "no",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--scale", type=float, default=1, help="multiplies the replicates")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a JSON file for every p-value")
    arguments = parser.parse_args()
    task = functools.partial(run, arguments.scale, arguments.seed)
    results = dict(zip(arguments.only, in_processes(task, arguments.only), strict=True))
    threshold = judge(results)
    print(
        "| family | data sets | default sampler: least p | random walk: least p | ML coverage "
        "| no interval | flagged |"
    )
    print("|---" * 7 + "|", *(row(name, result) for name, result in results.items()), sep="\n")
    print(
        f"\nA p-value under {threshold:.1e} is flagged, for a false-alarm rate of "
        f"{FALSE_ALARM:.0%} in all."
    )
    if arguments.out:
        arguments.out.write_text(json.dumps(results, indent=1))
    return int(any(bool(result["flagged"]) != (name == BROKEN) for name, result in results.items()))


if __name__ == "__main__":
    sys.exit(main())
