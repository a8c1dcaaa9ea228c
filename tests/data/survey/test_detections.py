import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxeco import DataError, FitWarning, Survey
from jaxeco.data.base import records_of

nan = np.nan
SEEN = pd.DataFrame(
    {
        "camera": ["a", "a", "b", "b"],
        "week": [1, 1, 1, 3],
        "animal": ["fox", "hare", "fox", "hare"],
        "mass": [6, 3, 6, 3],
        "hour": [1, 2, 3, 4],
        "n": [1, 2, 3, 4],
    }
)
RAN = pd.DataFrame(
    {"Camera": list("aabbbc"), "week": [1, 2, 1, 2, 3, 1], "height": [5, 5, 7, 7, 7, 9]}
)
IDS = {"y": "n", "site": "camera", "visit": "week", "species": "animal"}


def test_visits_and_sites_with_no_detection_are_zeros(tmp_path):
    RAN.to_csv(tmp_path / "ran.csv", index=False)
    survey = Survey.from_long(SEEN, **IDS, surveyed=tmp_path / "ran.csv")
    assert_array_equal(survey.y[:, 0], [[1, 0, nan], [3, 0, 0], [0, nan, nan]])
    assert_array_equal(survey.y[:, 1], [[2, 0, nan], [0, 0, 4], [0, nan, nan]])
    assert survey.site_covs["height"].to_dict() == {"a": 5, "b": 7, "c": 9}
    cells = records_of(survey).cells
    assert cells.varies_along("mass") == ("species",)
    assert not cells.has("hour")


def test_one_species_over_seasons():
    seen = pd.DataFrame({"pond": ["b"], "year": [2022], "night": [1], "n": [4]})
    nights = pd.DataFrame({"pond": list("aabb"), "year": [2021, 2022] * 2, "night": 1})
    survey = Survey.from_long(seen, "n", "pond", "night", "year", surveyed=nights)
    assert_array_equal(survey.y[..., 0], [[0, 0], [0, 4]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"surveyed": RAN[1:]}, r"row 0: the visit \(a, 1\) is not in surveyed"),
        ({"surveyed": pd.concat([RAN, RAN[:1]])}, "the same visit"),
        ({"surveyed": RAN.drop(columns="week")}, "no column 'week'"),
        ({"surveyed": RAN.assign(n=1)}, "belongs to the detections"),
        ({"table": SEEN.assign(animal="fox")}, "row 0 and row 1 are one species"),
        ({"visit": None}, "needs visit="),
        ({"unlisted": nan}, "Leave out unlisted="),
        ({"site_covs": ["hour"]}, "'hour' varies within site a"),
    ],
)
def test_tables_that_do_not_agree(arguments, message):
    with pytest.raises(DataError, match=message):
        Survey.from_long(**{"table": SEEN, **IDS, "surveyed": RAN, **arguments})


def test_unlisted_warns_unless_the_rows_show_the_visits():
    with pytest.warns(FitWarning, match="made-up visits"):
        Survey.from_long(SEEN, **{**IDS, "visit": None}, unlisted=0)
    with pytest.warns(FitWarning, match="nothing was seen.*surveyed="):
        Survey.from_long(SEEN, **IDS, unlisted=0)
    Survey.from_long(SEEN.assign(n=[1, 2, 3, 0]), **IDS, unlisted=0)
    Survey.from_long(SEEN.assign(week=1), **IDS, unlisted=0)
