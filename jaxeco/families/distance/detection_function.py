"""`detection_function`: its options checked, and its family chosen."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.transects.transects import Transects
from jaxeco.errors import DataError, choice, whole
from jaxeco.families.capture.groups import require_several_a_level
from jaxeco.families.distance import arrays, sightings
from jaxeco.families.distance.conditional import DetectionFunction
from jaxeco.families.distance.observers import FullIndependence, PointIndependence
from jaxeco.families.shared.registry import constructor
from jaxeco.kernels import adjustments
from jaxeco.model import Model


def _series(key: str, adjustment: str | None, terms: Any) -> adjustments.Series | None:
    if adjustment is None:
        if terms is not None:
            raise DataError("terms counts adjustment terms. Pass adjustment= too, or neither.")
        return None
    kind = choice("adjustment", adjustment, ["cosine", "hermite", "polynomial"])
    step = 1 if kind == "cosine" else 2
    if not isinstance(terms, list | tuple):
        count = whole("terms", 1 if terms is None else terms, most=8)
        first = 1 if key == "uniform" else 2
        return adjustments.Series(kind, tuple(step * (first + k) for k in range(count)))
    orders = tuple(sorted(whole("terms", each, most=18) for each in terms))
    if not orders or len(set(orders)) < len(orders) or any(each % step for each in orders):
        raise DataError(
            f"terms={terms!r}: give a count, or a list of different orders. Those of Hermite and "
            "simple polynomials are even."
        )
    return adjustments.Series(kind, orders)


def _kind(mark_recapture: str | None, independence: str | None) -> type[DetectionFunction]:
    if mark_recapture is not None:
        kinds = {"point": PointIndependence, "full": FullIndependence}
        return kinds[
            choice("independence", "point" if independence is None else independence, kinds)
        ]
    if independence is not None:
        raise DataError(
            "independence is that of two observers. Pass mark_recapture= too, or neither."
        )
    return DetectionFunction


@constructor(Transects)
def detection_function(
    transects: Transects,
    detection: str = "~ 1",
    key: str = "half-normal",
    adjustment: str | None = None,
    terms: int | Sequence[int] | None = None,
    *,
    monotonic: bool | None = None,
    mark_recapture: str | None = None,
    independence: str | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """A detection function g, fitted to the distances alone: f(y) ~ g(y), or y g(y) at a point.

    g(y) = key(y) s(y) / s(0), where s(y) = 1 + sum_j a_j f_j(y / truncation). `abundance` gives
    the Horvitz-Thompson estimate by stratum. `predict` gives "detection" (the mean of g over the
    covered area), "effective_distance" (the effective half-width or radius) and "scale".

    With two observers, who see an object with the chances p_1 and p_2, either sees it with the
    chance p. = 1 - (1 - p_1)(1 - p_2), and detection on the line need not be certain:

        L = prod P(who saw it) / p.  x  f(y);    detection is p.(0) g(y), or p.(y) if "full".

    Args:
        transects: The samples and their distances, exact or binned.
        detection: The formula for log(sigma), over covariates of samples or of detections.
        key: "half-normal" or "hazard", as in `distance_sampling`; or "uniform", which has no scale.
        adjustment: f_j(x): "cosine", cos(j pi x); "hermite", He_j(x); or "polynomial", x^j.
        terms: How many adjustment terms, by default 1; or a list of their orders j. Cosines start
            at order 2 and polynomials at 4; with the uniform key, at 1 and 2.
        monotonic: Whether `mle` keeps an adjusted g from rising between 11 distances, as
            Distance does. By default it does unless there are covariates, with which it cannot.
        mark_recapture: The formula for logit p_1 and p_2. It can use the factor `observer`, and
            polynomials in `distance`. `predict("mark_recapture")` gives them.
        independence: Where the observers are independent: "point", the default, only at distance
            0; or "full", at every distance. That has no key, and is fitted to who saw what alone.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to fit without the detections whose covariates are missing.
        hold: Real values to hold, by part and condition. That of detection is sigma.

    Examples:
        >>> import jaxeco as je, pandas as pd
        >>> table = pd.DataFrame({"line": [1, 1, 1, 2, 2], "distance": [2, 5, 11, 8, 19]})
        >>> lines = je.Transects(table, "line", "line", truncation=100, effort=1, area_unit="ha")
        >>> je.detection_function(lines).mle().abundance(density=True)["estimate"].round(2).item()
        0.93
        >>> both = table.assign(object=range(5)).merge(pd.Series([1, 2], name="observer"), "cross")
        >>> both["detected"] = [1, 1, 1, 0, 1, 1, 0, 1, 1, 0]
        >>> lines = je.Transects(both, "line", "line", truncation=100, effort=1)
        >>> je.detection_function(lines, mark_recapture="~ distance").labels[1:]
        ['mark_recapture[Intercept]', 'mark_recapture[distance]']
    """
    data, key = (
        records_of(transects).listed,
        choice("key", key, ["half-normal", "hazard", "uniform"]),
    )
    if not len(data.distance):
        raise DataError("detection_function: there are no detections to fit. Check the distances.")
    plain = "".join(str(detection).split()) in ("~1", "1")
    kind = _kind(mark_recapture, independence)
    if kind is FullIndependence:
        if not plain or (key, adjustment, terms, monotonic) != ("half-normal", None, None, None):
            raise DataError(
                'independence="full" takes the shape of detection from mark_recapture alone. Leave '
                'out detection, key, adjustment, terms and monotonic; or use independence="point".'
            )
        key = "uniform"
    if key == "uniform" and not plain:
        raise DataError(
            f"detection={detection!r}: the uniform key has no scale for covariates to act on. "
            "Leave the formula out, or use another key."
        )
    series = _series(key, adjustment, terms)
    if monotonic not in (None, True, False) or (monotonic and series and not plain):
        raise DataError(
            f"monotonic={monotonic!r}: give False, or True for a formula with no covariates. With "
            "them, a fit that rises gives a warning."
        )
    constrained = series is not None and plain and monotonic in (None, True)
    family = kind(
        key, series, arrays.power_of(data), arrays.deciding_scale(detection, hold), constrained
    )
    formulas = {} if key == "uniform" else {"detection": detection}
    if mark_recapture is None:
        return Model(specify(family, data, formulas, priors, missing, hold))
    sightings.check_key_columns(data, arrays.scale_columns(family.formula)[0])
    spec = specify(family, data, formulas | {sightings.PART: mark_recapture}, priors, missing, hold)
    sightings.check_polynomial(spec)
    own = spec.predictors[sightings.PART]
    for each in (each for each in own.effects if each.grouped):
        where, levels = f"{own.encoding.where}: {each.factor}", len(each.terms[0].levels)
        require_several_a_level(where, levels, len(data.distance), "covariates")
    return Model(spec)
