"""Futures of a population, in whole animals."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core import evaluation
from jaxeco.core.predictor import on_host
from jaxeco.core.specification import Point, Specification
from jaxeco.effects.effect import Extends
from jaxeco.effects.grouped import ByGroup, Cholesky
from jaxeco.errors import DataError, choice, listing
from jaxeco.families.population.life_cycle import LifeCycle, evaluate, read_arithmetic, step
from jaxeco.families.population.rates import Rate
from jaxeco.families.population.records import PopulationRecords, RateGrid
from jaxeco.io.names import find_column, label, match_column
from jaxeco.results.forecasts import Scenario
from jaxeco.results.prediction.newdata import as_table

if TYPE_CHECKING:
    import xarray


def _continued(values: pd.Series, times: pd.Index) -> pd.Series:
    """A constant stays, and a column that counts the times goes on. Of any other, what is known."""
    known = values.dropna().astype(object)
    if known.nunique() == 1:
        return pd.Series(known.iloc[0], times)
    numbers = pd.to_numeric(known, errors="coerce").astype(float)
    slopes = np.diff(numbers) / np.diff(known.index)
    if np.isfinite(slopes).all() and np.allclose(slopes, slopes[0], 1e-9, 0):
        return pd.Series(numbers.iloc[-1] + slopes[0] * (times - known.index[-1]), times)
    return known.reindex(times).infer_objects()


def _future(name: str, grid: RateGrid, times: pd.Index, new: pd.DataFrame) -> pd.DataFrame:
    columns = {}
    for column, values in grid.by_time.items():
        own, key = _continued(values, times), find_column(str(column), list(new), "newdata")
        if key is not None and column not in grid.given:
            own = new[key].reindex(times).astype(object).fillna(own).infer_objects()
        if own.isna().any():
            raise DataError(
                f"forecast: {name} depends on {column!r}, which is not known for the times "
                f"{listing(times[own.isna()], 4)}. Give it in newdata, with the column of times."
            )
        columns[column] = own
    return pd.DataFrame(columns, times)


def _new_rows(newdata: Any, data: PopulationRecords, times: pd.Index) -> pd.DataFrame:
    if newdata is None:
        return pd.DataFrame()
    table = as_table(newdata).rename(columns=str)
    time = match_column(data.time, list(table), "newdata")
    read = [x for grid in data.grids.values() for x in grid.by_time if x not in grid.given]
    if not any(find_column(x, read, "newdata") for x in table if x != time):
        raise DataError("forecast: no rate reads a column of newdata. Check them, or leave it out.")
    if table[time].duplicated().any():
        raise DataError(f"newdata: a {time} has two rows. Give each one.")
    table = table.set_index(pd.to_numeric(table.pop(time), errors="coerce"))
    if not table.index.isin(times).any():
        raise DataError(
            f"newdata: no {time} is among {listing(times, 4)}, whose rates the forecast uses. The "
            "step to a time has the rates of the one before it."
        )
    return table


class _Years:
    """The rates of the times to come. Rates that share an effect get the same new values of it."""

    def __init__(self, spec: Specification, points: Point, rng: np.random.Generator) -> None:
        self.spec, self.points, self.rng, self.seed = spec, points, rng, int(rng.integers(2**31))
        self.fresh: dict[Any, Float[np.ndarray, "points terms"]] = {}

    def rate(
        self, rate: Rate, grid: RateGrid, table: pd.DataFrame
    ) -> Float[np.ndarray, "points steps"]:
        (values, effects, _), cells = self.points, grid.cells(table)
        predictor = self.spec.predictors[rate.name]
        known = [True] * len(predictor.effects)
        design, loadings, unseen = predictor.design_for(cells, strict=False, known=known)
        eta = on_host(design, values[:, self.spec.parameters.groups[rate.name]], effects)
        eta = np.broadcast_to(eta, (len(values), *cells.shape)).reshape(len(values), -1).copy()
        if np.isnan(eta).any():
            raise DataError(
                f"forecast: {predictor.encoding.where} has a coefficient for each level, and none "
                "for the times to come. Make it a random effect, as (1|time)."
            )

        def flat(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, cells.shape).ravel()

        for j, (k, (_, effect, span, theta)) in enumerate(self.spec.effects_in(rate.name).items()):
            assert effects is not None
            if isinstance(effect, Extends) and j in unseen:
                weight, where = flat(unseen[j].weight), np.stack([*map(flat, unseen[j].where)], -1)
                new = effect.extend(
                    values[:, theta], effects[:, span], where[weight != 0], self.seed + k
                )
                eta[:, weight != 0] += weight[weight != 0] * new
            elif isinstance(effect, ByGroup):
                groups = [cells.column(name, "forecast").map(label) for name in effect.columns]
                weights = np.array([flat(each.weight) for each in loadings[j]])
                for cell in np.flatnonzero(flat(loadings[j][0].index) < 0):
                    if (key := (k, *(each[cell] for each in groups))) not in self.fresh:
                        z = self.rng.normal(size=(len(values), len(weights)))
                        self.fresh[key] = Cholesky(1, len(weights))(values[:, theta], z)
                    eta[:, cell] += self.fresh[key] @ weights[:, cell]
        return rate.value(eta.reshape(len(values), *cells.shape))


def futures(
    cycle: LifeCycle,
    rates: Sequence[Rate],
    spec: Specification[PopulationRecords],
    points: Point,
    scenario: Scenario,
    rng: np.random.Generator,
) -> "xarray.DataArray":
    import xarray

    data, names, changes = spec.data, [each.name for each in rates], scenario.rates or {}
    if not isinstance(changes, Mapping):
        raise DataError('forecast: rates must be a dict by rate, as {"sa": "1.05 * sa"}.')
    changes = {
        choice("rates", name, names): read_arithmetic(each, names, f"rates[{name!r}]")
        for name, each in changes.items()
    }
    times = data.times[-1] + pd.RangeIndex(scenario.steps)
    new, years, values = _new_rows(scenario.newdata, data, times), _Years(spec, points, rng), {}
    for each in rates:
        grid = data.grids[each.name]
        values[each.name] = years.rate(each, grid, _future(each.name, grid, times, new))
    with np.errstate(all="ignore"):
        values |= {name: evaluate(each, values) for name, each in changes.items()}
    cycle.require_valid(values, "in this scenario")
    dynamics = cycle.dynamics(values, np.zeros((len(points.values), scenario.steps)))
    paths = evaluation.latent_states(spec, points, 0, rng, drawn=True)
    animals = [np.concatenate([each[:, -1] for each in paths]).round().astype(int)]
    for k in range(scenario.steps):
        animals.append(step(rng, animals[-1], jax.tree.map(lambda x, k=k: x[:, k], dynamics)))
    axes = {"draw": np.arange(len(points.values)), "time": times + 1, "stage": list(cycle.stages)}
    start = {"start": ("draw", animals[0].sum(1))}
    return xarray.DataArray(np.stack(animals[1:], 1), axes | start, list(axes), "population")
