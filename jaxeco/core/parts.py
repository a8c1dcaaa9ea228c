"""A family's parameters: the parts, which have formulas, and the extras, which do not."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.links import Link
from jaxeco.data.base import Records
from jaxeco.data.cells import Cells

Arrays = Mapping[str, Any]  # a pytree, by name
NO_ARRAYS: Arrays = {}
Placement = Literal["units", "visits", "own"]
D = TypeVar("D", bound=Records)


class Part(NamedTuple):
    """Something that has a formula.

    Its cells are a rectangle whose first axis is the units; or a list of visits, each of one unit;
    or a grid of its own, such as the occasions, on which any unit may depend.
    """

    link: Link
    cells: Cells
    used: Bool[np.ndarray, "*cells"]  # where the likelihood depends on it
    centre: float = 0.0  # a rough value on the link scale: the start, and the prior's centre
    # For a grid of its own: how much each position along the first axis counts in `scale(x)`.
    own_weights: Float[np.ndarray, " first"] | None = None
    multinomial: bool = False  # whether its values are the logits of rival outcomes
    # For a chance per unit of time: the times that its cells last, in a form that broadcasts.
    durations: Any = 1.0
    apart: str | None = None  # a factor whose levels must start apart, as hidden classes must
    unit: str = ""  # of area or length, for a density or a distance

    @property
    def grid(self) -> Placement:
        if self.own_weights is not None:
            return "own"
        return "units" if self.cells.listed is None else "visits"


class Extra(NamedTuple):
    """A parameter with no formula, on its natural scale: a number, or an array of `shape`."""

    name: str
    start: Any
    lower: Any = 0.0
    upper: Any = math.inf
    # Its default prior: normal around the start, with this SD on the log or logit scale; or a
    # NumPyro distribution; or None for none, where `Family.log_prior` holds it.
    prior: Any = 1.5
    shape: tuple[int, ...] = ()
    terms: tuple[str, ...] = ()  # its elements' names, flat; they are labelled "name[term]"
    hidden: bool = False  # left out of the results, which show `report` in its place
    step: float = 1.0  # a large change in it, on its unconstrained scale
    # What it counts on from, if that depends on the data: the animals seen, for those missed.
    origin: Any = 0.0
    idle: Any = False  # which of its elements no observation bears on, and AIC does not count

    @property
    def labels(self) -> list[str]:
        terms = self.terms or [",".join(map(str, at)) for at in np.ndindex(self.shape)]
        return [f"{self.name}[{term}]" for term in terms] if self.shape else [self.name]
