import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeco.kernels import community as kernel
from tests.derivatives import assert_derivatives

pytestmark = pytest.mark.usefixtures("x64")
UNSEEN = np.array([1.0, 0.0])


def test_existence_by_hand():
    loglik = np.log([0.25, 0.1])
    np.testing.assert_allclose(np.exp(kernel.with_existence(loglik, UNSEEN, 0.4)), [0.7, 0.04])
    np.testing.assert_allclose(kernel.existence(loglik, UNSEEN, 0.4), [1 / 7, 1])


def test_existence_at_the_extremes():
    def total(loglik, inclusion):
        return kernel.with_existence(loglik, UNSEEN, inclusion).sum()

    assert_derivatives(lambda x: total(x[:2], x[2]), np.array([-1.0, -2.0, 0.3]))
    value, gradient = jax.value_and_grad(total)(jnp.array([-5000.0, -5000.0]), 1.0)
    assert value == -10_000
    np.testing.assert_allclose(gradient, 1)
    assert total(jnp.array([-1.0, -1.0]), 0.0) == -np.inf


def test_correlation_is_that_of_the_latent_variables_in_any_rotation():
    rng = np.random.default_rng(0)
    loadings, rotation = rng.normal(size=(4, 2)), np.linalg.qr(rng.normal(size=(2, 2)))[0]
    latent = loadings @ rng.normal(size=(2, 200_000)) + rng.logistic(size=(4, 200_000))
    found = kernel.correlation(loadings, np.pi**2 / 3)
    np.testing.assert_allclose(found, np.corrcoef(latent), atol=4 / np.sqrt(200_000))
    np.testing.assert_allclose(kernel.correlation(loadings @ rotation, np.pi**2 / 3), found)
