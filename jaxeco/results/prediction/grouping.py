"""Rows sorted into the groups that `by=` names."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxeco.data.cells import Cells
from jaxeco.errors import DataError
from jaxeco.io.names import find_column


def names_in(by: Any) -> list[str]:
    names = [] if by is None else [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not all(isinstance(each, str) for each in names):
        raise DataError(f"by must name a column of the data, or several, not {by!r}.")
    return list(dict.fromkeys(names))


def axis_called(cells: Cells, name: str) -> str | None:
    """An axis goes by its own name and by that of the user's column of ids."""
    if find_column(name, cells.columns, "by") is not None:
        return None
    own = {str(labels.name): axis for axis, labels in cells.axes.items() if labels.name is not None}
    axes = own | {axis: axis for axis in cells.axes}
    return axes.get(find_column(name, axes, "by") or "")


def groups_of(
    cells: Cells, names: list[str], kept: np.ndarray | slice = slice(None)
) -> tuple[Int[np.ndarray, " kept"], pd.Index]:
    """Each kept cell's group, and the groups' labels. Axes keep their order; columns are sorted."""
    group, parts = np.zeros(cells.size, int)[kept], []
    for name in names:
        if axis := axis_called(cells, name):
            code, labels = cells.positions(axis), cells.axes[axis].to_flat_index()
        else:
            code, labels = pd.factorize(cells.column(name, "by"), sort=True, use_na_sentinel=False)
        labels = pd.Index(np.asarray(labels, object), name=name, tupleize_cols=False)
        parts.append((code[kept], labels.infer_objects()))
        group = pd.factorize(group * len(labels) + code[kept], sort=True)[0]
    if not names:
        return group, pd.Index(["Total"])
    first = np.unique(group, return_index=True)[1]
    columns = [labels[code[first]] for code, labels in parts]
    return group, columns[0] if len(names) == 1 else pd.MultiIndex.from_arrays(columns)


class Summing(NamedTuple):
    """Weighted means of some of a quantity's rows, each then multiplied by its `scale`."""

    rows: Int[np.ndarray, " kept"]
    group: Int[np.ndarray, " kept"]
    share: Float[np.ndarray, " kept"]  # adds up to 1 in each group
    scale: Float[np.ndarray, " groups"]  # the sum of the weights for a total, and 1 for a mean
    index: pd.Index

    def matrix(self, some: slice) -> Any:
        """Times the values of some of the kept rows, it gives their part of each mean."""
        from scipy.sparse import csr_array

        group = self.group[some]
        at = group, np.arange(len(group))
        return csr_array((self.share[some], at), (len(self.index), len(group)))
