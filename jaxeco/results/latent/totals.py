"""Joint draws of the latent states, and their totals.

Given the parameters and the random effects the units are independent, but they share those. So a
total's uncertainty comes from drawing the unknowns first, and then every state given them.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxeco.core import evaluation
from jaxeco.core.protocols import DependentStates
from jaxeco.core.quantities import Latent
from jaxeco.core.specification import Point, Specification, simulation_stream
from jaxeco.errors import Finding, whole
from jaxeco.inference.refinement import fit_with_refinement
from jaxeco.results import uncertainty
from jaxeco.results.latent import states
from jaxeco.results.parameter_draws import ParameterDraws, checked_count
from jaxeco.results.prediction.grouping import axis_called, groups_of, names_in

if TYPE_CHECKING:
    import xarray

_ON_A_RIDGE = 0.05  # of a total's standard error


def _states(
    spec: Specification, state: Latent, points: Point, rng: np.random.Generator
) -> Iterator[Float[np.ndarray, "some units ..."]]:
    """A draw at each point. A batch whose draws pass the range is made again on a wider one."""
    if isinstance(spec.family, DependentStates):
        # Draws of the parameters may need a longer sum than their estimates did.
        spec = fit_with_refinement(spec, lambda _: points, lambda each: each)[0]
        yield from evaluation.latent_states(spec, points, 0, rng, drawn=True)
        return
    size, done, seed = state.size or state.first_size, 0, rng.integers(2**63)
    while done < len(points.values):
        # The same numbers decide each draw again, so that no draw is favoured for being small.
        batches = evaluation.latent_states(
            spec, points, size, np.random.default_rng(seed), drawn=True, first=done
        )
        for drawn in batches:
            if state.size is None and np.isinf(drawn).any():
                size = states.doubled(spec, state, size)
                break
            done += len(drawn)
            yield np.minimum(drawn, size - 1) + state.floor


def _points(sampler: ParameterDraws, state: Latent, count: int, rng: np.random.Generator) -> Point:
    """Real states rest on a normal approximation, and so their effects may too."""
    return sampler.draw_normal(count, rng) if state.real else sampler.draw(count, rng)


def draws(sampler: ParameterDraws, count: Any, seed: Any) -> "xarray.DataArray":
    import xarray

    spec, rng = sampler.spec, simulation_stream(seed)
    state = states.latent_state(spec)
    count = checked_count(count, state.cells.size, "Ask for fewer, or use latent_total().")
    drawn = np.concatenate(list(_states(spec, state, _points(sampler, state, count, rng), rng)))
    if not state.real:
        known = states.summarise(spec, sampler.points.thinned(10), 0.95)["estimate"].notna()
        drawn[:, ~known.to_numpy().reshape(state.cells.dims)] = np.nan
    axes = {name: labels.to_flat_index().rename(name) for name, labels in state.cells.axes.items()}
    weights = {"freq": (next(iter(axes)), spec.weights)} if (spec.weights != 1).any() else {}
    return xarray.DataArray(
        drawn,
        {"draw": np.arange(count), **axes, **weights},
        ["draw", *axes],
        state.name,
        {"states": list(state.states)} if state.states else {},
    )


def _names(state: Latent, by: Any) -> list[str]:
    """States at different times are never added up; those of different species, only on request."""
    cells, names = state.cells, names_in(by)
    named = {axis_called(cells, name) for name in names}
    named |= {state.time} if "time" in names and "time" not in cells.columns else set()
    kept = (state.time, *(state.by if by is None else ()))
    return [*names, *(axis for axis in cells.axes if axis in kept and axis not in named)]


class Totals(NamedTuple):
    table: pd.DataFrame
    counted: Float[np.ndarray, " rows"]  # how many states each row adds up
    findings: list[Finding]


def _by_state(
    spec: Specification, state: Latent, points: Point, rng: np.random.Generator
) -> Iterator[Float[np.ndarray, "some units ... states"]]:
    """How many of each row's animals are in each state. Each has a fate of its own."""
    assert state.size is not None
    count, part = (each.reshape(-1, 1) for each in np.divmod(spec.weights, 1))
    for pmf in evaluation.latent_states(spec, points, state.size, rng, drawn=False):
        pmf = np.nan_to_num(pmf).clip(0, 1)
        # The last outcome takes whatever the others leave, so it is that of not being alive.
        pmf = np.roll(pmf, -1, -1) * (1 - 1e-9)
        drawn = rng.multinomial(count.astype(int), pmf)
        yield (drawn + part[..., None] * rng.multinomial(1, pmf) if part.any() else drawn)[..., :-1]


def totals(sampler: ParameterDraws, by: Any, level: float, count: Any, seed: Any) -> Totals:
    from scipy.sparse import csr_array

    spec, rng = sampler.spec, simulation_stream(seed)
    spec.require_all_rows("A total of the latent states")
    spec.require_whole_units("A total of the latent states")
    state = states.latent_state(spec)
    names, cells = _names(state, by), state.cells
    if by_state := "state" in names and bool(state.states):
        cells = cells.crossed(state=pd.Index(state.states))
    (group, index), said = groups_of(cells, names), []
    count = checked_count(whole("draws", count, least=2), len(index), "Ask for fewer.")
    weights = spec.weights.repeat(cells.size // len(spec.weights))

    def means(points: Point, shares: np.ndarray | None = None) -> Float[np.ndarray, " cells"]:
        table = states.summarise(spec, points, level, shares)
        return (table.iloc[:, 4:] if by_state else table["estimate"]).to_numpy().ravel()

    mean = np.zeros(cells.size) if state.real else means(*sampler.mixture())
    known: Bool[np.ndarray, " cells"] = np.isfinite(mean)
    adding = csr_array((1.0 * known, (np.arange(cells.size), group)), (cells.size, len(index)))

    def add(values: np.ndarray) -> Float[np.ndarray, "... rows"]:
        return np.where(known, values, 0) @ adding

    points = _points(sampler, state, count, rng)
    drawn: Iterator[np.ndarray]
    if state.marked:
        drawn = (x if by_state else x.sum(-1) for x in _by_state(spec, state, points, rng))
    else:
        drawn = _states(spec, state, points, rng)
        if state.states:
            codes = np.arange(1, len(state.states) + 1)
            drawn = (x[..., None] == codes if by_state else x > 0 for x in drawn)
    sums = np.concatenate([add(each.reshape(len(each), -1)) for each in drawn])
    columns = uncertainty.from_draws(sums, level)
    if state.real:
        return Totals(uncertainty.table(columns, index), add(weights), [])
    with np.errstate(invalid="ignore"):
        columns[:, 2:] = np.quantile(sums, uncertainty.tails(level), 0, method="inverted_cdf").T
    columns[:, 0], counted = add(weights * mean), add(weights)
    centre = None
    for moved in sampler.along_ridges():
        centre = add(weights * means(sampler.points)) if centre is None else centre
        change = np.abs(add(weights * means(moved)) - centre)
        columns[change > _ON_A_RIDGE * columns[:, 1] + 1e-3, 1:] = np.nan
    if not state.marked and not known.all():
        columns[counted == 0] = np.nan
        said.append(
            Finding(
                "dropped",
                f"{(~known).sum():,} latent state(s) are not known, the first at "
                f"{cells.place(int(known.argmin()))}, and are left out of the totals. Fill in "
                "their covariates.",
            )
        )
    return Totals(uncertainty.table(columns, index), counted, said)
