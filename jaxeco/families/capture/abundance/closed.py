"""Closed capture-recapture: the size of a population that does not change while it is trapped."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxeco.core.about import About, Nestings
from jaxeco.core.family import Family, Traits
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOGIT
from jaxeco.core.missing import refuse_to_unmark
from jaxeco.core.observed import Observed, Shared
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import EstimatesAbundance, Simulator, Statistic, StudyTerm
from jaxeco.core.quantities import Abundance, Quantity, Response, Simulated
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells, Column
from jaxeco.effects.effect import array_module
from jaxeco.errors import DataError, Finding, choice, whole
from jaxeco.families.capture import groups
from jaxeco.families.capture import profiles as host
from jaxeco.families.capture.profiles import Profiles, profiles_of
from jaxeco.families.capture.spans import animals_in
from jaxeco.families.capture.statistics import chi_square
from jaxeco.families.shared import papers
from jaxeco.families.shared.multinomial_logit import crossed_rows
from jaxeco.families.shared.registry import constructor
from jaxeco.kernels import closed_capture as kernel
from jaxeco.model import Model

MAX_CLASSES = 5


class ClosedHistories(NamedTuple):
    profile: Int[Any, " animals"]
    sign: Float[Any, "occasions animals"]
    marked: Bool[Any, "occasions animals"]
    caught: Bool[Any, " animals"]
    never: Shared[Float[Any, "occasions profiles"]]  # the signs of an animal never caught
    seen: Shared[Float[Any, " profiles"]]


@dataclass(frozen=True)
class ClosedCapture(
    Family[CaptureRecords], StudyTerm, EstimatesAbundance[CaptureRecords], Simulator[CaptureRecords]
):
    """Detection lies on a grid of its own: profiles x occasions x (not yet marked, marked).

    An animal's term is its history's chance, given a capture; the study's is that of n.
    """

    likelihood: str
    classes: int
    # Only the host reads these, so models that differ in them still share a program.
    columns: tuple[str, ...] = field(compare=False, repr=False)  # that make the profiles
    by: tuple[str, ...] = field(compare=False, repr=False)  # that make the groups of `abundance`

    units = "animals"
    traits = Traits(starts=9)

    def about(self, data: CaptureRecords) -> About:
        return About(
            "Closed capture",
            "No animal arrives, leaves or dies during the study. Recaptures show the chance of "
            "being caught, and so how many never were.",
            (papers.CLOSED, papers.HUGGINS),
            options={"likelihood": self.likelihood}
            | ({"classes": self.classes} if self.classes > 1 else {}),
            nestings=Nestings(options={"classes": [None, *range(self.classes)]}),
        )

    def _profiles(self, data: CaptureRecords) -> Profiles:
        return profiles_of(data, self.columns)

    def parts(self, data: CaptureRecords) -> dict[str, Part]:
        profiles = self._profiles(data)
        cells = data.cells.take("animal", profiles.first)
        trapped = profiles.trapped & ((profiles.seen > 0) | (self.likelihood == "full"))[:, None]
        used = np.stack([trapped, trapped & (trapped.cumsum(1) > 1)], axis=-1)
        rate = (data.freq @ (data.codes > 0).sum(1) + 0.5) / (profiles.seen @ trapped.sum(1) + 1)
        grid = host.by_recapture(cells)
        centre = float(LOGIT.forward(0.7 * rate)) - 0.5 * (self.classes - 1)
        return {"detection": Part(LOGIT, grid, used, centre, np.maximum(profiles.seen, 1e-9))}

    def extras(self, data: CaptureRecords) -> tuple[Extra, ...]:
        extras, higher = [], range(2, self.classes + 1)
        if self.classes > 1:
            extras.append(host.several(Extra("class_share", 0.4, upper=1.0), higher))
            extras.append(host.several(Extra("class_gap", 1.5, prior=0.7), higher))
        if self.likelihood == "full":
            profiles = self._profiles(data)
            names = groups.named(data, profiles, self.by)[1]
            extras.append(host.missed_extra(profiles.seen, names))
        return tuple(extras)

    def _arrays(self, data: CaptureRecords) -> ClosedHistories:
        profiles, sign = self._profiles(data), host.at_risk(data) * (2.0 * (data.codes > 0) - 1)
        shared = -1.0 * profiles.trapped.T, profiles.seen
        return ClosedHistories(profiles.of, sign, host.marked(data), host.caught(data), *shared)

    def observe(self, data: CaptureRecords) -> Observed:
        return Observed.of(self._arrays(data), data.freq)

    def _classes(self, extras: Arrays) -> tuple[Any, Any]:
        """Each class's shift in logit p, and its share. A share is of those in no lower class."""
        share, gap = (extras.get(name, np.zeros(0)) for name in ("class_share", "class_gap"))
        xp = array_module(share)
        reached = xp.cumprod(xp.append(1.0, share))
        return xp.cumsum(xp.append(0.0, gap)), reached * xp.append(1 - share, 1.0)

    def _log_history(self, logit: Array, sign: Array, extras: Arrays) -> Array:
        shifts, shares = (jnp.asarray(each, logit.dtype) for each in self._classes(extras))
        return kernel.log_history(logit, sign, shifts, jnp.log(shares))

    def _log_never(
        self, eta: Arrays, extras: Arrays, obs: ClosedHistories
    ) -> Float[Array, " profiles"]:
        return self._log_history(eta["detection"][..., 0].T, obs.never, extras)

    def loglik(self, eta: Arrays, extras: Arrays, obs: ClosedHistories) -> Float[Array, " animals"]:
        first, again = eta["detection"].T[..., obs.profile]
        loglik = self._log_history(jnp.where(obs.marked, again, first), obs.sign, extras)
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
        lacking = np.asarray(cells.any(2))[self._profiles(data).of]
        everyone = lacking.all(0)
        if (everyone & (data.codes > 0)).any() and "recapture" in map(str.casefold, self.columns):
            refuse_to_unmark(part)
        return data.without(everyone | (lacking & ~everyone).any(1, keepdims=True))

    def checks(self, fit: Fitted[CaptureRecords]) -> list[Finding]:
        findings, cure = (
            host.left_out_warnings(fit.data),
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

        return Abundance(names, np.bincount(group, profiles.seen), missed, group)

    def quantity(self, data: CaptureRecords, name: str, rows: Cells | None) -> Quantity:
        new = rows is not None
        if rows is None:
            own = Column(pd.Series(1 * host.marked(data).ravel()), ("animal", "occasion"))
            rows = replace(data.cells, columns={**data.cells.columns, "recapture": own})
        if self.classes == 1:
            return Quantity(LOGIT, {name: rows}, rows.index)
        axes, every = {"class": pd.RangeIndex(1, self.classes + 1)}, np.ones(self.classes, bool)
        cells, index, _, kind = crossed_rows(rows, axes, every, new=new)
        return Quantity(
            LOGIT,
            {name: cells},
            index,
            lambda eta, extras: eta[name] + self._classes(extras)[0][eta["class"]],
            given={"class": kind},
            outcomes=("class",),
        )

    def at_risk(self, data: CaptureRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        return animals_in(data, rows, host.at_risk(data))

    def response(self, data: CaptureRecords) -> Response:
        return Response(np.where(host.at_risk(data), data.codes > 0, np.nan), data.cells)

    def sample_size(self, data: CaptureRecords) -> float:
        """Animals times occasions, as in MARK."""
        return float(self._profiles(data).seen @ self._profiles(data).trapped.sum(1))

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        """The full likelihood has a term for each group, and so depends on the grouping."""
        grouped = self._profiles(data).of if self.likelihood == "full" else np.zeros(0)
        return [data.codes, data.signed_freq, grouped]

    def _chances(self, eta: Arrays, extras: Arrays, profiles: Profiles) -> tuple[Any, Any]:
        shifts, shares = self._classes(extras)
        chances = LOGIT.inverse(eta["detection"] + shifts[:, None, None, None])
        return np.nan_to_num(chances) * profiles.trapped[..., None], shares

    def expected(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Float[np.ndarray, "animals occasions"]:
        """The chance of a capture on each occasion, for an animal that is caught at all."""
        profiles = self._profiles(data)
        chances, shares = self._chances(eta, extras, profiles)
        first, again = np.moveaxis(chances, -1, 0)
        unmarked = np.cumprod(np.pad(1 - first, ((0, 0), (0, 0), (1, 0)), constant_values=1), -1)
        caught = unmarked[..., :-1] * first + (1 - unmarked[..., :-1]) * again
        ever = np.maximum(1 - shares @ unmarked[..., -1], 1e-300)
        return (np.tensordot(shares, caught, 1) / ever[:, None])[profiles.of]

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Simulated[CaptureRecords]:
        profiles = self._profiles(data)
        missed = np.ravel(extras["missed"]) if self.likelihood == "full" else None
        chances = self._chances(eta, extras, profiles)
        return Simulated(*host.draw(rng, *chances, data, profiles, missed))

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


@constructor(CaptureHistories)
def closed_capture(
    histories: CaptureHistories,
    detection: str = "~ 1",
    likelihood: str = "conditional",
    classes: int = 1,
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

    `abundance()` gives N. Formulas can use the factor `time`, and `recapture`, which is 1 after an
    animal's first capture and 0 until then.

    Args:
        histories: Captures, with one code for seen.
        detection: The formula for logit p.
        likelihood: "conditional" (Huggins), which allows covariates of each animal; or "full", in
            which N - n is the parameter `missed`, and animals differ only by group.
        classes: How many hidden classes of animal there are. Each has a logit p that is
            `class_gap` above the class before, and `class_share` is the share in the higher.
        by: Covariates that make groups, each with its own row in `abundance()`. Under the full
            likelihood, those in the formula do so too.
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
    classes = whole("classes", classes, most=MAX_CLASSES)
    groups.check_captures(data, "closed_capture", recapture=True)
    if (data.intervals != 1).any():
        raise DataError("closed_capture: nothing changes between occasions. Leave out intervals=.")
    read = groups.columns_read({"detection": detection}, hold)
    names = groups.grouping(data, by, read if full else (), cure)
    family = ClosedCapture(likelihood, classes, (*read, *names), names)
    if full:
        groups.check_trapping(data, family.columns, names, cure)
    spec = specify(family, data, {"detection": detection}, priors, missing, hold)
    groups.check_effects(spec, "classes=2")
    if full:
        groups.check_full(spec, names, cure)
    return Model(spec)
