import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxeco.families.community import tables
from jaxeco.kernels import richness as kernel
from tests.derivatives import assert_derivatives

pytestmark = pytest.mark.usefixtures("x64")

SHAPES = np.array([0.7, 1.3, 1.1, 2.5])
EXTREMES = [SHAPES, [1e-3, 5, 0.02, 0.01], [3, 1e-4, 40, 80], [100, 25, 0.05, 60]]
DETECTIONS = np.array([[1, 0, 0, 0, 0], [3, 0, 2, 0, 0], [1, 1, 1, 1, 0], [0, 0, 0, 0, 0]], float)
EVEN = np.tile([3.0, 3, 3, 3, 0], (4, 1))
UNEVEN = np.array([[3, 1, 2, 6, 0], [3, 1, 2, 6, 0], [2, 1, 2, 5, 0], [3, 1, 2, 6, 0]], float)


def build(visits, detections, exact):
    own, shared = tables.sums(visits, detections) if exact else tables.grid(visits, detections, 128)
    own |= {"visits": visits, "detections": detections}
    arrays = {name: np.moveaxis(each, 0, -1) for name, each in own.items()} | shared
    return (kernel.Sums if exact else kernel.Tabled)(**jax.tree.map(jnp.asarray, arrays))


def enumerated(visits, detections, shapes):
    """One species' log-likelihood, and the means of z, psi and p, from every pattern of z."""
    a, b, c, d = shapes
    z = np.array(list(itertools.product([0, 1], repeat=len(visits))))
    z = z[(z >= (detections > 0)).all(1)]
    occupied, hits, trials = z.sum(1), detections.sum(), z @ visits
    logs = special.betaln(a + occupied, b + len(visits) - occupied) - special.betaln(a, b)
    logs += special.betaln(c + hits, d + trials - hits) - special.betaln(c, d)
    chance = special.softmax(logs)
    psi, p = (a + occupied) / (a + b + len(visits)), (c + hits) / (c + d + trials)
    return special.logsumexp(logs), chance @ z, chance @ psi, chance @ p


ROUTES = pytest.mark.parametrize(("visits", "exact"), [(EVEN, True), (UNEVEN, False)])


@ROUTES
def test_against_enumeration(visits, exact):
    species = build(visits, DETECTIONS, exact)
    both = jax.jit(lambda shapes: (species.loglik(shapes), species.presence(shapes)))
    for shapes in EXTREMES:
        loglik, presence = both(np.array(shapes, float))
        for k, history in enumerate(zip(visits, DETECTIONS, strict=True)):
            expected = enumerated(*history, shapes)
            assert loglik[k] == pytest.approx(expected[0], abs=1e-10 if exact else 1e-6)
            np.testing.assert_allclose(presence[:, k], expected[1], atol=1e-6)


def test_quadrature_matches_the_exact_sum_on_a_large_survey():
    rng = np.random.default_rng(0)
    psi, p = np.array([[0.005, 0.1, 0.5, 1, 0.9, 0], [0.3, 0.03, 0.5, 0.99, 0.1, 0]])[..., None]
    detections = rng.binomial(8, p * (rng.uniform(size=(6, 400)) < psi)).astype(float)
    routes = (build(np.full((6, 400), 8.0), detections, exact) for exact in (True, False))
    exact, grid = (jax.jit(each.loglik) for each in routes)
    for shapes in np.array(EXTREMES):
        np.testing.assert_allclose(grid(shapes), exact(shapes), atol=1e-6, rtol=0)


def test_long_history_does_not_underflow():
    full = np.full((1, 1), 2000.0)
    for exact in (True, False):
        loglik = jax.jit(build(full, full, exact).loglik)(np.ones(4))
        assert loglik[0] == pytest.approx(np.log(1 / 2 / 2001), abs=1e-6)


@pytest.mark.slow
@ROUTES
def test_derivatives(visits, exact):
    species = build(visits, DETECTIONS, exact)
    assert_derivatives(lambda shapes: species.loglik(shapes).sum(), SHAPES)


@pytest.mark.slow
@ROUTES
def test_draws_have_the_enumerated_means(visits, exact):
    listed, missed = (build(visits[k], DETECTIONS[k], exact) for k in (slice(3), slice(3, 4)))
    keys = jax.random.split(jax.random.key(0), 4000)
    chances, present = jax.lax.map(
        lambda key: kernel.draw(key, listed, missed, jnp.asarray(SHAPES), 2), keys
    )
    draws = np.concatenate([present, chances], axis=1)
    for column, k in enumerate([0, 1, 2, 3, 3]):
        own, expected = (
            draws[..., column],
            np.hstack(enumerated(visits[k], DETECTIONS[k], SHAPES)[1:]),
        )
        assert (np.abs(own.mean(0) - expected) <= 4 * own.std(0) / np.sqrt(4000) + 1e-12).all()
    assert abs(np.corrcoef(draws[:, -1, 3:].T)[0, 1]) < 4 / np.sqrt(4000)


@pytest.mark.parametrize(("size", "prior"), [(30, (1, 1)), (5000, (1, 1)), (5000, (2, 0.3))])
def test_pool_against_the_whole_sum(size, prior):
    pool = jax.tree.map(jnp.asarray, tables.pool(size, 20, prior))
    richness = np.arange(20, size + 1)
    moments = jax.jit(kernel.pool_moments)
    draw = jax.jit(jax.vmap(kernel.draw_unseen, (0, None, None)))
    for missed in (1e-30, 0.3, 0.95, 0.9999):
        logs = stats.betabinom(size, *prior).logpmf(richness) + np.log(special.comb(richness, 20))
        logs += (richness - 20) * np.log(missed)
        chances, (total, mean) = special.softmax(logs), moments(pool, np.log(missed))
        assert total == pytest.approx(special.logsumexp(logs), abs=1e-9)
        assert mean == pytest.approx(chances @ (richness - 20), abs=1e-7)
        drawn = draw(jax.random.split(jax.random.key(0), 2000), pool, np.log(missed))
        shares = np.bincount(drawn, minlength=len(chances)) / 2000
        assert np.abs((shares - chances).cumsum()).max() < 2 / np.sqrt(2000)


def test_pool_derivatives_and_work():
    small, large = (
        jax.tree.map(jnp.asarray, tables.pool(size, 20, (1, 1))) for size in (1000, 100_000)
    )
    assert small.blocks(np.log(0.5)) == large.blocks(np.log(0.5)) <= 3
    assert_derivatives(lambda x: kernel.pool_loglik(small, -jnp.exp(x[0])), np.array([-2.0]))
