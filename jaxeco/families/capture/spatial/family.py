"""Spatial capture-recapture: density, from where in an array of traps each animal was caught."""

import operator
import threading
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxeco.core.about import About, Plot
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
    Mirrored,
    Refinable,
    Simulator,
    Statistic,
    StudyTerm,
)
from jaxeco.core.quantities import Abundance, Latent, Quantity, Response, Simulated
from jaxeco.data.cells import Cells, Column
from jaxeco.data.spatial.masks import Mask
from jaxeco.data.spatial.records import SpatialRecords
from jaxeco.errors import DataError, Finding, warn
from jaxeco.families.capture import responses
from jaxeco.families.capture.profiles import left_out_warnings
from jaxeco.families.capture.spatial import expectations, exposure, maps, simulation, totals
from jaxeco.families.capture.spatial import layout as spatial_layout
from jaxeco.families.capture.spatial import resolution as spatial_resolution
from jaxeco.families.capture.spatial.exposure import Animals, Exposure
from jaxeco.families.capture.spatial.groups import groups_of
from jaxeco.families.capture.spatial.layout import GROUPS, Columns, Layout
from jaxeco.families.capture.spatial.likelihood import Likelihood
from jaxeco.families.capture.spatial.resolution import Resolution
from jaxeco.families.capture.spatial.surfaces import Surfaces
from jaxeco.families.capture.statistics import chi_square
from jaxeco.families.shared import papers
from jaxeco.io.values import check_size
from jaxeco.results.view import FitView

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

    model: Likelihood
    likelihood: str
    # Only the host reads these, so models that differ in them can still share a program.
    columns: Columns = field(compare=False, repr=False)
    covariates: tuple[str, ...] = field(compare=False, repr=False)  # of animals, which make groups
    by: tuple[str, ...] = field(compare=False, repr=False)  # that make the rows of `abundance`
    buffer: float | None = field(compare=False, repr=False)
    spacing: float | None = field(compare=False, repr=False)
    chosen: tuple[str, ...] = field(compare=False, repr=False)  # which of those a fit may change

    units = "animals"
    traits = Traits(starts=1, warmup=200, differenced=True)
    resolution = ("buffer", "spacing")

    def about(self, data: SpatialRecords) -> About:
        lengths = {name: getattr(self, name) for name in self.resolution}
        shown = {
            "detector": self.model.detector,
            "key": self.model.key,
        } | self.model.classes.options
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
            nestings=self.model.classes.nestings(SpatialCapture, numerical=self.resolution),
        )

    def mask(self, data: SpatialRecords) -> Mask:
        return spatial_resolution.mask_of(data.trapping, self.buffer, self.spacing)

    def _layout(self, data: SpatialRecords) -> Layout:
        groups = groups_of(data, self.covariates)[0]
        return spatial_layout.layout_of(data.trapping, groups, self.model.classes, self.columns)

    def _animals(self, data: SpatialRecords) -> Animals:
        stratum = self._layout(data).stratum(groups_of(data, self.covariates)[1], data.season)
        return Animals(stratum, self.model.classes.allowed(data.cells, data.times_caught > 0))

    def _surfaces(self, eta: Arrays, extras: Arrays, data: SpatialRecords) -> Surfaces:
        layout, mask = self._layout(data), self.mask(data)
        return Surfaces(self.model, layout, mask, eta, extras, data, self._animals(data))

    def parts(self, data: SpatialRecords) -> dict[str, Part]:
        layout, start = self._layout(data), spatial_resolution.rough_values(data)
        parts, seasons = {}, np.ones(len(data.trapping.seasons))
        if self.likelihood == "full":
            cells = spatial_layout.density_cells(data.trapping, self.mask(data))
            cells = spatial_layout.narrowed(cells, dict(self.columns)["density"])
            used = np.ones(cells.shape, bool)
            parts["density"] = Part(LOG, cells, used, start["density"], seasons, unit="ha")
        for name, link, unit in (("detection", LOGIT, ""), ("scale", LOG, "m")):
            cells, apart = layout.grids[name], self.model.classes.apart(name)
            first = np.bincount(layout.group, layout.size) if GROUPS in cells.axes else seasons
            used = layout.used[name]
            parts[name] = Part(link, cells, used, start[name], first, apart=apart, unit=unit)
        return parts

    def extras(self, data: SpatialRecords) -> tuple[Extra, ...]:
        shape = (Extra("shape", 5.0, prior=0.5),) if self.model.key == "hazard" else ()
        return *shape, *self.model.classes.extras()

    def observe(self, data: SpatialRecords) -> Observed:
        return exposure.observe(data, self._animals(data), self._layout(data), self.mask(data))

    def loglik(self, eta: Arrays, extras: Arrays, obs: Exposure) -> Float[Array, " animals"]:
        return self.model.logliks(eta, extras, obs)[0]

    def study_loglik(self, eta: Arrays, extras: Arrays, obs: Exposure) -> Float[Array, ""]:
        if self.likelihood == "conditional":
            return jax.lax.lgamma(obs.seen @ obs.season + 1).sum() - obs.log_orders
        log_mean = self.model.log_expected(eta, extras, obs, self.model.totals(eta, extras, obs))
        return (obs.seen * log_mean - jnp.exp(log_mean)).sum() - obs.log_orders

    def _lacks_covariate(self, data: SpatialRecords) -> Bool[np.ndarray, " animals"]:
        return data.animals[list(self.covariates)].isna().any(axis=1).to_numpy(bool)

    def drop(
        self, data: SpatialRecords, part: str, cells: Bool[np.ndarray, "..."]
    ) -> SpatialRecords:
        """An animal goes, or a trap counts as not set. No ground goes, since animals live there."""
        if part == "density":
            return data
        grids, (animal, occasion, trap) = self._layout(data).grids, data.captures
        grid, (groups, group) = grids[part], groups_of(data, self.covariates)
        if GROUPS in grid.axes:
            throughout = (cells == self._layout(data).used[part]).reshape(len(cells), -1).all(1)
            if (gone := throughout & groups.table.isna().any(axis=1).to_numpy()).any():
                return data.without_animals(gone[group] & (group >= 0))
        own = data.trapping.cells.axes
        others = tuple(k for k, axis in enumerate(grid.axes) if axis not in own)
        lacking = np.reshape(cells.any(others), [len(grid.axes.get(axis, [0])) for axis in own])
        lacking = np.broadcast_to(lacking, data.trapping.effort.shape)
        still_set = (data.trapping.effort * ~lacking).sum(1) > 0
        needed = {
            "recapture": ~responses.recapture(data.caught_on)[animal, occasion],
            "caught_last": occasion < lacking.shape[1] - 1,
            "caught_here": still_set[data.season[animal], trap],
        }
        for name in needed.keys() & {axis for each in grids.values() for axis in each.axes}:
            if (lacking[data.season[animal], occasion, trap] & needed[name]).any():
                refuse_to_unmark(part)
        return data.without(lacking)

    def refined(self, eta: Arrays, extras: Arrays, data: SpatialRecords) -> Self | None:
        if not self.chosen or not data.moved:
            return None
        now, buffer, spacing = (
            Resolution(self._surfaces(eta, extras, data)),
            self.buffer,
            self.spacing,
        )
        assert buffer is not None
        assert spacing is not None
        if "buffer" in self.chosen and now.too_narrow(buffer):
            buffer = now.wider_buffer(buffer)
        if "spacing" in self.chosen and (now.coarse or buffer != self.buffer):
            spacing = spatial_resolution.choose_spacing(now.key, now.scales.min(), buffer, data)
        if buffer == self.buffer and spacing >= now.at.mask.spacing:
            return None
        if not spatial_resolution.is_affordable(buffer, spacing, now):
            return None
        return replace(self, buffer=buffer, spacing=spacing)

    def checks(self, fit: Fitted[SpatialRecords]) -> list[Finding]:
        data = fit.data
        said = self.model.classes.checks(fit)
        said += left_out_warnings(self._lacks_covariate(data).sum())
        if data.moved:
            return said + Resolution(self._surfaces(fit.eta, fit.extras, data)).warnings(
                self.buffer
            )
        message = (
            "No animal was caught in two places, so the data identify neither scale nor "
            "density, whatever their standard errors. Take the scale from other studies, with "
            "fixed= or priors=, and give buffer= and spacing= to suit it."
        )
        return [*said, Finding("not_identified", message)]

    def abundance(self, data: SpatialRecords) -> Abundance:
        """Given n, a season or a group with no capture would be 0 with no error, and has no row."""
        classes, layout, observed = self.model.classes, self._layout(data), self.observe(data)
        group, names = groups_of(data, self.covariates)[0].named(classes.others(self.by))
        index, sums = classes.table(names, group[layout.group], apart=classes.among(self.by))
        full = self.likelihood == "full"
        sums = sums * ((observed.shared["seen"] > 0) | full)[:, None]
        rows = totals.by_season((index, sums), data.trapping.seasons, layout.season)
        return totals.account(
            self.model, observed, rows, self.mask(data).area, conditional=not full
        )

    def quantity(self, data: SpatialRecords, name: str, rows: Cells | None) -> Quantity:
        classes, part = self.model.classes, self.parts(data)[name]
        if name not in classes.parts:
            if name == "density" and rows is not None and classes.among(rows.columns):
                warn(
                    "unused_columns",
                    f"newdata: density is of all the classes together, whatever {classes.axis!r} "
                    "is. For that of each, use abundance(density=True).",
                )
            return Quantity.of_part(name, part, rows)
        own = rows or part.cells.over(*list(part.cells.axes)[:-1])
        return classes.quantity(name, part, own, new=rows is not None)

    def at_risk(self, data: SpatialRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        used = 1.0 * self.parts(data)[name].used.ravel()
        if GROUPS not in rows.axes:
            return used
        size = groups_of(data, self.covariates)[0].size
        return used * size.ravel()[rows.positions(GROUPS, "season")]

    def never_added(self, data: SpatialRecords) -> tuple[str, ...]:
        return ("season",)

    def latent_state(self, data: SpatialRecords) -> Latent:
        cells, points = data.cells, self.mask(data).table[["x", "y"]]
        columns = {**cells.columns, **{name: Column(points[name], ("point",)) for name in points}}
        axes = {**cells.axes, "point": pd.MultiIndex.from_frame(points)}
        return Latent(Cells(axes, columns), "centre")

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Exposure, size: int
    ) -> Float[Array, "2 points animals"]:
        here = self.model.centres(eta, extras, obs) * obs.caught
        return jnp.stack([1 - here, here])

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Exposure
    ) -> Bool[Array, "points animals"]:
        below = self.model.centres(eta, extras, obs).cumsum(0)
        point = (below < below[-1] * jax.random.uniform(key, below.shape[1:])).sum(0)
        return (jnp.arange(len(below))[:, None] == point) & obs.caught

    def _map(
        self, fit: FitView[SpatialRecords], ax: Any, *, season: Any = None, animal: Any = None
    ) -> None:
        """One animal's centre; or those of all, caught or not, averaged over the seasons."""
        data, mask = fit.data, self.mask(fit.data)
        seasons = np.arange(len(data.trapping.seasons))
        if season is not None:
            seasons = seasons[[maps.position("season", season, data.trapping.seasons)]]
        rows = np.flatnonzero(np.isin(data.season, seasons))
        chances = fit.latent()["estimate"].to_numpy().reshape(len(data.season), -1)
        if animal is not None:
            names = data.animals["animal"].take(rows)
            rows = rows[names == names.iloc[maps.position("animal", animal, names)]]
            values, what = chances[rows].mean(0), "chance of its centre, per ha"
        else:
            points, missed = fit.points.thinned(_MAPPED_DRAWS), []
            for i in range(len(points.values)):
                at = self._surfaces(*fit.spec.arguments(points.at(i)), data)
                centres = at.centres if self.likelihood == "full" else at.scaled
                own = (centres * (1 - at.caught))[np.isin(at.layout.season, seasons)]
                missed.append(own.sum((0, 1)) / len(seasons))
            values = chances[rows].sum(0) / len(seasons) + np.mean(missed, 0)
            what = "activity centres per ha, caught or not"
        traps = data.trapping.xy[data.trapping.effort[seasons].any((0, 1))]
        maps.draw_map(ax, mask, values / mask.cell_area, what, traps)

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
        kind = np.frombuffer(f"{self.model.detector} {self.likelihood}".encode(), np.uint8)
        classes = self.model.classes.fingerprint(data.cells)
        return [data.captures, data.season, data.lost, data.trapping.effort > 0, kind, *classes]

    def expected(
        self, eta: Arrays, extras: Arrays, data: SpatialRecords
    ) -> Float[np.ndarray, "animals occasions traps"]:
        """The mean captures of an animal that is caught at all, wherever its centre is."""
        if self.model.by_trap:
            raise DataError(
                "fitted: with caught_here, the mean captures have no closed form. Use residuals(), "
                "or average over simulate()."
            )
        return expectations.by_animal(self._surfaces(eta, extras, data))

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SpatialRecords
    ) -> Simulated[SpatialRecords]:
        at = self._surfaces(eta, extras, data)
        counts = at.seen.astype(int) if self.likelihood == "conditional" else None
        return simulation.draw(rng, at, counts, self.covariates)

    def compared(
        self, eta: Arrays, extras: Arrays, data: SpatialRecords
    ) -> tuple[np.ndarray, np.ndarray]:
        return expectations.Checks(self._surfaces(eta, extras, data)).by_trap()

    def statistics(self) -> dict[str, Statistic[SpatialRecords]]:
        latest = threading.local()

        def checks(eta: Arrays, extras: Arrays, data: SpatialRecords) -> expectations.Checks:
            """Each statistic is asked in turn about the same arguments."""
            given = getattr(latest, "given", (None,) * 3)
            if not all(map(operator.is_, given, (eta, extras, data))):
                latest.checks = expectations.Checks(self._surfaces(eta, extras, data))
                latest.given = eta, extras, data
            return latest.checks

        def by_trap(eta: Arrays, extras: Arrays, data: SpatialRecords) -> float:
            observed, expected = checks(eta, extras, data).by_trap()
            return float(((observed - expected) ** 2 / np.maximum(expected, 1e-9)).sum())

        return {
            "chi-square": by_trap,
            "capture frequencies": lambda *at: chi_square(*checks(*at).frequencies()),
            "movements": lambda *at: chi_square(*checks(*at).movements()),
        }


@dataclass(frozen=True)
class OrderedSpatialCapture(SpatialCapture, Mirrored):
    """With hidden classes that could otherwise swap their labels."""

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        """If both parts differ, a search may make for the maximum whose labels are swapped."""
        return SpatialCapture.traits._replace(starts=1 if len(self.model.classes.parts) == 1 else 7)

    @property
    def differs_otherwise(self) -> bool:
        return len(self.model.classes.parts) > 1

    def orientation(self, eta: Arrays, obs: Exposure) -> Float[Array, " animals"]:
        return jnp.broadcast_to(self.model.classes.order(eta), obs.caught.shape)
