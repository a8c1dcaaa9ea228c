"""The region that transects stand for: its strata, their areas, and the multipliers."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data import keys
from jaxeco.data.cells import Cells
from jaxeco.data.transects.checks import is_number
from jaxeco.errors import DataError
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table
from jaxeco.io.values import refuse


def strata(
    table: Table, stratum: Any, area: Any, cells: Cells, samples: keys.Codes
) -> dict[str, Any]:
    """The records' `stratum_column` and `areas`."""
    column, codes, labels = None, np.zeros(len(samples), int), pd.Index(["Total"])
    if stratum is not None:
        column = table.name(stratum, "stratum")
        codes, labels = keys.group_rows(table, [column])
        single = keys.one_per_group(pd.Series(codes), samples, cells.size)
        if isinstance(single, tuple):
            within = cells.place(samples[single[0]])
            raise DataError(
                f"{keys.disagreement(table, column, single, within)} A sample lies in one "
                f"stratum. If labels start again in each, add {column!r} to sample=[...]."
            )
        if len(labels) > 1 and "Total" in list(labels):
            raise DataError(f"stratum: 'Total' in {column!r} names the sum of them all. Rename it.")
    if area is None:
        sizes = np.full(len(labels), np.nan)
    elif isinstance(area, numbers.Real):
        if not is_number(area) or float(area) <= 0 or len(labels) > 1:
            raise DataError(
                f"area={area!r}: give a positive number for a region of one stratum, or the column "
                "that holds each stratum's area."
            )
        sizes = np.array([float(area)])
    else:
        name = table.name(area, "area")
        single = keys.one_per_group(pd.Series(table.numbers([name])[:, 0]), codes, len(labels))
        if isinstance(single, tuple):
            within = (
                "the region" if column is None else f"stratum {label(labels[codes[single[0]]])}"
            )
            raise DataError(
                f"{keys.disagreement(table, name, single, within)} A stratum has one area. "
                "Correct it, or name the column of strata with stratum=."
            )
        sizes, first = single.to_numpy(), keys.first_rows(codes, len(labels))
        refuse(
            ~(np.isfinite(sizes) & (sizes > 0)),
            sizes,
            lambda i: table.place(name)(first[i]),
            "is not a positive area. Fill it in, or pass area=None for densities alone.",
        )
    return {
        "stratum_column": None if column is None else str(column),
        "areas": None if column is None and area is None else pd.Series(sizes, labels),
    }


def multipliers(given: Any) -> dict[str, list[float]] | None:
    """Each multiplier's rate, standard error and degrees of freedom; 0 for none were given."""
    if given is None:
        return None
    form = "a positive rate, (rate, se) or (rate, se, df)"
    if not isinstance(given, Mapping):
        raise DataError(f'multipliers must be a dict such as {{"decay": (163, 13)}}, of {form}.')
    found = {}
    for name, each in given.items():
        values = list(each) if isinstance(each, tuple | list) else [each]
        values = values[:2] if values[2:] == [math.inf] else values
        usable = 1 <= len(values) <= 3 and all(map(is_number, values))
        if not usable or values[0] <= 0 or min(values) < 0 or min(values[2:], default=1) < 1:
            raise DataError(f"multipliers[{name!r}] must be {form}, not {each!r}.")
        found[str(name)] = [*map(float, values), 0.0, 0.0][:3]
    return found
