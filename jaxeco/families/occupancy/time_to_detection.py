"""Occupancy from the time that each search took to find the species."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxeco.core.about import About, Nestings
from jaxeco.core.links import LOG, Link
from jaxeco.core.observed import Observed, PerVisit
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import SparseChiSquare, Statistic
from jaxeco.core.quantities import Simulated
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, choice, warn
from jaxeco.families.occupancy.two_states import TwoStates
from jaxeco.families.shared import papers
from jaxeco.families.shared.detections import mackenzie_bailey
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import observe_visits
from jaxeco.io.values import refuse
from jaxeco.kernels.numerics import safe_log
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.model import Model


class Searches(NamedTuple):
    found: PerVisit[Float[Any, "*visits"]]
    searched: PerVisit[Bool[Any, "*visits"]]  # for longer than no time
    log_time: PerVisit[Float[Any, "*visits"]]
    undetected: Float[Any, "*groups"]
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class TimeToDetection(TwoStates):
    duration: str | float = 1.0
    distribution: str = "exponential"

    def about(self, data: SurveyRecords) -> About:
        return About(
            "Time to detection",
            "Each site is occupied or not. A search of an occupied site finds the species after "
            "a random time, unless it ends first.",
            (papers.TIMES,),
            options={"duration": self.duration, "distribution": self.distribution},
            nestings=Nestings(options={"distribution": ["exponential"]}),
        )

    def durations(self, data: SurveyRecords) -> Float[np.ndarray, "*cells"]:
        if not isinstance(self.duration, str):
            return np.full(data.y.shape, self.duration)
        column = data.cells.column(self.duration, "duration")
        if not pd.api.types.is_numeric_dtype(column):
            raise DataError(f"duration: {self.duration!r} must hold numbers, in the units of y.")
        return column.to_numpy(float, na_value=np.nan).reshape(data.y.shape)

    def detections(self, data: SurveyRecords) -> SurveyRecords:
        return data.with_y(data.y < self.durations(data))

    def fingerprint(self, data: SurveyRecords) -> list[np.ndarray]:
        return [*super().fingerprint(data), (data.y < self.durations(data))[data.made]]

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        rough = -np.log(np.nansum(data.y) / max(data.made.sum(), 1) or 1)
        return {
            "occupancy": Part(Link(self.link), data.groups, data.any()),
            "detection": Part(LOG, data.cells, data.made, rough),
        }

    def extras(self, data: SurveyRecords) -> tuple[Extra, ...]:
        return (Extra("shape", 1.0, prior=0.75),) if self.distribution == "weibull" else ()

    def observe(self, data: SurveyRecords) -> Observed:
        found, searched = data.y < self.durations(data), data.y > 0
        log_time = np.log(np.where(searched, data.y, 1))
        return observe_visits(
            data, Searches(1.0 * found, searched, log_time, 1.0 - data.any(found))
        )

    def log_emission(self, eta: Arrays, extras: Arrays, obs: Searches) -> tuple[Array, Array]:
        visits, shape = obs.visits, extras.get("shape", 1.0)
        log_cumulative = shape * (eta["detection"] + obs.log_time)
        log_hazard = jnp.log(shape) + log_cumulative - obs.log_time
        cumulative = jnp.exp(jnp.where(obs.searched, log_cumulative, -jnp.inf))
        terms = obs.found * log_hazard - cumulative
        return safe_log(obs.undetected), visits.total(visits.arrange(terms))

    def _found_by(self, time: np.ndarray, eta: Arrays, extras: Arrays) -> np.ndarray:
        """The chance that an occupied site has given a detection by this time."""
        with np.errstate(over="ignore", invalid="ignore"):
            return -np.expm1(-((LOG.inverse(eta["detection"]) * time) ** extras.get("shape", 1)))

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        occupied = data.expand(rng.uniform(size=data.groups.shape) < self.occupancy(eta))
        times = rng.weibull(extras.get("shape", 1), data.y.shape) * LOG.inverse(-eta["detection"])
        times = np.minimum(np.where(occupied, times, np.inf), self.durations(data))
        return Simulated(data.with_y(times))

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        """The mean length of a search: the integral of the chance that it is still going on."""
        from scipy.special import gamma, gammainc

        occupancy, duration = data.expand(self.occupancy(eta)), self.durations(data)
        rate, shape = LOG.inverse(eta["detection"]), extras.get("shape", 1)
        with np.errstate(all="ignore"):
            mean = gamma(1 + 1 / shape) * gammainc(1 / shape, (rate * duration) ** shape) / rate
        return occupancy * mean + (1 - occupancy) * duration

    def statistics(self) -> dict[str, Statistic]:
        def histories(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            duration = self.durations(data)
            detections, p = self.detections(data), self._found_by(duration, eta, extras)
            return mackenzie_bailey(detections, self.occupancy(eta)[None], p[None])

        def times(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            """Given a detection, F(time) / F(duration) is uniform."""
            duration = self.durations(data)
            part, whole = (self._found_by(x, eta, extras) for x in (data.y, duration))
            shares = np.sort(part[data.y < duration] / whole[data.y < duration])
            count = max(len(shares), 1)
            even = (np.arange(len(shares)) + 0.5) / count
            return float(((shares - even) ** 2).sum() + 1 / (12 * count))

        return {"MacKenzie-Bailey": SparseChiSquare(histories), "Cramer-von Mises of times": times}


def _check_times(family: TimeToDetection, data: SurveyRecords) -> None:
    duration = family.durations(data)
    refuse(
        data.made & ~(np.isfinite(duration) & (duration > 0)),
        duration,
        lambda position: f"duration, {data.cells.place(position)}",
        "is not a length of time above 0. Fill it in, or make y NaN there.",
    )
    problem = "is longer than its search. For a search that found nothing, write its duration."
    refuse(data.y > duration, data.y, data.place, problem)
    if family.distribution == "weibull":
        problem = "has no Weibull density. Write half of the smallest time that you could record."
        refuse(data.y == 0, data.y, data.place, problem)
    if not (data.y == duration).any():
        warn(
            "missing_zeros",
            "Every search found the species, since no time in y equals its duration. For a search "
            "that found nothing, write its duration: NaN is no search, and 0 a detection at once.",
        )


@constructor(Survey)
def time_to_detection(
    survey: Survey,
    duration: str | float,
    occupancy: str = "~ 1",
    detection: str = "~ 1",
    *,
    distribution: str = "exponential",
    link: str = "logit",
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Occupancy from waiting times: z_i ~ Bernoulli(psi_i), and y_ij = min(t_ij, T_ij), where

        P(t_ij > t) = exp(-z_i (rate_ij t)^shape).

    Args:
        survey: The time to the first detection, of sites x visits or of sites x seasons x visits.
            A search that found nothing has its duration, and NaN is a search that was not made.
        duration: How long each search would have gone on, T: a covariate's name, or one number.
        occupancy: The formula for link(psi), over sites and any seasons.
        detection: The formula for log(rate), in detections for each unit of time.
        distribution: "exponential", in which shape is 1; or "weibull", which estimates `shape`.
        link: Of occupancy: "logit", "probit" or "cloglog".
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"visit == 3": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> survey = je.Survey([[0.5], [1.5], [1.0], [30], [30]])
        >>> fit = je.time_to_detection(survey, duration=30).mle()
        >>> round(float(fit.predict("occupancy")["estimate"].iloc[0]), 3)
        0.6
    """
    data = records_of(survey)
    data.require("time_to_detection", ("site", *data.seasonal, "visit"), binary=False, whole=False)
    if isinstance(duration, bool) or not isinstance(duration, str | numbers.Real):
        raise DataError(
            "duration must be one number, or the name of a covariate. Put an array of durations "
            "in the survey's visit_covs."
        )
    family = TimeToDetection(
        choice("link", link, ["logit", "probit", "cloglog"]),
        duration if isinstance(duration, str) else float(duration),
        choice("distribution", distribution, ["exponential", "weibull"]),
    )
    _check_times(family, data)
    formulas = {"occupancy": occupancy, "detection": detection}
    return Model(specify(family, data, formulas, priors, missing, hold))
