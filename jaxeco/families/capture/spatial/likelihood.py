"""The likelihood of spatial captures, put together from the kernel's terms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxeco.core.parts import Arrays
from jaxeco.effects.effect import array_module
from jaxeco.families.capture.classes import Classes
from jaxeco.families.capture.spatial.exposure import Exposure
from jaxeco.kernels import sparse
from jaxeco.kernels import spatial_capture as kernel
from jaxeco.kernels.classes import log_mixture
from jaxeco.kernels.spatial_capture import Hazards

Totals = Float[Array, "rounds points"]


def log_weights(eta: Arrays, obs: Exposure) -> Float[Any, "seasons points"]:
    """The log of the centres expected in each cell; with no density, at one animal a hectare."""
    seasons, points = obs.season.shape[1], obs.distance.shape[1]
    log_density = eta["density"].reshape(seasons, -1) if "density" in eta else 0
    xp = array_module(log_density, obs.log_area)
    return xp.broadcast_to(log_density + obs.log_area, (seasons, points))


class Likelihood(NamedTuple):
    """The options that a program depends on."""

    key: str
    detector: str
    classes: Classes
    by_trap: bool  # whether it matters which traps have caught an animal

    def _hazards(
        self, eta: Arrays, extras: Arrays, obs: Exposure, settings: Int[Array, " some"] | None
    ) -> Hazards:
        logit, log_scale, trap = (
            each if settings is None else jnp.asarray(each)[settings]
            for each in (obs.detection_cell, obs.scale_cell, obs.trap)
        )
        logit, log_scale = jnp.ravel(eta["detection"])[logit], jnp.ravel(eta["scale"])[log_scale]
        distance = jnp.asarray(obs.distance)[trap]
        return kernel.hazards(self.key, logit, log_scale, extras.get("shape", 0.0), distance)

    def totals(self, eta: Arrays, extras: Arrays, obs: Exposure) -> Totals:
        """The hazard of all the traps. Only one block's hazards are ever held."""
        if obs.block is None:
            return obs.effort[0] @ self._hazards(eta, extras, obs, None).rate

        @jax.checkpoint
        def of_block(block: tuple[Array, Array]) -> Array:
            return block[1] @ self._hazards(eta, extras, obs, block[0]).rate

        return jax.lax.map(of_block, (obs.block, obs.effort)).reshape(-1, obs.distance.shape[1])

    def _log_joint(
        self, eta: Arrays, extras: Arrays, obs: Exposure
    ) -> tuple[Float[Array, "classes animals points"], Totals]:
        """log(weight P(history | centre, class)), less each animal's constant."""
        hazards = self._hazards(eta, extras, obs, obs.pair_setting)
        shared = obs.block is None and obs.pair_setting is None
        total = rounds = obs.effort[0] @ hazards.rate if shared else self.totals(eta, extras, obs)
        if obs.own_columns is not None:
            both = jnp.concatenate([total, hazards.rate])
            rounds = sparse.product(obs.own_columns, obs.own_values, both)
        terms = kernel.capture_terms(self.detector, hazards, obs.pair_effort, rounds, self.by_trap)
        tallies, columns, values = (
            each.reshape(len(each), -1) for each in (obs.tallies, obs.columns, obs.values)
        )
        logs = kernel.log_joint(tallies, log_weights(eta, obs), total, (columns, values), terms)
        return logs.reshape(*obs.allowed.shape, -1), total

    def by_class(
        self, eta: Arrays, extras: Arrays, obs: Exposure
    ) -> Float[Array, "classes animals"]:
        """log sum_points weight P(history | centre, class), less each animal's constant."""
        return kernel.log_total(self._log_joint(eta, extras, obs)[0])

    def centres(self, eta: Arrays, extras: Arrays, obs: Exposure) -> Float[Array, "points animals"]:
        """P(centre | history)."""
        logs, shares = self._log_joint(eta, extras, obs)[0], self.classes.shares(extras)
        logs = jnp.where(obs.allowed[..., None], logs + jnp.log(shares)[:, None, None], -jnp.inf)
        return jax.nn.softmax(logs, (0, 2)).sum(0).T

    def caught_and_missed(
        self, eta: Arrays, extras: Arrays, obs: Exposure, total: Totals
    ) -> Float[Array, "2 strata classes points"]:
        """How many centres of each are expected."""
        weight = obs.season @ jnp.exp(log_weights(eta, obs))
        shares = jnp.asarray(self.classes.shares(extras), total.dtype)
        caught = kernel.chance_caught(total, obs.unmarked)
        return jnp.stack([caught, 1 - caught]) * shares[:, None] * weight[:, None]

    def log_expected(
        self, eta: Arrays, extras: Arrays, obs: Exposure, total: Totals
    ) -> Float[Array, " strata"]:
        """The log of the number of animals that are expected to be caught."""
        expected = self.caught_and_missed(eta, extras, obs, total)[0].sum((1, 2))
        return jnp.log(jnp.maximum(expected, jnp.finfo(expected.dtype).tiny ** 0.5))

    def logliks(
        self, eta: Arrays, extras: Arrays, obs: Exposure
    ) -> tuple[Float[Array, " animals"], Float[Array, " strata"]]:
        """Each history's log-probability, given that the animal was caught; and `log_expected`."""
        logs, total = self._log_joint(eta, extras, obs)
        expected = self.log_expected(eta, extras, obs, total)
        mixed = log_mixture(kernel.log_total(logs), self.classes.shares(extras), obs.allowed)
        return jnp.where(obs.caught, mixed + obs.constant - expected[obs.stratum], 0), expected
