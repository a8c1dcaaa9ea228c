"""A NumPyro model's sites, as a run of its function shows them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxeco.core.parts import Arrays, Extra
from jaxeco.core.support import Support
from jaxeco.data.base import Dataset
from jaxeco.errors import DataError

# The suffix of a site whose support is not a fixed box, such as a simplex, in its unbounded form.
UNBOUNDED = " (unbounded)"
_GUESSES = 3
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
    # The unknowns that are random effects, each with a rough size; and the sites that read them.
    effects: dict[str, float] = field(default_factory=dict)
    random: tuple[str, ...] = ()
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
            "effects": self.effects,
            "random": self.random,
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
            state.get("effects", {}),
            state.get("random", ()),
        )


class NumPyroSites(Dataset[Sites], records=Sites):
    """A NumPyro model's stand-in for data."""


class Function:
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
            if not is_unknown(site) or site["name"] in extras:
                return extras.get(site["name"]) if is_unknown(site) else None
            onto, free = biject_to(site["fn"].support), extras[site["name"] + UNBOUNDED]
            # Inside `scan` a site is one step. The trace has them all.
            step = site["infer"].get("_scan_current_index")
            return onto(free if step is None else free[step])

        trace = self.trace(choose)
        return trace, log_jacobian(trace, extras)


def log_jacobian(trace: dict[str, Any], extras: Arrays) -> Any:
    from numpyro.distributions import biject_to

    return sum(
        biject_to(site["fn"].support).log_abs_det_jacobian(free, site["value"]).sum()
        for name, site in trace.items()
        if (free := extras.get(name + UNBOUNDED)) is not None
    )


def _own_copy(argument: Any) -> Any:
    return (
        copy.deepcopy(argument)
        if isinstance(argument, np.ndarray | pd.Series | pd.DataFrame)
        else argument
    )


def is_unknown(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def log_prob(site: dict[str, Any]) -> Array:
    return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])


def terms_of(trace: dict[str, Any]) -> dict[str, Array]:
    observed = {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and site["is_observed"]
    }
    return {name: jnp.ravel(log_prob(site)) for name, site in observed.items()}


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
    if is_unknown(site) and site["fn"].support.is_discrete:
        raise DataError(
            f"from_numpyro: {name!r} is discrete and not observed. Sum it out, for instance with "
            "one of jaxeco.distributions, or pass its data as obs=."
        )


def _explore(function: Function) -> list[dict[str, Any]]:
    """Runs at the priors' medians, and at a few points in the middle of the supports."""
    from numpyro.infer import init_to_median, init_to_uniform

    def run(strategy: Callable[..., Any], seed: int) -> dict[str, Any]:
        def choose(site: dict[str, Any]) -> Any:
            _refuse_unsupported(site)
            return strategy(site) if is_unknown(site) else None

        return function.trace(choose, seed)

    return [
        run(init_to_median, 0),
        *(run(init_to_uniform(radius=0.3), seed) for seed in range(1, _GUESSES)),
    ]


def read_sites(function: Function) -> Sites:
    from numpyro.distributions import biject_to

    traces = _explore(function)
    terms = [jax.tree.map(np.asarray, terms_of(trace)) for trace in traces]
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
        if value is None or not (is_unknown(site) or site["type"] == "deterministic"):
            continue
        boxes = [_box(trace[name]) for trace in traces] if is_unknown(site) else [None]
        if boxes[0] is not None and all(np.array_equal(boxes[0], each) for each in boxes):  # type: ignore[arg-type]
            support = Support(*boxes[0])
            start = support.constrain(support.unconstrain(value))
            unknowns.append(Extra(name, start, support.lower, support.upper, None, value.shape))
            continue
        reported[name] = value.shape
        if is_unknown(site):
            free = np.nan_to_num(
                np.asarray(biject_to(site["fn"].support).inv(value)), posinf=0, neginf=0
            )
            unknowns.append(
                Extra(name + UNBOUNDED, free, -np.inf, prior=None, shape=free.shape, hidden=True)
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


def reported_by(trace: dict[str, Any], extras: Arrays) -> dict[str, Array]:
    """The deterministic sites, and those that are unknown in another form."""
    named = (
        x for x, site in trace.items() if site["type"] == "deterministic" or x + UNBOUNDED in extras
    )
    return {name: jnp.asarray(trace[name]["value"], float) for name in named}


def support_of(unknown: Extra) -> Support:
    return Support(*(np.broadcast_to(x, unknown.shape) for x in (unknown.lower, unknown.upper)))
