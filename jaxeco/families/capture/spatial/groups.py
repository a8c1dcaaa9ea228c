"""The animals of spatial captures, sorted into groups that have the same covariates."""

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxeco.data.spatial.records import SpatialRecords
from jaxeco.io.names import label


@dataclass(frozen=True)
class Groups:
    """Data sets with equal groups share a layout, as real and simulated ones do."""

    key: tuple  # all that the rest holds
    table: pd.DataFrame = field(compare=False)  # the covariates, with a row for each group
    # The animals caught; or 1 throughout if there is no covariate, and so one group.
    size: Float[np.ndarray, "groups seasons"] = field(compare=False)

    def named(self, columns: tuple[str, ...]) -> tuple[Int[np.ndarray, " groups"], pd.Index]:
        """The larger groups that some of the covariates make, and their names."""
        group, first = _numbered(self.table[list(columns)])
        rows = zip(*(self.table[name].take(first) for name in columns), strict=True)
        names = [":".join(map(label, row)) for row in rows] or ["all"]
        return group, pd.Index(names, name=":".join(columns) or "group")


def _numbered(table: pd.DataFrame) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " kinds"]]:
    """Each row's place among the distinct rows, in order, and the first of each of those."""
    codes = [np.zeros(len(table), int), *(table[x].factorize(sort=True)[0] for x in table)]
    _, first, kind = np.unique(np.column_stack(codes), True, True, axis=0)
    return kind.ravel(), first


@functools.lru_cache(maxsize=8)
def groups_of(
    data: SpatialRecords, columns: tuple[str, ...]
) -> tuple[Groups, Int[np.ndarray, " animals"]]:
    """With each animal's group. If there are covariates, one with no capture has -1."""
    seasons, caught = len(data.trapping.seasons), data.times_caught > 0
    if not columns:
        return Groups((), pd.DataFrame(index=[0]), np.ones((1, seasons))), 0 * data.season
    values, group = data.animals.loc[caught, list(columns)], np.full(len(caught), -1)
    group[caught], first = _numbered(values)
    table, size = values.take(first).reset_index(drop=True), np.zeros((len(first), seasons))
    np.add.at(size, (group[caught], data.season[caught]), 1)
    held = ((name, repr(x.dtype), *map(repr, x)) for name, x in table.items())
    return Groups((size.tobytes(), *held), table, size), group
