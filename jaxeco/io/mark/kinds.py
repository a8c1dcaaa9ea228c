"""Telling apart the kinds of data that MARK keeps in .inp files.

Most files do not state their kind, and the same digits mean different things in each.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.errors import DataError

KINDS = ("live", "counts", "live-dead", "recovery-matrix", "nests")
READABLE = (*KINDS, "known-fate")
BLOCKS = ("recovery-matrix", "nests", "known-fate")  # a heading, then numbers, for each group
DESCRIPTIONS = {
    "live": "live encounters, one character for each occasion",
    "counts": "counts, two digits for each visit",
    "live-dead": "live-dead pairs (known fate or dead recoveries), two characters an occasion",
    "recovery-matrix": "a recovery matrix",
    "nests": "nest survival records",
    "known-fate": "known fate totals",
    "two-species": "two-species occupancy, two characters for each visit",
    "mark-resight": "mark-resight data",
    "barker": "live-dead pairs with resightings, states or a robust design",
}

# The data types of `proc chmatrix` that are not one character for each live encounter.
_ETYPES = {
    "counts": "occupr(?:poisson|negbin)",
    "barker": "(?:rd|ms)?bark.*|(?:rd|ms).*dead",
    "live-dead": ".*dead|both|known|brownie|burnhamld.*",
    "nests": "nest",
    "two-species": ".*2sp.*",
    "mark-resight": ".*(?:poisson|normal)mr.*",
}
_HEADINGS = {
    "recovery-matrix": r"recovery\s+matrix",
    "nests": r"nest\s+survival",
    "known-fate": r"known\s+fate",
    "mark-resight": r"(?:un)?marked\s+(?:seen|unidentified|superpopulation)|known\s+marks",
}


class Guess(NamedTuple):
    kind: str
    sure: bool


def no_model(where: str, kind: str) -> DataError:
    return DataError(
        f"{where} holds {DESCRIPTIONS[kind]}, for which jaxeco has no model. Fit these data in "
        "MARK."
    )


def of_etype(etype: str) -> str:
    matches = (kind for kind, names in _ETYPES.items() if re.fullmatch(names, etype.lower()))
    return next(matches, "live")


def of_heading(statement: str) -> str | None:
    """The kind that a line such as "recovery matrix group=1" announces."""
    for kind, words in _HEADINGS.items():
        if re.match(rf"(?:{words})(?:\s+group\b|$)", statement, re.IGNORECASE):
            return kind
    return None


def of_layout(records: Sequence[Sequence[str]]) -> str | None:
    """A recovery matrix or nests whose heading is lost. Neither begins with a history."""
    if len(records) < 3 or not all(re.fullmatch("[0-9]{1,6}", each[0]) for each in records):
        return None
    widths = np.array([len(each) for each in records])
    if widths[0] > 2 and (np.diff(widths[:-1]) == -1).all() and widths[-1] == len(widths) - 1:
        return "recovery-matrix"
    if widths.min() < 5 or not all(re.fullmatch("[0-9]{1,3}", x) for r in records for x in r[:4]):
        return None
    found, alive, checked, fate = np.array([each[:4] for each in records], dtype=int).T
    dated = (found >= 1) & (found <= alive) & (alive <= checked) & (fate <= 1)
    return "nests" if (dated & ((fate == 1) == (alive < checked))).all() else None


def of_histories(characters: np.ndarray, freq: Float[np.ndarray, " records"]) -> Guess | None:
    """What histories hold, if their characters (records x places) seem to come in pairs."""
    length = characters.shape[1]
    if length % 2 or length < 4:
        return None
    strings = np.ascontiguousarray(characters, dtype="U1").view(f"U{length}").ravel()
    codes, distinct = pd.factorize(strings.astype(object))
    animals = np.bincount(codes, np.abs(freq))
    cells = np.array(distinct, dtype=f"U{length}").view("U1").reshape(-1, length)
    return _live_dead(cells[:, ::2], cells[:, 1::2], animals) or _counts(cells, animals)


def _live_dead(live: np.ndarray, dead: np.ndarray, animals: np.ndarray) -> Guess | None:
    """In pairs, a history opens in a first place, and nothing follows a 1 in a second place."""
    # In Barker's model, a 2 in the second place is a sighting alive between occasions.
    if not np.isin(dead, ["0", "1", "2"] if np.isin(live, ["0", "1"]).all() else ["0", "1"]).all():
        return None
    alive, died, reported = ~np.isin(live, ["0", ".", "-"]), dead == "1", dead != "0"
    buried = died.cumsum(axis=1) > died
    unmarked = alive.cumsum(axis=1) == 0
    if unmarked[:, -1].any() or (reported & unmarked).any() or (buried & (alive | reported)).any():
        return None
    pairs = live.shape[1]
    if len(animals) < 2 or animals.sum() * pairs < 30 or not (died.any() or pairs > 2):
        return None
    # One cohort that is seldom seen again could give this pattern by chance.
    varied = len(set(alive.argmax(axis=1))) > 2 or (alive.sum(axis=1) > 2).sum() > 2
    return Guess("live-dead", bool(len(animals) >= 10 and died.any(axis=1).sum() > 2 and varied))


def _counts(cells: np.ndarray, sites: np.ndarray) -> Guess | None:
    """In counts, the tens and the units use the digits very differently."""
    missing = np.isin(cells, [".", "-"])
    digits = (cells >= "0") & (cells <= "9")
    if not (digits | missing).all() or (missing[:, ::2] != missing[:, 1::2]).any():
        return None
    made = digits[:, ::2]
    weights = np.broadcast_to(sites[:, None], made.shape)[made]
    values = cells.view(np.uint32).astype(int) - ord("0")
    tens, units = (np.bincount(values[:, k::2][made], weights, 10) for k in (0, 1))
    if not tens[1:].any():
        if len(sites) < 3 or units[1:].sum() < (4 if units[2:].any() else 10):
            return None
        return Guess("counts", bool(units[1:].sum() >= 20 and units[2:].any()))
    # Pearson's statistic for equal use of the digits. With 9 degrees of freedom, 30 is rare.
    statistic = ((tens - units) ** 2 / np.maximum(tens + units, 1)).sum()
    apart = np.abs(tens - units).sum() / (2 * tens.sum())
    wider = np.count_nonzero(units) > max(int(np.count_nonzero(tens)), 3)
    likely = wider and (statistic > 30 or apart > 0.7) and apart > 0.25 and tens.sum() >= 12
    return Guess("counts", False) if likely else None
