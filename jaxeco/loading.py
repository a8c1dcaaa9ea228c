"""`load`: a saved file as a fit again, through the constructor that the file names."""

import os
import warnings

import numpy as np

from jaxeco.core import evaluation, missing
from jaxeco.core.specification import Specification
from jaxeco.data.base import as_dataset, records_class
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


def _rebuild(model: Content) -> Specification:
    if model["constructor"] not in CONSTRUCTORS:
        raise DataError(f"it is of a model, {model['constructor']!r}, that this jaxeco lacks.")
    kind, build = CONSTRUCTORS[model["constructor"]]
    kind = Transects if "truncation" in model["data"] else kind  # a community takes either
    data = as_dataset(records_class(kind).from_state(model["data"]))
    with warnings.catch_warnings(), missing.reopening():
        warnings.simplefilter("ignore", FitWarning)  # they were given when the model was built
        spec = specification_of(build(data, **schema.read_options(model["options"])))
    return schema.read_resolution(spec, model["resolution"])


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


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote. No code from the file is run.

    Args:
        path: The file.
        model: Only for a fit of `from_numpyro`, whose file holds the numbers but not the function:
            the same model, built again. Without it the fit has its summaries and draws; with it,
            everything.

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
        spec = _rebuild(content["model"])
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
    given = specification_of(model) if isinstance(model, Model) else None
    if (
        given is None
        or given.parameters.labels != spec.parameters.labels
        or not _is_the_model(given, result, probe)
    ):
        raise DataError(
            f"model is not the model that {path} was fitted with. Pass "
            "jaxeco.from_numpyro(function, ...) with the same function and data."
        )
    return _fit(given, result, content)
