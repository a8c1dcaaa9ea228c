"""Draws around an estimate, for a life cycle that has a loosely known rate on a log link.

Growth is about linear in such a rate, and the counts pin growth down. A log-normal tail would make
it explode. So a move of the rate's level by d, on the log scale, becomes one of log(1 + d). A draw
in which the rate would be negative is left out: folding it back would undo its correlations.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxeco.core.specification import Point, Specification
from jaxeco.errors import warn
from jaxeco.inference.optimise.estimation import Estimate

_LOOSE, _TOO_LOOSE = 0.2, 0.6  # standard errors of a log. At the second, 1 draw in 20 is left out
_PILOT = 200


def linear_in_rates(
    spec: Specification, mle: Estimate, count: int, normal: Callable[[int], Point]
) -> Point:
    """`normal` gives so many draws of the estimates' normal."""
    parameters, centre = spec.parameters, spec.arguments(mle.point)[0]

    def moves(points: Point, name: str) -> np.ndarray:
        own = points.values[:, parameters.groups[name]]
        eta = spec.predictors[name].values(own, points.effects)
        return (eta - centre[name]).reshape(len(own), -1)

    pilot, levels = normal(_PILOT), {}
    for name in (name for name, each in spec.predictors.items() if each.link.name == "log"):
        at = np.intersect1d(parameters.groups[name], parameters.constant)
        errors = moves(pilot, name)
        if at.size and mle.free[at].all() and errors.mean(1).std() > _LOOSE:
            levels[tuple(at)] = name
        if errors.std(0).mean() > _TOO_LOOSE:
            warn(
                "loose_rate",
                f"The rate {name!r} is so loosely known that its estimate is far from normal, and "
                "draws from this fit are rough. For forecasts and risks, use sample().",
            )
    kept: list[Point] = []
    while sum(len(each.values) for each in kept) < count:
        points, valid = normal(count), np.ones(count, bool)
        for own, name in levels.items():
            level = moves(points, name).mean(1)
            valid &= level > -1
            points.values[:, own] += (np.log1p(np.where(valid, level, 0)) - level)[:, None]
        kept.append(points.at(np.flatnonzero(valid)))
    return jax.tree.map(lambda *each: np.concatenate(each)[:count], *kept)
