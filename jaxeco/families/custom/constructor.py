"""`custom`: a user's own distribution for one unit, with the whole toolkit."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.core.specification import Recipe, specify
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, choice, listing, recording, warn
from jaxeco.families.custom import layouts
from jaxeco.families.custom.calling import Call, Function
from jaxeco.families.custom.family import Custom, CustomCaptures, CustomSurvey, OwnPart, OwnState
from jaxeco.families.custom.layouts import Layout
from jaxeco.families.shared.registry import CONSTRUCTORS
from jaxeco.families.shared.users_part import Part, centre_of
from jaxeco.io.values import check_size
from jaxeco.model import Model
from jaxeco.runtime.devices import refuse_forked
from jaxeco.runtime.meters import working

_OF_CAPTURES = ("first", "intervals")


def _layout(data: Any) -> Layout:
    if isinstance(data, CaptureHistories):
        records_of(data).require("custom")
        return layouts.OfCaptures(records_of(data))
    if not isinstance(data, Survey):
        raise DataError(
            f"custom takes a jaxeco.Survey or a jaxeco.CaptureHistories, not a "
            f"{type(data).__name__}. Wrap your data in one first."
        )
    records = records_of(data)
    records.require("custom", ("site", *records.seasonal, "visit"), binary=False, whole=None)
    check_size(records.cells.dims, "custom", "Pool each site's visits into fewer.")
    return layouts.OfSurvey(records.as_rectangle() if records.listed else records)


def _arguments(function: Any, parts: Mapping[str, Any], layout: Layout) -> list[str]:
    """Those of the function that are no parts: covariates, and what capture histories offer."""
    if not callable(function):
        raise DataError("custom takes the data first, then your function, and then its parts.")
    parameters = inspect.signature(function).parameters.values()
    named = {x.name: x for x in parameters if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)}
    if not any(each.kind == each.VAR_KEYWORD for each in parameters):
        for name in (name for name in parts if name not in named):
            raise DataError(
                f"custom: the function takes {listing(named)}, and no {name!r}. Add it."
            )
    offered, others = _OF_CAPTURES if isinstance(layout, layouts.OfCaptures) else (), []
    for name in (name for name in named if name not in parts):
        if name in offered or layout.cells.has(name):
            others.append(name)
        elif named[name].default is inspect.Parameter.empty:
            raise DataError(
                f"custom: the function takes {name!r}, which is neither a part nor a covariate. "
                f"Give {name}=jaxeco.Part(...), or one of the data's "
                f"{listing(layout.cells.columns)}."
            )
    return others


def _per(name: str, layout: Layout) -> str:
    """The coarsest grid that holds a covariate."""
    axes = {*layout.cells.varies_along(name)}
    return next(x for x in layout.pers if x != "interval" and axes <= {*layout.grid(x).axes})


def _with_covariates(layout: Layout, covariates: Mapping[str, str], missing: str) -> Layout:
    """Less any observations whose covariates of the function are missing."""
    for name, per in covariates.items():
        grid = layout.grid(per)
        column = grid.column(name, "custom")
        values = pd.to_numeric(column.astype(object), errors="coerce").astype(float).to_numpy()
        for cell in np.flatnonzero(column.notna() & np.isnan(values))[:1]:
            raise DataError(
                f"custom: the function takes {name!r}, which is {column[cell]!r} at "
                f"{grid.place(cell)}. It gets only numbers: make it one, or use it in a formula."
            )
        lacking = ~np.isfinite(values).reshape(grid.shape) & layout.observed(per)
        if per == "occasion":
            lacking &= np.arange(layout.times) >= layout.first[:, None]
        if lacking.any():
            why = f"column {name!r} is missing at {grid.place(int(lacking.argmax()))}"
            if missing != "drop":
                raise DataError(f'custom: {why}. Fill it in, or pass missing="drop".')
            before, layout = layout, type(layout)(layout.without(per, lacking))
            count = np.isnan(layout.y).sum() - np.isnan(before.y).sum()
            warn("dropped", f"Dropped {count:,} observation(s), for missing covariates: {why}.")
    return layout


def _family(layout: Layout, call: Call, parts: Mapping[str, Part], covariates: Any) -> Custom:
    own = []
    for name, part in parts.items():
        per = choice(f"{name}: per", part.per or layout.pers[0], layout.pers)
        own.append(OwnPart(name, part.link, per, centre_of(part)))
    if isinstance(layout, layouts.OfCaptures):
        return CustomCaptures(call, tuple(own), tuple(covariates.items()))
    whole = not layout.data.timed
    return CustomSurvey(call, tuple(own), tuple(covariates.items()), whole=whole)


def _build(
    data: Any,
    function: Callable[..., Any] | None,
    learnt: dict[str, Any] | None,
    priors: Any,
    missing: str,
    hold: Any,
    **parts: Part,
) -> Model:
    """`learnt` is from a saved file, which may be opened without the function."""
    from jaxeco.families.custom import trials

    layout = _layout(data)
    others = _arguments(function, parts, layout) if learnt is None else learnt["arguments"]
    takes = tuple(x for x in others if x in _OF_CAPTURES and isinstance(layout, layouts.OfCaptures))
    covariates = {name: _per(name, layout) for name in others if name not in takes}
    call = Call(Function(function), tuple((name, x.link) for name, x in parts.items()), takes)
    with recording() as said:
        if (getattr(layout.data, "intervals", np.ones(1)) != 1).any() and "intervals" not in takes:
            warn(
                "uneven_times",
                "The occasions are not one unit of time apart, and the function does not know it. "
                "Take `intervals` as an argument, and write survival ** intervals.",
            )
        layout = _with_covariates(layout, covariates, missing)
        family = _family(layout, call, parts, covariates)
        if learnt is None:
            learnt = {"arguments": others, **trials.Trials(family, layout.data).learn()._asdict()}
        reads, state = learnt["reads"], learnt["state"] and OwnState(*learnt["state"])
        own = tuple(OwnPart(*each[:4], *reads.get(each.name, ())) for each in family.own)
        family, formulas = (
            replace(family, own=own, state=state),
            {k: x.formula for k, x in parts.items()},
        )
        spec = specify(family, layout.data, formulas, priors, missing, hold)
    if not learnt["takes_nan"] and layout.times:
        trials.refuse_gaps(family.layout(spec.data))
    elif not learnt["takes_nan"]:
        call = replace(call, lengths=trials.visits_made(family.layout(spec.data)))
        spec = spec.with_member(family=replace(family, call=call))
    options = {"function": function, **parts, "priors": priors, "missing": missing, "hold": hold}
    recipe = Recipe("custom", data, options, learnt=learnt)
    return Model(replace(spec, recipe=recipe, findings=tuple(dict.fromkeys(said))))


def _reopened(data: Any, function: Any, learnt: Any, **options: Any) -> Model:
    priors, missing, hold = (options.pop(name) for name in ("priors", "missing", "hold"))
    parts = {name: Part(**each) for name, each in options.items()}
    return _build(data, function, learnt, priors, missing, hold, **parts)


CONSTRUCTORS["custom"] = Survey, _reopened


def custom(
    data: Survey | CaptureHistories,
    function: Callable[..., Any],
    *,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
    **parts: Part,
) -> Model:
    """Your own model of a site or an animal: log L = sum_i function(parts_i).log_prob(y_i).

    The function takes one unit's values by name, on their natural scales, and returns the
    distribution of its record: one of `jaxeco.distributions`, or NumPyro's. That distribution's
    `sample` gives `simulate`, `gof`, `bootstrap` and `power`, and its `posterior` gives `latent`.
    Missing visits are left out for you.

    Args:
        data: A survey, whose records may be real numbers, or capture histories.
        function: In JAX. An argument that is no part is a numeric covariate; or, for capture
            histories, `first`, the occasion of marking from 0, or `intervals`.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"visit == 4": 0}}`.
        **parts: A `jaxeco.Part` for each of the function's unknowns.

    Examples:
        >>> import jaxeco as je
        >>> from jaxeco.distributions import Occupancy
        >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
        >>> model = je.custom(survey, lambda psi, p: Occupancy(psi, p),
        ...                   psi=je.Part("~ 1", "logit"), p=je.Part("~ 1", "logit", per="visit"))
        >>> round(model.mle().loglik, 4)
        -7.978
    """
    if not parts:
        raise DataError('custom needs parts, as occupancy=jaxeco.Part("~ 1", "logit").')
    for name, part in parts.items():
        if not isinstance(part, Part):
            raise DataError(
                f'custom: {name} must be a jaxeco.Part, as Part("~ 1", "logit", per="site"), not '
                f"{part!r}."
            )
        if name in ("learnt", "nuisance", *_OF_CAPTURES):
            raise DataError(f"custom: a part cannot be named {name!r}. Give it another name.")
    refuse_forked()
    with working("building the model"):
        return _build(data, function, None, priors and dict(priors), missing, hold, **parts)
