"""What the joint distance model refuses, drops or warns of."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core.specification import Point
from tests.cases import distance_sampling as case
from tests.families.distance.made_up import CERTAIN, lines, logliks, survey
from tests.quiet import findings_at


def test_missing_covariates():
    data = survey(change=lambda table: table.assign(z=table["z"].mask(table["id"] == 3)))
    with pytest.raises(je.DataError, match="'z' is missing at sample 3"):
        je.distance_sampling(data, detection="~ z", key="hazard")
    with pytest.warns(je.FitWarning, match="Dropped 1 "):
        dropped = je.distance_sampling(data, detection="~ z", key="hazard", missing="drop")
    whole, values = je.distance_sampling(survey(), "~ 1", "~ z", "hazard"), [0.2, 3, 0.3, 2.5]
    wanted = logliks(whole._spec, values) * (data.covs.index != 3)
    np.testing.assert_allclose(logliks(dropped._spec, values), wanted)


@pytest.mark.slow
def test_doubtful_fits_warn():
    with pytest.warns(je.FitWarning, match=r"density\[Intercept\]"):
        je.distance_sampling(lines([None])).mle()
    with pytest.warns(je.FitWarning, match=r"detection\[Intercept\]"):
        je.distance_sampling(lines([30, 40, 45, 50])).mle()
    table = pd.DataFrame({"id": 0, "distance": [3, 8, 20], "size": 4})
    data = je.Transects(table, "line", "id", 50, effort=1, size="size")
    animals = je.distance_sampling(data, response="individuals").mle()
    spec = animals._spec
    assert "2.0 times too small" in findings_at(spec, animals._points.at(0), "grouped_counts")[0]
    groups = je.distance_sampling(data).mle()
    np.testing.assert_allclose(animals.coef - groups.coef, [np.log(4), 0], atol=1e-4)
    np.testing.assert_allclose(animals.se, groups.se, rtol=1e-3)
    spec = je.distance_sampling(data, key="hazard")._spec
    (spike,) = findings_at(spec, Point(np.array([0, -3, 0.5])), "detection_shape")
    assert "spike" in spike


@pytest.mark.slow
def test_a_posterior_that_presses_on_a_bound_warns():
    scale = dist.TransformedDistribution(dist.Uniform(5, 15), dist.transforms.ExpTransform().inv)
    model = je.distance_sampling(lines(np.linspace(0, 40, 20)), priors={"detection": scale})
    with pytest.warns(je.FitWarning, match=r"detection\[Intercept\] presses on the upper bound"):
        model.sample()


@pytest.mark.slow
@pytest.mark.parametrize(
    "other",
    [
        {"cutpoints": [0, 25, 50]},
        {"truncation": 60},
        {"left": 1},
        {"distance_unit": "ft"},
        {"area_unit": "ha"},
        {"distances": [2, 10, 31]},
    ],
)
def test_fits_to_other_data_are_not_ranked(other):
    fit = je.distance_sampling(lines([2, 10, 30])).mle()
    assert len(je.rank([fit, je.distance_sampling(lines([30, 2, 10])).mle(CERTAIN)])) == 2
    with pytest.raises(je.DataError, match="different data"):
        je.rank([fit, je.distance_sampling(lines(**{"distances": [2, 10, 30], **other})).mle()])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": "hazard-rate"}, "Did you mean 'hazard'"),
        ({"response": "groups"}, "response='groups' is not known"),
        ({"response": "individuals"}, "size="),
        ({"detection": "~ log(size)"}, "'size' varies by detection.*animals that were missed"),
        ({"density": "~ distance"}, "'distance' varies by detection"),
        ({"detection": "~ wrk"}, "Did you mean 'work'"),
        ({"priors": {"shape": dist.Uniform(1, 9)}}, "no 'shape'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(je.DataError, match=message):
        je.distance_sampling(survey(), **options)


def test_bad_requests():
    model = case.model()
    with pytest.raises(je.DataError, match='built with key="hazard"'):
        je.distance_sampling(survey(), "~ x").select(switch="key")
    with pytest.raises(je.DataError, match="shape must be above 0"):
        model.mle({"shape": 0})
    with pytest.raises(je.DataError, match="log scale"):
        model.simulate({**case.TRUTH, "density[Intercept]": 50})
