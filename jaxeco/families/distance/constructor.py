"""`distance_sampling`, which checks its options and builds the joint model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxeco.core.nesting import nesting
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.data.transects.transects import Transects
from jaxeco.errors import DataError, choice
from jaxeco.families.distance import arrays
from jaxeco.families.distance.joint import DistanceSampling
from jaxeco.families.distance.repeated import RepeatedDistances
from jaxeco.families.shared.registry import constructor
from jaxeco.io.names import find_column
from jaxeco.model import Model


def _require_one_scale(data: DistanceRecords, formula: str) -> None:
    cells = data.cells
    for name in arrays.scale_columns(formula)[0]:
        if (
            find_column(name, [*cells.columns, *cells.out_of_reach], "the data")
            in cells.out_of_reach
        ):
            raise DataError(
                f"detection={formula!r}: {name!r} varies by detection within a sample. A sample's "
                "effective area, which offsets its count, needs one scale for the animals that "
                "were missed as well, and their values are unknown. Use detection_function, or a "
                "summary for each sample, or name the column in sample=[...] if it marks "
                "separate searches."
            )


def _repeated(
    family: DistanceSampling, data: DistanceRecords, availability: str | None, site: Any
) -> RepeatedDistances:
    names = tuple(site) if isinstance(site, list | tuple) else (site,)
    if availability is None or not names or not all(isinstance(each, str) for each in names):
        raise DataError(
            "availability and site go together: site names the column that the repeated samples "
            'of one line or point have in common, as in availability="~ 1", site="point".'
        )
    if family.counted != "detections" or family.mixture == "tweedie":
        raise DataError(
            'availability is of whole animals or groups. Leave out response="individuals" and '
            'mixture="tweedie".'
        )
    if data.local:
        raise DataError("availability needs each host to hold all the rows. Leave out local_rows.")
    # The formulas read other columns than the samples have, so no two are known to share a scale.
    repeated = RepeatedDistances(replace(family, formula=None), names)
    repeated.require_repeats(data)
    return repeated


@constructor(Transects)
def distance_sampling(
    transects: Transects,
    density: str = "~ 1",
    detection: str = "~ 1",
    key: str = "half-normal",
    response: str = "detections",
    *,
    mixture: str = "poisson",
    availability: str | None = None,
    site: str | Sequence[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Distance sampling: a sample's count is Poisson(density x effective area).

    An animal at distance y is detected with chance g(y). The effective area is the integral of g
    over the area that the sample covers, and the distances have a density proportional to g(y)
    on a line and to y g(y) at a point. `predict` gives "density", "detection" (the mean of g over
    the covered area), "effective_area" and "scale"; `latent` gives the number in the covered area.

    Args:
        transects: The samples and their distances, exact or binned.
        density: The formula for log(density), per `area_unit`, over samples.
        detection: The formula for log(sigma), in `distance_unit`, over samples.
        key: "half-normal", g(y) = exp(-y^2 / (2 sigma^2)); or "hazard",
            g(y) = 1 - exp(-(y / sigma)^-`shape`).
        response: "detections" for the density of groups. With "individuals" the Poisson count is
            the sum of the group sizes, while each group still gives one distance.
        mixture: "poisson"; "negbin", for counts with variance mean + `dispersion` x mean^2; or
            "tweedie", with variance `dispersion` x mean^`power`, which suits animals in groups.
        availability: The formula for logit(phi), over samples. Each site then has one
            superpopulation M, with mean density x covered area, of which Binomial(M, phi) can be
            detected in a sample. `predict("available")` is density x phi.
        site: With `availability`, the column or columns that a site's samples have in common. Its
            samples are its `period`s 1, 2, ..., and `density` is over sites.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out samples whose covariates are missing.
        hold: Real values to hold, by part and condition. That of detection is sigma.

    Examples:
        >>> import jaxeco as je, pandas as pd
        >>> table = pd.DataFrame({"line": [1, 1, 1, 2, 2], "distance": [2, 5, 11, 8, 19]})
        >>> lines = je.Transects(table, "line", "line", truncation=100, effort=1, area_unit="ha")
        >>> fit = je.distance_sampling(lines).mle()
        >>> fit.predict("density")["estimate"].round(2).tolist()
        [0.93, 0.93]
    """
    data, key = records_of(transects), choice("key", key, ["half-normal", "hazard"])
    response = choice("response", response, ["detections", "individuals"])
    if response == "individuals" and not data.has_size:
        raise DataError(
            'response="individuals" needs the group sizes. Name their column with size= in '
            "Transects, or leave response out."
        )
    mixture = choice("mixture", mixture, ["poisson", "negbin", "tweedie"])
    _require_one_scale(data, detection)
    binned = data.cutpoints is not None
    room = arrays.room_for(data) if key == "hazard" and not binned else 0
    family = DistanceSampling(
        key,
        response,
        arrays.power_of(data),
        binned,
        room,
        arrays.deciding_scale(detection, hold),
        mixture=mixture,
    )
    formulas = {"density": density, "detection": detection}
    if availability is not None or site is not None:
        repeated = _repeated(family, data, availability, site)
        formulas = {"density": density, "availability": availability or "", "detection": detection}
        return Model(specify(repeated, data, formulas, priors, missing, hold))
    spec = specify(family, data, formulas, priors, missing, hold)
    split = nesting(spec, math.inf)
    own = split is not None and any(each.part == "density" for each in split.own.spec.effects)
    effects = "own" if own else "shared" if spec.effects else "none"
    return Model(spec.with_member(family=replace(family, effects=effects)))
