"""The data classes, from the files of other programs."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco.data.captures import codes
from jaxeco.data.captures import kinds as capture_kinds
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.covariates import named
from jaxeco.data.survey import wide
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, FitWarning, choice
from jaxeco.io import roles
from jaxeco.io.mark import inp, kinds
from jaxeco.io.presence import read_pao
from jaxeco.io.tables.table import as_table, is_ch_table
from jaxeco.io.text import decode, read_bytes
from jaxeco.io.values import refuse


def read_mark(
    path: str | os.PathLike[str],
    groups: Mapping[str, Sequence[Any]] | None = None,
    covariates: Sequence[str] | None = None,
    *,
    occasion_covs: Mapping[str, Any] | None = None,
    intervals: Any = None,
    occasions: Sequence[Any] | None = None,
    kind: str | None = None,
    secondary: Sequence[int] | None = None,
) -> CaptureHistories:
    """Read the capture histories of a MARK .inp file.

    A record is a history, a frequency for each group, any covariates, and a semicolon. Comments
    go between /* and */. A record gives one row for each group whose frequency is not 0. The
    groups, covariates and intervals that `proc` and `glabel` lines declare are the defaults. A
    table with a column `ch`, as RMark takes, is read too; and with `kind="nests"`, its table of
    nests.

    Args:
        path: The file.
        groups: For each factor, its level in each column of frequencies. Two factors crossed are
            `{"sex": ["M", "M", "F", "F"], "age": ["J", "A", "J", "A"]}`. It may be left out if
            there is one group, or if every record is in just one: the factor is then `group`,
            with levels 1, 2 and so on.
        covariates: The names of the columns after the frequencies.
        occasion_covs: For each name, one value for each occasion or interval.
        intervals: The time from each occasion to the next, or from each period to the next.
        occasions: A label for each occasion.
        kind: "live" for one character an occasion; "live-dead" for pairs, as of recoveries and
            known fates; "recovery-matrix"; "nests"; or "counts" for two digits a visit. By default
            it is told from the file, with a warning if that leaves doubt.
        secondary: For a robust design, the number of occasions in each period. By default, those
            that the file makes by declaring intervals of 0.

    Raises:
        DataError: If a record is malformed; the message gives the line. Or if the file holds
            data for which there is no model, such as mark-resight data.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "wrens.inp")
        ...     _ = file.write_text("/* males, females */\\n110 4 2;\\n011 0 -1;\\n")
        ...     read_mark(file, groups={"sex": ["M", "F"]})
        CaptureHistories of 7 animals in 3 rows x 3 occasions
          states: '1'; 1 lost on capture
          by animal: 'sex'
    """
    raw, name = read_bytes(path)
    kind = None if kind is None else choice("kind", kind, kinds.KINDS)
    if secondary is not None:
        kind = kind or "live"
    by_occasion = named(occasion_covs, "occasion_covs")
    options: dict[str, Any] = {"occasions": occasions, "secondary": secondary}
    taken: dict[str, Any] = {}
    of_nests = kind == "nests" and _names_nests(raw, name)
    if not (of_nests or is_ch_table(raw)):
        found = inp.read_inp(raw, name, groups, covariates, kind, intervals)
    elif groups is not None or covariates is not None:
        raise DataError(
            f"{name} is a table that names its columns. Leave out groups and covariates."
        )
    elif of_nests:
        return CaptureHistories(path, None, by_occasion, None, intervals, kind="nests", **options)
    elif kind in kinds.BLOCKS:
        raise DataError(f"{name} is a table of histories, not of {kind}. Leave out kind=.")
    else:
        found, taken = _ch_table(path, kind, intervals)
    _check_lines(found)
    options |= {
        "kind": found.kind,
        "secondary": found.secondary if secondary is None else secondary,
    }
    data = CaptureHistories(
        found.histories, found.covs, by_occasion, found.freq, found.intervals, **options
    )
    return (
        CaptureHistories._of(data._records, (roles.describe("read as", taken),)) if taken else data
    )


def _names_nests(raw: bytes, name: str) -> bool:
    """Whether a file has RMark's name for a column of nests, outside any comment."""
    text = decode(raw, name, None, labels=False).casefold()
    return bool(re.search("first[ ._]?found", text.partition("/*")[0]))


def _check_lines(found: inp.Encounters) -> None:
    """The checks that `CaptureHistories` will make, here so that a message can give the line."""
    if found.places is None:
        return
    place, width = found.places.__getitem__, found.histories.shape[1]
    if found.kind == "nests":
        with FitWarning.silenced("occasion_numbers"):
            capture_kinds.nest_days(found.histories, place)
    else:
        coded = codes.encode(found.histories, lambda i: place(i // width))
        capture_kinds.paired(*coded, found.freq < 0, place)


def _ch_table(
    path: str | os.PathLike[str], kind: str | None, intervals: Any
) -> tuple[inp.Encounters, dict[str, Any]]:
    table = as_table(path, ids="ch")
    ch, counts = table.name("ch", "path"), (taken := codes.table_columns(table)).get("freq")
    strings, place = table.frame[ch].fillna("").astype(str).tolist(), table.place(ch)
    for row, each in enumerate(strings):
        if len(each) != len(strings[0]) or len(each) < 2:
            raise DataError(
                f"{place(row)}: {each[:40]!r} has {len(each)} occasions. Give all histories the "
                "same number, two or more, and look for lost leading zeros."
            )
    freq = np.ones(len(strings)) if counts is None else table.numbers([counts])[:, 0]
    refuse(~np.isfinite(freq), freq, table.place(counts), "is not a frequency. Fill it in.")
    covs = {str(name): v.array for name, v in table.frame.items() if name not in (ch, counts)}
    histories, kind = inp.occasions(strings, freq, kind, table.source, place)
    return inp.Encounters(histories, covs, freq, intervals, kind), taken


def read_presence(
    path: str | os.PathLike[str],
    seasons: int | Sequence[Any] | Mapping[Any, int] | None = None,
    *,
    encoding: str | None = None,
) -> Survey:
    """Read a PRESENCE .pao file: detections, site and visit covariates, seasons and site names.

    RPresence adds a column of frequencies. A history with frequency 3 becomes three sites. If any
    is fractional, as in expected data, the rows stay as they are and count by their frequencies.

    Args:
        path: The file.
        seasons: The number of seasons, or their labels. By default, the seasons that the file
            states; 1 reads all visits as one season. `{2001: 3, 2002: 5}` gives each season's
            label and number of visits.
        encoding: The code page of a file that is neither Unicode nor Western European.

    Raises:
        DataError: If the file is malformed. It gives the line.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "owls.pao")
        ...     _ = file.write_text("2 3\\n0 1 -\\n0 0 0\\n1\\nforest\\n0.8\\n0.1\\n0\\n3\\n")
        ...     read_presence(file)
        Survey of 2 sites x 3 visits
          5 observations, 1 missing; largest 1; detections at 1 of 2 sites
          by site: 'forest'
    """
    table, counted, visit_covs, freq = read_pao(path, seasons, encoding)
    if not isinstance(counted[0], list):
        counted, seasons = wide.split_seasons(counted, seasons)
    records = wide.from_wide(table, counted, visit_covs, None, seasons, None)
    return Survey._of(dataclasses.replace(records, freq=freq))
