"""`community`: its options checked, its formulas rewritten, and its survey widened to the pool."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.core.evaluation import FILLER
from jaxeco.core.specification import Point, Specification, specify
from jaxeco.data.base import as_dataset, records_of
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.data.transects.transects import Transects
from jaxeco.errors import DataError, choice, whole
from jaxeco.families.abundance.counts import counts
from jaxeco.families.abundance.multinomial import multinomial_nmixture
from jaxeco.families.abundance.nmixture import nmixture
from jaxeco.families.abundance.removal import removal
from jaxeco.families.abundance.royle_nichols import royle_nichols
from jaxeco.families.community import scores, species
from jaxeco.families.community.factors import Factors
from jaxeco.families.community.formulas import with_species_effects
from jaxeco.families.community.occupancy import Community
from jaxeco.families.community.species import visits_made
from jaxeco.families.community.stacking import Data, covariates_of, restored, species_of, stacked
from jaxeco.families.community.wrapper import wrapper_of
from jaxeco.families.distance.constructor import distance_sampling
from jaxeco.families.occupancy.constructor import occupancy as occupancy_of_one
from jaxeco.families.occupancy.dynamic import dynamic_occupancy
from jaxeco.families.shared.registry import constructor
from jaxeco.io.names import find_column, label
from jaxeco.io.values import check_size
from jaxeco.model import Model, specification_of

MAX_POOL = 5_000
MAX_CORRELATED = 400  # every draw holds a matrix of species x species

_MODELS: dict[str, Callable[..., Model]] = {
    each.__name__: each
    for each in (
        *(occupancy_of_one, dynamic_occupancy, nmixture, royle_nichols, removal),
        *(multinomial_nmixture, counts, distance_sampling),
    )
}
_OF_DETECTIONS = "occupancy", "dynamic_occupancy", "royle_nichols"
_PARTS = (
    "occupancy",
    "colonization",
    "persistence",
    "abundance",
    "density",
    "availability",
    "detection",
)
_COMMON = "priors", "missing", "hold"
_OF_ONE_SPECIES = "false_positives", "certainty"  # each species could swap its states' meanings


def _augmented(data: SurveyRecords, pool: int) -> SurveyRecords:
    """The survey with zeros for each further species of the pool."""
    (*sites, listed, visits), cells = data.cells.dims, data.cells
    if pool == listed:
        return data
    site, visit = visits_made(data)
    check_size((len(site), pool), f"pool={pool}", "Use a smaller pool.")
    names = [label(each) for each in cells.axes["species"]]
    spare = (name for i in itertools.count(1) if (name := f"unseen {i}") not in names)
    labels = pd.Index([*names, *itertools.islice(spare, pool - listed)])
    columns = {name: each for name, each in cells.columns.items() if "species" not in each.axes}
    wider = replace(cells, axes={**cells.axes, "species": labels}, columns=columns)
    old = cells.positions("site", *data.seasonal), *map(cells.positions, ("species", "visit"))
    new, shape = (site, np.arange(listed, pool)[:, None], visit), (math.prod(sites), pool, visits)
    at = [np.ravel_multi_index(each, shape).ravel() for each in (old, new)]
    y = np.pad(data.y.ravel(), (0, len(at[1])))
    return SurveyRecords.from_list(y, np.concatenate(at), wider)


def _unknown_sites(spec: Specification, factors: Factors | None) -> tuple[int, ...]:
    """The unsurveyed sites at which a covariate of occupancy is missing, or is filler."""
    parameters, spatial = spec.parameters, factors.spatial if factors else None
    values = parameters.start + parameters.steps(np.ones(parameters.size, bool)).sum(1)
    eta = spec.arguments(Point(values, np.zeros(spec.effect_count)))[0]["occupancy"]
    unknown = ~(np.abs(eta) < FILLER).all(0).T | (spatial.unknown if spatial else False)
    return tuple(np.flatnonzero(unknown.T).tolist())


def _factors(
    count: Any, spatial: Any, species: int, pool: int, sites: Cells, surveyed: np.ndarray
) -> Factors | None:
    if not whole("factors", count, least=0, most=species - 1):
        if spatial is not None:
            raise DataError(
                "spatial says where the factors are smooth. Pass factors= too, or neither."
            )
        return None
    if species > MAX_CORRELATED:
        raise DataError(
            f"factors: the correlations of {species:,} species are too many to hold; the limit is "
            f"{MAX_CORRELATED}. Leave out the rarest species, or factors=."
        )
    smooth = None if spatial is None else scores.SpatialScores(sites, surveyed, spatial)
    return Factors(int(count), pool, smooth)


def _require_species(data: Data, model: str) -> None:
    if isinstance(data, DistanceRecords) != (model == "distance_sampling"):
        raise DataError(
            'community takes jaxeco.Transects with model="distance_sampling", and a jaxeco.Survey '
            f"with any other model. These data do not suit model={model!r}."
        )
    if isinstance(data, SurveyRecords):
        axes = "site", *data.seasonal, "species", "visit"
        data.require(
            "community", axes, binary=model in _OF_DETECTIONS, whole=model in _OF_DETECTIONS
        )
        if (hiding := find_column("species", data.cells.columns, "community")) is not None:
            raise DataError(f"The covariate {hiding!r} hides the survey's own species. Rename it.")
        if model != "occupancy" and "visit" not in data.cells.factors:
            raise DataError(
                f"model={model!r} needs each visit's own record, which a survey from totals has "
                "lost. Use Survey.from_long with species=."
            )
    elif data.species is None:
        raise DataError(
            "community needs the species. Name their column with species= in Transects."
        )
    if len(species_of(data)) < 2:
        raise DataError(f"community needs at least two species. For one, use {model}.")
    if data.local:
        raise DataError("A community needs each host to hold all the rows. Leave out local_rows.")


def _arguments_of(model: str, given: dict[str, Any]) -> dict[str, Any]:
    """The model's own arguments, with its defaults for those that were not given."""
    parameters = list(inspect.signature(_MODELS[model]).parameters.values())[1:]
    own = {x.name: x.default for x in parameters if x.name not in (*_COMMON, *_OF_ONE_SPECIES)}
    for name in (name for name in given if name not in own):
        raise DataError(f"community: model={model!r} has no {name}. It takes {', '.join(own)}.")
    for name in (x for x in own.keys() - given if own[x] is inspect.Parameter.empty):
        raise DataError(f"community: model={model!r} needs {name}=.")
    return own | given


def _of_occupancy(
    data: SurveyRecords, own: dict[str, Any], pool: Any, factors: tuple[Any, Any], common: Any
) -> Specification:
    """It alone has a pool and the sites' richness."""
    listed = data.cells.dims[-2]
    pool = None if pool is None else species.check_pool(pool, data, MAX_POOL)
    shared = _factors(*factors, listed, pool or listed, data.cells.units, data.any(depth=1))
    family = Community(choice("link", own["link"], species.LINK_VARIANCE), pool, shared, listed)
    formulas = {
        name: with_species_effects(name, own[name], data.cells, augmented=(pool or 0) > listed)
        for name in ("occupancy", "detection")
    }
    spec = specify(family, _augmented(data, pool or listed), formulas, **common)
    return spec.with_family(replace(family, unknown_sites=_unknown_sites(spec, shared)))


def _of_any(
    model: str, data: Data, own: dict[str, Any], factors: tuple[Any, Any], common: Any
) -> Specification:
    """The model's own constructor checks its arguments, on all the species' sites as one list."""
    if isinstance(data, SurveyRecords) and data.listed and model == "multinomial_nmixture":
        data = data.as_rectangle()
    if (site := own.get("site")) is not None:
        own["site"] = ["species", *(site if isinstance(site, list | tuple) else [site])]
    cells = covariates_of(data)
    formulas = {
        name: with_species_effects(name, text, cells, augmented=False)
        for name, text in own.items()
        if name in _PARTS and (name != "availability" or text is not None)
    }
    arguments = own | formulas | common | {"priors": None}
    one = specification_of(_MODELS[model](as_dataset(stacked(data)), **arguments))
    data, count, state = restored(one.data, data), len(species_of(data)), next(iter(one.predictors))
    family = wrapper_of(one.family)(one.family, one.observed.kind, count, state)
    sites, surveyed = one.family.response(one.data).cells.units, family.surveyed(data)
    sites = sites.take(next(iter(sites.axes)), np.arange(len(surveyed)))
    if shared := _factors(*factors, count, count, sites, surveyed):
        if model == "dynamic_occupancy":
            raise DataError(
                "factors: a site's scores have no one rate to act on in a dynamic model. Use "
                'model="occupancy" with the seasons, or (1|site) in a formula.'
            )
        family = replace(family, factors=shared)
    return specify(family, data, formulas, **common)


@constructor(Survey, also=Transects)
def community(
    survey: Survey | Transects,
    occupancy: str = "~ 1",
    detection: str = "~ 1",
    link: str = "logit",
    pool: int | None = None,
    factors: int = 0,
    *,
    model: str = "occupancy",
    spatial: tuple[str, str] | list[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
    **options: Any,
) -> Model:
    """Many species under one model, each with its own coefficients from the community's normals.

    In occupancy, for species k: link(psi_ik) = x_i' beta_k + w_i' lambda_k,
    and logit(p_ijk) = v_ij' alpha_k. Another model's formulas are read in the same way.
    Each element of beta_k and alpha_k is normal over species, with a mean such as
    `occupancy[elev]` and an SD such as `occupancy_sd[elev|species]`. Those normals are independent,
    so centre the covariates, as `scale(elev)` does. A term with a trait of the species in it does
    not vary, and shifts the mean.

    Args:
        survey: The model's data, with species: a survey of sites x species x visits, perhaps with
            seasons, or transects.
        occupancy: The formula for link(psi), over species and sites.
        detection: The formula for logit(p), over species, sites and visits.
        link: Of occupancy: "logit" or "probit".
        pool: The most species there could be, those in the survey included. Each exists with chance
            `inclusion`, and the fit reports `richness`. Without it, just the survey's exist.
            It is for plain occupancy only.
        factors: How many standard normal scores w_i each site has. The loadings lambda_k are
            Normal(0, `loading_sd`), and the fit's `predict("correlation")` gives the correlation
            between species that they imply. They act on occupancy, abundance or density.
        model: "occupancy", "dynamic_occupancy", "nmixture", "royle_nichols", "removal",
            "multinomial_nmixture", "counts" or "distance_sampling".
        spatial: The sites' two coordinates. Each factor's scores are then a Gaussian field, with
            correlation exp(-distance / `factor_range`).
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"visit == 3": 0}}`.
        **options: The model's other arguments, such as `abundance`, `availability` and `mixture`.
            A parameter with no formula, such as `dispersion`, is one for all the species.

    Examples:
        >>> import jaxeco as je
        >>> survey = je.Survey.from_totals([[2, 0, 1], [0, 0, 3], [1, 1, 0]], visits=3)
        >>> je.community(survey).labels[2:]
        ['occupancy_sd[species]', 'detection_sd[species]']
    """
    data: Data = records_of(survey)  # type: ignore[misc]
    _require_species(data, model := choice("model", model, _MODELS))
    usual = {
        "occupancy": (occupancy, "~ 1"),
        "detection": (detection, "~ 1"),
        "link": (link, "logit"),
    }
    given = {name: value for name, (value, default) in usual.items() if value != default}
    own = _arguments_of(model, given | options)
    common = dict(zip(_COMMON, (priors, missing, hold), strict=True))
    if isinstance(data, SurveyRecords) and model == "occupancy" and own["availability"] is None:
        return Model(_of_occupancy(data, own, pool, (factors, spatial), common))
    if pool is not None:
        raise DataError("pool is for occupancy with no availability. Leave it out.")
    return Model(_of_any(model, data, own, (factors, spatial), common))
