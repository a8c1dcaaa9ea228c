"""Standardised design columns, on which the default priors and the optimiser's steps are set."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.errors import DataError, listing
from jaxeco.formula.columns import Coefficient
from jaxeco.runtime.hosts import Gather


class Scaling(NamedTuple):
    """With X the design and Z its standardised form, X beta = Z (to_standard beta)."""

    matrix: Float[np.ndarray, "columns cells"]  # Z, which is 0 in cells with no weight
    to_standard: Float[np.ndarray, "columns columns"]
    root: Float[np.ndarray, "columns columns"]  # |root beta|^2 is the mean square of X beta
    typical: Float[
        np.ndarray, " columns"
    ]  # standardised coefficients whose predictor has mean `level`
    constant: list[int]  # the columns that add up to 1


class _Means:
    """Weighted means over the cells of every host."""

    def __init__(self, weights: Float[np.ndarray, " cells"], gather: Gather) -> None:
        self.gather, self.used = gather, weights > 0
        self.weights = weights / sum(gather(float(weights.sum())))

    def product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return functools.reduce(np.add, self.gather(np.atleast_1d(a @ (b * self.weights).T)))

    def step(self, column: Float[np.ndarray, " cells"]) -> float | None:
        """The gap between a column's values, if it has just two, like an indicator."""
        values = column[self.used]
        ends = np.array([values.min(), values.max()]) if len(values) else values
        if not all(self.gather(bool((values == ends[:, None]).any(0).all()))):
            return None
        ends = np.unique(np.concatenate(self.gather(ends)))
        return float(np.ptp(ends)) if len(ends) == 2 else None


def weighted_mean(
    values: Float[np.ndarray, " cells"], weights: np.ndarray, gather: Gather
) -> float:
    means = _Means(weights, gather)
    return float(means.product(np.where(means.used, values, 0), means.used)[0])


def typical_size(values: Float[np.ndarray, " cells"], weights: np.ndarray, gather: Gather) -> float:
    """The size of a typical value: the root mean square, or the step of an indicator."""
    means, values = _Means(weights, gather), np.where(weights > 0, values, 0)
    return means.step(values) or float(np.sqrt(means.product(values, values)[0])) or 1.0


def standardise(
    design: Float[np.ndarray, "columns cells"],
    coefficients: list[Coefficient],
    weights: Float[np.ndarray, " cells"],
    level: float | Float[np.ndarray, " cells"],
    gather: Gather,
    where: str,
    reach: Float[np.ndarray, " columns"] | None = None,
) -> Scaling:
    """Centre and scale each column, so that no choice of origin or units matters.

    A column is replaced by its residual from a regression on the constant and on the lower terms
    that it contains (x, for I(x^2) or x:z). That is divided by its SD, or by the gap between the
    column's values if it had just two. A column that belongs to only a share of the cells, its
    `reach`, has its SD taken over those.
    """
    means = _Means(weights, gather)
    columns = np.where(means.used, design, 0.0)
    to_standard, constant = np.eye(len(columns)), _constant(columns, coefficients, means)
    for j in sorted(range(len(columns)), key=lambda j: len(coefficients[j].powers)):
        if j in constant:
            continue
        column, coefficient = columns[j], coefficients[j]
        step, size = means.step(column), np.sqrt(means.product(column, column)[0])
        parents = [i for i, other in enumerate(coefficients) if other.powers < coefficient.powers]
        basis = columns[parents]
        if centred := bool(constant) and constant[0] not in parents:
            basis = np.vstack([basis, means.used])
        if len(basis):
            fit = np.linalg.lstsq(means.product(basis, basis), means.product(basis, column))[0]
            column -= fit @ basis
            to_standard[parents, j] = fit[: len(parents)]
            to_standard[constant, j] += centred * fit[-1]
        left = np.sqrt(means.product(column, column)[0])
        if not left > 1e-11 * size:
            raise _collinear(where, coefficient, [coefficients[i] for i in parents or constant])
        to_standard[j, j] = step or left / (1 if reach is None else np.sqrt(reach[j]))
        column /= to_standard[j, j]
    gram = means.product(columns, columns).reshape(len(columns), len(columns))
    factor = _cholesky(gram, coefficients, where)
    mean, by_cell = (1, means.used * level) if np.ndim(level) else (level, means.used)
    typical = np.linalg.solve(gram, means.product(columns, by_cell)) * mean
    return Scaling(columns, to_standard, factor.T @ to_standard, typical, constant)


def _constant(columns: np.ndarray, coefficients: list[Coefficient], means: _Means) -> list[int]:
    """The columns that add up to 1: the intercept, or all the levels of a factor in its place."""
    for term in dict.fromkeys(each.term for each in coefficients):
        at = [j for j, each in enumerate(coefficients) if each.term == term]
        if all(means.gather(bool((columns[at].sum(0) == means.used).all()))):
            return at
    return []


def _cholesky(gram: np.ndarray, coefficients: list[Coefficient], where: str) -> np.ndarray:
    """The Cholesky factor, column by column, so that a redundant column can be named."""
    factor = np.zeros_like(gram)
    for j, coefficient in enumerate(coefficients):
        rest = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] < 1e-11 * gram[j, j]:
            share = np.linalg.solve(gram[:j, :j], gram[:j, j])
            raise _collinear(
                where, coefficient, [coefficients[i] for i in np.flatnonzero(abs(share) > 1e-6)]
            )
        factor[j:, j] = rest / np.sqrt(rest[0])
    return factor


def _collinear(where: str, coefficient: Coefficient, others: list[Coefficient]) -> DataError:
    part = where.split("=")[0]
    how = f"collinear with {listing(f'{part}[{each.name}]' for each in others)}" if others else "0"
    return DataError(
        f"{where}: {part}[{coefficient.name}] is not identified, because in the surveyed data its "
        f"column is {how}. Take a term out of the formula."
    )
