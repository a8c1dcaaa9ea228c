"""Classes of animal: hidden ones, or the values of a column that is known for only some animals.

An animal belongs to one class for life, and so its history has the chance

    sum_k share_k P(history | k),   over the classes k that it may be of.

Whether its class was recorded is not modelled. A part whose formula reads the class has that as
its last axis.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.about import Nestings
from jaxeco.core.density import LEEWAY
from jaxeco.core.fitted import Fitted
from jaxeco.core.holds import condition_columns
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.quantities import Quantity
from jaxeco.data.cells import Cells, Column
from jaxeco.effects.effect import array_module
from jaxeco.errors import DataError, Finding, listing, whole
from jaxeco.families.capture.profiles import several
from jaxeco.families.shared.multinomial_logit import crossed_rows
from jaxeco.formula.parsing import read_formula
from jaxeco.io.names import find_column, label, match_column

MAX_CLASSES = 5
_UNKNOWN = {"", "?", "-", ".", "u", "na", "nan", "unk", "unknown", "unsexed"}
_TIE = 1e-9  # classes that are alike are in order, as they are in a sub-model that lacks the term


def _fold(name: Any) -> str:
    return str(name).strip().casefold()


def _levels(animals: Cells, column: str) -> tuple[str, ...]:
    """In the order that a formula's factor would have."""
    values = animals.column(column, "classes")
    known = values.dropna()
    known = known.map(label) if known.dtype == object else known
    levels = tuple(dict.fromkeys(map(label, known.drop_duplicates().sort_values())))
    for level in (each for each in levels if _fold(each) in _UNKNOWN):
        row = int(np.argmax(values.astype(object).map(label) == level))
        raise DataError(
            f"classes: {column!r} is {level!r} at {animals.place(row)}, which would be a class of "
            "its own. Leave it blank where the class is not known; or if it is one, rename it."
        )
    if not 2 <= len(levels) <= MAX_CLASSES or len(set(map(_fold, levels))) < len(levels):
        raise DataError(
            f"classes: {column!r} needs from 2 to {MAX_CLASSES} values that differ in more than "
            f"case, but has {listing(levels) or 'none'}. Correct it, or name another column."
        )
    return levels


@dataclass(frozen=True)
class Classes:
    """The default is one class, which changes nothing."""

    count: int = 1
    parts: tuple[str, ...] = ()  # those that differ by class
    column: str | None = None  # None if they are hidden
    levels: tuple[str, ...] = ()  # its values
    names: tuple[str, ...] = ()  # that mean the class, in a formula
    # Whether swapping hidden classes would give the same model. They are then kept in the order
    # of the first of `parts`.
    ordered: bool = False

    @classmethod
    def of(cls, classes: Any, cells: Cells, formulas: Mapping[str, str], hold: Any) -> Self:
        """From a constructor's argument, the animals' grid, and the parts that may differ."""
        names: tuple[str, ...] = () if cells.has("class") else ("class",)
        if isinstance(classes, str):
            column = str(match_column(classes, cells.columns, "classes"))
            if cells.varies_along(column) != ("animal",):
                raise DataError(
                    f"classes: {column!r} varies by occasion, but an animal keeps its class for "
                    "life. Give it as a covariate of the animals."
                )
            levels = _levels(cells.units, column)
            self = cls(len(levels), (), column, levels, (column, *names))
        elif (count := whole("classes", classes, most=MAX_CLASSES)) > 1:
            self = cls(count, names=names)
        else:
            return cls()
        parsed = {part: read_formula(text, part) for part, text in formulas.items()}
        held = [part for part in formulas if self.among(condition_columns(hold, part))]
        parts = tuple(x for x in formulas if x in held or self.among(parsed[x].columns))
        alike = all(
            any(atom is each for each in formula.fixed.atoms)
            and _fold(atom.label) in ("class", "factor(class)")
            for formula in parsed.values()
            for atom in formula.expressions
            if self.among(atom.columns)
        )
        return replace(
            self, parts=parts, ordered=self.hidden and bool(parts) and alike and not held
        )

    @classmethod
    def in_formulas(
        cls, classes: Any, cells: Cells, formulas: Mapping[str, str], hold: Any
    ) -> tuple[Self, dict[str, str]]:
        """With the formulas, in which hidden classes differ in detection if in nothing else."""
        self = cls.of(classes, cells, formulas, hold)
        if self.hidden and not self.names:
            raise DataError("The covariate 'class' clashes with the factor of classes=. Rename it.")
        if self.hidden and not self.parts:
            formulas = {**formulas, "detection": f"{formulas['detection']} + class"}
            self = cls.of(classes, cells, formulas, hold)
        return self, dict(formulas)

    @property
    def hidden(self) -> bool:
        return self.count > 1 and self.column is None

    @property
    def axis(self) -> str:
        return self.column or "class"

    @property
    def labels(self) -> pd.Index:
        return pd.Index(self.levels) if self.column else pd.RangeIndex(1, self.count + 1)

    def among(self, columns: Iterable[str]) -> bool:
        """Whether any of these names means the class."""
        return not {*map(_fold, columns)}.isdisjoint(map(_fold, self.names))

    def others(self, columns: Iterable[str]) -> tuple[str, ...]:
        return tuple(name for name in columns if not self.among([name]))

    # The model.

    @property
    def options(self) -> dict[str, Any]:
        return {"classes": self.column or self.count} if self.count > 1 else {}

    def nestings(self, family: type, **more: Any) -> Nestings:
        return Nestings((family,), {"classes": [None, *range(self.count)]}, **more)

    def extras(self) -> tuple[Extra, ...]:
        """Each is the share in a class or a later one, of those in no class before the last."""
        share = Extra("class_share", 0.4 if self.hidden else 0.5, upper=1.0)
        if self.column is None:
            return (several(share, range(2, self.count + 1)),) if self.hidden else ()
        later = ["+".join(self.levels[k:]) for k in range(1, self.count)]
        terms = [later[0], *(f"{later[k]}|{later[k - 1]}" for k in range(1, len(later)))]
        return (share._replace(shape=(len(terms),), terms=tuple(terms)),)

    def shares(self, extras: Arrays) -> Float[Any, " classes"]:
        share = extras.get("class_share", np.zeros(0))
        xp = array_module(share)
        return xp.cumprod(xp.append(1.0, share)) * xp.append(1 - share, 1.0)

    def _without_column(self, cells: Cells) -> Cells:
        return replace(cells, columns={x: cells.columns[x] for x in self.others(cells.columns)})

    def _named(self, cells: Cells) -> Cells:
        return replace(cells, factors={**cells.factors, **dict.fromkeys(self.names, (self.axis,))})

    def crossed(self, cells: Cells) -> Cells:
        """A grid with the classes as its last axis."""
        if self.axis in cells.axes:
            raise DataError(f"classes: {self.axis!r} is the name of an axis. Rename the column.")
        return self._named(self._without_column(cells).crossed(**{self.axis: self.labels}))

    def part(self, name: str, part: Part) -> Part:
        """With an axis of classes, if it differs by class."""
        if name not in self.parts:
            return part
        cells = self.crossed(part.cells)
        return part._replace(
            cells=cells,
            used=np.broadcast_to(part.used[..., None], cells.shape),
            durations=np.asarray(part.durations)[..., None],
            apart=self.apart(name),
        )

    def apart(self, part: str) -> str | None:
        return self.axis if self.hidden and part in self.parts[:1] else None

    def order(self, eta: Arrays, axis: int = -1) -> Float[Any, ""]:
        """The least rise in the mean predictor from one class to the next, along this axis.

        That is of the first part in which they differ, since a sub-model may lack the term.
        """
        xp, least = array_module(eta[self.parts[0]]), 0.0
        for part in reversed(self.parts):
            rises = xp.diff(xp.moveaxis(eta[part], axis, 0).reshape(self.count, -1).mean(1))
            least = xp.where(xp.abs(rises).max() > _TIE, rises.min(), least)
        return least + _TIE

    def checks(self, fit: Fitted) -> list[Finding]:
        if not self.ordered or not any(map(fit.holds_any, self.parts)):
            return []
        if self.order({part: np.nan_to_num(fit.eta[part]) for part in self.parts}) > -LEEWAY - 1e-6:
            return []
        message = (
            f"Hidden classes are numbered in increasing order of {self.parts[0]}, which the fixed "
            "values rule out, so the log-likelihood means nothing. Fix the same differences the "
            "other way round."
        )
        return [Finding("ruled_out", message)]

    # The animals.

    def codes(self, cells: Cells) -> Int[np.ndarray, " animals"]:
        """Each one's class, or -1 if that is not known."""
        if self.column is None:
            return np.full(cells.dims[0], -1)
        codes, values = cells.units.column(self.column, "classes").factorize()
        return np.append(self.labels.get_indexer([label(each) for each in values]), -1)[codes]

    def allowed(
        self, cells: Cells, caught: Bool[np.ndarray, " animals"]
    ) -> Bool[np.ndarray, "animals classes"]:
        """The classes that each may be of. A row with no capture says nothing of their shares."""
        codes = np.where(caught, self.codes(cells), -1)[:, None]
        return (codes < 0) | (codes == np.arange(self.count))

    def fingerprint(self, cells: Cells) -> list[np.ndarray]:
        """Recorded classes are data, and so have a term in the likelihood."""
        return [] if self.column is None else [self.codes(cells)]

    def recorded(self, codes: Int[np.ndarray, " animals"]) -> pd.Series:
        """The column that has these `codes`."""
        return pd.Series(pd.Categorical.from_codes(codes, self.labels))

    def with_codes(self, cells: Cells, codes: Int[np.ndarray, " animals"]) -> Cells:
        if self.column is None:
            return cells
        column = Column(self.recorded(codes), ("animal",))
        return replace(cells, columns={**cells.columns, self.column: column})

    # Results.

    def quantity(self, name: str, part: Part, rows: Cells, *, new: bool) -> Quantity:
        """A row for each class, unless new rows name their own. No mean or total mixes them."""
        for given in (find_column(each, rows.columns, "newdata") for each in self.names if new):
            if given is not None:
                columns = {**self._without_column(rows).columns, self.axis: rows.columns[given]}
                rows = replace(rows, columns=columns)
                break
        rows = rows if new else self._without_column(rows)
        axes, every = {self.axis: self.labels}, np.ones(self.count, bool)
        cells, index, _, kind = crossed_rows(rows, axes, every, new=new)
        return Quantity(
            part.link,
            {name: self._named(cells)},
            index,
            given={"class": kind},
            outcomes=(self.axis,),
        )

    def may_be(self, cells: Cells, rows: Cells) -> Bool[np.ndarray, " rows"] | bool:
        """Whether each row's animal may be of the row's class."""
        if self.column is None or self.axis not in rows.axes:
            return True
        codes = self.codes(cells)[rows.positions("animal")]
        return (codes < 0) | (codes == rows.positions(self.axis))

    def table(
        self, names: pd.Index, group: Int[np.ndarray, " strata"], *, apart: bool
    ) -> tuple[pd.Index, Float[np.ndarray, "rows strata classes+1"]]:
        """The rows of `abundance`, as sums over strata: of each class, or last, of all together.

        That of all is no sum of the others, whose errors are not independent.
        """
        member, column = np.eye(len(names))[group].T, np.eye(self.count + 1)
        grouped = list(names) != ["all"]
        rows = {name: np.outer(member[g], column[-1]) for g, name in enumerate(names) if grouped}
        title = names.name
        if apart:
            rows = {
                f"{name}:{level}" if grouped else level: np.outer(member[g], column[k])
                for g, name in enumerate(names)
                for k, level in enumerate(self.labels)
            }
            title = f"{title}:{self.axis}" if grouped else self.axis
        rows["Total"] = np.outer(member.sum(0), column[-1])
        return pd.Index(list(rows), object, name=title), np.array(list(rows.values()))


def with_total(by_class: Float[Any, "strata classes"]) -> Float[Any, "strata classes+1"]:
    xp = array_module(by_class)
    return xp.concatenate([by_class, by_class.sum(1, keepdims=True)], axis=1)


def unrecorded(
    membership: Float[Array, "classes animals"],
    stratum: Int[np.ndarray, " animals"],
    freq: Float[np.ndarray, " animals"],
    strata: int,
) -> Float[Array, "2 strata classes+1"]:
    """Of some animals caught whose class is not known: the mean and variance of those in each."""
    moments = jnp.stack([membership, membership * (1 - membership)]) * freq
    sums = jnp.zeros((*moments.shape[:2], strata)).at[..., stratum].add(moments)
    return jnp.pad(sums.swapaxes(1, 2), ((0, 0), (0, 0), (0, 1)))
