import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Gamma, Normal, Uniform
from scipy.special import expit

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.data.base import records_of
from jaxeco.inference.optimise.pipeline import Refitter
from tests.cases import trend_nmixture as case
from tests.kernels.dense_trend import dense
from tests.quiet import findings_at

REFERENCE = Path(__file__).parents[2] / "reference"
nan = np.nan


def dense_sites(data, w, coef, top=400):
    p = expit(coef["detection[Intercept]"] + coef["detection[w]"] * w)
    return [
        dense(y, each, coef["initial_abundance"], coef["growth"], top)
        for y, each in zip(data.y, p, strict=True)
    ]


@pytest.fixture(scope="module")
def fit():
    return case.model().mle()


@pytest.fixture(scope="module")
def w(fit):
    return records_of(fit.data).cells.column("w", "").to_numpy().reshape(fit.data.y.shape)


def refitted(y, w, **options):
    return je.trend_nmixture(je.Survey(y, visit_covs={"w": w}), "~ w", **options).mle()


@pytest.mark.slow
def test_it_matches_jags():
    reference = pd.DataFrame(json.loads((REFERENCE / "trend_posterior.json").read_text())).T
    survey = je.Survey.from_long(REFERENCE / "trend_counts.csv", "count", None, "visit", "period")
    priors = {
        "initial_abundance": Gamma(9, 0.025),
        "growth": Normal(1, 0.1),
        "detection": Normal(0, 5),
        "detection_sd[observation]": Uniform(0, 3),
    }
    model = je.trend_nmixture(survey, "~ effort + (1|observation)", priors=priors)
    fit = model.sample(seed=1, draws=1500)
    paths = fit.draws["posterior"]["N"].to_numpy().reshape(-1, 10)
    reference = reference.loc[["a", "b", "lambda", "theta", "zeta", *reference.index[:10]]]
    means, sds = np.r_[fit.coef, paths.mean(0)], np.r_[fit.se, paths.std(0)]
    assert (np.abs(means - reference["mean"]) / reference["sd"]).max() < 0.15
    np.testing.assert_allclose(sds, reference["sd"], rtol=0.15)


@pytest.mark.slow
def test_the_likelihood_and_latent_states_match_the_dense_sum(fit, w):
    logliks, tables = zip(*dense_sites(fit.data, w, fit.coef), strict=True)
    assert fit.loglik == pytest.approx(sum(logliks), abs=1e-6)
    latent = fit.latent()
    np.testing.assert_allclose(latent["estimate"], np.ravel(tables @ np.arange(400)), rtol=1e-6)
    assert (latent["lower"] >= np.nan_to_num(fit.data.y).max(2).ravel()).all()
    assert (np.abs(fit.coef - pd.Series(case.TRUTH)) < 3 * fit.se).all()


@pytest.mark.slow
def test_gaps_filler_and_units_change_nothing(fit, w):
    y = fit.data.y[..., ::-1]
    filler = np.resize([nan, np.inf, 1e30], y.shape)
    other = refitted(y, np.where(np.isnan(y), filler, 1000 * w[..., ::-1]))
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-7)
    np.testing.assert_allclose(other.se * [1, 1000, 1, 1], fit.se, rtol=1e-4)
    np.testing.assert_allclose(other.latent(), fit.latent(), rtol=1e-4)


@pytest.mark.slow
def test_a_missing_covariate_is_refused_or_dropped(fit, w):
    holed = w.copy()
    holed[1, 0, 2] = nan
    with pytest.raises(je.DataError, match="site 1, season 1, visit 3"):
        refitted(fit.data.y, holed)
    with pytest.warns(je.FitWarning, match="Dropped 1 observation"):
        assert refitted(fit.data.y, holed, missing="drop").loglik > fit.loglik


@pytest.mark.release
def test_an_unsurveyed_site_and_a_forecast_follow_the_chain(fit, w):
    y = fit.data.y.copy()
    y[0] = nan
    other = refitted(y, w, forecast=3)
    logliks = [each[0] for each in dense_sites(other.data, w, other.coef)]
    assert other.loglik == pytest.approx(sum(logliks[1:]), abs=1e-6)
    latent, (initial, growth) = other.latent(), other.coef.iloc[2:]
    powers = growth ** np.arange(9)
    assert latent.loc[0].index.tolist() == list(range(1, 10))
    np.testing.assert_allclose(latent.loc[0, "estimate"], initial * powers, rtol=1e-5)
    np.testing.assert_allclose(latent.loc[0, "se"] ** 2, initial * powers * powers.cumsum(), 1e-4)
    ahead = latent.loc[1, "estimate"].to_numpy()[5:]
    np.testing.assert_allclose(ahead, ahead[0] * powers[:4], rtol=1e-5)

    ax = other.plot("trajectory", site=1)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), ahead)
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), y[1].ravel())
    assert other.plot("trajectory").get_ylabel() == "animals at site 0"
    plt.close("all")


@pytest.mark.release
def test_sites_that_differ_in_size_warn_and_can_have_their_own_start(fit, w):
    sizes = {f"initial_abundance[{k}]": size for k, size in enumerate([8, 60, 500, 4000])}
    truth = {k: v for k, v in case.TRUTH.items() if k != "initial_abundance"} | sizes
    y = je.trend_nmixture(fit.data, "~ w", initial="site").simulate(truth, seed=1).y
    own = refitted(y, w, initial="site")
    assert (np.abs(own.coef - pd.Series(truth)[own.coef.index]) < 3.5 * own.se).all()
    with pytest.warns(je.FitWarning) as caught:
        refitted(y, w)
    assert any('initial="site"' in str(each.message) for each in caught)


@pytest.mark.parametrize("growth", ["identity", "log"])
def test_the_simulator_matches_the_density(growth):
    coef, sites = {"detection[Intercept]": 0.3, "initial_abundance": 1.2, "growth": 0.4}, 20_000
    design = je.Survey(np.tile([[0, 0], [0, nan]], (sites, 1, 1)))
    y = je.trend_nmixture(design, growth=growth).simulate(coef, seed=1).y.reshape(sites, 4)[:, :3]
    for seen in ([0, 0, 0], [1, 0, 0], [1, 1, 1], [0, 0, 1], [2, 1, 1]):
        history = np.append(seen, nan).reshape(2, 2)
        chance = np.exp(
            dense(history, np.full((2, 2), expit(0.3)), 1.2, 0.4, 80, growth == "log")[0]
        )
        assert (y == seen).all(1).mean() == pytest.approx(chance, abs=4 * (chance / sites) ** 0.5)


@pytest.fixture(scope="module")
def faint():
    """Forty seasons in which so few are seen that N wanders far beyond its steps."""
    y = np.random.default_rng(0).binomial(200, 0.002, (1, 40, 1)).astype(float)
    held = {"detection[Intercept]": -6.2, "growth": 1.0}
    return je.trend_nmixture(je.Survey(y)), held


@pytest.mark.release
def test_too_few_nodes_are_widened(faint):
    model, held = faint
    fit = model.mle(held)
    y, initial = fit.data.y[0], fit.coef["initial_abundance"]
    exact = dense(y, np.full(y.shape, expit(-6.2)), initial, 1.0, 1200)[0]
    narrow = model._spec
    assert abs(evaluation.logliks(narrow, fit._points).item() - exact) > 1e-3
    assert fit.loglik == pytest.approx(exact, abs=1e-5)
    assert "cuts off real mass" in findings_at(narrow, fit._points.at(0), "truncated_sum")[0]
    # A refit that starts too narrow, as one of the bootstrap's can, is widened too.
    spec, refit, _ = Refitter(narrow, fit._found).refit(narrow)
    assert spec.family == fit._spec.family
    np.testing.assert_allclose(refit.values, fit.coef, rtol=1e-4)


@pytest.mark.release
def test_the_literal_form_fits_and_says_when_it_explodes():
    y = np.random.default_rng(0).binomial(200, 0.6, (1, 5, 4)).astype(float)
    model = je.trend_nmixture(je.Survey(y), growth="log", forecast=6)
    with pytest.warns(je.FitWarning, match="too spread out"):
        fit = model.mle({"detection[Intercept]": 0.4})
    _, initial, growth = fit.coef
    assert growth == pytest.approx(np.log(200) / 200, rel=0.03)
    exact, table = dense(y[0], np.full((5, 4), expit(0.4)), initial, growth, 500, True)
    assert fit.loglik == pytest.approx(exact, abs=1e-6)
    latent = fit.latent()["estimate"].to_numpy()
    np.testing.assert_allclose(latent[:5], table @ np.arange(500), rtol=1e-6)
    assert latent[5] == pytest.approx(table[-1] @ np.exp(growth * np.arange(500)), rel=1e-3)
    assert np.isnan(latent[-1])
    with pytest.raises(je.DataError, match="explodes, at site 0, season"):
        model.simulate({**fit.coef, "growth": 0.05})
    held = je.trend_nmixture(je.Survey(y), growth="log", forecast=6)
    with pytest.warns(je.FitWarning) as caught:
        paths = held.sample(fixed=fit.coef.to_dict(), draws=50).draws["posterior"]["N"].to_numpy()
    assert any("N explodes in" in str(each.message) for each in caught)
    assert np.isfinite(paths[..., :6]).all() and np.isinf(paths[..., -1]).any()


@pytest.mark.release
def test_both_kinds_of_random_effect_together():
    rng = np.random.default_rng(0)
    design = je.Survey(np.zeros((1, 12, 10)), visit_covs={"w": rng.normal(size=(1, 12, 10))})
    formula = "~ w + (1 + w || season) + (1|observation)"
    model = je.trend_nmixture(design, formula)
    truth = dict(zip(model.labels, [0.5, 1.0, 2000.0, 1.02, 0.4, 0.4, 0.25], strict=True))
    fit = je.trend_nmixture(model.simulate(truth, seed=1), formula).mle()
    # Twelve seasons' effects can spread far less than their SD: the data show only those drawn.
    blocks = model._spec.blocks
    drawn = np.random.default_rng(1).normal(size=blocks.members.size)[blocks.places]
    for name, effect in zip(model.labels[-3:], model._spec.effects, strict=True):
        truth[name] *= drawn[effect.span].std()
    assert (np.abs(fit.coef - pd.Series(truth)) < 3 * fit.se).all()


@pytest.mark.slow
def test_the_checks_tell_extra_noise_in_counts_from_jumps_in_abundance(fit, w):
    rng, p = np.random.default_rng(0), expit(0.4 + 0.9 * w)
    family, arguments = fit._spec.family, fit._spec.arguments(fit._points.at(0))

    def measure(y):
        data = fit._spec.data.with_y(y)
        return np.array(
            [family.statistics()[f"{k} seasons"](*arguments, data) for k in ("within", "between")]
        )

    usual = np.max([measure(fit.simulate(seed).y) for seed in range(100)], axis=0)
    noisy = rng.binomial(45, expit(0.4 + 0.9 * w + rng.normal(0, 0.7, w.shape)))
    jumpy = rng.binomial(rng.poisson(rng.gamma(5, 9, (4, 6, 1))), p)
    assert (measure(noisy) > usual).tolist() == [True, False]
    assert (measure(jumpy) > usual).tolist() == [False, True]


@pytest.mark.slow
def test_all_zeros_are_not_identified(fit, w):
    with pytest.warns(je.FitWarning, match="initial_abundance|detection"):
        assert refitted(0 * fit.data.y, w).se.isna().any()


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((3, 4), {}, "sites x seasons x visits"),
        ((3, 1, 4), {}, "two seasons or more"),
        ((1, 3, 2), {"growth": "exp"}, "growth='exp'"),
        ((1, 3, 2), {"initial": "sites"}, "Did you mean 'site'"),
        ((1, 3, 2), {"forecast": -1}, "forecast must be a whole number"),
        ((1, 3, 2), {"forecast": 10**6}, "from 0 to 200"),
        ((1, 3, 2), {"priors": {"grwth": Normal(1, 1)}}, "Did you mean 'growth'"),
        ((2000, 100, 1), {}, "at most 195,312 sites x seasons"),
    ],
)
def test_bad_input(shape, options, message):
    with pytest.raises(je.DataError, match=message):
        je.trend_nmixture(je.Survey(np.ones(shape)), **options)


@pytest.mark.parametrize(
    ("years", "ahead"), [([2019, 2021], [2022, 2023]), (["a1", "a2"], ["a2+1", "a2+2"])]
)
def test_a_forecast_continues_the_labels(years, ahead):
    survey = je.Survey.from_long(pd.DataFrame({"year": years, "y": 3}), "y", season="year")
    spec = je.trend_nmixture(survey, forecast=2)._spec
    assert spec.family.latent_state(spec.data).cells.axes["season"][-2:].tolist() == ahead
