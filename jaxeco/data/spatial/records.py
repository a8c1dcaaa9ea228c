"""Spatial captures as models read them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.data import covariates
from jaxeco.data.cells import Cells, Column
from jaxeco.data.spatial.masks import Mask, Places
from jaxeco.errors import DataError
from jaxeco.io.values import frozen

DETECTORS = ("multi", "proximity", "count", "single")


@dataclass(frozen=True, eq=False)
class Trapping:
    """Where and when the traps were set. Simulated data share this with the real."""

    cells: Cells  # season x occasion x trap
    xy: Places  # of the traps
    effort: Float[np.ndarray, "seasons occasions traps"]  # 0 where a trap was not set
    detector: str
    habitat: Mask | None
    single: bool = False  # whether the "multi" traps really hold one animal at a time

    @property
    def seasons(self) -> pd.Index:
        return self.cells.axes["season"]

    @property
    def places(self) -> Places:
        """Of the traps that were ever set."""
        return self.xy[self.effort.any((0, 1))]


@dataclass(frozen=True, eq=False)
class SpatialRecords:
    """An animal belongs to one season. One with no capture only holds a place, and counts for 0."""

    trapping: Trapping
    animals: pd.DataFrame  # `animal`, its name, and any covariates
    season: Int[np.ndarray, " animals"]
    lost: Bool[np.ndarray, " animals"]  # not released after the last capture
    captures: Int[np.ndarray, "3 captures"]  # animal, occasion and trap, sorted in that order

    @classmethod
    def of(
        cls,
        trapping: Trapping,
        animals: pd.DataFrame,
        season: np.ndarray,
        lost: np.ndarray,
        captures: np.ndarray,
    ) -> Self:
        """From captures in any order. Programs need at least one row, so none becomes one."""
        if not len(animals):
            animals, season, lost = animals.reindex([0]).assign(animal="none"), *np.zeros((2, 1))
        captures = frozen(captures[:, np.lexsort(captures[::-1])], int)
        animals = animals.reset_index(drop=True)
        return cls(trapping, animals, frozen(season, int), frozen(lost, bool), captures)

    @cached_property
    def cells(self) -> Cells:
        """The animals, each labelled with its season too if there are several."""
        seasons, names = self.trapping.seasons[self.season], pd.Index(self.animals["animal"])
        if len(self.trapping.seasons) > 1:
            names = pd.MultiIndex.from_arrays([seasons, names], names=["season", "animal"])
        table = self.animals.drop(columns="animal").assign(season=seasons)
        return Cells({"animal": names}, {x: Column(table[x], ("animal",)) for x in table})

    @property
    def times_caught(self) -> Int[np.ndarray, " animals"]:
        return np.bincount(self.captures[0], minlength=len(self.season))

    @property
    def seen(self) -> Float[np.ndarray, " seasons"]:
        """How many animals were caught."""
        return np.bincount(self.season, self.times_caught > 0, len(self.trapping.seasons))

    @cached_property
    def caught_on(self) -> Bool[np.ndarray, "animals occasions"]:
        caught = np.zeros((len(self.season), self.trapping.effort.shape[1]), bool)
        caught[self.captures[0], self.captures[1]] = True
        return caught

    @property
    def at_risk(self) -> Bool[np.ndarray, "animals occasions"]:
        to_come = np.logical_or.accumulate(self.caught_on[:, ::-1], axis=1)[:, ::-1]
        return to_come[:, :1] & (to_come | ~self.lost[:, None])

    @property
    def moved(self) -> bool:
        """Whether any animal was caught in two places."""
        steps = np.diff(self.trapping.xy[self.captures[2]], axis=0).any(1)
        return bool((steps & (np.diff(self.captures[0]) == 0)).any())

    def take(self, rows: Int[np.ndarray, " rows"]) -> Self:
        """These animals, which may repeat, numbered afresh."""
        animal, kept = np.nonzero(rows[:, None] == self.captures[0])
        animals = self.animals.take(rows).assign(animal=np.arange(1, len(rows) + 1))
        captures = np.vstack([animal, self.captures[1:, kept]])
        return self.of(self.trapping, animals, self.season[rows], self.lost[rows], captures)

    def without_animals(self, gone: Bool[np.ndarray, " animals"]) -> Self:
        """A copy in which these keep their rows, but were never caught."""
        captures = frozen(self.captures[:, ~gone[self.captures[0]]], int)
        return replace(self, captures=captures, lost=frozen(self.lost & ~gone, bool))

    def without(self, cells: Bool[np.ndarray, "seasons occasions traps"]) -> Self:
        """A copy in which these traps were not set."""
        animal, occasion, trap = self.captures
        gone = cells[self.season[animal], occasion, trap]
        if self.lost[animal[gone]].any():
            raise DataError(
                'missing="drop" would leave out a capture of an animal that was not released. '
                "Fill in the covariates of its traps and occasions."
            )
        trapping = replace(self.trapping, effort=frozen(np.where(cells, 0, self.trapping.effort)))
        return replace(self, trapping=trapping, captures=frozen(self.captures[:, ~gone], int))

    @property
    def local(self) -> bool:
        return False

    def as_local(self) -> Self:
        raise DataError("Spatial captures need each host to hold all of them. Drop local_rows.")

    def state(self) -> dict[str, Any]:
        trapping, habitat = self.trapping, self.trapping.habitat
        return {
            "cells": covariates.cells_state(trapping.cells),
            "xy": trapping.xy,
            "effort": trapping.effort,
            "detector": trapping.detector,
            "mask": habitat and {"table": habitat.table, "spacing": habitat.spacing},
            "animals": self.animals,
            "season": self.season,
            "lost": self.lost,
            "captures": self.captures,
        } | ({"single": True} if trapping.single else {})

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        mask = state["mask"]
        trapping = Trapping(
            covariates.cells_from_state(state["cells"]),
            frozen(state["xy"]),
            frozen(state["effort"]),
            state["detector"],
            mask and Mask(mask["table"], mask["spacing"]),
            state.get("single", False),
        )
        return cls.of(trapping, *(state[x] for x in ("animals", "season", "lost", "captures")))
