"""ar1() against its dense covariance, on removal counts, which are Poisson given the effects."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxeco as je
from jaxeco.effects.temporal import Recursion
from tests.derivatives import differences

YEARS = np.r_[2001:2006, 2008:2016]  # two are missing
YEAR, PASSES = np.repeat(YEARS, 4), np.array([0.5, 0.25])
P_HALF = {"detection[Intercept]": 0.0}
SD, RHO = "abundance_sd[ar1(year)]", "abundance_rho[ar1(year)]"


def covariance(sd, rho, times=np.arange(2001, 2016)):  # noqa: B008
    return sd**2 * rho ** np.abs(times[:, None] - times)


def counts(mean=1.0, **options):
    rng = np.random.default_rng(1)
    effect = rng.multivariate_normal(np.zeros(15), covariance(0.7, 0.6), method="cholesky")
    y = rng.poisson(np.exp(mean + effect[YEAR - 2001])[:, None] * PASSES)
    return je.removal(je.Survey(y, {"year": YEAR}), "~ ar1(year)", **options)


def laplace(y, mean, sd, rho):
    """The approximation, and the mode and covariance of all fifteen years' effects."""
    design, b = np.eye(15)[YEAR - 2001], np.zeros(15)
    prior = np.linalg.inv(covariance(sd, rho))
    for _ in range(40):
        rate = np.exp(mean + design @ b) * PASSES.sum()
        precision = design.T @ (rate[:, None] * design) + prior
        b += np.clip(np.linalg.solve(precision, design.T @ (y.sum(1) - rate) - prior @ b), -1, 1)
    loglik = stats.poisson.logpmf(y, np.exp(mean + design @ b)[:, None] * PASSES).sum()
    volume = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(precision)[1]
    return loglik - b @ prior @ b / 2 + volume / 2, b, np.linalg.inv(precision)


@pytest.mark.parametrize("rho", [-0.7, 0.0, 0.95])
@pytest.mark.parametrize("size", [3, 8, 9])
def test_the_transform_has_the_autoregressive_covariance(size, rho):
    transposed = Recursion(size)(np.array([0.6, rho]), np.eye(size))
    np.testing.assert_allclose(transposed.T @ transposed, covariance(0.6, rho, np.arange(size)))


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(je.FitWarning, match=r"Little replication: abundance.ar1"):
        return counts().mle(P_HALF)


def test_a_series_worth_in_independent_values():
    found = counts()._spec.effects[0].effect.replicates(np.array([0.7, 0.6]))
    assert found == pytest.approx(1 / covariance(1, 0.6).mean())


@pytest.mark.slow
def test_maximum_likelihood_matches_a_dense_laplace_approximation(fit):
    def loglik(x):
        return laplace(fit.data.y, *x)[0]

    best = optimize.minimize(lambda x: -loglik(x), [1, 0.5, 0.3], method="Nelder-Mead", tol=1e-9)
    free = fit.coef.drop("detection[Intercept]")
    assert list(free.index[1:]) == [SD, RHO]
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(free, best.x, atol=1e-4)
    hessian = differences(lambda x: differences(loglik, x, 1e-3), best.x, 1e-3)
    np.testing.assert_allclose(fit.se[free.index], np.diag(np.linalg.inv(-hessian)) ** 0.5, 1e-3)


@pytest.mark.slow
def test_a_year_with_no_survey_is_predicted_from_its_neighbours(fit, tmp_path):
    free = fit.coef.drop("detection[Intercept]")
    _, mode, conditional = laplace(fit.data.y, *free)
    np.testing.assert_allclose(fit.random_effects()["estimate"], mode, atol=1e-7)
    slope = differences(lambda x: x[0] + laplace(fit.data.y, *x)[1][5], free.to_numpy())
    variance = conditional[5, 5] + slope @ fit.vcov.loc[free.index, free.index] @ slope
    fit.save(tmp_path / "fit.nc")
    found = je.load(tmp_path / "fit.nc").predict("abundance", {"year": 2006}).iloc[0]
    assert found["estimate"] == pytest.approx(np.exp(free.iloc[0] + mode[5]))
    assert found["se"] / found["estimate"] == pytest.approx(variance**0.5, rel=1e-4)
    mean = fit.predict("abundance", {"year": 2030}, groups="mean")["estimate"].item()
    assert mean == pytest.approx(np.exp(free.iloc[0] + free[SD] ** 2 / 2))
    with pytest.raises(je.DataError, match="5 at row 0, which is not one of the fitted times"):
        fit.predict("abundance", {"year": 2030.5})


@pytest.mark.release
@pytest.mark.parametrize("mean", [-0.5, 4.0], ids=["few data", "many data"])
def test_nuts_matches_a_grid(mean):
    priors = {SD: dist.HalfNormal(1), RHO: dist.Uniform(-1, 1)}
    fit = counts(mean, priors=priors).sample(
        draws=2000, fixed={**P_HALF, "abundance[Intercept]": mean}
    )
    # The forward algorithm, over a fine grid of the effect, at each point of a grid of the two.
    y, b = fit.data.y, np.linspace(-4.5, 4.5, 451)
    by_site = stats.poisson.logpmf(y[:, None], np.exp(mean + b)[:, None] * PASSES).sum(2)
    emission = special.softmax(np.eye(15)[YEAR - 2001].T @ by_site, axis=1)
    sds, rhos = np.arange(0.05, 2.6, 0.1), np.arange(-0.97, 1, 0.02)
    weight = np.zeros((len(sds), len(rhos)))
    for (i, j), _ in np.ndenumerate(weight):
        step = np.exp(-((b - rhos[j] * b[:, None]) ** 2) / (2 * sds[i] ** 2 * (1 - rhos[j] ** 2)))
        step, alpha = step / step.sum(1, keepdims=True), special.softmax(-((b / sds[i]) ** 2) / 2)
        for chances in emission:
            alpha = (alpha * chances) @ step
        weight[i, j] = alpha.sum() * stats.norm.pdf(sds[i])
    exact = [np.average(x, weights=weight.sum(axis)) for x, axis in ((sds, 1), (rhos, 0))]
    table = fit.summary().loc[[SD, RHO]]
    assert (abs(table["estimate"] - exact) < 4 * table["se"] / np.sqrt(table["ess_bulk"])).all()
    assert table["ess_bulk"].min() > 1000
    assert fit.draws["posterior"]["abundance_effects[ar1(year)]"].shape == (4, 2000, 15)


def levels(times, formula="~ ar1(t)"):
    survey = je.Survey(np.ones((len(times), 2)), {"t": times})
    return je.removal(survey, formula)._spec.effects[0].effect.levels


def test_what_counts_as_a_step():
    assert levels([2004, 2000, 2008, 2002]) == ("2000", "2002", "2004", "2006", "2008")
    order = ["spring", "summer", "autumn", "winter"]
    assert levels(pd.Categorical(["winter", "spring", "summer"], order)) == tuple(order)
    with pytest.warns(je.FitWarning, match="alphabetical order: 'autumn', 'spring'"):
        levels(pd.Categorical(order))
    assert levels(pd.Categorical(["2001-02", "2003-04", "2002-03"]))[1] == "2002-03"
    seasons = je.Survey(np.ones((3, 5, 2)))
    model = je.dynamic_occupancy(seasons, colonization="~ ar1(season)", detection="~ ar1(season)")
    assert [len(each.effect.levels) for each in model._spec.effects] == [4, 5]
    assert "logit Normal(0, 1.5)" in repr(model)


@pytest.mark.parametrize(
    ("times", "formula", "message"),
    [
        (["b", "a", "c"], "~ ar1(t)", "the order and the spacing"),
        ([1, 2.5, 3], "~ ar1(t)", "the order and the spacing"),
        ([1, 2, 2], "~ ar1(t)", "needs three"),
        ([1, 2, 20240], "~ ar1(t)", "at most 2,000"),
        ([1, 2, 3], "~ ar1(t, t)", "one column"),
        ([1, 2, 3], "~ t:ar1(t)", "added by itself"),
        ([1, 2, 3], "~ ar1(t) + ar1(t)", "twice"),
        ([1, 2, 3, np.nan], "~ ar1(t)", "missing at site 3"),
    ],
)
def test_bad_times(times, formula, message):
    with pytest.raises(je.DataError, match=message):
        levels(times, formula)


def test_a_correlation_of_one_cannot_be_held():
    with pytest.raises(je.DataError, match="inside its range"):
        counts().mle({RHO: 1})
