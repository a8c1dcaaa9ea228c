"""What the laws are tried on: every case as it is, and variants of its data and its options.

A new family is covered by having a case. Its constructor's options belong in `_OPTIONS`.
"""

import functools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.data.base import as_dataset, records_of
from jaxeco.data.cells import Column
from tests import cases
from tests.records import take_units

_OPTIONS = {
    "occupancy": {
        "probit": {"link": "probit"},
        "cloglog": {"link": "cloglog"},
        "held": {"hold": {"detection": {"visit == 2": 0.5}}},
        "grouped": {"occupancy": "~ x + (1|group)"},
        "slopes": {"detection": "~ w + (1 + w|group)"},
        "smooth": {"occupancy": "~ s(x)"},
        "autoregression": {"occupancy": "~ x + ar1(group)"},
        "walk": {"occupancy": "~ x + rw(group)"},
        "field": {"occupancy": "~ x + gp(east, north)"},
        "walks": {"occupancy": "~ x + sex + rw(group, by=sex)"},
        "smooths": {"occupancy": "~ s(x, by=sex)"},
        "surface": {"occupancy": "~ x + s(east, north, k=12)"},
        "changing": {"occupancy": "~ x + gp(spot, north, time=wave)"},
    },
    "nmixture": {
        "negbin": {"mixture": "negbin"},
        "zip": {"mixture": "zip"},
        "betabinomial": {"counts": "betabinomial"},
        "truncated": {"max_n": 60},
    },
    "counts": {
        "negbin": {"mixture": "negbin"},
        "zip": {"mixture": "zip"},
        "tweedie": {"mixture": "tweedie"},
        "grouped": {"abundance": "~ x + (1|site)"},
    },
    "removal": {"negbin": {"mixture": "negbin"}, "intervals": {"intervals": [1, 1, 2, 3]}},
    "multinomial_nmixture": {"zip": {"mixture": "zip"}},
    "available_counts": {"held": {"hold": {"availability": {"season == 2": 0.5}}}},
    "available_removals": {"grouped": {"availability": "~ (1|group)"}},
    "community_removals": {"factors": {"factors": 1}},
    "dynamic_occupancy": {
        "held": {"hold": {"colonization": {"season == 2": 0.3}}},
        "grouped": {"persistence": "~ (1|group)"},
    },
    "open_nmixture": {
        "trend": {"dynamics": "trend"},
        "autoregressive": {"dynamics": "autoregressive"},
        "negbin": {"mixture": "negbin"},
    },
    "trend_nmixture": {"log": {"growth": "log"}, "ahead": {"initial": "site", "forecast": 2}},
    "time_to_detection": {"weibull": {"distribution": "weibull"}},
    "community": {"probit": {"link": "probit"}, "pool": {"pool": 25}, "factors": {"factors": 1}},
    "cjs": {
        "held": {"hold": {"detection": {"time == 3": 0.5}}},
        "grouped": {"survival": "~ mass + (1|time)"},
        "interaction": {"survival": "~ sex * time"},
    },
    "cjs_classes": {"grouped": {"survival": "~ sex + (1|time)"}},
    "cjs_hidden": {"response": {"detection": "~ class + caught_last"}},
    "multistate": {"response": {"detection": "~ state + caught_last"}},
    "known_fate": {"interaction": {"survival": "~ sex * time"}},
    "closed_capture": {
        "full": {"detection": "~ sex", "likelihood": "full"},
        "constant": {"detection": "~ 1", "likelihood": "full"},
        "classes": {"detection": "~ 1", "classes": 2},
        "groups": {"by": "sex"},
        "sexes": {"detection": "~ sex + caught_last", "classes": "sex", "by": "sex"},
    },
    "jolly_seber": {"groups": {"by": "sex"}},
    "pradel": {"recruitment": {"recruitment": "~ 1"}, "periods": {"after_loss": "missed"}},
    "robust_design": {
        "markov": {"movement": "markov"},
        "closed": {"movement": "none"},
        "full": {"survival": "~ 1", "likelihood": "full"},
    },
    "recoveries": {"dead": {"recovery": "~ 1", "detection": None, "fidelity": None}},
    "spatial_capture": {
        "conditional": {"density": "~ 1", "likelihood": "conditional"},
        "exponential": {"key": "exponential"},
    },
    "spatial_classes": {
        "hidden": {"detection": "~ class", "scale": "~ class", "classes": 2, "by": "class"},
        "here": {"detection": "~ caught_here"},
        "animals": {"detection": "~ mass", "likelihood": "conditional", "by": ["age", "sex"]},
    },
    "two_observers": {"full": {"detection": "~ 1", "independence": "full"}},
    "detection_function": {
        "adjusted": {"detection": "~ 1", "key": "half-normal", "adjustment": "cosine", "terms": 1}
    },
    "distance_sampling": {
        "negbin": {"mixture": "negbin", "key": "half-normal"},
        "tweedie": {"mixture": "tweedie", "key": "half-normal"},
    },
}


def with_columns(data, **columns):
    """With more covariates of the first axis, each a function of the positions along it."""
    records = records_of(data)
    if isinstance(data, je.SpatialCaptures):
        return data
    axis, labels = next(iter(records.cells.axes.items()))
    more = {k: Column(pd.Series(f(np.arange(len(labels)))), (axis,)) for k, f in columns.items()}
    cells = replace(records.cells, columns={**more, **records.cells.columns})
    return as_dataset(replace(records, cells=cells))


def _gaps(data):
    records = records_of(data)
    values = getattr(records, "y", None)
    values = records.codes if values is None else values
    gone = np.random.default_rng(1).random(values.shape) < 0.1
    return as_dataset(records.without(gone if hasattr(records, "y") else gone & (values == 0)))


def _losses(data):
    records = records_of(data)
    return as_dataset(replace(records, lost=np.arange(len(records.codes)) % 9 == 0))


def _uneven(data):
    records = records_of(data)
    lengths = np.resize([0.5, 2, 1], len(records.intervals))
    return as_dataset(replace(records, intervals=records.intervals * lengths))


def _seasons(data):
    """The second half of the sites becomes the first half's second season."""
    records, cells = records_of(data), records_of(data).cells
    table = cells.index.to_frame(index=False).assign(y=records.y.ravel())
    table = table.assign(**{name: cells.column(name, "").to_numpy() for name in cells.columns})
    table["year"], table["site"] = np.divmod(cells.positions("site"), cells.dims[0] // 2)
    species = "species" if "species" in table else None
    return je.Survey.from_long(table, "y", "site", "visit", season="year", species=species)


def _periods(data):
    records = records_of(_losses(data))
    return as_dataset(replace(records, secondary=(2, 1, 2), intervals=np.array([0.0, 1, 2, 0])))


def _dead(data):
    """With no live recaptures: the pairs 10 and 11 become 00 and 01."""
    records = records_of(data)
    marking = np.arange(records.codes.shape[1]) == (records.codes > 0).argmax(1)[:, None]
    later = np.select([records.codes == 1, records.codes == 2], [0, 3], records.codes)
    return as_dataset(records.with_codes(np.where(marking, records.codes, later)))


_OPEN = ("cjs", "cjs_classes", "multistate", "jolly_seber", "pradel", "robust_design")
_COUNTED = ("counts", "removal", "multinomial_nmixture", "community_removals")
_DATA = {
    "periods": (_periods, ()),
    "dead": (_dead, ()),
    "gaps": (
        _gaps,
        ("community", "cooccurrence", "multistate_occupancy", "custom_captures", *_OPEN[:3]),
    ),
    "losses": (_losses, (*_OPEN, "closed_capture", "custom_captures")),
    "uneven": (_uneven, (*_OPEN, "known_fate", "recoveries")),
    "seasons": (_seasons, ("occupancy", "nmixture", "royle_nichols", "community", *_COUNTED)),
}
_OPTIONS |= {
    "custom": {
        "grouped": {"detection": "~ w + (1|group)"},
        "held": {"hold": {"detection": {"visit == 2": 0.5}}},
    },
    "custom_captures": {"grouped": {"survival": "~ mass + (1|time)"}},
}
VARIANTS = [f"{name}-{each}" for name, own in _OPTIONS.items() for each in own]
VARIANTS += [f"{name}-{each}" for each, (_, names) in _DATA.items() for name in names]
# Those that .ci/run takes. Each has a feature that the rest lack.
_QUICK = ("occupancy",)
_USUAL = (
    *("cjs", "nmixture", "known_fate", "occupancy-walk", "occupancy-seasons"),
    *("closed_capture-classes", "closed_capture-constant"),
)


def _marks(name):
    return () if name in _QUICK else pytest.mark.slow if name in _USUAL else pytest.mark.release


ALL = [pytest.param(name, marks=_marks(name)) for name in (*cases.NAMES, *VARIANTS)]


def rebuilt(model, data=None, /, **changes):
    recipe = model._spec.recipe
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.FitWarning)
        build, changes = getattr(je, recipe.constructor), cases.as_options(recipe, changes)
        return build(recipe.data if data is None else data, **recipe.options | changes)


def options(name):
    case, _, variant = name.partition("-")
    return _OPTIONS.get(case, {}).get(variant, {})


@functools.cache
def model(name):
    case, _, variant = name.partition("-")
    usual = cases.model(case)
    data = with_columns(
        usual._spec.recipe.data,
        sex=lambda k: np.array(["F", "M"])[k % 2],
        east=lambda k: 1.0 * (k % 11),
        north=lambda k: 1.0 * (k // 11),
        spot=lambda k: 5.0 * (k % 2),
        wave=lambda k: k % 3,
    )
    return rebuilt(usual, _DATA[variant][0](data) if variant in _DATA else data, **options(name))


def fitted(model, **more):
    """By maximum likelihood, or else by a short run. A variant may not suit its case's data."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.FitWarning)
        if model._spec.about.no_maximum:
            return model.sample(draws=100, warmup=100, chains=2)
        return model.mle(**more)


@functools.cache
def fit(name):
    return fitted(model(name))


def copied(data, times):
    """Each site, animal or sample several times, with the column `original`."""
    count = records_of(data).cells.dims[0]
    axis = next(iter(records_of(data).cells.axes))
    numbered = with_columns(data, original=lambda k: k)
    return take_units(numbered, np.repeat(np.arange(count), times), axis)
