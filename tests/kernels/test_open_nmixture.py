import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeco.kernels import open_nmixture as kernel
from tests.derivatives import assert_derivatives

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
COUNTS = np.array([[2, 0], [4, 1], [1, 0]])  # seasons x sites


def chain(x, sites, size=16):
    rates = {"survival": jnp.full((1, sites), x[1]), "recruitment": jnp.full((1, sites), x[2])}
    first = kernel.initial(jnp.full(2, x[0]), size, None, None)
    ways = jnp.asarray(kernel.log_choose(size).T[COUNTS].swapaxes(1, 2))
    return kernel.Dynamics(first, rates, ways, jnp.full((3, 2), x[3]), jnp.ones((3, 2), bool))


def loglik(sites):
    return lambda x: kernel.loglik("constant", chain(x, sites)).sum()


def test_the_factors_that_equal_one_carry_both_derivatives():
    assert_derivatives(loglik(2), np.array([0.7, 0.3, -0.2, -0.6]))


def test_vectors_agree_with_the_matrix_at_the_ends_of_the_rates():
    shared, own = (jax.jit(jax.value_and_grad(loglik(sites))) for sites in (1, 2))
    for survival, recruitment in [(36, 0), (-36, 0), (0, -73), (36, -73), (0, 3)]:
        x = np.array([0.7, survival, recruitment, -0.6])
        found = np.hstack(own(x))
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found, np.hstack(shared(x)), rtol=1e-9, atol=1e-9)


def test_with_no_recruits_no_path_rises():
    closed = chain(np.array([1.5, 1.0, -73, -0.6]), 1, size=32)
    keys = jax.random.split(jax.random.key(0), 200)
    paths = jax.jit(jax.vmap(lambda key: kernel.draw_paths(key, "constant", closed, 0)))(keys)
    assert (np.diff(paths, axis=1) <= 0).all()
    assert (np.diff(paths, axis=1) < 0).any()
    assert (paths >= COUNTS).all()


def test_no_range_bounds_a_forecast():
    """The first site is counted once and the second never. Both grow far past 16."""
    rates = {"survival": 0.0, "recruitment": np.log(2.5), "immigration": np.log(2.0)}
    counted = chain(np.array([0.7, 0, 0, -0.6]), 1)
    growing = counted._replace(
        rates={name: jnp.full((1, 1), each) for name, each in rates.items()},
        informed=jnp.zeros((3, 2), bool).at[0, 0].set(True),
    )

    def draw(keys):
        unvisited = kernel.draw_initial(keys[0], jnp.log(jnp.full(2, 50.0)), 0.5, 0.2)
        return kernel.draw_paths(keys[1], "autoregressive", growing, unvisited)

    paths = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), (4000, 2))))
    first = np.array([2 + np.exp(0.7 - 0.6), 40])
    means = np.array([first, 3 * first + 2, 9 * first + 8])
    assert (np.abs(paths.mean(0) - means) < 4 * paths.std(0) / len(paths) ** 0.5).all()
    assert paths[:, 0, 1].var() == pytest.approx(40 + 0.8 * 1.5 * 50**2 - 40**2, rel=0.15)
