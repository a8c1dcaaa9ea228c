"""Capture histories worked out path by path, and ways to read a model's likelihood at a point."""

import itertools
import json
from pathlib import Path

import jax
import numpy as np
from scipy import stats

from jaxeco.core import density, evaluation
from jaxeco.core.packing import MANY_GRADIENTS, pack
from jaxeco.core.specification import Point
from jaxeco.runtime.devices import Hardware

EXACT = json.loads((Path(__file__).parents[2] / "reference/exact_fits.json").read_text())


def paths(history, lost, states, start, step, record):
    """Each path from first capture to any loss, with its joint chance. None is dead."""
    seen = [t for t, code in enumerate(history) if code not in "0."]
    first, last = seen[0], seen[-1] if lost else len(history) - 1
    for path in itertools.product([*states, None], repeat=last - first + 1):
        chance = 0 if path[0] is None else start(first, path[0], history[first])
        for t, (was, now) in enumerate(itertools.pairwise(path), first + 1):
            chance *= (now is None) if was is None else step(first, t - 1, was, now)
            if history[t] != ".":
                chance *= (history[t] == "0") if now is None else record(first, t, now, history[t])
        yield dict(enumerate(path, first)), chance


def point(model, coef):
    return Point(np.array([coef[label] for label in model.labels], float))


def logliks(model, coef):
    return evaluation.logliks(model._spec, point(model, coef).at(None))[0]


def packed_loglik(model, **options):
    """The total as the samplers compute it, a function of the values, and its number of units."""
    structure, inputs = pack(model._spec, MANY_GRADIENTS, Hardware(), **options)

    def total(values):
        values = jax.numpy.pad(values, (0, len(inputs.held) - len(values)))
        return density.loglik(structure, inputs, values)

    return total, int((np.asarray(inputs.weights) > 0).sum())


def assert_frequencies_match(model, coef, rows=slice(None)):
    """Pearson's test of one cohort's simulated histories against their likelihoods."""
    freq = model._spec.data.freq[rows]
    expected = freq.sum() * np.exp(logliks(model, coef)[rows])
    assert expected.min() > 5
    np.testing.assert_allclose(expected.sum(), freq.sum(), rtol=1e-9)
    assert stats.chisquare(freq, expected).pvalue > 1e-3
