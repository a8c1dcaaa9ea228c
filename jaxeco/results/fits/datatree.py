"""Draws in ArviZ's layout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco.core.specification import Point, Specification
from jaxeco.effects.grouped import ByGroup
from jaxeco.errors import DataError
from jaxeco.inference.mcmc.sampling import Draws
from jaxeco.io.names import label
from jaxeco.results.checks.cross_validation import pointwise_logliks

_MAX_NUMBERS = 500_000_000


def _safe(name: str) -> str:
    """A slash in a name would start a new group of the tree."""
    return name.replace("/", "\N{DIVISION SLASH}")


def as_datatree(spec: Specification, drawn: Draws, variables: Mapping[str, Any]) -> xr.DataTree:
    parameters, values = spec.parameters, drawn.points.values
    chains, draws = values.shape[:2]
    base = {"chain": np.arange(chains), "draw": np.arange(draws)}
    posterior: dict[str, xr.DataArray] = {}

    def add(name: str, array: np.ndarray, axes: dict[str, Any]) -> None:
        coords = {
            **base,
            **{_safe(axis): np.asarray(list(labels)) for axis, labels in axes.items()},
        }
        shape = [len(labels) for labels in coords.values()]
        posterior[_safe(name)] = xr.DataArray(array.reshape(shape).copy(), coords, list(coords))

    for part in parameters.parts:
        if terms := {at: x.name for at, (own, x) in parameters.coefficients.items() if own == part}:
            add(part, values[..., list(terms)], {f"{part}_term": terms.values()})
    for extra in parameters.extras:
        axes: dict[str, Any] = {
            f"{extra.name}_dim_{i}": range(size) for i, size in enumerate(extra.shape)
        }
        if not extra.hidden:
            add(
                extra.name,
                values[..., parameters.groups[extra.name]],
                {f"{extra.name}_term": extra.terms} if extra.terms else axes,
            )
    for each in spec.own_effects:
        assert drawn.points.effects is not None
        for at in range(each.theta.start, each.theta.stop):
            add(parameters.labels[at], values[..., at], {})
        for part, name, factor, levels, _, span in each.terms:
            # An autoregression may have levels that another effect of the same factor lacks.
            axis = f"{part}_{factor if isinstance(each.effect, ByGroup) else name}"
            add(f"{part}_effects[{name}]", drawn.points.effects[..., span], {axis: levels})
    for name, variable in spec.variables.items():
        add(name, variables[name], dict(variable.axes))
    stats = {
        name: (("chain", "draw"), rows.copy())
        for name, rows in drawn.record.items()
        if rows.ndim == 2
    }
    groups = {"posterior": xr.Dataset(posterior, attrs={"inference_library": "jaxeco"})}
    return xr.DataTree.from_dict({**groups, "sample_stats": xr.Dataset(stats, base)})


def with_likelihood(draws: xr.DataTree, spec: Specification, points: Point) -> xr.DataTree:
    """ArviZ has no weights, so a unit stands there as often as it counts."""
    spec.require_all_rows("to_arviz")
    response, weights = spec.family.response(spec.data), spec.weights
    if (weights % 1).any():
        raise DataError(
            "to_arviz: ArviZ cannot weigh fractional frequencies. Use loo() and rank()."
        )
    if weights.sum() * len(points.values) > _MAX_NUMBERS:
        raise DataError(
            f"to_arviz: the log-likelihood would hold more than {_MAX_NUMBERS:,} numbers. "
            "Use loo(), which needs no such array."
        )
    # A unit with no data has a log-likelihood of 0 in every draw, whose tail ArviZ cannot fit.
    logliks = pointwise_logliks(spec, points)
    rows = np.repeat(
        np.arange(len(weights)), weights.astype(int) * (np.abs(logliks).max(0) > 1e-10)
    )
    unit, labels = next(iter(response.cells.axes.items()))
    names = labels[rows] if labels.nlevels == 1 else list(map(label, labels[rows]))
    units = {unit: np.asarray(names) if (weights == 1).all() else np.arange(len(rows))}
    base = {name: draws["posterior"][name].to_numpy() for name in ("chain", "draw")}
    logliks = logliks[:, rows].reshape(*map(len, base.values()), -1)
    observed = response.by_unit(np.nan_to_num(response.values))
    tree = draws.copy()
    tree["log_likelihood"] = xr.Dataset({"y": ((*base, unit), logliks)}, base | units)
    tree["observed_data"] = xr.Dataset({"y": (unit, observed[rows])}, units)
    return tree
