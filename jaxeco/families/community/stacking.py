"""Many species' records as those of one, whose sites are every species at every site.

Any family can read those. Its grids then get their axis of species back, which changes no order.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.cells import Cells, Column
from jaxeco.data.keys import hides_factor, pick
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.families.community.species import by_site, by_species
from jaxeco.families.shared.regrouping import flat, once_per_grid
from jaxeco.io.values import frozen

Data = SurveyRecords | DistanceRecords


def species_of(data: Data) -> pd.Index:
    species = data.cells.axes["species"] if isinstance(data, SurveyRecords) else data.species
    assert species is not None
    return species


@once_per_grid
def _stacked_grid(cells: Cells) -> Cells:
    inner = [axis for axis in cells.axes if axis not in ("species", "site")]
    own = cells.over("species", "site", *inner)
    pairs, sites = own.over("species", "site"), cells.axes["site"]
    kind, site = pairs.positions("species"), pairs.positions("site")
    levels = (sites.get_level_values(k)[site] for k in range(sites.nlevels))
    labels = pd.MultiIndex.from_arrays([cells.axes["species"][kind], *levels])
    positions = own.positions(*own.axes)
    order, columns = np.argsort(positions, kind="stable"), {}
    for name in dict.fromkeys([*cells.columns, "species", "site"]):
        span = cells.varies_along(name)
        rest = tuple(axis for axis in inner if axis in span)
        if len(rest) == len(span):
            columns[name] = cells.columns[name]
        elif "visit" in span and own.listed is not None:
            values = pick(own.column(name, "community"), order)
            columns[name] = Column(values, ("site", *inner), positions[order])
        else:
            values = own.only(None).over("species", "site", *rest).column(name, "community")
            columns[name] = Column(values, ("site", *rest))
    factors = {
        name: tuple(axis for axis in span if axis != "species")
        for name, span in cells.factors.items()
        if name != "species"
    }
    axes = {"site": labels, **{axis: cells.axes[axis] for axis in inner}}
    grid = Cells(axes, columns, factors, cells.out_of_reach)
    return grid if own.listed is None else grid.only(positions)


def stacked(data: Data) -> Any:
    """The records that one species' family reads."""
    if isinstance(data, DistanceRecords):
        return replace(data, species=None)
    return replace(data, y=frozen(flat(by_species(data).y)), cells=_stacked_grid(data.cells))


def restored(one: Any, data: Data) -> Data:
    """The observations of stacked records, in the design of the data."""
    if isinstance(data, DistanceRecords):
        return replace(one, species=data.species)
    own = by_species(data)
    return replace(by_site(own.with_y(one.y.reshape(own.y.shape))), cells=data.cells)


def unstacked(cells: Cells, count: int) -> Cells:
    """A grid of stacked records, with its units cut into `count` species and their sites."""
    unit = next(axis for axis in cells.axes if axis in ("site", "sample"))
    labels = cells.axes[unit]
    sites = len(labels) // count

    def split(axes: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(x for axis in axes for x in (("species", unit) if axis == unit else (axis,)))

    own = {"species": labels.get_level_values(0)[::sites], unit: labels[:sites].droplevel(0)}
    axes = {axis: own.get(axis, cells.axes.get(axis)) for axis in split(tuple(cells.axes))}
    columns = {
        name: each._replace(axes=split(each.axes))
        for name, each in cells.columns.items()
        if not hides_factor(name, "species")
    }
    factors = {name: span if name == unit else split(span) for name, span in cells.factors.items()}
    grid = Cells(axes, columns, factors | {"species": ("species",)}, cells.out_of_reach)
    return grid if cells.listed is None else grid.only(cells.positions(*cells.axes))


def covariates_of(data: Data) -> Cells:
    """A grid with all the covariates, in which a trait varies along the species alone."""
    if isinstance(data, SurveyRecords):
        return data.cells
    cells = unstacked(data.cells, len(species_of(data)))
    columns = dict(cells.columns)
    for name, (values, *_) in cells.columns.items():
        codes = values.factorize()[0].reshape(cells.dims)
        if np.ptp(codes) and not np.ptp(codes, axis=1).any():
            columns[name] = Column(values.iloc[:: cells.dims[1]], ("species",))
    return replace(cells, columns=columns)
