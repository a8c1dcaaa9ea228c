"""The NumPy chain against a list of all its paths."""

import itertools

import numpy as np
import pytest
from scipy import stats

from jaxeco.families.shared import chain

TIMES, STATES, EVENTS = 4, 2, 2
RNG = np.random.default_rng(0)
# Either state can give either event, so no sighting shows the state.
CHAIN = chain.HiddenMarkov(
    np.array([[0.3, 0.7], [0.6, 0.4]]),
    RNG.dirichlet([4, 4, 2], (2, TIMES - 1, STATES))[..., :-1],
    RNG.dirichlet([3, 3, 3], (2, TIMES, STATES))[..., :-1],
    np.array([0, 1]),
)


def outcomes(row):
    """The chance of each path of states, with 2 for dead, together with each history."""
    first, table = CHAIN.first[row], {}
    for path, events in itertools.product(itertools.product(range(3), repeat=TIMES), repeat=2):
        if path[:first] != (2,) * first or any(events[:first]) or path[first] == 2:
            continue
        seen = np.append(0, CHAIN.emission[row, first, path[first]])
        chance = CHAIN.initial[row, path[first]] * seen[events[first]] / seen.sum()
        for t in range(first + 1, TIMES):
            moves = np.zeros(2) if path[t - 1] == 2 else CHAIN.transition[row, t - 1, path[t - 1]]
            seen = np.zeros(2) if path[t] == 2 else CHAIN.emission[row, t, path[t]]
            chance *= [*moves, 1 - moves.sum()][path[t]] * [1 - seen.sum(), *seen][events[t]]
        table[path, events] = chance
    return table


def margin(row, which):
    total = {}
    for pair, chance in outcomes(row).items():
        total[pair[which]] = total.get(pair[which], 0) + chance
    return {key: chance for key, chance in total.items() if chance > 0}


@pytest.mark.parametrize("row", [0, 1])
def test_marginals_and_expected_events(row):
    paths, histories = margin(row, 0), margin(row, 1)
    states = sum(chance * np.eye(3)[list(path), :2] for path, chance in paths.items())
    events = sum(chance * np.eye(3)[list(each), 1:] for each, chance in histories.items())
    np.testing.assert_allclose(chain.marginals(CHAIN)[row], states, atol=1e-12)
    np.testing.assert_allclose(chain.expected(CHAIN)[row], events, atol=1e-12)


def assert_frequencies(drawn, freq, chances):
    counts = dict(zip(map(tuple, drawn), freq, strict=True))
    assert counts.keys() <= chances.keys()
    observed = np.array([counts.get(each, 0) for each in chances])
    assert stats.chisquare(observed, observed.sum() * np.array([*chances.values()])).pvalue > 1e-3


@pytest.mark.parametrize("row", [0, 1])
def test_draws_have_the_chances_of_the_paths_and_histories(row):
    rng = np.random.default_rng(1)
    source, (events, freq) = chain.draw(rng, CHAIN, np.array([200_000.0, 100_000.0]))
    assert_frequencies(events[source == row], freq[source == row], margin(row, 1))
    copies = chain.HiddenMarkov(*(each[np.full(20_000, row)] for each in CHAIN))
    paths = np.unique(chain.draw_states(rng, copies), axis=0, return_counts=True)
    assert_frequencies(*paths, margin(row, 0))


def test_the_m_array_of_all_histories_in_their_proportions_is_its_expectation():
    histories = margin(0, 1)
    events, rows = np.array(list(histories)), np.zeros(len(histories), int)
    copies = chain.HiddenMarkov(*(each[rows] for each in CHAIN))
    seen = chain.Events(events, np.array([*histories.values()]))
    observed, expected = chain.m_array(copies, seen, events > 0, rows)
    np.testing.assert_allclose(observed, expected, atol=1e-12)
    again = sum(chance for each, chance in histories.items() if each[:3] == (1, 0, 2))
    assert observed[0, 0, EVENTS + 1] == pytest.approx(again)
