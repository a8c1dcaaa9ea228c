"""Capture histories as models read them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.data import covariates
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError
from jaxeco.io.values import frozen

Codes = Float[np.ndarray, "animals occasions"]
# Each form of histories: what it is, how to ask for it, and what fits it.
_FORMS = {
    "live": ("live encounters", "kind='live' and no secondary=", "cjs or closed_capture"),
    "robust": ("a robust design", "secondary=", "robust_design, pradel or jolly_seber"),
    "live-dead": ("live-dead pairs", "kind='live-dead'", "recoveries or known_fate"),
    "nests": ("nests", "kind='nests'", "nest_survival"),
}


@dataclass(frozen=True, eq=False)
class CaptureRecords:
    cells: Cells  # animal x occasion
    codes: Codes  # 0 not seen, k for the k-th of `states`, NaN not looked for
    states: tuple[str, ...]
    freq: Float[np.ndarray, " animals"]  # positive
    lost: Bool[np.ndarray, " animals"]  # not released after the last capture
    intervals: Float[np.ndarray, " intervals"]  # live-dead pairs have one after the last occasion
    local: bool = False
    kind: str = "live"  # or "live-dead" or "nests", whose codes are in `capture_kinds`
    secondary: tuple[int, ...] = ()  # in a robust design, the number of occasions in each period

    @property
    def period(self) -> Int[np.ndarray, " occasions"]:
        """Each occasion's period, from 0. Outside a robust design, each is a period of its own."""
        counts = self.secondary or (1,) * self.codes.shape[1]
        return np.repeat(np.arange(len(counts)), counts)

    def require(self, model: str, forms: tuple[str, ...] = ("live",)) -> None:
        """Refuse histories that this model would misread."""
        if (form := "robust" if self.secondary else self.kind) not in forms:
            (have, _, models), (want, option, _) = _FORMS[form], _FORMS[forms[0]]
            raise DataError(
                f"{model} takes {want}, but the histories hold {have}. Use {models}, or read "
                f"the data with {option}."
            )

    @property
    def signed_freq(self) -> Float[np.ndarray, " animals"]:
        """As in MARK: negative for the animals that were lost on capture."""
        return np.where(self.lost, -self.freq, self.freq)

    def with_codes(
        self,
        codes: Codes,
        rows: Int[np.ndarray, " animals"] | None = None,
        freq: Float[np.ndarray, " animals"] | None = None,
        lost: Bool[np.ndarray, " animals"] | None = None,
    ) -> Self:
        """The same design with other histories. They are not checked.

        Each takes the covariates of its entry in `rows`, by default its own row. `freq` defaults
        to that row's frequency, and `lost` to no losses.
        """
        if freq is None:
            freq = self.freq if rows is None else self.freq[rows]
        return replace(
            self,
            cells=self.cells if rows is None else covariates.renumbered(self.cells, "animal", rows),
            codes=frozen(codes),
            freq=frozen(freq),
            lost=frozen(np.zeros(len(codes)) if lost is None else lost, bool),
        )

    def without(self, cells: Bool[np.ndarray, "animals ..."]) -> Self:
        """A copy in which these animals, or these occasions of theirs, count as not observed."""
        cells = np.broadcast_to(cells.reshape(len(cells), -1), self.codes.shape)
        occasions = np.arange(cells.shape[1])
        last = np.where(self.codes > 0, occasions, 0).max(axis=1)
        # If the capture at which an animal was lost goes, its later zeros must not count.
        forgotten = self.lost & cells[np.arange(len(last)), last]
        cells = cells | (forgotten[:, None] & (occasions > last[:, None]))
        return self.with_codes(np.where(cells, np.nan, self.codes), lost=self.lost & ~forgotten)

    def as_local(self) -> Self:
        return replace(self, local=True)

    def state(self) -> dict[str, Any]:
        state = {
            "cells": covariates.cells_state(self.cells),
            "codes": self.codes,
            "states": list(self.states),
            "freq": self.signed_freq,
            "intervals": self.intervals,
        }
        if self.kind != "live" or self.secondary:
            state |= {"kind": self.kind, "secondary": list(self.secondary)}
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(
            covariates.cells_from_state(state["cells"]),
            frozen(state["codes"]),
            tuple(state["states"]),
            frozen(np.abs(state["freq"])),
            frozen(state["freq"] < 0, bool),
            frozen(state["intervals"]),
            kind=state.get("kind", "live"),
            secondary=tuple(map(int, state.get("secondary", ()))),
        )
