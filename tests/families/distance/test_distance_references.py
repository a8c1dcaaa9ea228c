"""Distance sampling on field data, against other programs and direct integration."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.stats import poisson

import jaxeco as je
from tests.field import PEERS, assert_matches_peer

EXACT = json.loads((Path(__file__).parents[2] / "reference" / "exact_fits.json").read_text())
DENSITY, SD = "~ Type + JDctr + State + (1|gr.id)", "density_sd[gr.id]"


def uniform_scale(low, high):
    return dist.TransformedDistribution(dist.Uniform(low, high), dist.transforms.ExpTransform().inv)


PRIORS = {
    "detection": dist.Uniform(-5, 5),
    "detection[Intercept]": uniform_scale(50, 1000),
    "shape": dist.Uniform(1, 10),
    "density": dist.Uniform(-5, 5),
    "density[Intercept]": dist.Uniform(-25, 3),
    SD: dist.Uniform(0.0001, 3),
}


def as_in_reference(b):
    return {
        **b,
        "log_shape": jnp.log(b["shape"]),
        "log_sd": jnp.log(b[SD]),
        "sd": b[SD],
        "baseline_density_km2": 1e6 * jnp.exp(b["density[Intercept]"] + b[SD] ** 2 / 2),
    }


@pytest.fixture(scope="module")
def coveys(field_data):
    return je.Transects(
        field_data / "covey.csv", "point", ["smp.id", "vis.id"], 500, area_unit="m2"
    )


@pytest.fixture(scope="module")
def full(coveys):
    return je.distance_sampling(coveys, DENSITY, "~ Type + State", "hazard", priors=PRIORS)


def test_bobwhite_maximum_likelihood(coveys):
    model, wanted = je.distance_sampling(coveys, DENSITY, "~ Type", "hazard"), EXACT["bobwhite_ml"]
    fit, coef, se = model.mle(), pd.Series(wanted["coef"]), pd.Series(wanted["se"])
    found = fit.derive(as_in_reference).loc[coef.index]
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-3)
    np.testing.assert_allclose((found["estimate"] - coef) / se, 0, atol=0.02)
    np.testing.assert_allclose(found["se"], se, rtol=0.02)

    held = model.mle(fixed={"shape": np.exp(1.291197)})
    baseline = held.derive(as_in_reference).loc["baseline_density_km2", ["estimate", "se"]]
    # From a separate NumPy likelihood. The published SE, 0.31, rests on an inexact Hessian, which
    # gives the intercept an SE of 0.1254 in place of 0.1278.
    np.testing.assert_allclose(baseline, [2.48617, 0.32074], rtol=1e-3)
    mean = held.predict("density", {"Type": "CONTROL", "JDctr": 0, "State": "MO"}, groups="mean")
    np.testing.assert_allclose(1e6 * mean.iloc[0, :2], baseline, rtol=1e-6)


@pytest.mark.parametrize("method", ["nuts", pytest.param("rw", marks=pytest.mark.release)])
@pytest.mark.slow
def test_bobwhite_posterior(full, method):
    wanted = pd.DataFrame(EXACT["bobwhite_posterior"]).T
    found = full.sample(method, seed=1).derive(as_in_reference).loc[wanted.index]
    np.testing.assert_allclose((found["estimate"] - wanted["mean"]) / wanted["sd"], 0, atol=0.15)
    np.testing.assert_allclose(found["se"], wanted["sd"], rtol=0.1)


@pytest.mark.release
def test_bobwhite_jumps_from_no_covariates(full):
    best = full.select(draws=1000, seed=1, start="null").model_probabilities.iloc[0]
    assert (best["detection"], best["density"]) == ("Type", "Type + JDctr + State")
    wanted = max(EXACT["bobwhite_model_probabilities"].values())
    assert best["probability"] == pytest.approx(wanted, abs=0.005)


def test_scrub_jay_bins(field_data):
    table = pd.read_csv(field_data / "issj.csv")
    table["elevation"] /= 1000
    data = je.Transects.from_counts(
        table, ["y1", "y2", "y3"], [0, 100, 200, 300], "point", area_unit="ha"
    )
    with pytest.warns(je.FitWarning, match="vary 2.6 times"):
        fit = je.distance_sampling(data, "~ chaparral + elevation", "~ chaparral").mle()
    assert_matches_peer("issj_binned", fit.loglik, fit.coef, fit.se)


def assert_matches_distance(name, fit, coef):
    """That program gives the distances' term alone, so the counts' is taken off."""
    peer, density = PEERS[name], fit.predict("density")["estimate"]
    counts = poisson.logpmf(fit.data.counts, density * fit.predict("effective_area")["estimate"])
    assert fit.loglik - counts.sum() == pytest.approx(peer["distance_loglik"], abs=1e-3)
    found = fit.derive(coef)
    assert (abs(found["estimate"] - list(peer["coef"].values())) < 0.02 * found["se"]).all()
    assert density.iloc[0] == pytest.approx(peer["density"], rel=1e-3)


def test_duck_nest_lines(field_data):
    data = je.Transects(field_data / "ducknest.csv", "line", "Sample.Label", 2.4, effort="Effort")
    fit = je.distance_sampling(data).mle()
    assert_matches_distance("ducknest_half_normal", fit, lambda b: b["detection[Intercept]"])


def test_amakihi_points(field_data):
    sample = ["Region.Label", "Sample.Label"]
    data = je.Transects(field_data / "amakihi.csv", "point", sample, 82.5, area_unit="ha")
    assert_matches_distance(
        "amakihi_hazard",
        je.distance_sampling(data, key="hazard").mle(),
        lambda b: jnp.array([jnp.log(b["shape"]), b["detection[Intercept]"]]),
    )
