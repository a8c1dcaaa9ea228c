"""Finite differences, as a check on autodiff that shares nothing with it."""

import jax
import numpy as np


def differences(function, x, step=1e-5):
    shifts = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in shifts], axis=-1)


def assert_derivatives(function, x):
    value, gradient = jax.jit(function), jax.jit(jax.grad(function))
    np.testing.assert_allclose(gradient(x), differences(value, x), rtol=1e-6, atol=1e-7)
    hessian = jax.jit(jax.hessian(function))(x)
    np.testing.assert_allclose(hessian, differences(gradient, x), rtol=1e-6, atol=1e-6)
