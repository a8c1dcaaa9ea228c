import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

from jaxeco.results.checks.diagnostics import mixing


@pytest.mark.parametrize("shape", [(4, 200), (3, 101), (1, 50)])
def test_ess_and_rhat_are_arvizs_own(shape):
    rng = np.random.default_rng(0)
    walk = rng.normal(size=shape).cumsum(1)
    spreads = rng.normal(size=shape) * np.arange(1, shape[0] + 1)[:, None]
    draws = np.stack([walk, spreads, rng.poisson(1.0, shape), rng.standard_cauchy(shape)])
    table = mixing(np.moveaxis(draws, 0, -1), pd.RangeIndex(4))
    np.testing.assert_allclose(table["ess_bulk"], array_stats.ess(draws, method="bulk"))
    rhat = array_stats.rhat(draws) if shape[0] > 1 else np.nan
    np.testing.assert_allclose(table["rhat"], rhat)
