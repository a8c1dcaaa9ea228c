"""For each family, a prior and a way to draw true values with their data."""

import functools
import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

import jaxeco as je
from jaxeco.core.specification import Point
from jaxeco.families.occupancy.single_season import Occupancy
from tests import cases

BROKEN = "broken on purpose"
SPREAD = 0.25
# The random walk takes ten times the evaluations, and has no code that depends on the family.
COSTLY = "available_counts", "available_removals", "repeated_distances", "community_removals"
FEWER = {"trend_nmixture": 60, "community": 40}
FEWER |= dict.fromkeys(("open_nmixture", "pradel", "recoveries", "robust_design"), 100)
FEWER |= dict.fromkeys(("cjs_classes", "cjs_hidden", "spatial_classes", "two_observers"), 100)


class Case(NamedTuple):
    draw: Callable  # takes a generator; gives the truth by label, and a model of data made from it
    methods: tuple = ("nuts", "rw")
    ml: bool = True
    replicates: int = 200


def around(model, centre):
    """Normal priors around these values, on the log scale for those that are positive."""
    parameters = model._spec.parameters
    positive = {
        label: parameters.domain.lower[parameters.labels.index(label)] == 0 for label in centre
    }
    # A growth rate compounds, so a prior as wide as the others would span all of ecology.
    spread = {label: SPREAD / 5 if label == "growth" else SPREAD for label in centre}
    # A correlation's prior must stay within -1 and 1.
    spread |= {
        label: 0.1
        for label in centre
        if parameters.domain.lower[parameters.labels.index(label)] == -1
    }
    spread |= {"power": 0.05} if "power" in centre else {}  # and a Tweedie's within 1.1 and 1.99
    priors = {
        label: dist.LogNormal(np.log(value), spread[label])
        if positive[label]
        else dist.Normal(value, spread[label])
        for label, value in centre.items()
    }

    def draw(rng):
        shifts = {label: rng.normal(0, spread[label]) for label in centre}
        return {
            label: value * np.exp(shifts[label]) if positive[label] else value + shifts[label]
            for label, value in centre.items()
        }

    return priors, draw


def by_simulator(model, centre, **settings):
    (priors, draw_truth), (name, data, options) = around(model, centre), model._spec.recipe[:3]
    spec = getattr(je, name)(data, **{**options, "priors": priors})._spec

    def draw(rng):
        truth = draw_truth(rng)
        point = Point(np.array([truth[label] for label in spec.parameters.labels]))
        # As in the bootstrap, new data go into the same design, and so the same programs.
        return truth, je.Model(spec.with_data(spec.simulate(rng, point)))

    return Case(draw, **settings)


def from_tests(name):
    module = importlib.import_module(f"tests.cases.{name}")
    methods = ("nuts",) if name in COSTLY else ("nuts", "rw")
    replicates = 60 if name in COSTLY else FEWER.get(name, 200)
    return by_simulator(module.model(), module.TRUTH, methods=methods, replicates=replicates)


def variant(name, centre, **options):
    """A case's data under other options. Labels that are not in `centre` keep the case's values."""
    model = cases.model(name, **options)
    known = cases.module(name).TRUTH | centre
    return by_simulator(model, {label: known[label] for label in model.labels}, replicates=100)


def random_effects():
    design = importlib.import_module("tests.cases._surveys").design(sites=160)
    survey = je.Survey(design.y, site_covs={"group": np.arange(160) % 40})
    centre = {"abundance[Intercept]": 1.0, "detection[Intercept]": -0.2, "abundance_sd[group]": 0.6}
    return by_simulator(je.removal(survey, "~ (1|group)"), centre)


def effect(formula, sites, **hyperparameters):
    """Removal counts, whose abundance has this effect. The keywords are its labels' middles."""
    rng, design = np.random.default_rng(0), importlib.import_module("tests.cases._surveys").design
    east, north, x = rng.uniform(-1, 1, (3, sites))
    columns = {"east": east, "north": north, "x": 2 * x, "t": np.arange(sites) % 20}
    columns |= {"kind": np.resize([*"abc"], sites), "wave": np.arange(sites) % 4}
    columns |= {"across": east[np.arange(sites) // 4], "up": north[np.arange(sites) // 4]}
    survey = je.Survey(design(sites=sites).y, columns | {"group": np.arange(sites) // 4})
    model = je.removal(survey, formula)
    known = {"abundance[Intercept]": 1.5, "abundance[x]": 0.2, "detection[Intercept]": 0.2}
    known |= {"abundance[east]": 0.1, "abundance[north]": -0.1}
    centre = {
        label: known.get(label) or hyperparameters[label.split("[")[0].removeprefix("abundance_")]
        for label in model.labels
    }
    return by_simulator(model, centre, methods=("nuts",), replicates=100)


def blockwise(name):
    """Enough blocks for the default sampler to take them one by one."""
    if name == "groups":
        return effect("~ x + (1 + x||group)", 160, sd=0.4)._replace(
            methods=("blockwise",), ml=False
        )
    survey = je.Survey.from_totals(np.ones((40, 12), int), visits=3)
    model = je.community(survey)
    centre = dict(zip(model.labels, [-1.5, -0.5, 1.2, 0.8], strict=True))
    settings = {"methods": ("blockwise",), "ml": False, "replicates": 100}
    if name == "species":
        return by_simulator(model, centre, **settings)
    priors, draw_truth = around(model, centre)

    def draw(rng):
        truth, exist = draw_truth(rng), rng.uniform(size=(50, 1)) < rng.beta(12, 8)
        means, sds = np.reshape(list(truth.values()), (2, 2, 1, 1))
        psi, p = special.expit(means + sds * rng.normal(size=(2, 50, 1)))
        totals = rng.binomial(3, exist * (rng.uniform(size=(50, 12)) < psi) * p)
        pooled = je.community(
            je.Survey.from_totals(totals, visits=3),
            pool=50,
            priors=priors | {"inclusion": dist.Beta(12, 8)},
        )
        return truth | {"richness": exist.sum()}, pooled

    return Case(draw, **settings)


def other_counts(mixture, **extras):
    model = importlib.import_module("tests.cases.counts")
    return by_simulator(
        cases.model("counts", mixture=mixture), model.TRUTH | extras, replicates=100
    )


def factors(model, loading_sd):
    """The simulator draws the scores and the loadings from their priors."""
    survey = importlib.import_module("tests.cases.community").design(30, 8, 3)
    model = je.community(survey, model=model, factors=1)
    centre = {label: 0.5 if "sd" in label else 0.3 for label in model.labels} | {
        "loading_sd": loading_sd
    }
    return by_simulator(model, centre, methods=("nuts",), ml=False, replicates=100)


def shared_field():
    """Detections at some places and counts at others, of one population."""
    places = np.random.default_rng(0).uniform(-1, 1, (2, 120))
    seen, counted = ({"east": x[0], "north": x[1]} for x in np.split(places, 2, axis=1))
    members = {
        "atlas": je.occupancy(
            je.Survey(np.zeros((60, 3)), seen), "~ gp(east, north)", link="cloglog"
        ),
        "counts": je.counts(je.Survey(np.zeros((60, 2)), counted), "~ gp(east, north)"),
    }
    model = je.joint(members, ["gp(east, north)"])
    centre = dict(zip(model.labels, [0.0, 0.3, 1.0, 0.6, 0.5], strict=True))
    priors, draw_truth = around(model, centre)
    spec = je.joint(members, ["gp(east, north)"], priors=priors)._spec

    def draw(rng):
        truth = draw_truth(rng)
        return truth, je.Model(
            spec.with_data(spec.simulate(rng, Point(np.array([*truth.values()]))))
        )

    return Case(draw, methods=("nuts",), ml=False, replicates=100)


def jolly_seber():
    """`missed` counts from the number caught, so it is N that is drawn, under a flat prior."""
    module = importlib.import_module("tests.cases.jolly_seber")
    centre = {label: value for label, value in module.TRUTH.items() if label != "missed"}
    priors, draw_truth = around(module.model(), centre)
    priors["missed"] = dist.Uniform(0, 3000)
    spec = je.jolly_seber(module.design(), **module.FORMULAS, priors=priors)._spec

    def draw(rng):
        truth, size = draw_truth(rng), rng.integers(501, 2000)
        point = Point(np.array([*truth.values(), size - spec.weights.sum()]))
        new = spec.with_data(spec.simulate(rng, point))
        return truth | {"missed": size - new.weights.sum()}, je.Model(new)

    return Case(draw, replicates=100)


def site_nmixture():
    def draw(rng):
        rate, p = rng.gamma(4, 1 / 0.4, 2), rng.beta(6, 4, 2)
        n = rng.poisson(rate)
        survey = je.Survey(rng.binomial(n[:, None], p[:, None], (2, 4)))
        truth = {"N[0]": n[0], "abundance[0]": rate[0], "detection[0]": p[0]}
        return truth, je.site_nmixture(survey, dist.Gamma(4, 0.4), dist.Beta(6, 4))

    return Case(draw, ("exact",), ml=False)


def richness():
    module = importlib.import_module("tests.cases.richness")
    priors, draw_shapes = around(module.model(), module.TRUTH)

    def draw(rng):
        shapes, species = draw_shapes(rng), rng.binomial(100, rng.beta(40, 60))
        a, b, c, d = shapes.values()
        present = rng.uniform(size=(species, 10)) < rng.beta(a, b, (species, 1))
        totals = rng.binomial(3, present * rng.beta(c, d, (species, 1)))
        survey = je.Survey.from_totals(np.pad(totals, ((0, 100 - species), (0, 0))), visits=3)
        return {**shapes, "richness": species}, je.richness(
            survey, 100, {**priors, "inclusion": dist.Beta(40, 60)}
        )

    return Case(draw, ml=False)


@dataclass(frozen=True)
class NeverMissed(Occupancy):
    """Wrong: it takes a site with no detection to be empty."""

    def loglik(self, eta, extras, obs):
        empty = -jnp.logaddexp(0, eta["occupancy"])
        return jnp.where(obs.undetected > 0, empty, super().loglik(eta, extras, obs))


def broken():
    right = from_tests("occupancy")

    def draw(rng):
        truth, model = right.draw(rng)
        return truth, je.Model(model._spec.with_family(NeverMissed()))

    return Case(draw)


NAMES = [each.name for each in pkgutil.iter_modules(cases.__path__) if each.name[0] != "_"]
CASES = {name: functools.partial(from_tests, name) for name in NAMES}
CASES |= {
    "jolly_seber": jolly_seber,
    "site_nmixture": site_nmixture,
    "richness": richness,
    "random effects": random_effects,
    "correlated slopes": functools.partial(effect, "~ x + (1 + x|group)", 160, sd=0.5, cor=0.3),
    "smooth": functools.partial(effect, "~ s(x)", 120, sd=0.4),
    "rw": functools.partial(effect, "~ rw(t)", 120, sd=0.25),
    "ar1": functools.partial(effect, "~ ar1(t)", 120, sd=0.5, rho=0.4),
    "gp": functools.partial(effect, "~ gp(east, north)", 80, sd=0.6, range=0.3),
    "gp on a grid": functools.partial(
        effect, "~ gp(east, north, cells=10)", 120, sd=0.6, range=0.5
    ),
    "blockwise, groups": functools.partial(blockwise, "groups"),
    "blockwise, rare species": functools.partial(blockwise, "species"),
    "blockwise, a pool": functools.partial(blockwise, "pool"),
    BROKEN: broken,
    "spatial, hidden classes": functools.partial(
        variant,
        "spatial_classes",
        {"detection[Intercept]": -1.8, "detection[class[T.2]]": 2.5, "class_share": 0.35},
        detection="~ class",
        scale="~ 1",
        classes=2,
        by=None,
        likelihood="conditional",
    ),
    "spatial, caught_here": functools.partial(
        variant,
        "spatial_classes",
        {"detection[caught_here]": 0.8},
        detection="~ caught_here",
        likelihood="conditional",
    ),
    "spatial, covariates of animals": functools.partial(
        variant,
        "spatial_classes",
        {"detection[mass]": 0.3},
        detection="~ mass",
        likelihood="conditional",
    ),
    "two observers, full independence": functools.partial(
        variant, "two_observers", {}, detection="~ 1", independence="full"
    ),
    "counts, negative binomial": functools.partial(other_counts, "negbin", dispersion=0.5),
    "counts, Tweedie": functools.partial(other_counts, "tweedie", dispersion=1.5, power=1.5),
    "rw for each level": functools.partial(effect, "~ rw(t, by=kind)", 120, sd=0.25),
    "surface": functools.partial(effect, "~ s(east, north, k=15)", 120, sd=0.4),
    "gp in time": functools.partial(
        effect, "~ gp(across, up, time=wave)", 120, sd=0.6, range=0.4, rho=0.5
    ),
    "factors, occupancy": functools.partial(factors, "occupancy", 1.0),
    "factors, counts": functools.partial(factors, "counts", 0.5),
    "joint, a shared field": shared_field,
}
