"""Known fates: survival of animals, such as those with radios, whose deaths are all found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxeco.core.about import About
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.kinds import live_part
from jaxeco.data.captures.records import CaptureRecords, Codes
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError
from jaxeco.families.capture.periods import survival_in_words
from jaxeco.families.capture.spans import Spans, with_age
from jaxeco.families.capture.survival import watched
from jaxeco.families.capture.survival.watched import Mask, Watch, Watched
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.model import Model


@dataclass(frozen=True)
class KnownFate(Watched):
    def about(self, data: CaptureRecords) -> About:
        return About(
            "Known fate",
            "Every death of an animal that is being followed is found. Losing track of an "
            "animal says nothing of its fate.",
            (papers.KNOWN_FATE,),
            quantities=survival_in_words(data),
        )

    def _watch(self, data: CaptureRecords) -> Watch:
        return Watch(data.codes == 1, data.codes == 2)

    def _cells(self, data: CaptureRecords) -> Cells:
        live = live_part(data)
        return with_age(live, Spans.of(live)) if len(live.intervals) else data.cells

    def _clock(self, watch: Watch) -> Int[np.ndarray, "units intervals"]:
        return np.indices(watch.survived.shape)[1]

    def _whole(self, data: CaptureRecords) -> Mask:
        return np.ones(data.codes.shape, bool)

    def _codes(
        self,
        rng: np.random.Generator,
        data: CaptureRecords,
        source: Int[np.ndarray, " units"],
        planned: Mask,
        death: Int[np.ndarray, " units"],
    ) -> Codes:
        left = death[:, None] - np.arange(planned.shape[1])
        return np.where(planned & (left >= 0), 1 + (left == 0), 0 * data.codes[source])

    def drop(self, data: CaptureRecords, part: str, cells: np.ndarray) -> CaptureRecords:
        """Each interval can go by itself, but without an animal's first its age would shift."""
        first = cells & Spans.of(data).marking
        aged = {"age", "cohort"} & set(map(str.casefold, self.columns))
        return data.without(cells | (first.any(1, keepdims=True) & bool(aged)))


@constructor(CaptureHistories, ("live-dead",))
def known_fate(
    histories: CaptureHistories,
    survival: str = "~ 1",
    *,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Survival with known fates: y_it ~ Bernoulli(S_it ^ interval_t), wherever i was followed.

    A pair is 10 for an interval that was survived, 11 for a death, and 00 where the animal was not
    followed. `predict("cumulative_survival")` gives the product of S over the whole study; with
    `newdata`, the running product down its rows, each of which is the interval that its `time`
    names, or else one unit of time. Formulas can use the factor `time`, and `age`, the time since
    the animal was first followed.

    Args:
        histories: Live-dead pairs.
        survival: The formula for logit S, per unit of time.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out the intervals whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"survival": {"time == 8": 1}}`.

    Examples:
        >>> import jaxeco as je
        >>> collars = je.CaptureHistories(
        ...     ["1100", "1011", "1010"], freq=[10, 9, 81], kind="live-dead"
        ... )
        >>> fit = je.known_fate(collars).mle()
        >>> fit.predict("cumulative_survival", {"time": [1, 2]})["estimate"].round(2).tolist()
        [0.9, 0.81]
    """
    data = records_of(histories)
    for cell in np.flatnonzero(data.codes > 2)[:1]:
        raise DataError(
            f"known_fate: {data.cells.place(int(cell))} is a death of an animal that was not being "
            "followed. Write 11 for a death, or use jaxeco.recoveries if deaths can be missed."
        )
    if data.lost.any():
        raise DataError(
            "known_fate takes no negative frequency. Write 00 once an animal is no longer followed."
        )
    return watched.build(KnownFate, data, survival, priors, missing, hold)
