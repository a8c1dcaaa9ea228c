"""Two observers' rows of each object, as mrds has them."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxeco.data.keys import Codes
from jaxeco.data.transects import columns as layout
from jaxeco.data.transects import objects
from jaxeco.io import roles
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table

FORM = (
    "Give each object a row for each of two observers, with the columns 'object', 'observer' and "
    "'detected', which is 1 or 0."
)


def paired(
    table: Table, samples: Codes, kept: Bool[np.ndarray, " rows"], covariates: list[Any]
) -> list[pd.DataFrame] | str | None:
    """For each observer, a row for each detection that was kept: `observer`, `detected`, and those
    covariates in which the two differ. Then the other covariates, from whichever row has them.

    Or else what is wrong, if the table has those columns.
    """
    if not roles.matching(table.frame, "detected"):
        return None
    found, texts = objects.roles_of(table)
    if not {"object", "observer", "detected"} <= found.keys():
        return None
    rows = pd.DataFrame({"sample": samples, **texts})
    key = rows.groupby(["sample", "object"], sort=False).ngroup().fillna(-1).to_numpy(int)
    wanted, first = key[kept], np.flatnonzero(kept)
    for row in first[(wanted < 0) | pd.Index(wanted).duplicated()][:1]:
        problem = "has no id, or its rows differ in distance or size. Correct them."
        return f"{table.source}, {table.row(row)}: the object {problem}"
    ours, names = np.isin(key, wanted), table.frame[found["observer"]]
    names = list(dict.fromkeys(map(label, names[ours].dropna().factorize(sort=True)[1])))
    if len(names) != 2:
        return f"{table.source} has {len(names)} observer(s). Write 1 and 2 for the two platforms."
    seen, places = objects.was_seen(texts["detected"]), []
    for name in names:
        own = np.flatnonzero(ours & (texts["observer"] == name) & seen.notna())
        for row in first[np.bincount(key[own], minlength=len(key))[wanted] != 1][:1]:
            return (
                f"{table.source}, {table.row(row)}: object {texts['object'][row]} does not have "
                f"one row for observer {name}. {FORM}"
            )
        places.append(own[pd.Index(key[own]).get_indexer(wanted)])
    others = [each for each in covariates if each not in (found["observer"], found["detected"])]
    both = layout.detection_covariates(table, others, np.concatenate(places))
    both = pd.DataFrame(index=range(2 * len(first))) if both is None else both
    codes = {name: both[name].factorize()[0].reshape(2, -1) for name in both}
    differ = [name for name, x in codes.items() if ((x[0] != x[1]) & (x.min(0) >= 0)).any()]
    alike = both.drop(columns=differ).groupby(np.arange(len(both)) % len(first)).first()
    both = both[differ].assign(
        observer=np.repeat(names, len(first)), detected=seen[np.concatenate(places)].to_numpy(bool)
    )
    return [each.reset_index(drop=True) for each in (both[: len(first)], both[len(first) :], alike)]
