import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeco.kernels import hmm
from tests.derivatives import assert_derivatives

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
CHAIN = RNG.dirichlet(np.ones(3)), RNG.dirichlet(np.ones(3), (3, 3)), RNG.uniform(size=(4, 3))


def enumerate_paths(initial, transition, emission):
    times = np.arange(len(emission))
    paths = np.array(list(itertools.product(range(3), repeat=len(times))))
    moves = transition[times[:-1], paths[:, :-1], paths[:, 1:]].prod(1)
    return paths, initial[paths[:, 0]] * moves * emission[times, paths].prod(1)


def test_likelihood_smoothing_and_viterbi_match_enumeration():
    paths, joint = enumerate_paths(*CHAIN)
    chain = [jnp.asarray(each) for each in CHAIN]
    assert hmm.loglik(*chain) == pytest.approx(np.log(joint.sum()))
    exact = np.tensordot(joint, np.eye(3)[paths], 1) / joint.sum()
    np.testing.assert_allclose(hmm.smoothed(*chain), exact)
    np.testing.assert_array_equal(hmm.viterbi(*chain), paths[joint.argmax()])


def test_sampled_paths_follow_the_posterior():
    _, joint = enumerate_paths(*CHAIN)
    keys = jax.random.split(jax.random.key(0), 40_000)
    drawn = jax.vmap(lambda key: hmm.sample_path(key, *map(jnp.asarray, CHAIN)))(keys)
    counts = np.bincount(np.asarray(drawn) @ 3 ** np.arange(3, -1, -1), minlength=81)
    expected = len(keys) * joint / joint.sum()
    assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected) + 2).all()


def test_derivatives():
    def loglik(x):
        return hmm.loglik(x[:3], x[3:30].reshape(3, 3, 3), x[30:].reshape(4, 3))

    assert_derivatives(loglik, np.concatenate([each.ravel() for each in CHAIN]))


def test_a_late_start_ignores_what_came_before():
    initial, transition, emission = CHAIN
    late = hmm.starting_at(jnp.array(2), jnp.asarray(transition), jnp.asarray(emission))
    exact = enumerate_paths(initial, transition[2:], emission[2:])[1].sum()
    assert hmm.loglik(jnp.asarray(initial), *late) == pytest.approx(np.log(exact))


def test_leaving_an_absorbing_state_is_impossible_and_not_nan():
    transition = jnp.tile(jnp.array([[0.8, 0.2], [0.0, 1.0]]), (3, 1, 1))
    emission = jnp.array([[1.0, 0], [0, 1], [1, 0], [1, 1]])
    both = jax.value_and_grad(hmm.loglik, (0, 1, 2))
    value, gradients = both(jnp.array([1.0, 0]), transition, emission)
    assert value == -np.inf
    assert all(np.isfinite(each).all() for each in gradients)
