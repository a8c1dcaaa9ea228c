"""Repeated visits to sites."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.data import covariates
from jaxeco.data.base import Dataset
from jaxeco.data.summaries import Summary
from jaxeco.data.survey import axes, cameras, long, wide
from jaxeco.data.survey.records import PLURAL, SurveyRecords
from jaxeco.data.survey.summary import of_survey
from jaxeco.errors import listing
from jaxeco.io.tables.table import as_table
from jaxeco.io.values import frozen

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Survey(Dataset[SurveyRecords], records=SurveyRecords):
    """Detections, counts, states or times from repeated visits to sites.

    Formulas can use the covariates, and the factors `site`, `season`, `species`, `visit` and
    `observation` (one level for each count). A survey never changes, and keeps its own copy of
    the data.

    Args:
        y: Sites x visits, or sites x seasons x visits. NaN means not surveyed. A DataArray may
            have the axes `site`, `season`, `species` and `visit` in any order. Its labels are kept.
        site_covs: A table or dict with one value for each site.
        season_covs: For each name, sites x seasons or one value for each season. The last season
            may be left off a covariate of the intervals between seasons.
        visit_covs: For each name, an array shaped like `y`, or one value for each visit.

    Labelled covariates (a DataFrame or Series) are matched to the sites by index, and an id that
    only one side has is an error. Plain arrays go by position. Sites take the labels of the first
    labelled argument, or else count from 0; seasons and visits count from 1.

    Examples:
        >>> Survey([[0, 1, 1], [0, 0, None]], site_covs={"forest": [0.8, 0.1]})
        Survey of 2 sites x 3 visits
          5 observations, 1 missing; largest 1; detections at 1 of 2 sites
          by site: 'forest'
    """

    def __init__(
        self,
        y: Any,
        site_covs: Any = None,
        season_covs: Mapping[str, Any] | None = None,
        visit_covs: Mapping[str, Any] | None = None,
    ) -> None:
        self._records = wide.from_arrays(y, site_covs, season_covs, visit_covs)

    @classmethod
    def from_wide(
        cls,
        table: Any,
        y: Sequence[Any],
        visit_covs: Mapping[str, Sequence[Any]] | None = None,
        season_covs: Mapping[str, Sequence[Any]] | None = None,
        seasons: int | Sequence[Any] | None = None,
        site: Any = None,
    ) -> Self:
        """A survey from a table with a row for each site and a column for each visit.

        Columns that no argument names are site covariates.

        Args:
            table: A DataFrame or a path.
            y: The columns of observations, season by season. Where seasons differ in their
                numbers of visits, a list of columns for each season.
            visit_covs: For each name, one column for each column of `y`.
            season_covs: For each name, one column for each season.
            seasons: The number of seasons, or their labels.
            site: The column or columns of site ids. By default, the table's index.

        Examples:
            >>> table = pd.DataFrame({"y1": [0, 2], "y2": [1, 3], "elev": [410, 655]})
            >>> Survey.from_wide(table, y=["y1", "y2"]).y
            array([[0., 1.],
                   [2., 3.]])
        """
        source = as_table(table, ids=site)
        return cls._of(wide.from_wide(source, y, visit_covs, season_covs, seasons, site))

    @classmethod
    def from_long(
        cls,
        table: Any,
        y: Any,
        site: Any = None,
        visit: Any = None,
        season: Any = None,
        species: Any = None,
        *,
        site_covs: Sequence[Any] | None = None,
        unlisted: float | None = None,
        surveyed: Any = None,
    ) -> Self:
        """A survey from a table with a row for each observation.

        Every other column becomes a covariate of the coarsest level within which it is constant,
        missing values aside: site, season or species, a pair of these, or visit. Sites may
        differ in their numbers of visits by any amount: only the visits made cost time and memory.

        Args:
            table: A DataFrame or a path.
            y: The column of observations.
            site: The column or columns of site ids. Without it there is one site.
            visit: The column of visits. Without it, rows are numbered in order within each site
                and season or species.
            season: The column of seasons. Labels that show a time (2021, "2020/21", "05/2021")
                are put in order, and one that they skip is an unsurveyed season.
            species: The column of species. `y` is then sites x species x visits, or sites x
                seasons x species x visits.
            site_covs: Columns that must be constant within each site.
            unlisted: What a species with no row at a visit counts as, 0 or NaN. By default it
                is NaN, but a table that lists only detections is refused. A visit with no row
                at all was not made.
            surveyed: For a table that lists only detections: a DataFrame or path with a row for
                each visit made, the same columns of ids, and the covariates of sites and visits.
                Whatever `table` does not list at these visits is 0.

        Examples:
            >>> table = pd.DataFrame({"pond": ["a", "a", "b"], "frogs": [3, 0, 1]})
            >>> Survey.from_long(table, y="frogs", site="pond").y
            array([[ 3.,  0.],
                   [ 1., nan]])
            >>> heard = pd.DataFrame({"pond": ["a"], "night": [2], "frogs": [3]})
            >>> nights = pd.DataFrame({"pond": ["a", "a", "b", "b"], "night": [1, 2, 1, 2]})
            >>> Survey.from_long(heard, "frogs", "pond", "night", surveyed=nights).y
            array([[0., 3.],
                   [0., 0.]])
        """
        ids = {"site": site, "season": season, "species": species, "visit": visit}
        sites = site if isinstance(site, list | tuple) else [site]
        source = as_table(table, ids=[*sites, season, species, visit])
        return cls._of(long.from_long(source, y, ids, site_covs, unlisted, surveyed))

    @classmethod
    def from_totals(
        cls, table: Any, visits: Any, *, species: Any = None, site_covs: Any = None
    ) -> Self:
        """A survey from the number of visits on which each species was detected at each site.

        `y` is sites x species x visits, with the detections first. That order is made up, so
        formulas cannot use `visit` or `observation`.

        Args:
            table: A DataFrame, array or path with a row for each species and a column for each
                site.
            visits: The number of visits, or one number for each site.
            species: The column of names. By default the first if it is text, or else the index.
            site_covs: A table indexed by the sites' names, or a dict of arrays.

        Examples:
            >>> table = pd.DataFrame({"wood": [2, 0], "heath": [1, 3]}, index=["wren", "pipit"])
            >>> Survey.from_totals(table, visits=3).y[0]
            array([[1., 1., 0.],
                   [0., 0., 0.]])
        """
        return cls._of(wide.from_totals(table, visits, species, site_covs))

    @classmethod
    def from_cameras(
        cls,
        records: Any,
        deployments: Any = None,
        days: int = 7,
        species: Any = None,
        *,
        timezone: str | None = None,
    ) -> Self:
        """A survey from camera traps: 1 where an occasion has a record, and 0 where it has none.

        A station's occasions run from the midnight before its first deployment, and one in which
        no camera worked is NaN. Each has the covariates `effort`, the days on which at least one
        camera worked, and `date`, its first day. The other columns of `deployments` are
        covariates too, except that `session` or `season` divides the survey into seasons.

        Args:
            records: A DataFrame or path with camtrapR's columns `Station`, `Species` and
                `DateTimeOriginal`, or Camtrap DP's observations. Or the folder of a Camtrap DP,
                or of an export from Wildlife Insights.
            deployments: A DataFrame or path with a row for each time that a camera was set out:
                `Station`, `Setup_date`, `Retrieval_date`, and for times out of action
                `Problem1_from`, `Problem1_to` and so on. Or Camtrap DP's deployments.
            days: The length of an occasion.
            species: One name, for sites x visits; or a list, for sites x species x visits. By
                default all that were recorded.
            timezone: The study's zone, such as "Europe/Brussels": that of midnight, and of any
                time that states none. By default, the zone in which a station's start is given.

        Raises:
            DataError: If a record lies outside every deployment. The message names it.

        Examples:
            >>> photos = {"Station": ["a"], "Species": ["fox"],
            ...           "DateTimeOriginal": ["2024-05-09 23:10"]}
            >>> cameras = {"Station": ["a", "b"], "Setup_date": ["2024-05-01", "2024-05-03"],
            ...            "Retrieval_date": ["2024-05-20", "2024-05-15"]}
            >>> Survey.from_cameras(photos, cameras, days=7, species="fox").y
            array([[ 0.,  1.,  0.],
                   [ 0.,  0., nan]])
        """
        return cls._of(*cameras.from_cameras(records, deployments, days, species, timezone))

    @property
    def y(self) -> Float[np.ndarray, "sites ... visits"]:
        """The observations, read-only, as a rectangle in which NaN means not surveyed."""
        return frozen(self._records.cells.padded(self._records.y))

    @property
    def labels(self) -> dict[str, pd.Index]:
        """The labels along each axis of `y`, by the axis's name."""
        return {axis: labels.copy() for axis, labels in self._records.cells.axes.items()}

    @property
    def site_covs(self) -> pd.DataFrame:
        """A copy of the site covariates, with a row for each site."""
        return covariates.unit_frame(self._records.cells)

    def sel(self, *, species: Any = None, season: Any = None, site: Any = None) -> Self:
        """The survey of some species, seasons or sites, with their covariates.

        One label drops its axis, and a list keeps it, in the list's order. Every survey has an
        axis of sites, so one site gives a survey of one site.

        Args:
            species: A label among `labels["species"]`, or a list of them.
            season: The same for seasons.
            site: The same for sites.

        Examples:
            >>> table = pd.DataFrame({"wood": [2, 0], "heath": [1, 3]}, index=["wren", "pipit"])
            >>> Survey.from_totals(table, visits=3).sel(species="wren").y
            array([[1., 1., 0.],
                   [1., 0., 0.]])
        """
        records = self._records
        for axis, wanted in {"species": species, "season": season, "site": site}.items():
            records = records if wanted is None else axes.select(records, axis, wanted)
        return self._of(records, self._read_as)

    def indexed_by_site(self) -> Self:
        """The same survey, with its sites called `site` in every table, so that all of them join.

        Without this a table of sites alone is indexed under the name of your column of ids. That
        column stays a covariate, and ids from several columns become tuples.

        Examples:
            >>> table = pd.DataFrame({"pond": ["a", "b"], "y1": [0, 1], "y2": [1, 1]})
            >>> survey = Survey.from_wide(table, ["y1", "y2"], site="pond")
            >>> survey.indexed_by_site().site_covs.index.name
            'site'
        """
        return self._of(
            replace(self._records, cells=wide.indexed_by_site(self._records.cells)), self._read_as
        )

    def summary(self) -> Summary:
        """Tables of the effort, the naive occupancy and the covariates, by name.

        They are "totals", "seasons" or "species" if there are any, "visits" and "covariates".
        Naive occupancy is the share of the surveyed sites at which anything was detected.

        Examples:
            >>> survey = Survey([[0, 1], [0, 0], [None, None]])
            >>> survey.summary()["totals"]["naive occupancy"]
            0.5
        """
        return of_survey(self._records)

    def plot(self, kind: str = "observations") -> "Figure":
        """A figure of the effort and the detections, or of the "covariates".

        Examples:
            >>> figure = Survey([[0, 1], [0, 0]]).plot()
        """
        from jaxeco.data.survey import plots

        return plots.plot(self._records, kind)

    def __repr__(self) -> str:
        records, cells = self._records, self._records.cells
        sizes = zip(cells.axes, cells.dims, strict=True)
        shape = " x ".join(f"{n:,} {axis if n == 1 else PLURAL[axis]}" for axis, n in sizes)
        made, detected = int(records.made.sum()), int(records.any(records.y > 0, 1).sum())
        largest = np.nanmax(records.y, initial=0)
        values = f"largest {largest:,.0f}; detections at {detected:,} of {cells.dims[0]:,} sites"
        lines = [
            f"Survey of {shape}",
            f"  {made:,} observations, {math.prod(cells.dims) - made:,} missing; "
            + (f"times up to {largest:g}" if records.timed else values),
        ]
        shown = [axis for axis in ("season", "species") if axis in cells.axes]
        lines += [f"  {PLURAL[axis]}: {listing(cells.axes[axis])}" for axis in shown]
        return "\n".join([*lines, *covariates.describe(cells), *self._read_as])
