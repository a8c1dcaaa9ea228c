"""From a fit to the numbers in a paper: means and totals, tests, averages and power."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxeco as je
from tests.quiet import quietly

RNG = np.random.default_rng(0)
SITES = pd.DataFrame(
    {"x": RNG.normal(size=120), "z": RNG.normal(size=120), "side": np.resize(["e", "w", "w"], 120)}
)
Y = RNG.binomial(1, 0.5 * (RNG.uniform(size=120) < expit(SITES["x"])).to_numpy()[:, None], (120, 4))
SURVEY = je.Survey(Y, SITES)


@pytest.fixture(scope="module")
def fit():
    return je.occupancy(SURVEY, "~ x").mle()


def by_hand(fit, x, weights):
    """The delta method for sum_i w_i psi_i."""
    psi = expit(fit.coef.iloc[0] + fit.coef.iloc[1] * x)
    slope = np.array([1 + 0 * x, x, 0 * x]) @ (weights * psi * (1 - psi))
    return weights @ psi, np.sqrt(slope @ fit.vcov.to_numpy() @ slope)


def test_means_and_totals_follow_the_delta_method(fit):
    x, west = SITES["x"].to_numpy(), (SITES["side"] == "w").to_numpy()
    np.testing.assert_allclose(
        fit.predict("occupancy", by="side").loc["w"][:2], by_hand(fit, x, west / 80)
    )
    cells = SITES.assign(area=np.arange(120.0))
    for weights in ("area", cells["area"], cells["area"].to_numpy(), cells["area"][::-1]):
        total = fit.total("occupancy", cells, "side", weights).loc["w"]
        np.testing.assert_allclose(total[:2], by_hand(fit, x, west * cells["area"]))
    np.testing.assert_allclose(fit.predict("occupancy", by="site"), fit.predict("occupancy"))


def test_rows_that_are_far_out_or_incomplete_are_pointed_out(fit):
    with pytest.warns(je.FitWarning, match="x is far outside"):
        fit.predict("occupancy", {"x": [0, 40]})
    with pytest.warns(je.FitWarning, match="1 row.* left out"):
        total = fit.total("occupancy", {"x": [0, np.nan]})
    np.testing.assert_allclose(total, fit.predict("occupancy", {"x": 0}))
    for weights, message in (([1, -1], "-1 at row 1"), ([1, 2, 3], "3 values")):
        with pytest.raises(je.DataError, match=message):
            fit.total("occupancy", {"x": [0, 1]}, weights=weights)


@pytest.mark.slow
def test_means_and_totals_of_draws(fit):
    drawn = fit.model.sample()
    b = drawn.draws["posterior"]["occupancy"].to_numpy().reshape(-1, 2)
    sums = expit(b[:, :1] + b[:, 1:] * SITES["x"].to_numpy()).sum(1)
    expected = sums.mean(), sums.std(ddof=1), *np.quantile(sums, [0.025, 0.975])
    np.testing.assert_allclose(drawn.total("occupancy").iloc[0], expected)
    with pytest.raises(je.DataError, match="maximum likelihood"):
        drawn.summary(tests=True)


def test_tests_and_fitted_values(fit):
    table, null = fit.summary(tests=True), je.occupancy(SURVEY).mle()
    np.testing.assert_allclose(table["p_value"], 2 * stats.norm.sf(abs(fit.coef / fit.se)))
    assert "p_value" in repr(fit)
    statistic = 2 * (fit.loglik - null.loglik)
    np.testing.assert_allclose(je.lr_test(null, fit), [statistic, 1, stats.chi2.sf(statistic, 1)])
    assert je.lr_test(null, fit.inflated(2))["statistic"] == pytest.approx(statistic / 2)
    for pair in ((fit, null), (fit, je.occupancy(SURVEY, "~ z + side").mle())):
        with pytest.raises(je.DataError, match="special case"):
            je.lr_test(*pair)
    psi, p = (fit.predict(part)["estimate"].to_numpy() for part in ("occupancy", "detection"))
    np.testing.assert_allclose(fit.fitted(), psi.repeat(4) * p)


def test_dredge_is_the_ranking_of_every_sub_model():
    ranking = je.occupancy(SURVEY, "~ x * z").dredge()
    formulas = ["~ 1", "~ x", "~ z", "~ x + z", "~ x * z"]
    direct = je.rank({each: je.occupancy(SURVEY, each).mle() for each in formulas}, "aicc")
    np.testing.assert_allclose(ranking, direct, atol=1e-7)
    assert ranking.index[0] == "occupancy(x) detection(1)"
    weights = direct["weight"]
    slopes = np.array([direct.fits[name].coef.get("occupancy[z]", 0) for name in direct.index])
    for table in (ranking, direct):
        assert table.importance()["occupancy[z]"] == pytest.approx(weights @ (slopes != 0))
        averaged = table.coefficients().loc["occupancy[z]", "estimate"]
        assert averaged == pytest.approx(weights @ slopes, abs=1e-6)
    given = ranking.coefficients(conditional=True).loc["occupancy[z]", "estimate"]
    assert given == pytest.approx(weights @ slopes / (weights @ (slopes != 0)), abs=1e-6)
    assert len(je.occupancy(SURVEY, "~ x * z").dredge(force="occupancy[x]")) == 3


def test_some_rows_of_a_ranking_are_a_ranking(fit):
    ranking = je.rank([fit, je.occupancy(SURVEY, "~ x + z").mle()])
    for best in (ranking[ranking["delta"] == 0], ranking.head(1), ranking.iloc[:1]):
        np.testing.assert_allclose(best.predict("occupancy"), fit.predict("occupancy"))


def test_a_model_of_negligible_weight_leaves_the_standard_error(fit):
    flat = quietly(je.occupancy(SURVEY).mle, start={"occupancy[Intercept]": 40}, starts=1)
    ranking = je.rank([fit, flat])
    ranking["weight"] = [0.999, 0.001]
    assert flat.se.isna().any()
    np.testing.assert_allclose(ranking.predict("occupancy"), fit.predict("occupancy"))


@pytest.mark.release
def test_power_is_that_of_the_wald_test():
    """With detection all but certain, this is a logistic regression on two groups of 100."""
    design = je.Survey(np.zeros((200, 10)), {"g": np.arange(200) % 2})
    truth = {"occupancy[Intercept]": 0.0, "occupancy[g]": 0.6, "detection[Intercept]": 1.0}
    row = je.occupancy(design, "~ g").power(truth, 600).loc["occupancy[g]"]
    se = np.sqrt(0.04 + 0.01 / expit(0.6) / expit(-0.6))
    assert row["power"] == pytest.approx(stats.norm.sf(1.96 - 0.6 / se), abs=0.065)
    assert row["coverage"] == pytest.approx(0.95, abs=0.03)
    assert (row["bias"], row["se"]) == pytest.approx((0, se), abs=0.045)


@pytest.mark.slow
def test_projections_follow_the_recursion():
    design = je.Survey(np.zeros((120, 4, 3)), SITES, season_covs={"rain": [1.0, 3.0, 2.0, np.nan]})
    options = "~ x", "~ rain", "~ season"
    labels = je.dynamic_occupancy(design, *options).labels
    data = je.dynamic_occupancy(design, *options).simulate(dict.fromkeys(labels, 0.2))
    fit = je.dynamic_occupancy(data, *options).mle()

    def path(b):
        psi, new = [expit(b[labels[0]] + b[labels[1]] * SITES["x"].to_numpy())], []
        for t, rain in enumerate([1, 3, 2], 1):
            gamma = expit(b["colonization[Intercept]"] + b["colonization[rain]"] * rain)
            phi = expit(b["persistence[Intercept]"] + b.get(f"persistence[season[T.{t}]]", 0))
            new.append((1 - psi[-1]) * gamma)
            psi.append(psi[-1] * phi + new[-1])
        return np.array(psi), np.array(new) / psi[1:], gamma / (gamma + 1 - phi)

    for found, function in [
        (fit.predict("projected_occupancy"), lambda b: path(b)[0].T),
        (fit.predict("projected_occupancy", by="season"), lambda b: path(b)[0].mean(1)),
        (fit.total("projected_occupancy", SITES), lambda b: path(b)[0].sum(1)),
        (fit.predict("projected_occupancy", SITES.assign(season=3)), lambda b: path(b)[0][2]),
        (fit.predict("turnover"), lambda b: path(b)[1].T),
        (fit.predict("equilibrium", by="season").iloc[2:], lambda b: path(b)[2]),
    ]:
        np.testing.assert_allclose(found.iloc[:, :2], fit.derive(function).iloc[:, :2], rtol=1e-6)
    with pytest.raises(je.DataError, match="projected_occupancy"):
        fit.predict("occupancy", {"x": 0, "season": [1, 4]})
    with pytest.raises(je.DataError, match="'rain' changes from season to season"):
        fit.predict("turnover", {"x": 0, "rain": 2})


@pytest.mark.slow
def test_a_communitys_own_coefficients_give_its_richness_at_new_sites():
    from tests.cases import community

    fit = community.model().mle()
    own = fit.random_effects(plus_mean=True)["estimate"]
    psi = expit(own["occupancy[species]"] + own["occupancy[elev|species]"] * 0.5)
    assert fit.predict("site_richness", {"elev": 0.5})["estimate"].item() == pytest.approx(
        psi.sum()
    )
    by_species = fit.total("occupancy", {"elev": 0.5, "species": psi.index})
    np.testing.assert_allclose(by_species["se"], fit.predict("site_richness", {"elev": 0.5})["se"])
    twice = {"elev": 0.5, "species": psi.index.repeat(2)}
    with pytest.warns(je.FitWarning, match="adds the species together"):
        fit.total("occupancy", twice)
    each = fit.total("occupancy", twice, by="species")["estimate"]
    np.testing.assert_allclose(each[psi.index], 2 * psi)
    assert fit.aicc - fit.aic == pytest.approx(
        2 * fit._k * (fit._k + 1) / (len(fit.data.y) - fit._k - 1)
    )


@pytest.mark.slow
def test_drawn_richness_by_a_covariate_of_the_sites():
    from tests.cases import community

    fit = quietly(community.model().sample, draws=50)
    by_site, elev = fit.predict("site_richness")["estimate"], fit.data.site_covs["elev"]
    by_elev = fit.predict("site_richness", by="elev")["estimate"]
    np.testing.assert_allclose(by_elev, by_site.groupby(elev.to_numpy()).mean())
