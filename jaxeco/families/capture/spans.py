"""When each marked animal was under study, and what follows from that for its covariates."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells, Column
from jaxeco.formula import trends

Mask = Bool[np.ndarray, "animals occasions"]


class Spans(NamedTuple):
    """When each animal was under study. Occasions count from 0."""

    first: Int[np.ndarray, " animals"]  # past the end for one that was never caught
    last: Int[np.ndarray, " animals"]  # the occasion of its loss, or the final one
    seen: Mask
    looked: Mask  # after `first`, up to `last`, and not missing

    @classmethod
    def of(cls, data: CaptureRecords) -> "Spans":
        seen = data.codes > 0
        occasion = np.arange(seen.shape[1])
        first = np.where(seen.any(1), seen.argmax(1), len(occasion))
        last = occasion[-1] - np.where(data.lost, seen[:, ::-1].argmax(1), 0)
        within = (occasion > first[:, None]) & (occasion <= last[:, None])
        return cls(first, last, seen, within & ~np.isnan(data.codes))

    @property
    def occasion(self) -> Int[np.ndarray, " occasions"]:
        return np.arange(self.seen.shape[1])

    @property
    def marking(self) -> Mask:
        return self.occasion == self.first[:, None]

    @property
    def at_risk(self) -> Bool[np.ndarray, "animals intervals"]:
        """The intervals that a marked animal had to survive to be seen again."""
        later = np.logical_or.accumulate(self.looked[:, ::-1], axis=1)[:, ::-1]
        return later[:, 1:] & (self.occasion[:-1] >= self.first[:, None])

    def releases(self, freq: Float[np.ndarray, " animals"]) -> float:
        """Those that could have led to a recapture, which are MARK's sample size."""
        return float(freq @ (self.seen[:, :-1] & self.at_risk).sum(1))

    @property
    def sign(self) -> Float[np.ndarray, "animals intervals"]:
        """At each interval's end: 1 if the animal was seen, -1 if missed, 0 if not looked for."""
        return (self.looked * (2.0 * self.seen - 1))[:, 1:]


def with_age(data: CaptureRecords, spans: Spans) -> Cells:
    """The grid of animals and occasions, with the time since marking, `age`, and its `cohort`."""
    time = np.concatenate([[0], np.cumsum(data.intervals), [np.inf]])
    age = time[:-1] - time[spans.first, None]
    # Ten intervals of 0.1 must make an age of exactly 1, for `age >= 1` and for factor(age).
    age = np.where(age < 0, np.nan, age).round(11 - int(np.log10(time[-2])))
    built_in = {"age": Column(pd.Series(age.ravel()), ("animal", "occasion"))}
    if not data.cells.has("cohort"):
        occasions = data.cells.axes["occasion"]
        cohort = pd.Categorical.from_codes(np.where(spans.seen.any(1), spans.first, -1), occasions)
        built_in["cohort"] = Column(pd.Series(cohort), ("animal",))
    elapsed = Column(pd.Series(time[:-1]), ("occasion",))
    built_in |= trends.offer(data.cells, Time=elapsed, Age=built_in["age"])
    return replace(data.cells, columns={**built_in, **data.cells.columns})


def animals_in(data: CaptureRecords, rows: Cells, mask: Any) -> Float[np.ndarray, " rows"]:
    """How many animals each row has, given a mask over the rows' first axis or first two."""
    return (mask.T * data.freq).T.ravel()[rows.positions(*list(rows.axes)[: mask.ndim])]
