"""Members that seem to observe the same sites or animals, and so are not independent."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxeco.core.protocols import LatentStates
from jaxeco.core.specification import Specification
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, Finding
from jaxeco.families.joint.shares import Tie
from jaxeco.io.names import label

UNITS = ("site", "sample", "animal")
_FEWEST = 3  # units in common
_DISTINCT = 0.9  # the share of units that covariates must tell apart, to stand for their ids


def _units(spec: Specification) -> tuple[Cells, set[str] | None] | None:
    """The sites or animals that have latent states, and their seasons if they have any."""
    if not isinstance(spec.family, LatentStates):
        return None
    try:
        cells = spec.family.latent_state(spec.data).cells
    except DataError:  # a user's own model may have none
        return None
    axis = next((each for each in UNITS if each in cells.axes), None)
    if axis is None:
        return None
    apart = [[*map(label, cells.axes[x])] for x in ("season", "species") if x in cells.axes]
    return cells.over(axis), {str(x) for x in itertools.product(*apart)} if apart else None


def _in_common(ours: Cells, theirs: Cells) -> int:
    """How many units are the same: by the user's ids, unless covariates deny it; or by those."""
    names = [name for name in ours.columns if name in theirs.columns]
    tables = [
        pd.DataFrame({x: each.column(x, "joint").map(label) for x in names}, range(each.size))
        for each in (ours, theirs)
    ]
    rows = [pd.Index(["|".join(map(str, row)) for row in each.to_numpy()]) for each in tables]
    if names and all(each.nunique() >= _DISTINCT * len(each) for each in rows):
        alike = rows[0].isin(rows[1])
        # Covariates that were rounded agree now and then by chance.
        return (
            int(alike.sum())
            if alike.sum() >= min(map(len, rows)) / 2
            else _by_id(ours, theirs, rows)
        )
    return _by_id(ours, theirs, rows)


def are_counted(ids: pd.Index) -> bool:
    """Whether the user gave none."""
    return isinstance(ids, pd.RangeIndex) and ids.start == 0


def _by_id(ours: Cells, theirs: Cells, rows: list[pd.Index]) -> int:
    ids = [next(iter(each.axes.values())) for each in (ours, theirs)]
    if any(map(are_counted, ids)):
        return 0
    one, other = (pd.Series(x, [*map(label, own)]) for x, own in zip(rows, ids, strict=True))
    one, other = (each[~each.index.duplicated()] for each in (one, other))
    both = one.index.intersection(other.index)
    return len(both) if len(both) and (one[both] == other[both]).mean() > _DISTINCT else 0


def _same_records(one: Specification, other: Specification) -> bool:
    ours, theirs = (each.family.response(each.data).values for each in (one, other))
    return np.nanmax(ours, initial=0) > 0 and np.array_equal(ours, theirs, equal_nan=True)


def same_states(members: Mapping[str, Specification], ties: list[Tie]) -> Iterator[Finding]:
    """For each pair that shares anything."""
    pairs = (itertools.combinations([each.member for each in tie], 2) for tie in ties)
    for names in dict.fromkeys(tuple(sorted(x)) for x in itertools.chain(*pairs)):
        one, other = (members[name] for name in names)
        ours, theirs = _units(one), _units(other)
        if ours is None or theirs is None or ours[0].axes.keys() != theirs[0].axes.keys():
            continue
        if ours[1] and theirs[1] and ours[1].isdisjoint(theirs[1]):
            continue
        count = ours[0].size if _same_records(one, other) else _in_common(ours[0], theirs[0])
        if count >= _FEWEST:
            yield Finding(
                "same_states",
                f"{names[0]!r} and {names[1]!r} seem to have {count:,} of the same "
                f"{next(iter(ours[0].axes))}s. A joint model gives each member its own latent "
                "states, so a state that both observe counts twice, and the intervals are too "
                "narrow. Put both sets of records in one data set, with a covariate for the "
                "source, or write their likelihood with jaxeco.custom. If they are different "
                "states, as of two species, all is well.",
            )
