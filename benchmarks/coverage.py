"""How often the intervals that users report cover the truth, on sound data and on data that clump.

    python -m benchmarks.coverage

The data are simulated here, in NumPy, so that the true latent states are known. A case passes if
its intervals cover, or its fits warn, within simulation error of 95%; and if a sound analysis
seldom warns. Intervals of a whole number cover more often than they say, and may.
"""

import argparse
import functools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import jaxeco as je
from benchmarks.processes import in_processes

FALSE_ALARM = 0.01
MOST_WARNED = 0.05  # of the fits of a right model


def occupancy(rng, fit=je.Model.mle):
    x = np.linspace(-2, 2, 150)
    z = rng.uniform(size=150) < expit(0.8 * x)
    survey = je.Survey(rng.binomial(1, 0.35 * z[:, None], (150, 4)), {"x": x})
    found = fit(je.occupancy(survey, "~ x"))
    return found, {
        "prediction": (found.predict("occupancy", {"x": 1.0}), expit(0.8)),
        "expected total": (found.total("occupancy"), expit(0.8 * x).sum()),
        "occupied sites": (found.latent_total(draws=1000), z.sum()),
    }


def sampled_occupancy(rng):
    return occupancy(rng, lambda model: model.sample(chains=2, seed=int(rng.integers(2**31))))


def dynamic_occupancy(rng):
    z, psi = [rng.uniform(size=150) < 0.4], 0.4
    for _ in range(3):
        z.append(rng.uniform(size=150) < np.where(z[-1], 0.75, 0.25))
        psi = 0.75 * psi + 0.25 * (1 - psi)
    y = rng.binomial(1, 0.45 * np.transpose(z)[..., None], (150, 4, 3))
    fit = je.dynamic_occupancy(je.Survey(y)).mle()
    return fit, {
        "projected occupancy": (fit.predict("projected_occupancy", {"season": 4}), psi),
        "occupied sites": (fit.latent_total(draws=1000).iloc[3:], z[3].sum()),
    }


def nmixture(rng, shape=None):
    n = rng.poisson(3 * (1 if shape is None else rng.gamma(shape, 1 / shape, 100)), 100)
    fit = je.nmixture(je.Survey(rng.binomial(n[:, None], 0.5, (100, 4)))).mle()
    return fit, {
        "prediction": (fit.predict("abundance"), 3),
        "animals": (fit.latent_total(draws=1000), n.sum()),
    }


def cjs(rng):
    alive = np.cumprod(rng.uniform(size=(300, 6)) < [1, 0.8, 0.8, 0.8, 0.8, 0.8], axis=1)
    seen = alive * (rng.uniform(size=alive.shape) < [1, 0.5, 0.5, 0.5, 0.5, 0.5])
    fit = je.cjs(je.CaptureHistories(["".join(map(str, row)) for row in seen])).mle()
    return fit, {"animals alive": (fit.latent_total(draws=1000).iloc[4:], alive[:, 4].sum())}


def removal(rng, **options):
    """Sites within a region share much of their density."""
    region = np.arange(120) // 3
    rate = 6 * rng.gamma(3, 1 / 3, 40)[region]
    survey = je.Survey(rng.poisson(rate[:, None] * [0.5, 0.25, 0.125]), {"region": region})
    fit = je.removal(survey).mle(**options)
    return fit, {"prediction": (fit.predict("abundance"), 6)}


def _lines(rng, animals, size=None):
    """Lines of 1 km, half-normal with a scale of 40 m out to 100 m: 20 ha each."""
    line = np.repeat(np.arange(len(animals)), rng.poisson(animals))
    distance = rng.uniform(0, 100, len(line))
    table = pd.DataFrame({"line": line, "distance": distance})
    table = table[rng.uniform(size=len(line)) < np.exp(-(distance**2) / 3200)]
    table = table.assign(size=1 if size is None else rng.geometric(1 / size, len(table)))
    lines = pd.DataFrame({"line": range(len(animals)), "x": rng.normal(size=len(animals))})
    return je.Transects(
        lines.merge(table, how="left"), "line", "line", 100, effort=1, size="size", area_unit="ha"
    )


def distance(rng, shape=None, **options):
    animals = np.full(30, 40.0) * (1 if shape is None else rng.gamma(shape, 1 / shape, 30))
    fit = je.distance_sampling(_lines(rng, animals)).mle(**options)
    return fit, {"density": (fit.predict("density"), 2)}


def individuals(rng):
    lines = _lines(rng, np.full(60, 8), size=5)
    fit = je.distance_sampling(lines, detection="~ x", response="individuals").mle()
    return fit, {
        "detection slope": (fit.summary().loc[["detection[x]"]], 0),
        "density": (fit.predict("density"), 2),
    }


def smooth(rng, bend=0.0):
    x = np.linspace(-2, 2, 200)

    def psi(x):
        return expit(0.8 * x + bend * (x**2 - 4 / 3))

    y = rng.binomial(1, 0.5 * (rng.uniform(size=200) < psi(x))[:, None], (200, 4))
    fit = je.occupancy(je.Survey(y, {"x": x}), "~ s(x)").mle()
    places = {"middle": 0.0, "flank": -1.0, "end": 2.0}
    return fit, {
        name: (fit.predict("occupancy", {"x": at}), psi(at)) for name, at in places.items()
    }


def effects(rng, visit_sd=0.0, visits=8):
    z = rng.uniform(size=150) < 0.6
    logit = rng.normal(0.2, 1, (150, 1)) + rng.normal(0, visit_sd, visits)
    detection = "~ (1|site) + (1|visit)" if visit_sd else "~ (1|site)"
    fit = je.occupancy(
        je.Survey(rng.binomial(1, z[:, None] * expit(logit))), "~ 1", detection
    ).mle()
    found = {
        "prediction": (fit.predict("occupancy"), 0.6),
        "SD of sites": (fit.summary().loc[["detection_sd[site]"]], 1),
    }
    if visit_sd:
        return fit, found | {"intercept": (fit.summary().loc[["detection[Intercept]"]], 0.2)}
    return fit, found | {"occupied sites": (fit.latent_total(draws=400), z.sum())}


def trend(rng, formula="~ season + (1|site)", mixture="poisson"):
    """Sites differ lastingly, and the richer ones are more often left out of later seasons."""
    level, index = rng.normal(1, 0.8, (100, 1)), np.exp(np.linspace(0, -0.5, 5))
    y = rng.poisson(np.exp(level) * index) * 1.0
    y[rng.uniform(size=y.shape) < np.linspace(0, 0.5, 5) * (level > 1)] = np.nan
    fit = je.counts(je.Survey(y[..., None]), formula, mixture).mle()
    return fit, {"change": (fit.summary().loc[["abundance[season[T.5]]"]], -0.5)}


def availability(rng, phi=0.6, shape=None):
    m = rng.poisson(2.4 / phi * (1 if shape is None else rng.gamma(shape, 1 / shape, 80)), 80)
    present = rng.binomial(m[:, None], phi, (80, 3))
    y = rng.multinomial(present, [0.5, 0.25, 0.125, 0.125])[..., :3]
    fit = je.removal(je.Survey(y), availability="~ 1").mle()
    return fit, {
        "superpopulation": (fit.predict("abundance"), 2.4 / phi),
        "available": (fit.predict("available"), 2.4),
    }


# Each case's function, its options, its replicates, and whether its analysis is sound.
CASES = {
    "occupancy": (occupancy, {}, 400, True),
    "occupancy, by NUTS": (sampled_occupancy, {}, 100, True),
    "dynamic occupancy": (dynamic_occupancy, {}, 100, True),
    "N-mixture": (nmixture, {}, 200, True),
    "N-mixture, clumped": (nmixture, {"shape": 2}, 100, False),
    "CJS": (cjs, {}, 200, True),
    "removal, clumped": (removal, {}, 200, False),
    "removal, clumped, robust by region": (
        removal,
        {"se": "robust", "cluster": "region"},
        400,
        True,
    ),
    "distance": (distance, {}, 400, True),
    "distance, clumped": (distance, {"shape": 2}, 200, False),
    "distance, clumped, robust": (distance, {"shape": 2, "se": "robust"}, 400, True),
    "distance, individuals": (individuals, {}, 400, True),
    "site effects": (effects, {}, 100, True),
    "crossed effects": (effects, {"visit_sd": 0.7}, 100, False),  # only 8 visits
    "crossed effects, 15 visits": (effects, {"visit_sd": 0.7, "visits": 15}, 100, True),
    "smooth, straight": (smooth, {}, 200, True),
    "smooth, slight bend": (smooth, {"bend": 0.25}, 200, True),
    "trend": (trend, {}, 100, True),
    "trend, no site effect": (trend, {"formula": "~ season", "mixture": "negbin"}, 100, False),
    "availability": (availability, {}, 200, True),
    "availability, low": (availability, {"phi": 0.1}, 100, False),  # it lies on a ridge
    "availability, clumped": (availability, {"shape": 2}, 100, False),
}


def measure(name, replicates, seed=0):
    """A row a replicate: whether the fit warned, and whether each interval covers."""
    (case, options, _, _), rows = CASES[name], []
    for k in range(replicates):
        with warnings.catch_warnings(action="ignore", category=je.FitWarning):
            fit, found = case(np.random.default_rng([seed, k]), **options)
        ends = {what: (*table.iloc[0][["lower", "upper"]], x) for what, (table, x) in found.items()}
        covers = {what: low <= truth <= high for what, (low, high, truth) in ends.items()}
        rows.append({"warned": bool(fit.warnings), **covers})
    return pd.DataFrame(rows)


def scaled(scale, name):
    return measure(name, round(scale * CASES[name][2]))


def faults(name, table, size):
    """What a one-sided binomial test of this size finds wrong."""
    safe = table.drop(columns="warned").apply(lambda covers: covers | table["warned"])
    found = [what for what in safe if stats.binom.cdf(safe[what].sum(), len(table), 0.95) < size]
    noisy = stats.binom.sf(table["warned"].sum() - 1, len(table), MOST_WARNED) < size
    return found + ["warnings"] * bool(CASES[name][3] and noisy)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--scale", type=float, default=1, help="multiplies the replicates")
    arguments, failed = parser.parse_args(), False
    print("| case | data sets | coverage | warned | flagged |", "|---" * 5 + "|", sep="\n")
    tables = in_processes(functools.partial(scaled, arguments.scale), arguments.only)
    for name, table in zip(arguments.only, tables, strict=True):
        found, shares = faults(name, table, FALSE_ALARM / 3 / len(CASES)), table.mean()
        covered = ", ".join(f"{what} {x:.1%}" for what, x in shares.drop("warned").items())
        flagged, failed = ", ".join(found) or "no", failed or bool(found)
        print(
            f"| {name} | {len(table)} | {covered} | {shares['warned']:.1%} | {flagged} |",
            flush=True,
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
