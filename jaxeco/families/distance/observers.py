"""Mark-recapture distance sampling: two observers show how much is missed on the line itself."""

import itertools
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.about import About
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.observed import Observed, Shared, assemble
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.protocols import PartlyMaximised, Statistic
from jaxeco.core.quantities import Quantity, Simulated
from jaxeco.data.cells import Cells
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.errors import DataError, warn
from jaxeco.families.capture.statistics import chi_square
from jaxeco.families.distance import arrays, checks, observer_plots, sightings
from jaxeco.families.distance.arrays import Distances
from jaxeco.families.distance.conditional import DetectionFunction
from jaxeco.families.distance.sightings import PART
from jaxeco.families.shared import papers
from jaxeco.families.shared.multinomial_logit import crossed_rows
from jaxeco.kernels import observers as kernel

_HISTORY_BINS = 5
Table = tuple[np.ndarray, np.ndarray]  # observed and expected counts


class Sightings(NamedTuple):
    sign: Float[Any, "2 detections"]  # 1 for an observer who saw it, and otherwise -1
    basis: Float[Any, "nodes detections"]  # at its distance
    distances: Arrays  # the fields of `Distances`
    shared: Shared[Arrays]


@dataclass(frozen=True)
class TwoObservers(DetectionFunction):
    """Who saw each object, given that either did: the two are independent, as in Huggins' model."""

    independence: ClassVar[str]

    @abstractmethod
    def either(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords, distance: np.ndarray
    ) -> Float[np.ndarray, "distances detections"]:
        """The chance that either would see each fitted detection, at each of some distances."""

    @abstractmethod
    def quantiles(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, " detections"]:
        """Each distance's fitted distribution function, sorted."""

    @abstractmethod
    def distance_table(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> Table:
        """The detections by bin."""

    @abstractmethod
    def _log_share_seen(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> Array:
        """In JAX, for predictions: the effective area, as a share of that within the truncation."""

    @abstractmethod
    def _redrawn(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> DistanceRecords:
        """With new distances."""

    def about(self, data: DistanceRecords) -> About:
        about = super().about(data)
        return about._replace(
            title="Two observers",
            summary="Two observers search the same lines or points, and what each saw of the "
            "other's detections shows what share both missed.",
            papers=(papers.DISTANCE, papers.TWO_OBSERVERS),
            options={"independence": self.independence, **about.options},
            parts={**about.parts, PART: "each observer's detection"},
            quantities={**about.quantities, PART: "chance of seeing what the other saw"},
            covariates={**about.covariates, "distance": f"distance ({data.distance_unit})"},
            plots=observer_plots.PLOTS,
        )

    def parts(self, data: DistanceRecords) -> dict[str, Part]:
        cells = sightings.at_nodes(sightings.by_observer(data), data)
        used = np.broadcast_to(data.by_detection.surveyed[:, None, None], cells.shape)
        return {**super().parts(data), PART: Part(LOGIT, cells, used)}

    def observe(self, data: DistanceRecords) -> Observed:
        own, basis = super().observe(data), kernel.basis(sightings.distances(data))
        return Observed.of(Sightings(2.0 * sightings.seen(data) - 1, basis, own.units, own.shared))

    def loglik(self, eta: Arrays, extras: Arrays, obs: Any) -> Float[Array, " detections"]:
        history = kernel.log_history((eta[PART] * obs.basis).sum(1), obs.sign)
        return jnp.where(obs.distances["surveyed"], history, 0)

    def drop(self, data: DistanceRecords, part: str, cells: np.ndarray) -> DistanceRecords:
        if part == PART:
            gaps, seen = cells.any(-1), sightings.seen(data).astype(bool)
            one = np.sum(gaps, axis=1) == 1
            missed, saw = ((gaps & each)[one].sum() for each in (~seen, seen))
            if missed - saw > 2 * math.sqrt(missed + saw):
                raise DataError(
                    f"{PART}: a covariate is blank mostly for the observer who missed the object, "
                    'so missing="drop" would keep those that both saw, and bias abundance. Fill it '
                    "in, or leave it out of the formula."
                )
        return super().drop(data, part, np.asarray(cells.reshape(len(cells), -1).any(1)))

    def fingerprint(self, data: DistanceRecords) -> list[np.ndarray]:
        return [*super().fingerprint(data), sightings.seen(data)]

    def quantities(self, data: DistanceRecords) -> tuple[str, ...]:
        return (*super().quantities(data), PART)

    def quantity(self, data: DistanceRecords, name: str, rows: Cells | None) -> Quantity:
        if name == "scale":
            return super().quantity(data, name, rows)
        own, observers = sightings.by_observer(data), {"observer": sightings.names(data)}
        if name == PART:
            cells, index = own, own.index
            if rows is not None:
                cells, index, *_ = crossed_rows(rows, observers, np.ones(2, bool), new=True)
            return Quantity(LOGIT, {PART: cells}, index, outcomes=("observer",))
        if rows is not None and rows.has("observer"):
            warn(
                "unused_columns",
                f"newdata: {name} is for either observer, whichever a row names. For each one's "
                f'own chance, predict "{PART}".',
            )
        both = own if rows is None else sightings.without(rows, "observer").crossed(**observers)
        rows, left = rows or data.by_detection.cells, data.left / data.truncation
        grids = dict.fromkeys(super().parts(data), rows)
        grids[PART] = sightings.at_nodes(both, data).over("observer", "node", *rows.axes)

        def combine(eta: Arrays, extras: Arrays) -> Array:
            logits = eta[PART].reshape(2, len(kernel.NODES), -1)
            share = self._log_share_seen({**eta, PART: logits}, extras, data)
            if name == "detection":
                return arrays.logit_of_share(share, left, self.power)
            return share / self.power + math.log(data.truncation)

        link, top = (LOGIT, 1) if name == "detection" else (LOG, data.truncation)
        return Quantity(link, grids, rows.index, combine, rows=rows, bounds=(0, top))

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Simulated[DistanceRecords]:
        """Each detection keeps its sample and its covariates, and is seen afresh."""
        new, seen = self._redrawn(rng, eta, extras, data), sightings.seen(data)
        chances = sightings.history_chances(eta, new)
        drawn = (chances.cumsum(0)[:-1] < rng.uniform(size=chances.shape[1])).sum(0)
        seen[data.by_detection.surveyed] = sightings.HISTORIES[drawn]
        return Simulated(sightings.with_seen(new, seen))

    def _history_table(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> Table:
        """Who saw the detections in each band of distance."""
        bands = sightings.bands(data, checks.edges_of(data, _HISTORY_BINS))
        seen = sightings.seen(data)[data.by_detection.surveyed]
        observed = (seen[:, None] == sightings.HISTORIES).all(2)
        return bands @ observed, bands @ sightings.history_chances(eta, data).T

    def compared(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> Table:
        tables = self.distance_table(eta, extras, data), self._history_table(eta, extras, data)
        observed, expected = (np.concatenate(each, axis=None) for each in zip(*tables, strict=True))
        return observed, expected

    def statistics(self) -> dict[str, Statistic[DistanceRecords]]:
        def distances(eta: Arrays, extras: Arrays, data: DistanceRecords) -> float:
            return chi_square(*self.distance_table(eta, extras, data))

        def histories(eta: Arrays, extras: Arrays, data: DistanceRecords) -> float:
            return chi_square(*self._history_table(eta, extras, data))

        def cramer_von_mises(eta: Arrays, extras: Arrays, data: DistanceRecords) -> float:
            if data.cutpoints is None:
                return checks.of_quantiles(self.quantiles(eta, extras, data))
            return checks.of_bins(*self.distance_table(eta, extras, data))

        return {
            "chi-square": lambda *at: distances(*at) + histories(*at),
            "distances": distances,
            "capture histories": histories,
            "Cramer-von Mises": cramer_von_mises,
        }


@dataclass(frozen=True)
class PointIndependence(TwoObservers):
    """The two are independent only at distance 0, and the distances give the shape beyond it."""

    independence = "point"

    def loglik(self, eta: Arrays, extras: Arrays, obs: Any) -> Float[Array, " detections"]:
        distances = assemble(Distances, {**obs.distances, **obs.shared})
        return super().loglik(eta, extras, obs) + DetectionFunction.loglik(
            self, eta, extras, distances
        )

    def _on_the_line(self, eta: Arrays, data: DistanceRecords) -> Float[np.ndarray, " detections"]:
        return np.exp(kernel.log_either(sightings.logits(eta, data)[:, 0], np))

    def _log_share_seen(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> Array:
        on_the_line = kernel.log_either(eta[PART][:, 0])
        return on_the_line + self._predicted_share(eta, extras, data, on_the_line.shape)

    def _fitted_inverse_chances(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, " fitted"]:
        return super()._fitted_inverse_chances(eta, extras, data) / self._on_the_line(eta, data)

    def either(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords, distance: np.ndarray
    ) -> Float[np.ndarray, "distances detections"]:
        own, extras, each = self.by_detection(eta, extras, data)
        log_g = checks.log_detection(
            distance[:, None], own["detection"][each.surveyed], extras, data
        )
        return np.exp(log_g) * self._on_the_line(eta, data)

    def quantiles(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, " detections"]:
        return checks.fitted_quantiles(*self.by_detection(eta, extras, data))

    def distance_table(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> Table:
        return DetectionFunction.compared(self, eta, extras, data)

    def _redrawn(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> DistanceRecords:
        return DetectionFunction.simulate(self, rng, eta, extras, data).data


@dataclass(frozen=True)
class FullIndependence(TwoObservers, PartlyMaximised[DistanceRecords]):
    """The two are independent at every distance. It has no key, which it holds as the uniform."""

    independence = "full"

    def about(self, data: DistanceRecords) -> About:
        return super().about(data)._replace(options={"independence": self.independence})

    def _log_within(self, eta: Arrays, data: DistanceRecords, lower: Any, upper: Any) -> np.ndarray:
        ends = lower / data.truncation, upper / data.truncation
        with np.errstate(divide="ignore"):
            return kernel.log_integral(sightings.logits(eta, data), *ends, self.power, np)

    def _log_bins(self, eta: Arrays, data: DistanceRecords, edges: np.ndarray) -> np.ndarray:
        """The log chance of each bin, for each detection."""
        logs = np.array([self._log_within(eta, data, *ends) for ends in itertools.pairwise(edges)])
        return logs - np.logaddexp.reduce(logs)

    def remainder(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> float:
        """The distances' term, in which f(y) is proportional to p.(y), or to y p.(y) at a point."""
        each = data.by_detection
        if data.cutpoints is not None:
            return float(
                (self._log_bins(eta, data, data.cutpoints).T * each.y[each.surveyed]).sum()
            )
        seen = kernel.log_either(sightings.observed_logits(eta, data), np)
        seen += arrays.log_slopes(data)[each.surveyed]
        return float((seen - self._log_within(eta, data, data.left, data.truncation)).sum())

    def _log_share_seen(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> Array:
        return kernel.log_integral(eta[PART], data.left / data.truncation, 1.0, self.power)

    def _fitted_inverse_chances(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, " fitted"]:
        covered = 1 - (data.left / data.truncation) ** self.power
        return covered * np.exp(-self._log_within(eta, data, data.left, data.truncation))

    def either(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords, distance: np.ndarray
    ) -> Float[np.ndarray, "distances detections"]:
        logits = kernel.at(sightings.logits(eta, data), distance[:, None] / data.truncation, np)
        return np.exp(kernel.log_either(logits, np))

    def quantiles(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, " detections"]:
        ends = data.distance[data.by_detection.surveyed], data.truncation
        part, whole = (self._log_within(eta, data, data.left, each) for each in ends)
        return np.sort(np.exp(part - whole))

    def distance_table(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> Table:
        edges = checks.edges_of(data, checks.BINS)
        observed = np.nansum(checks.bin_counts(data.by_detection, edges), 0)
        return observed, np.exp(self._log_bins(eta, data, edges)).sum(1)

    def _redrawn(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> DistanceRecords:
        logits, width = sightings.logits(eta, data), data.truncation

        def log_curves(distance: np.ndarray, some: slice) -> np.ndarray:
            return kernel.log_either(
                kernel.at(logits[..., some], distance[:, None] / width, np), np
            ).T

        return self._moved(data, checks.draw_from_curves(rng, log_curves, logits.shape[-1], data))
