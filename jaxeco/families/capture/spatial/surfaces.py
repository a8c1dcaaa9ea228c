"""A model of spatial captures at one set of values, on the host."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float, Int

from jaxeco.core.parts import Arrays
from jaxeco.data.spatial.masks import Mask
from jaxeco.data.spatial.records import SpatialRecords
from jaxeco.families.capture.spatial.exposure import Animals, Exposure, shared_arrays
from jaxeco.families.capture.spatial.layout import Layout
from jaxeco.families.capture.spatial.likelihood import Likelihood, log_weights
from jaxeco.kernels import spatial_capture as kernel
from jaxeco.runtime.programs import Program

ByCentre = Float[np.ndarray, "strata classes points"]
_AT_ONCE = 8_192  # scattered hazards, so that any number of them needs only one program


@Program
def _rates(key: str, logit: Array, log_scale: Array, shape: Array, distance: Array) -> Array:
    return kernel.hazards(key, logit, log_scale, shape, distance).rate


@dataclass(frozen=True, eq=False)
class Surfaces:
    """A model's numbers at each point of its mask."""

    likelihood: Likelihood
    layout: Layout
    mask: Mask
    eta: Arrays
    extras: Arrays
    data: SpatialRecords
    animals: Animals

    @functools.cached_property
    def _design(self) -> Exposure:
        return shared_arrays(self.data.trapping, self.layout, self.mask)

    @functools.cached_property
    def predictors(self) -> Float[np.ndarray, "2 settings"]:
        """logit g0 and log sigma."""
        return np.array([self.eta[x].ravel()[at] for x, at in self.layout.cell.items()])

    @property
    def shape(self) -> Float[np.ndarray, ""]:
        return np.asarray(self.extras.get("shape", 0.0))

    def _rates(self, settings: Int[np.ndarray, " some"], distance: np.ndarray) -> np.ndarray:
        return _rates.fetch(
            self.likelihood.key, *self.predictors[:, settings], self.shape, distance
        )

    @functools.cached_property
    def _table(self) -> Float[np.ndarray, "settings points"]:
        return self._rates(self.layout.block[0], self._design.distance[self.layout.trap])

    def block_rates(self, block: int) -> Float[np.ndarray, "width points"]:
        if self.layout.whole:
            return self._table
        settings = self.layout.block[block]
        return self._rates(settings, self._design.distance[self.layout.trap[settings]])

    def rates(self, setting: Int[np.ndarray, "*n"], point: Int[np.ndarray, "*#n"]) -> np.ndarray:
        """The hazards of these settings at these points."""
        if self.layout.whole:
            return self._table[setting, point]
        flat = setting.ravel(), self._design.distance[self.layout.trap[setting], point].ravel()
        settings, lengths = (np.pad(x, (0, -len(x) % _AT_ONCE)).reshape(-1, _AT_ONCE) for x in flat)
        rates = [self._rates(x, y[:, None]) for x, y in zip(settings, lengths, strict=True)]
        return np.ravel(rates)[: setting.size].reshape(setting.shape)

    @functools.cached_property
    def totals(self) -> Float[np.ndarray, "rounds+1 points"]:
        """The hazard of all the traps. The last row is for the round -1, which has none set."""
        blocks = [effort @ self.block_rates(k) for k, effort in enumerate(self.layout.effort)]
        return np.vstack([*blocks, np.zeros(len(self.mask.table))])

    @functools.cached_property
    def caught(self) -> ByCentre:
        """The chance of any capture."""
        return -np.expm1(-self._design.unmarked @ self.totals[:-1])

    @property
    def shares(self) -> Float[np.ndarray, " classes"]:
        return self.likelihood.classes.shares(self.extras)

    @functools.cached_property
    def centres(self) -> ByCentre:
        """How many are expected in each cell."""
        by_season = np.exp(log_weights(self.eta, self._design))
        return by_season[self.layout.season, None] * self.shares[:, None]

    @property
    def seen(self) -> Float[np.ndarray, " strata"]:
        stratum = self.animals.stratum[self.data.times_caught > 0]
        return 1.0 * np.bincount(stratum, minlength=len(self.layout.season))

    @functools.cached_property
    def scaled(self) -> ByCentre:
        """The centres in each cell, given the number of animals caught."""
        expected = (self.centres * self.caught).sum((1, 2))
        return self.centres * (self.seen / np.maximum(expected, 1e-300))[:, None, None]

    @functools.cached_property
    def loss_rate(self) -> float:
        return float(self.data.lost.sum() / max(self.data.caught_on.sum(), 1))
