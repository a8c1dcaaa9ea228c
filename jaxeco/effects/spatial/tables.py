"""Arrays that depend smoothly on a field's range, tabulated over its log and read by a spline."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.effects.effect import array_module
from jaxeco.effects.smooth import cubic_weights

_STEP = 0.4  # of log range, which leaves an error of about 1e-4


class Lookup(NamedTuple):
    """Outside its ranges it keeps the value at the nearer end."""

    coefficients: Float[Any, "knots ..."]  # of a cubic spline
    first: Float[Any, ""]  # the log of the shortest range

    @classmethod
    def of(cls, values: Float[np.ndarray, "ranges ..."], ranges: np.ndarray) -> "Lookup":
        from scipy.ndimage import spline_filter1d

        inner = spline_filter1d(values, axis=0, mode="mirror")
        return cls(np.concatenate([inner[1:2], inner, inner[-2:-1]]), np.array(np.log(ranges[0])))

    def apply(self, function: Callable[[Any], Any], length: Float[Any, "..."]) -> Any:
        """A linear function of the array at this range. Only the host takes several ranges.

        A program blends the array and its slope in the range first, which reads the table once
        and is twice as fast. It has the first derivative in the range, and no higher ones.
        """
        xp, last = array_module(length), len(self.coefficients) - 3
        position = xp.clip((xp.log(length + 1e-300) - self.first) / _STEP, 0, last)
        segment = xp.minimum(xp.floor(xp.nan_to_num(position)), last - 1).astype(int)
        if xp is jnp:
            four = [jnp.asarray(self.coefficients)[segment + k] for k in range(4)]

            def blend(share: jax.Array) -> jax.Array:
                pairs = zip(cubic_weights(share), four, strict=True)
                return sum(weight.astype(each.dtype) * each for weight, each in pairs)  # type: ignore[return-value]

            still = jax.lax.stop_gradient(position)
            array, slope = jax.jvp(blend, (still - segment,), (jnp.ones_like(still),))
            return function(array) + (position - still) * jax.lax.stop_gradient(function(slope))
        weights = np.stack(cubic_weights(position - segment))
        found, knots = 0, segment + np.arange(4).reshape(4, *[1] * segment.ndim)
        for knot in range(knots.min(), knots.max() + 1):
            found += (weights * (knots == knot)).sum(0) * function(self.coefficients[knot])
        return found

    def at(self, length: Float[Any, "..."]) -> Float[Any, "..."]:
        """The array itself, after the axes of `length`."""
        shape = (*length.shape, *[1] * (self.coefficients.ndim - 1)) if length.ndim else ()
        return self.apply(lambda array: array, length.reshape(shape))


def ranges_between(short: float, long: float) -> Float[np.ndarray, " ranges"]:
    return np.exp(np.arange(np.log(short), np.log(long) + _STEP, _STEP))
