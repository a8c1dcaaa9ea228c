"""Strata, areas, multipliers, flat files, and the other ways to give distances and limits."""

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.data.base import records_of

FLAT = pd.DataFrame(
    {
        "Region.Label": ["N", "N", "N", "S", "S"],
        "Area": [40, 40, 40, 25, 25],
        "Sample.Label": [1, 1, 2, 1, 2],
        "Effort": [2, 2, 1, 3, 1],
        "distance": [0, 20, 30, 40, np.nan],
    }
)
BINS = FLAT.assign(distbegin=[0, 10, 10, 30, np.nan], distend=[10, 30, 30, 50, np.nan])


def test_a_sample_is_a_region_and_a_label():
    lines = je.Transects.from_flatfile(FLAT, "line", 50)
    codes, areas = records_of(lines).strata
    assert lines.counts.tolist() == [2, 1, 1, 0]
    assert areas.iloc[codes].tolist() == [40, 40, 25, 25]


def test_a_percentage_is_the_share_left_out():
    lines = je.Transects.from_flatfile(FLAT, "line", "25%")
    assert records_of(lines).truncation == 32.5  # R's quantile(c(0, 20, 30, 40), 0.75)


@pytest.mark.parametrize(
    ("options", "totals"),
    [
        ({}, [1, 2, 1]),
        ({"truncation": 30}, [1, 2]),
        ({"truncation": 70}, [1, 2, 1, 0]),
        ({"left": 10}, [2, 1]),
        ({"cutpoints": [0, 30, 50]}, [3, 1]),
    ],
)
def test_bins_in_two_columns(options, totals):
    assert je.Transects.from_flatfile(BINS, "line", **options).counts.sum(0).tolist() == totals


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (FLAT.assign(Area=[40, 41, 40, 25, 25]), {}, "one area"),
        (FLAT.assign(Area=[40, 40, 40, 0, 0]), {}, "positive area"),
        (FLAT, {"area": 10}, "one stratum"),
        (FLAT, {"sample": "Sample.Label", "effort": 1}, "lies in one stratum"),
        (FLAT.drop(columns="Effort"), {}, "Effort"),
        (FLAT, {"multipliers": {"decay": (0, 1)}}, "decay"),
        (FLAT, {"truncation": "five"}, "5%"),
        (BINS, {"truncation": "5%"}, "exact distances"),
        (BINS, {"cutpoints": [0, 20, 50]}, "across a cutpoint"),
        (BINS.iloc[1:], {}, "left="),
        (BINS.assign(distend=[10, 5, 30, 50, np.nan]), {}, "both edges"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(je.DataError, match=message):
        je.Transects.from_flatfile(table, "line", **{"truncation": 50, **options})
