"""Spatial captures as a program's arrays: how often each animal met each round and setting."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.core.observed import Observed, Shared
from jaxeco.data.spatial.masks import Mask, distances
from jaxeco.data.spatial.records import SpatialRecords, Trapping
from jaxeco.families.capture import responses
from jaxeco.families.capture.spatial.layout import FEWER, Layout, tally
from jaxeco.io.values import check_size

_FEWEST_SLOTS = 32
Entries = tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"], Float[np.ndarray, " n"]]


class Exposure(NamedTuple):
    """`tallies` counts the seasons and the rounds; the slots, the rows of `capture_terms`."""

    distance: Shared[Float[Any, "traps points"]]
    log_area: Shared[Float[Any, ""]]
    trap: Shared[Int[Any, " settings"]]
    detection_cell: Shared[Int[Any, " settings"]]
    scale_cell: Shared[Int[Any, " settings"]]
    block: Shared[Int[Any, "blocks width"]]  # None if one block has all the settings
    effort: Shared[Float[Any, "blocks rounds width"]]
    unmarked: Shared[Float[Any, "strata classes all_rounds"]]
    season: Shared[Float[Any, "strata seasons"]]  # as an indicator
    seen: Shared[Float[Any, " strata"]] = None  # from here on, they depend on the captures
    log_orders: Shared[Float[Any, ""]] = None
    # The pairs of a setting and an effort that captures need. None is each setting in turn, and 1.
    pair_setting: Shared[Int[Any, " pairs"]] = None
    pair_effort: Shared[Float[Any, " pairs"]] = None
    # The rounds of captures in multi-catch traps, if the animal's own history changes some rivals:
    # each is a sum over the usual rounds and then the pairs.
    own_columns: Shared[Int[Any, "own_slots own_rounds"]] = None
    own_values: Shared[Float[Any, "own_slots own_rounds"]] = None
    stratum: Int[Any, " animals"] = None
    tallies: Float[Any, "terms classes animals"] = None
    columns: Int[Any, "slots classes animals"] = None
    values: Float[Any, "slots classes animals"] = None
    allowed: Bool[Any, "classes animals"] = None
    constant: Float[Any, " animals"] = None
    caught: Bool[Any, " animals"] = None


class Animals(NamedTuple):
    stratum: Int[np.ndarray, " animals"]  # may be -1 for one with no capture
    allowed: Bool[np.ndarray, "animals classes"]


def _room(count: int) -> int:
    """Spare places let simulated data share a program."""
    grain = max(64, 2 ** (count.bit_length() - 3))
    return grain * (count // grain + 1)


def _in_slots(
    entries: list[Entries], rows: int
) -> tuple[Int[np.ndarray, "rows slots"], np.ndarray]:
    """The columns and values of a matrix for `sparse.product`. Entries in one place add up."""
    row, column, value = map(np.concatenate, zip(*entries, strict=True))
    width = column.max(initial=0) + 1
    place, which = np.unique(row * width + column, return_inverse=True)
    row, column = np.divmod(place, width)
    slot, slots = np.arange(len(row)) - np.searchsorted(row, row), _FEWEST_SLOTS
    while slots <= slot.max(initial=0):
        slots *= 4
    columns, values = np.zeros((rows, slots), np.int32), np.zeros((rows, slots))
    columns[row, slot], values[row, slot] = column, np.bincount(which, value)
    return columns, values


def _log_orders(data: SpatialRecords) -> float:
    """The sum of log n_h!, where n_h animals of one season have the history h."""
    from scipy.special import gammaln

    own = np.split(data.captures[1:].T, data.times_caught.cumsum()[:-1])
    histories = [
        (*each, x.tobytes()) for *each, x in zip(data.season, data.lost, own, strict=True) if x.size
    ]
    return float(
        gammaln(np.bincount(pd.factorize(pd.Series(histories, dtype=object))[0]) + 1).sum()
    )


def shared_arrays(trapping: Trapping, layout: Layout, mask: Mask) -> Exposure:
    most = max(layout.block.shape[1], layout.rounds, len(trapping.xy))
    check_size((most, len(mask.table)), "spatial_capture", f"Use a larger spacing=, or {FEWER}")
    return Exposure(
        distances(trapping.xy, mask.xy),
        np.log(mask.cell_area),
        layout.trap,
        layout.cell["detection"],
        layout.cell["scale"],
        None if layout.whole else layout.block,
        layout.effort,
        layout.unmarked,
        np.eye(len(trapping.seasons))[layout.season],
    )


def _returns(data: SpatialRecords) -> Int[np.ndarray, "3 n"]:
    """Each animal, occasion and trap at which it was at risk from a trap that had caught it."""
    animal, occasion, trap = data.captures
    first = np.unique(animal * len(data.trapping.xy) + trap, return_index=True)[1]
    animal, occasion, trap = data.captures[:, first]
    is_set = data.trapping.effort[data.season[animal], :, trap] > 0
    later = np.arange(is_set.shape[1]) > occasion[:, None]
    which, when = np.nonzero(is_set & later & data.at_risk[animal])
    return np.array([animal[which], when, trap[which]])


def _pairs(
    layout: Layout, setting: Int[np.ndarray, " n"], effort: Float[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " pairs"] | None, np.ndarray | None, Int[np.ndarray, " n"]]:
    """The two fields of `Exposure`, and which of the pairs each of these is."""
    plain = bool((effort == 1).all())
    if layout.whole and plain:
        return None, None, setting
    pairs, which = np.unique(np.column_stack([setting, effort]), axis=0, return_inverse=True)
    pairs = np.pad(pairs, ((0, _room(len(pairs)) - len(pairs)), (0, 0)))
    return pairs[:, 0].astype(int), None if plain else pairs[:, 1], which.ravel()


def _own_rounds(
    obs: Exposure, rounds: Int[np.ndarray, " captures"], changes: Entries, count: int
) -> tuple[Exposure, Int[np.ndarray, " captures"]]:
    """With the distinct rounds that the captures had, and which of them each had.

    Each change names its capture, or has -1 for an occasion without one.
    """
    capture, pair, effort = (each[changes[0] >= 0] for each in changes)
    usual = np.arange(len(rounds)), rounds, np.ones(len(rounds))
    columns, values = _in_slots([usual, (capture, count + pair, effort)], len(rounds))
    table, kind = np.unique(np.c_[columns, values], axis=0, return_inverse=True)
    columns, values = np.split(np.pad(table, ((0, _room(len(table)) - len(table)), (0, 0))).T, 2)
    return obs._replace(own_columns=columns.astype(np.int32), own_values=values), kind.ravel()


def _pooled(obs: Exposure, met: np.ndarray) -> tuple[Exposure, np.ndarray]:
    """Rounds that all animals meet in the same proportions, as one with the sum of their efforts.

    That is exact if traps do not compete, since only an animal's whole exposure then matters.
    """
    rounds = met.shape[-1]
    counts = np.vstack([obs.unmarked.reshape(-1, rounds), met.reshape(-1, rounds)]).T
    most = np.maximum(counts.max(1), 1)
    kind = pd.factorize(pd.Series([each.tobytes() for each in counts / most[:, None]]))[0]
    room = 1
    while room <= kind.max():
        room *= 4
    if room >= rounds:
        return obs, met
    member = np.eye(room)[kind]
    mean = member / most[:, None] / np.maximum(member.sum(0), 1)
    effort = (member.T * most) @ obs.effort
    return obs._replace(effort=effort, unmarked=obs.unmarked @ mean), met @ mean


def observe(data: SpatialRecords, animals: Animals, layout: Layout, mask: Mask) -> Observed:
    from scipy.special import gammaln

    trapping, (count, classes) = data.trapping, animals.allowed.shape
    obs, stratum = shared_arrays(trapping, layout, mask), animals.stratum.clip(0)
    check_size((count, classes, len(mask.table)), "spatial_capture", "Use a larger spacing=.")
    check_size((count, classes, layout.rounds), "spatial_capture", FEWER.capitalize())
    state = 1 * responses.recapture(data.caught_on) + responses.caught_last(data.caught_on)
    rounds = np.take_along_axis(layout.round[stratum], state[:, None, :, None], 3)[..., 0]
    rounds = np.where(data.at_risk[:, None], rounds, -1)

    def by_class(events: np.ndarray, here: Any) -> tuple[np.ndarray, ...]:
        """Each event in each class that its animal may be of: row, occasion, setting, effort."""
        which, kind = np.nonzero(animals.allowed[events[0]])
        animal, occasion, trap = events[:, which]
        here = np.broadcast_to(here, events.shape[1])[which]
        at = stratum[animal], kind, occasion, trap, state[animal, occasion], here
        effort = trapping.effort[data.season[animal], occasion, trap]
        return animal * classes + kind, occasion, layout.settings(*at), effort

    returns = _returns(data) if layout.by_trap else np.zeros((3, 0), int)
    shape = count, *trapping.effort.shape[1:]
    here = np.isin(*(np.ravel_multi_index(tuple(each), shape) for each in (data.captures, returns)))
    row, occasion, setting, effort = by_class(data.captures, here)
    # At a trap that has caught the animal, one setting's hazard takes the place of another's.
    changed_row, when, changed, change = np.hstack(
        [np.array(by_class(returns, k)) * [[1], [1], [1], [2 * k - 1]] for k in range(2)]
    )
    changed_row, when = changed_row.astype(int), when.astype(int)
    efforts = np.ones(len(row) + len(changed))
    if trapping.detector == "proximity":
        efforts[: len(row)] = effort
    pair_setting, pair_effort, pair = _pairs(layout, np.r_[setting, changed].astype(int), efforts)
    obs = obs._replace(pair_setting=pair_setting, pair_effort=pair_effort)
    pairs = len(layout.trap if pair_setting is None else pair_setting)
    check_size((pairs, len(mask.table)), "spatial_capture", f"Use a larger spacing=, or {FEWER}")
    pair, changed = pair[: len(row)], pair[len(row) :]
    entries = [(row, pair, np.ones(len(row))), (changed_row, pairs + changed, -change)]
    if trapping.detector == "multi":
        own = rounds.reshape(count * classes, -1)[row, occasion]
        if layout.by_trap:
            times = state.shape[1]
            capture = pd.Index(row * times + occasion).get_indexer(changed_row * times + when)
            obs, own = _own_rounds(obs, own, (capture, changed, change), layout.rounds)
        entries.append((row, pairs * (1 + layout.by_trap) + own, np.ones(len(row))))
    columns, values = (x.reshape(count, classes, -1) for x in _in_slots(entries, count * classes))

    animal, occasion, trap = data.captures
    effort, caught = trapping.effort[data.season[animal], occasion, trap], data.times_caught > 0
    constant = np.bincount(animal, np.log(effort), count).astype(float)
    if trapping.detector == "count":
        distinct, repeats = np.unique(data.captures, axis=1, return_counts=True)
        constant -= np.bincount(distinct[0], gammaln(repeats + 1), count)
    met = tally(rounds, layout.rounds)
    if trapping.detector != "multi" and layout.whole:
        obs, met = _pooled(obs, met)
    season = np.eye(len(trapping.seasons))[data.season, None].repeat(classes, 1)
    obs = obs._replace(
        seen=np.bincount(stratum, caught, len(layout.season)).astype(float),
        log_orders=np.array(_log_orders(data)),
        stratum=stratum,
        tallies=np.concatenate([season, met], -1).swapaxes(1, 2),
        columns=columns.swapaxes(1, 2),
        values=values.swapaxes(1, 2),
        allowed=animals.allowed,
        constant=constant,
        caught=caught,
    )
    return Observed.of(obs, 1.0 * caught)
