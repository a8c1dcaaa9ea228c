"""The data as a likelihood reads them, with every term that needs no parameter worked out.

Each family has a named tuple of arrays, which `observe` fills and `loglik` gets as `obs`. A field
belongs to the units unless it is marked `Shared`. Its annotation gives its shape in a program,
where the units are last; `observe` gives it with the units first, and free of NaN. Floats take the
fit's precision. A field that a model does not need is left as None.
"""

from typing import Annotated, Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.parts import Arrays

T = TypeVar("T")
Shared = Annotated[T, "shared"]  # no unit owns it, so it is never collapsed, padded or split
PerVisit = Annotated[T, "visit"]  # it has one axis if the visits are a list


class VisitList(NamedTuple):
    """Observations that are a list. `loglik` gets a `kernels.visits.Listed` as `obs.visits`."""

    arrays: Arrays  # one value for each visit; all are 0 for a visit that was not made
    unit: Int[np.ndarray, " visits"]
    group: Int[np.ndarray, " visits"]  # its flat position among its unit's groups
    groups: tuple[int, ...]  # the shape of one unit's groups, such as (seasons,)


class Observed(NamedTuple):
    """A family's arrays, sorted by what the engine may do with them."""

    kind: Any  # the family's named tuple
    units: Arrays
    shared: Arrays
    weights: Float[np.ndarray, " units"]  # how many times each unit counts
    visits: VisitList | None = None

    @classmethod
    def of(cls, arrays: Any, weights: Float[np.ndarray, " units"] | None = None) -> Self:
        given = {k: x for k, x in arrays._asdict().items() if x is not None and k != "visits"}
        shared = {
            name: given.pop(name) for name in _marked(type(arrays), "shared") if name in given
        }
        weights = np.ones(len(next(iter(given.values())))) if weights is None else weights
        return cls(type(arrays), given, shared, np.asarray(weights, float))

    def listed(self, unit: np.ndarray, group: np.ndarray, groups: tuple[int, ...]) -> Self:
        """With the arrays by visit as a list, of this layout."""
        units = dict(self.units)
        names = (name for name in _marked(self.kind, "visit") if name in units)
        visits = VisitList({name: units.pop(name) for name in names}, unit, group, groups)
        return self._replace(units=units, visits=visits)

    def only(self, units: Int[np.ndarray, " units"]) -> tuple[Self, np.ndarray | None]:
        """Some units, in increasing order, and the positions of their visits in any list."""
        own = jax.tree.map(lambda each: each[units], self.units)
        some = self._replace(units=own, weights=self.weights[units])
        if (visits := self.visits) is None:
            return some, None
        kept = np.flatnonzero(np.isin(visits.unit, units))
        arrays = jax.tree.map(lambda each: each[kept], dict(visits.arrays))
        layout = np.searchsorted(units, visits.unit[kept]), visits.group[kept], visits.groups
        return some._replace(visits=VisitList(arrays, *layout)), kept


def _marked(kind: Any, mark: str) -> list[str]:
    hints = kind.__annotations__.items()
    return [name for name, hint in hints if mark in getattr(hint, "__metadata__", ())]


def assemble(kind: Any, arrays: Arrays) -> Any:
    """A family's named tuple. A field that is not given has its default, or else is None."""
    return kind(*(arrays.get(name, kind._field_defaults.get(name)) for name in kind._fields))
