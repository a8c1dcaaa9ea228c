"""R's NA, in the forms in which reticulate and rpy2 hand it over, is missing in all data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxeco as je
from jaxeco.data.base import records_of

PLAIN = np.array([[1, 0, np.nan], [0, 1, 1]])


def integers(values):
    return np.nan_to_num(values, nan=-(2**31)).astype(np.int32)


def doubles(values):
    values = np.array(values, float)
    values.view(np.uint64)[np.isnan(values)] = 0x7FF00000000007A2
    return values


def logicals(values):
    """The first byte of each of R's int32s, seen as a bool."""
    memory = np.asfortranarray(integers(values))
    return np.ndarray(memory.shape, bool, memory, strides=memory.strides)


def lists(values):
    return integers(values).tolist()


def frames(form):
    return lambda values: (
        pd.DataFrame(form(values)) if np.ndim(values) == 2 else pd.Series(form(values))
    )


FORMS = [integers, doubles, logicals, lists, frames(integers), frames(doubles)]


def same(found, expected):
    """With no signalling NaN, which arithmetic would warn of."""
    assert_array_equal(np.asarray(found, float) * 2, 2 * expected)


@pytest.mark.parametrize("form", FORMS)
def test_observations_and_covariates(form):
    survey = je.Survey(form(PLAIN), {"a": form(PLAIN[:, 2])}, visit_covs={"b": form(PLAIN)})
    same(survey.y, PLAIN)
    same(survey.site_covs["a"], PLAIN[:, 2])
    same(records_of(survey).cells.column("b", ""), PLAIN.ravel())
    assert records_of(survey).largest().tolist() == [1, 1]
    histories = je.CaptureHistories(form(PLAIN), {"a": form(PLAIN[:, 2])})
    assert histories.histories.tolist() == ["10.", "011"]
    same(histories.covs["a"], PLAIN[:, 2])


@pytest.mark.parametrize("form", FORMS)
def test_tables(form):
    table = {"id": [1, 2, 3], "n": form(PLAIN[0]), "a": form(PLAIN[0])}
    survey = je.Survey.from_long(table, "n", "id")
    same(survey.y[:, 0], PLAIN[0])
    same(survey.site_covs["a"], PLAIN[0])
    assert je.Transects(table, "point", "id", 5, distance="n").counts.tolist() == [1, 1, 0]
    traps = {"trap": [1, 2, 3], "x": [0, 9, 20], "y": 0, "a": form(PLAIN[0])}
    cells = records_of(je.SpatialCaptures(None, traps, occasions=1)).trapping.cells
    same(cells.column("a", ""), PLAIN[0])


def test_the_users_own_data_are_left_alone():
    table = pd.DataFrame(integers(PLAIN))
    je.Survey(table)
    assert table.iloc[0, 2] == -(2**31)
    assert je.Survey(np.eye(8, dtype=bool).T[::4, :2]).y.tolist() == [[1, 0], [0, 0]]
