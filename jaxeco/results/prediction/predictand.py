"""What to predict: a family's quantity, with each part's design over the rows asked for."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxeco.core.design import Design
from jaxeco.core.parts import NO_ARRAYS, Arrays
from jaxeco.core.predictor import on_host
from jaxeco.core.quantities import Quantity
from jaxeco.core.specification import Point, Specification
from jaxeco.data.cells import Cells
from jaxeco.effects.each_level import ExtendsForEachLevel
from jaxeco.effects.effect import Effect, Extends, Unseen
from jaxeco.effects.grouped import ByGroup
from jaxeco.effects.spatial.field import Field
from jaxeco.errors import DataError, choice, listing, warn
from jaxeco.results.prediction.grouping import Summing

NODES = 40  # for a mean over the groups of the random effects
_ROUGH = Field | ExtendsForEachLevel  # with so many values that their modes are too smooth to sum
_MANY, _FEWEST_DRAWS = 20_000_000, 1_000


class Predictand(NamedTuple):
    """The designs' cells are (runs, rows); see `Quantity`."""

    spec: Specification
    quantity: Quantity
    designs: dict[str, Design]
    # By part, and then by an effect's place in the model. For a mean over the effect's groups, its
    # loadings' weights; and the rows that lie past its levels.
    averaged: dict[str, dict[int, tuple[Float[np.ndarray, "runs rows"], ...]]]
    unseen: dict[str, dict[int, Unseen]]
    positions: Int[np.ndarray, " rows"]  # which of the quantity's rows the designs hold
    summing: Summing | None = None
    by_point: Arrays = NO_ARRAYS  # see `Quantity.by_point`
    fields: tuple[int, ...] = ()  # the places in the model of those whose values the rows read

    @property
    def index(self) -> pd.Index:
        return (self.summing or self.quantity).index

    def rows(self, kept: Int[np.ndarray, " kept"]) -> "Predictand":
        def cut(design: Design) -> Design:
            arrays = design.rows, design.offset, design.loadings
            rows, *rest = jax.tree.map(lambda each: each[:, kept], arrays)
            return Design(design.matrix[:, rows.ravel()], rows.shape, None, *rest)

        given = {name: each[kept] for name, each in self.quantity.given.items()}
        averaged, unseen = jax.tree.map(lambda each: each[:, kept], (self.averaged, self.unseen))
        return Predictand(
            self.spec,
            self.quantity._replace(given=given),
            {name: cut(design) for name, design in self.designs.items()},
            averaged,
            unseen,
            self.positions[kept],
            by_point=self.by_point,
        )

    def at(self, points: Point, *, every: bool = False) -> tuple["Predictand", Point]:
        """Ready for these draws, or unless `every`, for some of them where each is costly."""
        fewer = points if every else points.thinned(_FEWEST_DRAWS)
        many = len(self.positions) * len(points.values) > _MANY
        if self.quantity.by_point is None:
            return self, fewer if self.unseen and many else points
        points = fewer
        each = (self.spec.arguments(points.at(i)) for i in range(len(points.values)))
        found = [self.quantity.by_point(*arguments) for arguments in each]
        return self._replace(by_point=jax.tree.map(lambda *x: np.stack(x), *found)), points

    def extension(self, part: str, points: Point, *, drawn: bool) -> Any:
        """What the effects add in rows past their levels: a draw at each point, or the mean."""
        added = np.zeros((len(points.values), *self.designs[part].shape))
        for k, (weight, where) in self.unseen[part].items():
            _, effect, span, theta = self.spec.effects[k]
            assert isinstance(effect, Extends)
            assert points.effects is not None
            if (rows := weight != 0).any():
                places, at = np.unique(np.stack(where, -1)[rows], axis=0, return_inverse=True)
                given = points.values[:, theta], points.effects[:, span], places
                added[:, rows] += weight[rows] * effect.extend(*given, k if drawn else None)[:, at]
        return added

    def predictors(self, point: Point) -> dict[str, np.ndarray]:
        groups, shift = self.spec.parameters.groups, self.quantity.shift
        eta = {
            name: on_host(design, point.values[..., groups[name]], point.effects)
            for name, design in self.designs.items()
        }
        for name in self.unseen if point.effects is not None else ():
            if point.values.ndim > 1:
                eta[name] = eta[name] + self.extension(name, point, drawn=True)
            else:
                eta[name] = eta[name] + self.extension(name, point.at(None), drawn=False)[0]
        if shift is not None and point.nuisance is not None:
            moved = shift(self.spec.extras_at(point), self.positions)
            eta |= {x: eta[x] + moved for x in eta if self.quantity.shifted in (None, x)}
        return eta | dict(self.by_point)

    def combiner(self) -> Callable[[Arrays, Any], Any] | None:
        """Computes the quantity on its link scale. None means that it is a single predictor."""
        link, random = self.quantity.link, self.averaged
        if self.quantity.combine is None and not random:
            return None

        def given(eta: Arrays, values: Any) -> Any:
            flat = {name: each.ravel() for name, each in eta.items()}
            if self.quantity.combine is None:
                return next(iter(flat.values()))
            extras = self.spec.parameters.split_extras(values)
            return self.quantity.combine({**flat, **self.quantity.given}, extras)

        def sd(name: str, values: Any) -> Any:
            effects = ((self.spec.effects[k], weights) for k, weights in random[name].items())
            variance = sum(x.effect.variance(values[x.theta], weights) for x, weights in effects)
            return jnp.sqrt(variance + 1e-300)

        def averaged(eta: Arrays, values: Any) -> Any:
            line, weights = np.polynomial.hermite_e.hermegauss(NODES // len(random))
            grid = np.array(list(itertools.product(range(len(line)), repeat=len(random))))

            def at(node: Any) -> Any:
                moved = {
                    name: eta[name] + z * sd(name, values)
                    for name, z in zip(random, node, strict=True)
                }
                return link.inverse(given({**eta, **moved}, values))

            return link.forward((weights / weights.sum())[grid].prod(1) @ jax.vmap(at)(line[grid]))

        return averaged if random else given


def kept_in_a_mean(effects: Sequence[Effect], named: Sequence[bool]) -> list[bool]:
    """A mean over groups is at the rows' own times and places, unless it has nothing else."""
    kept = [has and isinstance(each, Extends) for each, has in zip(effects, named, strict=True)]
    others = any(each.grouped and not own for each, own in zip(effects, kept, strict=True))
    return [own and others for own in kept]


def _known(spec: Specification, quantity: Quantity, groups: str | None) -> dict[int, bool]:
    """For each effect of the quantity's parts, by its place: whether the rows take their own."""
    own = {
        k: x._replace(part=name)
        for name in quantity.cells
        for k, x in spec.effects_in(name).items()
    }
    named = [all(map(quantity.cells[x.part].has, x.effect.columns)) for x in own.values()]
    for each in (x for x, has in zip(own.values(), named, strict=True) if not has):
        where, has = spec.predictors[each.part].encoding.where, quantity.cells[each.part].has
        if groups == "known":
            raise DataError(f'groups="known": newdata must name the groups of {where}.')
        placed = isinstance(each.effect, Field) and sum(map(has, each.effect.columns)) > 1
        if placed and groups is None:
            lacking = listing(x for x in each.effect.columns if not has(x))
            raise DataError(
                f"newdata has the places of {each.effect.name}, but no {lacking}. Add that; or to "
                'leave the field out, pass groups="typical".'
            )
    if groups == "mean":
        named = kept_in_a_mean([each.effect for each in own.values()], named)
    return {k: has and groups != "typical" for k, has in zip(own, named, strict=True)}


def _move_together(weights: dict[int, tuple[Float[np.ndarray, "runs rows"], ...]]) -> bool:
    """Whether each row's runs weigh the effects in the same proportions, as one normal would."""
    every = np.nan_to_num([each for own in weights.values() for each in own])
    lengths = np.linalg.norm(every, axis=0).sum(0)
    return bool(np.allclose(np.linalg.norm(every.sum(1), axis=0), lengths))


def _part(
    spec: Specification,
    name: str,
    quantity: Quantity,
    groups: str | None,
    *,
    new: bool,
    summed: bool,
) -> tuple[Design, dict[int, tuple[np.ndarray, ...]], dict[int, Unseen]]:
    """One part's design, the loadings' weights of effects that are left out, and unseen rows.

    In a sum of the data's own rows, one that was not surveyed has its mean over a group's effect.
    Its median, at an effect of 0, would make an index rise with the share that was surveyed.
    """
    predictor, cells, count = spec.predictors[name], quantity.cells[name], len(quantity.index)
    where, runs = predictor.encoding.where, max(cells.size // max(count, 1), 1)
    known = {k: _known(spec, quantity, groups)[k] for k in spec.effects_in(name)}
    design, loadings, unseen = predictor.design_for(cells, strict=new, known=[*known.values()])
    for k, own in enumerate(loadings if groups == "known" and new else ()):
        if ((own[0].index < 0) & (unseen[k].weight == 0 if k in unseen else True)).any():
            raise DataError(f'groups="known": a row of newdata has a blank group of {where}.')
    places = list(known)
    grouped = {k: x for k in places if (x := spec.effects[k].effect).grouped and not known[k]}
    if groups == "mean" and runs > 1:
        fitted = spec.family.parts(spec.data)[name].cells
        for column in (x for effect in grouped.values() for x in effect.columns):
            if cells.has(column):
                codes = cells.column(column, where).factorize()[0]
                several = np.ptp(codes.reshape(runs, -1), axis=0).any()
            else:
                several = quantity.across in fitted.varies_along(column)
            if several:
                raise DataError(
                    f'groups="mean": each row of {name} rests on the effects of several groups, '
                    'which cannot be averaged over together. Use "typical" or "known".'
                )

    def by_run(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, cells.shape).reshape(runs, count)

    rows = design.rows
    if rows is None:
        rows = np.arange(design.matrix.shape[1]).reshape(design.shape)
    arrays = jax.tree.map(by_run, (rows, design.offset, design.loadings))
    weights = {
        k: tuple(by_run(each.weight) for each in own)
        for k, own in zip(places, loadings, strict=True)
        if k in grouped
    }
    if groups == "mean" and runs > 1 and weights and not _move_together(weights):
        warn(
            "mean_of_effects",
            f'groups="mean": the rows of {name} rest on several random effects, which are averaged '
            'as if they rose and fell together, so the mean may be far off. Use "typical", or '
            'average the "known" groups with by=.',
        )
    if groups != "mean":
        weights, plain = {}, runs == 1 and quantity.shift is None
        for k, own in zip(places, loadings, strict=True) if summed and plain and not new else ():
            lacks = own[0].index < 0
            if known[k] and isinstance(spec.effects[k].effect, ByGroup) and lacks.any():
                weights[k] = tuple(by_run(np.where(lacks, each.weight, 0)) for each in own)
    unseen = {places[k]: jax.tree.map(by_run, each) for k, each in unseen.items()}
    return Design(design.matrix, (runs, count), *arrays), weights, unseen


def request(
    spec: Specification, part: str, rows: Cells | None, groups: str | None, *, summed: bool = False
) -> Predictand:
    quantity = spec.member.quantity(part, rows)
    if quantity.groups is not None:
        groups = choice("groups", groups or quantity.groups, [quantity.groups])
    elif groups is not None:
        choice("groups", groups, ["known", "typical", "mean"])
        if not any(x.grouped for name in quantity.cells for x in spec.predictors[name].effects):
            raise DataError(f"groups={groups!r}: {part} has no random effect. Leave groups out.")
        if groups == "mean" and quantity.shift is not None:
            raise DataError(f'groups="mean": {part} cannot be averaged here. Use "typical".')
        quantity = quantity._replace(shift=None) if groups == "typical" else quantity
    designs, averaged, unseen = {}, {}, {}
    for name in quantity.cells:
        designs[name], weights, beyond = _part(
            spec, name, quantity, groups, new=rows is not None, summed=summed
        )
        if weights:
            averaged[name] = weights
        if beyond:
            unseen[name] = beyond
    known, every = _known(spec, quantity, groups), np.arange(len(quantity.index))
    fields = tuple(k for k in known if known[k] and isinstance(spec.effects[k].effect, _ROUGH))
    return Predictand(spec, quantity, designs, averaged, unseen, every, fields=fields)
