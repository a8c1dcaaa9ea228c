"""The woodchats' integrated population model, with three effects of year, beside JAGS.

    JAXECO_DATA=folder python -m benchmarks.population

Each runs four chains on one core. Times are CPU seconds, and count the warm-up.
"""

import os
from pathlib import Path

import pandas as pd

import jaxeco as je
from benchmarks import data
from benchmarks.contenders import Failed, capped_in_r
from benchmarks.first_fit import timed

JAGS_DRAWS = 15_000


def woodchats(years, birds):
    young = {"young": birds["age"] != "adult"}
    histories = je.CaptureHistories(birds["ch"], young, freq=birds["freq"])
    first = "young & age == 0"
    marks = je.cjs(histories, f"~ I({first}) + (0 + I({first}) + I(!({first})) || time)")
    nests = je.Survey.from_long(years, "young", season="year")
    broods = je.counts(nests, "~ offset(log(broods)) + (1|season)")
    return je.integrated_population(
        years,
        members={"marks": marks, "broods": broods},
        rates={
            "sj": ("marks.survival", {"young": 1, "age": 0}),
            "sa": ("marks.survival", {"young": 0, "age": 1}),
            "f": ("broods.abundance", {"broods": 1}),
        },
        survive={("adult", "adult"): "sa"},
        recruit={("adult", "adult"): "f * sj / 2"},
    )


def main():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    paths = [data.path(f"woodchat_{name}.csv") for name in ("years", "histories")]
    model = woodchats(pd.read_csv(paths[0]), pd.read_csv(paths[1], dtype={"ch": str}))
    print("| | seconds | smallest ESS | ESS/s |\n" + "|---" * 4 + "|")
    for name in ("jaxeco, first", "jaxeco, compiled"):
        fit, seconds = timed(model.sample)
        ess = fit.summary()["ess_bulk"].min()
        print(f"| {name} | {seconds:.1f} | {ess:.0f} | {ess / seconds:.0f} |", flush=True)
    try:
        script = Path(__file__).parent / "r" / "woodchat.R"
        seconds, ess = capped_in_r([script, *paths, str(JAGS_DRAWS)], 600)
        print(f"| JAGS | {seconds:.1f} | {ess:.0f} | {ess / seconds:.1f} |")
    except (Failed, FileNotFoundError):
        print("| JAGS | not installed | | |")


if __name__ == "__main__":
    main()
