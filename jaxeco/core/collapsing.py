"""Units with the same covariates and observations, which a likelihood need visit only once."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxeco.core.protocols import Reducible
from jaxeco.core.specification import Specification

_TRIAL = 5_000


class Kinds(NamedTuple):
    first: Int[np.ndarray, " kinds"]  # one unit of each kind
    kind: Int[np.ndarray, " units"]


def _unit_arrays(spec: Specification) -> list[np.ndarray]:
    """Every array that has a row for each unit, with the units first."""
    arrays = jax.tree.leaves(spec.observed.units)
    for predictor in spec.predictors.values():
        if predictor.grid == "units":
            design = predictor.standard
            rows = np.moveaxis(design.dense(), 0, -1) if design.rows is None else design.rows
            arrays += jax.tree.leaves((rows, design.offset, design.loadings))
    if spec.blocks is not None and not spec.blocks.whole:
        arrays.append(spec.blocks.touched)
    return [each for each in arrays if each.size]


def _kinds(arrays: list[np.ndarray], count: int) -> Int[np.ndarray, " count"]:
    """Of the first units, by a hash. Callers check that units of a kind really agree."""
    rng, key = np.random.default_rng(0), np.zeros(count, np.uint64)
    for each in arrays:
        bits = np.ascontiguousarray(each[:count], float).reshape(count, -1).view(np.uint64)
        odd = rng.integers(2**63, size=bits.shape[1], dtype=np.uint64) * 2 + 1
        key += (bits ^ (bits >> 32)) @ odd
    return pd.factorize(key)[0]


def distinct_units(spec: Specification) -> Kinds | None:
    """The kinds of unit, if collapsing to them at least halves the work."""
    if spec.observed.visits is not None or not spec.family.traits.separable:
        return None
    arrays, units = _unit_arrays(spec), len(spec.weights)
    if units > 4 * _TRIAL and _kinds(arrays, _TRIAL).max() > 0.99 * _TRIAL:
        return None
    kind = _kinds(arrays, units)
    first = np.unique(kind, return_index=True)[1]
    alike = (np.array_equal(x[first][kind], x, equal_nan=True) for x in arrays)
    return Kinds(first, kind) if 2 * len(first) <= units and all(alike) else None


def in_pieces(spec: Specification) -> Specification | None:
    """The model on its family's pieces, if they collapse to fewer units than the data do."""

    def count(spec: Specification) -> int:
        kinds = distinct_units(spec)
        return len(spec.weights) if kinds is None else len(kinds.first)

    if not isinstance(spec.family, Reducible) or (pieces := spec.family.pieces(spec.data)) is None:
        return None
    cut = spec.with_data(pieces)
    return cut if count(cut) < count(spec) else None


def as_tables(spec: Specification) -> Specification | None:
    """The model on its family's tables, if those are less work than its units."""
    if not isinstance(spec.family, Reducible) or spec.data.local:
        return None
    arrays = []
    for design in (each.raw for each in spec.predictors.values()):
        rows = np.moveaxis(design.dense(), 0, -1) if design.rows is None else design.rows
        arrays += jax.tree.leaves((rows, design.offset, design.loadings))
    arrays = [np.nan_to_num(each, nan=np.inf) for each in arrays if each.size]
    kind = _kinds(arrays, len(spec.weights))

    def cells(part: str) -> Int[np.ndarray, "units ..."]:
        design, shape = spec.predictors[part].standard, spec.predictors[part].shape
        own = jax.tree.leaves((list(design.dense()), design.offset, design.loadings))
        columns = pd.DataFrame(
            dict(enumerate(np.broadcast_to(x, shape).ravel() for x in [0, *own]))
        )
        return columns.groupby(list(columns), sort=False).ngroup().to_numpy().reshape(shape)

    if (tables := spec.family.table(spec.data, spec.weights, kind, cells)) is None:
        return None
    first = np.unique(kind, return_index=True)[1]
    alike = all(np.array_equal(each[first][kind], each) for each in arrays)
    observed, units = tables
    return spec.on_units(units).with_member(observed=observed) if alike else None
