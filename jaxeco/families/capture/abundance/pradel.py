"""Pradel's model: how fast an open population grows, and how much of that is recruitment."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxeco.core.about import About
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import IDENTITY, LOG, LOGIT
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.quantities import Quantity
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells
from jaxeco.effects.effect import array_module
from jaxeco.errors import DataError, Finding, choice
from jaxeco.families.capture import groups, periods, responses
from jaxeco.families.capture import profiles as host
from jaxeco.families.capture.abundance.entering import Entering
from jaxeco.families.capture.periods import survival_in_words
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.model import Model


@dataclass(frozen=True)
class Pradel(Entering):
    rate: str  # the third part: "growth" or "recruitment"
    after_loss: str = field(compare=False)

    def about(self, data: CaptureRecords) -> About:
        return About(
            "Pradel",
            "The population grows by survival and recruitment. Marked and unmarked animals are "
            "equally likely to survive and to be caught.",
            (papers.PRADEL,),
            options={"after_loss": self.after_loss} if self.after_loss != "stop" else {},
            quantities=survival_in_words(data),
        )

    def parts(self, data: CaptureRecords) -> dict[str, Part]:
        """The start is a population that neither grows nor shrinks."""
        deaths = 1 - 0.5 ** (1 / np.median(data.intervals[data.intervals > 0]))
        return self._parts(data, self.rate, LOG, 0.0 if self.rate == "growth" else np.log(deaths))

    def _log_growth(self, eta: Arrays) -> Any:
        if self.rate == "growth":
            return eta["growth"]
        log_survival = periods.log_survival(eta["survival"], 1)
        return array_module(log_survival).logaddexp(log_survival, eta["recruitment"])

    def _entries(self, eta: Arrays, intervals: Any) -> Any:
        growth, xp = self._log_growth(eta) * intervals, array_module(eta["survival"])
        born = -xp.expm1(periods.log_survival(eta["survival"], intervals) - growth)
        return xp.pad(xp.exp(growth.cumsum(1)) * born, ((0, 0), (1, 0)), constant_values=1)

    def _looked_for(self, data: CaptureRecords) -> Bool[np.ndarray, "animals occasions"]:
        at_risk = host.at_risk(data)
        if self.after_loss == "stop":
            return at_risk
        return (at_risk @ periods.members(data))[:, data.period] & ~np.isnan(data.codes)

    def drop(self, data: CaptureRecords, part: str, cells: np.ndarray) -> CaptureRecords:
        """The likelihood is conditional on capture, so an animal can go as well."""
        if cells.all(0).any():
            return super().drop(data, part, cells)
        own = cells.any(1) & (cells == self.parts(data)[part].used).all(1)
        return data.without(own[self._profiles(data).of])

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        return [*super().fingerprint(data), self._looked_for(data)]

    def checks(self, fit: Fitted[CaptureRecords]) -> list[Finding]:
        with np.errstate(invalid="ignore"):
            short = self._log_growth(fit.eta) < periods.log_survival(fit.eta["survival"], 1) - 1e-6
        if not short.any():
            return []
        when = self._cells(fit.data, "growth").axes["occasion"][short.any(0).argmax()]
        return [
            Finding(
                "impossible_values",
                f"Growth is below survival after occasion {when}, which takes a negative number of "
                "recruits. Use recruitment= in place of growth=, which rules that out.",
            )
        ]

    def quantities(self, data: CaptureRecords) -> tuple[str, ...]:
        return ("survival", "detection", "growth", "recruitment")

    def quantity(self, data: CaptureRecords, name: str, rows: Cells | None) -> Quantity:
        cells = self._cells(data, name) if rows is None else rows
        if name in ("survival", "detection", self.rate):
            return Quantity(LOG if name == self.rate else LOGIT, {name: cells}, cells.index)
        both = {self.rate: cells, "survival": cells}
        if name == "growth":
            return Quantity(LOG, both, cells.index, lambda eta, _: self._log_growth(eta))
        return Quantity(
            IDENTITY,
            both,
            cells.index,
            lambda eta, _: jnp.exp(eta["growth"]) - LOGIT.inverse(eta["survival"]),
        )


@constructor(CaptureHistories, ("live", "robust"))
def pradel(
    histories: CaptureHistories,
    survival: str = "~ 1",
    detection: str = "~ 1",
    growth: str | None = None,
    *,
    recruitment: str | None = None,
    after_loss: str = "stop",
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Pradel's model of population growth, lambda = phi + f, per unit of time:

        N_t+1 = N_t lambda_t ^ interval_t,  of whom N_t phi_t ^ interval_t are survivors;
        L = prod_i P(y_i) / P(caught at least once).

    `predict` gives both "growth" and "recruitment", whichever has the formula. Formulas can use
    the factor `time`, and covariates of each animal. In a robust design the population is closed
    within each `period`, and `sample` is an occasion's place in it.

    Args:
        histories: Captures, with one code for seen.
        survival: The formula for logit phi, which takes the covariates of the interval's start.
        detection: The formula for logit p.
        growth: The formula for log lambda. It is "~ 1" if neither this nor the next is given.
        recruitment: The formula for log f, the recruits for each animal, in place of `growth`.
        after_loss: In a robust design, "stop" ends a history at a loss on capture. "missed"
            counts the animal as missed for the rest of that period, as openCR does.
        priors: NumPyro distributions, by part or by label.
        missing: "error", or "drop" to leave out an occasion, or an animal, whose covariates are
            missing.
        hold: Real values to hold, by part and condition, as `{"detection": {"time == 4": 0}}`.

    Examples:
        >>> import jaxeco as je
        >>> histories = je.CaptureHistories(
        ...     ["111", "110", "101", "100", "011", "010", "001"], freq=[8, 12, 8, 22, 12, 18, 22]
        ... )
        >>> fit = je.pradel(histories).mle()
        >>> fit.predict("growth", {"time": [1]})["estimate"].round(2).item()
        1.0
    """
    data = records_of(histories)
    groups.check_captures(data, "pradel")
    if growth is not None and recruitment is not None:
        raise DataError("Growth is survival plus recruitment. Give a formula for just one of them.")
    if choice("after_loss", after_loss, ["stop", "missed"]) != "stop" and not data.secondary:
        raise DataError("after_loss= is for a robust design. Leave it out, or give secondary=.")
    formulas = {"survival": survival, "detection": detection}
    if recruitment is None:
        formulas["growth"] = "~ 1" if growth is None else growth
    else:
        formulas["recruitment"] = recruitment
    family = Pradel(groups.columns_read(formulas, hold), list(formulas)[-1], after_loss)
    spec = specify(family, data, formulas, priors, missing, hold)
    groups.check_effects(spec, "covariates")
    responses.warn_of_lagged_covariate(spec)
    return Model(spec)
