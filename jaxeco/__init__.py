"""Occupancy, abundance and survival from imperfect surveys, compiled with JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxeco import collector as _collector

with _collector.paused():
    from jaxeco.batches import fit_each
    from jaxeco.data.captures.histories import CaptureHistories
    from jaxeco.data.readers import read_mark, read_presence
    from jaxeco.data.spatial.captures import SpatialCaptures, read_secr
    from jaxeco.data.survey.survey import Survey
    from jaxeco.data.transects.transects import Transects
    from jaxeco.errors import DataError, FitWarning
    from jaxeco.families.abundance.counts import counts
    from jaxeco.families.abundance.multinomial import multinomial_nmixture
    from jaxeco.families.abundance.nmixture import nmixture
    from jaxeco.families.abundance.open_nmixture import open_nmixture
    from jaxeco.families.abundance.removal import removal
    from jaxeco.families.abundance.royle_nichols import royle_nichols
    from jaxeco.families.abundance.site_nmixture import site_nmixture
    from jaxeco.families.abundance.trend import trend_nmixture
    from jaxeco.families.capture.abundance.closed import closed_capture
    from jaxeco.families.capture.abundance.jolly_seber import jolly_seber
    from jaxeco.families.capture.abundance.pradel import pradel
    from jaxeco.families.capture.abundance.robust import robust_design
    from jaxeco.families.capture.capture_tests import capture_tests
    from jaxeco.families.capture.spatial.constructor import spatial_capture
    from jaxeco.families.capture.survival.cjs import cjs
    from jaxeco.families.capture.survival.known_fate import known_fate
    from jaxeco.families.capture.survival.multistate import multistate
    from jaxeco.families.capture.survival.nests import nest_survival
    from jaxeco.families.capture.survival.recoveries import recoveries
    from jaxeco.families.community.constructor import community
    from jaxeco.families.community.richness import richness
    from jaxeco.families.custom.constructor import custom
    from jaxeco.families.custom.from_numpyro import from_numpyro
    from jaxeco.families.distance.constructor import distance_sampling
    from jaxeco.families.distance.detection_function import detection_function
    from jaxeco.families.joint.constructor import joint
    from jaxeco.families.occupancy.constructor import occupancy
    from jaxeco.families.occupancy.cooccurrence import cooccurrence
    from jaxeco.families.occupancy.dynamic import dynamic_occupancy
    from jaxeco.families.occupancy.multistate import multistate_occupancy
    from jaxeco.families.occupancy.time_to_detection import time_to_detection
    from jaxeco.families.population.constructor import integrated_population
    from jaxeco.families.shared.users_part import Part
    from jaxeco.io.tables.table import read_table
    from jaxeco.loading import load
    from jaxeco.model import Model
    from jaxeco.results.comparison.ranking import compare, lr_test, rank
    from jaxeco.results.fits.fit import Fit
    from jaxeco.results.fits.maximum import MLFit
    from jaxeco.results.fits.posterior import BayesFit
    from jaxeco.results.fits.selection import Selection
    from jaxeco.results.prediction.draws import summarise
    from jaxeco.runtime.hosts import local_rows

    _collector.count_as_old()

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
    "Part",
    "Selection",
    "SpatialCaptures",
    "Survey",
    "Transects",
    "capture_tests",
    "cjs",
    "closed_capture",
    "community",
    "compare",
    "cooccurrence",
    "counts",
    "custom",
    "datasets",
    "detection_function",
    "distance_sampling",
    "distributions",
    "dynamic_occupancy",
    "fit_each",
    "from_numpyro",
    "integrated_population",
    "joint",
    "jolly_seber",
    "known_fate",
    "load",
    "local_rows",
    "lr_test",
    "multinomial_nmixture",
    "multistate",
    "multistate_occupancy",
    "nest_survival",
    "nimble",
    "nmixture",
    "occupancy",
    "open_nmixture",
    "pradel",
    "rank",
    "read_mark",
    "read_presence",
    "read_secr",
    "read_table",
    "recoveries",
    "removal",
    "richness",
    "robust_design",
    "royle_nichols",
    "site_nmixture",
    "spatial_capture",
    "summarise",
    "time_to_detection",
    "trend_nmixture",
]


def __getattr__(name: str) -> ModuleType:
    """The modules that need NumPyro or pooch are loaded when they are first used."""
    if name in ("datasets", "distributions", "nimble"):
        return importlib.import_module(f"jaxeco.{name}")
    raise AttributeError(f"module 'jaxeco' has no attribute {name!r}")
