"""One table of small models, each with a brute-force joint law that shares no library code."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxeco.distributions import CJS, HMM, DynamicOccupancy, NMixture, Occupancy


def bernoulli(y, p):
    return np.where(np.isnan(y), 1, np.where(y == 1, p, 1 - p)).prod()


def occupancy(y, occupancy, detection):
    return {z: bernoulli(z, occupancy) * bernoulli(y, z * detection) for z in (0, 1)}


def dynamic(y, occupancy, colonization, persistence, detection):
    return {
        tuple(z): bernoulli(z, np.r_[occupancy, np.where(z[:-1], persistence, colonization)])
        * bernoulli(y, z[:, None] * detection)
        for z in np.array(list(itertools.product([0, 1], repeat=len(y))))
    }


def cjs(y, survival, detection, first):
    marked = bernoulli(y[: first + 1], np.arange(first + 1) == first)
    return {
        (-1,) * first + (1, *z): marked
        * bernoulli(z, np.r_[1, z[:-1]] * survival[first:])
        * bernoulli(y[first + 1 :], z * detection[first + 1 :])
        for z in np.array(list(itertools.product([0, 1], repeat=len(y) - first - 1)))
    }


def hmm(y, initial, transition, observation, first):
    law = {}
    for later in itertools.product(range(len(initial)), repeat=len(y) - first):
        z = (-1,) * first + later
        law[z] = initial[z[first]]
        for t in range(first, len(y)):
            law[z] *= 1 if np.isnan(y[t]) else observation[t, z[t], int(y[t])]
            law[z] *= 1 if t == first else transition[t - 1, z[t - 1], z[t]]
    return law


def nmixture(y, abundance, detection, dispersion=None, concentration=None, zero_inflation=0):
    n, p, s = np.arange(80), detection[~np.isnan(y), None], concentration
    if dispersion is None:
        size = stats.poisson.pmf(n, abundance)
    else:
        size = stats.nbinom.pmf(n, 1 / dispersion, 1 / (1 + dispersion * abundance))
    y = y[~np.isnan(y), None]
    count = stats.binom.pmf(y, n, p) if s is None else stats.betabinom.pmf(y, n, p * s, s - p * s)
    return dict(
        enumerate(((1 - zero_inflation) * size + zero_inflation * (n == 0)) * count.prod(0))
    )


class Case(NamedTuple):
    family: type
    joint: Callable
    parameters: dict
    event: tuple
    codes: int
    record: list  # a possible one, with a gap
    fixed: dict = {}  # noqa: RUF012

    def build(self, **changes):
        return self.family(**self.parameters | self.fixed | changes)

    def law(self, y):
        return self.joint(np.asarray(y, float), **self.parameters, **self.fixed)

    def space(self, *extra):
        cells = itertools.product([*range(self.codes), *extra], repeat=np.prod(self.event))
        return np.array(list(cells)).reshape(-1, *self.event)


def arrays(**values):
    return {name: np.array(value, float) for name, value in values.items()}


def assert_frequencies(draws, outcomes, chances):
    """Exact binomial tests, which a right sampler fails once in a million for each outcome."""
    draws = np.asarray(draws).reshape(len(draws), -1)
    found = np.array([(draws == np.ravel(outcome)).all(1).sum() for outcome in outcomes])
    counts = stats.binom(len(draws), np.clip(np.asarray(chances, float), 0, 1))
    assert np.minimum(counts.cdf(found), counts.sf(found - 1)).min() > 5e-7
    assert found.sum() == len(draws)


ROWS = np.random.default_rng(0).dirichlet
NAN = np.nan
COUNTS = arrays(abundance=1.5, detection=[0.3, 0.6])
CASES = {
    "occupancy": Case(
        Occupancy, occupancy, arrays(occupancy=0.7, detection=[0.2, 0.5, 0.6]), (3,), 2, [0, NAN, 0]
    ),
    "dynamic": Case(
        DynamicOccupancy,
        dynamic,
        arrays(
            occupancy=0.6,
            colonization=[0.2, 0.4],
            persistence=[0.9, 0.65],
            detection=[[0.3, 0.5], [0.6, 0.2], [0.45, 0.7]],
        ),
        (3, 2),
        2,
        [[0, 0], [1, NAN], [0, 0]],
    ),
    "cjs": Case(
        CJS,
        cjs,
        arrays(survival=[0.3, 0.8, 0.7, 0.6], detection=[0.1, 0.2, 0.5, 0.4, 0.3]),
        (5,),
        2,
        [0, 1, 0, NAN, 0],
        {"first": 1},
    ),
    "hmm": Case(
        HMM,
        hmm,
        arrays(
            initial=[0.3, 0.7], transition=ROWS([2, 2], (3, 2)), observation=ROWS([2] * 3, (4, 2))
        ),
        (4,),
        3,
        [0, 2, NAN, 1],
        {"first": 1},
    ),
    "zero_inflated": Case(
        NMixture, nmixture, COUNTS | arrays(zero_inflation=0.2), (2,), 14, [NAN, 0]
    ),
    "overdispersed": Case(
        NMixture,
        nmixture,
        COUNTS | arrays(dispersion=0.3, concentration=3),
        (2,),
        21,
        [2, NAN],
    ),
}
