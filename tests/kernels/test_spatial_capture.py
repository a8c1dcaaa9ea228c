import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeco.kernels import spatial_capture as kernel

DISTANCE = np.array([[0.0, 5.0, 40.0, 90.0, 400.0], [30.0, 25.0, 10.0, 60.0, 370.0]])


@pytest.mark.parametrize("key", ["half-normal", "exponential", "hazard"])
def test_hazards_are_exact_near_and_far(key, x64):
    r = np.maximum(DISTANCE, 1e-12) / 20
    shapes = {"half-normal": np.exp(-(r**2) / 2), "exponential": np.exp(-r)}
    expected = -np.log1p(-0.6 * shapes.get(key, -np.expm1(-(r**-4.0))))
    rate, log_rate, _ = jax.jit(kernel.hazards, static_argnums=0)(
        key, np.full(2, np.log(1.5)), np.full(2, np.log(20)), 4.0, DISTANCE
    )
    np.testing.assert_allclose(rate, expected, rtol=1e-12)
    np.testing.assert_allclose(log_rate, np.log(expected), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["half-normal", "hazard"])
@pytest.mark.parametrize("detector", ["multi", "proximity"])
def test_derivatives_match_differences_and_stay_finite_at_the_edges(detector, key, x64):
    effort, tallies = np.array([1.0, 2.0]), np.array([[1.0], [3.0]])
    counts = np.array([[2.0, 1, 3] if detector == "multi" else [2.0, 1]]).T
    captures = np.arange(len(counts))[:, None], counts

    def loglik(x):
        hazard = kernel.hazards(key, jnp.full(2, x[0]), jnp.full(2, x[1]), x[2], DISTANCE)
        total = effort[None] @ hazard.rate
        terms = kernel.capture_terms(detector, hazard, effort, total)
        logs = kernel.log_joint(tallies, jnp.zeros((1, 5)), total, captures, terms)
        return kernel.log_total(logs)[0]

    all_three = jax.jit(lambda x: (loglik(x), jax.grad(loglik)(x), jax.hessian(loglik)(x)))
    x = np.array([-0.5, 3.0, 4.0])
    for order in (0, 1):
        slopes = [
            (all_three(x + h)[order] - all_three(x - h)[order]) / 2e-5 for h in 1e-5 * np.eye(3)
        ]
        np.testing.assert_allclose(all_three(x)[order + 1], slopes, rtol=1e-6, atol=1e-8)
    for edge in ([40.0, 3, 4], [-700.0, 3, 4], [0, -8.0, 4], [0, 30.0, 4]):
        assert all(np.isfinite(each).all() for each in all_three(np.array(edge))), edge
