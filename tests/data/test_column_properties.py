"""Renaming or reordering a table's columns gives the same data, or a message."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxeco as je
from jaxeco.data.base import records_of

seeded = settings(max_examples=15, derandomize=True, deadline=None, database=None)

# Every column of captures holds the same small numbers, so that any swap would be accepted.
CAPTURES = {
    "Session": [1, 1, 1, 2, 2, 3],
    "ID": [1, 1, 2, 3, 2, 1],
    "Occasion": [1, 2, 3, 1, 2, 1],
    "Detector": [3, 1, 2, 2, 3, 1],
    "sex": [2, 2, 1, 3, 1, 3],
}
TRAPS = {"Detector": [1, 2, 3], "x": [0, 30, 70], "y": [10, 50, 20], "slope": [3, 1, 2]}
USAGE = {"usage1": [1, 1, 1], "usage2": [1, 0, 1], "usage3": [0, 1, 1]}
LINES = {
    "Region.Label": ["N", "N", "N", "S"],
    "Area": [9, 9, 9, 4],
    "Sample.Label": [1, 1, 2, 1],
    "Effort": [2, 2, 3, 1],
    "object": [1, 1, 2, 3],
    "observer": [1, 2, 1, 1],
    "distance": [4, 4, 1, 3],
    "size": [2, 2, 1, 3],
}
PHOTOS = {"Station": ["a", "b"], "Species": ["fox", "elk"], "Date": ["2024-05-02", "2024-05-09"]}
STATIONS = {
    "Station": ["a", "b"],
    "Setup_date": ["2024-05-01", "2024-05-02"],
    "Retrieval_date": ["2024-05-20", "2024-05-18"],
    "Setup_time": ["18:00", "06:00"],
    "height": [1, 2],
}
HISTORIES = {"y1": [1, 0, 1], "y2": [0, 1, 1], "y3": [1, 1, 0], "sex": [0, 0, 1], "freq": [2, 1, 3]}
NESTS = {"FirstFound": [1, 2], "LastPresent": [3, 4], "LastChecked": [3, 6], "Fate": [0, 1]}
# Names that field workers give. A column that a table cannot do without may get any name.
OTHER_NAMES = {
    "Session": ["season", "Year", "Trip"],
    "ID": ["Animal", "Tag", "Tier"],
    "Occasion": ["Night", "Day", "Nacht"],
    "Detector": ["Trap", "Station", "Falle"],
    "x": ["Easting", "utm_x", "Rechtswert"],
    "y": ["Northing", "utm_y", "Hochwert"],
    "Region.Label": ["Stratum", "Region"],
    "Area": ["Area (km2)"],
    "Sample.Label": ["Line"],
    "Effort": ["Length"],
    "object": ["Object ID", "sighting_id"],
    "observer": ["Platform", "who"],
    "size": ["Cluster size", "count"],
    "Station": ["site", "Kamera"],
    "Date": ["timestamp", "Datum"],
    "Setup_date": ["start", "start_date", "von"],
    "Setup_time": ["start_time"],
    "sex": ["male", "burnt"],
    "freq": ["count", "Frequency"],
    "Fate": ["Outcome"],
}


def spatial(captures=CAPTURES, traps=TRAPS):
    data = je.read_secr(captures, traps)
    return data.captures, data.traps, records_of(data).trapping.effort


def transects(table):
    data = records_of(je.Transects.from_flatfile(table, "line", 5))
    return data.sample, data.distance, data.size, data.effort, data.areas


def cameras(photos=PHOTOS, stations=STATIONS):
    data = records_of(je.Survey.from_cameras(photos, stations))
    return data.y, data.cells.column("effort", "")


def histories(table, **options):
    data = je.CaptureHistories(table, **options)
    return data.histories, data.freq


READERS = {
    "captures": (CAPTURES, spatial),
    "traps": (TRAPS | USAGE, lambda table: spatial(traps=table)),
    "transects": (LINES, transects),
    "photos": (PHOTOS, cameras),
    "stations": (STATIONS, lambda table: cameras(stations=table)),
    "histories": (HISTORIES, histories),
    "nests": (NESTS, lambda table: histories(table, kind="nests")),
}


def respellings(name):
    return st.sampled_from([name, name.upper(), name.lower(), name.replace(".", "_"), f" {name}"])


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("columns") / "table.csv"


def drawn(data, columns, names, file):
    """The table with its columns renamed and shuffled, as a DataFrame or a file."""
    order = data.draw(st.permutations(list(columns)) | st.just(list(columns)))
    table = pd.DataFrame(columns)[order].rename(columns={x: data.draw(names(x)) for x in order})
    delimiter = data.draw(st.sampled_from([None, ",", "\t", " "]))
    if delimiter is None:
        return table
    table.to_csv(file, sep=delimiter, index=data.draw(st.booleans()) and delimiter != " ")
    return file


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("reader", [each for each in READERS if each != "histories"])
@seeded
@given(data=st.data())
def test_order_case_and_punctuation_change_nothing(file, reader, data):
    columns, read = READERS[reader]
    assert_same(read(drawn(data, columns, respellings, file)), read(columns))


@pytest.mark.parametrize("reader", READERS)
@seeded
@given(data=st.data())
def test_other_names_give_the_same_data_or_a_message(file, reader, data):
    def names(name):
        return st.just(name) | st.sampled_from(OTHER_NAMES.get(name, [name]))

    columns, read = READERS[reader]
    table, expected = drawn(data, columns, names, file), read(columns)
    with warnings.catch_warnings():
        warnings.simplefilter("error", je.FitWarning)
        try:
            found = read(table)
        except (je.DataError, je.FitWarning):
            return
    assert_same(found, expected)
