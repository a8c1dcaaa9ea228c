"""The distributions of a number of animals about its mean, which `mixture=` chooses among."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeco.core.parts import Arrays, Extra
from jaxeco.core.quantities import Quantity
from jaxeco.errors import DataError
from jaxeco.kernels import counts as kernel
from jaxeco.runtime.hosts import Gather

# Those of a latent number, which is whole.
EXTRAS = {
    "poisson": (),
    "negbin": (Extra("dispersion", 0.5),),
    "zip": (Extra("zero_inflation", 0.3, upper=1.0),),
}
# Nearer to a power of 1 the density is a comb, and whole numbers would draw a fit to its teeth.
TWEEDIE = Extra("dispersion", 2.0, prior=2.5), Extra("power", 1.5, 1.1, 1.99)
OF_COUNTS = {**EXTRAS, "tweedie": TWEEDIE}


def of(extras: Arrays) -> tuple[Any, Any]:
    """The dispersion and the zero inflation, each None if the mixture lacks it."""
    return extras.get("dispersion"), extras.get("zero_inflation")


def log_occupied(extras: Arrays) -> Any:
    """What zero inflation adds to the log of the mean."""
    return jnp.log1p(-extras["zero_inflation"]) if "zero_inflation" in extras else 0


def mean_abundance(quantity: Quantity) -> Quantity:
    """E(N) under zero inflation, from the part lambda."""
    return quantity._replace(combine=lambda eta, extras: eta["abundance"] + log_occupied(extras))


def moments(rate: Float[np.ndarray, "*n"], extras: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance."""
    if "power" in extras:
        return rate, extras["dispersion"] * rate ** extras["power"]
    zero = extras.get("zero_inflation", 0)
    mean = rate * (1 - zero)
    return mean, mean * (1 + rate * (extras.get("dispersion", 0) + zero))


def draw_rates(
    rng: np.random.Generator, rate: Float[np.ndarray, "*n"], extras: Arrays
) -> Float[np.ndarray, "*n"]:
    """Each site's own rate, given which its N is Poisson."""
    if extras.get("dispersion", 0) > 0:
        rate = rate * rng.gamma(1 / extras["dispersion"], extras["dispersion"], rate.shape)
    if "zero_inflation" in extras:
        rate = rate * (rng.uniform(size=rate.shape) >= extras["zero_inflation"])
    return rate


def draw(
    rng: np.random.Generator, rate: Float[np.ndarray, "*n"], extras: Arrays
) -> Float[np.ndarray, "*n"]:
    """A Tweedie number is the sum of a Poisson number of gammas, and so is not whole."""
    if "power" not in extras:
        return _poisson(rng, draw_rates(rng, rate, extras))
    groups, shape, scale = tweedie_groups(rng, rate, extras)
    return rng.gamma(groups * shape, scale)


def tweedie_groups(
    rng: np.random.Generator, mean: Float[np.ndarray, "*n"], extras: Arrays
) -> tuple[Int[np.ndarray, "*n"], float, Float[np.ndarray, "*n"]]:
    """How many gammas each Tweedie number has, with their shape and their scale."""
    spread, power = extras["dispersion"], extras["power"]
    groups = _poisson(rng, mean ** (2 - power) / (spread * (2 - power)))
    return groups, (2 - power) / (power - 1), spread * (power - 1) * mean ** (power - 1)


def split(
    rng: np.random.Generator, n: Int[np.ndarray, " n"], chances: Float[np.ndarray, "n cells"]
) -> Int[np.ndarray, "n cells"]:
    """How many of n animals fall into each cell. The rest are missed."""
    chances = chances / np.maximum(chances.sum(1, keepdims=True), 1)
    return rng.multinomial(n, np.pad(chances, ((0, 0), (0, 1))))[:, :-1]


def _poisson(rng: np.random.Generator, rate: Float[np.ndarray, "*n"]) -> Int[np.ndarray, "*n"]:
    if rate.max() > 1e15:
        raise DataError(
            "These values give an abundance above 1e15. Coefficients are on the log scale."
        )
    return rng.poisson(rate)


class Distinct(NamedTuple):
    """Counts as positions among their distinct values, so that each one's series is summed once."""

    values: Float[Any, " values"]  # the first is 0, and so is the padding to a power of 2
    position: Int[Any, "*counts"]

    @classmethod
    def of(cls, y: Float[np.ndarray, "*counts"], gather: Gather) -> "Distinct":
        values = np.unique(np.concatenate([[0.0], *gather(np.unique(y).tolist())]))
        size = max(16, 1 << (len(values) - 1).bit_length())
        return cls(np.pad(values, (0, size - len(values))), np.searchsorted(values, y))


def tweedie_loglik(
    y: Distinct, log_mean: Float[Array, "*counts"], extras: Arrays
) -> Float[Array, "*counts"]:
    parameters = extras["dispersion"], extras["power"]
    rest = kernel.tweedie_series(y.values, *parameters)[y.position]
    return kernel.tweedie(y.values[y.position], log_mean, *parameters) + rest
