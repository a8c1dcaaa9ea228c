"""A specification as a program's arrays: units collapsed and last, and shapes padded to buckets.

Compiling costs far more than fitting small data. So the design of a small part is padded with
columns of zeros, and candidate models come out with one shape and share one program.
"""

import functools
import math
import sys
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxeco.core.collapsing import as_tables, distinct_units, in_pieces
from jaxeco.core.density import BlockArrays, Inputs, PartShape, Structure
from jaxeco.core.design import Design
from jaxeco.core.observed import VisitList
from jaxeco.core.parameters import PriorArrays
from jaxeco.core.predictor import Predictor
from jaxeco.core.random_effects import counts_of, transforms_of
from jaxeco.core.specification import Specification
from jaxeco.core.sum_of_members import Members, qualified
from jaxeco.core.support import Support
from jaxeco.effects.effect import Loading, Transform
from jaxeco.formula.encoding import WIDE
from jaxeco.kernels.visits import Listed
from jaxeco.runtime.devices import Hardware

_COLUMNS = 8
_MANY_CELLS = 1_000  # of one unit
_CELLS_A_UNIT = 20  # a budget's units, as predictor values
_FEW_PASSES = 6


class Budget(NamedTuple):
    """How much waste is worth a shared program."""

    entries: int  # pad a part's design if it then has no more numbers than this
    units: int  # collapse identical units only if there are more than this


# An optimiser takes tens of gradients, and a sampler tens of thousands.
FEW_GRADIENTS, MANY_GRADIENTS = Budget(400_000, 1_024), Budget(12_000, 0)


def _bucket(units: int) -> int:
    if units < 16:
        return units
    grain = max(8, 2 ** (units.bit_length() - (5 if units < 10_000 else 7)))
    return grain * math.ceil(units / grain)


def listed_visits(visits: VisitList, units: int, size: int | None = None) -> Listed:
    """The layout of a list. Any padding up to `size` joins the last group."""
    group = visits.unit * math.prod(visits.groups) + visits.group
    spare = 0 if size is None else size - len(group)
    last = units * math.prod(visits.groups) - 1
    return Listed(
        np.pad(group, (0, spare), constant_values=last).astype(np.int32), (units, *visits.groups)
    )


class _Axis(NamedTuple):
    """How the first axis of the host's arrays becomes the last axis of a program's."""

    kept: Int[np.ndarray, " real"] | slice
    real: int
    size: int  # with the padding
    copies: bool  # whether the padding copies the first entry, or is 0
    hardware: Hardware
    local: bool

    @property
    def whole(self) -> int:
        """Its length in the program, which has every host's rows."""
        return self.size * (jax.process_count() if self.local else 1)

    @property
    def first(self) -> int:
        """Where this host's rows begin."""
        return self.size * jax.process_index() * self.local

    def last(self, array: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        moved = np.moveaxis(np.asarray(array)[self.kept], 0, -1)
        if out is None:
            out = np.empty((*moved.shape[:-1], self.size), _dtype(moved, self.hardware))
        out[..., : self.real], out[..., self.real :] = moved, moved[..., :1] if self.copies else 0
        return out

    def place(self, array: np.ndarray) -> Any:
        return self.hardware.place(array, split=True, local=self.local)

    def pack(self, arrays: Any) -> Any:
        return jax.tree.map(lambda each: self.place(self.last(each)), arrays)


def _dtype(array: np.ndarray, hardware: Hardware) -> Any:
    return hardware.dtype if array.dtype.kind == "f" else array.dtype


def _unsplit(arrays: Any, hardware: Hardware) -> Any:
    def place(array: Any) -> Any:
        array = np.asarray(array)
        cast = array.astype(_dtype(array, hardware), order="C", copy=False)
        return hardware.place(cast, split=False, local=False)

    return jax.tree.map(place, arrays)


def _design(
    name: str, predictor: Predictor, axis: _Axis | None, budget: Budget, hardware: Hardware
) -> tuple[PartShape, Design]:
    """A part for a program. With no `axis`, it is on a grid of its own."""
    design, columns = predictor.standard, len(predictor.typical)
    full = predictor.shape if axis is None else (*predictor.shape[1:], axis.whole)
    stored = design.shape if axis is None else (*design.shape[1:], axis.whole)
    width = _COLUMNS * max(1, math.ceil(columns / _COLUMNS))
    small = math.prod(full) * width <= budget.entries
    width, stored = (width, full) if small else (columns, stored)

    def lay(arrays: Any) -> Any:
        return _unsplit(arrays, hardware) if axis is None else axis.pack(arrays)

    def lay_once(array: np.ndarray) -> Any:
        """What all the units have in common, as the species of a community do, is held once."""
        if not shareable or (array != array[:1]).any():
            return lay(array)
        return _unsplit(np.moveaxis(array[:1], 0, -1), hardware)

    shareable = axis is not None and not axis.local and len(full) > 1
    repeated = shareable and bool(design.loadings)
    loadings = tuple(Loading(*map(lay_once, each)) for each in design.loadings)
    part, rest = PartShape(name, width, predictor.grid, full), (lay(design.offset), loadings)
    if repeated and not ((dense := design.dense()) != dense[:, :1]).any():
        matrix = np.pad(dense[:, 0].reshape(columns, -1), ((0, width - columns), (0, 0)))
        return part, Design(_unsplit(matrix, hardware), (*dense.shape[2:], 1), None, *rest)
    if design.rows is not None and columns >= WIDE and not small:
        return part, Design(_unsplit(design.matrix, hardware), stored, lay_once(design.rows), *rest)
    if axis is None:
        matrix = np.zeros((width, *stored))
        matrix[:columns] = design.dense()
        return part, Design(lay(matrix.reshape(width, math.prod(stored))), stored, None, *rest)
    block: np.ndarray = np.zeros((*stored[:-1], width, axis.size), hardware.dtype)
    axis.last(np.moveaxis(design.dense(), 0, -1), block[..., :columns, :])
    block = block.reshape(math.prod(stored[:-1]), width, axis.size)
    return part, Design(axis.place(block), stored, None, *rest)


class _Packed(NamedTuple):
    """One member, or all of them."""

    parts: tuple[PartShape, ...]
    designs: dict[str, Design]
    obs: dict[str, Any]
    shared: dict[str, Any]
    touched: Any  # see `Blocks`
    arrays: type


def pack(
    spec: Specification,
    budget: Budget,
    hardware: Hardware,
    *,
    least: int | tuple[int, ...] = 0,
    as_is: bool = False,
) -> tuple[Structure, Inputs]:
    """The model on its devices, set for the posterior with every parameter free.

    Args:
        spec: The model.
        budget: How much padding is allowed.
        hardware: The precision and the devices.
        least: The fewest units to pad to; or that number for each member.
        as_is: Whether the units must stay as the data have them.
    """
    sizes = zip(spec.views.items(), np.broadcast_to(least, len(spec.views)).tolist(), strict=True)
    every = {name: _member(view, budget, hardware, size, as_is) for (name, view), size in sizes}
    packed = _end_to_end(every, hardware) if spec.is_joint else every[""]
    blocks = None
    if spec.blocks is not None:
        members, places, whole = _unsplit((*spec.blocks[:2], spec.blocks.touched.T), hardware)
        blocks = BlockArrays(members, places, whole if spec.blocks.whole else packed.touched)
    sampling = budget.entries == MANY_GRADIENTS.entries
    transforms = _transforms(transforms_of(spec.effects), hardware, sampling=sampling)
    structure, numbers = _parameters(spec, packed)
    if spec.is_joint:
        pairs = zip(spec.views.values(), every.values(), strict=True)
        structure = replace(structure, members=tuple(_structure_of(*each) for each in pairs))
    return structure, Inputs(*packed[1:4], blocks, transforms, *numbers)


def _structure_of(view: Specification, packed: _Packed) -> Structure:
    parts = tuple(part._replace(width=0) for part in packed.parts)
    return Structure(view.family, packed.arrays, parts, (), (), view.nuisance, (), False)


def _end_to_end(members: dict[str, _Packed], hardware: Hardware) -> _Packed:
    def joined(arrays: list[Any]) -> Any:
        return None if arrays[0] is None else _unsplit(np.concatenate(arrays, -1), hardware)

    named, every = members.items(), list(members.values())
    weights = joined([each.obs["weights"] for each in every])
    return _Packed(
        tuple(x._replace(name=qualified(m, x.name)) for m, own in named for x in own.parts),
        {qualified(m, name): x for m, own in named for name, x in own.designs.items()},
        {"weights": weights, "members": [each.obs for each in every]},
        {"members": [each.shared for each in every]},
        joined([each.touched for each in every]),
        Members,
    )


def _member(
    spec: Specification, budget: Budget, hardware: Hardware, least: int, as_is: bool
) -> _Packed:
    cells = sum(math.prod(each.shape) for each in spec.predictors.values())
    # Each effect that a unit depends on costs a pass over the cells.
    passes = 1 if spec.blocks is None else max(spec.blocks.touched.shape[1] // _FEW_PASSES, 1)
    if not as_is and passes * cells > _CELLS_A_UNIT * budget.units:
        if tables := as_tables(spec):
            spec, budget = tables, budget._replace(units=sys.maxsize)
        elif cut := in_pieces(spec):
            spec, budget = cut, budget._replace(units=0)
    weights, local, kept = spec.weights, spec.data.local, slice(None)
    fixed, shards = as_is or not spec.family.traits.separable, hardware.shards(local=local)
    if not fixed and len(weights) > budget.units and (kinds := distinct_units(spec)):
        kept, weights = kinds.first, np.bincount(kinds.kind, weights)  # type: ignore[assignment]
    # Simulated data vary in their number of units, so `least` grows in leaps and few shapes arise.
    growth = 1.25
    while 0 < least < len(weights):
        least, growth = math.ceil(growth * least), 2

    def padded(count: int, least: int = 0) -> int:
        # A dozen species with many records each are faster as sixteen, which fill a CPU's vectors.
        full = 8 * math.ceil(count / 8)
        least = max(least, full * (cells > _MANY_CELLS * count and 3 * full <= 4 * count))
        size = max(spec.gather(max(_bucket(count), least)))
        return count if fixed and not local else shards * math.ceil(size / shards)

    units = _Axis(kept, len(weights), padded(len(weights), least), True, hardware, local)
    axes, obs = {"units": units}, units.pack(dict(spec.observed.units))
    obs["weights"] = units._replace(kept=slice(None), copies=False).pack(weights)
    if (visits := spec.observed.visits) is not None:
        count = len(visits.unit)
        axes["visits"] = axis = _Axis(slice(None), count, padded(count), False, hardware, local)
        obs |= axis.pack(dict(visits.arrays))
        obs["visits"] = jax.tree.map(axis.place, listed_visits(visits, units.size, axis.size))
    parts, designs = [], {}
    for name, predictor in spec.predictors.items():
        part, designs[name] = _design(name, predictor, axes.get(predictor.grid), budget, hardware)
        parts.append(part)
    sampling = budget.entries == MANY_GRADIENTS.entries

    def lay_shared(each: Any) -> Any:
        placed = isinstance(each, Transform) and sampling
        return _transforms(each, hardware, sampling=True) if placed else _unsplit(each, hardware)

    shared = jax.tree.map(lay_shared, dict(spec.observed.shared), is_leaf=_is_transform)
    touched = None if spec.blocks is None or spec.blocks.whole else units.pack(spec.blocks.touched)
    return _Packed(tuple(parts), designs, obs, shared, touched, spec.observed.kind)


def _is_transform(thing: Any) -> bool:
    return isinstance(thing, Transform)


def _transforms(given: Any, hardware: Hardware, *, sampling: bool) -> Any:
    """They keep their own precision, like the small vectors."""
    if sampling:
        given = jax.tree.map(lambda each: each.for_samplers(), given, is_leaf=_is_transform)
    return jax.tree.map(functools.partial(hardware.place, split=False, local=False), given)


def _parameters(spec: Specification, packed: _Packed) -> tuple[Structure, tuple]:
    """The structure, and the small vectors of `Inputs`, with the padding's parameters last."""
    parameters, parts = spec.parameters, packed.parts
    columns = sum(part.width for part in parts)
    spare = columns - len(parameters.coefficients)

    def pad(vector: np.ndarray, fill: Any = 0) -> Any:
        return np.concatenate(
            [vector, np.full((*vector.shape[:-1], spare), fill, vector.dtype)], -1
        )

    to_standard, row = np.zeros((columns, parameters.size + spare)), 0
    for part in parts:
        at = parameters.groups[part.name]
        to_standard[row : row + len(at), at] = spec.predictors[part.name].to_standard
        row += part.width
    arrays, priors = parameters.prior_arrays()
    support = Support(pad(parameters.support.lower, -np.inf), pad(parameters.support.upper, np.inf))
    structure = Structure(
        spec.family,
        packed.arrays,
        parts,
        tuple((extra.name, extra.shape) for extra in parameters.extras),
        counts_of(spec.effects),
        spec.nuisance,
        priors,
        bool(np.isfinite(support).any()),
    )
    return structure, (
        to_standard,
        np.array(columns - spare),
        parameters.hyperparameters,
        PriorArrays(pad(pad(arrays.rows).T).T, *map(pad, arrays[1:])),
        support,
        pad(np.ones(parameters.size, bool)),
        np.zeros(parameters.size + spare),
        np.array(1.0),
        np.array(np.inf),
    )
