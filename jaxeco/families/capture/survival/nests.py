"""Nest survival: the daily chance that a nest lasts, from visits that are days apart."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxeco.core.about import About
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.records import CaptureRecords, Codes
from jaxeco.data.cells import Cells, Column
from jaxeco.families.capture import lives
from jaxeco.families.capture.periods import survival_in_words
from jaxeco.families.capture.survival import watched
from jaxeco.families.capture.survival.watched import Mask, Watch, Watched
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.io.values import as_numbers
from jaxeco.model import Model


@dataclass(frozen=True)
class NestSurvival(Watched):
    units = "nests"

    def about(self, data: CaptureRecords) -> About:
        return About(
            "Nest survival",
            "A nest may fail on any day, and each visit shows whether it is still active. "
            "Visits do not change its chances.",
            (papers.NESTS,),
            quantities=survival_in_words(data),
        )

    def _watch(self, data: CaptureRecords) -> Watch:
        active, failed = data.codes == 1, (data.codes == 2).any(1, keepdims=True)
        failing = failed & (np.isnan(data.codes) | (data.codes == 2))
        return Watch(active[:, :-1] & active[:, 1:], failing[:, 1:])

    def _cells(self, data: CaptureRecords) -> Cells:
        cells = data.cells.take("occasion", np.arange(len(data.intervals)))
        asked = "nestage" in map(str.casefold, self.columns)
        if not asked or cells.has("NestAge"):
            return cells
        start = as_numbers(cells.units.column("AgeDay1", "NestAge"), cells.units.place)
        age = pd.Series((start[:, None] + np.arange(cells.shape[1])).ravel())
        return replace(cells, columns={**cells.columns, "NestAge": Column(age, (*cells.axes,))})

    def _clock(self, watch: Watch) -> Int[np.ndarray, "units intervals"]:
        return watch.duration

    def _codes(
        self,
        rng: np.random.Generator,
        data: CaptureRecords,
        source: Int[np.ndarray, " units"],
        planned: Mask,
        death: Int[np.ndarray, " units"],
    ) -> Codes:
        """Visits are evenly spaced, and one is on the last day that the real nest was active.

        The data show their spacing only for nests that failed, so the others borrow it from those.
        """
        gaps, active = self._watch(data).failing.sum(1), data.codes[source] == 1
        borrowed = gaps[lives.pick(rng, data.freq * (gaps > 0), len(source))] if gaps.any() else 1
        gap, found = np.where(gaps[source] > 0, gaps[source], borrowed), active.argmax(1)
        anchor, end = found + active.sum(1) - 1, found + planned.sum(1)
        visit = anchor + (death - anchor) // gap * gap
        failed = death < planned.shape[1]
        last = np.where(failed, np.maximum(visit, found), end)[:, None]
        checked = np.where(failed, np.minimum(visit + gap, end), end)[:, None]
        day = np.arange(active.shape[1])
        lived = (day >= found[:, None]) & (day <= last)
        return np.where((day > last) & (day <= checked), np.where(day == checked, 2, np.nan), lived)

    def drop(self, data: CaptureRecords, part: str, cells: np.ndarray) -> CaptureRecords:
        """Only a nest that lacks a covariate throughout can go."""
        return data.without(np.asarray(cells.any(1) & (cells >= self._watch(data).followed).all(1)))


@constructor(CaptureHistories, ("nests",))
def nest_survival(
    nests: CaptureHistories,
    survival: str = "~ 1",
    *,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Daily nest survival. A nest found on day i, last active on j and last checked on k has

        L = S_i ... S_j-1,  times 1 - S_j ... S_k-1 if it failed.

    Formulas can use the day as the factor `time`, or as the number `Time`, which is 0 on day 1.
    Given a covariate `AgeDay1`, the nest's age on day 1, `NestAge` is its age on each day.
    `predict("cumulative_survival", newdata)` is the running product of S down the rows, one for
    each day; with no `newdata`, it is over the days on which each nest was watched.

    Args:
        nests: From `read_mark` or `CaptureHistories`, with `kind="nests"`.
        survival: The formula for logit S.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out the nests whose own covariates are missing.
        hold: Real values to hold, by part and condition, as `{"survival": {"time == 1": 1}}`.

    Examples:
        >>> import jaxeco as je
        >>> table = {"FirstFound": [1, 2], "LastPresent": [13, 9], "LastChecked": [13, 10]}
        >>> nests = je.CaptureHistories(table | {"Fate": [0, 1]}, freq=10, kind="nests")
        >>> fit = je.nest_survival(nests).mle()
        >>> fit.predict("survival", {"time": [1]})["estimate"].round(2).item()
        0.95
    """
    return watched.build(NestSurvival, records_of(nests), survival, priors, missing, hold)
