"""Jolly-Seber: the size of an open population on each occasion, and its recruits."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxeco.core.about import About
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import EstimatesAbundance, StudyTerm, TiltedRidges
from jaxeco.core.quantities import Abundance, Quantity
from jaxeco.core.specification import specify
from jaxeco.data import covariates
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells
from jaxeco.effects.effect import array_module
from jaxeco.errors import DataError, Finding, listing
from jaxeco.families.capture import groups, lives, periods, responses
from jaxeco.families.capture import profiles as host
from jaxeco.families.capture.abundance.arrays import WholeHistories
from jaxeco.families.capture.abundance.entering import Entering
from jaxeco.families.capture.periods import survival_in_words
from jaxeco.families.capture.spans import Spans
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.io.names import label
from jaxeco.kernels import closed_capture, entry
from jaxeco.model import Model

_SHORT = 3.0  # standard deviations of a count


@dataclass(frozen=True)
class JollySeber(
    Entering, StudyTerm, EstimatesAbundance[CaptureRecords], TiltedRidges[CaptureRecords]
):
    """Each profile is a group. The study's term makes the conditional likelihood the full one."""

    by: tuple[str, ...] = field(compare=False, repr=False)
    of_entry: tuple[str, ...] = field(compare=False, repr=False)  # the columns that it reads

    def about(self, data: CaptureRecords) -> About:
        return About(
            "Jolly-Seber",
            "Animals enter the population, and die or leave for good. Marked and unmarked ones "
            "are equally likely to survive and to be caught.",
            (papers.POPAN,),
            quantities=survival_in_words(data),
        )

    def _names(self, data: CaptureRecords) -> pd.Index:
        return groups.named(data, self._profiles(data), self.by)[1]

    def parts(self, data: CaptureRecords) -> dict[str, Part]:
        return self._parts(data, "entry", LOGIT, 0.0)

    def extras(self, data: CaptureRecords) -> tuple[Extra, ...]:
        seen = self._profiles(data).seen
        return (host.missed_extra(seen, self._names(data)),)

    def _entries(self, eta: Arrays, intervals: Any) -> Any:
        xp = array_module(eta["entry"])
        logit = xp.pad(eta["entry"], ((0, 0), (1, 0)))
        odds = xp.exp(logit - logit.max(1, keepdims=True))
        return odds / odds.sum(1, keepdims=True)

    def _arrays(self, data: CaptureRecords) -> WholeHistories:
        from scipy.special import gammaln

        profiles = self._profiles(data)
        new = host.totals(data, profiles, Spans.of(periods.pooled(data)).marking)
        return super()._arrays(data)._replace(seen=profiles.seen, orders=gammaln(new + 1).sum())

    def at_risk(self, data: CaptureRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        by_group = name in ("entry", "recruits")
        return np.ones(rows.size) if by_group else super().at_risk(data, name, rows)

    def study_loglik(self, eta: Arrays, extras: Arrays, obs: WholeHistories) -> Float[Array, ""]:
        caught = self._unmarked(eta, obs).caught
        log_never = jnp.log1p(-jnp.minimum(caught, 1 - jnp.finfo(caught.dtype).eps))
        missed = closed_capture.log_missed(obs.seen, jnp.ravel(extras["missed"]), log_never)
        return (obs.seen * jnp.log(caught) + missed).sum() - obs.orders

    def real_and_determined(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> tuple[Array, Array]:
        """The data determine the first captures, the m-array, and p where a period repeats it."""
        profiles, obs, logit = self._profiles(data), self._arrays(data), eta["detection"]
        # At a ridge's end p can be so near 1 that its derivative is lost in rounding.
        eta = {**eta, "detection": logit + jax.lax.stop_gradient(logit.clip(-18, 18) - logit)}
        released = host.totals(data, profiles, periods.pooled(data).codes > 0).T[:-1] > 0
        shared, samples = self._unmarked(eta, obs), profiles.trapped @ (1 * periods.members(data))
        p = jnp.exp(periods.log_survival(eta["detection"], 1)) * profiles.trapped
        log_missed = closed_capture.log_history(eta["detection"].T[obs.layout], obs.never)
        caught, size = (
            -jnp.expm1(log_missed),
            1 + jnp.ravel(extras["missed"]) / profiles.seen.clip(1),
        )
        # Each release is a cohort that enters at the end of its first interval.
        cohorts = jnp.eye(len(shared.survival))[..., None] * released * shared.survival
        waiting = entry.present(cohorts, (shared.survival[1:] * jnp.exp(log_missed[1:-1]))[:, None])
        real = p, shared.survival, self._entries(eta, None), size
        determined = (
            size * shared.waiting * caught,
            waiting * caught[1:, None],
            p * (samples > 1)[:, data.period],
        )
        return ravel_pytree(real)[0], ravel_pytree(determined)[0]

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        return [*super().fingerprint(data), self._profiles(data).of]

    def _caught(
        self, rng: np.random.Generator, chance: np.ndarray, extras: Arrays, data: CaptureRecords
    ) -> Int[np.ndarray, " animals"]:
        profiles = self._profiles(data)
        size = profiles.seen + np.ravel(extras["missed"]) + rng.uniform(size=len(profiles.seen))
        counts = rng.binomial(size.astype(int), np.minimum(chance[profiles.first], 1))
        rows = (lives.pick(rng, data.freq * (profiles.of == k), n) for k, n in enumerate(counts))
        return np.concatenate(list(rows))

    def abundance(self, data: CaptureRecords) -> Abundance:
        """Each group has a cell for each occasion, and a last one for its superpopulation."""
        profiles, pooled, names = self._profiles(data), periods.pooled(data), self._names(data)
        seen = np.column_stack([host.totals(data, profiles, pooled.codes > 0), profiles.seen])

        def missed(eta: Arrays, extras: Arrays) -> tuple[Array, Array]:
            survival = jnp.exp(periods.log_survival(eta["survival"], pooled.intervals))
            share = entry.present(self._entries(eta, None).T, survival.T).T
            size = profiles.seen + jnp.ravel(extras["missed"])
            sizes = size[:, None] * jnp.pad(share, ((0, 0), (0, 1)), constant_values=1)
            return (sizes - seen).ravel(), jnp.zeros(seen.size)

        times = pd.Index([*pooled.cells.axes["occasion"], "Total"], object, name="occasion")
        index, sums = host.by_group_and_time(names, times)
        expected = np.resize(np.arange(len(times)) < len(times) - 1, len(index))
        return Abundance(index, seen.ravel(), missed, np.arange(seen.size), sums, expected)

    def checks(self, fit: Fitted[CaptureRecords]) -> list[Finding]:
        """Chance alone can put an expected size a little below the catch, but not far."""
        account = self.abundance(fit.data)
        with jax.enable_x64(True):
            short = -np.asarray(account.missed(fit.eta, fit.extras)[0])
        seen = self._profiles(fit.data).seen
        return host.small_group_warnings(seen, fit.extras["missed"], "Use fewer groups.") + [
            Finding(
                "impossible_values",
                f"The model expects {account.seen[at] - short[at]:.0f} animals on occasion "
                f"{account.index.to_flat_index()[at]}, fewer than the {account.seen[at]:g} that "
                "were caught then, which abundance() shows instead. Let entry or survival vary "
                "more.",
            )
            for at in np.flatnonzero(short > _SHORT * np.sqrt(account.seen + 1))[:1]
        ]

    def quantities(self, data: CaptureRecords) -> tuple[str, ...]:
        return ("survival", "detection", "entry", "recruits")

    def _matched(self, data: CaptureRecords, name: str, rows: Cells) -> list[np.ndarray]:
        """The group and the occasion that each new row names."""
        cells, where = periods.pooled(data).cells, f"newdata for {name}"
        own = groups.of_animals(data, self.of_entry if name == "entry" else self.by)
        given = [x for x in self.of_entry if x not in own and x.lower() != "time" and rows.has(x)]
        if given or not rows.has("time"):
            raise DataError(
                f"{where}: each occasion's share of entry depends on all the others, so newdata "
                "can only pick rows, by `time` and by group. Give those columns, or no newdata."
            )

        def keys(grid: Cells, names: list[str]) -> list[str]:
            values = [grid.column(each, where) for each in names]
            return [":".join(label(each[i]) for each in values) for i in range(grid.size)]

        found, firsts = [], cells.units.take("animal", self._profiles(data).first)
        for grid, names in ((firsts, own), (cells.over("occasion"), ["time"])):
            known, asked = keys(grid, names), keys(rows, names)
            for key in set(asked) - set(known):
                raise DataError(f"{where}: {key!r} is none of {listing(known)}.")
            found.append(np.array([known.index(key) for key in asked], int))
        return found

    def quantity(self, data: CaptureRecords, name: str, rows: Cells | None) -> Quantity:
        if name in ("survival", "detection"):
            cells = self._cells(data, name) if rows is None else rows
            return Quantity(LOGIT, {name: cells}, cells.index)
        profiles, cells, names = self._profiles(data), periods.pooled(data).cells, self._names(data)
        count = cells.shape[1]
        apart = self.by if name == "entry" and rows is None else ()  # each group's shares sum to 1
        if rows is None:
            times = np.arange(int(name == "recruits"), count)
            rows = cells.take("animal", profiles.first).take("occasion", times)
            rows = replace(rows, axes={**rows.axes, "animal": names})
            group, at = rows.positions("animal"), times[rows.positions("occasion")]
            index = rows.index.set_names([names.name, "occasion"])
            index = index if len(names) > 1 else index.droplevel(0)
        else:
            (group, at), index = self._matched(data, name, rows), rows.index

        def combine(eta: Arrays, extras: Arrays) -> Array:
            logit = jnp.pad(eta["entry"].reshape(count - 1, -1), ((1, 0), (0, 0)))
            own = jnp.arange(count)[:, None] == eta["at"]
            others = jnp.where(own & (name == "entry"), -jnp.inf, logit)
            value = jnp.where(own, logit, 0).sum(0) - jax.nn.logsumexp(others, 0)
            size = profiles.seen + jnp.ravel(extras["missed"])
            return value if name == "entry" else value + jnp.log(size)[eta["group"]]

        runs = covariates.renumbered(self._cells(data, "entry"), "animal", profiles.first[group])
        return Quantity(
            LOGIT if name == "entry" else LOG,
            {"entry": runs.over("occasion", "animal")},
            index,
            combine,
            given={"at": at, "group": group},
            rows=rows,
            outcomes=apart,
        )


@constructor(CaptureHistories, ("live", "robust"))
def jolly_seber(
    histories: CaptureHistories,
    survival: str = "~ 1",
    detection: str = "~ 1",
    entry: str = "~ time",
    *,
    by: str | list[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """The Jolly-Seber model, in its POPAN form. Of N animals, a share b_t enters just before t:

        N_1 = N b_1,  N_t+1 = N_t phi_t ^ interval_t + N b_t+1,  and y_it ~ Bernoulli(z_it p_t);
        L = N! / ((N - n)! prod_t u_t!) P(never caught)^(N - n) prod_i P(y_i),  in each group,

    where u_t of the n animals are first caught on occasion t, and N - n is the parameter `missed`.
    `abundance()` gives each N_t, and N as "Total". `predict` gives the shares as "entry", and
    N b_t as "recruits". Formulas can use the factor `time`. Animals can differ only by group.

    Args:
        histories: Captures, with one code for seen.
        survival: The formula for logit phi, per unit of time, at each interval's start.
        detection: The formula for logit p.
        entry: The formula for log(b_t / b_1), from the second occasion on.
        by: Covariates that make groups, each with its own N. Those in the formulas do so too.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out an occasion that lacks a covariate of detection.
        hold: Real values to hold, by part and condition, as `{"entry": {"time == 4": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> histories = je.CaptureHistories(
        ...     ["111", "110", "101", "100", "011", "010", "001"], freq=[8, 12, 8, 22, 16, 24, 45]
        ... )
        >>> je.jolly_seber(histories).mle().abundance().index.tolist()
        [1, 2, 3, 'Total']
    """
    data, formulas = records_of(histories), {"survival": survival, "detection": detection}
    groups.check_captures(data, "jolly_seber")
    of_entry, cure = groups.columns_read({"entry": entry}, hold), "jaxeco.pradel or jaxeco.cjs"
    read = (*groups.columns_read(formulas, hold), *of_entry)
    names = groups.grouping(data, by, read, cure)
    family = JollySeber((*read, *names), names, of_entry)
    groups.check_trapping(data, family.columns, names, cure)
    spec = specify(family, data, formulas | {"entry": entry}, priors, missing, hold)
    groups.check_effects(spec, "groups")
    responses.warn_of_lagged_covariate(spec)
    groups.check_full(spec, names, cure)
    return Model(spec)
