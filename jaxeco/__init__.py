"""Occupancy, abundance and survival from imperfect surveys, compiled with JAX."""

from jaxeco._errors import DataError, FitWarning
from jaxeco.data.histories import CaptureHistories
from jaxeco.data.mark import read_mark
from jaxeco.data.presence import read_presence
from jaxeco.data.survey import Survey
from jaxeco.data.tables import read_table
from jaxeco.data.transects import Transects

__version__ = "0.1.0"

__all__ = [
    "CaptureHistories",
    "DataError",
    "FitWarning",
    "Survey",
    "Transects",
    "read_mark",
    "read_presence",
    "read_table",
]
