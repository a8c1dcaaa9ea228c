"""`Family`: a likelihood, from which every way of fitting follows, and what its results mean.

What else a family can do, such as simulate, it declares with the protocols in `core.protocols`.

A family is a frozen dataclass of its options. It is the static key of every compiled program, so
it holds no data; its fields are numbers, strings, None and tuples of them. Arrays come in two
layouts:

- **On the host** (`parts`, `observe`, simulators and checks) they are NumPy, with the independent
  units *first*.
- **In programs** (`loglik`, latent states) the units are the *last* axis. Identical units may have
  been collapsed, and copies added to fill a bucket.

A list of visits has one axis in both, and a part on a grid of its own keeps that grid's shape.

`eta[part]` is a part's linear predictor in each of its cells. In programs it is finite even in
cells that are not used; on the host it is NaN wherever a covariate is missing.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.core.about import About
from jaxeco.core.fitted import Fitted
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, D, Extra, Part
from jaxeco.core.quantities import Quantity, Response, Switch
from jaxeco.data.cells import Cells
from jaxeco.errors import Finding


class Traits(NamedTuple):
    """What the optimiser and the samplers should know of a family."""

    starts: int = 13  # from which to seek the maximum, in small data
    summed: str | None = None  # a part whose exponential is the length of a sum in `loglik`
    # A part whose cells, each with the other parts' cells below it, add separate terms to `loglik`.
    independent: str | None = None
    warmup: int = 300  # more, where the curvature at the mode is a poor guide
    accept: float = 0.8  # NUTS's target; more, where the posterior is sharply curved
    separable: bool = True  # whether units can be collapsed, padded, or split over devices
    serial: bool = False  # whether its units are times, through which its rates compound
    portable: bool = True  # whether a saved file can hold all of the model
    heavy: bool = False  # whether a Hessian of even tiny data is worth compiling with care
    differenced: bool = False  # whether two gradients cost less than a column of the Hessian


@dataclass(frozen=True)
class Family(ABC, Generic[D]):
    """A likelihood for records of the class D."""

    units: ClassVar[str] = "sites"
    traits: ClassVar[Traits] = Traits()
    # The variables of a unit's own record that detection can use; see `core.lagged`.
    responses: ClassVar[tuple[str, ...]] = ()

    # The model.

    def parts(self, data: D) -> dict[str, Part]:
        """The parts, in the order of the constructor's arguments."""
        return {}

    def extras(self, data: D) -> tuple[Extra, ...]:
        return ()

    def nuisance(self, data: D) -> tuple[int, ...] | None:
        """The shape of `extras["nuisance"]`: standard normal unknowns, for the samplers only."""
        return None

    @abstractmethod
    def observe(self, data: D) -> Observed: ...

    @abstractmethod
    def loglik(self, eta: Arrays, extras: Arrays, obs: Any) -> Float[Array, " units"]:
        """Each unit's log-likelihood, all constants in."""

    def log_prior(self, extras: Arrays) -> Float[Array, ""] | float:
        """A log prior density of the extras together, beyond each one's own. ML leaves it out."""
        return 0.0

    def switches(self) -> tuple[Self, tuple[Switch, ...]]:
        """A variant whose `loglik` lets reversible jump turn options off, and those options."""
        return self, ()

    # The observations.

    @abstractmethod
    def response(self, data: D) -> Response: ...

    def detections(self, data: D) -> D:
        """The data with 0 wherever nothing was detected, if they record that in another way."""
        return data

    def drop(self, data: D, part: str, cells: Bool[np.ndarray, "*cells"]) -> D:
        """The data without the observations that depend on these cells of a part."""
        raise NotImplementedError("a family with parts must say what depends on their cells")

    def innovations(self, eta: Arrays, extras: Arrays, data: D) -> np.ndarray | None:
        """For observations that depend on each other: standardised errors of prediction."""
        return None

    def sample_size(self, data: D) -> float:
        """The n of AICc: by default the units with any observation."""
        response = self.response(data)
        return float((response.by_unit(~np.isnan(response.values)) > 0).sum())

    def fingerprint(self, data: D) -> list[np.ndarray]:
        """Arrays that are equal for two models just when their likelihoods can be compared."""
        values, cells = self.response(data)
        made = np.flatnonzero(~np.isnan(values))
        positions = cells.positions(*cells.axes)[made]
        order = np.argsort(positions, kind="stable")
        return [np.array(cells.dims), positions[order], values.ravel()[made[order]]]

    # What a fit means.

    @abstractmethod
    def about(self, data: D) -> About: ...

    def checks(self, fit: Fitted[D]) -> Iterable[Finding]:
        """All that this family has to warn of in a fit."""
        return ()

    def quantities(self, data: D) -> tuple[str, ...]:
        """What can be predicted."""
        return tuple(self.parts(data))

    def quantity(self, data: D, name: str, rows: Cells | None) -> Quantity:
        """How to predict `name` for new rows, or for the data's own."""
        return Quantity.of_part(name, self.parts(data)[name], rows)

    def at_risk(self, data: D, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        """How many sites or animals each of a quantity's own rows stands for in a mean or total."""
        return np.ones(rows.size)

    def never_added(self, data: D) -> tuple[str, ...]:
        """The axes that a total keeps apart, since the same sites recur along them."""
        return ()
