"""Each animal counts once, however many rows it has."""

import numpy as np
import pandas as pd
import pytest

import jaxeco as je

TABLE = pd.DataFrame(
    {
        "Sample.Label": list("aaaabbcc"),
        "Effort": 1.0,
        "object": [1, 1, 2, 2, 3, 3, 4, 4],
        "observer": [1, 2] * 4,
        "detected": [1, 1, 0, 1, 1, 0, 0, 0],
        "distance": [5, 5, 12, 12, 7, 7, 30, 30],
        "size": [2, 2, 1, 1, 4, 4, 9, 9],
    }
)


def lines(table, truncation=40, **options):
    return je.Transects.from_flatfile(table, "line", truncation, **options)


def test_two_observers_give_the_objects_that_either_saw():
    data = lines(TABLE)
    assert (data.counts.tolist(), data._records.size.tolist()) == ([2, 1, 0], [2, 1, 4])
    assert "object='object', observer='observer'" in str(data)
    assert lines(TABLE, "50%").distances.tolist() == [5, 7]
    assert lines(TABLE.query("observer == 2")).counts.tolist() == [2, 0, 0]
    named = je.Transects(TABLE.astype({"detected": bool}), "line", "Sample.Label", 40, effort=1)
    assert named.counts.tolist() == [2, 1, 0]


def test_golf_tees(field_data):
    table = pd.read_csv(field_data / "golf_tees.csv")
    records = lines(field_data / "golf_tees.csv", 4)._records
    assert len(records.size) == 162
    assert records.size.sum() == table.groupby("object")["size"].first().sum()


@pytest.mark.parametrize(
    ("table", "message", "counts"),
    [
        (TABLE.drop(columns=["observer", "detected"]), "Each counts once", [2, 1, 1]),
        (TABLE.assign(distance=range(8)), "another distance or size", [3, 1, 0]),
        (TABLE.assign(size=range(1, 9)), "another distance or size", [3, 1, 0]),
        (TABLE.drop(columns="object"), "a pair of observers", [3, 1, 0]),
        (TABLE.assign(detected=1, **{"Sample.Label": [*"ab"] * 4}), "in another sample", [4, 4]),
    ],
)
def test_other_repeats_are_pointed_out(table, message, counts):
    with pytest.warns(je.FitWarning, match=message):
        assert lines(table).counts.tolist() == counts


@pytest.mark.parametrize("objects", [[1, 2, 3, 4, 1, 2, 1, 2], "nest", np.nan])
def test_objects_that_are_not_repeats(objects):
    table = TABLE.drop(columns="detected").assign(object=objects)
    assert lines(table).counts.tolist() == [4, 2, 2]


def test_a_stray_full_stop_and_columns_under_other_names():
    table = TABLE.drop(columns="detected").iloc[::2]
    with pytest.warns(je.FitWarning, match="'West.' counts as an id of its own"):
        lines(table.assign(**{"Region.Label": ["West", "West.", "East", "East"]}))
    clusters = table.rename(columns={"size": "Cluster size"})
    with pytest.warns(je.FitWarning, match="'Cluster size' may hold group sizes"):
        lines(clusters)
    assert "size='Cluster size'" in str(lines(clusters, size="Cluster size"))
    with pytest.raises(je.DataError, match="could be the effort"):
        lines(table.assign(effort=2))
