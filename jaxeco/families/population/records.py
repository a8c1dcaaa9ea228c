"""A population's counts, and the covariates that each of its rates has at each time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.data.base import as_dataset
from jaxeco.data.cells import Cells, Column
from jaxeco.errors import DataError
from jaxeco.io.names import label, match_column
from jaxeco.io.tables.table import read_table
from jaxeco.io.values import as_numbers, as_pandas, refuse

MAX_TIMES = 2_000
_FEWEST_COUNTS = 3


class RateGrid(NamedTuple):
    """What a rate's formula reads. The step from one time to the next has the earlier one's."""

    by_time: pd.DataFrame  # NaN where it is not known
    given: tuple[str, ...] = ()  # the columns that the user set
    # For one share of several: the columns that tell its rivals' logits apart, a row for each.
    outcomes: pd.DataFrame | None = None
    words: str = ""  # whose it is, if a member's

    def cells(self, table: pd.DataFrame) -> Cells:
        """Over the rows of a table like `by_time`, and then over any outcomes."""
        cells = Cells.from_frame(table, "time")
        if self.outcomes is None:
            return cells
        own = {str(name): Column(x, ("outcome",)) for name, x in self.outcomes.items()}
        return Cells({**cells.axes, "outcome": self.outcomes.index}, {**cells.columns, **own})

    @property
    def fitted(self) -> Cells:
        return self.cells(self.by_time.iloc[:-1])


@dataclass(frozen=True, eq=False)
class PopulationRecords:
    table: pd.DataFrame  # with a row for every time from the first to the last, and those as index
    count: str
    time: str
    grids: Mapping[str, RateGrid]
    local: bool = False

    @classmethod
    def read(cls, table: Any, count: str, time: str) -> Self:
        table = as_pandas(pd.DataFrame(table) if isinstance(table, Mapping) else table)
        table = (table if isinstance(table, pd.DataFrame) else read_table(table)).rename(
            columns=str
        )
        if table.index.name is not None and table.index.name not in table:
            table = table.reset_index()
        count, time = (
            match_column(x, list(table), k) for k, x in (("count", count), ("time", time))
        )
        times = as_numbers(table[time], lambda at: f"{time}, row {at + 1}")
        problem = "is not a whole number, such as a year. Number the times."
        refuse(~(np.floor(times) == times), times, lambda at: f"{time}, row {at + 1}", problem)
        repeated = pd.Index(times).duplicated()
        refuse(repeated, times, lambda at: time, "has two rows. Give each time one count.")
        counts = as_numbers(table[count], lambda at: f"{count}, {time} {label(times[at])}")
        if np.isfinite(counts).sum() < _FEWEST_COUNTS:
            raise DataError(f"{count} needs at least {_FEWEST_COUNTS} counts. Check the column.")
        if np.ptp(times) >= MAX_TIMES:
            raise DataError(
                f"{time} runs from {times.min():.0f} to {times.max():.0f}, past the limit of "
                f"{MAX_TIMES:,} steps. Check for a slip, or number the times from 1."
            )
        every = pd.Index(np.arange(times.min(), times.max() + 1).astype(int), name="time")
        table = table.assign(**{count: counts}).set_axis(times.astype(int)).reindex(every)
        return cls(table.assign(**{time: every}), count, time, {})

    @property
    def times(self) -> pd.Index:
        return self.table.index

    @property
    def counts(self) -> Float[np.ndarray, " times"]:
        return self.table[self.count].to_numpy(float)

    def place(self, position: int) -> str:
        return f"{self.count}, {self.time} {self.times[position]}"

    def with_counts(self, counts: Float[np.ndarray, " times"]) -> Self:
        kept = np.where(np.isnan(self.counts), np.nan, counts)
        return replace(self, table=self.table.assign(**{self.count: kept}))

    def as_local(self) -> Self:
        raise DataError("local_rows takes a Survey, CaptureHistories or Transects.")

    def state(self) -> dict[str, Any]:
        raise NotImplementedError("the table is saved among the constructor's arguments")

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        raise NotImplementedError("the table is saved among the constructor's arguments")


@as_dataset.register
def _as_table(records: PopulationRecords) -> pd.DataFrame:
    return records.table.reset_index(drop=True)
