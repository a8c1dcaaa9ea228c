"""Whole capture histories, arranged by periods, as programs read them."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.observed import Shared
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.families.capture import periods
from jaxeco.families.capture.profiles import Profiles
from jaxeco.families.capture.spans import Spans


class WholeHistories(NamedTuple):
    profile: Int[Any, " animals"]
    sign: Float[Any, "samples periods animals"]
    first: Int[Any, " animals"]
    last: Int[Any, " animals"]
    layout: Shared[Int[Any, "samples periods"]]
    never: Shared[Float[Any, "samples periods profiles"]]  # the signs of an animal never caught
    intervals: Shared[Float[Any, " intervals"]]
    marked: Bool[Any, "samples periods animals"] = None  # earlier in the same period
    seen: Shared[Float[Any, "..."]] = None  # for a full likelihood
    orders: Shared[Float[Any, ""]] = None

    @classmethod
    def of(
        cls,
        data: CaptureRecords,
        profiles: Profiles,
        at_risk: Bool[np.ndarray, "animals occasions"],
    ) -> Self:
        pooled = periods.pooled(data)
        spans, sign = (
            Spans.of(pooled),
            periods.arranged(data, at_risk * (2.0 * (data.codes > 0) - 1)),
        )
        never = np.moveaxis(periods.arranged(data, -1.0 * profiles.trapped), 0, -1)
        shared = periods.layout(data), never, pooled.intervals
        return cls(profiles.of, sign, spans.first, spans.last, *shared)
