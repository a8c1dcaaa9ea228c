"""A family's log-likelihood and its derivatives, as functions of one flat vector x.

x holds every cell's linear predictor, and then the extras. A likelihood sees the parameters in no
other way, so the programs here serve every formula on one data set. The host does the rest, since

    x = J theta + offset + Z b

is linear in the parameters theta and in the random effects b.
"""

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
from jaxeco.inference.problem import Problem
from jaxeco.runtime.devices import stop_if_told
from jaxeco.runtime.lanes import in_lanes
from jaxeco.runtime.programs import Program

Flat = Float[np.ndarray, "... size"]
Terms = Float[np.ndarray, "... units+1"]  # each unit's log-likelihood, and then the study's term
# Up to this size of x, a program of higher order does a lower one's work too, and is compiled once.
_SMALL = 4_000
# In one call: the numbers of x, for values or gradients and for higher orders; and the points.
_BATCH, _MOST_ROWS = (16_000, 3_000), 32
# With so many passes over small data, their loop is worth compiling as one kernel.
_MANY_PASSES = 16


def _shapes(structure: Structure) -> list[list[tuple[str, tuple[int, ...]]]]:
    """The arrays of x, in order: the predictors, the same with no effects, and the extras."""
    parts = [(part.name, part.shape) for part in structure.parts]
    nuisance = [] if structure.nuisance is None else [("nuisance", structure.nuisance)]
    return [parts, parts * structure.mirrored, [*structure.extras, *nuisance]]


def _derivatives(
    static: tuple[Structure, int], inputs: Inputs, count: Array, rows: tuple[Array, ...]
) -> tuple[list[Array], ...]:
    """The terms, and the derivatives of their weighted sum up to an order, at `count` of the rows.

    A row is x, the weights, and a direction for each order past the first. A direction moves only
    the predictors, since higher derivatives in the extras would be most of the program. A result
    comes in pieces, which lie end to end.
    """
    (structure, order), dtype = static, inputs.weights.dtype
    shapes = [shape for each in _shapes(structure) for _, shape in each]
    moved = len(structure.parts) * (1 + structure.mirrored)

    # Slices and pads do not vectorise, so they stay outside all that is differentiated.
    def split(x: Array) -> list[Array]:
        pieces = jnp.split(x.astype(dtype), np.cumsum([math.prod(each) for each in shapes])[:-1])
        return [each.reshape(shape) for each, shape in zip(pieces, shapes, strict=True)]

    def terms(x: list[Array]) -> Array:
        pieces = iter(x)
        named = ({name: next(pieces) for name, _ in each} for each in _shapes(structure))
        return jnp.append(*density.terms_given(structure, inputs, *named))

    def up_to(order: int, x: list[Array], *given: Array) -> tuple[Any, ...]:
        if order == 0:
            return ([terms(x)],)
        if order == 1:
            value, pull = jax.vjp(terms, x)
            return [value], pull(given[0])[0]
        lower, change = jax.jvp(
            lambda eta: up_to(order - 1, eta + x[moved:], *given[:-1]),
            (x[:moved],),
            (split(given[-1])[:moved],),
        )
        return *lower, change[-1]

    return in_lanes(lambda row: up_to(order, split(row[0]), *row[1:]), rows, count)


_FOR_FEW, _FOR_MANY = Program(_derivatives), Program(_derivatives, loop=True)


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


def _units_and_groups(structure: Structure, units: int, visits: Any) -> tuple[np.ndarray, ...]:
    """Those of one member's cells; see `Layout`."""
    state = structure.family.traits.independent
    inner = next((math.prod(x.shape[:-1]) for x in structure.parts if x.name == state), 1)
    unit, group = [np.zeros(0, int)], [np.zeros(0, int)]
    for part in structure.parts:
        cells = np.arange(math.prod(part.shape))
        if part.grid == "units":
            unit.append(cells % units)
            group.append(unit[-1] * inner + cells // (len(cells) // inner))
        elif part.grid == "visits":
            unit.append(visits.group // math.prod(visits.shape[1:]))
            group.append(cells if part.name == state else visits.group if state else unit[-1])
        else:
            unit.append(0 * cells)
            group.append(0 * cells)
    return np.concatenate(unit), np.concatenate(group)


class Layout:
    """Where everything lies in x. It depends on the formulas, but on no option of a fit.

    Attributes:
        designs: Each part's, on the host.
        spans: Where each part's cells are.
        extras: Their places among the parameters.
        unit: That of each of those cells; 0 on a grid of a part's own.
        group: The same for the finest sets of cells that are independent of each other.
    """

    def __init__(self, problem: Problem) -> None:
        structure, inputs = problem.structure, problem.inputs
        members = density.members_of(structure, inputs)
        lists = [own.obs.get("visits") for _, own in members]
        self.designs, lists = on_host(problem, (inputs.designs, lists))
        self.units, self.spans, self._columns = inputs.weights.shape[0], dict[str, slice](), []
        offsets, first = [], 0
        for _ in range(1 + structure.mirrored):
            to_standard = np.asarray(inputs.to_standard)
            for name, width, _, shape in structure.parts:
                design = self.designs[name]
                self._columns.append(_Columns.of(first, design, shape, to_standard[:width]))
                self.spans.setdefault(name, self._columns[-1].at)
                offset = 0.0 if design.offset is None else design.offset
                offsets.append(np.broadcast_to(offset, shape).ravel())
                to_standard, first = to_standard[width:], first + math.prod(shape)
        extras = sum(math.prod(shape) for _, shape in structure.extras)
        self.extras = int(inputs.extras) + np.arange(extras)
        self._extras_in_x = slice(first, first + extras)
        self._nuisance = slice(first + extras, None)
        rest = np.zeros(extras + math.prod(structure.nuisance or (0,)))
        self._offset, self._count = np.concatenate([*offsets, rest]), problem.size
        self.size = len(self._offset)

        units, groups, first_unit, first_group = [], [], 0, 0
        for (own, data), visits in zip(members, lists, strict=True):
            unit, group = _units_and_groups(own, data.weights.shape[0], visits)
            units.append(first_unit + unit)
            groups.append(first_group + group)
            first_unit += data.weights.shape[0]
            first_group += int(group.max(initial=0)) + 1
        self.unit, self.group = np.concatenate(units), np.concatenate(groups)

    def linear(self, values: Float[np.ndarray, "... n"]) -> Flat:
        """J theta."""
        x = np.zeros((*values.shape[:-1], self.size))
        for at, matrix, rows, to_standard in self._columns:
            eta = values @ to_standard.T @ matrix
            x[..., at] = eta if rows is None else eta[..., rows]
        x[..., self._extras_in_x] = values[..., self.extras]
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
        total[self.extras] += gradient[self._extras_in_x]
        return total


def _aligned(rows: int, columns: int) -> np.ndarray:
    """Zeros that a CPU's program can read where they lie, with no copy."""
    room = np.zeros(rows * columns + 8)
    return room[-room.ctypes.data % 64 // 8 :][: rows * columns].reshape(rows, columns)


class Likelihood:
    """The programs, on a problem's data."""

    def __init__(self, problem: Problem) -> None:
        self.problem, structure, inputs = problem, problem.structure, problem.inputs
        self.layout = self.remember("layout", lambda: Layout(problem))
        parts = tuple(part._replace(width=0) for part in structure.parts)
        self._structure = replace(structure, parts=parts, effects=(), priors=(), bounded=False)
        data = {
            name: getattr(inputs, name)
            for name in ("obs", "shared", "prior_weight", "ceiling", "near")
        }
        self._inputs = Inputs(**dict.fromkeys(Inputs._fields) | data)  # type: ignore[arg-type]
        if problem.hardware.mesh is None:
            with jax.enable_x64(True):
                self._inputs = jax.device_put(self._inputs)
        self.small = self.layout.size <= _SMALL
        blocks = problem.spec.blocks
        self._many = self.small and blocks is not None and blocks.touched.shape[1] >= _MANY_PASSES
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
            count = np.clip(_BATCH[order > 1] // self.layout.size, 1, _MOST_ROWS)
            count = _MOST_ROWS if self._many else count
            rows = tuple(_aligned(count, each) for each in sizes[: order + 1])
            program = (_FOR_MANY if self._many else _FOR_FEW).prepare(
                (self._structure, order), self._inputs, np.array(0), rows
            )
            self._programs[order] = program, rows
        return self._programs[order]

    def _call(self, *arrays: np.ndarray) -> list[np.ndarray]:
        order, shape = len(arrays) - 1, np.broadcast(*(each[..., 0] for each in arrays)).shape
        program, rows = self._program(order | self.small)
        count, size = math.prod(shape), len(rows[0])
        results = [np.empty((count, x)) for x in (len(self._ones), *[self.layout.size] * order)]
        stacks = [each.reshape(-1, each.shape[-1]) for each in arrays]
        # Which of its own rows an argument gives each result, where it has only some of the axes.
        indices = [
            None
            if len(stack) in (1, count)
            else (np.arange(len(stack)).reshape(x.shape[:-1]) + np.zeros(shape, int)).ravel()
            for stack, x in zip(stacks, arrays, strict=True)
        ]
        with jax.enable_x64(True):
            for first in range(0, count, size):
                stop_if_told()
                here = slice(first, first + (some := min(size, count - first)))
                for row, stack, index in zip(rows, stacks, indices, strict=False):
                    row[:some] = (
                        stack if len(stack) == 1 else stack[here if index is None else index[here]]
                    )
                outputs = program(self._inputs, np.array(some), rows)[0]
                for whole, pieces in zip(results, outputs, strict=False):
                    flat = [np.asarray(each).reshape(size, -1)[:some] for each in pieces]
                    np.concatenate(flat, 1, whole[here])
        return [each.reshape(*shape, each.shape[-1]) for each in results]
