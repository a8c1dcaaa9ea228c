"""dDynOcc: occupancy over seasons. Suffixes: persistence, colonization, then detection."""

from jaxtyping import Array, Float

from jaxeco.nimble import _calls
from jaxeco.nimble._calls import Matrix, Scalar, Vector


def dDynOcc_sss(
    x: Matrix,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Scalar,
    p: Scalar,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p)
           prod_t Bernoulli(z[t + 1] | probPersist if z[t] else probColonize)

    Examples:
        >>> density = dDynOcc_sss([[0, 1], [0, 0]], 0.6, 0.9, 0.2, 0.5, [1, 1], [2, 1])
        >>> print(f"{density:.3f}")
        0.083
    """
    return _calls.dynamic_occupancy(
        "sss", init, probPersist, probColonize, p, start, end, x=x, log=log
    )


def dDynOcc_ssv(
    x: Matrix,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Scalar,
    p: Vector,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p[t])
           prod_t Bernoulli(z[t + 1] | probPersist if z[t] else probColonize)

    Examples:
        >>> density = dDynOcc_ssv([[0, 1], [0, 0]], 0.6, 0.9, 0.2, [0.5, 0.4], [1, 1], [2, 1])
        >>> print(f"{density:.3f}")
        0.096
    """
    return _calls.dynamic_occupancy(
        "ssv", init, probPersist, probColonize, p, start, end, x=x, log=log
    )


def dDynOcc_ssm(
    x: Matrix,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Scalar,
    p: Matrix,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p[t, j])
           prod_t Bernoulli(z[t + 1] | probPersist if z[t] else probColonize)

    Examples:
        >>> density = dDynOcc_ssm(
        ...     [[0, 1], [0, 0]], 0.6, 0.9, 0.2, [[0.5, 0.4], [0.3, 0.2]], [1, 1], [2, 1]
        ... )
        >>> print(f"{density:.3f}")
        0.088
    """
    return _calls.dynamic_occupancy(
        "ssm", init, probPersist, probColonize, p, start, end, x=x, log=log
    )


def dDynOcc_svs(
    x: Matrix,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Vector,
    p: Scalar,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p)
           prod_t Bernoulli(z[t + 1] | probPersist if z[t] else probColonize[t])

    Examples:
        >>> density = dDynOcc_svs([[0, 1], [0, 0]], 0.6, 0.9, [0.2], 0.5, [1, 1], [2, 1])
        >>> print(f"{density:.3f}")
        0.083
    """
    return _calls.dynamic_occupancy(
        "svs", init, probPersist, probColonize, p, start, end, x=x, log=log
    )


def dDynOcc_svv(
    x: Matrix,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Vector,
    p: Vector,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p[t])
           prod_t Bernoulli(z[t + 1] | probPersist if z[t] else probColonize[t])

    Examples:
        >>> density = dDynOcc_svv([[0, 1], [0, 0]], 0.6, 0.9, [0.2], [0.5, 0.4], [1, 1], [2, 1])
        >>> print(f"{density:.3f}")
        0.096
    """
    return _calls.dynamic_occupancy(
        "svv", init, probPersist, probColonize, p, start, end, x=x, log=log
    )


def dDynOcc_svm(
    x: Matrix,
    init: Scalar,
    probPersist: Scalar,
    probColonize: Vector,
    p: Matrix,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p[t, j])
           prod_t Bernoulli(z[t + 1] | probPersist if z[t] else probColonize[t])

    Examples:
        >>> density = dDynOcc_svm(
        ...     [[0, 1], [0, 0]], 0.6, 0.9, [0.2], [[0.5, 0.4], [0.3, 0.2]], [1, 1], [2, 1]
        ... )
        >>> print(f"{density:.3f}")
        0.088
    """
    return _calls.dynamic_occupancy(
        "svm", init, probPersist, probColonize, p, start, end, x=x, log=log
    )


def dDynOcc_vss(
    x: Matrix,
    init: Scalar,
    probPersist: Vector,
    probColonize: Scalar,
    p: Scalar,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p)
           prod_t Bernoulli(z[t + 1] | probPersist[t] if z[t] else probColonize)

    Examples:
        >>> density = dDynOcc_vss([[0, 1], [0, 0]], 0.6, [0.9], 0.2, 0.5, [1, 1], [2, 1])
        >>> print(f"{density:.3f}")
        0.083
    """
    return _calls.dynamic_occupancy(
        "vss", init, probPersist, probColonize, p, start, end, x=x, log=log
    )


def dDynOcc_vsv(
    x: Matrix,
    init: Scalar,
    probPersist: Vector,
    probColonize: Scalar,
    p: Vector,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p[t])
           prod_t Bernoulli(z[t + 1] | probPersist[t] if z[t] else probColonize)

    Examples:
        >>> density = dDynOcc_vsv([[0, 1], [0, 0]], 0.6, [0.9], 0.2, [0.5, 0.4], [1, 1], [2, 1])
        >>> print(f"{density:.3f}")
        0.096
    """
    return _calls.dynamic_occupancy(
        "vsv", init, probPersist, probColonize, p, start, end, x=x, log=log
    )


def dDynOcc_vsm(
    x: Matrix,
    init: Scalar,
    probPersist: Vector,
    probColonize: Scalar,
    p: Matrix,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p[t, j])
           prod_t Bernoulli(z[t + 1] | probPersist[t] if z[t] else probColonize)

    Examples:
        >>> density = dDynOcc_vsm(
        ...     [[0, 1], [0, 0]], 0.6, [0.9], 0.2, [[0.5, 0.4], [0.3, 0.2]], [1, 1], [2, 1]
        ... )
        >>> print(f"{density:.3f}")
        0.088
    """
    return _calls.dynamic_occupancy(
        "vsm", init, probPersist, probColonize, p, start, end, x=x, log=log
    )


def dDynOcc_vvs(
    x: Matrix,
    init: Scalar,
    probPersist: Vector,
    probColonize: Vector,
    p: Scalar,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p)
           prod_t Bernoulli(z[t + 1] | probPersist[t] if z[t] else probColonize[t])

    Examples:
        >>> density = dDynOcc_vvs([[0, 1], [0, 0]], 0.6, [0.9], [0.2], 0.5, [1, 1], [2, 1])
        >>> print(f"{density:.3f}")
        0.083
    """
    return _calls.dynamic_occupancy(
        "vvs", init, probPersist, probColonize, p, start, end, x=x, log=log
    )


def dDynOcc_vvv(
    x: Matrix,
    init: Scalar,
    probPersist: Vector,
    probColonize: Vector,
    p: Vector,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p[t])
           prod_t Bernoulli(z[t + 1] | probPersist[t] if z[t] else probColonize[t])

    Examples:
        >>> density = dDynOcc_vvv([[0, 1], [0, 0]], 0.6, [0.9], [0.2], [0.5, 0.4], [1, 1], [2, 1])
        >>> print(f"{density:.3f}")
        0.096
    """
    return _calls.dynamic_occupancy(
        "vvv", init, probPersist, probColonize, p, start, end, x=x, log=log
    )


def dDynOcc_vvm(
    x: Matrix,
    init: Scalar,
    probPersist: Vector,
    probColonize: Vector,
    p: Matrix,
    start: Vector,
    end: Vector,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One site's detections, as seasons x visits, using visits `start[t]` to `end[t]`.

    P(x) = sum_z Bernoulli(z[1] | init) prod_tj Bernoulli(x[t, j] | z[t] p[t, j])
           prod_t Bernoulli(z[t + 1] | probPersist[t] if z[t] else probColonize[t])

    Examples:
        >>> density = dDynOcc_vvm(
        ...     [[0, 1], [0, 0]], 0.6, [0.9], [0.2], [[0.5, 0.4], [0.3, 0.2]], [1, 1], [2, 1]
        ... )
        >>> print(f"{density:.3f}")
        0.088
    """
    return _calls.dynamic_occupancy(
        "vvm", init, probPersist, probColonize, p, start, end, x=x, log=log
    )
