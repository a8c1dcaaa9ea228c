"""dOcc and rOcc: single-season occupancy."""

from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxeco.nimble import _calls
from jaxeco.nimble._calls import Scalar, Vector


def dOcc_s(
    x: Vector, probOcc: Scalar, probDetect: Scalar, len: int = 0, log: bool | int = False
) -> Float[Array, ""]:
    """One site's detections, with one detection probability.

    P(x) = probOcc prod_j Bernoulli(x[j] | probDetect) + (1 - probOcc) [no detection]

    Examples:
        >>> density = dOcc_s([0, 1, 0], 0.8, 0.5)
        >>> print(f"{density:.3f}")
        0.100
    """
    return _calls.occupancy("s", probOcc, probDetect, len, x=x, log=log)


def rOcc_s(
    key: PRNGKeyArray, probOcc: Scalar, probDetect: Scalar, len: int = 0
) -> Int[Array, " visits"]:
    """One draw from `dOcc_s`.

    Examples:
        >>> from jax.random import key
        >>> rOcc_s(key(0), 0.8, 0.5, len=3).shape
        (3,)
    """
    return _calls.occupancy("s", probOcc, probDetect, len, key=key)


def dOcc_v(
    x: Vector, probOcc: Scalar, probDetect: Vector, len: int = 0, log: bool | int = False
) -> Float[Array, ""]:
    """One site's detections, with a detection probability for each visit.

    P(x) = probOcc prod_j Bernoulli(x[j] | probDetect[j]) + (1 - probOcc) [no detection]

    Examples:
        >>> density = dOcc_v([0, 1, 0], 0.8, [0.5, 0.4, 0.3])
        >>> print(f"{density:.3f}")
        0.112
    """
    return _calls.occupancy("v", probOcc, probDetect, len, x=x, log=log)


def rOcc_v(
    key: PRNGKeyArray, probOcc: Scalar, probDetect: Vector, len: int = 0
) -> Int[Array, " visits"]:
    """One draw from `dOcc_v`.

    Examples:
        >>> from jax.random import key
        >>> rOcc_v(key(0), 0.8, [0.5, 0.4, 0.3]).shape
        (3,)
    """
    return _calls.occupancy("v", probOcc, probDetect, len, key=key)
