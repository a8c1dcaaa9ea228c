"""dOcc and dDynOcc, and their simulators: occupancy in one season, and in several."""

from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxeco.nimble import _calls
from jaxeco.nimble._calls import Matrix, Scalar, Vector
from jaxeco.nimble._suffixes import suffixed


@suffixed("0.5 | [0.5, 0.5, 0.5]")
def dOcc(
    suffix: str,
    x: Vector,
    probOcc: Scalar,
    probDetect: Scalar | Vector,
    len: int = 0,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections. The suffix is that of `probDetect`.

    P(x) = probOcc prod_j Bernoulli(x[j] | probDetect[j]) + (1 - probOcc) [no detection]

    Examples:
        >>> density = $name([0, 1, 0], 0.8, $a)
        >>> round(float(density), 3)
        0.1
    """
    return _calls.occupancy(suffix, probOcc, probDetect, len, x=x, log=log)


@suffixed("0.5 | [0.5, 0.5, 0.5]")
def rOcc(
    suffix: str, key: PRNGKeyArray, probOcc: Scalar, probDetect: Scalar | Vector, len: int = 0
) -> Int[Array, " visits"]:
    """One draw from the density of the same suffix.

    Examples:
        >>> from jax.random import key
        >>> $name(key(0), 0.8, $a, len=3).shape
        (3,)
    """
    return _calls.occupancy(suffix, probOcc, probDetect, len, key=key)


@suffixed("0.9 | [0.9]", "0.2 | [0.2]", "0.5 | [0.5, 0.5] | [[0.5, 0.5]] * 2")
def dDynOcc(
    suffix: str,
    x: Matrix,
    init: Scalar,
    probPersist: Scalar | Vector,
    probColonize: Scalar | Vector,
    p: Scalar | Vector | Matrix,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    The suffix is that of `probPersist`, `probColonize` and `p`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p[t, j])
           prod_t Bernoulli(z[t + 1] | probPersist[t] if z[t] else probColonize[t])

    Examples:
        >>> density = $name([[0, 1], [0, 0]], 0.6, $a, $b, $c, [1, 1], [2, 1])
        >>> round(float(density), 2)
        0.08
    """
    return _calls.dynamic_occupancy(
        suffix, init, probPersist, probColonize, p, start, end, x=x, log=log
    )


@suffixed("0.9 | [0.9]", "0.2 | [0.2]", "0.5 | [0.5, 0.5] | [[0.5, 0.5]] * 2")
def rDynOcc(
    suffix: str,
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Scalar | Vector,
    probColonize: Scalar | Vector,
    p: Scalar | Vector | Matrix,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from the density of the same suffix. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> $name(key(0), 0.6, $a, $b, $c, [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy(suffix, init, probPersist, probColonize, p, start, end, key=key)
