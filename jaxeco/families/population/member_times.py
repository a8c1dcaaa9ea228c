"""A member's times, matched by their labels to those of the population's table."""

import math
import numbers
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.core.specification import Specification
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, listing
from jaxeco.families.population.records import PopulationRecords
from jaxeco.io.names import find_column, label

UNEVEN = 1.7  # a ratio of two intervals that late and early field seasons do not explain


def _time_column(cells: Cells, time: str) -> str | None:
    """The member's column of times: one named as the table's is, or else its own axis of time."""
    named = (
        k for k, axes in cells.factors.items() if cells.axes[axes[0]].name == time and not axes[1:]
    )
    reached = (x for x in (time, *named, "time", "season") if cells.has(x))
    return next((x for x in reached if find_column(x, cells.out_of_reach, "rates") is None), None)


def _alike(one: Any, other: Any) -> bool:
    """But for rounding."""
    if isinstance(one, numbers.Real) and isinstance(other, numbers.Real):
        return math.isclose(one, other, rel_tol=0.01, abs_tol=0.01)
    return label(one) == label(other)


class Borrowing:
    """A member's part, at the population's times."""

    def __init__(
        self, name: str, spec: Specification, part: str, records: PopulationRecords
    ) -> None:
        self.where, self.records, self.predictor = (
            f"rates[{name!r}]",
            records,
            spec.predictors[part],
        )
        own = spec.family.parts(spec.data)[part]
        self.cells = self.predictor.encoding.resolved(own.cells)
        self.durations = np.broadcast_to(own.durations, own.cells.shape).ravel()
        self.time, self.times = _time_column(self.cells, records.time), [*map(label, records.times)]
        self.labels = None
        if self.time is not None:
            codes, distinct = self.cells.column(self.time, self.where).factorize()
            self.labels = np.array([*map(label, distinct), ""])[codes]

    def through_time(self, column: str) -> pd.Series | None:
        """A column's value at each time, if the member has just one."""
        if self.labels is None or not self.cells.has(column):
            return None
        values = self.cells.column(column, self.where).set_axis(self.labels).dropna()
        if values.groupby(level=0).nunique().max() > 1:
            return None
        values = values[~values.index.duplicated()].reindex(self.times).set_axis(self.records.times)
        own = find_column(column, list(self.records.table), self.where)
        if own is None or values.notna().all():
            return values
        table = self.records.table[own]
        both = values.notna() & table.notna()
        for time in (x for x in values.index[both] if not _alike(values[x], table[x])):
            raise DataError(
                f"{self.where}: in {self.records.time} {time} the member's {column!r} is "
                f"{label(values[time])}, and the table's is {label(table[time])}. That fills "
                "in the times that the member lacks, so make them agree, or rename one."
            )
        return values.astype(object).fillna(table).infer_objects()

    def step(self, member: str, *, read: bool) -> float:
        """The member's time from one of the table's to the next, or 1 if its labels do not say."""
        if self.labels is None:
            return 1.0
        lengths = pd.Series(self.durations, self.labels).groupby(level=0).max()
        own = pairwise((k, time) for k, time in enumerate(self.times) if time in lengths.index)
        lengths = pd.Series(
            {x: lengths[x] / (after - k) for (k, x), (after, _) in own}, dtype=float
        )
        even = lengths.max() <= UNEVEN * lengths.min()
        if read and len(lengths) and not even:
            raise DataError(
                f"{self.where}: {member!r} has an interval of {lengths.max():g} after "
                f"{lengths.idxmax()} and of {lengths.min():g} after {lengths.idxmin()}, but by "
                f"their labels each is one {self.records.time}. Label its occasions with the times "
                "at which they were, with empty ones for any that it lacks."
            )
        return float(lengths.median()) if even else 1.0

    def require_times(self, member: str, *, read: bool) -> None:
        """A member that reads the time needs them all. Any other must not plainly mean them."""
        theirs = (
            [] if self.labels is None else [each for each in dict.fromkeys(self.labels) if each]
        )
        lacking = [each for each in self.times[:-1] if each not in theirs]
        alike = abs(len(theirs) - len(self.times)) <= 1 and not {*theirs} & {*self.times}
        if lacking and (read or alike):
            raise DataError(
                f"{self.where}: the table has the {self.records.time} {listing(lacking, 4)}, but "
                f"{member!r} does not: its {self.time} is {listing(theirs, 4)}. Times are matched "
                "by their labels. Label the member's occasions or seasons as the table does, with "
                "empty ones for any years that it lacks."
            )
