import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.data.base import records_of
from tests.records import round_trip

CAPTURES = (
    "# Session ID Occasion Detector sex\n7 1.10 1 A F\n7 1.10 -3 B F\n7 1.1 2 A M\n8 1.1 1 B M\n"
)
TRAPS = "# Detector x y usage / bait\nA 0 0 111 / fish\nB 30.5 0 101 / none\n"
EXPECTED = [[7, "1.10", 1, "A"], [7, "1.10", -3, "B"], [7, "1.1", 2, "A"], [8, "1.1", 1, "B"]]


@pytest.fixture
def read(tmp_path):
    def read(captures=CAPTURES, traps=TRAPS, mask=None, **options):
        paths = {}
        for name, text in {"captures": captures, "traps": traps, "mask": mask}.items():
            paths[name] = tmp_path / f"{name}.txt" if isinstance(text, str) else text
            if isinstance(text, str):
                paths[name].write_text(text)
        return je.read_secr(**paths, **options)

    return read


def test_usage_covariates_deaths_and_names_that_look_like_numbers(read):
    for data in (read(), round_trip(read())):
        records = records_of(data)
        assert data.captures.to_numpy().tolist() == EXPECTED
        assert records.trapping.effort[0].T.tolist() == [[1, 1, 1], [1, 0, 1]]
        assert records.trapping.cells.columns["bait"].values.tolist() == ["fish", "none"]
        assert records.animals["sex"].tolist() == ["F", "M", "M"]
    assert data.summary()["seasons"].loc[7].tolist() == [3, 2, 2, 3, 1, 1, 1, 5]


@pytest.mark.parametrize(
    "captures",
    [
        "7 1.10 1 0 0 2\n7 1.10 -3 30.5 0 2\n7 1.1 2 0 0 1\n8 1.1 1 30.5 0 1\n",
        "7,1.10,1,A\n7,1.10,-3,B\n7,1.1,2,A\n8,1.1,1,B\n",
        "Trip Tag Day Site\n7 1.10 1 A # wet\n7\t1.10 -3 B\n\n7 1.1 2 A\n8 1.1 1 B\n",
        "Trap,Occasion,ID,Session\nA,1,1.10,7\nB,-3,1.10,7\nA,2,1.1,7\nB,1,1.1,8\n",
        pd.DataFrame(EXPECTED),
    ],
)
def test_other_layouts_of_the_same_captures(read, captures):
    assert read(captures).captures.to_numpy().tolist() == EXPECTED


def test_effort_in_numbers_and_a_season_with_no_captures(read):
    data = read("a 1 1 A\nb NONE 2 0\n", "A 0 0 1.5 0 2\nB 30 0 1 1 10\n")
    assert records_of(data).trapping.effort[1].T.tolist() == [[1.5, 0, 2], [1, 1, 10]]
    plain = read("a 1 1 A\nb NONE 2 0\n", "A 0 0\nB 30 0\n").summary()["seasons"]
    assert plain[["occasions", "animals"]].to_numpy().tolist() == [[1, 1], [2, 0]]


def test_traps_that_move_and_labelled_effort_and_covariates(read):
    first = pd.DataFrame({"trap": ["A", "B"], "x": [0, 30], "y": 0})
    effort = pd.DataFrame([[1, 2, 3], [4, 5, 6]], index=["B", "A"])
    covs = pd.DataFrame({"season": [8, 7], "rain": [0.8, 0.7]})
    data = read(traps={8: first.assign(x=[0, 60]), 7: first}, effort=effort, season_covs=covs)
    trapping = records_of(data).trapping
    assert data.traps["x"].tolist() == [0, 30, 60]
    assert trapping.effort[:, 0].tolist() == [[4, 1, 0], [4, 0, 1]]
    assert data.captures["trap"].iloc[-1] == "B at (60, 0)"
    assert trapping.cells.columns["rain"].values.tolist() == [0.7, 0.8]


def test_a_mask_with_rounded_coordinates_and_holes(read):
    xy = np.round(np.indices((60, 5)).reshape(2, -1).T * 7.34375 + 1e6, 1)
    text = "".join(f"{x} {y} {k % 2}\n" for k, (x, y) in enumerate(xy) if not 100 <= k < 150)
    habitat = records_of(read(mask="# x y forest\n" + text)).trapping.habitat
    assert habitat.spacing == pytest.approx(7.34375, rel=1e-4)
    assert list(habitat.table) == ["x", "y", "forest"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"captures": "1 a 1 A\n1 a 2 C\n"}, "line 2: .* has no trap C"),
        ({"captures": "1 a 1 0 0\n1 a 3 30.5 0\n1 b 1 9 9\n"}, r"line 3: .* no trap at \(9, 9\)"),
        ({"captures": "1 a 2 B\n"}, "line 1: animal a, on occasion 2, is in a trap that was not"),
        ({"captures": "1 a 4 A\n"}, "not set"),
        ({"captures": "1 a 0 A\n"}, "0 is no occasion"),
        ({"captures": "1 a 1 A\n1 a 1 B\n"}, "line 2: .* caught twice"),
        ({"captures": "1 a 1 A\n1 a 1 A\n", "detector": "proximity"}, "one detector twice"),
        ({"captures": "1 a 3 A\n1 a -1 A\n"}, "line 1: .* marks its death"),
        ({"captures": "1 a 1 A\n1 a 2\n"}, "line 2 has 3 values"),
        ({"captures": "# nothing\n"}, "no rows"),
        ({"captures": pd.DataFrame({"a": [1], "trap": ["A"]})}, "needs the columns"),
        ({"traps": "A 0 0\nB 30 0\nA 5 5\n"}, "line 3: trap A is listed twice"),
        ({"traps": "A 0 0\nB NA 0\n"}, "line 2, column 'x'"),
        ({"traps": "A 0 0 111\nB 30 0 11\n"}, "effort on 2 occasion"),
        ({"traps": "A 0 0 1 1 1\nB 30 0 1 -1 1\n"}, "trap B, occasion 2: -1 is no effort"),
        ({"traps": pd.DataFrame({"x": [0, 30], "y": 0})}, "no column 'trap'"),
        ({"effort": np.ones((2, 3))}, "usage already"),
        ({"occasions": {7: 3}}, "one entry for each"),
        ({"mask": "0 0\n10 0\n0 25\n10 25\n"}, "not a grid of square cells"),
        ({"mask": "0 0\n10 0\n0 20\n10 20\n"}, "not a grid of square cells"),
        ({"mask": "0 0\n10 0\n0 10\n0 10\n"}, "line 4 repeats a point"),
        ({"detector": "polygon"}, "multi"),
    ],
)
def test_bad_files(read, given, message):
    with pytest.raises(je.DataError, match=message):
        read(**given)


def test_the_same_round_effort_at_every_trap_is_an_amount(read):
    data = read("1 a 1 A\n", "A 0 0 100\nB 30 0 100\n", detector="count")
    assert records_of(data).trapping.effort.tolist() == [[[100, 100]]]


def test_names_that_a_spreadsheet_has_damaged_would_merge_animals(read):
    with pytest.warns(je.FitWarning, match="may have merged ids"):
        read("7 9.85121E+14 1 A\n7 9.85121E+14 3 B\n")
    with pytest.raises(je.DataError, match="spreadsheet's error"):
        read("7,a,1,A\n7,#REF!,3,B\n")


def test_an_unknown_code_page_gets_a_cure_that_this_reader_has(tmp_path):
    (tmp_path / "capt.txt").write_text("1 полёвка 1 A\n", encoding="cp1251")
    (tmp_path / "trap.txt").write_text("A 0 0\nB 30 0\n")
    with pytest.raises(je.DataError, match=r"capt.txt is not.*Save it as UTF-8\.$"):
        je.read_secr(tmp_path / "capt.txt", tmp_path / "trap.txt")
