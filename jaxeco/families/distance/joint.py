"""Distance sampling from lines or points: the joint likelihood of counts and distances."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxeco.core.about import About, Nestings
from jaxeco.core.fitted import Dispersion, Fitted
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import CompoundCounts, LatentStates, Statistic
from jaxeco.core.quantities import Latent, Quantity, Response, Simulated, Switch
from jaxeco.data.cells import Cells
from jaxeco.data.transects.records import METRES, SQUARE_METRES, DistanceRecords
from jaxeco.errors import DataError, Finding
from jaxeco.families.distance import arrays, checks
from jaxeco.families.distance.arrays import Distances
from jaxeco.families.distance.base import DistanceFamily
from jaxeco.families.shared import mixtures, papers
from jaxeco.families.shared.means import MeanSimulator
from jaxeco.kernels import distance as kernel
from jaxeco.kernels.multinomial import missed
from jaxeco.kernels.numerics import times_log
from jaxeco.runtime.hosts import gather_for

_UNDERSTATED = 1.1  # how much too small a standard error may be without a warning


@dataclass(frozen=True)
class DistanceSampling(
    DistanceFamily,
    MeanSimulator[DistanceRecords],
    LatentStates[DistanceRecords],
    CompoundCounts[DistanceRecords],
):
    key: str  # or "either", in which a shape of 0 is the half-normal
    counted: str
    power: int
    binned: bool
    room: int  # for the exact distances under the hazard rate
    # Only `observe` reads the formula, so models that differ in it still share a program.
    formula: str | None = field(compare=False, repr=False)
    # Random effects: "none"; "own", if each sample has one in density; or else "shared".
    effects: str = field(default="none", compare=False, repr=False)
    mixture: str = "poisson"

    units = "samples"
    of_counts = ("density", "dispersion", "power")

    def about(self, data: DistanceRecords) -> About:
        key = "half-normal or hazard" if self.key == "either" else self.key
        mixture = {} if self.mixture == "poisson" else {"mixture": self.mixture}
        about = About(
            "Distance sampling",
            "Animals on the line or point are always detected, and fewer are with distance. The "
            "distances show what share was missed, and the counts then give the density.",
            (papers.DISTANCE, papers.DISTANCE_COUNTS),
            options={"key": key, "response": self.counted, **mixture},
            nestings=Nestings(options={"mixture": [None]}),
        )
        grouped = self.counted == "detections" and data.has_size
        return self._in_units(about, data, "groups " if grouped else "")

    def parts(self, data: DistanceRecords) -> dict[str, Part]:
        """The centres are rough estimates in the data's own units."""
        left, width, power = data.left, data.truncation, self.power
        scale = arrays.rough_scale(data)
        edge = min(math.hypot(left, 1.4 * scale), width)
        share = (edge**power - left**power) / (width**power - left**power)
        area = share * (data.area[data.surveyed].sum() or 1)
        density = (np.nansum(self._counts(data)) + 0.5) / area
        samples = LOG, data.cells, data.surveyed
        return {
            "density": Part(*samples, math.log(density), unit=data.area_unit),
            "detection": Part(*samples, math.log(scale), unit=data.distance_unit),
        }

    def extras(self, data: DistanceRecords) -> tuple[Extra, ...]:
        shape = [Extra("shape", 3.0, prior=1.0)] if self.key != "half-normal" else []
        return (*shape, *mixtures.OF_COUNTS[self.mixture])

    def switches(self) -> tuple[Self, tuple[Switch, ...]]:
        if self.key == "half-normal":
            return self, ()
        return replace(self, key="either"), (Switch("key", "shape", "half-normal", "hazard"),)

    def observe(self, data: DistanceRecords) -> Observed:
        from scipy.special import gammaln

        width, detections, counted = data.truncation, np.nan_to_num(data.totals), self._totals(data)
        obs = Distances(
            data.surveyed,
            np.array(math.log(width)),
            counted=counted,
            detections=detections,
            log_area=np.log(data.effort) + arrays.log_reach(data),
            **({} if self.formula is None else arrays.distinct_scales(data, self.formula)),
        )
        if data.counts is not None and data.cutpoints is not None:
            obs = obs._replace(
                bins=(bins := np.nan_to_num(data.counts)), edges=data.cutpoints / width
            )
            constant = gammaln(detections + 1) - gammaln(bins + 1).sum(1)
        else:
            constant = arrays.per_sample(data, arrays.log_slopes(data))
            obs = obs._replace(left=np.array(data.left / width) if data.left > 0 else None)
            if self.key != "hazard":
                squares = arrays.per_sample(data, (data.distance / width) ** 2)
                obs = obs._replace(log_root_squares=np.log(np.maximum(squares, 1e-300)) / 2)
            if self.key != "half-normal":
                obs = obs._replace(**arrays.ragged_distances(data, self.room))
        if self.mixture == "tweedie":
            distinct = mixtures.Distinct.of(counted, gather_for(data))
            return Observed.of(obs._replace(constant=constant, **distinct._asdict()))
        return Observed.of(obs._replace(constant=constant - gammaln(counted + 1)))

    def _totals(self, data: DistanceRecords) -> Float[np.ndarray, " samples"]:
        """Each sample's count, and 0 where it was not surveyed."""
        return np.nan_to_num(self._counts(data)).reshape(len(data.surveyed), -1).sum(1)

    def _under_key(self, function: Callable[[kernel.Shape], Any], extras: Arrays) -> Any:
        """`function(shape)`, where a shape of None is the half-normal."""
        if self.key != "either":
            return function(extras.get("shape"))
        # Batched, both branches run, so the hazard rate must be harmless when it is not chosen.
        shape = extras["shape"]
        safe = jnp.where(shape > 0, shape, 2)
        return jax.lax.cond(shape > 0, function, lambda _: function(None), safe)

    def _log_bands(self, log_scale: Array, shape: kernel.Shape, obs: Distances) -> Array:
        """The effective share of the area in each bin, if there are bins, and last in them all."""
        if not self.binned:
            return kernel.log_integral(log_scale, shape, obs.left, 1.0, self.power)[None]
        edges = obs.edges[:, None]
        bins = kernel.log_integral(log_scale, shape, edges[:-1], edges[1:], self.power)
        return jnp.concatenate([bins, jax.nn.logsumexp(bins, axis=0, keepdims=True)])

    def covered(self, obs: Distances) -> Float[Array, ""]:
        """The share of the area within the truncation that left truncation leaves."""
        left = obs.edges[0] if self.binned else obs.left
        return jnp.ones_like(obs.log_width) if left is None else 1 - left**self.power

    def log_detections(
        self, predictor: Float[Array, " samples"], extras: Arrays, obs: Distances
    ) -> tuple[Float[Array, " samples"], Float[Array, " samples"]]:
        """`log_share` and `log_seen`, as `kernel.loglik` takes them."""
        log_scale = jnp.where(obs.surveyed, predictor - obs.log_width, 0)

        def detection(shape: kernel.Shape) -> tuple[Array, Array]:
            bands = arrays.once_per_scale(lambda x: self._log_bands(x, shape, obs), log_scale, obs)
            if self.binned:
                return bands[-1], times_log(obs.bins, bands[:-1]).sum(0)
            if shape is None:
                # The half-normal sees the distances only through the sum of their squares.
                seen = kernel.log_key(obs.log_root_squares, log_scale, None)
                return bands[0], jnp.where(obs.detections > 0, seen, 0)
            seen = arrays.sum_over_distances(
                lambda y, scale: kernel.log_key(y, scale, shape), log_scale, obs
            )
            return bands[0], seen

        return self._under_key(detection, extras)

    def loglik(self, eta: Arrays, extras: Arrays, obs: Distances) -> Float[Array, " samples"]:
        log_animals = jnp.where(obs.surveyed, eta["density"] + obs.log_area, 0)
        share, seen = self.log_detections(eta["detection"], extras, obs)
        if self.mixture == "tweedie":
            counted = mixtures.Distinct(obs.values, obs.position)
            loglik = mixtures.tweedie_loglik(counted, log_animals + share, extras)
            loglik += seen - obs.detections * share
        else:
            counts = obs.counted, obs.detections, extras.get("dispersion")
            loglik = kernel.loglik(log_animals, share, seen, *counts)
        return jnp.where(obs.surveyed, loglik + obs.constant, 0)

    def checks(self, fit: Fitted[DistanceRecords]) -> list[Finding]:
        findings, ratio = fit.overdispersion(self.dispersions), self.compound_ratio(fit.data)
        # Only maximum likelihood with no random effect can allow for the groups.
        if ratio > _UNDERSTATED**2 and (self.effects == "shared" or fit.variables is not None):
            message = (
                'response="individuals" counts animals as independent, but they came in groups, so '
                f"standard errors of density and detection can be {ratio**0.5:.1f} times too "
                "small, and AIC favours large models. Use (1|sample) in density, or mle() with no "
                "random effect, which allows for the groups."
            )
            findings.append(Finding("grouped_counts", message))
        if ratio > _UNDERSTATED**2:
            message = (
                "The animals that were missed are drawn as independent, but they come in groups, "
                "so the latent states vary less than they should. Use abundance()."
            )
            findings.append(Finding("grouped_counts", message, "latent"))
        return findings + checks.shape_warnings(fit.eta, fit.extras, fit.data)

    def inverse_chances(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, " detections"]:
        return checks.inverse_chances(eta["detection"][data.sample], extras, data)

    def unit_samples(self, data: DistanceRecords) -> Int[np.ndarray, " samples"]:
        return np.arange(len(data.surveyed))

    @property
    def _mixed(self) -> bool:
        """Whether each sample's density varies by itself, which takes up the groups' variance."""
        return self.effects == "own" or self.mixture != "poisson"

    def compound_ratio(self, data: DistanceRecords) -> float:
        """A count's variance / mean: E size^2 / E size, unless an effect has taken that up."""
        if self.counted == "detections" or self._mixed:
            return 1.0
        squares, sizes = np.sum(
            gather_for(data)([float(data.size @ data.size), float(data.size.sum())]), axis=0
        )
        return squares / sizes if sizes else 1.0

    def compound_means(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, " samples"]:
        mean = self.expected(eta, extras, data).reshape(len(data.surveyed), -1).sum(1)
        return np.where(data.surveyed, mean, 0)

    def dispersions(self, eta: Arrays, extras: Arrays, data: DistanceRecords) -> list[Dispersion]:
        mean, grouping = self.compound_means(eta, extras, data), self.compound_ratio(data)
        variance = (grouping - 1) * mean + mixtures.moments(mean, extras)[1]
        other = 'mixture="negbin", ' if self.mixture == "poisson" else ""
        cure = (
            f'Use mle(se="robust"), {other}or (1|sample) in density. abundance() needs none of '
            "these: it takes its variance from the differences between samples."
        )
        return [
            Dispersion.of_totals(self._totals(data), mean, variance, "the samples' counts", cure)
        ]

    def quantities(self, data: DistanceRecords) -> tuple[str, ...]:
        return "density", "detection", "effective_area", "scale"

    def quantity(self, data: DistanceRecords, name: str, rows: Cells | None) -> Quantity:
        if name in ("density", "scale"):
            part = "density" if name == "density" else "detection"
            return Quantity.of_part(part, self.parts(data)[part], rows)
        cells, left = data.cells if rows is None else rows, data.left / data.truncation

        def log_share(eta: Arrays, extras: Arrays) -> Array:
            log_scale = eta["detection"] - math.log(data.truncation)
            lower = jnp.asarray(left) if left else None
            share = self._under_key(
                lambda shape: kernel.log_integral(log_scale, shape, lower, 1.0, self.power), extras
            )
            return jnp.where(jnp.isnan(log_scale), jnp.nan, share)

        def logit(eta: Arrays, extras: Arrays) -> Array:
            return arrays.logit_of_share(log_share(eta, extras), left, self.power)

        if name == "detection":
            return Quantity(LOGIT, {"detection": cells}, cells.index, logit)
        log_area = np.log(data.effort_in(rows)) + arrays.log_reach(data)
        return Quantity(
            LOG,
            {"detection": cells},
            cells.index,
            lambda eta, extras: log_share(eta, extras) + eta["log_area"],
            given={"log_area": log_area},
            bounds=(0, np.exp(log_area)),
        )

    def latent_state(self, data: DistanceRecords) -> Latent:
        if self.mixture == "tweedie":
            raise DataError(
                "A Tweedie count is no share of a whole number of animals, so there is no latent "
                'state. Use total("density", weights=), or abundance().'
            )
        return Latent(data.cells, "the number in the covered area", None, self._totals(data))

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Distances, size: int
    ) -> Float[Array, "size samples"]:
        """Those that were missed are Poisson; or negative binomial, given the count."""
        log_scale = eta["detection"] - obs.log_width
        share = self._under_key(lambda shape: self._log_bands(log_scale, shape, obs)[-1], extras)
        found = jnp.where(obs.surveyed, jnp.exp(share), 0)
        animals, unseen = jnp.exp(eta["density"] + obs.log_area), self.covered(obs) - found
        means = animals * found, animals * jnp.maximum(unseen, 0)
        return missed(size, obs.counted, *means, *mixtures.of(extras))

    def detected(
        self,
        rng: np.random.Generator,
        counts: Int[np.ndarray, " samples"],
        log_scale: Float[np.ndarray, " samples"],
        extras: Arrays,
        data: DistanceRecords,
        sizes: Float[np.ndarray, " detections"] | None = None,
    ) -> DistanceRecords:
        """So many detections in each sample. By default their sizes are drawn from the data's."""
        sample = np.repeat(np.arange(len(counts)), counts)
        distance = checks.redraw_distances(rng, log_scale[sample], extras, data)
        if sizes is None and data.has_size:
            sizes = rng.choice(data.size if len(data.size) else np.ones(1), len(sample))
        return data.with_detections(sample, distance, sizes)

    def _simulate_tweedie(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> DistanceRecords:
        """The gammas are the groups' sizes. A number of detections is rounded, up or down."""
        mean, arguments = self.compound_means(eta, extras, data), (eta["detection"], extras, data)
        if self.counted == "detections":
            counts = mixtures.draw(rng, mean, extras) + rng.uniform(size=len(mean))
            return self.detected(rng, counts.astype(int), *arguments)
        groups, shape, scale = mixtures.tweedie_groups(rng, mean, extras)
        return self.detected(rng, groups, *arguments, rng.gamma(shape, scale.repeat(groups)))

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Simulated[DistanceRecords]:
        """Groups keep the sizes that the data have, drawn with replacement."""
        if self.mixture == "tweedie":
            return Simulated(self._simulate_tweedie(rng, eta, extras, data))
        if self.mixture == "negbin":
            spread = extras["dispersion"]
            factor = np.maximum(rng.gamma(1 / spread, spread, len(data.surveyed)), 1e-300)
            eta = {**eta, "density": eta["density"] + np.log(factor)}
        if self.binned and not data.has_size:
            mean = np.where(data.surveyed[:, None], self.expected(eta, extras, data), 0)
            return Simulated(data.with_counts(checks.draw_counts(rng, mean, 1e15)))
        sizes = data.size if len(data.size) else np.ones(1)
        # A sample's own effect holds the variance of the groups, which must not be added again.
        apart = self.counted == "individuals" and self._mixed
        per_group = sizes.mean() if self.counted == "individuals" and not apart else 1
        log_density = eta["density"] - math.log(per_group)
        sample, distance = checks.draw_distances(rng, log_density, eta["detection"], extras, data)
        if apart:
            first, size = checks.into_groups(rng, sample, sizes)
            return Simulated(data.with_detections(sample[first], distance[first], size))
        drawn = rng.choice(sizes, len(sample)) if data.has_size else None
        return Simulated(data.with_detections(sample, distance, drawn))

    def _counts(self, data: DistanceRecords) -> Float[np.ndarray, "samples ..."]:
        if self.counted == "detections":
            return data.y
        counts = data.binned(checks.edges_of(data, 1), data.size)
        return counts if self.binned else counts[:, 0]

    def response(self, data: DistanceRecords) -> Response:
        bins = {} if data.cutpoints is None else {"bin": pd.RangeIndex(1, len(data.cutpoints))}
        return Response(self._counts(data), data.cells.crossed(**bins))

    def drop(self, data: DistanceRecords, part: str, cells: np.ndarray) -> DistanceRecords:
        return data.without(cells)

    def fingerprint(self, data: DistanceRecords) -> list[np.ndarray]:
        units = METRES[data.distance_unit], data.area_factor, SQUARE_METRES[data.area_unit]
        design = [np.array([self.power, self.binned, *units]), checks.edges_of(data, 1)]
        order = np.lexsort((data.distance, data.sample))
        distances = np.zeros(0) if self.binned else data.distance[order]
        if self.mixture == "tweedie":  # a density cannot be compared with a probability
            design.append(np.ones(1))
        return [*design, self._counts(data), data.y, distances]

    def expected(
        self, eta: Arrays, extras: Arrays, data: DistanceRecords
    ) -> Float[np.ndarray, "samples ..."]:
        shares = checks.log_bin_shares(eta["detection"], extras, data, checks.edges_of(data, 1))
        log_animals = eta["density"] + np.log(data.effort) + arrays.log_reach(data)
        mean = LOG.inverse(log_animals[:, None] + shares)
        return mean if self.binned else mean[:, 0]

    def statistics(self) -> dict[str, Statistic]:
        """Two of the counts, then those of the distances given the counts."""
        exact = {} if self.binned else {"Cramer-von Mises": checks.cramer_von_mises}
        counts = super().statistics() | {"chi-square": self.chi_square_of_totals}
        return counts | {"binned chi-square": checks.binned_chi_square, **exact}
