"""Fitting again for as long as a family finds its numerical resolution too coarse."""

from collections.abc import Callable
from typing import TypeVar

from jaxeco.core.family import Family
from jaxeco.core.protocols import Refinable
from jaxeco.core.specification import Point, Specification

T = TypeVar("T")
MAX_REFINEMENTS = 4
PROBES = 20  # how many of a fit's draws a family is asked about


def _finer(spec: Specification, points: Point) -> Family | None:
    family = spec.family
    assert isinstance(family, Refinable)
    asked = (family.refined(*spec.arguments(each), spec.data) for each in points.spread(PROBES))
    return next(filter(None, asked), None)


def fit_with_refinement(
    spec: Specification, fit: Callable[[Specification], T], points_of: Callable[[T], Point | None]
) -> tuple[Specification, T]:
    """The last model that was fitted, and its result.

    The family judges its resolution at `points_of(result)`; if that is None, the result stands.
    One that is still too coarse after `MAX_REFINEMENTS` says so in its warnings.
    """
    result = fit(spec)
    for _ in range(MAX_REFINEMENTS if isinstance(spec.family, Refinable) else 0):
        points = points_of(result)
        if points is None or (finer := _finer(spec, points)) is None:
            break
        spec = spec.with_family(finer)
        result = fit(spec)
    return spec, result
