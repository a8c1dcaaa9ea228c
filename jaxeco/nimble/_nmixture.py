"""dNmixture: binomial (B) or beta-binomial (BB) counts of a Poisson or negative binomial N."""

from jaxtyping import Array, Float

from jaxeco.nimble import _calls
from jaxeco.nimble._calls import Scalar, Vector
from jaxeco.nimble._suffixes import suffixed


@suffixed("0.5 | [0.5, 0.5, 0.5]")
def dNmixture(
    suffix: str,
    x: Vector,
    lambda_: Scalar,
    prob: Scalar | Vector,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's counts. `Nmin = Nmax = -1` sums to full precision. The suffix is `prob`'s.

    P(x) = sum_{N = Nmin}^Nmax Poisson(N | lambda_)
           prod_j Binomial(x[j] | N, prob[j])

    Examples:
        >>> density = $name([1, 0, 1], 2, $a)
        >>> print(f"{density:.3f}")
        0.054
    """
    return _calls.nmixture(suffix, lambda_, prob, Nmin, Nmax, len, x=x, log=log)


@suffixed("0.5 | [0.5, 0.5, 0.5]")
def dNmixture_BNB(
    suffix: str,
    x: Vector,
    lambda_: Scalar,
    theta: Scalar,
    prob: Scalar | Vector,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's counts. `Nmin = Nmax = -1` sums to full precision. The suffix is `prob`'s.

    P(x) = sum_{N = Nmin}^Nmax NegativeBinomial(N | mean lambda_, size 1 / theta)
           prod_j Binomial(x[j] | N, prob[j])

    Examples:
        >>> density = $name([1, 0, 1], 2, 0.5, $a)
        >>> print(f"{density:.3f}")
        0.046
    """
    return _calls.nmixture(suffix, lambda_, prob, Nmin, Nmax, len, theta=theta, x=x, log=log)


def dNmixture_BNB_oneObs(
    x: Scalar,
    lambda_: Scalar,
    theta: Scalar,
    prob: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    log: bool | int = False,
) -> Float[Array, ""]:
    """A single count. `Nmin = Nmax = -1` sums to full precision.

    P(x) = sum_{N = Nmin}^Nmax NegativeBinomial(N | mean lambda_, size 1 / theta)
           Binomial(x | N, prob)

    Examples:
        >>> density = dNmixture_BNB_oneObs(1, 2, 0.5, 0.5)
        >>> print(f"{density:.3f}")
        0.296
    """
    return _calls.nmixture("oneObs", lambda_, prob, Nmin, Nmax, theta=theta, x=x, log=log)


@suffixed("0.5 | [0.5, 0.5, 0.5]")
def dNmixture_BBP(
    suffix: str,
    x: Vector,
    lambda_: Scalar,
    prob: Scalar | Vector,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's counts. `Nmin = Nmax = -1` sums to full precision. The suffix is `prob`'s.

    P(x) = sum_{N = Nmin}^Nmax Poisson(N | lambda_)
           prod_j BetaBinomial(x[j] | N, prob[j] s, (1 - prob[j]) s)

    Examples:
        >>> density = $name([1, 0, 1], 2, $a, 4)
        >>> print(f"{density:.3f}")
        0.051
    """
    return _calls.nmixture(suffix, lambda_, prob, Nmin, Nmax, len, s=s, x=x, log=log)


def dNmixture_BBP_oneObs(
    x: Scalar,
    lambda_: Scalar,
    prob: Scalar,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    log: bool | int = False,
) -> Float[Array, ""]:
    """A single count. `Nmin = Nmax = -1` sums to full precision.

    P(x) = sum_{N = Nmin}^Nmax Poisson(N | lambda_)
           BetaBinomial(x | N, prob s, (1 - prob) s)

    Examples:
        >>> density = dNmixture_BBP_oneObs(1, 2, 0.5, 4)
        >>> print(f"{density:.3f}")
        0.327
    """
    return _calls.nmixture("oneObs", lambda_, prob, Nmin, Nmax, s=s, x=x, log=log)


@suffixed("0.5 | [0.5, 0.5, 0.5]")
def dNmixture_BBNB(
    suffix: str,
    x: Vector,
    lambda_: Scalar,
    theta: Scalar,
    prob: Scalar | Vector,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's counts. `Nmin = Nmax = -1` sums to full precision. The suffix is `prob`'s.

    P(x) = sum_{N = Nmin}^Nmax NegativeBinomial(N | mean lambda_, size 1 / theta)
           prod_j BetaBinomial(x[j] | N, prob[j] s, (1 - prob[j]) s)

    Examples:
        >>> density = $name([1, 0, 1], 2, 0.5, $a, 4)
        >>> print(f"{density:.3f}")
        0.043
    """
    return _calls.nmixture(suffix, lambda_, prob, Nmin, Nmax, len, theta=theta, s=s, x=x, log=log)


def dNmixture_BBNB_oneObs(
    x: Scalar,
    lambda_: Scalar,
    theta: Scalar,
    prob: Scalar,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    log: bool | int = False,
) -> Float[Array, ""]:
    """A single count. `Nmin = Nmax = -1` sums to full precision.

    P(x) = sum_{N = Nmin}^Nmax NegativeBinomial(N | mean lambda_, size 1 / theta)
           BetaBinomial(x | N, prob s, (1 - prob) s)

    Examples:
        >>> density = dNmixture_BBNB_oneObs(1, 2, 0.5, 0.5, 4)
        >>> print(f"{density:.3f}")
        0.271
    """
    return _calls.nmixture("oneObs", lambda_, prob, Nmin, Nmax, theta=theta, s=s, x=x, log=log)
