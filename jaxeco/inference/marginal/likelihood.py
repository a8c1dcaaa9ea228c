"""A family's log-likelihood and its derivatives, as functions of one flat vector x.

x holds every cell's linear predictor, and then the extras. A likelihood sees the parameters in no
other way, so the programs here serve every formula on one data set. The host does the rest, since

    x = J theta + offset + Z b

is linear in the parameters theta and in the random effects b.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeco.core import density
from jaxeco.core.density import Inputs, Structure
from jaxeco.core.design import Design
from jaxeco.core.protocols import Mirrored
from jaxeco.inference.problem import Problem
from jaxeco.runtime.programs import Program

Flat = Float[np.ndarray, "... size"]
Terms = Float[np.ndarray, "... units+1"]  # each unit's log-likelihood, and then the study's term
# Up to this size of x, a program of higher order does a lower one's work too, and is compiled once.
_SMALL = 4_000
_BATCH, _MOST_ROWS = 16_000, 32  # numbers, and points, in one call


def _terms(structure: Structure, inputs: Inputs, x: Array) -> Array:
    x = x.astype(inputs.weights.dtype)

    def take(shapes: Any) -> dict[str, Array]:
        nonlocal x
        arrays = {}
        for name, shape in shapes:
            arrays[name], x = x[: math.prod(shape)].reshape(shape), x[math.prod(shape) :]
        return arrays

    parts = [(part.name, part.shape) for part in structure.parts]
    eta, fixed = take(parts), take(parts if isinstance(structure.family, Mirrored) else ())
    extras = take(structure.extras)
    extras |= {} if structure.nuisance is None else take([("nuisance", structure.nuisance)])
    return jnp.append(*density.terms_given(structure, inputs, eta, fixed, extras))


@functools.partial(Program, loop=True)
def _derivatives(
    static: tuple[Structure, int], inputs: Inputs, count: Array, rows: tuple[Array, ...]
) -> tuple[Array, ...]:
    """The terms, and the derivatives of their weighted sum up to an order, at `count` of the rows.

    A row is x, the weights, and a direction for each order past the first.
    """
    structure, order = static

    def up_to(order: int, x: Array, *given: Array) -> tuple[Array, ...]:
        if order == 0:
            return (_terms(structure, inputs, x),)
        if order == 1:
            terms, pull = jax.vjp(functools.partial(_terms, structure, inputs), x)
            return terms, pull(given[0])[0]
        lower, change = jax.jvp(lambda x: up_to(order - 1, x, *given[:-1]), (x,), (given[-1],))
        return *lower, change[-1]

    if len(rows[0]) == 1:
        return tuple(each[None] for each in up_to(order, *(each[0] for each in rows)))

    def fill(k: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        row = up_to(order, *(each[k] for each in rows))
        return tuple(whole.at[k].set(each) for whole, each in zip(results, row, strict=True))

    terms = jnp.zeros((len(rows[0]), len(inputs.weights) + 1))
    return jax.lax.fori_loop(0, count, fill, (terms, *[jnp.zeros_like(rows[0])] * order))


@Program
def _gathered(static: None, arrays: Any) -> Any:
    return arrays


def on_host(problem: Problem, arrays: Any) -> Any:
    """Whole, where each device or host had a share."""
    if problem.hardware.mesh is None:
        return jax.tree.map(np.asarray, arrays)
    return _gathered.fetch(None, arrays)


class _Columns(NamedTuple):
    """One part's piece of J: the cells `at` in x have these `rows` of a matrix."""

    at: slice
    matrix: Float[np.ndarray, "columns rows"]
    rows: Int[np.ndarray, " cells"] | None  # None if each cell has its own
    to_standard: Float[np.ndarray, "columns n"]

    @classmethod
    def of(cls, first: int, design: Design, shape: tuple[int, ...], to_standard: Any) -> "_Columns":
        real = np.flatnonzero(to_standard.any(1))
        matrix = np.moveaxis(design.matrix, -2, 0)[real]
        matrix = matrix.reshape(len(real), math.prod(matrix.shape[1:])).astype(float, copy=False)
        rows = design.rows
        if rows is None and design.shape != shape:
            rows = np.arange(matrix.shape[1]).reshape(design.shape)
        rows = None if rows is None else np.broadcast_to(rows, shape).ravel()
        return cls(slice(first, first + math.prod(shape)), matrix, rows, to_standard[real])


class Layout:
    """Where everything lies in x. It depends on the formulas, but on no option of a fit.

    Attributes:
        designs: Each part's, on the host.
        spans: Where each part's cells are.
        unit: That of each of those cells; 0 on a grid of a part's own.
        group: The same for the finest sets of cells that are independent of each other.
    """

    def __init__(self, problem: Problem) -> None:
        structure, inputs = problem.structure, problem.inputs
        self.designs, visits = on_host(problem, (inputs.designs, inputs.obs.get("visits")))
        self.units, self.spans, self._columns = inputs.weights.shape[0], dict[str, slice](), []
        offsets, first = [], 0
        for _ in range(1 + isinstance(structure.family, Mirrored)):
            to_standard = np.asarray(inputs.to_standard)
            for name, width, _, shape in structure.parts:
                design = self.designs[name]
                self._columns.append(_Columns.of(first, design, shape, to_standard[:width]))
                self.spans.setdefault(name, self._columns[-1].at)
                offset = 0.0 if design.offset is None else design.offset
                offsets.append(np.broadcast_to(offset, shape).ravel())
                to_standard, first = to_standard[width:], first + math.prod(shape)
        extras = sum(math.prod(shape) for _, shape in structure.extras)
        self._extras = slice(first, first + extras), int(inputs.extras) + np.arange(extras)
        self._nuisance = slice(first + extras, None)
        rest = np.zeros(extras + math.prod(structure.nuisance or (0,)))
        self._offset, self._count = np.concatenate([*offsets, rest]), problem.size
        self.size = len(self._offset)

        state = structure.family.traits.independent
        inner = next((math.prod(x.shape[:-1]) for x in structure.parts if x.name == state), 1)
        unit, group = [], []
        for part in structure.parts:
            cells = np.arange(math.prod(part.shape))
            if part.grid == "units":
                unit.append(cells % self.units)
                group.append(unit[-1] * inner + cells // (len(cells) // inner))
            elif part.grid == "visits":
                unit.append(visits.group // math.prod(visits.shape[1:]))
                group.append(cells if part.name == state else visits.group if state else unit[-1])
            else:
                unit.append(0 * cells)
                group.append(0 * cells)
        self.unit, self.group = np.concatenate(unit), np.concatenate(group)

    def linear(self, values: Float[np.ndarray, "... n"]) -> Flat:
        """J theta."""
        x = np.zeros((*values.shape[:-1], self.size))
        for at, matrix, rows, to_standard in self._columns:
            eta = values @ to_standard.T @ matrix
            x[..., at] = eta if rows is None else eta[..., rows]
        x[..., self._extras[0]] = values[..., self._extras[1]]
        return x

    def at(self, values: Float[np.ndarray, " n"], nuisance: np.ndarray | None = None) -> Flat:
        """x, with no random effects."""
        x = self.linear(values) + self._offset
        x[self._nuisance] = 0 if nuisance is None else nuisance
        return x

    def transposed(self, gradient: Float[np.ndarray, " size"]) -> Float[np.ndarray, " n"]:
        """J' times a gradient in x."""
        total = np.zeros(self._count)
        for at, matrix, rows, to_standard in self._columns:
            by_row = (
                gradient[at] if rows is None else np.bincount(rows, gradient[at], len(matrix.T))
            )
            total += matrix @ by_row @ to_standard
        total[self._extras[1]] += gradient[self._extras[0]]
        return total


class Likelihood:
    """The programs, on a problem's data."""

    def __init__(self, problem: Problem) -> None:
        self.problem, structure, inputs = problem, problem.structure, problem.inputs
        self.layout = self.remember("layout", lambda: Layout(problem))
        parts = tuple(part._replace(width=0) for part in structure.parts)
        self._structure = replace(structure, parts=parts, effects=(), priors=(), bounded=False)
        data = {
            name: getattr(inputs, name) for name in ("obs", "shared", "prior_weight", "ceiling")
        }
        self._inputs = Inputs(**dict.fromkeys(Inputs._fields) | data)  # type: ignore[arg-type]
        if problem.hardware.mesh is None:
            with jax.enable_x64(True):
                self._inputs = jax.device_put(self._inputs)
        self._rows = int(np.clip(_BATCH // self.layout.size, 1, _MOST_ROWS))
        self._ones, self._programs = np.ones(self.layout.units + 1), dict[int, Any]()

    def remember(self, name: Any, compute: Callable[[], Any]) -> Any:
        """Once for a packing of the model, whatever is held or capped."""
        return self.problem.spec.remember((name, id(self.problem.inputs.designs)), compute)

    def terms(self, x: Flat) -> Terms:
        return self._call(x)[0]

    def __call__(self, x: Flat, *directions: Flat, weights: Terms | None = None) -> list[Any]:
        """The terms, the gradient of their sum, and its derivative along each direction in turn.

        All the arguments broadcast over their leading axes.
        """
        return self._call(x, self._ones if weights is None else weights, *directions)

    def _program(self, order: int) -> tuple[Callable[..., Any], tuple[np.ndarray, ...]]:
        """It and the rows that it reads, which are kept since new memory costs more than a call."""
        if order not in self._programs:
            sizes = self.layout.size, len(self._ones), self.layout.size, self.layout.size
            rows = tuple(np.zeros((self._rows, each)) for each in sizes[: order + 1])
            program = _derivatives.prepare(
                (self._structure, order), self._inputs, np.array(0), rows
            )
            self._programs[order] = program, rows
        return self._programs[order]

    def _call(self, *arrays: np.ndarray) -> list[np.ndarray]:
        order, shape = len(arrays) - 1, np.broadcast(*(each[..., 0] for each in arrays)).shape
        program, rows = self._program(order | 1 if self.layout.size <= _SMALL else order)
        count, size = math.prod(shape), self._rows
        results = [np.empty((count, x)) for x in (len(self._ones), *[self.layout.size] * order)]
        # Each argument's own rows, and which of them every result has.
        stacks = [np.ascontiguousarray(each).reshape(-1, each.shape[-1]) for each in arrays]
        indices = [
            (np.arange(len(stack)).reshape(each.shape[:-1]) + np.zeros(shape, int)).ravel()
            for stack, each in zip(stacks, arrays, strict=True)
        ]
        with jax.enable_x64(True):
            for first in range(0, count, size):
                some = min(size, count - first)
                for row, stack, index in zip(rows, stacks, indices, strict=False):
                    stack.take(index[first : first + some], 0, row[:some], "clip")
                outputs = program(self._inputs, np.array(some), rows)[0]
                for whole, each in zip(results, outputs, strict=False):
                    whole[first : first + some] = np.asarray(each)[:some]
        return [each.reshape(*shape, each.shape[-1]) for each in results]
