"""The robust design: closed captures within periods, and survival and emigration between them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxeco.core.about import About, Nestings
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOGIT
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import EstimatesAbundance, StudyTerm
from jaxeco.core.quantities import Abundance, Quantity, Simulated
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, Finding, choice
from jaxeco.families.capture import groups, lives, periods, responses
from jaxeco.families.capture import profiles as host
from jaxeco.families.capture.abundance.arrays import WholeHistories
from jaxeco.families.capture.periods import host_chance, host_survival, survival_in_words
from jaxeco.families.capture.profiles import Profiles, profiles_of
from jaxeco.families.capture.spans import Spans, animals_in, with_age
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.kernels import closed_capture, emigration, hmm
from jaxeco.model import Model

_MOVES = {"markov": ("emigration", "staying_away"), "random": ("emigration",), "none": ()}


def _marked(data: CaptureRecords) -> Bool[np.ndarray, "animals occasions"]:
    """Whether the animal had been caught earlier in the same period."""
    earlier = np.triu(data.period[:, None] == data.period, 1)
    return np.asarray((data.codes > 0) @ earlier)


@dataclass(frozen=True)
class RobustDesign(lives.Tabulated, StudyTerm, EstimatesAbundance[CaptureRecords]):
    """Detection lies on the grid of `ClosedCapture`, and the other parts on animals x intervals."""

    movement: str
    likelihood: str
    # Only the host reads these, so models that differ in them still share a program.
    columns: tuple[str, ...] = field(compare=False, repr=False)  # that make the profiles
    by: tuple[str, ...] = field(compare=False, repr=False)  # that make the groups of `abundance`
    of_rates: tuple[str, ...] = field(compare=False, repr=False)  # that the other parts read

    traits = Traits(starts=5)
    table_names = ("m-array", "captures within periods")

    def about(self, data: CaptureRecords) -> About:
        simpler = {"movement": list(_MOVES)[list(_MOVES).index(self.movement) :]}
        return About(
            "Robust design",
            "The population is closed within each period. Between periods an animal may die, or "
            "leave the study area and come back.",
            (papers.ROBUST,),
            options={"movement": self.movement, "likelihood": self.likelihood},
            quantities=survival_in_words(data),
            nestings=Nestings(options=simpler, tied={"staying_away": "emigration"}),
        )

    def _profiles(self, data: CaptureRecords) -> Profiles:
        return profiles_of(data, self.columns)

    def _seen(self, data: CaptureRecords) -> Float[np.ndarray, "profiles periods"]:
        return host.totals(data, self._profiles(data), (data.codes > 0) @ periods.members(data))

    def parts(self, data: CaptureRecords) -> dict[str, Part]:
        # A simulation may release an animal that was really lost, so its later cells count too.
        pooled = replace(periods.pooled(data), lost=np.zeros_like(data.lost))
        profiles, spans = self._profiles(data), Spans.of(pooled)
        cells = with_age(pooled, spans).take("occasion", spans.occasion[:-1])
        begun = host.totals(data, profiles, spans.marking).cumsum(1) > 0
        trapped = profiles.trapped & (begun | (self.likelihood == "full"))[:, data.period]
        later = trapped & (trapped @ np.triu(data.period[:, None] == data.period, 1))
        grid = responses.crossed(periods.cells_of(data).take("animal", profiles.first), "recapture")
        weights = np.maximum(profiles.seen, 1e-9)
        moves = {
            "emigration": Part(LOGIT, cells, spans.at_risk, -1.0),
            "staying_away": Part(LOGIT, cells, spans.at_risk & ~spans.marking[:, :-1], -1.0),
        }
        return {
            "survival": periods.survival_part(cells, spans.at_risk, pooled.intervals),
            "detection": Part(LOGIT, grid, np.stack([trapped, later], -1), -0.5, weights),
            **{name: moves[name] for name in _MOVES[self.movement]},
        }

    def extras(self, data: CaptureRecords) -> tuple[Extra, ...]:
        if self.likelihood == "conditional":
            return ()
        seen, names = self._seen(data), groups.named(data, self._profiles(data), self.by)[1]
        times = range(1, seen.shape[1] + 1)
        terms = [f"{name}:{t}" if len(names) > 1 else t for name in names for t in times]
        return (host.missed_extra(seen.ravel(), terms),)

    def _arrays(self, data: CaptureRecords) -> WholeHistories:
        return WholeHistories.of(data, self._profiles(data), host.at_risk(data))._replace(
            marked=periods.arranged(data, _marked(data)),
            seen=self._seen(data).T if self.likelihood == "full" else None,
        )

    def observe(self, data: CaptureRecords) -> Observed:
        return Observed.of(self._arrays(data), data.freq)

    def _log_never(self, eta: Arrays, obs: WholeHistories) -> Float[Array, "periods profiles"]:
        return closed_capture.log_history(eta["detection"][..., 0].T[obs.layout], obs.never)

    def _moves(self, eta: Arrays, chance: Any) -> tuple[Any, Any]:
        """The chances of leaving and of staying away."""
        names = _MOVES[self.movement]
        return (chance(eta[names[0]]), chance(eta[names[-1]])) if names else (0.0, 1.0)

    def loglik(self, eta: Arrays, extras: Arrays, obs: WholeHistories) -> Float[Array, " animals"]:
        """In the period of marking, the record is conditional on a capture."""
        fresh, again = eta["detection"].T[:, obs.layout][..., obs.profile]
        records = closed_capture.log_history(jnp.where(obs.marked, again, fresh), obs.sign)
        chain = emigration.chain(
            jnp.exp(periods.log_survival(eta["survival"], obs.intervals[:, None])),
            *self._moves(eta, jax.nn.sigmoid),
            jnp.exp(records),
            (obs.sign > 0).any(0),
            (obs.first, obs.last),
        )
        given = records - closed_capture.log_caught(self._log_never(eta, obs))[:, obs.profile]
        marking = jnp.arange(len(records))[:, None] == obs.first
        return jnp.where(marking, given, 0).sum(0) + hmm.loglik(*chain)

    def study_loglik(self, eta: Arrays, extras: Arrays, obs: WholeHistories) -> Float[Array, ""]:
        """In each period and group, the binomial chance of the number that was caught."""
        if self.likelihood == "conditional":
            return jnp.zeros(())
        log_never, seen = self._log_never(eta, obs), obs.seen
        missed = closed_capture.log_missed(
            seen, extras["missed"].reshape(-1, len(seen)).T, log_never
        )
        return (seen * closed_capture.log_caught(log_never) + missed).sum()

    def drop(self, data: CaptureRecords, part: str, cells: np.ndarray) -> CaptureRecords:
        """An animal goes if it lacks a covariate throughout; an occasion, if all animals do."""
        used = self.parts(data)[part].used
        if part == "detection":
            cells, used = (np.asarray(x.any(2))[self._profiles(data).of] for x in (cells, used))
            everyone = cells.any(0) & (cells == used).all(0)
            if everyone.any() and "recapture" not in map(str.casefold, self.columns):
                return data.without(np.broadcast_to(everyone, data.codes.shape))
        if self.likelihood == "full":
            return data  # N would leave the animal out
        return data.without(cells.any(1) & (cells == used).all(1))

    def checks(self, fit: Fitted[CaptureRecords]) -> list[Finding]:
        findings, cure = (
            host.left_out_warnings(host.left_out(fit.data)),
            'Use likelihood="conditional", or fewer groups.',
        )
        if self.likelihood == "full":
            findings += host.small_group_warnings(self._seen(fit.data), fit.extras["missed"], cure)
        return findings

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        grouped = self._profiles(data).of if self.likelihood == "full" else np.zeros(0)
        return [*super().fingerprint(data), grouped]

    def abundance(self, data: CaptureRecords) -> Abundance:
        """A group has no row for a period without a capture, which would be 0 with no error."""
        profiles, seen, obs = self._profiles(data), self._seen(data), self._arrays(data)
        (group, names), count = groups.named(data, profiles, self.by), seen.shape[1]

        def missed(eta: Arrays, extras: Arrays) -> tuple[Array, Array]:
            if self.likelihood == "full":
                return extras["missed"], jnp.zeros(seen.size)
            return host.horvitz_thompson(seen.ravel(), self._log_never(eta, obs).T.ravel())

        index, sums = host.by_group_and_time(names, pd.RangeIndex(1, count + 1, name="period"))
        cell = (group[:, None] * count + np.arange(count)).ravel()
        caught = np.bincount(cell, seen.ravel())
        shown = sums @ caught > 0
        return Abundance(index[shown], caught, missed, cell, sums[shown])

    def quantity(self, data: CaptureRecords, name: str, rows: Cells | None) -> Quantity:
        if name == "detection" and rows is None:
            rows = responses.as_observed(periods.cells_of(data), recapture=_marked(data))
        return Quantity.of_part(name, self.parts(data)[name], rows)

    def at_risk(self, data: CaptureRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        if name == "detection":
            return animals_in(data, rows, host.at_risk(data))
        return animals_in(
            data, rows, self.parts(data)[name].used & Spans.of(periods.pooled(data)).at_risk
        )

    def _population(self, eta: Arrays, data: CaptureRecords) -> lives.Population:
        trapped = ~np.isnan(data.codes)[..., None]
        return lives.Population.of(
            data,
            host_chance(eta["detection"])[self._profiles(data).of] * trapped,
            host_survival(eta["survival"], periods.pooled(data)),
            *self._moves(eta, host_chance),
        )

    def expected(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Float[np.ndarray, "animals occasions"]:
        """The chance of a capture on each occasion, given only the period of marking."""
        return self._population(eta, data).expected()[0]

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Simulated[CaptureRecords]:
        """Under the full likelihood, each period's unmarked animals are trapped afresh too."""
        rates, profiles, loss = (
            self._population(eta, data),
            self._profiles(data),
            host.loss_rates(data),
        )
        first = Spans.of(periods.pooled(data)).first
        if self.likelihood == "conditional":
            source = lives.each_animal(rng, data)
            drawn = rates.draw(rng, source, first[source], loss)
            return lives.as_captures(data, drawn, profiles.first)
        seen, caught, cohorts = self._seen(data), rates.caught[profiles.first], []
        unmarked = seen + extras["missed"].reshape(seen.shape) + rng.uniform(size=seen.shape)
        for k, t in np.ndindex(seen.shape):
            count = rng.binomial(max(int(unmarked[k, t]), 0), caught[k, t])
            source = lives.pick(rng, data.freq * (profiles.of == k) * (first == t), count)
            cohorts.append(rates.draw(rng, source, first[source], loss))
            unmarked[k] -= cohorts[-1].inside.sum(0)
        drawn = lives.Lives(*map(np.concatenate, zip(*cohorts, strict=True)))
        return lives.as_captures(data, drawn, profiles.first)

    def tables(self, eta: Arrays, data: CaptureRecords) -> list[lives.Table]:
        rates, profiles, pooled = (
            self._population(eta, data),
            self._profiles(data),
            periods.pooled(data),
        )
        seen, last = self._seen(data), Spans.of(pooled).last
        within = np.zeros((2, seen.shape[1], 3, max(data.secondary)))
        for t, own in enumerate(periods.members(data).T):
            closed = replace(data, codes=data.codes[:, own], lost=data.lost & (last == t))
            chances = rates.capture[profiles.first][None, :, own]
            within[:, t, :, : own.sum()] = host.capture_counts(
                chances, np.ones(1), closed, profiles._replace(seen=seen[:, t])
            )
        group = groups.for_checks(data, (*self.columns, *self.of_rates))
        return [rates.m_array(pooled, group), (within[0], within[1])]


@constructor(CaptureHistories, ("robust",))
def robust_design(
    histories: CaptureHistories,
    survival: str = "~ 1",
    detection: str = "~ 1",
    emigration: str | None = "~ 1",
    movement: str = "markov",
    likelihood: str = "conditional",
    *,
    staying_away: str = "~ 1",
    by: str | list[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Pollock's robust design. Between periods a marked animal lives with chance S ^ interval, and

        P(away | inside before) = gamma'',  P(away | away before) = gamma'.

    Within a period, an animal that is inside is caught as in `closed_capture`. `abundance()` gives
    the number inside in each period. Formulas can use the factors `period` and `time`. For
    detection `time` is the occasion, counted through the whole study; `sample` is its place within
    the period; and `recapture` is 1 after a capture in the same period. For the other parts `time`
    is the period at the interval's start, and `age` the time since marking.

    Args:
        histories: Captures, read with `secondary=`.
        survival: The formula for logit S, per unit of time.
        detection: The formula for logit p.
        emigration: The formula for logit gamma''. None is the same as `movement="none"`.
        movement: "markov"; "random", in which gamma' = gamma''; or "none".
        likelihood: "conditional" (Huggins), which allows covariates of each animal in detection;
            or "full", with a parameter `missed` for each period and group.
        staying_away: The formula for logit gamma', if movement is "markov".
        by: Covariates that make groups, each with its own rows in `abundance()`. Under the full
            likelihood, those in the formula for detection do so too.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out an occasion, or an animal, whose covariates are
            missing.
        hold: Real values to hold, by part and condition, as `{"survival": {"period == 3": 1}}`.

    Examples:
        >>> import jaxeco as je
        >>> histories = je.CaptureHistories(
        ...     ["1111", "1010", "0101", "1100", "1000", "0100"], freq=20, secondary=[2, 2]
        ... )
        >>> fit = je.robust_design(histories, movement="none").mle()
        >>> fit.abundance().index.tolist()
        [1, 2]
    """
    data, cure = records_of(histories), 'likelihood="conditional"'
    groups.check_captures(data, "robust_design", recapture=True)
    movement = choice("movement", movement, _MOVES)
    full = choice("likelihood", likelihood, ["conditional", "full"]) == "full"
    if emigration is None and movement == "random":
        raise DataError('movement="random" needs a formula for emigration, such as "~ 1".')
    movement = "none" if emigration is None else movement
    rates = {"survival": survival}
    for name, text in (("emigration", emigration or "~ 1"), ("staying_away", staying_away)):
        if name in _MOVES[movement]:
            rates[name] = text
        elif str(text).replace(" ", "") != "~1":
            raise DataError(f"movement={movement!r} has no part {name}. Leave out {name}=.")
    if movement == "markov" and len(data.secondary) < 3:
        raise DataError('Two periods cannot show an animal coming back. Use movement="none".')
    read = groups.columns_read({"detection": detection}, hold)
    names = groups.grouping(data, by, read if full else (), cure)
    family = RobustDesign(
        movement, likelihood, (*read, *names), names, groups.columns_read(rates, hold)
    )
    if full:
        groups.check_trapping(data, family.columns, names, cure)
        for t in np.flatnonzero(~((data.codes > 0) @ periods.members(data)).any(0))[:1]:
            raise DataError(f"No animal was caught in period {t + 1}, so it has no N. Use {cure}.")
    spec = specify(family, data, rates | {"detection": detection}, priors, missing, hold)
    groups.check_effects(spec, "covariates")
    responses.warn_of_lagged_covariate(spec)
    if full:
        groups.check_full(spec, names, cure)
    return Model(spec)
