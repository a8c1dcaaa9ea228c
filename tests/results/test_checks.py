import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxeco as je
from jaxeco.results.checks import cross_validation
from tests.cases import nmixture, occupancy
from tests.quiet import quietly
from tests.records import with_y


@pytest.mark.slow
def test_unmodelled_heterogeneity_is_rejected():
    rng = np.random.default_rng(0)
    y = 1.0 * (rng.uniform(size=(120, 4)) < rng.beta(0.4, 0.4, (120, 1)))
    model = je.occupancy(je.Survey(y))
    for fit in (model.mle(), model.sample()):
        check = fit.gof(200).loc["MacKenzie-Bailey"]
        assert check["p_value"] < 0.02
        assert check["c_hat"] > 2


def test_overdispersion_is_rejected():
    rng = np.random.default_rng(0)
    y = rng.binomial(rng.negative_binomial(0.7, 0.15, (120, 1)), 0.5, (120, 4))
    with pytest.warns(je.FitWarning, match='Overdispersion.*mixture="negbin"'):
        fit = je.nmixture(je.Survey(y)).mle()
    assert (fit.gof(200)["p_value"] < 0.01).all()
    assert stats.kstest(fit.residuals(), "norm").pvalue < 1e-3


@pytest.mark.release
@pytest.mark.parametrize("case", [occupancy, nmixture], ids=["occupancy", "nmixture"])
def test_a_right_model_gives_uniform_p_values_and_normal_residuals(case):
    model = case.model()
    name, _, options = model._spec.recipe[:3]
    fits = [
        getattr(je, name)(model.simulate(case.TRUTH, seed), **options).mle() for seed in range(60)
    ]
    p_values = np.array([fit.gof(29, seed=k)["p_value"] for k, fit in enumerate(fits, 100)])
    spread = p_values - np.random.default_rng(0).uniform(size=p_values.shape) / 30
    assert stats.kstest(spread, "uniform").pvalue.min() > 1e-3
    residuals = np.concatenate(
        [fit.residuals(simulations=200, seed=k) for k, fit in enumerate(fits[:8], 100)]
    )
    assert stats.kstest(residuals, "norm").pvalue > 1e-3


def test_a_users_own_statistic():
    fit = nmixture.model().mle()
    check = fit.gof(20, statistic={"largest": lambda observed, expected: np.nanmax(observed)})
    assert check.loc["largest", "observed"] == np.nanmax(fit.data.y)
    with pytest.raises(je.DataError, match="nansum"):
        fit.gof(5, statistic=lambda observed, expected: (observed - expected).sum())


@pytest.mark.slow
def test_loo_matches_leaving_each_site_out_on_a_grid(monkeypatch):
    y = np.tile([[1, 0, 0], [1, 1, 0], [0, 0, 0], [1, 1, 1], [0, 0, 0]], (8, 1)).astype(float)
    y[0] = np.nan
    fit = je.occupancy(
        je.Survey(y), priors=dict.fromkeys(["occupancy", "detection"], dist.Normal())
    ).sample()
    a, b = np.meshgrid(*[np.linspace(-5, 5, 201)] * 2)
    psi, p, k = special.expit(a), special.expit(b), y[1:].sum(1)[:, None, None]
    each = psi * p**k * (1 - p) ** (3 - k) + (1 - psi) * (k == 0)
    joint = each.prod(0) * stats.norm.pdf(a) * stats.norm.pdf(b)
    exact = np.log(joint.sum() / (joint / each).sum((1, 2)))
    loo = fit.loo()
    np.testing.assert_allclose(loo.pointwise["elpd"], np.r_[0, exact], atol=0.03)
    assert loo.elpd == pytest.approx(exact.sum(), abs=0.25)
    assert loo.se == pytest.approx(exact.std() * 39**0.5, rel=0.03)
    monkeypatch.setattr(cross_validation, "_ENTRIES", 4000 * 20)
    np.testing.assert_allclose(fit.loo().pointwise, loo.pointwise)


@pytest.mark.slow
def test_an_outlier_gets_a_pareto_warning_and_loo_ranks_the_truth_first():
    model = nmixture.model()
    fits = {"right": model.sample(), "wrong": model.sample(fixed={"detection[w]": 0.0})}
    table = je.rank(fits)
    assert list(table.index) == ["right", "wrong"]
    assert table.loc["wrong", "delta"] > 2 * table.loc["wrong", "delta_se"] > 0
    np.testing.assert_allclose(
        table.predict("abundance", {"x": 1}),
        fits["right"].predict("abundance", {"x": 1}),
        rtol=0.01,
    )
    y = np.array(fits["right"].data.y)
    y[5] = 90
    with pytest.warns(je.FitWarning, match=r"Pareto k is above 0.70 for \d+ of the sites \(.*'5'"):
        quietly(je.nmixture(with_y(fits["right"].data, y), "~ x", "~ w").sample).loo()
