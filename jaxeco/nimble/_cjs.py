"""dCJS and rCJS: Cormack-Jolly-Seber survival."""

from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxeco.nimble import _calls
from jaxeco.nimble._calls import Scalar, Vector
from jaxeco.nimble._suffixes import suffixed


@suffixed("0.8 | [0.8, 0.8]", "0.5 | [0.5, 0.5, 0.5]")
def dCJS(
    suffix: str,
    x: Vector,
    probSurvive: Scalar | Vector,
    probCapture: Scalar | Vector,
    len: int = 0,
    log: bool | int = False,
) -> Float[Array, ""]:
    """One capture history, which starts with the 1 of its first capture.

    The suffix is that of `probSurvive` and `probCapture`.

    P(x) = sum_z prod_t Bernoulli(z[t] | z[t - 1] probSurvive[t - 1])
                        Bernoulli(x[t] | z[t] probCapture[t]), for t > 1, with z[1] = 1

    Examples:
        >>> density = $name([1, 0, 1], $a, $b)
        >>> round(float(density), 3)
        0.16
    """
    return _calls.cjs(suffix, probSurvive, probCapture, len, x=x, log=log)


@suffixed("0.8 | [0.8, 0.8]", "0.5 | [0.5, 0.5, 0.5]")
def rCJS(
    suffix: str,
    key: PRNGKeyArray,
    probSurvive: Scalar | Vector,
    probCapture: Scalar | Vector,
    len: int = 0,
) -> Int[Array, " occasions"]:
    """One draw from the density of the same suffix.

    Examples:
        >>> from jax.random import key
        >>> $name(key(0), $a, $b, len=3).shape
        (3,)
    """
    return _calls.cjs(suffix, probSurvive, probCapture, len, key=key)
