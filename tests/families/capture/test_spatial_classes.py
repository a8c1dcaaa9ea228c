"""Classes, covariates of the animals and responses to capture, in spatial capture."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.data.base import records_of
from jaxeco.families.capture.spatial import expectations, layout
from tests.detectors import chance_of_occasion
from tests.families.capture.captures import point
from tests.families.capture.test_classes import REFERENCE
from tests.families.capture.test_spatial import EFFORT, MASK, RAIN, TRAPS, every_history

COEF = {
    "density[Intercept]": 2.0,
    "detection[Intercept]": -1.2,
    "detection[recapture]": -0.5,
    "detection[caught_last]": 0.6,
    "detection[caught_here]": 0.9,
    "detection[mass]": 0.3,
    "scale[Intercept]": 2.8,
    "scale[rain]": 0.2,
    **dict.fromkeys(["scale[class[T.2]]", "scale[sex[T.m]]"], 0.5),
    **dict.fromkeys(["class_share", "class_share[m]"], 0.3),
}
SHARES, CENTRES, NEVER = {"f": 0.7, "m": 0.3}, 0.04 * np.exp(2), np.zeros((3, 2))
RESPONSES = "~ recapture + caught_last + caught_here"


def chance(history, detector, sex, mass=0, here=0.9):
    """By its definition, at each point of the mask, and times the share of the class."""
    d = np.hypot(*(TRAPS[each].to_numpy()[:, None] - MASK[each].to_numpy() for each in "xy"))
    total, history = np.full(len(MASK), SHARES[sex]), np.array(history)[..., None]
    for t, y in enumerate(history):
        response = -0.5 * history[:t].any() + 0.6 * history[t - 1 : t].any()
        g0 = special.expit(-1.2 + 0.3 * mass + response + here * history[:t].any(0))
        scale = np.exp(2.8 + 0.2 * RAIN[t] + 0.5 * (sex == "m"))
        h = -EFFORT[:, t, None] * np.log1p(-g0 * np.exp(-((d / scale) ** 2) / 2))
        total *= chance_of_occasion(detector, y, h)
    return total


def mixed(history, detector, sex=None, **more):
    return sum(chance(history, detector, each, **more).sum() for each in sex or SHARES)


def captures(histories, detector, dead=(), **covariates):
    rows = [
        (i, (t + 1) * (-1 if (i, t) in dead else 1), "AB"[k])
        for i, history in enumerate(histories)
        for (t, k), count in np.ndenumerate(history)
        for _ in range(count)
    ]
    table = pd.DataFrame(rows, columns=["animal", "occasion", "trap"])
    for name, values in covariates.items():
        table[name] = [values[i % len(values)] for i in table["animal"]]
    return je.SpatialCaptures(
        table, TRAPS, detector, MASK, effort=EFFORT, occasion_covs={"rain": RAIN}
    )


@pytest.fixture(params=["whole", "blocks"])
def either_layout(request, monkeypatch):
    if request.param == "blocks":
        monkeypatch.setattr(layout, "_MOST_SETTINGS", 0)
        monkeypatch.setattr(layout, "_TIMES_THE_TRAPS", 0)
    return request.param


@pytest.mark.slow
@pytest.mark.parametrize("detector", ["multi", "proximity", "count"])
def test_every_history_has_the_chance_that_its_definition_gives(detector, either_layout):
    histories, sexes, masses = list(every_history(detector)), ["f", None, "m"], [0.0, 1.5]
    histories[0], dead = np.array([[1, 0], [1, 0], [0, 0]]), [(0, 1)]
    data = captures(histories, detector, dead, sex=sexes, mass=masses)
    options = {"classes": "sex", "likelihood": "conditional"}
    model = je.spatial_capture(data, "~ 1", f"{RESPONSES} + mass", "~ rain + sex", **options)
    assert model._spec.family._layout(model._spec.data).whole == (either_layout == "whole")
    expected = [
        mixed(each[: 3 - (i == 0)], detector, sexes[i % 3], mass=masses[i % 2])
        / (len(MASK) - mixed(NEVER, detector, mass=masses[i % 2]))
        for i, each in enumerate(histories)
    ]
    found = evaluation.logliks(model._spec, point(model, COEF).at(None))[0]
    np.testing.assert_allclose(found, np.log(expected), rtol=1e-11)


@pytest.mark.parametrize("detector", ["multi", "proximity"])
def test_the_simulator_works_out_each_response_afresh(detector, either_layout):
    histories = list(every_history(detector))
    data = captures(histories[:4], detector, sex=["f", None, "m", None])
    model = je.spatial_capture(data, "~ 1", RESPONSES, "~ rain + sex", classes="sex")
    new = records_of(model.simulate({x: COEF[x] + 9 * ("density" in x) for x in model.labels}))
    drawn, sex = np.nan_to_num(model._spec.family.response(new).values), new.animals["sex"]
    counts, means = np.transpose(
        [
            [
                ((drawn == each).all((1, 2)) & (sex == kind if kind else sex.isna())).sum(),
                np.exp(9) * CENTRES * mixed(each, detector, kind) / 2,
            ]
            for each in histories
            for kind in ("f", "m", None)
        ]
    )
    assert counts.sum() == len(drawn)
    assert stats.chi2.sf(((counts - means) ** 2 / means)[means > 5].sum(), (means > 5).sum()) > 1e-3


@pytest.mark.parametrize("detector", ["multi", "proximity"])
def test_the_checks_expect_what_the_definition_gives(detector, either_layout):
    histories, masses = np.array(list(every_history(detector))), [0.0, 1.5]
    data = captures(histories[:4], detector, sex=["f", None, "m", None], mass=masses)
    formulas = "~ recapture + caught_last + mass", "~ rain + sex"
    model = je.spatial_capture(data, "~ 1", *formulas, classes="sex", likelihood="conditional")
    spec, (eta, extras) = model._spec, model._spec.arguments(point(model, COEF))

    def chances(sex, mass):
        joint = np.array([mixed(each, detector, sex, mass=mass, here=0) for each in histories])
        return joint / joint.sum()

    own = [chances("f", 0), chances(None, 1.5), chances("m", 0), chances(None, 1.5)]
    expected = spec.family.expected(eta, extras, spec.data)
    np.testing.assert_allclose(expected, np.tensordot(own, histories, 1), atol=1e-12)
    checks = expectations.Checks(spec.family._surfaces(eta, extras, spec.data))
    animals = 2 * (chances(None, 0) + chances(None, 1.5))
    np.testing.assert_allclose(checks.by_trap()[1], [animals @ histories.sum(1)])
    times = histories.any(2).sum(1)
    np.testing.assert_allclose(checks.frequencies()[1], np.bincount(times, animals)[1:])


def test_a_response_to_each_trap_is_checked_against_a_simulation():
    histories = np.array(list(every_history("multi")))
    model = je.spatial_capture(
        captures(histories, "multi"), "~ 1", RESPONSES, "~ rain + class", classes=2
    )
    spec, (eta, extras) = model._spec, model._spec.arguments(point(model, COEF))
    joint = np.array([mixed(each, "multi") for each in histories])
    expected = len(histories) * joint / joint.sum() @ histories.sum(1)
    np.testing.assert_allclose(spec.family.compared(eta, extras, spec.data)[1][0], expected, 0.05)
    with pytest.raises(je.DataError, match="no closed form"):
        spec.family.expected(eta, extras, spec.data)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:.*changing the answer:jaxeco.FitWarning")
def test_the_whole_likelihood_the_centres_and_each_sexs_abundance():
    histories = np.array(
        [[[1, 0], [0, 0], [0, 1]], [[0, 1], [1, 0], [1, 0]], [[0, 1], [0, 0], [0, 1]]]
    )
    data, sexes = captures(histories, "multi", sex=["f", None, "m"]), ["f", "fm", "m"]
    model = je.spatial_capture(data, "~ 1", RESPONSES, "~ rain + class", classes="sex", by="sex")
    fit = model.mle({x: COEF[x.replace("class[T.m", "sex[T.m")] for x in model.labels})
    joint = CENTRES * np.array(
        [
            [chance(x, "multi", k) * (k in own) for k in SHARES]
            for x, own in zip(histories, sexes, strict=True)
        ]
    )
    missed = CENTRES * np.array([mixed(NEVER, "multi", each) for each in SHARES])
    caught, totals = CENTRES * len(MASK) - missed.sum(), joint.sum((1, 2))
    assert fit.loglik == pytest.approx(np.log(totals).sum() - caught, rel=1e-11)
    np.testing.assert_allclose(fit.latent()["estimate"], (joint.sum(1) / totals[:, None]).ravel())
    table, member = fit.abundance(), joint.sum(2) / totals[:, None]
    np.testing.assert_allclose(table["estimate"], [*(member.sum(0) + missed), 3 + missed.sum()])
    variance = [*((member * (1 - member)).sum(0) + missed), missed.sum()]
    np.testing.assert_allclose(table["se"] ** 2, variance)
    density = fit.abundance(density=True)["estimate"].to_dict()
    assert density == pytest.approx(
        {"f": 0.7 * np.exp(2), "m": 0.3 * np.exp(2), "Total": np.exp(2)}
    )


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:.*changing the answer:jaxeco.FitWarning")
def test_density_by_horvitz_thompson_in_groups_and_without_an_animal(either_layout):
    masses, ages = [0.0, 1.5, 0.5, 1.5, np.nan], ["young", "old", "young", "old", "old"]
    data = captures(list(every_history("multi"))[5:10], "multi", mass=masses, age=ages)
    options = {"classes": 2, "likelihood": "conditional", "by": "age", "missing": "drop"}
    with pytest.warns(je.FitWarning, match="Dropped"):
        model = je.spatial_capture(data, "~ 1", "~ mass", "~ rain + class", **options)
    with pytest.warns(je.FitWarning, match=r"too low: it leaves out 1 animal"):
        fit = model.mle({label: COEF[label] for label in model.labels})
    each = 1 / (0.04 * np.array([len(MASK) - mixed(NEVER, "multi", mass=x) for x in masses[:4]]))
    table, member = fit.abundance(density=True), np.array([[0, 1, 0, 1], [1, 0, 1, 0], [1] * 4])
    assert table.index.tolist() == ["old", "young", "Total"]
    np.testing.assert_allclose(table["estimate"], member @ each)
    np.testing.assert_allclose(table["se"] ** 2, member @ each**2)


def mice(folder, name):
    columns = ["session", "animal", "occasion", "trap", "sex", "age"]
    table = pd.read_csv(folder / "housemouse_capt.txt", sep=r"\s+", comment="#", names=columns)
    table, options = {
        "sex_conditional": (table.dropna(), {"scale": "~ sex", "likelihood": "conditional"}),
        "sex_hybrid": (
            table.assign(sex=table["sex"].where(table["animal"] % 5 > 0)),
            {"scale": "~ sex", "classes": "sex"},
        ),
        "mixture": (table, {"detection": "~ class", "classes": 2}),
        "trap_response": (table, {"detection": "~ caught_here"}),
    }[name]
    mask = folder / "housemouse_mask.csv"
    return je.read_secr(table, folder / "housemouse_trap.txt", mask=mask), options


# Each fit compiles for some seconds, so the usual checks take one.
@pytest.mark.parametrize(
    "name",
    [
        "sex_conditional",
        *(
            pytest.param(x, marks=pytest.mark.release)
            for x in ("sex_hybrid", "mixture", "trap_response")
        ),
    ],
)
def test_the_mice_match_secr(field_data, name):
    (data, options), reference = mice(field_data, name), REFERENCE[f"mice_{name}"]
    fit = je.spatial_capture(data, **options).mle()

    def as_secr(b):
        values = [special.logit(x) if k.startswith("class_") else x for k, x in b.items()]
        if name == "mixture":  # its second class is the lower
            values = [values[0], values[1] + values[2], -values[2], values[3], -values[4]]
        return np.array(values)

    steps = 1e-6 * np.eye(len(fit.coef))
    slopes = np.array([as_secr(fit.coef + h) - as_secr(fit.coef - h) for h in steps]) / 2e-6
    se = np.sqrt(np.diag(slopes.T @ fit.vcov.to_numpy() @ slopes))
    assert fit.loglik == pytest.approx(reference["loglik"], abs=1e-3)
    assert (abs(as_secr(fit.coef) - [*reference["coef"].values()]) < 0.02 * se).all()
    np.testing.assert_allclose(se, [*reference["se"].values()], rtol=0.02)
    ours, theirs = fit.abundance(density=True).iloc[0], reference["density_per_ha"]
    assert ours["estimate"] == pytest.approx(theirs.get("n_over_a", theirs["estimate"]), rel=1e-4)
    if name == "sex_conditional":
        expected = [theirs[each] for each in ("SE.estimate", "lcl", "ucl")]
        np.testing.assert_allclose(ours[["se", "lower", "upper"]], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "~ sex"}, "conditional.*classes='sex'"),
        ({"by": "mass"}, "belongs to the animals"),
        ({"density": "~ sex", "classes": "sex"}, "all the classes together"),
        ({"by": "sex", "likelihood": "conditional"}, "missing at animal 1.*classes='sex'"),
        ({"by": "bait", "likelihood": "conditional"}, "no column 'bait'"),
        ({"scale": "~ sex", "likelihood": "conditional"}, "'sex' is missing"),
        ({"scale": "~ (1|mass)", "likelihood": "conditional"}, "not a fair sample"),
    ],
)
def test_bad_options(options, message):
    data = captures(list(every_history("multi"))[:3], "multi", sex=["f", None, "m"], mass=[1, 2, 3])
    with pytest.raises(je.DataError, match=message):
        je.spatial_capture(data, **options)
