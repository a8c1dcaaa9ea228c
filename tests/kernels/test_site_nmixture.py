import numpy as np
import pytest
from scipy import integrate, stats

from jaxeco.kernels import site_nmixture as kernel


@pytest.mark.usefixtures("x64")
def test_the_joint_matches_integrals_over_the_rate_and_detection():
    y, n = np.array([3.0, 0, 5]), np.array([5.0, 6, 11, 40])

    def integrated(n):
        rate = integrate.quad(
            lambda x: stats.poisson.pmf(n, x) * stats.gamma.pdf(x, 2.5, scale=4), 0, 200, epsabs=0
        )
        p = integrate.quad(
            lambda p: stats.binom.pmf(y, n, p).prod() * stats.beta.pdf(p, 2, 3), 0, 1, epsabs=0
        )
        return np.log(rate[0] * p[0])

    found = kernel.log_joint(y, n, kernel.Hyperparameters(2.5, 0.25, 2.0, 3.0))
    np.testing.assert_allclose(found, [integrated(each) for each in n], atol=1e-8)
