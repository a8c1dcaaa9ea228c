"""Rows that are not detections of their own: a second observer's, a miss, or a repeat."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxeco.data.keys import Codes
from jaxeco.data.transects.doubts import Distances
from jaxeco.errors import warn
from jaxeco.io import roles
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table

_NAMES = {
    "object": ("object", "objectid", "objectno", "sightingid", "detectionid"),
    "observer": ("observer", "platform", "observerid", "obs"),
    "detected": ("detected",),
    "size": ("size",),
}
_YES_OR_NO = {"1": True, "true": True, "yes": True, "y": True}
_YES_OR_NO |= {"0": False, "false": False, "no": False, "n": False}


def roles_of(table: Table) -> tuple[dict[str, Any], dict[str, pd.Series]]:
    """The columns that say what a row is, by role, and their values as text."""
    found = roles.by_name(table.frame.columns, _NAMES, table.source)
    texts = {role: table.frame[name].map(label, na_action="ignore") for role, name in found.items()}
    return found, {role: pd.Series(each.to_numpy(object)) for role, each in texts.items()}


def was_seen(texts: pd.Series) -> pd.Series:
    """True or False, and None for what is neither."""
    return texts.map(lambda x: _YES_OR_NO.get(str(x).casefold()))


def detections(
    table: Table, samples: Codes, distances: Distances
) -> tuple[Bool[np.ndarray, " rows"], dict[str, Any]]:
    """The rows that count, one for each object that anyone saw; and the columns that decided it."""
    counted, used, (found, texts) = ~np.isnan(distances), {}, roles_of(table)
    if "detected" in found:
        seen = was_seen(texts["detected"])
        if (missed := counted & seen.isin([False]).to_numpy()).any():
            if seen[counted].notna().all():
                counted, used["detected"] = counted & ~missed, found["detected"]
            else:
                cure = "Write 1 or 0 on every row that has a distance, or rename it."
                meaning = "whether each object was seen"
                roles.warn_of_unused(table.source, [found["detected"]], meaning, cure)
    # An id has a digit in it. A column of words says what kind of thing was seen.
    if "object" not in found or not texts["object"].dropna().map(_has_digit).all():
        if used and "observer" in found and texts["observer"].nunique() > 1:
            cure = "What both saw counts twice. Add a column 'object' that numbers the animals."
            roles.warn_of_unused(table.source, [found["observer"]], "a pair of observers", cure)
        return counted, used
    rows = pd.DataFrame({"sample": samples, "distance": distances, **texts})
    rows = rows[counted & rows["object"].notna()]
    again = rows.duplicated(["sample", "object"])
    if not again.any():
        # Numbers may start again in each sample, but the distances then differ.
        again = rows.duplicated("object")
        if again.sum() > 2 and again.equals(rows.duplicated(["object", "distance"])):
            _warn(table, rows, again, "in another sample", "Each counts. Delete any copies.")
    elif not again.equals(rows.duplicated(["sample", "object", "distance", *{"size"} & {*found}])):
        cure = "Each row counts. Keep one for each object, or give different objects their own ids."
        _warn(table, rows, again, "in one sample, with another distance or size", cure)
    else:
        counted[rows.index[again]], used["object"] = False, found["object"]
        if "observer" in found and not rows.duplicated(["sample", "object", "observer"]).any():
            used["observer"] = found["observer"]
        else:
            cure = "Each counts once. If they are different animals, give them their own ids."
            _warn(table, rows, again, "in one sample, at one distance", cure)
    return counted, used


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _warn(table: Table, rows: pd.DataFrame, again: pd.Series, how: str, cure: str) -> None:
    row = int(rows.index[again][0])
    warn(
        "repeated_rows",
        f"{table.source}, {table.row(row)}: object {rows['object'][row]} comes again. "
        f"{again.sum():,} row(s) repeat an object {how}. {cure}",
    )
