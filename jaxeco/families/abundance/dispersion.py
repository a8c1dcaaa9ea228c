"""Whether repeated counts of the same animals vary more than their model allows."""

import numpy as np
from jaxtyping import Float

from jaxeco.core.fitted import Dispersion
from jaxeco.data.survey.records import SurveyRecords


def between_visits(data: SurveyRecords, p: Float[np.ndarray, "*cells"], cure: str) -> Dispersion:
    """Each group's counts about their shares of its total T, which takes N out of the question.

    With shares s_j = p_j / P, sum_j (y_j - T s_j)^2 / p_j has mean N c, where
    c = sum_j (1 - p_j) (1 - s_j). Times P / c it has the mean of T, whatever N is.
    """
    p = np.where(data.made, np.maximum(p, 1e-12), 1)
    total, effort, visits = data.total(data.y), data.total(p), data.total(data.made)
    share = p / data.expand(np.maximum(effort, 1e-300))
    squares = data.total((data.y - data.expand(total) * share) ** 2 / p)
    factor = data.total((1 - p) * (1 - share))
    used = (visits > 1) & (factor > 1e-6)
    total, spare, factor = total[used], visits[used] - 1, factor[used]
    # The second term is that of sparse counts, or of sparse misses where p is near 1.
    variance = 2 * total**2 / spare + total * spare / factor
    observed = squares[used] * effort[used] / factor
    sums = observed.sum(), total.sum(), variance.sum()
    return Dispersion(*sums, "the repeated counts of a site", cure, biased=True)


def of_poisson_counts(
    data: SurveyRecords,
    rate: Float[np.ndarray, "*groups"],
    p: Float[np.ndarray, "*cells"],
    cure: str,
) -> Dispersion:
    """Pearson's sum over the visits, each of whose counts is Poisson if N is.

    A fit can hide a site's excess variance in a higher p, but not this. Two visits' terms have
    covariance 2 p_j p_k + 1 / lambda, and each site is weighted by its precision.
    """
    rate, visits = np.maximum(rate, 1e-12), data.total(data.made)
    mean = np.maximum(data.expand(rate) * p, 1e-12)
    pairs = 2 * (data.total(p) ** 2 - data.total(p**2)) + visits * (visits - 1) / rate
    weight = visits / np.maximum(data.total(2 + 1 / mean) + pairs, 1)
    observed, expected = (
        np.vdot(weight, data.total((data.y - mean) ** 2 / mean)),
        np.vdot(weight, visits),
    )
    return Dispersion(observed, expected, expected, "the counts", cure, biased=True)
