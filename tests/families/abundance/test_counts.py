import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from jaxeco.data.base import as_dataset, records_of
from tests.monitoring import PEERS

RNG = np.random.default_rng(3)
Y = np.where(RNG.random((30, 3, 2)) < 0.3, np.nan, RNG.poisson(2, (30, 3, 2)))
X, W = RNG.normal(size=30), RNG.normal(size=Y.shape)
SURVEY = je.Survey(Y, {"x": X}, visit_covs={"w": np.where(np.isnan(Y), np.nan, W)})


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("mixture", ["poisson", "negbin", "zip"])
def test_the_likelihood_is_scipys(mixture, listed):
    survey = as_dataset(records_of(SURVEY).as_list()) if listed else SURVEY
    formula, mean = ("~ x", X[:, None, None]) if mixture == "zip" else ("~ w", W)
    mean, spec = np.exp(0.5 + 0.3 * mean), je.counts(survey, formula, mixture)._spec
    exact = {
        "poisson": stats.poisson.pmf(Y, mean),
        "negbin": stats.nbinom.pmf(Y, 1 / 0.4, 1 / (1 + 0.4 * mean)),
        "zip": 0.6 * stats.poisson.pmf(Y, mean) + 0.4 * (Y == 0),
    }[mixture]
    values = np.array([[0.5, 0.3, 0.4][: spec.parameters.size]])
    logliks = evaluation.logliks(spec, Point(values))[0]
    np.testing.assert_allclose(logliks, np.nansum(np.log(exact), (1, 2)), 1e-11)


def test_a_total_counts_each_site_once_in_each_season():
    fit = je.counts(SURVEY, "~ x + visit").mle(fixed={"abundance[visit[T.2]]": 0})
    by_hand = np.exp(fit.coef.iloc[0] + fit.coef["abundance[x]"] * X).sum()
    np.testing.assert_allclose(fit.total("abundance")["estimate"], [by_hand] * 3)
    with pytest.warns(je.FitWarning, match="lack a covariate"):
        je.counts(SURVEY, "~ w").mle().total("abundance")


def test_only_a_tweedie_takes_amounts_and_it_is_ranked_alone():
    with pytest.raises(je.DataError, match="not a whole number"):
        je.counts(je.Survey(Y / 2))
    assert je.counts(je.Survey(Y / 2), mixture="tweedie").labels[1:] == ["dispersion", "power"]
    specs = (je.counts(SURVEY, mixture=each)._spec for each in ("negbin", "tweedie"))
    assert len({len(each.family.fingerprint(each.data)) for each in specs}) == 2


def test_sites_that_differ_year_after_year_are_noticed():
    """A negative binomial takes up the variance, but not its lasting."""
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(2, 2, (80, 1, 1)), (80, 6, 1))
    with pytest.warns(je.FitWarning, match=r"sites' totals.*\(1\|site\)"):
        je.counts(je.Survey(y), mixture="negbin").mle()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Overdispersion")
def test_gof_finds_the_season_that_does_not_fit():
    rng = np.random.default_rng(0)
    rate = np.c_[np.full((60, 2), 4), rng.gamma(2, 2, 60)]
    fit = je.counts(je.Survey(rng.poisson(rate)[..., None]), "~ season").mle()
    check = fit.gof(99, by="season")
    assert check.index[check["p_value"] <= 0.01].tolist() == ["3"]
    largest = fit.gof(2, by="season", statistic=lambda observed, expected: observed.max())
    np.testing.assert_array_equal(largest["observed"], fit.data.y.max((0, 2)))
    with pytest.raises(je.DataError, match="by"):
        fit.gof(2, by="species")


@pytest.mark.release
def test_the_tits(field_data):
    survey = je.Survey.from_long(field_data / "crested_tit.csv", "count", "site", season="year")
    fit, peer = je.counts(survey, "~ season + (1|site)", "negbin").mle(), PEERS["tit_negbin"]
    # The peer's maximum is that of Laplace's approximation, so the true one is a little higher.
    assert 0 < fit.loglik - peer["loglik_by_quadrature_at_these_estimates"] < 0.05
    coef, se = pd.Series(peer["coef"]).to_numpy(), pd.Series(peer["se"]).to_numpy()
    np.testing.assert_allclose((fit.coef.iloc[:18] - coef) / se, 0, atol=0.02)
    np.testing.assert_allclose(fit.se.iloc[:18], se, rtol=0.02)
    values = [*coef, 1 / peer["size"], peer["random_sd"]["site"]["(Intercept)"]]
    there = fit.model.mle(fixed=dict(zip(fit.model.labels, values, strict=True)))
    assert there.loglik == pytest.approx(peer["loglik_by_quadrature_at_these_estimates"], abs=1e-3)


@pytest.mark.slow
def test_an_index_does_not_follow_the_coverage():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(2, 0.8, (1500, 2, 1)))).astype(float)
    whole, y[300:, 0] = y.sum((0, 2)), np.nan
    fit = je.counts(je.Survey(y), "~ season + (1|observation)").mle()
    drawn = je.summarise(fit.predict_draws("abundance").sum(["site", "visit"]))
    for table in (fit.total("abundance"), drawn):
        assert (abs(table["estimate"] - whole) < 2 * table["se"]).all()
        assert (table["se"] < 0.07 * whole).all()  # the medians' sum is 22% short


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_years_to_come_keep_their_own_totals():
    table = pd.DataFrame({"site": np.repeat(range(5), 12), "year": np.tile(range(12), 5)})
    table["count"] = np.random.default_rng(0).poisson(5 + table["year"] % 3 * 4)
    survey = je.Survey.from_long(table, "count", "site", season="year")
    fit, new = je.counts(survey, "~ year + (1|season)").mle(), {"year": [11, 12, 12, 13]}
    rows = fit.predict("abundance", new)["estimate"].groupby(np.array(new["year"])).sum()
    assert fit.total("abundance", new)["estimate"].to_dict() == pytest.approx(rows.to_dict())


@pytest.mark.release
def test_a_tweedie_warns_of_its_worst_dispersion_in_any_unit():
    rng = np.random.default_rng(0)
    root = np.exp(0.5 + rng.normal(0, 0.5, (200, 1))) * np.ones(4)
    y = rng.gamma(rng.poisson(root), root)
    with je.FitWarning.silenced("overdispersion"):
        small, large = (je.counts(je.Survey(y * x), "~ 1", "tweedie").mle() for x in (1e-3, 1e3))
    assert small.warnings == large.warnings
    assert "the sites' totals" in small.warnings[0]


def birds(**columns):
    rows = pd.MultiIndex.from_product(
        [range(6), range(2020, 2024), range(3), [1, 2]], names=["site", "year", "bird", "visit"]
    ).to_frame(index=False)
    rows = rows.assign(y=RNG.poisson(1 + 3 * rows["bird"]), **columns)
    return je.Survey.from_long(rows, "y", "site", "visit", "year", "bird")


def test_a_community_doubts_a_slope_far_from_0_and_another_name_for_species():
    survey = birds(prey=lambda x: (x["bird"] + x["year"]) % 3)
    with pytest.warns(je.FitWarning, match=r"scale\(year\)"):
        je.community(survey, model="counts", abundance="~ year")
    with pytest.raises(je.DataError, match="write by=species"):
        je.community(survey, model="counts", abundance="~ s(scale(year), by=bird)")
    assert "abundance[prey]" in je.community(survey, model="nmixture", abundance="~ prey").labels


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_a_communitys_weights_may_be_of_its_sites():
    survey = birds(area=lambda x: 1.0 + x["site"])
    fit, area = je.community(survey, model="counts").mle(), survey.site_covs["area"]
    for weights in (area, area[::-1], area.to_numpy()):
        pd.testing.assert_frame_equal(
            *(fit.total("abundance", weights=x) for x in (weights, "area"))
        )


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_a_field_in_time_is_not_dropped_for_want_of_a_time():
    survey = je.Survey(Y, {"east": X * 1000, "north": X[::-1] * 1000})
    fit, place = je.counts(survey, "~ gp(east, north, time=season)").mle(), {"east": 0, "north": 0}
    with pytest.raises(je.DataError, match="but no 'season'"):
        fit.predict("abundance", place)
    typical = fit.predict("abundance", place, groups="typical")["estimate"].item()
    assert typical == pytest.approx(np.exp(fit.coef.iloc[0]))
