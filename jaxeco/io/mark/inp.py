"""Program MARK's input files."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.errors import DataError, warn
from jaxeco.io.mark import blocks, kinds
from jaxeco.io.mark.statements import Declared, statements
from jaxeco.io.tables.rows import Row
from jaxeco.io.text import decode
from jaxeco.io.values import Place, as_numbers, refuse


class Encounters(NamedTuple):
    """A row for each group of each record."""

    histories: np.ndarray  # rows x occasions, or as `CaptureHistories` takes this kind
    covs: dict[str, Any]
    freq: Float[np.ndarray, " rows"]
    intervals: Any
    kind: str = "live"
    secondary: list[int] | None = None
    places: list[str] | None = None  # where each row is in the file, if it is yet to be checked


def read_inp(
    raw: bytes,
    name: str,
    groups: Mapping[str, Sequence[Any]] | None,
    covariates: Sequence[str] | None,
    kind: str | None,
    intervals: Any,
) -> Encounters:
    """The data of a file. The arguments take the place of what the file declares."""
    levels, names = _levels(groups), _names(covariates)
    records, declared = statements(decode(raw, name, None, labels=False), name, kind)
    names = declared.covariates if covariates is None else names
    levels = _declared_levels(levels, declared, name)
    if len({*levels, *names}) < len(levels) + len(names):
        raise DataError("groups and covariates use a name twice. Give each its own.")
    agree = {kind, declared.kind} in ({"live-dead", "recovery-matrix"}, {"live-dead", "known-fate"})
    if kind and declared.kind and kind != declared.kind and not agree:
        raise DataError(
            f"{name} says that it holds {kinds.DESCRIPTIONS[declared.kind]}. Leave out kind=."
        )
    for each in (declared.kind, kind):
        if each in kinds.BLOCKS:
            return _blocks(records, declared, str(each), levels, names, intervals, name)
    width = len(records[0].cells) - 1

    def place(position: int) -> str:
        return f"{name}, line {records[position // width].line}"

    values = as_numbers(np.array([each.cells[1:] for each in records], dtype=object), place)
    count = len(next(iter(levels.values()))) if levels else width - len(names)
    count = declared.groups or count
    if (
        count < 1
        or count + len(names) != width
        or not (levels or declared.groups or _plainly_groups(values[:, :count]))
    ):
        given = f"groups accounts for {count}" if levels else "groups is not given"
        raise DataError(
            f"{name}, line {records[0].line}: {width} numbers follow each history; {given}, and "
            f"covariates names {len(names)}. The file does not say which are frequencies, so name "
            "them all, as in groups={'sex': ['M', 'F']}, covariates=['mass']."
        )
    if not levels and count > 1:
        levels = {"group": list(range(1, count + 1))}
    is_frequency = np.arange(width) < count
    refuse(
        ~np.isfinite(values) & is_frequency, values, place, "is not a frequency. Write 0 for none."
    )
    rows, group = np.nonzero(values[:, :count])
    if not len(rows):
        raise DataError(f"{name}: every frequency is 0, so there are no data. Check groups=.")
    covs = {
        **_factors(levels, group),
        **{key: values[rows, count + j] for j, key in enumerate(names)},
    }
    histories, kind = occasions(
        [records[row].cells[0] for row in rows],
        values[rows, group],
        kind or declared.kind,
        name,
        lambda i: place(rows[i] * width),
    )
    places = [place(row * width) for row in rows.tolist()] if kind == "live-dead" else None
    found = Encounters(histories, covs, values[rows, group], intervals, kind, None, places)
    return _timed(found, declared, name)


def _factors(levels: dict[str, list[Any]], group: np.ndarray) -> dict[str, Any]:
    return {
        key: pd.Categorical(each)[group].remove_unused_categories() for key, each in levels.items()
    }


def _blocks(
    records: list[Row],
    declared: Declared,
    kind: str,
    levels: dict[str, list[Any]],
    names: list[str],
    intervals: Any,
    name: str,
) -> Encounters:
    """A file in which a heading gives the group of the records under it."""
    lines, numbers = np.array(declared.headings or [(0, 1)]).T
    block = np.searchsorted(lines, [row.line for row in records], "right") - 1
    if block[0] < 0 or (kind != "nests" and len(set(numbers)) < len(numbers)):
        raise DataError(f"{name}: put each group's records under one heading of its own.")
    count = int(numbers.max())
    if levels and len(next(iter(levels.values()))) != max(count, declared.groups or 0):
        raise DataError(f"{name} has {count} group(s). Give each factor {count} level(s).")
    levels = levels or ({"group": list(range(1, count + 1))} if count > 1 else {})
    if kind == "nests":
        values = blocks.nests(records, len(names), name)
        covs = _factors(levels, numbers[block] - 1) | dict(zip(names, values.T[5:], strict=True))
        places = [f"{name}, line {row.line}" for row in records]
        return Encounters(values[:, :4], covs, values[:, 4], intervals, kind, None, places)
    if names:
        raise DataError(f"{name} holds totals, which have no covariates. Leave out covariates=.")
    read = blocks.known_fates if kind == "known-fate" else blocks.recovery_matrix
    entries = [
        (*entry, numbers[k] - 1)
        for k in np.unique(block)
        for entry in read([records[i] for i in np.flatnonzero(block == k)], name)
    ]
    line, strings, freq, group = map(np.array, zip(*entries, strict=True))
    for at in np.flatnonzero(np.char.str_len(strings) != len(strings[0]))[:1]:
        raise DataError(f"{name}, line {line[at]}: give every group the same number of occasions.")
    found = Encounters(
        _characters(list(strings)), _factors(levels, group), freq, intervals, "live-dead"
    )
    return _timed(found, declared, name)


def _timed(found: Encounters, declared: Declared, name: str) -> Encounters:
    """With the intervals that the file declares. Those of 0 make the periods of a robust design."""
    pairs = found.kind == "live-dead"
    count = found.histories.shape[1] // (1 + pairs)
    if declared.occasions not in (None, count):
        raise DataError(
            f"{name}: proc chmatrix states {declared.occasions} occasions, but the histories have "
            f"{count}. Correct it, or pass kind='counts' for two digits a visit."
        )
    if found.intervals is not None or not declared.intervals:
        return found
    fields = np.array(declared.intervals, dtype=object)
    values = as_numbers(fields, lambda _: f"{name}, time interval")
    if len(values) not in (count - 1 + pairs, count):
        raise DataError(
            f"{name} lists {len(values)} time intervals for {count} occasions. Correct them, "
            "or pass intervals=."
        )
    values = values[: count - 1 + pairs]
    if values.all() or pairs:
        return found._replace(intervals=values)
    if not values.any():
        return found
    secondary = np.diff([0, *np.flatnonzero(values) + 1, count]).tolist()
    return found._replace(intervals=values, secondary=secondary)


def occasions(
    strings: Sequence[str],
    freq: Float[np.ndarray, " rows"],
    kind: str | None,
    name: str,
    place: Place,
) -> tuple[np.ndarray, str]:
    """Histories of equal length, cut into cells; and "live" or "live-dead"."""
    cells = _characters(strings)
    guess = None if kind else kinds.of_histories(cells, freq)
    if guess and guess.sure:
        kind = guess.kind
    elif guess:
        cure = f"Pass kind={guess.kind!r}"
        warn(
            "kind_of_histories",
            f"{name} seems to hold {kinds.DESCRIPTIONS[guess.kind]}, but each character is "
            f"read as an occasion. {cure}; if it holds live encounters, pass kind='live'.",
        )
    if kind != "counts":
        return cells, kind or "live"
    if cells.shape[1] % 2 or cells.shape[1] < 4:
        raise DataError(
            f"{place(0)}: {strings[0][:40]!r} is not two digits for each of two or more visits. "
            "For one digit a visit, pass kind='live'."
        )
    pairs = cells.view("U2")
    missing = np.isin(pairs, ["..", "--"])
    bad = ~(missing | np.char.isdecimal(pairs))
    if bad.any():
        raise DataError(
            f"{place(int(np.argmax(bad.any(axis=1))))}: {str(pairs[bad][0])!r} is not a count. "
            "Write two digits, or .. for a visit that was not made."
        )
    return np.where(missing, np.nan, np.where(missing, "0", pairs).astype(int)), "live"


def _characters(strings: Sequence[str]) -> np.ndarray:
    return np.array(strings).view("U1").reshape(len(strings), -1)


def _declared_levels(
    levels: dict[str, list[Any]], declared: Declared, name: str
) -> dict[str, list[Any]]:
    """The user's groups if they agree with the file's, or else the file's own labels."""
    count = declared.groups or max(declared.labels, default=0)
    given = len(next(iter(levels.values()))) if levels else count
    if given < count or (declared.groups and given > count):
        raise DataError(f"{name} declares {count} groups. Give each factor {count} levels.")
    if levels or count < 2:
        return levels
    labels = [declared.labels.get(k) for k in range(1, count + 1)]
    named = all(labels) and len(set(labels)) == count
    return {"group": list(labels if named else range(1, count + 1))}


def _levels(groups: Any) -> dict[str, list[Any]]:
    if groups is None:
        return {}
    listed = isinstance(groups, Mapping | pd.DataFrame) and all(
        isinstance(each, Iterable) and not isinstance(each, str | set) for _, each in groups.items()
    )
    levels = {str(name): list(each) for name, each in groups.items()} if listed else {}
    if not listed or len({len(each) for each in levels.values()}) > 1:
        raise DataError(
            "groups must give each factor one level for each column of frequencies, as in "
            "{'sex': ['M', 'F']} or {'sex': ['M', 'M', 'F', 'F'], 'age': ['J', 'A', 'J', 'A']}."
        )
    return levels


def _names(covariates: Any) -> list[str]:
    if covariates is None or isinstance(covariates, str):
        return [covariates] if covariates else []
    if not isinstance(covariates, Iterable) or isinstance(covariates, set | Mapping):
        raise DataError("covariates must be a list of names, in the order of the file's columns.")
    return [str(each) for each in covariates]


def _plainly_groups(values: Float[np.ndarray, "records groups"]) -> bool:
    """Whether these columns can only be frequencies: no record is in two of them."""
    present = values != 0
    return present.shape[1] == 1 or bool((present.sum(1) <= 1).all() and not present[:, 0].all())
