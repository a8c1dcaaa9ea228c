"""Which models lie within which: for likelihood ratio tests, and among the sub-models of one."""

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.inference.optimise.estimation import Estimate
from jaxeco.results.comparison.special_cases import obstacle
from tests.quiet import quietly

RNG = np.random.default_rng(1)
SITES = pd.DataFrame(
    {
        "x": RNG.normal(size=150),
        "z": RNG.normal(size=150),
        "area": RNG.uniform(1, 3, 150),
        "f": RNG.choice(["a", "b"], 150),
        "g": RNG.choice(["u", "v", "w"], 150),
    }
)
SIZES = RNG.negative_binomial(2, 2 / (2 + np.exp(0.5 + 0.5 * SITES["x"]) * SITES["area"]))
COUNTS = je.Survey(RNG.binomial(SIZES[:, None], 0.5, (150, 3)), SITES)


def counted(*formulas, fixed=None, **options):
    return quietly(je.nmixture(COUNTS, *formulas, **options).mle, fixed)


def is_tested(smaller, larger):
    try:
        return quietly(je.lr_test, smaller, larger)["df"] > 0
    except je.DataError as error:
        assert "special case" in str(error)
        return False


@pytest.mark.slow
def test_offsets_and_fixed_or_held_values_count():
    offset, plain, larger = counted("~ offset(log(area))"), counted(), counted("~ x")
    assert not is_tested(offset, larger)
    assert not is_tested(plain, counted("~ x + offset(log(area))"))
    assert is_tested(offset, counted("~ x + offset(log(area))"))
    assert is_tested(offset, counted("~ log(area)"))
    assert not is_tested(counted("~ z", fixed={"abundance[z]": 0.3}), larger)
    assert is_tested(counted("~ x", fixed={"abundance[x]": 0.3}), larger)
    held = counted(hold={"detection": {"visit == 2": 0.4}})
    assert not is_tested(held, larger)
    assert is_tested(held, counted("~ 1", "~ visit"))


@pytest.mark.release
def test_options_count():
    clumped = counted("~ x", mixture="negbin")
    assert is_tested(counted(), clumped)
    assert not is_tested(counted(mixture="zip"), clumped)
    assert not is_tested(counted(mixture="negbin"), counted("~ x + z"))
    label = clumped.coef.index[-1]
    assert not is_tested(counted(), counted("~ x", mixture="negbin", fixed={label: 2.0}))
    seen = je.Survey(1 * (COUNTS.y > 0), SITES)
    probit, logit = je.occupancy(seen, "~ x", link="probit"), je.occupancy(seen, "~ x + z")
    assert not is_tested(probit.mle(), logit.mle())


@pytest.mark.release
def test_animals_that_are_pooled_in_different_ways():
    caught = RNG.binomial(1, 0.4, (150, 4))
    kept = caught.any(1)
    data = je.CaptureHistories(caught[kept], covs=SITES[kept].reset_index(drop=True))
    fits = {
        x: je.closed_capture(data, f"~ {x}").mle() for x in ("1", "f", "g", "f + g", "g + time")
    }
    for smaller, larger in (("1", "f"), ("f", "f + g"), ("g", "g + time")):
        assert is_tested(fits[smaller], fits[larger])
    for smaller, larger in (("f", "g"), ("f", "g + time")):
        assert not is_tested(fits[smaller], fits[larger])


def test_a_term_that_borrows_its_slope_is_not_dredged():
    with pytest.raises(je.DataError, match="g:x is coded as its differences from f:x"):
        je.nmixture(COUNTS, "~ f/x + g/x").dredge()
    for sound in ("~ f*x + g*x", "~ f/x + g", "~ f/x + g/z", "~ 0 + f + g + f:g"):
        encoding = je.nmixture(COUNTS, sound)._spec.predictors["abundance"].encoding
        assert not list(encoding.overlaps())


@pytest.mark.slow
def test_a_sub_model_stays_one(tmp_path):
    ranking = quietly(je.nmixture(COUNTS, "~ x + z").dredge)
    fit, direct = ranking.fits["abundance(x) detection(1)"], counted("~ x")
    fit.save(tmp_path / "fit.nc")
    for each in (fit, je.load(tmp_path / "fit.nc")):
        assert quietly(each.model.mle).aic == pytest.approx(direct.aic)
    assert quietly(fit.model.sample, draws=50).se["abundance[z]"] == 0
    with pytest.raises(je.DataError, match="left out"):
        fit.model.select()
    fit.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert "Abundance depends on x." in page
    assert "against x" in page
    assert "against z" not in page


def as_fitted(model):
    spec, size = model._spec, model._spec.parameters.size
    return spec, Estimate(np.zeros(size), np.ones(size, bool), None, None, "float64")


@pytest.mark.parametrize(
    ("smaller", "larger", "nested"),
    [
        ("x + (x || g)", "x + (x | g)", True),
        ("x + (1 | g)", "x + (x | g)", True),
        ("x + (x | g)", "x + z + (x || g)", False),
        ("s(x, k=8)", "s(x, k=8) + z", True),
        ("s(x, k=8)", "s(x, k=4) + z", False),
    ],
)
def test_effects_count(smaller, larger, nested):
    pair = (as_fitted(quietly(je.nmixture, COUNTS, f"~ {each}")) for each in (smaller, larger))
    assert (obstacle(*pair) is None) == nested


def test_random_emigration_is_markovian_only_if_both_rates_can_match_it():
    data = je.CaptureHistories(RNG.binomial(1, 0.7, (60, 8)), secondary=[2, 2, 2, 2])
    random = as_fitted(je.robust_design(data, emigration="~ time", movement="random"))
    for staying, nested in (("~ 1", False), ("~ time", True)):
        markov = je.robust_design(data, emigration="~ time", staying_away=staying)
        assert (obstacle(random, as_fitted(markov)) is None) == nested
