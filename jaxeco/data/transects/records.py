"""Distances from lines or points, as models read them."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.data import covariates
from jaxeco.data.cells import Cells, Column
from jaxeco.errors import DataError
from jaxeco.io.values import as_numbers, check_size, frozen, refuse

METRES = {
    "cm": 0.01,
    "m": 1.0,
    "km": 1000.0,
    "ft": 0.3048,
    "yd": 0.9144,
    "mi": 1609.344,
    "nmi": 1852.0,
}
SQUARE_METRES = {
    "m2": 1.0,
    "ha": 1e4,
    "km2": 1e6,
    "acre": 4046.8564224,
    "mi2": 1609.344**2,
    "nmi2": 1852.0**2,
}

# The keys in a saved file: plain values, and arrays with their types.
_SETTINGS = (
    "kind",
    "left",
    "truncation",
    "distance_unit",
    "effort_unit",
    "area_unit",
    "has_size",
    "effort_column",
)
_ARRAYS = {
    "cutpoints": float,
    "effort": float,
    "surveyed": bool,
    "sample": int,
    "distance": float,
    "size": float,
    "counts": float,
}
# Keys that a file has only if the data do.
_OPTIONAL: tuple[str, ...] = (
    "stratum_column",
    "areas",
    "multipliers",
    "detection_covs",
    "size_column",
    "set_aside",
)
_OPTIONAL += ("multiplier_strata", "observers", "species")


@dataclass(frozen=True, eq=False)
class DistanceRecords:
    cells: Cells  # one axis, sample
    kind: str
    distance_unit: str
    effort_unit: str
    area_unit: str
    left: float
    truncation: float
    cutpoints: Float[np.ndarray, " edges"] | None  # from `left` to `truncation`
    surveyed: Bool[np.ndarray, " samples"]
    effort: Float[np.ndarray, " samples"]
    effort_column: str | None
    # The detections that were kept, in order of sample. There are none after `from_counts`.
    sample: Int[np.ndarray, " detections"] = field(default_factory=lambda: np.zeros(0, int))
    distance: Float[np.ndarray, " detections"] = field(default_factory=lambda: np.zeros(0))
    size: Float[np.ndarray, " detections"] = field(default_factory=lambda: np.zeros(0))
    has_size: bool = False  # if not, every size is 1
    counts: Float[np.ndarray, "samples bins"] | None = None  # if binned; NaN where not surveyed
    local: bool = False
    stratum_column: str | None = None
    areas: pd.Series | None = None  # by stratum; NaN if not known
    multipliers: dict[str, list[float]] | None = None  # rate, SE, and df or 0
    # The strata, by position, of each multiplier that holds in only some.
    multiplier_strata: dict[str, list[int]] | None = None
    detection_covs: pd.DataFrame | None = None  # a row for each detection
    observers: list[pd.DataFrame] | None = None  # the same for each of two; see `observers.paired`
    unpaired: str | None = None  # why there are none, though the table had their columns
    size_column: str | None = None
    # Detections that count towards abundance, but that a detection function is not fitted to.
    set_aside: Bool[np.ndarray, " detections"] | None = None
    species: pd.Index | None = None  # if many, each has its own run of all the samples

    @property
    def strata(self) -> tuple[Int[np.ndarray, " samples"], pd.Series]:
        """Each sample's stratum, and the strata's areas."""
        areas = pd.Series([np.nan], ["Total"]) if self.areas is None else self.areas
        if self.stratum_column is None:
            return np.zeros(len(self.surveyed), int), areas
        return areas.index.get_indexer(self.cells.column(self.stratum_column, "stratum")), areas

    @property
    def listed(self) -> Self:
        """The same data with any bare counts as detections, in the middles of their bins."""
        if self.counts is None or self.cutpoints is None or len(self.sample):
            return self
        counts = np.nan_to_num(self.counts).astype(int)
        check_size((int(counts.sum()),), "y", "Use distance_sampling and predict.")
        sample, band = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
        return self.with_detections(sample, (self.cutpoints[band] + self.cutpoints[band + 1]) / 2)

    @functools.cached_property
    def by_detection(self) -> Self:
        """The data with each detection as a sample of its own, which has all its covariates."""
        count, cells = len(self.sample), self.cells
        values = {
            name: cells.column(name, "detection").take(self.sample).reset_index(drop=True)
            for name in (*cells.factors, *cells.columns)
        }
        if self.detection_covs is not None:
            values |= {str(name): each for name, each in self.detection_covs.items()}
        if self.has_size:
            values[self.size_column or "size"] = pd.Series(self.size)
        columns = {name: Column(each, ("detection",)) for name, each in values.items()}
        number = np.arange(count) - np.searchsorted(self.sample, self.sample) + 1
        labels = pd.MultiIndex.from_arrays(
            [cells.index.to_flat_index()[self.sample], number], names=["sample", "detection"]
        )
        design = replace(
            self,
            cells=Cells({"detection": labels}, columns),
            surveyed=np.ones(count, bool) if self.set_aside is None else ~self.set_aside,
            effort=np.ones(count),
        )
        return design.with_detections(np.arange(count), self.distance)

    @property
    def totals(self) -> Float[np.ndarray, " samples"]:
        """The number of detections in each sample; NaN where it was not surveyed."""
        if self.counts is not None:
            return self.counts.sum(axis=1)
        totals = np.bincount(self.sample, minlength=len(self.surveyed))
        return np.where(self.surveyed, totals, np.nan)

    @property
    def area_factor(self) -> float:
        """Turns distance^2 (points) or distance x effort (lines) into the unit of area."""
        other = self.distance_unit if self.kind == "point" else self.effort_unit
        return METRES[self.distance_unit] * METRES[other] / SQUARE_METRES[self.area_unit]

    @property
    def area(self) -> Float[np.ndarray, " samples"]:
        """The area that each sample covers, effort and both sides of a line included."""
        near, far = self.left, self.truncation
        covered = math.pi * (far**2 - near**2) if self.kind == "point" else 2 * (far - near)
        return covered * self.area_factor * self.effort

    @property
    def y(self) -> Float[np.ndarray, "samples ..."]:
        """The detections in each sample, by bin if there are bins; NaN if not surveyed."""
        return self.totals if self.counts is None else self.counts

    def effort_in(self, rows: Cells | None) -> Float[np.ndarray, " rows"]:
        """The effort of new rows, or of the samples. New rows may omit one that never varied."""
        name, known = self.effort_column, self.effort[self.surveyed]
        if rows is None:
            return self.effort
        if name is None or (not rows.has(name) and np.ptp(known) == 0):
            return np.full(rows.size, known[0])
        if not rows.has(name):
            raise DataError(f"newdata needs the effort, {name!r}. Give 1 for one unit of effort.")

        def place(i: int) -> str:
            return f"newdata, column {name!r}, {rows.place(i)}"

        effort = as_numbers(rows.column(name, "newdata").to_numpy(), place)
        refuse((effort <= 0) | np.isinf(effort), effort, place, "is not a positive effort.")
        return effort

    def with_detections(
        self,
        sample: Int[np.ndarray, " detections"],
        distance: Float[np.ndarray, " detections"],
        size: Float[np.ndarray, " detections"] | None = None,
        covs: pd.DataFrame | None = None,
        observers: list[pd.DataFrame] | None = None,
    ) -> Self:
        """The same design with other detections, less any in a sample that was not surveyed."""
        order = np.argsort(sample, kind="stable")
        order = order[self.surveyed[sample[order]]]
        other = replace(
            self,
            sample=frozen(sample[order], int),
            distance=frozen(distance[order]),
            size=frozen(np.ones(len(order)) if size is None else size[order]),
            has_size=size is not None,
            detection_covs=None if covs is None else covs.take(order).reset_index(drop=True),
            observers=observers and [x.take(order).reset_index(drop=True) for x in observers],
            set_aside=None,
        )
        if self.cutpoints is None:
            return other
        check_size((len(self.surveyed), len(self.cutpoints) - 1), "cutpoints", "Use fewer bins.")
        return replace(other, counts=frozen(other.binned(self.cutpoints)))

    def with_counts(self, counts: Float[np.ndarray, "samples bins"]) -> Self:
        """The same design with counts by bin, and no distances."""
        none = self.with_detections(np.zeros(0, int), np.zeros(0))
        return replace(none, counts=frozen(np.where(self.surveyed[:, None], counts, np.nan)))

    def binned(
        self, edges: Float[np.ndarray, " edges"], weights: np.ndarray | None = None
    ) -> Float[np.ndarray, "samples bins"]:
        """The distances counted, or their weights summed, by bin; NaN if not surveyed."""
        shape = len(self.surveyed), len(edges) - 1
        cells = self.sample * shape[1] + np.searchsorted(edges[1:-1], self.distance)
        counts = np.bincount(cells, weights, math.prod(shape)).reshape(shape)
        return np.where(self.surveyed[:, None], counts, np.nan)

    def without(self, samples: Bool[np.ndarray, " samples"]) -> Self:
        """A copy in which these samples count as not surveyed."""
        other = replace(self, surveyed=frozen(self.surveyed & ~samples, bool))
        if self.counts is not None and not len(self.sample):
            return other.with_counts(self.counts)
        size, tables = self.size if self.has_size else None, (self.detection_covs, self.observers)
        return other.with_detections(self.sample, self.distance, size, *tables)

    def as_local(self) -> Self:
        return replace(self, local=True)

    def state(self) -> dict[str, Any]:
        named = {name: getattr(self, name) for name in (*_SETTINGS, *_ARRAYS)}
        named |= {name: each for name in _OPTIONAL if (each := getattr(self, name)) is not None}
        return {"cells": covariates.cells_state(self.cells), **named}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        named: dict[str, Any] = {name: state[name] for name in _SETTINGS}
        named |= {name: state.get(name) for name in _OPTIONAL}
        for name, dtype in _ARRAYS.items():
            named[name] = None if state[name] is None else frozen(state[name], dtype)
        return cls(covariates.cells_from_state(state["cells"]), **named)
