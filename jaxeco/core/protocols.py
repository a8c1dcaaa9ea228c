"""What a family may offer beyond its likelihood. It inherits from each protocol that it meets.

The type checker then holds it to the signatures, and the library asks with `isinstance`. They
are abstract classes, since `typing.Protocol` would also match a family by the names of its methods,
and is slow to say no.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from jaxtyping import Array, Float, Int, Num, PRNGKeyArray

from jaxeco.core.fitted import Fitted
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, D
from jaxeco.core.quantities import Abundance, Latent, Simulated, Variable
from jaxeco.data.base import Records

In = TypeVar("In", bound=Records, contravariant=True)
# How badly data fit, from the host's `eta`, the extras and the data. Larger is worse.
Statistic = Callable[[Arrays, Arrays, D], float]


# More of the model.


class StudyTerm(ABC):
    @abstractmethod
    def study_loglik(self, eta: Arrays, extras: Arrays, obs: Any) -> Float[Array, ""]:
        """A term of the log-likelihood that no unit owns, such as that of the animals never caught.

        `eta` has only the parts on grids of their own, and `obs` only the shared arrays.
        """


class Mirrored(ABC):
    """A family whose latent states can swap their meanings, and leave the likelihood as it was."""

    @abstractmethod
    def orientation(self, eta: Arrays, obs: Any) -> Float[Array, " units"]:
        """Terms whose weighted sum is positive on the side that is meant. No fit leaves that side.

        `eta` lacks the random effects.
        """

    @property
    def differs_otherwise(self) -> bool:
        """Whether more than that tells the states apart, so that a refit may cross to the other
        side and leave their meanings as they were."""
        return False


# How it is fitted.


class Factored(ABC):
    """A family whose nuisance, if it has any, adds scores' @ loadings to its part `state`."""

    state: str

    @abstractmethod
    def scores_and_loadings(
        self, extras: Arrays, shared: Any
    ) -> tuple[Float[Any, "... factors sites"], Float[Any, "... factors units"]]:
        """In NumPy or JAX, from the shared arrays."""


class Constrained(ABC, Generic[In]):
    @abstractmethod
    def constraints(self, eta: Arrays, extras: Arrays, data: In) -> Float[np.ndarray, " margins"]:
        """Numbers that maximum likelihood keeps at 0 or above. The samplers do not."""


class PartlyMaximised(ABC, Generic[In]):
    """A family that is fitted by a conditional likelihood, but ranked by the whole one."""

    @abstractmethod
    def remainder(self, eta: Arrays, extras: Arrays, data: In) -> float:
        """The term that `loglik` lacks, which is added at the estimates. In NumPy."""


class Reducible(ABC, Generic[D]):
    """A family whose units can be rearranged into fewer with the same total likelihood."""

    @abstractmethod
    def pieces(self, data: D) -> Simulated[D] | None:
        """The units cut into pieces, which may collapse further than the units do."""

    @abstractmethod
    def table(
        self,
        data: D,
        weights: Float[np.ndarray, " units"],
        kind: Int[np.ndarray, " units"],
        cells: Callable[[str], Int[np.ndarray, "units ..."]],
    ) -> tuple[Observed, Int[np.ndarray, " tables"]] | None:
        """A table for each kind of unit, and a unit whose predictors each table can read.

        `cells` numbers a part's cells, alike where their predictors are.
        """


class Refinable(ABC, Generic[In]):
    """A family with a numerical resolution, which a fit raises until it is fine enough."""

    resolution: ClassVar[tuple[str, ...]]  # the fields that hold it, and their keys in saved files

    def sized_for(self, data: In) -> Self:
        """A variant whose resolution can hold these data, which may be simulated."""
        return self

    @abstractmethod
    def refined(self, eta: Arrays, extras: Arrays, data: In) -> Self | None:
        """A finer variant, if this one is too coarse at these values."""


class TiltedRidges(ABC, Generic[In]):
    """A family whose likelihood may slope along a direction that the data say nothing about."""

    @abstractmethod
    def real_and_determined(
        self, eta: Arrays, extras: Arrays, data: In
    ) -> tuple[Float[Array, " real"], Float[Array, " determined"]]:
        """In JAX: the real parameters, and the expected statistics. All are of about size 1."""


class CompoundCounts(ABC, Generic[In]):
    """A family that takes its counts as Poisson, though the animals may come in groups."""

    @abstractmethod
    def compound_means(self, eta: Arrays, extras: Arrays, data: In) -> Float[np.ndarray, " units"]:
        """The counts' means."""

    @abstractmethod
    def compound_ratio(self, data: In) -> float:
        """Their real variance / mean."""


# What a fit shows.


class Derives(ABC, Generic[In]):
    @abstractmethod
    def variables(self, data: In) -> dict[str, Variable]:
        """What `report` and `conditional` return."""

    def report(self, extras: Arrays) -> Arrays:
        """Functions of the extras, in JAX, to show beside them."""
        return {}

    def conditional(self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Any) -> Arrays:
        """One draw of what was summed out, given the parameters, to add to the posterior.

        The units are as in the data, not collapsed.
        """
        return {}


class LatentStates(ABC, Generic[In]):
    @abstractmethod
    def latent_state(self, data: In) -> Latent: ...

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Any, size: int
    ) -> Float[Array, "size ... units"]:
        """P(state = floor + k | data) for k below `size`, not renormalised to that range."""
        raise TypeError("states that are real numbers have no such table")


class DependentStates(ABC):
    @abstractmethod
    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Any
    ) -> Num[Array, "... units"]:
        """One joint draw of the states themselves, for a family whose `latent` has only margins."""


class EstimatesAbundance(ABC, Generic[In]):
    @abstractmethod
    def abundance(self, data: In) -> Abundance: ...


class SurveysRegion(ABC, Generic[In]):
    """A family of transects, whose `abundance` is a Horvitz-Thompson estimate by stratum."""

    of_counts: ClassVar[tuple[str, ...]] = ()  # the parts and extras that detection does not read

    @abstractmethod
    def is_step(self, extras: Arrays) -> bool:
        """Whether detection has become a step, which is a maximum with no flat top."""

    @abstractmethod
    def inverse_chances(
        self, eta: Arrays, extras: Arrays, data: In
    ) -> Float[np.ndarray, " detections"]:
        """How many groups in the covered area each detection stands for."""

    @abstractmethod
    def unit_samples(self, data: In) -> Int[np.ndarray, " units"]:
        """The sample to which each unit of the likelihood belongs."""


# How a fit is checked. All of this is NumPy.


@dataclass(frozen=True)
class SparseChiSquare:
    """A statistic over so many cells that a few very unlikely records can decide it."""

    statistic: Statistic

    def __call__(self, eta: Arrays, extras: Arrays, data: Any) -> float:
        return self.statistic(eta, extras, data)


class Borrows(ABC, Generic[D]):
    """A member that reads other members' parameters, and so can contradict them."""

    @abstractmethod
    def conflict(self, fit: Fitted[D]) -> float:
        """A statistic that is standard normal if they agree; NaN if there can be no test."""


class Simulator(ABC, Generic[D]):
    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: D
    ) -> Simulated[D]:
        """New data of the same design, missing where `data` is."""

    @abstractmethod
    def expected(self, eta: Arrays, extras: Arrays, data: D) -> Float[np.ndarray, "*cells"]:
        """The mean of the response, with the latent states summed out."""

    @abstractmethod
    def compared(self, eta: Arrays, extras: Arrays, data: D) -> tuple[np.ndarray, np.ndarray]:
        """The observed and expected arrays that a user's statistic of fit is given."""

    @abstractmethod
    def statistics(self) -> dict[str, Statistic[D]]:
        """The field's tests of fit. The first is chi-square-like, and gives c-hat."""
