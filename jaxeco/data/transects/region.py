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
from jaxeco.errors import DataError, listing
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table
from jaxeco.io.values import refuse

_FORM = "a positive rate, (rate, se) or (rate, se, df)"


def fields(
    table: Table, stratum: Any, area: Any, multipliers: Any, cells: Cells, samples: keys.Codes
) -> dict[str, Any]:
    """The records' `stratum_column`, `areas`, `multipliers` and `multiplier_strata`."""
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
        **_multipliers(multipliers, [] if column is None else [label(each) for each in labels]),
    }


def _rate(given: Any, where: str) -> list[float]:
    """The rate, its standard error and its degrees of freedom; 0 for none were given."""
    values = list(given) if isinstance(given, tuple | list) else [given]
    values = values[:2] if values[2:] == [math.inf] else values
    usable = 1 <= len(values) <= 3 and all(map(is_number, values))
    if not usable or values[0] <= 0 or min(values) < 0 or min(values[2:], default=1) < 1:
        raise DataError(f"{where} must be {_FORM}, not {given!r}.")
    return [*map(float, values), 0.0, 0.0][:3]


def _multipliers(given: Any, strata: list[str]) -> dict[str, Any]:
    """One that differs by stratum becomes several, each of which was estimated by itself."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise DataError(f'multipliers must be a dict such as {{"decay": (163, 13)}}, of {_FORM}.')
    rates, where = {}, {}
    for name, each in given.items():
        place = f"multipliers[{name!r}]"
        if not isinstance(each, Mapping):
            rates[str(name)] = _rate(each, place)
            continue
        groups = [[*map(label, key if isinstance(key, tuple) else [key])] for key in each]
        named = [stratum for group in groups for stratum in group]
        if not strata or sorted(named) != sorted(strata):
            raise DataError(
                f"{place} has the strata {listing(named) or 'none'}, but the data have "
                f"{listing(strata) or 'none'}. Name each once, or give one rate for all."
            )
        for group, (key, rate) in zip(groups, each.items(), strict=True):
            own = f"{name}[{', '.join(group)}]"
            rates[own], where[own] = _rate(rate, f"{place}[{key!r}]"), [*map(strata.index, group)]
    return {"multipliers": rates, "multiplier_strata": where or None}
