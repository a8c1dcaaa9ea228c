import jax
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core.packing import Budget
from jaxeco.inference.optimise import slices
from jaxeco.inference.optimise.objective import Objective
from jaxeco.inference.problem import build_problem
from jaxeco.runtime.devices import Hardware
from tests import cases
from tests.test_every_family import somewhere

# Their likelihoods have random effects, or terms that join the units.
JOINED = {"closed_capture", "community", "false_positives", "jolly_seber", "richness"}
JOINED |= {
    "robust_design",
    "spatial_capture",
    "spatial_classes",
    "cjs_hidden",
    "community_removals",
}

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _small_slices(monkeypatch):
    for name, value in {"_FEWEST_UNITS": 0, "_SMALLEST": 1, "_LARGEST": 32}.items():
        monkeypatch.setattr(slices, name, value)


def check(spec):
    problem = build_problem(spec, Budget(0, 10**9), Hardware(), least=512)
    if spec.effects or not (size := slices.size_for(problem)):
        return False
    values = problem.pad(somewhere(spec).values)
    whole, sliced = (
        jax.jit(jax.value_and_grad(Objective(problem.structure, each).loglik, 1))(
            problem.inputs, values
        )
        for each in (0, size)
    )
    np.testing.assert_allclose(np.hstack(sliced), np.hstack(whole), rtol=1e-10, atol=1e-10)
    return True


@pytest.mark.parametrize("name", cases.IN_TIERS)
def test_slices_of_the_units_add_up_to_the_whole(name, x64, monkeypatch):
    monkeypatch.setattr(slices, "_MOST_SHARED", 10**9)  # a matter of speed alone
    assert check(cases.module(name).model()._spec) == (name not in JOINED)


def test_with_a_wide_factor_an_offset_and_a_held_value(x64):
    rng = np.random.default_rng(0)
    covariates = {"region": np.arange(900) % 150, "area": rng.uniform(1, 2, 900)}
    survey = je.Survey(rng.poisson(2, (900, 3)), covariates)
    formula, hold = "~ factor(region) + offset(log(area))", {"detection": {"visit == 2": 0.4}}
    assert check(je.nmixture(survey, formula, hold=hold)._spec)


def test_a_long_list_of_distances_is_not_gone_through_for_each_slice():
    distances = np.random.default_rng(0).uniform(0, 1, 2_000)
    table = pd.DataFrame({"line": np.arange(2_000) // 2, "distance": distances, "length": 1.0})
    lines = je.Transects(table, "line", "line", 1, effort="length")
    assert not check(je.distance_sampling(lines, key="hazard")._spec)
