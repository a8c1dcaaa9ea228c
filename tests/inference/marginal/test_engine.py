"""The host's integrals over random effects: their gradients, and the programs that they share."""

import numpy as np
import pytest
import xarray as xr

import jaxeco as je
from jaxeco import fitting
from jaxeco.inference.marginal import likelihood as programs
from jaxeco.inference.marginal.conditional import effect_estimates
from jaxeco.inference.marginal.marginal import Integration, Marginal
from jaxeco.inference.optimise.estimation import likelihood
from jaxeco.runtime.devices import Hardware
from tests import cases
from tests.quiet import quietly

pytestmark = pytest.mark.slow


def survey(sites=40, seasons=3):
    rng = np.random.default_rng(0)
    covariates = {"x": rng.normal(size=sites), "g": np.arange(sites) % 5, "h": np.arange(sites) % 4}
    covariates |= {"east": rng.uniform(size=sites), "north": rng.uniform(size=sites)}
    y = rng.binomial(rng.binomial(1, 0.6, (sites, seasons, 1)), 0.5, (sites, seasons, 4))
    y = np.where(rng.uniform(size=y.shape) < 0.1, np.nan, y)
    return je.Survey(y, covariates, visit_covs={"w": rng.normal(size=y.shape)})


def marginal(model, nodes=None, wide=None):
    spec = model._spec
    integration = fitting.integration_for(spec, nodes)
    problem = likelihood(spec, Hardware(), {}, integration)
    values = problem.values(spec.parameters.domain.unconstrain(spec.parameters.start) + 0.2)
    return Marginal(problem, integration, wide), problem.pad(values), len(values)


@pytest.mark.parametrize(
    ("occupancy", "detection", "nodes", "wide"),
    [
        ("~ x + (1 + x|g)", "~ w", None, None),
        ("~ (1|g) + ar1(season)", "~ s(w, k=4)", 1, False),
        ("~ (1|g) + ar1(season)", "~ s(w, k=4)", 1, True),
        ("~ gp(east, north, cells=4)", "~ (1 + w|h)", 1, True),
        ("~ (1|site) + rw(season)", "~ w + (1|h)", 41, None),
    ],
)
def test_the_gradient_is_that_of_the_value(occupancy, detection, nodes, wide):
    function, at, count = marginal(je.occupancy(survey(), occupancy, detection), nodes, wide)
    steps = 1e-5 * np.eye(count, len(at))
    slopes = [(function(at + each)[0] - function(at - each)[0]) / 2e-5 for each in steps]
    np.testing.assert_allclose(function(at)[1][:count], slopes, atol=1e-5)


def test_the_effects_slopes_are_those_of_their_mode_in_the_extras_too():
    model = cases.model("counts", abundance="~ x + (1|group)", mixture="negbin")
    function, at, count = marginal(model, 1)
    modes = [
        [
            effect_estimates(function.integrand, at + step).mode
            for step in sign * np.eye(count, len(at))
        ]
        for sign in (1e-5, -1e-5)
    ]
    slopes = effect_estimates(function.integrand, at).slopes
    assert np.abs(slopes[:, model.labels.index("dispersion")]).max() > 0.01
    np.testing.assert_allclose(slopes.T, np.subtract(*modes) / 2e-5, atol=1e-4)


@pytest.mark.parametrize("nodes", [1, None])
def test_a_familys_independent_cells_change_nothing_but_the_passes(nodes, monkeypatch):
    def build():
        model = je.occupancy(survey(), "~ (1|site) + (1|season)", "~ (0 + w|g)")
        return model, *marginal(model, nodes)

    model, fine, at, _ = build()
    family = type(model._spec.family)
    monkeypatch.setattr(family, "traits", family.traits._replace(independent=None))
    whole = build()[1]
    assert fine.integrand.slots.reach < whole.integrand.slots.reach
    for ours, theirs in zip(fine(at), whole(at), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_another_formula_compiles_nothing():
    data = survey()
    quietly(je.occupancy(data, "~ (1|g) + (1|h)").mle)
    before = {*programs._FOR_FEW._compiled, *programs._FOR_MANY._compiled}
    for formula in ("~ x + (1|g)", "~ s(x) + rw(season)", "~ (1|site) + (1|season)"):
        assert quietly(je.occupancy(data, formula, "~ w").mle, starts=1).converged
    assert {*programs._FOR_FEW._compiled, *programs._FOR_MANY._compiled} == before


def test_units_with_thousands_of_records_get_laplace():
    y = np.random.default_rng(0).binomial(1, 0.3, (400, 4, 3, 2))
    y, x = xr.DataArray(y, dims=("site", "season", "species", "visit")), np.sin(np.arange(400))
    rich, poor = (
        je.community(je.Survey(y[:n], {"x": x[:n]}), "~ x + I(x^2) + I(x^3)") for n in (400, 40)
    )
    assert fitting.integration_for(rich._spec, None) == Integration(1)
    assert fitting.integration_for(poor._spec, None).nested
