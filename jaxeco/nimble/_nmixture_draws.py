"""rNmixture: simulators of repeated counts."""

from jaxtyping import Array, Int, PRNGKeyArray

from jaxeco.nimble import _calls
from jaxeco.nimble._calls import Scalar, Vector


def rNmixture_s(
    key: PRNGKeyArray,
    lambda_: Scalar,
    prob: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from `dNmixture_s`. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> rNmixture_s(key(0), 2, 0.5, len=3).shape
        (3,)
    """
    return _calls.nmixture("s", lambda_, prob, Nmin, Nmax, len, key=key)


def rNmixture_v(
    key: PRNGKeyArray,
    lambda_: Scalar,
    prob: Vector,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from `dNmixture_v`. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> rNmixture_v(key(0), 2, [0.5, 0.4, 0.3]).shape
        (3,)
    """
    return _calls.nmixture("v", lambda_, prob, Nmin, Nmax, len, key=key)


def rNmixture_BNB_s(
    key: PRNGKeyArray,
    lambda_: Scalar,
    theta: Scalar,
    prob: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from `dNmixture_BNB_s`. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> rNmixture_BNB_s(key(0), 2, 0.5, 0.5, len=3).shape
        (3,)
    """
    return _calls.nmixture("s", lambda_, prob, Nmin, Nmax, len, theta=theta, key=key)


def rNmixture_BNB_v(
    key: PRNGKeyArray,
    lambda_: Scalar,
    theta: Scalar,
    prob: Vector,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from `dNmixture_BNB_v`. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> rNmixture_BNB_v(key(0), 2, 0.5, [0.5, 0.4, 0.3]).shape
        (3,)
    """
    return _calls.nmixture("v", lambda_, prob, Nmin, Nmax, len, theta=theta, key=key)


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


def rNmixture_BBP_s(
    key: PRNGKeyArray,
    lambda_: Scalar,
    prob: Scalar,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from `dNmixture_BBP_s`. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> rNmixture_BBP_s(key(0), 2, 0.5, 4, len=3).shape
        (3,)
    """
    return _calls.nmixture("s", lambda_, prob, Nmin, Nmax, len, s=s, key=key)


def rNmixture_BBP_v(
    key: PRNGKeyArray,
    lambda_: Scalar,
    prob: Vector,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from `dNmixture_BBP_v`. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> rNmixture_BBP_v(key(0), 2, [0.5, 0.4, 0.3], 4).shape
        (3,)
    """
    return _calls.nmixture("v", lambda_, prob, Nmin, Nmax, len, s=s, key=key)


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


def rNmixture_BBNB_s(
    key: PRNGKeyArray,
    lambda_: Scalar,
    theta: Scalar,
    prob: Scalar,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from `dNmixture_BBNB_s`. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> rNmixture_BBNB_s(key(0), 2, 0.5, 0.5, 4, len=3).shape
        (3,)
    """
    return _calls.nmixture("s", lambda_, prob, Nmin, Nmax, len, theta=theta, s=s, key=key)


def rNmixture_BBNB_v(
    key: PRNGKeyArray,
    lambda_: Scalar,
    theta: Scalar,
    prob: Vector,
    s: Scalar,
    Nmin: Scalar = -1,
    Nmax: Scalar = -1,
    len: int = 0,
) -> Int[Array, " visits"]:
    """One draw from `dNmixture_BBNB_v`. `Nmin` and `Nmax` do not limit the N drawn.

    Examples:
        >>> from jax.random import key
        >>> rNmixture_BBNB_v(key(0), 2, 0.5, [0.5, 0.4, 0.3], 4).shape
        (3,)
    """
    return _calls.nmixture("v", lambda_, prob, Nmin, Nmax, len, theta=theta, s=s, key=key)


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
