"""The distances' own likelihood against quadrature, and the negative binomial against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point

TABLE = pd.DataFrame(
    {"at": [1, 1, 1, 2, 2, 3], "distance": [6, 20, 45, 11, 90, np.nan], "x": [0, 1, 2, 1, 3, 0]}
)
KEYS = {
    "half-normal": lambda y, scale: np.exp(-(y**2) / (2 * scale**2)),
    "hazard": lambda y, scale: -np.expm1(-((y / scale) ** -2.5)),
    "uniform": lambda y, scale: 1.0,
}
TERMS = {
    None: lambda x: 0,
    "cosine": lambda x: np.cos(4 * np.pi * x),
    "hermite": lambda x: special.eval_hermitenorm(4, x),
    "polynomial": lambda x: x**4,
}
VALUES = {"detection[Intercept]": 3.4, "detection[x]": 0.2, "shape": 2.5, "adjustment[4]": 0.2}


def logliks(model, values):
    point = Point(np.array([values[label] for label in model.labels], float))
    return evaluation.logliks(model._spec, point.at(None))[0]


@pytest.mark.parametrize(
    ("kind", "key", "adjustment", "left", "cutpoints"),
    [
        ("line", "hazard", None, 0, None),
        ("point", "half-normal", "hermite", 5, None),
        ("line", "uniform", "polynomial", 0, None),
        ("point", "hazard", "cosine", 0, [0, 15, 50, 100]),
    ],
)
def test_the_likelihood_is_that_of_quadrature(kind, key, adjustment, left, cutpoints):
    data = je.Transects(TABLE, kind, "at", 100, left=left, cutpoints=cutpoints, effort=1)
    formula = "~ 1" if key == "uniform" else "~ x"
    model = je.detection_function(data, formula, key, adjustment, adjustment and [4])

    def f(y, x):
        series = 1 + 0.2 * TERMS[adjustment](y / 100)
        return y ** (kind == "point") * KEYS[key](y, np.exp(3.4 + 0.2 * x)) * series

    expected = []
    for y, x in TABLE.dropna()[["distance", "x"]].to_numpy():
        seen = f(y, x)
        if cutpoints:
            k = np.searchsorted(cutpoints, y)
            seen = integrate.quad(f, cutpoints[k - 1], cutpoints[k], (x,))[0]
        expected.append(np.log(seen / integrate.quad(f, left, 100, (x,))[0]))
    np.testing.assert_allclose(logliks(model, VALUES), expected, atol=1e-7)


def test_a_series_below_zero_is_held_at_zero():
    data = je.Transects(TABLE, "line", "at", 100, effort=1)
    found = logliks(je.detection_function(data, "~ 1", "uniform", "cosine"), {"adjustment[1]": 2})
    area = integrate.quad(lambda y: 1 + 2 * np.cos(np.pi * y / 100), 0, 200 / 3)[0]
    assert found[0] == pytest.approx(np.log((1 + 2 * np.cos(0.06 * np.pi)) / area), abs=1e-3)
    assert -np.inf < found[-1] < -100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": 2}, "adjustment="),
        ({"adjustment": "hermite", "terms": [3]}, "even"),
        ({"key": "uniform", "detection": "~ x"}, "no scale"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(je.DataError, match=message):
        je.detection_function(je.Transects(TABLE, "point", "at", 100), **options)


def lines_with(distances, **columns):
    table = pd.DataFrame({"at": np.arange(len(distances)) % 10, "distance": distances, **columns})
    return je.Transects(table, "line", "at", 100, effort=1, area=100)


@pytest.mark.slow
def test_doubtful_shapes_are_remarked_on():
    humped = lines_with(stats.beta(2, 2).ppf(np.linspace(0.01, 0.99, 80)) * 100)
    with pytest.warns(je.FitWarning, match="not monotonic"):
        je.detection_function(
            humped, key="uniform", adjustment="cosine", terms=2, monotonic=False
        ).mle()
    with pytest.warns(je.FitWarning, match="hardly any shoulder"):
        je.detection_function(humped, key="hazard").mle({"shape": 0.8, "detection[Intercept]": 3})


@pytest.mark.slow
def test_a_dropped_detection_still_counts_and_other_data_are_not_ranked():
    distances = stats.halfnorm(scale=30).ppf(np.linspace(0.01, 0.99, 60))
    lines = lines_with(distances, x=np.where(np.arange(60) == 7, np.nan, np.arange(60) % 7))
    with pytest.raises(je.DataError, match=r"detection .*7"):
        je.detection_function(lines, "~ x")
    with pytest.warns(je.FitWarning, match="Dropped 1 "):
        fit = je.detection_function(lines, "~ x", missing="drop").mle()
    expected = 60 * (1 / fit.predict("detection")["estimate"]).mean() * 100 / 2
    assert fit.abundance()["estimate"].item() == pytest.approx(expected)
    with pytest.raises(je.DataError):
        je.rank([fit, je.detection_function(lines).mle()])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_negative_binomial_counts():
    lines = je.Transects(TABLE, "line", "at", 100, effort=1)
    values = {"density[Intercept]": 3.5, "detection[Intercept]": 3.4, "dispersion": 0.7}
    poisson, negbin = (je.distance_sampling(lines, mixture=m) for m in ("poisson", "negbin"))
    p = integrate.quad(KEYS["half-normal"], 0, 100, (np.exp(3.4),))[0] / 100
    animals, counts = np.exp(3.5) * 0.2, np.array([3, 2, 0])

    def of_mean(mean):
        return stats.nbinom(1 / 0.7, 1 / (1 + 0.7 * mean))

    expected = of_mean(animals * p).logpmf(counts) - stats.poisson(animals * p).logpmf(counts)
    np.testing.assert_allclose(logliks(negbin, values) - logliks(poisson, values), expected)
    n = np.arange(400)[:, None]
    joint = of_mean(animals).pmf(n) * stats.binom(n, p).pmf(counts)
    found = negbin.mle({"density[Intercept]": 3.5, "dispersion": 0.7, "detection[Intercept]": 3.4})
    np.testing.assert_allclose(found.latent()["estimate"], (n * joint).sum(0) / joint.sum(0), 1e-5)
    empty = pd.DataFrame({"at": range(20_000), "distance": np.nan})
    design = je.distance_sampling(
        je.Transects(empty, "line", "at", 100, effort=1), mixture="negbin"
    )
    drawn = design.simulate(values).counts
    assert drawn.var() == pytest.approx(of_mean(animals * p).var(), rel=0.08)


def test_distances_of_zero_do_not_make_a_spike_the_maximum(field_data):
    units = {"distance_unit": "nmi", "effort_unit": "nmi", "area_unit": "nmi2"}
    lines = je.Transects.from_flatfile(field_data / "minke.csv", "line", truncation=1.5, **units)
    fit = je.detection_function(lines, "~ Region.Label", key="hazard").mle()
    seen = pd.read_csv(field_data / "minke.csv").query("distance <= 1.5")
    intercept, south, shape = fit.coef

    def density(y, scale):
        def g(y):
            return -np.expm1(-((max(y, 1e-9) / scale) ** -shape))

        return g(y) / integrate.quad(g, 0, 1.5)[0]

    scales = np.exp(intercept + south * (seen["Region.Label"] == "South"))
    assert shape > 2
    assert fit.loglik == pytest.approx(np.log([*map(density, seen["distance"], scales)]).sum())
