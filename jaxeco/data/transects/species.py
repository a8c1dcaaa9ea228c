"""Transects of many species. Each has a run of samples, the same ones and in the same order."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxeco.data import keys
from jaxeco.data.cells import Cells, Column
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.data.transects.repeats import taken
from jaxeco.errors import DataError, nearest
from jaxeco.io.names import find_column, label
from jaxeco.io.tables.table import Table
from jaxeco.io.values import check_size


def _labels(species: pd.Index, samples: pd.Index) -> pd.MultiIndex:
    check_size((len(species), len(samples)), "species", "Leave out the rarest species.")
    kind, sample = np.divmod(np.arange(len(species) * len(samples)), len(samples))
    levels = (samples.get_level_values(k)[sample] for k in range(samples.nlevels))
    return pd.MultiIndex.from_arrays([species[kind], *levels])


def _with_species(cells: Cells, species: pd.Index, samples: pd.Index) -> Cells:
    """With the labels of every pair, and `species` and `sample` as factors."""
    own = str(species.name)
    if not keys.hides_factor(own, "species") and find_column("species", cells.columns, "species"):
        raise DataError(f"species={own!r}, but another column is called species. Rename that.")
    kind, sample = np.divmod(np.arange(cells.size), len(samples))
    factors = {own: (kind, species), "species": (kind, species)}
    factors |= {"sample": (sample, samples.to_flat_index())}
    columns = {k: x for k, x in cells.columns.items() if not keys.hides_factor(k, "species")}
    for name, (codes, levels) in factors.items():
        if name == "species" or not (keys.hides_factor(name, "species") or name in columns):
            columns[name] = Column(pd.Series(pd.Categorical.from_codes(codes, levels)), ("sample",))
    beyond = {k: x for k, x in cells.out_of_reach.items() if k not in (own, *columns)}
    return Cells({"sample": _labels(species, samples)}, columns, cells.factors, beyond)


def column_of(table: Table, species: Any, ids: list[Any]) -> Any:
    if (column := table.name(species, "species")) in ids:
        raise DataError(f"The column {column!r} is named twice. Leave it out of sample=.")
    return column


def with_samples(species: Any, sample: Any) -> list[Any]:
    """The columns that tell apart the rows of a table of counts."""
    ids = list(sample) if isinstance(sample, list | tuple) else [sample]
    if sample is None or species in ids:
        raise DataError("With species=, name the other column or columns of ids in sample=.")
    return [species, *ids]


def traits_of(table: Table, column: Any, varying: list[Any]) -> dict[Any, pd.Series]:
    """Those of the columns that vary within samples which are constant within each species."""
    kind, species = _kinds(table, column)
    named = kind >= 0
    single = {
        x: keys.one_per_group(table.frame[x][named], kind[named], len(species)) for x in varying
    }
    return {name: each for name, each in single.items() if isinstance(each, pd.Series)}


def _kinds(table: Table, column: Any) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
    values = table.frame[column]
    kind, species = pd.factorize(values, sort=values.dtype.kind not in "OSUT")
    return kind, pd.Index(np.asarray(species), name=column)


def from_detections(
    data: DistanceRecords,
    table: Table,
    column: Any,
    traits: dict[Any, pd.Series],
    samples: Int[np.ndarray, " rows"],
    kept: Bool[np.ndarray, " rows"],
) -> DistanceRecords:
    """Every species is sought in every sample. `kept` are the rows of the data's detections."""
    kind, species = _kinds(table, column)
    for row in np.flatnonzero(kept & (kind < 0))[:1]:
        raise DataError(f"{table.place(column)(row)}: a detection has no species. Fill it in.")
    if not len(species):
        raise DataError(f"species: the column {column!r} is blank throughout. Name another.")
    count = len(data.surveyed)
    source = np.tile(np.arange(count), len(species))
    cells = data.cells.take("sample", source)
    columns = {name: each for name, each in cells.columns.items() if name != str(column)}
    for name, values in traits.items():
        if name != column:
            own = keys.pick(values, np.arange(len(source)) // count)
            columns[str(name)] = Column(own, ("sample",))
    cells = _with_species(replace(cells, columns=columns), species, data.cells.axes["sample"])
    design = replace(
        data,
        cells=cells,
        surveyed=data.surveyed[source],
        effort=data.effort[source],
        species=species,
    )
    sample = data.sample + count * kind[kept][np.argsort(samples[kept], kind="stable")]
    sizes = data.size if data.has_size else None
    return design.with_detections(sample, data.distance, sizes, data.detection_covs)


def from_rows(data: DistanceRecords) -> DistanceRecords:
    """From data whose samples are labelled by a species, and then by their own ids."""
    labels = data.cells.axes["sample"]
    species, samples = labels.unique(0), labels.droplevel(0).unique()
    wanted = _labels(species, samples)
    source = labels.get_indexer(wanted)
    for kind, *ids in wanted[source < 0][:1]:
        raise DataError(
            f"{label(kind)} has no row for the sample {', '.join(map(label, ids))}. Add one: of "
            "zeros if it was not detected there, or of blanks if it was not sought."
        )
    cells = _with_species(data.cells.take("sample", source), species, samples)
    return replace(taken(data, source, cells), species=species)


def _run(data: DistanceRecords, k: int) -> tuple[Int[np.ndarray, " samples"], Cells]:
    assert data.species is not None
    count = len(data.surveyed) // len(data.species)
    cells = data.cells.take("sample", run := k * count + np.arange(count))
    columns = {name: x for name, x in cells.columns.items() if name not in ("species", "sample")}
    return run, replace(cells, axes={"sample": cells.axes["sample"].droplevel(0)}, columns=columns)


def one_species(data: DistanceRecords, name: Any) -> DistanceRecords:
    if data.species is None:
        raise DataError("sel: these transects have no species. Name their column with species=.")
    names = [*map(label, data.species)]
    if not np.isscalar(name) or label(name) not in names:
        raise DataError(f"sel: there is no species {name!r}. {nearest(str(name), names)}")
    return replace(taken(data, *_run(data, names.index(label(name)))), species=None)


def pooled(data: DistanceRecords) -> DistanceRecords:
    """All the species' detections together, with each sample's effort counted once."""
    if data.species is None:
        return data
    (run, cells), shape = _run(data, 0), (len(data.species), -1)
    codes = {name: x.values.factorize()[0].reshape(shape) for name, x in data.cells.columns.items()}
    common = {name: x for name, x in cells.columns.items() if (codes[name] == codes[name][0]).all()}
    surveyed = data.surveyed.reshape(shape)
    effort = data.effort.reshape(shape)[surveyed.argmax(0), run]
    design = replace(
        data,
        cells=replace(cells, columns=common),
        surveyed=surveyed.max(0),
        effort=effort,
        species=None,
    )
    if data.counts is not None and not len(data.sample):
        return design.with_counts(np.nansum(data.counts.reshape(shape[0], len(run), -1), 0))
    sizes = data.size if data.has_size else None
    return design.with_detections(data.sample % len(run), data.distance, sizes, data.detection_covs)
