"""What each kind of trap records, by its definition, for tests of spatial captures."""

import numpy as np
from scipy import stats


def chance_of_occasion(detector, y, h):
    """Of the captures y at each trap, at each point of a mask. The hazards h are traps x points."""
    if detector == "count":
        return stats.poisson.pmf(y, h).prod(0)
    if detector == "proximity":
        return np.where(y, -np.expm1(-h), np.exp(-h)).prod(0)
    none = np.exp(-h.sum(0))
    return (1 - none) * (y * h).sum(0) / h.sum(0) if y.any() else none
