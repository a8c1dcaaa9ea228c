"""Counts of detections at occupied sites, from NumPyro's distributions."""

import jax.numpy as jnp
import numpyro.distributions as dist

import jaxeco as je
from tests.cases._surveys import design, zeros

TRUTH = {
    "occupancy[Intercept]": 0.3,
    "occupancy[x]": 1.0,
    "detection[Intercept]": -0.2,
    "detection[w]": -0.5,
}


def site(occupancy, detection):
    empty, occupied = dist.Delta(jnp.zeros_like(detection)), dist.Poisson(detection)
    state = dist.Categorical(jnp.stack([1 - occupancy, occupancy]))
    both = [empty.to_event(1), occupied.to_event(1)]
    return dist.MixtureGeneral(state, both, support=dist.constraints.real_vector)


def _model(survey, occupancy, detection, priors=None):
    parts = je.Part(occupancy, "logit"), je.Part(detection, "log", "visit")
    return je.custom(survey, site, occupancy=parts[0], detection=parts[1], priors=priors)


def model(priors=None):
    return _model(_model(design(), "~ x", "~ w").simulate(TRUTH, seed=1), "~ x", "~ w", priors)


def alike():
    return _model(zeros(3), "~ 1", "~ visit")
