"""Joint draws of predictions as a labelled array, and the usual table from any such array."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.parts import Arrays
from jaxeco.core.specification import simulation_stream
from jaxeco.errors import DataError, warn
from jaxeco.results import uncertainty
from jaxeco.results.parameter_draws import ParameterDraws, checked_count
from jaxeco.results.prediction import estimates, fields, places
from jaxeco.results.prediction.predictand import Predictand

if TYPE_CHECKING:
    import xarray

_CURE = "Ask for fewer, average the rows with by=, or pass some of them at a time with one seed."


def joint(
    asked: Predictand, sampler: ParameterDraws, variables: Arrays, count: Any, seed: Any
) -> Float[np.ndarray, "draws rows"]:
    """The seed alone decides the parameters' draws, so that separate calls are joint too."""
    spec, mle, rng = sampler.spec, sampler.estimate, simulation_stream(seed)
    count = checked_count(count, max(len(asked.index), spec.effect_count), _CURE)
    if mle is None:
        if (name := asked.quantity.variable) is None:
            return estimates.drawn(asked, sampler.draw_normal(count, rng))
        values = variables[name].reshape(len(sampler.points.values), -1)
        return estimates.summed(asked, values[sampler.some_draws(count, rng)])
    table = estimates.from_estimate(asked, mle, 0.95)
    if spec.effects:  # normal about their modes, a sum of many would be biased
        sampler = sampler._replace(estimate=fields.at_means(spec, mle))
    values = estimates.drawn(asked, sampler.draw_normal(count, rng))
    values[:, table["se"].isna()] = np.nan
    if (flat := table["se"].isna() & table["estimate"].notna()).any():
        warn(
            "not_identified",
            f"{flat.sum():,} row(s) rest on a parameter that is on a boundary or not identified, "
            "so their draws are NaN. Simplify the model, or use sample() with priors.",
        )
    return values


def labelled(
    values: Float[np.ndarray, "draws rows"], index: pd.Index, name: str, newdata: Any
) -> "xarray.DataArray":
    """With an axis for each level of the index. A raster's own axes stand in for its rows."""
    import xarray

    names = [each or "row" for each in index.names]
    if index.nlevels > 1 and index.is_unique and len(set(names)) == len(names):
        levels = (index.get_level_values(k) for k in range(index.nlevels))
        codes, labels = zip(*(x.factorize(use_na_sentinel=False) for x in levels), strict=True)
        shape = tuple(len(each) for each in labels)
        checked_count(len(values), int(np.prod(shape)), _CURE)
        position = np.ravel_multi_index(codes, shape)
        if not np.array_equal(position, np.arange(np.prod(shape))):
            values, some = np.full((len(values), np.prod(shape)), np.nan), values
            values[:, position] = some
    else:
        names, labels = names if index.nlevels == 1 else ["row"], (index,)
    axes = {x: y.to_flat_index().rename(x) for x, y in zip(names, labels, strict=True)}
    sizes = [(axis, len(each)) for axis, each in axes.items()]
    if (raster := places.raster_of(newdata)) is not None:
        sizes[:1] = places.sizes_of(raster).items()
        del axes["row"]
    dims, shape = zip(("draw", len(values)), *sizes, strict=True)
    array = xarray.DataArray(
        values.reshape(shape), {"draw": np.arange(len(values)), **axes}, dims, name
    )
    return array if raster is None else places.georeferenced(array, raster)


def summarise(draws: "xarray.DataArray", level: float = 0.95) -> pd.DataFrame:
    """The mean, SD and central interval of any function of `predict_draws` or `latent_draws`.

    Args:
        draws: A DataArray with a `draw` axis. Any `chain` axis is pooled with it.
        level: The interval's probability.

    Returns:
        `estimate`, `se`, `lower` and `upper`, with a row for each position along the other axes.

    Examples:
        >>> import jaxeco as je, xarray
        >>> draws = xarray.DataArray([[1, 2], [2, 6], [4, 4]], {"year": [1, 2]}, ["draw", "year"])
        >>> je.summarise(draws / draws.sel(year=1))["estimate"].to_dict()
        {1: 1.0, 2: 2.0}
    """
    uncertainty.tails(level)
    if (
        not hasattr(draws, "transpose")
        or not isinstance(getattr(draws, "dims", None), tuple)
        or "draw" not in draws.dims
    ):
        raise DataError(
            "summarise takes an xarray DataArray with an axis called 'draw', as from "
            "predict_draws(). Reduce over the other axes only, as in draws.mean('row')."
        )
    pooled = [axis for axis in ("chain", "draw") if axis in draws.dims]
    rest = [axis for axis in draws.dims if axis not in pooled]
    axes = [draws.get_index(axis).to_flat_index().rename(axis) for axis in rest]
    index = pd.MultiIndex.from_product(axes) if axes[1:] else (axes or [pd.RangeIndex(1)])[0]
    values = draws.transpose(*pooled, *rest).to_numpy()
    values = values.reshape(np.prod(values.shape[: len(pooled)]), len(index))
    if not len(values) or values.dtype.kind not in "biuf":
        raise DataError("summarise needs at least one draw, and the draws must be numbers.")
    return uncertainty.table(uncertainty.from_draws(values.astype(float), level), index)
