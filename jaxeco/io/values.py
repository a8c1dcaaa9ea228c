"""Arrays and cells as users give them, turned into checked numbers."""

import math
import numbers
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxeco.errors import DataError
from jaxeco.io.names import label
from jaxeco.io.r_missing import with_nan

MAX_COUNT = 1_000_000
MAX_CELLS = 100_000_000

MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", ".", "-"})
# These could be a factor's levels (Na, for sodium), so they are missing only among numbers.
_NO_NUMBER = frozenset({"na", "n/a", "n.a.", "nan", "null", "--", "\u2013", "\u2014"})
TRUTH = {"true": True, "false": False}
NUMBER = re.compile(r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[Ii]nf)")

Place = Callable[[int], str]
"""Says where a flat position lies, to begin a message."""


def is_blank(text: str) -> bool:
    """Whether a cell among numbers says that there is no value."""
    return text in MISSING or text.lower() in _NO_NUMBER


def clock_time(seconds: float) -> str:
    """A time of day or a duration, as a text file holds it: "05:30:00"."""
    minutes, rest = divmod(round(abs(seconds)), 60)
    return f"{'-' * (seconds < 0)}{minutes // 60:02d}:{minutes % 60:02d}:{rest:02d}"


def check_size(shape: tuple[int, ...], where: str, cure: str) -> None:
    """Refuse a grid that is too large, before it is made."""
    if math.prod(shape) > MAX_CELLS:
        sizes = " x ".join(f"{size:,}" for size in shape)
        raise DataError(f"{where}: {sizes} cells are more than the limit of {MAX_CELLS:,}. {cure}")


def as_pandas(value: Any) -> Any:
    """Another library's table or column as pandas holds it, and R's NA as NaN."""
    if hasattr(value, "to_pandas") and getattr(value, "ndim", 2) <= 2:
        value = value.to_pandas()
    return with_nan(value)


def as_array(value: Any, where: str) -> np.ndarray:
    """Any array-like as an array, with masked entries missing. It may share memory."""
    if isinstance(value, np.ma.MaskedArray):
        kind = float if value.dtype.kind in "biuf" else object
        value = np.ma.filled(value.astype(kind), np.nan)
    if not isinstance(value, list | tuple):
        return np.asarray(with_nan(np.asarray(value)))
    if value and isinstance(value[0], np.ma.MaskedArray):
        value = [as_array(row, where) for row in value]
    try:
        array = np.array(value)
    except ValueError:
        sizes = [len(row) if hasattr(row, "__len__") else 1 for row in value]
        odd = next((i for i, size in enumerate(sizes) if size != sizes[0]), None)
        found = f"row {odd} has {sizes[odd]} values and row 0 has {sizes[0]}" if odd else None
        raise DataError(
            f"{where}: {found or 'the rows differ in shape'}. Pad the short ones with NaN."
        ) from None
    # NumPy would turn the numbers and NaNs of a list with one word in it into text.
    return np.array(value, dtype=object) if array.dtype.kind in "US" else with_nan(array)


def as_numbers(values: Any, place: Place) -> Float[np.ndarray, "..."]:
    """A new float array. Missing marks become NaN, and any other word is an error."""
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return np.array(with_nan(array), dtype=float, order="C")
    if array.dtype.kind in "mM":
        array = array.astype(str)
    try:
        codes, distinct = pd.factorize(array.astype(object).ravel())
    except TypeError:
        first = next(i for i, each in enumerate(array.flat) if not pd.api.types.is_hashable(each))
        raise DataError(f"{place(first)}: a cell holds several values. Give it one.") from None
    parsed = np.full(len(distinct) + 1, np.nan)
    for code, value in enumerate(distinct):
        number = _number(value)
        if number is None:
            raise DataError(
                f"{place(int(np.argmax(codes == code)))}: {str(value)[:60]!r} is not a number. "
                "Correct it, or leave the cell blank or NA if there is no value."
            )
        parsed[code] = number
    return np.asarray(with_nan(parsed))[codes].reshape(array.shape)


def _number(value: Any) -> float | None:
    if isinstance(value, numbers.Real | np.bool_ | Decimal):
        return float(str(value)) if type(value) is int else float(value)
    if not isinstance(value, str):
        return None
    text = value.strip().replace("\u2212", "-")
    if is_blank(text):
        return math.nan
    return float(text) if NUMBER.fullmatch(text) else TRUTH.get(text.lower())


def refuse(
    bad: Bool[np.ndarray, "..."], values: Float[np.ndarray, "..."], place: Place, problem: str
) -> None:
    """Raise for the first bad value, if there is one. `problem` follows the value."""
    if bad.any():
        first, count = int(np.argmax(bad)), int(bad.sum())
        value = values.flat[first]
        shown = "a missing value" if np.isnan(value) else label(value)[:30]
        others = f" There are {count:,} such values." if count > 1 else ""
        raise DataError(f"{place(first)}: {shown} {problem}{others}")


def check_range(y: Float[np.ndarray, "..."], place: Place) -> None:
    """Refuse anything but NaN and numbers from 0 to `MAX_COUNT`."""
    refuse(y < 0, y, place, "is negative. Write NA or NaN where there was no survey.")
    refuse(y > MAX_COUNT, y, place, f"is over the limit of {MAX_COUNT:,} for a count. Check it.")


def check_records(y: Float[np.ndarray, "..."], place: Place) -> None:
    """As `check_range`, except that real numbers, such as scores, may be negative."""
    with np.errstate(invalid="ignore"):
        real = ((y < 0) & (y % 1 > 0)).any()
    check_range(np.abs(y) if real else y, place)


def check_counts(y: Float[np.ndarray, "..."], place: Place) -> None:
    """As `check_range`, and the numbers must be whole."""
    check_range(y, place)
    refuse(np.floor(y) < y, y, place, "is not a whole number. Give raw counts, not means or rates.")


def frozen(array: Any, dtype: Any = float) -> np.ndarray:
    """A read-only view, which leaves the flags of the caller's array alone."""
    view = np.asarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view
