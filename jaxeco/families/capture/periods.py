"""Occasions within periods. Outside a robust design, each occasion is a period of its own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.core.links import LOGIT
from jaxeco.core.parts import Part
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells, Column
from jaxeco.data.keys import counting
from jaxeco.effects.effect import array_module
from jaxeco.formula import trends


def members(data: CaptureRecords) -> Bool[np.ndarray, "occasions periods"]:
    return np.eye(data.period[-1] + 1, dtype=bool)[data.period]


def _sample(data: CaptureRecords) -> Int[np.ndarray, " occasions"]:
    """Each occasion's place within its period, from 0."""
    return np.arange(len(data.period)) - np.searchsorted(data.period, data.period)


def cells_of(data: CaptureRecords, *, samples: bool = True) -> Cells:
    """Animals x occasions, with the trend `Time`; in a robust design, `period` and `sample` too."""
    factors = {"period": data.period} | ({"sample": _sample(data)} if samples else {})
    built_in = {
        name: Column(pd.Series(pd.Categorical(values + 1)), ("occasion",))
        for name, values in factors.items()
        if data.secondary and not data.cells.has(name)
    }
    elapsed = Column(pd.Series(np.append(0, data.intervals.cumsum())), ("occasion",))
    built_in |= trends.offer(data.cells, Time=elapsed)
    return replace(data.cells, columns={**built_in, **data.cells.columns})


def pooled(data: CaptureRecords) -> CaptureRecords:
    """Histories with an occasion for each period, whose covariates are those of its last."""
    ends, member = np.flatnonzero(np.diff(data.period, append=-1)), members(data)
    cells = cells_of(data, samples=False).take("occasion", ends)
    if data.secondary:
        cells = replace(cells, axes={**cells.axes, "occasion": counting(len(ends))})
    codes = np.where(~np.isnan(data.codes) @ member, (data.codes > 0) @ member, np.nan)
    return replace(
        data, cells=cells, codes=codes, intervals=data.intervals[ends[:-1]], secondary=()
    )


def layout(data: CaptureRecords) -> Int[np.ndarray, "samples periods"]:
    """The occasions of each period. A short period is filled out with occasion 0."""
    return arranged(data, np.arange(len(data.period))[None])[0]


def arranged(data: CaptureRecords, values: np.ndarray) -> np.ndarray:
    """Rows x occasions as rows x samples x periods, with 0 where a period has ended."""
    sample = _sample(data)
    found = np.zeros((len(values), sample.max() + 1, data.period[-1] + 1), values.dtype)
    found[:, sample, data.period] = values
    return found


def log_survival(logit: Any, intervals: Any) -> Any:
    """Over whole intervals, from the logit per unit of time. For NumPy and JAX alike."""
    return -intervals * array_module(logit).logaddexp(0, -logit)


def durations(cells: Cells, intervals: Float[np.ndarray, " intervals"]) -> np.ndarray:
    """The intervals, along a grid's occasions, which may end before they do."""
    own = intervals[: len(cells.axes["occasion"])]
    return own.reshape([-1 if axis == "occasion" else 1 for axis in cells.axes])


def survival_part(
    cells: Cells, used: np.ndarray, intervals: Float[np.ndarray, " intervals"], chance: float = 0.5
) -> Part:
    """Whatever the unit of time, it starts from this chance of surviving a typical interval."""
    centre = float(LOGIT.forward(chance ** (1 / np.median(intervals))))
    return Part(LOGIT, cells, used, centre, durations=durations(cells, intervals))


def host_chance(logit: np.ndarray) -> np.ndarray:
    """The probability, and 0 where it is not known."""
    return np.nan_to_num(LOGIT.inverse(logit))


def host_survival(logit: np.ndarray, data: CaptureRecords) -> Float[np.ndarray, "animals ..."]:
    """The chance of living through each interval, and 0 where it is not known."""
    intervals = data.intervals.reshape(-1, *[1] * (logit.ndim - 2))
    return np.exp(log_survival(np.nan_to_num(logit, nan=-np.inf), intervals))


def survival_in_words(data: CaptureRecords) -> dict[str, str]:
    uneven = (data.intervals != 1).any()
    return {"survival": "survival probability per unit of time"} if uneven else {}
