import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from jaxeco.results.latent.states import summarise
from tests.cases import community as case
from tests.families.community.test_richness import long_survey
from tests.records import with_y

short_run = pytest.mark.filterwarnings(
    "ignore:The effective sample size", "ignore:The chains disagree. R-hat"
)


def as_table(survey):
    index = pd.MultiIndex.from_product(survey.labels.values(), names=survey.labels)
    table = pd.DataFrame({"y": survey.y.ravel()}, index).reset_index()
    return table.join(survey.site_covs, on="site")


def as_survey(table):
    return je.Survey.from_long(table, "y", "site", "visit", species="species")


def by_species(y, psi, p):
    """The log-likelihood of sites x species x visits, for each species."""
    occupied = np.where(np.isnan(y), 1, np.where(y == 1, p, 1 - p)).prod(-1)
    return np.log(psi * occupied + (1 - psi) * ~(y == 1).any(-1)).sum(-2)


@pytest.fixture(scope="module")
def ml():
    return case.model().mle()


@pytest.mark.slow
def test_maximum_likelihood_against_integration(ml):
    b, y, elev = ml.coef, ml.data.y, ml.data.site_covs["elev"].to_numpy()
    line = np.linspace(-5, 5, 35)
    weights, total = special.softmax(-(line**2) / 2), 0
    slope = b["occupancy[elev]"] + b["occupancy_sd[elev|species]"] * line
    p = special.expit(b["detection[Intercept]"] + b["detection_sd[species]"] * line)
    for z, weight in zip(line, weights, strict=True):
        linear = b["occupancy[Intercept]"] + b["occupancy_sd[species]"] * z + np.outer(slope, elev)
        logs = by_species(y, special.expit(linear)[:, None, :, None], p[:, None, None, None])
        total += weight * np.einsum("i,j,ijk->k", weights, weights, np.exp(logs))
    assert ml.loglik == pytest.approx(np.log(total).sum(), abs=2e-3)
    assert (abs(b - pd.Series(case.TRUTH)) < 3 * ml.se).all()


@pytest.mark.slow
def test_predictions_and_latent_states_are_by_species(ml):
    b, effects = ml.coef, ml.random_effects()["estimate"]
    intercept = b["occupancy[Intercept]"] + effects["occupancy[species]", "sp03"]
    slope = b["occupancy[elev]"] + effects["occupancy[elev|species]", "sp03"]
    new = ml.predict("occupancy", {"species": ["sp03"], "elev": [1.5]})["estimate"].item()
    assert new == pytest.approx(special.expit(intercept + 1.5 * slope))

    # The species' three effects are integrated out of its states, here on a plain grid.
    y, elev = ml.data.y[:, 3], ml.data.site_covs["elev"].to_numpy()
    z = np.array(np.meshgrid(*[np.linspace(-5, 5, 35)] * 3)).reshape(3, -1, 1)
    slopes = b["occupancy[elev]"] + b["occupancy_sd[elev|species]"] * z[0]
    psi = special.expit(
        b["occupancy[Intercept]"] + b["occupancy_sd[species]"] * z[1] + slopes * elev
    )
    p = special.expit(b["detection[Intercept]"] + b["detection_sd[species]"] * z[2])
    present = psi * p ** (y == 1).sum(1) * (1 - p) ** (y == 0).sum(1)
    either = present + (1 - psi) * ~(y == 1).any(1)
    weights = special.softmax(np.log(either).sum(1) - (z**2).sum((0, 2)) / 2)
    states = ml.latent().loc["sp03", "estimate"]
    np.testing.assert_allclose(states, weights @ (present / either), atol=1e-4)
    with pytest.raises(je.DataError, match="Use sample"):
        ml.predict("site_richness")

    ax = ml.plot("species")
    names = [each.get_text() for each in ax.get_yticklabels()]
    assert ax.lines[-1].get_xdata()[names.index("sp03")] == pytest.approx(slope)
    plt.close("all")


@pytest.mark.slow
def test_units_row_order_and_unsurveyed_sites_change_nothing(ml):
    table = as_table(ml.data)
    blank = table[table["site"] == 0].assign(site=99, y=np.nan, elev=np.nan)
    table = pd.concat([table.assign(elev=1000 * table["elev"]), blank]).sample(
        frac=1, random_state=0
    )
    spec = je.community(as_survey(table), "~ elev")._spec
    slopes = ml.coef.index.str.contains("elev")
    order = spec.data.cells.axes["species"].map(ml.data.labels["species"].get_loc)
    effects = ml._found.effects.mode.reshape(3, -1)[:, order] / [[1], [1000], [1]]
    points = Point(ml.coef.to_numpy() / np.where(slopes, 1000, 1), effects.ravel()).at(None)
    expected = evaluation.logliks(ml._spec, ml._points)[:, order]
    np.testing.assert_allclose(evaluation.logliks(spec, points), expected)
    latent = summarise(spec, points, 0.95)["estimate"]
    assert latent.xs(99, level="site").isna().tolist() == [True] * 14
    given_effects = summarise(ml._spec, ml._points, 0.95)["estimate"]
    np.testing.assert_allclose(latent[given_effects.index], given_effects)
    by_site = evaluation.variables(spec, points, np.random.default_rng(0))
    assert spec.data.cells.axes["site"][np.isnan(by_site["site_richness"][0])].tolist() == [99]


@pytest.mark.slow
def test_missing_covariates(ml):
    table = as_table(ml.data)
    survey = as_survey(table.assign(elev=table["elev"].where(table["site"] != 7)))
    with pytest.raises(je.DataError, match=r"'elev' is missing at .*site 7"):
        je.community(survey, "~ elev")
    with pytest.warns(je.FitWarning, match="Dropped 42 observation"):
        y = je.community(survey, "~ elev", missing="drop").simulate(case.TRUTH).y
    assert np.isnan(y[7]).all() and np.isnan(y).sum() == 42


@pytest.mark.parametrize(
    ("formula", "varying"),
    [
        ("~ elev * mass", ["species", "elev|species"]),
        ("0 + elev + offset(mass)", ["elev|species"]),
        ("~ scale(`elev`) + (1|site)", ["site", "species", "scale(elev)|species"]),
        ("~ poly(elev, 2) - 1", ["poly(elev, 2)[1]|species", "poly(elev, 2)[2]|species"]),
    ],
)
def test_which_terms_vary_by_species(formula, varying):
    labels = je.community(case.design(8, 4, 2), formula).labels
    assert [each[13:-1] for each in labels if each.startswith("occupancy_sd")] == varying


@pytest.mark.slow
def test_column_names_with_spaces(ml):
    survey = as_survey(as_table(ml.data).rename(columns={"elev": "height m"}))
    assert "occupancy_sd[height m|species]" in je.community(survey, "~ `height m`").labels


def test_likelihood_with_a_pool_factors_and_gaps():
    rng = np.random.default_rng(0)
    y = (rng.uniform(size=(5, 3, 12)) < 0.2) * 1.0
    y[:, 2] = 0
    y[1] = y[2, :, 4:] = y[3, 0, 1] = np.nan
    spec = je.community(long_survey(y), link="probit", pool=5, factors=2)._spec
    values = np.array([0.3, -1.0, 0.6, 0.8, 0.5, 0.7])
    effects, nuisance = rng.normal(size=(5, 2)), rng.normal(size=(2, 10))
    found = evaluation.logliks(
        spec, Point(values, (effects * values[-2:]).T.ravel(), nuisance.ravel()).at(None)
    )[0]

    y = np.concatenate([y, np.where(np.isnan(y).all(1, keepdims=True), np.nan, [[0], [0]])], axis=1)
    linear = 0.3 + 0.5 * effects[:, 0] + 0.8 * nuisance[:, :5].T @ nuisance[:, 5:]
    logs = by_species(y, special.ndtr(linear), special.expit(-1 + 0.7 * effects[:, 1:]))
    np.testing.assert_allclose(found, np.log(0.6 * np.exp(logs) + 0.4 * np.array([0, 0, 1, 1, 1])))


def test_simulator_against_density():
    coef = {"occupancy[Intercept]": 0.3, "detection[Intercept]": -0.4, "inclusion": 0.7}
    coef |= {"occupancy_sd[species]": 0, "detection_sd[species]": 0}
    every = np.array(list(itertools.product([0.0, 1.0], repeat=4))).reshape(16, 2, 2)
    survey = long_survey(every.swapaxes(0, 1))
    point = Point(np.array(list(coef.values())), np.zeros(32)).at(None)
    chances = np.exp(evaluation.logliks(je.community(survey, pool=16)._spec, point)[0])
    assert chances.sum() == pytest.approx(1)
    y = je.community(survey, pool=5000).simulate(coef).y
    counts = np.bincount((y.swapaxes(0, 1).reshape(-1, 4) @ [8, 4, 2, 1]).astype(int))
    assert stats.chisquare(counts, 5000 * chances).pvalue > 1e-3


@short_run
@pytest.mark.slow
def test_richness_against_integration():
    totals = np.array([[1, 0, 0, 0], [2, 0, 1, 0], [0, 1, 2, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
    held = {"occupancy[Intercept]": -0.5, "detection[Intercept]": -0.3}
    held |= {"occupancy_sd[species]": 1.2, "detection_sd[species]": 0.8}
    model = je.community(je.Survey.from_totals(totals, visits=2), pool=10)
    with pytest.warns(je.FitWarning, match="richness presses on the pool of 10"):
        fit = model.sample(fixed=held, chains=2, seed=0)

    line, weights = np.polynomial.hermite_e.hermegauss(60)
    psi, p = special.expit(-0.5 + 1.2 * line)[:, None], special.expit(-0.3 + 0.8 * line)
    weights, blank = weights / weights.sum(), 1 - psi + psi * (1 - p) ** 2
    missed, richness = weights @ blank**4 @ weights, np.arange(4, 11)
    chances = special.comb(richness, 4) * missed ** (richness - 4)
    mean = chances @ richness / chances.sum()
    estimate, se, ess = fit.summary().loc["richness", ["estimate", "se", "ess_bulk"]]
    assert abs(estimate - mean) < 4 * se / np.sqrt(ess)

    overlooked = weights @ (blank**3 * psi * (1 - p) ** 2) @ weights / missed
    latent = fit.latent()["estimate"]
    assert latent.iloc[16:].mean() == pytest.approx((mean - 4) / 6 * overlooked, rel=0.1)
    by_site = fit.predict("site_richness")["estimate"]
    np.testing.assert_allclose(by_site, latent.groupby("site").sum(), atol=0.1)


LOADINGS = np.array([1.2, 1.0, 0.8, 0.0, 0.0, -0.8, -1.0, -1.2])


@pytest.fixture(scope="module")
def linked():
    """Species that share one site factor, and the true occupancy of each at each site."""
    rng, design = np.random.default_rng(0), case.design(200, 8, 3)
    linear = np.outer(design.site_covs["elev"], rng.normal(0.8, 0.3, 8)) + rng.normal(0, 0.4, 8)
    psi = special.ndtr(linear + np.outer(rng.normal(size=200), LOADINGS))
    p = special.expit(rng.normal(0.7, 0.3, (8, 1)))
    y = rng.binomial(1, rng.binomial(1, psi)[..., None] * p, design.y.shape)
    return as_survey(as_table(design).assign(y=y.ravel())), psi


@pytest.mark.release
@short_run
def test_community_parameters_and_correlations_are_recovered(linked):
    survey, psi = linked
    model = je.community(survey, "~ elev", link="probit", factors=1)
    fit = model.sample(draws=400, warmup=300, chains=2, seed=0)
    truth = pd.Series([0, 0.8, 0.7, LOADINGS.std(), 0.4, 0.3, 0.3], model.labels)
    assert (abs(fit.coef - truth) < 3 * fit.se).all()
    assert fit.summary()["rhat"].max() < 1.05

    scaled, pairs = LOADINGS / np.hypot(LOADINGS, 1), ~np.eye(8, dtype=bool).ravel()
    found, true = fit.predict("correlation"), np.outer(scaled, scaled).ravel()
    assert (found["estimate"][~pairs] == 1).all()
    assert (abs(found["estimate"] - true) < 3.5 * found["se"])[pairs].all()
    assert np.corrcoef(found["estimate"][pairs], true[pairs])[0, 1] > 0.9

    # The fitted sites have their own scores, and new ones are typical.
    own = fit.predict("occupancy")["estimate"]
    new = fit.predict("occupancy", own.index.to_frame(False).join(survey.site_covs, on="site"))
    errors = [np.abs(each.to_numpy() - psi.T.ravel()).mean() for each in (own, new["estimate"])]
    assert errors[0] < 0.8 * errors[1]
    # Richness is averaged over the scores, which for the probit link has a closed form.
    (values, effects, nuisance), rows = fit._points, {"elev": -2}
    linear = values[:, :1] + effects[:, :8] - 2 * (values[:, 1:2] + effects[:, 8:16])
    spread = np.hypot(values[:, 3:4] * nuisance[:, -8:], 1)
    expected = special.ndtr(linear / spread).sum(1).mean()
    assert fit.predict("site_richness", rows)["estimate"].item() == pytest.approx(expected, 1e-4)
    assert fit.total("site_richness", rows)["estimate"].item() == pytest.approx(expected, 1e-4)
    with pytest.raises(je.DataError, match="cannot be averaged"):
        fit.predict("occupancy", groups="mean")
    assert fit.gof(100).loc["co-occurrence", "p_value"] > 0.05
    image = fit.plot("correlation").images[0].get_array()
    assert image.min() == pytest.approx(found["estimate"].min())
    plt.close("all")


def test_checks_notice_co_occurrence_that_the_model_lacks(linked):
    spec = je.community(linked[0], "~ elev", link="probit")._spec
    point, rng = Point(np.array([0, 0.6, 0.7, 0, 0, 0]), np.zeros(24)), np.random.default_rng(0)
    statistic, arguments = spec.family.statistics()["co-occurrence"], spec.arguments(point)
    simulated = [statistic(*arguments, spec.simulate(rng, point).data) for _ in range(100)]
    assert statistic(*arguments, spec.data) > max(simulated)


@pytest.mark.parametrize("options", [{"pool": 9}, {"factors": 1}])
def test_maximum_likelihood_refuses_what_it_cannot_integrate(linked, options):
    with pytest.raises(je.DataError, match="Use sample"):
        je.community(linked[0], **options).mle()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "cloglog"}, "'logit', 'probit'"),
        ({"pool": 3}, "fewer than the 4 species"),
        ({"factors": 4}, "from 0 to 3"),
        ({"occupancy": "~ elve"}, "Did you mean 'elev'"),
        ({"occupancy": "~ visit"}, "varies by visit"),
        ({"occupancy": "~ species"}, "varies by species already"),
        ({"detection": "~ (1|species)"}, "varies by species already"),
        ({"occupancy": "~ mass", "pool": 8}, "not known for the pool's unseen"),
        ({"occupancy": None}, "must be a formula"),
    ],
)
def test_bad_options(options, message):
    design = case.design(8, 4, 2)
    with pytest.raises(je.DataError, match=message):
        je.community(with_y(design, design.y + 1), **options)


def test_bad_surveys():
    with pytest.raises(je.DataError, match="at least two species"):
        je.community(long_survey(np.ones((3, 1, 2))))
    with pytest.raises(je.DataError, match="not 0 or 1"):
        je.community(long_survey(np.full((3, 2, 2), 2)))
    trees = je.Survey.from_totals([[1, 0], [0, 1]], 2, site_covs={"Species": ["oak", "ash"]})
    with pytest.raises(je.DataError, match="'Species' hides"):
        je.community(trees)
