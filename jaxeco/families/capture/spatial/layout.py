"""A design as the kernel needs it: traps sorted into settings, and occasions into rounds.

A *stratum* is the animals of one group in one season. An animal's *state* on an occasion is 0
until it is marked, 2 if it was caught on the occasion before, and otherwise 1.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.data.cells import Cells, Column
from jaxeco.data.spatial.masks import Mask
from jaxeco.data.spatial.records import Trapping
from jaxeco.families.capture import responses
from jaxeco.families.capture.classes import Classes
from jaxeco.families.capture.spatial.groups import Groups
from jaxeco.io.values import check_size

Columns = tuple[tuple[str, tuple[str, ...]], ...]  # what each part's formula and holds read
RESPONSES = ("recapture", "caught_last", "caught_here")
GROUPS = "animals"  # the name of their axis
FEWER = "let detection and scale vary with fewer covariates."
_MOST_SETTINGS = 1_000  # in one block, or this many times the traps:
_TIMES_THE_TRAPS = 4


class Layout(NamedTuple):
    """All that follows from the design and the formulas.

    The rounds are in blocks, each of which needs the hazards of only its own settings. They are
    numbered through all the blocks, and the round -1 has no trap set.
    """

    grids: Mapping[str, Cells]  # of detection and scale, over only the axes that each needs
    used: Mapping[str, Bool[np.ndarray, "..."]]
    cell: Mapping[str, Int[np.ndarray, " settings"]]  # flat, in each of those grids
    trap: Int[np.ndarray, " settings"]
    setting: Int[np.ndarray, "#groups seasons #occasions traps #2 #2 #2 #classes"]
    group: Int[np.ndarray, " strata"]
    season: Int[np.ndarray, " strata"]
    size: Float[np.ndarray, " strata"]  # see `Groups`
    round: Int[np.ndarray, "strata classes occasions 3"]  # where no trap has caught the animal
    block: Int[np.ndarray, "blocks width"]  # their settings
    effort: Float[np.ndarray, "blocks rounds width"]

    @property
    def rounds(self) -> int:
        return math.prod(self.effort.shape[:2])

    @property
    def whole(self) -> bool:
        """Whether one block has all the settings, in order."""
        return np.array_equal(self.block, np.arange(len(self.trap))[None])

    @property
    def by_trap(self) -> bool:
        """Whether it matters which traps have caught an animal."""
        return self.setting.shape[-2] > 1

    @property
    def unmarked(self) -> Float[np.ndarray, "strata classes rounds"]:
        """How many of each round an animal meets if it is never caught."""
        return tally(self.round[..., 0], self.rounds)

    def stratum(self, group: Any, season: Any) -> Any:
        """-1 for the group -1."""
        seasons = self.setting.shape[1]
        found = np.searchsorted(self.group * seasons + self.season, group * seasons + season)
        return np.where(group < 0, -1, found)

    def settings(
        self, stratum: Any, kind: Any, occasion: Any, trap: Any, state: Any, here: Any
    ) -> Int[np.ndarray, "..."]:
        """For animals of these classes, in these states, whom the traps have caught or not."""
        place = self.group[stratum], self.season[stratum], occasion, trap
        return _at(self.setting, *place, state > 0, state > 1, here, kind)


def tally(values: Int[np.ndarray, "*rows times"], size: int) -> Float[np.ndarray, "*rows size"]:
    """How often each value occurs in each row. -1 is left out."""
    rows = np.arange(math.prod(values.shape[:-1])).reshape(*values.shape[:-1], 1)
    counts = np.bincount((rows * size + values)[values >= 0], minlength=rows.size * size)
    return 1.0 * counts.reshape(*values.shape[:-1], size)


def _at(array: np.ndarray, *positions: Any) -> np.ndarray:
    """Indexing in which an axis of length 1 stands for one of any length."""
    return array[tuple(x * int(size > 1) for x, size in zip(positions, array.shape, strict=True))]


def density_cells(trapping: Trapping, mask: Mask) -> Cells:
    """Seasons x points. A covariate of the mask hides one of the traps."""
    seasons = trapping.cells.over("season")
    own = {str(name): Column(values, ("point",)) for name, values in mask.table.items()}
    axes = {**seasons.axes, "point": pd.MultiIndex.from_frame(mask.table[["x", "y"]])}
    return replace(seasons, axes=axes, columns={**seasons.columns, **own})


def narrowed(cells: Cells, columns: tuple[str, ...]) -> Cells:
    """The seasons, and those other axes along which these columns vary."""
    spans = {"season"}.union(*map(cells.varies_along, filter(cells.has, columns)))
    return cells.over(*(axis for axis in cells.axes if axis in spans))


def _detection_cells(trapping: Trapping, groups: Groups, classes: Classes) -> Cells:
    """The grid of `Layout.setting`, at its full size."""
    own, names = trapping.cells, groups.named(tuple(groups.table))[1]
    cells = responses.crossed(own, *RESPONSES)
    columns = {name: each for name, each in cells.columns.items() if not own.has(name)}
    columns |= {str(name): Column(each, (GROUPS,)) for name, each in groups.table.items()}
    axes = {GROUPS: names.rename(None), **cells.axes}
    return classes.crossed(replace(cells, axes=axes, columns={**columns, **own.columns}))


def _possible(trapping: Trapping) -> Bool[np.ndarray, "seasons occasions traps 2 2 2"]:
    """The traps that were set, and the histories with which an animal could meet them."""
    is_set = trapping.effort > 0
    states = responses.possible(np.asarray(is_set.any(2)))[:, :, None] & is_set[..., None, None]
    again = responses.recapture(is_set)[..., None, None] & np.array([[False], [True]])
    return np.stack([states, states & again], -1)


def _in_blocks(
    rounds: list[tuple[np.ndarray, np.ndarray]], settings: int, traps: int
) -> tuple[Int[np.ndarray, "blocks width"], np.ndarray, Int[np.ndarray, " rounds"]]:
    """From each round's settings and efforts: those of the blocks, and the rounds' numbers."""

    def gathered(most: float) -> list[tuple[set[int], list[int]]]:
        blocks: list[tuple[set[int], list[int]]] = [(set(), [])]
        for k, (own, _) in enumerate(rounds):
            if len(blocks[-1][0].union(own.tolist())) > traps or len(blocks[-1][1]) >= most:
                blocks.append((set(), []))
            blocks[-1][0].update(own.tolist())
            blocks[-1][1].append(k)
        return blocks

    blocks = [(set(range(settings)), list(range(len(rounds))))]
    if settings > max(_MOST_SETTINGS, _TIMES_THE_TRAPS * traps):
        # All blocks are padded to the longest, which so must not be far above the mean.
        blocks = gathered(2 * len(rounds) / len(gathered(math.inf)))
    width, length = (max(len(each[k]) for each in blocks) for k in range(2))
    check_size((len(blocks), length, width), "spatial_capture", FEWER.capitalize())
    block, effort = np.zeros((len(blocks), width), int), np.zeros((len(blocks), length, width))
    number = np.zeros(len(rounds), int)
    for b, (own, members) in enumerate(blocks):
        block[b, : len(own)] = ordered = sorted(own)
        for j, k in enumerate(members):
            effort[b, j, np.searchsorted(ordered, rounds[k][0])] = rounds[k][1]
            number[k] = b * length + j
    return block, effort, number


@functools.lru_cache(maxsize=8)
def layout_of(trapping: Trapping, groups: Groups, classes: Classes, columns: Columns) -> Layout:
    cells, reads = _detection_cells(trapping, groups, classes), dict(columns)
    grids = {part: narrowed(cells, reads[part]) for part in ("detection", "scale")}

    def spread(values: np.ndarray, grid: Cells) -> np.ndarray:
        """Values over a grid with fewer axes, in a form that broadcasts over all."""
        return values.reshape([len(grid.axes.get(axis, [0])) for axis in cells.axes])

    def lacking(*kept: str) -> tuple[int, ...]:
        return tuple(k for k, axis in enumerate(cells.axes) if axis not in kept)

    grid = cells.over(
        *(x for x in cells.axes if x == "trap" or any(x in y.axes for y in grids.values()))
    )
    check_size(grid.dims, "spatial_capture", FEWER.capitalize())
    possible = _possible(trapping)
    used = possible[None, ..., None].any(lacking(*grid.axes), keepdims=True)
    present = spread(groups.size > 0, cells.over(GROUPS, "season"))
    used = used & present.any(lacking(*grid.axes), keepdims=True)
    used = np.broadcast_to(used, spread(np.empty(grid.size, bool), grid).shape)
    at = np.flatnonzero(used)
    kind = trap = grid.positions("trap")[at]
    for name in filter(cells.has, (*reads["detection"], *reads["scale"])):
        own = grid.over(*cells.varies_along(name))
        codes = own.column(name, "detection").factorize()[0][grid.positions(*own.axes)[at]] + 1
        kind = pd.factorize(kind * (codes.max() + 1) + codes)[0]
    _, first, kind = np.unique(kind, return_index=True, return_inverse=True)
    setting = np.zeros(used.shape, int)
    setting.flat[at] = kind

    group, season = np.nonzero(groups.size)
    number = np.full((len(group), classes.count, trapping.effort.shape[1], 3), -1)
    known: dict[bytes, int] = {}
    rounds: list[tuple[np.ndarray, np.ndarray]] = []
    for k, state, stratum, t in np.ndindex(classes.count, 3, len(group), number.shape[2]):
        history, s = (int(state > 0), int(state > 1), 0), season[stratum]
        if len(traps := np.flatnonzero(possible[s, t, :, *history])):
            settings = _at(setting, group[stratum], s, t, traps, *history, k)
            efforts = trapping.effort[s, t, traps]
            if (key := settings.tobytes() + efforts.tobytes()) not in known:
                known[key] = len(rounds)
                rounds.append((settings, efforts))
            number[stratum, k, t, state] = known[key]
    block, effort, placed = _in_blocks(rounds, len(first), len(trapping.xy))
    return Layout(
        grids,
        {x: np.asarray(used.any(lacking(*y.axes))) for x, y in grids.items()},
        {x: grid.positions(*y.axes)[at[first]] for x, y in grids.items()},
        trap[first],
        setting,
        group,
        season,
        groups.size[group, season],
        np.append(placed, -1)[number],
        block,
        effort,
    )
