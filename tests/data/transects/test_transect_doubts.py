import numpy as np
import pandas as pd
import pytest

from jaxeco import DataError, FitWarning, Transects

nan = np.nan
POINTS = pd.DataFrame({"wood": list("NNNSSS"), "point": [1, 2, 3] * 2, "distance": range(5, 11)})
BINS = pd.DataFrame(
    {"point": 1, "distbegin": [0, 10, 10, 25, nan], "distend": [10, 25, 25, 50, nan]}
)


@pytest.mark.parametrize(
    "table",
    [
        POINTS,
        POINTS.assign(distance=[1, nan, 3, 4, 5, 6]).sort_values("point"),
        POINTS.rename(columns={"wood": "Region.Label"}).sort_values("point"),
    ],
)
def test_labels_that_start_again_in_each_stratum(table):
    stratum = table.columns[0]
    with pytest.warns(FitWarning, match=rf"sample=\['{stratum}', 'point'\]"):
        Transects(table, "point", "point", 50)
    assert len(Transects(table, "point", [stratum, "point"], 50).counts) == 6


def test_pooled_visits_and_covariates_of_detections_pass():
    Transects(POINTS.rename(columns={"wood": "visit"}), "point", "point", 50, effort=2)
    Transects(POINTS.rename(columns={"wood": "visit"}), "line", "point", 50, effort=2)
    Transects(POINTS.rename(columns={"wood": "sex"}), "point", "point", 50)
    Transects(POINTS.sort_values("point"), "point", "point", 50)


def counts(table, cutpoints, distance="distbegin", **options):
    data = Transects(table, "point", "point", distance=distance, cutpoints=cutpoints, **options)
    return data.counts[0].tolist()


def test_a_lower_edge_stands_for_the_bin_beyond_it():
    edges = [0, 10, 25, 50]
    assert counts(BINS, edges) == counts(BINS, edges, "distend") == [1, 2, 1]
    assert counts(BINS.drop(columns="distend"), edges) == [1, 2, 1]
    assert counts(BINS.set_axis(["point", "a", "b"], axis=1), edges, "a") == [1, 2, 1]
    assert counts(BINS, edges, truncation=25) == [1, 2]
    assert counts(BINS, edges, left=10) == [2, 1]
    assert counts(BINS, [0, 25, 50]) == [3, 1]
    assert counts((BINS / 100).astype("float32"), [0, 0.1, 0.25, 0.5]) == [1, 2, 1]


def test_edges_that_cannot_be_placed():
    with pytest.raises(DataError, match=r"row 1.*10 to 25 lies across the cutpoint 20"):
        counts(BINS, [0, 20, 50])
    with pytest.warns(FitWarning, match="Pass cutpoints="):
        Transects(BINS, "point", "point", 50, "distbegin")
    with pytest.warns(FitWarning, match="lower edges"):
        counts(pd.DataFrame({"point": 1, "x": [0, 10, 25]}), [0, 10, 25, 50], "x")


def test_flat_files(field_data):
    with pytest.warns(FitWarning, match=r"'Region\.Label' varies"):
        Transects(field_data / "amakihi.csv", "point", "Sample.Label", 82.5, effort="Effort")
    for file in ("minke", "sika_deer", "dolphins", "wren_lines", "ducknest"):
        Transects(field_data / f"{file}.csv", "line", "Sample.Label", 200, effort="Effort")
