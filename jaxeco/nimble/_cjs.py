"""dCJS and rCJS: Cormack-Jolly-Seber survival. Suffixes: survival, then capture."""

from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxeco.nimble import _calls
from jaxeco.nimble._calls import Scalar, Vector


def dCJS_ss(
    x: Vector, probSurvive: Scalar, probCapture: Scalar, len: int = 0, log: bool | int = False
) -> Float[Array, ""]:
    """One capture history, which starts with the 1 of its first capture.

    P(x) = sum_z prod_{t > 1} Bernoulli(z[t] | z[t - 1] probSurvive)
                              Bernoulli(x[t] | z[t] probCapture), with z[1] = 1

    Examples:
        >>> density = dCJS_ss([1, 0, 1], 0.8, 0.5)
        >>> print(f"{density:.3f}")
        0.160
    """
    return _calls.cjs("ss", probSurvive, probCapture, len, x=x, log=log)


def rCJS_ss(
    key: PRNGKeyArray, probSurvive: Scalar, probCapture: Scalar, len: int = 0
) -> Int[Array, " occasions"]:
    """One draw from `dCJS_ss`.

    Examples:
        >>> from jax.random import key
        >>> rCJS_ss(key(0), 0.8, 0.5, len=3).shape
        (3,)
    """
    return _calls.cjs("ss", probSurvive, probCapture, len, key=key)


def dCJS_sv(
    x: Vector, probSurvive: Scalar, probCapture: Vector, len: int = 0, log: bool | int = False
) -> Float[Array, ""]:
    """One capture history, which starts with the 1 of its first capture.

    P(x) = sum_z prod_{t > 1} Bernoulli(z[t] | z[t - 1] probSurvive)
                              Bernoulli(x[t] | z[t] probCapture[t]), with z[1] = 1

    Examples:
        >>> density = dCJS_sv([1, 0, 1], 0.8, [0.5, 0.4, 0.3])
        >>> print(f"{density:.3f}")
        0.115
    """
    return _calls.cjs("sv", probSurvive, probCapture, len, x=x, log=log)


def rCJS_sv(
    key: PRNGKeyArray, probSurvive: Scalar, probCapture: Vector, len: int = 0
) -> Int[Array, " occasions"]:
    """One draw from `dCJS_sv`.

    Examples:
        >>> from jax.random import key
        >>> rCJS_sv(key(0), 0.8, [0.5, 0.4, 0.3]).shape
        (3,)
    """
    return _calls.cjs("sv", probSurvive, probCapture, len, key=key)


def dCJS_vs(
    x: Vector, probSurvive: Vector, probCapture: Scalar, len: int = 0, log: bool | int = False
) -> Float[Array, ""]:
    """One capture history, which starts with the 1 of its first capture.

    P(x) = sum_z prod_{t > 1} Bernoulli(z[t] | z[t - 1] probSurvive[t - 1])
                              Bernoulli(x[t] | z[t] probCapture), with z[1] = 1

    Examples:
        >>> density = dCJS_vs([1, 0, 1], [0.8, 0.7], 0.5)
        >>> print(f"{density:.3f}")
        0.140
    """
    return _calls.cjs("vs", probSurvive, probCapture, len, x=x, log=log)


def rCJS_vs(
    key: PRNGKeyArray, probSurvive: Vector, probCapture: Scalar, len: int = 0
) -> Int[Array, " occasions"]:
    """One draw from `dCJS_vs`.

    Examples:
        >>> from jax.random import key
        >>> rCJS_vs(key(0), [0.8, 0.7], 0.5).shape
        (3,)
    """
    return _calls.cjs("vs", probSurvive, probCapture, len, key=key)


def dCJS_vv(
    x: Vector, probSurvive: Vector, probCapture: Vector, len: int = 0, log: bool | int = False
) -> Float[Array, ""]:
    """One capture history, which starts with the 1 of its first capture.

    P(x) = sum_z prod_{t > 1} Bernoulli(z[t] | z[t - 1] probSurvive[t - 1])
                              Bernoulli(x[t] | z[t] probCapture[t]), with z[1] = 1

    Examples:
        >>> density = dCJS_vv([1, 0, 1], [0.8, 0.7], [0.5, 0.4, 0.3])
        >>> print(f"{density:.3f}")
        0.101
    """
    return _calls.cjs("vv", probSurvive, probCapture, len, x=x, log=log)


def rCJS_vv(
    key: PRNGKeyArray, probSurvive: Vector, probCapture: Vector, len: int = 0
) -> Int[Array, " occasions"]:
    """One draw from `dCJS_vv`.

    Examples:
        >>> from jax.random import key
        >>> rCJS_vv(key(0), [0.8, 0.7], [0.5, 0.4, 0.3]).shape
        (3,)
    """
    return _calls.cjs("vv", probSurvive, probCapture, len, key=key)
