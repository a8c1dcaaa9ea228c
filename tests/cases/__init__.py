"""One small model of each family, on simulated data. A family is tested by being listed here.

Each module has `model(priors=None)` and the `TRUTH` behind its data. It may have `alike()`, a model
of many identical units, with which the simulator is set against the density; and `take`, which
picks units that are not rows of its data.
"""

import importlib
import pkgutil
from dataclasses import replace

import pytest

import jaxeco as je

NAMES = [each.name for each in pkgutil.iter_modules(__path__) if not each.name.startswith("_")]
# The whole toolkit compiles a dozen programs for a family, so the tiers of checks share them out.
_TIERS = dict.fromkeys(("occupancy", "cjs"), ())
_TIERS |= dict.fromkeys(("nmixture", "distance_sampling", "robust_design"), pytest.mark.slow)
IN_TIERS = [pytest.param(name, marks=_TIERS.get(name, pytest.mark.release)) for name in NAMES]


def module(name):
    return importlib.import_module(f"{__name__}.{name}")


def model(name, **changes):
    """A case's model, or one of the same data with some arguments changed."""
    usual = module(name).model()
    if not changes:
        return usual
    constructor, data, options = usual._spec.recipe[:3]
    return getattr(je, constructor)(data, **options | as_options(usual._spec.recipe, changes))


def as_options(recipe, changes):
    """In a model of the user's own, a formula goes inside its part."""
    own = (x for x in changes if isinstance(recipe.options.get(x), je.Part))
    parts = {
        x: replace(recipe.options[x], formula=changes[x])
        for x in own
        if isinstance(changes[x], str)
    }
    return changes | parts
