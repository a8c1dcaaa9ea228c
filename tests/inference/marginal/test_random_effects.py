"""Random effects against integrals and Laplace approximations that the tests take themselves."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import jaxeco as je
from tests.derivatives import differences

RNG = np.random.default_rng(4)
SITES = 96
G, H, X = np.arange(SITES) % 12, RNG.integers(5, size=SITES), RNG.normal(size=SITES)
EMPTY = je.Survey(np.zeros((SITES, 2)), site_covs={"g": G, "h": H, "x": X})
PASSES = np.array([0.5, 0.25])
P_HALF = {"detection[Intercept]": 0.0}


def counts(formula, *values, **options):
    """Removal counts, whose likelihood given the effects is plain Poisson."""
    empty = je.removal(EMPTY, formula)
    return je.removal(
        empty.simulate(dict(zip(empty.labels, values, strict=True)), seed=1), formula, **options
    )


def poisson(y, eta):
    return stats.poisson.logpmf(y, np.exp(eta)[..., None] * PASSES).sum(-1)


def integrated(y, intercept, slope, sd, grid=np.linspace(-7, 7, 701)):  # noqa: B008
    """Each group's joint density with its effect, on a grid of that effect in SDs."""
    terms = poisson(y, intercept + slope * X + sd * grid[:, None]) @ np.eye(12)[G]
    return grid, terms + stats.norm.logpdf(grid)[:, None] + np.log(grid[1] - grid[0])


@pytest.fixture(scope="module")
def nested():
    return counts("~ x + (1|g)", 0.3, 0.4, 0.0, 0.9).mle(fixed=P_HALF)


@pytest.mark.slow
def test_gauss_hermite_matches_the_integral_and_its_curvature(nested):
    def loglik(x):
        return special.logsumexp(integrated(nested.data.y, *x)[1], axis=0).sum()

    free = nested.coef.drop("detection[Intercept]")
    assert nested.loglik == pytest.approx(loglik(free), abs=1e-7)
    np.testing.assert_allclose(differences(loglik, free.to_numpy()), 0, atol=1e-4)
    hessian = differences(lambda x: differences(loglik, x, 1e-3), free.to_numpy(), 1e-3)
    np.testing.assert_allclose(
        nested.vcov.loc[free.index, free.index], np.linalg.inv(-hessian), rtol=1e-3, atol=1e-6
    )


@pytest.mark.slow
def test_effects_are_the_conditional_modes(nested):
    intercept, slope, _, sd = nested.coef
    grid, joint = integrated(nested.data.y, intercept, slope, sd, np.linspace(-4, 4, 8001))
    effects = nested.random_effects().loc["abundance[g]"]
    assert list(effects.index) == [str(g) for g in range(12)]
    np.testing.assert_allclose(effects["estimate"], sd * grid[joint.argmax(0)], atol=1e-3)


@pytest.mark.slow
def test_predictions_for_known_typical_and_mean_groups(nested):
    intercept, _, _, sd = nested.coef
    row, effect = {"x": 0.0, "g": 3}, nested.random_effects().loc[("abundance[g]", "3"), "estimate"]
    known, typical, mean = (
        nested.predict("abundance", row, groups=each).iloc[0]
        for each in ("known", "typical", "mean")
    )
    np.testing.assert_allclose(
        [known["estimate"], typical["estimate"]], np.exp([intercept + effect, intercept])
    )
    by_formula = nested.derive(
        lambda b: np.exp(b["abundance[Intercept]"] + b["abundance_sd[g]"] ** 2 / 2)
    ).iloc[0]
    np.testing.assert_allclose(mean[:2], by_formula[:2], rtol=1e-6)
    assert mean["estimate"] == pytest.approx(typical["estimate"] * np.exp(sd**2 / 2))
    np.testing.assert_allclose(nested.predict("abundance", {"x": 0.0}).iloc[0], typical)
    # With this many counts, a known group's log abundance is about as sure as its own total.
    totals = nested.data.y.sum(1) @ np.eye(12)[G]
    best = nested.predict("abundance", {"x": 0.0, "g": totals.argmax()}).iloc[0]
    assert best["se"] / best["estimate"] == pytest.approx(totals.max() ** -0.5, rel=0.15)
    with pytest.raises(je.DataError, match="'99' at row 0, a level"):
        nested.predict("abundance", {"x": 0.0, "g": 99})
    with pytest.raises(je.DataError, match="no random effect"):
        nested.predict("detection", groups="mean")


@pytest.mark.slow
def test_uncorrelated_slopes_match_a_double_integral():
    fit = counts("~ x + (1 + x || g)", 0.3, 0.4, 0.0, 0.7, 0.5).mle(fixed=P_HALF)
    assert list(fit.coef.index[-2:]) == ["abundance_sd[g]", "abundance_sd[x|g]"]
    intercept, slope, _, sd, slope_sd = fit.coef
    line = np.linspace(-6, 6, 161)
    inner = [
        special.logsumexp(
            integrated(fit.data.y, intercept, slope + slope_sd * z, sd, line)[1], axis=0
        )
        for z in line
    ]
    exact = special.logsumexp(
        inner + stats.norm.logpdf(line)[:, None] + np.log(line[1] - line[0]), axis=0
    )
    assert fit.loglik == pytest.approx(exact.sum(), abs=1e-5)


@pytest.mark.slow
def test_crossed_factors_match_a_laplace_approximation_by_hand():
    with pytest.warns(je.FitWarning, match=r"Little replication: abundance.h"):
        fit = counts("~ (1|g) + (1|h)", 0.5, 0.0, 0.6, 0.6).mle(fixed=P_HALF)
    y, design = fit.data.y, np.c_[np.eye(12)[G], np.eye(5)[H]]

    def laplace(x):
        z, e = design * np.repeat(x[1:], [12, 5]), np.zeros(17)
        for _ in range(50):
            mean = np.exp(x[0] + z @ e) * PASSES.sum()
            precision = z.T @ (mean[:, None] * z) + np.eye(17)
            e += np.clip(np.linalg.solve(precision, z.T @ (y.sum(1) - mean) - e), -1, 1)
        return poisson(y, x[0] + z @ e).sum() - e @ e / 2 - np.linalg.slogdet(precision)[1] / 2

    best = optimize.minimize(lambda x: -laplace(x), [0, 1, 1], method="Nelder-Mead", tol=1e-9)
    free = fit.coef.drop("detection[Intercept]")
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(free, best.x, atol=1e-4)
    hessian = differences(lambda x: differences(laplace, x, 1e-3), best.x, 1e-3)
    np.testing.assert_allclose(
        fit.se[free.index], np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "rw"])
@pytest.mark.parametrize("intercept", [-1.0, 4.0], ids=["few data", "many data"])
def test_both_samplers_match_a_grid_whatever_the_groups_hold(method, intercept):
    priors = {"abundance": dist.Normal(0, 3), "abundance_sd[g]": dist.HalfNormal(1)}
    model = counts("~ x + (1|g)", intercept, 0.0, 0.0, 0.6, priors=priors)
    fit = model.sample(method, draws=2000, fixed={**P_HALF, "abundance[x]": 0.0})
    table = fit.summary().iloc[[0, 3]]
    # Each group's likelihood on a grid of its own log rate, then the hierarchy over that.
    rate = intercept + np.linspace(-7, 4, 2201)
    groups = poisson(fit.data.y, rate[:, None] + 0 * X) @ np.eye(12)[G]
    mean, sd = np.meshgrid(
        intercept + np.linspace(-2.2, 1.6, 96), np.linspace(0.0125, 2.4875, 100), indexing="ij"
    )
    likelihood = stats.norm.pdf(rate, mean[..., None], sd[..., None]) @ np.exp(
        groups - groups.max(0)
    )
    weight = likelihood.prod(-1) * stats.norm.pdf(mean, 0, 3) * stats.norm.pdf(sd)
    exact = [np.average(each, weights=weight) for each in (mean, sd)]
    assert (abs(table["estimate"] - exact) < 4 * table["se"] / np.sqrt(table["ess_bulk"])).all()
    assert table["ess_bulk"].min() > 1500


@pytest.mark.slow
def test_no_variation_between_groups_is_a_boundary():
    y = np.tile([[2, 1], [1, 1]], (SITES // 2, 1))[np.argsort(np.argsort(G, kind="stable"))]
    with pytest.warns(je.FitWarning, match=r"boundary.*: 'abundance_sd\[g\]'\."):
        fit = je.removal(je.Survey(y, site_covs=EMPTY.site_covs), "~ x + (1|g)").mle()
    assert fit.se.isna().tolist() == [False, False, False, True]


def test_bad_random_effects():
    for formula, message in {
        "~ (1 + poly(x, 8)|g)": "two bars",
        "~ (1|g) + (1|g)": "twice",
        "~ x|g": "own brackets",
    }.items():
        with pytest.raises(je.DataError, match=message):
            je.removal(EMPTY, formula)
    with pytest.raises(je.DataError, match="no random effects"):
        je.removal(EMPTY).mle(nodes=5)
    assert je.removal(EMPTY, "~ (1|g/h)").labels[-2:] == ["abundance_sd[g]", "abundance_sd[g:h]"]


@pytest.mark.release
def test_an_abundance_that_runs_off_is_stopped_and_warned_of_unless_detection_is_held():
    rng = np.random.default_rng(0)
    y = rng.poisson(2, (100, 2))
    y[:, 1] = np.sort(y[:, 1])[::-1][np.argsort(np.argsort(y[:, 0]))]  # so there is no maximum
    model = je.nmixture(je.Survey(y, {"g": np.arange(100) % 10}), "~ (1|g)")
    with pytest.warns(je.FitWarning):
        fit = model.mle()
    assert np.exp(fit.coef.iloc[0]) < 120 * y.max()
    assert "not_converged" in {each.code for each in fit._findings}
    with je.FitWarning.silenced("overdispersion"):
        held = model.mle({"detection[Intercept]": -7, "abundance_sd[g]": 0.01})
    assert held.coef.iloc[0] == pytest.approx(np.log(y.mean()) + 7, abs=0.01)
