"""Fitting again for as long as a family finds its numerical resolution too coarse."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

from jaxeco.core.family import Family
from jaxeco.core.protocols import Refinable
from jaxeco.core.specification import Point, Specification

T = TypeVar("T")
MAX_REFINEMENTS = 4
PROBES = 20  # how many of a fit's draws a family is asked about


def _finer(spec: Specification, points: Point) -> Specification:
    """One member, as it is if it is fine enough."""
    if not isinstance(family := spec.family, Refinable):
        return spec
    asked = (family.refined(*spec.arguments(each), spec.data) for each in points.spread(PROBES))
    finer = next(filter(None, asked), None)
    return spec if finer is None else spec.with_family(cast(Family, finer))


def fit_with_refinement(
    spec: Specification, fit: Callable[[Specification], T], points_of: Callable[[T], Point | None]
) -> tuple[Specification, T]:
    """The last model that was fitted, and its result.

    The family judges its resolution at `points_of(result)`; if that is None, the result stands.
    One that is still too coarse after `MAX_REFINEMENTS` says so in its warnings.
    """
    result = fit(spec)
    refinable = any(isinstance(each.family, Refinable) for each in spec.views.values())
    for _ in range(MAX_REFINEMENTS if refinable else 0):
        if (points := points_of(result)) is None:
            break
        if (finer := spec.with_views(functools.partial(_finer, points=points))) is spec:
            break
        spec = finer
        result = fit(spec)
    return spec, result
