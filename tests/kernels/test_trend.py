import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, gammaln

from jaxeco.kernels import trend as kernel
from jaxeco.kernels.trend_grid import Trajectory
from tests.derivatives import assert_derivatives, differences
from tests.kernels.dense_trend import dense

pytestmark = pytest.mark.usefixtures("x64")
loglik = jax.jit(kernel.loglik, static_argnums=(1, 2))


def chain_of(y, p, initial, growth):
    """One site's chain, and the terms that the kernel leaves out."""
    made, counts = ~np.isnan(y), np.nan_to_num(y)
    informed = np.logical_or.accumulate(made.any(1)[::-1])[::-1]
    arrays = counts, informed, (made * np.log1p(-p)).sum(1), float(initial), float(growth)
    rest = (counts * np.log(p / (1 - p)) - gammaln(counts + 1)).sum()
    return Trajectory(*(np.asarray(each)[..., None] for each in arrays)), rest


def counts(sizes, logit=0.0, skipped=(2,)):
    rng = np.random.default_rng(0)
    p = expit(logit + rng.normal(0, 0.5, (len(sizes), 3)))
    y = rng.binomial(np.array(sizes)[:, None], p).astype(float)
    y[list(skipped)], y[1, 0] = np.nan, np.nan
    return y, p


# Counts and detection, then initial abundance, growth, a bound on N, and whether it is literal.
CASES = {
    "a few": (*counts([3, 4, 2, 5, 6, 4]), 3, 1.1, 150, False),
    "extinct": (*counts([6, 3, 1, 0, 0, 0]), 5, 0.7, 150, False),
    "never seen": (*counts([0] * 6, -2), 4, 1.0, 200, False),
    "tens, seldom seen": (*counts([20, 25, 22, 30, 28, 33], -2), 22, 1.1, 400, False),
    "hundreds": (*counts([300, 310, 290, 280, 300, 270]), 320, 0.97, 700, False),
    "thousands": (*counts([1200, 1250, 1300, 1330, 1400, 1420]), 1200, 1.03, 1900, False),
    "nearly all seen": (*counts([200, 210, 190, 180, 200, 170], 6), 190, 1.0, 400, False),
    "far from the counts": (*counts([100, 110, 90, 80, 100, 70]), 250, 0.6, 500, False),
    "late start, early end": (*counts([50] * 6, 0, (0, 4, 5)), 50, 1.05, 400, False),
    "literal, a few": (*counts([2, 3, 1, 2, 2, 1]), 2, 0.3, 150, True),
    "literal, hundreds": (*counts([200, 195, 205, 200, 198, 203]), 200, 0.0265, 500, True),
}


@pytest.mark.parametrize("name", CASES)
def test_it_matches_the_sum_over_every_abundance(name):
    y, p, initial, growth, top, literal = CASES[name]
    chain, rest = chain_of(y, p, initial, growth)
    exact, smoothed = dense(y, p, initial, growth, top, literal)
    assert loglik(chain, literal, 32)[0] + rest == pytest.approx(exact, abs=1e-6)
    table = jax.jit(kernel.smoothed, static_argnums=(1, 2, 3))(chain, literal, 64, 2048)[..., 0]
    for found, row, least in zip(table.T, smoothed, chain.y.max(1)[:, 0].astype(int), strict=True):
        np.testing.assert_allclose(np.asarray(found)[: top - least], row[least:], atol=1e-6)


def test_sites_of_very_different_sizes_share_a_program():
    chains = [chain_of(*case[:4])[0] for case in CASES.values() if not case[-1]]
    together = jax.tree.map(lambda *each: np.concatenate(each, -1), *chains)
    alone = [loglik(each, False, 32)[0] for each in chains]
    np.testing.assert_allclose(loglik(together, False, 32), alone, atol=1e-8)


def _of_parameters(name):
    y, p, initial, growth, _, literal = CASES[name]
    chain = chain_of(y, p, initial, growth)[0]

    def function(x):
        moved = chain._replace(
            log_miss=chain.log_miss * jnp.exp(x[0] + x[1] * np.arange(6)[:, None] / 6),
            initial=chain.initial * jnp.exp(x[2]),
            growth=chain.growth * jnp.exp(x[3] / 10),
        )
        return kernel.loglik(moved, literal, 256 if literal else 32)[0]

    return function


@pytest.mark.slow
@pytest.mark.parametrize("name", ["late start, early end", "literal, a few"])
def test_derivatives(name):
    assert_derivatives(_of_parameters(name), np.full(4, 0.05))


@pytest.mark.slow
def test_third_derivatives_which_laplace_needs():
    function = _of_parameters("a few")
    second = jax.grad(jax.grad(lambda t: function(t * np.array([1.0, -1, 0.5, 2]))))
    expected = differences(jax.jit(lambda x: second(x[0])), np.array([0.1]))[0]
    assert jax.jit(jax.jacfwd(second))(0.1) == pytest.approx(expected, rel=1e-5)


def test_extreme_parameters_give_no_nan():
    chain = chain_of(*CASES["hundreds"][:4])[0]
    both = jax.jit(
        jax.value_and_grad(
            lambda x: kernel.loglik(
                chain._replace(log_miss=chain.log_miss * x[0], initial=x[1:2], growth=x[2:]),
                False,
                32,
            )[0]
        )
    )
    for x in np.stack(np.meshgrid([0, 1e-9, 1, 100], [1e-9, 300, 1e8], [1e-6, 1, 30]), -1).reshape(
        -1, 3
    ):
        value, gradient = both(x)
        assert np.isfinite([value, *gradient]).all(), x
    for impossible in ([1.0, 0, 1], [1.0, 300, 0]):
        value, gradient = both(np.array(impossible))
        assert value == -np.inf and not np.isnan(gradient).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["extinct", "hundreds", "late start, early end"])
def test_paths_have_the_exact_margins_and_dependence(name):
    y, p, initial, growth, top, _ = CASES[name]
    keys = jax.random.split(jax.random.key(0), 2000)
    paths = np.asarray(_paths(keys, chain_of(y, p, initial, growth)[0]))
    smoothed = dense(y, p, initial, growth, top)[1]
    for drawn, pmf in zip(paths.T, smoothed, strict=True):
        share = (drawn[:, None] <= np.arange(top)).mean(0)
        assert np.abs(share - pmf.cumsum()).max() < 2.1 / len(keys) ** 0.5
    # A forecast's steps are Poisson, from the path's own last value.
    if name.startswith("late"):
        excess = (paths[:, 4:] - growth * paths[:, 3:5]) ** 2 - growth * paths[:, 3:5]
        assert np.all(np.abs(excess.mean(0)) < 4 * excess.std(0) / len(keys) ** 0.5)
    # The variance of the total of N is the second derivative of log L in a common log(1 - p).
    last = 4 if name.startswith("late") else 6
    chain, h = chain_of(y, p, initial, growth)[0], 1e-3
    low, mid, high = (
        loglik(chain._replace(log_miss=chain.log_miss + k * h), False, 32)[0].item()
        for k in (-1, 0, 1)
    )
    assert paths[:, :last].sum(1).var() == pytest.approx((low - 2 * mid + high) / h**2, rel=0.15)


@jax.jit
def _paths(keys, chain):
    return jax.lax.map(lambda key: kernel.draw_paths(key, chain, False, 32)[:, 0], keys)
