"""Statistics of tables of counts, such as the m-array, against their expectations."""

import numpy as np

from jaxeco.families.shared.chain import MArray

_SPARSE = 2.0


def chi_square(observed: np.ndarray, expected: np.ndarray) -> float:
    """Pearson's statistic. Each row's smallest cells are pooled until none is sparse."""
    order = np.argsort(expected, axis=-1)
    observed, expected = (np.take_along_axis(each, order, -1) for each in (observed, expected))
    sparse = (expected < _SPARSE) | (expected.cumsum(-1) - expected < _SPARSE)
    observed, expected = (
        np.append(each[~sparse], (each * sparse).sum(-1)) for each in (observed, expected)
    )
    return float(((observed - expected) ** 2 / np.maximum(expected, 1e-9)).sum())


def transience(observed: MArray, expected: MArray) -> float:
    """How many more new marks than expected never came back, against old marks, in SDs.

    Each release cohort compares its own new and old marks, as test 3.SR does.
    """
    total, never = observed.sum(-1), expected[..., -1]
    excess = observed[..., -1] - never
    variance = np.maximum(never * (1 - never / np.maximum(total, 1e-300)), 0)
    weight = variance[::-1] / np.maximum(variance.sum(0), 1e-300)
    score = (weight[0] * excess[0] - weight[1] * excess[1]).sum()
    return float(score / np.sqrt(max((weight**2 * variance).sum(), 1e-300)))
