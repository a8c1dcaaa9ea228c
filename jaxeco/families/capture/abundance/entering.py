"""What the models of whole capture histories in an open population have in common."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.family import Traits
from jaxeco.core.links import LOGIT, Link
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.quantities import Simulated
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells
from jaxeco.families.capture import groups, lives, periods
from jaxeco.families.capture import profiles as host
from jaxeco.families.capture.abundance.arrays import WholeHistories
from jaxeco.families.capture.periods import host_chance
from jaxeco.families.capture.profiles import Profiles, profiles_of
from jaxeco.families.capture.spans import Spans, animals_in
from jaxeco.kernels import cjs, closed_capture, dynamic_occupancy, entry
from jaxeco.kernels.numerics import safe_log


class Unmarked(NamedTuple):
    """What the animals of each profile share."""

    survival: Float[Array, "intervals profiles"]
    waiting: Float[Array, "periods profiles"]  # present, and not caught in any earlier period
    caught: Float[Array, " profiles"]  # ever


@dataclass(frozen=True)
class Entering(lives.Tabulated):
    """L_i = P(first caught when it was) P(the rest, as in CJS) / P(ever caught).

    Every part lies on a grid of its own, whose first axis is the profiles.
    """

    # Only the host reads these, so models that differ in them still share a program.
    columns: tuple[str, ...] = field(compare=False, repr=False)

    traits = Traits(starts=5)
    table_names = ("first captures", "m-array")

    @abstractmethod
    def _entries(self, eta: Arrays, intervals: Any) -> Any:
        """Profiles x periods: those present at first, and each interval's surviving entrants."""

    def _profiles(self, data: CaptureRecords) -> Profiles:
        return profiles_of(data, self.columns)

    def _cells(self, data: CaptureRecords, part: str) -> Cells:
        """A part's grid for all the animals. Entry belongs to its interval's end."""
        if part == "detection":
            return periods.cells_of(data)
        cells = periods.pooled(data).cells
        return cells.take("occasion", np.arange(cells.shape[1] - 1) + (part == "entry"))

    def _parts(self, data: CaptureRecords, name: str, link: Link, centre: float) -> dict[str, Part]:
        """Survival, detection, and the part that says how animals enter."""
        profiles, intervals = self._profiles(data), data.intervals[data.intervals > 0]
        cells = {
            each: self._cells(data, each).take("animal", profiles.first)
            for each in ("survival", "detection", name)
        }
        always = np.broadcast_to(profiles.trapped.any(1, keepdims=True), cells["survival"].shape)
        parts = {
            "survival": periods.survival_part(cells["survival"], always, intervals),
            "detection": Part(LOGIT, cells["detection"], profiles.trapped),
            name: Part(link, cells[name], always, centre, multinomial=name == "entry"),
        }
        weights = np.maximum(profiles.seen, 1e-9)
        return {name: part._replace(own_weights=weights) for name, part in parts.items()}

    def _looked_for(self, data: CaptureRecords) -> Bool[np.ndarray, "animals occasions"]:
        return host.at_risk(data)

    def _arrays(self, data: CaptureRecords) -> WholeHistories:
        return WholeHistories.of(data, self._profiles(data), self._looked_for(data))

    def observe(self, data: CaptureRecords) -> Observed:
        return Observed.of(self._arrays(data), data.freq)

    def at_risk(self, data: CaptureRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        """The animals that were caught at all, whether or not they had entered by then."""
        return animals_in(
            data, rows, host.at_risk(data) if name == "detection" else host.caught(data)
        )

    def _unmarked(self, eta: Arrays, obs: WholeHistories) -> Unmarked:
        log_missed = closed_capture.log_history(eta["detection"].T[obs.layout], obs.never)
        survival = jnp.exp(periods.log_survival(eta["survival"], obs.intervals)).T
        entries = self._entries(eta, obs.intervals).T
        waiting = entry.present(entries, survival * jnp.exp(log_missed[:-1]))
        return Unmarked(survival, waiting, (waiting * -jnp.expm1(log_missed)).sum(0))

    def loglik(self, eta: Arrays, extras: Arrays, obs: WholeHistories) -> Float[Array, " animals"]:
        shared, profile, first = self._unmarked(eta, obs), obs.profile, obs.first
        records = closed_capture.log_history(eta["detection"].T[obs.layout][..., profile], obs.sign)
        seen = (obs.sign > 0).any(0)
        chain = cjs.chain(shared.survival[:, profile], jnp.exp(records), seen, first, obs.last)
        # A population that shrinks faster than its animals die can run out of unmarked ones.
        possible = (shared.waiting >= 0).all(0) & (shared.caught > 0)
        share = jnp.where(possible, shared.waiting / jnp.where(possible, shared.caught, 1), 0)
        marking = jnp.arange(len(records))[:, None] == first
        start = jnp.where(marking, safe_log(share)[:, profile] + records, 0).sum(0)
        return start + dynamic_occupancy.loglik(chain)

    def drop(self, data: CaptureRecords, part: str, cells: np.ndarray) -> CaptureRecords:
        """Only an occasion that lacks a covariate of detection for every animal can go."""
        everyone = np.asarray(cells.all(0, keepdims=True)).repeat(len(data.freq), 0)
        return data.without(everyone) if part == "detection" else data

    def _population(
        self, eta: Arrays, data: CaptureRecords
    ) -> tuple[lives.Population, Float[np.ndarray, "animals periods"]]:
        """Each row's chances, and its like's chance of a first capture in each period."""
        profiles, intervals = self._profiles(data), data.intervals[data.intervals > 0]
        eta = {name: np.nan_to_num(each[profiles.of]) for name, each in eta.items()}
        capture = host_chance(eta["detection"]) * ~np.isnan(data.codes)
        survival = np.exp(periods.log_survival(eta["survival"], intervals))
        rates = lives.Population.of(data, np.stack([capture, capture], -1), survival)
        waiting, caught = self._entries(eta, intervals), rates.caught
        for t in range(len(intervals)):
            waiting[:, t + 1] += waiting[:, t] * (1 - caught[:, t]) * survival[:, t]
        return rates, np.maximum(waiting, 0) * caught

    def expected(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Float[np.ndarray, "animals occasions"]:
        """The chance of a capture on each occasion, for an animal that is caught at all."""
        rates, first = self._population(eta, data)
        first = first / np.maximum(first.sum(1, keepdims=True), 1e-300)
        given = (rates.marked_in(t).expected()[0] for t in range(first.shape[1]))
        return np.einsum("nt,tnk->nk", first, list(given))

    def _caught(
        self, rng: np.random.Generator, chance: np.ndarray, extras: Arrays, data: CaptureRecords
    ) -> Int[np.ndarray, " animals"]:
        """The row of each animal that a simulation catches, given each row's chance of that."""
        return lives.each_animal(rng, data)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Simulated[CaptureRecords]:
        rates, first = self._population(eta, data)
        source = self._caught(rng, first.sum(1), extras, data)
        reached = first[source].cumsum(1)
        when = (reached < rng.random((len(source), 1)) * reached[:, -1:]).sum(1)
        drawn = rates.draw(rng, source, when, host.loss_rates(data))
        return lives.as_captures(data, drawn, self._profiles(data).first)

    def tables(self, eta: Arrays, data: CaptureRecords) -> list[lives.Table]:
        (rates, first), pooled = self._population(eta, data), periods.pooled(data)
        group = groups.for_checks(data, self.columns)
        weights = np.eye(group.max() + 1)[group].T * data.freq * host.caught(data)
        first = first / np.maximum(first.sum(1, keepdims=True), 1e-300)
        new = weights @ Spans.of(pooled).marking, weights @ first
        return [new, rates.m_array(pooled, group)]
