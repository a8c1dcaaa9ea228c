"""`from_numpyro`: any NumPyro model whose unknowns are continuous."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from jaxeco.core.specification import Recipe, Specification, specify
from jaxeco.data.base import as_dataset, records_of
from jaxeco.errors import DataError
from jaxeco.families.custom import hierarchy
from jaxeco.families.custom.numpyro_family import MAX_EFFECTS, NumPyroModel
from jaxeco.families.custom.probing import probed
from jaxeco.families.custom.sites import (
    Function,
    NumPyroSites,
    Sites,
    read_sites,
)
from jaxeco.families.shared.registry import CONSTRUCTORS
from jaxeco.model import Model
from jaxeco.runtime.devices import refuse_forked


def _model(function: Function | None, sites: Sites) -> Specification:
    spec, recipe = (
        specify(NumPyroModel(function), sites, {}),
        Recipe("from_numpyro", as_dataset(sites), {}),
    )
    count = sum(math.prod(each.shape) for each in sites.unknowns if each.name in sites.effects)
    if not 0 < count <= MAX_EFFECTS:
        return replace(spec, recipe=recipe)
    other = hierarchy.integrated(function, sites)
    other = replace(other, recipe=recipe._replace(options={"integrated": True}))
    return replace(spec, recipe=recipe, integrated=other)


def _numbers_alone(sites: NumPyroSites, *, integrated: bool = False) -> Model:
    """What a saved file gives back."""
    spec = _model(None, records_of(sites))
    return Model(spec.integrated if integrated and spec.integrated else spec)


CONSTRUCTORS["from_numpyro"] = NumPyroSites, _numbers_alone


def from_numpyro(model_function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """Fit a NumPyro model whose unknowns are all continuous, by `mle` or by `sample`.

    `mle` maximises the sum of the observed sites' log-probabilities, and takes from the priors
    only their supports. Labels are the sites' names, as "beta[0]". Deterministic sites are in
    `draws`, and `predict(name)` summarises one. `mle` integrates out a hierarchy's effects, by
    Laplace's approximation: the arrays whose prior reads, or whose scale is, another unknown.

    Args:
        model_function: The model.
        *args: Its arguments, data included.
        **kwargs: Its keyword arguments.

    Examples:
        >>> import jaxeco as je, numpy as np, numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     rate = numpyro.sample("rate", dist.Exponential(1.0))
        ...     numpyro.sample("y", dist.Poisson(rate), obs=y)
        >>> je.from_numpyro(model, np.array([1, 4, 4])).mle().coef.round(4).to_dict()
        {'rate': 3.0}
    """
    if not callable(model_function):
        raise DataError("from_numpyro takes the model's function first, and then its arguments.")
    refuse_forked()
    function = Function(model_function, args, kwargs)
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # at the scattered values
        warnings.filterwarnings("ignore", "Out-of-support")  # `read_sites` says where
        sites = read_sites(function)
        sites = probed(function, sites)
    return Model(_model(function, sites))
