"""Seasons and availability in the survey families, against sums over all their latent numbers."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from jaxeco.data.base import as_dataset, records_of
from tests import monitoring
from tests.derivatives import assert_derivatives
from tests.field import assert_matches_peer

NAN = np.nan
Y = np.array(
    [
        [[3, 1, 2], [0, 0, 0], [5, NAN, 4]],
        [[0, 0, 0], [NAN, NAN, NAN], [0, 0, NAN]],
        [[NAN, NAN, NAN]] * 3,
        [[14, 9, 12], [1, 0, 7], [2, 2, 2]],
    ]
)
RNG = np.random.default_rng(1)
X, V, W = RNG.normal(size=4), RNG.normal(size=(4, 3)), RNG.normal(size=Y.shape)
RATE, PHI, P = np.exp(2 + 0.3 * X), special.expit(0.4 + 0.8 * V), special.expit(-0.5 + 0.6 * W)
VALUES = {"abundance": [2, 0.3], "availability": [0.4, 0.8], "detection": [-0.5, 0.6]}
VALUES |= {"occupancy": [0.2, 0.3], "dispersion": [0.3], "zero_inflation": [0.2]}
N = np.arange(260)
HISTORIES, INTERVALS = ["10", "01", "11"], np.array([0.5, 2, 3])


def survey(y=Y, listed=False):
    data = je.Survey(y, {"x": X, "a": W[:, 0, 0], "b": W[:, 0, 1]}, {"v": V}, {"w": W})
    return as_dataset(records_of(data).as_list()) if listed else data


def at_values(model, values=VALUES):
    spec = model._spec
    names = dict.fromkeys(each.partition("[")[0] for each in model.labels)
    return spec, Point(np.concatenate([values[name] for name in names])[None] * 1.0)


def prior(rate, mixture):
    if mixture == "negbin":
        return stats.nbinom.pmf(N, 1 / 0.3, 1 / (1 + 0.3 * rate))
    zero = 0.2 * (mixture == "zip")
    return (1 - zero) * stats.poisson.pmf(N, rate) + zero * (N == 0)


def in_cells(y, chances):
    """The multinomial, for each N."""
    y, chances = y[~np.isnan(y)], chances[~np.isnan(y)]
    if not len(y):
        return np.ones(len(N))
    split = stats.multinomial.pmf(y, y.sum(), chances / chances.sum())
    return stats.binom.pmf(y.sum(), N, chances.sum()) * split


def given_n(kind, i, t):
    y, p = Y[i, t], P[i, t]
    made = ~np.isnan(y)
    if kind == "nmixture":
        return stats.binom.pmf(y[made, None], N, p[made, None]).prod(0)
    if kind == "royle_nichols":
        none = (1 - p[made, None]) ** N
        return np.where(y[made, None] > 0, 1 - none, none).prod(0)
    if kind == "multinomial_nmixture":
        a, b = P[i, 0, :2]
        return in_cells(y, np.array([a * (1 - b), (1 - a) * b, a * b]))
    miss = np.where(made, (1 - p) ** INTERVALS, 1)
    return in_cells(y, (1 - miss) * np.r_[1, miss.cumprod()[:-1]])


def thinned(chance_given_n, phi):
    return stats.binom.pmf(N, N[:, None], phi) @ chance_given_n


def assert_enumerated(spec, point, joint):
    """`joint` is P(N, y), with N last."""
    exact = np.log(joint.sum(-1)).reshape(len(joint), -1).sum(1)
    np.testing.assert_allclose(evaluation.logliks(spec, point)[0], exact, 1e-9, 1e-11)
    pmf = evaluation.latent_mean(spec, point, 200, 0)
    mean = spec.family.latent_state(spec.data).floor + np.tensordot(N[:200], pmf, 1)
    np.testing.assert_allclose(mean, joint @ N / joint.sum(-1), 1e-8)


def _marks(kind, mixture, available, listed):
    usual = {
        ("nmixture", "negbin", True, False),
        ("removal", "zip", False, True),
        ("multinomial_nmixture", "poisson", True, False),
    }
    return pytest.mark.slow if (kind, mixture, available, listed) in usual else pytest.mark.release


KINDS = "nmixture", "removal", "multinomial_nmixture"
OPTIONS = [*itertools.product(KINDS, ["poisson", "negbin", "zip"], *[[False, True]] * 2)]
OPTIONS += [("royle_nichols", "poisson", False, listed) for listed in (False, True)]


@pytest.mark.parametrize(
    ("kind", "mixture", "available", "listed"),
    [pytest.param(*x, marks=_marks(*x)) for x in OPTIONS],
)
def test_counts_match_enumeration(kind, mixture, available, listed):
    options = {
        "removal": {"intervals": INTERVALS},
        "multinomial_nmixture": {"histories": HISTORIES, "occasion_covs": {"w": ["a", "b"]}},
    }.get(kind, {})
    options |= {"availability": "~ v"} if available else {}
    options |= {} if kind == "royle_nichols" else {"mixture": mixture}
    data = survey(np.minimum(Y, 1) if kind == "royle_nichols" else Y, listed)
    model = getattr(je, kind)(data, abundance="~ x", detection="~ w", **options)
    chances = np.array([[given_n(kind, i, t) for t in range(3)] for i in range(4)])
    priors = np.array([prior(rate, mixture) for rate in RATE])
    if available:
        joint = priors * np.vectorize(thinned, signature="(n),()->(n)")(chances, PHI).prod(1)
    else:
        joint = priors[:, None] * chances
    assert_enumerated(*at_values(model), joint)


@pytest.mark.slow
def test_many_visits_with_high_counts_neither_cancel_nor_overflow():
    rng, n = np.random.default_rng(2), np.arange(700)
    y = rng.binomial(np.array([[[150], [110]]]), 0.15, (1, 2, 25))
    spec = je.nmixture(je.Survey(y), availability="~ 1")._spec
    point = Point(np.array([[5.2, 1.0, -1.7]]))
    given = stats.binom.logpmf(y[0, :, :, None], n, special.expit(-1.7)).sum(1)
    periods = stats.binom.logpmf(n, n[:, None], special.expit(1.0)) + given[:, None]
    terms = stats.poisson.logpmf(n, np.exp(5.2)) + special.logsumexp(periods, -1).sum(0)
    assert evaluation.logliks(spec, point)[0, 0] == pytest.approx(special.logsumexp(terms), 1e-10)


@pytest.mark.release
def test_the_derivatives_of_repeated_counts(x64):
    spec = je.nmixture(survey(), availability="~ 1", mixture="negbin")._spec
    obs = spec.observed.kind(**{k: np.moveaxis(x, 0, -1) for k, x in spec.observed.units.items()})

    def loglik(x):
        eta = {"abundance": x[0] + X, "availability": x[1] + V.T}
        eta["detection"] = x[2] + np.moveaxis(W, 0, -1)
        return spec.family.loglik(eta, {"dispersion": x[3]}, obs).sum()

    assert_derivatives(loglik, np.array([2, 0.4, -0.5, 0.3]))


@pytest.mark.parametrize("listed", [False, True])
def test_occupancy_at_two_scales_matches_enumeration(listed):
    y, psi = np.minimum(Y, 1), special.expit(0.2 + 0.3 * X)
    model = je.occupancy(survey(y, listed), "~ x", "~ w", availability="~ v")
    joint = np.zeros((4, len(N)))
    for z, *used in itertools.product([0, 1], repeat=4):
        states = stats.bernoulli.pmf(z, psi) * stats.bernoulli.pmf(used, z * PHI).prod(1)
        joint[:, z] += states * np.nanprod(stats.bernoulli.pmf(y, np.c_[used] * P), (1, 2))
    spec, point = at_values(model)
    total = joint.sum(1)
    np.testing.assert_allclose(evaluation.logliks(spec, point)[0], np.log(total), 1e-11, 1e-12)
    np.testing.assert_allclose(evaluation.latent_mean(spec, point, 2, 0)[1], joint[:, 1] / total)


def lines(**changes):
    """Y as lines 2 km long, with bins from 10 to 100 m. One sample has no row."""
    y = np.where(np.isnan(Y).all(2, keepdims=True), NAN, np.nan_to_num(Y))
    table = pd.DataFrame(y.reshape(-1, 3), columns=[*"abc"]).assign(
        line=np.repeat([*"pqrs"], 3), x=X.repeat(3), v=V.ravel(), w=W[..., 0].ravel(), km=2.0
    )
    table = table.assign(**changes).drop(4)
    return y, je.Transects.from_counts(table, [*"abc"], [10, 30, 60, 100], "line", effort="km")


@pytest.mark.slow
def test_distances_match_enumeration():
    y, data = lines()
    options = {"availability": "~ v", "site": "line", "mixture": "negbin"}
    model = je.distance_sampling(data, "~ x", "~ w", **options)
    sigma = np.exp(4 + 0.2 * W[..., :1])
    bins = np.diff(special.ndtr(np.array([10, 30, 60, 100]) / sigma)) * sigma * (2 * np.pi) ** 0.5
    joint = np.array([prior(rate, "negbin") for rate in RATE])
    for i, t in np.ndindex(4, 3):
        joint[i] *= thinned(in_cells(y[i, t], bins[i, t] / 90), PHI[i, t])
    values = VALUES | {"density": [2 - np.log(0.36), 0.3], "detection": [4, 0.2]}
    assert_enumerated(*at_values(model, values), joint)


@pytest.mark.release
@pytest.mark.parametrize("key", ["half-normal", "hazard"])
def test_exact_distances_with_one_sample_in_sight_are_plain_distance_sampling(key):
    """With a site's other samples never available, its one count is Poisson."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"point": rng.integers(12, size=50), "round": 1})
    table["distance"] = rng.uniform(5, 80, 50)
    empty = pd.DataFrame({"point": np.unique(table["point"])[::2], "round": 2})
    table = pd.concat([table, empty]).assign(w=lambda x: x["point"] / 10)
    both, first = (
        je.Transects(each, "point", ["round", "point"], 80, left=5)
        for each in (table, table.dropna())
    )
    hold = {"availability": {"round == 1": 0.4, "round == 2": 0}}
    repeated = je.distance_sampling(
        both, "~ 1", "~ w", key, availability="~ 1", site="point", hold=hold
    )
    values = {"density": [6], "detection": [3.5, 0.3], "shape": [2.5]}
    plain = at_values(
        je.distance_sampling(first, "~ 1", "~ w", key), values | {"density": [6 + np.log(0.4)]}
    )
    np.testing.assert_allclose(
        *(evaluation.logliks(*x) for x in (at_values(repeated, values), plain))
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: je.nmixture(je.Survey(Y[:, 0]), availability="~ 1"), "two periods or more"),
        (lambda: je.occupancy(je.Survey(Y[:, :1] > 0), availability="~ 1"), "two periods or more"),
        (lambda: je.nmixture(survey(), "~ v", availability="~ 1"), "'v' varies by season"),
        (lambda: je.nmixture(survey(), counts="betabinomial", availability="~ 1"), "binomial"),
        (lambda: je.occupancy(survey(Y > 0), false_positives="~ 1", availability="~ 1"), "cannot"),
        (lambda: je.removal(survey(), intervals=[2, 3]), "each of the 3 passes"),
        (lambda: je.removal(survey(), intervals=[2, 0, 3]), "positive length"),
        (lambda: je.removal(survey(), intervals=[0.02, 0.03, 0.05]), "smaller unit"),
        (lambda: je.distance_sampling(lines()[1], availability="~ 1"), "go together"),
        (lambda: je.distance_sampling(lines()[1], site="line"), "go together"),
        (lambda: je.distance_sampling(lines()[1], availability="~ 1", site="v"), "two samples"),
        (
            lambda: je.distance_sampling(
                lines(km=range(1, 13))[1], availability="~ 1", site="line"
            ),
            "effort differs between the samples of site p",
        ),
    ],
)
def test_refusals(call, words):
    with pytest.raises(je.DataError, match=words):
        call()


@pytest.mark.release
def test_intervals_in_any_unit_give_one_fit_which_can_be_saved(tmp_path):
    y = np.random.default_rng(0).poisson([3, 2.5, 1.5], (40, 3))
    minutes, seconds = (je.removal(je.Survey(y), intervals=x * INTERVALS).mle() for x in (1, 60))
    assert seconds.loglik == pytest.approx(minutes.loglik, abs=1e-7)
    seconds.save(tmp_path / "fit.nc")
    tables = (each.predict("abundance") for each in (minutes, je.load(tmp_path / "fit.nc")))
    np.testing.assert_allclose(*tables, 1e-4)


def test_a_pass_that_is_held_certain_is_so_however_short():
    hold = {"detection": {"visit == 1": 1}}
    spec = je.removal(je.Survey([[4, 0]]), intervals=[0.02, 1], hold=hold)._spec
    loglik = evaluation.logliks(spec, Point(np.array([[1.0, 0]])))[0, 0]
    assert loglik == pytest.approx(stats.poisson.logpmf(4, np.e), abs=1e-9)


@pytest.mark.parametrize(
    ("name", "build", "constant"),
    [
        pytest.param("multiscale", monitoring.multiscale, 0, marks=pytest.mark.release),
        pytest.param("warbler_removal", monitoring.warblers, -7.624619, marks=pytest.mark.slow),
        pytest.param("available_counts", monitoring.available_counts, 0, marks=pytest.mark.release),
    ],
)
def test_unmarkeds_fits(name, build, constant, field_data):
    fit = build(field_data).mle()
    assert_matches_peer(name, fit.loglik - constant, fit.coef, fit.se, monitoring.PEERS)
    if whole := monitoring.PEERS[name].get("expected_superpopulation"):
        total = fit.total("abundance").iloc[0, :2]
        np.testing.assert_allclose(total, [whole["estimate"], whole["se"]], 1e-3)
    if name != "warbler_removal":  # a covariate is called season
        assert fit.total("available").index.tolist() == [1, 2, 3, 4]


@pytest.mark.release
@pytest.mark.parametrize(("mixture", "code"), [("poisson", "overdispersion"), ("negbin", "ridge")])
def test_the_wagtails(mixture, code, field_data):
    with pytest.warns(je.FitWarning) as caught:
        fit = monitoring.wagtails(field_data, mixture).mle()
    assert [each.message.code for each in caught] == [code]
    coef, se = fit.coef.to_numpy(copy=True), fit.se.to_numpy(copy=True)
    coef[0] += np.log(np.pi * 9)  # birds a point, and not a hectare
    if mixture == "negbin":
        coef[-1], se[-1] = -np.log(coef[-1]), se[-1] / coef[-1]
    assert_matches_peer(f"wagtail_{mixture}", fit.loglik + 110.982767, coef, se, monitoring.PEERS)
    available = fit.total("available")
    assert (available["se"] < 0.1 * available["estimate"]).all()
