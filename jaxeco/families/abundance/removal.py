"""Removal sampling: each animal is counted once, on the pass that first finds it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.about import About
from jaxeco.core.links import LOGIT
from jaxeco.core.observed import Observed, PerVisit
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, choice
from jaxeco.families.abundance.counted_once import ROUGH_SHARE, ByGroup, CountedOnce
from jaxeco.families.abundance.population import formulas_of
from jaxeco.families.shared import mixtures, papers
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import observe_visits, require_periods
from jaxeco.io.values import as_numbers
from jaxeco.kernels.multinomial import log_fates
from jaxeco.kernels.numerics import expm1, safe_log, softplus, times_log
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.model import Model

_SHORTEST = 0.1
_CERTAIN = 36.0  # a logit that stands for a held 1, which is 1 over any time


class Passes(NamedTuple):
    y: PerVisit[Float[Any, "*visits"]]
    later: PerVisit[Float[Any, "*visits"]]  # the animals that later passes found
    duration: PerVisit[Float[Any, "*visits"]]  # 0 for a pass that was not made
    animals: Float[Any, "*seasons sites"]
    constant: Float[Any, " sites"]
    surveyed: Bool[Any, "periods sites"] = None
    least: Float[Any, " sites"] = None
    ways: Float[Any, " sites"] = None
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class Removal(CountedOnce):
    intervals: tuple[float, ...] | None = None

    def about(self, data: SurveyRecords) -> About:
        timed = {"intervals": " ".join(f"{x:g}" for x in self.intervals)} if self.intervals else {}
        about = About(
            "Removal",
            "Each site holds a number of animals. Each pass finds some of those that the "
            "earlier ones missed.",
            (papers.REMOVAL,),
            options=timed,
            parts={"detection": "detection per unit of time"} if timed else {},
        )
        return self.described(about, data)

    def _durations(self, data: SurveyRecords) -> Float[np.ndarray, "*cells"] | float:
        if self.intervals is None:
            return 1.0
        return np.array(self.intervals)[data.cells.positions("visit")].reshape(data.y.shape)

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        """A typical pass starts with an even chance, whatever the unit of time."""
        centre = np.log(np.expm1(np.log(2) / np.mean(self.intervals))) if self.intervals else 0.0
        detection = Part(LOGIT, data.cells, data.made, centre)
        return self.population_parts(data, ROUGH_SHARE) | {"detection": detection}

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        # A pass that was made removed animals, so those after it cannot be read without it.
        later = data.earlier(cells) > 0 if part == "detection" else False
        return super().drop(data, part, cells | later)

    def observe(self, data: SurveyRecords) -> Observed:
        y = np.nan_to_num(data.y)
        later = data.made * (data.expand(data.total(y)) - data.earlier(y) - y)
        duration = data.made * self._durations(data)
        return observe_visits(data, Passes(y, later, duration, **self.observe_totals(data)))

    def sampling(self, eta: Arrays, obs: Passes) -> tuple[ByGroup, ByGroup]:
        arrays = obs.y, obs.later, obs.duration, eta["detection"]
        y, later, duration, logit = map(obs.visits.arrange, arrays)
        log_miss = -softplus(logit)
        log_hit, log_miss = logit + log_miss, times_log(duration, log_miss)
        if self.intervals is not None:
            log_miss = jnp.where((logit > _CERTAIN) & (duration > 0), -logit, log_miss)
            log_hit = safe_log(-expm1(log_miss))
        found = -jnp.expm1(obs.visits.total(log_miss))
        return found, log_fates(y, later, log_hit, log_miss, obs.visits)

    def chances(self, eta: Arrays, data: SurveyRecords) -> Float[np.ndarray, "*cells"]:
        logit = np.where(data.made, eta["detection"], 0)
        hazard = np.logaddexp(0, logit) * np.where(logit > _CERTAIN, 1, self._durations(data))
        return np.exp(-data.earlier(hazard)) * -np.expm1(-hazard)


def _read_intervals(given: Any, passes: int) -> tuple[float, ...]:
    lengths = as_numbers(np.ravel(given), lambda at: f"intervals[{at}]")
    if len(lengths) != passes or not ((lengths > 0) & (lengths < np.inf)).all():
        raise DataError(
            f"intervals must give a positive length for each of the {passes} passes, not {given!r}."
        )
    if lengths.mean() < _SHORTEST:
        raise DataError(
            f"intervals: with passes as short as {lengths.mean():.3g}, detection in one unit of "
            "time would be too near 1 to tell. Give them in a smaller unit."
        )
    return tuple(lengths.tolist())


@constructor(Survey)
def removal(
    survey: Survey,
    abundance: str = "~ 1",
    detection: str = "~ 1",
    *,
    availability: str | None = None,
    mixture: str = "poisson",
    intervals: Sequence[float] | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Removal sampling: N_i ~ Poisson(lambda_i), and y_ij ~ Binomial(N_i - sum_{k<j} y_ik, p_ij).

    With seasons, each site has an N in each, and they are independent given lambda.

    Args:
        survey: The new animals counted on each pass, as sites x visits, or sites x seasons x
            visits. NaN is a pass that was not made, and so removed nothing.
        abundance: The formula for log(lambda), over sites and any seasons.
        detection: The formula for logit(p), over sites and passes.
        availability: The formula for logit(phi), over sites and seasons. The seasons are then
            periods: a site has one superpopulation M_i, with mean lambda_i, of which
            Binomial(M_i, phi_it) can be counted in period t. `predict("available")` is lambda phi.
        mixture: "poisson", "negbin" or "zip", as in `nmixture`.
        intervals: The length t_j of each pass. `detection` is then the chance in one unit of time,
            and a pass finds an animal with chance 1 - (1 - p)^t_j.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out a pass whose covariates are missing, and those
            after it.
        hold: Real values to hold, by part and condition, as `{"detection": {"visit == 3": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> fit = je.removal(je.Survey([[8, 4], [12, 6]])).mle()
        >>> fit.predict("abundance")["estimate"].round(3).tolist()
        [20.0, 20.0]
    """
    data = records_of(survey)
    data.require("removal", ("site", *data.seasonal, "visit"), binary=False)
    if availability is not None:
        require_periods(data, "removal")
    family = Removal(
        choice("mixture", mixture, mixtures.EXTRAS),
        availability is not None,
        None if intervals is None else _read_intervals(intervals, data.cells.dims[-1]),
    )
    formulas = formulas_of(abundance, availability, detection)
    return Model(specify(family, data, formulas, priors, missing, hold))
