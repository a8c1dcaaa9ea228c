"""`community`: its options checked, its formulas rewritten, and its survey widened to the pool."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.core.evaluation import FILLER
from jaxeco.core.specification import Point, Specification, specify
from jaxeco.data.base import records_of
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, choice, whole
from jaxeco.families.community import scores, species
from jaxeco.families.community.formulas import with_species_effects
from jaxeco.families.community.occupancy import LINK_VARIANCE, Community
from jaxeco.families.community.species import visits_made
from jaxeco.families.shared.registry import constructor
from jaxeco.io.names import find_column, label
from jaxeco.io.values import check_size
from jaxeco.model import Model

MAX_POOL = 5_000
MAX_CORRELATED = 400  # every draw holds a matrix of species x species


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


def _unknown_sites(spec: Specification, spatial: scores.SpatialScores | None) -> tuple[int, ...]:
    """The unsurveyed sites at which a covariate of occupancy is missing, or is filler."""
    parameters = spec.parameters
    values = parameters.start + parameters.steps(np.ones(parameters.size, bool)).sum(1)
    eta = spec.arguments(Point(values, np.zeros(spec.effect_count)))[0]["occupancy"]
    unknown = ~(np.abs(eta) < FILLER).all(0).T | (spatial.unknown if spatial else False)
    return tuple(np.flatnonzero(unknown.T).tolist())


@constructor(Survey)
def community(
    survey: Survey,
    occupancy: str = "~ 1",
    detection: str = "~ 1",
    link: str = "logit",
    pool: int | None = None,
    factors: int = 0,
    *,
    spatial: tuple[str, str] | list[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Occupancy of many species, each with its own coefficients from the community's normals.

    For species k: link(psi_ik) = x_i' beta_k + w_i' lambda_k, and logit(p_ijk) = v_ij' alpha_k.
    Each element of beta_k and alpha_k is normal over species, with a mean such as
    `occupancy[elev]` and an SD such as `occupancy_sd[elev|species]`. Those normals are independent,
    so centre the covariates, as `scale(elev)` does. A term with a trait of the species in it does
    not vary, and shifts the mean.

    Args:
        survey: Detections, 0 or 1, of sites x species x visits. With seasons, each species has a
            state at each site in each, and the states are independent given psi.
        occupancy: The formula for link(psi), over species and sites.
        detection: The formula for logit(p), over species, sites and visits.
        link: Of occupancy: "logit" or "probit".
        pool: The most species there could be, those in the survey included. Each exists with chance
            `inclusion`, and the fit reports `richness`. Without it, just the survey's exist.
        factors: How many standard normal scores w_i each site has. The loadings lambda_k are
            Normal(0, `loading_sd`), and the fit's `predict("correlation")` gives the correlation
            between species that they imply.
        spatial: The sites' two coordinates. Each factor's scores are then a Gaussian field, with
            correlation exp(-distance / `factor_range`).
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"visit == 3": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> survey = je.Survey.from_totals([[2, 0, 1], [0, 0, 3], [1, 1, 0]], visits=3)
        >>> je.community(survey).labels[2:]
        ['occupancy_sd[species]', 'detection_sd[species]']
    """
    data = records_of(survey)
    data.require("community", ("site", *data.seasonal, "species", "visit"), binary=True)
    cells, listed = data.cells, data.cells.dims[-2]
    if listed < 2:
        raise DataError("community needs at least two species. For one, use occupancy.")
    if (hiding := find_column("species", cells.columns, "community")) is not None:
        raise DataError(f"The covariate {hiding!r} hides the survey's own species. Rename it.")
    pool = None if pool is None else species.check_pool(pool, data, MAX_POOL)
    factors = whole("factors", factors, least=0, most=listed - 1)
    if factors and listed > MAX_CORRELATED:
        raise DataError(
            f"factors: the correlations of {listed:,} species are too many to hold; the limit is "
            f"{MAX_CORRELATED}. Leave out the rarest species, or factors=."
        )
    if spatial is not None and not factors:
        raise DataError("spatial says where the factors are smooth. Pass factors= too, or neither.")
    smooth = None if spatial is None else scores.SpatialScores(data, spatial)
    family = Community(choice("link", link, LINK_VARIANCE), pool, factors, listed, (), smooth)
    formulas = {
        name: with_species_effects(name, text, part.cells, augmented=(pool or 0) > listed)
        for (name, part), text in zip(
            family.parts(data).items(), (occupancy, detection), strict=True
        )
    }
    if data.local:
        raise DataError("A community needs each host to hold all the rows. Leave out local_rows.")
    spec = specify(family, _augmented(data, pool or listed), formulas, priors, missing, hold)
    return Model(spec.with_family(replace(family, unknown_sites=_unknown_sites(spec, smooth))))
