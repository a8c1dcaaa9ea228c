"""A family's JAX functions, evaluated at many points in batches of bounded size."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxeco.core.family import Family
from jaxeco.core.observed import Observed, assemble
from jaxeco.core.packing import listed_visits
from jaxeco.core.parts import Arrays
from jaxeco.core.protocols import DependentStates, Derives, LatentStates
from jaxeco.core.specification import Point, Specification
from jaxeco.core.sum_of_members import qualified
from jaxeco.runtime.devices import Hardware, in_threads
from jaxeco.runtime.lanes import in_lanes
from jaxeco.runtime.meters import counted
from jaxeco.runtime.programs import Program

_ENTRIES = 2_000_000
_MOST = 250
# Beyond this a predictor in an unused cell is filler, such as 1e30, and stands for "missing".
FILLER = 700


@Program
def _logliks(family: Family, eta: Arrays, extras: Arrays, obs: Any) -> Array:
    return in_lanes(lambda point: family.loglik(point[0], point[1], obs), (eta, extras))


@Program
def _latents(
    static: tuple[LatentStates, int], eta: Arrays, extras: Arrays, obs: Any, weights: Array
) -> Array:
    """The weighted sum over the points. Any that only fill the batch come last, with weight 0."""
    family, size = static

    def one(point: Any) -> Array:
        eta, extras, weight = point
        return jnp.where(weight > 0, weight * family.latent(eta, extras, obs, size), 0)

    return in_lanes(one, (eta, extras, weights), (weights > 0).any(1).sum(), summed=True)


@Program
def _states(
    static: tuple[LatentStates, int, bool],
    eta: Arrays,
    extras: Arrays,
    obs: Any,
    seeds: Array,
    count: Array,
) -> Array:
    """At each point, the states' distribution or a draw: inf for one that is beyond `size`."""
    family, size, drawn = static

    def one(point: Any) -> Array:
        eta, extras, seed = point
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        if drawn and isinstance(family, DependentStates):
            return family.draw_latent(key, eta, extras, obs).astype(float)
        pmf = family.latent(eta, extras, obs, size)
        if not drawn:
            return pmf
        below = (jnp.cumsum(pmf, 0) < (1 - 1e-7) * jax.random.uniform(key, pmf.shape[1:])).sum(0)
        return jnp.where(below < size, below, jnp.inf) + 0 * pmf[0]

    return in_lanes(one, (eta, extras, seeds), count)


@Program
def _conditionals(
    family: Derives, eta: Arrays, extras: Arrays, obs: Any, seeds: UInt32[Array, "points 2"]
) -> Arrays:
    def one(point: Any) -> Arrays:
        eta, extras, seed = point
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return {**family.report(extras), **family.conditional(key, eta, extras, obs)}

    return in_lanes(one, (eta, extras, seeds))


def observations(observed: Observed) -> Any:
    """A family's `obs`, with the units as the data have them."""
    units = jax.tree.map(lambda each: np.moveaxis(each, 0, -1), dict(observed.units))
    if observed.visits is not None:
        count = len(observed.weights)
        units |= {**observed.visits.arrays, "visits": listed_visits(observed.visits, count)}
    return assemble(observed.kind, jax.tree.map(np.asarray, {**observed.shared, **units}))


def units_last(eta: Arrays) -> dict[str, np.ndarray]:
    """The host's predictors of parts on the units or their visits, as a program takes them."""
    return {name: np.moveaxis(np.where(np.abs(x) < FILLER, x, 0), 0, -1) for name, x in eta.items()}


def loglik_on_host(
    family: Family, eta: Arrays, extras: Arrays, observed: Observed
) -> Float[np.ndarray, " units"]:
    """Each unit's log-likelihood, from arguments in the host's layout."""
    point = jax.tree.map(lambda each: np.asarray(each)[None], (units_last(eta), dict(extras)))
    return _logliks.fetch(family, *point, observations(observed))[0]


def cells(spec: Specification) -> int:
    """How many values one point has: its predictors', and one for each unit."""
    return len(spec.weights) + sum(math.prod(each.shape) for each in spec.predictors.values())


def _batches(
    spec: Specification, points: Point, work: Callable[..., Any], fill: float = 0.0, given: int = 0
) -> Iterator[Any]:
    """`work(eta, extras, obs, positions, real)` on equal batches, the last filled with repeats.

    `given` is how many values it gives for each point, where those may be many.
    """
    count, obs = len(points.values), observations(spec.observed)
    size = int(np.clip(_ENTRIES // max(cells(spec), given), 1, 1 if count == 1 else _MOST))

    def batch(first: int) -> Any:
        positions = np.arange(first, first + size)
        real = positions < count
        eta, extras = spec.arguments(points.at(np.where(real, positions, 0)))
        for name, values in eta.items():
            predictor = spec.predictors[name]
            if not -FILLER < values.min(initial=0) <= values.max(initial=0) < FILLER:
                held = False if predictor.held is None else ~np.isnan(predictor.held)
                values = np.where(predictor.used | held | (np.abs(values) < FILLER), values, fill)
            eta[name] = values if predictor.grid == "own" else np.moveaxis(values, 1, -1)
        return work(eta, extras, obs, np.where(real, positions, 0), real)

    firsts, workers = range(0, count, size), Hardware().workers
    for start in counted(range(0, len(firsts), workers)):
        some = firsts[start : start + workers]
        yield from in_threads(batch, some, len(some))


def logliks(spec: Specification, points: Point) -> Float[np.ndarray, "points units"]:
    """Each unit's log-likelihood, given the random effects, and not times its weight."""
    if spec.is_joint:
        return np.hstack([logliks(each, points) for each in spec.views.values()])

    def work(eta: Arrays, extras: Arrays, obs: Any, _: Any, real: np.ndarray) -> np.ndarray:
        return _logliks.fetch(spec.family, eta, {**extras, "": real}, obs)[real]

    return np.concatenate(list(_batches(spec, points, work)))


def latent_mean(
    spec: Specification,
    points: Point,
    size: int,
    fill: float = 0.0,
    weights: Float[np.ndarray, "points units"] | None = None,
) -> Float[np.ndarray, "size units ..."]:
    """The latent states' distribution, averaged over points. Unknown predictors read `fill`."""
    shares = (
        np.full((len(points.values), 1), 1 / len(points.values)) if weights is None else weights
    )

    def work(eta: Arrays, extras: Arrays, obs: Any, at: np.ndarray, real: np.ndarray) -> Any:
        own = np.maximum(shares[at], 1e-300) * real[:, None]
        return _latents.fetch((spec.family, size), eta, extras, obs, own)

    total: Any = sum(_batches(spec, points, work, fill))
    return np.moveaxis(total, -1, 1)


def latent_states(
    spec: Specification,
    points: Point,
    size: int,
    rng: np.random.Generator,
    *,
    drawn: bool,
    first: int = 0,
) -> Iterator[Float[np.ndarray, "some units ..."]]:
    """A few points at a time: a draw of the states, or their distribution along the last axis."""
    seeds = rng.integers(2**32, size=(len(points.values), 2), dtype=np.uint32)[first:]

    def work(eta: Arrays, extras: Arrays, obs: Any, at: np.ndarray, real: np.ndarray) -> Any:
        given = eta, extras, obs, seeds[at], np.array(real.sum())
        found = _states.fetch((spec.family, size, drawn), *given)[real]
        return np.moveaxis(found if drawn else np.moveaxis(found, 1, -2), -1, 1)

    assert isinstance(spec.family, LatentStates)
    states = spec.family.latent_state(spec.data).cells.size
    return _batches(spec, points.at(slice(first, None)), work, given=states)


def variables(
    spec: Specification, points: Point, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """What the family reports or draws at each point, with the points first."""
    if spec.is_joint:
        drawn = {name: variables(each, points, rng) for name, each in spec.views.items()}
        return {qualified(m, name): x for m, own in drawn.items() for name, x in own.items()}
    names = spec.variables
    if not names:
        return {}
    seeds = rng.integers(2**32, size=(len(points.values), 2), dtype=np.uint32)

    def work(
        eta: Arrays, extras: Arrays, obs: Any, positions: np.ndarray, real: np.ndarray
    ) -> Arrays:
        drawn = _conditionals.fetch(spec.family, eta, extras, obs, seeds[positions])
        return {name: drawn[name][real] for name in names}

    batches = list(_batches(spec, points, work))
    return {name: np.concatenate([each[name] for each in batches]) for name in names}


def probe(spec: Specification, points: Point) -> Float[np.ndarray, "1 units"]:
    """Log-likelihoods by which to know a model again, where a saved file cannot describe it."""
    return logliks(spec, points.at(slice(1)))


def traced_arguments(spec: Specification, values: Any, effects: Any) -> tuple[Any, Any]:
    """The family's `eta` and `extras` in the host's layout, but in JAX."""
    eta, parameters = {}, spec.parameters
    for name, each in spec.predictors.items():
        coefficients = each.to_standard @ values[parameters.groups[name]]
        eta[name] = jnp.broadcast_to(each.standard.predictor(coefficients, effects), each.shape)
    return eta, parameters.split_extras(values)
