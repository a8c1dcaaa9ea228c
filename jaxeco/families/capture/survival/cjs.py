"""Cormack-Jolly-Seber: apparent survival from the recaptures of marked animals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxeco.core.about import About
from jaxeco.core.family import Traits
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.quantities import Latent
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.errors import DataError, listing
from jaxeco.families.capture.periods import host_survival, survival_in_words
from jaxeco.families.capture.spans import Spans, with_age
from jaxeco.families.capture.survival import recaptures
from jaxeco.families.capture.survival.plots import PLOTS
from jaxeco.families.capture.survival.recaptures import CaptureRecapture, MArrays, Recaptures
from jaxeco.families.shared import papers
from jaxeco.families.shared.chain import HiddenMarkov
from jaxeco.families.shared.detections import outcome
from jaxeco.families.shared.registry import constructor
from jaxeco.kernels import cjs as kernel
from jaxeco.kernels import dynamic_occupancy as two_states
from jaxeco.kernels import hmm
from jaxeco.model import Model


@dataclass(frozen=True)
class CormackJollySeber(CaptureRecapture):
    traits = Traits(starts=5)

    def about(self, data: CaptureRecords) -> About:
        return About(
            "Cormack-Jolly-Seber",
            "A marked animal may survive from each occasion to the next, and if alive may be "
            "seen. Survival is apparent: leaving the area for good counts as death.",
            (papers.SURVIVAL,),
            quantities=survival_in_words(data),
            plots=PLOTS,
        )

    def parts(self, data: CaptureRecords) -> dict[str, Part]:
        spans = Spans.of(data)
        return recaptures.survival_and_detection(with_age(data, spans), spans, data)

    def observe(self, data: CaptureRecords) -> Observed:
        spans = Spans.of(data)
        return Observed.of(
            Recaptures(spans.sign, spans.first, spans.last, data.intervals), data.freq
        )

    def _chain(self, eta: Arrays, obs: Recaptures) -> two_states.Seasons:
        first_occasion = (1, 0), (0, 0)
        return kernel.chain(
            self._survival(eta, obs),
            jnp.pad(outcome(eta["detection"], obs.sign), first_occasion),
            jnp.pad(obs.sign, first_occasion) > 0,
            obs.first,
            obs.last,
        )

    def loglik(
        self, eta: Arrays, extras: Arrays, obs: Recaptures | MArrays
    ) -> Float[Array, " animals"]:
        if isinstance(obs, MArrays):
            return self._m_array_loglik(eta, jnp.ones_like(eta["survival"])[:, None, None], obs)
        return two_states.loglik(self._chain(eta, obs))

    def latent_state(self, data: CaptureRecords) -> Latent:
        return Latent(data.cells, "alive", marked=True, time="occasion")

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Recaptures, size: int
    ) -> Float[Array, "2 occasions animals"]:
        alive = two_states.smoothed(self._chain(eta, obs))
        return recaptures.while_marked(jnp.stack([1 - alive, alive]), obs)

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Recaptures
    ) -> Int[Array, "occasions animals"]:
        return hmm.sample_path(key, *two_states.as_hmm(self._chain(eta, obs)))

    def _animals(self, eta: Arrays, data: CaptureRecords, sought: Any) -> HiddenMarkov:
        spans, survival = Spans.of(data), host_survival(eta["survival"], data)[..., None, None]
        seen = recaptures.detection_from_marking(eta["detection"][..., None], sought, spans)
        return HiddenMarkov(np.ones((len(seen), 1)), survival, seen[..., None], spans.first)


@constructor(CaptureHistories)
def cjs(
    histories: CaptureHistories,
    survival: str = "~ 1",
    detection: str = "~ 1",
    *,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Cormack-Jolly-Seber survival. From an animal's first capture, at which z = 1,

        z_i,t+1 ~ Bernoulli(z_it phi_it ^ interval_t), and y_it ~ Bernoulli(z_it p_it).

    Both links are logit, and phi is per unit of time. Formulas can use the factor `time` and the
    number `age`, which is the time since marking.

    Args:
        histories: Captures, with one code for seen.
        survival: The formula for phi, which takes the covariates of the interval's start.
        detection: The formula for p, which takes those of the occasion.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"time == 4": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> histories = je.CaptureHistories(["111", "101", "110", "100"], freq=[16, 16, 24, 44])
        >>> je.cjs(histories).mle().predict("survival", {"time": [1]})["estimate"].round(2).item()
        0.8
    """
    data = records_of(histories)
    if len(data.states) > 1:
        raise DataError(
            f"cjs takes one code for seen, but the histories have {listing(data.states)}. "
            "Use jaxeco.multistate, or write 1 for every capture. A loss on capture is a "
            "negative freq."
        )
    formulas = {"survival": survival, "detection": detection}
    return recaptures.build(CormackJollySeber(), data, formulas, priors, missing, hold)
