"""R's missing values, as they reach Python in memory.

Among doubles, NA is a signalling NaN, on which some of NumPy's functions warn and `fmax` fails.
Among integers and logicals it is the least int32.
"""

import inspect
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.errors import warn

_INTEGER_NA = -(2**31)
_QUIET = 2**51  # the bit that an ordinary NaN has, and a signalling one lacks


def _is_na(array: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        missing = np.asarray(array == np.float64(_INTEGER_NA))
    if array.dtype == np.float64:
        nan = np.isnan(array)
        missing[nan] = array[nan].view(np.uint64) & _QUIET == 0
    return missing


def _is_r_matrix(array: np.ndarray) -> bool:
    """reticulate shows a logical matrix as the first byte of each int32, so NA looks False."""
    from_r = type(array.base).__name__ == "PyCapsule" or getattr(array.base, "dtype", "") == "i4"
    return from_r and array.strides == tuple(4 * np.cumprod([1, *array.shape[:-1]]))


def _logicals(array: np.ndarray) -> np.ndarray:
    if not _is_r_matrix(array):
        return array
    cells = np.lib.stride_tricks.as_strided(
        array.view("u1"), (*array.shape, 4), (*array.strides, 1)
    )
    whole = cells.copy().view("i4")[..., 0]
    return whole if (whole == _INTEGER_NA).any() else array


def _may_hide_na(value: Any) -> bool:
    if isinstance(value, Mapping | pd.DataFrame):
        return any(_may_hide_na(each) for _, each in value.items())
    if isinstance(value, np.ndarray | pd.Series):
        return value.dtype == bool and not (isinstance(value, np.ndarray) and _is_r_matrix(value))
    return isinstance(value, list) and bool(value) and isinstance(value[0], bool)


def _warn_of_lost_na() -> None:
    """reticulate makes NA False in a data frame, and True in a vector, before Python sees it."""
    frame = sys._getframe()
    while frame.f_back is not None:  # a call straight from R has no Python above it
        frame = frame.f_back
    if frame.f_globals.get("__name__", "").startswith("jaxeco."):
        names, more, options, values = inspect.getargvalues(frame)
        given = [values.get(name) for name in (*names, options or "")] + [
            *values.get(more or "", ())
        ]
        if any(map(_may_hide_na, given)):
            warn(
                "r_logicals",
                "Logicals came straight from R, and any NA among them has become true or false. "
                "Multiply them by 1 in R, or call jaxeco through its bridge.R, which does so.",
            )


def with_nan(values: Any) -> Any:
    """An array, Series or DataFrame with plain NaN for R's NA. The original is not changed."""
    if "rpycall" in sys.modules:  # reticulate's own
        _warn_of_lost_na()
    if isinstance(values, np.ndarray):
        values = _logicals(values) if values.dtype == bool else values
        if values.dtype.kind in "if" and (missing := _is_na(values)).any():
            return np.where(missing, np.nan, values)
    elif isinstance(values, pd.Series):
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "if":
            missing = _is_na(values.to_numpy())
        elif values.dtype == object or values.dtype.kind in "if":
            missing = values.isin([_INTEGER_NA]).to_numpy()
        else:
            return values
        return values.mask(missing) if missing.any() else values
    elif isinstance(values, pd.DataFrame):
        values = values.copy(deep=False)
        for k, (_, column) in enumerate(list(values.items())):
            if (plain := with_nan(column)) is not column:
                values.isetitem(k, plain)
    return values
