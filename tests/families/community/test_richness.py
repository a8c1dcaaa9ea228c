import itertools
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Beta, Gamma
from scipy import special, stats

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from tests.kernels.test_richness import enumerated

SHAPES = {"occupancy_alpha": 1.2, "occupancy_beta": 1.5, "detection_alpha": 2, "detection_beta": 3}
TOTALS = pd.DataFrame(
    [[1, 0, 0, 0], [2, 0, 1, 0], [0, 1, 2, 0], [0, 0, 0, 0]],
    index=["wren", "pipit", "robin", "absent"],
    columns=["a", "b", "c", "unsurveyed"],
)
VISITS, POOL, PRIOR = np.array([3, 1, 2, 0]), 90, (2.0, 3.0)
SURVEY = je.Survey.from_totals(TOTALS, visits=VISITS)


def exact(shapes):
    """Each species' enumeration, and the joint chance of the data and each richness."""
    species = [enumerated(VISITS, row, shapes) for row in TOTALS.to_numpy()]
    richness = np.arange(3, POOL + 1)
    logs = stats.betabinom(POOL, *PRIOR).logpmf(richness) + np.log(special.comb(richness, 3))
    logs += (richness - 3) * species[3][0] + sum(each[0] for each in species[:3])
    return species, richness, logs


def close(draws, expected):
    return (np.abs(draws.mean(0) - expected) < 4 * draws.std(0) / np.sqrt(len(draws))).all()


@pytest.fixture(scope="module")
def model():
    return je.richness(SURVEY, POOL, {"inclusion": Beta(*PRIOR)})


@pytest.fixture(scope="module")
def held(model):
    return model.sample(fixed=SHAPES, seed=0)


@pytest.mark.slow
def test_draws_given_the_shapes_match_enumeration(held):
    species, richness, logs = exact(list(SHAPES.values()))
    unseen = special.softmax(logs) @ (richness - 3)
    draws = held.draws["posterior"].to_dataset().stack(sample=["chain", "draw"])
    presence = np.array([each[1] for each in species])
    assert close(draws["richness"].to_numpy(), 3 + unseen)
    assert close(draws["occupancy"].to_numpy().T, [each[2] for each in species])
    assert close(draws["detection"].to_numpy().T, [each[3] for each in species])
    assert close(draws["site_richness"].to_numpy().T, [1, 1, 1, unseen] @ presence)
    assert held.coef["richness"] == pytest.approx(float(draws["richness"].mean()))
    assert held.predict("detection").index.tolist() == TOTALS.index.tolist()

    presence[3] *= unseen / (POOL - 3)
    latent = held.latent()["estimate"]
    np.testing.assert_allclose(latent, presence.ravel(), atol=1e-6)
    assert latent["pipit", "c"] == 1


@pytest.mark.release
def test_posterior_matches_integration_with_unequal_visits(model):
    others = {name: value for name, value in SHAPES.items() if name != "occupancy_alpha"}
    row = model.sample(fixed=others, draws=1500, seed=0).summary()
    grid = np.exp(np.linspace(-8, 6, 300))
    logs = np.array([exact([a, *others.values()])[2] for a in grid])
    chances = special.softmax(logs + (np.log(grid) - 0.1 * grid)[:, None])
    means = {
        "occupancy_alpha": chances.sum(1) @ grid,
        "richness": chances.sum(0) @ range(3, POOL + 1),
    }
    for name, mean in means.items():
        estimate, se, ess = row.loc[name, ["estimate", "se", "ess_bulk"]]
        assert abs(estimate - mean) < 4 * se / np.sqrt(ess)


@pytest.mark.slow
def test_breeding_birds(field_data):
    reference = json.loads((Path(__file__).parents[2] / "reference/exact_fits.json").read_text())
    survey = je.Survey.from_totals(field_data / "breeding_birds.csv", visits=11)
    summary = je.richness(survey).sample(seed=0).summary()
    for name, expected in reference["breeding_birds_pool_250"].items():
        assert abs(summary.loc[name, "estimate"] - expected["mean"]) < 0.15 * expected["sd"]
        assert summary.loc[name, "se"] == pytest.approx(expected["sd"], rel=0.15)
    assert summary.loc["richness", "ess_bulk"] > 2000


def logliks(survey):
    point = Point(np.array([list(SHAPES.values())], float))
    return evaluation.logliks(je.richness(survey)._spec, point)[0]


def long_survey(y):
    index = pd.MultiIndex.from_product(map(range, y.shape), names=["site", "species", "visit"])
    table = pd.DataFrame({"y": y.ravel()}, index).reset_index()
    return je.Survey.from_long(table, "y", "site", "visit", species="species")


def test_long_tables_and_gaps_give_the_likelihood_of_the_totals():
    moved = long_survey(np.roll(SURVEY.y, 1, axis=2))
    species = np.array([each[0] for each in exact(list(SHAPES.values()))[0]])
    expected = np.append(species[:3] - np.log1p(-np.exp(species[3])), 0)
    np.testing.assert_allclose(logliks(moved), expected, atol=1e-6)


def test_simulator_against_density():
    every = np.array(list(itertools.product([0.0, 1.0], repeat=4)))[1:]
    chances = np.exp(logliks(long_survey(every.reshape(15, 2, 2).swapaxes(0, 1))))
    assert chances.sum() == pytest.approx(1)
    y = je.richness(long_survey(np.ones((2, 6000, 2))), 6000).simulate(SHAPES).y
    counts = np.bincount((y.swapaxes(0, 1).reshape(-1, 4) @ [8, 4, 2, 1]).astype(int))
    assert counts[0] == 0
    assert stats.chisquare(counts[1:], 6000 * chances).pvalue > 1e-3


@pytest.mark.slow
def test_checks_use_the_mean_of_the_simulator(held):
    def detections(observed, expected):
        return np.nansum(observed - expected)

    replicates = held.gof(1000, statistic=detections).replicates
    assert close(replicates["detections", "simulated"].to_numpy(), 0)


@pytest.mark.slow
def test_a_posterior_that_presses_on_the_pool_warns(model):
    with pytest.warns(je.FitWarning, match="richness presses on the pool of 90"):
        model.sample(fixed=SHAPES | {"occupancy_alpha": 0.01})


def test_quadrature_is_refined_for_narrow_distributions(model):
    narrow = SHAPES | {"detection_alpha": 2000.0, "detection_beta": 3000.0}
    spec = model._spec.with_family(model._spec.family.refined({}, narrow, model._spec.data))
    species = np.array([each[0] for each in exact(list(narrow.values()))[0]])
    found = evaluation.logliks(spec, Point(np.array([list(narrow.values())])))[0]
    np.testing.assert_allclose(found[:3], species[:3] - np.log1p(-np.exp(species[3])), atol=1e-6)


@pytest.mark.slow
def test_plots(held):
    bars = held.plot("richness").patches[0].get_data()
    assert bars.edges[0] == 2.5
    assert bars.values[0] == np.mean(held.draws["posterior"]["richness"].to_numpy() == 3)
    names = [each.get_text() for each in held.plot("species", "detection").get_yticklabels()]
    assert names == held.predict("detection").sort_values("estimate").index.tolist()
    plt.close("all")


@pytest.mark.slow
def test_what_the_model_lacks_is_refused(held, model):
    with pytest.raises(je.DataError, match="Use sample"):
        model.mle()
    with pytest.raises(je.DataError, match="Leave newdata out"):
        held.predict("occupancy", {"species": ["wren"]})
    with pytest.raises(je.DataError, match="hardly any species"):
        model.simulate(SHAPES | {"occupancy_alpha": 1e-30})


def _changed(place, value):
    y = SURVEY.y.copy()
    y[place] = value
    return long_survey(y)


@pytest.mark.parametrize(
    ("survey", "options", "message"),
    [
        (SURVEY, {"pool": 3}, "fewer than the 4 species"),
        (SURVEY, {"pool": 10.5}, "whole number"),
        (SURVEY, {"pool": 10**9}, "1,000,000"),
        (SURVEY, {"priors": {"inclusoin": Beta(1, 1)}}, "Did you mean 'inclusion'"),
        (SURVEY, {"priors": {"inclusion": Gamma(1, 1)}}, "must be a numpyro.distributions.Beta"),
        (je.Survey([[0, 1]]), {}, "species="),
        (_changed((0, 1, 0), 2), {}, "site 0, species 1, visit 0"),
        (_changed((0, 3, 0), np.nan), {}, "'3' had no detection"),
        (_changed(..., 0), {}, "No species was detected"),
    ],
)
def test_bad_input(survey, options, message):
    with pytest.raises(je.DataError, match=message):
        je.richness(survey, **options)
