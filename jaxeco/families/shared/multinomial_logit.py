"""The multinomial logit: the chance of each outcome, from the logits of them all."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.links import LOGIT
from jaxeco.core.parts import Arrays
from jaxeco.core.quantities import Quantity
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, nearest
from jaxeco.io.names import label


def shares(logits: Float[np.ndarray, "... outcomes"], free: Any = True) -> np.ndarray:
    """Along the last axis, in NumPy. An outcome that is not `free` has a logit of 0."""
    logits = np.where(free, logits, 0)
    odds = np.exp(logits - logits.max(-1, keepdims=True))
    return odds / odds.sum(-1, keepdims=True)


def named_positions(
    rows: Cells, axis: str, labels: pd.Index, *, blanks: bool = False
) -> Int[np.ndarray, " rows"]:
    """Where among the labels each new row's value of a column lies; -1 for one of `blanks`."""
    codes, distinct = pd.factorize(rows.column(axis, "newdata"), use_na_sentinel=False)
    known = pd.Index([label(each) for each in labels])
    positions = known.get_indexer([label(each) for each in distinct])
    for code in np.flatnonzero((positions < 0) & ~(blanks & pd.isna(distinct))):
        raise DataError(
            f"newdata: {axis} is {label(distinct[code])!r} at "
            f"{rows.place(int(np.argmax(codes == code)))}. {nearest(distinct[code], known)}"
        )
    return positions[codes]


def crossed_rows(
    rows: Cells,
    axes: dict[str, pd.Index],
    possible: Bool[np.ndarray, " kinds"],
    *,
    new: bool,
    blanks: bool = False,
) -> tuple[Cells, pd.Index, Int[np.ndarray, " crossed"], Int[np.ndarray, " crossed"]]:
    """Each row with each possible combination of more axes, unless new rows name their own.

    It gives their cells and their index, and each one's row and flat combination. With `blanks`,
    a row that leaves such an axis blank takes its first label.
    """
    named = [axis for axis in axes if new and rows.has(axis)]
    wanted = np.broadcast_to(possible, (rows.size, len(possible)))
    for axis, along in zip(axes, np.indices([len(x) for x in axes.values()]), strict=True):
        if axis in named:
            at = named_positions(rows, axis, axes[axis], blanks=blanks)[:, None]
            wanted = wanted & (at.clip(0) == along.ravel())
    for row in np.flatnonzero(~wanted.any(1))[:1]:
        raise DataError(
            f"newdata: the {' and '.join(named)} of {rows.place(row)} cannot go together. Leave "
            "that row out."
        )
    row, kind = np.nonzero(wanted)
    others = {x: y for x, y in rows.columns.items() if x.strip().casefold() not in axes}
    cells = replace(rows, columns=others).crossed(**axes)
    cells = cells.only(rows.positions(*rows.axes)[row] * len(possible) + kind)
    return cells, rows.index if len(named) == len(axes) else cells.index, row, kind


class Outcomes(NamedTuple):
    """The last axes of a part: any that give the circumstances, then that of the rival outcomes.

    One more outcome, the reference, has a logit of 0. It is predicted if it lies on the axis.
    """

    axes: dict[str, pd.Index]
    free: Bool[np.ndarray, "*axes"]  # which have a logit
    shown: Bool[np.ndarray, "*axes"]  # which are predicted

    def quantity(self, name: str, rows: Cells, *, new: bool) -> Quantity:
        count = self.free.shape[-1]
        shown, index, row, target = crossed_rows(
            rows, self.axes, self.shown.ravel(), new=new, blanks=True
        )
        blank = np.zeros(rows.size, bool)
        for axis in filter(rows.has, self.axes if new else ()):
            blank |= rows.column(axis, "newdata").isna().to_numpy()
        # Run k has the k-th outcome's logit. One that has none repeats a rival's, and is not read.
        free, given = self.free.reshape(-1, count), target // count
        rivals = np.where(free, np.arange(count), free.argmax(1)[:, None])
        first = shown.positions(*shown.axes) - target % count
        runs = shown.only((first + rivals[given].T).ravel())

        def logit(eta: Arrays, extras: Arrays) -> Float[Array, " rows"]:
            read = jnp.asarray(free)[eta["target"] // count].T
            logits = jnp.where(read, eta[name].reshape(count, -1), -jnp.inf)
            logits = jnp.pad(logits, ((0, 1), (0, 0)))
            chosen = read & (np.arange(count)[:, None] == eta["target"] % count)
            chosen = jnp.concatenate([chosen, ~chosen.any(0, keepdims=True)])
            rest = jax.nn.logsumexp(jnp.where(chosen, -jnp.inf, logits), axis=0)
            return jnp.where(eta["blank"], jnp.nan, jnp.where(chosen, logits, 0).sum(0) - rest)

        numbers = {"target": target, "blank": blank[row]}
        quantity = Quantity(LOGIT, {name: runs}, index, logit, given=numbers, rows=shown)
        return quantity._replace(outcomes=tuple(self.axes))
