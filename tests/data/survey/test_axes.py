"""Named axes, selection along them, and the advice that leads there."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jaxeco as je
from jaxeco.data.base import as_dataset, records_of
from tests.records import round_trip

LABELS = {"site": list("pqrst"), "season": [2001, 2002, 2003], "species": ["owl", "jay"]}
AXES = (*LABELS, "visit")
Y = xr.DataArray(np.random.default_rng(0).poisson(1, (5, 3, 2, 4)).astype(float), LABELS, AXES)
Y[0, 0, :, 1:] = np.nan
WIND = (xr.zeros_like(Y) + np.arange(120).reshape(Y.shape)).isel(species=0, drop=True)
MASS = xr.DataArray([150, 500], {"species": ["jay", "owl"]})


def column(survey, name):
    cells = records_of(survey).cells.only(None)
    return cells.column(name, "test").to_numpy().reshape(cells.dims)


@pytest.mark.parametrize("order", list(itertools.permutations(AXES))[::5])
def test_axes_and_covariates_go_by_name(order):
    covs = {"wind": WIND.T.sortby("site", ascending=False), "mass": MASS}
    y = Y.transpose(*order)
    survey = je.Survey(y, {"elev": range(5)}, visit_covs=covs | {"twice": 2 * y.values})
    assert_array_equal(survey.y, Y)
    assert {axis: list(survey.labels[axis]) for axis in LABELS} == LABELS
    assert_array_equal(column(survey, "wind")[:, :, 1], WIND)
    assert_array_equal(column(survey, "twice"), 2 * Y)
    assert column(survey, "mass")[0, 0, :, 0].tolist() == [500, 150]


def test_fewer_axes_and_other_names():
    owls = Y.sel(species="owl", drop=True)
    assert_array_equal(je.Survey(owls.isel(season=1).T).y, owls[:, 1])
    assert_array_equal(je.Survey(owls.rename(site="pond", season="year").T).y, owls)
    assert_array_equal(je.Survey(xr.DataArray(owls.values)).y, owls)
    rain = xr.DataArray([7, 6], {"season": [2002, 2001]})
    survey = je.Survey(owls, pd.DataFrame({"elev": range(5)}), {"rain": rain})
    assert_array_equal(column(survey, "rain")[0, :, 0], [6, 7, np.nan])
    assert survey.site_covs["elev"].to_dict() == dict(zip("pqrst", range(5), strict=True))
    with pytest.warns(je.FitWarning, match="takes 'season' for the visit"):
        assert_array_equal(je.Survey(owls.isel(visit=0)).y, owls[..., 0])
    for y in (Y.isel(visit=0), Y.rename(site="a", visit="b")):
        with pytest.raises(je.DataError, match="Call them 'site' and 'visit'"):
            je.Survey(y)
    with pytest.raises(je.DataError, match="no row for site 'p'"):
        je.Survey(Y, visit_covs={"wind": WIND[1:]})


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    "choice",
    [
        {"species": "jay"},
        {"species": ["jay"], "season": 2002},
        {"species": "owl", "season": 2001, "site": ["t", "p"]},
        {"season": [2002, 2003], "species": ["jay", "owl"]},
    ],
)
def test_sel_agrees_with_xarray(choice, listed):
    table = xr.Dataset({"y": Y, "wind": WIND, "mass": MASS}).to_dataframe(AXES).dropna()
    survey = je.Survey.from_long(table.reset_index(), "y", "site", "visit", "season", "species")
    survey = as_dataset(records_of(survey).as_list()) if listed else survey
    full = Y.sel(species=list(survey.labels["species"]))
    chosen, expected = round_trip(survey.sel(**choice)), full.sel(choice)
    assert tuple(chosen.labels) == expected.dims
    assert_array_equal(chosen.y, expected)
    for name, values in {"wind": WIND, "mass": MASS}.items():
        truth = (0 * full + values).sel(species=full["species"]).sel(choice)
        assert_array_equal(column(chosen, name) + 0 * chosen.y, truth)


def test_sel_of_one_site_of_gaps_and_of_slips():
    survey = je.Survey(Y)
    assert_array_equal(survey.sel(site="q", species="OWL", season="2003").y, Y[1:2, 2, 0])
    with pytest.warns(je.FitWarning, match="do not follow each other"):
        survey.sel(season=[2001, 2003])
    with pytest.raises(je.DataError, match="Did you mean 'owl'"):
        survey.sel(species="owls")
    with pytest.raises(je.DataError, match="none twice"):
        survey.sel(site=["p", "p"])
    with pytest.raises(je.DataError, match="no axis of season"):
        survey.sel(season=2001).sel(season=2001)


@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
@pytest.mark.parametrize("most", [1, 9])
@pytest.mark.parametrize("drop", [{}, {"season": 0}, {"species": 0}, {"species": [0]}])
@pytest.mark.parametrize("model", ["nmixture", "removal", "royle_nichols", "community", "richness"])
def test_every_call_that_a_refusal_suggests_takes_the_surveys_axes(model, drop, most):
    survey = je.Survey(np.minimum(Y, most).isel(drop))
    try:
        getattr(je, model)(survey)
    except je.DataError as error:
        advice = str(error)
    else:
        return
    if model in ("community", "richness") and "species" not in survey.labels:
        assert "species=" in advice
        return
    calls = [f"{model}({x})" for x in re.findall(r"Pass (survey\.sel\(.*?\))", advice)]
    calls += re.findall(r"the counts with (.*\))\.", advice)
    calls += re.findall(r"or use (.*\))\.", advice)
    assert calls or "at least two species" in advice
    for call in calls:
        try:
            eval(f"je.{call}", {"je": je, "survey": survey})
        except je.DataError as error:
            # Only the model that was asked for may go on to object to the counts themselves.
            assert call.startswith((model, f'community(survey, model="{model}")'))
            assert "needs a survey of" not in str(error)


def test_a_dict_of_covariates_is_matched_by_its_own_ids():
    y = pd.DataFrame([[0, 1], [1, 1]], pd.Index(["p", "q"], name="pond"))
    for ponds, depths in ((["q", "p"], [2, 1]), (["big", "big"], [1, 2])):
        assert je.Survey(y, {"pond": ponds, "depth": depths}).site_covs["depth"].tolist() == [1, 2]


def test_a_refusal_shows_numpys_numbers_plainly():
    with pytest.raises(je.DataError, match=r"not 2\.5\.$"):
        je.Survey.from_totals([[1]], visits=np.float64(2.5))


def test_an_x_is_a_detection_and_never_a_count():
    table = pd.DataFrame({"site": [1, 1, 2, 2], "count": ["X", "12", "0", None]})
    with pytest.warns(je.FitWarning, match="row 0, column 'count': X is read as present"):
        assert_array_equal(je.Survey.from_long(table, "count", "site").y, [[1, 1], [0, np.nan]])
    with pytest.warns(je.FitWarning, match="only detections"):
        assert je.Survey.from_wide({"a": ["X", 0], "b": [3, 0]}, ["a", "b"]).y.sum() == 2
