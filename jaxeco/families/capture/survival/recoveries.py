"""Survival from marked animals that are found dead, with or without live recaptures."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.about import About
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOGIT
from jaxeco.core.observed import Observed, Shared
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.quantities import Response, Simulated
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.kinds import deaths, live_part
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, Finding
from jaxeco.families.capture import groups, lives, periods
from jaxeco.families.capture import profiles as host
from jaxeco.families.capture.periods import host_chance, host_survival, survival_in_words
from jaxeco.families.capture.spans import Spans, animals_in, with_age
from jaxeco.families.shared import papers
from jaxeco.families.shared.detections import outcome
from jaxeco.families.shared.registry import constructor
from jaxeco.kernels import emigration, hmm
from jaxeco.model import Model


class LiveAndDead(NamedTuple):
    sign: Float[Any, "intervals animals"]
    recovered: Bool[Any, "occasions animals"]
    first: Int[Any, " animals"]
    last: Int[Any, " animals"]
    intervals: Shared[Float[Any, " occasions"]]


@dataclass(frozen=True)
class Recoveries(lives.Tabulated):
    """An interval follows every occasion, so the chain has one more, on which nobody looks."""

    names: tuple[str, ...]  # of the parts
    columns: tuple[str, ...] = field(compare=False, repr=False)

    traits = Traits(starts=5)
    table_names = ("m-array",)

    def about(self, data: CaptureRecords) -> About:
        form = "Brownie" if "recovery" in self.names else "Seber"
        return About(
            "Recoveries",
            "A marked animal may survive each interval. One that dies may be found and "
            "reported, wherever it is.",
            (papers.RECOVERIES,),
            options={"form": "Burnham" if "detection" in self.names else form},
            quantities=survival_in_words(data),
        )

    def parts(self, data: CaptureRecords) -> dict[str, Part]:
        # A simulation may keep an animal that really died or was lost, so its later cells count.
        live = replace(live_part(data), lost=np.zeros_like(data.lost))
        spans = Spans.of(live)
        cells, marked = with_age(live, spans), spans.occasion >= spans.first[:, None]
        earlier, later = (cells.take("occasion", spans.occasion[:-1] + k) for k in (0, 1))
        share = (data.freq @ deaths(data).any(1) + 0.5) / (data.freq @ marked[:, -1] + 1)
        # In Brownie's form nothing depends on surviving the last interval.
        lived = (earlier, marked[:, :-1]) if "recovery" in self.names else (cells, marked)
        parts = {
            "survival": periods.survival_part(*lived, data.intervals),
            "reporting": Part(LOGIT, cells, marked, float(LOGIT.forward(share))),
            "recovery": Part(LOGIT, cells, marked, float(LOGIT.forward(share / 2))),
            "detection": Part(LOGIT, later, spans.looked[:, 1:]),
            "fidelity": Part(LOGIT, earlier, spans.at_risk, 1.0),
        }
        return {name: parts[name] for name in self.names}

    def observe(self, data: CaptureRecords) -> Observed:
        spans = Spans.of(live_part(data))
        last = np.where(data.lost, spans.last, len(spans.occasion))
        obs = LiveAndDead(spans.sign, deaths(data), spans.first, last, data.intervals)
        return Observed.of(obs, data.freq)

    def loglik(self, eta: Arrays, extras: Arrays, obs: LiveAndDead) -> Float[Array, " animals"]:
        sign, intervals = obs.sign, obs.intervals[: len(eta["survival"]), None]
        log_survival, after, ends = (
            periods.log_survival(eta["survival"], intervals),
            ((0, 1), (0, 0)),
            ((1, 1), (0, 0)),
        )
        if "recovery" in eta:
            survival = jnp.pad(jnp.exp(log_survival), after)
            recovery = jax.nn.sigmoid(eta["recovery"])
        else:
            survival = jnp.exp(log_survival)
            recovery = -jnp.expm1(log_survival) * jax.nn.sigmoid(eta["reporting"])
        looked = outcome(eta["detection"], sign) if "detection" in eta else jnp.ones_like(sign)
        chain = emigration.chain(
            survival,
            jnp.pad(jax.nn.sigmoid(-eta["fidelity"]), after) if "fidelity" in eta else 0.0,
            1.0,
            jnp.pad(looked, ends, constant_values=1),
            jnp.pad(sign > 0, ends),
            (obs.first, obs.last),
            recovery,
            obs.recovered,
        )
        return hmm.loglik(*chain)

    def drop(self, data: CaptureRecords, part: str, cells: np.ndarray) -> CaptureRecords:
        """Only an animal that lacks a covariate throughout can go."""
        return data.without(cells.any(1) & (cells == self.parts(data)[part].used).all(1))

    def _population(self, eta: Arrays, data: CaptureRecords) -> lives.Population:
        live, after = live_part(data), ((0, 0), (0, 1))
        spans = Spans.of(live)
        capture = spans.marking * 1.0
        if "detection" in eta:
            looked = (spans.occasion > spans.first[:, None]) & ~np.isnan(live.codes)
            capture[:, 1:] += host_chance(eta["detection"]) * looked[:, 1:]
        leaving = np.pad(host_chance(-eta["fidelity"]), after) if "fidelity" in eta else 0.0
        if "recovery" in eta:
            survival = np.pad(host_survival(eta["survival"], live), after)
            reporting = host_chance(eta["recovery"]) / np.maximum(1 - survival, 1e-300)
        else:
            survival, reporting = (
                host_survival(eta["survival"], data),
                host_chance(eta["reporting"]),
            )
        both = np.stack([capture, capture], -1)
        return lives.Population.of(live, both, survival, leaving, 1.0, reporting)

    def checks(self, fit: Fitted[CaptureRecords]) -> list[Finding]:
        if "recovery" not in self.names:
            return []
        part = self.parts(fit.data)["recovery"]
        excess = (
            self._population(fit.eta, fit.data).periods.transition[:, :, 0].sum(-1) > 1
        ) & part.used
        return [
            Finding(
                "impossible_values",
                f"Survival and recovery add up to more than 1 at {part.cells.place(int(at))}, so "
                "more animals would be found dead than die. Use reporting= in place of recovery=.",
            )
            for at in np.flatnonzero(excess)[:1]
        ]

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Simulated[CaptureRecords]:
        live, source = live_part(data), lives.each_animal(rng, data)
        spans = Spans.of(live)
        lost = data.freq * data.lost @ (spans.occasion == spans.last[:, None])
        loss = lost / np.maximum(data.freq @ spans.seen, 1e-300)
        drawn = self._population(eta, data).draw(rng, source, spans.first[source], loss)
        seen = drawn.captured + 0 * live.codes[source]
        codes = np.where(drawn.recovered, np.select([seen > 0, seen == 0], [2, 3], 4), seen)
        return lives.collect(data, source, codes, drawn.lost)

    def at_risk(self, data: CaptureRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        """Marked, and neither lost nor yet found dead."""
        used, dead = self.parts(data)[name].used, deaths(data)
        followed = ~np.isnan(self.response(data).values) & (dead.cumsum(1) == dead)
        return animals_in(
            data, rows, used & followed[:, int(name == "detection") :][:, : used.shape[1]]
        )

    def response(self, data: CaptureRecords) -> Response:
        """How often each animal was met again, alive or dead, on each occasion and just after."""
        live = live_part(data)
        spans = Spans.of(live)
        met = 1.0 * (spans.seen & ~spans.marking) + deaths(data)
        followed = (spans.occasion >= spans.first[:, None]) & (
            spans.occasion <= spans.last[:, None]
        )
        return Response(np.where(followed, met, np.nan), data.cells)

    def expected(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Float[np.ndarray, "animals occasions"]:
        marking = 1.0 * Spans.of(live_part(data)).marking
        captured, recovered = self._population(eta, data).expected()
        return captured - marking + recovered

    def sample_size(self, data: CaptureRecords) -> float:
        """The number of releases, as in MARK."""
        live = live_part(data)
        return super().sample_size(live) - float(data.freq @ (data.lost & host.caught(live)))

    def tables(self, eta: Arrays, data: CaptureRecords) -> list[lives.Table]:
        group = groups.for_checks(data, self.columns)
        return [self._population(eta, data).m_array(live_part(data), group, deaths(data))]


@constructor(CaptureHistories, ("live-dead",))
def recoveries(
    histories: CaptureHistories,
    survival: str = "~ 1",
    reporting: str = "~ 1",
    detection: str | None = "auto",
    fidelity: str | None = "auto",
    *,
    recovery: str | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Survival from recoveries. An animal marked on occasion i is found dead in interval j with

        chance S_i ... S_j-1 f_j,  where f_j = (1 - S_j) r_j  (Seber).

    With live recaptures it is Burnham's model: a survivor stays in the study area with chance F,
    and is caught there with chance p. One that leaves never returns, but can still be found dead.
    All links are logit. Formulas can use the factor `time`, and `age`, the time since marking.

    Args:
        histories: Live-dead pairs, or a recovery matrix.
        survival: The formula for S, per unit of time, at each interval's start.
        reporting: The formula for r, the chance that a dead animal is found and reported.
        detection: The formula for p, or None for no live recaptures. By default "~ 1" if the
            data have any.
        fidelity: The formula for F, or None for no emigration. By default "~ 1" if there is a p.
        recovery: The formula for f, in place of `reporting` (Brownie). Not with live recaptures.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out the animals whose own covariates are missing.
        hold: Real values to hold, by part and condition, as `{"reporting": {"time == 4": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> rings = je.CaptureHistories(
        ...     ["1100", "1001", "1000"], freq=[100, 60, 840], kind="live-dead"
        ... )
        >>> fit = je.recoveries(rings).mle()
        >>> fit.predict("survival", {"time": [1]})["estimate"].round(2).item()
        0.6
    """
    data = records_of(histories)
    if data.codes.shape[1] < 2:
        raise DataError("recoveries needs two or more occasions to tell survival from reporting.")
    again = (live_part(data).codes > 0).sum(1) > 1
    if detection == "auto":
        if data.local:
            raise DataError('With local_rows, say detection=None or detection="~ 1".')
        detection = "~ 1" if again.any() else None
    if fidelity == "auto":
        fidelity = None if detection is None else "~ 1"
    if detection is None and again.any():
        raise DataError(
            f"{data.cells.units.place(int(again.argmax()))} was recaptured alive, so the model "
            'needs a formula for detection, such as "~ 1".'
        )
    if detection is None and fidelity is not None:
        raise DataError("Only live recaptures can show fidelity. Leave out fidelity=.")
    if recovery is not None and (detection is not None or str(reporting).replace(" ", "") != "~1"):
        raise DataError(
            "recovery= takes the place of reporting=, and only for data with no live recaptures. "
            "Give one of the two."
        )
    given = {
        "survival": survival,
        **({"reporting": reporting} if recovery is None else {"recovery": recovery}),
    }
    given |= {k: x for k, x in (("detection", detection), ("fidelity", fidelity)) if x is not None}
    family = Recoveries(tuple(given), groups.columns_read(given, hold))
    spec = specify(family, data, given, priors, missing, hold)
    groups.check_effects(spec)
    return Model(spec)
