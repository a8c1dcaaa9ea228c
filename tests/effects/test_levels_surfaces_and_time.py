"""by= factors, `s(east, north)` and `time=`, against their dense covariances."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

import jaxeco as je
from jaxeco.core.specification import Point
from jaxeco.results.prediction.newdata import as_cells
from jaxeco.results.prediction.predictand import request
from tests import monitoring
from tests.effects import known

RNG = np.random.default_rng(5)
PLACES = RNG.uniform(0, 1000, (12, 2))
ROWS = pd.DataFrame(np.tile(PLACES, (4, 1)), columns=["east", "north"]).assign(
    t=np.repeat([2000, 2001, 2003, 2004], 12), f=np.resize([*"ab"], 48), x=RNG.normal(size=48)
)
Y = RNG.poisson(
    np.exp(1 + np.sin(ROWS["east"] / 200 + ROWS["t"] / 2) + (ROWS["f"] == "a") * ROWS["x"] ** 2 / 3)
)


def model(formula, rows=ROWS, y=Y):
    return je.counts(je.Survey(y[:, None], rows), formula)


def covariance(formula, theta):
    """Of what the one effect adds to the rows."""
    spec = model(formula)._spec
    values = np.r_[np.zeros(spec.parameters.size - len(theta)), theta]
    values = np.tile(values, (spec.effect_count, 1))
    effects = spec.effects_from(values, np.eye(spec.effect_count))
    root = spec.arguments(Point(values, effects))[0]["abundance"]
    return root.T @ root


def in_space_and_time(one, other, sd=0.8, length=300, rho=0.6):
    apart = cdist(one[["east", "north"]], other[["east", "north"]])
    return sd**2 * np.exp(-apart / length) * rho ** cdist(one[["t"]], other[["t"]])


SAME = ROWS["f"].to_numpy()[:, None] == ROWS["f"].to_numpy()


@pytest.mark.parametrize(
    ("call", "theta"),
    [
        ("rw(t", [0.5]),
        ("ar1(t", [0.5, -0.4]),
        ("s(x", [0.7]),
        ("s(east, north, k=8", [0.7]),
        ("gp(east, north", [0.8, 300]),
        ("gp(east, north, cells=6, time=t", [0.8, 300, 0.6]),
    ],
)
def test_each_level_has_an_independent_copy(call, theta):
    one, each = covariance(f"~ {call})", theta), covariance(f"~ {call}, by=f)", theta)
    np.testing.assert_allclose(each, one * SAME, atol=1e-12)
    transform = model(f"~ {call}, by=f)")._spec.effects[0].effect.transform
    mixes = transform(np.array(theta, float), np.eye(transform.size)) != 0
    ties = transform.ties()
    assert not (mixes & (ties[:, None] != ties)).any()


@pytest.mark.parametrize("rho", [0.6, 0.0, -0.9])
def test_a_field_in_time_is_separable(rho):
    found = covariance("~ gp(east, north, time=t)", [0.8, 300, rho])
    np.testing.assert_allclose(found, in_space_and_time(ROWS, ROWS, rho=rho), atol=1e-3)
    grid = covariance("~ gp(east, north, cells=6)", [0.8, 300]) * rho ** cdist(*[ROWS[["t"]]] * 2)
    found = covariance("~ gp(east, north, cells=6, time=t)", [0.8, 300, rho])
    np.testing.assert_allclose(found, grid, atol=1e-8)


def test_labels():
    name = "gp(east, north, time=t)"
    assert model(f"~ {name}").labels[1:] == [
        f"abundance_{x}[{name}]" for x in ("sd", "range", "rho")
    ]
    lines = [x[10:-1] for x in model("~ s(x, by=f)").labels[:-1]]
    assert lines == ["Intercept", "x", "f[T.b]", "x:f[T.b]"]
    assert model("~ s(x, by=f) + (1 + x || f)").labels[2] == "abundance_sd[s(x, by=f)]"
    assert model("~ s(east, north)").labels[1:3] == ["abundance[east]", "abundance[north]"]


@pytest.mark.parametrize("by", ["", ", by=f"])
def test_new_places_and_times_are_kriged(by):
    spec = model(f"~ 0 + gp(east, north, time=t{by})")._spec
    new = pd.DataFrame(
        {"east": [500, 500, 520, *PLACES[:2, 0]], "north": [400, 400, 400, *PLACES[:2, 1]]}
    )
    new = new.assign(t=[2001, 2002, 2006, 2006, 1998], f=[*"aabab"])
    values, count = np.array([0.8, 300, 0.6]), 4000
    b = spec.effects_from(values, np.random.default_rng(0).normal(size=spec.effect_count))
    points = Point(np.tile(values, (count, 1)), np.tile(b, (count, 1)))
    asked = request(spec, "abundance", as_cells(new), None)
    places = np.unique(PLACES, axis=0)
    levels = pd.DataFrame(np.tile(places, (5, 1)), columns=["east", "north"])
    levels["t"] = np.repeat(range(2000, 2005), 12)
    weights = np.linalg.solve(in_space_and_time(levels, levels), in_space_and_time(levels, new))
    copy = (new["f"] == "b").to_numpy(int) * bool(by)
    mean = (weights.T * b.reshape(-1, 60)[copy]).sum(1)
    left = in_space_and_time(new, new) - in_space_and_time(new, levels) @ weights
    np.testing.assert_allclose(asked.predictors(points.at(0))["abundance"][0], mean, atol=1e-6)
    drawn = asked.predictors(points)["abundance"][:, 0]
    np.testing.assert_allclose(drawn.mean(0), mean, atol=0.05)
    np.testing.assert_allclose(np.cov(drawn.T), left * (copy[:, None] == copy), atol=0.05)


def test_a_surface_is_the_thin_plate_spline_through_its_knots():
    spec = model("~ s(east, north, k=12)")._spec
    b, new = (
        np.random.default_rng(0).normal(size=12),
        np.random.default_rng(1).uniform(-200, 1200, (9, 2)),
    )

    def surface(places):
        asked = request(
            spec, "abundance", as_cells(dict(zip(("east", "north"), places.T, strict=True))), None
        )
        return asked.predictors(Point(np.array([0, 0, 0, 1.0]), b))["abundance"][0]

    # With as many knots as places, the knots are the places.
    np.testing.assert_allclose(np.sort(surface(PLACES)), np.sort(b), atol=1e-9)
    np.testing.assert_allclose(surface(new), RBFInterpolator(PLACES, surface(PLACES))(new), 1e-7)
    plane, apart = (
        np.c_[np.ones(48), ROWS[["east", "north"]]],
        cdist(*[ROWS[["east", "north"]]] * 2),
    )
    rest = np.eye(48) - plane @ np.linalg.pinv(plane)
    exact = rest @ (apart**2 * np.log(apart + (apart == 0))) @ rest
    found = covariance("~ s(east, north, k=12)", [0.7])
    np.testing.assert_allclose(found, 0.49 * exact / np.diag(exact).mean(), atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")  # the data are few
@pytest.mark.parametrize(
    "formula", ["~ gp(east, north, time=t)", "~ ar1(t, by=f)", "~ s(east, north)"]
)
def test_maximum_likelihood_is_dense_laplace(formula, tmp_path):
    fit = model(formula).mle(nodes=1)
    spec, count = fit._spec, len(fit._spec.parameters.hyperparameters)
    mean = spec.arguments(Point(fit.coef.to_numpy(), np.zeros(spec.effect_count)))[0]["abundance"]
    exact = known.conditional(Y, mean, covariance(formula, fit.coef.to_numpy()[-count:]))[2]
    assert fit.converged
    assert fit.loglik == pytest.approx(exact, abs=1e-5)
    fit.save(tmp_path / "fit.nc")
    new = ROWS[:3].assign(east=[1, 2, 3], t=[2001, 2004, 2005])
    tables = (each.predict("abundance", new) for each in (fit, je.load(tmp_path / "fit.nc")))
    pd.testing.assert_frame_equal(*tables)


def test_a_community_keeps_its_species_lines_random():
    table = pd.concat([ROWS.assign(site=range(48), bird=x, y=Y) for x in "uvw"])
    survey = je.Survey.from_long(table, "y", "site", species="bird")
    labels = je.community(survey, model="counts", abundance="~ s(x, by=species)").labels
    terms = ["s(x, by=species)", "species", "x|species"]
    assert labels == [
        "abundance[Intercept]",
        "abundance[x]",
        *(f"abundance_sd[{x}]" for x in terms),
    ]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("~ rw(t, by=x)", r"by=factor\(x\)"),
        ("~ s(east, I(2 * east))", "east"),
        ("~ s(east, north, k=13)", "k"),
        ("~ gp(east, north, time=x)", "whole numbers"),
        ("~ rw(t, time=t)", "no option time="),
        ("~ rw(t, by=absent)", "absent"),
    ],
)
def test_refusals(formula, words):
    with pytest.raises(je.DataError, match=words):
        model(formula)


def test_a_level_that_was_not_fitted_is_refused():
    spec = model("~ rw(t, by=f)")._spec
    with pytest.raises(je.DataError, match="'c'"):
        request(spec, "abundance", as_cells({"t": [2001], "f": ["c"]}), None)


@pytest.mark.release
@pytest.mark.parametrize("mixture", ["negbin", "tweedie"])
def test_the_dolphins_totals(mixture, field_data):
    surface, grid = monitoring.dolphins(field_data, mixture)
    peer = monitoring.PEERS[f"dolphins_{mixture}"]
    total = surface.mle().total("density", grid, weights="area").iloc[0]
    assert abs(total["estimate"] - peer["total"]) < peer["se_total"] / 2
    # The peer takes the smoothness as known, so its CV can only be smaller.
    assert total["se"] / total["estimate"] > 0.95 * peer["se_total"] / peer["total"]
