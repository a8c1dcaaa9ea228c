"""The highest maximum is found, and a rival to it is named."""

import ast
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxeco as je
from jaxeco.inference.marginal.marginal import Integration
from jaxeco.inference.optimise import search
from jaxeco.inference.optimise.estimation import problem_of
from jaxeco.inference.optimise.mode import Optimiser
from tests.quiet import quietly

ELEVATION = "~ scale(ele)"


def crossbills(folder, year, copies=1):
    table = pd.concat([pd.read_csv(folder / "crossbill.csv")] * copies, ignore_index=True)
    # Copies that differ a little do not collapse into one.
    table["ele"] += np.random.default_rng(0).normal(0, 1e-3, len(table)) * (copies > 1)
    y = table[[f"det{year}{k}" for k in (1, 2, 3)]].to_numpy()
    return je.Survey(y, table[["ele", "forest"]])


def test_the_default_passes_a_lower_maximum(field_data):
    model = je.occupancy(crossbills(field_data, "07"), ELEVATION, ELEVATION)
    assert model.mle(starts=1).loglik == pytest.approx(-340.92, abs=0.01)
    assert model.mle().loglik == pytest.approx(-337.637, abs=1e-3)
    assert model.mle().coef.equals(model.mle().coef)
    assert quietly(model.sample).coef["occupancy[scale(ele)]"] > 1.5


def test_large_data_are_searched_through_a_subsample(field_data):
    model = je.occupancy(crossbills(field_data, "07", 200), ELEVATION, ELEVATION)
    assert model.mle().loglik / 200 == pytest.approx(-337.637, abs=1e-2)


def test_a_rival_is_named_with_the_call_that_finds_it(field_data):
    model = je.occupancy(crossbills(field_data, "03"), ELEVATION, ELEVATION)
    with pytest.warns(je.FitWarning, match="another maximum"):
        fit = model.mle()
    start = ast.literal_eval(re.search(r"start=(\{.*\})", fit.warnings[0])[1])
    rival = model.mle(start=start, starts=1)
    assert 1e-3 < fit.loglik - rival.loglik < 2
    assert (abs(rival.coef - fit.coef) / fit.se).max() > 1


@pytest.mark.release
@pytest.mark.parametrize("family", [je.occupancy, je.royle_nichols])
@pytest.mark.parametrize("year", ["99", "00", "01", "02", "03", "04", "05", "06", "07"])
def test_fifty_random_starts_find_no_higher_interior_maximum(field_data, family, year):
    survey, rng = crossbills(field_data, year), np.random.default_rng(1)
    terms = [ELEVATION, "~ scale(forest)", "~ scale(ele) + scale(forest)"]
    for formulas in itertools.product(terms, terms):
        fit = quietly(family(survey, *formulas).mle)
        # Abundances in the hundreds lie on the way to a boundary, and are slow to sum over.
        problem = search._capped(problem_of(fit._spec, fit._found), fit._found.mode.unconstrained)
        optimiser, steps = Optimiser(problem, exact=True), np.eye(len(fit.coef))
        spread = [0.7 if label.startswith("abundance") else 2 for label in fit.coef.index]
        ends = optimiser.maximise_each(rng.normal(0, spread, (50, len(steps))), steps, 60)
        higher = [optimiser.mode(x, steps, 30) for x in ends if -x.value > fit.loglik + 0.01]
        assert not [x for x in higher if x.converged and not x.flat.size], formulas


def test_a_single_maximum_gets_no_warning_and_starts_is_checked():
    rng = np.random.default_rng(0)
    x = rng.normal(size=120)
    y = rng.binomial(1, 0.6 * (rng.uniform(size=120) < expit(x))[:, None], (120, 4))
    model = je.occupancy(je.Survey(y, {"x": x}), "~ x")
    np.testing.assert_allclose(model.mle(starts=40).coef, model.mle(starts=1).coef, atol=1e-6)
    with pytest.raises(je.DataError, match="starts must be a whole number"):
        model.mle(starts=0)


@pytest.mark.parametrize("yearly", ["~ season + {}", "~ {} + season"])
def test_many_parameters_get_more_starts_whatever_their_order(field_data, yearly):
    """Thirteen starts can end at -2328.06, with no sign that it is not the highest."""
    visits = [f"det{year % 100:02d}{visit}" for year in range(1999, 2008) for visit in (1, 2, 3)]
    survey = je.Survey.from_wide(field_data / "crossbill.csv", y=visits, seasons=9)
    habitat = "scale(ele) + I(scale(ele)^2) + scale(forest)"
    model = je.dynamic_occupancy(survey, f"~ {habitat}", *[yearly.format(habitat)] * 3)
    with pytest.warns(je.FitWarning, match="only a local maximum"):
        fit = model.mle()
    assert fit.loglik + float(re.search(r"higher, by ([\d.]+)", fit.warnings[0])[1]) > -2323


@pytest.mark.slow
def test_large_data_get_the_errors_of_the_exact_hessian_and_keep_their_boundaries():
    rng = np.random.default_rng(0)
    x, empty = rng.normal(size=60_000), np.arange(60_000) < 50
    present = (rng.uniform(size=60_000) < expit(x)) & ~empty
    y, wind = rng.binomial(1, 0.5 * present[:, None], (60_000, 3)), rng.normal(size=(60_000, 3))
    survey = je.Survey(y, {"x": x, "empty": 1.0 * empty}, visit_covs={"wind": wind})
    with pytest.warns(je.FitWarning, match=r"standard error: 'occupancy.empty.'\."):
        fit = je.occupancy(survey, "~ x + empty", "~ wind").mle()
    problem, mode = problem_of(fit._spec, fit._found), fit._found.mode
    assert search._work(problem, Integration(0)) > search._LARGE
    exact = Optimiser(problem, exact=True).hessian(mode.unconstrained, mode.root)
    np.testing.assert_allclose(exact, np.eye(4), atol=1e-5)


def test_searches_that_lead_back_are_dropped_and_the_rest_keep_their_slopes(field_data):
    model = je.occupancy(crossbills(field_data, "07"), ELEVATION, ELEVATION)
    lower = model.mle(starts=1)
    problem, mode = problem_of(lower._spec, lower._found), lower._found.mode
    optimiser, (centre, steps) = Optimiser(problem), search.origin(problem, {})
    starts = search._dispersed(problem.spec, centre, steps, 40)
    ends = optimiser.maximise_elsewhere(mode, starts, steps, 80)
    assert 0 < len(ends) < len(starts)
    assert -min(each.value for each in ends) == pytest.approx(-337.637, abs=1e-3)
    assert all(abs(each.value + mode.logdensity) > 0.01 for each in ends)
    for each in optimiser.maximise_elsewhere(mode, starts, steps, 2):
        again = optimiser.maximise(each.position, steps, 1)
        np.testing.assert_allclose(each.gradient, again.gradient, atol=1e-8)


def weak(seed, sites):
    """Occupancy rises with x, and so does a low chance of detection."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, sites))[0]
    chance = (rng.random(sites) < expit(0.8 * x)) * expit(-1.2 + 0.8 * x)
    return je.occupancy(
        je.Survey(1.0 * (rng.random((sites, 3)) < chance[:, None]), {"x": x}), "~ x", "~ x"
    )


@pytest.mark.slow
def test_a_step_function_does_not_displace_an_interior_maximum():
    models = [weak(seed, 60) for seed in range(100)]
    pairs = [(quietly(each.mle, starts=1), quietly(each.mle)) for each in models]
    kept = [fit for first, fit in pairs if first.se.notna().all()]
    assert max(abs(fit.coef["occupancy[x]"]) for fit in kept) < 40
    local = [each for fit in kept for each in fit.warnings if "only a local maximum" in each]
    assert local
    assert all("as occupancy[" in each for each in local)


def test_a_rival_with_the_opposite_slope_is_found():
    """SciPy on the likelihood in NumPy finds it at -159.146, with a slope of -1.33."""
    with pytest.warns(je.FitWarning, match=r"only 3.5 AIC units worse.*'occupancy.x.': -1.33"):
        assert weak(71, 150).mle().coef["occupancy[x]"] == pytest.approx(2.81, abs=0.01)
