"""Responses to capture: variables of an animal's own history, which a formula can use.

    recapture     1 after the animal's first capture
    caught_last   1 if it was caught on the occasion before
    caught_here   1 at a trap that has caught it before

A part that reads one has an axis of that name, with the values 0 and 1. So the design holds the
chances of every history: the likelihood picks those of the real one, and a simulator those of the
one that it is making up.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxeco.core.lagged import lagged_covariate
from jaxeco.core.specification import Specification
from jaxeco.data.cells import Cells, Column
from jaxeco.errors import warn

Caught = Bool[np.ndarray, "animals occasions"]


def is_read(name: str, columns: Iterable[str], own: Cells) -> bool:
    """Whether these columns of a formula name a built-in, which a user's `own` would replace."""
    return name in (each.strip().casefold() for each in columns) and not own.has(name)


def recapture(caught: Caught) -> Caught:
    return caught.cumsum(1) > caught


def caught_last(caught: Caught) -> Caught:
    return np.pad(caught[:, :-1], ((0, 0), (1, 0)))


def possible(trapped: Bool[np.ndarray, "rows occasions"]) -> Bool[np.ndarray, "rows occasions 2 2"]:
    """The values of `recapture` and `caught_last` that an animal could have on each occasion."""
    just = caught_last(trapped)
    earlier = caught_last(recapture(trapped))
    states = np.stack([trapped, trapped & False, trapped & earlier, trapped & just], -1)
    return states.reshape(*trapped.shape, 2, 2)


def crossed(cells: Cells, *names: str) -> Cells:
    """A grid with more axes, last, along each of which that variable is 0 and then 1."""
    return replace(
        cells,
        axes={**cells.axes, **{name: pd.RangeIndex(2) for name in names}},
        columns={**cells.columns, **{name: Column(pd.Series([0, 1]), (name,)) for name in names}},
    )


def as_observed(cells: Cells, **values: Caught) -> Cells:
    """A grid of animals and occasions, with the values that these variables really had."""
    axes = "animal", "occasion"
    own = {name: Column(pd.Series(1 * each.ravel()), axes) for name, each in values.items()}
    return replace(cells, columns={**cells.columns, **own})


def warn_of_lagged_covariate(spec: Specification) -> None:
    """For a model of the animals that were missed, whose covariate would have been another."""
    if lag := lagged_covariate(spec.member):
        warn(
            "lagged_response",
            f"The covariate {lag.column!r} repeats the earlier captures. This model needs each "
            "animal's chance of being missed altogether, and takes that with the covariate as it "
            f"stands, so its estimates are biased. {lag.cure}",
        )
