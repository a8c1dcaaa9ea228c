"""Directions that the data do not determine, although the likelihood is not quite flat in them.

A term such as log N! tilts a ridge a little. The maximum then lies at the ridge's end, where some
chance is 0 or 1, and the curvature there gives tidy standard errors to the other parameters on it.
So the ridge is sought among the real parameters, in which that end is an ordinary point: it is the
null space of the derivative of all that the data can determine.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.core.evaluation import traced_arguments
from jaxeco.core.protocols import TiltedRidges
from jaxeco.core.specification import Specification
from jaxeco.inference.optimise.estimation import Estimate

_NULL = 1e-5  # of the largest singular value
_LENGTH = 30.0  # of a ridge, in real parameters: far more than any standard error of theirs


def with_ridges(spec: Specification, mle: Estimate) -> Estimate:
    """The estimate, with any such directions among its flat ones."""
    tilted = [each for each in spec.views.values() if isinstance(each.family, TiltedRidges)]
    if not tilted or not (mode := mle.mode).flat.size:
        return mle
    # What another member of a joint model reads is taken as determined by it.
    others = [each.parameters.shown for each in spec.views.values() if each not in tilted]
    known = np.flatnonzero(np.any(others, axis=0))

    def both(values: Any) -> Any:
        pairs = [(values[known], values[known])]
        for each in tilted:
            arguments = traced_arguments(each, values, mle.point.effects)
            pairs.append(cast(TiltedRidges, each.family).real_and_determined(*arguments, each.data))
        return tuple(map(jnp.concatenate, zip(*pairs, strict=True)))

    with jax.enable_x64(True):
        jacobians = jax.jit(jax.jacfwd(both))(mle.values)
    real, determined = (np.asarray(each)[:, mle.free] for each in jacobians)
    _, sizes, axes = np.linalg.svd(real, full_matrices=False)
    kept = sizes > 1e-14 * sizes.max()
    steps = axes[kept].T / sizes[kept]  # each moves the real parameters by 1
    _, slopes, turns = np.linalg.svd(determined @ steps)
    null = turns[(slopes > _NULL * slopes.max()).sum() :]
    ridges = np.zeros((len(mle.values), len(null)))
    ridges[mle.free] = _LENGTH * steps @ null.T
    ridges /= np.maximum(spec.parameters.domain.slope(mode.unconstrained), 1e-100)[:, None]
    return mle._replace(mode=mode._replace(flat=np.hstack([mode.flat, ridges])))
