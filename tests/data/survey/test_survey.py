import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxeco import DataError, FitWarning, Survey
from jaxeco.data.base import records_of
from tests.records import round_trip, without

nan = np.nan
Y = [[0, 1, nan], [2, 0, 0]]
WIDE = pd.DataFrame(
    {"Site": [7, 3], "a": [0, 2], "b": ["1", "-"], "w1": [1, 2], "w2": [3, 4], "soil": ["x", "y"]}
)
LONG = pd.DataFrame(
    {
        "pond": ["b", "a", "b", "b", "a"],
        "year": [2004, 2001, 2001, 2001, 2004],
        "y": [1, 2, 3, 4, 5],
        "depth": [nan, 1, 2, 2, 1],
        "winter": ["hard", "mild", "mild", "mild", "hard"],
        "fish": [1, 2, 3, 3, 4],
        "wind": [5, 6, 7, 8, 9],
    }
)


def values(survey, name):
    return records_of(survey).cells.column(name, "").to_numpy().reshape(survey.y.shape)


@pytest.mark.parametrize(
    "y",
    [
        Y,
        [[0, True, None], [2, 0, 0]],
        [["0", 1, "-"], [2, 0, 0]],
        np.ma.masked_less([[0, 1, -9], [2, 0, 0]], 0),
        pd.DataFrame(Y, dtype="Int64"),
    ],
)
def test_every_form_of_y(y):
    assert_array_equal(Survey(y).y, Y)


def test_a_survey_keeps_its_own_read_only_copy():
    y, table, wind = np.array(Y), pd.DataFrame({"x": [1.0, 2]}), np.ones((2, 3))
    survey = Survey(y, table, visit_covs={"wind": wind})
    y[0, 0] = table.loc[0, "x"] = wind[0, 0] = 9
    copy = survey.site_covs
    copy.loc[1, "x"] = 9
    assert_array_equal(survey.y, Y)
    assert survey.site_covs["x"].tolist() == [1, 2]
    assert (values(survey, "wind") == 1).all()
    with pytest.raises(ValueError, match="read-only"):
        survey.y[0, 0] = 1


def test_labelled_covariates_are_matched_by_id():
    y = pd.DataFrame(Y, index=pd.Index([7, 3], name="plot"))
    wind = pd.DataFrame([[4, 5, 6], [1, 2, 3]], index=[3, 7])
    by_text = pd.DataFrame({"x": [2, 1]}, index=["3", "7"])
    by_column = pd.DataFrame({"plot": [3, 7], "x": [2, 1]})
    for covs in (by_text, by_column):
        survey = Survey(y, covs, visit_covs={"wind": wind})
        assert survey.site_covs["x"].to_dict() == {7: 1, 3: 2}
        assert_array_equal(values(survey, "wind"), [[1, 2, 3], [4, 5, 6]])
    for ids, message in (([3, 8], "no row for site '7'"), ([3, 7, 8], "'8'"), ([3, 3], "site 3")):
        with pytest.raises(DataError, match=message):
            Survey(y, pd.DataFrame({"x": 1}, index=ids))


def test_seasons_from_arrays():
    survey = Survey(
        np.zeros((2, 3, 2)),
        season_covs={"snow": [1, 2, 3], "burnt": [[1, 0], [0, 1]]},
        visit_covs={"day": np.arange(12).reshape(2, 6), "who": ["Jo", "Al"]},
    )
    assert_array_equal(values(survey, "snow")[..., 0], [[1, 2, 3]] * 2)
    assert_array_equal(values(survey, "burnt")[..., 0], [[1, 0, nan], [0, 1, nan]])
    assert values(survey, "day")[1, 2, 0] == 10
    assert values(survey, "who")[1, 2].tolist() == ["Jo", "Al"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [0, 1]}, "sites x visits"),
        ({"y": [[]]}, "at least one"),
        ({"y": [[0, 1], [0]]}, "row 1 has 1 values"),
        ({"y": [[nan]]}, "no data"),
        ({"y": [[0, -1]]}, "site 0, visit 2: -1 is negative"),
        ({"y": [[np.inf]]}, "limit"),
        ({"y": [[0], ["yes"]]}, "site 1, visit 1: 'yes' is not a number"),
        ({"site_covs": {"x": [1]}}, "'x'.*each site: 2"),
        ({"site_covs": np.ones((2, 1))}, "has a name"),
        ({"visit_covs": {"x": np.ones((3, 2))}}, r"shape \(2, 3\)"),
        ({"season_covs": {"x": [1]}}, "needs seasons"),
        ({"site_covs": {"x": [1, 2]}, "visit_covs": {"x": Y}}, "called 'x'"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(DataError, match=message):
        Survey(**{"y": Y, **arguments})


def test_from_wide():
    survey = Survey.from_wide(WIDE, ["A ", "b"], {"wind": ["w1", "w2"]}, site="site")
    assert_array_equal(survey.y, [[0, 1], [2, nan]])
    assert survey.site_covs.to_dict() == {"soil": {7: "x", 3: "y"}}
    assert_array_equal(values(survey, "wind"), [[1, 3], [2, 4]])
    assert records_of(survey).cells.column("site", "").dtype == "category"


def test_from_wide_with_seasons():
    equal = Survey.from_wide(WIDE, ["a", "b", "w1", "w2"], seasons=[2001, 2002])
    assert_array_equal(equal.y[0], [[0, 1], [1, 3]])
    assert equal.labels["season"].tolist() == [2001, 2002]
    unequal = Survey.from_wide(WIDE, [["a"], ["b", "w1"]], {"x": ["w1", "w2", "Site"]})
    assert_array_equal(unequal.y[0], [[0, nan], [1, 1]])
    assert_array_equal(values(unequal, "x")[0], [[1, nan], [3, 7]])


def test_a_visit_covariate_keeps_one_type():
    table = WIDE.assign(word=["5", "calm"], day=pd.Timestamp(2024, 1, 1), empty=nan)
    survey = Survey.from_wide(table, ["a", "b"], {"x": ["w1", "word"], "t": ["empty", "day"]})
    assert values(survey, "x").tolist() == [["1", "5"], ["2", "calm"]]
    assert records_of(survey).cells.column("t", "").dt.year.fillna(0).tolist() == [0, 2024, 0, 2024]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": ["a", "sol"]}, "Did you mean 'soil'"),
        ({"y": ["a", "soil"]}, "row 0, column 'soil'"),
        ({"y": ["a", "A"]}, "twice"),
        ({"table": WIDE.assign(Site=1), "site": "Site"}, "site 1 is on both row 0 and row 1"),
        ({"visit_covs": {"wind": ["w1"]}}, "1 columns and y names 2"),
        ({"y": ["a", "b", "w1"], "seasons": 2}, "do not divide"),
        ({"y": ["a", "b", "w1", "w2"], "seasons": [2, 2]}, "not the numbers of visits"),
        ({"season_covs": {"x": ["w1"]}}, "seasons="),
    ],
)
def test_bad_wide_tables(arguments, message):
    with pytest.raises(DataError, match=message):
        Survey.from_wide(**{"table": WIDE, "y": ["a", "b"], **arguments})


def test_an_error_in_a_file_gives_the_line(tmp_path):
    (tmp_path / "a.csv").write_text("Ponds\n\ny1,y2\n0,1\n0,-1\n")
    with pytest.raises(DataError, match=r"a\.csv, line 5, column 'y2' \(site 1\)"):
        Survey.from_wide(tmp_path / "a.csv", ["y1", "y2"])


def test_from_long_keeps_gaps_and_finds_each_covariates_level():
    survey = Survey.from_long(LONG, y="y", site="pond", season="year")
    gap = [nan, nan]
    assert_array_equal(survey.y, [[[3, 4], gap, gap, [1, nan]], [[2, nan], gap, gap, [5, nan]]])
    assert {
        name: "/".join(column.axes) for name, column in records_of(survey).cells.columns.items()
    } == {
        "pond": "site",
        "year": "season",
        "depth": "site",
        "winter": "season",
        "fish": "site/season",
        "wind": "site/season/visit",
    }
    assert survey.site_covs["depth"].to_dict() == {"b": 2, "a": 1}
    assert_array_equal(values(survey, "year")[0, :, 0], [2001, 2002, 2003, 2004])
    assert_array_equal(values(survey, "wind"), survey.y + 4)


def test_a_missing_value_is_not_filled_from_another_site():
    table = LONG.assign(snow=[1, 0, 0, 0, nan])
    survey = Survey.from_long(table, y="y", site="pond", season="year")
    assert_array_equal(values(survey, "snow")[:, 3, 0], [1, nan])
    dated = Survey.from_long(LONG, y="y", site=["pond", "year"], visit="wind")
    assert dated.labels["site"].tolist() == [("b", 2001), ("b", 2004), ("a", 2001), ("a", 2004)]


def test_seasons_given_as_text():
    def seasons(labels):
        table = pd.DataFrame({"site": [1, 1, 2, 2], "s": labels, "y": 0})
        return Survey.from_long(table, "y", "site", season="s").labels["season"].tolist()

    assert seasons(["y10", "y9", "y9", "y10"]) == ["y9", "y10"]
    assert seasons(["03", "01", "01", "03"]) == [1, 2, 3]
    assert seasons(["spring", "fall"] * 2) == ["spring", "fall"]
    mixed = ["fall", "spring", "spring", "fall"]
    assert seasons(pd.Categorical(mixed, ["spring", "fall"])) == ["spring", "fall"]
    with pytest.raises(DataError, match="order of the seasons"):
        seasons(mixed)


def test_species_that_are_not_listed():
    table = pd.DataFrame({"site": [1, 1, 2], "visit": [1, 2, 1], "bird": list("aba"), "y": 1})
    arguments = {"y": "y", "site": "site", "visit": "visit", "species": "bird"}
    with pytest.raises(DataError, match="unlisted=0"):
        Survey.from_long(table, **arguments)
    with pytest.warns(FitWarning, match="surveyed="):
        survey = Survey.from_long(table, **arguments, unlisted=0)
    assert_array_equal(survey.y, [[[1, 0], [0, 1]], [[1, nan], [0, nan]]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"visit": "year"}, "row 2 and row 3 are both site b, visit 2001"),
        ({"site_covs": ["fish"]}, "'fish' varies within site b: it is 1 on row 0 and 3 on row 2"),
        ({"site": "depth"}, "row 0.*id is missing"),
        ({"table": LONG.assign(pond=list("baBba"))}, "row 2.*only in case"),
        ({"table": LONG.assign(year=[1, 1, 1, 1, 10**9]), "season": "year"}, "limit"),
        ({"visit": "pond"}, "named twice"),
        ({"unlisted": 0}, "goes with species"),
        (
            {
                "table": pd.DataFrame({"y": 0, "pond": range(10**5), "t": np.arange(10**5) % 5000}),
                "season": "t",
            },
            "limit",
        ),
    ],
)
def test_bad_long_tables(arguments, message):
    with pytest.raises(DataError, match=message):
        Survey.from_long(**{"table": LONG, "y": "y", "site": "pond", **arguments})


def test_from_totals():
    table = pd.DataFrame({"name": ["wren", "jay"], "wood": [2, nan], "heath": [1, 0]})
    survey = Survey.from_totals(table, visits=pd.Series({"heath": 2, "wood": 3}))
    assert_array_equal(survey.y, [[[1, 1, 0], [nan] * 3], [[1, 0, nan], [0, 0, nan]]])
    assert survey.labels["species"].tolist() == ["wren", "jay"]
    assert not records_of(survey).cells.has("visit")
    with pytest.raises(DataError, match="row 0, column 'wood': 2 is more than the visits"):
        Survey.from_totals(table, visits=1)


def test_a_model_says_what_it_needs():
    survey = Survey(Y)
    with pytest.raises(DataError, match=r"site 1, visit 1: 2 is not 0 or 1.*nmixture"):
        records_of(survey).require("occupancy", ("site", "visit"), binary=True)
    with pytest.raises(DataError, match=r"sites x seasons x visits.*seasons="):
        records_of(survey).require("dynamic_occupancy", ("site", "season", "visit"), binary=False)


def test_state_and_without():
    survey = without(Survey.from_long(LONG, "y", "pond", season="year"), [[[True]], [[False]]])
    again = round_trip(survey)
    assert repr(again) == repr(survey)
    assert np.nansum(again.y, axis=(1, 2)).tolist() == [0, 7]


def test_a_long_table_of_species(field_data):
    table = pd.read_csv(field_data / "hubbard_brook.csv").sample(frac=1, random_state=0)
    survey = Survey.from_long(table, "y", "site", "visit", species="species")
    where = tuple(labels.get_indexer(table[axis]) for axis, labels in survey.labels.items())
    assert_array_equal(survey.y[where], table["y"])
    assert_array_equal(values(survey, "tod")[where], table["tod"])
    assert list(survey.site_covs) == ["elevation"]
