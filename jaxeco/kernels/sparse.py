"""The product of a sparse matrix of data with a dense array.

The matrix is held by rows: each has some slots, with a column and a value in each. Slots that are
not needed come last, and have the value 0.

A CPU adds up just the rows that are named, which XLA cannot derive by itself: it turns the
derivative of such a loop into one that copies the whole array at each step. So the product is a
primitive, whose transpose is the same loop run the other way. Other devices multiply in full.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

Columns = Int[Array, "slots rows"]
Values = Float[Array, "slots rows"]
_PRODUCT = Primitive("sparse_product")


def product(
    columns: Columns, values: Values, dense: Float[Array, " columns *rest"]
) -> Float[Array, " rows *rest"]:
    """sum_j values[j, i] dense[columns[j, i]], for each row i. Only `dense` has a derivative."""
    given = jnp.asarray(columns), jnp.asarray(values, dense.dtype), dense
    return _PRODUCT.bind(*given, size=columns.shape[1], transposed=False)


def _in_full(columns: Columns, values: Values, dense: Array, size: int, transposed: bool) -> Array:
    rows = columns.shape[1]
    matrix = jnp.zeros((rows, size if transposed else len(dense)), dense.dtype)
    matrix = matrix.at[jnp.arange(rows), columns].add(values)
    return jnp.tensordot(matrix.T if transposed else matrix, dense, 1, precision="highest")


def _by_rows(columns: Columns, values: Values, dense: Array, size: int, transposed: bool) -> Array:
    slots, rows = columns.shape
    lengths = jnp.where(values != 0, jnp.arange(1, slots + 1)[:, None], 0).max(0)
    take = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)

    def row(i: Array, sums: Array) -> Array:
        def slot(j: Array, sums: Array) -> Array:
            source, target = (i, columns[j, i]) if transposed else (columns[j, i], i)
            added = take(sums, target) + values[j, i] * take(dense, source)
            return jax.lax.dynamic_update_index_in_dim(
                sums, added, target, 0, allow_negative_indices=False
            )

        return jax.lax.fori_loop(0, lengths[i], slot, sums)

    return jax.lax.fori_loop(0, rows, row, jnp.zeros((size, *dense.shape[1:]), dense.dtype))


def _shape(columns: Any, values: Any, dense: Any, size: int, transposed: bool) -> Any:
    return jax.core.ShapedArray((size, *dense.shape[1:]), dense.dtype)


def _tangent(change: Array, columns: Columns, values: Values, dense: Array, **form: Any) -> Array:
    return _PRODUCT.bind(columns, values, change, **form)


def _transpose(
    change: Any, columns: Columns, values: Values, dense: Any, size: int, transposed: bool
) -> tuple[None, None, Array]:
    given = columns, values, ad.instantiate_zeros(change)
    return None, None, _PRODUCT.bind(*given, size=dense.aval.shape[0], transposed=not transposed)


def _batch(arrays: Any, axes: Any, **form: Any) -> tuple[Array, int]:
    if axes[0] is None and axes[1] is None:
        return _PRODUCT.bind(*arrays[:2], jnp.moveaxis(arrays[2], axes[2], 1), **form), 1
    return jax.vmap(functools.partial(_in_full, **form), axes)(*arrays), 0


_PRODUCT.def_impl(_in_full)
_PRODUCT.def_abstract_eval(_shape)
ad.defjvp(_PRODUCT, None, None, _tangent)
ad.primitive_transposes[_PRODUCT] = _transpose
batching.primitive_batchers[_PRODUCT] = _batch
mlir.register_lowering(_PRODUCT, mlir.lower_fun(_in_full, multiple_results=False))
mlir.register_lowering(_PRODUCT, mlir.lower_fun(_by_rows, multiple_results=False), "cpu")
