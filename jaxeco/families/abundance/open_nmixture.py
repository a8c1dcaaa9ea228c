"""Repeated counts of a population that gains and loses animals between seasons."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxeco.core.about import About, Nestings
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Dispersion, Fitted
from jaxeco.core.holds import condition_columns
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import DependentStates, LatentStates, Refinable, Statistic
from jaxeco.core.quantities import Latent, Quantity, Simulated
from jaxeco.core.specification import Specification, specify
from jaxeco.data.base import records_of
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, Finding, choice, whole
from jaxeco.families.abundance import open_dynamics
from jaxeco.families.abundance.dispersion import between_visits
from jaxeco.families.abundance.open_dynamics import PARTS, RATES
from jaxeco.families.abundance.open_sums import (
    MAX_SIZE,
    OpenCounts,
    Range,
    Windows,
    first_size,
    mean_sizes,
    shortfall,
)
from jaxeco.families.abundance.trend_checks import within_seasons
from jaxeco.families.shared import mixtures, papers
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import (
    PER_SITE,
    SurveyFamily,
    informed,
    require_first_season,
    site_states,
)
from jaxeco.io.values import refuse
from jaxeco.model import Model

_TOLERANCE, _CUT_OFF = 1e-3, 1e-2  # of the log-likelihood: to widen the sum, and to warn
_LARGE = 128  # a range beyond which the trend model's windows are quicker


@dataclass(frozen=True)
class OpenNMixture(
    SurveyFamily, Refinable[SurveyRecords], LatentStates[SurveyRecords], DependentStates
):
    dynamics: str = "constant"
    immigration: bool = False
    mixture: str = "poisson"
    max_n: int | None = None
    by_site: bool = True  # whether the rates of the dynamics vary so
    by_season: bool = True
    windows: bool = False  # whether N is summed as in the trend model
    size: int = 32  # how many values of N, or nodes, each season's sum has

    traits = Traits(starts=2)
    resolution = ("size",)

    @property
    def sums(self) -> Range | Windows:
        if self.windows:
            return Windows(self.size)
        return Range(self.dynamics, self.by_site, self.by_season, self.size)

    def about(self, data: SurveyRecords) -> About:
        shown = {"dynamics": self.dynamics, "mixture": self.mixture, "max_n": self.max_n}
        return About(
            "Open N-mixture",
            "A site's abundance is constant within a season. Between seasons it loses and gains "
            "animals. Each visit counts some of them, and none twice.",
            (papers.OPEN_COUNTS, papers.OPEN_DYNAMICS),
            options={name: value for name, value in shown.items() if value is not None},
            quantities=PER_SITE,
            nestings=Nestings(options={"mixture": ["poisson"]}, numerical=("max_n",)),
        )

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        later, rough = informed(data), open_dynamics.centres(self.dynamics, data)
        first = data.groups.at_first("season")
        intervals = data.groups.take("season", np.arange(later.shape[1] - 1))
        rates = {
            name: Part(LOGIT if name == "survival" else LOG, intervals, later[:, 1:], rough[name])
            for name in (*PARTS[self.dynamics], *["immigration"] * self.immigration)
        }
        return {
            "abundance": Part(LOG, first, later[:, 0], rough["abundance"]),
            **rates,
            "detection": Part(LOGIT, data.cells, data.made),
        }

    def extras(self, data: SurveyRecords) -> tuple[Extra, ...]:
        return mixtures.EXTRAS[self.mixture]

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        if part in RATES:
            cells = np.pad(np.logical_or.accumulate(cells, axis=1), ((0, 0), (1, 0)))
        return super().drop(data, part, cells)

    def observe(self, data: SurveyRecords) -> Observed:
        return self.sums.observe(data)

    def loglik(self, eta: Arrays, extras: Arrays, obs: OpenCounts) -> Float[Array, " sites"]:
        return self.sums.loglik(eta, extras, obs)

    def _can_widen(self, data: SurveyRecords) -> bool:
        return self.max_n is None and replace(self, size=2 * self.size).sums.fits(data)

    def sized_for(self, data: SurveyRecords) -> Self:
        """Counts that come near the end of the range get the sum that a new model of them would."""
        if self.max_n is not None or self.windows or np.nanmax(data.y, initial=0) < self.size - 8:
            return self
        size, simple = first_size(data), self.dynamics == "trend" and self.mixture == "poisson"
        if simple and not (self.immigration or self.by_season) and size > _LARGE:
            return replace(self, windows=True, size=32)
        return replace(self, size=size)

    def refined(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> Self | None:
        if not self._can_widen(data) or shortfall(self.sums, eta, extras, data).sum() < _TOLERANCE:
            return None
        return replace(self, size=2 * self.size)

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        survives = "survival" in PARTS[self.dynamics]
        ridge = fit.ridge("survival", "recruitment", 'use dynamics="trend".') if survives else []
        return ridge + fit.overdispersion(self.dispersions) + fit.at_any_draw(self.truncation)

    def truncation(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Finding]:
        if self.size == first_size(data) and self._can_widen(data):
            return []  # `refined` has just found it wide enough
        lost = shortfall(self.sums, eta, extras, data)
        if lost.sum() < _CUT_OFF:
            return []
        place = data.cells.units.place(int(lost.argmax()))
        if self.max_n is not None:
            return [
                Finding(
                    "truncated_sum",
                    f"max_n={self.max_n} cuts off {-np.expm1(-lost.max()):.2%} of the probability "
                    f"of N at {place}, which biases abundance down. Leave max_n out: no bound is "
                    "needed.",
                )
            ]
        return [
            Finding(
                "truncated_sum",
                f"The sum over N is too short at {place}, even with {self.size} terms, so the "
                "estimates depend on where it stops. If detection is near 0, abundance[Intercept] "
                "and detection[Intercept] are not identified: use a simpler model, or sample() "
                "with priors.",
            )
        ]

    def dispersions(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Dispersion]:
        cure = "Add covariates, or (1|observation), to detection."
        return [between_visits(data, LOGIT.inverse(eta["detection"]), cure)]

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        quantity = Quantity.of_part(name, self.parts(data)[name], rows)
        if name == "abundance" and rows is not None:
            require_first_season(data, rows, name, "use latent_total().")
        inflated = name == "abundance" and self.mixture == "zip"
        return mixtures.mean_abundance(quantity) if inflated else quantity

    def latent_state(self, data: SurveyRecords) -> Latent:
        if self.windows:
            size = 2 ** int(2 * data.largest().max()).bit_length()
            return site_states(data.groups, "abundance", None, data.largest(), first_size=size)
        size = None if self.max_n is None else self.size
        return site_states(data.groups, "abundance", size, first_size=self.size)

    def latent(
        self, eta: Arrays, extras: Arrays, obs: OpenCounts, size: int
    ) -> Float[Array, "size seasons sites"]:
        return self.sums.smoothed(eta, extras, obs, size)

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: OpenCounts
    ) -> Float[Array, "seasons sites"]:
        # A draw of the parameters may need more room than their estimates do.
        wider = self if self.max_n is not None else replace(self, size=2 * self.size)
        return wider.sums.draw_paths(key, eta, extras, obs)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        sizes = open_dynamics.simulate_sizes(rng, self.dynamics, eta, extras, data)
        p = LOGIT.inverse(np.where(data.made, eta["detection"], 0))
        return Simulated(data.with_y(rng.binomial(data.expand(sizes), p)))

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        if "capacity" in eta:
            sizes = mean_sizes(replace(self, size=2 * self.size).sums, eta, extras, data)
        else:
            first = LOG.inverse(eta["abundance"]) * (1 - extras.get("zero_inflation", 0))
            sizes = open_dynamics.unfold(self.dynamics, first, eta, data, np.multiply, np.asarray)
        return data.expand(sizes) * LOGIT.inverse(eta["detection"])

    def statistics(self) -> dict[str, Statistic]:
        return super().statistics() | {"within seasons": within_seasons}


def _tailored(spec: Specification[SurveyRecords], family: OpenNMixture, hold: Any) -> OpenNMixture:
    """The family with the quickest sum that its formulas allow."""
    data, axes = spec.data, set[str]()
    for name in set(RATES) & spec.predictors.keys():
        predictor = spec.predictors[name]
        columns = [*predictor.encoding.formula.columns, *condition_columns(hold, name)]
        axes |= {axis for column in columns for axis in data.groups.varies_along(column)}
        # The integrators move each site's predictor by itself.
        axes |= {"site"} if predictor.effects else set()
    family = replace(family, by_site="site" in axes, by_season="season" in axes).sized_for(data)
    if not family.sums.fits(data):
        raise DataError(
            f"open_nmixture would sum over {family.size:,} values of N at each of "
            f"{data.cells.dims[0]:,} sites, which is too many. For large counts use "
            'dynamics="trend", with a Poisson mixture and no max_n; or fit groups of sites apart.'
        )
    return family


@constructor(Survey)
def open_nmixture(
    survey: Survey,
    abundance: str = "~ 1",
    survival: str | None = None,
    recruitment: str | None = None,
    detection: str = "~ 1",
    mixture: str = "poisson",
    max_n: int | None = None,
    dynamics: str = "constant",
    growth: str | None = None,
    immigration: str | None = None,
    *,
    capacity: str | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """The open N-mixture model: N_i1 ~ Poisson(lambda_i), y_itj ~ Binomial(N_it, p_itj), and

        N_i,t+1 = Binomial(N_it, omega_it) + Poisson(gamma_it).

    The rates take the covariates of the interval's start. Those that the dynamics have are "~ 1" by
    default, except for immigration.

    Args:
        survey: Counts, of sites x seasons x visits. Seasons are taken to be equally spaced.
        abundance: The formula for log(lambda), which takes the covariates of the first season.
        survival: The formula for logit(omega).
        recruitment: The formula for log(gamma).
        detection: The formula for logit(p).
        mixture: Of the first season's N: "poisson", "negbin" or "zip", as in `nmixture`.
        max_n: Where to stop the sum over N, to repeat another program's result. By default the
            range is widened until the log-likelihood no longer changes.
        dynamics: "constant", as above; "autoregressive", with gamma N recruits; or no survivors,
            and a Poisson N with mean r N for "trend", N exp(r (1 - N / K)) for "ricker", and
            N exp(r (1 - log(N + 1) / log(K + 1))) for "gompertz".
        growth: The formula for log(r).
        immigration: The formula for the log of a number that is added to the Poisson mean, for all
            dynamics but "constant".
        capacity: The formula for log(K).
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"recruitment": {"season == 3": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> survey = je.Survey([[[3, 2], [4, 4]], [[0, 1], [1, 0]]])
        >>> je.open_nmixture(survey, dynamics="ricker").labels[1:3]
        ['growth[Intercept]', 'capacity[Intercept]']
    """
    data = records_of(survey)
    data.require("open_nmixture", ("site", "season", "visit"), binary=False)
    if data.cells.dims[1] < 2:
        raise DataError("open_nmixture needs two seasons or more. For one, use jaxeco.nmixture.")
    given = dict(zip(RATES, (survival, recruitment, growth, capacity, immigration), strict=True))
    formulas = {"abundance": abundance, **open_dynamics.formulas_of(dynamics, given)}
    mixture = choice("mixture", mixture, mixtures.EXTRAS)
    family = OpenNMixture(dynamics, immigration is not None, mixture, size=1)
    if max_n is not None:
        max_n = whole("max_n", max_n, most=MAX_SIZE - 1)
        problem = f"is above max_n={max_n}. Leave max_n out: no bound is needed."
        refuse(data.y > max_n, data.y, data.place, problem)
        family = replace(family, max_n=max_n, size=max_n + 1)
    spec = specify(family, data, formulas | {"detection": detection}, priors, missing, hold)
    return Model(spec.with_family(_tailored(spec, family, hold)))
