"""Multistate capture-recapture, in which a sighting's state may be unknown."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxeco.core.about import About
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.quantities import Latent, Quantity, Simulated
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells, Column
from jaxeco.errors import DataError, listing
from jaxeco.families.capture.periods import host_chance, host_survival, survival_in_words
from jaxeco.families.capture.spans import Spans, with_age
from jaxeco.families.capture.survival import recaptures
from jaxeco.families.capture.survival.plots import PLOTS
from jaxeco.families.capture.survival.recaptures import CaptureRecapture, MArrays, Recaptures, part
from jaxeco.families.shared import papers
from jaxeco.families.shared.chain import HiddenMarkov
from jaxeco.families.shared.detections import outcome
from jaxeco.families.shared.multinomial_logit import Outcomes, shares
from jaxeco.families.shared.registry import constructor
from jaxeco.io.names import label
from jaxeco.kernels import hmm
from jaxeco.kernels import multistate as kernel
from jaxeco.model import Model
from jaxeco.runtime.hosts import gather_for

MAX_STATES = 30
_STATE_AXES = ("state", "to_state")


def _with_states(cells: Cells, states: pd.Index, *axes: str) -> Cells:
    return cells.crossed(**dict.fromkeys(axes, states))


def _at_marking(cells: Cells, first: Int[np.ndarray, " animals"]) -> Cells:
    """The grid of animals, each with the covariates and the `time` of its first capture."""
    occasions = cells.shape[1]
    at = np.arange(len(first)) * occasions + np.minimum(first, occasions - 1)
    names = dict.fromkeys([*cells.columns, "time"])
    columns = {name: Column(cells.column(name, "initial").take(at), ("animal",)) for name in names}
    return Cells({"animal": cells.axes["animal"]}, columns)


def _state_at_marking(
    events: Int[np.ndarray, "animals occasions"], states: int
) -> Float[np.ndarray, "animals states"]:
    return np.eye(states)[events[np.arange(len(events)), (events > 0).argmax(1)] - 1]


@dataclass(frozen=True)
class Multistate(CaptureRecapture):
    unknown: str | None = None

    def about(self, data: CaptureRecords) -> About:
        return About(
            "Multistate capture-recapture",
            "A marked animal may survive from each occasion to the next, then change its state, "
            "and then be seen. Leaving the area for good counts as death.",
            (papers.MULTISTATE,),
            options={} if self.unknown is None else {"unknown": self.unknown},
            quantities=survival_in_words(data) | {"initial": "probability of the state at marking"},
            plots=PLOTS,
        )

    def _states(self, data: CaptureRecords) -> pd.Index:
        return pd.Index([each for each in data.states if each != self.unknown])

    def _codes(self, data: CaptureRecords) -> Int[np.ndarray, " events"]:
        return np.argsort([False, *(each == self.unknown for each in data.states)], kind="stable")

    def parts(self, data: CaptureRecords) -> dict[str, Part]:
        spans, states = Spans.of(data), self._states(data)
        cells = with_age(data, spans)
        moves = _with_states(cells, states, *_STATE_AXES)
        by_state = moves.over("animal", "occasion", "state")
        leaving = spans.at_risk[..., None, None] & ~np.eye(len(states), dtype=bool)
        parts = self._survival_and_detection(by_state, spans, data)
        # Centred on an even chance of staying.
        parts["transition"] = part(
            moves.take("occasion", spans.occasion[:-1]), leaving, np.log(1 / (len(states) - 1))
        )._replace(multinomial=True)
        if self.unknown is not None:
            caught = spans.seen.any(1, keepdims=True) & (np.arange(len(states)) > 0)
            marked = _with_states(_at_marking(cells, spans.first), states, "state")
            parts["assignment"] = part(by_state, spans.looked | spans.marking)
            parts["initial"] = part(marked, caught)._replace(multinomial=True)
        return parts

    def observe(self, data: CaptureRecords) -> Observed:
        spans, events, count = Spans.of(data), self._events(data), len(self._states(data))
        recorded = spans.seen & (events <= count)
        possible = ~recorded[..., None] | (events[..., None] == np.arange(1, count + 1))
        vanished = ~np.logical_or.accumulate(spans.seen[:, ::-1], axis=1)[:, ::-1]
        obs = self._recaptures(data)._replace(possible=possible, vanished=vanished)
        if self.unknown is None:
            return Observed.of(obs._replace(initial=_state_at_marking(events, count)), data.freq)
        return Observed.of(obs._replace(recorded=spans.seen * (2.0 * recorded - 1)), data.freq)

    def pieces(self, data: CaptureRecords) -> Simulated[CaptureRecords] | None:
        return super().pieces(data) if self.unknown is None else None

    def table(self, data: CaptureRecords, weights: np.ndarray, kind: np.ndarray, cells: Any) -> Any:
        return super().table(data, weights, kind, cells) if self.unknown is None else None

    def _movement(self, eta: Arrays) -> Float[Array, "intervals states states animals"]:
        stay = jnp.eye(eta["survival"].shape[1], dtype=bool)[:, None, :, None]
        return jnp.moveaxis(kernel.shares(jnp.moveaxis(eta["transition"], 2, 0), stay), 0, 2)

    def _chain(
        self, eta: Arrays, obs: Recaptures
    ) -> tuple[hmm.Initial, hmm.Transition, hmm.Emission]:
        intervals, count, _ = eta["survival"].shape
        stay = jnp.eye(count, dtype=bool)
        seen = outcome(self._detection(eta, obs), obs.sign[:, None])
        record = jnp.pad(seen, ((1, 0), (0, 0), (0, 0)), constant_values=1) * obs.possible
        if self.unknown is None:
            initial = obs.initial
        else:
            initial = kernel.shares(eta["initial"], stay[:, :1])
            record = record * outcome(eta["assignment"], obs.recorded[:, None])
        start = jnp.arange(intervals)[:, None]
        return kernel.chain(
            initial,
            self._survival(eta, obs),
            self._movement(eta),
            record,
            (start >= obs.first) & (start < obs.last),
            obs.vanished,
        )

    def loglik(
        self, eta: Arrays, extras: Arrays, obs: Recaptures | MArrays
    ) -> Float[Array, " animals"]:
        if isinstance(obs, MArrays):
            return self._m_array_loglik(eta, self._movement(eta), obs)
        return jnp.where(obs.first > obs.last, 0, hmm.loglik(*self._chain(eta, obs)))

    def quantity(self, data: CaptureRecords, name: str, rows: Cells | None) -> Quantity:
        states, own = self._states(data), self.parts(data)[name]
        if not own.multinomial:
            return super().quantity(data, name, rows)
        moves = ~np.eye(len(states), dtype=bool)
        axes, free = (_STATE_AXES, moves) if name == "transition" else (_STATE_AXES[:1], moves[0])
        outcomes = Outcomes(dict.fromkeys(axes, states), free, np.ones_like(free))
        fitted = own.cells.over(*(axis for axis in own.cells.axes if axis not in axes))
        quantity = outcomes.quantity(name, rows or fitted, new=rows is not None)
        if rows is not None and name == "transition" and sum(map(rows.has, axes)) == 1:
            # The rows are told apart by the one of the two states that they leave open.
            return quantity._replace(index=quantity.index.droplevel([*filter(rows.has, axes)]))
        return quantity

    def latent_state(self, data: CaptureRecords) -> Latent:
        states = tuple(self._states(data))
        return Latent(
            data.cells, "alive", len(states) + 1, states=states, marked=True, time="occasion"
        )

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Recaptures, size: int
    ) -> Float[Array, "size occasions animals"]:
        return recaptures.while_marked(hmm.smoothed(*self._chain(eta, obs)).swapaxes(0, 1), obs)

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Recaptures
    ) -> Int[Array, "occasions animals"]:
        return hmm.sample_path(key, *self._chain(eta, obs))

    def _lives(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords, sought: Any
    ) -> HiddenMarkov:
        """The events are each state's code, and then that of a state not known."""
        spans, stay = Spans.of(data), np.eye(len(self._states(data)), dtype=bool)
        moves = shares(np.nan_to_num(eta["transition"]), ~stay)
        moves = host_survival(eta["survival"], data)[..., None] * moves
        seen = recaptures.detection_from_marking(eta["detection"], sought, spans)[..., None]
        if self.unknown is None:
            initial = _state_at_marking(self._events(data), len(stay))
            return HiddenMarkov(initial, moves, seen * stay, spans.first)
        recorded = seen * host_chance(eta["assignment"])[..., None]
        emission = np.concatenate([recorded * stay, seen - recorded], -1)
        initial = shares(np.nan_to_num(eta["initial"]), ~stay[0])
        return HiddenMarkov(initial, moves, emission, spans.first)

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        return [*super().fingerprint(data), np.equal(data.states, self.unknown or "")]


def _check_states(data: CaptureRecords, unknown: str | None) -> int:
    """How many states there are."""
    codes = list(data.states)
    if any(each != codes for each in gather_for(data)(codes)):
        raise DataError("local_rows: every host needs histories that show every state.")
    if unknown is not None and unknown not in codes:
        raise DataError(
            f"unknown={unknown!r} is not a code in the histories, which have {listing(codes)}. "
            "Name the one for a sighting of unknown state, or leave unknown out."
        )
    states = [each for each in codes if each != unknown]
    if len(states) < 2:
        raise DataError(
            f"multistate needs two states or more, but the histories have {listing(states)}. "
            "For one, use jaxeco.cjs."
        )
    if len(states) > MAX_STATES:
        raise DataError(
            f"The histories have {len(states)} states, and the limit is {MAX_STATES}. Merge some."
        )
    for name in data.cells.columns:
        if name.strip().casefold() in _STATE_AXES:
            raise DataError(
                f"The covariate {name!r} clashes with multistate's factor of that name. Rename it."
            )
    return len(states)


@constructor(CaptureHistories)
def multistate(
    histories: CaptureHistories,
    survival: str = "~ 1",
    detection: str = "~ 1",
    transition: str = "~ 0 + state:to_state",
    unknown: str | int | None = None,
    assignment: str | None = None,
    initial: str | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """The Arnason-Schwarz model. An animal in state r is in s on the next occasion with chance

        phi_r ^ interval psi_rs, where psi_rs = exp(eta_rs) / sum_j exp(eta_rj) and eta_rr = 0,

    and is then seen with chance p_s. With `unknown`, its state is recorded with chance delta_s,
    and it was in state s at first capture with chance pi_s. Formulas can use the factors `time`,
    `state` and, in `transition`, `to_state`, and the number `age`, the time since marking.
    Detection can use `caught_last`, which is 1 if the animal was seen on the occasion before.

    Args:
        histories: Captures, with a digit or a letter for each state.
        survival: The formula for logit phi, which is per unit of time, and takes the state and the
            covariates of the interval's start.
        detection: The formula for logit p.
        transition: The formula for eta, likewise. By default each move has its own parameter.
        unknown: The code for a sighting whose state was not recorded.
        assignment: With `unknown`, the formula for logit delta. By default "~ 1".
        initial: With `unknown`, the formula for log(pi_s / pi_1). By default every state has its
            own share, which is "~ 1" for two states and "~ state" for more.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"time == 4": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> histories = je.CaptureHistories(["AB0", "A0A", "BBA"])
        >>> je.multistate(histories).labels[2:]
        ['transition[state[B]:to_state[A]]', 'transition[state[A]:to_state[B]]']
    """
    code = None if unknown is None else label(unknown)
    data = records_of(histories)
    states = _check_states(data, code)
    formulas = {"survival": survival, "detection": detection, "transition": transition}
    if code is None:
        for name, formula in {"assignment": assignment, "initial": initial}.items():
            if formula is not None:
                raise DataError(
                    f"{name} belongs to data in which a state can be unknown. Name that code "
                    f"with unknown=, or leave {name} out."
                )
    else:
        if initial is None or "".join(str(initial).split()) == "~state":
            initial = "~ state" if states > 2 else "~ 1"
        formulas |= {"assignment": "~ 1" if assignment is None else assignment, "initial": initial}
    return recaptures.build(Multistate(unknown=code), data, formulas, priors, missing, hold)
