"""Counts of the animals with each capture history, as from two observers or timed intervals."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxeco.core.about import About
from jaxeco.core.links import LOGIT
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.protocols import Statistic
from jaxeco.core.quantities import Quantity
from jaxeco.core.specification import specify
from jaxeco.data import covariates
from jaxeco.data.base import records_of
from jaxeco.data.cells import Cells, Column
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, choice, listing
from jaxeco.families.abundance.counted_once import ROUGH_SHARE, ByGroup, CountedOnce
from jaxeco.families.abundance.history_columns import in_column_order
from jaxeco.families.abundance.population import formulas_of
from jaxeco.families.shared import mixtures, papers
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import require_periods
from jaxeco.io.names import label
from jaxeco.kernels.multinomial import log_fates
from jaxeco.kernels.numerics import softplus
from jaxeco.kernels.visits import RECTANGLE
from jaxeco.model import Model


class Tallies(NamedTuple):
    made: Float[Any, "*seasons histories sites"]
    hits: Float[Any, "*seasons occasions sites"]
    misses: Float[Any, "*seasons occasions sites"]  # by the animals that were counted
    animals: Float[Any, "*seasons sites"]
    constant: Float[Any, " sites"]
    surveyed: Bool[Any, "periods sites"] = None
    least: Float[Any, " sites"] = None
    ways: Float[Any, " sites"] = None


@dataclass(frozen=True)
class MultinomialNMixture(CountedOnce):
    histories: tuple[str, ...] = ()  # one for each column of y
    occasion_covs: tuple[tuple[str, tuple[str, ...]], ...] = ()

    def about(self, data: SurveyRecords) -> About:
        about = About(
            "Multinomial N-mixture",
            "Each site holds a number of animals, and each one that is found is counted once, "
            "under its history. The histories show how many were missed.",
            (papers.REMOVAL,),
        )
        return self.described(about, data)

    def _marks(self, mark: str) -> Float[np.ndarray, "histories occasions"]:
        return 1.0 * (np.array([list(each) for each in self.histories]) == mark)

    def _occasions(self, data: SurveyRecords) -> Cells:
        sites = data.groups
        cells = sites.crossed(occasion=pd.RangeIndex(1, len(self.histories[0]) + 1))
        columns = {
            name: Column(
                covariates.interleave([sites.column(x, "occasion_covs") for x in sources]),
                (*sites.axes, "occasion"),
            )
            for name, sources in self.occasion_covs
        }
        factors = {**cells.factors, "observer": ("occasion",)}
        return replace(cells, columns={**cells.columns, **columns}, factors=factors)

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        looked = data.made @ (1 - self._marks(".")) > 0
        detection = Part(LOGIT, self._occasions(data), looked)
        return self.population_parts(data, ROUGH_SHARE) | {"detection": detection}

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        """New rows may give the occasion by either of its names."""
        for one, other in itertools.permutations(("occasion", "observer")):
            if rows and rows.has(one) and not rows.has(other) and not data.cells.has("observer"):
                column = Column(rows.column(one, "newdata"), tuple(rows.axes))
                rows = replace(rows, columns={**rows.columns, other: column})
        return super().quantity(data, name, rows)

    def at_risk(self, data: SurveyRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        looked = self.parts(data)[name].used.ravel() if name == "detection" else 1
        return looked * super().at_risk(data, name, rows)

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        groups = np.asarray(cells.any(-1)) if part == "detection" else cells
        return data.without(data.expand(groups))

    def observe(self, data: SurveyRecords) -> Observed:
        y = np.nan_to_num(data.y)
        fates = y @ self._marks("1"), y @ self._marks("0")
        return Observed.of(Tallies(1.0 * data.made, *fates, **self.observe_totals(data)), data.freq)

    def sampling(self, eta: Arrays, obs: Tallies) -> tuple[ByGroup, ByGroup]:
        arrays = obs.made, obs.hits, obs.misses, eta["detection"]
        made, hits, misses, logit = map(RECTANGLE.arrange, arrays)
        log_hit, log_miss = -softplus(-logit), -softplus(logit)
        shape = len(made), *logit.shape[:1], *[1] * (logit.ndim - 1)
        hit, miss = (self._marks(mark).astype(logit.dtype).reshape(shape) for mark in "10")
        chances = jnp.exp((hit * log_hit + miss * log_miss).sum(1))
        return (made * chances).sum(0), log_fates(hits, misses, log_hit, log_miss)

    def chances(self, eta: Arrays, data: SurveyRecords) -> Float[np.ndarray, "*cells"]:
        logit = np.nan_to_num(eta["detection"])
        costs = np.logaddexp(0, -logit) @ self._marks("1").T
        return np.exp(-costs - np.logaddexp(0, logit) @ self._marks("0").T)

    def statistics(self) -> dict[str, Statistic]:
        def histories(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            """Animals that differ in detectability give too many of the extreme histories."""
            arrays, columns = self.compared(eta, extras, data), len(self.histories)
            observed, expected = (np.nansum(x.reshape(-1, columns), 0) for x in arrays)
            return float(((observed - expected) ** 2 / np.maximum(expected, 1e-12)).sum())

        return super().statistics() | {"chi-square of histories": histories}


def _read_histories(given: Any, columns: Sequence[str]) -> tuple[str, ...]:
    """In the order of y's columns, whose names these are."""
    if not isinstance(given, list | tuple) or not all(
        isinstance(each, str) and re.fullmatch(r"[01.]*1[01.]*", each) for each in given
    ):
        raise DataError(
            f'histories must be a list of strings of 0, 1 and ".", each with a 1, such as '
            f'["01", "10", "11"], not {given!r}.'
        )
    if len(given) != len(columns):
        raise DataError(
            f"histories has {len(given)} entries, and y has {len(columns)} columns. Give one for "
            "each column, in the same order."
        )
    if len(given) < 2 or len(set(map(len, given))) > 1:
        raise DataError(f"histories: give two or more, all of one length, not {listing(given)}.")
    for one, other in itertools.combinations(given, 2):
        if all(a == b or "." in (a, b) for a, b in zip(one, other, strict=True)):
            raise DataError(
                f"histories: an animal could have both {one!r} and {other!r}. Count each animal "
                "under one history."
            )
    return in_column_order(given, columns)


def _read_occasion_covs(given: Any, occasions: int) -> tuple[tuple[str, tuple[str, ...]], ...]:
    if given is None:
        return ()
    if not isinstance(given, Mapping) or not all(
        isinstance(each, list | tuple) and len(each) == occasions for each in given.values()
    ):
        raise DataError(
            f"occasion_covs must give, for each name, a list of {occasions} site covariates: one "
            'for each occasion, as in {"wind": ["wind1", "wind2"]}.'
        )
    return tuple((str(name), tuple(map(str, each))) for name, each in given.items())


@constructor(Survey)
def multinomial_nmixture(
    survey: Survey,
    histories: Sequence[str],
    abundance: str = "~ 1",
    detection: str = "~ 1",
    *,
    availability: str | None = None,
    mixture: str = "poisson",
    occasion_covs: Mapping[str, Sequence[str]] | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Counts of capture histories: N_i ~ Poisson(lambda_i), and an animal has history h with chance

        pi_ih = prod_j p_ij^h_j (1 - p_ij)^(1 - h_j).

    Args:
        survey: Counts, with a column for each history, in each of any seasons. NaN is a count that
            is not known.
        histories: Each column's history: on each occasion "1" for found, "0" for missed, or "."
            for not recorded. Independent observers are ["10", "01", "11"], and a second observer
            who notes what the first missed is ["1.", "01"]. Columns whose names spell the
            histories, such as `y10`, `y01` and `y11`, go by name, and any others by position.
        abundance: The formula for log(lambda), over sites and any seasons.
        detection: The formula for logit(p), over sites and occasions. The factor `occasion`, also
            called `observer`, is the position in a history.
        availability: The formula for logit(phi), over sites and seasons. The seasons are then
            periods: a site has one superpopulation M_i, with mean lambda_i, of which
            Binomial(M_i, phi_it) can be counted in period t. `predict("available")` is lambda phi.
        mixture: "poisson", "negbin" or "zip", as in `nmixture`.
        occasion_covs: Covariates of detection: for each name, one site covariate for each occasion.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out sites whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"occasion == 3": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> fit = je.multinomial_nmixture(je.Survey([[5, 5, 5]] * 3), ["01", "10", "11"]).mle()
        >>> fit.predict("abundance")["estimate"].round(3).tolist()
        [20.0, 20.0, 20.0]
    """
    data = records_of(survey)
    data.require("multinomial_nmixture", ("site", *data.seasonal, "visit"), binary=False)
    if availability is not None:
        require_periods(data, "multinomial_nmixture")
    ordered = _read_histories(histories, data.names or [*map(label, data.cells.axes["visit"])])
    family = MultinomialNMixture(
        choice("mixture", mixture, mixtures.EXTRAS),
        availability is not None,
        ordered,
        _read_occasion_covs(occasion_covs, len(ordered[0])),
    )
    data = data.as_rectangle() if data.listed else data
    formulas = formulas_of(abundance, availability, detection)
    return Model(specify(family, data, formulas, priors, missing, hold))
