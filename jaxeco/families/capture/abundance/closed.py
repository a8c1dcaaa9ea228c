"""Closed capture-recapture: the size of a population that does not change while it is trapped."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.about import About
from jaxeco.core.candidates import as_list
from jaxeco.core.evaluation import observations
from jaxeco.core.family import Family, Traits
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOGIT
from jaxeco.core.missing import refuse_to_unmark
from jaxeco.core.observed import Observed, Shared
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import EstimatesAbundance, Mirrored, Simulator, Statistic, StudyTerm
from jaxeco.core.quantities import Abundance, Quantity, Response, Simulated
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells
from jaxeco.effects.effect import array_module
from jaxeco.errors import DataError, Finding, choice
from jaxeco.families.capture import groups, responses
from jaxeco.families.capture import profiles as host
from jaxeco.families.capture.classes import Classes, unrecorded, with_total
from jaxeco.families.capture.profiles import Profiles, profiles_of
from jaxeco.families.capture.spans import animals_in
from jaxeco.families.capture.statistics import chi_square
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.kernels import closed_capture as kernel
from jaxeco.kernels.classes import log_mixture, membership
from jaxeco.model import Model


class ClosedHistories(NamedTuple):
    profile: Int[Any, " animals"]
    sign: Float[Any, "occasions animals"]
    marked: Bool[Any, "occasions animals"]
    caught: Bool[Any, " animals"]
    never: Shared[Float[Any, "occasions profiles"]]  # the signs of an animal never caught
    seen: Shared[Float[Any, " profiles"]]
    caught_last: Bool[Any, "occasions animals"] = None
    allowed: Bool[Any, "classes animals"] = None  # if some animals' classes are known


@dataclass(frozen=True)
class ClosedCapture(
    Family[CaptureRecords], StudyTerm, EstimatesAbundance[CaptureRecords], Simulator[CaptureRecords]
):
    """Detection lies on a grid of its own: profiles x occasions x `recapture`, and then
    `caught_last` and the classes if it reads them.

    An animal's term is its history's chance, given a capture; the study's is that of n.
    """

    likelihood: str
    classes: Classes
    caught_last: bool
    # Only the host reads these, so models that differ in them still share a program.
    columns: tuple[str, ...] = field(compare=False, repr=False)  # that make the profiles
    by: tuple[str, ...] = field(compare=False, repr=False)  # that make the groups of `abundance`
    by_class: bool = field(compare=False, repr=False)  # whether the classes do too

    units = "animals"
    traits = Traits(starts=9)
    responses = ("recapture", "caught_last")

    def about(self, data: CaptureRecords) -> About:
        return About(
            "Closed capture",
            "No animal arrives, leaves or dies during the study. Recaptures show the chance of "
            "being caught, and so how many never were.",
            (papers.CLOSED, papers.HUGGINS),
            options={"likelihood": self.likelihood} | self.classes.options,
            nestings=self.classes.nestings(ClosedCapture),
        )

    @property
    def _has_gaps(self) -> bool:
        """Hidden classes that the formula does not name are each `class_gap` above the last."""
        return self.classes.hidden and not self.classes.parts

    def _profiles(self, data: CaptureRecords) -> Profiles:
        return profiles_of(data, self.columns)

    def parts(self, data: CaptureRecords) -> dict[str, Part]:
        profiles = self._profiles(data)
        cells = data.cells.take("animal", profiles.first)
        trapped = profiles.trapped & ((profiles.seen > 0) | (self.likelihood == "full"))[:, None]
        used = responses.possible(trapped)
        used = used if self.caught_last else np.asarray(used.any(-1))
        rate = (data.freq @ (data.codes > 0).sum(1) + 0.5) / (profiles.seen @ trapped.sum(1) + 1)
        grid = responses.crossed(cells, *self.responses[: 1 + self.caught_last])
        centre = float(LOGIT.forward(0.7 * rate)) - 0.5 * (self.classes.count - 1) * self._has_gaps
        part = Part(LOGIT, grid, used, centre, np.maximum(profiles.seen, 1e-9))
        return {"detection": self.classes.part("detection", part)}

    def extras(self, data: CaptureRecords) -> tuple[Extra, ...]:
        extras = list(self.classes.extras())
        if self._has_gaps:
            extras.append(host.several(Extra("class_gap", 1.5, prior=0.7), self.classes.labels[1:]))
        if self.likelihood == "full":
            profiles = self._profiles(data)
            names = groups.named(data, profiles, self.by)[1]
            extras.append(host.missed_extra(profiles.seen, names))
        return tuple(extras)

    def _arrays(self, data: CaptureRecords) -> ClosedHistories:
        profiles, seen, caught = self._profiles(data), data.codes > 0, host.caught(data)
        return ClosedHistories(
            profiles.of,
            host.at_risk(data) * (2.0 * seen - 1),
            responses.recapture(seen),
            caught,
            -1.0 * profiles.trapped.T,
            profiles.seen,
            responses.caught_last(seen) if self.caught_last else None,
            self.classes.allowed(data.cells, caught) if self.classes.column else None,
        )

    def observe(self, data: CaptureRecords) -> Observed:
        return Observed.of(self._arrays(data), data.freq)

    def _shifts(self, extras: Arrays) -> Float[Any, " classes"]:
        gaps = extras.get("class_gap", np.zeros(self.classes.count - 1))
        xp = array_module(gaps)
        return xp.cumsum(xp.append(0.0, gaps))

    def _logits(
        self, eta: Arrays, extras: Arrays
    ) -> Float[Any, "states occasions classes profiles"]:
        """In NumPy or JAX. The states are those of `Chances`."""
        logit = eta["detection"]
        if not self.classes.parts:
            logit = logit[..., None] + self._shifts(extras).astype(logit.dtype)
        if self.caught_last:
            logit = logit[:, :, np.array([0, 1, 1]), np.array([0, 0, 1])]
        return logit.transpose(2, 1, 3, 0)

    def _log_histories(
        self, eta: Arrays, extras: Arrays, obs: ClosedHistories
    ) -> Float[Array, "classes animals"]:
        logits = self._logits(eta, extras)[..., obs.profile]
        logit = jnp.where(obs.marked[:, None], logits[1], logits[0])
        if self.caught_last:
            logit = jnp.where(obs.caught_last[:, None], logits[2], logit)
        return kernel.log_history(logit, obs.sign[:, None])

    def _log_nevers(
        self, eta: Arrays, extras: Arrays, obs: ClosedHistories
    ) -> Float[Array, "classes profiles"]:
        return kernel.log_history(self._logits(eta, extras)[0], obs.never[:, None])

    def _log_never(
        self, eta: Arrays, extras: Arrays, obs: ClosedHistories
    ) -> Float[Array, " profiles"]:
        return log_mixture(self._log_nevers(eta, extras, obs), self.classes.shares(extras))

    def loglik(self, eta: Arrays, extras: Arrays, obs: ClosedHistories) -> Float[Array, " animals"]:
        by_class = self._log_histories(eta, extras, obs)
        loglik = log_mixture(by_class, self.classes.shares(extras), obs.allowed)
        loglik -= kernel.log_caught(self._log_never(eta, extras, obs))[obs.profile]
        return jnp.where(obs.caught, loglik, 0)

    def study_loglik(self, eta: Arrays, extras: Arrays, obs: ClosedHistories) -> Float[Array, ""]:
        if self.likelihood == "conditional":
            return jnp.zeros(())
        log_never = self._log_never(eta, extras, obs)
        missed = kernel.log_missed(obs.seen, jnp.ravel(extras["missed"]), log_never)
        return (obs.seen * kernel.log_caught(log_never) + missed).sum()

    def drop(
        self, data: CaptureRecords, part: str, cells: Bool[np.ndarray, "..."]
    ) -> CaptureRecords:
        """An occasion goes if it lacks the covariate for every animal; else those animals do."""
        lacking = np.asarray(cells.reshape(*cells.shape[:2], -1).any(2))[self._profiles(data).of]
        everyone = lacking.all(0)
        responds = self.caught_last or responses.is_read("recapture", self.columns, data.cells)
        if responds and (everyone & (data.codes > 0)).any():
            refuse_to_unmark(part)
        return data.without(everyone | (lacking & ~everyone).any(1, keepdims=True))

    def checks(self, fit: Fitted[CaptureRecords]) -> list[Finding]:
        findings, cure = (
            host.left_out_warnings(host.left_out(fit.data)) + self.classes.checks(fit),
            'Use likelihood="conditional", or fewer groups.',
        )
        if self.likelihood == "full":
            findings += host.small_group_warnings(
                self._profiles(fit.data).seen, fit.extras["missed"], cure
            )
        return findings

    def abundance(self, data: CaptureRecords) -> Abundance:
        profiles, obs = self._profiles(data), self._arrays(data)
        group, names = groups.named(data, profiles, self.by)

        def missed(eta: Arrays, extras: Arrays) -> tuple[Array, Array]:
            if self.likelihood == "full":
                return jnp.ravel(extras["missed"]), jnp.zeros(len(group))
            return host.horvitz_thompson(profiles.seen, self._log_never(eta, extras, obs))

        if self.by_class:
            return self._abundance_by_class(data, missed)
        return Abundance(names, np.bincount(group, profiles.seen), missed, group)

    def _abundance_by_class(self, data: CaptureRecords, missed: Callable[..., Any]) -> Abundance:
        """Those `missed` are shared out among the classes, and so are those caught of none."""
        profiles, obs = self._profiles(data), observations(self.observe(data))
        group, names = groups.named(data, profiles, self.by)
        index, sums = self.classes.table(names, group, apart=True)
        codes, freq = self.classes.codes(data.cells), data.freq * host.caught(data)
        seen = host.totals(
            data, profiles, obs.caught[:, None] & (codes[:, None] == np.arange(self.classes.count))
        )

        def by_class(eta: Arrays, extras: Arrays) -> tuple[Array, Array]:
            shares, (mean, variance) = self.classes.shares(extras), missed(eta, extras)
            part = with_total(membership(self._log_nevers(eta, extras, obs), shares).T)
            caught = membership(self._log_histories(eta, extras, obs), shares)
            more = unrecorded(caught, profiles.of, freq * (codes < 0), len(group))
            variance = variance[:, None] * part**2 + mean[:, None] * part * (1 - part)
            return (mean[:, None] * part + more[0]).ravel(), (variance + more[1]).ravel()

        seen = np.column_stack([seen, profiles.seen]).ravel()
        return Abundance(index, seen, by_class, np.arange(seen.size), sums.reshape(len(index), -1))

    def quantity(self, data: CaptureRecords, name: str, rows: Cells | None) -> Quantity:
        new, part = rows is not None, self.parts(data)[name]
        if rows is None:
            obs = self._arrays(data)
            own = {"caught_last": obs.caught_last} if self.caught_last else {}
            rows = responses.as_observed(data.cells, recapture=obs.marked, **own)
        if not (self.classes.parts or self._has_gaps):
            return Quantity.of_part(name, part, rows)
        quantity = self.classes.quantity(name, part, rows, new=new)
        if not self._has_gaps:
            return quantity
        return quantity._replace(
            combine=lambda eta, extras: eta[name] + self._shifts(extras)[eta["class"]]
        )

    def at_risk(self, data: CaptureRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        return animals_in(data, rows, host.at_risk(data)) * self.classes.may_be(data.cells, rows)

    def response(self, data: CaptureRecords) -> Response:
        return Response(np.where(host.at_risk(data), data.codes > 0, np.nan), data.cells)

    def sample_size(self, data: CaptureRecords) -> float:
        """Animals times occasions, as in MARK."""
        return float(self._profiles(data).seen @ self._profiles(data).trapped.sum(1))

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        """The full likelihood has a term for each group, and so depends on the grouping."""
        grouped = self._profiles(data).of if self.likelihood == "full" else np.zeros(0)
        return [data.codes, data.signed_freq, grouped, *self.classes.fingerprint(data.cells)]

    def _chances(self, eta: Arrays, extras: Arrays, profiles: Profiles) -> tuple[Any, Any]:
        chances = LOGIT.inverse(self._logits(eta, extras).transpose(2, 3, 1, 0))
        return np.nan_to_num(chances) * profiles.trapped[..., None], self.classes.shares(extras)

    def expected(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Float[np.ndarray, "animals occasions"]:
        """The chance of a capture on each occasion, for an animal that is caught at all."""
        profiles = self._profiles(data)
        chances, shares = self._chances(eta, extras, profiles)
        unmarked, caught = np.ones(chances.shape[:2]), [np.zeros(chances.shape[:2])]
        for first, again, just in chances[..., [0, 1, -1]].transpose(2, 3, 0, 1):
            marked = (1 - unmarked - caught[-1]) * again + caught[-1] * just
            caught.append(unmarked * first + marked)
            unmarked = unmarked * (1 - first)
        weights = self.classes.allowed(data.cells, host.caught(data)) * shares
        ever = np.einsum("ak,ka->a", weights, 1 - unmarked[:, profiles.of])
        means = np.einsum("ak,tka->at", weights, np.array(caught[1:])[..., profiles.of])
        return means / np.maximum(ever, 1e-300)[:, None]

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Simulated[CaptureRecords]:
        profiles = self._profiles(data)
        missed = np.ravel(extras["missed"]) if self.likelihood == "full" else None
        known = self.classes.codes(data.cells) >= 0
        recorded = float(np.average(known, weights=data.freq * host.caught(data) + 1e-300))
        chances, shares = self._chances(eta, extras, profiles)
        new, source, codes = host.draw(rng, chances, shares, data, profiles, missed, recorded)
        return Simulated(replace(new, cells=self.classes.with_codes(new.cells, codes)), source)

    def compared(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> tuple[np.ndarray, np.ndarray]:
        profiles = self._profiles(data)
        return host.capture_counts(*self._chances(eta, extras, profiles), data, profiles)

    def statistics(self) -> dict[str, Statistic[CaptureRecords]]:
        def of_rows(rows: slice) -> Statistic[CaptureRecords]:
            return lambda *at: chi_square(*(each[rows] for each in self.compared(*at)))

        return {
            "chi-square": of_rows(slice(None)),
            "capture frequencies": of_rows(slice(1)),
            "captures by occasion": of_rows(slice(1, None)),
        }


@dataclass(frozen=True)
class OrderedClosedCapture(ClosedCapture, Mirrored):
    """With hidden classes in the formula, which could otherwise swap their labels."""

    def orientation(self, eta: Arrays, obs: ClosedHistories) -> Float[Array, " animals"]:
        return jnp.broadcast_to(self.classes.order(eta), obs.caught.shape)


@constructor(CaptureHistories)
def closed_capture(
    histories: CaptureHistories,
    detection: str = "~ 1",
    likelihood: str = "conditional",
    classes: int | str = 1,
    *,
    by: str | list[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """The size N of a closed population: y_it ~ Bernoulli(p_it), for animals caught or not.

    With p*_i the chance that animal i is caught at least once, and n animals caught,

        conditional:  L = prod_i P(y_i) / p*_i,  and N is estimated by sum_i 1 / p*_i;
        full:         L = N! / (N - n)! (1 - p*)^(N - n) prod_i P(y_i),  in each group.

    `abundance()` gives N. Formulas can use the factor `time`; `recapture`, which is 1 after an
    animal's first capture; and `caught_last`, which is 1 if it was caught on the occasion before.

    Args:
        histories: Captures, with one code for seen.
        detection: The formula for logit p.
        likelihood: "conditional" (Huggins), which allows covariates of each animal; or "full", in
            which N - n is the parameter `missed`, and animals differ only by group.
        classes: A number of hidden classes; or a covariate of the animals, such as "sex", that is
            blank where the class is not known. `class_share` is the share in the later class, and
            the formula can use the factor `class`. If it does not, each hidden class has a logit p
            that is `class_gap` above the one before.
        by: Covariates, or the class, that make groups, each with its own row in `abundance()`.
            Under the full likelihood, the formula's covariates of the animals do so too.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out an occasion, or an animal, whose covariates are
            missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"time == 4": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> histories = je.CaptureHistories(["11", "10", "01"], freq=[10, 30, 10])
        >>> fit = je.closed_capture(histories, "~ time").mle()
        >>> fit.abundance()["estimate"].round(2).item()
        80.0
    """
    data, cure = records_of(histories), 'likelihood="conditional"'
    full = choice("likelihood", likelihood, ["conditional", "full"]) == "full"
    kinds = Classes.of(classes, data.cells, {"detection": detection}, hold)
    groups.check_captures(data, "closed_capture", recapture=True)
    if (data.intervals != 1).any():
        raise DataError("closed_capture: nothing changes between occasions. Leave out intervals=.")
    read, asked = kinds.others(groups.columns_read({"detection": detection}, hold)), as_list(by)
    names = groups.grouping(data, kinds.others(asked), read if full else (), cure)
    caught_last = responses.is_read("caught_last", read, data.cells)
    family = (OrderedClosedCapture if kinds.ordered else ClosedCapture)(
        likelihood, kinds, caught_last, (*read, *names), names, kinds.among(asked)
    )
    if full:
        groups.check_trapping(data, family.columns, names, cure)
    spec = specify(family, data, {"detection": detection}, priors, missing, hold)
    groups.check_effects(spec, "classes=2")
    responses.warn_of_lagged_covariate(spec)
    if full:
        groups.check_full(spec, names, cure)
    return Model(spec)
