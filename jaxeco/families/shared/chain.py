"""A hidden Markov chain in NumPy, from which occupancy and captures are simulated and checked.

    P(z_first) = initial,    P(z_t+1 | z_t) = transition_t,    P(y_t | z_t) = emission_t

Chances that fall short of 1 leave the rest to death, and to the event 0, of not being seen.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

Rows = Int[np.ndarray, " n"]
MArray = Float[np.ndarray, "2 releases recaptures"]


class HiddenMarkov(NamedTuple):
    """A row is a site or an animal. With `emission`, it is known to be seen at its `first` time."""

    initial: Float[np.ndarray, "rows states"]
    transition: Float[np.ndarray, "rows steps states states"]
    emission: Float[np.ndarray, "rows times states events"] | None = None  # of events 1, 2, ...
    first: Any = 0  # of every row, or of each

    @property
    def times(self) -> range:
        return range(self.transition.shape[1] + 1)

    def begins(self, rows: Any, t: int) -> Bool[np.ndarray, "n 1"]:
        return np.broadcast_to(self.first == t, len(self.initial))[rows, None]

    def step(self, before: np.ndarray, rows: Any, t: int) -> Float[np.ndarray, "n states"]:
        """The chance of each state at time t, from those at the time before."""
        after = np.einsum("nr,nrs->ns", before, self.transition[rows, t - 1]) if t else 0
        return np.where(self.begins(rows, t), self.initial[rows], after)

    def sightings(self, rows: Any, t: int) -> Float[np.ndarray, "n states events"]:
        """The chance of each event at time t, in each state. Event 0 comes first."""
        assert self.emission is not None
        chances, begins = self.emission[rows, t], self.begins(rows, t)[..., None]
        seen = chances.sum(2, keepdims=True)
        chances = chances / np.where(begins, np.maximum(seen, 1e-300), 1)
        return np.concatenate([np.where(begins, 0, np.maximum(1 - seen, 0)), chances], 2)


class Events(NamedTuple):
    """Histories as events, with 0 for a time that is missing."""

    events: Int[np.ndarray, "rows times"]
    freq: Float[np.ndarray, " rows"]


def with_memory(missed: HiddenMarkov, seen: HiddenMarkov) -> HiddenMarkov:
    """One chain from two that differ only in emission: after a time with no sighting, and with one.

    Its states are theirs at a time when the animal is missed, and then theirs when it is seen.
    """
    assert missed.emission is not None
    assert seen.emission is not None
    found = np.stack([missed.emission, seen.emission], 2).sum(-1)[:, 1:, :, None]
    moves = missed.transition[:, :, None]
    moves = np.concatenate([moves * np.maximum(1 - found, 0), moves * found], -1)
    events = missed.emission + seen.emission
    events = events / np.maximum(events.sum(-1, keepdims=True), 1e-300)
    return HiddenMarkov(
        np.concatenate([0 * missed.initial, missed.initial], 1),
        moves.reshape(*moves.shape[:2], -1, moves.shape[-1]),
        np.concatenate([0 * events, events], 2),
        missed.first,
    )


def marginals(chain: HiddenMarkov) -> Float[np.ndarray, "rows times states"]:
    """The chance of each state at each time, given no observation."""
    states = [chain.initial]
    for t in chain.times:
        states.append(chain.step(states[-1], slice(None), t))
    return np.stack(states[1:], axis=1)


def expected(chain: HiddenMarkov) -> Float[np.ndarray, "rows times events"]:
    """The chance of each event at each time, from event 1 on."""
    sightings = np.stack([chain.sightings(slice(None), t) for t in chain.times], axis=1)
    return np.einsum("nts,ntse->nte", marginals(chain), sightings[..., 1:])


def draw_states(rng: np.random.Generator, chain: HiddenMarkov) -> Int[np.ndarray, "rows times"]:
    """A path for each row. One more than the last state stands for dead, and for not yet begun."""
    count, states = chain.initial.shape
    path, certain = [np.full(count, states)], np.eye(states + 1, states)
    for t in chain.times:
        reached = chain.step(certain[path[-1]], slice(None), t).cumsum(1)
        path.append((reached < rng.uniform(size=(count, 1))).sum(1))
    return np.stack(path[1:], axis=1)


def draw(
    rng: np.random.Generator, chain: HiddenMarkov, freq: Float[np.ndarray, " rows"]
) -> tuple[Rows, Events]:
    """New histories for each row's `freq` animals, in row order, with the row of each.

    Animals that have shared a fate so far are dealt out together, so the cost follows the number
    of distinct histories. The fraction in a frequency is one more animal, of that weight.
    """
    possible, (whole, fraction) = _possible(chain), np.divmod(freq, 1)
    (events, states), counts = possible.shape, np.append(whole, fraction > 0).astype(np.int64)
    rows = np.tile(np.arange(len(freq)), 2)[counts > 0]
    weight, count = np.append(np.ones(len(freq)), fraction)[counts > 0], counts[counts > 0]
    event_of, state_of = np.nonzero(possible)  # the fates, but for the last, which is death
    state, history, trail = np.full(len(rows), states), rows, []
    for t in chain.times:
        alive = chain.step(np.eye(states + 1, states)[state], rows, t)
        chances = alive[:, state_of] * chain.sightings(rows, t)[:, state_of, event_of]
        # Rounding can take a sum of chances past 1, which the generator refuses.
        dealt = rng.multinomial(count, np.pad(chances * (1 - 1e-12), ((0, 0), (0, 1))))
        parent, fate = np.nonzero(dealt)
        event, state = np.append(event_of, 0)[fate], np.append(state_of, states)[fate]
        rows, weight, count = rows[parent], weight[parent], dealt[parent, fate]
        history = pd.factorize(history[parent] * events + event)[0]
        trail.append((parent, event))
    _, at, merged = np.unique(rows * len(rows) + history, return_index=True, return_inverse=True)
    source, drawn = rows[at], np.empty((len(at), len(trail)), int)
    for t, (parent, event) in reversed(list(enumerate(trail))):
        drawn[:, t], at = event[at], parent[at]
    return source, Events(drawn, np.bincount(merged, count * weight))


def _possible(chain: HiddenMarkov) -> Bool[np.ndarray, "events states"]:
    assert chain.emission is not None
    return np.pad(chain.emission.any((0, 1)).T, ((1, 0), (0, 0)), constant_values=True)


def _filtered(
    chain: HiddenMarkov, events: Int[np.ndarray, "rows times"]
) -> Float[np.ndarray, "rows times states"]:
    """P(state | the history so far), wherever the animal was seen."""
    possible, rows, alive = _possible(chain), np.arange(len(events)), chain.initial
    known, shows_state = 1.0 * possible[events], np.append(False, possible[1:].sum(1) <= 1)
    for t in () if shows_state[1:].all() else chain.times:
        alive = chain.step(alive, rows, t) * chain.sightings(rows, t)[rows, :, events[:, t]]
        alive = np.where(shows_state[events[:, t], None], known[:, t], alive)
        alive = known[:, t] = alive / np.maximum(alive.sum(1, keepdims=True), 1e-300)
    return known


def m_array(
    chain: HiddenMarkov, histories: Events, released: Bool[np.ndarray, "rows times"], group: Rows
) -> tuple[MArray, MArray]:
    """Where each release was next seen, and the expectation of that: new marks, then the rest.

    A row is a group, and a time and event of release. A column is a time and event of recapture,
    and the last is never. `released` is true at each sighting after which the animal was let go.
    """
    events, kinds = histories.events, len(_possible(chain)) - 1
    size = chain.times[-1] * kinds
    # Sorted by time, so that the releases before any time come first.
    when, rows = np.nonzero(released[:, :-1].T)
    before = np.cumsum(events > 0, axis=1)[rows, when] > 1
    cohorts, freq = (int(group.max()) + 1) * size, histories.freq[rows]
    cohort = before * cohorts + group[rows] * size + when * kinds + events[rows, when] - 1
    alive, waiting = _filtered(chain, events)[rows, when], np.ones(len(rows), bool)
    tables = np.zeros((2, 2 * cohorts, size + 1))
    for t in chain.times[1:]:
        out = slice(np.searchsorted(when, t))
        fates = chain.step(alive[out], rows[out], t)[..., None] * chain.sightings(rows[out], t)
        alive[out], event = fates[..., 0], events[rows[out], t] * waiting[out]
        waiting[out] &= event == 0
        for k in range(kinds):
            shares = event == k + 1, fates[..., k + 1].sum(1)
            sums = [np.bincount(cohort[out], freq[out] * each, 2 * cohorts) for each in shares]
            tables[..., (t - 1) * kinds + k] = sums
    tables[..., -1] = np.maximum(np.bincount(cohort, freq, 2 * cohorts) - tables.sum(-1), 0)
    return tables[0].reshape(2, cohorts, -1), tables[1].reshape(2, cohorts, -1)
