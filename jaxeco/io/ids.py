"""Ids that a spreadsheet or a slip of the hand has damaged."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import filterfalse
from typing import Any

from jaxeco.errors import DataError, warn
from jaxeco.io.values import Place

# Spreadsheets translate their errors (#BEZUG!, #NOM?), but keep the shape.
FAILED_FORMULA = re.compile(
    r"#[¡¿]?[^\W\d][\w/ .]*[!?]|#{3,}|#N/[ABD]|#N[BV]|#UNCALCULATED|#GETTING_DATA|Err:[0-9]{3}"
)
# Excel shows a number of 12 digits or more in this way, and saves what it shows.
ROUNDED = re.compile(r"[0-9](?:[.,][0-9]+)?E\+1[1-9]")

_WHOLE = re.compile(r"[0-9]+")
_MISTYPED = re.compile(r"(?=.*[0-9])[`'\"]?[0-9OoIl]+(?:\.0+|[`'\"?*.,;]+)?|[Ol]")
_DATE = re.compile(r"[0-9]{4}([-/.])[0-9]{1,2}\1[0-9]{1,2}|(?:[0-9]{1,2}[-/.]){2}[0-9]{4}")
_MISTYPED_DATE = re.compile(r"(?:[0-9Ol]{1,5}[-/.]+){1,2}[0-9Ol]{3,6}|[0-9Ol]{3,5}(?:[-/.]+\w+){2}")
_PAIR = re.compile(r"[0-9]+[-/][0-9]+")
_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_MADE_A_DATE = re.compile(rf"[0-9]{{1,2}}-{_MONTH}|{_MONTH}-[0-9]{{2}}")


def check_ids(ids: Iterable[Any], place: Place, *, case: bool = False) -> None:
    """Refuse a failed formula among distinct ids, and warn of the first that looks damaged.

    With `case`, two that differ only in case are in doubt too.
    """
    if getattr(getattr(ids, "dtype", None), "kind", "O") in "biufmM":
        return
    ids = ids.tolist() if hasattr(ids, "tolist") else ids  # An index is slow to walk through.
    texts = {
        str(each).strip(): i
        for i, each in enumerate(ids)
        if isinstance(each, str | int) and not isinstance(each, bool)
    }
    for text in filter(FAILED_FORMULA.fullmatch, texts):
        raise DataError(
            f"{place(texts[text])}: {text!r} is a spreadsheet's error, not an id. Mend the cell, "
            "and save the file again."
        )
    for text, problem in _suspects(list(texts), case):
        warn(
            "similar_names",
            f"{place(texts[text])}: {text!r} counts as an id of its own, but {problem}",
        )
        return


def _suspects(texts: list[str], case: bool) -> Iterator[tuple[str, str]]:
    for text in filter(ROUNDED.fullmatch, texts):
        yield text, "a spreadsheet has rounded it, which may have merged ids. Save ids as text."
    for sound, damaged, problem in (
        (_WHOLE, _MISTYPED, "looks like a mistyped number."),
        (_DATE, _MISTYPED_DATE, "looks like a mistyped date."),
        (_PAIR, _MADE_A_DATE, "looks like one that a spreadsheet has turned into a date."),
    ):
        # Among ids such as 2a or I3, one more with a letter is no surprise.
        if not all(map(damaged.fullmatch, filterfalse(sound.fullmatch, texts))):
            continue
        odd = list(filterfalse(sound.fullmatch, texts))
        if 2 * len(odd) <= len(texts):
            yield from ((each, f"{problem} Correct it.") for each in odd)
    spellings: dict[str, str] = {}
    for text in filter(_WHOLE.fullmatch, texts):
        if (other := spellings.setdefault(text.lstrip("0"), text)) != text:
            yield text, f"is the same number as {other!r}. Spell them alike, or rename one."
    spellings = {}
    for text in texts:
        bare = " ".join(unicodedata.normalize("NFKC", text).strip(".,;:`").split())
        if (other := spellings.setdefault(bare.casefold() if case else bare, text)) != text:
            yield text, f"is all but the same as {other!r}. Spell them alike, or rename one."
