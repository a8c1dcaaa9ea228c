"""Spatial capture-recapture: density, from where in an array of traps each animal was caught."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxeco.core.about import About, Nestings, Plot
from jaxeco.core.family import Family, Traits
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.missing import refuse_to_unmark
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import (
    DependentStates,
    EstimatesAbundance,
    LatentStates,
    Refinable,
    Simulator,
    Statistic,
    StudyTerm,
)
from jaxeco.core.quantities import Abundance, Latent, Response, Simulated
from jaxeco.data.cells import Cells, Column
from jaxeco.data.spatial.masks import Mask
from jaxeco.data.spatial.records import SpatialRecords
from jaxeco.errors import Finding
from jaxeco.families.capture.spatial import layout as spatial_layout
from jaxeco.families.capture.spatial import resolution as spatial_resolution
from jaxeco.families.capture.spatial import surfaces
from jaxeco.families.capture.spatial.layout import Columns, Exposure, Layout
from jaxeco.families.capture.spatial.resolution import Resolution
from jaxeco.families.capture.spatial.surfaces import Surfaces
from jaxeco.families.capture.statistics import chi_square
from jaxeco.families.shared import papers
from jaxeco.io.values import check_size
from jaxeco.kernels import spatial_capture as kernel
from jaxeco.results.view import FitView

_CHUNK = 2_000  # hazards held at once for each draw, in `abundance`
_MAPPED_DRAWS = 100


@dataclass(frozen=True)
class SpatialCapture(
    Family[SpatialRecords],
    StudyTerm,
    DependentStates,
    EstimatesAbundance[SpatialRecords],
    LatentStates[SpatialRecords],
    Refinable[SpatialRecords],
    Simulator[SpatialRecords],
):
    """An animal's term is its history's chance, given a capture; the study's is that of n."""

    key: str
    detector: str
    likelihood: str
    # Only the host reads these, so models that differ in them can still share a program.
    columns: Columns = field(compare=False, repr=False)
    buffer: float | None = field(compare=False, repr=False)
    spacing: float | None = field(compare=False, repr=False)
    chosen: tuple[str, ...] = field(compare=False, repr=False)  # which of those a fit may change

    units = "animals"
    traits = Traits(starts=1, warmup=200)
    resolution = ("buffer", "spacing")

    def about(self, data: SpatialRecords) -> About:
        lengths = {name: getattr(self, name) for name in self.resolution}
        shown = {"detector": self.detector, "key": self.key}
        shown |= {"likelihood": self.likelihood} if self.likelihood != "full" else {}
        units = {"density": "density (per ha)", "scale": "scale (m)"}
        return About(
            "Spatial capture",
            "Each animal has a fixed centre of activity, and is caught less often in traps that "
            "are far from it. Recaptures show how far animals range, and so their density.",
            (papers.EFFORD, papers.SPATIAL),
            options=shown | {name: f"{x:g} m" for name, x in lengths.items() if x is not None},
            quantities=units | {"detection": "detection at 0 m"},
            plots={"latent": Plot(self._map, "What was not observed, estimated from the data.")},
            nestings=Nestings(numerical=self.resolution),
        )

    def mask(self, data: SpatialRecords) -> Mask:
        return spatial_resolution.mask_of(data.trapping, self.buffer, self.spacing)

    def _layout(self, data: SpatialRecords) -> Layout:
        return spatial_layout.layout_of(data.trapping, self.columns)

    def _surfaces(self, eta: Arrays, extras: Arrays, data: SpatialRecords) -> Surfaces:
        return Surfaces.at(self.key, self._layout(data), self.mask(data), eta, extras, data)

    def parts(self, data: SpatialRecords) -> dict[str, Part]:
        layout, start = self._layout(data), spatial_resolution.rough_values(data)
        parts, seasons = {}, np.ones(len(data.trapping.seasons))
        if self.likelihood == "full":
            cells = spatial_layout.density_cells(data.trapping, self.mask(data))
            cells = spatial_layout.narrowed(cells, dict(self.columns)["density"])
            used = np.ones(cells.shape, bool)
            parts["density"] = Part(LOG, cells, used, start["density"], seasons)
        for name, link in (("detection", LOGIT), ("scale", LOG)):
            parts[name] = Part(link, layout.grids[name], layout.used[name], start[name], seasons)
        return parts

    def extras(self, data: SpatialRecords) -> tuple[Extra, ...]:
        return (Extra("shape", 5.0, prior=0.5),) if self.key == "hazard" else ()

    def observe(self, data: SpatialRecords) -> Observed:
        return spatial_layout.observe(data, self._layout(data), self.mask(data))

    def loglik(self, eta: Arrays, extras: Arrays, obs: Exposure) -> Float[Array, " animals"]:
        return spatial_layout.logliks(self.key, self.detector, eta, extras, obs)[0]

    def study_loglik(self, eta: Arrays, extras: Arrays, obs: Exposure) -> Float[Array, ""]:
        if self.likelihood == "conditional":
            return jax.lax.lgamma(obs.seen + 1).sum() - obs.log_orders
        rate = spatial_layout.hazards(self.key, eta, extras, obs)[0]
        log_mean = spatial_layout.log_expected(rate, spatial_layout.log_weights(eta, obs), obs)
        return (obs.seen * log_mean - jnp.exp(log_mean)).sum() - obs.log_orders

    def drop(
        self, data: SpatialRecords, part: str, cells: Bool[np.ndarray, "..."]
    ) -> SpatialRecords:
        """A trap counts as not set. No ground is dropped, since animals still live there."""
        if part == "density":
            return data
        whole = spatial_layout.detection_cells(data.trapping)
        lacking = cells.ravel()[whole.positions(*self._layout(data).grids[part].axes)]
        lacking, (animal, occasion, trap) = lacking.reshape(whole.shape).any(3), data.captures
        first = lacking[data.season[animal], occasion, trap] & ~data.marked[animal, occasion]
        if first.any() and "recapture" in (x.casefold() for _, read in self.columns for x in read):
            refuse_to_unmark(part)
        return data.without(lacking)

    def _resolution(self, eta: Arrays, extras: Arrays, data: SpatialRecords) -> Resolution:
        return Resolution(self.key, self._surfaces(eta, extras, data), eta, extras, data)

    def refined(self, eta: Arrays, extras: Arrays, data: SpatialRecords) -> Self | None:
        if not self.chosen or not data.moved:
            return None
        now, buffer, spacing = self._resolution(eta, extras, data), self.buffer, self.spacing
        assert buffer is not None
        assert spacing is not None
        if "buffer" in self.chosen and now.too_narrow(buffer):
            buffer = now.wider_buffer(buffer)
        if "spacing" in self.chosen and (now.coarse or buffer != self.buffer):
            spacing = spatial_resolution.choose_spacing(self.key, now.scales.min(), buffer, data)
        if buffer == self.buffer and spacing >= now.at.mask.spacing:
            return None
        if not spatial_resolution.is_affordable(buffer, spacing, now):
            return None
        return replace(self, buffer=buffer, spacing=spacing)

    def checks(self, fit: Fitted[SpatialRecords]) -> list[Finding]:
        if fit.data.moved:
            return self._resolution(fit.eta, fit.extras, fit.data).warnings(self.buffer)
        return [
            Finding(
                "not_identified",
                "No animal was caught in two places, so the data identify neither scale nor "
                "density, whatever their standard errors. Take the scale from other studies, with "
                "fixed= or priors=, and give buffer= and spacing= to suit it.",
            )
        ]

    def abundance(self, data: SpatialRecords) -> Abundance:
        """The centres in the mask. Those of the animals missed are a thinned Poisson process."""
        mask, seen = self.mask(data), data.seen
        obs = spatial_layout.shared_arrays(data.trapping, self._layout(data), mask)
        settings, points = obs.distance.shape
        size = max(_CHUNK // settings, 1)
        chunks = np.arange(-(-points // size) * size).reshape(-1, size)

        def missed(eta: Arrays, extras: Arrays, every: bool = False) -> tuple[Array, Array]:
            """With `every`, the centres that are expected, as if no animal had been seen."""

            def add(sums: Array, chunk: Any) -> tuple[Array, None]:
                at = jnp.minimum(chunk, points - 1)
                some = obs._replace(distance=jnp.asarray(obs.distance)[:, at])
                own = {x: y[:, at] if x == "density" and y.ndim == 2 else y for x, y in eta.items()}
                centres = jnp.exp(spatial_layout.log_weights(own, some)) * (chunk < points)
                rate = spatial_layout.hazards(self.key, eta, extras, some)[0]
                caught = kernel.chance_caught(rate, obs.effort, obs.unmarked)
                return sums + (centres * jnp.stack([caught, 1 - caught])).sum(-1), None

            caught, rest = jax.lax.scan(add, jnp.zeros((2, len(seen))), chunks)[0]
            mean = caught + rest if every else rest
            if self.likelihood == "full":
                return mean, 0 * mean if every else mean
            # Each animal caught stands for 1 / p in the mask (Horvitz-Thompson).
            return seen * mean / caught, seen * mean * (caught + rest) / caught**2

        # Seasons are never added up. A season with no capture would be 0, with no error.
        shown, names = (seen > 0) | (self.likelihood == "full"), data.trapping.seasons
        index = pd.Index(names[shown] if len(names) > 1 else ["Total"], object, name="season")
        group, sums = np.arange(len(seen)), np.eye(len(seen))[shown]
        expected = functools.partial(missed, every=True)
        density = Abundance(index, 0 * seen, expected, group, sums / mask.area)
        return Abundance(index, seen, missed, group, sums, density=density)

    def at_risk(self, data: SpatialRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        return 1.0 * self.parts(data)[name].used.ravel()

    def never_added(self, data: SpatialRecords) -> tuple[str, ...]:
        return ("season",)

    def latent_state(self, data: SpatialRecords) -> Latent:
        cells, points = data.cells, self.mask(data).table[["x", "y"]]
        columns = {**cells.columns, **{name: Column(points[name], ("point",)) for name in points}}
        axes = {**cells.axes, "point": pd.MultiIndex.from_frame(points)}
        return Latent(Cells(axes, columns), "centre")

    def _centres(
        self, eta: Arrays, extras: Arrays, obs: Exposure
    ) -> Float[Array, "points animals"]:
        hazard = spatial_layout.hazards(self.key, eta, extras, obs)
        log_weight = spatial_layout.log_weights(eta, obs)
        terms = spatial_layout.log_terms(self.detector, hazard, log_weight, obs)
        scaled = kernel.centres(obs.tallies, terms)[0].T
        return scaled / scaled.sum(0)

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Exposure, size: int
    ) -> Float[Array, "2 points animals"]:
        here = self._centres(eta, extras, obs) * obs.caught
        return jnp.stack([1 - here, here])

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Exposure
    ) -> Bool[Array, "points animals"]:
        below = self._centres(eta, extras, obs).cumsum(0)
        point = (below < below[-1] * jax.random.uniform(key, below.shape[1:])).sum(0)
        return (jnp.arange(len(below))[:, None] == point) & obs.caught

    def _map(
        self, fit: FitView[SpatialRecords], ax: Any, *, season: Any = None, animal: Any = None
    ) -> None:
        """One animal's centre; or those of all, caught or not, averaged over the seasons."""
        data, mask = fit.data, self.mask(fit.data)
        seasons = np.arange(len(data.trapping.seasons))
        if season is not None:
            seasons = seasons[[surfaces.position("season", season, data.trapping.seasons)]]
        rows = np.flatnonzero(np.isin(data.season, seasons))
        chances = fit.latent()["estimate"].to_numpy().reshape(len(data.season), -1)
        if animal is not None:
            names = data.animals["animal"].take(rows)
            rows = rows[names == names.iloc[surfaces.position("animal", animal, names)]]
            values, what = chances[rows].mean(0), "chance of its centre, per ha"
        else:
            points, missed = fit.points.thinned(_MAPPED_DRAWS), []
            for i in range(len(points.values)):
                at = self._surfaces(*fit.spec.arguments(points.at(i)), data)
                centres = at.centres if self.likelihood == "full" else at.scaled(data)
                missed.append((centres * (1 - at.caught))[seasons].mean(0))
            values = chances[rows].sum(0) / len(seasons) + np.mean(missed, 0)
            what = "activity centres per ha, caught or not"
        traps = data.trapping.xy[data.trapping.effort[seasons].any((0, 1))]
        surfaces.draw_map(ax, mask, values / mask.cell_area, what, traps)

    def response(self, data: SpatialRecords) -> Response:
        trapping = data.trapping
        shape = len(data.season), *trapping.effort.shape[1:]
        check_size(shape, "The table of animals, occasions and traps", "Pool the occasions.")
        counts = np.where(data.at_risk[..., None] & (trapping.effort > 0)[data.season], 0.0, np.nan)
        np.add.at(counts, tuple(data.captures), 1)
        axes = {name: trapping.cells.axes[name] for name in ("occasion", "trap")}
        return Response(counts, data.cells.crossed(**axes))

    def sample_size(self, data: SpatialRecords) -> float:
        """The animals caught, as in secr."""
        return float(data.seen.sum())

    def fingerprint(self, data: SpatialRecords) -> list[np.ndarray]:
        kind = np.frombuffer(f"{self.detector} {self.likelihood}".encode(), np.uint8)
        return [data.captures, data.season, data.lost, data.trapping.effort > 0, kind]

    def expected(
        self, eta: Arrays, extras: Arrays, data: SpatialRecords
    ) -> Float[np.ndarray, "animals occasions traps"]:
        """The mean captures of an animal that is caught at all, wherever its centre is."""
        total = surfaces.expected_captures(self._surfaces(eta, extras, data), data)
        return (total / np.maximum(data.seen, 1)[:, None, None])[data.season]

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SpatialRecords
    ) -> Simulated[SpatialRecords]:
        at, conditional = self._surfaces(eta, extras, data), self.likelihood == "conditional"
        return Simulated(*surfaces.draw(rng, at, data, conditional=conditional))

    def compared(
        self, eta: Arrays, extras: Arrays, data: SpatialRecords
    ) -> tuple[np.ndarray, np.ndarray]:
        return surfaces.by_trap(self._surfaces(eta, extras, data), data)

    def statistics(self) -> dict[str, Statistic[SpatialRecords]]:
        def by_trap(eta: Arrays, extras: Arrays, data: SpatialRecords) -> float:
            observed, expected = self.compared(eta, extras, data)
            return float(((observed - expected) ** 2 / np.maximum(expected, 1e-9)).sum())

        def pooled(tables: Callable[..., surfaces.Tables]) -> Statistic[SpatialRecords]:
            return lambda eta, extras, data: chi_square(
                *tables(self._surfaces(eta, extras, data), data)
            )

        return {
            "chi-square": by_trap,
            "capture frequencies": pooled(surfaces.frequencies),
            "movements": pooled(surfaces.movements),
        }
