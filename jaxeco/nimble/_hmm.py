"""Hidden Markov chains. Rows are states, and time is the last axis."""

from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxeco.nimble import _calls
from jaxeco.nimble._calls import Cube, Matrix, Vector


def dHMM(
    x: Vector,
    init: Vector,
    probObs: Matrix,
    probTrans: Matrix,
    len: int = 0,
    checkRowSums: bool | int = True,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One history of categories, counted from 1, with constant matrices.

    P(x) = sum_z init[z[1]] prod_t probObs[z[t], x[t]] probTrans[z[t], z[t + 1]]

    Examples:
        >>> density = dHMM([2, 1], [1, 0], [[0.5, 0.5], [1, 0]], [[0.8, 0.2], [0, 1]])
        >>> print(f"{density:.3f}")
        0.300
    """
    return _calls.hmm("HMM", init, probObs, probTrans, len, checkRowSums, x=x, log=log)


def rHMM(
    key: PRNGKeyArray,
    init: Vector,
    probObs: Matrix,
    probTrans: Matrix,
    len: int = 0,
    checkRowSums: bool | int = True,
) -> Int[Array, " occasions"]:
    """One draw from `dHMM`.

    Examples:
        >>> from jax.random import key
        >>> rHMM(key(0), [1, 0], [[0.5, 0.5], [1, 0]], [[0.8, 0.2], [0, 1]], len=2).shape
        (2,)
    """
    return _calls.hmm("HMM", init, probObs, probTrans, len, checkRowSums, key=key)


def dHMMo(
    x: Vector,
    init: Vector,
    probObs: Cube,
    probTrans: Matrix,
    len: int = 0,
    checkRowSums: bool | int = True,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One history of categories, counted from 1, with an observation matrix for each occasion.

    P(x) = sum_z init[z[1]] prod_t probObs[z[t], x[t], t] probTrans[z[t], z[t + 1]]

    Examples:
        >>> density = dHMMo(
        ...     [2, 1], [1, 0], [[[0, 0.5], [1, 0.5]], [[1, 1], [0, 0]]], [[0.8, 0.2], [0, 1]]
        ... )
        >>> print(f"{density:.3f}")
        0.600
    """
    return _calls.hmm("HMMo", init, probObs, probTrans, len, checkRowSums, x=x, log=log)


def rHMMo(
    key: PRNGKeyArray,
    init: Vector,
    probObs: Cube,
    probTrans: Matrix,
    len: int = 0,
    checkRowSums: bool | int = True,
) -> Int[Array, " occasions"]:
    """One draw from `dHMMo`.

    Examples:
        >>> from jax.random import key
        >>> rHMMo(
        ...     key(0), [1, 0], [[[0, 0.5], [1, 0.5]], [[1, 1], [0, 0]]], [[0.8, 0.2], [0, 1]]
        ... ).shape
        (2,)
    """
    return _calls.hmm("HMMo", init, probObs, probTrans, len, checkRowSums, key=key)


def dDHMM(
    x: Vector,
    init: Vector,
    probObs: Matrix,
    probTrans: Cube,
    len: int = 0,
    checkRowSums: bool | int = True,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One history of categories, counted from 1, with a transition matrix for each interval.

    P(x) = sum_z init[z[1]] prod_t probObs[z[t], x[t]] probTrans[z[t], z[t + 1], t]

    Examples:
        >>> density = dDHMM([2, 1], [1, 0], [[0.5, 0.5], [1, 0]], [[[0.8], [0.2]], [[0], [1]]])
        >>> print(f"{density:.3f}")
        0.300
    """
    return _calls.hmm("DHMM", init, probObs, probTrans, len, checkRowSums, x=x, log=log)


def rDHMM(
    key: PRNGKeyArray,
    init: Vector,
    probObs: Matrix,
    probTrans: Cube,
    len: int = 0,
    checkRowSums: bool | int = True,
) -> Int[Array, " occasions"]:
    """One draw from `dDHMM`.

    Examples:
        >>> from jax.random import key
        >>> rDHMM(key(0), [1, 0], [[0.5, 0.5], [1, 0]], [[[0.8], [0.2]], [[0], [1]]]).shape
        (2,)
    """
    return _calls.hmm("DHMM", init, probObs, probTrans, len, checkRowSums, key=key)


def dDHMMo(
    x: Vector,
    init: Vector,
    probObs: Cube,
    probTrans: Cube,
    len: int = 0,
    checkRowSums: bool | int = True,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One history of categories, counted from 1, with both matrices changing through time.

    P(x) = sum_z init[z[1]] prod_t probObs[z[t], x[t], t] probTrans[z[t], z[t + 1], t]

    Examples:
        >>> density = dDHMMo(
        ...     [2, 1], [1, 0],
        ...     [[[0, 0.5], [1, 0.5]], [[1, 1], [0, 0]]], [[[0.8], [0.2]], [[0], [1]]],
        ... )
        >>> print(f"{density:.3f}")
        0.600
    """
    return _calls.hmm("DHMMo", init, probObs, probTrans, len, checkRowSums, x=x, log=log)


def rDHMMo(
    key: PRNGKeyArray,
    init: Vector,
    probObs: Cube,
    probTrans: Cube,
    len: int = 0,
    checkRowSums: bool | int = True,
) -> Int[Array, " occasions"]:
    """One draw from `dDHMMo`.

    Examples:
        >>> from jax.random import key
        >>> rDHMMo(
        ...     key(0), [1, 0],
        ...     [[[0, 0.5], [1, 0.5]], [[1, 1], [0, 0]]], [[[0.8], [0.2]], [[0], [1]]],
        ... ).shape
        (2,)
    """
    return _calls.hmm("DHMMo", init, probObs, probTrans, len, checkRowSums, key=key)
