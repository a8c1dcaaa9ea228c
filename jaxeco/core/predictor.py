"""One part's formula, read against the model's data: its design, its effects and their scaling."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.design import Design
from jaxeco.core.holds import Holds, linked, with_constants
from jaxeco.core.parts import Part
from jaxeco.data.cells import Cells
from jaxeco.effects.effect import Effect, Extends, Loading, Unseen
from jaxeco.effects.kinds import learn_effects
from jaxeco.formula.encoding import Encoding, FixedEffects, Narrowed
from jaxeco.formula.scaling import Scaling, standardise, weighted_mean
from jaxeco.runtime.hosts import Gather

_APART = 1.0  # on the link scale; see `Part.apart`


def _collapsed(array: np.ndarray, gather: Gather) -> np.ndarray:
    """Length 1 along each axis but the first in which it is constant, on every host."""
    for axis in range(1, array.ndim):
        first = array.take([0], axis)
        array = first if all(gather(bool((array == first).all()))) else array
    return array


def needed(part: Part, held: Float[np.ndarray, "*cells"] | None) -> Bool[np.ndarray, "*cells"]:
    """The cells that a formula is read against. A part that is held throughout has none left."""
    free = part.used if held is None else part.used & np.isnan(held)
    return free if free.any() else part.used


def narrow(
    encoding: Encoding,
    part: Part,
    weights: Float[np.ndarray, " units"],
    held: Float[np.ndarray, "*cells"] | None,
) -> Narrowed:
    """The cells that a formula learns from, each with the weight of its unit."""
    cells, weights = part.cells, weights if part.own_weights is None else part.own_weights
    if cells.listed is None:
        weights = weights.reshape(-1, *[1] * (len(cells.shape) - 1))
    else:
        weights = weights[cells.listed[next(iter(cells.axes))]]
    return encoding.narrow(cells, needed(part, held) * weights)


class Places(dict[Effect, int]):
    """Where each effect begins in the model's vector of them. A new one goes at the end."""

    def __missing__(self, effect: Effect) -> int:
        self[effect] = sum(len(each.levels) for each in self)
        return self[effect]


class Pooled(NamedTuple):
    """What a part of a joint model has in common with other parts."""

    effects: Mapping[int, Sequence[Effect | None]]  # by the place of their random term
    coefficients: bool  # whether it shares any, and so is standardised together with those parts


_ALONE = Pooled({}, False)


class NewRows(NamedTuple):
    design: Design
    loadings: list[tuple[Loading, ...]]  # each effect's, by its own levels
    unseen: dict[int, Unseen]  # by an effect's place in its part: the rows past its levels


class Predictor:
    """A part's design: `raw` as the user's covariates are, and `standard` for programs.

    Args:
        encoding: The formula, which learns its levels and scaling here.
        part: Its cells.
        weights: How many times each unit counts.
        places: Those of the model's random effects, to which this part's are added.
        gather: For the means over all hosts.
        holds: Where the part is held at a value.
        pooled: What it shares, in a joint model.
    """

    def __init__(
        self,
        encoding: Encoding,
        part: Part,
        weights: Float[np.ndarray, " units"],
        places: Places,
        gather: Gather,
        holds: Holds | None = None,
        pooled: Pooled = _ALONE,
    ) -> None:
        cells, self.holds = part.cells, holds
        self.held = None if holds is None else holds.values(cells)
        self._shortest = np.min(part.durations)
        free = self.held is None or bool((part.used & np.isnan(self.held)).any())
        self._all_held = holds is not None and not part.multinomial and not any(gather(free))
        self.encoding, self.link, self.multinomial = encoding, part.link, part.multinomial
        self.grid, self.shape = part.grid, cells.shape
        narrowed = narrow(encoding, part, weights, self.held)
        evaluate = narrowed.evaluate
        fixed = encoding.learn(evaluate, idle=holds is not None)
        self.effects_by_term = learn_effects(encoding.formula, evaluate, pooled.effects)
        self.effects = [each for own in self.effects_by_term for each in own]
        self._firsts = [places[each] for each in self.effects]

        level, by_row = float(np.mean(gather(float(part.centre)))), evaluate.weights
        if fixed.offset is not None:
            level -= weighted_mean(fixed.offset, by_row, gather)
        if fixed.rows is not None:
            by_row = np.bincount(fixed.rows, by_row)
        if pooled.coefficients:
            self.level, self.row_weights, same = level, by_row, np.eye(len(fixed.matrix))
            scaling = Scaling(
                np.where(by_row > 0, fixed.matrix, 0), same, same, 0 * same.sum(0), []
            )
        else:
            scaling = standardise(
                fixed.matrix, encoding.coefficients, by_row, level, gather, encoding.where
            )
        _, self.to_standard, self.root, self.typical, self.constant = scaling
        self.start = self.typical
        if part.apart is not None and part.apart in evaluate.cells.axes:
            level_of = evaluate.cells.positions(part.apart)[evaluate.used]
            matrix = scaling.matrix if fixed.rows is None else scaling.matrix[:, fixed.rows]
            steps = _APART * (level_of - level_of.mean())
            self.start = self.typical + np.linalg.lstsq(matrix[:, evaluate.used].T, steps)[0]

        self.used = narrowed.on_grid(evaluate.used)
        self.raw = self._design(
            narrowed, fixed, self.loadings(narrowed, [True] * len(self.effects))
        )
        # In a program no cell may hold NaN or filler, whether it is used or not.
        self.standard = replace(
            self.raw,
            matrix=scaling.matrix,
            offset=None if self.raw.offset is None else np.where(self.used, self.raw.offset, 0),
            loadings=tuple(
                Loading(
                    _collapsed(
                        weight if (weight == 1).all() else np.where(self.used, weight, 0), gather
                    ),
                    _collapsed(index, gather),
                )
                for weight, index in self.raw.loadings
            ),
        )
        if self.held is not None:
            constants = linked(self.link, self.held, part.durations)
            self.raw, self.standard = (
                with_constants(x, constants) for x in (self.raw, self.standard)
            )
            self.used = self.used & np.isnan(self.held)

    def loadings(self, narrowed: Narrowed, known: list[bool]) -> list[tuple[Loading, ...]]:
        """Each effect's map onto a grid, by its own levels."""
        return [
            tuple(
                Loading(*map(narrowed.on_grid, loading))
                for loading in effect.loadings(narrowed.evaluate, known=has)
            )
            for effect, has in zip(self.effects, known, strict=True)
        ]

    def indices(self) -> list[Int[np.ndarray, "*cells"]]:
        """For each effect, the first of its values that each cell has."""
        found = (
            next(x for x in self.raw.loadings if 0 <= x.index.flat[0] - first < len(effect.levels))
            for first, effect in zip(self._firsts, self.effects, strict=True)
        )
        return [np.broadcast_to(each.index, self.shape) for each in found]

    def design_for(self, cells: Cells, *, strict: bool, known: list[bool]) -> NewRows:
        """Another grid's design. If `strict`, an unfitted level is an error."""
        holds = self.holds
        held = (
            None if holds is None else (holds.throughout if self._all_held else holds.values)(cells)
        )
        narrowed = self.encoding.narrow(cells, np.array(strict) & (held is None or np.isnan(held)))
        loadings = self.loadings(narrowed, known)
        design = self._design(narrowed, self.encoding.apply(narrowed.evaluate), loadings)
        unseen: dict[int, Unseen] = {}
        for k, effect in enumerate(self.effects):
            if known[k] and isinstance(effect, Extends):
                weight, where = jax.tree.map(narrowed.on_grid, effect.unseen(narrowed.evaluate))
                weight = weight if held is None else np.where(np.isnan(held), weight, 0)
                unseen |= {k: Unseen(weight, where)} if weight.any() else {}
        if held is None:
            return NewRows(design, loadings, unseen)
        free = [
            tuple(x._replace(weight=np.where(np.isnan(held), x.weight, 0)) for x in own)
            for own in loadings
        ]
        constants = linked(self.link, held, self._shortest)
        if self._all_held:  # nothing is known of the other cells
            constants = np.where(np.isnan(held), np.inf, constants)
        return NewRows(with_constants(design, constants), free, unseen)

    def _design(
        self, narrowed: Narrowed, fixed: FixedEffects, loadings: list[tuple[Loading, ...]]
    ) -> Design:
        return Design(
            fixed.matrix,
            narrowed.shape,
            narrowed.source if fixed.rows is None else narrowed.on_grid(fixed.rows),
            None if fixed.offset is None else narrowed.on_grid(fixed.offset),
            tuple(
                Loading(np.where(index < 0, 0, weight), first + index.clip(0))
                for first, own in zip(self._firsts, loadings, strict=True)
                for weight, index in own
            ),
        )

    def with_designs(self, change: Callable[[Design], Design]) -> Self:
        other = copy.copy(self)
        other.raw, other.standard = change(self.raw), change(self.standard)
        return other

    def standardised(self, to_standard: Float[np.ndarray, "columns columns"]) -> Self:
        """For one that shares coefficients, once their common scaling is known."""
        other, matrix = copy.copy(self), np.linalg.solve(to_standard.T, self.standard.matrix)
        other.to_standard, other.standard = to_standard, replace(self.standard, matrix=matrix)
        return other

    def take(self, first: Int[np.ndarray, " kept"]) -> Self:
        """The same predictor for these units, which may repeat, or for these listed visits."""
        other = self.with_designs(lambda design: design.take(first))
        other.held = None if self.held is None else self.held[first]
        other.used, other.shape = self.used[first], (len(first), *self.shape[1:])
        return other

    def values(
        self,
        coefficients: Float[np.ndarray, "*points columns"],
        effects: Float[np.ndarray, "*points effects"] | None,
    ) -> Float[np.ndarray, "*points_and_cells"]:
        """The predictor in every cell, and NaN where a covariate is unknown."""
        eta = on_host(self.raw, coefficients, effects)
        return np.broadcast_to(eta, coefficients.shape[:-1] + self.shape)


def on_host(
    design: Design,
    coefficients: Float[np.ndarray, "*points columns"],
    effects: Float[np.ndarray, "*points effects"] | None,
) -> Float[np.ndarray, "*points_and_cells"]:
    """The predictor of raw covariates, of which any that is not finite gives NaN."""
    with np.errstate(all="ignore"):
        eta = design.predictor(coefficients, effects)
        return eta if np.isfinite(eta.sum()) else np.where(np.isfinite(eta), eta, np.nan)
