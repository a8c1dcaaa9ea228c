"""The further survey families' likelihoods and latent states, against sums over every state."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, softmax

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from tests.cases import cooccurrence
from tests.records import with_y

nan = np.nan


def survey(y):
    rng, y = np.random.default_rng(0), np.array(y, float)
    return je.Survey(y, {"x": rng.normal(size=len(y))}, None, {"w": rng.normal(size=y.shape)})


def evaluated(model, size):
    """At some parameters: the predictors, the extras, the likelihoods and the latent states."""
    spec, domain = model._spec, model._spec.parameters.domain
    moves = np.random.default_rng(1).normal(0, 0.4, spec.parameters.size)
    point = Point(domain.constrain(domain.unconstrain(spec.parameters.start) + moves))
    likelihoods = np.exp(evaluation.logliks(spec, point.at(None))[0])
    return *spec.arguments(point), likelihoods, evaluation.latent_mean(spec, point.at(None), size)


def record(y, chances):
    """The chance of some visits' codes, from a row of chances for each."""
    return np.prod([row[int(code)] for code, row in zip(y, chances, strict=True) if code >= 0])


def test_false_positives():
    y = np.array([[0, 0, 0], [1, 0, nan], [1, 2, 0], [nan] * 3])
    model = je.occupancy(survey(y), "~ x", "~ w", false_positives="~ w", certainty="~ x")
    eta, _, likelihoods, latent = evaluated(model, 2)
    for i, own in enumerate(y):
        psi, p, false, sure = (expit(each[i]) for each in eta.values())
        empty = (1 - psi) * record(own, np.c_[1 - false, false, 0 * p])
        occupied = psi * record(own, np.c_[1 - p, p * (1 - sure), p * sure])
        assert likelihoods[i] == pytest.approx(empty + occupied, rel=1e-12)
        assert latent[1, i] == pytest.approx(occupied / likelihoods[i], rel=1e-12)


@pytest.mark.parametrize("distribution", ["exponential", "weibull"])
def test_times(distribution):
    y = np.array([[5, 5], [0.3, 5], [2.5, 4], [nan, 5], [nan, nan]])
    model = je.time_to_detection(survey(y), 5, "~ x", "~ w", distribution=distribution)
    eta, extras, likelihoods, latent = evaluated(model, 2)
    times = stats.weibull_min(extras.get("shape", 1), scale=np.exp(-eta["detection"]))
    psi = expit(eta["occupancy"])
    occupied = psi * np.nanprod(np.where(y < 5, times.pdf(y), times.sf(y)), 1)
    np.testing.assert_allclose(likelihoods, occupied + (1 - psi) * ~(y < 5).any(1), rtol=1e-12)
    np.testing.assert_allclose(latent[1], occupied / likelihoods, rtol=1e-12)


def test_histories():
    y = np.array([[2, 0, 1, 3], [0, 0, 0, 0], [1, nan, 0, 2], [nan] * 4])
    model = je.multinomial_nmixture(
        survey(y), ["1..", "010", "011", "001"], "~ x", "~ occasion + x"
    )
    eta, _, likelihoods, latent = evaluated(model, 40)
    for i, own in enumerate(y):
        (a, b, c), known = expit(eta["detection"][i]), ~np.isnan(own)
        cells = np.r_[a, (1 - a) * np.array([b * (1 - c), b * c, (1 - b) * c])][known]
        joint = [
            stats.poisson.pmf(n := own[known].sum() + missed, np.exp(eta["abundance"][i]))
            * (
                stats.multinomial.pmf([*own[known], missed], n, [*cells, 1 - cells.sum()])
                if n
                else 1
            )
            for missed in range(40)
        ]
        assert likelihoods[i] == pytest.approx(sum(joint), rel=1e-10)
        np.testing.assert_allclose(latent[:, i], joint / likelihoods[i], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seasons", [1, 3])
def test_states(seasons):
    y = np.array([[[0, 1], [nan, nan], [3, 2]], [[2, 3], [0, nan], [0, 0]], [[0, 0]] * 3])[
        :, :seasons
    ]
    moves = {"transition": "~ 0 + state:to_state + x"} if seasons > 1 else {}
    data = survey(y if seasons > 1 else y[:, 0])
    model = je.multistate_occupancy(data, "~ state + x", "~ 0 + state:observed + w", **moves)
    eta, _, likelihoods, latent = evaluated(model, 4)
    logits = eta["detection"].reshape(3, seasons, 2, 3, 3)
    for i, own in enumerate(y):
        margins = np.zeros((4, seasons))
        for path in itertools.product(range(4), repeat=seasons):
            chance = softmax([0, *eta["occupancy"][i]])[path[0]]
            for t, z in enumerate(path):
                rows = [softmax([0, *each[z - 1, :z]]) for each in logits[i, t]]
                chance *= record(own[t], np.pad(rows, ((0, 0), (0, 3 - z))))
            for t, (z, to) in enumerate(itertools.pairwise(path)):
                chance *= softmax(np.where(np.arange(4) == z, 0, eta["transition"][i, t, z]))[to]
            margins[path, range(seasons)] += chance
        assert likelihoods[i] == pytest.approx(margins[:, 0].sum(), rel=1e-12)
        np.testing.assert_allclose(
            latent[:, i].reshape(4, -1), margins / likelihoods[i], atol=1e-12
        )


def test_species():
    y = np.random.default_rng(0).choice([0, 1, nan], (6, 3, 2), p=[0.6, 0.25, 0.15])
    data = with_y(cooccurrence.design(6, 2, ["a", "b", "c"]), y)
    model = je.cooccurrence(data, "~ x", {"a:b": "~ x", "b:c": "~ 1"}, {"b": "~ x"})
    eta, _, likelihoods, latent = evaluated(model, 2)
    states = np.array(list(itertools.product([0, 1], repeat=3)))
    for i, own in enumerate(y):
        f = {name.partition("_")[2]: x[i] for name, x in eta.items() if name[0] != "d"}
        joint = softmax(
            [
                a * f["a"] + b * (f["b"] + a * f["a_b"] + c * f["b_c"]) + c * f["c"]
                for a, b, c in states
            ]
        )
        for k, name in enumerate("abc"):
            p = expit(eta[f"detection_{name}"][i, 0])
            joint *= [record(own[k], np.c_[1 - z * p, z * p]) for z in states[:, k]]
        assert likelihoods[i] == pytest.approx(joint.sum(), rel=1e-12)
        np.testing.assert_allclose(latent[1, i], joint @ states / joint.sum(), atol=1e-12)


def move(dynamics, rates, size):
    """P(m | n), written from the definitions."""
    n, r = np.arange(size), np.exp(rates.get("growth", rates.get("recruitment")))
    capacity = np.exp(rates.get("capacity", 0))
    mean = np.exp(rates.get("immigration", -np.inf)) + {
        "constant": r + 0 * n,
        "ricker": n * np.exp(r * (1 - n / capacity)),
        "gompertz": n * np.exp(r * (1 - np.log(n + 1) / np.log(capacity + 1))),
    }.get(dynamics, r * n)
    kept = stats.binom.pmf(n, n[:, None], expit(rates.get("survival", -np.inf)))
    gained = stats.poisson.pmf(n, mean[:, None])
    return np.array([np.convolve(*pair)[:size] for pair in zip(kept, gained, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"recruitment": "~ season", "mixture": "zip"},
        {"survival": "~ x + season", "mixture": "negbin"},
        {"hold": {"recruitment": {"x > 0": 0}}},
        {"dynamics": "autoregressive", "survival": "~ x", "immigration": "~ 1"},
        {"dynamics": "trend", "growth": "~ x + season"},
        {"dynamics": "ricker", "capacity": "~ x", "immigration": "~ season"},
        {"dynamics": "gompertz"},
    ],
    ids=str,
)
def test_open_populations(options):
    y = np.array(
        [[[nan] * 2] * 3, [[2, 1], [0, 3], [1, 1]], [[nan, nan], [1, nan], [0, 2]], [[0, 1]] * 3]
    )
    y[3, 2], size = nan, 24
    model = je.open_nmixture(survey(y), "~ x", detection="~ w", max_n=size - 1, **options)
    eta, extras, likelihoods, latent = evaluated(model, size)
    assert likelihoods[0] == 1
    n, names = np.arange(size), eta.keys() - {"abundance", "detection"}
    for i, own in enumerate(y):
        rate, zero = np.exp(eta["abundance"][i]), extras.get("zero_inflation", 0)
        first = (1 - zero) * stats.poisson.pmf(n, rate) + zero * (n == 0)
        if theta := extras.get("dispersion"):
            first = stats.nbinom.pmf(n, 1 / theta, 1 / (1 + theta * rate))
        a, b = (
            move(options.get("dynamics", "constant"), {x: eta[x][i, t] for x in names}, size)
            for t in range(2)
        )
        seen = np.nanprod(stats.binom.pmf(own, n[:, None, None], expit(eta["detection"][i])), 2).T
        two = np.einsum("i,i,ij,j->ij", first, seen[0], a, seen[1])
        paths = two[..., None] * b * seen[2]
        total = {0: 1, 3: two.sum()}.get(i, paths.sum())
        assert likelihoods[i] == pytest.approx(total, rel=1e-10)
        np.testing.assert_allclose(latent[:, i, 2], paths.sum((0, 1)) / total, atol=1e-10)
        if i:
            margin = (two if i == 3 else paths.sum(2)).sum(1)
            np.testing.assert_allclose(latent[:, i, 0], margin / total, atol=1e-10)
