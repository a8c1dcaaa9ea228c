import pytest

import jaxeco as je

HISTORIES = ["110", "011", "101"]


def test_labels_are_the_levels_of_time_and_cohort():
    data = je.CaptureHistories(HISTORIES, occasions=["May", "June", "July"])
    assert je.cjs(data, "~ cohort", "~ time").labels[1::2] == [
        "survival[cohort[T.June]]",
        "detection[time[T.July]]",
    ]
    held = je.cjs(data, detection="~ time", hold={"detection": {'time == "June"': 0.5}})
    assert held.labels == ["survival[Intercept]", "detection[Intercept]"]


@pytest.mark.parametrize("occasions", [[1, 2], [1, 2, 2], "abc", 3, [1, None, 3], [3, 2, 1]])
def test_bad_labels(occasions):
    with pytest.raises(je.DataError, match="occasions"):
        je.CaptureHistories(HISTORIES, occasions=occasions)


def test_a_skipped_year_needs_its_interval():
    with pytest.warns(je.FitWarning, match="intervals="):
        je.CaptureHistories(HISTORIES, occasions=[2001, 2002, 2004])
    je.CaptureHistories(HISTORIES, intervals=[1, 2], occasions=[2001, 2002, 2004])
