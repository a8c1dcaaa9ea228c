"""`load`: a saved file as a fit again, through the constructor that the file names."""

import contextlib
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxeco.core import evaluation, missing
from jaxeco.core.specification import Specification
from jaxeco.data.base import Dataset, as_dataset, records_class
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.survey.survey import Survey
from jaxeco.data.transects.transects import Transects
from jaxeco.errors import DataError, FitWarning
from jaxeco.families.shared.registry import CONSTRUCTORS
from jaxeco.model import Model, specification_of
from jaxeco.results.fits.fit import Fit
from jaxeco.results.fits.maximum import MLFit
from jaxeco.results.fits.posterior import BayesFit
from jaxeco.results.fits.selection import Selection
from jaxeco.storage import archive, schema, upgrades
from jaxeco.storage.schema import Content, Maximum, Sample

# A constructor of surveys may take these too, whose records have such a key.
_ALSO: dict[str, type[Dataset]] = {"truncation": Transects, "codes": CaptureHistories}


def _rebuild(model: Content, function: Callable[..., Any] | None) -> Model:
    """`function` is the user's own, for any model in the file that had one."""
    if model["constructor"] not in CONSTRUCTORS:
        raise DataError(f"it is of a model, {model['constructor']!r}, that this jaxeco lacks.")
    (kind, build), state = CONSTRUCTORS[model["constructor"]], model["data"]
    options = schema.read_options(model["options"], lambda each: _rebuild(each, function))
    options |= {"learnt": model["learnt"], "function": function} if "learnt" in model else {}
    data = []
    if kind is not None:
        kind = next((x for key, x in _ALSO.items() if key in state and kind is Survey), kind)
        data.append(as_dataset(records_class(kind).from_state(state)))
    with warnings.catch_warnings(), missing.reopening():
        warnings.simplefilter("ignore", FitWarning)  # they were given when the model was built
        spec = specification_of(build(*data, **options))
    return Model(schema.read_resolution(spec, model["resolution"]))


def _fit(spec: Specification, result: Maximum | Sample, content: Content) -> Fit:
    kept = schema.read_findings(content), content["model"]["probe"]
    fit: Fit
    if isinstance(result, Maximum):
        fit = MLFit(spec, result, *kept)
    elif result.candidates is None:
        fit = BayesFit(spec, result, *kept)
    else:
        variant = (
            spec.with_family(spec.family.switches()[0]) if result.candidates.switches else spec
        )
        fit = Selection(variant, result, *kept)
    fit._platform = content.get("platform")
    return fit


def _is_the_model(spec: Specification, result: Maximum | Sample, probe: np.ndarray) -> bool:
    points = result.estimate.point.at(None) if isinstance(result, Maximum) else result.draws.flat
    now = evaluation.probe(spec, points)
    return now.shape == probe.shape and np.allclose(now, probe, 1e-6, 1e-8)


def load(path: str | os.PathLike[str], *, model: Model | Callable[..., Any] | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote. No code from the file is run.

    Args:
        path: The file.
        model: Only for a fit with a function of your own, which a file cannot hold: the same model,
            built again; or for `custom`, just its function. Without it the fit has its summaries
            and draws, and the predictions of its formulas; with it, everything.

    Examples:
        >>> import jaxeco as je, os, tempfile
        >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     je.occupancy(survey).mle().save(os.path.join(folder, "fit.nc"))
        ...     round(je.load(os.path.join(folder, "fit.nc")).loglik, 3)
        -7.978
    """
    version, content = archive.read(archive.as_path(path, "path"), "fit")
    try:
        for step in upgrades.since(version):
            content = step.model(content)
        spec = specification_of(_rebuild(content["model"], model if callable(model) else None))
        for step in upgrades.since(version):
            content = step.result(content, spec)
        result, probe = schema.read_result(spec, content), content["model"]["probe"]
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise DataError(
            f"{path} cannot be opened: {error} Use another copy, or upgrade jaxeco."
        ) from error
    if model is None:
        return _fit(spec, result, content)
    if probe is None:
        raise DataError(f"{path} holds its whole model. Leave model= out.")
    given = specification_of(model) if isinstance(model, Model) else spec
    if given.integrated is not None and given.parameters.labels != spec.parameters.labels:
        given = given.integrated
    with contextlib.suppress(DataError, TypeError):  # it does not even suit the data
        given = schema.read_resolution(given, content["model"]["resolution"])
        if given.parameters.labels == spec.parameters.labels and _is_the_model(
            given, result, probe
        ):
            return _fit(given, result, content)
    raise DataError(
        f"model is not the model that {path} was fitted with. Build it with the same function and "
        "data, by jaxeco.from_numpyro or jaxeco.custom, and pass that."
    )
