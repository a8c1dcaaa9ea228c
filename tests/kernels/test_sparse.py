import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.kernels import sparse

COLUMNS = np.array([[0, 3, 0], [2, 3, 0], [1, 0, 0]])
VALUES = np.array([[1.0, 2.0, 0.0], [-0.5, 1.0, 0.0], [3.0, 0.0, 0.0]])
MATRIX = np.array([[1.0, 3.0, -0.5, 0.0], [0.0, 0.0, 0.0, 3.0], [0.0, 0.0, 0.0, 0.0]])


def test_the_product_its_derivatives_and_its_batches_are_those_of_the_full_matrix(x64):
    dense = np.random.default_rng(0).normal(size=(2, 4, 5))

    def everything(product):
        def f(x):
            return jnp.sin(product(x)).sum()

        twice = jax.grad(lambda x: (jax.grad(f)(x) ** 2).sum())
        return jax.jit(jax.vmap(lambda x: (product(x), jax.hessian(f)(x), twice(x))))(dense)

    ours = everything(lambda x: sparse.product(COLUMNS, VALUES, x))
    for found, expected in zip(ours, everything(lambda x: MATRIX @ x), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    # With a matrix for each, it is multiplied in full, as it is on other devices.
    several = jax.vmap(sparse.product, (None, 0, 0))(COLUMNS, np.array([VALUES, -VALUES]), dense)
    np.testing.assert_allclose(several, np.array([MATRIX, -MATRIX]) @ dense, atol=1e-12)
