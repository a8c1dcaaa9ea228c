"""Species' coefficients that make way for site factors, so that the two do not form a ridge.

Factors add F' lambda_s to species s. The part of F that lies along the covariates X moves the
likelihood just as the species' own coefficients b_s do, so the data fix only

    b_s + X^+ F' lambda_s,    with X^+ the pseudoinverse.

The mean m of `reparameterisation` therefore gives way by that much, times the data's share
w / (1 + w) of each coefficient's precision. It is a shear, whose Jacobian is 1.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.parts import Arrays
from jaxeco.core.protocols import Factored
from jaxeco.core.specification import Specification


class Confounding(NamedTuple):
    projection: Float[Any, "terms sites"]  # X^+
    place: Int[Any, " effects"]  # in a table of terms by species
    gain: Float[Any, " effects"]

    def shift(self, family: Any, extras: Arrays, shared: Any) -> Float[Any, "... effects"]:
        """Of the standard normals' mean. NumPy or JAX."""
        scores, loadings = family.scores_and_loadings(extras, shared)
        along = self.projection @ scores.mT @ loadings
        return -self.gain * along.reshape(*along.shape[:-2], -1)[..., self.place]


def confounding(spec: Specification, gain: Float[np.ndarray, " effects"]) -> Confounding | None:
    """None, unless factors and the units' own effects are in one part."""
    if spec.nuisance is None or not isinstance(spec.family, Factored):
        return None
    predictor, columns, effects = spec.predictors[spec.family.state], [], []
    for loading in predictor.raw.loadings if predictor.grid == "units" else ():
        weight, index, used = (
            np.broadcast_to(each, predictor.shape).reshape(*predictor.shape[:2], -1)
            for each in (*loading, predictor.used)
        )
        own = np.where(used, index, -1).max((1, 2))
        if ((index == own[:, None, None]) | ~used).all() and len(set(own)) > 1:
            columns.append(np.where(used, weight, 0).sum(0) / np.maximum(used.sum(0), 1))
            effects.append(own)
    if not columns:
        return None
    # A site has the same scores in every season.
    inverse = np.linalg.pinv(np.reshape(columns, (len(columns), -1)).T)
    place, real = np.full(spec.effect_count, -1), np.flatnonzero(np.ravel(effects) >= 0)
    place[np.ravel(effects)[real]] = real
    return Confounding(inverse.reshape(np.shape(columns)).sum(-1), place, gain * (place >= 0))
