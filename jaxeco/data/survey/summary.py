"""Tables that describe a survey before any model is fitted."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.data.summaries import (
    Covariates,
    Summary,
    covariate_table,
    observed_covariates,
    share,
    whole_numbers,
)
from jaxeco.data.survey.records import PLURAL, SurveyRecords

_OF_COUNTS = re.compile("detect|occupancy|count")


def visits_made(records: SurveyRecords) -> Float[np.ndarray, " groups"]:
    """The number of visits to each site, in each season, for those that had any."""
    visits = records.total(np.ones(records.y.shape))
    visits = (visits.max(-1) if "species" in records.cells.axes else visits).ravel()
    return visits[visits > 0]


def _by_visit(records: SurveyRecords) -> pd.DataFrame:
    labels, made = records.cells.axes["visit"], records.made
    visit, y = records.cells.positions("visit")[made.ravel()], records.y[made]
    count, found, total = (np.bincount(visit, each, len(labels)) for each in (None, y > 0, y))
    columns = {"observations": count, "detections": whole_numbers(found)}
    columns["share detected"] = share(found, count)
    if y.max(initial=0) > 1:
        columns["mean count"] = share(total, count)
    return pd.DataFrame(columns, labels.rename("visit"))


def of_survey(records: SurveyRecords) -> Summary:
    cells, y, visits = records.cells, records.y, visits_made(records)
    middle = list(cells.axes)[1:-1]
    surveyed, occupied = records.any(True, 1).sum(), records.any(y > 0, 1).sum()
    totals = {"sites": cells.dims[0], "sites surveyed": surveyed, "sites with detections": occupied}
    tables = {}
    if not middle:
        totals["naive occupancy"] = share(occupied, surveyed)
    for axis in middle:
        # With seasons and species both, a site counts once, whichever of the other it had.
        by_site = records.over("site", axis, *(x for x in middle if x != axis), "visit")
        found = by_site.y > 0
        surveyed, occupied = by_site.any(True, 2).sum(0), by_site.any(found, 2).sum(0)
        totals[PLURAL[axis]] = len(cells.axes[axis])
        columns = {
            "sites surveyed": surveyed,
            "sites with detections": occupied,
            "naive occupancy": share(occupied, surveyed),
            "observations": whole_numbers(by_site.total(np.ones(found.shape), 2).sum(0)),
            "detections": whole_numbers(by_site.total(found, 2).sum(0)),
        }
        tables[PLURAL[axis]] = pd.DataFrame(columns, cells.axes[axis].rename(axis))
    totals |= {"observations": records.made.sum(), "detections": (y > 0).sum()}
    if (largest := np.nanmax(y, initial=0)) > 1:
        totals |= {"mean count": np.nanmean(y), "largest count": int(largest)}
    where = "a site in a season" if "season" in cells.axes else "a site"
    for word, function in (("fewest", np.min), ("median", np.median), ("most", np.max)):
        totals[f"{word} visits to {where}"] = whole_numbers(function(visits))
    if "visit" in cells.factors:  # it is not where the order of the visits was made up
        tables["visits"] = _by_visit(records)
    covariates = covariate_table(covariates_of(records))
    if "effort" in covariates.index and covariates.loc["effort", "by"].endswith("and visit"):
        totals["total effort"] = (
            covariates.loc["effort", "mean"] * covariates.loc["effort", "known"]
        )
    if records.timed:
        # Only a model knows the durations, and so which of the times are detections.
        kept = {name: x for name, x in totals.items() if not _OF_COUNTS.search(name)}
        totals = kept | {"mean time": np.nanmean(y), "longest time": largest}
        tables = {
            name: table.drop(columns=[*filter(_OF_COUNTS.search, table)])
            for name, table in tables.items()
        }
    return Summary(totals, **tables, covariates=covariates)


def covariates_of(records: SurveyRecords) -> Covariates:
    return observed_covariates(records.cells, records.made)
