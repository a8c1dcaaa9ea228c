"""Writes the sample files of a format, with the tables that they gave when they were written.

    python -m tests.saved.samples tests/saved/format3 [names]

Samples are written once, by the release of their format, so only those that are missing are made.
"""

import contextlib
import functools
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jaxeco as je
from tests import cases

SHORT = {"draws": 10, "warmup": 40, "chains": 2, "seed": 3}
QUANTITIES = (
    *("occupancy", "abundance", "density", "detection", "survival", "transition", "scale"),
    *("extinction", "effective_area", "site_richness", "correlation", "effective_distance"),
    *("colonization", "projected_occupancy", "turnover", "equilibrium", "false_positives"),
    *("certainty", "conditional_occupancy", "joint_occupancy", "entry", "recruits", "growth"),
    *("cumulative_survival", "recruitment", "reporting", "fidelity", "emigration", "staying_away"),
    "asymptotic_growth",
)


def visits():
    """A table of 60 sites in 3 years, most with a few visits and one with 60 a year."""
    rng = np.random.RandomState(0)  # whose stream NumPy never changes
    made = rng.randint(1, 4, (60, 3))
    made[7] = 60
    site, year = np.divmod(np.repeat(np.arange(180), made.ravel()), 3)
    observer, region = rng.randint(6, size=len(site)), site % 10
    present = rng.uniform(size=(60, 3)) < 1 / (1 + np.exp(-rng.normal(0.5, 1.2, 10)[region[:1]]))
    logit = rng.normal(0, 1, 6)[observer] + rng.normal(0, 1, 10)[region]
    seen = present[site, year] & (rng.uniform(size=len(site)) < 1 / (1 + np.exp(-logit)))
    columns = {"site": site, "year": 2001 + year, "region": region, "observer": observer}
    return pd.DataFrame(columns | {"day": rng.randint(100, size=len(site)), "y": seen.astype(int)})


def atlas(detection):
    survey = je.Survey.from_long(visits(), y="y", site="site", season="year")
    return je.dynamic_occupancy(survey, detection=detection)


def counts(abundance, detection="~ 1", **options):
    rng = np.random.RandomState(1)
    g, h, x = np.arange(60) % 10, rng.randint(5, size=60), rng.normal(size=60)
    rate = np.exp(1.5 + rng.normal(0, 0.6, 10)[g] + rng.normal(0, 0.6, 5)[h])
    rate *= np.exp(rng.normal(0.3, 0.5, 10)[g] * x)
    survey = je.Survey(rng.poisson(rate[:, None] * [0.5, 0.25, 0.125]), {"g": g, "h": h, "x": x})
    return je.removal(survey, abundance, detection, **options)


def surface(sites, abundance):
    rng = np.random.RandomState(4)
    east, north, x = rng.uniform(0, 300, (3, sites)).round(1)
    rate = np.exp(1.5 + np.sin(east / 40) * np.cos(north / 50))
    covariates = {"east": east, "north": north, "x": x / 300}
    survey = je.Survey(rng.poisson(rate[:, None] * [0.5, 0.25, 0.125]), covariates)
    return je.removal(survey, abundance)


def birds(**options):
    rng = np.random.RandomState(2)
    totals = rng.binomial(3, 0.6 * (rng.uniform(size=(6, 20)) < rng.uniform(0.2, 0.8, (6, 1))))
    return je.community(je.Survey.from_totals(totals, visits=3), **options)


def unfinished_walk():
    """The last two seasons are empty."""
    rng = np.random.RandomState(3)
    there = rng.uniform(size=(40, 5, 1)) < np.array([0.2, 0.4, 0.8, 0.7, 0.3])[:, None]
    y = np.pad(
        1.0 * rng.binomial(1, 0.5 * there, (40, 5, 3)),
        ((0, 0), (0, 2), (0, 0)),
        "constant",
        constant_values=np.nan,
    )
    return je.occupancy(je.Survey(y), "~ rw(season)")


def unfollowed_males():
    pairs = ["101010", "101011", "110000", "101100", "101100", "110000"]
    collars = je.CaptureHistories(pairs, {"sex": list("FFFFMM")}, freq=6, kind="live-dead")
    return je.known_fate(collars, "~ sex * time")


def traps(detection, **options):
    rng, (x, y) = np.random.RandomState(5), 30.0 * np.indices((4, 4)).reshape(2, -1)
    centres = rng.uniform(-50, 140, (60, 2, 1, 1))
    near = np.exp(-((centres[:, 0] - x) ** 2 + (centres[:, 1] - y) ** 2) / 1250)
    caught = np.argwhere(rng.uniform(size=(60, 4, 16)) < 0.3 * near) + np.array([0, 1, 0])
    captures = je.SpatialCaptures(
        pd.DataFrame(caught, columns=["animal", "occasion", "trap"]),
        {"trap": range(16), "x": x, "y": y},
        detector="proximity",
        occasion_covs={"rain": [np.nan, 1, 3, 2]},
    )
    return je.spatial_capture(captures, detection=detection, buffer=100, spacing=20, **options)


def poisson_rate(y):
    rate = numpyro.sample("rate", dist.Exponential(1.0))
    numpyro.deterministic("twice", 2 * rate)
    numpyro.sample("y", dist.Poisson(rate), obs=y)


def two_sources():
    members = {"fish": counts("~ scale(x) + (1|g)"), "birds": cases.model("occupancy")}
    return je.joint(members | {"more": counts("~ scale(x)")}, ["abundance[scale(x)]"])


def population():
    marks = cases.model("cjs", survival="~ 1", detection="~ 1")
    return je.integrated_population(
        {"year": range(1, 9), "count": [52, 49, 66, np.nan, 81, 74, 97, 92]},
        members={"marks": marks},
        rates={"s": ("marks.survival", {}), "f": je.Part("~ 1", "log", start=0.5)},
        survive={("young", "adult"): "s / 2", ("adult", "adult"): "s"},
        recruit={("adult", "young"): "f", (None, "adult"): 2},
        error="poisson",
    )


MODELS = {
    "joint": two_sources,
    "population": population,
    "crossed": lambda: counts("~ x + (1|g) + (1|h)", priors={"abundance": dist.Cauchy(0, 2)}),
    "slopes": lambda: counts("~ x + (1 + x || g)"),
    "plain": lambda: counts("~ x + factor(h)"),
    "ragged": lambda: atlas("~ scale(day)"),
    "ragged_crossed": lambda: atlas("~ (1|region) + (1|observer)"),
    "factors": lambda: birds(factors=2),
    "pool": lambda: birds(pool=14),
    "ragged_ar1": lambda: atlas("~ ar1(season)"),
    "held": lambda: counts("~ x", "~ visit", hold={"detection": {"visit < 3": 0.5}}),
    "field": lambda: surface(40, '~ gp(east, north, kernel="matern32")'),
    "field_slope": lambda: surface(40, "~ x + gp(east, north, by=x)"),
    "field_grid": lambda: surface(60, "~ gp(east, north, cells=8)"),
    # Format 2 read these otherwise than a new model does.
    "walk_unfinished": unfinished_walk,
    "males_unfollowed": unfollowed_males,
    "traps_time": lambda: traps("~ Time"),
    "traps_dropped": lambda: traps("~ recapture + rain", missing="drop"),
    "numpyro": lambda: je.from_numpyro(poisson_rate, np.array([1, 4, 4])),
}
# The cases with other arguments, since loading calls the constructor again with them. Between them
# they have each kind of effect.
VARIANTS = {
    "smooth": ("nmixture", {"abundance": "~ s(x)", "mixture": "negbin"}),
    "walk": ("cjs", {"survival": "~ mass + rw(time)"}),
    "autoregressive": ("known_fate", {"survival": "~ mass + ar1(time)"}),
    "correlated": ("royle_nichols", {"abundance": "~ x + (1 + x | group)"}),
    "occasions": ("recoveries", {"survival": "~ (1|time)"}),
    "grouped": ("multinomial_nmixture", {"abundance": "~ x + (1|group)"}),
    "weibull": ("time_to_detection", {"distribution": "weibull", "link": "cloglog"}),
    "zero_inflated": ("nmixture", {"mixture": "zip", "max_n": 60}),
    "classes": ("closed_capture", {"detection": "~ 1", "classes": 2, "likelihood": "full"}),
    "markov": ("robust_design", {"survival": "~ 1", "movement": "markov", "likelihood": "full"}),
    "growing": ("pradel", {"recruitment": None, "growth": "~ 1"}),
    "autoreg": ("open_nmixture", {"dynamics": "autoregressive"}),
    "activity": ("spatial_capture", {"density": "~ 1", "likelihood": "conditional"}),
    "surfaces": (
        "counts",
        {"abundance": "~ s(x, I(group / 4), k=6) + rw(group, by=factor(x > 0))"},
    ),
    "adjusted": ("detection_function", {"detection": "~ 1", "adjustment": "cosine"}),
}
MODELS |= {name: functools.partial(cases.model, name) for name in cases.NAMES}
MODELS |= {
    name: functools.partial(cases.model, case, **more) for name, (case, more) in VARIANTS.items()
}
# Each checkpoint's model, its method, and that method's options.
RUNS = {
    "crossed": ("crossed", "sample", {}),
    "slopes_rw": ("slopes", "sample", {"method": "rw", "fixed": {"abundance[x]": 0.25}}),
    "plain_chees": ("plain", "sample", {"method": "chees"}),
    "slopes_selection": ("slopes", "select", {}),
    "ragged": ("ragged", "sample", {}),
    "ragged_crossed": ("ragged_crossed", "sample", {}),
    "factors": ("factors", "sample", {}),
    "numpyro": ("numpyro", "sample", {}),
    "field": ("field", "sample", {}),
    "community": ("community", "sample", {}),
    "walk": ("walk", "sample", {}),
    "walk_unfinished": ("walk_unfinished", "sample", {}),
    "males_unfollowed": ("males_unfollowed", "sample", {}),
}
# Those that are written now. The others are of format 1 alone.
FITS = (
    *cases.NAMES,
    *VARIANTS,
    *("ragged_ar1", "factors", "numpyro", "field", "field_slope", "field_grid"),
    *("walk_unfinished", "males_unfollowed", "traps_time", "traps_dropped"),
    *("joint", "population"),
)
CHECKPOINTS = "slopes_selection", "ragged", "field", "community", "walk"
CHECKPOINTS += "walk_unfinished", "males_unfollowed"


def run(name, checkpoint, **more):
    model, method, options = RUNS[name]
    return getattr(MODELS[model](), method)(**SHORT | options | more, checkpoint=checkpoint)


def tables(fit, only=None):
    """What a fit shows: each table's size, its columns, and a spread of its rows."""
    calls = {"summary": fit.summary, "effects": fit.random_effects, "latent": fit.latent}
    calls |= {"population": fit.abundance}
    calls |= {name: functools.partial(fit.predict, name) for name in QUANTITIES}
    if isinstance(fit, je.MLFit):
        calls["vcov"] = lambda: fit.vcov
        calls["criteria"] = lambda: pd.DataFrame({"loglik": [fit.loglik], "aic": [fit.aic]})
    if isinstance(fit, je.Selection):
        calls["inclusion"] = fit.inclusion.to_frame
    found = {}
    for name in calls if only is None else only:
        with contextlib.suppress(je.DataError):
            table = calls[name]()
            rows = table.iloc[:: max(len(table) // 23, 1)]
            found[name] = {
                "size": len(table),
                "columns": list(table.columns),
                "rows": list(map(str, rows.index)),
                "values": rows.to_numpy(float).tolist(),
            }
    return found


def write(folder, only):
    """The samples whose names start in one of these ways."""

    def note(path, fit):
        lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in tables(fit).items())
        Path(f"{path}.tables").write_text("{\n" + ",\n".join(lines) + "\n}\n")
        print(path.name, flush=True)

    def keep(name, fit):
        if name.startswith(only) and not (path := folder / f"{name}.nc").exists():
            fit().save(path)
            note(path, je.load(path))

    for name in FITS:
        if not any(f"{name}_{kind}".startswith(only) for kind in ("sampled", "maximum")):
            continue
        model = MODELS[name]()
        keep(f"{name}_sampled", functools.partial(model.sample, **SHORT))
        try:
            keep(f"{name}_maximum", model.mle)
        except je.DataError as refusal:
            if "Use sample" not in str(refusal):
                raise
    keep("slopes_selected", lambda: MODELS["slopes"]().select(**SHORT))
    keep("held_robust", lambda: MODELS["held"]().mle(se="robust", cluster="g").inflated(1.5))
    keep("nested_maximum", lambda: counts("~ (1|site) + (1|h)", "~ (1|visit)").mle())
    for name in CHECKPOINTS:
        if name.startswith(only) and not (path := folder / f"{name}.checkpoint").exists():
            note(path, run(name, path))


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.FitWarning)
    write(Path(sys.argv[1]), tuple(sys.argv[2:]) or "")
