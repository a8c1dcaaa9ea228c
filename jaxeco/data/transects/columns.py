"""The columns of a table of distances: Distance's names, bins in two columns, and covariates."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.data.transects import checks as checked
from jaxeco.data.transects.doubts import Distances, snapped
from jaxeco.errors import DataError
from jaxeco.io import roles
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table
from jaxeco.io.values import refuse

_FLATFILE = {
    "stratum": ("regionlabel",),
    "area": ("area",),
    "sample": ("samplelabel",),
    "effort": ("effort",),
    "size": ("size",),
    "start of a bin": ("distbegin",),
    "end of a bin": ("distend",),
}
# Other names for the columns that a flat file may lack, and whose loss would not show.
_LOOKALIKES = {
    "stratum": ("the strata", "(region|stratum|strata)(label|id|name)?"),
    "area": ("the strata's areas", "area(km2?|ha|m2|sq.*)|(region|stratum)area"),
    "size": ("group sizes", "(cluster|group|flock|herd|pod|school)size|cluster|count|number"),
}


def flatfile_options(table: Table, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Transects` for a flat file. Those that were given take precedence."""
    filled = [name for name, values in table.frame.items() if values.notna().any()]
    sought = {role: x for role, x in _FLATFILE.items() if role == "stratum" or role not in given}
    found = roles.by_name(filled, sought, table.source)
    for argument, name in (("sample", "Sample.Label"), ("effort", "Effort")):
        if argument not in given and argument not in found:
            raise DataError(
                f"{table.source} has no column {name!r} with values, which a flat file needs. "
                f"Add it, or name another with {argument}=."
            )
    for argument, (meaning, pattern) in _LOOKALIKES.items():
        if argument not in found | given:
            alike = roles.matching(filled, pattern)
            alike = [x for x in alike if argument == "area" or table.frame[x].nunique() > 1]
            cure = f"Name it with {argument}=, or pass {argument}=None."
            roles.warn_of_unused(table.source, alike, meaning, cure)
    # Distance writes an area of 0 where only densities are wanted.
    if "area" in found and not np.nan_to_num(table.numbers([found["area"]])).any():
        del found["area"]
    edges = found.pop("start of a bin", None), found.pop("end of a bin", None)
    if None not in edges:
        found["distance"] = edges
    return found | {"sample": [found[x] for x in ("stratum", "sample") if x in found]} | given


def read_distances(table: Table, name: Any) -> Distances:
    distances, place = table.numbers([name])[:, 0], table.place(name)
    refuse(distances < 0, distances, place, "is negative. Give distances with no sign for side.")
    refuse(np.isinf(distances), distances, place, "is not a distance. Correct it.")
    return distances


def percentile(truncation: str, distances: Distances, binned: bool) -> float:
    """The distance beyond which a share such as "5%" of the detections lie."""
    match = re.fullmatch(r"\s*(\d{1,2}(?:\.\d+)?)\s*%\s*", truncation)
    if not match:
        raise DataError(
            "truncation must be a positive number, the largest distance to keep, or the share to "
            f'leave out, such as "5%"; not {truncation!r}.'
        )
    if binned or np.isnan(distances).all():
        raise DataError(
            f"truncation={truncation!r} needs exact distances. Give a distance; with bins, one of "
            "the cutpoints."
        )
    return float(np.nanquantile(distances, 1 - float(match[1]) / 100))


def from_two_columns(
    table: Table, names: Sequence[Any], cutpoints: Any, left: Any, truncation: Any
) -> tuple[Distances, Float[np.ndarray, " edges"]]:
    """The middle of each row's bin, and the cutpoints: by default, all the bins' edges."""
    if len(names) != 2:
        raise DataError("distance must be one column, or the two that begin and end each bin.")
    begin, end = (read_distances(table, name) for name in names)
    unusable = ~(end > begin) & ~(np.isnan(begin) & np.isnan(end))
    problem = f"does not end a bin that begins at {names[0]!r}. Give both edges, or neither."
    refuse(unusable, end, table.place(names[1]), problem)
    if cutpoints is None:
        limits = [each for each in (left, truncation) if checked.is_number(each)]
        edges = np.unique([float(f"{x:.7g}") for x in np.unique(np.r_[begin, end]) if x >= 0])
        if len(edges) and edges[0] > 0 and left == 0:
            raise DataError(
                f"{table.source}: no bin begins before {label(edges[0])}. Pass left= if nearer "
                "animals were not recorded, or cutpoints= if there happened to be none."
            )
        beyond = [x for x in limits if not len(edges) or not 0.999999 * edges[0] <= x <= edges[-1]]
        cutpoints = np.union1d(edges, beyond)
    edges = checked.bin_edges(cutpoints)
    begin, end = snapped(begin, edges), snapped(end, edges)
    across = np.searchsorted(edges, begin, side="right") < np.searchsorted(edges, end)
    problem = "begins a bin that lies across a cutpoint. Give cutpoints= that all the bins share."
    refuse(across, begin, table.place(names[0]), problem)
    return (begin + end) / 2, edges


def detection_covariates(
    table: Table, names: Sequence[Any], kept: np.ndarray
) -> pd.DataFrame | None:
    """These columns of the detections that were kept, less any that no formula could read."""
    unreadable = ("mixed", "mixed-integer", "unknown-array", "bytes", "complex")
    columns = {str(name): table.frame[name].iloc[kept].reset_index(drop=True) for name in names}
    columns = {
        name: values
        for name, values in columns.items()
        if pd.api.types.infer_dtype(values) not in unreadable
    }
    return pd.DataFrame(columns) if columns else None
