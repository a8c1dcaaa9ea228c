"""Counts of the animals with each capture history, as from two observers or timed intervals."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxeco.core.about import About
from jaxeco.core.links import LOG, LOGIT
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
from jaxeco.errors import DataError, listing
from jaxeco.families.abundance.counted_once import CountedOnce, rough_log_abundance
from jaxeco.families.abundance.history_columns import in_column_order
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import PER_SITE
from jaxeco.io.names import label
from jaxeco.kernels import multinomial as kernel
from jaxeco.kernels.numerics import safe_log, softplus
from jaxeco.model import Model


class Tallies(NamedTuple):
    made: Float[Any, "histories sites"]
    hits: Float[Any, "occasions sites"]
    misses: Float[Any, "occasions sites"]  # by the animals that were counted
    animals: Float[Any, " sites"]
    constant: Float[Any, " sites"]


@dataclass(frozen=True)
class MultinomialNMixture(CountedOnce):
    histories: tuple[str, ...] = ()  # one for each column of y
    occasion_covs: tuple[tuple[str, tuple[str, ...]], ...] = ()

    def about(self, data: SurveyRecords) -> About:
        return About(
            "Multinomial N-mixture",
            "Each site holds a number of animals, and each one that is found is counted once, "
            "under its history. The histories show how many were missed.",
            (papers.REMOVAL,),
            quantities=PER_SITE,
        )

    def _marks(self, mark: str) -> Float[np.ndarray, "histories occasions"]:
        return 1.0 * (np.array([list(each) for each in self.histories]) == mark)

    def _occasions(self, data: SurveyRecords) -> Cells:
        sites = data.groups
        cells = sites.crossed(occasion=pd.RangeIndex(1, len(self.histories[0]) + 1))
        columns = {
            name: Column(
                covariates.interleave([sites.column(x, "occasion_covs") for x in sources]),
                ("site", "occasion"),
            )
            for name, sources in self.occasion_covs
        }
        factors = {**cells.factors, "observer": ("occasion",)}
        return replace(cells, columns={**cells.columns, **columns}, factors=factors)

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        return {
            "abundance": Part(LOG, data.groups, data.any(), rough_log_abundance(data)),
            "detection": Part(LOGIT, self._occasions(data), data.made @ (1 - self._marks(".")) > 0),
        }

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        """New rows may give the occasion by either of its names."""
        for one, other in itertools.permutations(("occasion", "observer")):
            if rows and rows.has(one) and not rows.has(other) and not data.cells.has("observer"):
                column = Column(rows.column(one, "newdata"), tuple(rows.axes))
                rows = replace(rows, columns={**rows.columns, other: column})
        return Quantity.of_part(name, self.parts(data)[name], rows)

    def at_risk(self, data: SurveyRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        looked = self.parts(data)[name].used.ravel() if name == "detection" else 1
        return looked * super().at_risk(data, name, rows)

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        return data.without(cells.reshape(len(cells), -1).max(1, keepdims=True))

    def observe(self, data: SurveyRecords) -> Observed:
        from scipy.special import gammaln

        y = np.nan_to_num(data.y)
        fates = y @ self._marks("1"), y @ self._marks("0")
        return Observed.of(
            Tallies(1.0 * data.made, *fates, y.sum(1), -gammaln(y + 1).sum(1)), data.freq
        )

    def _logs(self, eta: Arrays, obs: Tallies) -> tuple[Array, Array, Array]:
        """The share of the animals that is counted, log p, and log(1 - p)."""
        log_hit, log_miss = -softplus(-eta["detection"]), -softplus(eta["detection"])
        hit, miss = (self._marks(mark).astype(log_hit.dtype)[..., None] for mark in "10")
        chances = jnp.exp((hit * log_hit + miss * log_miss).sum(1))
        return (obs.made * chances).sum(0), log_hit, log_miss

    def loglik(self, eta: Arrays, extras: Arrays, obs: Tallies) -> Float[Array, " sites"]:
        counted, log_hit, log_miss = self._logs(eta, obs)
        fates = obs.hits, obs.misses, log_hit, log_miss
        return kernel.loglik(obs.animals, eta["abundance"], counted, *fates) + obs.constant

    def log_missed(self, eta: Arrays, obs: Tallies) -> Float[Array, " sites"]:
        return safe_log(jnp.maximum(1 - self._logs(eta, obs)[0], 0))

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "sites histories"]:
        logit = np.nan_to_num(eta["detection"])
        costs = np.logaddexp(0, -logit) @ self._marks("1").T
        costs += np.logaddexp(0, logit) @ self._marks("0").T
        return np.where(data.made, LOG.inverse(eta["abundance"][:, None] - costs), np.nan)

    def statistics(self) -> dict[str, Statistic]:
        def histories(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            """Animals that differ in detectability give too many of the extreme histories."""
            observed, expected = (np.nansum(x, 0) for x in self.compared(eta, extras, data))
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
    occasion_covs: Mapping[str, Sequence[str]] | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Counts of capture histories: N_i ~ Poisson(lambda_i), and an animal has history h with chance

        pi_ih = prod_j p_ij^h_j (1 - p_ij)^(1 - h_j).

    Args:
        survey: Counts, with a column for each history. NaN is a count that is not known.
        histories: Each column's history: on each occasion "1" for found, "0" for missed, or "."
            for not recorded. Independent observers are ["10", "01", "11"], and a second observer
            who notes what the first missed is ["1.", "01"]. Columns whose names spell the
            histories, such as `y10`, `y01` and `y11`, go by name, and any others by position.
        abundance: The formula for log(lambda), over sites.
        detection: The formula for logit(p), over sites and occasions. The factor `occasion`, also
            called `observer`, is the position in a history.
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
    data.require("multinomial_nmixture", ("site", "visit"), binary=False)
    ordered = _read_histories(histories, data.names or [*map(label, data.cells.axes["visit"])])
    family = MultinomialNMixture(ordered, _read_occasion_covs(occasion_covs, len(ordered[0])))
    data = data.as_rectangle() if data.listed else data
    formulas = {"abundance": abundance, "detection": detection}
    return Model(specify(family, data, formulas, priors, missing, hold))
