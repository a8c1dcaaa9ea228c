"""Whether an integrated population model's intervals and forecasts cover.

    python -m benchmarks.population_coverage

A population of yearlings, subadults and adults, with immigrants, is simulated animal by animal,
with no help from jaxeco. Its total is counted, some of its young and adults are marked, and some
broods are counted. Two rows break the model's assumptions, and there it should cover or warn.
The command fails if clearly over 5% of intervals miss unwarned, or of sound fits warn.
"""

import argparse
import functools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from scipy.stats import binom

import jaxeco as je
from benchmarks.processes import in_processes

YEARS, AHEAD = 20, 5
TRUTH = {"sj": 0.35, "sa": 0.7, "f": 0.9, "imm": 0.1}
RATES = {
    "sj": ("marks.survival", {"young": 1, "age": 0}),
    "sa": ("marks.survival", {"young": 0, "age": 1}),
    "f": ("broods.abundance", {"broods": 1}),
    "imm": je.Part("~ 1", "log", start=0.1),
}
STAGES = ("yearling", "subadult", "adult")
SURVIVE = {("yearling", "subadult"): "sa", ("subadult", "adult"): "sa", ("adult", "adult"): "sa"}
RECRUIT = {("subadult", "yearling"): "f * sj", ("adult", "yearling"): "f * sj"}


def simulate(rng, size=300, year_sd=0.0, immigration=TRUTH["imm"]):
    """The table, the histories, and the stages in each year, those ahead included."""
    wobble = rng.normal(0, year_sd, YEARS + AHEAD)
    sj, sa = (expit(logit(TRUTH[name]) + wobble) for name in ("sj", "sa"))
    stages = [rng.poisson(size * np.array([0.25, 0.17, 0.58]))]
    for t in range(YEARS + AHEAD - 1):
        lived, (_, subadults, adults) = rng.binomial(stages[-1], sa[t]), stages[-1]
        fledged = rng.poisson(TRUTH["f"] * (subadults + adults))
        arrived = rng.poisson(immigration * adults)
        stages.append(np.array([rng.binomial(fledged, sj[t]), lived[0], lived[1:].sum() + arrived]))
    counts = np.sum(stages, 1)[:YEARS] * rng.lognormal(0, 0.1, YEARS)
    table = pd.DataFrame({"year": 2001 + np.arange(YEARS), "count": counts, "broods": 40})
    table["young"] = rng.poisson(TRUTH["f"] * table["broods"])
    table.loc[[6, 11], "count"] = np.nan

    first, young = np.repeat(np.arange(YEARS - 1), 60), np.tile(np.arange(60) < 40, YEARS - 1)
    alive, seen = np.zeros(len(first), bool), []
    for t in range(YEARS):
        seen.append((first == t) | (alive & (rng.uniform(size=len(first)) < 0.6)))
        chance = np.where(young & (first == t), sj[t], sa[t])
        alive = (alive | (first == t)) & (rng.uniform(size=len(first)) < chance)
    histories = je.CaptureHistories(np.transpose(seen), {"young": young}, occasions=table["year"])
    return table[table["count"] != 0], histories, np.array(stages)


def model(table, histories, *, effects=False, immigrants=True):
    marks = je.cjs(histories, "~ I(young & age == 0)" + " + (1|time)" * effects)
    broods = je.counts(je.Survey.from_long(table, "young", season="year"), "~ offset(log(broods))")
    return je.integrated_population(
        table,
        members={"marks": marks, "broods": broods},
        rates={name: each for name, each in RATES.items() if immigrants or name != "imm"},
        survive=SURVIVE,
        recruit=RECRUIT | ({("adult", "adult"): "imm"} if immigrants else {}),
        error="lognormal",
    )


def hits(fit, stages):
    """Whether each 95% interval covers: of the rates, the last total, and the total ahead."""
    typical = {"groups": "typical"} if fit._spec.effects else {}
    tables = {
        name: fit.predict(name, **(typical if name in ("sj", "sa") else {})).iloc[0]
        for name in TRUTH
        if name in fit._spec.predictors
    }
    tables["last"] = fit.latent_total(draws=400).iloc[-1]
    tables["ahead"] = je.summarise(fit.forecast(AHEAD, 400).sum("stage")).iloc[-1]
    truth = TRUTH | {"last": stages[YEARS - 1].sum(), "ahead": stages[-1].sum()}
    return {name: x["lower"] <= truth[name] <= x["upper"] for name, x in tables.items()}


# The simulation's options, the model's, and whether it is sampled.
SETTINGS = {
    "maximum likelihood": ({}, {}, False),
    "sampled, with effects of year": ({"year_sd": 0.25}, {"effects": True}, True),
    "a dozen animals": ({"size": 12}, {}, False),
    "immigration left out": ({"immigration": 0.2}, {"immigrants": False}, False),
}
ALARMS = ("small_population", "disagreement")
SOUND = tuple(SETTINGS)[:2]
FALSE_ALARM = 0.01 / 26  # for each of the intervals and the sound rows' warnings


def study(name, replicates):
    warnings.simplefilter("ignore", je.FitWarning)
    rng, rows, (truth, options, sampled) = np.random.default_rng(0), [], SETTINGS[name]
    while len(rows) < replicates:
        table, histories, stages = simulate(rng, **truth)
        if table["count"].count() < YEARS // 2:  # it died out
            continue
        built = model(table, histories, **options)
        fit = built.sample(draws=300, warmup=200, chains=1) if sampled else built.mle()
        rows.append(hits(fit, stages) | {"warned": any(x.code in ALARMS for x in fit._findings)})
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=list(SETTINGS), default=list(SETTINGS))
    given = parser.parse_args()
    flagged, task = False, functools.partial(study, replicates=given.replicates)
    for name, table in zip(given.only, in_processes(task, given.only), strict=True):
        honest = table.drop(columns="warned").apply(lambda x, t=table: (x | t["warned"]).mean())
        print(
            name,
            table.mean().round(2).to_dict(),
            f"covers or warns: {honest.min():.2f}",
            flush=True,
        )
        failures = [1 - honest.min(), table["warned"].mean() * (name in SOUND)]
        flagged |= binom.sf(round(max(failures) * len(table)) - 1, len(table), 0.05) < FALSE_ALARM
    return int(flagged)


if __name__ == "__main__":
    sys.exit(main())
