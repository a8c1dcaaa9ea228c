"""What users give as capture histories, checked and turned into codes and frequencies."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.data import covariates
from jaxeco.data.captures.kinds import nest_columns
from jaxeco.data.captures.records import Codes
from jaxeco.data.keys import numbers_in
from jaxeco.errors import DataError, listing, warn
from jaxeco.io import roles
from jaxeco.io.mark import kinds
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table, as_table
from jaxeco.io.text import is_path
from jaxeco.io.values import Place, as_array, as_numbers, as_pandas, check_size, is_blank, refuse


class Unpacked(NamedTuple):
    histories: Any
    covs: dict[str, Any]  # those in the same table
    freq: Any
    file: Table | None = None  # if there are lines for a message to name
    read_as: tuple[str, ...] = ()


def unpack(histories: Any, freq: Any, kind: str) -> Unpacked:
    """The histories, and any covariates and frequencies that came in the same table."""
    if isinstance(histories, str) and re.fullmatch(r"[0-9A-Z.-]+", histories):
        raise DataError(f"histories must be a list, as in [{histories[:40]!r}], or a file's path.")
    histories = as_pandas(histories)
    if not is_path(histories) and not isinstance(histories, pd.DataFrame | Mapping):
        return Unpacked(histories, {}, freq)
    table = as_table(histories, "histories", ids="ch")
    frame, found = table.frame, table_columns(table, has_freq=freq is not None)
    if "freq" in found:
        if freq is not None:
            raise DataError("histories has a column 'freq'. Drop it, or leave out freq=.")
        freq, frame = frame[found["freq"]], frame.drop(columns=found["freq"])
        if table.lines is not None:
            counts, place = table.numbers([found["freq"]]), table.place(found["freq"])
            refuse(~np.isfinite(counts), counts, place, "is not a number of animals. Fill it in.")
    if kind == "nests":
        found |= nest_columns(table)
        own = [each for role, each in found.items() if role not in ("freq", "histories")]
    elif "histories" in found:
        own = found["histories"]
    else:
        own = found["occasions"] = _occasion_columns(frame, table.source)
    covs = covariates.named(frame.drop(columns=own), "histories")
    file = None if table.lines is None else table
    return Unpacked(frame[own], covs, freq, file, (roles.describe("read as", found),))


def table_columns(table: Table, *, has_freq: bool = False) -> dict[str, Any]:
    """RMark's columns of histories and frequencies, where a table has them."""
    columns = table.frame.columns
    found = roles.by_name(columns, {"histories": ("ch",), "freq": ("freq",)}, table.source)
    if "freq" not in found and not has_freq:
        alike = roles.matching(columns, "frequency|freqs|counts?|n|nanimals")
        cure = "Call it 'freq', or if it is something else, give it another name."
        roles.warn_of_unused(table.source, alike, "the number of animals in each row", cure)
    return found


def _occasion_columns(frame: pd.DataFrame, where: str) -> list[Any]:
    """All the columns, less those whose names show them to be covariates."""
    columns = frame.columns.difference(roles.matching(frame, roles.COVARIATES), sort=False).tolist()
    columns = columns or frame.columns.tolist()
    if odd := roles.strangers(frame[columns]):
        warn(
            "column_roles",
            f"{where}: unlike the numbered columns, {listing(odd)} may be no occasion, but counts "
            "as one. Pass covariates in covs=, or name all the occasions alike.",
        )
    for series in roles.numbered(columns).values():
        order = [numbers_in(label(each))[-1] for each in series]
        if order != sorted(order) == list(range(min(order), min(order) + len(order))):
            warn(
                "time_order",
                f"{where}: the occasions count in the order of the columns, {listing(series)}, "
                "and not of their numbers. Sort the columns, or if that is meant, pass an array.",
            )
    return columns


def characters_of(strings: np.ndarray, place: Place) -> np.ndarray:
    """Strings of equal length as an array of single characters."""
    cure = "Give each history as text, with one character for each occasion."
    if strings.dtype.kind == "S":
        strings = strings.astype(str)
    codes, distinct = pd.factorize(strings.astype(object), use_na_sentinel=False)
    texts = [each.strip() if isinstance(each, str) else str(each) for each in distinct]
    for code, (given, text) in enumerate(zip(distinct, texts, strict=True)):
        if not isinstance(given, str | int | np.integer) or not text:
            problem = f"{text[:40]!r} is not a history. {cure}"
        elif len(text) != len(texts[0]):
            problem = (
                f"{text[:40]!r} has {len(text)} occasions, but the first history has "
                f"{len(texts[0])}. {cure} A column read as numbers loses its leading zeros."
            )
        else:
            continue
        raise DataError(f"{place(int(np.argmax(codes == code)))}: {problem}")
    if len(texts[0]) < 2:
        raise DataError(f"histories has one occasion. {cure} An array is animals x occasions.")
    check_size((len(strings), len(texts[0])), "histories", "Merge identical histories with freq=.")
    return np.array(texts).view("U1").reshape(len(texts), -1)[codes]


def check_not_pairs(characters: np.ndarray, freq: Float[np.ndarray, " animals"]) -> None:
    """RMark's tables hold every kind of history in the one column `ch`."""
    guess = kinds.of_histories(characters, freq)
    if guess and guess.sure:
        warn(
            "kind_of_histories",
            f"histories seems to hold {kinds.DESCRIPTIONS[guess.kind]}, but each character "
            "is read as an occasion on which animals were seen alive. For pairs, pass "
            "kind='live-dead'. If it is right, or for counts, give an array with a column for "
            "each occasion.",
        )


def encode(array: np.ndarray, place: Place) -> tuple[Codes, tuple[str, ...]]:
    """Codes that count the states from 1, and the states' labels: numbers first, then letters."""
    if array.dtype.kind == "U" and array.dtype.itemsize == 4:
        cells, points = pd.factorize(np.ascontiguousarray(array).view(np.uint32).ravel())
        distinct = [chr(each) for each in points]
    else:
        cells, distinct = pd.factorize(array.ravel())
    symbols: list[str | None] = []
    for code, value in enumerate(distinct):
        text = label(int(value) if isinstance(value, bool | np.bool_) else value)
        spaced = value == " " and array.dtype.kind == "U"
        if is_blank(text) and not spaced:
            symbols.append(None)
        elif re.fullmatch("0|[1-9][0-9]?|[A-Za-z]", text):
            symbols.append(text)
        else:
            raise DataError(
                f"{place(int(np.argmax(cells == code)))}: {str(value)[:40]!r} is not a capture "
                "code. Write 0 for not seen, a digit or one letter for a state, and '.' or NaN "
                "for a missing occasion. Pass ids and covariates in covs=."
            )
    seen = {each for each in symbols if each not in (None, "0") and each}
    states = sorted(seen, key=lambda each: (not each.isdigit(), len(each), each)) or ["1"]
    for state in states:
        if state.islower() and state.upper() in seen:
            raise DataError(
                f"{place(int(np.argmax(cells == symbols.index(state))))}: the states {state!r} and "
                f"{state.upper()!r} differ only in case. Spell them alike, or use another letter."
            )
    numbers: dict[Any, float] = {
        None: np.nan,
        "0": 0,
        **{state: k + 1 for k, state in enumerate(states)},
    }
    table = np.array([*(numbers[each] for each in symbols), np.nan])
    return table[cells].reshape(array.shape), tuple(states)


def frequencies(freq: Any, animals: pd.Index) -> Float[np.ndarray, " animals"]:
    if freq is None:
        return np.ones(len(animals))
    array = as_array(freq, "freq")
    if array.shape not in ((), (len(animals),)):
        raise DataError(f"freq has shape {array.shape}. Give one for each history: {len(animals)}.")

    def place(position: int) -> str:
        return f"freq, animal {label(animals[position])}"

    values = as_numbers(np.broadcast_to(array, len(animals)), place)
    refuse(~np.isfinite(values), values, place, "is not a number of animals. Fill it in.")
    if not values.any():
        raise DataError("freq is 0 for every history, so there are no data. Check the input.")
    return values
