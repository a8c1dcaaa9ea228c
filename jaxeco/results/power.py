"""What a design can show: data simulated from known values, and fitted."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError, warn
from jaxeco.inference.marginal.marginal import Integration
from jaxeco.inference.optimise.pipeline import Settings, maximise
from jaxeco.results import uncertainty
from jaxeco.results.checks.resampling import Replicates, origins
from jaxeco.results.fits.maximum import MLFit
from jaxeco.runtime.devices import Hardware
from jaxeco.storage.schema import Maximum, Reported

_OFTEN = 0.1


def power(
    spec: Specification,
    truth: Float[np.ndarray, " n"],
    integration: Integration,
    replicates: int,
    level: float,
    seed: int,
) -> pd.DataFrame:
    uncertainty.tails(level)
    spec.require_all_rows("A power analysis")
    parameters, real = spec.parameters, origins(spec)
    settings = Settings(Hardware(), integration, start=dict(enumerate(truth))).for_replicates(spec)
    nothing = Reported([], np.zeros(0), np.zeros((0, len(truth))))

    def one(stream: np.random.SeedSequence) -> uncertainty.Columns:
        other = spec.with_data(spec.simulate(np.random.default_rng(stream), Point(truth)))
        try:
            other, found, _ = maximise(other, settings)
        except DataError:
            return np.full((parameters.shown.sum(), 4), np.nan)
        fit = MLFit(other, Maximum(found, nothing))
        shift = np.outer((origins(other) - real)[parameters.shown], [1, 0, 1, 1])
        return fit.summary(level).to_numpy() + (shift if found.mode.converged else np.nan)

    tables = Replicates(replicates, seed).each(one, spec)
    estimates, se, lower, upper = np.transpose(tables, (2, 0, 1))
    true, has = truth[parameters.shown], np.isfinite(se)
    count = np.where(has.any(0), has.sum(0), np.nan)
    tested = parameters.unbounded[parameters.shown]
    columns = {
        "power": np.where(tested, (has & ((lower > 0) | (upper < 0))).mean(0), np.nan),
        "bias": np.where(has, estimates - true, 0).sum(0) / count,
        "coverage": (has & (lower <= true) & (true <= upper)).sum(0) / count,
        "se": np.where(has, se, 0).sum(0) / count,
        "no_interval": 1 - has.mean(0),
    }
    table = pd.DataFrame(columns, pd.Index(parameters.shown_labels, name="parameter"))
    if table["no_interval"].max() > _OFTEN:
        warn(
            "failed_refits",
            f"In {table['no_interval'].max():.0%} of the replicates "
            f"{table['no_interval'].idxmax()} had no interval. Bias and coverage are of the rest. "
            "The design needs more sites or visits.",
        )
    return table
