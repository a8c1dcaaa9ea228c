"""Random effects in coordinates in which their posterior is close to a standard normal.

At the posterior mode theta_0, the likelihood of the effects b = T z is about normal, with
precision W. So z has conditional precision H_0 = I + T_0' W T_0, and a mean m(theta) that follows
the parameters linearly. If that normal likelihood is held still while an effect's hyperparameters
move T, the effect's own z has precision H = I + T' W T, and the samplers' coordinates e give

    z = H^-1 T' T_0^-T H_0 m(theta) + L^-T L_0' (R e),     L L' = H,    R R' = H_0^-1,

with log Jacobian log det L_0 - log det L. Here W, H and L are the diagonal blocks of that one
effect, and R spans all the effects of a block. Where the diagonal will do, with r the ratio of a
column's length in T to that in T_0, and w = diag(H_0) - 1, that is

    z = r v m(theta) + sqrt(v) (R e),      v = (1 + w) / (1 + w r^2),

which is non-centred for a level with few data, and centred for one with many. It also moves the
effects along when a jump changes the model. Any such change of variables is exact: the
approximation decides only how well the chains mix.

A field at few places, in a probability, is the exception. Its SD is loosely known, and as that
grows the probabilities reach 0 and 1, and the data say no more about z than before. So there log r,
where it is positive, levels off at c:

    c (1 - exp(-log r / c)).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.density import Inputs, Structure
from jaxeco.core.random_effects import spans
from jaxeco.core.specification import Specification
from jaxeco.effects.effect import Effect, Transform, array_module, take
from jaxeco.effects.spatial.exact import Tabulated
from jaxeco.inference.marginal.conditional import conditional_mode, mode_slopes
from jaxeco.inference.marginal.integrand import Integrand
from jaxeco.inference.marginal.likelihood import Likelihood
from jaxeco.inference.mcmc.confounding import Confounding, confounding
from jaxeco.inference.problem import Problem
from jaxeco.runtime import algebra

# An autoregression with more levels follows only its SD, which spares a factorisation each step.
MAX_FACTORED = 100
_PLATEAU = np.array(0.7)  # c
_BOUNDED = ("logit", "probit", "cloglog")


class _Factored(NamedTuple):
    information: Float[Any, "levels levels"]  # W
    to_natural: Float[Any, "levels levels"]  # T_0^-T H_0
    root: Float[Any, "levels levels"]  # L_0


class _Scaled(NamedTuple):
    information: Float[Any, " levels"]  # w
    scales: Float[Any, "#levels"]  # the lengths of T_0's columns
    plateau: Float[Any, ""] | None = None  # c


class Reparameterisation(NamedTuple):
    linear: Bool[Any, " n"]  # the parameters that m follows in value, not unconstrained
    centre: Float[Any, " n"]
    mean: Float[Any, " effects"]
    slopes: Float[Any, "n effects"]
    root: Float[Any, "blocks width #width"]  # R, or its diagonal
    effects: tuple[_Factored | _Scaled, ...]
    confounding: Confounding | None = None

    def giving_way(self, spec: Specification) -> "Reparameterisation":
        """To any site factors."""
        gains = [
            each.information / (1 + each.information) / np.maximum(each.scales, 1e-100)
            if isinstance(each, _Scaled)
            else np.zeros(len(each.root))
            for each in self.effects
        ]
        return self._replace(confounding=confounding(spec, np.concatenate(gains)))


def _solve_triangular(matrix: Any, vector: Any, *, lower: bool) -> Any:
    return algebra.solve_triangular(matrix, vector[..., None], lower=lower)[..., 0]


def _follow(
    given: _Factored | _Scaled, transform: Transform, theta: Any, mean: Any, noise: Any
) -> tuple[Any, Any]:
    """One effect's z, and the log Jacobian, from m(theta) and R e."""
    xp = array_module(theta, mean)
    if isinstance(given, _Scaled):
        ratio = transform.scales(theta) / given.scales
        if (c := given.plateau) is not None:
            ratio = xp.where(ratio > 1, xp.exp(c * (1 - xp.maximum(ratio, 1) ** (-1 / c))), ratio)
        variance = (1 + given.information) / (1 + given.information * ratio**2)
        return ratio * variance * mean + xp.sqrt(variance) * noise, xp.log(variance).sum(-1) / 2
    identity = np.eye(transform.size)
    transposed = transform(theta[..., None, :], identity)
    root = algebra.cholesky(identity + transposed @ given.information @ transposed.mT)
    natural = (transposed @ (mean @ given.to_natural.T)[..., None])[..., 0]
    whitened = _solve_triangular(root, natural, lower=True) + noise @ given.root
    log_jacobian = -xp.log(xp.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
    return _solve_triangular(root.mT, whitened, lower=False), log_jacobian


def standard_effects(
    structure: Structure,
    inputs: Inputs,
    given: Reparameterisation,
    unconstrained: Float[Any, "... n"],
    values: Float[Any, "... n"],
    e: Float[Any, "... blocks width"],
    shift: Float[Any, "... effects"] | float = 0.0,
) -> tuple[Float[Any, "... effects"], Float[Any, "..."]]:
    """z, and the log Jacobian up to a constant. NumPy or JAX."""
    assert inputs.blocks is not None
    xp = array_module(unconstrained)
    moved = xp.where(given.linear, values, xp.where(inputs.free, unconstrained, given.centre))
    mean = given.mean + (moved - given.centre) @ given.slopes + shift
    if given.root.shape[-1] == 1:
        noise = given.root[..., 0] * e
    else:
        noise = xp.einsum("gij,...gj->...gi", given.root, e, optimize=True)
    noise = take(noise.reshape(*e.shape[:-2], -1), xp.asarray(inputs.blocks.places))
    theta = take(values, inputs.hyperparameters)
    pieces = [
        _follow(each, transform, theta[..., own], mean[..., span], noise[..., span])
        for each, (transform, span, own) in zip(
            given.effects, spans(inputs.transforms, structure.effects), strict=True
        )
    ]
    return xp.concatenate([z for z, _ in pieces], axis=-1), sum(log for _, log in pieces)


class Guide(NamedTuple):
    """A normal approximation to the posterior, from `pilot`, with no padding."""

    unconstrained: Float[np.ndarray, " n"]
    root: Float[np.ndarray, "n free"]  # of the parameters' covariance
    mean: Float[np.ndarray, " effects"]
    slopes: Float[np.ndarray, "effects n"]
    effects_root: Float[np.ndarray, "blocks width #width"]
    information: Float[np.ndarray, " effects"]  # w

    def coordinates(self, problem: Problem, values: Float[np.ndarray, " n"]) -> Reparameterisation:
        """`values` are the parameters at the guide's centre."""
        linear = problem.spec.parameters.unbounded

        def scaled(effect: Effect, span: slice, theta: slice) -> _Scaled:
            small_field = isinstance(effect.transform, Tabulated)
            links = (each.link.name for each in problem.spec.parts_with(effect).values())
            saturates = small_field and all(each in _BOUNDED for each in links)
            scales = effect.transform.scales(values[theta])
            return _Scaled(self.information[span], scales, _PLATEAU if saturates else None)

        return Reparameterisation(
            problem.pad(linear, True),
            problem.pad(np.where(linear, values, self.unconstrained)),
            self.mean,
            np.ascontiguousarray(problem.pad(self.slopes.T)),
            self.effects_root,
            tuple(scaled(*each[1:]) for each in problem.spec.effects),
        )


def _factored(transform: Transform, theta: np.ndarray, information: np.ndarray) -> _Factored:
    # Away from the likelihood's own maximum its curvature can be negative in some directions.
    sizes, axes = np.linalg.eigh(np.nan_to_num(information))
    information, identity = (axes * sizes.clip(0)) @ axes.T, np.eye(transform.size)
    transposed = transform(theta, identity)
    precision = identity + transposed @ information @ transposed.T
    to_natural = np.linalg.solve(transposed, precision)
    return _Factored(information, to_natural, np.linalg.cholesky(precision))


def reparameterise(
    marginal: Problem, unconstrained: Float[np.ndarray, " n"], problem: Problem
) -> Reparameterisation | None:
    """The coordinates for `problem`, from the mode of the same model packed as `marginal`."""
    spec, parameters = problem.spec, problem.spec.parameters
    if spec.blocks is None:
        return None
    values, places, width = marginal.values(unconstrained), spec.blocks.places, spec.blocks.width
    integrand = Integrand(Likelihood(marginal), wide=False)
    mode = conditional_mode(integrand, marginal.pad(values))
    precision, slopes = mode.precision, mode_slopes(integrand, mode)[0]
    linear = parameters.unbounded
    stretch = np.where(linear, 1, parameters.support.slope(unconstrained))
    slopes = slopes[places] * stretch
    mean, effects = mode.z[places], []
    information = np.diagonal(precision.matrices, axis1=1, axis2=2).ravel()[places] - 1
    for _, effect, span, theta in spec.effects:
        transform = effect.transform
        given: _Factored | _Scaled = _Scaled(
            information[span].clip(0), transform.scales(values[theta])
        )
        if not transform.aligned and transform.size <= MAX_FACTORED:
            block, within = np.divmod(places[span], width)
            own = precision.information[block[0]][np.ix_(within, within)]
            given = _factored(transform, values[theta], own)
        effects.append(given)
        # `_follow` already moves the mean with the effect's own hyperparameters: leave that out.
        steps = 1e-5 * np.diag(stretch[theta])
        above, below = (
            _follow(given, transform, values[theta] + step, mean[span], 0 * mean[span])[0]
            for step in (steps, -steps)
        )
        slopes[span, theta] -= (above - below).T / 2e-5
    guide = Guide(
        unconstrained, np.zeros((0, 0)), mean, slopes, precision.roots.copy(), information
    )
    return guide.coordinates(problem, values)._replace(effects=tuple(effects))
