"""Closed captures on the host: animals sorted into profiles, their simulator, and their checks.

A *profile* is all the animals with the same covariates and the same occasions of trapping. They
share their chances of capture, with each other and with the animals like them that were missed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.parts import Extra
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.keys import first_rows
from jaxeco.errors import Finding
from jaxeco.families.capture.responses import recapture
from jaxeco.kernels.closed_capture import log_caught

# The chance of capture for an animal not yet marked, and for a marked one; and if it differs, for
# one that was caught on the occasion before.
Chances = Float[np.ndarray, "classes profiles occasions states"]
_MANY_GROUPS = 6
_SLIGHT = 0.01  # of the total


class Profiles(NamedTuple):
    of: Int[np.ndarray, " animals"]
    first: Int[np.ndarray, " profiles"]  # one row of each
    trapped: Bool[np.ndarray, "profiles occasions"]
    seen: Float[np.ndarray, " profiles"]  # how many animals were caught


def number_rows(data: CaptureRecords, columns: Sequence[str], *more: np.ndarray) -> np.ndarray:
    """Numbers in order of first appearance, shared by rows that agree in all of these."""
    kind, arrays = np.zeros(len(data.freq), int), list(more)
    for name in columns:
        spans = data.cells.varies_along(name) if data.cells.has(name) else ()
        if "animal" in spans:
            codes = data.cells.over(*spans).column(name, "detection").factorize()[0]
            arrays.append(codes.reshape(len(kind), -1))
    for column in (each for array in arrays for each in array.T):
        kind = pd.factorize(kind * (len(column) * data.codes.shape[1] + 2) + column + 1)[0]
    return kind


def profiles_of(data: CaptureRecords, columns: Sequence[str]) -> Profiles:
    trapped = ~np.isnan(data.codes)
    if (blank := ~trapped.any(1)).any():  # Such a row says nothing, and joins one that is like it.
        like = pd.Series(~blank).groupby(number_rows(data, columns)).transform("idxmax")
        trapped = np.where(blank[:, None], trapped[like], trapped)
    of = number_rows(data, columns, trapped)
    first = first_rows(of, int(of.max()) + 1)
    return Profiles(of, first, trapped[first], np.bincount(of, data.freq * caught(data)))


def caught(data: CaptureRecords) -> Bool[np.ndarray, " animals"]:
    return np.asarray((data.codes > 0).any(1))


def _left(data: CaptureRecords) -> Bool[np.ndarray, "animals occasions"]:
    """Whether an animal that was lost on capture had gone by then."""
    return data.lost[:, None] & ~np.logical_or.accumulate(data.codes[:, ::-1] > 0, axis=1)[:, ::-1]


def at_risk(data: CaptureRecords) -> Bool[np.ndarray, "animals occasions"]:
    return ~np.isnan(data.codes) & caught(data)[:, None] & ~_left(data)


def loss_rates(data: CaptureRecords) -> Float[np.ndarray, " occasions"]:
    """The share of each occasion's captures that were not released."""
    captured = data.codes > 0
    last = captured & np.pad(_left(data)[:, 1:], ((0, 0), (0, 1)))
    return data.freq @ last / np.maximum(data.freq @ captured, 1e-300)


def totals(
    data: CaptureRecords, profiles: Profiles, values: Bool[np.ndarray, "animals times"]
) -> Float[np.ndarray, "profiles times"]:
    """How many animals of each profile these are true of."""
    return np.column_stack([np.bincount(profiles.of, data.freq * each) for each in values.T])


def several(extra: Extra, terms: Any) -> Extra:
    """An extra with an element for each term, or a plain number if there is just one."""
    if len(terms) == 1:
        return extra._replace(start=np.ravel(extra.start)[0])
    return extra._replace(shape=(len(terms),), terms=tuple(map(str, terms)))


def missed_extra(seen: Float[np.ndarray, " groups"], terms: Any) -> Extra:
    """N - n, for a full likelihood."""
    return several(Extra("missed", seen / 3 + 1, prior=2.0, origin=seen), terms)


def small_group_warnings(
    seen: Float[np.ndarray, "groups ..."], missed: Any, cure: str
) -> list[Finding]:
    """At a given p, a full likelihood's N is about half an animal too low in each group.

    That adds up faster than the total's standard error does, and fitting p makes it worse.
    """
    seen = seen.reshape(len(seen), -1)
    missed = np.reshape(missed, seen.shape)
    groups, size = (seen > 0).sum(0), seen + missed
    spread = np.sqrt((size * missed / np.maximum(seen, 1)).sum(0))
    bias = np.minimum(missed, 0.5).sum(0)
    if not ((groups >= _MANY_GROUPS) & (bias > spread / 2) & (bias > _SLIGHT * size.sum(0))).any():
        return []
    return [
        Finding(
            "small_groups",
            f"The total of abundance() is likely to be too low: each of {len(seen)} small groups "
            f"has an N of its own, and their errors add up. {cure}",
        )
    ]


def horvitz_thompson(
    seen: Float[np.ndarray, " cells"], log_never: Float[Array, " cells"]
) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
    """The mean and variance of the number missed: a geometric number for each animal caught."""
    log_never = jnp.where(seen > 0, log_never, -1)
    inverse = jnp.exp(-log_caught(log_never))
    mean = seen * jnp.exp(log_never) * inverse
    return mean, mean * inverse


def by_group_and_time(names: pd.Index, times: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The rows of `abundance`, and each as a sum over groups x times. All groups are "Total"."""
    if len(names) == 1:
        return times, np.eye(len(times))
    index = pd.MultiIndex.from_product([[*names, "Total"], times], names=[names.name, times.name])
    groups = np.vstack([np.eye(len(names)), np.ones(len(names))])
    return index, np.kron(groups, np.eye(len(times)))


def left_out(data: CaptureRecords) -> float:
    """How many animals have no history."""
    return float(data.freq @ np.isnan(data.codes).all(1))


def left_out_warnings(left_out: float) -> list[Finding]:
    if not left_out:
        return []
    return [
        Finding(
            "dropped",
            f"abundance() is too low: it leaves out {left_out:g} animal(s) that have no history, "
            "and the animals like them that were missed. Fill in their covariates.",
        )
    ]


def _first_capture(chances: Chances, shares: np.ndarray) -> Float[np.ndarray, "profiles fates"]:
    """The chance of each class and occasion of first capture, flat."""
    first = chances[..., 0]
    waited = np.cumprod(
        np.pad(1 - first[..., :-1], ((0, 0), (0, 0), (1, 0)), constant_values=1), -1
    )
    return np.hstack(list(shares[:, None, None] * waited * first))


def draw(
    rng: np.random.Generator,
    chances: Chances,
    shares: Float[np.ndarray, " classes"],
    data: CaptureRecords,
    profiles: Profiles,
    missed: Float[np.ndarray, " profiles"] | None,
    recorded: float = 0.0,
) -> tuple[CaptureRecords, Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """New histories, the row that each is built on, and its class or -1 if that is not `recorded`.

    With `missed`, each profile's whole population is trapped afresh. Without, each row's animals
    get new histories, given that they are caught.
    """
    fates, occasions = _first_capture(chances, shares), chances.shape[2]
    reached = fates.sum(1)
    if missed is None:
        rows = np.arange(len(data.freq))
        count = np.floor(data.freq * caught(data) + rng.uniform(size=len(rows))).astype(int)
    else:
        rows, size = profiles.first, profiles.seen + missed + rng.uniform(size=len(missed))
        count = rng.binomial(np.floor(size).astype(int), np.minimum(reached, 1))
    given = fates / np.maximum(reached, 1e-300)[:, None] * (1 - 1e-12)
    dealt = rng.multinomial(count, given[profiles.of[rows]])
    row, fate = np.divmod(np.repeat(np.arange(dealt.size), dealt.ravel()), dealt.shape[1])
    (kind, first), source = np.divmod(fate, occasions), rows[row]
    own, captured = chances[kind, profiles.of[source]], np.arange(occasions) == first[:, None]
    luck = rng.random(captured.shape)
    for t in range(1, occasions):
        again = np.where(captured[:, t - 1], own[:, t, -1], own[:, t, 1])
        captured[:, t] |= (t > first) & (luck[:, t] < again)
    removed = captured & (rng.random(captured.shape) < loss_rates(data))
    shown = (kind + 1) * (recorded > 0 and rng.random(len(kind)) < recorded)
    captured &= np.cumsum(removed, axis=1) == removed
    # A row of which nothing was caught stays as a row of zeros, so that its profile does.
    empty = np.pad(rows[count == 0, None], ((0, 0), (0, occasions + 2)))
    table = np.vstack([np.column_stack([source, removed.any(1), shown, captured]), empty])
    table, freq = np.unique(table, axis=0, return_counts=True)
    source, codes = table[:, 0], table[:, 3:]
    codes = np.where(np.isnan(data.codes[source]), np.nan, codes)
    return data.with_codes(codes, source, freq, table[:, 1] > 0), source, table[:, 2] - 1


def capture_counts(
    chances: Chances,
    shares: Float[np.ndarray, " classes"],
    data: CaptureRecords,
    profiles: Profiles,
) -> tuple[Float[np.ndarray, "3 occasions"], Float[np.ndarray, "3 occasions"]]:
    """Observed and expected, given who was caught: the animals caught 1, 2, ... times; the first
    captures on each occasion; and the recaptures on each."""
    captured, occasions = data.codes > 0, chances.shape[2]
    times = np.bincount(captured.sum(1), data.freq, occasions + 1)[1:]
    observed = [
        times,
        *(data.freq @ (captured & (recapture(captured) == k)) for k in (False, True)),
    ]
    # Over profiles, classes and the number of captures so far: those at large that were missed last
    # time, those that were caught then, and those removed.
    missed, just, gone = np.zeros((3, *chances.shape[:2], occasions + 1))
    missed[..., 0], (first, again) = shares[:, None], np.zeros((2, occasions, chances.shape[1]))
    for t, loss in enumerate(loss_rates(data)):
        hit = missed * chances[:, :, t, np.minimum(np.arange(occasions + 1), 1)]
        hit += just * chances[:, :, t, -1:]
        first[t], again[t] = hit[..., 0].sum(0), hit[..., 1:].sum((0, 2))
        missed += just - hit
        just[..., 1:] = (1 - loss) * hit[..., :-1]
        gone[..., 1:] += loss * hit[..., :-1]
    by_times = (missed + just + gone).sum(0)[:, 1:]
    weights = profiles.seen / np.maximum(by_times.sum(1), 1e-300)
    expected = [weights @ by_times, first @ weights, again @ weights]
    return np.array(observed), np.array(expected)
