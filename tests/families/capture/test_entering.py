"""Jolly-Seber and Pradel."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxeco as je
from tests.cases import jolly_seber as case
from tests.families.capture.captures import logliks, packed_loglik, point
from tests.quiet import findings_at

RAIN = np.array([0.0, 1.0, -1.0, 2.0, 0.5])
COEF = {
    "survival[Intercept]": 0.7,
    "detection[Intercept]": -0.2,
    "detection[rain]": 0.4,
    "entry[Intercept]": -0.5,
    "entry[rain]": 0.3,
    "growth[Intercept]": 0.1,
    "recruitment[Intercept]": np.log(np.exp(0.1) - special.expit(0.7)),
}
P, PHI = special.expit(-0.2 + 0.4 * RAIN), special.expit(0.7)


def chance(history, entries, intervals, period=range(5), lost=False):
    """The sum over the periods of arrival and of departure."""
    end, total = history.rindex("1") if lost else len(history), 0.0
    staying = [*PHI ** np.array(intervals), 0]
    for come, share in enumerate(entries):
        for go in range(come, len(entries)):
            term = share * np.prod(staying[come:go]) * (1 - staying[go])
            for k, code in enumerate(history[: end + 1]):
                p = P[k] * (come <= period[k] <= go)
                term *= {"1": p, "0": 1 - p, ".": 1}[code]
            total += term
    return total


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["growth", "recruitment"])
def test_pradel_with_periods_gaps_and_losses(rate):
    histories, lost = ["01101", "00.10", "00100", "00001", "10000"], [0, 0, 1, 0, 1]
    data = je.CaptureHistories(
        histories, None, {"rain": RAIN}, 1 - 2 * np.array(lost), [2, 0.5], secondary=[2, 2, 1]
    )
    growth = np.exp(0.1 * np.array([2, 0.5]))
    born = (growth - PHI ** np.array([2, 0.5])) * [1, growth[0]]
    design = [1, *born], [2, 0.5], [0, 0, 1, 1, 2]
    expected = [
        chance(each, *design, gone) / (1 + born.sum() - chance(each.replace("1", "0"), *design))
        for each, gone in zip(histories, lost, strict=True)
    ]
    model = je.pradel(data, detection="~ rain", **{rate: "~ 1"})
    np.testing.assert_allclose(np.exp(logliks(model, COEF)), expected)


@pytest.mark.slow
def test_a_population_cannot_run_out_of_unmarked_animals():
    model = je.pradel(je.CaptureHistories(["110", "101", "100"]))
    coef = COEF | {"growth[Intercept]": -3.0}
    assert (logliks(model, coef) == -np.inf).all()
    spec = model._spec
    (remark,) = findings_at(spec, point(model, coef), "impossible_values")
    assert "negative number of recruits" in remark


INTERVALS = [1, 2, 0.5, 1]
ENTRIES = special.softmax([0, *(-0.5 + 0.3 * RAIN[1:])])


def grouped(histories, freq):
    sex = np.resize(["F", "M"], len(histories))
    data = je.CaptureHistories(histories, {"sex": sex}, {"rain": RAIN}, freq, INTERVALS)
    return je.jolly_seber(data, detection="~ rain", entry="~ rain", by="sex")


@pytest.mark.slow
def test_the_full_likelihood_with_groups_a_gap_and_losses(x64):
    histories, freq = ["11.01", "01.10", "10.00", "00.01", "00.11", "01.00"], [3, 2, -4, 5, 1, 6]
    model, expected = grouped(histories, freq), 0.0
    for each, count in zip(histories, freq, strict=True):
        expected += abs(count) * np.log(chance(each, ENTRIES, INTERVALS, lost=count < 0))
    for new, missed in (([7, 1], 2.5), ([8, 5], 9.0)):
        expected += special.gammaln(sum(new) + missed + 1) - special.gammaln(missed + 1)
        expected += missed * np.log(chance("00.00", ENTRIES, INTERVALS))
        expected -= special.gammaln(np.add(new, 1)).sum()
    at = point(model, COEF | {"missed[F]": 2.5, "missed[M]": 9.0})
    assert jax.jit(packed_loglik(model)[0])(at.values) == pytest.approx(expected)


def test_the_simulator_traps_the_superpopulation_and_the_checks_expect_that():
    model = grouped(["10000", "01000", "01000"], [30_000, 1, -3000])
    spec, at = model._spec, point(model, COEF | {"missed[F]": 7000, "missed[M]": 1e-9})
    new = spec.with_data(spec.simulate(np.random.default_rng(0), at))
    caught = round(new.data.freq @ (new.data.codes > 0).any(1))
    assert stats.binomtest(caught, 40_001, 1 - chance("00000", ENTRIES, INTERVALS)).pvalue > 1e-3
    assert new.data.lost.any()
    observed, expected = spec.family.compared(*new.arguments(at), new.data)
    assert (abs(observed - expected) <= 4 * np.sqrt(expected) + 1).all()


@pytest.mark.slow
def test_abundance_and_recruits_by_group():
    design = grouped(["10000", "10000"], [300, 150])
    coef = COEF | {"missed[F]": 100, "missed[M]": 50}
    data = design.simulate({label: coef[label] for label in design.labels})
    fit = je.jolly_seber(data, detection="~ rain", entry="~ sex").mle()
    table, entry = fit.abundance()["estimate"], fit.predict("entry")["estimate"]
    np.testing.assert_allclose(table["F"] + table["M"], table["Total"])
    np.testing.assert_allclose(entry.groupby("sex").sum(), 1)
    recruits = fit.predict("recruits")
    np.testing.assert_allclose(recruits["estimate"]["M"], table["M", "Total"] * entry["M"].iloc[1:])
    staying = special.expit(fit.coef["survival[Intercept]"]) ** np.array(INTERVALS)
    size = table["M"].to_numpy()
    np.testing.assert_allclose(size[1:5], size[:4] * staying + recruits["estimate"]["M"])
    asked = fit.predict("recruits", {"sex": ["M", "F"], "time": [3, 5]})
    np.testing.assert_allclose(asked, recruits.loc[[("M", 3), ("F", 5)]])
    with pytest.raises(je.DataError, match="by `time`"):
        fit.predict("entry", {"sex": ["M"]})


@pytest.mark.release
def test_abundance_is_never_below_the_number_seen():
    """Equal entry expects far fewer animals on the third occasion than were caught on it."""
    freq = pd.Series({"1100": 20, "1000": 20, "0110": 5, "0010": 90, "0011": 60, "1010": 2})
    model = je.jolly_seber(je.CaptureHistories(list(freq.index), freq=freq.values), entry="~ 1")
    seen = [42, 25, 157, 60, 197]
    with pytest.warns(je.FitWarning, match="fewer than the 157"):
        fits = model.mle(), model.sample()
    for fit in fits:
        table = fit.abundance()
        assert (table["lower"] >= seen).all()
        assert (table["estimate"] >= seen).all()


@pytest.mark.release
def test_what_time_in_every_part_leaves_unidentified_has_no_standard_error():
    with pytest.warns(je.FitWarning, match="dentif"):
        fit = je.jolly_seber(case.model()._spec.recipe.data, "~ time", "~ time").mle()
    assert fit.abundance()["se"].isna().tolist() == [True, False, False, False, True, True]
    assert fit.predict("survival", {"time": [1, 2, 3, 4]})["se"].isna().tolist() == [0, 0, 0, 1]
    assert np.isnan(fit.se["missed"])
    ends = {"detection": {"time == 1": 1, "time == 5": 1}}
    held = je.jolly_seber(fit.data, "~ time", "~ time", hold=ends).mle()
    assert held.loglik == pytest.approx(fit.loglik, abs=1e-4)
    np.testing.assert_allclose(held.abundance().iloc[1:4], fit.abundance().iloc[1:4], rtol=1e-3)


@pytest.mark.release
def test_a_ridge_is_found_however_near_its_end_is_to_1(field_data):
    with pytest.warns(je.FitWarning, match="dentif"):
        fit = je.jolly_seber(je.read_mark(field_data / "capsid.inp"), "~ time", "~ time").mle()
    table = fit.abundance()
    assert table.index[table["se"].isna()].tolist() == [1, 13, "Total"]


def test_what_is_refused_or_dropped():
    covs = {"mass": [1, 2, 3.0, np.nan], "size": [1, 2, 3, 4], "id": [*"abcd"]}
    data = je.CaptureHistories(["110", "011", "101", "100"], covs, {"rain": [1, np.nan, 2]})
    for family, options, message in [
        (je.jolly_seber, {"survival": "~ size"}, "not known for the animals that were missed"),
        (je.jolly_seber, {"by": "mass"}, "missing at animal 3"),
        (je.jolly_seber, {"survival": "~ rain", "missing": "drop"}, "cannot be dropped"),
        (je.pradel, {"detection": "~ (1|id)"}, "not a fair sample"),
        (je.pradel, {"growth": "~ 1", "recruitment": "~ 1"}, "just one"),
        (je.pradel, {"after_loss": "missed"}, "robust design"),
        (je.pradel, {"survival": "~ age"}, "no column 'age'"),
    ]:
        with pytest.raises(je.DataError, match=message):
            family(data, **options)
    with pytest.raises(je.DataError, match="same occasions"):
        je.jolly_seber(je.CaptureHistories(["1.0", "011"]))
    with pytest.warns(je.FitWarning, match="Dropped 3 observation"):
        assert (
            logliks(je.pradel(data, "~ mass", missing="drop"), COEF | {"survival[mass]": 1})[3] == 0
        )
    with pytest.warns(je.FitWarning, match="Dropped 4 observation"):
        je.jolly_seber(data, detection="~ rain", missing="drop")
