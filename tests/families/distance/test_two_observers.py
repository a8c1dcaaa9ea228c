"""Two observers: against quadrature, against mrds, and in repeated surveys."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from jaxeco.data.base import records_of
from jaxeco.families.distance import sightings
from jaxeco.storage.schema import Maximum
from tests.families.capture.captures import logliks, point
from tests.records import round_trip

REFERENCE = json.loads((Path(__file__).parents[2] / "reference/two_observer_fits.json").read_text())
FORMULA = "~ distance + I(distance^2) + observer + glare + size"
COEF = {
    "detection[Intercept]": np.log(30),
    "mark_recapture[Intercept]": 1.0,
    "mark_recapture[distance]": -0.03,
    "mark_recapture[I(distance^2)]": -0.0004,
    "mark_recapture[observer[T.rear]]": -0.6,
    "mark_recapture[glare]": -0.5,
    "mark_recapture[size]": 0.2,
}
# In no order, with an empty line, one object out of range, and blanks where one missed it.
TABLE = pd.DataFrame(
    [
        (2, 7, "rear", 1, 41.0, 2, 0.0),
        (1, 7, "front", 1, 12.0, 1, 1.0),
        (1, 7, "rear", 1, 12.0, 1, 0.0),
        (2, 7, "front", 0, None, None, 2.0),
        (3, None, None, None, None, None, None),
        (1, 8, "rear", 0, 27.0, 3, 1.0),
        (1, 8, "front", 1, 27.0, 3, 0.5),
        (2, 9, "front", 1, 75.0, 1, 0.5),
    ],
    columns=["line", "object", "observer", "detected", "distance", "size", "glare"],
)
# In the order of the lines: distance, size, each one's glare, and who saw it.
OBJECTS = [(12, 1, (1, 0), (1, 1)), (27, 3, (0.5, 1), (1, 0)), (41, 2, (2, 0), (0, 1))]


def transects(table=TABLE, kind="line", **options):
    return je.Transects(table, kind, "line", 60, effort=1, size="size", area=10, **options)


def chances(y, size, glare):
    logit = 1 - 0.03 * y - 0.0004 * y**2 + 0.2 * size - 0.5 * np.array(glare)
    return expit(logit + np.array([0, -0.6]))


def history(y, size, glare, seen):
    p = chances(y, size, glare)
    return np.where(seen, p, 1 - p).prod() / (1 - (1 - p).prod())


def either(y, size, glare, independence):
    if independence == "point":
        return either(0, size, glare, "full") * np.exp(-((y / 30) ** 2) / 2)
    return 1 - (1 - chances(y, size, glare)).prod()


def within(lower, upper, kind, *own):
    return integrate.quad(lambda y: y ** (kind == "point") * either(y, *own), lower, upper)[0]


@pytest.mark.parametrize("independence", ["point", "full"])
@pytest.mark.parametrize(
    ("kind", "left", "cutpoints"),
    [("line", 0, None), ("point", 5, None), ("point", 0, [0, 20, 60])],
)
def test_the_likelihood_and_the_chances_match_quadrature(independence, kind, left, cutpoints):
    # Three objects cannot identify the whole formula, so each comes with altered copies.
    copies = [
        TABLE.assign(line=TABLE["line"] + 10 * k, size=TABLE["size"] + k, glare=TABLE["glare"] * k)
        for k in (2, 3)
    ]
    data = round_trip(transects(pd.concat([TABLE, *copies]), kind, left=left, cutpoints=cutpoints))
    model = je.detection_function(data, mark_recapture=FORMULA, independence=independence)
    objects = [
        (y, size + k * (k > 1), np.multiply(glare, k), seen)
        for k in (1, 2, 3)
        for y, size, glare, seen in OBJECTS
    ]
    histories, distances, inverse = [], [], []
    for y, size, glare, seen in objects:
        own = kind, size, glare, independence
        if cutpoints:
            ends = (0, 20) if y < 20 else (20, 60)
            y, density = np.mean(ends), within(*ends, *own)
        else:
            density = y ** (kind == "point") * either(y, *own[1:])
        histories.append(np.log(history(y, size, glare, seen)))
        distances.append(np.log(density / within(left, 60, *own)))
        inverse.append(
            (60 - left if kind == "line" else (60**2 - left**2) / 2) / within(left, 60, *own)
        )
    spec, at = model._spec, (*model._spec.arguments(point(model, COEF)), model._spec.data)
    fitted = np.add(histories, distances) if independence == "point" else histories
    np.testing.assert_allclose(logliks(model, COEF), fitted, rtol=1e-9)
    np.testing.assert_allclose(spec.family.inverse_chances(*at), inverse, rtol=1e-9)
    if independence == "full":
        assert spec.family.remainder(*at) == pytest.approx(sum(distances), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("independence", ["point", "full"])
def test_the_simulator_and_the_checks_match_the_definition(independence):
    rows = TABLE.iloc[[1, 2] * 20_000].assign(object=np.arange(40_000) // 2)
    formula = "~ distance + I(distance^2) + offset(0.2 - 0.5 * glare - 0.6 * (observer == 'rear'))"
    model = je.detection_function(
        transects(rows, "point"), mark_recapture=formula, independence=independence
    )
    new = records_of(model.simulate({label: COEF[label] for label in model.labels}))
    edges, own = [0, 15, 30, 45, 60], (1, (1, 0))

    def density(y, seen):
        return y * either(y, *own, independence) * history(y, *own, seen)

    observed, expected = [], []
    for seen in sightings.HISTORIES:
        observed += [*np.histogram(new.distance[(sightings.seen(new) == seen).all(1)], edges)[0]]
        expected += [integrate.quad(density, a, a + 15, (seen,))[0] for a in edges[:-1]]
    assert stats.chisquare(observed, 20_000 * np.divide(expected, sum(expected))).pvalue > 1e-3
    at = *model._spec.arguments(point(model, COEF)), new
    observed, expected = model._spec.family.compared(*at)
    assert (abs(observed - expected) <= 4 * np.sqrt(expected)).all()
    assert stats.kstest(model._spec.family.quantiles(*at), "uniform").pvalue > 1e-3


def with_outer_product(fit):
    """mrds takes the key's information, alone, from the outer product of the scores."""
    found, step = fit._found, 1e-5 * np.eye(len(fit.coef))[0]
    ahead, behind = evaluation.logliks(fit._spec, Point(found.values + np.array([step, -step])))
    root = found.mode.root.copy()
    root[0] /= fit.se.iloc[0] * np.linalg.norm((ahead - behind) / 2e-5)
    return je.MLFit(
        fit._spec, Maximum(found._replace(mode=found.mode._replace(root=root)), fit._reported)
    )


@pytest.mark.parametrize("independence", ["point", "full"])
def test_the_golf_tees_match_mrds(field_data, independence):
    units, peer = {"effort_unit": "m", "area_unit": "m2"}, REFERENCE[f"tees_{independence}"]
    lines = je.Transects.from_flatfile(field_data / "golf_tees.csv", "line", 4, **units)
    formula = "~ distance + size + sex + exposure"
    fit = je.detection_function(lines, mark_recapture=formula, independence=independence).mle()
    key = int(independence == "point")
    fit = with_outer_product(fit) if key else fit
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-3)
    assert (abs(fit.coef - np.roll([*peer["coef"].values()], key)) < 0.02 * fit.se).all()
    np.testing.assert_allclose(fit.se, np.roll([*peer["se"].values()], key), rtol=1e-3)
    p = stats.hmean(fit.predict("detection")["estimate"])
    assert p == pytest.approx(peer["average_p"], rel=1e-4)
    for name, of in (("individuals", "individuals"), ("clusters", "groups")):
        ours = fit.abundance(of=of)[["estimate", "se", "lower", "upper", "df"]]
        np.testing.assert_allclose(ours, pd.DataFrame(peer[f"{name}_abundance"]).T, rtol=1e-3)


def survey(rng, hidden=0.0, lines=30):
    """5,000 animals, of which each observer sees 77% or 65% on the line. `hidden` is the SD, at
    the truncation, of a difference in visibility that grows with distance and is not recorded."""
    line = np.repeat(np.arange(lines), rng.poisson(12, lines))
    y, cover = rng.uniform(0, 60, len(line)), rng.integers(2, size=len(line))
    logit = 1.2 - 0.05 * y - 0.5 * cover + hidden * y / 60 * rng.normal(size=len(y))
    seen = rng.random((len(y), 2)) < expit(logit[:, None] + [0, -0.6])
    return as_lines(lines, line, y, cover, seen)


def as_lines(lines, line, y, cover, seen):
    table = pd.DataFrame({"line": line, "object": range(len(y)), "distance": y, "cover": cover})
    table = table.merge(pd.Series([1, 2], name="observer"), "cross").assign(detected=seen.ravel())
    table = pd.DataFrame({"line": range(lines)}).merge(table[seen.any(1).repeat(2)], "left")
    return je.Transects(table, "line", "line", 60, effort=1, area=50)


def half_normal_survey(rng, lines=30):
    """The same on the line and in who sees what, but the chance for either is half-normal."""
    line = np.repeat(np.arange(lines), rng.poisson(12, lines))
    y, cover = rng.uniform(0, 60, len(line)), rng.integers(2, size=len(line))
    (first, second), (p, q) = (
        expit(1.2 - 0.05 * at - 0.5 * cover + np.array([[0], [-0.6]])) for at in (0, y)
    )
    key = np.exp(-((y / (35 - 5 * cover)) ** 2) / 2)
    found = rng.random(len(y)) < (1 - (1 - first) * (1 - second)) * key
    who = rng.uniform(0, p + q - p * q)
    seen = np.c_[who < p, who > p - p * q] & found[:, None]
    return as_lines(lines, line, y, cover, seen)


@pytest.mark.release
@pytest.mark.parametrize("independence", ["point", "full"])
def test_the_total_is_covered(independence):
    rng, covered = np.random.default_rng(0), []
    options = {"mark_recapture": "~ distance + observer + cover", "independence": independence}
    options |= {"detection": "~ cover"} if independence == "point" else {}
    for _ in range(300):
        lines = half_normal_survey(rng) if independence == "point" else survey(rng)
        total = je.detection_function(lines, **options).mle(starts=1).abundance().iloc[0]
        covered.append(total["lower"] < 5000 < total["upper"])
    print(np.mean(covered))
    assert stats.binomtest(sum(covered), len(covered), 0.95).pvalue > 0.005


@pytest.mark.release
def test_the_test_of_fit_finds_observers_who_are_not_independent():
    options = {"mark_recapture": "~ distance + observer + cover", "independence": "full"}
    rng = np.random.default_rng(0)
    sound, dependent = (
        je.detection_function(survey(rng, hidden, 300), **options).mle().gof(60)["p_value"]
        for hidden in (0, 3)
    )
    assert dependent["distances"] < 0.02 < sound.min()


@pytest.mark.slow
def test_predictions_and_plots_with_a_detection_dropped():
    rng = np.random.default_rng(1)
    data = records_of(survey(rng))
    table = pd.DataFrame(
        {"line": data.sample, "distance": data.distance, "object": range(len(data.sample))}
    )
    table = table.assign(cover=data.detection_covs["cover"].where(table.index > 0))
    table = table.merge(pd.Series([1, 2], name="observer"), "cross")
    lines = je.Transects(
        table.assign(detected=sightings.seen(data).ravel()), "line", "line", 60, effort=1
    )
    with pytest.warns(je.FitWarning, match="Dropped 1 obs"):
        model = je.detection_function(
            lines, mark_recapture="~ distance + observer + cover", missing="drop"
        )
    fit = model.mle()
    log_scale, a, slope, second, cover = fit.coef
    p = expit(a + cover + np.array([0, second]))
    found = fit.predict("mark_recapture", {"distance": 0, "cover": 1})["estimate"]
    np.testing.assert_allclose(found, p)
    key = integrate.quad(lambda y: np.exp(-((y / np.exp(log_scale)) ** 2) / 2), 0, 60)[0]
    width = fit.predict("effective_distance", {"cover": 1})["estimate"].item()
    assert width == pytest.approx(key * (1 - (1 - p).prod()))
    assert slope < 0

    ax = fit.plot("detection", observer=2)
    either, first, second, both = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(first + second - both, either)
    inverse = 1 / fit.predict("detection")["estimate"].dropna()
    assert np.mean(either) == pytest.approx(len(inverse) / inverse.sum(), rel=0.01)
    heights = [bar.get_height() for bar in ax.patches]
    assert np.mean(heights) * inverse.sum() == pytest.approx(sightings.seen(data)[1:, 1].sum())
    shares = fit.plot("conditional", bins=1).collections[0].get_offsets()[0, 1]
    assert shares == pytest.approx(sightings.seen(data)[1:][sightings.seen(data)[1:, 1], 0].mean())
    plt.close("all")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.drop(columns="detected"), {}, "a row for each of two"),
        (TABLE.drop(index=3), {}, "object 7 does not have one row for observer front"),
        (TABLE.replace({"observer": {"rear": None}}).dropna(), {}, "1 observer"),
        (TABLE, {"mark_recapture": None, "independence": "full"}, "Pass mark_recapture="),
        (TABLE, {"independence": "trial"}, "'point'"),
        (TABLE, {"independence": "full", "key": "hazard"}, "Leave out detection, key"),
        (TABLE, {"detection": "~ glare"}, "differs between the two observers"),
        (TABLE, {"mark_recapture": "~ I(distance > 20)"}, "polynomial"),
        (TABLE, {"mark_recapture": "~ sqrt(distance)"}, "polynomial"),
        (TABLE, {"hold": {"mark_recapture": {"distance < 10": 0.9}}}, "polynomial"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(je.DataError, match=message):
        je.detection_function(transects(table), **{"mark_recapture": "~ distance", **options})


def many(**columns):
    rng = np.random.default_rng(0)
    objects = pd.DataFrame({"object": range(200), "line": 1, "distance": rng.uniform(0, 60, 200)})
    rows = objects.assign(size=1, cover=rng.normal(size=200))
    rows = rows.merge(pd.Series([1, 2], name="observer"), "cross")
    rows["detected"], rows["glare"] = np.resize([1, 1, 0, 1, 1, 0], 400), rng.normal(size=400)
    return transects(rows.assign(**columns))


def test_blanks_that_follow_the_misses_cannot_be_dropped_and_others_can():
    def build(blank):
        data = many(glare=lambda x: x["glare"].mask(blank(x)))
        return je.detection_function(data, mark_recapture="~ glare", missing="drop")

    with pytest.raises(je.DataError, match="blank mostly for the observer who missed"):
        build(lambda x: (x["detected"] == 0) & (x["object"] % 2 == 0))
    with pytest.warns(je.FitWarning, match="Dropped"):
        build(lambda x: x.index % 7 == 0)


def test_an_objects_covariate_may_be_on_either_row():
    once = many(cover=lambda x: x["cover"].where(x["observer"] == 1))
    ours, whole = (je.detection_function(x, mark_recapture="~ cover") for x in (once, many()))
    coef = dict(zip(whole.labels, [3.5, 0.2, 0.7], strict=True))
    np.testing.assert_array_equal(logliks(ours, coef), logliks(whole, coef))


def test_an_effect_of_each_object_is_refused():
    with pytest.raises(je.DataError, match="not a fair sample"):
        je.detection_function(many(), mark_recapture="~ (1|object)")
