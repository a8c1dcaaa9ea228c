"""What a life cycle implies: its growth rate, its stable structure and its elasticities."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxeco.core.links import IDENTITY, LOG, LOGIT, Link
from jaxeco.core.parts import Arrays
from jaxeco.core.quantities import Quantity
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError
from jaxeco.families.population.life_cycle import LifeCycle, dominant
from jaxeco.families.population.rates import Rate
from jaxeco.families.population.records import PopulationRecords, RateGrid
from jaxeco.io.names import label
from jaxeco.kernels.kalman import Dynamics

WORDS = {
    "growth": "growth rate",
    "asymptotic_growth": "growth rate at the stable structure",
    "long_run_growth": "long-run growth rate",
    "stable_structure": "share of the stable population",
    "elasticity": "elasticity of the long-run growth rate",
}
_ROW = " row"


def _table(grid: RateGrid, rows: Cells | None) -> pd.DataFrame:
    """New rows keep the covariates that define the rate."""
    if rows is None:
        return grid.by_time.iloc[:-1]
    own = {x: rows.column(x, "newdata") for x in grid.by_time if rows.has(x)}
    given = {name: grid.by_time[name].iloc[0] for name in grid.given if name in grid.by_time}
    for name in (x for x in given if x in own and (own[x].map(label) != label(given[x])).any()):
        raise DataError(
            f"newdata: this rate is {grid.words}, and has no other {name}. Leave that column out, "
            "or predict from the member."
        )
    return pd.DataFrame(own | given, range(rows.size))


def _runs(grid: RateGrid, rows: Cells | None) -> Cells:
    cells = grid.cells(_table(grid, rows))
    return cells.over(*reversed([*cells.axes.keys()]))


def _values(rates: Sequence[Rate], eta: Arrays, count: int) -> dict[str, Array]:
    """From flat predictors whose outcomes, if any, come first."""
    shaped = (eta[x.name].reshape(len(x.signs), -1).T if x.signs else eta[x.name] for x in rates)
    return {x.name: x.value(own).reshape(-1, count) for x, own in zip(rates, shaped, strict=True)}


def by_time(
    cycle: LifeCycle, rates: Sequence[Rate], data: PopulationRecords, name: str, rows: Cells | None
) -> Quantity:
    """A rate; or for a kind of growth, the dominant eigenvalue of each time's matrix."""
    grows = name in WORDS
    read = [each for each in rates if grows or name == each.name]
    grid = rows or Cells.from_frame(data.table.iloc[:-1], "time")
    link = LOG if grows else Link(read[0].link)

    def combine(eta: Arrays, extras: Arrays) -> Float[Array, " rows"]:
        like = jnp.zeros(len(eta[_ROW]))
        values = {key: each[0] for key, each in _values(read, eta, len(like)).items()}
        own = dominant(cycle.dynamics(values, like).projection).growth if grows else values[name]
        return link.forward(own)

    cells = {each.name: _runs(data.grids[each.name], rows) for each in read}
    plain, given = not grows and not read[0].signs, {_ROW: np.arange(grid.size)}
    return Quantity(link, cells, grid.index, None if plain else combine, given=given, rows=grid)


def expected_growth(
    cycle: LifeCycle,
    rates: Sequence[Rate],
    data: PopulationRecords,
    stages: Callable[[Dynamics, Arrays], Float[Array, "times stages"]],
    rows: Cells | None,
) -> Quantity:
    """sum(N_t A_t + a_t) / sum(N_t), where N_t are the mean `stages` given the counts so far."""
    if rows is not None:
        raise DataError(
            'newdata: growth depends on the stages that there were. Predict "asymptotic_growth" '
            "for new rows, or use forecast()."
        )
    grid = Cells.from_frame(data.table.iloc[:-1], "time")

    def combine(eta: Arrays, extras: Arrays) -> Float[Array, " rows"]:
        def at(values: Arrays, time: Array) -> Array:
            step = cycle.dynamics(values, jnp.zeros(grid.size))
            now = stages(step, extras)[time].clip(1e-9)
            return ((now @ step.projection[time]).sum() + step.arrivals[time].sum()) / now.sum()

        return jnp.log(jax.vmap(at, (1, 0))(_values(rates, eta, len(eta[_ROW])), eta[_ROW]))

    cells = {x.name: _runs(data.grids[x.name], None).crossed(row=grid.index) for x in rates}
    return Quantity(LOG, cells, grid.index, combine, given={_ROW: np.arange(grid.size)}, rows=grid)


def long_run(
    cycle: LifeCycle, rates: Sequence[Rate], data: PopulationRecords, name: str, rows: Cells | None
) -> Quantity:
    """Of the matrix of the rates' means over the times, with any random effects at 0."""
    if rows is not None:
        raise DataError(f'newdata: {name} is over the fitted times. Predict "asymptotic_growth".')
    link, index = {
        "long_run_growth": (LOG, pd.Index(["growth"])),
        "stable_structure": (
            LOGIT if cycle.stages[1:] else IDENTITY,
            pd.Index(cycle.stages, name="stage"),
        ),
        "elasticity": (IDENTITY, pd.Index([each.name for each in rates], name="rate")),
    }[name]

    def of_one(means: Arrays) -> Array:
        def matrix(means: Arrays) -> Array:
            return cycle.dynamics(means, jnp.zeros(())).projection

        (projection, pull), names = jax.vjp(matrix, means), [each.name for each in rates]
        growth, structure, value = dominant(projection)
        if name != "elasticity":
            return growth[None] if name == "long_run_growth" else structure
        (slopes,) = pull(jnp.outer(structure, value))
        return jnp.stack([slopes[each] * means[each] / growth for each in names])

    def combine(eta: Arrays, extras: Arrays) -> Float[Array, " rows"]:
        means = {key: each.mean(0) for key, each in _values(rates, eta, len(eta[_ROW])).items()}
        return link.forward(jax.vmap(lambda own, row: of_one(own)[row])(means, eta[_ROW]))

    cells = {x.name: _runs(data.grids[x.name], None).crossed(row=index) for x in rates}
    given, grid = (
        {_ROW: np.arange(len(index))},
        Cells.from_frame(index.to_frame(), index.name or "row"),
    )
    return Quantity(link, cells, index, combine, given=given, rows=grid, groups="typical")
