import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxeco import DataError, Transects
from jaxeco.data.base import records_of
from tests.records import round_trip, without

nan = np.nan
TABLE = pd.DataFrame(
    {
        "line": ["b", "a", "b", "c", "d"],
        "distance": [0, 10, 20, nan, 21],
        "km": [2, 1, 2, 4, 1],
        "birds": [1, 2, 3, nan, nan],
        "observer": ["Jo", "Al", "Jo", None, "Al"],
        "cue": ["song", "song", "seen", None, "song"],
    }
)


def lines(table=TABLE, **arguments):
    defaults = {"kind": "line", "sample": "line", "truncation": 20, "effort": "km"}
    return Transects(table, **{**defaults, **arguments})


def test_truncation_keeps_both_ends_and_every_sample():
    data = lines(size="birds")
    assert_array_equal(data.counts, [2, 1, 0, 0])
    assert list(data.distances.items()) == [("b", 0), ("b", 20), ("a", 10)]
    assert_array_equal(records_of(data).size, [1, 3, 2])
    assert_array_equal(records_of(data).effort, [2, 1, 4, 1])
    assert_array_equal(lines(left=10).counts, [1, 1, 0, 0])


def test_a_distance_on_an_edge_is_counted_once_in_the_nearer_bin():
    assert_array_equal(lines(cutpoints=[0, 10, 20]).counts, [[1, 1], [1, 0], [0, 0], [0, 0]])
    table = pd.DataFrame({"line": 1, "distance": [0.9, 1.8], "km": 1})
    data = lines(table, truncation=1.8, cutpoints=np.arange(7) * 0.3)
    assert_array_equal(data.counts, [[0, 0, 1, 0, 0, 1]])


def test_truncation_and_cutpoints_set_each_other():
    assert_array_equal(records_of(lines(cutpoints=[0, 10, 20, 30], left=10)).cutpoints, [10, 20])
    data = lines(cutpoints=[5, 10, 30], truncation=None)
    assert (records_of(data).left, records_of(data).truncation) == (5, 30)


def test_areas_and_units():
    ring = lines(kind="point", effort=None, left=2, truncation=15, area_unit="m2")
    assert records_of(ring).area[0] == pytest.approx(694.29, abs=0.005)
    assert records_of(lines(truncation=50, effort=1, area_unit="ha")).area[0] == pytest.approx(10)
    assert records_of(lines(truncation=50, effort=1000, effort_unit="m")).area[0] == pytest.approx(
        0.1
    )
    feet = lines(truncation=33, effort=660, distance_unit="ft", effort_unit="ft", area_unit="acre")
    assert records_of(feet).area[0] == pytest.approx(1)


def test_only_columns_constant_within_samples_are_covariates():
    data = lines()
    assert list(data.covs) == ["line", "km", "observer"]
    with pytest.raises(DataError, match="'cue' varies by detection within a sample"):
        records_of(data).cells.column("cue", "detection")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"table": TABLE.assign(distance=[0, -1, 2, 3, 4])}, "row 1.*-1 is negative"),
        ({"table": TABLE.assign(distance=[0, 1, ">50", 3, 4])}, "row 2.*not a number"),
        ({"table": TABLE.assign(km=[2, 1, 3, 4, 1])}, "sample b.*2 on row 0 and 3 on row 2"),
        ({"table": TABLE.assign(km=[2, 0, 2, 4, 1])}, "row 1.*sample a"),
        ({"table": TABLE.assign(line=["a", None, "a", "c", "d"])}, "row 1.*id is missing"),
        ({"table": TABLE.assign(birds=[1, nan, 1, nan, 1]), "size": "birds"}, "row 1"),
        ({"table": TABLE.assign(birds=1), "size": "birds"}, "row 3.*no distance"),
        ({"table": TABLE[:0]}, "no data"),
        ({"distance": "distnce"}, "Did you mean 'distance'"),
        ({"kind": "lines"}, "Did you mean 'line'"),
        ({"area_unit": "hectare"}, "area_unit"),
        ({"effort": None}, "need effort"),
        ({"effort": -1}, "effort must be"),
        ({"kind": "point", "effort_unit": "m"}, "effort_unit"),
        ({"truncation": None}, "truncation must be"),
        ({"truncation": np.inf}, "truncation must be"),
        ({"left": 20}, "left must be"),
        ({"left": 1, "truncation": 2}, "No distance lies between"),
        ({"cutpoints": [0, 10, 10, 20]}, "increase"),
        ({"cutpoints": [0, 10, 30]}, "truncation=20 must be one of the cutpoints"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(DataError, match=message):
        lines(**arguments)


def test_from_counts():
    table = pd.DataFrame({"a": [1, nan], "b": [2, nan], "shrub": [0.1, 0.2]})
    data = Transects.from_counts(table, y=["a", "b"], cutpoints=[0, 5, 9], kind="point")
    assert_array_equal(records_of(data).totals, [3, nan])
    assert (list(data.covs), records_of(data).truncation) == (["shrub"], 9)
    near = Transects.from_counts(table, ["a", "b"], [0, 5, 9], "point", truncation=5)
    assert_array_equal(near.counts, [[1], [nan]])
    with pytest.raises(DataError, match="one column for each bin"):
        Transects.from_counts(table, ["a", "b"], [5, 9], "point")
    with pytest.raises(DataError, match="row 1, column 'b'"):
        Transects.from_counts(table.assign(a=1), ["a", "b"], [0, 5, 9], "point")


@pytest.mark.parametrize("cutpoints", [None, [0, 10, 20]])
def test_state_without_and_with(cutpoints):
    data = without(lines(cutpoints=cutpoints, size="birds"), [True, False, False, False])
    again = round_trip(data)
    assert repr(again) == repr(data)
    assert_array_equal(records_of(again).totals, [nan, 1, 0, 0])
    assert_array_equal(records_of(again).size, [2])
    assert_array_equal(
        records_of(again).with_detections(np.array([3, 0, 3]), np.ones(3)).totals, [nan, 0, 0, 2]
    )


def test_the_bobwhite_survey(field_data):
    data = Transects(field_data / "covey.csv", "point", ["smp.id", "vis.id"], 500, size="size")
    assert (len(data.counts), data.counts.sum()) == (1051, 1023)
    assert {"gr.id", "Type", "State", "JDctr"} <= set(data.covs)
