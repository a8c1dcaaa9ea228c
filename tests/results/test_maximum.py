import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxeco as je
from jaxeco.data.base import records_of
from jaxeco.inference.optimise import objective
from jaxeco.inference.optimise.mode import Optimiser
from jaxeco.inference.optimise.pipeline import Refitter
from tests.cases import occupancy
from tests.derivatives import differences
from tests.quiet import quietly


@pytest.fixture(scope="module")
def fit():
    return occupancy.model().mle()


def loglik(survey, b):
    x, w = (
        survey.site_covs["x"].to_numpy(),
        records_of(survey).cells.column("w", "").to_numpy().reshape(survey.y.shape),
    )
    psi, p = special.expit(b[0] + b[1] * x), special.expit(b[2] + b[3] * w)
    seen = np.nanprod(survey.y * p + (1 - survey.y) * (1 - p), axis=1)
    return np.log(psi * seen + (1 - psi) * (np.nansum(survey.y, axis=1) == 0)).sum()


def test_the_maximum_and_its_curvature(fit):
    def height(b):
        return loglik(fit.data, b)

    coef = fit.coef.to_numpy()
    assert fit.loglik == pytest.approx(height(coef))
    np.testing.assert_allclose(differences(height, coef), 0, atol=1e-5)
    hessian = differences(lambda b: differences(height, b, 1e-4), coef, 1e-4)
    np.testing.assert_allclose(fit.vcov, np.linalg.inv(-hessian), rtol=1e-4, atol=1e-7)
    assert fit.aic == pytest.approx(8 - 2 * fit.loglik)
    assert fit.aicc == pytest.approx(fit.aic + 40 / 115)


def test_prediction_is_the_delta_method_on_the_link_scale(fit):
    row = np.array([1, 1.5, 0, 0])
    eta, se = row @ fit.coef, np.sqrt(row @ fit.vcov @ row)
    psi, ends = special.expit(eta), special.expit(stats.norm.interval(0.8, eta, se))
    found = fit.predict("occupancy", pd.DataFrame({"x": [1.5]}, index=["here"]), level=0.8)
    np.testing.assert_allclose(found.loc["here"], [psi, psi * (1 - psi) * se, *ends])


@pytest.mark.parametrize("exp", [jnp.exp, np.exp, math.exp])
def test_derive_takes_jax_numpy_and_math(fit, exp):
    table = fit.derive(lambda b: {"odds": exp(b["occupancy[x]"]), "slope": b["detection[w]"]})
    odds = np.exp(fit.coef["occupancy[x]"])
    np.testing.assert_allclose(
        table.loc["odds"][:2], [odds, odds * fit.se["occupancy[x]"]], rtol=1e-7
    )
    np.testing.assert_allclose(table.loc["slope"], fit.summary().loc["detection[w]"])
    with pytest.raises(je.DataError, match="Did you mean"):
        fit.derive(lambda b: b["occupancy[X]"])


def test_the_profile_interval_ends_where_the_likelihood_has_fallen_enough(fit):
    for end in fit.profile("occupancy[x]", level=0.9)[["lower", "upper"]]:
        best = optimize.minimize(
            lambda r, end=end: -loglik(fit.data, np.insert(r, 1, end)), np.zeros(3)
        )
        assert 2 * (fit.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-3)


def test_a_boundary_is_named_and_the_rest_keep_their_errors():
    y = np.tile([[1, 0, 0, 0], [0, 1, 1, 0], [1, 0, 1, 1]], (40, 1))
    with pytest.warns(je.FitWarning, match=r"boundary.*: 'occupancy\[Intercept\]'\."):
        fit = je.occupancy(je.Survey(y)).mle()
    assert fit.converged
    assert np.isnan(fit.se.iloc[0])
    assert fit.se.iloc[1] == pytest.approx((480 / 4) ** -0.5, rel=1e-4)
    assert fit.predict("occupancy")["se"].isna().all()
    interval = fit.profile("occupancy[Intercept]")
    assert interval["upper"] == np.inf
    assert 120 * np.log(special.expit(interval["lower"])) == pytest.approx(-1.92, abs=0.01)


def test_what_a_ridge_leaves_estimable_has_its_standard_error():
    y = np.full((120, 4), np.nan)
    y[:, 0] = np.arange(120) < 30
    with pytest.warns(je.FitWarning, match="not identified"):
        fit = je.occupancy(je.Survey(y)).mle()
    product = fit.derive(lambda b: math.prod(1 / (1 + jnp.exp(-each)) for each in b.values())).iloc[
        0
    ]
    with pytest.warns(je.FitWarning, match="no standard error"):
        fit.bootstrap(5)
    np.testing.assert_allclose(product[:2], [0.25, np.sqrt(0.25 * 0.75 / 120)], rtol=1e-4)


def test_raw_years_and_their_squares_are_fitted(fit):
    survey = je.Survey(
        fit.data.y, site_covs={"x": fit.data.site_covs["x"], "year": 2000 + fit.data.site_covs["x"]}
    )
    plain, raw = (je.occupancy(survey, f"~ {x} + I({x}^2)").mle() for x in ("x", "year"))
    assert raw.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert raw.se.iloc[2] == pytest.approx(plain.se.iloc[2], rel=1e-4)


def test_fixing_a_parameter(fit):
    held = occupancy.model().mle(fixed={"occupancy[Intercept]": 1.0})
    best = optimize.minimize(lambda r: -loglik(fit.data, np.r_[1.0, r]), np.zeros(3))
    assert held.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert held.aic == pytest.approx(6 - 2 * held.loglik)
    assert held.summary().iloc[0].tolist() == [1, 0, 1, 1]
    with pytest.raises(je.DataError, match="finite number"):
        occupancy.model().mle(fixed={"occupancy[x]": "a"})


def test_running_out_of_steps_is_not_called_convergence(monkeypatch):
    maximise = Optimiser.maximise_each
    monkeypatch.setattr(
        Optimiser, "maximise_each", lambda self, start, steps, *_: maximise(self, start, steps, 1)
    )
    with pytest.warns(je.FitWarning, match="did not converge"):
        fit = occupancy.model().mle()
    assert not fit.converged
    with pytest.raises(je.DataError, match="did not converge"):
        je.rank([fit])


def test_the_bootstrap_agrees_with_the_hessian_and_counts_failures(fit, monkeypatch):
    result = fit.bootstrap(400)
    assert result.failed == 0
    assert result.replicates.shape == (400, 4)
    np.testing.assert_allclose(result["se"], fit.se, rtol=0.25)
    assert result.equals(fit.bootstrap(400))
    search = Refitter.search

    def failing(self, problem):
        best = search(self, problem)
        return best._replace(mode=best.mode._replace(converged=problem.spec.data.y[0, 0] == 0))

    monkeypatch.setattr(Refitter, "search", failing)
    with pytest.warns(je.FitWarning, match=r"\d+ of 50 refits did not converge"):
        result = fit.bootstrap(50, function=lambda b: b["occupancy[x]"])
    assert 0 < result.failed == 50 - len(result.replicates)


def test_ranking_and_averaging(fit):
    fits = {"full": fit, "fewer": occupancy.model().mle(fixed={"occupancy[Intercept]": 0.0})}
    table = je.rank(fits, "qaicc", c_hat=2.0)
    scores = {
        name: -each.loglik + 2 * k + 2 * k * (k + 1) / (119 - k)
        for (name, each), k in zip(fits.items(), (5, 4), strict=True)
    }
    assert table["qaicc"].to_dict() == pytest.approx(scores)
    assert table["qaicc"].is_monotonic_increasing
    weights = special.softmax(-np.array(list(scores.values())) / 2)
    np.testing.assert_allclose(table["weight"][list(fits)], weights)
    estimates, errors = np.array(
        [each.predict("occupancy", {"x": 1}).iloc[0, :2] for each in fits.values()]
    ).T
    mean = weights @ estimates
    expected = [mean, np.sqrt(weights @ (2 * errors**2 + (estimates - mean) ** 2))]
    np.testing.assert_allclose(table.predict("occupancy", {"x": 1}).iloc[0, :2], expected)
    for options in ({"by": "qaic"}, {"by": "aic", "c_hat": 2}, {"by": "loo"}, {"by": "bic"}):
        with pytest.raises(je.DataError):
            je.rank(fits, **options)


@pytest.mark.slow
def test_a_ranking_names_what_differs_and_hides_no_column(fit):
    table = je.rank([fit, je.royle_nichols(fit.data, "~ x", "~ w").mle()])
    assert set(table.index) == {
        "Occupancy occupancy(x) detection(w)",
        "Royle-Nichols abundance(x) detection(w)",
    }
    assert repr(table).split()[:5] == list(table.columns)


def test_users_text_is_escaped_in_html(fit):
    survey = je.Survey(fit.data.y, site_covs={"<b>": np.resize(["<script>", "$a"], 120)})
    model = je.occupancy(survey, "~ `<b>`")
    fitted = model.mle()
    for shown in (model, fitted, je.rank([fitted]), je.compare(**{"<b>": fitted})):
        assert "<b>" not in shown._repr_html_()
        assert "&lt;b&gt;" in shown._repr_html_()
    assert "occupancy[<b>[T.<script>]]" in repr(fitted)


def test_candidate_models_share_one_program(fit):
    fit.model.mle()
    before = {*objective.minimise._compiled, *objective.hessian._compiled}
    for state, detection in [("~ 1", "~ 1"), ("~ poly(x, 3)", "~ visit + x"), ("~ x", "~ w * x")]:
        quietly(je.occupancy(fit.data, state, detection).mle)
    assert {*objective.minimise._compiled, *objective.hessian._compiled} == before
