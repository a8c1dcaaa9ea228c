"""Faults that other packages have had, in each of the families that take a plain survey."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxeco as je


class Kind(NamedTuple):
    build: object
    state: str
    inner: tuple = (4,)

    def model(self, y, x, w, state="~ x", **options):
        survey = je.Survey(y, site_covs={"x": x}, visit_covs={"w": w})
        return self.build(survey, **{self.state: state}, detection="~ w", **options)


KINDS = [
    Kind(je.occupancy, "occupancy"),
    Kind(je.dynamic_occupancy, "occupancy", (4, 3)),
    Kind(je.nmixture, "abundance"),
    Kind(je.royle_nichols, "abundance"),
    Kind(je.removal, "abundance"),
]
QUICK = (je.occupancy, je.nmixture)
CASES = [pytest.param(x, marks=() if x.build in QUICK else pytest.mark.slow) for x in KINDS]


@pytest.fixture(scope="module", params=CASES, ids=lambda kind: kind.build.__name__)
def case(request):
    """A family, data that lack every last visit and all of site 0, and their fit."""
    kind, rng = request.param, np.random.default_rng(3)
    x, w = rng.normal(size=120), rng.normal(size=(120, *kind.inner))
    y = np.zeros(w.shape)
    y[..., -1] = y[0] = np.nan
    empty = kind.model(y, x, w)
    y = empty.simulate(dict.fromkeys(empty.labels, 0.3), seed=2).y
    return kind, y, x, w, kind.model(y, x, w).mle()


def assert_same(fit, other):
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-8)
    np.testing.assert_allclose(fit.summary(), other.summary(), rtol=1e-5, atol=1e-6)


def test_a_gap_may_be_anywhere_in_a_history(case):
    kind, y, x, w, fit = case
    assert_same(kind.model(np.roll(y, 1, -1), x, np.roll(w, 1, -1)).mle(), fit)


@pytest.mark.parametrize("filler", [np.nan, np.inf, 1e30])
def test_filler_under_the_mask_changes_nothing(case, filler):
    kind, y, x, w, fit = case
    other = kind.model(y, x, np.where(np.isnan(y), filler, w)).mle()
    assert_same(other, fit)
    np.testing.assert_allclose(other.latent(), fit.latent(), rtol=1e-6)


def test_an_unsurveyed_site_adds_nothing_and_keeps_its_row(case):
    kind, y, x, w, fit = case
    assert_same(kind.model(y[1:], x[1:], w[1:]).mle(), fit)
    assert len(fit.residuals(simulations=20)) == len(fit.predict(kind.state)) == 120
    assert fit.latent()["estimate"].iloc[0] == pytest.approx(
        fit.predict(kind.state)["estimate"].iloc[0], rel=1e-5
    )


def test_a_state_whose_covariate_is_missing_is_not_made_up(case):
    kind, y, x, w, _ = case
    fit = kind.model(y, np.r_[np.nan, x[1:]], w).mle()
    for table in (fit.latent(), fit.predict(kind.state)):
        assert table.iloc[0].isna().all()
        assert (
            table.drop(index=0, level=0 if table.index.nlevels > 1 else None).notna().all(axis=None)
        )


def test_a_missing_covariate_is_named_or_dropped(case):
    kind, y, x, w, _ = case
    holed = np.where(np.arange(120) == 7, np.nan, x)
    with pytest.raises(je.DataError, match=r"'x' is missing at site 7\b.*missing=\"drop\""):
        kind.model(y, holed, w)
    with pytest.warns(je.FitWarning, match=f"Dropped {np.isfinite(y[7]).sum()} observation"):
        dropped = kind.model(y, holed, w, missing="drop")
    without = y.copy()
    without[7] = np.nan
    assert_same(dropped.mle(), kind.model(without, x, w).mle())


def test_the_units_of_a_covariate_do_not_matter(case):
    kind, y, x, w, fit = case
    other = kind.model(y, 1000 * x + 5e6, w / 1000).mle()
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-7)
    for part in (kind.state, "detection"):
        np.testing.assert_allclose(other.predict(part), fit.predict(part), rtol=1e-5)


def test_transforms_are_stored(case):
    kind, y, x, w, _ = case
    fit = kind.model(y, x, w, "~ scale(x) + I(scale(x)^2)").mle()
    np.testing.assert_allclose(
        fit.predict(kind.state, {"x": x[5]}), fit.predict(kind.state).iloc[[5]]
    )


def test_levels_are_matched_by_label(case):
    kind, y, x, w, _ = case
    habitat = np.where(x > 0, "wood", "heath")
    fit = kind.model(y, habitat, w).mle()
    fitted = fit.predict(kind.state).groupby(habitat).first()
    reversed_ = pd.Categorical(["wood", "heath"], categories=["wood", "heath"])
    np.testing.assert_allclose(
        fit.predict(kind.state, {"x": reversed_}), fitted.loc[["wood", "heath"]]
    )
    np.testing.assert_allclose(fit.predict(kind.state, {"x": ["wood"]}), fitted.loc[["wood"]])
    with pytest.raises(je.DataError, match="'marsh' at row 0, a level"):
        fit.predict(kind.state, {"x": ["marsh"]})


def test_covariate_rows_are_matched_by_id(case):
    kind, y, x, w, fit = case
    ids = pd.Index([f"s{i}" for i in range(120)])
    table = pd.DataFrame(y.reshape(120, -1), index=ids)
    if y.ndim == 2:
        shuffled = pd.DataFrame({"x": x}, index=ids).sample(frac=1, random_state=0)
        survey = je.Survey(table, site_covs=shuffled, visit_covs={"w": w})
    else:
        cells = pd.MultiIndex.from_product([ids, range(4), range(3)], names=["id", "year", "j"])
        long = pd.DataFrame(
            {"y": y.ravel(), "w": w.ravel(), "x": x.repeat(12)}, cells
        ).reset_index()
        survey = je.Survey.from_long(
            long.sample(frac=1, random_state=0), y="y", site="id", season="year", visit="j"
        )
    assert_same(kind.build(survey, **{kind.state: "~ x"}, detection="~ w").mle(), fit)


def test_all_zeros_have_no_tidy_standard_error(case):
    kind, y, x, w, _ = case
    with pytest.warns(je.FitWarning, match=rf"not identified.*{kind.state}\[Intercept\]"):
        fit = kind.model(0 * y, x, w).mle()
    assert fit.se.isna().all()


def test_one_visit_is_not_identified(case):
    kind, y, *_ = case
    y = y.copy()
    y.reshape(120, -1)[:, 1:] = np.nan
    if y.ndim == 3:
        with pytest.raises(je.DataError, match="colonization"):
            kind.build(je.Survey(y))
        return
    with pytest.warns(je.FitWarning, match=r"not identified.*detection\[Intercept\]"):
        assert kind.build(je.Survey(y)).mle().se.isna().all()


def test_bad_options_are_refused(case):
    kind, y, x, w, _ = case
    with pytest.raises(je.DataError, match=r"I\(2 \* x\)\] is not identified.*collinear"):
        kind.model(y, x, w, "~ x + I(2 * x)")
    with pytest.raises(je.DataError, match="Did you mean 'detection'"):
        kind.model(y, x, w, priors={"detecton": None})
    with pytest.raises(TypeError, match="key"):
        kind.model(y, x, w, key="hazard")
    with pytest.raises(je.DataError, match="'w' varies by visit"):
        kind.model(y, x, w, "~ w")
    with pytest.raises(je.DataError, match=r"takes a jaxeco\.Survey"):
        kind.build(y)


def test_fits_of_different_rows_are_not_ranked(case):
    kind, y, x, w, fit = case
    with pytest.raises(je.DataError, match="different data"):
        je.rank([fit, kind.model(y[:-1], x[:-1], w[:-1]).mle()])


@pytest.mark.parametrize("build", [je.occupancy, je.royle_nichols])
def test_a_count_is_not_a_detection(build):
    with pytest.raises(je.DataError, match="site 1, visit 2"):
        build(je.Survey([[0, 1], [0, 2]]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[2:], ids=lambda kind: kind.build.__name__)
def test_an_offset_scales_abundance(kind):
    rng = np.random.default_rng(0)
    area, w = rng.uniform(1, 3, 120), rng.normal(size=(120, 4))
    empty = kind.model(0 * w, area, w, "~ offset(log(x))")
    fit = kind.model(
        empty.simulate(dict.fromkeys(empty.labels, -0.3)).y, area, w, "~ offset(log(x))"
    ).mle()
    single, double = fit.predict("abundance", {"x": [1.5, 3.0]}).to_numpy()
    np.testing.assert_allclose(double, 2 * single)
    assert abs(fit.coef.iloc[0] + 0.3) < 4 * fit.se.iloc[0]


SIMULATORS = {
    "occupancy": (je.occupancy, {"link": "cloglog"}, (3,)),
    "probit": (je.occupancy, {"link": "probit"}, (3,)),
    "dynamic": (je.dynamic_occupancy, {}, (3, 2)),
    "poisson": (je.nmixture, {}, (2,)),
    "zip": (je.nmixture, {"mixture": "zip"}, (2,)),
    "negbin-betabinomial": (je.nmixture, {"mixture": "negbin", "counts": "betabinomial"}, (2,)),
    "royle_nichols": (je.royle_nichols, {}, (3,)),
    "removal": (je.removal, {}, (2,)),
}


@pytest.mark.parametrize("name", SIMULATORS)
def test_the_simulator_follows_the_density(name):
    from jaxeco.core.evaluation import logliks
    from jaxeco.core.specification import Point

    (build, options, inner), sites = SIMULATORS[name], 40_000
    model = build(je.Survey(np.zeros((sites, *inner))), detection="~ visit", **options)
    values = np.linspace(-0.4, 0.6, len(model.labels))
    y = model.simulate(dict(zip(model.labels, values, strict=True)), seed=0).y
    histories, counts = np.unique(y, axis=0, return_counts=True)
    each = build(je.Survey(histories), detection="~ visit", **options)
    expected = sites * np.exp(logliks(each._spec, Point(values[None]))[0])
    common = expected > 10
    observed, expected = (np.r_[v[common], sites - v[common].sum()] for v in (counts, expected))
    statistic = ((observed - expected) ** 2 / np.maximum(expected, 1)).sum()
    assert stats.chi2.sf(statistic, common.sum()) > 1e-4


def test_simulating_with_the_seed_of_the_covariates_does_not_tie_them_to_the_states():
    x = np.random.default_rng(1).uniform(size=2000)
    model = je.occupancy(je.Survey(np.zeros((2000, 1)), site_covs={"x": x}))
    y = model.simulate({"occupancy[Intercept]": 0, "detection[Intercept]": 30}, seed=1).y
    assert abs(np.corrcoef(x, y[:, 0])[0, 1]) < 4 / 2000**0.5


def at(model, *values):
    return model.mle(fixed=dict(zip(model.labels, values, strict=True)))


@pytest.mark.slow
def test_occupancy_by_hand():
    fit = at(je.occupancy(je.Survey([[0, 0], [0, 1]])), 0, 0)
    np.testing.assert_allclose(fit.latent()["estimate"], [0.2, 1])
    assert at(je.occupancy(je.Survey(np.ones((1, 2000)))), 0, 0).loglik == pytest.approx(
        -1386.9875, abs=1e-4
    )


def test_an_unsurveyed_season_by_hand():
    fit = at(
        je.dynamic_occupancy(je.Survey([[[np.nan], [1]]])), *special.logit([0.2, 0.3, 0.9, 0.5])
    )
    assert np.exp(fit.loglik) == pytest.approx(0.21)
    np.testing.assert_allclose(fit.latent()["estimate"], [0.2 * 0.9 * 0.5 / 0.21, 1])


@pytest.mark.slow
def test_abundance_by_hand():
    survey, values = je.Survey([[10, 12, 9]]), (np.log(200), special.logit(0.05))
    fit, n = at(je.nmixture(survey), *values), np.arange(12, 600)
    assert fit.loglik == pytest.approx(-6.520218, abs=1e-6)
    joint = stats.poisson.pmf(n, 200) * stats.binom.pmf(survey.y.T, n, 0.05).prod(0)
    exact = stats.rv_discrete(values=(n, joint / joint.sum()))
    np.testing.assert_allclose(
        fit.latent().iloc[0], [exact.mean(), exact.std(), *exact.interval(0.95)], rtol=1e-5
    )
    with pytest.warns(je.FitWarning, match="max_n=112 cuts off 100.00%"):
        assert at(je.nmixture(survey, max_n=112), *values).loglik == pytest.approx(-37.2, abs=0.05)
    with pytest.raises(je.DataError, match="below the count of 12"):
        je.nmixture(survey, max_n=11)
    huge = at(je.nmixture(je.Survey([[5, np.nan, np.nan]])), np.log(5000), special.logit(0.001))
    assert huge.loglik == pytest.approx(-1.740302, abs=1e-6)
    assert huge.latent()["estimate"].iloc[0] == pytest.approx(5 + 5000 * 0.999, rel=1e-6)


@pytest.mark.slow
def test_zero_inflation_enters_the_state_and_its_prediction():
    fit = at(je.nmixture(je.Survey([[np.nan, np.nan], [0, 0]]), mixture="zip"), np.log(4), 0, 0.25)
    assert fit.predict("abundance")["estimate"].iloc[0] == pytest.approx(3)
    present = 0.75 * np.exp(-3)
    np.testing.assert_allclose(fit.latent()["estimate"], [3, present / (present + 0.25)], rtol=1e-6)


def test_mackenzie_bailey_matches_a_listing_of_every_history():
    rng = np.random.default_rng(1)
    y = (rng.uniform(size=(40, 3)) < 0.3) * np.where(np.arange(40)[:, None] < [0, 0, 15], np.nan, 1)
    psi, p = 0.7, 0.4
    exact = 0
    for rows in (y[:15, :2], y[15:]):
        for history in itertools.product([0, 1], repeat=rows.shape[1]):
            chance = psi * np.prod(np.where(history, p, 1 - p)) + (1 - psi) * (not any(history))
            exact += ((rows == history).all(1).sum() - len(rows) * chance) ** 2 / (
                len(rows) * chance
            )
    fit = at(je.occupancy(je.Survey(y)), *special.logit([psi, p]))
    assert fit.gof(2)["observed"].iloc[0] == pytest.approx(exact)
