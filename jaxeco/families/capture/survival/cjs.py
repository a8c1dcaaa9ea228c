"""Cormack-Jolly-Seber: apparent survival from the recaptures of marked animals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxeco.core.about import About
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOGIT
from jaxeco.core.observed import Observed, Shared
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import Mirrored
from jaxeco.core.quantities import Latent, Quantity, Simulated
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, Finding, listing
from jaxeco.families.capture.classes import Classes
from jaxeco.families.capture.periods import host_survival, survival_in_words
from jaxeco.families.capture.profiles import caught, number_rows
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
from jaxeco.kernels import hmm, m_array
from jaxeco.kernels.classes import log_mixture, membership
from jaxeco.model import Model

_MOST_CELLS = 500_000  # of the histories, past which seeking like releases takes too long


class Releases(NamedTuple):
    """The rows of an m-array."""

    started: Float[Any, "intervals releases"]
    recaptured: Float[Any, "intervals releases"]
    never: Float[Any, " releases"]
    sought: Float[Any, "intervals releases"]
    intervals: Shared[Float[Any, " intervals"]]


def _releases(
    data: CaptureRecords, weights: np.ndarray, kind: np.ndarray, cells: Callable[[str], np.ndarray]
) -> tuple[Observed, Int[np.ndarray, " releases"]] | None:
    """Releases are alike if all that follows is, as for animals of one age, whenever marked."""
    spans, distinct = Spans.of(data), number_rows(data, (), kind[:, None], data.codes > 0).max() + 1
    if data.codes.size > _MOST_CELLS or 2 * (kind.max() + 1) > distinct:
        return None
    rows, when = np.nonzero(spans.seen)
    again, then = np.append(rows[1:] == rows[:-1], False), np.roll(when, -1) - 1
    free = np.pad(spans.at_risk, ((0, 0), (0, 1)))[rows, when]
    rows, when, again, then = (each[free] for each in (rows, when, again, then))
    started, sought = spans.occasion[:-1] >= when[:, None], spans.looked[rows, 1:]
    ahead = [
        np.where(started, x, -1)
        for x in (cells("survival")[rows], cells("detection")[rows], sought)
    ]
    _, first, release = np.unique(np.hstack(ahead), True, True, axis=0)
    if not 0 < 2 * len(first) <= distinct:
        return None
    counts = np.zeros((len(first), len(spans.occasion)))
    np.add.at(counts, (release, np.where(again, then, -1)), weights[rows])
    arrays = Releases(
        1.0 * started[first], counts[:, :-1], counts[:, -1], 1.0 * sought[first], data.intervals
    )
    return Observed.of(arrays), rows[first]


@dataclass(frozen=True)
class CormackJollySeber(CaptureRecapture):
    """Each class has a chain of its own. Their shares are those among the animals at marking."""

    classes: Classes = field(default_factory=Classes)

    traits = Traits(starts=5)

    def about(self, data: CaptureRecords) -> About:
        return About(
            "Cormack-Jolly-Seber",
            "A marked animal may survive from each occasion to the next, and if alive may be "
            "seen. Survival is apparent: leaving the area for good counts as death.",
            (papers.SURVIVAL, *[papers.SURVIVAL_CLASSES] * (self.classes.count > 1)),
            options=self.classes.options,
            quantities=survival_in_words(data),
            plots=PLOTS,
            nestings=self.classes.nestings(CormackJollySeber),
        )

    def parts(self, data: CaptureRecords) -> dict[str, Part]:
        spans = Spans.of(data)
        parts = self._survival_and_detection(with_age(data, spans), spans, data)
        return {name: self.classes.part(name, part) for name, part in parts.items()}

    def extras(self, data: CaptureRecords) -> tuple[Extra, ...]:
        return self.classes.extras()

    def observe(self, data: CaptureRecords) -> Observed:
        obs = self._recaptures(data)
        if self.classes.column is not None:
            obs = obs._replace(allowed=self.classes.allowed(data.cells, caught(data)))
        return Observed.of(obs, data.freq)

    def pieces(self, data: CaptureRecords) -> Simulated[CaptureRecords] | None:
        return super().pieces(data) if self.classes.count == 1 else None

    def table(self, data: CaptureRecords, weights: np.ndarray, kind: np.ndarray, cells: Any) -> Any:
        if self.classes.count > 1 or self.caught_last:
            return None
        return super().table(data, weights, kind, cells) or _releases(data, weights, kind, cells)

    def _chain(self, eta: Arrays, obs: Recaptures) -> two_states.Seasons:
        """Its arrays end in the classes and the animals."""

        def by_class(values: Array) -> Array:
            values = values.reshape(len(values), -1, values.shape[-1])
            return jnp.broadcast_to(values, (len(values), self.classes.count, values.shape[-1]))

        first_occasion, sign = ((1, 0), (0, 0), (0, 0)), obs.sign[:, None]
        return kernel.chain(
            by_class(self._survival(eta, obs)),
            jnp.pad(outcome(by_class(self._detection(eta, obs)), sign), first_occasion),
            jnp.pad(sign, first_occasion) > 0,
            obs.first,
            obs.last,
        )

    def loglik(
        self, eta: Arrays, extras: Arrays, obs: Recaptures | MArrays | Releases
    ) -> Float[Array, " animals"]:
        if isinstance(obs, Releases):
            found = LOGIT.inverse(eta["detection"]) * obs.sought
            return m_array.rows_loglik(self._survival(eta, obs), found, *obs[:3])
        if isinstance(obs, MArrays):
            return self._m_array_loglik(eta, jnp.ones_like(eta["survival"])[:, None, None], obs)
        by_class = two_states.loglik(self._chain(eta, obs))
        return log_mixture(by_class, self.classes.shares(extras), obs.allowed)

    def checks(self, fit: Fitted[CaptureRecords]) -> list[Finding]:
        return self.classes.checks(fit)

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        return [*super().fingerprint(data), *self.classes.fingerprint(data.cells)]

    def quantity(self, data: CaptureRecords, name: str, rows: Cells | None) -> Quantity:
        if name not in self.classes.parts:
            return super().quantity(data, name, rows)
        own = rows or self._own_rows(data, name).over("animal", "occasion")
        return self.classes.quantity(name, self.parts(data)[name], own, new=rows is not None)

    def at_risk(self, data: CaptureRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        return super().at_risk(data, name, rows) * self.classes.may_be(data.cells, rows)

    def latent_state(self, data: CaptureRecords) -> Latent:
        return Latent(data.cells, "alive", marked=True, time="occasion")

    def _membership(
        self, lives: two_states.Seasons, extras: Arrays, obs: Recaptures
    ) -> Float[Array, "classes animals"]:
        return membership(two_states.loglik(lives), self.classes.shares(extras), obs.allowed)

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Recaptures, size: int
    ) -> Float[Array, "2 occasions animals"]:
        lives = self._chain(eta, obs)
        alive = (
            (two_states.smoothed(lives) * self._membership(lives, extras, obs)).sum(1).clip(0, 1)
        )
        return recaptures.while_marked(jnp.stack([1 - alive, alive]), obs)

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Recaptures
    ) -> Int[Array, "occasions animals"]:
        lives = self._chain(eta, obs)
        paths = hmm.sample_path(key, *two_states.as_hmm(lives))
        if self.classes.count == 1:
            return paths[:, 0]
        chances = jnp.log(self._membership(lives, extras, obs))
        kind = jax.random.categorical(jax.random.fold_in(key, len(paths)), chances, axis=0)
        return jnp.take_along_axis(paths, kind[None, None], 1)[:, 0]

    def _lives(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords, sought: Any
    ) -> HiddenMarkov:
        """The states are the classes."""
        spans, count = Spans.of(data), self.classes.count
        survival, detection = (
            np.broadcast_to(np.atleast_3d(eta[name]), (*eta[name].shape[:2], count))
            for name in ("survival", "detection")
        )
        initial = self.classes.allowed(data.cells, caught(data)) * self.classes.shares(extras)
        return HiddenMarkov(
            initial / np.maximum(initial.sum(1, keepdims=True), 1e-300),
            host_survival(survival, data)[..., None] * np.eye(count),
            recaptures.detection_from_marking(detection, sought, spans)[..., None],
            spans.first,
        )

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Simulated[CaptureRecords]:
        """An animal whose class was recorded gets a new one, since that is data too."""
        if self.classes.column is None:
            return super().simulate(rng, eta, extras, data)
        shares, (whole, fraction) = self.classes.shares(extras), np.divmod(data.freq, 1)
        freq = fraction[:, None] * rng.multinomial(1, shares, len(whole))
        freq += rng.multinomial(whole.astype(int), shares)
        known = self.classes.codes(data.cells) >= 0
        freq[~known] = np.outer(data.freq[~known], np.eye(len(shares))[0])
        rows, kind = np.nonzero(freq)
        dealt = data.with_codes(data.codes[rows], rows, freq[rows, kind], data.lost[rows])
        cells = self.classes.with_codes(dealt.cells, np.where(known[rows], kind, -1))
        own = {name: each[rows] for name, each in eta.items()}
        new, source = super().simulate(rng, own, extras, replace(dealt, cells=cells))
        return Simulated(new, rows[source])


@dataclass(frozen=True)
class OrderedCormackJollySeber(CormackJollySeber, Mirrored):
    """With hidden classes that could otherwise swap their labels."""

    traits = Traits(starts=9)

    @property
    def differs_otherwise(self) -> bool:
        return len(self.classes.parts) > 1

    def orientation(self, eta: Arrays, obs: Recaptures) -> Float[Array, " animals"]:
        return jnp.broadcast_to(self.classes.order(eta, -2), obs.first.shape)


@constructor(CaptureHistories)
def cjs(
    histories: CaptureHistories,
    survival: str = "~ 1",
    detection: str = "~ 1",
    *,
    classes: int | str = 1,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Cormack-Jolly-Seber survival. From an animal's first capture, at which z = 1,

        z_i,t+1 ~ Bernoulli(z_it phi_it ^ interval_t), and y_it ~ Bernoulli(z_it p_it).

    Both links are logit, and phi is per unit of time. Formulas can use the factor `time` and the
    number `age`, which is the time since marking. Detection can use `caught_last`, which is 1 if
    the animal was seen on the occasion before. With `classes`, both can use the factor `class`, and

        P(history) = sum_k share_k P(history | k), over the classes k that the animal may be of.

    Args:
        histories: Captures, with one code for seen.
        survival: The formula for phi, which takes the covariates of the interval's start.
        detection: The formula for p, which takes those of the occasion.
        classes: A number of hidden classes; or a covariate of the animals, such as "sex", that is
            blank where the class is not known. `class_share` is the share at marking in the later
            class. Hidden classes that no formula names differ in detection.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"time == 4": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> histories = je.CaptureHistories(["111", "101", "110", "100"], freq=[16, 16, 24, 44])
        >>> je.cjs(histories).mle().predict("survival", {"time": [1]})["estimate"].round(2).item()
        0.8
        >>> je.cjs(histories, detection="~ class + caught_last", classes=2).labels[2:]
        ['detection[class[T.2]]', 'detection[caught_last]', 'class_share']
    """
    data = records_of(histories)
    if len(data.states) > 1:
        raise DataError(
            f"cjs takes one code for seen, but the histories have {listing(data.states)}. "
            "Use jaxeco.multistate, or write 1 for every capture. A loss on capture is a "
            "negative freq."
        )
    kinds, formulas = Classes.in_formulas(
        classes, data.cells, {"detection": detection, "survival": survival}, hold
    )
    if kinds.count > 1 and data.local:
        raise DataError("classes= needs each host to hold all the rows. Leave out local_rows.")
    family = OrderedCormackJollySeber if kinds.ordered else CormackJollySeber
    by = () if kinds.column is None else (kinds.column,)
    formulas = {"survival": formulas["survival"], "detection": formulas["detection"]}
    return recaptures.build(family(by=by, classes=kinds), data, formulas, priors, missing, hold)
