"""Whether one fit's model is a special case of another's, as a likelihood ratio test needs."""

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.about import About
from jaxeco.core.specification import Specification
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, listing
from jaxeco.inference.optimise.estimation import Estimate

Maximised = tuple[Specification, Estimate]

_MOST_CELLS = 20_000


def _option_that_differs(small: About, large: About) -> str | None:
    for name in sorted({*small.options, *large.options} - {*large.nestings.numerical}):
        allowed = large.options.get(name), *large.nestings.options.get(name, ())
        if small.options.get(name) not in allowed:
            return name
    return None


def _split(
    fit: Maximised, part: str, cells: Cells, at: Int[np.ndarray, " some"]
) -> tuple[Float[np.ndarray, "some free"], Float[np.ndarray, " some"]]:
    """In some cells of a grid: the free columns of a design, and the part of eta that is known."""
    spec, found = fit
    predictor, own = spec.predictors[part], spec.parameters.groups[part]
    design = predictor.design_for(cells, strict=False, known=[False] * len(predictor.effects))[0]
    where = np.unravel_index(at, cells.shape)
    dense = np.moveaxis(design.dense(), 0, -1)
    matrix = np.broadcast_to(dense, (*cells.shape, dense.shape[-1]))[where]
    offset = 0 if design.offset is None else np.broadcast_to(design.offset, cells.shape)[where]
    free = found.free[own]
    return matrix[:, free], offset + matrix[:, ~free] @ found.values[own][~free]


def _tells_apart(small: Specification, large: Specification, part: str) -> bool:
    """Whether the units that share a cell of the larger model's own grid are alike to the other."""
    cells: Cells | None = getattr(large.data, "cells", None)
    if cells is None or large.predictors[part].grid != "own":
        return True
    unit = next(iter(cells.axes))

    def kinds(*specs: Specification) -> int:
        read = {x for each in specs for x in each.predictors[part].encoding.formula.columns}
        codes = [np.zeros((cells.dims[0], 1), int)]
        for name in (x for x in read if cells.has(x) and unit in cells.varies_along(x)):
            column = cells.over(*cells.varies_along(name)).column(name, "lr_test")
            codes.append(column.factorize()[0].reshape(cells.dims[0], -1))
        return len(np.unique(np.hstack(codes), axis=0))

    return kinds(small, large) == kinds(large)


def _spans(small: Maximised, own: str, large: Maximised, part: str) -> bool:
    """Whether the larger model's predictor can be whatever the smaller's `own` can."""
    grid = large[0].family.parts(large[0].data)[part]
    used = np.flatnonzero(np.broadcast_to(grid.used, grid.cells.shape))
    at = np.random.default_rng(0).permutation(used)[:_MOST_CELLS]
    try:
        narrow, ours = _split(small, own, grid.cells, at)
        wide, theirs = _split(large, part, grid.cells, at)
    except DataError:  # the larger model's grid has no place for one of the covariates
        return False
    narrow = np.column_stack([narrow, ours - theirs])
    rows = np.isfinite(narrow).all(1) & np.isfinite(wide).all(1)
    narrow, wide = narrow[rows], wide[rows]
    wide = wide / np.maximum(np.linalg.norm(wide, axis=0), 1e-300)
    left = np.linalg.norm(narrow - wide @ np.linalg.lstsq(wide, narrow)[0], axis=0)
    close = (left <= 1e-6 * np.linalg.norm(narrow, axis=0) + 1e-12).all()
    return bool(close) and _tells_apart(small[0], large[0], part)


def _extras(spec: Specification) -> set[str]:
    """The effects, and the parameters that have no formula. A series is told by its orders."""
    parameters = spec.parameters
    series = (at for name in spec.about.nestings.series for at in parameters.groups.get(name, ()))
    labelled = [*series, *(at for at in parameters.hyperparameters if parameters.shown[at])]
    effects = {f"{term.label} of {len(term.levels)} values" for term in spec.effect_terms}
    return (
        {x.name for x in parameters.extras} | {parameters.labels[at] for at in labelled} | effects
    )


def _others_held(fit: Maximised) -> dict[str, float]:
    """The fixed values of all but the formulas' coefficients."""
    spec, found = fit
    parameters = spec.parameters
    others = (at for at in found.held if parameters.shown[at] and at not in parameters.coefficients)
    return {parameters.labels[at]: found.held[at] for at in others}


def _ties(spec: Specification) -> dict[tuple[str, str], set[tuple[str, str]]]:
    """For each member's own label, all those of the same parameter."""
    at = {
        (name, label): view.parameters.labels.index(label)
        for name, view in spec.views.items()
        for label in view.parameters.shown_labels
    }
    return {own: {other for other in at if at[other] == at[own]} for own in at}


def _joint_obstacle(small: Maximised, large: Maximised) -> str | None:
    """Each member must be a special case, and share all that it does in the larger model."""
    if not small[0].is_joint or list(small[0].views) != list(large[0].views):
        return "they have different members"
    for name, view in small[0].views.items():
        if why := obstacle((view, small[1]), (large[0].views[name], large[1])):
            return f"in {name}, {why}" if name else why
    ours, theirs = _ties(small[0]), _ties(large[0])
    for (member, label), tied in ours.items():
        own, wider = small[0].views[member].parameters, theirs.get((member, label), tied)
        if not wider <= tied:
            return f"only the second shares {label}"
        if wider != tied and own.labels.index(label) in own.hyperparameters:
            return f"only the first shares the random effect of {label}"
    return None


def obstacle(small: Maximised, large: Maximised) -> str | None:
    """What keeps the one from being a special case of the other; None if nothing does."""
    ours, theirs = small[0], large[0]
    if theirs.is_joint:
        return _joint_obstacle(small, large)
    nestings = theirs.about.nestings
    if not isinstance(ours.family, (type(theirs.family), *nestings.families)):
        return "they are different kinds of model"
    if option := _option_that_differs(ours.about, theirs.about):
        return f"they differ in {option}"
    tied = {part: own for part, own in nestings.tied.items() if own in ours.predictors}
    matched = {part: own for part, own in tied.items() if part in theirs.predictors}
    for part, own in (matched | {part: part for part in ours.predictors}).items():
        if part not in theirs.predictors:
            return f"the second has no {part}"
        if ours.predictors[own].link.name != theirs.predictors[part].link.name:
            return f"they differ in the link of {part}"
        if not _spans(small, own, large, part):
            return f"the second's {part} cannot match the first's terms, offset or held values"
    if lacking := _extras(ours) - _extras(theirs):
        return f"the second lacks {listing(sorted(lacking))}"
    held = _others_held(small)
    for name, value in _others_held(large).items():
        if held.get(name) != value:
            return f"the second fixes {name}"
    return None
