import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from jaxeco.data.base import records_of
from tests.detectors import chance_of_occasion

REFERENCE = json.loads((Path(__file__).parents[2] / "reference/spatial_fits.json").read_text())
TRAPS = pd.DataFrame({"trap": ["A", "B"], "x": [0.0, 30.0], "y": [0.0, 10.0], "bait": [0, 1]})
MASK = pd.DataFrame(20.0 * np.indices((4, 3)).reshape(2, -1).T - 20, columns=["x", "y"])
MASK["forest"] = np.arange(12) % 5 / 2
EFFORT = np.array([[1.0, 0.5, 2.0], [1.5, 0.0, 1.0]])
COEF = {
    "density[Intercept]": 2.0,
    "density[forest]": 0.4,
    "detection[Intercept]": -1.5,
    "detection[bait]": 0.5,
    "detection[recapture]": 0.8,
    "scale[Intercept]": 3.0,
    "scale[rain]": 0.2,
    "shape": 3.0,
}
RAIN = np.array([0.0, 1.0, -1.0])
CENTRES = 0.04 * np.exp(2 + 0.4 * MASK["forest"].to_numpy())
KINDS = [("multi", "half-normal"), ("proximity", "exponential"), ("count", "hazard")]


def chance(history, detector, key):
    """At each point of the mask, by its definition. A history is occasions x traps."""
    d = np.hypot(*(TRAPS[each].to_numpy()[:, None] - MASK[each].to_numpy() for each in "xy"))
    total, marked = np.ones(len(MASK)), False
    for t, y in enumerate(np.array(history)[..., None]):
        r = np.maximum(d, 1e-14) / np.exp(3 + 0.2 * RAIN[t])
        keys = {"half-normal": np.exp(-(r**2) / 2), "exponential": np.exp(-r)}
        g0 = special.expit(-1.5 + 0.5 * TRAPS["bait"].to_numpy()[:, None] + 0.8 * marked)
        h = -EFFORT[:, t, None] * np.log1p(-g0 * keys.get(key, -np.expm1(-(r**-3.0))))
        total *= chance_of_occasion(detector, y, h)
        marked = marked or y.any()
    return total


def every_history(detector):
    most = 2 if detector == "count" else 1
    for cells in itertools.product(range(most + 1), repeat=6):
        history = np.reshape(cells, (3, 2))
        possible = not history[1, 1] and (detector != "multi" or history.sum(1).max() < 2)
        if history.any() and possible:
            yield history


def small(histories, detector, key, dead=(), traps=TRAPS, **options):
    rows = [
        (i, (t + 1) * (-1 if (i, t) in dead else 1), "AB"[k])
        for i, history in enumerate(histories)
        for (t, k), count in np.ndenumerate(history)
        for _ in range(count)
    ]
    table = pd.DataFrame(rows, columns=["animal", "occasion", "trap"])
    given = {"effort": EFFORT, "occasion_covs": {"rain": RAIN}}
    data = je.SpatialCaptures(table, traps, detector, MASK, **given)
    return je.spatial_capture(data, "~ forest", "~ bait + recapture", "~ rain", key, **options)


def point(model, **changes):
    return Point(np.array([(COEF | changes)[each] for each in model._spec.parameters.labels]))


@pytest.mark.parametrize(("detector", "key"), KINDS)
def test_every_history_has_the_chance_that_its_definition_gives(detector, key):
    histories = list(every_history(detector))
    model = small(histories, detector, key)
    caught = CENTRES @ (1 - chance(np.zeros((3, 2)), detector, key))
    expected = np.array([CENTRES @ chance(each, detector, key) for each in histories]) / caught
    assert expected.sum() == pytest.approx(1, abs=0.03 if detector == "count" else 1e-12)
    found = evaluation.logliks(model._spec, point(model).at(None))[0]
    np.testing.assert_allclose(found, np.log(expected), rtol=1e-11)


@pytest.mark.parametrize(("detector", "key"), KINDS)
def test_the_simulator_and_the_checks_match_the_definition(detector, key):
    histories = list(every_history(detector))
    model = small(histories, detector, key)
    spec, at = model._spec, point(model, **{"density[Intercept]": 10.0})
    means = np.exp(8) * np.array([CENTRES @ chance(each, detector, key) for each in histories])
    data = spec.simulate(np.random.default_rng(0), at).data
    drawn = np.nan_to_num(spec.family.response(data).values)
    counts = np.array([(drawn == each).all((1, 2)).sum() for each in histories])
    common = means > 5
    statistic = ((counts - means) ** 2 / means)[common].sum()
    assert stats.chi2.sf(statistic, common.sum()) > 1e-3
    eta, extras = spec.arguments(at)
    np.testing.assert_allclose(spec.family.expected(eta, extras, data)[0], drawn.mean(0), atol=0.03)
    assert spec.family.statistics()["capture frequencies"](eta, extras, data) < 14


@pytest.mark.slow
def test_the_whole_likelihood_the_centres_and_the_abundance_with_a_death_and_a_repeat():
    histories = [[[1, 0], [0, 0], [0, 1]]] * 2 + [[[0, 0], [1, 0], [0, 0]]]
    model = small(np.array(histories), "multi", "half-normal", dead=[(2, 1)])
    with pytest.warns(je.FitWarning, match="changing the answer"):
        fit = model.mle({label: COEF[label] for label in model.labels})
    joint = CENTRES * [
        chance(each, "multi", "half-normal") for each in (*histories[:2], histories[2][:2])
    ]
    never = chance(np.zeros((3, 2)), "multi", "half-normal")
    expected = np.log(joint.sum(1)).sum() - CENTRES @ (1 - never) - np.log(2)
    assert fit.loglik == pytest.approx(expected, rel=1e-11)
    np.testing.assert_allclose(fit.latent()["estimate"], (joint.T / joint.sum(1)).T.ravel())
    total = fit.abundance().loc["Total"]
    assert total["estimate"] == pytest.approx(3 + CENTRES @ never)
    assert total["se"] == pytest.approx(np.sqrt(CENTRES @ never))
    assert total["lower"] > 3
    assert fit.abundance(density=True)["estimate"].item() == pytest.approx(CENTRES.sum() / 0.48)


def field_fit(folder, name, **options):
    captures, traps, *mask = (folder / each for each in REFERENCE[name]["data"])
    data = je.read_secr(captures, traps, "proximity" if "prox" in name else "multi", *mask)
    options |= {"detection": "~ recapture"} if name.endswith("_b") else {}
    options |= {"likelihood": "conditional"} if name.endswith("_CL") else {}
    return je.spatial_capture(data, **options).mle()


@pytest.mark.parametrize("name", REFERENCE)
def test_the_reference_fits(field_data, name):
    reference, mask = REFERENCE[name], REFERENCE[name]["mask"]
    same = {"buffer": mask["buffer_m"], "spacing": mask["spacing_m"]}
    fit = field_fit(field_data, name, **same)
    assert fit.loglik == pytest.approx(reference["loglik"], abs=1e-3)
    assert (abs(fit.coef - reference["beta"]) < 0.02 * fit.se).all()
    np.testing.assert_allclose(fit.se, reference["beta_se"], rtol=0.02)
    density = fit.abundance(density=True).iloc[0]
    assert density["estimate"] == pytest.approx(reference["estimates"]["D"], rel=1e-3)
    assert density["se"] == pytest.approx(reference["se"]["D"], rel=0.02)


@pytest.mark.release
@pytest.mark.parametrize("name", ["captdata", "stoat_prox", "ovenbird"])
def test_a_mask_of_our_own_gives_the_same_density(field_data, name):
    captures, traps, *_ = (field_data / each for each in REFERENCE[name]["data"])
    data = je.read_secr(captures, traps, "proximity" if "prox" in name else "multi")
    density = je.spatial_capture(data).mle().predict("density")["estimate"]
    np.testing.assert_allclose(density, REFERENCE[name]["estimates"]["D"], rtol=0.005)


def grid(side=5, apart=30.0):
    x, y = apart * np.indices((side, side)).reshape(2, -1)
    return pd.DataFrame({"trap": np.arange(side**2), "x": x, "y": y})


def simulated(traps, truth, detector="multi", occasions=5, mask=None, **options):
    design = je.SpatialCaptures(None, traps, detector, mask, occasions=occasions)
    scale = np.exp(truth[-1])
    model = je.spatial_capture(design, buffer=5 * scale, spacing=scale / 2, **options)
    return model.simulate(dict(zip(model.labels, truth, strict=True)))


@pytest.fixture(scope="module")
def captures():
    return simulated(grid(), [2.7, -1.2, np.log(25)])


@pytest.mark.release
def test_a_poor_mask_is_warned_of_with_the_size_of_its_error(captures):
    def estimates(**options):
        fit = je.spatial_capture(captures, **options).mle()
        return np.exp(fit.coef.iloc[[0, 2]])

    good = estimates(buffer=130, spacing=12)
    with pytest.warns(je.FitWarning, match="buffer of 50 m is changing") as said:
        error = abs(good / estimates(buffer=50, spacing=12) - 1).max()
    claimed = float(str(said[0].message).partition("about ")[2].partition("%")[0])
    assert claimed == pytest.approx(100 * error, rel=0.3)
    with pytest.warns(je.FitWarning, match="spacing of 45 m is changing"):
        assert abs(estimates(buffer=130, spacing=45) / good - 1).max() > 0.01


@pytest.mark.release
def test_a_first_mask_that_is_too_small_is_widened_and_saved(tmp_path):
    """Animals that range far beyond the traps seem, from their moves, to range little."""
    data = simulated(grid(4, 25), [1.5, -1.5, np.log(70)], "proximity")
    model = je.spatial_capture(data)
    fit = model.mle()
    assert fit._spec.family.buffer > model._spec.family.buffer
    wide = je.spatial_capture(data, buffer=600, spacing=20).mle()
    np.testing.assert_allclose(fit.coef, wide.coef, atol=2e-3)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(je.load(tmp_path / "fit.nc").abundance(), fit.abundance())


@pytest.mark.release
def test_random_effects_of_seasons_and_traps():
    traps = grid(4)
    truth = {"density[Intercept]": 3.0, "detection[Intercept]": -1.5, "scale[Intercept]": 3.0}
    truth |= {"density_sd[season]": 0.5, "detection_sd[trap]": 0.7}
    options = {"density": "~ (1|season)", "detection": "~ (1|trap)", "buffer": 85, "spacing": 16}
    design = je.SpatialCaptures(None, traps, occasions=dict.fromkeys(range(6), 4))
    data = je.spatial_capture(design, **options).simulate(truth)
    with pytest.warns(je.FitWarning, match=r"Little replication: density.season"):
        fit = je.spatial_capture(data, **options).mle()
    assert (abs(fit.coef - pd.Series(truth)) < 3 * fit.se).all()
    table, seen = fit.abundance(), fit.data.summary()["seasons"]["animals"]
    assert list(table.index) == list(range(6))
    assert (table["lower"].to_numpy() > seen.to_numpy()).all()


@pytest.mark.slow
def test_without_a_move_nothing_is_identified():
    rows = {"animal": [1, 1, 2, 3, 3], "occasion": [1, 2, 2, 1, 3], "trap": [0, 0, 4, 7, 7]}
    with pytest.warns(je.FitWarning) as said:
        je.spatial_capture(je.SpatialCaptures(rows, grid(3))).mle()
    assert any("neither scale nor density" in str(each.message) for each in said)


def test_missing_covariates_matter_only_where_a_trap_was_set():
    histories = list(every_history("multi"))
    model, traps = small(histories, "multi", "half-normal"), grid(2).assign(bait=[0, 1, 2, np.nan])
    rows = {"animal": [1, 1, 2, 3, 3], "occasion": [1, 2, 2, 1, 2], "trap": [0, 1, 3, 2, 3]}
    data = je.SpatialCaptures(rows, traps)
    with pytest.raises(je.DataError, match=r"'bait' is missing at .*trap 3"):
        je.spatial_capture(data, detection="~ bait")
    with pytest.warns(je.FitWarning, match="Dropped 12 observation"):
        dropped = je.spatial_capture(data, detection="~ bait", missing="drop")._spec
    assert dropped.weights.tolist() == [1, 0, 1]
    assert not dropped.data.trapping.effort[..., 3].any()
    unset = je.SpatialCaptures(None, traps, effort=[[1, 1]] * 3 + [[0, 0]])
    assert len(je.spatial_capture(unset, detection="~ bait", buffer=50).labels) == 4
    gap = je.SpatialCaptures(model._spec.recipe.data.captures, TRAPS, mask=MASK.mask(MASK == 2))
    with pytest.raises(je.DataError, match="cannot be dropped"):
        je.spatial_capture(gap, "~ forest", missing="drop")


def test_a_hold_is_the_same_as_no_trapping_and_no_habitat():
    rows = {"animal": [1, 1, 2], "occasion": [1, 3, 3], "trap": ["A", "B", "A"]}
    hold = {"detection": {"time == 2": 0}, "density": {"forest == 0": 0}}
    held = je.spatial_capture(je.SpatialCaptures(rows, TRAPS, mask=MASK), hold=hold)
    data = je.SpatialCaptures(rows, TRAPS, mask=MASK.query("forest > 0"), effort=[[1, 0, 1]] * 2)
    first, second = (
        evaluation.logliks(x._spec, point(x).at(None)) for x in (held, je.spatial_capture(data))
    )
    np.testing.assert_allclose(first, second, rtol=1e-12)


def test_a_mask_is_trimmed_and_divided():
    data = je.SpatialCaptures(None, TRAPS, mask=MASK, occasions=2)
    family = je.spatial_capture(data, buffer=21, spacing=8)._spec.family
    mask = family.mask(records_of(data))
    assert (len(mask.table), mask.spacing) == (8 * 9, 20 / 3)
    assert mask.area == pytest.approx(8 * 0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"buffer": -1}, "positive number of metres"),
        ({"spacing": 50}, "coarser than the mask's own"),
        ({"spacing": 0.01}, "limit is 250,000"),
        ({"buffer": 0.1}, r"1 point\(s\) within the buffer"),
        ({"key": "uniform"}, "half-normal"),
        ({"detection": "~ sex"}, "belongs to the animals"),
        ({"scale": "~ forest"}, "covariate of the mask"),
        ({"density": "~ bait"}, "varies by trap"),
        ({"detection": "~ bate"}, "Did you mean 'bait'"),
        ({"density": "~ forest", "likelihood": "conditional"}, "no formula for density"),
    ],
)
def test_bad_options(options, message):
    rows = {"animal": [1, 1], "occasion": [1, 2], "trap": ["A", "B"], "sex": "F"}
    with pytest.raises(je.DataError, match=message):
        je.spatial_capture(je.SpatialCaptures(rows, TRAPS, mask=MASK), **options)


def test_coordinates_that_are_not_in_the_same_metres():
    rows = {"animal": [1, 1], "occasion": [1, 2], "trap": ["A", "B"]}
    with pytest.raises(je.DataError, match="from the nearest point of the mask"):
        je.spatial_capture(je.SpatialCaptures(rows, TRAPS, mask=MASK + 5000))
    with pytest.warns(je.FitWarning, match="degrees or kilometres"):
        je.spatial_capture(je.SpatialCaptures(rows, TRAPS.assign(x=[0, 0.03], y=0)))


def test_given_the_catch_a_season_without_one_has_no_abundance():
    rows = {"season": 2, "animal": 1, "occasion": [1, 2], "trap": ["A", "B"]}
    data = je.SpatialCaptures(pd.DataFrame(rows), TRAPS, mask=MASK, occasions={1: 2, 2: 2})
    spec = je.spatial_capture(data, likelihood="conditional")._spec
    assert spec.family.abundance(spec.data).index.tolist() == [2]
