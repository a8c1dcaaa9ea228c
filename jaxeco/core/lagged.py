"""A user's covariate that is the unit's own earlier record, as MARK's trap dependence is."""

from typing import NamedTuple

import numpy as np

from jaxeco.core.member import Member
from jaxeco.core.quantities import Response, shown_cells
from jaxeco.data.cells import Cells

_FEWEST = 10  # of each value, for a match that is not chance


class Lag(NamedTuple):
    column: str
    built_in: str | None  # the family's own variable that means the same

    @property
    def cure(self) -> str:
        if self.built_in is None:
            return "Leave it out."
        if self.column.strip().casefold() == self.built_in:
            return f"Remove it from the data, and the built-in `{self.built_in}` takes its place."
        return f"Write the built-in `{self.built_in}` in its place."


def lagged_covariate(member: Member) -> Lag | None:
    """One that says whether the unit was detected last time, at any earlier time, or now."""
    read = {part: each.encoding.formula.columns for part, each in member.predictors.items()}
    names = sorted({name for columns in read.values() for name in columns})
    own: Cells | None = getattr(member.data, "cells", None)
    if own is None or not any(own.has(x) and len(own.varies_along(x)) > 1 for x in names):
        return None
    values, cells = member.family.response(member.data)
    if shown_cells(cells).listed is not None or len(cells.axes) < 2:
        return None
    values, cells = Response(values, cells).shown(values), shown_cells(cells)
    seen, axes = np.where(np.isnan(values), np.nan, values > 0), list(cells.axes)
    records = {
        "caught_last": seen[..., :-1],
        "recapture": np.fmax.accumulate(seen, -1)[..., :-1],
        "now": seen[..., 1:],
    }
    for name in names:
        if not cells.has(name) or not {axes[0], axes[-1]} <= {*cells.varies_along(name)}:
            continue
        codes = cells.column(name, "the formula").factorize()[0].reshape(cells.shape)[..., 1:]
        for meaning, record in records.items():
            known = ~np.isnan(record + seen[..., 1:]) & (codes >= 0)
            pairs, counts = np.unique(2 * codes[known] + record[known], return_counts=True)
            matched = len(pairs) == 2 == len(set(pairs // 2)) == len(set(pairs % 2))
            if matched and counts.min() >= _FEWEST:
                offered = meaning in member.family.responses and name in read.get("detection", ())
                return Lag(name, meaning if offered else None)
    return None
