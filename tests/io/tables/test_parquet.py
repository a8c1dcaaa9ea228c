import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxeco import DataError, Survey, read_table


@pytest.fixture
def file(tmp_path):
    columns = {
        "frogs": pd.array([3, None], "Int64"),
        "cover": pd.Categorical(["open", "dense"], ["open", "dense"]),
        "depth": [Decimal("1.5"), None],
        "day": [datetime.date(2024, 5, 31), None],
        "clock": [datetime.time(5, 30), None],
        "start": pd.to_datetime(["2024-05-31 05:30", None]).tz_localize("Pacific/Auckland"),
    }
    pd.DataFrame(columns, index=["007", "012"]).to_parquet(tmp_path / "a.parquet")
    return tmp_path / "a.parquet"


def test_types_are_those_of_other_files(file):
    table = read_table(file)
    day = pd.Timestamp("2024-05-31")
    expected = [3, "open", 1.5, day, "05:30:00", day.replace(hour=5, minute=30)]
    assert table.loc["007"].tolist() == expected
    assert table["depth"].dtype == float
    assert list(table["cover"].cat.categories) == ["open", "dense"]
    assert table.loc["012"].drop("cover").isna().all()
    assert_array_equal(Survey.from_wide(file, ["frogs"]).y, [[3], [np.nan]])


def test_options_and_damage_are_refused(file):
    with pytest.raises(DataError, match="sheet= does not apply"):
        read_table(file, 0)
    file.write_bytes(file.read_bytes()[:-20])
    with pytest.raises(DataError, match="cannot be read as Parquet"):
        read_table(file)
