"""rDynOcc: simulators of occupancy over seasons."""

from jaxtyping import Array, Int, PRNGKeyArray

from jaxeco.nimble import _calls
from jaxeco.nimble._calls import Matrix, Scalar, Vector


def rDynOcc_sss(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Scalar,
    p: Scalar,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_sss`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_sss(key(0), 0.6, 0.9, 0.2, 0.5, [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("sss", init, probPersist, probColonize, p, start, end, key=key)


def rDynOcc_ssv(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Scalar,
    p: Vector,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_ssv`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_ssv(key(0), 0.6, 0.9, 0.2, [0.5, 0.4], [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("ssv", init, probPersist, probColonize, p, start, end, key=key)


def rDynOcc_ssm(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Scalar,
    p: Matrix,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_ssm`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_ssm(key(0), 0.6, 0.9, 0.2, [[0.5, 0.4], [0.3, 0.2]], [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("ssm", init, probPersist, probColonize, p, start, end, key=key)


def rDynOcc_svs(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Vector,
    p: Scalar,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_svs`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_svs(key(0), 0.6, 0.9, [0.2], 0.5, [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("svs", init, probPersist, probColonize, p, start, end, key=key)


def rDynOcc_svv(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Vector,
    p: Vector,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_svv`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_svv(key(0), 0.6, 0.9, [0.2], [0.5, 0.4], [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("svv", init, probPersist, probColonize, p, start, end, key=key)


def rDynOcc_svm(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Vector,
    p: Matrix,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_svm`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_svm(key(0), 0.6, 0.9, [0.2], [[0.5, 0.4], [0.3, 0.2]], [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("svm", init, probPersist, probColonize, p, start, end, key=key)


def rDynOcc_vss(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Vector,
    probColonize: Scalar,
    p: Scalar,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_vss`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_vss(key(0), 0.6, [0.9], 0.2, 0.5, [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("vss", init, probPersist, probColonize, p, start, end, key=key)


def rDynOcc_vsv(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Vector,
    probColonize: Scalar,
    p: Vector,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_vsv`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_vsv(key(0), 0.6, [0.9], 0.2, [0.5, 0.4], [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("vsv", init, probPersist, probColonize, p, start, end, key=key)


def rDynOcc_vsm(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Vector,
    probColonize: Scalar,
    p: Matrix,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_vsm`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_vsm(key(0), 0.6, [0.9], 0.2, [[0.5, 0.4], [0.3, 0.2]], [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("vsm", init, probPersist, probColonize, p, start, end, key=key)


def rDynOcc_vvs(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Vector,
    probColonize: Vector,
    p: Scalar,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_vvs`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_vvs(key(0), 0.6, [0.9], [0.2], 0.5, [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("vvs", init, probPersist, probColonize, p, start, end, key=key)


def rDynOcc_vvv(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Vector,
    probColonize: Vector,
    p: Vector,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_vvv`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_vvv(key(0), 0.6, [0.9], [0.2], [0.5, 0.4], [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("vvv", init, probPersist, probColonize, p, start, end, key=key)


def rDynOcc_vvm(
    key: PRNGKeyArray,
    init: Scalar,
    probPersist: Vector,
    probColonize: Vector,
    p: Matrix,
    start: Vector,
    end: Vector,
) -> Int[Array, "seasons visits"]:
    """One draw from `dDynOcc_vvm`. Visits outside `start` to `end` are -1.

    Examples:
        >>> from jax.random import key
        >>> rDynOcc_vvm(key(0), 0.6, [0.9], [0.2], [[0.5, 0.4], [0.3, 0.2]], [1, 1], [2, 1]).shape
        (2, 2)
    """
    return _calls.dynamic_occupancy("vvm", init, probPersist, probColonize, p, start, end, key=key)
