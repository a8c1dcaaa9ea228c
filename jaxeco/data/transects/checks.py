"""What `Transects` is given, checked: the units, the range of distances, the effort and sizes."""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.data import keys
from jaxeco.data.cells import Cells
from jaxeco.data.transects.records import METRES, SQUARE_METRES
from jaxeco.errors import DataError, choice
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table
from jaxeco.io.values import as_array, as_numbers, frozen, refuse


def units(
    kind: str, distance_unit: str, effort_unit: str, area_unit: str
) -> tuple[str, str, str, str]:
    checked = (
        choice("kind", kind, ("point", "line")),
        choice("distance_unit", distance_unit, METRES),
        choice("effort_unit", effort_unit, METRES),
        choice("area_unit", area_unit, SQUARE_METRES),
    )
    if kind == "point" and effort_unit != "km":
        raise DataError("A point's effort is its number of visits. Leave out effort_unit=.")
    return checked


def limits(
    left: Any, truncation: Any, cutpoints: Any
) -> tuple[float, float, Float[np.ndarray, " edges"] | None]:
    """The smallest and the largest distance to keep, and the cutpoints from one to the other."""
    edges = None if cutpoints is None else bin_edges(cutpoints)
    if edges is not None:
        truncation = edges[-1] if truncation is None else truncation
        left = edges[0] if is_number(left) and left == 0 else left
    if not is_number(truncation) or truncation <= 0:
        raise DataError(
            f"truncation must be a positive number, the largest distance to keep, not "
            f"{truncation!r}."
        )
    if not is_number(left) or not 0 <= left < truncation:
        raise DataError(f"left must be at least 0 and below the truncation, not {left!r}.")
    if edges is None:
        return float(left), float(truncation), None
    # Edges computed in steps of 0.1 miss the distances typed on them by a rounding error.
    edges, ends = np.array([float(f"{each:.13g}") for each in edges]), []
    for argument, value in (("left", left), ("truncation", truncation)):
        ends.append(int(np.argmin(np.abs(edges - value))))
        if not math.isclose(edges[ends[-1]], value, rel_tol=1e-9):
            raise DataError(f"{argument}={value:g} must be one of the cutpoints.")
    return float(edges[ends[0]]), float(edges[ends[1]]), frozen(edges[ends[0] : ends[1] + 1])


def efforts(
    table: Table,
    effort: Any,
    kind: str,
    cells: Cells,
    groups: Int[np.ndarray, " rows"],
    surveyed: Bool[np.ndarray, " samples"],
) -> tuple[Float[np.ndarray, " samples"], str | None]:
    """Each sample's effort, and the column that held it."""
    if effort is None and kind == "line":
        raise DataError("Lines need effort=: the column of their lengths, or one length for all.")
    if effort is None or isinstance(effort, numbers.Real):
        if effort is not None and not (is_number(effort) and float(effort) > 0):
            raise DataError(f"effort must be a positive number or a column, not {effort!r}.")
        return frozen(np.full(cells.size, effort or 1)), None
    name = table.name(effort, "effort")
    single = keys.one_per_group(pd.Series(table.numbers([name])[:, 0]), groups, cells.size)
    if isinstance(single, tuple):
        within = cells.place(groups[single[0]])
        raise DataError(
            f"{keys.disagreement(table, name, single, within)} Repeat the sample's whole "
            "effort on its rows, or name more columns in sample=[...]."
        )
    values, first = single.to_numpy(), keys.first_rows(groups, cells.size)
    refuse(
        ~(np.isfinite(values) & (values > 0)) & surveyed,
        values,
        lambda i: f"{table.place(name)(first[i])} ({cells.place(i)})",
        "is not a positive effort. Fill it in, or remove a sample that was not surveyed.",
    )
    # An unsurveyed sample needs some effort for its prediction to be finite.
    return frozen(np.where(np.isfinite(values) & (values > 0), values, 1)), str(name)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def bin_edges(cutpoints: Any) -> Float[np.ndarray, " edges"]:
    edges = as_numbers(as_array(cutpoints, "cutpoints"), lambda i: f"cutpoints[{i}]")
    usable = edges.ndim == 1 and len(edges) > 1 and np.isfinite(edges).all() and edges[0] >= 0
    if not usable or (np.diff(edges) <= 0).any():
        raise DataError(
            "cutpoints must be finite distances that increase from 0 or more, such as "
            f"[0, 50, 100], not [{', '.join(map(label, edges.ravel()[:12]))}]."
        )
    return edges


def group_sizes(
    table: Table, name: Any, distances: Float[np.ndarray, " rows"], kept: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    sizes, place = table.numbers([name])[:, 0], table.place(name)
    unusable = ~(np.isfinite(sizes) & (sizes > 0))
    refuse(kept & unusable, sizes, place, "is not a group size. Give each detection its size.")
    refuse(
        np.isnan(distances) & (sizes > 0),
        sizes,
        place,
        "is a group size on a row with no distance. Give the distance, or leave the size blank "
        "if nothing was detected.",
    )
    return sizes
