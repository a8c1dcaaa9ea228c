"""Recoveries, known fates and nests."""

import importlib

import numpy as np
import pytest
from scipy import special

import jaxeco as je
from tests.families.capture.captures import logliks, point
from tests.quiet import findings_at

S, R, P, F = 0.8, 0.3, 0.6, 0.9
PARTS = {"survival": S, "reporting": R, "detection": P, "fidelity": F, "recovery": 0.06}
COEF = {f"{part}[Intercept]": special.logit(value) for part, value in PARTS.items()}


def pairs(histories, **options):
    return je.CaptureHistories(histories, kind="live-dead", **options)


def test_seber_and_brownie_with_unequal_intervals():
    data = pairs(["110000", "100001", "001000", "000000"], intervals=[1, 2, 0.5])
    dies = 1 - S ** np.array([1, 2, 0.5])
    for options, f in (({}, dies * R), ({"recovery": "~ 1"}, [0.06] * 3)):
        expected = [f[0], S**3 * f[2], 1 - f[1] - S**2 * f[2], 1]
        np.testing.assert_allclose(np.exp(logliks(je.recoveries(data, **options), COEF)), expected)


def test_burnham_with_a_gap_and_a_loss():
    data = pairs(["1011", "1001", "10.1", "1010", "1010", "0010"], freq=[1, 1, 1, 1, -1, 1])
    seen, found = S * F * P, (1 - S) * R
    expected = [seen * found, (S - seen) * found, S * found, seen * (1 - found), seen, 1 - found]
    np.testing.assert_allclose(np.exp(logliks(je.recoveries(data), COEF)), expected)
    assert "fidelity[Intercept]" not in je.recoveries(data, fidelity=None).labels


@pytest.mark.parametrize("options", [{}, {"recovery": "~ 1"}, {"detection": "~ 1"}])
def test_the_m_array_expects_what_the_simulator_gives(options):
    data = pairs(["1000.000", "00100000", "00100000"], freq=[9000, 9000, -1000])
    model = je.recoveries(data, **options)
    spec, at = model._spec, point(model, COEF)
    new = spec.with_data(spec.simulate(np.random.default_rng(0), at))
    observed, expected = spec.family.compared(*new.arguments(at), new.data)
    assert (expected > 50).sum() >= 9
    assert (abs(observed - expected) <= 4 * np.sqrt(expected) + 1e-6).all()


def test_more_recoveries_than_deaths_are_pointed_out():
    model = je.recoveries(pairs(["1100", "1000"]), recovery="~ 1")
    spec, at = model._spec, point(model, COEF | {"recovery[Intercept]": 0.0})
    assert "more than 1" in findings_at(spec, at, "impossible_values")[0]
    assert not findings_at(spec, point(model, COEF), "impossible_values")


@pytest.mark.parametrize("filler", [np.nan, np.inf, 1e30])
def test_known_fates_ignore_what_was_not_followed(filler):
    cold = [[0, filler, 1], [1, filler, filler], [filler, 0, 1]]
    data = pairs(["100011", "110000", "001010"], occasion_covs={"cold": cold}, intervals=[1, 2, 1])
    model, chill = je.known_fate(data, "~ cold"), special.expit(special.logit(S) - 1)
    expected = [S * (1 - chill), 1 - chill, S**2 * chill]
    np.testing.assert_allclose(np.exp(logliks(model, COEF | {"survival[cold]": -1})), expected)
    assert model._spec.predictors["survival"].used.sum() == 5


def test_an_animal_that_died_is_simulated_for_as_long_as_the_others_were_followed():
    data = pairs(["110000", "101000", "101010"], freq=[3000, 2000, 1000])
    new = je.known_fate(data).simulate({"survival[Intercept]": 30.0})
    counts = dict(new.covs.assign(n=new.freq).groupby(new.histories)["n"].sum())
    assert counts == pytest.approx({"101000": 4000, "101010": 2000}, abs=4 * np.sqrt(3000 * 2 / 9))


def test_nests_by_day_and_by_age():
    days = [[2, 4, 4, 0], [1, 2, 5, 1], [3, 3, 3, 0], [1, 2, 4, 0]]
    nests = je.CaptureHistories(days, {"AgeDay1": [-1, 3, 0, 0]}, kind="nests")
    assert nests.histories.tolist() == ["01110", "11..F", "00100", "11000"]
    daily = special.expit(special.logit(S) + 0.1 * np.arange(7))
    expected = [daily[0] * daily[1], daily[3] * (1 - daily[4:].prod()), 1, daily[0]]
    for formula in ("NestAge", "I(AgeDay1 + Time)"):
        model = je.nest_survival(nests, f"~ {formula}")
        found = logliks(model, COEF | {model.labels[1]: 0.1})
        np.testing.assert_allclose(np.exp(found), expected)


@pytest.mark.slow
def test_cumulative_survival_is_a_running_product():
    fit = importlib.import_module("tests.cases.nest_survival").model().mle()
    rows = {"cover": [0.0, 1.0, -1.0]}
    table, daily = fit.predict("cumulative_survival", rows), fit.predict("survival", rows)
    np.testing.assert_allclose(table["estimate"], daily["estimate"].cumprod())
    np.testing.assert_allclose(table.iloc[0], daily.iloc[0])
    whole = fit.derive(lambda b: special.expit(b["survival[Intercept]"]) ** 30).iloc[0, :2]
    month = fit.predict("cumulative_survival", {"cover": np.zeros(30)}).iloc[-1, :2]
    np.testing.assert_allclose(month, whole, rtol=1e-5)


@pytest.mark.slow
def test_the_check_finds_nests_that_grow_safer():
    design = je.CaptureHistories([[1, 21, 21, 0], [1, 3, 6, 1]], freq=200, kind="nests")
    nests = je.nest_survival(design, "~ Time").simulate(
        {"survival[Intercept]": 2.0, "survival[Time]": 0.15}
    )
    p_values = [je.nest_survival(nests, f).mle().gof(100)["p_value"] for f in ("~ 1", "~ Time")]
    assert p_values[0].max() < 0.02 < p_values[1].min()


@pytest.mark.slow
def test_random_years_follow_the_true_ones():
    design, logits = pairs(["10" * 8], freq=3000), 1.5 + np.array([0, 1, -1, 0.5, -0.5, 0, 1, -1])
    model = je.known_fate(design, "~ 0 + time")
    data = model.simulate(dict(zip(model.labels, logits, strict=True)))
    with pytest.warns(je.FitWarning, match=r"Little replication: survival.time"):
        fit = je.known_fate(data, "~ (1|time)").mle()
    table = fit.predict("survival", {"time": range(1, 9)})
    assert (abs(table["estimate"] - special.expit(logits)) < 4 * table["se"]).all()
    assert fit.coef["survival_sd[time]"] == pytest.approx(logits.std(), rel=0.2)


def test_what_is_refused_or_dropped():
    covs = {"mass": [1, 2, np.nan], "id": [*"abc"]}
    rings, both = pairs(["1100", "1001", "1000"], covs=covs, freq=2), pairs(["1010", "1100"])
    for family, data, options, message in [
        (je.recoveries, rings, {"fidelity": "~ 1"}, "Only live recaptures"),
        (je.recoveries, rings, {"recovery": "~ 1", "reporting": "~ time"}, "takes the place"),
        (je.recoveries, rings, {"survival": "~ (1|id)"}, "share one random effect"),
        (je.recoveries, both, {"recovery": "~ 1"}, "no live recaptures"),
        (je.recoveries, both, {"detection": None}, "animal 0 was recaptured"),
        (je.known_fate, rings, {}, "animal 1, occasion 2 is a death"),
        (je.known_fate, pairs(["1010"], freq=-1), {}, "negative"),
        (je.nest_survival, rings, {}, "takes nests"),
        (je.cjs, rings, {}, "hold live-dead pairs"),
    ]:
        with pytest.raises(je.DataError, match=message):
            family(data, **options)
    days = [[1, 4, 4, 0], [1, 2, 4, 1], [1, 2, 3, 1]]
    for family, data in [
        (je.recoveries, rings),
        (je.known_fate, pairs(["1100", "1010", "1011"], covs=covs)),
        (je.nest_survival, je.CaptureHistories(days, covs, kind="nests")),
    ]:
        with pytest.warns(je.FitWarning, match="Dropped 2 observation"):
            model = family(data, "~ mass", missing="drop")
        assert logliks(model, COEF | {"survival[mass]": 1.0})[2] == 0
        assert model.simulate(dict.fromkeys(model.labels, 0.0)).freq.sum() == data.freq[:2].sum()


@pytest.mark.slow
def test_cumulative_survival_runs_through_the_whole_of_each_named_interval():
    rows = ["1100", "1011", "1010"]
    fit = je.known_fate(
        je.CaptureHistories(rows, freq=[10, 9, 81], kind="live-dead", intervals=7)
    ).mle()
    weeks = fit.predict("cumulative_survival", {"time": [1, 2]})["estimate"]
    days = fit.predict("cumulative_survival", {"day": range(14)})["estimate"]
    np.testing.assert_allclose([weeks, days.iloc[[6, 13]]], [[0.9, 0.81]] * 2, rtol=1e-4)
    with pytest.raises(je.DataError, match="time is '3'"):
        fit.predict("cumulative_survival", {"time": [3]})
