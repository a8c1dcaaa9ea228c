"""The filter against the forward algorithm over whole animals, and against their moments."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxeco.families.population.life_cycle import step
from jaxeco.kernels import kalman

COUNTS = np.array([118.0, 131, np.nan, 122, 150, 141])
DENSITIES = {
    "normal": (9.0, lambda y, n: stats.norm.pdf(y, n, 9)),
    "lognormal": (0.08, lambda y, n: stats.lognorm.pdf(y, 0.08, scale=np.maximum(n, 1e-9))),
    "poisson": (0.0, stats.poisson.pmf),
}


@pytest.mark.parametrize("error", DENSITIES)
def test_one_stage_is_close_to_the_sum_over_whole_animals(error, x64):
    (sd, density), n = DENSITIES[error], np.arange(300)
    lived, born = stats.binom.pmf(n, n[:, None], 0.6), stats.poisson.pmf(n, 0.4 * n[:, None] + 5)
    moves = np.array([np.convolve(*each)[: len(n)] for each in zip(lived, born, strict=True)])
    evidence = [np.ones(len(n)) if np.isnan(y) else density(y, n) for y in COUNTS]
    forward, backward = [stats.poisson.pmf(n, 120) * evidence[0]], [np.ones(len(n))]
    for t in range(1, len(COUNTS)):
        forward.append(forward[-1] @ moves * evidence[t])
        backward.insert(0, moves @ (evidence[-t] * backward[0]))
    smoothed = np.array(forward) * backward / forward[-1].sum()
    mean, spread = smoothed @ n, np.sqrt(smoothed @ n**2 - (smoothed @ n) ** 2)

    rates = kalman.Dynamics(np.full((5, 1, 1), 0.6), np.full((5, 1, 1), 0.4), np.full((5, 1), 5.0))
    updates, states = jax.jit(kalman.filtered, static_argnums=4)(
        np.array([120.0]), rates, COUNTS, np.ones(1), error, sd
    )
    assert updates.loglik.sum() == pytest.approx(np.log(forward[-1].sum()), abs=0.05)
    draw = jax.jit(jax.vmap(lambda key: kalman.sample_path(key, states, rates)[:, 0]))
    paths = np.asarray(draw(jax.random.split(jax.random.key(0), 10_000)))
    np.testing.assert_allclose((paths.mean(0) - mean) / spread, 0, atol=0.06)
    np.testing.assert_allclose(paths.std(0), spread, 0.04)


def test_three_stages_have_the_moments_of_whole_animals(x64):
    survival = np.array([[0.2, 0.5, 0], [0, 0.3, 0.6], [0, 0, 0.8]])
    rates = kalman.Dynamics(survival, np.outer([0, 0.4, 1.1], [1, 0, 0]), np.array([0, 0, 3.0]))
    rng, initial = np.random.default_rng(0), np.array([30.0, 20, 50])
    animals, moments = rng.poisson(initial, (200_000, 3)), kalman.Moments(initial, np.diag(initial))
    for _ in range(3):
        animals, moments = step(rng, animals, rates), jax.jit(kalman.projected)(moments, rates)
    np.testing.assert_allclose(moments.mean, animals.mean(0), 2e-3)
    np.testing.assert_allclose(moments.covariance, np.cov(animals.T), atol=1.5)
