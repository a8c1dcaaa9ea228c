import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxeco import CaptureHistories, DataError
from jaxeco.data.base import as_dataset, records_of
from tests.records import round_trip, without

nan = np.nan


@pytest.mark.parametrize(
    "given",
    [
        ["10.1", "0-10"],
        np.array(["10.1", "0.10"]),
        pd.Series([" 10.1", "0.10 "]),
        [[1, 0, nan, 1], [0, None, 1, 0]],
        [["1", "0", ".", "1"], ["0", "NA", 1, 0.0]],
        np.ma.masked_equal([[1, 0, 9, 1], [0, 9, 1, 0]], 9),
        pd.DataFrame([[1, 0, None, 1], [0, None, 1, 0]], dtype="Int64"),
        pd.DataFrame({"ch": ["10.1", "0.10"]}),
    ],
)
def test_every_form_gives_the_same_codes(given):
    data = CaptureHistories(given)
    assert_array_equal(records_of(data).codes, [[1, 0, nan, 1], [0, nan, 1, 0]])
    assert data.histories.tolist() == ["10.1", "0.10"]


def test_codes_count_the_states_that_occur():
    data = CaptureHistories(["B03", "0AB"])
    assert records_of(data).states == ("3", "A", "B")
    assert_array_equal(records_of(data).codes, [[3, 0, 1], [0, 2, 3]])


def test_frequencies_and_losses():
    data = CaptureHistories(["11", "10", "01"], {"mass": [5, 6, 7]}, freq=[2.5, 0, -3])
    assert_array_equal(records_of(data).freq, [2.5, 3])
    assert_array_equal(records_of(data).lost, [False, True])
    assert data.covs["mass"].to_dict() == {0: 5, 2: 7}


def test_a_table_in_the_layout_of_rmark(tmp_path):
    (tmp_path / "a.csv").write_text("ch,freq,sex\n0011,2,F\n1100,1,M\n")
    data = CaptureHistories(tmp_path / "a.csv")
    assert data.histories.tolist() == ["0011", "1100"]
    assert (data.freq.tolist(), data.covs["sex"].tolist()) == ([2, 1], ["F", "M"])


def test_labelled_covariates_follow_their_animals():
    data = CaptureHistories(
        pd.Series({"a": "110", "b": "011"}),
        covs=pd.DataFrame({"mass": {"b": 2, "a": 1}}),
        occasion_covs={"fat": pd.DataFrame([[4, 5], [1, 2]], index=["b", "a"]), "rain": [7, 8, 9]},
        freq=pd.Series({"b": 20, "a": 10}),
    )
    assert (data.covs["mass"].tolist(), data.freq.tolist()) == ([1, 2], [10, 20])
    assert_array_equal(records_of(data).cells.column("fat", ""), [1, 2, nan, 4, 5, nan])
    assert_array_equal(records_of(data).cells.column("rain", ""), [7, 8, 9, 7, 8, 9])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"histories": []}, "at least one animal"),
        ({"histories": "0101"}, "must be a list"),
        ({"histories": ["..", ".."]}, "no data"),
        ({"histories": [101, 11]}, "animal 1.*leading zeros"),
        ({"histories": ["101", None]}, "animal 1.*not a history"),
        ({"histories": [1, 0, 1]}, "one occasion"),
        ({"histories": ["101", "1?1"]}, "animal 1, occasion 2.*not a capture code"),
        ({"histories": ["1 0 1"]}, "occasion 2"),
        ({"histories": [[1, 0.5]]}, "occasion 2"),
        ({"histories": [[1, -1]]}, "occasion 2"),
        ({"histories": ["A0a"]}, "occasion 3.*only in case"),
        ({"freq": [1, nan]}, "freq, animal 1"),
        ({"freq": [1]}, "freq has shape"),
        ({"freq": [0, 0]}, "no data"),
        ({"intervals": [1, 0]}, "occasion 2 to 3"),
        ({"intervals": [1, 1, 1]}, "2 numbers"),
        ({"covs": {"mass": [1]}}, "mass.*each animal"),
        ({"occasion_covs": {"rain": [1]}}, "rain.*each occasion"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(DataError, match=message):
        CaptureHistories(**{"histories": ["101", "110"], **arguments})


def test_to_survey_repeats_rows_and_keeps_values():
    data = CaptureHistories(
        ["03.0", "0000"],
        covs={"wet": [1, 0], **{f"w{k}": [k, -k] for k in range(4)}},
        occasion_covs={"day": [5, 6, 7, 8]},
        freq=[1, 2],
    )
    survey = data.to_survey(seasons=2, visit_covs={"wind": ["w0", "w1", "w2", "w3"]})
    assert_array_equal(survey.y, [[[0, 3], [nan, 0]], [[0, 0], [0, 0]], [[0, 0], [0, 0]]])
    assert survey.site_covs.to_dict("list") == {"wet": [1, 0, 0]}
    assert_array_equal(records_of(survey).cells.column("day", ""), [5, 6, 7, 8] * 3)
    assert_array_equal(
        records_of(survey).cells.column("wind", ""), [0, 1, 2, 3] + [0, -1, -2, -3] * 2
    )


@pytest.mark.parametrize(("history", "freq"), [("0A", 1), ("01", -1), ("01", 1.5), ("01", 1e12)])
def test_to_survey_refuses_what_is_not_a_site(history, freq):
    with pytest.raises(DataError, match="to_survey"):
        CaptureHistories([history], freq=[freq]).to_survey()


def test_state_round_trip():
    data = CaptureHistories(["A0B", "0B."], {"sex": ["F", "M"]}, freq=[1, -2], intervals=[1, 3])
    again = round_trip(data)
    assert repr(again) == repr(data)
    assert again.histories.tolist() == ["A0B", "0B."]


def test_dropping_the_capture_of_a_loss_drops_the_zeros_after_it():
    data = CaptureHistories(["1100", "1100"], freq=[-1, 1])
    less = without(data, [[False, True, False, False]] * 2)
    assert less.histories.tolist() == ["1...", "1.00"]
    assert not records_of(less).lost.any()
    assert without(data, [False, True]).freq.tolist() == [-1, 1]


def test_new_histories_take_the_covariates_of_their_source_rows():
    data = CaptureHistories(["10", "01"], {"sex": ["F", "M"]})
    new = as_dataset(
        records_of(data).with_codes(
            np.array([[0, 1], [1, 1], [1, 0]]), np.array([1, 0, 0]), np.array([3, 2, 1])
        )
    )
    assert new.covs["sex"].to_dict() == {0: "M", 1: "F", 2: "F"}
    assert new.freq.tolist() == [3, 2, 1]
