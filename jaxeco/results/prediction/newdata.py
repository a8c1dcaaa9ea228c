"""New rows as users give them, turned into cells that the formulas can read."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.core.specification import Specification
from jaxeco.data.cells import Cells, Column
from jaxeco.effects.effect import Extends
from jaxeco.errors import DataError
from jaxeco.io.names import find_column, label
from jaxeco.io.tables.table import read_table
from jaxeco.io.values import as_pandas
from jaxeco.results.prediction import places

_GIVEN = "as given: "


def as_table(newdata: Any) -> pd.DataFrame:
    if (raster := places.raster_of(newdata)) is not None:
        newdata = places.as_rows(raster)
    if isinstance(newdata, pd.Series):
        newdata = newdata.to_frame().T.infer_objects()
    if isinstance(newdata, dict):
        try:
            newdata = pd.DataFrame(
                newdata, index=None if any(map(np.ndim, newdata.values())) else [0]
            )
        except ValueError as error:
            raise DataError(f"newdata: the columns must be of one length ({error}).") from None
    newdata = as_pandas(newdata)
    frame = newdata if isinstance(newdata, pd.DataFrame) else read_table(newdata)
    if frame.columns.has_duplicates:
        raise DataError(
            f"newdata has two columns named {frame.columns[frame.columns.duplicated()][0]!r}."
        )
    return frame


def as_cells(newdata: Any) -> Cells:
    """Just the columns that are given. `new_rows` adds none to these."""
    return Cells.from_frame(as_table(newdata))


def own_names(spec: Specification) -> Iterator[tuple[str, list[str], pd.Index]]:
    """Each built-in factor that came from the user's columns of ids, their names, and the ids."""
    cells: Cells | None = getattr(spec.data, "cells", None)
    for factor, axes in cells.factors.items() if cells else ():
        assert cells is not None
        ids = cells.axes[axes[0]]
        names = [str(name) for name in ids.names if name is not None]
        hidden = find_column(factor, [*cells.columns, *names], "newdata") is not None
        if len(axes) == 1 and len(names) == ids.nlevels and not hidden:
            yield factor, names, ids


def _only_groups(spec: Specification, name: str) -> bool:
    """Whether the formulas read a column only for its groups, among which a new one is typical."""
    effects = [x.effect for x in spec.own_effects if find_column(name, x.effect.columns, "newdata")]
    fixed = {column for each in spec.predictors.values() for column in each.encoding.covariates()}
    extends = any(isinstance(each, Extends) for each in effects)
    return bool(effects) and not extends and find_column(name, fixed, "newdata") is None


def new_rows(spec: Specification, newdata: Any) -> Cells | None:
    """In which `season`, say, and the user's own name for it each stand for the other."""
    if newdata is None or isinstance(newdata, Cells):
        return newdata
    rows = as_cells(newdata)
    columns = dict(rows.columns)
    for factor, names, ids in own_names(spec):
        if not rows.has(factor) and all(map(rows.has, names)):
            given = [rows.column(each, "newdata") for each in names]
            name, values = factor, pd.Series(zip(*given, strict=True)) if given[1:] else given[0]
        elif rows.has(factor) and len(names) == 1 and not rows.has(names[0]):
            name, values = names[0], rows.column(factor, "newdata")
        else:
            continue
        if _only_groups(spec, name):
            columns[_GIVEN + name] = Column(values, tuple(rows.axes))
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
            values = values.where(pd.Index(map(label, distinct)).isin(map(label, ids))[codes])
        columns[name] = Column(values, tuple(rows.axes))
    return replace(rows, columns=columns)


def as_given(cells: Cells) -> Cells:
    """With the labels of the new groups, which `new_rows` blanks so that they are typical."""
    own = {k.removeprefix(_GIVEN): x for k, x in cells.columns.items() if k.startswith(_GIVEN)}
    return replace(cells, columns={**cells.columns, **own})
