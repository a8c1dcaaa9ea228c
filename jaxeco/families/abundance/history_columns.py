"""Which capture history each column of counts holds, as far as the columns' names say."""

import itertools
import re
from collections.abc import Iterator, Sequence

from jaxeco.errors import DataError, listing, warn

_WHEN = re.compile(r"\d:\d\d|\d{4}-\d\d|\d+([-/.])\d\d?\1\d{2,4}\b")  # a time or a date


def _codes(names: Sequence[str]) -> list[str]:
    """Each name's digits, less any numbers that all begin or end with: visit1_011 gives 011."""
    words = [re.findall(r"[0-9]+|[^0-9]", each) for each in names]
    for _ in range(2):  # from the front, and then from the back
        while all(words) and len({each[0] for each in words}) == 1:
            words = [each[1:] for each in words]
        words = [each[::-1] for each in words]
    return [re.sub(r"[^0-9]", "", "".join(each)) for each in words]


def _history(code: str, histories: Sequence[str]) -> str:
    """The history that covers a code, or "". As in a pattern, its "." stands for either mark."""
    return next((x for x in histories if re.fullmatch(x.replace(".", "[01]"), code)), "")


def _readings(names: Sequence[str], histories: Sequence[str]) -> Iterator[list[str]]:
    """The histories that the names might stand for, the most literal reading first."""
    width, codes = len(histories[0]), _codes(names)
    for start in range(len(names[0])):
        if len({(each[:start], each[start + width :]) for each in names}) == 1:
            yield [each[start : start + width] for each in names]
    undotted = {each.replace(".", ""): each for each in histories}
    yield [undotted.get(each, "") for each in codes]
    # A spreadsheet takes 01 for the number 1.
    bare = all(each.isdigit() for each in names)
    yield [_history(each.zfill(width * bare), histories) for each in codes]


def _are_numbered(codes: Sequence[str]) -> bool:
    """As y01, y02, y03 are, or the days d01, d10, d20."""
    if not all(codes):
        return False
    numbers = [int(each) for each in codes]
    consecutive = all(b == a + 1 for a, b in itertools.pairwise(sorted(numbers)))
    return consecutive or (numbers == sorted(numbers) and bool("".join(codes).strip("01")))


def in_column_order(histories: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    """By name if the names spell each history once, and otherwise by position."""
    if all(map(_WHEN.search, names)):
        return tuple(histories)
    codes = _codes(names)
    for reading in _readings(names, histories):
        if set(reading) == set(histories):
            pairs = zip(codes, reading, strict=True)
            guessed = any("." in each and len(code) == len(each) for code, each in pairs)
            if guessed and reading != list(histories):
                warn(
                    "history_columns",
                    f"histories: the columns {listing(names, 32)} are taken to hold "
                    f"{listing(reading, 32)}, as their names suggest. If the names mean something "
                    "else, such as days, rename the columns.",
                )
            return tuple(reading)
    if _are_numbered(codes):
        return tuple(histories)
    alike = len(set(codes)) == len(codes) and len(set(map(len, codes))) == 1
    if alike and all(re.fullmatch("[01]+", each) for each in codes):
        raise DataError(
            f"histories: the columns {listing(names, 32)} are named like histories, but not like "
            f"{listing(histories, 32)}. Correct one or the other. If the names mean something "
            "else, rename the columns, and give histories in their order."
        )
    spelt = [_history(each, histories) for each in codes]
    wrong = [k for k, each in enumerate(spelt) if each not in ("", histories[k])]
    if wrong and 2 * sum(map(bool, spelt)) >= len(names):
        k = wrong[0]
        warn(
            "history_columns",
            f"histories: the column {names[k]!r} is taken to hold {histories[k]!r}, though its "
            f"name suggests {spelt[k]!r}. Columns go by position unless all are named by their "
            "histories. Name them so, or give histories in the columns' order.",
        )
    return tuple(histories)
