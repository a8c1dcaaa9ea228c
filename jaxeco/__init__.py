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
from jaxeco.families.dynamic_occupancy import dynamic_occupancy
from jaxeco.families.nmixture import nmixture
from jaxeco.families.occupancy import occupancy
from jaxeco.model import Model
from jaxeco.results.comparison import compare, rank
from jaxeco.results.fit import Fit
from jaxeco.results.maximum import MLFit
from jaxeco.results.posterior import BayesFit
from jaxeco.results.selection import Selection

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
    "compare",
    "datasets",
    "distributions",
    "dynamic_occupancy",
    "local_rows",
    "nimble",
    "nmixture",
    "occupancy",
    "rank",
    "read_mark",
    "read_presence",
    "read_table",
]


def __getattr__(name: str) -> ModuleType:
    """The modules that need NumPyro or pooch are loaded when they are first used."""
    if name in ("datasets", "distributions", "nimble"):
        return importlib.import_module(f"jaxeco.{name}")
    raise AttributeError(f"module 'jaxeco' has no attribute {name!r}")
