"""Occupancy with several ordered states, such as present and breeding, in one season or many."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxeco.core.about import About
from jaxeco.core.links import LOGIT
from jaxeco.core.observed import Observed, PerVisit
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.protocols import DependentStates, LatentStates, SparseChiSquare, Statistic
from jaxeco.core.quantities import Latent, Quantity, Simulated, shown_cells
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, whole
from jaxeco.families.shared import papers
from jaxeco.families.shared.chain import HiddenMarkov, draw_states, marginals
from jaxeco.families.shared.detections import chi_square_of_histories, draw_category
from jaxeco.families.shared.multinomial_logit import Outcomes, shares
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import (
    SurveyFamily,
    crossed_visits,
    informed,
    observe_crossed,
    require_first_season,
    site_states,
    uncrossed,
)
from jaxeco.io.values import refuse
from jaxeco.kernels import hmm
from jaxeco.kernels import states as kernel
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.model import Model

MAX_STATES = 9


def _after_zero(logits: Float[np.ndarray, "... k"]) -> Float[np.ndarray, "... k+1"]:
    return np.concatenate([np.zeros_like(logits[..., :1]), logits], -1)


class Codes(NamedTuple):
    code: PerVisit[Float[Any, "*visits"]]  # y + 1, and 0 for no visit
    highest: Float[Any, "*groups"]
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class MultistateOccupancy(SurveyFamily, LatentStates[SurveyRecords], DependentStates):
    states: int = 2  # the occupied ones; 0 is empty

    def about(self, data: SurveyRecords) -> About:
        return About(
            "Multistate occupancy",
            "Each site is empty or in one of several ordered states. A visit may record a lower "
            "state than the true one, but never a higher.",
            (papers.STATES, papers.DYNAMIC_STATES),
        )

    def _outcomes(self, name: str) -> Outcomes:
        occupied, every = pd.RangeIndex(1, self.states + 1), pd.RangeIndex(self.states + 1)
        if name == "occupancy":
            return Outcomes({"state": occupied}, *np.ones((2, self.states), bool))
        if name == "detection":
            possible = np.tri(self.states, dtype=bool)
            return Outcomes({"state": occupied, "observed": occupied}, possible, possible)
        moves = ~np.eye(len(every), dtype=bool)
        return Outcomes({"state": every, "to_state": every}, moves, np.ones_like(moves))

    def _rows(self, data: SurveyRecords, name: str) -> Cells:
        """A part's cells, without its outcomes."""
        if name == "detection":
            return shown_cells(data.cells)
        if name == "transition":
            return data.groups.take("season", np.arange(data.cells.dims[1] - 1))
        return data.groups.at_first("season") if data.seasonal else data.groups

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        def part(name: str, used: np.ndarray, centre: float = 0.0) -> Part:
            axes, free, _ = self._outcomes(name)
            visits = name == "detection"
            cells = (
                crossed_visits(data, **axes) if visits else self._rows(data, name).crossed(**axes)
            )
            used = np.logical_and.outer(used, free).reshape(cells.shape)
            return Part(LOGIT, cells, used, centre, multinomial=True)

        parts = {
            "occupancy": part("occupancy", data.any(depth=1)),
            "detection": part("detection", data.made),
        }
        if data.seasonal:
            # Centred on an even chance of staying.
            parts["transition"] = part("transition", informed(data)[:, 1:], -np.log(self.states))
        return parts

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        if part == "detection":
            return data.without(cells.reshape(*data.y.shape, -1).max(-1))
        if part == "occupancy":
            return data.without(data.expand(cells.max(-1)))
        lost = np.logical_or.accumulate(cells.any((-2, -1)), axis=1)
        return data.without(data.expand(np.pad(lost, ((0, 0), (1, 0)))))

    def observe(self, data: SurveyRecords) -> Observed:
        codes = Codes(np.nan_to_num(data.y + 1), data.largest())
        return observe_crossed(data, codes, self.states**2)

    def _log_emission(self, eta: Arrays, obs: Codes) -> Float[Array, "states *seasons sites"]:
        logits, code, visits = uncrossed(eta["detection"], obs.code, obs.visits, (self.states,) * 2)
        logs = [jnp.zeros_like(obs.highest)]
        for state in range(1, self.states + 1):
            own = jnp.concatenate([jnp.zeros_like(code)[None], logits[state - 1, :state]])
            codes = np.arange(1, state + 2).reshape(-1, *[1] * code.ndim)
            terms = jnp.where(code == codes, own, 0).sum(0) - kernel.log_total(own)
            logs.append(visits.total(jnp.where(code > 0, terms, 0)))
        return jnp.stack([jnp.where(obs.highest > k, -jnp.inf, x) for k, x in enumerate(logs)])

    def _chain(self, eta: Arrays, obs: Codes) -> tuple[tuple[Array, Array, Array], Array]:
        """The arguments of `hmm`, and the term to add to its `loglik`. One season has no moves."""
        initial = kernel.shares(jnp.pad(eta["occupancy"], ((1, 0), (0, 0))))
        logs = self._log_emission(eta, obs).reshape(len(initial), -1, initial.shape[-1])
        emission, log_scale = kernel.scaled(logs)
        moves = jnp.zeros((0, len(initial), *initial.shape), initial.dtype)
        if "transition" in eta:
            logits = jnp.where(self._outcomes("transition").free[..., None], eta["transition"], 0)
            moves = jnp.moveaxis(kernel.shares(jnp.moveaxis(logits, 2, 0)), 0, 2)
        return (initial, moves, emission.swapaxes(0, 1)), log_scale.sum(0)

    def loglik(self, eta: Arrays, extras: Arrays, obs: Codes) -> Float[Array, " sites"]:
        chain, log_scale = self._chain(eta, obs)
        return hmm.loglik(*chain) + log_scale

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        if name == "occupancy" and rows is not None and data.seasonal:
            require_first_season(data, rows, name, "use latent_total().")
        own = self._rows(data, name) if rows is None else rows
        quantity = self._outcomes(name).quantity(name, own, new=rows is not None)
        return quantity._replace(exclusive=name == "occupancy")

    def latent_state(self, data: SurveyRecords) -> Latent:
        names = tuple(str(k + 1) for k in range(self.states))
        return site_states(data.groups, "occupancy", self.states + 1, states=names)

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Codes, size: int
    ) -> Float[Array, "states *seasons sites"]:
        smoothed = hmm.smoothed(*self._chain(eta, obs)[0]).swapaxes(0, 1)
        return smoothed.reshape(-1, *obs.highest.shape)

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Codes
    ) -> Int[Array, "*seasons sites"]:
        return hmm.sample_path(key, *self._chain(eta, obs)[0]).reshape(obs.highest.shape)

    def _sites(self, eta: Arrays) -> HiddenMarkov:
        initial = shares(_after_zero(eta["occupancy"]))
        logits = eta.get("transition", np.zeros((len(initial), 0, 1, 1)))
        return HiddenMarkov(initial, shares(logits, self._outcomes("transition").free))

    def _by_state(
        self, chances: Float[np.ndarray, "sites seasons states"], data: SurveyRecords
    ) -> Float[np.ndarray, "states sites *seasons"]:
        return np.moveaxis(chances, -1, 0).reshape(-1, *data.groups.shape)

    def _chances(self, eta: Arrays, data: SurveyRecords) -> Float[np.ndarray, "states y *cells"]:
        logits = eta["detection"].reshape(*data.y.shape, self.states, self.states)
        logits = np.where(self._outcomes("detection").free, logits, -np.inf)
        logits = np.concatenate([np.full_like(logits[..., :1, :], -np.inf), logits], -2)
        return np.moveaxis(shares(_after_zero(logits)), (-2, -1), (0, 1))

    def _mixed(
        self, weights: np.ndarray, eta: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, " y *cells"]:
        pairs = zip(weights, self._chances(eta, data), strict=True)
        return np.sum([data.expand(weight) * chances for weight, chances in pairs], 0)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        states = self._by_state(np.eye(self.states + 1)[draw_states(rng, self._sites(eta))], data)
        return Simulated(data.with_y(draw_category(rng, self._mixed(states, eta, data))))

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        chances = self._mixed(self._by_state(marginals(self._sites(eta)), data), eta, data)
        return np.tensordot(np.arange(self.states + 1), chances, 1)

    def statistics(self) -> dict[str, Statistic]:
        def histories(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            weights = self._by_state(marginals(self._sites(eta)), data)
            return chi_square_of_histories(data, weights, self._chances(eta, data))

        return {
            "MacKenzie-Bailey": SparseChiSquare(histories),
            "Freeman-Tukey of site totals": self.freeman_tukey_of_sites,
        }


def _count_states(data: SurveyRecords, given: Any) -> int:
    states = MAX_STATES if given is None else whole("states", given, 2, MAX_STATES)
    problem = f"is above the highest state, {states}. Merge states with numpy.minimum(y, {states})."
    refuse(data.y > states, data.y, data.place, problem)
    if given is None and (states := int(np.nanmax(data.y))) < 2:
        raise DataError(
            "multistate_occupancy needs two occupied states or more, but y has no value above 1. "
            "Use occupancy or dynamic_occupancy; or, to simulate from this design, pass states=."
        )
    return states


@constructor(Survey)
def multistate_occupancy(
    survey: Survey,
    occupancy: str = "~ 0 + state",
    detection: str = "~ 0 + state:observed",
    transition: str | None = None,
    *,
    states: int | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Sites that are empty (0) or in one of the states 1 to K, which a visit can understate.

        P(z = s) ~ exp(occupancy_s),   P(y = o | z = s) ~ exp(detection_so) for o <= s,
        P(z_t+1 = r | z_t = s) ~ exp(transition_sr)

    Each is a multinomial logit: against being empty, against seeing nothing, and against staying.
    A term is shared by the states unless it is crossed with them, as in "~ state * elev".

    Args:
        survey: The highest state seen on each visit, of sites x visits or sites x seasons x visits.
        occupancy: The formula over sites and `state`, with the covariates of the first season.
        detection: The formula over visits, the true `state` and the one `observed`.
        transition: With seasons, the formula over intervals, `state` and `to_state`. By default
            "~ 0 + state:to_state".
        states: K. By default the largest value in y.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Outcomes to rule out, as `{"transition": {"state == 0 & to_state == 2": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> je.multistate_occupancy(je.Survey([[0, 1, 2], [0, 0, 1], [0, 0, 0]])).labels[:3]
        ['occupancy[state[1]]', 'occupancy[state[2]]', 'detection[state[1]:observed[1]]']
    """
    data = records_of(survey)
    data.require("multistate_occupancy", ("site", *data.seasonal, "visit"), binary=False)
    for name in data.cells.columns:
        if name.strip().casefold() in ("state", "observed", "to_state"):
            raise DataError(f"The covariate {name!r} would hide a factor of this model. Rename it.")
    formulas = {"occupancy": occupancy, "detection": detection}
    if data.seasonal:
        if data.cells.dims[1] < 2:
            raise DataError("This survey has one season. Give y as sites x visits.")
        formulas["transition"] = "~ 0 + state:to_state" if transition is None else transition
    elif transition is not None:
        raise DataError("transition needs a survey with seasons. Add them, or leave it out.")
    family = MultistateOccupancy(_count_states(data, states))
    return Model(specify(family, data, formulas, priors, missing, hold))
