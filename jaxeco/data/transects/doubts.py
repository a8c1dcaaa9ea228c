"""Tables of distances that do not mean what they seem to: merged samples, and edges of bins."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxeco.data import keys
from jaxeco.data.keys import Codes
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.errors import DataError, warn
from jaxeco.io import roles
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table

Distances = Float[np.ndarray, " rows"]

# Names are matched in lower case, with only their letters.
_STRATUM = re.compile(r"(?:region|strat(?:um|a)?|(?:study)?area|block)(?:label|id|name|code|no)?")
_VISIT = re.compile(r"visit|rep|occasion|round|pass|survey|session|date|day|month|season|year|obs")
_OF_A_DETECTION = re.compile(r"^(?:sp|age)$|spec|spp|sex|cue|size|dist|bin|band|detect|side|object")
_LOWER, _UPPER = (
    re.compile(rf"(?:dist(?:ance)?|bin|band|d)?(?:{words})(?:dist(?:ance)?|edge|bound|limit|m)?")
    for words in ("begin|start|from|lo|low|lower|min|inner", "end|stop|to|hi|high|upper|max|outer")
)


def letters(name: Any) -> str:
    return re.sub("[0-9]", "", roles.spelling(name))


def check_samples(
    table: Table,
    ids: list[Any],
    varying: Sequence[Any],
    samples: Codes,
    blank: Bool[np.ndarray, " rows"],
    design: DistanceRecords,
) -> None:
    """Warn if a column that varies within samples shows that each label covers several.

    Their detections would be pooled over the effort of one, and the density multiplied.
    """
    for name in sorted(varying, key=lambda each: not _STRATUM.fullmatch(letters(each))):
        if _OF_A_DETECTION.search(letters(name)):
            continue
        try:
            level = pd.factorize(table.frame[name])[0]
        except TypeError:  # Cells that hold lists.
            continue
        stratum = _STRATUM.fullmatch(letters(name))
        # A column with a value for nearly every row cannot group samples.
        if not stratum and 2 * (level.max() + 1) > len(level):
            continue
        known = level >= 0
        rows = pd.DataFrame({"sample": samples, "level": level, "blank": blank})[known]
        parts = rows.groupby(["sample", "level"])["blank"].agg(["size", "sum"])
        pieces = parts.groupby("sample").size()
        shared = pieces[pieces > 1]
        if not stratum:
            # Repeated visits may be pooled, if the effort counts them all.
            if design.kind == "point":
                pooled = (design.effort[shared.index] >= shared).all()
            else:
                pooled = bool(_VISIT.search(letters(name)))
            if pooled or not _divides(rows, parts, shared):
                continue
        warn(
            "merged_samples",
            f"{table.source}: {str(name)!r} varies within {design.cells.place(shared.index[0])}, "
            "so one label seems to cover several samples. They are merged and their effort is "
            f"counted once, which inflates the density. Pass sample={[name, *ids]!r}, or drop "
            "that column if the effort covers them all.",
        )
        return


def _divides(rows: pd.DataFrame, parts: pd.DataFrame, shared: pd.Series) -> bool:
    """Whether a column cuts samples into parts that behave as samples do."""
    reach = parts.groupby("level").size()
    if len(shared) < 2 or reach.median() < 2:
        return False
    # A row with no distance says that its sample had no detection, and so stands alone.
    empty = parts[parts["sum"] > 0]
    if (empty["size"] == 1).all() and empty.index.isin(shared.index, level="sample").any():
        return True
    # The labels start again in each block of rows.
    return bool(np.count_nonzero(np.diff(rows["level"])) == len(reach) - 1)


def within_bins(
    table: Table, name: Any, distances: Distances, edges: Float[np.ndarray, " edges"] | None
) -> Distances:
    """The distances, moved to the middles of their bins if they are the bins' lower edges.

    A distance on a cutpoint belongs to the nearer bin, but a lower edge stands for the farther.
    """
    seen = ~np.isnan(distances)
    if not seen.any():
        return distances
    where, word = f"{table.source}, column {str(name)!r}", letters(name)
    upper = _upper_edges(table, name, distances, edges)
    if edges is None:
        if word in ("distbegin", "distend") or upper is not None:
            warn(
                "bin_edges",
                f"{where} holds the edges of bins, which are taken here for exact distances. "
                "Pass cutpoints=, the edges of all the bins.",
            )
        return distances
    near = snapped(distances, edges)
    inside = near[(near >= edges[0]) & (near <= edges[-1])]
    on_edges = bool(np.isin(inside, edges).all())
    if upper is None and word != "distbegin" and not (on_edges and _LOWER.fullmatch(word)):
        both = np.isin(edges[:2], inside).all() and not _UPPER.fullmatch(word)
        if on_edges and both and (edges[-1] not in inside or len(inside) >= 20):
            warn(
                "bin_edges",
                f"{where}: every distance lies on a cutpoint, so {label(edges[0])} and "
                f"{label(edges[1])} both fall in the first bin. If these are the bins' lower "
                "edges, name the column 'distbegin'; otherwise put the cutpoints between them.",
            )
        return distances
    after = np.searchsorted(edges, near, side="right")
    limit = np.append(edges, np.inf)[after]
    if upper is not None and (across := snapped(upper, edges) > limit).any():
        row = int(np.argmax(across))
        raise DataError(
            f"{table.place(name)(row)}: the bin from {label(distances[row])} to "
            f"{label(upper[row])} lies across the cutpoint {label(limit[row])}. Choose cutpoints "
            "among the edges of the table's bins."
        )
    # A bin that begins at the truncation lies beyond it.
    middles = np.array([np.nan, *(edges[:-1] + edges[1:]) / 2, np.nextafter(edges[-1], np.inf)])
    return np.where((near >= edges[0]) & (near <= edges[-1]), middles[after], distances)


def snapped(values: Distances, edges: Float[np.ndarray, " edges"]) -> Distances:
    """Values within rounding of a cutpoint, put on it. Distance exports in single precision."""
    nearest = edges[np.searchsorted((edges[:-1] + edges[1:]) / 2, values)]
    return np.where(np.isclose(values, nearest, rtol=1e-6, atol=0), nearest, values)


def _upper_edges(
    table: Table, name: Any, lower: Distances, edges: Float[np.ndarray, " edges"] | None
) -> Distances | None:
    """A column that closes the bins which `lower` opens, if there is one."""
    seen = ~np.isnan(lower)
    for other, values in table.frame.items():
        if other == name or values.dtype.kind not in "iuf":
            continue
        upper = values.to_numpy(float, na_value=np.nan)
        if not (upper[seen] > lower[seen]).all():
            continue
        codes, starts = pd.factorize(lower[seen], sort=True)
        ends = keys.one_per_group(pd.Series(upper[seen]), codes, len(starts))
        if isinstance(ends, tuple) or (ends.to_numpy()[:-1] > starts[1:]).any():
            continue
        named = _LOWER.fullmatch(letters(name)) and _UPPER.fullmatch(letters(other))
        joined = len(starts) > 2 and (ends.to_numpy()[:-1] == starts[1:]).all()
        if named or (joined and edges is not None and np.isin(edges[:-1], starts).all()):
            return upper
    return None
