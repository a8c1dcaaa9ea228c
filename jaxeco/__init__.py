"""Occupancy, abundance and survival from imperfect surveys, compiled with JAX."""

from jaxeco._errors import DataError, FitWarning
from jaxeco.data.survey import Survey

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "FitWarning",
    "Survey",
]
