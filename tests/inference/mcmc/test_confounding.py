import jax
import numpy as np
import pytest
import xarray as xr

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.packing import MANY_GRADIENTS
from jaxeco.inference.mcmc import sampling, target
from jaxeco.inference.problem import build_problem
from jaxeco.runtime.devices import Hardware


def community(model, **options):
    rng = np.random.default_rng(0)
    east, north, x = rng.normal(size=(3, 40))
    y = rng.poisson(np.exp(rng.normal(1, 1, (4, 1)) + x[:, None, None, None]), (40, 2, 4, 2))
    y = np.where(rng.uniform(size=y.shape) < 0.1, np.nan, y > 2 if model == "occupancy" else y)
    y = xr.DataArray(y, dims=["site", "season", "species", "visit"])
    survey = je.Survey(y, {"east": 1e3 * east, "north": 1e3 * north, "x": x})
    part = "occupancy" if model == "occupancy" else "abundance"
    return je.community(survey, model=model, **{part: "~ x"}, **options)._spec


def coordinates(spec):
    problem = build_problem(spec, MANY_GRADIENTS, Hardware())
    data, whitening = sampling.prepare(problem, sampling.approximate(spec, Hardware(), {}))
    return problem, data.reparameterisation.giving_way(spec), whitening.centre


def point(problem, given, x):
    return target.points(problem, given, x[None], problem.pad(problem.free)).at(0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_the_samplers_density_is_the_joint_one_at_the_points_that_are_reported(x64):
    spec = community("occupancy", factors=2, spatial=("east", "north"))
    problem, given, centre = coordinates(spec)
    assert given.confounding.gain.any()
    x = np.tile(centre, (5, 1))
    x[:, problem.size :] = np.random.default_rng(1).normal(size=x[:, problem.size :].shape)
    at = point(problem, given, x)
    z = at.effects / spec.effects_from(at.values, np.ones(spec.effect_count))
    joint = evaluation.logliks(spec, at).sum(1) - ((z**2).sum(1) + (at.nuisance**2).sum(1)) / 2
    density, data = jax.jit(target.Target(problem.structure)), (problem.inputs, given)
    np.testing.assert_allclose(
        np.diff([density(data, each) for each in x]), np.diff(joint), 0, 1e-3
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_scores_along_a_covariate_hardly_move_the_predictor():
    spec = community("counts", factors=1)
    problem, given, centre = coordinates(spec)
    x = np.tile(centre, (2, 1))
    x[1, -44:] = np.r_[1 + spec.data.cells.over("site").column("x", ""), 1, -1, 2, 1]

    def moved(given):
        at = point(problem, given, x)
        eta = [spec.family.on_host(*spec.arguments(at.at(k)), spec.data)[0] for k in range(2)]
        return np.abs(eta[1]["abundance"] - eta[0]["abundance"]).mean()

    assert moved(given) < 0.25 * moved(given._replace(confounding=None))
