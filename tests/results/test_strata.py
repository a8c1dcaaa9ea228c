"""Abundance by stratum: against Distance, by hand, and in repeated surveys."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from jaxeco.storage.schema import Maximum

pytestmark = pytest.mark.slow
PEERS = json.loads((Path(__file__).parents[1] / "reference" / "distance_tables.json").read_text())
MINKE = "minke.csv", 1.5, {"distance_unit": "nmi", "effort_unit": "nmi", "area_unit": "nmi2"}
WREN = "wren_lines.csv", 100, {"area_unit": "ha"}
FITS = {
    "minke": (MINKE, {"key": "hazard"}),
    "minke_size": (MINKE, {"detection": "~ size"}),
    "wren_half_normal": (WREN, {}),
    "wren_uniform_cosine": (WREN, {"key": "uniform", "adjustment": "cosine", "terms": 3}),
}
ASKED = {
    "individuals_density": {"density": True},
    "individuals_abundance": {},
    "clusters_abundance": {"of": "groups"},
}


def with_outer_product(fit):
    """The fit with Distance's Hessian: the outer product of the detections' scores."""
    spec, found = fit._spec, fit._found
    steps = 1e-4 * found.mode.root.T
    ahead, behind = (
        evaluation.logliks(
            spec, Point(spec.parameters.domain.constrain(found.mode.unconstrained + h))
        )
        for h in (steps, -steps)
    )
    scores = (ahead - behind) / 2e-4
    factor = np.linalg.cholesky(np.linalg.inv(scores @ scores.T))
    found = found._replace(widening=found.widening._replace(factor=factor))
    return je.MLFit(spec, Maximum(found, fit._reported))


@pytest.mark.parametrize("name", FITS)
def test_the_tables_are_those_of_distance(name, field_data):
    ((file, truncation, units), options), peer = FITS[name], PEERS[name]
    lines = je.Transects.from_flatfile(field_data / file, "line", truncation, **units)
    fit = je.detection_function(lines, **options).mle()
    assert fit.loglik == pytest.approx(peer["distance_loglik"], abs=1e-3)
    p = stats.hmean(fit.predict("detection")["estimate"])
    assert p == pytest.approx(peer["average_p"], rel=1e-3)
    for key, asked in ASKED.items():
        if peer[key]:
            theirs = pd.DataFrame(peer[key]).T
            ours = with_outer_product(fit).abundance(**asked).loc[theirs.index]
            np.testing.assert_allclose(ours["estimate"], theirs["Estimate"], rtol=1e-3)
            np.testing.assert_allclose(
                ours[["se", "lower", "upper", "df"]], theirs.iloc[:, 1:], 0.01
            )


def test_points_with_covariates_of_detections(field_data):
    points = je.Transects.from_flatfile(field_data / "amakihi.csv", "point", 82.5, area_unit="ha")
    fit = je.detection_function(points, "~ OBs + I(MAS / 100)", "hazard").mle()
    peer = PEERS["amakihi_covariates"]
    assert fit.loglik == pytest.approx(peer["distance_loglik"], abs=1e-3)
    found = [*fit.coef.iloc[:-1], np.log(fit.coef["shape"])]
    np.testing.assert_allclose(found, list(peer["coef"].values()), rtol=1e-3)
    with pytest.raises(je.DataError, match="area="):
        fit.abundance()
    assert len(fit.abundance(density=True)) == 8


def survey(rng, samples=(20, 15), kind="line", **options):
    """Two strata, in which the samples' densities are gamma with a CV of 0.7."""
    stratum = np.repeat([0, 1], samples)
    length = rng.uniform(1, 4, len(stratum))
    density = np.array([25, 50])[stratum] * rng.gamma(2, 0.5, len(stratum))
    line = np.repeat(np.arange(len(stratum)), rng.poisson(density * length * 0.2))
    distance = rng.uniform(0, 100, len(line))
    seen = rng.uniform(size=len(line)) < np.exp(-(distance**2) / (2 * 40**2))
    found = pd.DataFrame({"line": line, "distance": distance})[seen]
    found = found.assign(
        size=1 + rng.poisson(1, len(found)), who=rng.choice(["a", "b"], len(found))
    )
    design = pd.DataFrame({"stratum": stratum, "length": length, "area": 300 - 200 * stratum})
    table = design.rename_axis("line").reset_index().merge(found, how="left")
    named = {"effort": "length", "size": "size", "stratum": "stratum", "area": "area"}
    return je.Transects(table, kind, "line", 100, **named, **options)


@pytest.mark.release
def test_the_total_is_covered_on_clumped_lines():
    rng, truth, covered = np.random.default_rng(0), np.array([15_000, 10_000, 25_000]), []
    for _ in range(1000):
        table = je.detection_function(survey(rng)).mle(starts=1).abundance()
        covered.append((table["lower"] < truth) & (truth < table["upper"]))
    print(coverage := np.mean(covered, axis=0))  # the manual gives the strata's figures too
    assert 0.93 <= coverage[-1] <= 0.97
    # A stratum has few detections. Each figure's own standard error is 0.008.
    assert (coverage > 0.93 - 2 * 0.008).all()


@pytest.mark.release
def test_both_models_both_kinds_of_fit_and_the_bootstrap_agree(tmp_path):
    lines = survey(np.random.default_rng(0), multipliers={"cues": (2, 0.2, 30), "sides": 0.5})
    model = je.detection_function(lines)
    table, joint = model.mle().abundance(), je.distance_sampling(lines, mixture="negbin").mle()
    pd.testing.assert_frame_equal(joint.abundance(), table, rtol=1e-4)
    np.testing.assert_allclose(table["share_multipliers"] * table["cv"] ** 2, 0.01)
    np.testing.assert_allclose(table.filter(like="share").sum(axis=1), 1)
    np.testing.assert_allclose(model.sample().abundance().iloc[:, :4], table.iloc[:, :4], 0.02)
    np.testing.assert_allclose(joint.inflated(4).abundance()["se"], 2 * table["se"], 1e-4)
    for fit in (model.mle(), joint):
        np.testing.assert_allclose(fit.abundance(bootstrap=500)["se"], table["se"], 0.12)
    fit = je.detection_function(lines, "~ size + who").mle()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(je.load(tmp_path / "fit.nc").abundance(), fit.abundance())


def test_certain_detection_by_hand_and_the_rules_for_thin_strata():
    table = pd.DataFrame(
        {"zone": list("aaabc"), "near": [2, 9, 4, 6, 0], "visits": [1, 2, 3, 1, 1]}
    )
    options = {"effort": "visits", "stratum": "zone", "area_unit": "ha", "multipliers": {"m": 2}}
    points = je.Transects.from_counts(table, ["near"], [0, 100], "point", **options)
    fit = je.detection_function(points, key="uniform").mle()
    with pytest.warns(je.FitWarning, match="'?b'? has one sample|'?c'? has no detections") as said:
        found = fit.abundance(density=True).iloc[:, :4] * 2 * np.pi
    assert len(said) == 2
    p3 = (1 * (2 - 2.5) ** 2 + 2 * (4.5 - 2.5) ** 2 + 3 * (4 / 3 - 2.5) ** 2) / (6 * 2)
    np.testing.assert_allclose(found["estimate"], [2.5, 6, 0, 21 / 8])
    np.testing.assert_allclose(found["se"].iloc[:3], [p3**0.5, 6**0.5, np.nan])
    assert found.loc["c", "upper"] == pytest.approx(stats.chi2.ppf(0.975, 2) / 2)
    with pytest.raises(je.DataError, match="cannot be resampled"):
        fit.abundance(density=True, bootstrap=10)


def test_captures_refuse_the_options_of_distances():
    fit = je.closed_capture(je.CaptureHistories(["11", "10", "01"], freq=20)).mle()
    for options in ({"of": "groups"}, {"density": True}, {"bootstrap": 10}):
        with pytest.raises(je.DataError, match="for distances"):
            fit.abundance(**options)


# From varn() in mrds 3.0.1.
ENCOUNTER = {
    "line": {"R2": 0.0819038550059, "R3": 0.0987873057209, "S1": 0.0726771354675}
    | {"S2": 0.100609986598, "O1": 0.0494414965312, "O2": 0.0577846144695, "O3": 0.0570396116363},
    "point": {"P2": 0.124962528473, "P3": 0.0987873057209},
}


@pytest.mark.parametrize("kind", ENCOUNTER)
def test_each_estimator_of_the_variance_between_samples_is_that_of_mrds(kind):
    counts, effort = [2, 9, None, 4, 15, 11, 7, 13], [3, 5, 1, 4.5, 7, 6, 2.5, 4]
    table = pd.DataFrame({"near": counts, "effort": effort})
    data = je.Transects.from_counts(table, ["near"], [0, 100], kind, effort="effort")
    fit = je.detection_function(data, key="uniform").mle()
    for name, expected in ENCOUNTER[kind].items():
        found = fit.abundance(density=True, variance=name).iloc[0]
        assert (found["cv"] * 61 / 32) ** 2 == pytest.approx(expected, rel=1e-9)
        assert found["df"] == pytest.approx(4 if name.startswith("S") else 6)
    with pytest.raises(je.DataError, match="is not known"):
        fit.abundance(density=True, variance="P2" if kind == "line" else "O2")
    with pytest.raises(je.DataError, match="Leave variance= out"):
        fit.abundance(density=True, variance=name, bootstrap=10)


def test_multipliers_by_stratum_add_their_variances_where_they_hold(tmp_path):
    table = pd.DataFrame({"zone": list("aabbcc"), "near": [4, 4, 6, 6, 9, 9], "area": 0.2})
    options = {"stratum": "zone", "area": "area", "effort": 1}
    rates = {"decay": {("a", "c"): (2, 0.2), "b": (3, 0.9)}, "output": (0.5, 0.025)}
    lines = je.Transects.from_counts(
        table, ["near"], [0, 100], "line", **options, multipliers=rates
    )
    je.detection_function(lines, key="uniform").mle().save(tmp_path / "fit.nc")
    fit = je.load(tmp_path / "fit.nc")
    a, b, c = each = np.array([4, 4, 9])
    variance = [*(each * [0.1, 0.3, 0.1]) ** 2, (0.1 * (a + c)) ** 2 + (0.3 * b) ** 2]
    variance += (0.05 * np.r_[each, 17]) ** 2
    np.testing.assert_allclose(fit.abundance()["estimate"], [*each, 17])
    np.testing.assert_allclose(fit.abundance()["se"] ** 2, variance)
    np.testing.assert_allclose(fit.abundance(bootstrap=2000)["se"], np.sqrt(variance), rtol=0.1)
    with pytest.raises(je.DataError, match="has the strata 'a', 'b', but the data have"):
        wrong = {"decay": {"a": 2, "b": 3}}
        je.Transects.from_counts(table, ["near"], [0, 100], "line", **options, multipliers=wrong)
