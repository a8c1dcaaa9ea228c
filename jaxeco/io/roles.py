"""Which column of a table holds what. Every reader that finds its own columns follows this rule.

1. A column is taken for what its name says, wherever it stands, and never for anything else.
2. Position decides only where names do not, and under a header the reader then warns.
3. A column that would change the meaning of the data is used, or the reader warns.
4. The printed data say what each column was taken for.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxeco.errors import DataError, listing, warn
from jaxeco.io.names import label

Names = Mapping[str, Sequence[str]]
"""For each role, patterns for the `spelling` of its column's name, the surest first."""

# Names that cannot be those of occasions.
COVARIATES = (
    "sex|(is)?(male|female|adult|juvenile)|age(class)?|group|treatment|weight|mass|colony|species"
    "|(animal|individual|tag|ring|band|site)(id)?|id"
)


def spelling(name: Any) -> str:
    """A name without its case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", label(name).casefold())


def matching(columns: Iterable[Any], pattern: str) -> list[Any]:
    return [each for each in columns if re.fullmatch(pattern, spelling(each))]


def by_name(columns: Iterable[Any], names: Names, where: str) -> dict[str, Any]:
    """The column of each role that has one. Two with an equal claim are an error."""
    columns, found = list(columns), {}
    for role, patterns in names.items():
        alike = next(filter(None, (matching(columns, each) for each in patterns)), [])
        if len(alike) > 1:
            raise DataError(
                f"{where}: each of {listing(alike)} could be the {role}. Rename the others."
            )
        found.update(dict.fromkeys([role] if alike else [], *alike))
    return found


def by_position(
    columns: Sequence[Any], named: Mapping[str, Any], order: Sequence[str]
) -> dict[str, Any] | None:
    """The first columns in a format's own `order`; None if that would overrule a `named` one."""
    placed = dict(zip(order, columns, strict=False))
    for role, column in named.items():
        if placed.get(role) != column and (role in order or column in placed.values()):
            return None
    return {**placed, **named} if len(placed) == len(order) else None


def warn_of_position(where: str, placed: Mapping[str, Any]) -> None:
    """Of columns that were given their roles though their names do not say so."""
    if placed:
        taken = ", ".join(f"{str(column)!r} for the {role}" for role, column in placed.items())
        warn(
            "column_roles",
            f"{where}: going by position alone, the reader takes {taken}. If that is right, "
            f"rename to {listing(placed)}.",
        )


def warn_of_unused(where: str, columns: Sequence[Any], meaning: str, cure: str) -> None:
    """Of columns that seem to hold something that would change the data, but are not read so."""
    if columns:
        warn(
            "unused_columns",
            f"{where}: {listing(columns)} may hold {meaning}, but the reader does not use "
            f"{'it' if len(columns) == 1 else 'them'} as that. {cure}",
        )


def numbered(columns: Iterable[Any]) -> dict[str, list[Any]]:
    """The columns whose names differ only in their numbers, by that shape: "night#"."""
    series = defaultdict(list)
    for each in columns:
        series[spelling(re.sub("[0-9]+", "0", label(each))).replace("0", "#")].append(each)
    return {shape: found for shape, found in series.items() if "#" in shape and len(found) > 1}


def strangers(frame: pd.DataFrame) -> list[Any]:
    """In a table that should have a column for each occasion, those that seem to be something else.

    Beside a numbered series, these have no number, or mostly hold other than its 0s and 1s.
    """
    series = max(numbered(frame.columns).values(), key=len, default=[])
    others = frame.drop(columns=series)
    if not series or others.empty:
        return matching(others, COVARIATES)
    beyond = ~(frame.isin([0, 1, "0", "1"]) | frame.isna())
    unlike = (beyond.mean() > 0.5) & ~beyond[series].any(axis=None)
    unnumbered = matching(others, r"(?!both$)\D+")  # two observers' tables have a column "both"
    return [each for each in others if each in unnumbered or unlike[each]]


def describe(what: str, found: Mapping[str, Any]) -> str:
    """A line for a repr. A role may have a list of columns."""

    def shown(column: Any) -> str:
        if not isinstance(column, list):
            return repr(str(column))
        if len(column) > 3:
            return f"{shown(column[0])} to {shown(column[-1])}"
        return " + ".join(map(shown, column))

    return f"  {what}: " + ", ".join(f"{role}={shown(column)}" for role, column in found.items())
