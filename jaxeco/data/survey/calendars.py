"""Reading labels such as "98/99", "05/2020" or "Q1 2021" as points in time."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
YEAR = "(?:1[89]|2[01])[0-9]{2}"

_MONTH_NAME = re.compile(
    r"(?<![a-z])(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)(?![a-z])",
    re.IGNORECASE,
)
_WINTER = re.compile(rf"(\D*)({YEAR}|[0-9]{{2}})(\W{{0,3}}|_)({YEAR}|[0-9]{{2}})(\D*)")
_YEAR_THEN_PART = re.compile(rf"\D*(?P<year>{YEAR})\D*(?P<part>[0-9]{{1,3}})\D*")
_PART_THEN_YEAR = re.compile(rf"\D*(?P<part>[0-9]{{1,2}})\D*(?P<year>{YEAR})\D*")
_ONE_YEAR = re.compile(rf"(\D*)({YEAR})(\D*)")
_DATE_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%Y %b %d", "%d %b %Y", "%b %d %Y", "%d %b %y"),
)


class Timeline(NamedTuple):
    """When each label falls."""

    years: list[int]
    parts: list[int]  # the month, quarter, session or day of the year, from 1
    cycle: int | None = 1  # how many parts a year has, if the labels show it
    write: Callable[[int, int], str] | None = None  # the label of another year and part

    @property
    def order(self) -> list[int]:
        return sorted(range(len(self.years)), key=lambda i: (self.years[i], self.parts[i]))


def readings(labels: Sequence[str]) -> list[Timeline]:
    """Each way in which all of the labels can be read as times. 01/02/2024 has two."""
    if found := _winters(labels):
        return [found]
    if dated := written_dates(labels):
        return dated
    found = _years(labels) or _named_months(labels) or _parts_of_years(labels)
    return [found] if found else []


def of_dates(dates: Sequence[datetime.date]) -> Timeline:
    return Timeline([each.year for each in dates], [d.timetuple().tm_yday for d in dates], 365)


def written_dates(labels: Sequence[str]) -> list[Timeline]:
    """The labels as dates, in each order of day and month that fits them all."""
    spaced = []
    for each in labels:
        text = re.sub(rf"^({YEAR})([0-9]{{2}})([0-9]{{2}})$", r"\1 \2 \3", each)
        text = re.sub(rf"^([0-9]{{1,2}})([0-9]{{2}})({YEAR})$", r"\1 \2 \3", text)
        text = _MONTH_NAME.sub(lambda name: f" {name[0][:3]} ", text)
        spaced.append(" ".join(re.findall(r"[^\W_]+", text)))
    found = []
    for form in _DATE_FORMATS:
        try:
            found.append(of_dates([datetime.datetime.strptime(each, form) for each in spaced]))
        except ValueError:
            continue
    return found


def month_of(text: str) -> int | None:
    """The month that a label names, from 1."""
    names = _MONTH_NAME.findall(text)
    return MONTHS.index(names[0][:3].lower()) + 1 if len(names) == 1 else None


def _in_full(years: Sequence[str]) -> list[int]:
    """Years of two digits take the century that keeps them closest together."""
    short = sorted({int(each) % 100 for each in years})
    start = max(range(len(short)), key=lambda i: (short[i] - short[i - 1]) % 100)
    first = short[start] + (1900 if short[start] > 68 else 2000)
    return [int(each) if len(each) == 4 else first + (int(each) - first) % 100 for each in years]


def _like(digits: str, number: int) -> str:
    """A year, with as many digits as another."""
    return f"{number:04d}"[-len(digits) :]


def _winters(labels: Sequence[str]) -> Timeline | None:
    found = [match for each in labels if (match := _WINTER.fullmatch(each))]
    if len(found) < len(labels) or any((int(m[4]) - int(m[2])) % 100 != 1 for m in found):
        return None
    # 1920 and 2021 are more likely years.
    if len({(m[1], m[5]) for m in found}) > 1 or (len(found) < 3 and _years(labels)):
        return None
    before, start, between, end, after = found[0].groups()

    def write(year: int, _: int) -> str:
        return f"{before}{_like(start, year)}{between}{_like(end, year + 1)}{after}"

    return Timeline(_in_full([m[2] for m in found]), [1] * len(found), 1, write)


def _years(labels: Sequence[str]) -> Timeline | None:
    found = [match for each in labels if (match := _ONE_YEAR.fullmatch(each))]
    if len(found) < len(labels) or len({(m[1], m[3]) for m in found}) > 1:
        return None
    before, _, after = found[0].groups()
    years = [int(m[2]) for m in found]
    return Timeline(years, [1] * len(years), 1, lambda year, _: f"{before}{year}{after}")


def _named_months(labels: Sequence[str]) -> Timeline | None:
    months = [month for each in labels if (month := month_of(each))]
    # "May 20" is as likely a day as a year, but spreadsheets write a month as May-20.
    pattern = re.compile(rf"\D*({YEAR})\D*|[A-Za-z]{{3}}-([0-9]{{2}})")
    years = [m[1] or m[2] for each in labels if (m := pattern.fullmatch(each))]
    if not len(months) == len(years) == len(labels):
        return None

    def write(year: int, month: int) -> str:
        named = _MONTH_NAME.sub(MONTHS[month - 1].title(), labels[0])
        return named.replace(years[0], _like(years[0], year))

    return Timeline(_in_full(years), months, 12, write)


def _parts_of_years(labels: Sequence[str]) -> Timeline | None:
    words = {re.sub(r"[\W\d_]", "", each).lower() for each in labels}
    for pattern in (_YEAR_THEN_PART, _PART_THEN_YEAR):
        found = [match for each in labels if (match := pattern.fullmatch(each))]
        if len(found) == len(labels) and len(words) == 1:
            break
    else:
        return None
    parts, word = [int(m["part"]) for m in found], words.pop()
    width = min(len(m["part"]) for m in found)
    cycle = None
    if word == "q" and max(parts) <= 4:
        cycle = 4
    # 2020-1 and 2020-2 may number the sessions of a year.
    elif word in ("", "m") and max(parts) <= 12 and (width == 2 or max(parts) > 9):
        cycle = 12

    def write(year: int, part: int) -> str:
        text, new = labels[0], {"year": str(year), "part": f"{part:0{width}d}"}
        for name in sorted(new, key=found[0].start, reverse=True):
            text = text[: found[0].start(name)] + new[name] + text[found[0].end(name) :]
        return text

    return Timeline([int(m["year"]) for m in found], parts, cycle if min(parts) else None, write)
