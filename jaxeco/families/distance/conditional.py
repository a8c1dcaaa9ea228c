"""The detection function: the likelihood of the distances, given that they were detected."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxeco.core.about import About, Nestings
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import Constrained, Simulator, Statistic
from jaxeco.core.quantities import Quantity, Response, Simulated
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.cells import Cells
from jaxeco.data.transects.records import METRES, DistanceRecords
from jaxeco.data.transects.transects import Transects
from jaxeco.errors import DataError, Finding, choice, whole
from jaxeco.families.distance import arrays, checks
from jaxeco.families.distance.arrays import Distances
from jaxeco.families.distance.base import DistanceFamily
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.io.values import frozen
from jaxeco.kernels import adjustments
from jaxeco.kernels import distance as kernel
from jaxeco.model import Model

_FLAT = 20.0  # log(sigma / truncation) at which a half-normal is the uniform key, to rounding error
# The shares of the truncation at which monotonicity is imposed, as in Distance.
_MONOTONIC_AT = np.linspace(0, 1, 11) ** 1.5


@dataclass(frozen=True)
class DetectionFunction(
    DistanceFamily, Simulator[DistanceRecords], Constrained[DistanceRecords], checks.ByDetection
):
    key: str
    series: adjustments.Series | None
    power: int
    # Only `observe` reads the formula, so models that differ in it still share a program.
    formula: str = field(compare=False, repr=False)
    monotonic: bool = field(compare=False, repr=False)

    units = "detections"

    def about(self, data: DistanceRecords) -> About:
        about = About(
            "Detection function",
            "Animals on the line or point are always detected, and fewer are with distance. The "
            "distances show what share was missed.",
            (papers.DISTANCE,),
            options={"key": self.key} | ({"adjustment": self.series.kind} if self.series else {}),
            nestings=Nestings(options={"adjustment": [None]}, series=("adjustment",)),
        )
        return self._in_units(about, data)

    def parts(self, data: DistanceRecords) -> dict[str, Part]:
        if self.key == "uniform":
            return {}
        each, centre = data.by_detection, math.log(arrays.rough_scale(data))
        return {"detection": Part(LOG, each.cells, each.surveyed, centre)}

    def extras(self, data: DistanceRecords) -> tuple[Extra, ...]:
        extras = [Extra("shape", 3.0, prior=1.0)] if self.key == "hazard" else []
        if self.series:
            terms = tuple(map(str, self.series.orders))
            start = np.zeros(len(terms))
            extras.append(
                Extra("adjustment", start, -math.inf, shape=start.shape, terms=terms, step=0.2)
            )
        return tuple(extras)

    def observe(self, data: DistanceRecords) -> Observed:
        each, width = data.by_detection, data.truncation
        scales = arrays.distinct_scales(each, self.formula)
        obs = Distances(each.surveyed, np.array(math.log(width)), **scales)
        if data.cutpoints is not None:
            return Observed.of(
                obs._replace(bins=np.nan_to_num(each.y), edges=data.cutpoints / width)
            )
        left = np.array(data.left / width) if data.left else None
        logs = arrays.log_distances(data, self.key)
        return Observed.of(
            obs._replace(log_distance=logs, constant=arrays.log_slopes(data), left=left)
        )

    def _log_share(self, log_scale: Array, extras: Arrays, lower: Any, upper: Any) -> Array:
        shape, terms = extras.get("shape"), extras.get("adjustment")
        return adjustments.log_integral(
            log_scale, shape, lower, upper, self.power, self.series, terms
        )

    def loglik(self, eta: Arrays, extras: Arrays, obs: Distances) -> Float[Array, " detections"]:
        if self.key == "uniform":
            log_scale = jnp.full(obs.surveyed.shape, _FLAT, obs.log_width.dtype)
        else:
            log_scale = jnp.where(obs.surveyed, eta["detection"] - obs.log_width, 0)
        if obs.edges is not None:
            lower, upper = obs.edges[:-1, None], obs.edges[1:, None]
        else:
            lower, upper = obs.left, 1.0
        shares = arrays.once_per_scale(
            lambda x: self._log_share(x, extras, lower, upper), log_scale, obs
        )
        if obs.edges is not None:
            seen = jnp.where(obs.bins > 0, shares, 0).sum(0)
            return jnp.where(obs.surveyed, seen - jnp.logaddexp.reduce(shares, axis=0), 0)
        seen = kernel.log_key(obs.log_distance, log_scale, extras.get("shape"))
        if self.series:
            seen += self.series.log_factor(jnp.exp(obs.log_distance), extras["adjustment"])
        return jnp.where(obs.surveyed, seen - shares + obs.constant, 0)

    def drop(self, data: DistanceRecords, part: str, cells: np.ndarray) -> DistanceRecords:
        return replace(data, set_aside=frozen(cells | ~data.by_detection.surveyed, bool))

    def by_detection(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> tuple[Arrays, Arrays, DistanceRecords]:
        flat = {"detection": np.full(len(data.distance), _FLAT + math.log(data.truncation))}
        return eta or flat, {**extras, "series": self.series}, data.by_detection

    def constraints(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, " margins"]:
        """How far g falls from each of some distances to the next."""
        if not self.monotonic:
            return np.zeros(0)
        eta, extras, _ = self.by_detection(eta, extras, data)
        grid = data.truncation * _MONOTONIC_AT
        log_g = checks.log_detection(grid, eta["detection"][0], extras, data)
        return -np.diff(np.exp(np.minimum(log_g, 50)))

    def checks(self, fit: Fitted[DistanceRecords]) -> list[Finding]:
        return checks.shape_warnings(*self.by_detection(fit.eta, fit.extras, fit.data))

    def inverse_chances(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, " detections"]:
        """A detection that was dropped for a missing covariate counts as the mean of the rest."""
        eta, extras, each = self.by_detection(eta, extras, data)
        known = checks.inverse_chances(eta["detection"][each.surveyed], extras, data)
        found = np.full(len(each.surveyed), known.mean())
        found[each.surveyed] = known
        return found

    def unit_samples(self, data: DistanceRecords) -> Int[np.ndarray, " detections"]:
        return data.sample

    def quantities(self, data: DistanceRecords) -> tuple[str, ...]:
        return ("detection", "effective_distance", *(["scale"] if self.key != "uniform" else []))

    def quantity(self, data: DistanceRecords, name: str, rows: Cells | None) -> Quantity:
        if name == "scale":
            return Quantity.of_part("detection", self.parts(data)["detection"], rows)
        cells = data.by_detection.cells if rows is None else rows
        left, log_width = data.left / data.truncation, math.log(data.truncation)

        def combine(eta: Arrays, extras: Arrays) -> Array:
            log_scale = eta["flat"] if self.key == "uniform" else eta["detection"] - log_width
            share = self._log_share(log_scale, extras, jnp.asarray(left) if left else None, 1.0)
            share = jnp.where(jnp.isnan(log_scale), jnp.nan, share)
            if name == "detection":
                return arrays.logit_of_share(share, left, self.power)
            return share / self.power + log_width

        link = LOGIT if name == "detection" else LOG
        bounds = 0, 1 if name == "detection" else data.truncation
        if self.key == "uniform":
            flat = {"flat": np.full(cells.size, _FLAT)}
            return Quantity(link, {}, cells.index, combine, given=flat, bounds=bounds)
        return Quantity(link, {"detection": cells}, cells.index, combine, bounds=bounds)

    def response(self, data: DistanceRecords) -> Response:
        each = data.by_detection
        if data.cutpoints is None:
            return Response(np.where(each.surveyed, data.distance, np.nan), each.cells)
        return Response(each.y, each.cells.crossed(bin=pd.RangeIndex(1, len(data.cutpoints))))

    def fingerprint(self, data: DistanceRecords) -> list[np.ndarray]:
        design = np.array([self.power, METRES[data.distance_unit]])
        return [design, checks.edges_of(data, 1), self.response(data).values]

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Simulated[DistanceRecords]:
        """Each detection keeps its sample and its covariates, and gets a new distance."""
        eta, extras, each = self.by_detection(eta, extras, data)
        distance, used = data.distance.copy(), each.surveyed
        distance[used] = checks.redraw_distances(rng, eta["detection"][used], extras, data)
        other = replace(data, distance=frozen(distance))
        if data.cutpoints is not None:
            other = replace(other, counts=frozen(other.binned(data.cutpoints)))
        return Simulated(other)

    def expected(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> NoReturn:
        raise DataError(
            "fitted: a Detection function has no mean of its observations. Use predict()."
        )

    def compared(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> tuple[np.ndarray, np.ndarray]:
        edges = checks.edges_of(data, checks.BINS)
        return checks.pooled_bins(*self.by_detection(eta, extras, data), edges)

    def statistics(self) -> dict[str, Statistic[DistanceRecords]]:
        def of_detections(statistic: Statistic) -> Statistic:
            return lambda *at: statistic(*self.by_detection(*at))

        return {
            "chi-square": of_detections(checks.binned_chi_square),
            "Cramer-von Mises": of_detections(checks.cramer_von_mises),
        }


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


@constructor(Transects)
def detection_function(
    transects: Transects,
    detection: str = "~ 1",
    key: str = "half-normal",
    adjustment: str | None = None,
    terms: int | Sequence[int] | None = None,
    *,
    monotonic: bool | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """A detection function g, fitted to the distances alone: f(y) ~ g(y), or y g(y) at a point.

    g(y) = key(y) s(y) / s(0), where s(y) = 1 + sum_j a_j f_j(y / truncation). `abundance` gives
    the Horvitz-Thompson estimate by stratum. `predict` gives "detection" (the mean of g over the
    covered area), "effective_distance" (the effective half-width or radius) and "scale".

    Args:
        transects: The samples and their distances, exact or binned.
        detection: The formula for log(sigma), over covariates of samples or of detections.
        key: "half-normal" or "hazard", as in `distance_sampling`; or "uniform", which has no scale.
        adjustment: f_j(x): "cosine", cos(j pi x); "hermite", He_j(x); or "polynomial", x^j.
        terms: How many adjustment terms, by default 1; or a list of their orders j. Cosines start
            at order 2 and polynomials at 4; with the uniform key, at 1 and 2.
        monotonic: Whether `mle` keeps an adjusted g from rising between 11 distances, as
            Distance does. By default it does unless there are covariates, with which it cannot.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to fit without the detections whose covariates are missing.
        hold: Real values to hold, by part and condition. That of detection is sigma.

    Examples:
        >>> import jaxeco as je, pandas as pd
        >>> table = pd.DataFrame({"line": [1, 1, 1, 2, 2], "distance": [2, 5, 11, 8, 19]})
        >>> lines = je.Transects(table, "line", "line", truncation=100, effort=1, area_unit="ha")
        >>> je.detection_function(lines).mle().abundance(density=True)["estimate"].round(2).item()
        0.93
    """
    data, key = (
        records_of(transects).listed,
        choice("key", key, ["half-normal", "hazard", "uniform"]),
    )
    if not len(data.distance):
        raise DataError("detection_function: there are no detections to fit. Check the distances.")
    plain = "".join(str(detection).split()) in ("~1", "1")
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
    family = DetectionFunction(
        key, series, arrays.power_of(data), arrays.deciding_scale(detection, hold), constrained
    )
    formulas = {} if key == "uniform" else {"detection": detection}
    return Model(specify(family, data, formulas, priors, missing, hold))
