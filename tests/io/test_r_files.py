"""R wrote the files in r/, from the script beside them."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from jaxeco import DataError, FitWarning, Survey, read_table
from jaxeco.io.tables import r_files

nan = np.nan
R = Path(__file__).parent / "r"


def moments(*texts):
    return np.array(texts, dtype="datetime64[us]")


@pytest.mark.parametrize("file", ["ponds.rds", "ponds_text.rds", "ponds_old.rds", "ponds.rda"])
def test_each_type_of_column(file):
    expected = {
        "pond": ["007", "mare é", nan],
        "cover": pd.Categorical(["open", nan, "dense"], ["open", "dense", "none"]),
        "rank": pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True),
        "frogs": [3, nan, 0],
        "depth": [1.5, nan, 0.25],
        "fish": [True, nan, False],
        "day": moments("2024-05-31", "NaT", "1960-01-02"),
        "start": moments("2024-05-31T05:30", "NaT", "2024-12-01T23:00"),
        "down": [3, 2, 1],
        "code": ["1e+05", nan, "0.3"],
        "sorted": [1, 2.5, 4],
        "latin": ["é", "a", "NA"],
        "scaled": [-1.0, 0, 1],
        "y.1": [1, 2, 3],
        "y.2": [4, 5, 6],
        "clock": ["05:30:00", nan, "00:00:00"],
    }
    assert_frame_equal(read_table(R / file), pd.DataFrame(expected))


def test_matrices_slots_and_lists():
    file = R / "several.RData"
    survey = Survey(read_table(file, "frame@y"), read_table(file, "frame@siteCovs"))
    assert_array_equal(survey.y, [[0, nan, 0], [1, 1, 0]])
    assert survey.site_covs["elev"].to_dict() == {"a": 10, "b": 20}
    assert list(read_table(file, 0)) == ["V1", "V2", "V3"]
    assert read_table(file, "study$sites")["x"].to_dict() == {3: 3, 1: 1}
    with pytest.warns(FitWarning, match="'outline'.*left out"):
        assert list(read_table(file, "shapes")) == ["id"]


def test_a_name_that_is_used_twice():
    assert read_table(R / "twice.rds").iloc[0].to_dict() == {"y": 1, "y.2": 2, "y.1": 3}


def test_the_data_classes_take_the_path():
    assert_array_equal(Survey.from_wide(R / "ponds.rda", ["y.1", "y.2"]).y[0], [1, 4])


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("several.RData", {}, "'frame@y'.*sheet='y'"),
        ("several.RData", {"sheet": "shape"}, "Did you mean 'shapes'"),
        ("several.RData", {"sheet": "study$cube"}, "array of 3 dimensions"),
        ("ponds.rda", {"sheet": "helper"}, "a function, not a table"),
        ("vector.rds", {}, "no table: a vector"),
        ("ponds.rds", {"sheet": "ponds"}, "Leave out sheet="),
        ("ponds.rds", {"header": False}, "header= does not apply"),
    ],
)
def test_what_is_not_one_table_is_named(file, options, message):
    with pytest.raises(DataError, match=message):
        read_table(R / file, **options)


def test_the_contents_decide_and_damage_is_refused(tmp_path, monkeypatch):
    raw = (R / "ponds.rds").read_bytes()
    (tmp_path / "ponds").write_bytes(raw)
    assert len(read_table(tmp_path / "ponds")) == 3
    for content in (raw[:-40], gzip.decompress(raw)[:-3], b"a,b\n1,2\n"):
        (tmp_path / "a.rds").write_bytes(content)
        with pytest.raises(DataError, match="saveRDS"):
            read_table(tmp_path / "a.rds")
    monkeypatch.setattr(r_files, "MAX_FILE_BYTES", 1000)
    with pytest.raises(DataError, match="unpacks to over"):
        read_table(R / "ponds.rds")
