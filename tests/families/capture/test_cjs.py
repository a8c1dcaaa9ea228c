import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit, logit

import jaxeco as je
from jaxeco.core import density, evaluation
from jaxeco.core.collapsing import in_pieces
from jaxeco.core.packing import MANY_GRADIENTS, pack
from jaxeco.core.specification import Point
from jaxeco.data.base import as_dataset
from jaxeco.results.latent import states
from jaxeco.runtime.devices import Hardware
from tests.derivatives import assert_derivatives
from tests.families.capture.captures import (
    EXACT,
    assert_frequencies_match,
    logliks,
    packed_loglik,
    paths,
    point,
)

PLAIN = {"survival[Intercept]": logit(0.8), "detection[Intercept]": 0.0}
HISTORIES = ["11010", "1.001", "01100", "0110.", "00101", "10100", "00001", "00000"]
FREQ, INTERVALS = [3, 1, -2, 1.5, 4, 2, 5, 1], [1, 2, 0.5, 1.5]
X = np.random.default_rng(0).normal(size=(8, 5))
COEF = {
    "survival[Intercept]": 0.9,
    "survival[age]": -0.3,
    "survival[x]": 0.4,
    "detection[Intercept]": 0.2,
    "detection[age]": 0.25,
    "detection[x]": -0.5,
}


def awkward(x=X, **options):
    data = je.CaptureHistories(HISTORIES, None, {"x": x}, FREQ, INTERVALS)
    return je.cjs(data, "~ age + x", "~ age + x", **options)


def awkward_paths(row):
    time = np.cumsum([0, *INTERVALS])

    def step(first, t, was, now):
        alive = expit(0.9 - 0.3 * (time[t] - time[first]) + 0.4 * X[row, t]) ** INTERVALS[t]
        return alive if now else 1 - alive

    def record(first, t, now, code):
        p = expit(0.2 + 0.25 * (time[t] - time[first]) - 0.5 * X[row, t])
        return p if code == "1" else 1 - p

    return list(paths(HISTORIES[row], FREQ[row] < 0, "1", lambda *_: 1, step, record))


@pytest.fixture(scope="module")
def dippers(field_data):
    return je.read_mark(field_data / "dipper.inp", groups={"sex": ["M", "F"]})


def test_likelihood_is_the_sum_over_paths():
    found = logliks(awkward(), COEF)
    summed = [sum(chance for _, chance in awkward_paths(row)) for row in range(7)]
    np.testing.assert_allclose(found[:7], np.log(summed), atol=1e-12)
    assert found[6] == found[7] == 0


def test_latent_state_is_the_share_of_paths():
    model, expected = awkward(), np.full((8, 5), np.nan)
    for row in range(7):
        every = awkward_paths(row)
        for t in every[0][0]:
            expected[row, t] = sum(c for path, c in every if path[t]) / sum(c for _, c in every)
    found = states.summarise(model._spec, point(model, COEF).at(None), 0.95)
    np.testing.assert_allclose(found["estimate"].unstack(), expected, atol=1e-12)


@pytest.mark.parametrize("filler", [np.nan, np.inf, 1e30])
def test_cells_that_are_never_used_may_hold_anything(x64, filler):
    x = X.copy()
    x[2, 0] = x[2, 3:] = x[3, 4] = x[4, :2] = x[6:] = filler
    model, values = awkward(x), point(awkward(), COEF).values
    total, _ = packed_loglik(model)
    np.testing.assert_allclose(jax.jit(total)(values), logliks(awkward(), COEF) @ np.abs(FREQ))
    simulated = model.simulate(COEF)
    assert np.abs(simulated.freq).sum() == np.abs(FREQ).sum()
    family, arguments = model._spec.family, model._spec.arguments(point(model, COEF))
    assert all(np.isfinite(f(*arguments, model._spec.data)) for f in family.statistics().values())
    if np.isnan(filler):
        assert_derivatives(total, values)


@pytest.mark.parametrize(("history", "intervals"), [("11.1", None), ("111", [1, 2])])
def test_missing_occasions_and_long_intervals_must_be_survived(history, intervals):
    model = je.cjs(je.CaptureHistories([history], intervals=intervals))
    np.testing.assert_allclose(np.exp(logliks(model, PLAIN)), 0.128)


def test_long_histories_do_not_underflow():
    model = je.cjs(je.CaptureHistories(["1" * 2001, "1" + "0" * 1999 + "1"]))
    np.testing.assert_allclose(logliks(model, PLAIN), 2000 * np.log(0.4))


def test_age_is_exact_after_fractional_intervals():
    model = je.cjs(je.CaptureHistories(np.triu(np.ones((4, 5))), intervals=0.1), "~ factor(age)")
    assert [label[-6:-2] for label in model.labels[1:-1]] == [".0.1", ".0.2", ".0.3"]


def test_pieces_keep_the_total_with_fewer_units(x64):
    rng = np.random.default_rng(1)
    codes = rng.choice([0, 1, np.nan], (600, 7), p=[0.5, 0.49, 0.01])
    data = je.CaptureHistories(codes, None, {"x": np.arange(7) % 3}, rng.choice([1, 2.5, -1], 600))
    model = je.cjs(data, "~ age + x", "~ age + x")
    total, units = packed_loglik(model)
    assert units < len(set(zip(data.histories, data.freq < 0, strict=True)))
    expected = logliks(model, COEF) @ np.abs(data.freq)
    np.testing.assert_allclose(jax.jit(total)(point(model, COEF).values), expected, rtol=1e-12)


def test_pieces_keep_their_random_effects(x64):
    rng = np.random.default_rng(2)
    data = je.CaptureHistories(rng.integers(2, size=(900, 8)), {"nest": rng.integers(3, size=900)})
    spec = je.cjs(data, "~ (1|time)", "~ (1|nest)")._spec
    at = Point(np.array([0.5, 0.2, 0.7, 0.4]), rng.normal(size=spec.effect_count))
    structure, inputs = pack(spec, MANY_GRADIENTS, Hardware())
    assert len(in_pieces(spec).weights) > 900
    values = np.resize(at.values, len(inputs.held))
    total = jax.jit(density.loglik, static_argnums=0)(structure, inputs, values, at.effects)
    np.testing.assert_allclose(total.sum(), evaluation.logliks(spec, at.at(None)).sum())


def test_simulated_frequencies_match_the_likelihood():
    def build(data):
        return je.cjs(data, "~ age + x", "~ age + x")

    data = je.CaptureHistories(["010.00"], None, {"x": [0, 1, -1, 2, 0.5, 1]}, 1e5, [1, *INTERVALS])
    assert_frequencies_match(build(build(data).simulate(COEF)), COEF)


def test_simulation_keeps_marking_and_gaps_and_stops_at_a_loss():
    ids = list("abcd")
    histories = pd.Series(["01.00", "10100", "00100", "00000"], ids)
    model = je.cjs(je.CaptureHistories(histories, freq=[1, -1, -1, 1]))
    new = model.simulate(dict.fromkeys(PLAIN, 40))
    assert new.histories.to_dict() == {"a": "01.11", "b": "111..", "c": "00100", "d": "00000"}
    assert new.freq.tolist() == [1, 1, -1, 1]


def test_m_array_against_its_closed_form():
    data = je.CaptureHistories(["111", "101", "100", "011", "110"], freq=[2, 3, 4, 5, -6])
    model = je.cjs(data)
    spec = model._spec
    observed, expected = spec.family.compared(*spec.arguments(point(model, PLAIN)), spec.data)
    assert observed.tolist() == [[8, 3, 4], [0, 7, 0]]
    np.testing.assert_allclose(expected, [[6, 2.4, 6.6], [0, 2.8, 4.2]])
    assert spec.family.sample_size(spec.data) == 22


def test_a_missing_covariate_is_refused_or_dropped():
    x = X.copy()
    x[0, 3] = np.nan
    with pytest.raises(je.DataError, match="'x' is missing at animal 0, occasion 4"):
        awkward(x)
    with pytest.warns(je.FitWarning, match="Dropped 2 observation"):
        model = awkward(x, missing="drop")
    assert as_dataset(model._spec.data).histories.tolist() == ["110..", *HISTORIES[1:]]


@pytest.mark.parametrize("part", ["survival", "detection"])
def test_a_covariate_known_only_at_capture_cannot_be_dropped(part):
    caught = np.array([list(each) for each in HISTORIES]) == "1"
    data = je.CaptureHistories(HISTORIES, occasion_covs={"x": np.where(caught, X, np.nan)})
    with pytest.raises(je.DataError, match="known only on occasions when the animal was seen"):
        je.cjs(data, **{part: "~ x"}, missing="drop")


def test_an_animals_own_effect_needs_a_row_for_each_animal():
    covs = {"id": list("abcd"), "nest": list("xxyy")}
    data = je.CaptureHistories(["110", "101", "111", "100"], covs, freq=[1, 3, 1, 1])
    with pytest.raises(je.DataError, match=r"animal 1 has freq 3.*a row of its own"):
        je.cjs(data, detection="~ (1|id)")
    assert "survival_sd[nest]" in je.cjs(data, "~ (1|nest) + (1|time)").labels


@pytest.mark.parametrize(
    ("histories", "options", "message"),
    [
        (["120", "101"], {}, "jaxeco.multistate"),
        (["000", "000"], {}, "anything about survival"),
        (["001", "001"], {}, "anything about survival"),
        (["110", "101"], {"survival": "~ tme"}, "Did you mean 'time'"),
        (["110", "101"], {"priors": {"phi": None}}, "no 'phi'"),
    ],
)
def test_bad_input(histories, options, message):
    with pytest.raises(je.DataError, match=message):
        je.cjs(je.CaptureHistories(histories), **options)


def test_dippers_match_mark(dippers):
    fit = je.cjs(dippers).mle()
    assert fit.loglik == pytest.approx(EXACT["dipper_constant"]["loglik"], abs=1e-4)
    assert fit.aic == pytest.approx(670.8377, abs=1e-4)
    survival = fit.predict("survival").iloc[0][["estimate", "lower", "upper"]]
    np.testing.assert_allclose(survival, [0.5602, 0.5105, 0.6088], atol=6e-5)
    assert fit.predict("detection")["estimate"].iloc[0] == pytest.approx(0.9026, abs=5e-5)
    by_time = je.cjs(dippers, "~ time").mle()
    assert by_time.loglik == pytest.approx(EXACT["dipper_survival_by_time"]["loglik"], abs=1e-4)
    assert len(by_time.coef) == 7


def test_salmon_lost_on_capture(field_data):
    fit = je.cjs(je.read_mark(field_data / "chase.inp")).mle()
    assert fit.loglik == pytest.approx(EXACT["chase_constant"]["loglik"], abs=1e-4)


def test_time_in_both_parts_spoils_only_the_last_two(dippers):
    model, last = je.cjs(dippers, "~ time", "~ time"), "detection[time[T.7]]"
    with pytest.warns(je.FitWarning, match=r"'survival\[time\[T.6\]\]', 'detection\[time\[T.7"):
        fit = model.mle()
    spoilt = ["survival[time[T.6]]", last]
    assert fit.se.index[fit.se.isna()].tolist() == spoilt
    held = model.mle(fixed={last: 1.0})
    np.testing.assert_allclose(fit.se.drop(spoilt), held.se.drop(spoilt), rtol=1e-3)


@pytest.fixture(scope="module")
def cohorts():
    design = je.CaptureHistories(np.eye(7)[:5], freq=59)
    return je.cjs(design).simulate(PLAIN, seed=3)


@pytest.mark.slow
def test_collapsed_and_expanded_rows_give_one_fit(cohorts):
    expanded = je.CaptureHistories(
        np.repeat(cohorts.histories.to_numpy(), cohorts.freq.astype(int))
    )
    one, other = (je.cjs(each, "~ scale(age)").mle() for each in (cohorts, expanded))
    pd.testing.assert_frame_equal(one.summary(), other.summary(), atol=1e-6)
    assert one.aicc == pytest.approx(other.aicc)
    doubled = je.cjs(je.CaptureHistories(cohorts.histories, freq=2 * cohorts.freq)).mle()
    with pytest.raises(je.DataError, match="different data"):
        je.rank([one, doubled])


@pytest.mark.slow
def test_the_plot_of_animals_alive_counts_frequencies(cohorts):
    ax = je.cjs(cohorts).mle().plot("latent", ax=Figure().subplots())
    assert ax.lines[0].get_ydata()[0] == pytest.approx(59)


@pytest.mark.slow
def test_the_check_of_fit_finds_transients(cohorts):
    assert je.cjs(cohorts).mle().gof(60)["p_value"].min() > 0.02
    visitors = ["1000000", "0100000", "0010000", "0001000", "0000100"]
    mixed = je.CaptureHistories([*cohorts.histories, *visitors], freq=[*cohorts.freq, *[60] * 5])
    assert je.cjs(mixed).mle().gof(60).loc["transience", "p_value"] < 0.02
