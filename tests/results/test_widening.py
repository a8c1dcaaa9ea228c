"""Counts that clump: the warning, robust standard errors, and inflated ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxeco as je
from benchmarks import coverage
from tests.quiet import quietly

RNG = np.random.default_rng(0)
X, REGION = RNG.normal(size=120), np.arange(120) // 3
Y = RNG.poisson((np.exp(1.5 + 0.4 * X) * RNG.gamma(2, 0.5, 40)[REGION])[:, None] * [0.5, 0.25])


@pytest.fixture(scope="module")
def model():
    covariates = {"x": X, "region": REGION, "half": REGION // 20}
    return je.removal(je.Survey(Y, covariates, visit_covs={"wind": Y * 0.0 + [1, 2]}), "~ x")


def by_hand(coef, cluster):
    def logliks(b):
        p = expit(b[2])
        return stats.poisson.logpmf(Y, np.exp(b[0] + b[1] * X)[:, None] * [p, p * (1 - p)]).sum(1)

    def scores(b):
        return np.array([logliks(b + h) - logliks(b - h) for h in 1e-5 * np.eye(3)]).T / 2e-5

    bread = np.array([(scores(coef - h) - scores(coef + h)).sum(0) for h in 1e-4 * np.eye(3)])
    sums = pd.DataFrame(scores(coef)).groupby(cluster).sum().to_numpy() @ np.linalg.inv(
        bread / 2e-4
    )
    return sums.T @ sums * len(sums) / (len(sums) - 1)


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "region"])
def test_robust_variances_are_the_sandwich(model, cluster, tmp_path):
    fit = model.mle(se="robust", cluster=cluster)
    expected = by_hand(fit.coef.to_numpy(), REGION if cluster else np.arange(120))
    np.testing.assert_allclose(fit.vcov, expected, rtol=2e-3)
    at_0 = fit.predict("abundance", {"x": 0}).iloc[0]
    np.testing.assert_allclose(np.log(at_0.iloc[2:]), fit.summary().iloc[0, 2:])
    fit.save(tmp_path / "fit.nc")
    assert repr(je.load(tmp_path / "fit.nc")) == repr(fit)
    assert "Robust" in repr(fit)


def test_clumping_is_warned_of_until_it_is_allowed_for(model):
    with pytest.warns(je.FitWarning, match='Overdispersion.*se="robust"'):
        fit = model.mle()
    assert fit.inflated(1.1).warnings
    wide = fit.inflated(4)
    assert not wide.warnings
    np.testing.assert_allclose(wide.vcov, 4 * fit.vcov)
    for call in (lambda f: f.predict("detection"), lambda f: f.total("abundance")):
        np.testing.assert_allclose(call(wide)["se"], 2 * call(fit)["se"])
    widths = [np.ptp(each.profile("abundance[x]").iloc[1:]) for each in (wide, fit)]
    assert widths[0] / widths[1] == pytest.approx(2, abs=0.02)
    averaged = [je.rank([each], c_hat=4).predict("abundance") for each in (wide, fit)]
    np.testing.assert_allclose(*averaged)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "region"}, 'goes with se="robust"'),
        ({"se": "sandwich"}, "not known"),
        ({"se": "robust", "cluster": "wind"}, "varies by visit"),
        ({"se": "robust", "cluster": "regoin"}, "region"),
        ({"se": "robust", "cluster": "half"}, "2 independent unit"),
    ],
)
def test_bad_requests(model, options, message):
    with pytest.raises(je.DataError, match=message):
        model.mle(**options)


def test_c_hat_is_at_least_one(model):
    with pytest.raises(je.DataError, match="at least 1"):
        quietly(model.mle).inflated(0.8)


@pytest.mark.slow
def test_blocks_of_random_effects_are_the_independent_units(model):
    grouped = je.removal(model.mle(se="robust").data, "~ x + (1|region)")
    plain, robust = grouped.mle(), grouped.mle(se="robust")
    np.testing.assert_allclose(robust.se, plain.se, rtol=0.35)
    assert "40 independent" in repr(robust)
    with pytest.raises(je.DataError, match="must be in one cluster"):
        grouped.mle(se="robust", cluster="site")


@pytest.mark.release
def test_every_count_family_notices_visits_that_vary_too_much():
    from numpyro.distributions import Beta, Gamma

    rng = np.random.default_rng(1)
    noisy = rng.binomial(rng.poisson(60, (12, 1)), rng.beta(3, 3, (12, 4)))
    fits = [
        quietly(je.nmixture(je.Survey(noisy)).mle, {"detection[Intercept]": 0}, se="robust"),
        quietly(je.trend_nmixture(je.Survey(noisy[None])).mle, {"detection[Intercept]": 0}),
        quietly(je.site_nmixture(je.Survey(noisy), Gamma(6, 0.1), Beta(3, 3)).sample),
    ]
    for fit in fits:
        assert any("repeated counts of a site vary" in each for each in fit.warnings)


@pytest.mark.slow
def test_bins_do_not_dilute_c_hat():
    rng = np.random.default_rng(2)
    counts = rng.poisson(rng.gamma(2, 4, (60, 1)) * [1, 0.8, 0.5, 0.2])
    table = pd.DataFrame(counts, columns=list("abcd"))
    lines = je.Transects.from_counts(table, list("abcd"), [0, 10, 20, 30, 40], "line", effort=1)
    index = counts.sum(1).var(ddof=1) / counts.sum(1).mean()
    check = quietly(je.distance_sampling(lines).mle).gof(200)
    assert check["c_hat"].iloc[0] == pytest.approx(index, rel=0.05)


@pytest.mark.slow
def test_aic_of_individuals_charges_for_their_groups():
    """With a count's variance phi times its mean, the density's intercept costs phi, not 1."""
    lines = coverage._lines(np.random.default_rng(0), np.full(60, 8), size=5)
    fit, size = je.distance_sampling(lines, response="individuals").mle(), lines._records.size
    assert fit.aic / 2 + fit.loglik == pytest.approx(1 + size @ size / size.sum(), rel=1e-4)
    own = je.distance_sampling(lines, "~ (1|sample)", response="individuals").mle()
    refits = own.bootstrap(40).replicates["density_sd[sample]"]
    assert refits.mean() == pytest.approx(own.coef["density_sd[sample]"], abs=0.06)


@pytest.mark.release
@pytest.mark.parametrize(
    "name", [each for each in coverage.CASES if "effects" not in each and "NUTS" not in each]
)
def test_reported_intervals_cover_or_the_fit_warns(name):
    assert not coverage.faults(name, coverage.measure(name, 60), 1e-3)
