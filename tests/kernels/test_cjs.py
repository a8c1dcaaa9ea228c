import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeco.kernels import cjs, dynamic_occupancy

pytestmark = pytest.mark.usefixtures("x64")

Y = np.array(list(itertools.product([0, 1, np.nan], repeat=4))).T
FIRST = np.arange(Y.shape[1]) % 4
LAST = np.maximum(FIRST, 3 - np.arange(Y.shape[1]) % 5 // 3)
RATES = np.array([0.8, 0.3, 0.6, 0.9, 0.5, 0.2, 0.7])  # three of survival, four of detection


def build(rates, y, first, last=None):
    survival, detection = jnp.split(rates[:, None], [len(y) - 1])
    outcome = jnp.where(jnp.isnan(y), 1, jnp.where(y == 1, detection, 1 - detection))
    return cjs.chain(survival, outcome, y == 1, first, last)


@jax.jit
def loglik(*args):
    return dynamic_occupancy.loglik(build(*args))


def by_final_occasion_alive(y, first, last):
    survival, detection = RATES[:3], RATES[3:]
    record = np.where(np.isnan(y), 1, np.where(y == 1, detection, 1 - detection))
    chances = np.zeros(4)
    for end in range(first, last + 1):
        if not (y[end + 1 : last + 1] == 1).any():
            death = 1 - survival[end] if end < last else 1
            chances[end] = survival[first:end].prod() * record[first + 1 : end + 1].prod() * death
    return chances


def test_likelihood_and_states_match_enumeration():
    chances = np.array([by_final_occasion_alive(*a) for a in zip(Y.T, FIRST, LAST, strict=True)]).T
    np.testing.assert_allclose(np.exp(loglik(RATES, Y, FIRST, LAST)), chances.sum(0), rtol=1e-12)
    alive = jax.jit(lambda: dynamic_occupancy.smoothed(build(RATES, Y, FIRST, LAST)))()
    expected = chances[::-1].cumsum(0)[::-1] / chances.sum(0)
    followed = np.arange(4)[:, None] <= LAST
    np.testing.assert_allclose(alive[followed], expected[followed], atol=1e-12)


def test_derivatives_match_finite_differences():
    def value(rates):
        return loglik(rates, Y, FIRST, LAST).sum()

    gradient = jax.jit(jax.grad(value))
    for function, derivative in [(value, gradient), (gradient, jax.jit(jax.hessian(value)))]:
        slopes = [(function(RATES + h) - function(RATES - h)) / 2e-6 for h in 1e-6 * np.eye(7)]
        np.testing.assert_allclose(derivative(RATES), np.array(slopes), rtol=1e-6, atol=1e-6)


def test_missing_occasion_is_survived_and_late_marking_adds_nothing():
    y = np.array([[1, 1, np.nan, 1], [0, 0, 0, 1]]).T
    missing, late = loglik(np.repeat([0.8, 0.5], [3, 4]), y, np.array([0, 3]))
    assert np.exp(missing) == pytest.approx(0.128, rel=1e-12)
    assert late == 0


def test_unused_cells_may_hold_anything():
    rates = np.array([np.nan, 0.8, np.inf, np.nan, 1e30, 0.5, np.nan])
    data = np.array([[0.0], [1], [1], [0]]), np.array([1]), np.array([2])
    value, gradient = jax.value_and_grad(lambda r: loglik(r, *data).sum())(rates)
    assert value == pytest.approx(np.log(0.4))
    np.testing.assert_allclose(gradient, [0, 1.25, 0, 0, 0, 2, 0])


def test_long_gap_does_not_underflow():
    y = np.zeros((2001, 1))
    y[[0, -1]] = 1
    assert loglik(np.full(4001, 0.5), y, np.array([0]))[0] == pytest.approx(4000 * np.log(0.5))
