"""`spatial_capture`: its options checked, and its first mask chosen."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxeco.core.candidates import as_list
from jaxeco.core.holds import condition_columns
from jaxeco.core.specification import Specification, specify
from jaxeco.data.base import records_of
from jaxeco.data.spatial.captures import SpatialCaptures
from jaxeco.data.spatial.doubts import check_trapping
from jaxeco.data.spatial.masks import nearest
from jaxeco.data.spatial.records import SpatialRecords
from jaxeco.errors import DataError, choice
from jaxeco.families.capture.classes import Classes
from jaxeco.families.capture.groups import require_several_a_level
from jaxeco.families.capture.responses import is_read
from jaxeco.families.capture.spatial import resolution
from jaxeco.families.capture.spatial.family import OrderedSpatialCapture, SpatialCapture
from jaxeco.families.capture.spatial.layout import RESPONSES
from jaxeco.families.capture.spatial.likelihood import Likelihood
from jaxeco.families.shared.registry import constructor
from jaxeco.formula.parsing import read_formula
from jaxeco.io.names import find_column, match_column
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


def _classes(
    data: SpatialRecords, classes: Any, formulas: Mapping[str, str], hold: Any
) -> tuple[Classes, dict[str, str]]:
    """A covariate `class` of the traps or the mask is a user's own, like one of the animals."""
    trapping = data.trapping
    others = [*trapping.cells.columns, *(trapping.habitat.table if trapping.habitat else ())]
    cells = replace(data.cells, out_of_reach=dict.fromkeys(map(str, others), "trap"))
    return Classes.in_formulas(classes, cells, formulas, hold)


def _animal_covariates(
    data: SpatialRecords, columns: Mapping[str, tuple[str, ...]], classes: Classes, full: bool
) -> tuple[str, ...]:
    """The animals' own among the columns that each part, or `by`, reads. All are checked."""
    cells, habitat, own = data.trapping.cells, data.trapping.habitat, list[str]()
    animals = data.animals.drop(columns="animal")
    if (clash := find_column("recapture", cells.columns, "captures")) is not None:
        raise DataError(f"The covariate {clash!r} clashes with spatial_capture's own. Rename it.")
    if classes.among(columns["density"]):
        raise DataError(
            "density is that of all the classes together, and class_share divides it. Take the "
            f"class out of its formula; for each one's density, pass by={classes.axis!r}."
        )
    for part, names in columns.items():
        for name in classes.others(names):
            if part == "by":
                column = match_column(name, animals, "by")
            elif cells.has(name):
                continue
            elif habitat is not None and find_column(name, habitat.table, part) is not None:
                if part == "density":
                    continue
                raise DataError(
                    f"{part}: {name!r} is a covariate of the mask, which only density can use. "
                    "Add its value at each trap to the traps' table."
                )
            elif (column := find_column(name, animals, part)) is None:
                continue
            if full or name.strip().casefold() in RESPONSES:
                cure = f'Use likelihood="conditional"; or if it has a few values, classes={name!r}.'
                raise DataError(
                    f"{part}: {name!r} belongs to the animals, and is not known for those that "
                    f"were missed. {cure if full else 'For the built-in variable, rename it.'}"
                )
            for row in np.flatnonzero(animals[column].isna() & (part == "by"))[:1]:
                raise DataError(
                    f"by: {name!r} is missing at {data.cells.place(row)}, and every animal belongs "
                    f"to a group. Fill it in, or pass classes={name!r} too."
                )
            own.append(column)
    return tuple(dict.fromkeys(own))


def _refuse_own_effects(spec: Specification[SpatialRecords], covariates: tuple[str, ...]) -> None:
    for part, effect, *_ in spec.effects:
        of_animals = any(find_column(name, covariates, part) for name in effect.columns)
        if of_animals and effect.grouped:
            where, levels = spec.predictors[part].encoding.where, len(effect.terms[0].levels)
            require_several_a_level(
                f"{where}: {effect.factor}", levels, spec.data.seen.sum(), "classes=2"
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
    classes: int | str = 1,
    by: str | list[str] | None = None,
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
    mask's covariates; the others can use `time`, `trap`, the traps' covariates, and the animal's
    history in the season: `recapture` is 1 after its first capture, `caught_last` if it was caught
    on the occasion before, and `caught_here` at a trap that has caught it. With `classes` they can
    use the factor `class`, and P(history | s) = sum_k share_k P(history | s, k), over the classes k
    that the animal may be of.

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
            density out of the model. `abundance(density=True)` then estimates it, and
            detection and scale can use the covariates of the animals.
        classes: A number of hidden classes; or a covariate of the animals, such as "sex", that is
            blank where the class is not known. `class_share` is the share of the population in the
            later class. Hidden classes that no formula names differ in detection.
        by: What makes groups, each with its own row in `abundance()`: the class, and under the
            conditional likelihood any covariates of the animals.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to treat a trap as not set where its covariates are missing,
            and to leave out an animal that lacks its own.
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
    kinds, formulas = _classes(data, classes, {"detection": detection, "scale": scale}, hold)
    formulas = {"density": density, **formulas}
    columns = {
        part: (*read_formula(text, part).columns, *condition_columns(hold, part))
        for part, text in formulas.items()
    }
    if choice("likelihood", likelihood, ["full", "conditional"]) == "conditional":
        if formulas.pop("density").replace(" ", "") not in ("~1", "1"):
            raise DataError('likelihood="conditional" has no formula for density. Leave one out.')
        if not data.captures.size:
            raise DataError('likelihood="conditional" needs captures, and there are none.')
    asked = tuple(map(str, as_list(by)))
    covariates = _animal_covariates(data, {**columns, "by": asked}, kinds, likelihood == "full")
    asked = tuple(dict.fromkeys(find_column(name, covariates, "by") or name for name in asked))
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
    by_trap = is_read("caught_here", columns["detection"] + columns["scale"], data.trapping.cells)
    model, reads = Likelihood(key, data.trapping.detector, kinds, by_trap), tuple(columns.items())
    family = (OrderedSpatialCapture if kinds.ordered else SpatialCapture)(
        model, likelihood, reads, covariates, asked, buffer, spacing, chosen
    )
    spec = specify(family, data, formulas, priors, missing, hold)
    _refuse_own_effects(spec, covariates)
    return Model(spec)
