"""Masks: the square cells of ground in which an animal's activity centre may lie."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.errors import DataError
from jaxeco.io import roles
from jaxeco.io.secr import Named
from jaxeco.io.tables.table import Table
from jaxeco.io.usage import is_binary
from jaxeco.io.values import refuse

Places = Float[np.ndarray, "places 2"]
_OFF_GRID = 0.05  # of a cell, which allows for rounded coordinates
MAX_POINTS = 250_000


def coordinates(table: Table) -> Places:
    xy = table.numbers(["x", "y"])
    refuse(~np.isfinite(xy), xy, table.place("x", "y"), "is no coordinate. Give it in metres.")
    return xy


def nearest(places: Places, others: Places, k: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The distance from each place to the k-th nearest of the others, and which that is."""
    from scipy.spatial import KDTree

    distance, which = KDTree(others).query(places, [k])
    return distance[:, 0], which[:, 0]


def distances(places: Places, others: Places) -> Float[np.ndarray, "places others"]:
    return np.sqrt(sum((places[:, k, None] - others[:, k]) ** 2 for k in range(2)))


def habitat_only(mask: Named) -> Named:
    """As in secr, a column HABITAT of 0s and 1s leaves out the points that are not habitat."""
    table = mask.table
    flags = [x for x in roles.matching(table.frame, "habitat") if is_binary(table, [x])]
    if "HABITAT" in flags:
        kept = table.only(table.numbers(["HABITAT"])[:, 0] == 1)
        return Named(kept, mask.taken | {"habitat": "HABITAT"})
    cure = "Call it 'HABITAT' to leave out the points with 0, or give a covariate another name."
    roles.warn_of_unused(table.source, flags, "which points are habitat", cure)
    return mask


def _check_size(points: float, spacing: float) -> None:
    if points > MAX_POINTS:
        raise DataError(
            f"A spacing of {spacing:g} m would give the mask about {points:,.0f} points, and the "
            f"limit is {MAX_POINTS:,}. Use a larger spacing=, or a smaller buffer=."
        )


@dataclass(frozen=True, eq=False)
class Mask:
    table: pd.DataFrame  # x and y of each cell's middle, in metres, and any covariates
    spacing: float

    @cached_property
    def xy(self) -> Places:
        return self.table[["x", "y"]].to_numpy(float)

    @property
    def cell_area(self) -> float:
        """In hectares."""
        return self.spacing**2 / 1e4

    @property
    def area(self) -> float:
        return len(self.table) * self.cell_area

    @classmethod
    def read(cls, table: Table) -> Self:
        """A user's mask. Its spacing sets the area, so it must be a grid of squares."""
        if len(table.frame) > MAX_POINTS:
            raise DataError(
                f"{table.source} has {len(table.frame):,} points, and the limit is {MAX_POINTS:,}. "
                "Use larger cells, or leave out those that are far from every trap."
            )
        xy = coordinates(table)
        if len(xy) < 4:
            raise DataError(f"{table.source} has {len(xy)} point(s). Give a grid of the habitat.")
        apart = nearest(xy, xy, 2)[0]
        for row in np.flatnonzero(apart == 0)[-1:]:
            raise DataError(f"{table.source}, {table.row(row)} repeats a point. Give each once.")
        spacing, offsets, sides = float(np.median(apart)), xy - xy.min(0), []
        steps = np.empty_like(xy)
        for k in range(2):
            # Counting the steps between neighbours keeps rounding from adding up along a row.
            values, which = np.unique(offsets[:, k], return_inverse=True)
            sides.append(np.round(np.diff(values) / spacing))
            steps[:, k] = np.append(0, sides[k].cumsum())[which]
        spacing = float((offsets * steps).sum() / (steps**2).sum()) if steps.any() else spacing
        off = np.abs(offsets / spacing - steps).max(1)
        if off.max() > _OFF_GRID or any(each.any() and 1 not in each for each in sides):
            raise DataError(
                f"{table.source} is not a grid of square cells along x and y, so their area is "
                f"not known: see {table.row(int(off.argmax()))}. Resample the habitat onto one."
            )
        frame = table.frame.assign(x=xy[:, 0], y=xy[:, 1]).rename(columns=str)
        return cls(frame.reset_index(drop=True), float(f"{spacing:.9g}"))

    @classmethod
    def around(cls, traps: Places, buffer: float, spacing: float) -> Self:
        """The cells whose middles are within `buffer` of a trap."""
        _check_size(area_around(traps, buffer) / spacing**2, spacing)
        origin = (traps.min(0) + traps.max(0) + spacing) / 2
        xy = origin + spacing * _cells_near((traps - origin) / spacing, buffer / spacing)
        return cls(pd.DataFrame(xy, columns=["x", "y"]), spacing)

    def extended(self, traps: Places, inner: float, outer: float) -> Self:
        """With the cells of its grid that lie between these distances from the traps."""
        origin, spacing = self.xy[0], self.spacing
        ring = origin + spacing * _cells_near((traps - origin) / spacing, outer / spacing)
        xy = np.vstack([self.xy, ring[nearest(ring, traps)[0] > inner * (1 + 1e-9)]])
        return type(self)(pd.DataFrame(xy, columns=["x", "y"]), spacing)

    def within(self, traps: Places, buffer: float) -> Self:
        kept = nearest(self.xy, traps)[0] <= buffer
        return type(self)(self.table[kept].reset_index(drop=True), self.spacing)

    def divided(self, parts: int) -> Self:
        """Each cell as parts x parts smaller ones, which keep its covariates."""
        line = ((np.arange(parts) + 0.5) / parts - 0.5) * self.spacing
        xy = (self.xy[:, None] + np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)).reshape(
            -1, 2
        )
        table = self.table.take(np.arange(len(self.table)).repeat(parts**2))
        table = table.assign(x=xy[:, 0], y=xy[:, 1]).reset_index(drop=True)
        return type(self)(table, self.spacing / parts)

    def no_coarser_than(self, spacing: float) -> Self:
        parts = math.ceil(self.spacing / spacing - 1e-6)
        _check_size(len(self.table) * parts**2, spacing)
        return self.divided(parts)


def _cells_near(traps: Places, reach: float) -> Float[np.ndarray, "cells 2"]:
    """Whole-number points within reach. Tiles skip the empty ground between distant arrays."""
    side = max(math.ceil(reach), 1)
    ring = np.indices((3, 3)).reshape(2, -1).T - 1
    tiles = np.unique((np.unique(traps // side, axis=0)[:, None] + ring).reshape(-1, 2), axis=0)
    cells = (side * tiles[:, None] + np.indices((side, side)).reshape(2, -1).T).reshape(-1, 2)
    cells = cells[nearest(cells, traps)[0] <= reach]
    return cells[np.lexsort(cells.T)]


def area_around(traps: Places, buffer: float) -> float:
    """Roughly, the square metres within `buffer` of a trap."""
    spacing = buffer / 6
    return len(_cells_near((traps - traps.min(0)) / spacing, 6)) * spacing**2
