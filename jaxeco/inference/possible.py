"""Data that the model's held values rule out, which no method should try to fit."""

import functools
from collections.abc import Mapping

import numpy as np

from jaxeco.core import evaluation
from jaxeco.core.holds import linked, with_constants
from jaxeco.core.predictor import Predictor
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError


def require_possible(spec: Specification) -> None:
    """Refuse data that a held 0 or 1 rules out. Easing it then raises their likelihood manyfold."""
    for view in spec.views.values():
        ends = {
            name: x
            for name, x in view.predictors.items()
            if x.held is not None and np.isin(x.held, (0, 1)).any()
        }
        if ends:
            view.remember("possible", functools.partial(_require_possible, view, ends))


def _require_possible(spec: Specification, ends: Mapping[str, Predictor]) -> None:
    point = Point(spec.parameters.start[None])
    before = evaluation.logliks(spec, point)[0]
    for name, predictor in ends.items():
        assert predictor.held is not None
        constants = linked(predictor.link, predictor.held, near=1e-12)
        eased = predictor.with_designs(functools.partial(with_constants, constants=constants))
        other = spec.with_member(predictors={**spec.predictors, name: eased})
        with np.errstate(invalid="ignore"):
            gain = evaluation.logliks(other, point)[0] - before
        if any(spec.gather(bool((bad := (gain > 1) & (spec.weights > 0)).any()))):
            first = spec.family.response(spec.data).cells.units.place(int(bad.argmax()))
            raise DataError(
                f"hold[{name!r}] rules out what happened to {spec.weights @ bad:g} of the "
                f"{spec.family.units}, such as {first}. Narrow its condition, or check those "
                "records."
            )
