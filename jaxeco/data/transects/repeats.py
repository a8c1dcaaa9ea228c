"""Samples that repeat a site, laid out as a rectangle of sites by periods."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxeco.data import keys
from jaxeco.data.cells import Cells, Column
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.errors import DataError
from jaxeco.io.values import check_size, frozen


def taken(data: DistanceRecords, source: Int[np.ndarray, " new"], cells: Cells) -> DistanceRecords:
    """These samples, none of them twice. A source of -1 is a sample that was not surveyed."""
    surveyed = frozen(data.surveyed[source] & (source >= 0), bool)
    design = replace(data, cells=cells, surveyed=surveyed, effort=data.effort[source])
    if data.counts is not None and not len(data.sample):
        return design.with_counts(data.counts[source])
    position = np.full(len(data.surveyed) + 1, -1)
    position[source] = np.arange(len(source))
    sample = position[data.sample]
    kept, covs = sample >= 0, data.detection_covs
    sizes = data.size[kept] if data.has_size else None
    covs = None if covs is None else covs[kept]
    return design.with_detections(sample[kept], data.distance[kept], sizes, covs)


class Repeats(NamedTuple):
    """A site's samples are its periods, in their order."""

    cells: Cells
    source: Int[np.ndarray, "sites periods"]  # the sample in each cell, or -1
    position: Int[np.ndarray, " samples"]  # each sample's flat position in the rectangle

    @classmethod
    def of(cls, samples: Cells, names: tuple[str, ...]) -> Self:
        ids = [samples.column(name, "site").rename(name) for name in names]
        for each in (each for each in ids if each.hasnans):
            place = samples.place(int(each.isna().argmax()))
            raise DataError(f"site: {each.name!r} is missing at {place}. Fill it in.")
        site, labels = (pd.MultiIndex.from_arrays(ids) if ids[1:] else pd.Index(ids[0])).factorize()
        period = pd.Series(site).groupby(site).cumcount().to_numpy()
        check_size(shape := (len(labels), period.max() + 1), "site", "Use fewer samples of a site.")
        source = np.full(shape, -1)
        source[site, period] = np.arange(len(site))
        axes = {"site": labels.set_names(names), "period": keys.counting(shape[1])}
        columns = {}
        for name in dict.fromkeys([*samples.columns, *samples.factors]):
            if name in names and keys.hides_factor(name, "site"):
                continue
            values = samples.column(name, "site")
            single = keys.one_per_group(values, site, len(labels))
            if isinstance(single, pd.Series):
                columns[name] = Column(single, ("site",))
            else:
                columns[name] = Column(keys.pick(values, source.ravel()), tuple(axes))
        cells = Cells(axes, columns, {axis: (axis,) for axis in axes}, samples.out_of_reach)
        return cls(cells, source, site * shape[1] + period)

    def padded(self, data: DistanceRecords) -> DistanceRecords:
        """A sample for each cell of the rectangle."""
        source = self.source.ravel()
        return taken(data, source, Cells({"sample": pd.RangeIndex(len(source))}, {}))
