"""Long tables that list only what was detected, and the zeros that they leave out."""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.data import keys
from jaxeco.data.keys import Codes
from jaxeco.data.survey import uncounted
from jaxeco.errors import DataError, warn
from jaxeco.io.names import find_column, label
from jaxeco.io.tables.table import Table, as_table
from jaxeco.io.values import check_counts, check_size

_CURE = "surveyed=, a table with a row for each visit that was made"


def with_zeros(
    table: Table, surveyed: Any, counted: Any, ids: dict[str, list[Any]], site_covs: Any
) -> Table:
    """A row for each species at each visit in `surveyed`, with its count from `table` or else 0.

    Covariates come from `surveyed`, as a column of `table` has no value where nothing was seen.
    """
    if "visit" not in ids:
        raise DataError("surveyed= needs visit=, the column that names the visit in both tables.")
    ours = [name for axis, names in ids.items() if axis != "species" for name in names]
    visits = as_table(surveyed, "surveyed", ids=ours)
    theirs = visits.names(ours, "surveyed")
    for name in (counted, *ids.get("species", ())):
        if find_column(name, visits.frame.columns, visits.source) is not None:
            raise DataError(
                f"{visits.source} has a column {name!r}, which belongs to the detections. Give "
                "surveyed= one row for each visit, with only its ids and covariates."
            )
    visit = _visit_of_each_row(table, ours, visits, theirs)
    species, kinds = np.zeros(len(visit), int), 1
    if "species" in ids:
        species, labels = keys.group_rows(table, ids["species"])
        kinds = len(labels)
    check_size((len(visits.frame), kinds), "surveyed", "Leave out the rarest species.")
    cell = visit * kinds + species
    _refuse_repeats(table, cell, "one species at one visit. Add up their counts in one row.")
    found = uncounted.in_columns(table, [counted])[:, 0]
    check_counts(found, table.place(counted))

    rows, which = np.divmod(np.arange(len(visits.frame) * kinds), kinds)
    frame = visits.frame.rename(columns=dict(zip(theirs, ours, strict=True))).take(rows)
    counts, source = np.zeros(len(rows)), np.full(len(rows), -1)
    counts[cell], source[cell] = found, np.arange(len(cell))
    frame[counted] = counts
    insisted = [label(each).casefold() for each in np.ravel([] if site_covs is None else site_covs)]
    for name, values in table.frame.items():
        if find_column(name, frame.columns, visits.source) is not None:
            continue
        trait = keys.one_per_group(values, species, kinds)
        if label(name).casefold() in insisted:
            frame[name] = keys.pick(values, source).array
        elif name in ids.get("species", ()):
            frame[name] = keys.pick(values, keys.first_rows(species, kinds)[which]).array
        elif isinstance(trait, pd.Series) and trait.nunique() > 1 and len(cell) >= 2 * kinds:
            frame[name] = keys.pick(trait, which).array
    lines = None if visits.lines is None else np.array(visits.lines)[rows].tolist()
    return Table(frame, visits.source, lines)


def _visit_of_each_row(table: Table, ours: list[Any], visits: Table, theirs: list[Any]) -> Codes:
    """For each detection, its row among the visits."""
    made, known = keys.group_rows(visits, theirs)
    _refuse_repeats(visits, made, "the same visit. Give each visit one row.")
    codes, seen = keys.group_rows(table, ours)
    row_of = dict(zip(map(label, known), keys.first_rows(made, len(known)), strict=True))
    rows = np.array([row_of.get(label(each), -1) for each in seen])[codes]
    if (rows < 0).any():
        first = int(np.argmax(rows < 0))
        raise DataError(
            f"{table.source}, {table.row(first)}: the visit {label(seen[codes[first]])} is not in "
            f"{visits.source}, whose visits are written like {label(known[0])}. Add it there, or "
            "spell the ids alike."
        )
    return rows


def _refuse_repeats(table: Table, codes: Codes, problem: str) -> None:
    repeated = pd.Index(codes).duplicated()
    if repeated.any():
        second = int(np.argmax(repeated))
        first = int(np.argmax(codes == codes[second]))
        raise DataError(f"{table.source}: {table.row(first)} and {table.row(second)} are {problem}")


def unlisted_zeros(
    table: Table,
    counts: Float[np.ndarray, " rows"],
    cell: Codes,
    shape: tuple[int, ...],
    ids: dict[str, list[Any]],
    unlisted: Any,
) -> Codes:
    """The cells to count as 0: species that have no row for a visit at which others have."""
    species = "species" in ids
    if unlisted is not None:
        known = isinstance(unlisted, numbers.Real) and (unlisted == 0 or math.isnan(unlisted))
        if not known or not species:
            raise DataError(
                "unlisted must be 0 or NaN, and goes with species=. For a list of one species' "
                f"detections, pass {_CURE}."
            )
    if not species or (unlisted != 0 and (unlisted is not None or (counts == 0).any())):
        return cell[:0]
    # Each cell's visit, as the cell of the first species at that visit.
    visits = cell - cell // shape[-1] % shape[-2] * shape[-1]
    made = np.unique(visits[~np.isnan(counts)])
    if unlisted == 0:
        check_size((len(made), shape[-2]), "unlisted=0", "Leave out the rarest species.")
        _check_visits_are_known(table, counts, cell, visits, shape, ids)
        return np.setdiff1d(made[:, None] + np.arange(shape[-2]) * shape[-1], cell)
    if np.isin(visits, made).sum() < len(made) * shape[-2]:
        raise DataError(
            "The table has no zeros, and some species have no row for a visit at which others "
            f"were recorded. If they were sought and not found, pass {_CURE}; unlisted=0 will do "
            "only if every such visit has a row here. If they were not sought, pass "
            "unlisted=float('nan')."
        )
    return cell[:0]


def _check_visits_are_known(
    table: Table,
    counts: Float[np.ndarray, " rows"],
    cell: Codes,
    visits: Codes,
    shape: tuple[int, ...],
    ids: dict[str, list[Any]],
) -> None:
    """Warn where the rows cannot be trusted to show which visits were made."""
    only_detections = not (counts == 0).any()
    if "visit" not in ids:
        pairs, rows = np.unique(cell // shape[-1], return_counts=True)
        alike = keys.one_per_group(pd.Series(rows), pairs // shape[-2], math.prod(shape[:-2]))
        if only_detections or isinstance(alike, tuple):
            warn(
                "visit_order",
                f"{table.source}: with no visit=, each species' first row at a site counts as "
                "visit 1, its second as visit 2, and so on, and unlisted=0 puts zeros at these "
                f"made-up visits. Pass visit=, and {_CURE}.",
            )
        return
    listed = np.unique(visits, return_counts=True)[1]
    lacking = math.prod(shape[:-2]) * shape[-1] - len(listed)
    site = table.frame[ids["site"][0]] if "site" in ids else None
    unused = site is not None and site.dtype == "category" and len(site.cat.categories) > shape[0]
    # Where a visit often yields one species, others will have yielded none.
    thin = 4 * (listed == 1).sum() > len(listed) and shape[-1] == 1
    if only_detections and (lacking or unused or thin):
        warn(
            "missing_zeros",
            f"{table.source} lists only detections, so with unlisted=0 a visit or a site at which "
            "nothing was seen counts as not surveyed, and occupancy and detection come out too "
            f"high. Pass {_CURE}.",
        )
