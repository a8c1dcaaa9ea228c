"""Capture histories of marked animals."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.data import covariates
from jaxeco.data.base import Dataset
from jaxeco.data.captures import codes as capture_codes
from jaxeco.data.captures import kinds
from jaxeco.data.captures.occasions import occasion_labels
from jaxeco.data.captures.records import CaptureRecords, Codes
from jaxeco.data.captures.summary import summary
from jaxeco.data.cells import Cells
from jaxeco.data.keys import own_labels
from jaxeco.data.summaries import Summary
from jaxeco.data.survey.survey import Survey
from jaxeco.data.survey.wide import split_seasons
from jaxeco.errors import DataError, choice, listing
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table
from jaxeco.io.values import as_array, check_size, frozen, refuse

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CaptureHistories(Dataset[CaptureRecords], records=CaptureRecords):
    """The occasions on which marked animals were seen, and in what state.

    0 is not seen; any other digit or a letter is a state; ".", "-" and NaN mark an occasion on
    which the animal was not looked for.

    Args:
        histories: Strings such as "0101", or an array, table or path of animals x occasions. A
            table with a column `ch` is read as in RMark: `ch` holds the strings, `freq` the
            frequencies, and the other columns are covariates. In a table with a column for each
            occasion, those with names such as `sex` and `id` are covariates too.
        covs: A table or dict with one value for each history. Labelled values are matched to
            labelled histories by index.
        occasion_covs: For each name, one value for each occasion, or animals x occasions. The
            last occasion may be left off a covariate of the intervals between occasions.
        freq: How many animals have each history; it may be a fraction. A negative number counts
            animals that were not released after their last capture, and 0 leaves the row out.
        intervals: The time from each occasion to the next. By default 1. Live-dead pairs need one
            more, after the last occasion. In a robust design, the times between periods.
        occasions: A label for each occasion, such as its year, which `time` and `cohort` then
            have as their levels. By default 1, 2, ...
        kind: "live"; or "live-dead" for two characters an occasion: seen alive, and found dead
            before the next; or "nests" for a table with the columns `FirstFound`, `LastPresent`,
            `LastChecked` (days from 1) and `Fate` (1 for failure), whose occasions are the days.
        secondary: For a robust design, the number of occasions in each period. `occasion_covs`
            may then have one value for each period.

    Examples:
        >>> CaptureHistories(["1101", "01.0"], covs={"sex": ["F", "M"]}, freq=[12, -3])
        CaptureHistories of 15 animals in 2 rows x 4 occasions
          states: '1'; 3 lost on capture
          by animal: 'sex'
    """

    def __init__(
        self,
        histories: Any,
        covs: Any = None,
        occasion_covs: Mapping[str, Any] | None = None,
        freq: Any = None,
        intervals: Any = None,
        *,
        occasions: Sequence[Any] | None = None,
        kind: str = "live",
        secondary: Sequence[int] | None = None,
    ) -> None:
        kind = choice("kind", kind, ["live", "live-dead", "nests"])
        if kind != "live" and secondary is not None:
            raise DataError(f"There is no robust design for kind={kind!r}. Leave out secondary=.")
        if kind == "nests" and intervals is not None:
            raise DataError("The occasions of nests are days. Leave out intervals=.")
        histories, own_covs, freq, file, self._read_as = capture_codes.unpack(histories, freq, kind)
        by_animal = covariates.named(covs, "covs")
        by_occasion = covariates.named(occasion_covs, "occasion_covs")
        array = as_array(histories, "histories")
        if array.ndim not in (1, 2) or not array.size:
            raise DataError(
                f"histories has shape {array.shape}. Give strings such as '0101', or an array of "
                "animals x occasions, with at least one animal."
            )
        grids = [each for each in by_occasion.values() if isinstance(each, pd.DataFrame)]
        ids = covariates.first_index(histories, *by_animal.values(), freq, *grids)
        ids = ids if ids is not None and len(ids) == len(array) else None
        animals = (
            pd.RangeIndex(len(array)) if ids is None else own_labels(ids, "histories", "animal")
        )
        signed = capture_codes.frequencies(covariates.aligned(freq, ids, "freq", "animal"), animals)
        codes, states = _read(array, kind, signed, animals, occasions, file)
        sizes = {"animal": len(codes), "occasion": codes.shape[1]}
        periods = kinds.periods(secondary, codes.shape[1])
        if periods:
            by_occasion = {k: kinds.over_periods(x, periods) for k, x in by_occasion.items()}
        labels = occasion_labels(occasions, codes.shape[1], 1 if periods else intervals)
        by_animal = covariates.by_id(by_animal, ids)
        cells = Cells(
            {"animal": animals, "occasion": labels},
            covariates.gather(
                covariates.unit_columns(own_covs, None, len(array), "histories", "animal"),
                covariates.unit_columns(by_animal, ids, len(array), "covs", "animal"),
                covariates.grid_columns(by_occasion, ids, sizes, "occasion_covs", intervals=True),
            ),
            {"time": ("occasion",)},
        )
        count = codes.shape[1] - (kind != "live-dead")
        kept = np.flatnonzero(signed)
        self._records = CaptureRecords(
            cells if len(kept) == len(signed) else cells.take("animal", kept),
            frozen(codes[kept]),
            states,
            frozen(np.abs(signed[kept])),
            frozen(signed[kept] < 0, bool),
            frozen(kinds.intervals_of(intervals, count, periods)),
            kind=kind,
            secondary=periods,
        )

    @property
    def histories(self) -> pd.Series:
        """Each history as a string, with "." for a missing occasion.

        Commas separate the occasions if a state's label is longer than one character. A nest has
        1 on the days when it was active, and F on the day when it was found to have failed.
        """
        records, pad = self._records, ("0" if self._records.kind == "live-dead" else "")
        symbols = np.array(["0" + pad, *records.states, "." + pad])
        rows = symbols[np.nan_to_num(records.codes, nan=-1).astype(int)]
        join = ("," if max(map(len, records.states)) > 1 and not pad else "").join
        return pd.Series(map(join, rows.tolist()), records.cells.over("animal").index, name="ch")

    @property
    def freq(self) -> Float[np.ndarray, " animals"]:
        """The number of animals with each history; negative if they were lost on capture."""
        return self._records.signed_freq

    @property
    def covs(self) -> pd.DataFrame:
        """A copy of the animals' covariates, with a row for each history."""
        return covariates.unit_frame(self._records.cells)

    def to_survey(
        self,
        *,
        seasons: int | Sequence[Any] | Mapping[Any, int] | None = None,
        visit_covs: Mapping[str, Sequence[str]] | None = None,
    ) -> Survey:
        """Detection histories as a survey: a site for each animal, a visit for each occasion.

        A history with frequency 3 becomes three sites. Digits keep their values, so they may be
        counts.

        Args:
            seasons: The number of equal seasons, or their labels. For unequal seasons, the
                number of visits in each: `[3, 5]`, or with labels `{2001: 3, 2002: 5}`. By
                default, the periods of a robust design.
            visit_covs: For each name, the covariates that hold its value at each occasion, which
                is how a MARK file stores one.

        Examples:
            >>> CaptureHistories(["01.", "000"], freq=[1, 2]).to_survey().y
            array([[ 0.,  1., nan],
                   [ 0.,  0.,  0.],
                   [ 0.,  0.,  0.]])
        """
        records = self._records
        records.require("to_survey", ("live", "robust"))
        if seasons is None and records.secondary:
            seasons = dict(enumerate(records.secondary, 1))
        if not all(state.isdecimal() for state in records.states):
            raise DataError(
                f"to_survey: a survey holds numbers, but the states are {listing(records.states)}. "
                "Write 1 for a detection."
            )
        if not np.isin(records.intervals, (0, 1)).all():
            raise DataError("to_survey: a survey has no intervals. Leave out intervals=.")
        units = records.cells.over("animal")
        refuse(
            records.lost | (records.freq % 1 != 0),
            self.freq,
            lambda i: f"to_survey, freq of {units.place(i)}",
            "is not a number of sites. Give positive whole numbers.",
        )
        occasions = records.codes.shape[1]
        check_size((int(records.freq.sum()), occasions), "to_survey", "Check the frequencies.")
        rows = np.repeat(np.arange(len(records.freq)), records.freq.astype(int))
        cells = covariates.renumbered(records.cells, "animal", rows)
        values = np.array([0, *map(float, records.states), np.nan])
        y = values[np.nan_to_num(records.codes[rows], nan=-1).astype(int)]
        columns = {name: values.array for name, values in covariates.unit_frame(cells).items()}
        counted = [f"occasion {k + 1}" for k in range(occasions)]
        columns.update(zip(counted, y.T, strict=True))
        by_visit = dict(covariates.named(visit_covs, "visit_covs"))
        for name, column in cells.columns.items():
            if "occasion" in column.axes:
                if name in by_visit:
                    raise DataError(f"Two covariates are called {name!r}. Rename one of them.")
                by_visit[name] = [f"{name} at {each}" for each in counted]
                flat = cells.column(name, "to_survey").array
                columns.update({each: flat[k::occasions] for k, each in enumerate(by_visit[name])})
        table = pd.DataFrame(columns, index=cells.axes["animal"])
        counted, seasons = split_seasons(counted, seasons)
        return Survey.from_wide(table, counted, visit_covs=by_visit, seasons=seasons)

    def summary(self) -> Summary:
        """Tables by name: "totals", "occasions", "m_array", "covariates", and any "states".

        The m-array counts the animals released on each occasion by when they were next seen, in
        any state. "states" counts the same pairs of captures by the state at each. Live-dead pairs
        add "recoveries", by occasion of marking and of death. Nests have no m-array.

        Examples:
            >>> CaptureHistories(["110", "101", "100"]).summary()["m_array"].loc[1].to_dict()
            {'released': 3, 2: 1, 3: 1, 'never': 1}
        """
        return summary(self._records)

    def plot(self, kind: str = "observations") -> "Figure":
        """A figure of the captures on each occasion and the m-array, or of the "covariates".

        Examples:
            >>> figure = CaptureHistories(["110", "101", "100"]).plot()
        """
        from jaxeco.data.captures import plots

        return plots.plot(kinds.live_part(self._records), kind)

    def __repr__(self) -> str:
        records = self._records
        rows, occasions = records.codes.shape
        ended = f"{records.freq @ kinds.deaths(records).any(1):,.10g}"
        notes = [
            {
                "live": f"states: {listing(records.states)}",
                "live-dead": f"live-dead pairs; {ended} found dead",
                "nests": f"nests by day; {ended} failed",
            }[records.kind]
        ]
        if records.secondary:
            notes.append(f"periods of {', '.join(map(str, records.secondary))} occasions")
        if records.lost.any():
            notes.append(f"{records.freq[records.lost].sum():,.10g} lost on capture")
        if ((intervals := records.intervals[records.intervals > 0]) != 1).any():
            notes.append("intervals: " + ", ".join(f"{each:g}" for each in intervals[:20]))
        head = f"{records.freq.sum():,.10g} animals in {rows:,} rows x {occasions} occasions"
        lines = [f"CaptureHistories of {head}", "  " + "; ".join(notes)]
        return "\n".join([*lines, *covariates.describe(records.cells), *self._read_as])


def _read(
    array: np.ndarray,
    kind: str,
    signed: np.ndarray,
    animals: pd.Index,
    occasions: Any,
    file: Table | None,
) -> tuple[Codes, tuple[str, ...]]:
    """The codes, and their labels."""

    def row(position: int) -> str:
        if file is not None:
            return f"{file.source}, {file.row(position)}"
        return f"histories, animal {label(animals[position])}"

    def cell(position: int) -> str:
        animal, at = divmod(position, array.shape[1])
        named = kind == "live" and np.ndim(occasions) == 1 and len(occasions) == array.shape[1]
        at = list(occasions)[at] if named else at // (1 if kind == "live" else 2) + 1
        return f"{row(animal)}, occasion {label(at)}"

    if kind == "nests":
        refuse(signed < 0, signed, row, "is not a number of nests. Make it positive.")
        return kinds.nest_days(array, row), kinds.NEST_STATES
    strings = array.ndim == 1 or array.shape[1] == 1
    if strings:
        array = capture_codes.characters_of(array.ravel(), row)
    codes, states = capture_codes.encode(array, cell)
    if np.isnan(codes).all():
        raise DataError("histories holds no data: every occasion is missing. Check the input.")
    if kind == "live-dead":
        return kinds.paired(codes, states, signed < 0, row), kinds.PAIRS
    if strings:
        capture_codes.check_not_pairs(array, signed)
    return codes, states
