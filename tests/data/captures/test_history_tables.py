"""Tables of histories, whose columns may be occasions or something else."""

import pandas as pd
import pytest

import jaxeco as je

NIGHTS = pd.DataFrame({"n1": [1, 0, 1], "n2": [0, 1, 1], "n3": [1, 1, 0]})


def test_columns_named_as_covariates_are_covariates():
    table = NIGHTS.assign(Sex=[0, 1, 1], ID=[7, 8, 9])[["ID", "n1", "Sex", "n2", "n3"]]
    data = je.CaptureHistories(table)
    assert data.histories.tolist() == ["101", "011", "110"]
    assert data.covs.to_dict("list") == {"ID": [7, 8, 9], "Sex": [0, 1, 1]}
    assert "occasions='n1' + 'n2' + 'n3'" in str(data)


@pytest.mark.parametrize("read", [je.CaptureHistories, je.Survey])
@pytest.mark.parametrize("column", [{"burnt": [0, 1, 1]}, {"wind1": [0, 3, 2]}])
def test_a_column_unlike_the_occasions_is_pointed_out(read, column):
    with pytest.warns(je.FitWarning, match=f"'{next(iter(column))}' may be no"):
        read(NIGHTS.assign(**column))


@pytest.mark.parametrize(
    "names", ["May June July Aug", "a1 a2 b1 b2", "98 99 00 01", "L1 D1 L2 D2"]
)
def test_occasions_under_other_names_pass(names):
    table = NIGHTS.assign(n4=1).set_axis(names.split(), axis=1)
    assert je.CaptureHistories(table).histories.tolist() == ["1011", "0111", "1101"]


def test_occasions_out_of_order_and_frequencies_under_another_name(tmp_path):
    with pytest.warns(je.FitWarning, match="order of the columns"):
        je.CaptureHistories(NIGHTS[["n1", "n3", "n2"]])
    (path := tmp_path / "a.csv").write_text("ch,count\n101,12\n011,3\n")
    for read in (je.CaptureHistories, je.read_mark):
        with pytest.warns(je.FitWarning, match="'count' may hold the number of animals"):
            read(path)


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (je.CaptureHistories, "ch,sex\n101,F\n\n1?1,M\n"),
        (je.CaptureHistories, "ch,freq\n101,2\n\n111,\n"),
        (je.Survey, "y1,y2\n1,0\n\n0,-1\n"),
        (
            lambda path: je.read_mark(path, kind="nests"),
            "FirstFound,LastPresent,LastChecked,Fate\n1,5,5,0\n\n4,3,8,1\n",
        ),
    ],
)
def test_an_error_names_the_file_and_the_line(tmp_path, read, text):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(je.DataError, match=r"a\.csv, line 4"):
        read(path)


def test_nests_dated_by_a_spreadsheet_start_on_their_first_day():
    with pytest.warns(je.FitWarning, match="44700 is taken as day 1"):
        nests = je.CaptureHistories(
            [[44702, 44703, 44705, 1], [44700, 44702, 44702, 0]], kind="nests"
        )
    assert nests.histories.tolist() == ["0011.F", "111000"]
    with pytest.raises(je.DataError, match="animal 1: the last check is after day 10,000"):
        je.CaptureHistories([[1, 3, 3, 0], [2, 5, 44705, 1]], kind="nests")
