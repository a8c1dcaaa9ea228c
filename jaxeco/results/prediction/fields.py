"""What a sum over a field's places needs from maximum likelihood, beyond the field's mode.

Between the surveyed places a field has peaks and hollows that its mode lacks. Through a curved link
they do not cancel: on a log link, a row with the variance v has exp(v / 2) times its mode's value.
So each row is averaged over its distribution given the data and the parameters. What the rows have
in common is then taken out again, since it is the sum's own uncertainty, and its interval has that.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco.core.links import Link
from jaxeco.core.specification import Specification
from jaxeco.inference.marginal.conditional import conditional_mode
from jaxeco.inference.marginal.integrand import Integrand
from jaxeco.inference.marginal.laplace import skewness
from jaxeco.inference.marginal.likelihood import Likelihood
from jaxeco.inference.optimise.estimation import Estimate, problem_of

Rows = Float[np.ndarray, " rows"]
_LINE, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_ROUNDS = 30
_LONGEST_STEP = 0.3  # of a log SD or a log range


def averaged(function: Callable[[Any], Any], centre: Rows, variance: Rows) -> Rows:
    """Over a normal distribution."""
    return function(centre[:, None] + np.sqrt(variance)[:, None] * _LINE) @ (
        _WEIGHTS / _WEIGHTS.sum()
    )


def centred(link: Link, mean: Rows, variance: Rows) -> tuple[Rows, Rows]:
    """The normal on the link scale that has this mean and, to first order, this variance.

    Returns its centre on the natural scale, and how fast that moves with the mean.
    """
    target = link.forward(mean)
    centre, slope = target, link.slope(target)
    for _ in range(_ROUNDS):
        spread = variance / slope**2
        centre = centre + target - link.forward(averaged(link.inverse, centre, spread))
        slope = averaged(link.slope, centre, spread)
    found = np.isfinite(centre)  # not so for a mean at an end of its range
    return np.where(found, link.inverse(centre), mean), np.where(
        found, link.slope(centre) / slope, 1
    )


def at_means(spec: Specification, mle: Estimate) -> Estimate:
    """With the effects' means for their modes, and a curvature that holds for nearby values too."""
    assert mle.effects is not None

    def solve() -> Any:
        problem = problem_of(spec, mle)
        integrand = Integrand(Likelihood(problem), wide=True)
        z, _, _, precision = mode = conditional_mode(integrand, problem.pad(mle.values))
        return precision.transform(z + skewness(integrand, mode)[1]), precision.information

    means, information = spec.remember(("means", mle.values.tobytes()), solve)
    return mle._replace(effects=mle.effects._replace(mode=means, covariance=information))


def nudged(
    spec: Specification, mle: Estimate, parameters: list[int]
) -> Iterator[tuple[Estimate, Float[np.ndarray, " axes"]]]:
    """The estimate with one of these parameters moved, and how many such moves each axis makes."""
    axes = np.hstack([mle.root, 0 * mle.mode.flat])
    for at in parameters:
        if step := min(np.linalg.norm(axes[at]) / 2, _LONGEST_STEP):
            own = np.arange(len(mle.values)) == at
            values = spec.parameters.domain.constrain(mle.mode.unconstrained + step * own)
            yield mle._replace(values=np.where(own, values, mle.values)), axes[at] / step
