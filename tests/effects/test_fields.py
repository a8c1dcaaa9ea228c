import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import jaxeco as je
from jaxeco.effects.spatial.covariance import Waves
from tests.effects.known import conditional, counted
from tests.quiet import quietly

KERNELS = {
    "exponential": lambda d: np.exp(-d),
    "matern32": lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
}


def simulated(sites, kernel="exponential", length=2.0):
    rng = np.random.default_rng(sites)
    places = rng.uniform(size=(sites, 2)) * [10, 7]
    root = np.linalg.cholesky(
        KERNELS[kernel](cdist(places, places) / length) + 1e-9 * np.eye(sites)
    )
    y = rng.poisson(np.exp(2 + 0.6 * root @ rng.normal(size=sites)))
    return y, places, {"east": places[:, 0], "north": places[:, 1]}


def prior_covariance(model, theta):
    spec = model._spec
    effects = spec.effects[0].effect.transform(np.array(theta), np.eye(spec.effect_count))
    eta = spec.predictors["abundance"].values(np.zeros((len(effects), 1)), effects)
    return eta.T @ eta


@pytest.mark.parametrize("kernel", KERNELS)
def test_both_kinds_of_field_have_the_kernels_covariance(kernel):
    y, places, columns = simulated(60)
    exact = counted(y, f"~ gp(east, north, kernel='{kernel}')", **columns)
    grid = counted(y, f"~ gp(east, north, kernel='{kernel}', cells=25)", **columns)
    for length in (1e-4, 0.07, 0.9, 2.3, 60):
        expected = 4 * KERNELS[kernel](cdist(places, places) / length)
        np.testing.assert_allclose(prior_covariance(exact, [2, length]), expected, atol=4e-3)
        if length < 0.6:  # a cell and a half, below which a fit warns
            continue
        error = (prior_covariance(grid, [2, length]) - expected) / 4
        assert np.sqrt((error**2).mean()) < 0.02
        assert abs(np.diag(error).mean()) < 0.02


@pytest.mark.parametrize("kernel", KERNELS)
def test_waves_have_the_kernels_covariance(kernel):
    places = simulated(30)[1]
    fields = Waves.draw(kernel, np.full(1000, 3.0), 0).at(places)
    expected = KERNELS[kernel](cdist(places, places) / 3)
    np.testing.assert_allclose(fields.T @ fields / 1000, expected, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("sites", "kernel"), [(80, "matern32"), (220, "exponential")])
def test_a_fit_and_its_kriging_match_a_dense_computation(sites, kernel, tmp_path):
    """The larger is fitted by sparse algebra."""
    y, places, columns = simulated(sites, kernel)
    with pytest.warns(je.FitWarning, match=r"Little replication: abundance.gp.*Use sample"):
        fit = counted(y, f"~ gp(east, north, kernel='{kernel}')", **columns).mle()
    new = np.array([[1, 1], [1.1, 1], [5, 3], [11, 8], [14, 3], places[0]])

    def dense(values):
        every = np.vstack([new, places])
        whole = values[1] ** 2 * KERNELS[kernel](cdist(every, every) / values[2])
        pull, precision, loglik = conditional(y, values[0], whole[6:, 6:])
        across = whole[:6, 6:]
        return loglik, values[0] + across @ pull, whole[:6, :6] - across @ precision @ across.T

    best, steps = fit.coef.to_numpy(), 1e-4 * np.diag(fit.se)
    loglik, mean, given = dense(best)
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    sides = [(dense(best + each), dense(best - each)) for each in steps]
    assert max(abs(a[0] - b[0]) / 2e-4 for a, b in sides) < 0.05, "the slope, per standard error"
    slopes = np.array([a[1] - b[1] for a, b in sides]).T / (2 * np.diag(steps))
    whole = (given + slopes @ fit.vcov.to_numpy() @ slopes.T) * np.exp(np.add.outer(mean, mean))
    fit.save(tmp_path / "fit.nc")
    fit, rows = je.load(tmp_path / "fit.nc"), pd.DataFrame(new, columns=list(columns))
    table = fit.predict("abundance", rows)
    np.testing.assert_allclose(table["estimate"], np.exp(mean), rtol=5e-3)
    np.testing.assert_allclose(table["se"], np.sqrt(np.diag(whole)), rtol=0.06)
    np.testing.assert_allclose(fit.total("abundance", rows[4:5]), table[4:5], rtol=0.02)
    own = fit.predict("abundance").iloc[0]
    np.testing.assert_allclose(own, table.iloc[-1], rtol=1e-4)


@pytest.mark.slow
def test_a_total_has_the_peaks_between_the_places():
    """Against importance sampling, with the parameters held."""
    y, places, columns = simulated(80, "matern32")
    y, model = y // 3, counted(y // 3, "~ gp(east, north, kernel='matern32')", **columns)
    fit = model.mle(dict(zip(model.labels, [0.5, 0.8, 0.6], strict=True)))
    new = np.stack(np.meshgrid(np.linspace(0, 10, 20), np.linspace(0, 7, 15)), -1).reshape(-1, 2)
    own, across, among = (
        0.8**2 * KERNELS["matern32"](cdist(*pair) / 0.6)
        for pair in [(places, places), (new, places), (new, new)]
    )
    rng, (pull, precision, _) = np.random.default_rng(0), conditional(y, 0.5, own)
    moves = rng.multivariate_normal(0 * y, own - own @ precision @ own, 10_000)
    moves, mode = np.vstack([moves, -moves]), own @ pull
    weights = np.exp(-(np.expm1(moves) - moves - moves**2 / 2) @ np.exp(0.5 + mode))
    kriging = np.linalg.solve(own, across.T)
    rest = rng.multivariate_normal(0 * new[:, 0], among - across @ kriging, len(moves))
    totals = np.exp(0.5 + (mode + moves) @ kriging + rest).sum(1)
    exact = np.quantile(totals, [0.5, 0.025, 0.975], weights=weights, method="inverted_cdf")
    total = fit.total("abundance", pd.DataFrame(new, columns=list(columns))).iloc[0]
    np.testing.assert_allclose(total[["estimate", "lower", "upper"]], exact, rtol=0.02)


@pytest.mark.slow
def test_a_grid_is_close_to_the_exact_field_and_warns_if_it_is_too_coarse():
    y, _, columns = simulated(220)
    models = (counted(y, f"~ gp(east, north{x})", **columns) for x in ("", ", cells=22"))
    exact, grid = (quietly(each.mle) for each in models)
    for fit in (exact, grid):
        assert [each.split(":")[0] for each in fit.warnings] == ["Little replication"]
    np.testing.assert_allclose((grid.coef - exact.coef) / exact.se, 0, atol=0.5)
    rng = np.random.default_rng(0)
    new = {"east": rng.uniform(-4, 14, 200), "north": rng.uniform(0, 7, 200)}
    ours, theirs = (each.predict("abundance", new) for each in (grid, exact))
    assert ((ours["estimate"] - theirs["estimate"]) / theirs["se"]).std() < 0.25
    assert np.log(ours["se"] / theirs["se"]).abs().mean() < 0.12
    coarse = counted(y, "~ gp(east, north, cells=4)", **columns)
    with (
        pytest.warns(je.FitWarning, match="Little replication"),
        pytest.warns(je.FitWarning, match="too short for the field's grid.*cells="),
    ):
        coarse.mle({"abundance_range[gp(east, north)]": 2})


@pytest.mark.release
def test_a_varying_slope_is_sampled_checked_selected_and_mapped(tmp_path):
    rng, (_, places, columns) = np.random.default_rng(0), simulated(70)
    x, slope = rng.normal(size=70), 0.7 * np.sin(places[:, 0] / 2)
    formula = "~ x + gp(east, north, by=x, kernel='matern32')"
    model = counted(rng.poisson(np.exp(2 + slope * x)), formula, x=x, **columns)
    fit = quietly(model.sample, draws=400, chains=2)
    effects = fit.random_effects(plus_mean=True)
    order = np.lexsort(places.T[::-1])
    assert (abs(effects["estimate"] - slope[order]) < 3.5 * effects["se"]).all()
    assert np.corrcoef(effects["estimate"], slope[order])[0, 1] > 0.95
    assert 0.02 < fit.gof(100)["p_value"].iloc[0] < 0.98
    assert quietly(fit.loo).elpd < 0
    assert fit.simulate().y.shape == (70, 1)
    fit.save(tmp_path / "fit.nc")

    raster = xr.Dataset(
        {"x": (("north", "east"), np.ones((8, 11)))}, {"east": np.arange(11), "north": np.arange(8)}
    )
    raster["x"][2, 3] = np.nan
    mapped = je.load(tmp_path / "fit.nc").predict("abundance", raster)
    assert mapped["estimate"].dims == ("north", "east")
    assert mapped["se"].isnull().equals(raster["x"].isnull())
    one = fit.predict("abundance", {"east": 4, "north": 5, "x": 1}).iloc[0]
    np.testing.assert_allclose(mapped.sel(east=4, north=5).to_array(), one)
    image = fit.plot("map", "abundance", raster).axes[0].images[0]
    np.testing.assert_allclose(image.get_array().filled(np.nan), mapped["estimate"])
    assert len(fit.plot("map").axes[1].collections[0].get_offsets()) == 70
    plt.close("all")
    assert len(quietly(model.select, draws=50, warmup=50, chains=1).inclusion) == 1


def test_repeated_missing_and_geographic_coordinates():
    y, places, columns = simulated(20)
    twice = {name: np.tile(each, 2) for name, each in columns.items()}
    assert counted(np.tile(y, 2), "~ gp(east, north)", **twice)._spec.effect_count == 20
    blank = {**columns, "east": np.r_[np.nan, places[1:, 0]]}
    with pytest.raises(je.DataError, match="'east' is missing at site 0"):
        counted(y, "~ gp(east, north)", **blank)
    for filler in (np.nan, 1e30):
        unsurveyed = {**columns, "east": np.r_[filler, places[1:, 0]]}
        assert counted([np.nan, *y[1:]], "~ gp(east, north)", **unsurveyed)._spec.effect_count == 19
    with pytest.warns(je.FitWarning, match="look like degrees.*Project"):
        counted(y, "~ gp(x, y2)", x=places[:, 0] / 3 + 6, y2=places[:, 1] / 4 + 46)
    with pytest.warns(je.FitWarning, match="look like degrees"):
        counted(y, "~ gp(lon, lat)", lon=places[:, 0], lat=places[:, 1])


@pytest.mark.parametrize("sites", [50, 3000])
def test_a_fields_worth_in_independent_values(sites):
    places = np.random.default_rng(0).uniform(size=(sites, 2))
    model = counted(np.ones(sites, int), "~ gp(a, b)", a=500 * places[:, 0], b=500 * places[:, 1])
    found = model._spec.effects[0].effect.replicates(np.array([2.0, 50.0]))
    assert found == pytest.approx(1 / np.exp(-10 * cdist(places, places)).mean(), rel=0.02)


def test_default_priors_follow_the_units():
    y, _, columns = simulated(20)
    in_km, in_m = (
        counted(y, "~ gp(east, north)", **{k: size * x for k, x in columns.items()})._spec
        for size in (1, 1000)
    )
    np.testing.assert_allclose(in_m.parameters.start / in_km.parameters.start, [1, 1, 1000])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ gp(east)", "two columns"),
        ("~ gp(east, north, kernel='matern')", "Did you mean 'matern32'"),
        ("~ gp(east, north, cells=1000)", "from 4 to 250"),
        ("~ gp(east, north, scale=2)", "no option scale=. It takes kernel"),
        ("~ gp(east, factor(north))", "one column of numbers"),
        ("~ gp(I(east > 5), I(north > 3))", "4 distinct places"),
    ],
)
def test_refusals(formula, message):
    y, _, columns = simulated(20)
    with pytest.raises(je.DataError, match=message):
        counted(y, formula, **columns)
