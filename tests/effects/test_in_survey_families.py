"""Every kind of effect in each of the further survey families.

The effects' covariances and the families' kernels have tests of their own. Here the two are put
together by dense algebra: every effect adds some f_i to site i, and f = A z for standard normal z.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import chebyshev
from scipy import optimize, special

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from tests import cases
from tests.quiet import quietly
from tests.test_every_family import assert_sane

pytestmark = pytest.mark.slow

KINDS = "(1|a) + (east|b) + ar1(t) + rw(u) + s(north, k=5) + gp(east, north)"
PARTS = {
    "open_nmixture": "survival",
    "false_positives": "false_positives",
    "multistate_occupancy": "transition",
    "cooccurrence": "interaction_fox_lynx",
    "multinomial_nmixture": "detection",
    "time_to_detection": "detection",
}
REACH, NODES = 5.0, 200  # of the polynomials in f that stand for the sites' log-likelihoods


def with_effects(name, part, terms):
    """The family's case with these terms in a part, and values for all its parameters."""
    case = cases.module(name)
    constructor, data, options = case.model()._spec.recipe[:3]
    rng, sites = np.random.default_rng(1), len(data.site_covs)
    place = rng.integers(20, size=sites)
    columns = {each: rng.integers(6, size=sites) for each in "abtu"}
    columns |= {each: rng.normal(size=20)[place] for each in ("east", "north")}
    columns |= {each: data.site_covs[each].to_numpy() for each in data.site_covs}
    axes = pd.MultiIndex.from_product(data.labels.values(), names=data.labels)
    table = axes.to_frame(index=False).assign(y=data.y.ravel())
    table = table.assign(**{each: x[table["site"]] for each, x in columns.items()})
    table["w"] = rng.normal(size=len(table))
    inner = {axis: axis for axis in ("season", "species") if axis in table}
    survey = je.Survey.from_long(table, "y", "site", "visit", **inner)
    argument = part.split("_fox")[0]
    formula = options[argument]
    options = {**options, argument: f"{formula if isinstance(formula, str) else '~ 1'} + {terms}"}
    model = getattr(je, constructor)(survey, **options)
    usual = {"_sd[": 0.3, "_rho[": 0.5, "_cor[": -0.4, "_range[": 0.8}
    values = {
        label: case.TRUTH.get(label, next((x for key, x in usual.items() if key in label), 0.1))
        for label in model.labels
    }
    return getattr(je, constructor)(model.simulate(values, seed=2), **options), values


def dense(spec, part, values):
    """Laplace's log-likelihood; and the mean and SD of f given the data, by importance sampling."""
    values = np.array([values[label] for label in spec.parameters.labels])
    eta, extras = spec.arguments(Point(values))
    each = (Point(values, spec.effects_from(values, z)) for z in np.eye(spec.effect_count))
    shifts = [(spec.arguments(point)[0][part] - eta[part]) for point in each]
    root = np.array([np.nanmean(x.reshape(len(x), -1), axis=1) for x in shifts]).T

    def logliks(f):
        shifted = eta | {part: eta[part] + f}
        return evaluation.loglik_on_host(spec.family, shifted, extras, spec.observed)

    nodes = chebyshev.chebpts1(NODES)
    series = chebyshev.chebfit(nodes, [logliks(REACH * x) for x in nodes], NODES - 1)

    def derivative(z, order):
        return chebyshev.chebval(
            z @ root.T / REACH, chebyshev.chebder(series, order, 1 / REACH), False
        )

    def precision(z):
        return np.eye(len(z)) - root.T * derivative(z, 2) @ root

    mode = optimize.minimize(
        lambda z: z @ z / 2 - derivative(z, 0).sum(),
        np.zeros(root.shape[1]),
        jac=lambda z: z - derivative(z, 1) @ root,
        hess=precision,
        method="trust-exact",
        tol=1e-8,
    )
    laplace = -mode.fun - np.linalg.slogdet(precision(mode.x))[1] / 2
    normals = np.random.default_rng(0).normal(size=(10_000, len(mode.x)))
    z = mode.x + normals @ np.linalg.inv(np.linalg.cholesky(precision(mode.x)))
    weights = special.softmax(derivative(z, 0).sum(1) + (normals**2 - z**2).sum(1) / 2)
    mean = weights @ z @ root.T
    return laplace, mean, np.sqrt(weights @ (z @ root.T - mean) ** 2), 1 / (weights @ weights)


@pytest.mark.release
@pytest.mark.parametrize(("name", "part"), PARTS.items())
def test_all_kinds_together_match_dense_algebra(name, part, tmp_path):
    model, values = with_effects(name, part, KINDS)
    fit = quietly(model.mle, values, nodes=1)
    laplace, mean, sd, effective = dense(fit._spec, part, values)
    assert effective > 1_000
    assert fit.loglik == pytest.approx(laplace, abs=1e-5)

    drawn = quietly(model.sample, draws=500, chains=2, fixed=values)
    spec, points = drawn._spec, drawn._points
    f = spec.arguments(points)[0][part] - spec.arguments(Point(points.values[0]))[0][part]
    f = np.nanmean(f.reshape(*f.shape[:2], -1), axis=2)
    # Each side has about 1,000 effective draws, so the two differ by 0.045 SD, or 3% of an SD.
    np.testing.assert_allclose((f.mean(0) - mean) / sd, 0, atol=0.2)
    np.testing.assert_allclose(f.std(0), sd, rtol=0.15)

    drawn.save(tmp_path / "fit.nc")
    assert_sane(drawn.predict(part))
    assert je.load(tmp_path / "fit.nc").predict(part).equals(drawn.predict(part))
