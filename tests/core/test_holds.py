"""Real values that are held where a condition is true."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from tests.quiet import quietly

RNG = np.random.default_rng(0)
Y = RNG.binomial(1, 0.5 * (RNG.uniform(size=(120, 1)) < 0.6), (120, 4)) * [1, 1, 0, 1]
NO_THIRD = {"detection": {"visit == 3": 0}}


@pytest.mark.slow
def test_a_visit_held_at_0_is_one_that_was_not_made(tmp_path):
    wind = np.where([0, 0, 1, 0], np.nan, RNG.normal(size=Y.shape))
    held, left_out = (
        je.occupancy(je.Survey(y, visit_covs={"w": wind}), detection="~ visit + w", hold=hold).mle()
        for y, hold in ((Y, NO_THIRD), (np.where([0, 0, 1, 0], np.nan, Y), None))
    )
    assert held.coef.index.equals(left_out.coef.index)
    assert held.aic == pytest.approx(left_out.aic, abs=1e-9)
    np.testing.assert_allclose(held.summary(), left_out.summary(), atol=1e-6)
    assert held.predict("detection", {"visit": 3, "w": 0}).iloc[0].tolist() == [0, 0, 0, 0]
    assert held.predict("detection", by="visit").loc[3].tolist() == [0, 0, 0, 0]
    assert not held.simulate().y[:, 2].any()
    held.save(tmp_path / "fit.nc")
    assert repr(je.load(tmp_path / "fit.nc")) == repr(held)
    assert "held at 0 where visit == 3" in repr(held)


@pytest.mark.parametrize(
    "formula", ["~ late", "~ factor(late)", "~ I(1 - late)", "~ 0 + factor(late)"]
)
def test_what_no_longer_varies_is_dropped(formula):
    survey = je.Survey(Y, visit_covs={"late": [0, 0, 1, 0]})
    assert len(je.occupancy(survey, detection=formula, hold=NO_THIRD).labels) == 2


def test_a_part_held_throughout_has_no_coefficient():
    seen = np.tile(Y.any(1, keepdims=True), 4) * 1
    fit = je.occupancy(je.Survey(seen), hold={"detection": {"TRUE": 1}}).mle()
    assert fit.coef.to_dict() == pytest.approx({"occupancy[Intercept]": logit(seen.mean())})
    assert (fit.predict("detection")["estimate"] == 1).all()


def test_any_other_value_is_a_fixed_coefficient():
    survey = je.Survey(Y[:, [0, 1, 3, 3]])
    held = je.occupancy(survey, hold={"detection": {"visit >= 1": 0.3}}).mle()
    fixed = je.occupancy(survey).mle({"detection[Intercept]": logit(0.3)})
    assert (held.loglik, held.aic) == pytest.approx((fixed.loglik, fixed.aic))


@pytest.mark.parametrize(
    ("hold", "message"),
    [
        ({"detecton": {"visit == 3": 0}}, "detection"),
        ({"detection": 0}, "must map conditions"),
        ({"detection": {"visit == 9": 0}}, "true of nothing"),
        ({"detection": {"vsit == 3": 0}}, "visit"),
        ({"detection": {"visit + 1": 0}}, "not a condition"),
        ({"detection": {"visit == 3": -2}}, "from 0 to 1"),
        ({"detection": {"visit == 3": 0, "visit > 2": 0.5}}, "two conditions"),
        ({"detection": {"visit == 2": 0}}, "rules out what happened"),
    ],
)
def test_bad_holds(hold, message):
    with pytest.raises(je.DataError, match=message):
        je.occupancy(je.Survey(Y), hold=hold).mle()


@pytest.mark.slow
def test_a_move_that_cannot_happen():
    histories, counts = (
        ["AAA", "AB0", "A0B", "BBB", "B00", "A00", "B0B", "A0A"],
        [9, 5, 3, 8, 9, 9, 4, 3],
    )
    hold = {"transition": {'state == "B" & to_state == "A"': 0}}
    data, back = je.CaptureHistories(histories, freq=counts), "transition[state[B]:to_state[A]]"
    held, fixed = je.multistate(data, hold=hold).mle(), je.multistate(data).mle({back: -30})
    assert back not in held.coef
    assert (held.loglik, held.aic) == pytest.approx((fixed.loglik, fixed.aic))
    moves = held.predict("transition", by=["state", "to_state"])["estimate"]
    assert moves["B"].tolist() == [0, 1]
    seen = je.CaptureHistories([*histories, "BA0"], freq=[*counts, 6])
    with pytest.raises(je.DataError, match="what happened to 6 of the animals"):
        je.multistate(seen, hold=hold).mle()
    assert f"{back} is fixed at -30" in quietly(je.multistate(seen).mle, {back: -30}).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["closed_capture", "distance_sampling", "detection_function"])
def test_rows_that_only_a_condition_tells_apart_are_not_merged(name):
    side, value = np.arange(120) % 2, 0.5 if name == "closed_capture" else 30
    if name == "closed_capture":
        seen = Y[:, [0, 1, 3]].any(1)
        data = je.CaptureHistories(Y[seen][:, [0, 1, 3]], {"side": side[seen]})
    else:
        distances = abs(np.random.default_rng(1).normal(0, 20 + 10 * side))
        table = pd.DataFrame({"line": range(120), "side": side, "distance": distances})
        data = je.Transects(table, "line", "line", 100, effort=1)
    held = getattr(je, name)(data, hold={"detection": {"side == 1": value}}).mle()
    linked = logit(value) if value < 1 else np.log(value)
    free = getattr(je, name)(data, detection="~ 0 + factor(side)")
    assert held.aic == pytest.approx(free.mle({"detection[factor(side)[1]]": linked}).aic)


def test_a_survival_of_0_over_a_day_is_not_taken_for_a_missing_covariate():
    histories = je.CaptureHistories(["110", "100", "010"], intervals=[1, 1 / 365])
    spec = je.cjs(histories, hold={"survival": {"time == 2": 0}})._spec
    logliks = evaluation.logliks(spec, Point(np.zeros((1, 2))))[0]
    np.testing.assert_allclose(np.exp(logliks), [0.25, 0.75, 1], atol=1e-9)
