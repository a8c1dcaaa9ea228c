"""Occupancy, abundance and survival from imperfect surveys, compiled with JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxeco._errors import DataError, FitWarning
from jaxeco.data.histories import CaptureHistories
from jaxeco.data.mark import read_mark
from jaxeco.data.presence import read_presence
from jaxeco.data.survey import Survey
from jaxeco.data.tables import read_table
from jaxeco.data.transects import Transects
from jaxeco.design.hosts import local_rows
from jaxeco.families.cjs import cjs
from jaxeco.families.community import community
from jaxeco.families.distance_sampling import distance_sampling
from jaxeco.families.dynamic_occupancy import dynamic_occupancy
from jaxeco.families.from_numpyro import from_numpyro
from jaxeco.families.multistate import multistate
from jaxeco.families.nmixture import nmixture
from jaxeco.families.occupancy import occupancy
from jaxeco.families.removal import removal
from jaxeco.families.richness import richness
from jaxeco.families.royle_nichols import royle_nichols
from jaxeco.families.site_nmixture import site_nmixture
from jaxeco.families.trend_nmixture import trend_nmixture
from jaxeco.model import Model
from jaxeco.results.comparison import compare, rank
from jaxeco.results.fit import Fit
from jaxeco.results.maximum import MLFit
from jaxeco.results.posterior import BayesFit
from jaxeco.results.selection import Selection
from jaxeco.storage import load

if TYPE_CHECKING:
    from jaxeco import datasets, distributions, nimble

__version__ = "0.1.0"

__all__ = [
    "BayesFit",
    "CaptureHistories",
    "DataError",
    "Fit",
    "FitWarning",
    "MLFit",
    "Model",
    "Selection",
    "Survey",
    "Transects",
    "cjs",
    "community",
    "compare",
    "datasets",
    "distance_sampling",
    "distributions",
    "dynamic_occupancy",
    "from_numpyro",
    "load",
    "local_rows",
    "multistate",
    "nimble",
    "nmixture",
    "occupancy",
    "rank",
    "read_mark",
    "read_presence",
    "read_table",
    "removal",
    "richness",
    "royle_nichols",
    "site_nmixture",
    "trend_nmixture",
]


def __getattr__(name: str) -> ModuleType:
    """The modules that need NumPyro or pooch are loaded when they are first used."""
    if name in ("datasets", "distributions", "nimble"):
        return importlib.import_module(f"jaxeco.{name}")
    raise AttributeError(f"module 'jaxeco' has no attribute {name!r}")
