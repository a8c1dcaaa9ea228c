"""A statistic of fit for each species, or for each season."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco.core.parts import Arrays
from jaxeco.core.quantities import shown_cells
from jaxeco.core.specification import Specification
from jaxeco.errors import DataError, choice
from jaxeco.io.names import label
from jaxeco.results.checks.goodness import Statistics

_SITES = ("species", "site", "sample")  # the axes that a site's total keeps


def _freeman_tukey(
    depth: int, observed: Float[np.ndarray, "*cells"], expected: Float[np.ndarray, "*cells"]
) -> float:
    """Of the sums over all but the first axes."""
    made, rest = ~np.isnan(observed), tuple(range(depth, observed.ndim))
    one, other = (np.sqrt(np.where(made, x, 0).sum(rest)) for x in (observed, expected))
    return float(((one - other) ** 2).sum())


def statistics_by(spec: Specification, by: str, function: Callable[..., Any] | None) -> Statistics:
    """A user's function gets one species' or season's arrays, without that axis."""
    family, cells = spec.simulator, spec.family.response(spec.data).cells
    if not (axes := [axis for axis in spec.family.never_added(spec.data) if axis in cells.axes]):
        raise DataError("gof: these data have no species or seasons. Leave by= out.")
    if function is not None and not callable(function):
        raise DataError(
            "gof: with by=, statistic is one function of (observed, expected), or None."
        )
    if shown_cells(cells).listed is not None:
        raise DataError("gof: these visits are too many and uneven for by=. Test each with sel().")
    axis, latest = list(cells.axes).index(choice("by", by, axes)), dict[str, Any]()
    depth = sum(each in _SITES and each != by for each in cells.axes)
    measure = function or functools.partial(_freeman_tukey, depth)

    def at(k: int) -> Callable[[Arrays, Arrays, Any], float]:
        def statistic(eta: Arrays, extras: Arrays, data: Any) -> float:
            # The statistics are taken in turn on the same arguments, and share their means.
            if latest.get("eta") is not eta or latest.get("data") is not data:
                latest.update(eta=eta, data=data, arrays=family.compared(eta, extras, data))
            own = (each.take(k, axis) for each in latest["arrays"])
            return float(measure(*own))

        return statistic

    return {label(name): at(k) for k, name in enumerate(cells.axes[by])}
