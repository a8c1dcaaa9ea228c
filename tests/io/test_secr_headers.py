"""Spatial captures are read as their headers say, or with a warning."""

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.data.base import records_of
from tests.records import round_trip

ROWS = [[1, "a", 1, "2"], [1, "a", 3, "1"], [1, "b", 2, "3"], [2, "b", 1, "2"]]
CAPTURES = pd.DataFrame(ROWS, columns=["season", "animal", "occasion", "trap"])
TRAPS = pd.DataFrame({"trap": ["1", "2", "3"], "x": [0, 40, 80], "y": [5, 5, 25]})
ONCE = {"animal": ["a", "a", "b"], "occasion": 1, "trap": [1, 2, 3]}


@pytest.fixture
def read(tmp_path):
    def read(captures=CAPTURES, traps=TRAPS, **options):
        given = {"captures": captures, "traps": traps}
        for name, text in given.items():
            if isinstance(text, str):
                given[name] = tmp_path / f"{name}.txt"
                given[name].write_text(text)
        return je.read_secr(**given, **options)

    return read


def effort(data):
    return records_of(data).trapping.effort[0].T.tolist()


def covariates(data):
    columns = records_of(data).trapping.cells.columns
    return {name: each.values.tolist() for name, each in columns.items() if name not in "xy"}


@pytest.mark.parametrize(
    "text",
    [
        "Session,ID,Trap,Night\n1,a,2,1\n1,a,1,3\n1,b,3,2\n2,b,2,1\n",
        "Mice, 2024\n\nStation;Day;Tag;Year\n2;1;a;1\n1;3;a;1\n3;2;b;1\n2;1;b;2\n",
        "# Session ID Detector Occasion\n1 a 2 1 F\n1 a 1 3 F\n1 b 3 2 M\n2 b 2 1 M\n",
        '"","Session","ID","Night","Trap"\n"1",1,a,1,2\n"2",1,a,3,1\n"3",1,b,2,3\n"4",2,b,1,2\n',
        '"Session" "ID" "Night" "Trap"\n"1" 1 a 1 2\n"2" 1 a 3 1\n"3" 1 b 2 3\n"4" 2 b 1 2\n',
        "Mice of Eastwood\n1 a 1 2\n1 a 3 1\n1 b 2 3\n2 b 1 2\n",
        "1 a 1 2 #limps, a little\n1 a 3 1\t#\n#2 x 1 1\n1 b 2 3\n2.0 b 1 2\n",
    ],
)
def test_captures_are_read_by_their_names(read, text):
    assert read(text).captures.to_numpy().tolist() == ROWS


def test_the_printed_data_say_what_each_column_was_taken_for(read):
    text = str(read(CAPTURES.rename(columns={"occasion": "Night"}), "1 0 0\n2 9 0\n3 0 9\n"))
    assert "occasion='Night', trap='trap'" in text
    assert "traps read as: trap='column 1', x='column 2', y='column 3'" in text


def test_position_is_announced_and_never_overrules_a_name(read):
    with pytest.warns(je.FitWarning, match="takes 'Nacht' for the occasion"):
        data = read(CAPTURES.rename(columns={"occasion": "Nacht"}).to_csv(index=False))
    assert data.captures.to_numpy().tolist() == ROWS
    with pytest.raises(je.DataError, match=r"needs the columns .* 'Nacht'"):
        read("Session,ID,Trap,Nacht\n1,a,2,1\n1,a,1,3\n")
    with pytest.warns(je.FitWarning, match="'Year' may hold the sessions"):
        read(CAPTURES.rename(columns={"season": "Year"}))
    with pytest.warns(je.FitWarning, match="row numbers"):
        read("1 1 1 1 1\n2 1 1 2 2\n3 1 2 1 3\n4 1 2 3 1\n")


@pytest.mark.parametrize(
    "text",
    [
        "Station,utm_y,utm_x,cover\n1,5,0,old oak\n2,5,40,bog\n3,25,80,bog\n",
        'x y cover\n1 0 5 "old oak"\n2 40 5 bog\n3 80 25 bog\n',
        'Trap x y cover\n7 1 0 5 "old oak"\n8 2 40 5 bog\n9 3 80 25 bog\n',
        "cover,x,y,Station\nold oak,0,5,1\nbog,40,5,2\nbog,80,25,3\n",
        "# Detector\tx\ty\tcover\n1\t0\t5\t/\told oak\n2\t40\t5\t/\tbog\n3\t80\t25\t/\tbog\n",
        '# Detector y x cover\n1 5 0 "old oak"\n2 5 40 bog\n3 25 80 bog\n',
        'Trap x y usage / cover\n1 0 5 1 1 1 / "old oak"\n2 40 5 1 1 1 / bog\n3 80 25 1 1 1 /bog\n',
    ],
)
def test_traps_keep_their_places_and_covariates(read, text):
    data = read(traps=text)
    assert data.traps.to_numpy().tolist() == TRAPS.to_numpy().tolist()
    assert (covariates(data), effort(data)) == ({"cover": ["old oak", "bog", "bog"]}, [[1] * 3] * 3)


@pytest.mark.parametrize(
    "text",
    [
        "Station utm_x utm_y\n1 0 5 101\n2 40 5 111\n3 80 25 110\n",
        "# Detector x y usage/bait\n1 0 5 101/1\n2 40 5 111/2\n3 80 25 110/1\n",
        "Detector,X,Y,1,2,3,sep,bait\n1,0,5,1,0,1,/,1\n2,40,5,1,1,1,/,2\n3,80,25,1,1,0,/,1\n",
    ],
)
def test_usage_under_a_header(read, text):
    data = read(traps=text)
    assert effort(data) == [[1, 0, 1], [1, 1, 1], [1, 1, 0]]
    assert covariates(data).get("bait") == ([1, 2, 1] if "bait" in text else None)


@pytest.mark.parametrize("prefix", ["", "usage", "Occ.", "night_"])
def test_a_column_for_each_occasion_is_effort(read, prefix):
    used = {f"{prefix}{k}": x for k, x in {3: [1, 0, 0], 1: [0, 1, 1], 2: [1, 1, 1]}.items()}
    data = read(traps=TRAPS.assign(**used, slope=[3, 4, 5]))
    assert (effort(data), covariates(data)) == (
        [[0, 1, 1], [1, 1, 0], [1, 1, 0]],
        {"slope": [3, 4, 5]},
    )
    assert data.summary()["seasons"]["effort"].tolist() == [6, 6]
    assert effort(read(traps=TRAPS.assign(**used), effort=np.ones((3, 3)))) == [[1] * 3] * 3


@pytest.mark.parametrize("columns", [{"X1": [1, 1, 0], "X2": 1}, {"trap_nights": [3, 3, 2]}])
def test_columns_that_may_be_effort_are_pointed_out(read, columns):
    with pytest.warns(je.FitWarning, match="may hold the effort"):
        assert list(covariates(read(traps=TRAPS.assign(**columns)))) == list(columns)


def test_digits_are_occasions_or_an_amount_as_the_captures_show(read):
    codes = "1 0 0 203\n2 40 0 121\n3 80 0 110\n"
    assert effort(read(traps=codes)) == [[1, 0, 1], [1, 1, 1], [1, 1, 0]]
    for days in ([11, 10, 11], [1, 10, 101], [14, 21, 12]):
        data = read(ONCE, TRAPS.assign(effort=days), detector="count")
        assert data.summary()["seasons"][["occasions", "effort"]].iloc[0].tolist() == [1, sum(days)]
    doubtful = "1 0 0 11\n2 40 0 10\n3 80 0 11\n"
    with pytest.warns(je.FitWarning, match="read as an amount"):
        assert effort(read(ONCE, doubtful, detector="count")) == [[11], [10], [11]]
    assert effort(read(ONCE, doubtful, detector="count", occasions=2)) == [[1, 1], [1, 0], [1, 1]]


def test_nights_that_run_on_are_pointed_out_unless_the_effort_allows_for_them(read):
    rows = pd.DataFrame(
        {"season": [1] * 3 + [2] * 3, "animal": 1, "occasion": range(1, 7), "trap": 1}
    )
    with pytest.warns(je.FitWarning, match="Season 2 has no capture before occasion 4"):
        read(rows)
    nights = {1: [[1, 1, 1]] * 3, 2: [[0, 0, 0, 1, 1, 1]] * 3}
    assert read(rows, effort=nights).summary()["seasons"]["effort"].tolist() == [9, 9]
    with pytest.warns(je.FitWarning, match="no capture before occasion 150"):
        read({"animal": range(12), "occasion": [150, 151, 152] * 4, "trap": 1})


@pytest.mark.parametrize("header", ["", "Session ID Occasion Trap\n", "Period Tag Night Trap\n"])
def test_sessions_are_labels_and_not_numbers(read, header):
    data = read(f"{header}2023.1 a 1 1\n2023.10 a 1 2\n2023.1 b 1 2\n")
    assert data.summary()["seasons"]["animals"].to_dict() == {"2023.1": 2, "2023.10": 1}


def test_covariates_of_named_sessions(read):
    rows = CAPTURES.assign(season=["wet", "wet", "wet", "dry"])
    with pytest.warns(je.FitWarning, match="though secr's is 'dry', 'wet'"):
        assert covariates(read(rows, season_covs={"rain": [90, 5]})) == {"rain": [90, 5]}
    labelled = {"Session": ["dry", "wet"], "rain": [5, 90]}
    for covs in (labelled, pd.DataFrame(labelled), pd.DataFrame(labelled).set_index("Session")):
        assert covariates(read(rows, season_covs=covs)) == {"rain": [90, 5]}


def test_animals_that_differ_in_case_are_pointed_out(read):
    with pytest.warns(je.FitWarning, match="'A' counts as an id of its own.* same as 'a'"):
        read(CAPTURES.assign(animal=["a", "A", "b", "b"]))


def test_a_masks_habitat_and_its_size(read):
    x, y = 20 * np.indices((6, 4)).reshape(2, -1)
    mask = pd.DataFrame({"Y_COORD": y, "X_COORD": x, "HABITAT": 1 * (y < 40)})
    data = read(mask=mask)
    assert (len(data.mask), data.mask["x"].max(), data.mask["y"].max()) == (12, 100, 20)
    with pytest.warns(je.FitWarning, match="Call it 'HABITAT'"):
        assert len(read(mask=mask.rename(columns=str.lower)).mask) == 24
    with pytest.raises(je.DataError, match="250,001 points, and the limit is 250,000"):
        read(mask=np.zeros((250_001, 2)))


def test_kilometres_are_noticed_and_close_traps_are_not(read):
    with pytest.warns(je.FitWarning, match="'x_km' is in degrees or kilometres"):
        read(traps=TRAPS.rename(columns={"x": "x_km", "y": "y_km"}))
    close = TRAPS.assign(x=TRAPS["x"] / 10, y=TRAPS["y"] / 10)
    with pytest.warns(je.FitWarning, match="kilometres"):
        je.spatial_capture(read(traps=close.assign(x=close["x"] + 431.72, y=close["y"] + 4410.38)))
    with pytest.warns(je.FitWarning, match="kilometres"):  # from an origin of their own
        je.spatial_capture(read(traps=close.assign(x=close["x"] - 1.372, y=close["y"] + 0.815)))
    je.spatial_capture(read(traps=close.assign(x=close["x"] + 431_720.3, y=close["y"] + 4_410_380)))


def test_single_catch_traps_are_fitted_as_multi_catch_with_a_note(read):
    data = round_trip(read(detector="single"))
    assert "single, fitted as multi" in str(data)
    with pytest.warns(je.FitWarning, match="fitted as multi-catch"):
        model = je.spatial_capture(data)
    assert model._spec.family.model.detector == "multi"
