"""What one unit of a user's model is, in a survey and in capture histories."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.parts import D
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.families.capture.spans import Spans, with_age

Mask = Bool[np.ndarray, "units ..."]
# What is known of a unit at one time, as the bits of a code.
_NOW, _LATER, _BEGUN, _AT_FIRST = 1, 2, 4, 8


class Layout(ABC, Generic[D]):
    """`pers` are what a part may have one value for: the unit first, the record's cells last."""

    time: ClassVar[str]  # the axis along which a record runs through time, if it has it
    pers: tuple[str, ...]
    cells: Cells

    def __init__(self, data: D) -> None:
        self.data = data

    @property
    @abstractmethod
    def y(self) -> Float[np.ndarray, "units ..."]:
        """The records as the user's distribution reads them."""

    @property
    def first(self) -> Int[np.ndarray, " units"]:
        return np.zeros(len(self.y), int)

    @property
    def times(self) -> int:
        return len(self.cells.axes.get(self.time, ()))

    def grid(self, per: str) -> Cells:
        unit = next(iter(self.cells.axes))
        if per in (unit, "visit"):
            return self.cells.units if per == unit else self.cells
        cells = self.cells.over(unit, self.time)
        return cells.take(self.time, np.arange(self.times - 1)) if per == "interval" else cells

    def observed(self, per: str) -> Mask:
        """The cells of a grid at which anything was observed."""
        made, depth = ~np.isnan(self.y), len(self.grid(per).axes)
        return np.asarray(made.any(tuple(range(depth, made.ndim))))

    def situations(self, per: str) -> Int[np.ndarray, "units times"]:
        """For a part in time: a code for each cell, on which it may turn whether it is needed."""
        now = self.observed(self.time)
        later = np.pad(np.logical_or.accumulate(now[:, :0:-1], 1)[:, ::-1], ((0, 0), (0, 1)))
        since = np.arange(self.times) - self.first[:, None]
        codes = _NOW * now + _LATER * later + _BEGUN * (since >= 0) + _AT_FIRST * (since == 0)
        return (codes * now.any(1, keepdims=True))[:, : len(self.grid(per).axes[self.time])]

    @abstractmethod
    def without(self, per: str, cells: Mask) -> D:
        """The data, less the observations that depend on these cells."""

    def _lost(self, per: str, cells: Mask) -> Mask:
        """What follows an interval depends on it."""
        if per == "interval":
            return np.pad(np.logical_or.accumulate(cells, 1), ((0, 0), (1, 0)))
        return cells


class OfSurvey(Layout[SurveyRecords]):
    time = "season"

    def __init__(self, data: SurveyRecords) -> None:
        super().__init__(data)
        self.cells = data.cells
        self.pers = ("site", *(("season", "interval") if self.times else ()), "visit")

    @property
    def y(self) -> Float[np.ndarray, "sites ..."]:
        return self.data.y

    def without(self, per: str, cells: Mask) -> SurveyRecords:
        if per == "season":  # if it is a season that was not visited, only later ones can need it
            cells = cells | self._lost("interval", (cells & ~self.observed(per))[:, :-1])
        return self.data.without(self.data.expand(self._lost(per, cells)))


class OfCaptures(Layout[CaptureRecords]):
    time = "occasion"
    pers = ("animal", "interval", "occasion")

    def __init__(self, data: CaptureRecords) -> None:
        super().__init__(data)
        self.spans = Spans.of(data)
        self.cells = with_age(data, self.spans)

    @property
    def y(self) -> Float[np.ndarray, "animals occasions"]:
        """An animal that was lost on capture is not looked for again."""
        spans = self.spans
        gone = (spans.occasion > spans.last[:, None]) | ~spans.seen.any(1, keepdims=True)
        return np.where(gone, np.nan, self.data.codes)

    @property
    def first(self) -> Int[np.ndarray, " animals"]:
        return self.spans.first % self.times

    def without(self, per: str, cells: Mask) -> CaptureRecords:
        lost = self._lost(per, cells).reshape(len(cells), -1)
        # Without its first capture an animal would seem to have been marked later.
        return self.data.without(lost | (lost & self.spans.marking).any(1, keepdims=True))
