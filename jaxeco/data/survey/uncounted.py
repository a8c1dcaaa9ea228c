"""Observations among which an X marks a species as present but not counted, as in eBird."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.errors import warn
from jaxeco.io.tables.table import Table
from jaxeco.io.values import Place, as_numbers, check_counts


def as_counts(cells: np.ndarray, place: Place) -> Float[np.ndarray, "..."]:
    """The cells as numbers. One X makes them all detections, since it is no count."""
    if cells.dtype.kind not in "OU":
        return as_numbers(cells, place)
    marked = pd.Series(cells.ravel(), dtype=object).isin(["X"]).to_numpy().reshape(cells.shape)
    if not marked.any():
        return as_numbers(cells, place)
    counts = as_numbers(np.where(marked, 1, cells.astype(object)), place)
    check_counts(counts, place)
    warn(
        "uncounted",
        f"{place(int(marked.argmax()))}: X is read as present but not counted, as in eBird, so the "
        "survey holds only detections: every count above 0 is 1. To model the counts, or if X "
        f"marks a visit that was not made, write NA for all {marked.sum():,}.",
    )
    return np.minimum(counts, 1)


def in_columns(table: Table, columns: Sequence[Any]) -> Float[np.ndarray, "rows columns"]:
    if all(table.frame[each].dtype.kind != "O" for each in columns):
        return table.numbers(columns)
    return as_counts(table.frame[list(columns)].to_numpy(object), table.place(*columns))
