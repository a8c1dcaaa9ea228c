"""`spatial_capture`: its options checked, and its first mask chosen."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco.core.holds import condition_columns
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.spatial.captures import SpatialCaptures
from jaxeco.data.spatial.doubts import check_trapping
from jaxeco.data.spatial.masks import nearest
from jaxeco.data.spatial.records import SpatialRecords
from jaxeco.errors import DataError, choice
from jaxeco.families.capture.spatial import resolution
from jaxeco.families.capture.spatial.family import SpatialCapture
from jaxeco.families.shared.registry import constructor
from jaxeco.formula.parsing import read_formula
from jaxeco.io.names import find_column
from jaxeco.model import Model

_FAR = 6  # rough scales from a trap to the habitat, which no animal would cross


def _length(argument: str, value: Any) -> float | None:
    if value is None:
        return None
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise DataError(f"{argument} must be a positive number of metres, not {value!r}.")
    return float(value)


def _check_columns(data: SpatialRecords, columns: Mapping[str, tuple[str, ...]]) -> None:
    cells, habitat = data.trapping.cells, data.trapping.habitat
    if (clash := find_column("recapture", cells.columns, "captures")) is not None:
        raise DataError(f"The covariate {clash!r} clashes with spatial_capture's own. Rename it.")
    for part, names in columns.items():
        for name in (each for each in names if not cells.has(each)):
            if habitat is not None and find_column(name, habitat.table, part) is not None:
                if part != "density":
                    raise DataError(
                        f"{part}: {name!r} is a covariate of the mask, which only density can use. "
                        "Add its value at each trap to the traps' table."
                    )
            elif find_column(name, data.animals, part) is not None:
                raise DataError(
                    f"{part}: {name!r} belongs to the animals, and is not known for those that "
                    "were missed. For groups such as the sexes, give each its own season, and "
                    "describe those with season_covs=."
                )


def _check_mask(data: SpatialRecords, buffer: float | None, spacing: float | None) -> None:
    trapping = data.trapping
    if (habitat := trapping.habitat) is not None and (spacing or 0) > 1.001 * habitat.spacing:
        raise DataError(
            f"spacing={spacing:g} is coarser than the mask's own {habitat.spacing:g} m, whose "
            "cells can be divided but not merged. Leave it out, or give a coarser mask."
        )
    mask = resolution.mask_of(trapping, buffer, spacing)
    if len(mask.table) < 4:
        raise DataError(
            f"The mask has {len(mask.table)} point(s) within the buffer. Check that the traps, any "
            "mask, buffer= and spacing= are all in metres, from one origin."
        )
    traps = np.unique(data.captures[2]) if data.captures.size else np.arange(len(trapping.xy))
    gaps = nearest(trapping.xy[traps], mask.xy)[0]
    if habitat is not None and gaps.max() > mask.spacing + _FAR * resolution.rough_scale(data):
        raise DataError(
            f"Trap {trapping.cells.axes['trap'][traps[gaps.argmax()]]} is {gaps.max():,.0f} m from "
            "the nearest point of the mask. Give both in metres, from one origin, and let the mask "
            "cover the traps."
        )
    check_trapping(trapping)


@constructor(SpatialCaptures)
def spatial_capture(
    captures: SpatialCaptures,
    density: str = "~ 1",
    detection: str = "~ 1",
    scale: str = "~ 1",
    key: str = "half-normal",
    buffer: float | None = None,
    spacing: float | None = None,
    *,
    likelihood: str = "full",
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Density from spatial captures: activity centres are a Poisson process, D(s) per hectare.

    A trap at the distance d from an animal's centre catches it with the chance g0 key(d / sigma),
    if it has one unit of effort and no rival. With the centres summed over a mask's cells of area
    a, and p(s) the chance of any capture, each season has

        L = exp(-sum_s a D(s) p(s)) prod_i sum_s a D(s) P(history_i | s) / prod_h n_h!

    `abundance()` gives the animals whose centres are in the mask, and `latent()` maps the centre of
    each one caught. All formulas can use the factor `season`. Density can use `x`, `y` and the
    mask's covariates; the others can use `time`, `trap`, the traps' covariates, and `recapture`,
    which is 1 after an animal's first capture in a season.

    Args:
        captures: From `read_secr` or `SpatialCaptures`.
        density: The formula for log D.
        detection: The formula for logit g0.
        scale: The formula for log sigma, in metres.
        key: "half-normal", exp(-r^2 / 2); "exponential", exp(-r); or "hazard", 1 - exp(-r^-shape).
        buffer: How far from the traps a centre may be, in metres. By default, all of the data's
            mask; or with no mask, far enough not to matter.
        spacing: The side of a cell, in metres. By default that of the data's mask, whose cells a
            smaller spacing divides; or with no mask, fine enough not to matter.
        likelihood: "full"; or "conditional" on the number caught in each season, which leaves
            density out of the model. `abundance(density=True)` then estimates it.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to treat a trap as not set where its covariates are missing.
        hold: Real values to hold, by part and condition, as `{"density": {"water == 1": 0}}`.

    Examples:
        >>> import jaxeco as je, numpy as np
        >>> x, y = 30 * np.indices((6, 6)).reshape(2, -1)
        >>> design = je.SpatialCaptures(None, {"trap": range(36), "x": x, "y": y}, occasions=5)
        >>> model = je.spatial_capture(design, buffer=120, spacing=15)
        >>> captures = model.simulate(dict(zip(model.labels, [np.log(10), -1, np.log(25)])))
        >>> found = je.spatial_capture(captures).mle().predict("density")
        >>> bool(found["lower"].item() < 10 < found["upper"].item())
        True
    """
    data, key = records_of(captures), choice("key", key, ["half-normal", "exponential", "hazard"])
    buffer, spacing = _length("buffer", buffer), _length("spacing", spacing)
    formulas = {"density": density, "detection": detection, "scale": scale}
    columns = {
        part: (*read_formula(text, part).columns, *condition_columns(hold, part))
        for part, text in formulas.items()
    }
    if choice("likelihood", likelihood, ["full", "conditional"]) == "conditional":
        if formulas.pop("density").replace(" ", "") not in ("~1", "1"):
            raise DataError('likelihood="conditional" has no formula for density. Leave one out.')
        if not data.captures.size:
            raise DataError('likelihood="conditional" needs captures, and there are none.')
    _check_columns(data, columns)
    chosen: tuple[str, ...] = ()
    if data.trapping.habitat is None:
        if buffer is None and not data.captures.size:
            raise DataError("There are no captures from which to choose a buffer. Give buffer=.")
        # A trend in x or y lies on the mask's own points, which must then stay as they are.
        if not {"x", "y"} & {name.strip().casefold() for name in columns["density"]}:
            chosen = (("buffer",) if buffer is None else ()) + (
                ("spacing",) if spacing is None else ()
            )
        rough = resolution.rough_scale(data)
        buffer = buffer or resolution.first_buffer(key, rough)
        spacing = spacing or resolution.choose_spacing(key, rough, buffer, data)
    _check_mask(data, buffer, spacing)
    family = SpatialCapture(
        key, data.trapping.detector, likelihood, tuple(columns.items()), buffer, spacing, chosen
    )
    return Model(specify(family, data, formulas, priors, missing, hold))
