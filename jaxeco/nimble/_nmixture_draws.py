"""rNmixture: simulators of repeated counts."""

from jaxtyping import Array, Int, PRNGKeyArray

from jaxeco.nimble import _calls
from jaxeco.nimble._calls import Scalar, Vector
from jaxeco.nimble._suffixes import suffixed


@suffixed("0.5 | [0.5, 0.5, 0.5]")
def rNmixture(
    suffix: str,
    key: PRNGKeyArray,
    lambda_: Scalar,
    prob: Scalar | Vector,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from the density of the same name. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> $name(key(0), 2, $a, len=3).shape
        (3,)
    """
    return _calls.nmixture(suffix, lambda_, prob, Nmin, Nmax, len, key=key)


@suffixed("0.5 | [0.5, 0.5, 0.5]")
def rNmixture_BNB(
    suffix: str,
    key: PRNGKeyArray,
    lambda_: Scalar,
    theta: Scalar,
    prob: Scalar | Vector,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from the density of the same name. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> $name(key(0), 2, 0.5, $a, len=3).shape
        (3,)
    """
    return _calls.nmixture(suffix, lambda_, prob, Nmin, Nmax, len, theta=theta, key=key)


def rNmixture_BNB_oneObs(
    key: PRNGKeyArray,
    lambda_: Scalar,
    theta: Scalar,
    prob: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
) -> Int[Array, ""]:
    """One draw from `dNmixture_BNB_oneObs`. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> rNmixture_BNB_oneObs(key(0), 2, 0.5, 0.5).shape
        ()
    """
    return _calls.nmixture("oneObs", lambda_, prob, Nmin, Nmax, theta=theta, key=key)


@suffixed("0.5 | [0.5, 0.5, 0.5]")
def rNmixture_BBP(
    suffix: str,
    key: PRNGKeyArray,
    lambda_: Scalar,
    prob: Scalar | Vector,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from the density of the same name. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> $name(key(0), 2, $a, 4, len=3).shape
        (3,)
    """
    return _calls.nmixture(suffix, lambda_, prob, Nmin, Nmax, len, s=s, key=key)


def rNmixture_BBP_oneObs(
    key: PRNGKeyArray,
    lambda_: Scalar,
    prob: Scalar,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
) -> Int[Array, ""]:
    """One draw from `dNmixture_BBP_oneObs`. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> rNmixture_BBP_oneObs(key(0), 2, 0.5, 4).shape
        ()
    """
    return _calls.nmixture("oneObs", lambda_, prob, Nmin, Nmax, s=s, key=key)


@suffixed("0.5 | [0.5, 0.5, 0.5]")
def rNmixture_BBNB(
    suffix: str,
    key: PRNGKeyArray,
    lambda_: Scalar,
    theta: Scalar,
    prob: Scalar | Vector,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from the density of the same name. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> $name(key(0), 2, 0.5, $a, 4, len=3).shape
        (3,)
    """
    return _calls.nmixture(suffix, lambda_, prob, Nmin, Nmax, len, theta=theta, s=s, key=key)


def rNmixture_BBNB_oneObs(
    key: PRNGKeyArray,
    lambda_: Scalar,
    theta: Scalar,
    prob: Scalar,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
) -> Int[Array, ""]:
    """One draw from `dNmixture_BBNB_oneObs`. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> rNmixture_BBNB_oneObs(key(0), 2, 0.5, 0.5, 4).shape
        ()
    """
    return _calls.nmixture("oneObs", lambda_, prob, Nmin, Nmax, theta=theta, s=s, key=key)
