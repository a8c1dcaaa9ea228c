"""Predictions go back into a GIS as their covariates came out of it."""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pytest
import rioxarray
import xarray as xr
from scipy.special import expit

import jaxeco as je
from tests import cases

VALUES = np.linspace(-1, 1, 12, dtype="float32").reshape(3, 4)


@pytest.fixture(scope="module")
def fit():
    usual = cases.model("occupancy").mle().data
    covariates = {"elev": np.random.default_rng(20).normal(size=120)}
    return je.occupancy(je.Survey(usual.y, covariates), "~ elev").mle()


def expected(fit, values):
    return expit(fit.coef["occupancy[Intercept]"] + fit.coef["occupancy[elev]"] * values)


@pytest.fixture(params=[-9999, -3.4e38])
def geotiff(request, tmp_path):
    axes = {"y": [2500.0, 1500, 500], "x": [500.0, 1500, 2500, 3500]}
    layer = xr.DataArray(VALUES.copy(), axes, ("y", "x"))
    layer[0, 1] = request.param
    layer.rio.write_nodata(request.param).rio.write_crs(32632).rio.to_raster(tmp_path / "elev.tif")
    return tmp_path / "elev.tif"


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("form", ["array", "dataset", "ranking", "draws"])
def test_the_way_from_a_geotiff_to_a_geotiff(fit, geotiff, masked, form, tmp_path):
    with rioxarray.open_rasterio(geotiff, masked=masked) as opened:
        layer = opened.load().rename("elev")
    if form == "dataset":  # whose own axes are in another order, and whose CRS is a variable
        own = xr.Dataset(coords={"x": layer.x, "y": layer.y}).assign(
            elev=layer.squeeze("band", drop=True)
        )
        surface = fit.predict("occupancy", own.reset_coords("spatial_ref"))["estimate"]
    elif form == "draws":
        surface = fit.predict_draws("occupancy", layer).median("draw")
    else:
        surface = (fit if form == "array" else je.rank([fit])).predict("occupancy", layer)[
            "estimate"
        ]
    surface.rio.to_raster(tmp_path / "psi.tif")
    right = expected(fit, VALUES.astype(float))
    right[0, 1] = np.nan
    with rioxarray.open_rasterio(tmp_path / "psi.tif") as written:
        np.testing.assert_allclose(written[0], right, rtol=1e-3 if form == "draws" else 1e-6)
        assert written.rio.crs.to_epsg() == 32632
        assert written.rio.transform() == layer.rio.transform()


def test_a_raster_needs_its_covariates_name(fit):
    with pytest.raises(je.DataError, match="name the DataArray"):
        fit.predict("occupancy", xr.DataArray(VALUES, dims=("y", "x")))
    table = xr.DataArray([[0.5], [1.0]], {"column": ["elev"]}, ("row", "column"))
    np.testing.assert_allclose(
        fit.predict("occupancy", table)["estimate"], expected(fit, table[:, 0])
    )


def plots():
    squares = geopandas.points_from_xy([0, 10, 0], [0, 0, 10], crs=32632).buffer(
        5, cap_style="square"
    )
    return geopandas.GeoDataFrame({"elev": [1, -1, 0.5], "x": 0}, ["c", "a", "b"], geometry=squares)


def test_a_geodataframe_keeps_its_geometry(fit):
    given = plots().rename_geometry("outline")
    table = fit.predict("occupancy", given)
    assert table.crs == given.crs
    assert table.geometry.equals(given.geometry)
    np.testing.assert_allclose(table["estimate"], expected(fit, given["elev"]))
    assert list(fit.predict("occupancy", given, by="x")) == ["estimate", "se", "lower", "upper"]
    image = fit.plot("map", "occupancy", given).axes[0].images[0].get_array()
    np.testing.assert_allclose(image.compressed(), table["estimate"])
    plt.close("all")


@pytest.mark.slow
def test_each_outcome_of_a_row_has_its_geometry():
    given = plots()
    table = cases.model("multistate_occupancy").mle().predict("occupancy", given)
    assert len(table) == 2 * len(given)
    assert table.geometry.values.geom_equals(
        given.geometry[table.index.get_level_values(0)].values
    ).all()


@pytest.mark.slow
def test_a_report_holds_a_map(fit, tmp_path):
    for name, newdata in (("plain", None), ("mapped", plots())):
        fit.report(tmp_path / name, newdata=newdata)
    plain, mapped = ((tmp_path / name).read_text() for name in ("plain", "mapped"))
    assert mapped.count("<img") == plain.count("<img") + 1
    with pytest.raises(je.DataError, match="coordinates"):
        fit.report(tmp_path / "lost", newdata={"elev": [0]})
