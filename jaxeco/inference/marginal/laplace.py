"""Laplace's approximation to the integral over the random effects, and its exact gradient.

With z the mode of f, W minus the Hessian of l in b = T z, and H = I + T' W T,

    L(theta) = f(z) - log det H / 2.

theta moves L through x, through T, and through the mode. Write C = T H^-1 T', and let t be the
gradient in x of tr(C d2l/db2), with C held still. By the implicit function theorem, all that the
mode's movement adds comes through s = H^-1 T' Z' t / 2. With a = grad l + t / 2 + (d2l/dx2) Z T s,

    dL = a' J dtheta + a' Z dT z + (grad l)' Z dT s - tr(H^-1 T' W dT)

(Skaug and Fournier 2006, for a constant T). To first order, s is also how far the mean of z lies
from its mode.
"""

import numpy as np

from jaxeco.inference.marginal.conditional import ConditionalMode, conditional_mode
from jaxeco.inference.marginal.integrand import ByEffect, Integrand, Values
from jaxeco.inference.marginal.likelihood import Flat


def skewness(integrand: Integrand, mode: ConditionalMode) -> tuple[Flat, ByEffect]:
    """t / 2, and s."""
    precision = mode.precision
    half = integrand.skew(mode.expansion, precision.covariances()) / 2
    pull = precision.transform.transposed(integrand.effects.from_cells(half[0]))
    return half, precision.solve(pull)


def laplace(integrand: Integrand, values: Values, near: float = 0.0) -> tuple[float, Values]:
    """L and its gradient, at a mode that is found to within `near`."""
    z, _, at, precision = mode = conditional_mode(integrand, values, near=near)
    if not np.isfinite(value := float(mode.laplace.sum())):
        return np.nan, np.nan * values
    effects, (half, shift) = integrand.effects, skewness(integrand, mode)
    adjoint = half + integrand.score(at, effects.to_cells(precision.transform(shift)))
    gradient, slopes = integrand.pulled(at, adjoint), integrand.transform_slopes(values)
    by_mode, by_shift = effects.from_cells(adjoint[0]), effects.from_cells(at.gradient)
    moved = [by_mode @ each(z) + by_shift @ each(shift) for each in slopes.ends]
    gradient[effects.theta] += slopes.of(moved - precision.traces(slopes.ends))
    return value, gradient
