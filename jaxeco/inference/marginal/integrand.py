"""The likelihood as a function of the standard normals z behind the random effects b = T z.

In each block of effects the log posterior of z is, up to a constant,

    f(z) = l(x + Z T z) - z'z / 2,

where l sums the log-likelihoods of the block's units, and x is as in `likelihood`. Vectors of
effects lie block after block, each padded to the widest.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.nesting import Subset
from jaxeco.core.random_effects import counts_of, transforms_of
from jaxeco.inference.marginal.blocked import Blocked
from jaxeco.inference.marginal.elimination import Eliminating
from jaxeco.inference.marginal.likelihood import Flat, Likelihood, Terms, on_host
from jaxeco.inference.marginal.patterns import Entries, product
from jaxeco.inference.marginal.slots import Slots

Values = Float[np.ndarray, " n"]
ByEffect = Float[np.ndarray, "... effects"]
ByBlock = Float[np.ndarray, "... blocks"]
_STEP = 3e-5  # for the derivative of T, as a share of the way to the end of a range


class Effects:
    """Some or all of a model's random effects: Z, their blocks, and the algebra that suits them.

    If they are `wide`, they count as one block, whose matrices are sparse.

    Attributes:
        places: Where each of the model's effects lies in a vector.
        block_of_unit: The first, for a unit that has no `any` of these effects.
        sway: The most that each effect moves a predictor.
    """

    def __init__(self, likelihood: Likelihood, subset: Subset | None, *, wide: bool) -> None:
        problem, layout = likelihood.problem, likelihood.layout
        spec, positions = subset or (problem.spec, np.arange(problem.spec.effect_count))
        assert spec.blocks is not None
        assert problem.inputs.blocks is not None
        members, self.places, _, self.whole = spec.blocks
        if wide:
            members, self.places = np.arange(len(positions))[None], np.arange(len(positions))
        self.shape, self.size, self.wide, self._layout = members.shape, members.size, wide, layout
        place = np.full(problem.spec.effect_count + 1, -1)
        place[positions] = self.places
        touched = place[on_host(problem, problem.inputs.blocks.touched)]
        last = np.broadcast_to(touched.max(0), layout.units)
        self.any, self.block_of_unit = last >= 0, last.clip(0) // self.shape[1]

        # A cell that is not used may have a loading, of an effect that its unit does not touch.
        real = np.sort((np.arange(touched.shape[1]) * self.size + touched)[touched >= 0])
        self.parts = []
        for part in problem.structure.parts:
            cells = np.arange(layout.spans[part.name].start, layout.spans[part.name].stop)
            for_cells = [
                Entries(
                    cells, *(np.broadcast_to(x, part.shape).ravel() for x in (place[at], weight))
                )
                for weight, at in layout.designs[part.name].loadings
            ]
            if for_cells:
                z = Entries.joined(for_cells)
                z = z.where((z.column >= 0) & (z.value != 0))
                keys = (0 if self.whole else layout.unit[z.row] * self.size) + z.column
                kept = real[np.searchsorted(real, keys).clip(max=len(real) - 1)] == keys
                self.parts.append(z._replace(value=z.value.astype(float)).where(kept))
        z = Entries.joined(self.parts)
        self._matrix = z.matrix(layout.size, self.size)
        self._transposed, self.sway = self._matrix.T.tocsr(), np.zeros(self.size)
        np.maximum.at(self.sway, z.column, np.abs(z.value))
        # Several blocks share the study's term equally, since no effect then enters it.
        blocks, units = np.arange(self.shape[0]), np.arange(layout.units)
        of_study = Entries(
            blocks, np.full(len(blocks), len(units)), np.full(len(blocks), 1 / len(blocks))
        )
        of_units = Entries(self.block_of_unit, units, np.ones(len(units)))
        self._sums = Entries.joined([of_units, of_study]).matrix(len(blocks), len(units) + 1)
        self._shares = self._sums.T.tocsr()

        self.theta = np.r_[(slice(0), *(each.theta for each in spec.effects))].astype(int)
        self._domain = [ends[self.theta] for ends in spec.parameters.domain]
        self._given = transforms_of(spec.effects), counts_of(spec.effects)
        self._members = members

    def slots(self, group: Int[np.ndarray, " cells"], *pairs: Any) -> Slots:
        return Slots(self.parts, group * (not self.whole), self._matrix.shape, *pairs)

    def algebra(self, slots: Slots) -> Any:
        if self.wide:
            return Eliminating(*self._given, slots.pairs)
        return Blocked(*self._given, self._members, self.places, slots.pairs)

    def either_side(self, values: Values) -> Float[np.ndarray, "2 hyperparameters hyperparameters"]:
        """The hyperparameters, with each in turn a little above and a little below its value."""
        theta, (lower, upper) = values[self.theta], self._domain
        room = np.where(
            theta == lower, 1.0 * (lower == 0), np.minimum(theta - lower, upper - theta)
        )
        return theta + np.multiply.outer([1, -1], np.diag(_STEP * room))

    def to_cells(self, b: ByEffect) -> Flat:
        """Z b."""
        return product(self._matrix, b)

    def from_cells(self, gradient: Flat) -> ByEffect:
        """Z' times a gradient in x."""
        return product(self._transposed, gradient)

    def by_block(self, terms: Terms) -> ByBlock:
        return product(self._sums, terms)

    def to_units(self, weights: ByBlock) -> Terms:
        return product(self._shares, weights)

    def blocked(self, x: ByEffect) -> Float[np.ndarray, "... blocks width"]:
        return x.reshape(*x.shape[:-1], *self.shape)

    def log_prior(self, z: ByEffect) -> ByBlock:
        return -(self.blocked(z) ** 2).sum(-1) / 2


class Slopes(NamedTuple):
    """T either side of each hyperparameter. Central differences cost nothing beside the rest."""

    ends: list[Any]
    steps: Float[np.ndarray, " hyperparameters"]

    def of(self, at_ends: Any) -> Float[np.ndarray, " hyperparameters ..."]:
        """The derivatives of a function of T, from its value at each end."""
        above, below = np.split(np.asarray(at_ends), 2)
        return ((above - below).T / self.steps).T


class Expansion(NamedTuple):
    """l about a point x, which includes the effects."""

    values: Values
    x: Flat
    terms: Terms
    gradient: Float[np.ndarray, " size"]
    information: Float[np.ndarray, " pairs"] | None  # the entries of W, minus the Hessian in b
    inner: Any = None  # whatever else the integrand needs again


class Integrand:
    """l and its derivatives. It keeps the last mode of z, where the next search begins."""

    noise = 0.0  # in l, beyond rounding

    def __init__(
        self, likelihood: Likelihood, subset: Subset | None = None, wide: bool | None = None
    ) -> None:
        spec, self.likelihood, self.layout = likelihood.problem.spec, likelihood, likelihood.layout
        blocks = (subset.spec if subset else spec).blocks
        sparse = blocks is not None and blocks.wide if wide is None else wide

        def prepared() -> tuple[Effects, Slots, Slots, Any]:
            effects = Effects(likelihood, subset, wide=sparse)
            joint, slots = self._slots(effects)
            return effects, joint, slots, effects.algebra(joint)

        key = type(self), subset and subset.positions.tobytes(), sparse
        self.effects, self.joint_slots, self.slots, self.algebra = likelihood.remember(
            key, prepared
        )
        self.last: Any = None

    def _slots(self, effects: Effects) -> tuple[Slots, Slots]:
        """Those of the groups that are independent under this l, and under the family's own."""
        return (slots := effects.slots(self.layout.group)), slots

    def transform(self, values: Values) -> Any:
        return self.algebra.transforms(values[None, self.effects.theta])[0]

    def transform_slopes(self, values: Values) -> Slopes:
        theta = self.effects.either_side(values)
        steps, ends = np.diag(theta[0] - theta[1]), self.algebra.transforms(np.concatenate(theta))
        return Slopes(ends, np.where(steps > 0, steps, 1))

    def terms(self, values: Values, x: Flat) -> Terms:
        return self.likelihood.terms(x)

    def expand(self, values: Values, x: Flat, *, curvature: bool) -> Expansion:
        if not curvature:
            terms, gradient = self.likelihood(x)
            return Expansion(values, x, terms, gradient, None)
        terms, gradient, hessians = self._second_order(x)
        return Expansion(values, x, terms, gradient, -self.slots.to_pairs(hessians))

    def _second_order(self, x: Flat) -> tuple[Terms, Flat, Float[np.ndarray, "... reach slots"]]:
        columns = []
        for _, directions in self.slots.directions(x.size // x.shape[-1]):
            terms, gradient, change = self.likelihood(x[..., None, :], directions)
            columns.append(self.slots.from_cells(change))
        return terms[..., 0, :], gradient[..., 0, :], np.concatenate(columns, -2)

    def _third_order(self, x: Flat, covariances: np.ndarray, weights: Terms | None = None) -> Flat:
        by_slot, total = self.slots.from_pairs(covariances), np.zeros(x.shape)
        for some, directions in self.slots.directions(x.size // x.shape[-1]):
            along, own = (
                self.slots.to_cells(by_slot[some]),
                None if weights is None else weights[:, None],
            )
            total += self.likelihood(x[..., None, :], directions, along, weights=own)[3].sum(-2)
        return total

    def skew(self, at: Expansion, covariances: Float[np.ndarray, " pairs"]) -> Flat:
        """The gradient of tr(C d2l/db2), with C held still: a row for x, and any for `pulled`."""
        return self._third_order(at.x, covariances)[None]

    def score(self, at: Expansion, direction: Float[np.ndarray, " size"]) -> Flat:
        """The gradient of l plus that of its slope along a direction, in the same rows."""
        return (at.gradient + self.likelihood(at.x, direction)[2])[None]

    def pulled(self, at: Expansion, gradient: Flat) -> Values:
        """Such a gradient in the parameters, with b held still."""
        return self.layout.transposed(gradient[0])
