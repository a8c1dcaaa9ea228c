"""When each trap was set, from secr's usage or from a column for each occasion."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.errors import DataError, warn
from jaxeco.io import roles
from jaxeco.io.names import label
from jaxeco.io.secr import Named
from jaxeco.io.tables.table import Table
from jaxeco.io.values import as_numbers

_AMOUNTS = ("#", "usage#", "effort#", "occ#", "occasion#")
_SWITCHES = ("night#", "day#", "week#", "use#")  # which are effort only if they hold 0s and 1s
_LIKE_EFFORT = (
    "used|active|operation(al)?|(trap|camera|active)?(days|nights)(active|set)?"
    "|.+(effort|usage)|(effort|usage).+"
)


def is_binary(table: Table, columns: list[Any]) -> bool:
    return bool(table.frame[columns].isin([0, 1, "0", "1"]).all(axis=None))


def with_usage(traps: Named) -> Named:
    """The traps, with any column for each occasion gathered into `usage`."""
    table, taken = traps
    if "usage" in table.frame:
        return traps
    series = roles.numbered(table.frame.columns)
    series.pop("v#", None)  # secr's covariates, where a file does not name them
    for shape, columns in series.items():
        numbers = {int(re.sub("[^0-9]", "", label(each))): each for each in columns}
        known = shape in _AMOUNTS or (shape in _SWITCHES and is_binary(table, columns))
        if known and sorted(numbers) == list(range(1, len(columns) + 1)):
            columns = [numbers[k] for k in sorted(numbers)]
            usage = [" ".join(map(label, row)) for row in table.numbers(columns)]
            frame = table.frame.drop(columns=columns).assign(usage=usage)
            return Named(replace(table, frame=frame), taken | {"usage": columns})
    doubted = [x for columns in series.values() if is_binary(table, columns) for x in columns]
    roles.warn_of_unused(
        table.source,
        doubted or roles.matching(table.frame.columns, _LIKE_EFFORT),
        "the effort",
        "Pass effort=, or call the occasions' columns usage1, usage2 and so on. Give covariates "
        "other names.",
    )
    return traps


def _are_codes(texts: list[str], occasions: int, called_effort: bool, where: str) -> bool:
    """Whether each digit is an occasion, and not part of an amount such as 14 days."""
    widths = set(map(len, texts))
    if not all(map(str.isdecimal, texts)) or widths == {1}:
        return False
    binary = all(re.fullmatch("[01]+", each) for each in texts)
    if occasions > 1 or any(re.match("0.", each) for each in texts):
        return binary or (len(widths) == 1 and not called_effort)
    # 10 or 100 for every trap is an amount: as occasions, all but the first would be empty.
    if not binary or all(re.fullmatch("10+", each) for each in texts):
        return False
    if max(widths) > (3 if called_effort and occasions else 2):
        return True
    if not called_effort:
        warn(
            "column_roles",
            f"{where}: a usage such as {max(texts)} is read as an amount of effort, as no capture "
            "is after occasion 1. If each digit is an occasion, pass occasions=; if not, call the "
            "column 'effort'.",
        )
    return False


def usage_of(traps: Named, occasions: int) -> Float[np.ndarray, "traps occasions"] | None:
    """Effort, as a digit for each occasion or as numbers with spaces between them.

    `occasions` is how many there are known to be, which tells digits from an amount.
    """
    table = traps.table
    if "usage" not in table.frame or table.frame["usage"].isna().all():
        return None
    texts = ["" if pd.isna(each) else label(each) for each in table.frame["usage"]]
    called_effort = roles.spelling(traps.taken.get("usage")) == "effort"
    cells = [each.split() for each in texts]
    if _are_codes(texts, occasions, called_effort, table.source):
        # As in secr, any code but 0 says that the trap was set.
        cells = [[min(digit, "1") for digit in each] for each in texts]
    place, most = table.place("usage"), max(map(len, cells))
    for k, each in enumerate(cells):
        if len(each) != most:
            raise DataError(
                f"{place(k)} gives the effort on {len(each)} occasion(s), but other traps give "
                f"{most}. Write 0 where a trap was not set, and put / before any covariates."
            )
    return as_numbers(np.array(cells, object), lambda at: place(at // most))
