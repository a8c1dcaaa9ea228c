"""Joint draws of predictions, against the delta method and the posterior's own draws."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import expit, logit

import jaxeco as je
from jaxeco.results.prediction import estimates
from tests import cases

ENDS = {"x": [-1.0, 1.0]}


@pytest.fixture(scope="module")
def model():
    return cases.model("occupancy")


@pytest.mark.parametrize("kind", ["plain", "robust", "inflated"])
def test_a_difference_of_logits_is_twice_the_slope(model, kind):
    fit = model.mle(se="robust", cluster="group") if kind == "robust" else model.mle()
    fit = fit.inflated(3) if kind == "inflated" else fit
    draws = logit(fit.predict_draws("occupancy", ENDS, draws=20_000))
    table = je.summarise((draws.sel(row=1) - draws.sel(row=0)) / 2)
    slope, ends = fit.summary().loc["occupancy[x]"], ["estimate", "lower", "upper"]
    np.testing.assert_allclose(table.iloc[0][ends], slope[ends], atol=0.06 * slope["se"])


def test_a_sampled_fit_gives_its_own_draws(model):
    fit = model.sample()
    b = fit.draws["posterior"]["occupancy"].to_numpy().reshape(-1, 2)
    draws = fit.predict_draws("occupancy", ENDS, draws=len(b))
    np.testing.assert_allclose(np.sort(draws[:, 1]), np.sort(expit(b.sum(1))))
    np.testing.assert_allclose(je.summarise(draws, 0.8), fit.predict("occupancy", ENDS, level=0.8))
    assert not fit.predict_draws("occupancy", ENDS, seed=1).equals(
        fit.predict_draws("occupancy", ENDS)
    )


def test_calls_with_one_seed_are_joint_whatever_the_pieces(model, monkeypatch):
    fit = model.mle()
    whole, means = fit.predict_draws("detection"), fit.predict_draws("occupancy", by="group")
    assert whole.dims == ("draw", "site", "visit")
    assert means.dims == ("draw", "group")
    by_site = fit.predict_draws("occupancy")
    np.testing.assert_allclose(means.sel(group=3), by_site[:, 3::12].mean("site"))
    monkeypatch.setattr(estimates, "_ENTRIES", 50_000)
    xr.testing.assert_allclose(fit.predict_draws("detection"), whole)
    with pytest.raises(je.DataError, match="some of them at a time"):
        fit.predict_draws("detection", draws=10**6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
@pytest.mark.parametrize("formula", ["~ x + (1|group)", "~ x + rw(group)"])
def test_draws_hold_the_random_effects_and_the_forecast(formula):
    usual = cases.model("removal", abundance=formula)
    truth = cases.module("removal").TRUTH | {x: 0.4 for x in usual.labels if "_sd" in x}
    # A forecast's draws are widened by the error in its SD, which the delta method cannot see.
    known = {x: 0.4 for x in usual.labels if "_sd" in x and "rw" in formula}
    fit = je.removal(usual.simulate(truth, seed=1), formula, "~ w").mle(fixed=known)
    rows = {"x": 0, "group": [0, 5, 11] + [14] * ("rw" in formula)}
    for groups in (None, "mean", "typical"):
        table = fit.predict("abundance", rows, groups=groups)
        logs = np.log(fit.predict_draws("abundance", rows, groups=groups, draws=4000))
        np.testing.assert_allclose(logs.std("draw"), table["se"] / table["estimate"], rtol=0.12)


@pytest.mark.release
def test_the_interval_of_a_per_cent_change_covers(model):
    truth, covered = cases.module("occupancy").TRUTH, []
    real = expit(0.3 + 1) / expit(0.3 - 1)
    for seed in range(300):
        fit = je.occupancy(model.simulate(truth, seed=seed), "~ x", "~ w").mle(starts=1)
        draws = fit.predict_draws("occupancy", ENDS, seed=seed)
        row = je.summarise(draws[:, 1] / draws[:, 0]).iloc[0]
        covered.append(row["lower"] < real < row["upper"])
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / 300) ** 0.5)


def test_what_is_not_identified_has_no_draws():
    with pytest.warns(je.FitWarning):
        fit = je.occupancy(je.Survey([[1], [0], [0]] * 10)).mle()
    with pytest.warns(je.FitWarning, match="draws are NaN"):
        assert fit.predict_draws("occupancy", draws=5).isnull().all()


def test_summarise_takes_any_array_of_draws():
    values = np.random.default_rng(0).normal(size=(3, 2, 50, 2))
    draws = xr.DataArray(values, {"year": [7, 8, 9]}, ["year", "chain", "draw", "sex"])
    row = je.summarise(draws, level=0.5).loc[(8, 1)]
    own = values[1, ..., 1]
    np.testing.assert_allclose(row, [own.mean(), own.std(ddof=1), *np.quantile(own, [0.25, 0.75])])
    for wrong in (draws.mean("draw"), values, draws.to_dataset(name="x")):
        with pytest.raises(je.DataError, match="axis called 'draw'"):
            je.summarise(wrong)


def test_a_prediction_inside_derive_is_called_a_constant(model):
    fit = model.mle()
    with pytest.warns(je.FitWarning, match="predict_draws") as said:
        fit.derive(lambda b: b["occupancy[x]"] * fit.predict("occupancy", ENDS)["estimate"][0])
    assert [each.message.code for each in said] == ["constant_in_derive"]
