"""Checks of a community's fit. None depends on the order of the visits, which totals have lost.

Each takes the records and the chances of occupancy and of detection, all with the species first,
and which species count.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.data.survey.records import SurveyRecords

Occupancy = Float[np.ndarray, "species sites *seasons"]
Detection = Float[np.ndarray, "*cells"]
Kept = Bool[np.ndarray, " species"]


def _frequencies(
    data: SurveyRecords, occupancy: Occupancy, detection: Detection, kept: Kept
) -> tuple[np.ndarray, np.ndarray]:
    """How many sites had 0, 1, 2, ... detections of each species, and how many should have."""
    observed, expected = np.zeros((2, len(occupancy), int(data.total(data.made).max()) + 1))
    y, detection = data.y.ravel(), detection.ravel()
    for groups, cells in data.by_length():
        species, psi = groups // occupancy[0].size, occupancy.ravel()[groups]
        chances = np.zeros((cells.shape[1] + 1, len(groups)))
        chances[0] = psi
        for j, p in enumerate(detection[cells.T]):
            hit = chances[: j + 1] * p
            chances[: j + 1] -= hit
            chances[1 : j + 2] += hit
        chances[0] += 1 - psi
        np.add.at(expected[:, : len(chances)], species, chances.T)
        np.add.at(observed, (species, y[cells].sum(1).astype(int)), 1)
    return observed[kept], expected[kept]


def chi_square(
    data: SurveyRecords, occupancy: Occupancy, detection: Detection, kept: Kept
) -> float:
    observed, expected = _frequencies(data, occupancy, detection, kept)
    # Half a site keeps one freak history of a rare species from drowning all the rest.
    return float(((observed - expected) ** 2 / (expected + 0.5)).sum())


def freeman_tukey(
    data: SurveyRecords, occupancy: Occupancy, detection: Detection, kept: Kept
) -> float:
    observed, expected = _frequencies(data, occupancy, detection, kept)
    return float(((np.sqrt(observed) - np.sqrt(expected)) ** 2).sum())


def co_occurrence(
    data: SurveyRecords, occupancy: Occupancy, detection: Detection, kept: Kept
) -> float:
    """The sum over pairs of species of the squared correlation of their residual detections."""
    with np.errstate(divide="ignore"):
        chance = -occupancy * np.expm1(data.total(np.log1p(-detection)))
    residual = np.where(data.any(), data.any(data.y > 0) - chance, 0)[kept]
    return squared_correlations(residual.reshape(len(residual), occupancy[0].size))


def squared_correlations(residual: Float[np.ndarray, "species sites"]) -> float:
    """Their sum over the pairs of species."""
    unit = residual / np.maximum(np.linalg.norm(residual, axis=1, keepdims=True), 1e-12)
    return float((np.triu(unit @ unit.T, 1) ** 2).sum())
