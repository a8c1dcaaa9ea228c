"""The distributions of N that N-mixtures offer: Poisson, negative binomial and zero-inflated."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.core.parts import Arrays, Extra
from jaxeco.core.quantities import Quantity

EXTRAS = {
    "poisson": (),
    "negbin": (Extra("dispersion", 0.5),),
    "zip": (Extra("zero_inflation", 0.3, upper=1.0),),
}


def mean_abundance(quantity: Quantity) -> Quantity:
    """E(N) under zero inflation, from the part lambda."""
    return quantity._replace(
        combine=lambda eta, extras: eta["abundance"] + jnp.log1p(-extras["zero_inflation"])
    )


def draw_rates(
    rng: np.random.Generator, rate: Float[np.ndarray, " sites"], extras: Arrays
) -> Float[np.ndarray, " sites"]:
    """Each site's own rate, given which its N is Poisson."""
    if extras.get("dispersion", 0) > 0:
        rate = rate * rng.gamma(1 / extras["dispersion"], extras["dispersion"], len(rate))
    if "zero_inflation" in extras:
        rate = rate * (rng.uniform(size=len(rate)) >= extras["zero_inflation"])
    return rate
