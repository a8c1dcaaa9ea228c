"""A user's own NumPyro model, as a family with no formulas."""

import contextlib
import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxeco.core.about import About
from jaxeco.core.family import Family, Traits
from jaxeco.core.links import IDENTITY
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Extra
from jaxeco.core.protocols import Derives
from jaxeco.core.quantities import Quantity, Response, Variable
from jaxeco.core.specification import Recipe, specify
from jaxeco.core.support import Support
from jaxeco.data.base import Dataset, as_dataset, records_of
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, listing
from jaxeco.families.shared.registry import CONSTRUCTORS
from jaxeco.model import Model
from jaxeco.runtime.devices import refuse_forked

# The suffix of a site whose support is not a fixed box, such as a simplex, in its unbounded form.
_UNBOUNDED = " (unbounded)"
_GUESSES = 3
_SCATTER = (0.3, 1, 3, 10, 100, 1e4) * 4  # SDs, on the unconstrained scale
_ANY = (-np.inf, np.inf)
_KEPT = ("name", "start", "lower", "upper", "prior", "shape", "hidden")  # in a saved file


@dataclass(frozen=True, eq=False)
class Sites:
    """What a run of the function showed. It is all that a saved file keeps of the model."""

    name: str
    unknowns: list[Extra]
    reported: dict[str, tuple[int, ...]]  # deterministic and transformed sites, with their shapes
    observed: dict[str, np.ndarray]
    terms: dict[str, int]  # how many independent terms each observed site has
    # The ends of 0 and 1 that a reported site was never seen to pass.
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    hyperparameters: tuple[str, ...] = ()  # the unknowns that only other unknowns' priors read
    local: bool = False

    def as_local(self) -> Self:
        raise DataError("local_rows takes a Survey, CaptureHistories or Transects.")

    def state(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "unknowns": [{key: getattr(each, key) for key in _KEPT} for each in self.unknowns],
            "reported": self.reported,
            "observed": self.observed,
            "terms": self.terms,
            "bounds": self.bounds,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        unknowns = [Extra(**{key: each[key] for key in _KEPT}) for each in state["unknowns"]]
        return cls(
            state["name"],
            unknowns,
            state["reported"],
            state["observed"],
            state["terms"],
            state.get("bounds", {}),
        )


class NumPyroSites(Dataset[Sites], records=Sites):
    """A NumPyro model's stand-in for data."""


class _Function:
    """The user's function with its arguments. It is compared by identity."""

    def __init__(self, function: Callable[..., Any], args: Any, kwargs: Any) -> None:
        self.function = function
        self.args, self.kwargs = jax.tree.map(_own_copy, (args, kwargs))

    def trace(self, choose: Callable[[dict[str, Any]], Any], seed: int = 0) -> dict[str, Any]:
        from numpyro import handlers

        model = handlers.substitute(handlers.seed(self.function, seed), substitute_fn=choose)
        return handlers.trace(model).get_trace(*self.args, **self.kwargs)

    def run(self, extras: Arrays) -> tuple[dict[str, Any], Any]:
        """The trace at these unknowns, and the log Jacobian of those that were unbounded."""
        from numpyro.distributions import biject_to

        def choose(site: dict[str, Any]) -> Any:
            if not _is_unknown(site) or site["name"] in extras:
                return extras.get(site["name"]) if _is_unknown(site) else None
            onto, free = biject_to(site["fn"].support), extras[site["name"] + _UNBOUNDED]
            # Inside `scan` a site is one step. The trace has them all.
            step = site["infer"].get("_scan_current_index")
            return onto(free if step is None else free[step])

        trace = self.trace(choose)
        return trace, sum(
            biject_to(site["fn"].support).log_abs_det_jacobian(free, site["value"]).sum()
            for name, site in trace.items()
            if (free := extras.get(name + _UNBOUNDED)) is not None
        )


def _own_copy(argument: Any) -> Any:
    return (
        copy.deepcopy(argument)
        if isinstance(argument, np.ndarray | pd.Series | pd.DataFrame)
        else argument
    )


def _is_unknown(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _log_prob(site: dict[str, Any]) -> Array:
    return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])


def _terms(trace: dict[str, Any]) -> dict[str, Array]:
    observed = {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and site["is_observed"]
    }
    return {name: jnp.ravel(_log_prob(site)) for name, site in observed.items()}


class _NoArrays(NamedTuple):
    """The user's function holds its own data."""


@dataclass(frozen=True)
class NumPyroModel(Family[Sites], Derives[Sites]):
    function: _Function | None  # None in a loaded fit

    units = "observations"
    traits = Traits(warmup=700, separable=False, portable=False)

    def about(self, data: Sites) -> About:
        about = About("NumPyro model", "The model is the user's own function.", ())
        if not data.hyperparameters:
            return about
        return about._replace(
            no_maximum=f"the likelihood does not read {listing(data.hyperparameters)}, which only "
            "other unknowns' priors do, and mle() does not integrate such a hierarchy out."
        )

    def _run(self, extras: Arrays) -> tuple[dict[str, Any], Any]:
        if self.function is None:
            raise DataError(
                "A saved file holds a NumPyro model's numbers, not its function. Hand it back: "
                "jaxeco.load(path, model=jaxeco.from_numpyro(function, ...))."
            )
        return self.function.run(extras)

    def extras(self, data: Sites) -> tuple[Extra, ...]:
        return tuple(data.unknowns)

    def observe(self, data: Sites) -> Observed:
        return Observed.of(_NoArrays(), np.ones(max(sum(data.terms.values()), 1)))

    def loglik(self, eta: Arrays, extras: Arrays, obs: _NoArrays) -> Float[Array, " terms"]:
        return jnp.concatenate(list(_terms(self._run(extras)[0]).values()) or [jnp.zeros(1)])

    def log_prior(self, extras: Arrays) -> Float[Array, ""]:
        trace, jacobian = self._run(extras)
        return jacobian + sum(_log_prob(site).sum() for site in trace.values() if _is_unknown(site))

    def variables(self, data: Sites) -> dict[str, Variable]:
        hidden = {each.name.removesuffix(_UNBOUNDED) for each in data.unknowns}
        return {
            name: Variable(
                {f"{name}_dim_{i}": pd.RangeIndex(n) for i, n in enumerate(shape)},
                name in hidden or not shape,
                data.bounds.get(name, _ANY),
            )
            for name, shape in data.reported.items()
        }

    def report(self, extras: Arrays) -> Arrays:
        trace = self._run(extras)[0]
        named = (
            name
            for name, site in trace.items()
            if site["type"] == "deterministic" or name + _UNBOUNDED in extras
        )
        return {name: jnp.asarray(trace[name]["value"], float) for name in named}

    def quantities(self, data: Sites) -> tuple[str, ...]:
        return tuple(data.reported)

    def quantity(self, data: Sites, name: str, rows: Cells | None) -> Quantity:
        if rows is not None:
            raise DataError(
                "newdata: a NumPyro model has no formulas. Use derive(), or "
                "numpyro.infer.Predictive."
            )
        index = pd.RangeIndex(math.prod(data.reported[name]))

        def value(eta: Arrays, extras: Arrays) -> Array:
            return self.report(extras)[name].ravel()

        return Quantity(IDENTITY, {}, index, value, name, bounds=data.bounds.get(name, _ANY))

    def response(self, data: Sites) -> Response:
        labels = [f"{name}[{i}]" for name, count in data.terms.items() for i in range(count)]
        # A term that covers several numbers, such as a history, shows their total.
        totals = (
            np.nansum(data.observed[name].reshape(count, -1), 1)
            if count and not data.observed[name].size % count and data.observed[name].size
            else np.zeros(count)
            for name, count in data.terms.items()
        )
        return Response(
            np.concatenate([np.zeros(0), *totals]), Cells({"observation": pd.Index(labels)}, {})
        )

    def fingerprint(self, data: Sites) -> list[np.ndarray]:
        return list(data.observed.values())


def _box(site: dict[str, Any]) -> np.ndarray | None:
    """The ends of each element's range, if the support is no more than that."""
    from numpyro.distributions import constraints

    support, shape = site["fn"].support, jnp.shape(site["value"])
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if not isinstance(
        support,
        type(constraints.real)
        | constraints.greater_than
        | constraints.less_than
        | constraints.interval,
    ):
        return None
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return np.array([np.broadcast_to(end, shape) for end in ends], float)


def _refuse_unsupported(site: dict[str, Any]) -> None:
    name = site["name"]
    if site["type"] == "param":
        raise DataError(
            f"from_numpyro: {name!r} is a numpyro.param. Make it a numpyro.sample, with a prior."
        )
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise DataError(
            f"from_numpyro: the plate {name!r} takes subsamples. Leave subsample_size out."
        )
    if _is_unknown(site) and site["fn"].support.is_discrete:
        raise DataError(
            f"from_numpyro: {name!r} is discrete and not observed. Sum it out, for instance with "
            "one of jaxeco.distributions, or pass its data as obs=."
        )


def _explore(function: _Function) -> list[dict[str, Any]]:
    """Runs at the priors' medians, and at a few points in the middle of the supports."""
    from numpyro.infer import init_to_median, init_to_uniform

    def run(strategy: Callable[..., Any], seed: int) -> dict[str, Any]:
        def choose(site: dict[str, Any]) -> Any:
            _refuse_unsupported(site)
            return strategy(site) if _is_unknown(site) else None

        return function.trace(choose, seed)

    return [
        run(init_to_median, 0),
        *(run(init_to_uniform(radius=0.3), seed) for seed in range(1, _GUESSES)),
    ]


def _read_sites(function: _Function) -> Sites:
    from numpyro.distributions import biject_to

    traces = _explore(function)
    terms = [jax.tree.map(np.asarray, _terms(trace)) for trace in traces]
    flat = [np.concatenate([np.zeros(0), *each.values()]) for each in terms]
    best = max(range(len(flat)), key=lambda i: (np.isfinite(flat[i]).sum(), np.nansum(flat[i])))
    for name, values in terms[best].items():
        if not np.isfinite(values).all():
            raise DataError(
                f"from_numpyro: term {int(np.argmin(np.isfinite(values)))} of {name!r} has no "
                "finite log-probability. Check that value. Only jaxeco.distributions take NaN as "
                "missing; with others, leave those rows out."
            )
    unknowns, reported = [], {}
    for name, site in traces[best].items():
        value = (
            np.asarray(site["value"], float)
            if site["type"] in ("sample", "deterministic")
            else None
        )
        if value is None or not (_is_unknown(site) or site["type"] == "deterministic"):
            continue
        boxes = [_box(trace[name]) for trace in traces] if _is_unknown(site) else [None]
        if boxes[0] is not None and all(np.array_equal(boxes[0], each) for each in boxes):  # type: ignore[arg-type]
            support = Support(*boxes[0])
            start = support.constrain(support.unconstrain(value))
            unknowns.append(Extra(name, start, support.lower, support.upper, None, value.shape))
            continue
        reported[name] = value.shape
        if _is_unknown(site):
            free = np.nan_to_num(
                np.asarray(biject_to(site["fn"].support).inv(value)), posinf=0, neginf=0
            )
            unknowns.append(
                Extra(name + _UNBOUNDED, free, -np.inf, prior=None, shape=free.shape, hidden=True)
            )
    if not unknowns:
        raise DataError(
            "from_numpyro: the function has no unknowns. Declare them with numpyro.sample."
        )
    observed = {name: np.asarray(traces[best][name]["value"], float) for name in terms[best]}
    # A masked term adds 0, and so is no part of the data.
    observed[" masked"] = 1.0 * (flat[best] == 0)
    title = getattr(function.function, "__name__", "function")
    return Sites(
        title, unknowns, reported, observed, {name: each.size for name, each in terms[best].items()}
    )


def _probed(function: _Function, sites: Sites) -> Sites:
    """With what runs at scattered values show: the reported sites' ranges, and any hierarchy."""
    family, rng = NumPyroModel(function), np.random.default_rng(0)

    def moved(each: Extra, size: float) -> Array:
        support = Support(*(np.broadcast_to(x, each.shape) for x in (each.lower, each.upper)))
        free = support.unconstrain(each.start) + rng.normal(0, size, each.shape)
        return jnp.asarray(support.constrain(free))  # which a model may index by a traced number

    def log_priors(trace: dict[str, Any], but: str) -> list[Array]:
        return [_log_prob(x) for name, x in trace.items() if _is_unknown(x) and name != but]

    def same(ours: Any, theirs: Any) -> bool:
        return jax.tree.all(jax.tree.map(np.array_equal, ours, theirs))

    start = {each.name: moved(each, 0.1) for each in sites.unknowns}
    usual, hyperparameters = function.run(start)[0], []
    for each in sites.unknowns:
        name = each.name.removesuffix(_UNBOUNDED)
        other = function.run(start | {each.name: moved(each, 1)})[0]
        in_priors = not same(log_priors(usual, name), log_priors(other, name))
        if in_priors and same(_terms(usual), _terms(other)):
            hyperparameters.append(name)
    reports = []
    for size in _SCATTER if sites.reported else ():
        with contextlib.suppress(ValueError):  # a distribution may refuse such values
            reports.append(family.report({x.name: moved(x, size) for x in sites.unknowns}))
    bounds = {}
    for name in sites.reported if len(reports) > len(_SCATTER) / 2 else ():
        values = np.array([each[name] for each in reports])
        if not (values < 0).any():
            bounds[name] = 0.0, np.inf if (values > 1).any() else 1.0
    return replace(sites, bounds=bounds, hyperparameters=tuple(hyperparameters))


def _numbers_alone(sites: NumPyroSites) -> Model:
    """What a saved file gives back."""
    return _model(None, records_of(sites))


def _model(function: _Function | None, sites: Sites) -> Model:
    spec = specify(NumPyroModel(function), sites, {})
    return Model(replace(spec, recipe=Recipe("from_numpyro", as_dataset(sites), {})))


CONSTRUCTORS["from_numpyro"] = NumPyroSites, _numbers_alone


def from_numpyro(model_function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """Fit a NumPyro model whose unknowns are all continuous, by `mle` or by `sample`.

    `mle` maximises the sum of the observed sites' log-probabilities, and takes from the priors
    only their supports. Labels are the sites' names, as "beta[0]". Deterministic sites are in
    `draws`, and `predict(name)` summarises one. A hierarchy needs `sample`.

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
    function = _Function(model_function, args, kwargs)
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # at the scattered values
        warnings.filterwarnings("ignore", "Out-of-support")  # `_read_sites` says where
        sites = _read_sites(function)
        sites = _probed(function, sites)
    return _model(function, sites)
