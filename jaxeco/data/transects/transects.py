"""Distances to the animals detected from lines or points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.data import covariates, keys
from jaxeco.data.base import Dataset
from jaxeco.data.cells import Cells, Column
from jaxeco.data.keys import hides_factor
from jaxeco.data.summaries import Summary
from jaxeco.data.transects import checks as checked
from jaxeco.data.transects import columns as layout
from jaxeco.data.transects import doubts, objects, observers, region
from jaxeco.data.transects import species as by_species
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.data.transects.summary import of_distances
from jaxeco.errors import DataError, listing
from jaxeco.io import roles
from jaxeco.io.tables.table import as_table
from jaxeco.io.values import check_counts, frozen, refuse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WITHIN = "detection within a sample"
_COLUMNS = ("stratum", "area", "sample", "effort", "distance", "size")


class Transects(Dataset[DistanceRecords], records=DistanceRecords):
    """Distance sampling: a row for each detection, or for a sample with none (blank distance).

    Detections from `left` to `truncation` are kept, both ends included; a sample keeps its place
    even if none of its detections do. Columns that are constant within every sample, missing
    values aside, are covariates, and `sample` is a factor. Rows that share an `object` are one
    detection, and a row whose `detected` is 0 is none. If each object has a row for each of two
    values of `observer`, `detection_function` can fit who saw it.

    Args:
        table: A DataFrame or a path.
        kind: "point" or "line".
        sample: The column or columns that identify one visit to one line or point. Where labels
            start again in each stratum, name the stratum's column too.
        truncation: The largest distance to keep. By default the last of `cutpoints`. "5%" leaves
            out the farthest 5% of the detections.
        distance: The column of distances: radial from a point, perpendicular from a line. With
            `cutpoints`, it may be `distbegin`, the lower edge of each detection's bin. Or
            the two columns that begin and end each bin, whose edges are the default `cutpoints`.
        left: The smallest distance to keep.
        cutpoints: The edges of bins, to analyse the distances as binned. A distance on an edge
            belongs to the nearer bin.
        effort: A column or one number. For lines, the length, which must be given; for points,
            the number of visits, by default 1.
        size: The column of group sizes.
        distance_unit: "cm", "m", "km", "ft", "yd", "mi" or "nmi".
        effort_unit: The unit of a line's length, from the same list.
        area_unit: Densities are per "m2", "ha", "km2", "acre", "mi2" or "nmi2".
        stratum: The column of strata, each of which has a row in `abundance()`.
        area: The column of the strata's areas, in `area_unit`; or one number, with no strata.
        multipliers: What `abundance()` divides by, such as a cue rate, a decay time or the
            fraction sampled: {name: rate}, {name: (rate, se)} or {name: (rate, se, df)}. For
            one that differs by stratum, {name: {stratum: ...}}; a tuple of strata shares one.
        species: The column of species, for `community`. Each is sought in every sample, and a
            column that is constant within each species is a trait.

    Examples:
        >>> table = pd.DataFrame({"line": [1, 1, 2], "distance": [12.0, 80.0, None]})
        >>> Transects(table, kind="line", sample="line", truncation=50, effort=1.5)
        Transects of 2 line samples, 0 to 50 m, covering 0.3 km2
          1 detections; 1 samples with none
          by sample: 'line'
    """

    def __init__(
        self,
        table: Any,
        kind: str,
        sample: Any,
        truncation: float | str | None = None,
        distance: Any = "distance",
        left: float = 0,
        cutpoints: Sequence[float] | None = None,
        effort: Any = None,
        size: Any = None,
        distance_unit: str = "m",
        effort_unit: str = "km",
        area_unit: str = "km2",
        *,
        stratum: Any = None,
        area: Any = None,
        multipliers: Mapping[str, Any] | None = None,
        species: Any = None,
    ) -> None:
        units = checked.units(kind, distance_unit, effort_unit, area_unit)
        named = sample if isinstance(sample, list | tuple) else [sample]
        source = as_table(table, ids=[*named, stratum, "object", species])
        ids, paired = source.names(sample, "sample"), isinstance(distance, tuple | list)
        per_detection = (
            source.names(distance, "distance") if paired else [source.name(distance, "distance")]
        )
        groups, labels = keys.group_rows(source, ids)
        if paired:
            distances, bins = layout.from_two_columns(
                source, per_detection, cutpoints, left, truncation
            )
            cutpoints = bins.tolist()
        else:
            distances = layout.read_distances(source, per_detection[0])
        counted, deciding = objects.detections(source, groups, distances)
        if isinstance(truncation, str):
            truncation = layout.percentile(truncation, distances[counted], cutpoints is not None)
        left, truncation, edges = checked.limits(left, truncation, cutpoints)
        if not paired:
            distances = doubts.within_bins(source, per_detection[0], distances, edges)
        kept = (distances >= left) & (distances <= truncation)
        if not kept.any() and not np.isnan(distances).all():
            raise DataError(
                f"No distance lies between left={left:g} and truncation={truncation:g}:"
                f" they run from {np.nanmin(distances):g} to {np.nanmax(distances):g}. Give the "
                "limits in the unit of the distances."
            )
        kept, sizes = kept & counted, None
        if size is not None:
            per_detection.append(source.name(size, "size"))
            sizes = checked.group_sizes(source, per_detection[-1], distances, kept)[kept]
        columns, varying = {}, {}
        for name in source.frame.columns.tolist():
            single = keys.one_per_group(source.frame[name], groups, len(labels))
            if name in per_detection or isinstance(single, tuple):
                varying[str(name)] = _WITHIN
            elif ids != [name] or not hides_factor(name, "sample"):
                columns[str(name)] = Column(single, ("sample",))
        cells = Cells({"sample": labels}, columns, {"sample": ("sample",)}, varying)
        surveyed = frozen(np.ones(len(labels)), bool)
        efforts = checked.efforts(source, effort, kind, cells, groups, surveyed)
        design = DistanceRecords(cells, *units, left, truncation, edges, surveyed, *efforts)
        design = replace(
            design,
            **region.fields(source, stratum, area, multipliers, cells, groups),
            size_column=None if size is None else str(per_detection[-1]),
        )
        others = [n for n in source.frame.columns if str(n) in varying and n not in per_detection]
        # An object that both observers saw has no one observer.
        others = [each for each in others if each != deciding.get("observer")]
        species = None if species is None else by_species.column_of(source, species, ids)
        traits = {} if species is None else by_species.traits_of(source, species, others)
        others = [each for each in others if each not in traits]
        pair = observers.paired(source, groups, kept, others)
        if pair is not None and species is not None:
            pair = "Two observers are fitted to one species. Pass its rows, without species=."
        if isinstance(pair, str):
            design, pair = replace(design, unpaired=pair), None
        of_both = [each for each in others if pair is None or str(each) not in pair[0]]
        doubts.check_samples(source, ids, of_both, groups, np.isnan(distances), design)
        covs = layout.detection_covariates(source, others, kept)
        if pair is not None:
            *pair, alike = pair
            blank = {name: alike[name] for name in alike if covs is not None and covs[name].hasnans}
            covs = covs if covs is None else covs.assign(**blank)
        self._records = design.with_detections(groups[kept], distances[kept], sizes, covs, pair)
        if species is not None:
            rows = groups, kept
            self._records = by_species.from_detections(
                self._records, source, species, traits, *rows
            )
        if deciding:
            self._read_as = (roles.describe("each object seen counts once, by", deciding),)

    @classmethod
    def from_flatfile(
        cls, table: Any, kind: str, truncation: float | str | None = None, **options: Any
    ) -> Self:
        """Transects from a flat file of the Distance programs, whose columns are found by name.

        They are `Sample.Label`, `Effort`, and `distance` or else `distbegin` and `distend`; and if
        present `Region.Label`, `Area` and `size`. A sample is a region and a label together.

        Args:
            table: A DataFrame or a path.
            kind: "point" or "line".
            truncation: As for `Transects`.
            **options: Any other arguments of `Transects`. The file does not state its units.

        Examples:
            >>> table = {"Region.Label": ["N", "S"], "Area": [40, 25], "Sample.Label": [1, 1]}
            >>> table |= {"Effort": [2, 3], "distance": [12.0, None]}
            >>> Transects.from_flatfile(table, "line", truncation=50).counts.tolist()
            [1.0, 0.0]
        """
        options = layout.flatfile_options(as_table(table), options)
        data = cls(table, kind, truncation=truncation, **options)
        taken = {"distance": "distance"} | options
        taken = {x: list(name) if isinstance(name, tuple) else name for x, name in taken.items()}
        taken = {x: taken[x] for x in _COLUMNS if isinstance(taken.get(x), str | list)}
        data._read_as = (roles.describe("read as", taken), *data._read_as)
        return data

    @classmethod
    def from_counts(
        cls,
        table: Any,
        y: Sequence[Any],
        cutpoints: Sequence[float],
        kind: str,
        *,
        sample: Any = None,
        truncation: float | None = None,
        left: float = 0,
        effort: Any = None,
        distance_unit: str = "m",
        effort_unit: str = "km",
        area_unit: str = "km2",
        stratum: Any = None,
        area: Any = None,
        multipliers: Mapping[str, Any] | None = None,
        species: Any = None,
    ) -> Self:
        """Transects from a table with a row for each sample and a column for each distance bin.

        The other columns are covariates. A row of missing counts was not surveyed.

        Args:
            table: A DataFrame or a path.
            y: The columns of counts, nearest bin first.
            cutpoints: The edges of the bins, one more than there are columns.
            kind: "point" or "line".
            sample: The column or columns of ids. By default, the table's index.
            truncation: A cutpoint beyond which bins are left out.
            left: A cutpoint before which bins are left out.
            effort: As for `Transects`.
            distance_unit: As for `Transects`.
            effort_unit: As for `Transects`.
            area_unit: As for `Transects`.
            stratum: As for `Transects`.
            area: As for `Transects`.
            multipliers: As for `Transects`.
            species: The column of species, for `community`. The table then has a row for each
                species and sample, and needs `sample`.

        Examples:
            >>> table = pd.DataFrame({"near": [2, 0], "far": [1, 0]})
            >>> Transects.from_counts(table, ["near", "far"], [0, 50, 100], "point", area_unit="ha")
            Transects of 2 point samples, 0 to 100 m in 2 bins, covering 6.283 ha
              3 detections; 1 samples with none
        """
        units = checked.units(kind, distance_unit, effort_unit, area_unit)
        edges = checked.bin_edges(cutpoints)
        left, truncation, kept = checked.limits(left, truncation, edges)
        sample = sample if species is None else by_species.with_samples(species, sample)
        source = as_table(table, ids=sample)
        bins = source.names(y, "y")
        if not len(set(bins)) == len(bins) == len(edges) - 1:
            raise DataError(
                f"y names {len(set(bins))} different columns, and cutpoints makes {len(edges) - 1} "
                "bins. Give one column for each bin, and the edges at both ends."
            )
        counts, place = source.numbers(bins), source.place(*bins)
        check_counts(counts, place)
        surveyed = ~np.isnan(counts).all(axis=1)
        if not surveyed.any():
            raise DataError("y holds no data: every count is missing. Check the columns given.")
        problem = "is in a sample whose other bins were counted. Write 0 for no detections."
        refuse(np.isnan(counts) & surveyed[:, None], counts, place, problem)
        labels = keys.unit_labels(source, sample, "sample")
        ids = [] if sample is None else source.names(sample, "sample")
        used = bins + [each for each in ids if len(ids) == 1 and hides_factor(each, "sample")]
        rest = covariates.named(source.frame.drop(columns=used), "table")
        columns = dict(covariates.unit_columns(rest, None, len(labels), "table", "sample"))
        cells, surveyed = (
            Cells({"sample": labels}, columns, {"sample": ("sample",)}),
            frozen(surveyed, bool),
        )
        efforts = checked.efforts(source, effort, kind, cells, np.arange(len(labels)), surveyed)
        design = DistanceRecords(cells, *units, left, truncation, kept, surveyed, *efforts)
        strata = region.fields(source, stratum, area, multipliers, cells, np.arange(len(labels)))
        design = replace(design, **strata)
        middles = (edges[:-1] + edges[1:]) / 2
        records = design.with_counts(counts[:, (middles > left) & (middles < truncation)])
        return cls._of(records if species is None else by_species.from_rows(records))

    def sel(self, *, species: Any) -> Self:
        """The transects of one species.

        Examples:
            >>> table = {"point": [1, 1, 2], "bird": ["wren", "tit", "tit"], "distance": [9, 30, 4]}
            >>> points = Transects(table, "point", "point", truncation=50, species="bird")
            >>> points.sel(species="wren").counts.tolist()
            [1.0, 0.0]
        """
        return self._of(by_species.one_species(self._records, species), self._read_as)

    @property
    def covs(self) -> pd.DataFrame:
        """A copy of the covariates, with a row for each sample."""
        return covariates.unit_frame(self._records.cells)

    @property
    def counts(self) -> Float[np.ndarray, "samples ..."]:
        """The detections kept in each sample, by bin if there are bins; NaN if not surveyed."""
        return self._records.y

    @property
    def distances(self) -> pd.Series:
        """The distances that were kept, indexed by sample. Empty after `from_counts`."""
        records = self._records
        return pd.Series(
            records.distance.copy(), records.cells.index[records.sample], name="distance"
        )

    def summary(self) -> Summary:
        """Tables by name: "totals", with the effort; "distances", by bin; and "covariates".

        Examples:
            >>> table = pd.DataFrame({"near": [2, 0], "far": [1, 0]})
            >>> points = Transects.from_counts(table, ["near", "far"], [0, 50, 100], "point")
            >>> points.summary()["distances"]["detections"].tolist()
            [2, 1]
        """
        return of_distances(by_species.pooled(self._records))

    def plot(self, kind: str = "observations") -> "Figure":
        """A figure of the distances and the detections in each sample, or of the "covariates".

        Examples:
            >>> table = pd.DataFrame({"point": [1, 1, 2], "distance": [12.0, 30.0, None]})
            >>> figure = Transects(table, "point", "point", truncation=50).plot()
        """
        from jaxeco.data.transects import plots

        return plots.plot(by_species.pooled(self._records), kind)

    def __repr__(self) -> str:
        records, species = by_species.pooled(self._records), self._records.species
        bins = "" if records.cutpoints is None else f" in {len(records.cutpoints) - 1} bins"
        totals = records.totals
        lines = [
            f"Transects of {len(totals):,} {records.kind} samples, {records.left:g} to "
            f"{records.truncation:g} {records.distance_unit}{bins}, covering "
            f"{records.area[records.surveyed].sum():,.4g} {records.area_unit}",
            f"  {np.nansum(totals):,.0f} detections; {(totals == 0).sum():,} samples with none",
        ]
        lines += [] if species is None else [f"  species: {listing(species)}"]
        return "\n".join([*lines, *covariates.describe(records.cells), *self._read_as])
