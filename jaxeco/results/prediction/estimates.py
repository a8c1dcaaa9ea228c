"""Predictions on the natural scale, from estimates or from draws, a few rows at a time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxeco.core import holds
from jaxeco.core.parts import Arrays
from jaxeco.core.specification import Point
from jaxeco.effects.effect import Loading
from jaxeco.errors import DataError
from jaxeco.inference.optimise.estimation import Estimate
from jaxeco.results import uncertainty
from jaxeco.results.prediction import fields
from jaxeco.results.prediction.predictand import NODES, Predictand
from jaxeco.results.uncertainty import Columns
from jaxeco.runtime.devices import refuse_forked
from jaxeco.runtime.meters import counted

_ENTRIES = 4_000_000
_DIRECTIONS = 1_000  # that stand for the effects' variance, in rows past their levels
_NUDGE = 1e-4


def _table(asked: Predictand, columns: Columns) -> pd.DataFrame:
    if any(asked.spec.predictors[name].holds for name in asked.designs):
        columns = holds.exact(asked.quantity.link, columns)
    lower, upper = (np.broadcast_to(x, len(asked.positions)) for x in asked.quantity.bounds)
    if (summing := asked.summing) is not None:
        matrix = summing.matrix(slice(None))
        lower, upper = (matrix @ each[summing.rows] * summing.scale for each in (lower, upper))
    return uncertainty.table(uncertainty.within(columns, lower, upper), asked.index)


def _chunk(asked: Predictand, width: int) -> int:
    """How many rows to take at once."""
    if asked.combiner() is not None:
        refuse_forked()
    runs = max((each.shape[0] for each in asked.designs.values()), default=0)
    size = _ENTRIES // (max(width, 1) * (NODES if asked.averaged else 1) * max(runs, 1))
    return max(size if runs else len(asked.positions), 1)


def _in_chunks(
    asked: Predictand, width: int, columns: Callable[[Int[np.ndarray, " rows"]], Columns]
) -> pd.DataFrame:
    rows, size = asked.positions, _chunk(asked, width)
    table = np.full((len(rows), len(uncertainty.COLUMNS)), np.nan)
    if asked.quantity.combine is None:
        # Most cells of a ragged survey's rectangle have no covariates, and need no work.
        for design in asked.designs.values():
            rows = rows[np.isfinite(design.matrix).all(0)[design.rows].all(0)]
    with jax.enable_x64(True):
        for first in counted(range(0, len(rows), size)):
            table[rows[first : first + size]] = columns(rows[first : first + size])
    return _table(asked, table)


def natural(asked: Predictand, points: Point) -> Float[np.ndarray, "points rows"]:
    """The quantity at each point."""
    eta, combine = asked.predictors(points), asked.combiner()
    with jax.enable_x64(True):
        value = (
            next(iter(eta.values()))[:, 0]
            if combine is None
            else jax.jit(jax.vmap(combine))(eta, points.values)
        )
    return asked.quantity.link.inverse(np.asarray(value))


def _pieces(asked: Predictand, width: int) -> Iterator[tuple[Predictand, Any]]:
    """A few of the summed rows at a time, with the matrix that takes them to their groups."""
    assert asked.summing is not None
    rows, size = asked.summing.rows, _chunk(asked, width)
    for first in counted(range(0, len(rows), size)):
        some = slice(first, first + size)
        yield asked.rows(rows[some]), asked.summing.matrix(some)


def _summed_draws(asked: Predictand, points: Point) -> Float[np.ndarray, "points groups"]:
    assert asked.summing is not None
    pieces = _pieces(asked, len(points.values))
    return sum(natural(each, points) @ matrix.T for each, matrix in pieces) * asked.summing.scale


def from_draws(asked: Predictand, points: Point, level: float) -> pd.DataFrame:
    asked, points = asked.at(points)
    if asked.summing is not None:
        return _table(asked, uncertainty.from_draws(_summed_draws(asked, points), level))
    return _in_chunks(
        asked,
        len(points.values),
        lambda rows: uncertainty.from_draws(natural(asked.rows(rows), points), level),
    )


def drawn(asked: Predictand, points: Point) -> Float[np.ndarray, "points rows"]:
    """Each row, or each mean, at every point."""
    asked, points = asked.at(points, every=True)
    if asked.summing is not None:
        values = _summed_draws(asked, points)
    else:
        rows, size = asked.positions, _chunk(asked, len(points.values))
        values = np.empty((len(points.values), len(rows)))
        for some in (rows[first : first + size] for first in counted(range(0, len(rows), size))):
            values[:, some] = natural(asked.rows(some), points)
    held = any(asked.spec.predictors[name].holds for name in asked.designs)
    return holds.exact(asked.quantity.link, values) if held else values


def summed(asked: Predictand, values: Float[np.ndarray, "draws rows"]) -> np.ndarray:
    if (summing := asked.summing) is None:
        return values
    return values[:, summing.rows] @ summing.matrix(slice(None)).T * summing.scale


def from_variable(
    asked: Predictand, values: Float[np.ndarray, "draws rows"], level: float
) -> pd.DataFrame:
    """For a quantity that was drawn with the parameters."""
    return _table(asked, uncertainty.from_draws(summed(asked, values), level))


def from_mixture(
    asked: list[Predictand], points: list[Point], weights: Float[np.ndarray, " fits"], level: float
) -> pd.DataFrame:
    """From the draws of several fits, each fit having its weight."""
    fits = [each.at(own) for each, own in zip(asked, points, strict=True)]
    counts = [len(own.values) for _, own in fits]
    share = np.repeat(weights / counts, counts)

    def columns(by_fit: list[np.ndarray]) -> Columns:
        draws = np.concatenate(by_fit)
        mean = share @ draws
        ends = np.quantile(draws, uncertainty.tails(level), 0, weights=share, method="inverted_cdf")
        return np.column_stack([mean, np.sqrt(share @ (draws - mean) ** 2), *ends])

    if asked[0].summing is not None:
        return _table(asked[0], columns([_summed_draws(a, p) for a, p in fits]))
    return _in_chunks(
        asked[0], sum(counts), lambda rows: columns([natural(a.rows(rows), p) for a, p in fits])
    )


def _linearise(asked: Predictand, mle: Estimate) -> tuple[np.ndarray, Arrays, np.ndarray]:
    """The value, its derivative in each predictor, and its direct Jacobian in the parameters."""
    eta, combine = asked.predictors(mle.point), asked.combiner()
    if combine is None:
        ((name, only),) = eta.items()
        return only[0], {name: np.ones_like(only)}, np.zeros((1, len(mle.values)))

    def parts(eta: Arrays, values: Any) -> Any:
        value, pull = jax.vjp(lambda eta: combine(eta, values), eta)
        return value, pull(jnp.ones_like(value))[0], jax.jacfwd(combine, 1)(eta, values)

    return jax.tree.map(np.array, jax.jit(parts)(eta, mle.values))


class _Linear(NamedTuple):
    """A prediction on its link scale, to first order."""

    value: Float[np.ndarray, " rows"]
    changes: Float[np.ndarray, "rows axes"]  # along each direction of the parameters
    # Its variance given them comes from the effects' weights, or else from a root of it.
    loadings: list[Loading]
    root: Float[np.ndarray, "rows directions"]


def _width(asked: Predictand, mle: Estimate) -> int:
    return len(mle.values) + 2 * _DIRECTIONS * bool(asked.unseen)


def _extension_changes(asked: Predictand, name: str, mle: Estimate, directions: np.ndarray) -> Any:
    assert mle.effects is not None
    moves = _NUDGE * np.hstack([directions, -directions])
    moves /= np.maximum(np.abs(moves).max(0) / _NUDGE, 1)
    points = Point(mle.values + moves.T, mle.effects.mode + (mle.effects.slopes @ moves).T)
    domain = asked.spec.parameters.domain
    points = points._replace(values=points.values.clip(domain.lower, domain.upper))
    ahead, behind = np.split(asked.extension(name, points, drawn=False), 2)
    sizes = np.maximum(np.abs(directions).max(0), 1) / (2 * _NUDGE)
    return (ahead - behind) * sizes[:, None, None]


def _root(asked: Predictand, name: str, mle: Estimate) -> Float[np.ndarray, "directions runs rows"]:
    """A predictor along the levels' own uncertainty, and then along what is new past them."""
    levels = uncertainty.effect_directions(asked.spec, mle, _DIRECTIONS)
    design = asked.designs[name]
    fitted = design.tangent(np.zeros((len(levels), len(design.matrix))), levels)
    if name not in asked.unseen:
        return np.pad(fitted, ((0, _DIRECTIONS), (0, 0), (0, 0)))

    def extension(effects: np.ndarray, *, drawn: bool) -> np.ndarray:
        values = np.broadcast_to(mle.values, (len(effects), len(mle.values)))
        return asked.extension(name, Point(values, effects), drawn=drawn)

    new = extension(np.broadcast_to(0.0, (_DIRECTIONS, levels.shape[1])), drawn=True)
    return np.concatenate([fitted + extension(levels, drawn=False), new / _DIRECTIONS**0.5])


def _changes(asked: Predictand, mle: Estimate) -> _Linear:
    """By the chain rule, through the linear predictor's own derivative."""
    spec, (value, by_eta, jacobian) = asked.spec, _linearise(asked, mle)
    directions, loadings = uncertainty.directions(spec, mle), list[Loading]()
    effects = None if mle.effects is None else (mle.effects.slopes @ directions).T
    changes = np.broadcast_to(jacobian @ directions, (len(value), directions.shape[1]))
    root: Any = 0 if asked.unseen else np.zeros((len(value), 0))
    for name, design in asked.designs.items():
        tangents = design.tangent(directions[spec.parameters.groups[name]].T, effects)
        if name in asked.unseen:
            tangents = tangents + _extension_changes(asked, name, mle, directions)
        # A predictor that a row does not read may be unknown.
        reads = by_eta[name] != 0
        changes = changes + np.where(reads, by_eta[name] * tangents, 0).sum(1).T
        if asked.unseen:
            root = root + np.where(reads, by_eta[name] * _root(asked, name, mle), 0).sum(1).T
        for weight, index in () if asked.unseen else design.loadings:
            loadings += map(Loading, np.where(reads, by_eta[name] * weight, 0), index)
    return _Linear(value, changes, loadings, root)


def _by_delta(asked: Predictand, mle: Estimate, level: float) -> Columns:
    with np.errstate(all="ignore"):
        value, changes, loadings, root = _changes(asked, mle)
        variance = uncertainty.conditional_variance(asked.spec, mle, loadings) + (root**2).sum(1)
        se = uncertainty.standard_errors(mle, changes, variance)
    se = np.where(np.isnan(value), np.nan, se)
    return uncertainty.wald(value, se, level, asked.quantity.link, mle.widening.df)


class _Means(NamedTuple):
    mean: Float[np.ndarray, " groups"]
    changes: Float[np.ndarray, "groups axes"]
    variance: Float[np.ndarray, " groups"]  # given the parameters
    plain: Float[np.ndarray, " groups"]  # the mean of the rows' own estimates


def _means(asked: Predictand, mle: Estimate, *, spread: bool) -> _Means:
    """With `spread`, each row is averaged over its effects' uncertainty; see `fields`."""
    spec, link, count = asked.spec, asked.quantity.link, len(asked.index)
    (mean, plain), by_effect = np.zeros((2, count)), np.zeros((count, spec.effect_count))
    changes: Any = 0.0
    root: Any = 0.0
    for some, matrix in _pieces(asked, _width(asked, mle)):
        value, own, loadings, own_root = _changes(some, mle)
        rows, slope = link.inverse(value), link.slope(value)
        plain = plain + matrix @ rows
        if spread:
            given = uncertainty.conditional_variance(spec, mle, loadings) + (own_root**2).sum(1)
            rows, slope = (fields.averaged(f, value, given) for f in (link.inverse, link.slope))
        sloped = matrix.multiply(slope).tocoo()
        mean, changes, root = mean + matrix @ rows, changes + sloped @ own, root + sloped @ own_root
        for weight, index in loadings:
            np.add.at(by_effect, (sloped.row, index[sloped.col]), sloped.data * weight[sloped.col])
    variance = uncertainty.variance_of_sums(spec, mle, by_effect) + (root**2).sum(1)
    if spread:
        mean, ratio = fields.centred(link, mean, variance)
        changes, variance = ratio[:, None] * changes, ratio**2 * variance
    return _Means(mean, np.asarray(changes), variance, plain)


def _means_over_fields(asked: Predictand, mle: Estimate) -> _Means:
    """What the averaging adds depends on the fields' SDs and ranges, which are uncertain too."""
    spec, link, mle = asked.spec, asked.quantity.link, fields.at_means(asked.spec, mle)
    every = range(len(mle.values))
    theta = [at for k in asked.fields for at in every[spec.effects[k].theta]]
    means = _means(asked, mle, spread=True)
    slope, changes = link.slope(link.forward(means.mean)), means.changes
    for moved, axes in fields.nudged(spec, mle, theta):
        before, after = (
            link.forward(each.mean) - link.forward(each.plain)
            for each in (means, _means(asked, moved, spread=True))
        )
        changes = changes + np.outer(np.nan_to_num(slope * (after - before)), axes)
    return means._replace(changes=changes)


def _means_by_delta(asked: Predictand, mle: Estimate, level: float) -> Columns:
    """A mean's interval is on the link scale, like a single row's."""
    assert asked.summing is not None
    with jax.enable_x64(True), np.errstate(all="ignore"):
        mean, changes, variance, _ = (
            _means_over_fields(asked, mle) if asked.fields else _means(asked, mle, spread=False)
        )
        se = uncertainty.standard_errors(mle, changes, variance)
    columns = uncertainty.around(mean, se, level, asked.quantity.link, mle.widening.df)
    return columns * asked.summing.scale[:, None]


def from_estimate(asked: Predictand, mle: Estimate, level: float) -> pd.DataFrame:
    if not asked.designs and asked.quantity.combine is None:
        raise DataError(f"predict: {asked.quantity.variable} exists only as draws. Use sample().")
    if asked.summing is not None:
        return _table(asked, _means_by_delta(asked, mle, level))
    return _in_chunks(
        asked, _width(asked, mle), lambda rows: _by_delta(asked.rows(rows), mle, level)
    )
