"""The variance between samples of a stratum's density, D = sum x / sum a (Fewster et al. 2009).

Each of k samples has x animals in an area a, and r = x - a D. With A = sum a:

    R2      k / (k - 1) sum r^2 / A^2
    R3, P3  sum (r^2 / a) / ((k - 1) A)
    P2      the variance of the mean of x / a

Evenly spaced lines do not differ by any trend along the stratum, so the rest compare neighbours:

    S1, S2  in pairs, the last of which may be three. S2 takes D within each pair
    O1      k / (2 (k - 1)) sum (r_i - r_i+1)^2 / A^2
    O2, O3  the mean of R2 or R3 over all the pairs of neighbours
"""

import numpy as np
from jaxtyping import Float

Samples = Float[np.ndarray, " samples"]
ESTIMATORS = {"line": ("R2", "R3", "S1", "S2", "O1", "O2", "O3"), "point": ("P3", "P2")}


def degrees_of_freedom(estimator: str, samples: np.ndarray) -> np.ndarray:
    return samples - (samples // 2 if estimator.startswith("S") else 1)


def variance(estimator: str, animals: Samples, area: Samples) -> float:
    """For two samples or more, in their order across the stratum."""
    k, total, rate = len(area), area.sum(), animals / area
    residual = animals - area * animals.sum() / total
    if estimator == "P2":
        return float(rate.var(ddof=1) / k)
    if estimator in ("R3", "P3"):
        return float((residual**2 / area).sum() / ((k - 1) * total))
    if estimator in ("R2", "S1", "S2"):
        pair = np.minimum(np.arange(k) // 2, k // 2 - 1) * (estimator != "R2")
        weight = area if estimator == "S2" else np.ones(k)
        residual = (
            residual - weight * (np.bincount(pair, residual) / np.bincount(pair, weight))[pair]
        )
        size = np.bincount(pair)[pair]
        return float((size / (size - 1)) @ residual**2 / total**2)
    if estimator == "O1":
        return float(k / (2 * (k - 1)) * (np.diff(residual) ** 2).sum() / total**2)
    weight, squares = area[:-1] * area[1:] / (area[:-1] + area[1:]), np.diff(rate) ** 2
    if estimator == "O2":
        return float(2 * k / (k - 1) * weight**2 @ squares / total**2)
    return float(weight @ squares / ((k - 1) * total))
