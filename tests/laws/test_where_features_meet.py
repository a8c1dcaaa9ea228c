"""Small cases in which two features met and gave a wrong number, each with the right one."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxeco as je
from jaxeco.core.specification import Point
from jaxeco.data.base import as_dataset
from tests.laws import subjects
from tests.saved import samples


def closed(chances, seed, **more):
    y = 1 * (np.random.default_rng(seed).random(np.shape(chances)) < chances)
    seen = y.any(1)
    covs = {name: each[seen] for name, each in more.items()}
    return je.CaptureHistories(y[seen], occasion_covs=covs)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")  # the runs are short
def test_loo_of_the_full_closed_likelihood_tracks_aic():
    histories = closed(np.repeat([[0.55], [0.1]], [150, 350], axis=0) * np.ones(6), 1)
    models = {k: je.closed_capture(histories, "~ 1", "full", k) for k in (1, 2)}
    elpd = je.rank({str(k): x.sample(draws=300, chains=2) for k, x in models.items()})["elpd"]
    gain = (models[1].mle().aic - models[2].mle().aic) / 2
    assert gain > 30
    assert elpd["2"] - elpd["1"] == pytest.approx(gain, abs=3)


@pytest.mark.release
def test_power_needs_only_the_design():
    design = je.open_nmixture(je.Survey(np.zeros((25, 3, 4))), dynamics="trend")
    truth = dict.fromkeys(design.labels, 0) | {"abundance[Intercept]": np.log(35)}
    table = design.power(truth, 3)
    assert not table["no_interval"].any()
    assert table["power"].iloc[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize("constructor", [je.cjs, je.pradel])
def test_survival_held_at_zero_is_zero_in_any_unit_of_time(constructor):
    """Nobody lives through the second interval, so its length can play no part."""
    rows = ["11000", "10000", "01000", "00110", "00100", "00101", "00111", "00011", "00010"]
    hold = {"survival": {"time == 2": 0}}
    if constructor is je.pradel:  # which these few histories cannot tell from poor detection
        hold |= {"growth": {"time == 2": 1}, "detection": {"1 == 1": 0.8}}
    logliks = [
        constructor(
            je.CaptureHistories(
                rows, freq=[25, 45, 30, 20, 40, 10, 15, 20, 30], intervals=[1, gap, 1, 1]
            ),
            hold=hold,
        )
        .mle()
        .loglik
        for gap in (1, 1 / 365)
    ]
    assert logliks[1] == pytest.approx(logliks[0], abs=1e-6)


def test_a_part_that_is_held_throughout_has_only_its_held_values():
    histories = je.CaptureHistories(["110", "100", "111", "011", "010"], freq=20)
    one = je.cjs(histories, hold={"detection": {"time > 1": 1}}).mle()
    assert one.predict("detection", {"sex": ["F"]})["estimate"].item() == 1
    two = je.cjs(histories, hold={"detection": {"time == 2": 1, "time == 3": 0.9}}).mle()
    np.testing.assert_allclose(
        two.predict("detection", {"time": [1, 3]})["estimate"], [np.nan, 0.9]
    )
    with pytest.raises(je.DataError, match="needs the column 'time'"):
        two.predict("detection", {"sex": ["F"]})


def test_known_fates_have_a_coefficient_for_each_cell_that_was_followed():
    assert len(samples.unfollowed_males().labels) == 5


def test_new_rows_name_their_intervals_in_any_case():
    collars = je.CaptureHistories(
        ["1100", "1011", "1010"], freq=[10, 9, 81], intervals=[2, 3], kind="live-dead"
    )
    fit = je.known_fate(collars).mle()
    unit = fit.predict("survival")["estimate"].iloc[0]
    running = fit.predict("cumulative_survival", {"TIME": [1, 2]})["estimate"]
    np.testing.assert_allclose(running, unit ** np.array([2, 5]))


@pytest.mark.slow
def test_a_life_is_not_averaged_as_if_its_intervals_shared_one_effect():
    rng, pairs, freq = np.random.default_rng(0), [], []
    for t, died in enumerate(rng.binomial(90, expit(rng.normal(-2, 1, 18)))):
        pairs += ["00" * t + fate + "00" * (17 - t) for fate in ("10", "11")]
        freq += [90 - died, died]
    fit = je.known_fate(je.CaptureHistories(pairs, freq=freq, kind="live-dead"), "~ (1|time)").mle()
    with pytest.raises(je.DataError, match="several groups"):
        fit.predict("cumulative_survival", {"day": range(5)}, groups="mean")


def test_no_family_drops_an_occasion_that_marked_animals():
    histories = je.CaptureHistories(
        ["110", "101", "011", "001"], occasion_covs={"rain": [np.nan, 1, 2]}
    )
    with pytest.raises(je.DataError, match="when animals were marked"):
        je.closed_capture(histories, "~ recapture + rain", missing="drop")
    with pytest.raises(je.DataError, match="when animals were marked"):
        samples.traps("~ recapture + rain", missing="drop")
    with pytest.warns(je.FitWarning, match="Dropped"):
        samples.traps("~ rain", missing="drop")


@pytest.mark.slow
def test_a_covariate_of_animal_and_occasion_is_not_within_time():
    w = np.random.default_rng(2).normal(size=(300, 4))
    histories = closed(expit(0.3 * w - 0.5), 3, w=w)
    small, large, both = (
        je.closed_capture(histories, x).mle() for x in ("~ w", "~ time", "~ w + time")
    )
    with pytest.raises(je.DataError, match="special case"):
        je.lr_test(small, large)
    assert je.lr_test(small, both)["df"] == 3


def test_an_interaction_has_one_importance_in_either_order():
    rng = np.random.default_rng(4)
    a, b = rng.normal(size=(2, 120))
    there = rng.random(120) < expit(a * b)
    survey = je.Survey(rng.binomial(1, 0.6 * there[:, None], (120, 4)), {"a": a, "b": b})
    fits = [je.occupancy(survey, *x).mle() for x in (["~ a * b"], ["~ B * a", "~ a"])]
    importance = je.rank(fits).importance()
    assert importance.filter(like="occupancy").tolist() == pytest.approx([1, 1, 1])


@pytest.mark.slow
def test_a_covariate_that_is_the_last_capture_cannot_be_simulated():
    rng, y = np.random.default_rng(5), np.zeros((400, 6))
    y[:, 0] = alive = np.ones(400, bool)
    for t in range(1, 6):
        alive = alive & (rng.random(400) < 0.8)
        y[:, t] = alive & (rng.random(400) < np.where(y[:, t - 1], 0.7, 0.3))
    covs = {"last": np.roll(y, 1, axis=1), "coin": rng.integers(2, size=y.shape)}
    histories = je.CaptureHistories(y, occasion_covs=covs)
    fit = je.cjs(histories, detection="~ last").mle()
    for simulates in (fit.gof, fit.simulate, fit.residuals, fit.bootstrap):
        with pytest.raises(je.DataError, match=r"'last' repeats.*built-in `caught_last`"):
            simulates()
    assert fit.loglik == pytest.approx(je.cjs(histories, detection="~ caught_last").mle().loglik)
    assert not je.cjs(histories, detection="~ coin").mle().gof(2).failed


@pytest.mark.slow
def test_a_few_spiked_refits_do_not_rule_the_bootstrap(field_data):
    lines = je.Transects.from_flatfile(
        field_data / "minke.csv",
        "line",
        truncation=1.5,
        distance_unit="km",
        effort_unit="km",
        area_unit="km2",
    )
    fit = je.detection_function(lines, key="hazard").mle()
    with pytest.warns(je.FitWarning) as said:
        table = fit.abundance(bootstrap=1000)
    assert "degenerate_refits" in {each.message.code for each in said}
    assert table.replicates["Total"].std() > 5 * table["se"]["Total"]
    assert table["se"]["Total"] == pytest.approx(fit.abundance()["se"]["Total"], rel=1)


@pytest.mark.parametrize("spread", [0.1, 0.5, 0.8])
def test_skewed_refits_are_not_degenerate(spread):
    from jaxeco.results.checks.resampling import Bootstrap

    sound = pd.DataFrame(np.random.default_rng(0).lognormal(0, spread, (1000, 100)))
    table = Bootstrap._of(np.ones(100), sound, 0, 0.95)
    np.testing.assert_allclose(table["se"], sound.std())
    spiked = sound[[0]].copy()
    spiked.iloc[:30] = 1e6
    with pytest.warns(je.FitWarning, match="refits ran far"):
        table = Bootstrap._of(np.ones(1), spiked, 0, 0.95)
    assert table["se"].item() == pytest.approx(sound[0].std(), rel=0.2)
    assert table["upper"].item() == 1e6


@pytest.mark.release
def test_hidden_classes_that_come_out_alike_keep_the_curvature_of_their_difference():
    """That maximum lies where the classes swap, and the wall there once gave an SE of 0.00005."""
    first = subjects.fit("spatial_classes-hidden")
    data = first._spec.simulate(np.random.default_rng(1), Point(first._found.values)).data
    fit = subjects.fitted(subjects.rebuilt(first.model, as_dataset(data)))
    difference = "detection[class[T.2]]"
    assert abs(fit.coef[difference]) < 1e-4
    assert fit.se[difference] > fit.se["detection[Intercept]"] > 0.1
