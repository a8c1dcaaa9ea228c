import numpy as np
import pytest
from scipy import sparse

import jaxeco as je
from jaxeco.effects.grouped import Cholesky, Scale
from jaxeco.effects.kronecker import Kronecker
from jaxeco.effects.temporal import Recursion
from jaxeco.inference.marginal.elimination import Eliminating
from jaxeco.inference.marginal.marginal import Integration, Marginal
from jaxeco.inference.marginal.patterns import pairs_of
from jaxeco.inference.optimise.estimation import likelihood
from jaxeco.runtime.devices import Hardware
from tests.effects.known import counted


def test_elimination_matches_dense_algebra():
    rng, size = np.random.default_rng(0), 712
    transforms, theta = (
        (Scale(500), Cholesky(100, 2), Recursion(12)),
        [0.7, 1.2, 0.5, 0.6, 0.9, 0.4],
    )
    group = rng.integers(100, size=700)
    columns = np.array([rng.integers(500, size=700), 500 + group, 600 + group, 700 + group % 12])
    at = np.tile(np.arange(700), 4), columns.ravel()
    design = sparse.csr_array((rng.normal(size=2800), at), (700, size))
    pairs = pairs_of(information := (design.T @ design).tocsr())
    algebra = Eliminating(transforms, (1, 3, 2), pairs)
    (split,) = algebra.transforms(np.array([theta]))
    factor, t = algebra.precision(information[pairs], split), split(np.eye(size))
    assert len(factor._rounds) > 1
    np.testing.assert_allclose(
        (t @ t.T)[[500, 600, 700], [600, 600, 702]], [0.36, 0.25, 0.81 * 0.16]
    )
    precision = np.eye(size) + (design @ t).T @ (design @ t)
    inverse, root = np.linalg.inv(precision), factor.root(np.eye(size))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1])
    np.testing.assert_allclose(factor.solve(np.eye(size)), inverse, atol=1e-10)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-10)
    np.testing.assert_allclose(factor.covariances(), (t @ inverse @ t.T)[pairs], atol=1e-10)
    weights = sparse.random_array((9, size), density=0.02, rng=rng).tocsr()
    expected = np.diag(weights @ t @ inverse @ (weights @ t).T)
    np.testing.assert_allclose(factor.variances(weights), expected)


def crossed(rows, first, second, formula="~ x + (1|a) + (1|b)"):
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(first, size=rows), rng.integers(second, size=rows), rng.normal(size=rows)
    eta = 1.5 + 0.3 * x + rng.normal(0, 0.5, first)[a] + rng.normal(0, 0.3, second)[b]
    return counted(rng.poisson(np.exp(eta)), formula, a=a, b=b, x=x, year=np.arange(rows) % 12)


@pytest.mark.slow
def test_the_value_and_gradient_are_those_of_dense_algebra():
    spec = crossed(600, 150, 40, "~ x + (1|a) + (x|b) + ar1(year)")._spec
    problem = likelihood(spec, Hardware(), {}, Integration(1))
    at = problem.pad(
        problem.values(spec.parameters.domain.unconstrain(spec.parameters.start) + 0.3)
    )
    wide, dense = (Marginal(problem, Integration(1), each)(at) for each in (True, False))
    assert wide[0] == pytest.approx(dense[0], abs=1e-7)
    np.testing.assert_allclose(wide[1], dense[1], atol=1e-5)


@pytest.mark.slow
def test_thousands_of_crossed_effects(tmp_path):
    fit = crossed(20_000, 5_500, 300).mle()
    assert len(fit.random_effects()) > 5_000
    np.testing.assert_allclose((fit.coef - [1.5, 0.3, 0.5, 0.3]) / fit.se, 0, atol=3.5)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(je.load(tmp_path / "fit.nc").random_effects(), fit.random_effects())
    assert fit.latent_total(draws=32)["estimate"].item() == pytest.approx(fit.data.y.sum())


@pytest.mark.parametrize(("outer", "inner"), [(7, 1), (4, 5)])
def test_a_kronecker_product_around_a_sparse_matrix_is_the_dense_product(outer, inner):
    rng, size = np.random.default_rng(0), outer * inner
    f, g, scales = (
        rng.normal(size=(outer, outer)),
        rng.normal(size=(inner, inner)),
        rng.random(size),
    )
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.2)
    g = g if inner > 1 else np.ones((1, 1))
    whole = np.kron(f, g) * scales
    found = Kronecker(f, scales, g).around(sparse.csr_array(matrix))
    np.testing.assert_allclose(found, whole.T @ matrix @ whole, atol=1e-12)
