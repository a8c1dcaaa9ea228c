"""Distance sampling with availability: the samples of one site share its animals."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.core.about import About
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Dispersion, Fitted
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.observed import Observed, Shared, assemble
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import LatentStates, Statistic
from jaxeco.core.quantities import Latent, Quantity, Response, Simulated
from jaxeco.data.cells import Cells
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.data.transects.repeats import Repeats
from jaxeco.errors import DataError, Finding
from jaxeco.families.distance import checks
from jaxeco.families.distance.arrays import Distances
from jaxeco.families.distance.joint import DistanceSampling
from jaxeco.families.shared import mixtures, papers, superpopulation
from jaxeco.families.shared.means import MeanSimulator
from jaxeco.families.shared.regrouping import flat, merged, nested, once_per_grid, unmerged
from jaxeco.families.shared.surveys import with_periods
from jaxeco.kernels.numerics import times_log

_repeats = once_per_grid(Repeats.of)


class RepeatedArrays(NamedTuple):
    samples: Arrays  # the units' fields of `Distances`, each as (periods, ..., sites)
    common: Shared[Arrays]  # and its shared ones
    animals: Float[Any, "periods sites"]
    surveyed: Bool[Any, "periods sites"]
    least: Float[Any, " sites"]
    ways: Float[Any, " sites"]
    log_area: Float[Any, " sites"]
    constant: Float[Any, " sites"]


@dataclass(frozen=True)
class RepeatedDistances(
    MeanSimulator[DistanceRecords], LatentStates[DistanceRecords], checks.BySample
):
    sampling: DistanceSampling  # of the animals that are available
    site: tuple[str, ...]

    traits = Traits(starts=5, summed="density")

    def _layout(self, data: DistanceRecords) -> Repeats:
        return _repeats(data.cells, self.site)

    def _by_period(self, data: DistanceRecords, values: np.ndarray, fill: Any = 0) -> np.ndarray:
        source = self._layout(data).source
        return np.where(
            (source >= 0).reshape(*source.shape, *[1] * (values.ndim - 1)), values[source], fill
        )

    def _surveyed(self, data: DistanceRecords) -> Bool[np.ndarray, "sites periods"]:
        return self._by_period(data, data.surveyed, False)

    def _areas(self, data: DistanceRecords) -> Float[np.ndarray, " sites"]:
        """That of the surveyed samples, if there are any."""
        first = self._surveyed(data).argmax(1)
        return self._by_period(data, data.area)[np.arange(len(first)), first]

    def require_repeats(self, data: DistanceRecords) -> None:
        surveyed, areas = self._surveyed(data), self._by_period(data, data.area)
        if surveyed.sum(1).max() < 2:
            raise DataError(
                "availability needs sites with two samples or more. In site=, name the column that "
                "a site's samples have in common."
            )
        differs = surveyed & ~np.isclose(areas, self._areas(data)[:, None], 1e-9, 0)
        for site in np.flatnonzero(differs.any(1))[:1]:
            place = self._layout(data).cells.units.place(site)
            raise DataError(
                f"effort differs between the samples of {place}. To share its animals they must "
                "cover the same ground: correct it, or split the site."
            )
        if data.kind == "point" and (data.effort[data.surveyed] > 1).any():
            raise DataError("effort: with availability each visit to a point is its own sample.")

    def about(self, data: DistanceRecords) -> About:
        about = self.sampling.about(data)
        words = {"available": f"available {about.quantities['density']}"}
        about = about._replace(quantities={**about.quantities, **words})
        return with_periods(about, self._layout(data).source.shape[1], papers.AVAILABILITY)

    def parts(self, data: DistanceRecords) -> dict[str, Part]:
        cells, surveyed, own = (
            self._layout(data).cells,
            self._surveyed(data),
            self.sampling.parts(data),
        )
        return {
            "density": own["density"]._replace(
                cells=cells.units, used=surveyed.max(1), centre=own["density"].centre + math.log(2)
            ),
            "availability": Part(LOGIT, cells, surveyed),
            "detection": own["detection"]._replace(cells=cells, used=surveyed),
        }

    def extras(self, data: DistanceRecords) -> tuple[Extra, ...]:
        return self.sampling.extras(data)

    def observe(self, data: DistanceRecords) -> Observed:
        layout, surveyed = self._layout(data), self._surveyed(data)
        own = self.sampling.observe(layout.padded(data))
        samples = {name: nested(each, len(surveyed)) for name, each in own.units.items()}
        animals, constant = samples["detections"], (samples["constant"] * surveyed).sum(1)
        periods, orders = superpopulation.observe_periods(animals)
        log_area = np.log(np.nan_to_num(self._areas(data), nan=1))
        arrays = {"samples": samples, "animals": animals, "surveyed": surveyed, **periods}
        arrays |= {"log_area": log_area, "constant": constant + orders}
        return Observed(RepeatedArrays, arrays, {"common": own.shared}, np.ones(len(surveyed)))

    def _periods(
        self, eta: Arrays, extras: Arrays, obs: RepeatedArrays
    ) -> tuple[superpopulation.Binomials, Float[Array, "periods sites"]]:
        """The periods' totals, and the log chance of where their animals were found."""
        samples = {name: merged(each) for name, each in obs.samples.items()}
        own = assemble(Distances, {**samples, **obs.common})
        logs = self.sampling.log_detections(merged(eta["detection"]), extras, own)
        share, seen = (unmerged(each, len(obs.least)) for each in logs)
        log_covered = jnp.log(self.sampling.covered(own)).astype(share.dtype)
        left, log_rate = (
            -jnp.expm1(jnp.minimum(share - log_covered, 0)),
            eta["density"] + obs.log_area,
        )
        periods = superpopulation.of_periods(obs, log_rate, eta["availability"], left, extras)
        return periods, jnp.where(obs.surveyed, seen - times_log(obs.animals, log_covered), 0)

    def loglik(self, eta: Arrays, extras: Arrays, obs: RepeatedArrays) -> Float[Array, " sites"]:
        periods, fates = self._periods(eta, extras, obs)
        totals = superpopulation.loglik(periods, obs.surveyed.any(0), extras)
        return totals + fates.sum(0) + obs.constant

    def latent_state(self, data: DistanceRecords) -> Latent:
        least = self._by_period(data, np.nan_to_num(data.totals)).max(1)
        return Latent(self._layout(data).cells.units, "the superpopulation", None, least)

    def latent(
        self, eta: Arrays, extras: Arrays, obs: RepeatedArrays, size: int
    ) -> Float[Array, "size sites"]:
        return superpopulation.posterior(self._periods(eta, extras, obs)[0], extras, size)

    def response(self, data: DistanceRecords) -> Response:
        values, cells = self.sampling.response(data)
        bins = {axis: labels for axis, labels in cells.axes.items() if axis == "bin"}
        return Response(
            self._by_period(data, values, np.nan), self._layout(data).cells.crossed(**bins)
        )

    def drop(self, data: DistanceRecords, part: str, cells: np.ndarray) -> DistanceRecords:
        return data.without(self._per_sample(data, cells))

    def fingerprint(self, data: DistanceRecords) -> list[np.ndarray]:
        return self.sampling.fingerprint(data)

    def quantities(self, data: DistanceRecords) -> tuple[str, ...]:
        return "density", "availability", "available", "detection", "scale"

    def quantity(self, data: DistanceRecords, name: str, rows: Cells | None) -> Quantity:
        if name in ("density", "availability"):
            return super().quantity(data, name, rows)
        cells = rows or self._layout(data).cells
        if name == "available":
            return superpopulation.available("density", cells)
        return self.sampling.quantity(data, name, cells)

    def at_risk(self, data: DistanceRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        """Every site, but only the samples that were surveyed."""
        return 1.0 * self._surveyed(data).ravel() if "period" in rows.axes else np.ones(rows.size)

    def never_added(self, data: DistanceRecords) -> tuple[str, ...]:
        return ("period",)

    def _per_sample(self, data: DistanceRecords, values: np.ndarray) -> np.ndarray:
        """From values by site, or by site and period."""
        layout = self._layout(data)
        whole = np.broadcast_to(values.reshape(len(values), -1), layout.source.shape)
        return flat(whole)[layout.position]

    def by_sample(self, eta: Arrays, data: DistanceRecords) -> Arrays:
        available = eta["density"][:, None] + np.log(LOGIT.inverse(eta["availability"]) + 1e-300)
        own = {"density": available, "detection": eta["detection"]}
        return {name: self._per_sample(data, each) for name, each in own.items()}

    def expected(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, "sites periods ..."]:
        mean = self.sampling.expected(self.by_sample(eta, data), extras, data)
        return self._by_period(data, mean, np.nan)

    def _chances(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> tuple[Float[np.ndarray, " sites"], Float[np.ndarray, "sites periods bins"]]:
        """The mean superpopulation, and the chance that one of its animals is in each count."""
        surveyed, areas = self._surveyed(data), self._areas(data)
        rate = np.where(surveyed.any(1), LOG.inverse(eta["density"]) * areas, 0)
        one = self.expected({**eta, "density": -np.log(areas)}, extras, data)
        return rate, np.where(surveyed[..., None], one.reshape(*surveyed.shape, -1), 0)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Simulated[DistanceRecords]:
        rate, chances = self._chances(eta, extras, data)
        present = self._per_sample(data, mixtures.draw(rng, rate, extras).astype(int))
        counts = mixtures.split(rng, present, flat(chances)[self._layout(data).position])
        if self.sampling.binned and not data.has_size:
            return Simulated(data.with_counts(counts))
        log_scale = self._per_sample(data, eta["detection"])
        return Simulated(self.sampling.detected(rng, counts.sum(1), log_scale, extras, data))

    def statistics(self) -> dict[str, Statistic]:
        def of_samples(statistic: Statistic) -> Statistic:
            return lambda eta, extras, data: statistic(self.by_sample(eta, data), extras, data)

        own = {name: of_samples(each) for name, each in self.sampling.statistics().items()}
        return own | {"chi-square of site totals": self.chi_square_of_totals}

    def checks(self, fit: Fitted[DistanceRecords]) -> list[Finding]:
        shape = checks.shape_warnings(self.by_sample(fit.eta, fit.data), fit.extras, fit.data)
        findings = superpopulation.trade_off(fit, "density") + fit.overdispersion(self.dispersions)
        return findings + fit.at_any_draw(self.truncation) + shape

    def truncation(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> list[Finding]:
        rate = self._chances(eta, extras, data)[0]
        return superpopulation.runaway(rate, np.nanmax(data.totals), "density", "availability")

    def dispersions(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> list[Dispersion]:
        rate, chances = self._chances(eta, extras, data)
        found, (mean, variance) = chances.sum(2), mixtures.moments(rate, extras)
        each, total = found.sum(1), self._by_period(data, np.nan_to_num(data.totals)).sum(1)
        variance = mean * (found * (1 - found)).sum(1) + variance * each**2
        other = 'mixture="negbin" or ' if self.sampling.mixture == "poisson" else ""
        cure = f"Use {other}(1|site) in density, or more covariates."
        totals = Dispersion.of_totals(total, mean * each, variance, "the sites' counts", cure)
        return [totals._replace(biased=True)]
