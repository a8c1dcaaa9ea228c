"""Cormack-Jolly-Seber as a hidden Markov chain, in which death is the last state."""

import jax.numpy as jnp

import jaxeco as je
from jaxeco.distributions import HMM
from tests.cases import cjs

CONSTRUCTOR, TRUTH = "custom", cjs.TRUTH


def animal(survival, detection, first, intervals):
    phi, p = survival**intervals, jnp.where(jnp.arange(len(detection)) == first, 1, detection)
    lives = jnp.array([[phi, 1 - phi], [0 * phi, 1 + 0 * phi]])
    seen = jnp.array([[1 - p, p], [1 + 0 * p, 0 * p]])
    return HMM([1.0, 0.0], jnp.moveaxis(lives, -1, 0), jnp.moveaxis(seen, -1, 0), first=first)


def _like(built_in, priors=None):
    _, histories, options = built_in._spec.recipe[:3]
    survival = je.Part(options["survival"], "logit", "interval")
    detection = je.Part(options["detection"], "logit", "occasion")
    return je.custom(histories, animal, survival=survival, detection=detection, priors=priors)


def model(priors=None):
    return _like(cjs.model(), priors)


def alike():
    return _like(cjs.alike())
