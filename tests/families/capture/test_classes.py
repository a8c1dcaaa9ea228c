"""Classes and responses to capture, in the models of capture histories."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import jaxeco as je
from jaxeco.data.base import records_of
from tests.families.capture.captures import logliks, packed_loglik, paths, point

REFERENCE = json.loads((Path(__file__).parents[2] / "reference/class_fits.json").read_text())
INTERVALS, SHARES = [1, 2, 0.5], {"f": 0.7, "m": 0.3}
COEF = {
    "survival[Intercept]": 1.0,
    "detection[Intercept]": -0.6,
    "detection[caught_last]": 0.9,
    "detection[recapture]": -0.4,
    **dict.fromkeys(["survival[class[T.2]]", "survival[sex[T.m]]"], -0.5),
    **dict.fromkeys(["detection[class[T.2]]", "detection[sex[T.m]]"], 1.3),
    **dict.fromkeys(["class_share", "class_share[m]"], 0.3),
}
EVERY = ["".join(each) for each in itertools.product("01", repeat=4)][1:]


def lives(history, sex, lost=False):
    """Each path of each class that the animal may be of, with its chance."""
    for kind in SHARES if sex is None else [sex]:
        phi = expit(1 - 0.5 * (kind == "m"))

        def step(first, t, was, now, phi=phi):
            return phi ** INTERVALS[t] if now else 1 - phi ** INTERVALS[t]

        def record(first, t, now, code, kind=kind):
            p = expit(-0.6 + 1.3 * (kind == "m") + 0.9 * (history[t - 1] == "1"))
            return p if code == "1" else 1 - p

        yield from paths(history, lost, ["alive"], lambda *_, k=kind: SHARES[k], step, record)


def survival(histories, sex=None, freq=1):
    name, covs = ("class", None) if sex is None else ("sex", {"sex": sex})
    data = je.CaptureHistories(histories, covs, freq=freq, intervals=INTERVALS)
    return je.cjs(data, f"~ {name}", f"~ {name} + caught_last", classes="sex" if covs else 2)


def closed_chance(history, kind):
    total = SHARES[kind]
    for t, code in enumerate(history):
        response = -0.4 * ("1" in history[:t]) + 0.9 * (history[t - 1 : t] == "1")
        p = expit(-0.6 + 1.3 * (kind == "m") + response)
        total *= {"1": p, "0": 1 - p, ".": 1}[code]
    return total


def closed(histories, sex, freq=1, **options):
    data = je.CaptureHistories(histories, {"sex": sex}, freq=freq)
    return je.closed_capture(data, "~ sex + recapture + caught_last", classes="sex", **options)


def assert_matches(data, expected):
    """Pearson's test of simulated histories and recorded sexes against their chances."""
    sex = data.covs["sex"].astype(object).fillna("?") if "sex" in data.covs else "?"
    table = pd.DataFrame({"history": data.histories, "sex": sex, "freq": data.freq})
    observed = table.groupby(["history", "sex"])["freq"].sum()[list(expected)]
    assert observed.sum() == data.freq.sum()
    assert stats.chisquare(observed, observed.sum() * np.array([*expected.values()])).pvalue > 1e-3


@pytest.mark.parametrize("sex", [None, ["f", "m", None, "m", None, "f", "m"]])
def test_survival_matches_enumeration_with_gaps_and_losses(sex):
    histories, freq = (
        ["1101", "1.10", "0110", "1000", "1010", "0001", "0000"],
        [1, 2, -3, 1, 1, 1, 1],
    )
    expected = [
        sum(chance for _, chance in lives(each, sex and sex[i], freq[i] < 0))
        for i, each in enumerate(histories[:-1])
    ]
    found = logliks(survival(histories, sex, freq), COEF)
    np.testing.assert_allclose(np.exp(found), [*expected, 1], rtol=1e-12)


@pytest.mark.release
def test_who_is_alive_is_weighed_over_the_classes():
    histories, sex = ["1100", "1000", "1000", "1000"], [None, None, "f", "m"]
    model = survival(histories, sex)
    fit = model.mle({label: COEF[label] for label in model.labels})
    expected = []
    for each in zip(histories, sex, strict=True):
        every, chances = zip(*lives(*each), strict=True)
        alive = [[path[t] is not None for t in range(4)] for path in every]
        expected.append(np.average(alive, 0, chances))
    np.testing.assert_allclose(fit.latent()["estimate"], np.ravel(expected))
    np.testing.assert_allclose(fit.latent_draws(4000).mean("draw"), expected, atol=0.03)
    # A sexed animal counts in its own class alone.
    total = fit.total("survival")["estimate"]
    np.testing.assert_allclose(total[["f", "m"]], 9 * expit([1, 0.5]))
    new = fit.predict("detection", {"CLASS": ["m", "f"], "caught_last": [1, 0]})
    np.testing.assert_allclose(new["estimate"], expit([1.6, -0.6]))


@pytest.mark.parametrize("sex", [None, ["f", "m", None]])
def test_the_simulator_works_out_the_last_capture_and_the_class_afresh(sex):
    model = survival(["1111"] * 3, sex, 20_000)
    weights = {None: 1} if sex is None else {"f": 2 / 3, "m": 2 / 3, None: 1 / 3}
    expected = {
        (each, kind or "?"): weight * sum(chance for _, chance in lives(each, kind))
        for each in EVERY[7:]
        for kind, weight in weights.items()
    }
    assert_matches(model.simulate({label: COEF[label] for label in model.labels}), expected)
    spec, at = model._spec, point(model, COEF)
    spec = spec.with_data(spec.simulate(np.random.default_rng(1), at))
    observed, expected = spec.family.compared(*spec.arguments(at), spec.data)
    assert (abs(observed - expected) <= 4 * np.sqrt(expected)).all()


def test_multistate_responds_to_the_last_capture():
    coef = COEF | {"detection[state[T.B]]": 0.5, "transition[Intercept]": -1.0}
    histories = ["A" + "".join(each) for each in itertools.product("0AB", repeat=3)]

    def chance(history):
        def step(first, t, was, now):
            return 1 - expit(1) if now is None else expit(1) * expit(1 if now == was else -1)

        def record(first, t, now, code):
            p = expit(-0.6 + 0.5 * (now == "B") + 0.9 * (history[t - 1] != "0"))
            return 1 - p if code == "0" else p * (code == now)

        return sum(x for _, x in paths(history, False, "AB", lambda t, s, c: s == c, step, record))

    data = je.CaptureHistories(histories, freq=2000)
    model = je.multistate(data, "~ 1", "~ state + caught_last", "~ 1")
    expected = {(each, "?"): chance(each) for each in histories}
    np.testing.assert_allclose(np.exp(logliks(model, coef)), [*expected.values()], rtol=1e-12)
    assert_matches(model.simulate({label: coef[label] for label in model.labels}), expected)


@pytest.mark.release
@pytest.mark.parametrize("classes", [1, 2])
def test_histories_are_cut_into_pieces_only_where_that_is_exact(classes, x64):
    y = np.random.default_rng(0).binomial(1, 0.5, (400, 8))
    model = je.cjs(je.CaptureHistories(y), detection="~ caught_last", classes=classes)
    total = packed_loglik(model)[0](point(model, COEF).values)
    assert total == pytest.approx(logliks(model, COEF).sum(), rel=1e-12)


def test_closed_captures_match_their_definition():
    histories, sex = ["0110", "1.01", "1100", "0011"], ["f", None, "m", None]
    found = np.exp(logliks(closed(histories, sex, [2, 1, -3, 1]), COEF))
    for i, history in enumerate(["0110", "1.01", "11..", "0011"]):
        never = sum(closed_chance("0.00" if i == 1 else "0000", kind) for kind in SHARES)
        own = sum(closed_chance(history, kind) for kind in sex[i] or SHARES)
        assert found[i] == pytest.approx(own / (1 - never), rel=1e-12)


def test_the_closed_simulator_and_its_checks_match_the_definition():
    model = closed(["1000"] * 3, ["f", "m", None], 30_000)
    caught = 1 - sum(closed_chance("0000", kind) for kind in SHARES)
    expected = {
        (each, sex): weight * sum(closed_chance(each, kind) for kind in kinds) / caught
        for each in EVERY
        for sex, kinds, weight in (("f", "f", 2 / 3), ("m", "m", 2 / 3), ("?", "fm", 1 / 3))
    }
    assert_matches(model.simulate({label: COEF[label] for label in model.labels}), expected)
    spec, at = model._spec, point(model, COEF)
    spec = spec.with_data(spec.simulate(np.random.default_rng(1), at))
    observed, expected = spec.family.compared(*spec.arguments(at), spec.data)
    assert (abs(observed - expected) <= 4 * np.sqrt(expected)).all()
    males = spec.weights * (spec.data.cells.units.column("sex", "") == "m").to_numpy()
    means = spec.family.expected(*spec.arguments(at), spec.data)
    np.testing.assert_allclose(males @ spec.data.codes, males @ means, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["conditional", "full"])
def test_abundance_by_class_shares_out_the_unsexed_and_the_missed(likelihood):
    options = {"by": "sex", "likelihood": likelihood}
    model = closed(["0110", "1001", "1100"], ["f", "m", None], [5, 3, 4], **options)
    table = model.mle({x: (COEF | {"missed": 6})[x] for x in model.labels}).abundance()
    never, unsexed = (np.array([closed_chance(x, k) for k in SHARES]) for x in ("0000", "1100"))
    unsexed, part = unsexed / unsexed.sum(), never / never.sum()
    each = never / (1 - never.sum())
    missed, variance = 12 * each, 12 * each * (1 + each)
    if likelihood == "full":
        missed, variance = 6 * part, 6 * part * (1 - part)
    assert table.index.tolist() == ["f", "m", "Total"]
    np.testing.assert_allclose(
        table["estimate"], [*([5, 3] + 4 * unsexed + missed), 12 + sum(missed)]
    )
    np.testing.assert_allclose(table["se"][:2] ** 2, variance + 4 * unsexed * (1 - unsexed))


@pytest.mark.release
def test_hidden_classes_in_a_closed_formula_are_those_of_the_gap():
    rng = np.random.default_rng(0)
    y = rng.binomial(1, rng.choice([0.15, 0.6], (500, 1)), (500, 8))
    data = je.CaptureHistories(y[y.any(1)])
    gap, named = (je.closed_capture(data, each, classes=2).mle() for each in ("~ 1", "~ class"))
    np.testing.assert_allclose(named.coef.iloc[[0, 2, 1]], gap.coef, atol=1e-4)
    pd.testing.assert_frame_equal(named.abundance(), gap.abundance(), rtol=1e-4)


@pytest.mark.parametrize(
    "name", [pytest.param("constant", marks=pytest.mark.release), "mixture", "trap_dependence"]
)
def test_the_hoopoes(field_data, name):
    table = pd.read_csv(field_data / "hoopoe.csv", dtype={"ch": str})
    adult = table["ch"].where(table["age"] == "adult", table["ch"].str.replace("1", "0", n=1))
    data = je.CaptureHistories(list(adult), freq=table["freq"].to_numpy())
    options = {
        "mixture": {"detection": "~ 0 + class", "classes": 2},
        "trap_dependence": {"detection": "~ 0 + factor(1 - caught_last)"},
    }
    fit, reference = je.cjs(data, **options.get(name, {})).mle(), REFERENCE[f"hoopoe_{name}"]
    coef, se = fit.coef.to_numpy(copy=True), fit.se.to_numpy(copy=True)
    if name == "mixture":
        coef[-1], se[-1] = logit(1 - coef[-1]), se[-1] / coef[-1] / (1 - coef[-1])
    assert fit.loglik == pytest.approx(reference["loglik"], abs=1e-3)
    assert (abs(coef - [*reference["coef"].values()]) < 0.02 * se).all()
    np.testing.assert_allclose(se, [*reference["se"].values()], rtol=0.02)


@pytest.mark.release
def test_the_true_trap_dependence_passes_its_test_of_fit():
    rng, y = np.random.default_rng(2), np.eye(7)[np.arange(1200) % 6]
    alive = np.zeros(1200, bool)
    for t in range(1, 7):
        alive = (alive | (y[:, t - 1] > 0)) & (rng.random(1200) < 0.8)
        y[:, t] += alive & (rng.random(1200) < np.where(y[:, t - 1], 0.75, 0.25))
    right, wrong = (
        je.cjs(je.CaptureHistories(y), detection=each).mle().gof(60)["p_value"].iloc[0]
        for each in ("~ caught_last", "~ 1")
    )
    assert wrong < 0.02 < right


@pytest.mark.release
def test_classes_out_of_order_are_warned_of_unless_a_hold_names_them():
    data = survival(["1000"], freq=3000).simulate({x: COEF[x] for x in survival(["1000"]).labels})
    with pytest.warns(je.FitWarning) as said:
        je.cjs(data, classes=2).mle({"detection[class[T.2]]": -1.0, "class_share": 0.5})
    assert any("increasing order of detection" in str(each.message) for each in said)
    transients = je.cjs(data, classes=2, hold={"survival": {"class == 2": 0}})
    assert transients.labels == ["survival[Intercept]", "detection[Intercept]", "class_share"]


def test_a_lagged_covariate_biases_a_model_of_the_animals_missed():
    y = np.random.default_rng(0).binomial(1, 0.4, (80, 5))
    y = y[y.any(1)]
    covs = {"td": np.c_[0 * y[:, 0], y[:, :-1]], "before": 1 * (y.cumsum(1) > y)}
    for name, built_in in (("td", "caught_last"), ("before", "recapture")):
        with pytest.warns(je.FitWarning, match=f"'{name}' repeats.*biased.*`{built_in}`"):
            je.closed_capture(je.CaptureHistories(y, occasion_covs=covs), f"~ {name}")


def test_a_covariate_of_the_users_replaces_the_built_in():
    own = np.array([[0, 0, 0.5], [0, 2, 1]])
    model = je.cjs(
        je.CaptureHistories(["111", "101"], None, {"caught_last": own}), "~ 1", "~ caught_last"
    )
    p = expit(-0.6 + 0.9 * own[:, 1:])
    expected = expit(1) ** 2 * np.array([p[0, 0] * p[0, 1], (1 - p[1, 0]) * p[1, 1]])
    np.testing.assert_allclose(np.exp(logliks(model, COEF)), expected)


def test_recorded_classes_are_data_that_other_models_lack():
    model = survival(["1100", "1010"], ["f", "m"])
    plain = je.cjs(model._spec.recipe.data, "~ sex")._spec
    data = records_of(model._spec.recipe.data)
    assert len(model._spec.family.fingerprint(data)) > len(plain.family.fingerprint(data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": 6}, "whole number from 1 to 5"),
        ({"classes": "sax"}, "Did you mean 'sex'"),
        ({"classes": "coded"}, "'U' at animal 2.*Leave it blank"),
        ({"classes": "alike"}, "from 2 to 5 values"),
        ({"classes": "rain"}, "varies by occasion"),
        ({"detection": "~ class"}, "no column 'class'"),
        ({"survival": "~ caught_last"}, "no column 'caught_last'"),
        ({"detection": "~ caught_last + rain", "missing": "drop"}, "response to capture needs"),
        ({"survival": "~ mass"}, "known only on occasions when the animal was seen"),
    ],
)
def test_bad_options(options, message):
    y = np.array([[1, 1, 0, 1], [1, 0, 1, 0], [1, 1, 0, 0]] * 3)
    covs = {"sex": ["f", "m", None] * 3, "coded": [*"FMU"] * 3, "alike": ["f", "f", None] * 3}
    by_occasion = {"rain": [1, np.nan, 2, 4], "mass": np.where(y, np.arange(9)[:, None], np.nan)}
    with pytest.raises(je.DataError, match=message):
        je.cjs(je.CaptureHistories(y, covs, by_occasion), **options)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_classes_that_differ_only_in_survival_keep_their_meaning():
    rng = np.random.default_rng(3)
    first, phi = rng.integers(8, size=(3000, 1)), rng.choice([0.9, 0.45], (3000, 1))
    age = np.arange(10) - first
    seen = (age < rng.geometric(1 - phi)) & (rng.random(age.shape) < 0.6)
    data = je.CaptureHistories(1 * ((age == 0) | ((age > 0) & seen)))
    model, label = je.cjs(data, "~ class", "~ class", classes=2), "detection[class[T.2]]"
    both, one = model.mle(), je.cjs(data, "~ class", classes=2).mle()
    lower = both.profile(label)["lower"].item()
    assert -1 < lower < -0.05  # past the wall that orders the classes
    again = both.bootstrap(100)
    assert not again.failed and again.replicates[label].quantile(0.025) < -0.05
    # Held at no difference in detection, it is ordered by survival, as the simpler model is.
    held = model.mle({label: 0})
    assert not held.warnings
    np.testing.assert_allclose(held.coef[one.coef.index], one.coef, atol=1e-3)
    swapped = model.mle({label: 0.01, "survival[class[T.2]]": -one.coef["survival[class[T.2]]"]})
    for average in (lambda x: x.predict("survival", {"time": [1]}), lambda x: x.coefficients()):
        with pytest.raises(je.DataError, match="different orders of survival"):
            average(je.rank([swapped, one]))
        assert np.isfinite(average(je.rank([held, one]))["se"]).all()
