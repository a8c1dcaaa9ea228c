"""What is fitted, by whom, and the ratio to the best peer that is aimed at."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from benchmarks import data

PRIOR_SD = 2.5  # of a normal on every coefficient, unless a workload has `priors`
WANTED_ESS = 4000


@dataclass(frozen=True)
class Workload:
    name: str
    kind: str  # "sample", "ml", "first", "candidates" or "bootstrap"
    family: str  # jaxeco's constructor
    load: Callable[[], dict]
    terms: dict = field(default_factory=dict)  # each part's covariates
    peers: tuple = ()
    target: float | None = None
    labels: tuple = ()  # the parameters compared, in the peers' order; by default, from `terms`
    priors: dict = field(default_factory=dict)  # by label: a NumPyro class and its arguments
    draws: int = 2500  # in each of jaxeco's four chains
    box: float = 1  # a peer's sampling time, in units of --seconds
    startup: bool = False  # whether a new process is timed too
    long: bool = False  # if so, jaxeco compiles on a few draws, and makes no full cold run
    effect: str = ""  # a further term of the first part
    options: dict = field(default_factory=dict)  # further arguments of the constructor
    note: str = ""

    @property
    def compared(self):
        return list(self.labels) or coefficients(self.terms)


def coefficients(terms):
    return [f"{part}[{term}]" for part, names in terms.items() for term in ("Intercept", *names)]


def _subsets(names):
    return [list(each) for n in range(len(names) + 1) for each in itertools.combinations(names, n)]


CANDIDATES = [
    {"abundance": abundance, "detection": detection}
    for abundance in ([], ["elev"], ["forest"], ["elev", "forest"], ["length", "elev", "forest"])
    for detection in _subsets(["ivel", "date"])
]

_FOREST = {"occupancy": ["elev", "elev2"], "detection": ["day", "tod"]}
_MALLARD = {"abundance": ["length", "elev", "forest"], "detection": ["ivel", "date"]}
_CROSSBILL = {"occupancy": ["ele", "ele2", "forest"], "detection": ["date"]}
_DYNAMIC = {
    "occupancy": ["forest"],
    "colonization": ["ele"],
    "persistence": ["forest"],
    "detection": ["date"],
}
_SIMULATED = {"occupancy": ["x1", "x2"], "detection": ["w"]}
_CAPTURES = {"survival": [], "detection": []}
_STATES = (1, 2, 3)
_GEESE = (
    *(f"{part}[state[{s}]]" for part in _CAPTURES for s in _STATES),
    *(f"transition[state[{r}]:to_state[{s}]]" for r, s in itertools.permutations(_STATES, 2)),
)
_PLACES = [f"State[T.{state}]" for state in ("MS", "NC", "TN")]
_BOBWHITE = {
    "detection[Intercept]": ("Uniform", 4, 7),
    **{f"detection[{term}]": ("Uniform", -5, 5) for term in ("Type[T.TREAT]", *_PLACES)},
    "density[Intercept]": ("Uniform", -25, 3),
    **{f"density[{term}]": ("Uniform", -5, 5) for term in (*_PLACES, "Type[T.TREAT]", "JDctr")},
    "shape": ("Uniform", 1, 10),
    "density_sd[gr.id]": ("Uniform", 0.0001, 3),
}
_RICHNESS = {f"{part}_{end}": ("Gamma", 1, 0.1) for part in _FOREST for end in ("alpha", "beta")}
_TREND = {
    "detection[Intercept]": ("Normal", 0, 5),
    "detection[effort]": ("Normal", 0, 5),
    "initial_abundance": ("Gamma", 9, 0.025),
    "growth": ("Normal", 1, 0.1),
    "detection_sd[observation]": ("Uniform", 0, 3),
}
_SWISS = {"occupancy": ["elev", "elev2", "forest"], "detection": ["date", "duration"]}
_FIELD = {
    "occupancy_sd[gp(east, north)]": ("RootInverseGamma", 2, 2),
    "occupancy_range[gp(east, north)]": ("InverseUniform", 0.25, 2.5),
}
_DIRECT = ("numpyro", "nutpie")
_M_ARRAY = "The peers fit the m-array, which is faster than any form with histories."

_crossbill_1999, _crossbill = partial(data.crossbill, 1), partial(data.crossbill, 9)
_geese = partial(data.captures, "geese.inp")


def _sample(name, family, load, peers, target, **options):
    return Workload(name, "sample", family, load, peers=peers, target=target, **options)


def _community(name, load, terms, target, **options):
    spreads = {
        f"{part}_sd[{term}species]": ("RootInverseGamma", 0.1, 0.1)
        for part, names in terms.items()
        for term in ("", *(f"{name}|" for name in names))
    }
    options |= {"terms": terms, "labels": (*coefficients(terms), *spreads), "priors": spreads}
    note = "jaxeco takes spOccupancy's inverse-gamma(0.1, 0.1) priors on the variances."
    return _sample(
        name,
        "community",
        load,
        ("spOccupancy",),
        target,
        draws=1000,
        long=True,
        note=note,
        **options,
    )


def _ml(name, family, load, terms, target=None, peers=("unmarked",), **options):
    return Workload(name, "ml", family, load, terms, peers, target, **options)


def _sites(count, *, counts=False):
    return partial(data.simulated, count, counts=counts)


# fmt: off
_ALL = [
    *(
        _sample(species.lower(), "occupancy", partial(data.hubbard_brook, species),
                ("spOccupancy", "nimble", *_DIRECT), target, terms=_FOREST, startup=True)
        for species, target in (("OVEN", 25), ("BHVI", 10))
    ),
    _sample("mallard", "nmixture", data.mallard, ("spAbundance", *_DIRECT), 100,
            terms=_MALLARD, box=2, startup=True),
    _sample("crossbill", "dynamic_occupancy", _crossbill, ("nimble", *_DIRECT), 100,
            terms=_DYNAMIC, box=2, startup=True),
    _ml("ml-crossbill-1999", "occupancy", _crossbill_1999, _CROSSBILL, 2),
    _ml("ml-crossbill", "dynamic_occupancy", _crossbill, _DYNAMIC, 10),
    _ml("ml-mallard", "nmixture", data.mallard,
        _MALLARD | {"detection": ["ivel", "date", "date2"]}, 10),
    _ml("ml-occupancy-100k", "occupancy", _sites(100_000), _SIMULATED, 20),
    _ml("ml-occupancy-1m", "occupancy", _sites(1_000_000), _SIMULATED, peers=()),
    _ml("ml-nmixture-5k", "nmixture", _sites(5000, counts=True),
        {"abundance": ["x1", "x2"], "detection": ["w"]}, 100),
    Workload("first", "first", "nmixture", data.mallard, _MALLARD, ("unmarked",), 1),
    Workload("candidates", "candidates", "nmixture", data.mallard, _MALLARD, ("unmarked",), 1),
    _sample("dipper", "cjs", partial(data.captures, "dipper.inp"), ("jags", "nimble", *_DIRECT),
            1, terms=_CAPTURES, box=0.5, note=_M_ARRAY),
    _sample("geese", "multistate", _geese, ("jags", "nimble", *_DIRECT), 1, labels=_GEESE,
            note=_M_ARRAY),
    _sample("bobwhite", "distance_sampling", data.bobwhite, ("jags", *_DIRECT), 20,
            labels=tuple(_BOBWHITE), priors=_BOBWHITE, draws=1000, box=3, long=True),
    _sample("richness", "richness", data.breeding_birds, ("jags", *_DIRECT), 20,
            labels=tuple(_RICHNESS), priors=_RICHNESS, box=2,
            note="The peers sum out everything but the four shapes, as jaxeco does."),
    _sample("trend", "trend_nmixture", data.trend, ("jags",), 40, labels=tuple(_TREND),
            priors=_TREND, draws=1000, box=12, long=True),
    _community("community", data.hubbard_brook, _FOREST, 50, box=30),
    _community("community-trend", data.hubbard_brook_years,
               _FOREST | {"occupancy": ["year", "elev", "elev2"]}, 50, box=30),
    _community("community-spatial", data.hubbard_brook_in_space, _FOREST, 20, box=30,
               options={"factors": 2, "spatial": ("east", "north")}),
    _community("swiss", data.swiss_birds, _SWISS, 100, box=120),
    _sample("spatial", "occupancy", partial(data.hubbard_brook_in_space, "OVEN"),
            ("spOccupancy",), 50, terms=_FOREST,
            effect="gp(east, north)", labels=(*coefficients(_FOREST), *_FIELD), priors=_FIELD,
            draws=1000, box=90, long=True, note="spOccupancy uses 15 nearest neighbours."),
    Workload("bootstrap", "bootstrap", "occupancy", _crossbill_1999, _CROSSBILL, ("unmarked",),
             draws=1000, box=2),
    _ml("ml-geese", "multistate", _geese, {}, peers=(), labels=_GEESE),
    _ml("ml-royle-nichols", "royle_nichols", _crossbill_1999,
        {"abundance": ["ele", "forest"], "detection": ["date"]}),
    _ml("ml-removal", "removal", data.ovenbird_removals,
        {"abundance": ["ufc", "trba"], "detection": []}),
    _ml("ml-binned-distance", "distance_sampling", data.scrub_jays,
        {"density": ["chaparral", "elevation"], "detection": ["chaparral"]}),
]
# fmt: on
WORKLOADS = {each.name: each for each in _ALL}

# NIMBLE compiles one model for each of these groups.
NIMBLE_GROUPS = (("oven", "bhvi"), ("crossbill",), ("dipper", "geese"))
