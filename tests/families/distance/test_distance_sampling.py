import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import logsumexp

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from jaxeco.data.base import as_dataset, records_of
from jaxeco.families.distance import arrays
from jaxeco.runtime import hosts
from tests.cases import distance_sampling as case
from tests.families.distance.made_up import CERTAIN, lines, logliks, survey
from tests.quiet import quietly


def key(y, scale, shape):
    return -np.expm1(-((y / scale) ** -shape)) if shape else np.exp(-((y / scale) ** 2) / 2)


def strip(y, scale, shape, kind):
    """Hectares of effective area for each metre of distance, with one unit of effort."""
    return key(y, scale, shape) * (2 * np.pi * y if kind == "point" else 2000) / 1e4


def textbook(data, density, scales, shape, individuals=False):
    """Each sample's Poisson count, times the density or multinomial of its distances."""
    found, edges = [], records_of(data).cutpoints
    for i, scale in enumerate(scales):
        about = scale, shape, records_of(data).kind
        own, area = (
            records_of(data).sample == i,
            quad(strip, records_of(data).left, records_of(data).truncation, about)[0],
        )
        count = records_of(data).size[own].sum() if individuals else own.sum()
        found.append(stats.poisson.logpmf(count, density[i] * area * records_of(data).effort[i]))
        if edges is None:
            found[-1] += np.log(strip(records_of(data).distance[own], *about) / area).sum()
        elif own.any():
            bins = np.array(
                [quad(strip, *edges[j : j + 2], about)[0] for j in range(len(edges) - 1)]
            )
            found[-1] += stats.multinomial.logpmf(data.counts[i], own.sum(), bins / bins.sum())
    return np.array(found)


@pytest.mark.parametrize(
    ("kind", "shape", "column", "response", "options"),
    [
        ("line", None, "x", "detections", {"left": 4}),
        ("point", None, "z", "individuals", {"size": "size"}),
        ("point", 2.0, "x", "detections", {"left": 4}),
        ("line", 3.0, "z", "individuals", {"size": "size"}),
        ("line", 0.8, "z", "detections", {"cutpoints": [0, 10, 25, 60]}),
        ("point", None, "x", "individuals", {"cutpoints": [3, 10, 25, 60], "size": "size"}),
    ],
)
def test_likelihood_is_the_textbook_one(kind, shape, column, response, options):
    data = survey(kind, **options)
    formula = f"~ {column} + offset(0.1 * work)"
    name = "hazard" if shape else "half-normal"
    spec = je.distance_sampling(data, "~ x", formula, name, response)._spec
    covs, values = data.covs, [0.2, -0.4, 3.0, 0.3, *[shape] * bool(shape)]
    scales = np.exp(3 + 0.3 * covs[column] + 0.1 * covs["work"])
    density = np.exp(0.2 - 0.4 * covs["x"].to_numpy())
    wanted = textbook(data, density, scales, shape, response == "individuals")
    assert ("scale" in spec.observed.units) == (column == "z")
    np.testing.assert_allclose(logliks(spec, values), wanted, atol=1e-8)
    # The engine may take any of the samples, in any order and more than once.
    some = np.random.default_rng(0).integers(15, 40, size=40)
    np.testing.assert_allclose(logliks(spec.only(some), values), wanted[some], atol=1e-8)


def test_hosts_with_their_own_rows_share_no_distances(monkeypatch):
    data, values = survey(), [0.2, 3.0, 0.3, 2.5]
    wanted = logliks(je.distance_sampling(data, "~ 1", "~ z", "hazard")._spec, values)
    monkeypatch.setattr(hosts, "together", lambda value: [value])
    data = as_dataset(records_of(data).as_local())
    spec = je.distance_sampling(data, "~ 1", "~ z", "hazard")._spec
    assert list(spec.observed.shared) == ["log_width"]
    np.testing.assert_allclose(logliks(spec, values), wanted, atol=1e-10)


@pytest.fixture(scope="module")
def model():
    return case.model()


@pytest.fixture(scope="module")
def fit(model):
    return model.mle()


@pytest.mark.slow
def test_simulated_data_keep_the_shapes_of_the_program(fit):
    spec, rng = fit._spec, np.random.default_rng(0)
    room = len(spec.observed.shared["owner"])
    assert room < 1.6 * len(fit.data.distances)
    for _ in range(20):
        again = spec.with_data(spec.simulate(rng, fit._points.at(0)))
        assert len(again.observed.shared["owner"]) == room
    crowded = arrays.ragged_distances(spec.data, 8)
    assert np.count_nonzero(crowded["listed"]) == len(fit.data.distances)


@pytest.mark.slow
def test_predictions_and_latent_numbers(fit):
    assert (abs(fit.coef - pd.Series(case.TRUTH)) < 3 * fit.se).all()
    found = {name: fit.predict(name)["estimate"] for name in ("density", "scale", "effective_area")}
    areas = [quad(strip, 0, 120, (each, fit.coef["shape"], "point"))[0] for each in found["scale"]]
    covered = np.pi * 120**2 / 1e4
    np.testing.assert_allclose(found["effective_area"], areas, rtol=1e-8)
    np.testing.assert_allclose(fit.predict("detection")["estimate"] * covered, areas, rtol=1e-8)
    missed, latent = found["density"] * (covered - np.array(areas)), fit.latent()
    np.testing.assert_allclose(latent["estimate"], fit.data.counts + missed, rtol=1e-5)
    np.testing.assert_array_equal(
        latent["upper"], fit.data.counts + stats.poisson.ppf(0.975, missed)
    )
    rows = fit.predict("detection", {"cover": ["open", None]})
    assert rows.iloc[0].between(0, 1).all() and rows.iloc[1].isna().all()


@pytest.mark.parametrize(
    ("kind", "shape", "scale", "left"),
    [("point", 3.0, 20, 0), ("line", None, 25, 10), ("line", 0.7, 0.5, 0), ("point", None, 4, 12)],
)
def test_simulator_follows_the_density(kind, shape, scale, left):
    data, about = survey(kind, left=left), (scale, shape, kind)
    edges = left + (60 - left) * np.r_[0, np.geomspace(0.01, 1, 12)]
    areas = np.array([quad(strip, *edges[j : j + 2], about)[0] for j in range(12)])
    density = 20_000 / areas.sum() / records_of(data).effort.sum()
    coef = {"density[Intercept]": np.log(density), "detection[Intercept]": np.log(scale)}
    built = je.distance_sampling(data, key="hazard" if shape else "half-normal")
    new = built.simulate(coef | ({"shape": shape} if shape else {}))
    by_distance = np.histogram(new.distances, edges)[0], 20_000 * areas / areas.sum()
    for seen, mean in [by_distance, (new.counts, density * areas.sum() * records_of(data).effort)]:
        terms = ((seen - mean) ** 2 / mean)[mean > 5]
        assert stats.chi2.sf(terms.sum(), len(terms)) > 1e-3


def test_simulated_bins_and_groups():
    coef = {"density[Intercept]": 6.0, "detection[Intercept]": np.log(25)}
    areas = [quad(strip, *ends, (25, None, "line"))[0] for ends in [(0, 20), (20, 60)]]
    for options, response in [({}, "detections"), ({"size": "size"}, "individuals")]:
        data = survey(cutpoints=[0, 20, 60], **options)
        built = je.distance_sampling(data, response=response)
        seen = built._spec.family.response(records_of(built.simulate(coef))).values.sum(0)
        np.testing.assert_allclose(
            seen, np.exp(6) * records_of(data).effort.sum() * np.array(areas), rtol=0.02
        )


@pytest.mark.slow
def test_checks_accept_the_right_key_and_reject_a_wrong_one(model, fit):
    right = fit.gof(100)
    assert (right["p_value"] > 0.01).all() and 0.6 < right["c_hat"].iloc[0] < 1.5
    steep = model.simulate({**case.TRUTH, "shape": 12})
    wrong = je.distance_sampling(steep, "~ x", "~ cover").mle().gof(100)
    assert (wrong.loc[["binned chi-square", "Cramer-von Mises"], "p_value"] < 0.02).all()


@pytest.mark.slow
def test_plots_show_the_fitted_key_over_bars_of_the_same_area(fit):
    ax = fit.plot("detection", by="cover")
    grid, dense = ax.lines[1].get_data()
    wanted = key(grid[1:], np.exp(fit.coef["detection[Intercept]"]), fit.coef["shape"])
    np.testing.assert_allclose(dense[1:], wanted)
    bars = sum(b.get_height() * b.get_width() * (b.get_x() + b.get_width() / 2) for b in ax.patches)
    assert bars == pytest.approx(np.trapezoid(grid * ax.lines[0].get_ydata(), grid), rel=1e-3)
    grid, density = fit.plot("detection", show="distances", bins=8).lines[0].get_data()
    assert np.trapezoid(density, grid) == pytest.approx(1, rel=1e-3)
    observed, fitted = fit.plot("qq").lines[1].get_data()
    assert 0 < abs(observed - fitted).max() < 1.36 / np.sqrt(len(fitted))
    with pytest.raises(je.DataError, match="by='x' has"):
        fit.plot("detection", by="x")
    plt.close("all")


@pytest.mark.release
def test_jumps_between_keys_match_the_evidence():
    distances = [*np.random.default_rng(0).uniform(0, 30, 14), 33, 41]
    priors = {
        "density": dist.Normal(5, 2),
        "detection": dist.Normal(3.2, 0.5),
        "shape": dist.LogNormal(1.2, 0.5),
    }
    chosen = je.distance_sampling(lines(distances), key="hazard", priors=priors).select(
        switch="key"
    )
    z = np.linspace(-5, 5, 61)
    log_weight = stats.norm.logpdf(z) + np.log(z[1] - z[0])
    log_density, y = np.linspace(3, 8, 101), (np.arange(2000) + 0.5) / 40

    def evidence(shape):
        scale = np.exp(3.2 + 0.5 * z)[:, None]
        with np.errstate(over="ignore"):
            mean = np.exp(log_density) * key(y, scale, shape).mean(1, keepdims=True) * 0.1
        seen = np.log(key(np.array(distances), scale, shape)).sum(1, keepdims=True)
        prior = stats.norm.logpdf(log_density, 5, 2) + log_weight[:, None]
        return logsumexp(len(distances) * log_density - mean + seen + prior)

    hazard = logsumexp([evidence(shape) for shape in np.exp(1.2 + 0.5 * z)] + log_weight)
    wanted = 1 / (1 + np.exp(evidence(None) - hazard))
    assert 0.2 < wanted < 0.8
    assert chosen.inclusion["key"] == pytest.approx(wanted, abs=0.03)
    half_normal = chosen.given(key="half-normal")
    scale = np.exp(half_normal._points.values[:, 1])
    p = scale * np.sqrt(2 * np.pi) * (stats.norm.cdf(50 / scale) - 0.5) / 50
    assert half_normal.predict("detection")["estimate"].iloc[0] == pytest.approx(p.mean())


@pytest.mark.slow
def test_random_effects_in_the_scale_match_quadrature():
    data = survey(change=lambda table: table.assign(team=table["id"] % 5))
    model = je.distance_sampling(data, detection="~ (1|team)")
    held = {"density[Intercept]": -1.2, "detection_sd[team]": 0.4}
    fit, team = model.mle(held), data.covs["team"].to_numpy()
    plain, z = je.distance_sampling(data)._spec, np.linspace(-6, 6, 241)
    values = np.column_stack([np.full_like(z, -1.2), fit.coef["detection[Intercept]"] + 0.4 * z])
    by_team = evaluation.logliks(plain, Point(values)) @ (team[:, None] == np.arange(5))
    wanted = logsumexp(by_team, b=0.05 * stats.norm.pdf(z)[:, None], axis=0).sum()
    assert fit.loglik == pytest.approx(wanted, abs=1e-6)


def certain_density(data):
    return je.distance_sampling(data).mle(CERTAIN).predict("density")["estimate"].iloc[0]


@pytest.mark.slow
def test_units_empty_samples_and_edges():
    twenty = np.linspace(0, 50, 20)
    assert certain_density(lines(twenty, area_unit="ha")) == pytest.approx(2, rel=1e-5)
    assert certain_density(lines(twenty)) == pytest.approx(200, rel=1e-5)
    in_km = lines(twenty / 1000, truncation=0.05, distance_unit="km", effort=1000, effort_unit="m")
    assert certain_density(in_km) == pytest.approx(200, rel=1e-5)
    with pytest.warns(je.FitWarning, match="Overdispersion"):
        assert certain_density(lines([*twenty, None], [0] * 20 + [1])) == pytest.approx(
            100, rel=1e-5
        )
    assert certain_density(lines([0, 25, 50], cutpoints=[0, 25, 50])) == pytest.approx(30, rel=1e-5)


@pytest.mark.slow
def test_ring_left_by_truncation_and_a_point_distance_of_zero():
    table = pd.DataFrame({"id": 0, "distance": [0, 2, 9, 15]})
    ring = je.Transects(table, "point", "id", 15, left=2, area_unit="m2")
    fit = je.distance_sampling(ring).mle(CERTAIN)
    assert fit.predict("effective_area")["estimate"].iloc[0] == pytest.approx(694.29, abs=0.005)
    assert fit.predict("detection")["estimate"].iloc[0] == pytest.approx(1)
    assert fit.latent().iloc[0].tolist() == pytest.approx([3, 0, 3, 3], abs=1e-6)
    disc = je.Transects(table, "point", "id", 15, area_unit="m2")
    assert certain_density(disc) == pytest.approx(4 / (np.pi * 15**2), rel=1e-5)


def test_default_priors_follow_the_units():
    metres = survey("point")
    km = survey(
        "point",
        change=lambda table: table.assign(distance=table["distance"] / 1000),
        truncation=0.06,
        distance_unit="km",
        area_unit="km2",
    )
    centres = [
        je.distance_sampling(data)._spec.parameters.prior_arrays()[0].centre
        for data in (km, metres)
    ]
    np.testing.assert_allclose(2.5 * np.subtract(*centres), np.log([100, 1e-3]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Overdispersion:jaxeco.FitWarning")  # the counts are made up
def test_covariates_offsets_and_effort_in_new_data():
    def fitted(factor):
        data = survey(change=lambda table: table.assign(x=table["x"] * factor))
        return je.distance_sampling(data, "~ factor(z) + offset(log(work))", "~ scale(x) + I(x^2)")

    fit, wide = (quietly(fitted(k).mle) for k in (1, 1000))  # the offset is not the data's
    assert wide.loglik == pytest.approx(fit.loglik, abs=1e-6)
    row, areas = fit.data.covs.iloc[[7]], fit.predict("effective_area")
    np.testing.assert_allclose(wide.predict("effective_area"), areas, rtol=1e-4)
    for name in ("density", "effective_area"):
        own = fit.predict(name).iloc[[7]]
        np.testing.assert_allclose(fit.predict(name, row), own)
        np.testing.assert_allclose(fit.predict(name, row.assign(work=2 * row["work"])), 2 * own)
    with pytest.raises(je.DataError, match="needs the effort, 'work'"):
        fit.predict("effective_area", {"x": 0})
    with pytest.raises(je.DataError, match="not a positive effort"):
        fit.predict("effective_area", {"x": 0, "work": -1})


@pytest.mark.slow
@pytest.mark.parametrize("filler", [np.nan, np.inf, 1e30])
def test_an_unsurveyed_sample_adds_nothing_and_keeps_its_row(filler):
    def fitted(table):
        data = je.Transects.from_counts(table, ["a", "b"], [0, 20, 50], "line", effort=1)
        return je.distance_sampling(data, detection="~ x").mle()

    table = pd.DataFrame({"a": [5, 3, 6, 4], "b": [2, 1, 5, 1], "x": [0.0, 1, 2, 3]})
    fit = fitted(pd.concat([table, pd.DataFrame({"x": [filler]})], ignore_index=True))
    without = fitted(table)
    assert fit.loglik == pytest.approx(without.loglik)
    np.testing.assert_allclose(fit.summary(), without.summary(), rtol=1e-4)
    animals = 0.1 * fit.predict("density")["estimate"].iloc[-1]
    assert fit.latent()["estimate"].iloc[-1] == pytest.approx(animals, rel=1e-4)
    assert np.isnan(fit.simulate().counts[-1]).all() and np.isnan(fit.residuals().iloc[-1])
    assert len(fit.residuals(by="observation")) == 10
