import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxeco as je
from jaxeco.core.specification import Point
from tests.families.capture.captures import logliks, packed_loglik, point
from tests.quiet import findings_at

REFERENCE = json.loads((Path(__file__).parents[2] / "reference/closed_fits.json").read_text())
EVERY = ["".join(each) for each in itertools.product("01", repeat=4)][1:]
COEF = {
    "detection[Intercept]": -1.0,
    "detection[rain]": 0.4,
    "detection[recapture]": 0.7,
    "detection[sex[T.M]]": -0.5,
    "class_share": 0.3,
    "class_gap": 1.2,
}
RAIN = np.array([0.0, 1.0, -1.0, 2.0])


def chance(history, male):
    """By its definition, a class and an occasion at a time."""
    total = 0.0
    for share, shift in ((0.7, 0.0), (0.3, 1.2)):
        for t, code in enumerate(history):
            p = special.expit(-1 + 0.4 * RAIN[t] + 0.7 * ("1" in history[:t]) - 0.5 * male + shift)
            share *= {"1": p, "0": 1 - p, ".": 1}[code]
        total += share
    return total


def awkward(histories, freq, **options):
    sex = np.resize(["F", "M"], len(histories))
    data = je.CaptureHistories(histories, {"sex": sex}, {"rain": RAIN}, freq)
    return je.closed_capture(data, "~ rain + recapture + sex", classes=2, **options)


def test_the_conditional_likelihood_with_gaps_and_losses():
    model = awkward(["0110", "1.01", "0100", "0000", "0001"], [2, 1, -3, 4, 1])
    expected = [
        chance("0110", 0) / (1 - chance("0000", 0)),
        chance("1.01", 1) / (1 - chance("0.00", 1)),
        chance("01..", 0) / (1 - chance("0000", 0)),
        1,
        chance("0001", 0) / (1 - chance("0000", 0)),
    ]
    np.testing.assert_allclose(np.exp(logliks(model, COEF)), expected)


@pytest.mark.slow
def test_the_full_likelihood_has_a_term_for_each_group(x64):
    freq, coef = np.arange(1, 16), COEF | {"missed[F]": 7.5, "missed[M]": 20.0}
    model = awkward(EVERY, freq, likelihood="full")
    expected = freq @ np.log([chance(each, i % 2) for i, each in enumerate(EVERY)])
    for male, missed in enumerate([7.5, 20.0]):
        size = freq[male::2].sum() + missed
        expected += special.gammaln(size + 1) - special.gammaln(missed + 1)
        expected += missed * np.log(chance("0000", male))
    assert packed_loglik(model)[0](point(model, coef).values) == pytest.approx(expected)


def test_the_full_simulator_traps_the_whole_population_again():
    model = awkward(["1000", "1000"], [30_000, 1], likelihood="full")
    new = model.simulate(COEF | {"missed[F]": 10_000, "missed[M]": 1e-9})
    females = pd.Series(new.freq, new.histories)[(new.covs["sex"] == "F").to_numpy()]
    observed = np.r_[40_000 - females.sum(), females[EVERY]]
    expected = 40_000 * np.array([chance(each, 0) for each in ["0000", *EVERY]])
    assert stats.chisquare(observed, expected).pvalue > 1e-3
    assert "M" in set(new.covs["sex"]), "a group stays, whether or not its one animal is caught"


def test_the_checks_expect_what_the_simulator_gives_with_losses():
    model = awkward(["1100", "0110", "1000", "0011"], [4000, 4000, -2000, -1500])
    spec, at = model._spec, point(model, COEF)
    simulated = spec.with_data(spec.simulate(np.random.default_rng(0), at))
    assert simulated.data.lost.any()
    observed, expected = spec.family.compared(*simulated.arguments(at), simulated.data)
    assert (abs(observed - expected) <= 4 * np.sqrt(expected)).all()


FITS = {
    "rabbits_{}_M0": ("~ 1", 1),
    "rabbits_{}_Mb": ("~ recapture", 1),
    "rabbits_{}_Mt": ("~ time", 1),
    "rabbits_{}_Mh2": ("~ 1", 2),
}
CALLS = {
    name.format(kind): (formula, likelihood, classes)
    for name, (formula, classes) in FITS.items()
    for kind, likelihood in (("full", "full"), ("huggins", "conditional"))
} | {
    "rabbits_full_Mtb_trend": ("~ trend * recapture", "full", 1),
    "deermice_huggins_Mb": ("~ recapture", "conditional", 1),
    "deermice_huggins_Mbh": ("~ recapture + sex + I(age == 'a') + weight", "conditional", 1),
    "deermice_huggins_Mth": ("~ 0 + time + sex + I(age == 'a') + weight", "conditional", 1),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if "deer" in x else pytest.mark.slow) for x in REFERENCE]
)
def test_reference_fits(name, field_data):
    if name.startswith("rabbits"):
        data = je.read_mark(field_data / "rabbits.inp", occasion_covs={"trend": range(18)})
    else:
        data = je.CaptureHistories(field_data / "deermice.csv")
    with warnings.catch_warnings():
        if name.endswith("Mt"):  # nothing was caught on one occasion
            warnings.filterwarnings("ignore", r"On a boundary.*time\[T.16\]\]'\.", je.FitWarning)
        fit, reference = je.closed_capture(data, *CALLS[name]).mle(), REFERENCE[name]
    total, se = fit.abundance().loc["Total"], reference["se"]["N"]
    assert fit.loglik == pytest.approx(reference["loglik"], abs=1e-3)
    assert total["estimate"] == pytest.approx(reference["estimates"]["N"], abs=0.02 * se)
    assert total["se"] == pytest.approx(se, rel=0.02)
    if "AICc" in reference and not name.endswith("Mt"):
        assert fit.aicc == pytest.approx(reference["AICc"], abs=2e-3)


def population(rng, size=150, occasions=5, logit=-1.2):
    y = rng.logistic(size=(size, occasions)) < logit
    return y[y.any(1)].astype(int)


@pytest.mark.release
@pytest.mark.parametrize("likelihood", ["conditional", "full"])
def test_the_interval_covers_and_the_bootstrap_agrees(likelihood):
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        histories, freq = np.unique(population(rng), axis=0, return_counts=True)
        # The same rows each time need one program.
        every = pd.Series(0.0, list(itertools.product([0, 1], repeat=5))[1:])
        every[list(map(tuple, histories))] = freq
        data = je.CaptureHistories(np.array(list(every.index)), freq=every.to_numpy() + 1e-9)
        fit = je.closed_capture(data, likelihood=likelihood).mle()
        total = fit.abundance().iloc[0]
        covered.append(total["lower"] <= 150 <= total["upper"])
        assert total["lower"] >= freq.sum()
    assert stats.binomtest(sum(covered), len(covered), 0.95).pvalue > 0.005
    np.testing.assert_allclose(fit.bootstrap(600)["se"], fit.se, rtol=0.12)


@pytest.mark.slow
def test_the_posterior_of_abundance_matches_a_grid():
    y = population(np.random.default_rng(1), 60)
    model = je.closed_capture(je.CaptureHistories(y), priors={"detection": dist.Normal(0, 2)})
    total = model.sample(draws=4000).abundance().iloc[0]
    # Given p, the number missed is negative binomial, as under a prior of 1 / N.
    logit, n = np.linspace(-4, 1, 1001), len(y)
    p = special.expit(logit)
    caught = 1 - (1 - p) ** 5
    log = y.sum() * logit + 5 * n * np.log1p(-p) - n * np.log(caught) - logit**2 / 8
    pmf = stats.nbinom.pmf(np.arange(400)[:, None], n, caught) @ special.softmax(log)
    exact = stats.rv_discrete(values=(n + np.arange(400), pmf / pmf.sum()))
    np.testing.assert_allclose(total[:2], [exact.mean(), exact.std()], atol=0.06 * exact.std())
    np.testing.assert_allclose(total[2:], exact.interval(0.95), atol=1)


@pytest.mark.slow
def test_random_occasions_on_a_grid_of_their_own_match_laplace_by_hand():
    rng = np.random.default_rng(2)
    y = population(rng, 200, 8, rng.normal(-1.5, 0.7, 8))
    with pytest.warns(je.FitWarning, match=r"Little replication: detection.time"):
        fit = je.closed_capture(je.CaptureHistories(y), "~ (1|time)", "full").mle()

    def laplace(x):
        size, z = len(y) + x[1], np.zeros(8)
        for _ in range(30):
            p = special.expit(x[0] + x[2] * z)
            curvature = 1 + x[2] ** 2 * size * p * (1 - p)
            z += (x[2] * (y.sum(0) - size * p) - z) / curvature
        terms = y.sum(0) * np.log(p) + (size - y.sum(0)) * np.log1p(-p) - z**2 / 2
        ways = special.gammaln(size + 1) - special.gammaln(x[1] + 1)
        return ways + terms.sum() - np.log(curvature).sum() / 2

    best = optimize.minimize(lambda x: -laplace(x), [-1.5, 30, 0.5], method="Nelder-Mead", tol=1e-9)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(fit.coef, best.x, rtol=1e-4)
    assert fit.abundance()["se"].item() == pytest.approx(fit.se["missed"])


@pytest.mark.slow
def test_groups_have_their_own_rows():
    y = population(np.random.default_rng(3), 300)
    data = je.CaptureHistories(y, {"sex": np.resize(["M", "F", "F"], len(y))})
    table = je.closed_capture(data, by="sex").mle().abundance()
    assert table.index.tolist() == ["M", "F", "Total"]
    seen = np.array([len(y[::3]), len(y) - len(y[::3]), len(y)])
    np.testing.assert_allclose(table["estimate"] / seen, table["estimate"].iloc[2] / len(y))
    grouped, pooled = (
        je.closed_capture(data, likelihood="full", by=x)._spec for x in ("sex", None)
    )
    assert not np.array_equal(*(x.family.fingerprint(x.data)[2] for x in (grouped, pooled)))


def test_what_is_refused_or_dropped():
    covs = {"mass": [1, 2, 3.0, np.nan], "size": [1, 2, 3, 4], "id": [*"abcd"]}
    data = je.CaptureHistories(["110", "011", "101", "100"], covs)
    for options, message in [
        ({"detection": "~ size", "likelihood": "full"}, "not known for the animals that were"),
        ({"detection": "~ (1|id)"}, "classes=2"),
        ({"detection": "~ mass"}, "'mass' is missing at animal 3"),
        ({"detection": "~ colour"}, "no column 'colour'"),
        ({"by": "time"}, "varies by occasion"),
        ({"by": "mass"}, "missing at animal 3"),
        ({"classes": 9}, "from 1 to 5"),
    ]:
        with pytest.raises(je.DataError, match=message):
            je.closed_capture(data, **options)
    with pytest.raises(je.DataError, match="same occasions"):
        je.closed_capture(je.CaptureHistories(["1.0", "011"]), likelihood="full")
    with pytest.warns(je.FitWarning, match="Dropped 3 observation"):
        spec = je.closed_capture(data, "~ mass", missing="drop")._spec
    (warning,) = findings_at(spec, Point(spec.parameters.start), "dropped")
    assert "leaves out 1 animal" in warning


@pytest.mark.parametrize(
    ("groups", "each", "warns"), [(25, 5, True), (25, 200, False), (2, 5, False)]
)
def test_many_small_groups_bias_the_full_likelihood(groups, each, warns):
    data = je.CaptureHistories(
        ["11", "10"] * groups, {"plot": np.arange(groups).repeat(2)}, freq=each
    )
    spec = je.closed_capture(data, likelihood="full", by="plot")._spec
    assert (
        bool(findings_at(spec, Point(np.r_[0.0, np.full(groups, each)]), "small_groups")) == warns
    )
