"""Program PRESENCE's data files."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.errors import DataError
from jaxeco.io.ids import FAILED_FORMULA
from jaxeco.io.tables.table import Table
from jaxeco.io.text import decode, read_bytes
from jaxeco.io.values import MISSING, Place, as_numbers, check_counts, check_size, is_blank, refuse

_NUMERIC = re.compile(r"[-+0-9.,\s]*[0-9](?:[eE][+-]?[0-9]+)?|true|false", re.IGNORECASE)


def read_pao(
    path: str | os.PathLike[str], seasons: Any, encoding: str | None
) -> tuple[Table, list[Any], dict[str, list[int]], np.ndarray | None]:
    """The sites, their columns of detections and visit covariates, and any fractional weights."""
    raw, name = read_bytes(path)
    lines = _Lines(decode(raw, name, encoding, reader="read_presence"), name)
    sites, visits = lines.whole_numbers(2, "the numbers of sites and visits")
    if not sites or not visits:
        raise DataError(f"{lines.where} states no sites or no visits, so there are no data.")
    weighted = lines.has_extra_column(sites, visits)
    cells, place = lines.block(sites, visits + weighted, "detections")
    numbers = as_numbers(cells, place)
    y = numbers[:, :visits]
    check_counts(y, lambda i: place(i + weighted * (i // visits)))
    freq = np.ones(sites, int)
    if weighted:
        freq = _frequencies(numbers[:, -1], visits, lambda i: place(i * (visits + 1) + visits))
    # Numbers label the columns of visits, as no covariate's name can clash with them.
    columns: dict[Any, Any] = dict(enumerate(y.T))
    visit_covs: dict[str, list[int]] = {}
    for level, width in (("site", 1), ("visit", visits)):
        if lines.finished:
            break
        for _ in range(lines.whole_numbers(1, f"the number of {level} covariates")[0]):
            title = lines.take(f"the name of a {level} covariate")
            if title in columns or title in visit_covs:
                raise DataError(f"{lines.where}: two covariates are called {title!r}. Rename one.")
            values = _covariate(*lines.block(sites, width, f"the covariate {title!r}", text=True))
            if level == "site":
                columns[title] = values[:, 0]
            else:
                visit_covs[title] = list(range(len(columns), len(columns) + visits))
                parts = list(values.T)
                # RPresence adds this factor to all data, and writes it as numbers.
                if weighted and title == "SURVEY" and (values == np.arange(1, visits + 1)).all():
                    parts = [pd.Categorical(each, range(1, visits + 1)) for each in values.T]
                columns.update(zip(visit_covs[title], parts, strict=True))
    lengths = [visits] if lines.finished else _season_lengths(lines, visits)
    counted: list[Any] = list(range(visits))
    overridden = isinstance(seasons, Mapping) or (np.ndim(seasons) == 0 and seasons == 1)
    if seasons is None or (len(set(lengths)) > 1 and not overridden):
        counted = [each.tolist() for each in np.split(np.arange(visits), np.cumsum(lengths)[:-1])]
    frame = pd.DataFrame(columns).set_axis(_site_names(lines.rest(), sites, visits))
    if (freq % 1).any():
        return Table(frame, name), counted, visit_covs, freq
    return Table(_repeated(frame, freq.astype(int)), name), counted, visit_covs, None


def _frequencies(freq: Float[np.ndarray, " sites"], visits: int, place: Place) -> np.ndarray:
    """How many sites each row stands for."""
    refuse(~(freq >= 0) | np.isinf(freq), freq, place, "is not a frequency. Write 1 for one site.")
    if (freq == 0).any() and not (freq > 1).any() and not (freq % 1 > 0).any():
        raise DataError(
            f"{place(int(np.argmax(freq == 0)))}: this last column could be frequencies, or a "
            f"visit beyond the {visits} that line 1 states. Correct line 1, or delete the rows "
            "whose frequency is 0."
        )
    check_size((int(freq.sum()), visits), place(int(np.argmax(freq))), "Check the frequencies.")
    return freq


def _repeated(frame: pd.DataFrame, freq: np.ndarray) -> pd.DataFrame:
    """A row for each site. The sites of one row are named "A", "A (2)" and so on."""
    if (freq == 1).all():
        return frame
    rows = np.repeat(np.arange(len(frame)), freq)
    copies = np.arange(len(rows)) - (freq.cumsum() - freq)[rows]
    sites = frame.take(rows)
    if not isinstance(frame.index, pd.RangeIndex):
        pairs = zip(sites.index, copies, strict=True)
        names = pd.Index([f"{name} ({k + 1})" if k else name for name, k in pairs])
        if names.is_unique:
            return sites.set_axis(names)
    return sites.reset_index(drop=True)


def _covariate(cells: np.ndarray, place: Place) -> np.ndarray:
    """Numbers, or else text. A word among numbers is a slip, and is refused."""
    present = [each for each in set(cells.flat) if not is_blank(each)]
    numeric = 2 * sum(bool(_NUMERIC.fullmatch(each)) for each in present) >= len(present)
    dates = present and all(re.fullmatch(r"[0-9]{4}(?:-[0-9]{2}){2}", each) for each in present)
    if (numeric and not dates) or any(map(FAILED_FORMULA.fullmatch, present)):
        return as_numbers(cells, place)
    return np.where(np.isin(cells, list(MISSING)), np.nan, cells)


class _Lines:
    """A file's lines, read in turn. Empty lines are passed over."""

    def __init__(self, text: str, name: str) -> None:
        self._lines, self._name, self._read = text.rstrip().split("\n"), name, 0

    @property
    def finished(self) -> bool:
        return self._read >= len(self._lines)

    @property
    def where(self) -> str:
        return f"{self._name}, line {self._read}"

    def take(self, what: str) -> str:
        while not self.finished:
            self._read += 1
            if line := self._lines[self._read - 1].strip():
                return line
        raise DataError(f"{self.where}: the file ends before {what}. Save it again from PRESENCE.")

    def rest(self) -> list[str]:
        return [line.strip() for line in self._lines[self._read :]]

    def whole_numbers(self, count: int, what: str) -> list[int]:
        line = self.take(what)
        fields = line.replace(",", " ").split()
        if len(fields) != count or not all(re.fullmatch("[0-9]{1,9}", each) for each in fields):
            raise DataError(
                f"{self.where}: expected {what}, but found {line[:40]!r}. Check that this is a "
                "PRESENCE .pao file, and that its first line counts the sites correctly."
            )
        return [int(each) for each in fields]

    def has_extra_column(self, sites: int, width: int) -> bool:
        """Whether each of the next rows has one value more than `width`."""
        rows = [line.rstrip() for line in self._lines[self._read :] if line.strip()][:sites]
        counts = [(len(row.split()), row.count("\t") + 1) for row in rows]
        extra = all(width + 1 in each for each in counts)
        return extra and any(words == width + 1 for words, _ in counts)

    def block(
        self, sites: int, width: int, what: str, *, text: bool = False
    ) -> tuple[np.ndarray, Place]:
        """The cells of the next rows. With `text`, a cell may hold spaces."""
        rows, places = [], []
        for site in range(1, sites + 1):
            line = self.take(f"site {site} of {what}")
            # Between tabs, an empty cell is a missing value.
            tabbed = self._lines[self._read - 1].split("\t")
            fits = len(tabbed) >= width and not "".join(tabbed[width:]).strip()
            fields = line.split()
            if text and width == 1:
                fields = [line]
            elif fits and (len(fields) < width or text):
                fields = [each.strip() for each in tabbed[:width]]
            if len(fields) != width:
                raise DataError(
                    f"{self.where}: site {site} of {what} has {len(fields)} values, not {width}. "
                    "Write - for a missing value, and check the counts on the first line."
                )
            rows.append(fields)
            places.append(self._read)

        def place(position: int) -> str:
            return f"{self._name}, line {places[position // width]}, value {position % width + 1}"

        return np.array(rows, dtype=object), place


def _season_lengths(lines: _Lines, visits: int) -> list[int]:
    """The visits in each season. One number holds for all; any after a semicolon counts methods."""
    line = lines.take("the visits in each season")
    fields = line.partition(";")[0].replace(",", " ").split()
    lengths = [int(each) if re.fullmatch("[0-9]{1,9}", each) else 0 for each in fields]
    if len(lengths) == 1 and lengths[0] and visits % lengths[0] == 0:
        lengths *= visits // lengths[0]
    if sum(lengths) != visits or not all(lengths):
        raise DataError(
            f"{lines.where}: expected the visits in each season, adding up to {visits}, but found "
            f"{line[:40]!r}. Correct that line."
        )
    return lengths


def _site_names(rest: list[str], sites: int, visits: int) -> pd.Index:
    """The names that follow the title, if each site has its own."""
    # The title may be empty. After the names come those of the visits, and a checksum.
    filled = [line for line in rest if line]
    titled = not rest or rest[0] or len(filled) in (sites + 1, sites + visits + 2)
    names = pd.Index(filled[1 : sites + 1] if titled else filled[:sites])
    return names if len(names) == sites and names.is_unique else pd.RangeIndex(sites)
