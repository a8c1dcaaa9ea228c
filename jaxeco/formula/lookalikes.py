"""Text that is about to become a factor, but looks like times, dates or numbers."""

import re

import numpy as np
import pandas as pd

from jaxeco.errors import warn
from jaxeco.formula import times
from jaxeco.formula.transforms import Context
from jaxeco.io.values import NUMBER

# So few values, each met again and again, are the sessions or treatments of a design.
_FEW = 4
_FAILED = re.compile(r"#[¡¿]?[^\W\d_a-z][^\sa-z]+[!?]|#N/[AD]|#NV|#GETTING_DATA|#{3,}|Err:\d{3}")
_DAY_AND_MONTH = [
    re.compile(each) for each in (rf"\d\d?[- ]{times.MONTH}", rf"{times.MONTH}[- ]\d\d?")
]
_UNIT = (
    r"%|‰|[°º] ?[cfnsew]?|deg|[kcm]?m[2²]?|ha|ft|in|mi|[km]?g|m?l|s|sec|mins?|h|hrs?|days?|"
    r"km/h|m/s|mph|kph|ppm|ppt|mg/l|db"
)
_DIGITS = r"[-+\u2212\u2013]? ?(?:\d+(?:[.,' \u2019]\d{3})*(?:[.,]\d*)?|[.,]\d+)"
_MEASURE = re.compile(rf"(?:[<>≤≥~≈$€£]=?|ca?\.)? ?{_DIGITS} ?(?:{_UNIT}|[+€])?")
# Marks and decimals that no one puts in the name of a class.
_DAMAGED = re.compile(
    rf"['\"=(]{_DIGITS}['\")]?|{_DIGITS} ?[?*]+|[-+\u2212\u2013]?\d+,\d+|\u2212.+"
)
_DECIMAL = re.compile(r"[-+]?\d*[.,]\d+ ?[^\d]{0,12}")


def refuse_failed_cells(context: Context, column: pd.Series) -> None:
    """A spreadsheet's error, such as #REF!, would join unrelated cells into one level."""
    if column.dtype.kind in "biufmM":
        return
    codes, distinct = pd.factorize(column)
    failed = [isinstance(each, str) and bool(_FAILED.fullmatch(each.strip())) for each in distinct]
    if (bad := np.array([*failed, False])[codes] & context.used).any():
        why = (
            "which is a spreadsheet's error. Correct it, or blank it if it is missing. "
            f"If it is a label, write factor({column.name})."
        )
        raise context.refuse(bad, column, why)


def _is_date(text: str) -> bool:
    if re.fullmatch(r"\d\d?([-.])\d\1\d\d|\d([-.])\d\d?\2\d\d", text):  # a code, such as 1.2.10
        return False
    return any(times.calendar_date(text, dayfirst=order) for order in (True, False)) or any(
        each.fullmatch(text) for each in _DAY_AND_MONTH
    )


def _are_clock_digits(texts: list[str]) -> bool:
    """Whether 0530, 0645, ... are spread over the clock as ids such as 0001 or 0102 are not."""
    if not all(len(text) == 4 and text.isdigit() and times.text_hours(text) for text in texts):
        return False
    return len({text[:2] for text in texts}) > 1 and max(text[2:] for text in texts) >= "30"


def _kind(texts: list[str], counts: np.ndarray, name: str) -> tuple[str, str, list[bool]] | None:
    """What most of the values look like, the cure, and which of them do."""

    def most(marks: list[bool]) -> bool:
        return counts[marks].sum() > counts.sum() / 2 or sum(marks) > len(marks) / 2

    if most(dates := [_is_date(text) for text in texts]):
        return "dates", f"For the day of the year write yday({name}).", dates
    digits = _are_clock_digits(texts)
    clocks = [
        (digits or not text.isdigit()) and times.text_hours(text) is not None for text in texts
    ]
    if most(clocks):
        return "clock times", f"For decimal hours write hour({name}).", clocks
    if all(text.isdigit() for text in texts):
        return None
    patterns = (NUMBER, _MEASURE, _DAMAGED, _DECIMAL)
    numbers = [any(each.fullmatch(text) for each in patterns) for text in texts]
    if any(re.search(r"\d ?(?:-|\u2013|to) ?\d", text) for text in texts) and sum(numbers) <= _FEW:
        return None  # classes, such as <1, 1-5, >5
    if most(numbers) or sum(bool(_DECIMAL.fullmatch(text)) for text in texts) > _FEW:
        cure = "For a slope, make each a plain number, with a decimal point and no unit or mark."
        return "numbers", cure, numbers
    return None


def warn_of_lookalikes(context: Context, column: pd.Series) -> None:
    """They may be meant as labels, so they stay a factor."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    codes, distinct = pd.factorize(column.where(context.used & ~times.blank(column)))
    texts, counts = [times.plain(each) for each in distinct], np.bincount(codes[codes >= 0])
    if not texts or (found := _kind(texts, counts, str(column.name))) is None:
        return
    kind, cure, alike = found
    damaged = [bool(_DAMAGED.fullmatch(text)) for text in texts]
    designed = len(texts) <= _FEW and counts.min() > 1 and not any(damaged)
    # Two levels are the same model as a slope.
    if all(alike) and (len(texts) <= 2 or designed):
        return
    odd = [not each for each in alike]
    shown = int(np.argmax(odd if any(odd) else [not NUMBER.fullmatch(text) for text in texts]))
    warn(
        "numbers_as_labels",
        f"{context.where}: column {column.name!r} looks like {kind}, but is read as a factor with "
        f"{len(texts):,} levels. It holds {str(distinct[shown])!r} at "
        f"{context.cells.place(int(np.argmax(codes == shown)))}"
        f"{', which is unlike the rest and may need correcting' if any(odd) else ''}. {cure} "
        f"If the values are labels, write factor({column.name}).",
    )
