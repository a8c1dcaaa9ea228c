"""The linear predictor. Programs, the host and predictions all call this one."""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxeco.effects.effect import Loading, take


def _is_outer(loading: Loading) -> bool:
    """In a program: whether the weight is the same for every unit, and each unit has one level."""
    weight, index = loading
    return index.ndim > 1 and weight.shape[-1] == 1 < index.shape[-1] == index.size


def _outer_terms(loadings: tuple[Loading, ...], effects: jax.Array) -> jax.Array:
    """In a program: the sum of such loadings' terms, as one product of two matrices.

    In this layout its derivative is a plain product too, with no transposed copy.
    """
    weights = jnp.broadcast_arrays(*(each.weight for each in loadings))
    covariates = jnp.stack([each.ravel() for each in weights])
    own = effects[jnp.stack([each.index.ravel() for each in loadings])]
    return jnp.einsum("kc,ku->cu", covariates, own).reshape(*weights[0].shape[:-1], -1)


def _is_own(loading: Loading) -> bool:
    """On the host: whether each unit has one level in all its cells."""
    index = loading.index
    if index.ndim < 2 or not index.size:
        return False
    by_unit = index.reshape(len(index), -1)
    return bool((by_unit == by_unit[:, :1]).all())


def _own_terms(loadings: tuple[Loading, ...], effects: np.ndarray) -> np.ndarray:
    """On the host: the sum of such loadings' terms, by one matrix product for each unit."""
    shape = np.broadcast_shapes(*(array.shape for each in loadings for array in each))
    weights = np.stack([np.broadcast_to(each.weight, shape) for each in loadings], axis=1)
    levels = (each.index.reshape(len(each.index), -1)[:, 0] for each in loadings)
    indices = np.stack([np.broadcast_to(each, shape[0]) for each in levels], axis=1)
    own = effects.reshape(-1, effects.shape[-1])[:, indices].swapaxes(0, 1)
    terms = own @ weights.reshape(*indices.shape, math.prod(shape[1:]))
    return terms.swapaxes(0, 1).reshape(effects.shape[:-1] + shape)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["matrix", "rows", "offset", "loadings"],
    meta_fields=["shape"],
)
@dataclass(frozen=True)
class Design:
    """A formula's numbers in each cell. An axis along which they do not vary has length 1.

    Attributes:
        matrix: X, transposed. A program's may have one more axis in front, for the cells of a unit.
        shape: That of the cells, which X's rows fill in order unless there are `rows`.
        rows: The row of X that each cell has, where many cells have the same.
        offset: Added as it is.
        loadings: The maps of the random effects, whose indices are into the model's one vector of
            them. A cell with no level has weight 0.
    """

    matrix: Float[Any, "*inner columns rows"]
    shape: tuple[int, ...]
    rows: Int[Any, "*cells"] | None = None
    offset: Float[Any, "*cells"] | None = None
    loadings: tuple[Loading, ...] = ()

    def predictor(
        self,
        coefficients: Float[Any, "*points columns"],
        effects: Float[Any, "*points effects"] | None,
    ) -> Float[Any, "*points_and_cells"]:
        """eta = X beta + offset + sum_k weight_k b[index_k], in NumPy or JAX."""
        if self.matrix.ndim == 2:
            eta = coefficients @ self.matrix
        else:
            # One product for each cell of a unit: flattening them would stop XLA from vectorising.
            batch = jnp.broadcast_to(coefficients, self.matrix.shape[:2])
            eta = jnp.einsum("cp,cpu->cu", batch, self.matrix)
        if self.rows is None:
            eta = eta.reshape(coefficients.shape[:-1] + self.shape)
        else:
            eta = eta[..., self.rows]
        eta = eta if self.offset is None else eta + self.offset
        if effects is None:
            return eta
        loadings = self.loadings
        if isinstance(effects, jax.Array) and sum(map(_is_outer, loadings)) > 1:
            eta = eta + _outer_terms(tuple(filter(_is_outer, loadings)), effects)
            loadings = tuple(itertools.filterfalse(_is_outer, loadings))
        elif isinstance(effects, np.ndarray) and effects.ndim > 1 and len(loadings) > 1:
            own = list(map(_is_own, loadings))
            if sum(own) > 1:
                eta = eta + _own_terms(tuple(itertools.compress(loadings, own)), effects)
                loadings = tuple(x for x, done in zip(loadings, own, strict=True) if not done)
        for weight, index in loadings:
            eta = eta + weight * take(effects, index)
        return eta

    def tangent(
        self,
        coefficients: Float[Any, "directions columns"],
        effects: Float[Any, "directions effects"] | None,
    ) -> Float[Any, "directions ..."]:
        """The derivative along each direction. eta is linear, so this is eta less its offset."""
        return replace(self, offset=None).predictor(coefficients, effects)

    def dense(self) -> Float[np.ndarray, "columns ..."]:
        """X with a row for every cell, in the cells' shape. On the host."""
        if self.rows is None:
            return self.matrix.reshape(len(self.matrix), *self.shape)
        return self.matrix[:, self.rows]

    def take(self, first: Int[np.ndarray, " kept"]) -> Self:
        """Only these positions along the cells' first axis, which may repeat. On the host."""
        shape, matrix = (len(first), *self.shape[1:]), self.matrix
        if self.rows is None:
            matrix = self.dense()[:, first].reshape(len(matrix), int(np.prod(shape)))
        by_cell = jax.tree.map(lambda each: each[first], (self.rows, self.offset, self.loadings))
        return type(self)(matrix, shape, *by_cell)
