import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je

REFERENCE = json.loads((Path(__file__).parents[2] / "reference/capture_tests.json").read_text())


def assert_matches(table, components, name):
    reference = REFERENCE[name]
    assert list(table.index) == list(reference["statistic_and_df"])
    expected = list(reference["statistic_and_df"].values())
    np.testing.assert_allclose(table[["statistic", "df"]], expected, atol=1e-3)
    for test, rows in reference["components"].items():
        own = components[components.index.get_level_values("test") == test]
        np.testing.assert_allclose(own[["statistic", "df"]], rows, atol=1e-3, err_msg=test)


def test_the_dippers(field_data):
    found = je.capture_tests(
        je.read_mark(field_data / "dipper.inp", groups={"sex": ["M", "F"]}), by="sex"
    )
    male, female, total = (found.xs(each) for each in ("M", "F", "Total"))
    assert_matches(male, found.components.xs("M"), "ucare_male")
    columns = ["statistic", "df"]
    pd.testing.assert_frame_equal(total[columns], male[columns] + female[columns])
    assert male.loc["overall", "c_hat"] == pytest.approx(11.0621 / 9, abs=1e-4)
    assert male.loc["overall", "p_value"] == pytest.approx(stats.chi2.sf(11.0621, 9), abs=1e-4)
    assert male.loc["2.CL", ["p_value", "c_hat"]].isna().all()


def test_the_geese(field_data):
    found = je.capture_tests(je.read_mark(field_data / "geese.inp"))
    assert_matches(found, found.components, "ucare_geese")


def simulated(rng, states=1, transients=0.0, happy=0.0, memory=0.0, animals=3000):
    first, codes = rng.integers(5, size=animals), np.zeros((animals, 6), int)
    state = last = rng.integers(1, states + 1, size=animals)
    alive = rng.random(animals) > transients
    for t in range(6):
        moved = np.where(rng.random(animals) < 0.4, rng.integers(1, states + 1, animals), state)
        last, state = state, np.where(rng.random(animals) < memory, last, moved)
        alive &= (t <= first) | (rng.random(animals) < 0.8)
        seen = rng.random(animals) < 0.3 + 0.1 * state + happy * (codes[:, t - 1] > 0)
        codes[:, t] = state * ((t == first) | ((t > first) & alive & seen))
    rows, freq = np.unique(codes, axis=0, return_counts=True)
    return je.CaptureHistories(["".join(map(str, row)) for row in rows], freq=freq)


@pytest.mark.release
@pytest.mark.parametrize(("states", "replicates"), [(1, 150), (2, 40)])
def test_c_hat_is_one_where_the_model_holds(states, replicates):
    rng = np.random.default_rng(0)
    total = sum(
        je.capture_tests(simulated(rng, states))[["statistic", "df"]] for _ in range(replicates)
    )
    assert (abs(total["statistic"] - total["df"]) < 4 * np.sqrt(2 * total["df"])).all()


@pytest.mark.parametrize(
    ("fault", "test"),
    [
        ({"transients": 0.4}, "3.SR"),
        ({"happy": 0.3}, "2.CT"),
        ({"states": 2, "transients": 0.4}, "3G.SR"),
        ({"states": 2, "happy": 0.3}, "M.ITEC"),
        ({"states": 2, "memory": 0.6}, "WBWA"),
    ],
)
def test_each_fault_shows_in_its_own_test(fault, test):
    found = je.capture_tests(simulated(np.random.default_rng(0), **fault)).drop("overall")
    assert found["c_hat"].idxmax() == test
    assert found.loc[test, "p_value"] < 1e-6


def test_animals_that_were_not_released_and_occasions_that_were_not_held_do_not_count():
    rows, freq = ["111", "110", "011", "010"], [30, 10, 10, 30]
    plain = je.capture_tests(je.CaptureHistories(rows, freq=freq))
    assert plain.loc["overall", "statistic"] == pytest.approx(20)
    lost = je.CaptureHistories([*rows, "010"], freq=[*freq, -50])
    gap = je.CaptureHistories([f"{row[:2]}.{row[2]}" for row in rows], freq=freq)
    for each in (lost, gap):
        pd.testing.assert_frame_equal(je.capture_tests(each), plain)


def test_what_cannot_be_tested():
    with pytest.raises(je.DataError, match="not looked for on occasion 2"):
        je.capture_tests(je.CaptureHistories(["1.1", "110"]))
    with pytest.raises(je.DataError, match="three occasions"):
        je.capture_tests(je.CaptureHistories(["11", "10"]))
    with pytest.raises(je.DataError, match="'sex' is missing"):
        je.capture_tests(je.CaptureHistories(["111", "110"], {"sex": ["F", None]}), by="sex")
    with pytest.raises(je.DataError, match="not a list"):
        je.capture_tests(["111"])
    with pytest.warns(je.FitWarning, match="too few"):
        je.capture_tests(je.CaptureHistories(["1000", "0100"]))


def test_a_robust_design_is_tested_by_period_and_deaths_are_not_states():
    rows, freq = ["100111", "011100", "001001", "000100"], [30, 10, 10, 30]
    found = je.capture_tests(je.CaptureHistories(rows, freq=freq, secondary=[2, 2, 2]))
    assert found.loc["overall", ["statistic", "df"]].tolist() == pytest.approx([20, 1])
    with pytest.raises(je.DataError, match="hold live-dead pairs"):
        je.capture_tests(je.CaptureHistories(["101011", "100100"], kind="live-dead"))
