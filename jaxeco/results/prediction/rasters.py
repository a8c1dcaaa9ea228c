"""An xarray Dataset as rows to predict, and the predictions as a Dataset again."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxeco.errors import DataError

if TYPE_CHECKING:
    import xarray


def is_raster(thing: Any) -> bool:
    return "xarray" in sys.modules and isinstance(thing, sys.modules["xarray"].Dataset)


def as_rows(raster: "xarray.Dataset") -> pd.DataFrame:
    """A row for each cell, with its variables and its coordinates."""
    if not raster.sizes:
        raise DataError("newdata: the Dataset has no dimensions. Pass its values as a dict.")
    columns = {
        name: each.set_dims(dict(raster.sizes)).transpose(*raster.sizes).to_numpy().ravel()
        for name, each in raster.variables.items()
    }
    return pd.DataFrame(columns, pd.RangeIndex(int(np.prod([*raster.sizes.values()]))), copy=False)


def as_raster(table: pd.DataFrame, like: "xarray.Dataset") -> "xarray.Dataset":
    """Any further levels of the table's index, such as seasons, become further dimensions."""
    import xarray

    index, sizes = table.index, dict(like.sizes)
    further = {name: index.unique(name) for name in index.names if index.nlevels > 1}
    if index.nlevels > 1:
        del further["row"]
        order = pd.MultiIndex.from_product([index.unique("row"), *further.values()])
        table = table.reorder_levels(["row", *further]).reindex(order)
    shape, dims = [*sizes.values(), *map(len, further.values())], [*sizes, *further]
    variables = {name: (dims, column.to_numpy().reshape(shape)) for name, column in table.items()}
    coords = {name: np.asarray(labels) for name, labels in further.items()}
    return xarray.Dataset(variables, like.coords).assign_coords(coords)
