"""Whether a model's simulator and its density agree, by Bartlett's identities.

If y is drawn from the density, then a unit's score s and curvature h in any parameter have

    E s = 0,     E (s^2 + h) = 0.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxeco.core import density
from jaxeco.core.density import Inputs, Structure
from jaxeco.core.protocols import StudyTerm
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError, warn
from jaxeco.inference.marginal.marginal import Integration
from jaxeco.inference.optimise.pipeline import Settings
from jaxeco.results import uncertainty
from jaxeco.results.checks.resampling import Replicates
from jaxeco.results.display import Printable
from jaxeco.runtime.devices import Hardware
from jaxeco.runtime.programs import Program

_FALSE_ALARM = 0.001


@dataclass(frozen=True, repr=False, eq=False)
class Consistency(Printable):
    """The result of `Model.check`. It is true if the simulator and the density agree.

    Attributes:
        p_value: The least of all the tests', times their number.
        table: For each parameter, the z of the score's `mean`, and that of its `variance`.
    """

    p_value: float
    table: pd.DataFrame

    def __bool__(self) -> bool:
        return self.p_value >= _FALSE_ALARM

    def _blocks(self) -> Iterable[list[str] | pd.DataFrame]:
        verdict = "agree" if self else "disagree"
        return [f"The simulator and the density {verdict}: p = {self.p_value:.2g}"], self.table


@Program
def _identities(
    structure: Structure, inputs: Inputs, directions: Array, values: Array, *given: Any
) -> Float[Array, "directions 2"]:
    def slopes(values: Array, direction: Array) -> Array:
        terms = lambda values: density.loglik_terms(structure, inputs, values, *given)[0]  # noqa: E731
        return jax.jvp(terms, (values,), (direction,))[1]

    def along(direction: Array) -> Array:
        score, curvature = jax.jvp(lambda x: slopes(x, direction), (values,), (direction,))
        squares = score**2 / jnp.where(inputs.weights > 0, inputs.weights, 1)
        return jnp.stack([score.sum(), (squares + curvature).sum()])

    return jax.lax.map(along, directions)


def consistency(
    spec: Specification, values: Float[np.ndarray, " n"], replicates: Replicates
) -> Consistency:
    """Given the random effects, so their own parameters are not tested."""
    spec.require_all_rows("check")
    if any(isinstance(each.family, StudyTerm) for each in spec.views.values()):
        raise DataError("check needs a likelihood that is a sum over units. Use power() instead.")
    parameters, settings = spec.parameters, Settings(Hardware(), Integration()).for_replicates(spec)
    tested = np.setdiff1d(np.arange(parameters.size), parameters.hyperparameters)

    def one(stream: np.random.SeedSequence) -> np.ndarray:
        rng = np.random.default_rng(stream)
        point = spec.completed(rng, Point(values))
        problem = settings.likelihood(spec.with_data(spec.simulate(rng, point)))
        given = np.eye(problem.size)[tested], problem.pad(values), *point[1:]
        return _identities.fetch(problem.structure, problem.inputs, *given)

    sums = np.array(replicates.each(one, spec))
    with np.errstate(all="ignore"):
        z = sums.mean(0) / (sums.std(0, ddof=1) + 1e-9) * len(sums) ** 0.5
    z = np.where(np.isnan(z), np.inf, z)  # a simulated record that the density rules out
    labels = pd.Index(parameters.labels, name="parameter")[tested]
    p_value = min(z.size * uncertainty.p_value(z, len(sums) - 1).min(initial=1), 1)
    result = Consistency(float(p_value), pd.DataFrame(z, labels, ["mean", "variance"]))
    if not result:
        warn(
            "inconsistent",
            f"The simulator and the density disagree, most in {labels[np.abs(z).max(1).argmax()]}. "
            "One of sample and log_prob is wrong, or log_prob lacks a term that makes it sum to 1.",
        )
    return result
