"""A fit as a family's `checks` see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np

from jaxeco.core.parts import Arrays, D
from jaxeco.errors import Finding


class Dispersion(NamedTuple):
    """A sum of squared residuals, with its mean and its variance if the model holds."""

    observed: float
    expected: float
    variance: float
    what: str  # the subject of "... vary more than the model allows"
    cure: str
    biased: bool = False  # whether the estimates suffer, and not only their standard errors

    @classmethod
    def of_totals(
        cls,
        total: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray,
        what: str,
        cure: str,
        power: float | None = None,
    ) -> "Dispersion":
        """Pearson's terms, each weighted by its precision, so that no tiny mean decides.

        A term's variance is 2 plus the count's excess kurtosis, taken as a negative binomial's; or
        given a `power`, as a Tweedie's, which does not depend on the units.
        """
        total, mean, variance = (each[variance > 1e-12] for each in (total, mean, variance))
        index = np.maximum(variance / np.maximum(mean, 1e-12), 1)
        kurtosis = (1 + 6 * index * (index - 1)) / variance
        if power is not None:
            kurtosis = power * (2 * power - 1) * variance / mean**2
        weight = 1 / (2 + kurtosis)
        return cls(
            weight @ ((total - mean) ** 2 / variance), weight.sum(), weight.sum(), what, cure
        )


class Fitted(ABC, Generic[D]):
    data: D
    variables: Arrays | None  # the draws of what the family derives; None for maximum likelihood

    @property
    @abstractmethod
    def eta(self) -> Arrays:
        """At the estimates or the posterior medians, as `extras` are."""

    @property
    @abstractmethod
    def extras(self) -> Arrays: ...

    @abstractmethod
    def is_given(self, part: str) -> bool:
        """Whether the user settled a part's level, by fixing it or by a prior."""

    @abstractmethod
    def holds_any(self, part: str) -> bool:
        """Whether any of a part's coefficients is fixed."""

    @abstractmethod
    def swayed_by_priors(self, parts: list[str]) -> list[Finding]:
        """Whether default priors, which suit a logit or a log, shape parts in the user's units."""

    @abstractmethod
    def hausman(self, quantity: str, blank: D) -> float:
        """z for how far this member's data move a quantity's mean from where the others put it.

        `blank` is its data with nothing observed.
        """

    @abstractmethod
    def at_any_draw(self, check: Callable[[Arrays, Arrays, D], list[Finding]]) -> list[Finding]:
        """What a check finds at the estimates, or at the first of some draws to fail it."""

    @abstractmethod
    def overdispersion(
        self, sums: Callable[[Arrays, Arrays, D], list[Dispersion]]
    ) -> list[Finding]:
        """Whether any of these sums of squares is too large for chance."""

    @abstractmethod
    def ridge(self, chance: str, rival: str, cure: str, fold: float = np.inf) -> list[Finding]:
        """Whether a part that is a probability trades off against one that can make up for it.

        Its interval must be wide, or have ends that differ more than `fold` times.
        """
