import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxeco.kernels import multinomial, royle_nichols
from tests.derivatives import assert_derivatives

pytestmark = pytest.mark.usefixtures("x64")
N = np.arange(3000)[:, None]


@jax.jit
def detections(x, sign):
    return royle_nichols.loglik(x[0], -jax.nn.softplus(x[1:]), sign)


@jax.jit
def removals(x, y, made):
    later = made * (y.sum(0) - y.cumsum(0))
    log_hit, log_miss = -jax.nn.softplus(-x[1:]), -jax.nn.softplus(x[1:])
    total = multinomial.log_total(y.sum(0), x[0], -jnp.expm1(made @ log_miss))
    return total + multinomial.log_fates(y, later, log_hit, log_miss)


@pytest.mark.parametrize("sign", [[1, -1, 0, 1], [-1, -1, -1, 0], [1, 1, 1, 1]])
@pytest.mark.parametrize(("rate", "logit"), [(0.02, 1.0), (3.0, -1.0), (900.0, -7.0), (5.0, 30.0)])
def test_royle_nichols_matches_enumeration(sign, rate, logit):
    sign, logits = np.array(sign, float), logit + np.linspace(-0.5, 0.5, 4)
    none = N * -np.logaddexp(0, logits)
    chance = np.select([sign > 0, sign < 0], [-np.expm1(none), np.exp(none)], 1).prod(1)
    exact = np.log(stats.poisson.pmf(N[:, 0], rate) @ chance)
    assert detections(np.r_[np.log(rate), logits], sign) == pytest.approx(exact, abs=1e-9)


@pytest.mark.slow
def test_royle_nichols_derivatives():
    signs = jnp.array([[1.0, -1, 0, 1], [-1, -1, -1, 0]])
    assert_derivatives(
        lambda x: jax.vmap(detections, (None, 0))(x, signs).sum(), np.array([1, -1, 0, 0.5, -2])
    )


def test_removal_matches_enumeration_and_differences():
    y, made, x = np.array([4.0, 0, 2, 1]), np.array([1.0, 0, 1, 1]), np.array([2.5, -1, 9, 0, 0.4])
    left = N[7:] - (np.cumsum(y) - y)
    chance = stats.binom.pmf(y, left, special.expit(x[1:]) * made).prod(1)
    exact = np.log(stats.poisson.pmf(N[7:, 0], np.exp(x[0])) @ chance)
    assert removals(x, y, made) - special.gammaln(y + 1).sum() == pytest.approx(exact)
    assert_derivatives(lambda x: removals(x, y, made), x)


@pytest.mark.parametrize("log_rate", [-np.inf, 0.0])
@pytest.mark.parametrize("logit", [-800.0, 800.0])
@pytest.mark.parametrize("seen", [0.0, 1.0])
def test_certain_and_impossible_data_give_no_nan(log_rate, logit, seen):
    x = np.r_[log_rate, np.full(4, logit)]
    assert detections(x, np.array([2 * seen - 1, -1, 0, -1])) <= 1e-12
    assert removals(x, np.array([seen, 0, 0, 0]), np.ones(4)) <= 1e-12
