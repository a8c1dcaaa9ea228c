"""The covariates that sort captured animals into groups, and what a model may ask of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxeco.core.candidates import as_list
from jaxeco.core.holds import condition_columns
from jaxeco.core.specification import Specification
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.keys import first_rows
from jaxeco.errors import DataError, listing
from jaxeco.families.capture.profiles import Profiles, caught, number_rows, profiles_of
from jaxeco.formula.parsing import read_formula
from jaxeco.io.names import find_column, label

_FEWEST_A_LEVEL = 5  # animals, for a level to be a group and not an individual
_MOST_GROUPS = 20


def check_captures(data: CaptureRecords, model: str, *, recapture: bool = False) -> None:
    """What every model of the animals that were missed needs of its data."""
    if len(data.states) > 1:
        raise DataError(
            f"{model} takes one code for seen, but the histories have "
            f"{listing(data.states)}. Write 1 for every capture."
        )
    if data.local:
        raise DataError(f"{model} needs each host to hold all the rows. Leave out local_rows.")
    if recapture and (clash := find_column("recapture", data.cells.columns, "histories")):
        raise DataError(f"The covariate {clash!r} clashes with {model}'s own. Rename it.")
    if not caught(data).any():
        raise DataError(f"{model}: no animal was caught, so nothing can be estimated.")


def columns_read(formulas: Mapping[str, str], hold: Any) -> tuple[str, ...]:
    """Those of these parts' formulas, and of the conditions under which they are held."""
    return tuple(
        name
        for part, text in formulas.items()
        for name in (*read_formula(text, part).columns, *condition_columns(hold, part))
    )


def of_animals(data: CaptureRecords, columns: Sequence[str]) -> list[str]:
    """Those of the columns that differ between animals."""
    return [x for x in columns if data.cells.has(x) and "animal" in data.cells.varies_along(x)]


def grouping(data: CaptureRecords, by: Any, read: Sequence[str], cure: str) -> tuple[str, ...]:
    """The covariates that make groups: those of `by`, and those in `read` that animals own."""
    names = [*map(str, as_list(by)), *of_animals(data, read)]
    for name in names:
        if data.cells.varies_along(name) != ("animal",) and data.cells.has(name):
            raise DataError(
                f"{name!r} varies by occasion, so it cannot make groups of animals. Leave it out "
                f"of by=; in a formula it needs {cure}."
            )
        for row in np.flatnonzero(data.cells.units.column(name, "by").isna())[:1]:
            raise DataError(
                f"The column {name!r} is missing at {data.cells.units.place(row)}, and every "
                "animal belongs to a group. Fill it in, or make the gap a level of its own."
            )
    return tuple({name.strip().casefold(): name for name in names}.values())


def named(
    data: CaptureRecords, profiles: Profiles, by: Sequence[str]
) -> tuple[Int[np.ndarray, " profiles"], pd.Index]:
    """Each profile's group, and the groups' names."""
    group = number_rows(data, by)[profiles.first]
    rows = profiles.first[first_rows(group, int(group.max()) + 1)]
    values = [data.cells.units.column(name, "by").take(rows) for name in by]
    names = [":".join(map(label, each)) for each in zip(*values, strict=True)] or ["all"]
    return group, pd.Index(names, name=":".join(by) or "group")


def for_checks(data: CaptureRecords, columns: Sequence[str]) -> Int[np.ndarray, " animals"]:
    """Groups that the model tells apart. Pooled over them, a table could fit all but exactly."""
    found: list[str] = []
    for name in of_animals(data, columns):
        by_animal = data.cells.varies_along(name) == ("animal",)
        if by_animal and number_rows(data, (*found, name)).max() < _MOST_GROUPS:
            found.append(name)
    return number_rows(data, found)


def require_several_a_level(where: str, levels: int, seen: float, cure: str) -> None:
    """Of a random effect on the chance of being caught at all."""
    if seen < _FEWEST_A_LEVEL * levels:
        raise DataError(
            f"{where} has a level for every few animals, and those that were caught are "
            f"not a fair sample of such effects. For animals that differ, use {cure}."
        )


def check_effects(spec: Specification[CaptureRecords], cure: str = "") -> None:
    """Refuse a random effect of each animal that the data cannot represent."""
    data, seen = spec.data, float(spec.data.freq @ caught(spec.data))
    for predictor in spec.predictors.values():
        for effect in predictor.effects:
            if not effect.grouped or not of_animals(data, effect.columns):
                continue
            where = f"{predictor.encoding.where}: {effect.factor}"
            levels = len(effect.terms[0].levels)
            if predictor.grid == "own":
                require_several_a_level(where, levels, seen, cure)
            if predictor.grid == "own" or not effect.transform.diagonal:
                continue
            rows = np.flatnonzero(predictor.used.any(1))
            if len(set(number_rows(data, effect.columns)[rows])) == len(rows) == levels:
                for row in rows[data.freq[rows] != 1][:1]:
                    raise DataError(
                        f"{where} has a level for each row, but {data.cells.units.place(row)} has "
                        f"freq {data.freq[row]:g}, and those would share one random effect. Give "
                        f"each a row of its own, with freq 1 and its own {effect.factor}."
                    )


def check_full(spec: Specification[CaptureRecords], by: Sequence[str], cure: str) -> None:
    """In a full likelihood, what differs between animals must be known of those missed too."""
    data = spec.data
    for predictor in (each for each in spec.predictors.values() if each.grid == "own"):
        where = predictor.encoding.where
        for name, is_factor in predictor.encoding.covariates().items():
            if name in by and not is_factor and data.cells.column(name, where).nunique() > 2:
                raise DataError(
                    f"{where}: {name!r} is not known for the animals that were missed. Use "
                    f"{cure}, or factor({name}) if it marks groups."
                )


def check_trapping(
    data: CaptureRecords, columns: Sequence[str], by: Sequence[str], cure: str
) -> None:
    """In a full likelihood, each group must be one profile."""
    if profiles_of(data, columns).of.max() > number_rows(data, by).max():
        raise DataError(
            "A full likelihood needs all the animals of a group to be trapped on the same "
            f"occasions. Use {cure}, or name such groups with by=."
        )
