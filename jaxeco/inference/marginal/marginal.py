"""A problem's likelihood, with its random effects integrated out in one of three ways."""

from typing import NamedTuple

import numpy as np

from jaxeco.core.nesting import nesting
from jaxeco.inference.marginal.conditional import conditional_mode
from jaxeco.inference.marginal.integrand import ByBlock, Integrand, Values
from jaxeco.inference.marginal.laplace import laplace
from jaxeco.inference.marginal.likelihood import Likelihood
from jaxeco.inference.marginal.nested import Nested
from jaxeco.inference.marginal.quadrature import Nodes, normalised
from jaxeco.inference.problem import Problem


class Integration(NamedTuple):
    """How the random effects are integrated out."""

    nodes: int = 0  # along each; 1 is Laplace's approximation, and 0 is for no effects
    nested: bool = False  # if so the nodes are for the units' own, inside Laplace for the rest

    @property
    def approximate(self) -> bool:
        return self.nodes == 1 or self.nested


NO_EFFECTS = Integration()


class Marginal:
    """Its methods take the padded values of the parameters. Unless `wide`, blocks stay apart."""

    def __init__(
        self, problem: Problem, integration: Integration, wide: bool | None = None
    ) -> None:
        likelihood, self.integration = Likelihood(problem), integration
        self.split = nesting(problem.spec) if integration.nested else None
        self.integrand = (
            Integrand(likelihood, None, wide)
            if self.split is None
            else Nested(likelihood, self.split, integration.nodes, wide)
        )

    def __call__(self, values: Values, near: float = 0.0) -> tuple[float, Values]:
        """The log-likelihood and its gradient, with errors of about `near` if that is quicker."""
        with np.errstate(all="ignore"):  # a trial step can overflow, and is then refused
            if self.integration.approximate:
                return laplace(self.integrand, values, near)
            return Nodes(self.integrand, values, self.integration.nodes).integral()

    def by_block(self, values: Values) -> ByBlock:
        if self.integration.approximate:
            return conditional_mode(self.integrand, values).laplace
        return normalised(Nodes(self.integrand, values, self.integration.nodes).logs())[0]
