"""The functions that formulas may call. Those that learn from the data remember it."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, listing, nearest, whole
from jaxeco.io.names import label
from jaxeco.runtime.hosts import Gather

MISSING, UNSEEN = -1, -2
MAX_DEGREE = 20


class Factor(NamedTuple):
    """For each cell, the position of its level, or MISSING, or UNSEEN."""

    codes: Int[np.ndarray, " cells"]
    levels: tuple[str, ...]


Value = Factor | Float[np.ndarray, "cells ..."]


class Memory:
    """What each transform of a formula learnt from the data that the model was built on.

    One that learns on several data sets at once keeps all that it learns in their `others` too.
    """

    def __init__(
        self, gather: Gather, *, checks_labels: bool = True, others: Sequence["Memory"] = ()
    ) -> None:
        self.gather, self.checks_labels, self._others = gather, checks_labels, others
        self.factors: set[str] = set()  # the labels of the expressions that turned out as factors
        self._states: dict[Hashable, dict[Any, Any]] = {}

    def of(self, key: Hashable) -> dict[Any, Any]:
        if key not in self._states:
            known = {id(x): x for each in self._others if (x := each._states.get(key))}
            if len(known) > 1:
                raise DataError(
                    "share: one covariate is in terms that different sets of members share, and "
                    "so would have two sets of levels or scalings. Copy it under another name."
                )
            state = next(iter(known.values()), {})
            for memory in (self, *self._others):
                memory._states[key] = state
        return self._states[key]


class Context(NamedTuple):
    """What a transform may look at. `state` is empty until it has learnt."""

    state: dict[str, Any]
    weights: Float[np.ndarray, " cells"]  # 0 in a cell that the likelihood does not use
    cells: Cells
    where: str
    gather: Gather

    @property
    def used(self) -> Bool[np.ndarray, " cells"]:
        return self.weights > 0

    def sample(self, x: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " used"]:
        """The finite values in the cells that the likelihood uses, from every host."""
        if np.ndim(x) != 1:
            raise TypeError("its first argument must be one column.")
        return np.concatenate(self.gather(x[self.used & np.isfinite(x)]))

    def refuse(self, cells: Bool[np.ndarray, " cells"], column: pd.Series, why: str) -> DataError:
        first = int(np.argmax(cells))
        return DataError(
            f"{self.where}: column {column.name!r} holds {str(column.iloc[first])!r} at "
            f"{self.cells.place(first)}, {why}"
        )


def numbers_or_labels(context: Context, column: pd.Series) -> np.ndarray | pd.Series:
    """A column as floats if it is numeric. One that mixes numbers and words is refused."""
    state, kind = context.state, column.dtype.kind
    if state.get("labels"):
        return column
    if kind in "mM":
        name = column.name
        why = f"a date or time. Write yday({name}), hour({name}) or, for labels, factor({name})."
        raise context.refuse(column.notna().to_numpy(), column, why)
    if kind in "biuf":
        state["labels"] = False
        return column.to_numpy(float, na_value=np.nan)
    if not state and isinstance(column.dtype, pd.CategoricalDtype):
        state["labels"] = True
        return column
    codes, distinct = pd.factorize(column.astype(object))
    parsed = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce").to_numpy(float)
    numbers, present = np.append(parsed, np.nan)[codes], context.used & (codes >= 0)
    words = present & np.isnan(numbers)
    cure = f"If the values are labels, write factor({column.name})."
    if not state:
        texts = [distinct[i] for i in np.unique(codes[present]) if isinstance(distinct[i], str)]
        # Text that is all digits was made text on purpose, like the id 007.
        ids = len(texts) == len(np.unique(codes[present])) and all(
            t.strip().isdigit() for t in texts
        )
        mostly_words = (
            words.sum() > present.sum() / 2
            and len(np.unique(codes[words])) > len(np.unique(codes[present])) / 2
        )
        state["labels"] = bool(mostly_words or (ids and texts))
        if state["labels"]:
            return column
    if words.any():
        why = f"but its other values are numbers. Correct it, or blank it if it is missing. {cure}"
        raise context.refuse(words, column, why)
    return numbers


def _labelled(context: Context, x: Any) -> tuple[Int[np.ndarray, " cells"], list[str], pd.Series]:
    """Each cell's position among the distinct values, those as text, and the values in full."""
    if isinstance(x, Factor):
        x = pd.Series(pd.Categorical.from_codes(np.maximum(x.codes, MISSING), x.levels))
    column = x if isinstance(x, pd.Series) else pd.Series(np.broadcast_to(x, context.cells.size))
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, distinct = pd.factorize(column)
    names = [label(each) for each in distinct]
    blank = np.array([not name for name in names] + [True])
    return np.where(blank[codes], MISSING, codes), names, column


def _natural(names: list[str]) -> list[str]:
    try:
        return sorted(names, key=lambda name: (float(name), name))
    except ValueError:
        return sorted(names)


def factor(context: Context, x: Any, levels: Any = None, *, ref: Any = None) -> Factor:
    """Labels, matched by their text. The first level, or `ref`, is the baseline."""
    codes, names, column = _labelled(context, x)
    if "levels" not in context.state:
        present = np.unique(codes[context.used & (codes >= 0)])
        hosts = context.gather([names[i] for i in present])
        found = list(dict.fromkeys(name for host in hosts for name in host))
        if not isinstance(column.dtype, pd.CategoricalDtype) or not set(found) <= set(names):
            found = _natural(found)
        elif len(hosts) > 1:
            found = [name for name in names if name in set(found)]
        # Every host takes the first host's order.
        found = context.gather(found)[0]
        _refuse_twins(context, found, names, codes, column)
        wanted = [label(each) for each in np.atleast_1d([] if levels is None else levels)] + (
            [] if ref is None else [label(ref)]
        )
        for name in wanted:
            if name not in found:
                raise DataError(f"{context.where}: no level is {name!r}. {nearest(name, found)}")
        first = wanted[-1:] if ref is not None else []
        context.state["levels"] = tuple(dict.fromkeys(first + wanted + found))
    known = context.state["levels"]
    position = {name: i for i, name in enumerate(known)}
    result = np.array([position.get(name, UNSEEN) for name in names] + [MISSING])[codes]
    unseen = context.used & (result == UNSEEN)
    if unseen.any():
        why = f"a level that the fitted data did not have. They had {listing(known)}."
        raise context.refuse(unseen, column, why)
    return Factor(result, known)


def relevel(context: Context, x: Any, ref: Any) -> Factor:
    return factor(context, x, ref=ref)


def _refuse_twins(
    context: Context, found: list[str], names: list[str], codes: np.ndarray, column: pd.Series
) -> None:
    spelling: dict[str, str] = {}
    for name in found:
        twin = spelling.setdefault(name.casefold(), name)
        if twin != name:
            texts = np.array([*names, ""])[codes]
            rarer, other = sorted((name, twin), key=lambda each: (texts == each).sum())
            why = f"which differs from {other!r} only in case. Spell them alike, or further apart."
            raise context.refuse(texts == rarer, column, why)


def has_level(context: Context, x: Any, level: str) -> Float[np.ndarray, " cells"]:
    """1 where x is `level`. A level that the fitted data lack, on either side, is a slip."""
    codes, names, _ = _labelled(context, x)
    factor(context, x, ref=level)
    return np.array([name == level.strip() for name in names] + [np.nan], float)[codes]


def scale(context: Context, x: np.ndarray, center: bool = True, scale: bool = True) -> np.ndarray:
    if not isinstance(center, bool) or not isinstance(scale, bool):
        raise TypeError(
            "center and scale are TRUE or FALSE. For other values write I((x - a) / b)."
        )
    if not context.state:
        sample = context.sample(x)
        if len(sample) < 2 or np.ptp(sample) == 0:
            raise ValueError("it does not vary in the surveyed data.")
        weights = context.sample(np.where(np.isfinite(x), context.weights, np.nan))
        mean = np.average(sample, weights=weights) if center else 0.0
        spread = np.sqrt(weights @ (sample - mean) ** 2 / (weights.sum() - 1)) if scale else 1.0
        context.state.update(mean=mean, spread=spread)
    return (x - context.state["mean"]) / context.state["spread"]


def _basis(context: Context, x: np.ndarray, columns: Callable[[np.ndarray], Any]) -> np.ndarray:
    """A formulaic basis, trained on the used cells, with NaN wherever x is not finite."""
    if not context.state:
        sample = context.sample(x)
        if len(np.unique(sample)) < 2:
            raise ValueError("it does not vary in the surveyed data.")
        context.state["typical"] = sample[0]
        if columns(sample).shape[1] >= len(np.unique(sample)):
            raise ValueError("it has more columns than the data have distinct values.")
    finite = np.isfinite(x)
    return np.where(finite[:, None], columns(np.where(finite, x, context.state["typical"])), np.nan)


def poly(context: Context, x: np.ndarray, degree: Any = 1, *, raw: bool = False) -> np.ndarray:
    from formulaic import transforms

    order = whole(f"{context.where}: the degree", degree, most=MAX_DEGREE)
    return _basis(
        context, x, lambda x: np.asarray(transforms.poly(x, order, raw, _state=context.state))
    )


def bs(
    context: Context, x: np.ndarray, df: Any = None, *, knots: Any = None, degree: Any = 3
) -> np.ndarray:
    from formulaic import transforms

    options = {
        "df": None if df is None else whole(f"{context.where}: df", df, most=5 * MAX_DEGREE),
        "knots": None if knots is None else sorted(np.atleast_1d(knots).astype(float)),
        "degree": whole(f"{context.where}: the degree", degree, most=MAX_DEGREE),
    }

    def columns(x: np.ndarray) -> np.ndarray:
        state = context.state
        basis = transforms.basis_spline(x, **options, extrapolation="extend", _state=state)
        return np.column_stack([basis[k] for k in sorted(basis)])

    return _basis(context, x, columns)


def _plain(function: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda context, x: function(x)


def _same(context: Context, x: Any) -> Any:
    return x


def _list(context: Context, *items: Any) -> list[Any]:
    if any(np.ndim(item) for item in items):
        raise TypeError("c() lists numbers or quoted labels.")
    return list(items)


_PLAIN = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
FUNCTIONS: dict[str, Callable[..., Any]] = {name: _plain(getattr(np, name)) for name in _PLAIN}
FUNCTIONS.update(dict.fromkeys(["factor", "as.factor", "C"], factor))
FUNCTIONS.update(I=_same, scale=scale, poly=poly, bs=bs, c=_list, relevel=relevel)
TAKE_LABELS = (_same, factor, relevel, _list)
