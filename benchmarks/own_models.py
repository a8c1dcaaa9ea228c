"""Four built-in models of field data, beside the same ones written with `custom`.

    JAXECO_DATA=folder python -m benchmarks.own_models

Times are CPU seconds on one core: the least of several, taken by turns; and the first.
"""

import os
import warnings

import jaxeco as je
from benchmarks import data
from benchmarks.first_fit import timed
from benchmarks.workers import ours
from jaxeco import distributions

SITE, VISIT = ("logit", "site"), ("logit", "visit")
PARTS = {
    "occupancy": {"occupancy": SITE, "detection": VISIT},
    "nmixture": {"abundance": ("log", "site"), "detection": VISIT},
    "dynamic_occupancy": {
        "occupancy": SITE,
        "colonization": ("logit", "interval"),
        "persistence": ("logit", "interval"),
        "detection": VISIT,
    },
    "cjs": {"survival": ("logit", "interval"), "detection": ("logit", "occasion")},
}
FUNCTIONS = {
    "occupancy": lambda occupancy, detection: distributions.Occupancy(occupancy, detection),
    "nmixture": lambda abundance, detection: distributions.NMixture(abundance, detection),
    "dynamic_occupancy": lambda **parts: distributions.DynamicOccupancy(**parts),
    "cjs": lambda survival, detection, intervals: distributions.CJS(survival**intervals, detection),
}


def rebuilt(name, records, formulas, **options):
    parts = {part: je.Part(formulas.get(part, "~ 1"), *x) for part, x in PARTS[name].items()}
    return je.custom(records, FUNCTIONS[name], **parts, **options)


def workloads():
    crossbills = ours.survey(data.crossbill(9))
    state = {"occupancy": "~ ele + forest", "detection": "~ date"}
    yield "occupancy", crossbills.sel(season=1), state
    yield (
        "nmixture",
        ours.survey(data.mallard()),
        {"abundance": "~ elev + forest", "detection": "~ date"},
    )
    yield "dynamic_occupancy", crossbills, state | {"colonization": "~ season"}
    dippers = je.read_mark(data.path("dipper.inp"), groups={"sex": ["M", "F"]})
    yield "cjs", dippers, {"survival": "~ time", "detection": "~ sex"}


def main():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore", je.FitWarning)
    os.environ["JAXECO_CACHE"] = "off"
    print("| model | method | built in, s | custom, s | ratio | custom, first |")
    print("|---" * 6 + "|")
    for name, records, formulas in workloads():
        pair = getattr(je, name)(records, **formulas), rebuilt(name, records, formulas)
        for method, repeats in (("mle", 9), ("sample", 3)):
            times = [[timed(getattr(each, method))[1] for each in pair] for _ in range(repeats)]
            built_in, own = map(min, zip(*times, strict=True))
            figures = f"{built_in:.3f} | {own:.3f} | {own / built_in:.1f} | {times[0][1]:.1f}"
            print(f"| {name} | {method} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
