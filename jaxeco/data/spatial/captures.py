"""`SpatialCaptures`: which animal was caught in which trap, and when."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxeco.data import covariates
from jaxeco.data.base import Dataset
from jaxeco.data.spatial import tables
from jaxeco.data.spatial.records import DETECTORS, SpatialRecords
from jaxeco.data.summaries import Summary, whole_numbers
from jaxeco.errors import choice, listing
from jaxeco.io.colours import COLOURS, GREY

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12


class SpatialCaptures(Dataset[SpatialRecords], records=SpatialRecords):
    """Captures of known animals in traps whose places are known, in one season or several.

    Each table is a DataFrame, a file that `read_table` opens, or one of secr's text files.
    Coordinates are in metres.

    Args:
        captures: A row for each detection: `animal`, `occasion` (from 1 in each season; negative
            if the animal was not released), `trap` or its `x` and `y`, and any `season`. None
            gives a design to simulate from.
        traps: `trap`, `x`, `y`, and any covariates. For layouts that change, a dict of such tables
            by season, or one with a column `season`.
        detector: "multi" for traps that hold an animal for the occasion; "proximity" for those
            that record it as present, at any number of them; "count" for those that count visits.
            "single", for traps that hold one animal at a time, is fitted as "multi".
        mask: The habitat: `x` and `y` of the middles of square cells, and any covariates.
        occasions: How many there were: a number, or a dict by season. By default as many as the
            effort has, or else up to the season's last capture.
        effort: Traps x occasions, with 0 where a trap was not set; or a dict of such by season.
            A DataFrame is matched to the traps by its index.
        season_covs: Covariates with a value for each season.
        occasion_covs: Covariates with a value for each occasion, or seasons x occasions.

    Examples:
        >>> traps = {"trap": ["A", "B"], "x": [0, 30], "y": [0, 0]}
        >>> rows = {"animal": [1, 1, 2], "occasion": [1, 3, 2], "trap": ["A", "B", "B"]}
        >>> SpatialCaptures(rows, traps).summary()["totals"]["recaptures"]
        1
    """

    def __init__(
        self,
        captures: Any,
        traps: Any,
        detector: str = "multi",
        mask: Any = None,
        *,
        occasions: int | Mapping[Any, int] | None = None,
        effort: Any = None,
        season_covs: Any = None,
        occasion_covs: Any = None,
    ) -> None:
        detector = choice("detector", detector, DETECTORS)
        self._records, self._read_as = tables.records(
            captures, traps, detector, mask, occasions, effort, season_covs, occasion_covs
        )

    @property
    def captures(self) -> pd.DataFrame:
        """A new table with a row for each detection."""
        records = self._records
        (animal, occasion, trap), axes = records.captures, records.trapping.cells.axes
        last = ~np.pad(records.at_risk, ((0, 0), (0, 1)))[animal, occasion + 1]
        columns = {
            "season": axes["season"][records.season[animal]],
            "animal": records.animals["animal"].to_numpy()[animal],
            "occasion": np.where(records.lost[animal] & last, -1, 1) * (occasion + 1),
            "trap": axes["trap"][trap],
        }
        return pd.DataFrame(columns)

    @property
    def traps(self) -> pd.DataFrame:
        """A new table of the traps' names and places."""
        trapping = self._records.trapping
        x, y = trapping.xy.T
        return pd.DataFrame({"trap": trapping.cells.axes["trap"], "x": x, "y": y}, copy=True)

    @property
    def mask(self) -> pd.DataFrame | None:
        """A new table of the habitat, if one was given."""
        habitat = self._records.trapping.habitat
        return None if habitat is None else habitat.table.copy()

    def summary(self) -> Summary:
        """Tables by name: "totals" and "seasons".

        A move is a recapture in another place. A season's effort is its number of trap-occasions,
        or the sum of their efforts.
        """
        records, trapping = self._records, self._records.trapping
        (animal, _, trap), count = records.captures, len(trapping.seasons)
        season = records.season[animal]
        step = np.hypot(*np.diff(trapping.xy[trap], axis=0).T) * (np.diff(animal) == 0)
        captures = np.bincount(season, minlength=count)
        columns = {
            "occasions": trapping.effort.any(2).sum(1),
            "traps": trapping.effort.any(1).sum(1),
            "animals": records.seen.astype(int),
            "captures": captures,
            "recaptures": captures - records.seen.astype(int),
            "moves": np.bincount(season[1:][step > 0], minlength=count),
            "not released": np.bincount(records.season[records.lost], minlength=count),
        }
        table = pd.DataFrame(columns, trapping.seasons.rename("season"))
        totals = {"traps": len(trapping.xy), **table.iloc[:, 2:].sum()}
        table["effort"] = whole_numbers(trapping.effort.sum((1, 2)))
        return Summary(totals | {"longest move (m)": step.max(initial=0)}, seasons=table)

    def plot(self) -> "Figure":
        """A map of the traps, the captures and the moves in each of the first twelve seasons."""
        from jaxeco.io import figures

        records, trapping = self._records, self._records.trapping
        figure, panels = figures.panels(min(len(trapping.seasons), _MOST_PANELS), 3.4, 3.4)
        for k, ax in enumerate(panels):
            if trapping.habitat is not None:
                ax.plot(*trapping.habitat.xy.T, "s", color="#E4E4E4", ms=2, rasterized=True)
            ax.plot(*trapping.xy[trapping.effort[k].any(0)].T, "+", color=GREY, ms=4)
            for each in np.flatnonzero(records.season == k):
                path = trapping.xy[records.captures[2, records.captures[0] == each]]
                colour = COLOURS[each % len(COLOURS)]
                ax.plot(*path.T, "o-", color=colour, ms=3, lw=1, alpha=0.8)
            title = f"season {trapping.seasons[k]}: {records.seen[k]:.0f} animals"
            ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title=figures.plain(title))
        return figure

    def __repr__(self) -> str:
        records, trapping = self._records, self._records.trapping
        seasons, occasions, traps = trapping.effort.shape
        detector = "single, fitted as multi" if trapping.single else trapping.detector
        lines = [
            f"SpatialCaptures of {records.seen.sum():,.0f} animals in "
            f"{records.captures.shape[1]:,} captures",
            f"  {seasons} season(s) x {occasions} occasions x {traps} traps ({detector})",
            *covariates.describe(trapping.cells),
        ]
        if (habitat := trapping.habitat) is not None:
            lines.append(
                f"  mask of {habitat.area:,.4g} ha in cells of {habitat.spacing:g} m: "
                f"{listing(habitat.table)}"
            )
        return "\n".join([*lines, *self._read_as])


def read_secr(
    captures: Any,
    traps: Any,
    detector: str = "multi",
    mask: Any = None,
    *,
    occasions: int | Mapping[Any, int] | None = None,
    effort: Any = None,
    season_covs: Any = None,
    occasion_covs: Any = None,
) -> SpatialCaptures:
    """Read the text files of the R package secr, or tables with the same columns.

    A capture is `session animal occasion trap`, or has the trap's `x y` in its place. A trap is
    `name x y`, then any usage, as `11011` or `1 0.5 2`, then `/` and any covariates. A point of
    the mask is `x y` and any covariates. Comments begin with #, and the last one above the data
    names the covariates. A session is a `season`. The arguments are those of `SpatialCaptures`.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     captures, traps = (pathlib.Path(folder, x) for x in ("capt.txt", "trap.txt"))
        ...     _ = captures.write_text("2024 m7 1 A\\n2024 m7 3 B\\n2024 f2 2 A\\n")
        ...     _ = traps.write_text("A 0 0 111\\nB 30 0 101\\n")
        ...     read_secr(captures, traps).summary()["totals"]["moves"]
        1
    """
    return SpatialCaptures(
        captures,
        traps,
        detector,
        mask,
        occasions=occasions,
        effort=effort,
        season_covs=season_covs,
        occasion_covs=occasion_covs,
    )
