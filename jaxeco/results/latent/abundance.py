"""The size of a population: the animals that were seen, and an estimate of those that were not."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.evaluation import traced_arguments
from jaxeco.core.protocols import EstimatesAbundance
from jaxeco.core.quantities import Abundance
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError
from jaxeco.inference.optimise import sandwich
from jaxeco.inference.optimise.estimation import Estimate
from jaxeco.results import uncertainty

_ENTRIES = 20_000_000


def account_of(spec: Specification) -> Abundance:
    if not isinstance(spec.family, EstimatesAbundance):
        raise DataError(
            f"abundance: {spec.about.title} has no total to report. See latent() and predict()."
        )
    return spec.family.abundance(spec.data)


def _sums(account: Abundance) -> Float[np.ndarray, "rows groups"]:
    if account.sums is not None:
        return account.sums
    groups = len(account.seen)
    return np.vstack([np.eye(groups)[: groups * (groups > 1)], np.ones(groups)])


def _table(account: Abundance, sums: np.ndarray, missed: uncertainty.Columns) -> pd.DataFrame:
    names = account.index
    if account.sums is None:
        names = pd.Index([*names[: len(sums) - 1], "Total"], name=names.name)
    return uncertainty.table(missed + np.outer(sums @ account.seen, [1, 0, 1, 1]), names)


def from_estimate(
    spec: Specification, account: Abundance, mle: Estimate, level: float
) -> pd.DataFrame:
    """The interval is log-normal for the number missed, f: from f / C to f C (Chao 1987).

    For a number that is only expected it is log-normal for the whole, and cut at the number seen.
    """
    sums = _sums(account)
    by_cell, effects = sums[:, account.group], mle.point.effects

    def totals(values: Any, effects: Any) -> tuple[Any, Any]:
        mean, variance = account.missed(*traced_arguments(spec, values, effects))
        return by_cell @ mean, (by_cell @ mean, by_cell**2 @ variance)

    with jax.enable_x64(True):
        results = jax.jit(jax.jacrev(totals, (0, 1), has_aux=True))(mle.values, effects)
    (jacobian, by_effect), (mean, variance) = jax.tree.map(np.asarray, results)
    if mle.effects is not None and spec.blocks is not None:
        jacobian = jacobian + by_effect @ mle.effects.slopes
    # Animals that are caught in clusters are missed in clusters too.
    slopes = jacobian * spec.parameters.domain.slope(mle.mode.unconstrained)
    variance = variance * sandwich.design_effect(spec, mle, slopes)
    variance = variance + uncertainty.variance_of_sums(spec, mle, by_effect)
    se = uncertainty.standard_errors(mle, jacobian @ uncertainty.directions(spec, mle), variance)
    mean, seen = np.maximum(mean, 0), account.expected * (sums @ account.seen)
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.log1p(np.where(se == 0, 0, se / (mean + seen)) ** 2))
    factor = np.exp(uncertainty.critical(level, mle.widening.df) * spread)
    ends = (np.maximum((mean + seen) * each - seen, 0) for each in (1 / factor, factor))
    return _table(account, sums, np.column_stack([mean, se, *ends]))


def _draw(
    rng: np.random.Generator, mean: Float[np.ndarray, "..."], variance: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    """Negative binomial numbers with these moments; the mean itself where nothing varies."""
    scale = np.maximum(variance / np.maximum(mean, 1e-300) - 1, 1e-9)
    rate = rng.gamma(np.maximum(mean, 0) / scale, scale).clip(max=1e15)
    return np.where(variance > 0, rng.poisson(rate), mean)


def from_draws(
    spec: Specification, account: Abundance, points: Point, level: float
) -> pd.DataFrame:
    sums = _sums(account)
    rng, totals = np.random.default_rng(0), []
    batch = max(_ENTRIES // sum(np.prod(each.shape) for each in spec.predictors.values()), 1)
    with jax.enable_x64(True):
        moments = jax.jit(jax.vmap(lambda *x: account.missed(*traced_arguments(spec, *x))))
        for first in range(0, len(points.values), batch):
            values, effects, _ = points.at(slice(first, first + batch))
            drawn = _draw(rng, *map(np.asarray, moments(values, effects)))
            totals.append(np.maximum(drawn @ sums[:, account.group].T, 0))
    return _table(account, sums, uncertainty.from_draws(np.concatenate(totals), level))
