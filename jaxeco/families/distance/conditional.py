"""The detection function: the likelihood of the distances, given that they were detected."""

import math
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
from jaxeco.data.cells import Cells
from jaxeco.data.transects.records import METRES, DistanceRecords
from jaxeco.errors import DataError, Finding
from jaxeco.families.distance import arrays, checks
from jaxeco.families.distance.arrays import Distances
from jaxeco.families.distance.base import DistanceFamily
from jaxeco.families.shared import papers
from jaxeco.io.values import frozen
from jaxeco.kernels import adjustments
from jaxeco.kernels import distance as kernel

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
        return {"detection": Part(LOG, each.cells, each.surveyed, centre, unit=data.distance_unit)}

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
        return {**flat, **eta}, {**extras, "series": self.series}, data.by_detection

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
        known, fitted = self._fitted_inverse_chances(eta, extras, data), data.by_detection.surveyed
        found = np.full(len(fitted), known.mean())
        found[fitted] = known
        return found

    def _fitted_inverse_chances(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, " fitted"]:
        eta, extras, each = self.by_detection(eta, extras, data)
        return checks.inverse_chances(eta["detection"][each.surveyed], extras, data)

    def unit_samples(self, data: DistanceRecords) -> Int[np.ndarray, " detections"]:
        return data.sample

    def quantities(self, data: DistanceRecords) -> tuple[str, ...]:
        return ("detection", "effective_distance", *(["scale"] if self.key != "uniform" else []))

    def _predicted_share(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords, rows: tuple[int, ...]
    ) -> Float[Array, " rows"]:
        """The log effective area, as a share of all within the truncation."""
        left, log_scale = data.left / data.truncation, jnp.full(rows, _FLAT)
        if self.key != "uniform":
            log_scale = eta["detection"] - math.log(data.truncation)
        share = self._log_share(log_scale, extras, jnp.asarray(left) if left else None, 1.0)
        return jnp.where(jnp.isnan(log_scale), jnp.nan, share)

    def quantity(self, data: DistanceRecords, name: str, rows: Cells | None) -> Quantity:
        if name == "scale":
            return Quantity.of_part("detection", self.parts(data)["detection"], rows)
        cells = data.by_detection.cells if rows is None else rows
        left, log_width = data.left / data.truncation, math.log(data.truncation)

        def combine(eta: Arrays, extras: Arrays) -> Array:
            share = self._predicted_share(eta, extras, data, jnp.shape(eta.get("flat", 0)))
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
        log_scale = eta["detection"][each.surveyed]
        return Simulated(self._moved(data, checks.redraw_distances(rng, log_scale, extras, data)))

    def _moved(self, data: DistanceRecords, new: Float[np.ndarray, " fitted"]) -> DistanceRecords:
        distance = data.distance.copy()
        distance[data.by_detection.surveyed] = new
        other = replace(data, distance=frozen(distance))
        if data.cutpoints is None:
            return other
        return replace(other, counts=frozen(other.binned(data.cutpoints)))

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
