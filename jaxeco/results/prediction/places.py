"""Rasters and GeoDataFrames as rows to predict, and the predictions in the same form again."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxeco.errors import DataError

if TYPE_CHECKING:
    import xarray

_FILLS = ("_FillValue", "missing_value", "nodata")


def _is_a(thing: Any, library: str, name: str) -> bool:
    return library in sys.modules and isinstance(thing, getattr(sys.modules[library], name))


def is_geographic(thing: Any) -> bool:
    return _is_a(thing, "geopandas", "GeoDataFrame") and thing.active_geometry_name is not None


def raster_of(thing: Any) -> "xarray.Dataset | None":
    """A DataArray with text along an axis is no raster, but a table of covariates."""
    if not _is_a(thing, "xarray", "DataArray"):
        return thing if _is_a(thing, "xarray", "Dataset") else None
    if any(labels.dtype.kind in "OU" for labels in thing.indexes.values()):
        return None
    if thing.name is None:
        raise DataError('newdata: name the DataArray for its covariate, as .rename("elev") does.')
    return thing.coords.to_dataset() if thing.name in thing.coords else thing.to_dataset()


def sizes_of(raster: "xarray.Dataset") -> dict[Any, int]:
    """The axes in the order of its layers, which the Dataset's own need not be."""
    layers = sorted(raster.data_vars.values(), key=lambda each: -each.ndim)
    return {axis: raster.sizes[axis] for each in (*layers, raster) for axis in each.sizes}


def as_rows(raster: "xarray.Dataset") -> pd.DataFrame:
    """A row for each cell, with its variables and its coordinates. A declared fill is missing."""
    if not (sizes := sizes_of(raster)):
        raise DataError("newdata: the Dataset has no dimensions. Pass its values as a dict.")
    columns = {}
    for name, each in raster.variables.items():
        values = pd.Series(each.set_dims(sizes).transpose(*sizes).to_numpy().ravel(), copy=False)
        for fill in (x for key in _FILLS for x in np.ravel(each.attrs.get(key, []))):
            # The attribute may be more precise than the cells.
            values = values.mask(
                values == (each.dtype.type(fill) if each.dtype.kind == "f" else fill)
            )
        columns[name] = values
    return pd.DataFrame(columns, copy=False)


def georeferenced(result: Any, raster: "xarray.Dataset") -> Any:
    """An array or a Dataset with the raster's coordinates, and its reference system."""
    named = (x.encoding.get("grid_mapping") or x.attrs.get("grid_mapping") for x in raster.values())
    mapping = next((x for x in (*named, "spatial_ref") if x in raster.variables), None)
    result = result.assign_coords(raster.set_coords([mapping] if mapping else []).coords)
    for layer in result.values() if hasattr(result, "data_vars") else [result]:
        layer.encoding |= {"grid_mapping": mapping} if mapping else {}
    return result


def _as_raster(table: pd.DataFrame, raster: "xarray.Dataset") -> "xarray.Dataset":
    """Any further levels of the table's index, such as seasons, become further dimensions."""
    import xarray

    index, sizes = table.index, sizes_of(raster)
    further = {name: index.unique(name) for name in index.names if index.nlevels > 1}
    if index.nlevels > 1:
        del further["row"]
        order = pd.MultiIndex.from_product([index.unique("row"), *further.values()])
        table = table.reorder_levels(["row", *further]).reindex(order)
    shape, dims = [*sizes.values(), *map(len, further.values())], [*sizes, *further]
    variables = {name: (dims, column.to_numpy().reshape(shape)) for name, column in table.items()}
    coords = {name: np.asarray(labels) for name, labels in further.items()}
    return georeferenced(xarray.Dataset(variables, coords), raster)


def like(newdata: Any, table: pd.DataFrame) -> Any:
    """Predictions for each row, as a raster or with a geometry if the rows came so."""
    if (raster := raster_of(newdata)) is not None:
        return _as_raster(table, raster)
    if not is_geographic(newdata):
        return table
    # Each row's outcomes, if it has several, follow one another.
    shapes = newdata.geometry.array.repeat(len(table) // max(len(newdata), 1))
    name = newdata.active_geometry_name
    return sys.modules["geopandas"].GeoDataFrame(table.assign(**{name: shapes}), geometry=name)
