import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxeco.kernels import counts
from tests.derivatives import assert_derivatives

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def tweedie(y, mean, dispersion, power):
    own = counts.tweedie(y, jax.numpy.log(mean), dispersion, power)
    return own + counts.tweedie_series(y, dispersion, power)


@pytest.mark.parametrize("power", [1.1, 1.5, 1.99])
@pytest.mark.parametrize("dispersion", [0.02, 1.0, 60.0])
def test_the_tweedie_density_is_a_poisson_sum_of_gammas(dispersion, power):
    y, mean, j = np.array([0, 0.01, 1, 7, 40, 900]), 12.0, np.arange(1, 60_000)[:, None]
    groups = mean ** (2 - power) / (dispersion * (2 - power))
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    terms = stats.poisson.logpmf(j, groups) + stats.gamma.logpdf(y[1:], j * shape, scale=scale)
    exact = np.r_[-groups, special.logsumexp(terms, 0)]
    np.testing.assert_allclose(tweedie(y, mean, dispersion, power), exact, 1e-9, 1e-8)


@pytest.mark.slow
def test_the_tweedie_derivatives():
    y = np.array([0, 1, 7, 400.0])
    assert_derivatives(lambda x: tweedie(y, *x).sum(), np.array([30, 0.7, 1.4]))
