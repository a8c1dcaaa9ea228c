"""Standardised design columns, on which the default priors and the optimiser's steps are set."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco._errors import DataError, listing
from jaxeco.design.encoding import Coefficient
from jaxeco.design.hosts import Pool


class Scaling(NamedTuple):
    """With X the design and Z its standardised form, X beta = Z (to_standard beta)."""

    columns: Float[np.ndarray, "cells columns"]  # Z, which is 0 in cells with no weight
    to_standard: Float[np.ndarray, "columns columns"]
    root: Float[np.ndarray, "columns columns"]  # |root beta|^2 is the mean square of X beta
    typical: Float[np.ndarray, " columns"]  # standardised coefficients that give the target


class _Means:
    """Weighted means over the cells of every host."""

    def __init__(self, weights: Float[np.ndarray, " cells"], pool: Pool) -> None:
        self.pool, self.used = pool, weights > 0
        self.weights = weights / sum(pool(float(weights.sum())))

    def product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.sum(self.pool(np.atleast_1d(a @ (b * self.weights).T)), axis=0)

    def step(self, column: Float[np.ndarray, " cells"]) -> float | None:
        """The gap between a column's values, if it has just two, like an indicator."""
        values = column[self.used]
        ends = np.array([values.min(), values.max()]) if len(values) else values
        two = bool(np.isin(values, ends).all())
        ends = np.unique(np.concatenate(self.pool(ends)))
        return float(np.ptp(ends)) if all(self.pool(two)) and len(ends) == 2 else None


def spread(values: Float[np.ndarray, " cells"], weights: np.ndarray, pool: Pool) -> float:
    """The size of a typical value: the root mean square, or the step of an indicator."""
    means, values = _Means(weights, pool), np.where(weights > 0, values, 0)
    return means.step(values) or float(np.sqrt(means.product(values, values)[0])) or 1.0


def standardise(
    design: Float[np.ndarray, "cells columns"],
    coefficients: list[Coefficient],
    weights: Float[np.ndarray, " cells"],
    target: Float[np.ndarray, " cells"],
    pool: Pool,
    where: str,
) -> Scaling:
    """Centre and scale each column, so that no choice of origin or units matters.

    A column is first freed of the intercept and of earlier terms in the same variables (x, for
    I(x^2) or x:z). It is then divided by its SD, or by its step if it had just two values.
    """
    means = _Means(weights, pool)
    columns = np.where(means.used, design.T, 0.0)
    to_standard = np.eye(len(columns))
    for j, (column, coefficient) in enumerate(zip(columns, coefficients, strict=True)):
        if not coefficient.picks:
            continue
        step, size = means.step(column), np.sqrt(means.product(column, column)[0])
        parents = [
            i
            for i, other in enumerate(coefficients[:j])
            if other.variables <= coefficient.variables and other.term != coefficient.term
        ]
        if parents:
            basis = columns[parents]
            fit = np.linalg.lstsq(means.product(basis, basis), means.product(basis, column))[0]
            column -= fit @ basis
            to_standard[parents, j] = fit
        left = np.sqrt(means.product(column, column)[0])
        if not left > 1e-11 * size:
            raise _collinear(where, coefficient, [coefficients[i] for i in parents])
        to_standard[j, j] = step or left
        column /= to_standard[j, j]
    gram = means.product(columns, columns).reshape(len(columns), len(columns))
    factor = _cholesky(gram, coefficients, where)
    typical = np.linalg.solve(gram, means.product(columns, np.where(means.used, target, 0)))
    return Scaling(columns.T, to_standard, factor.T @ to_standard, typical)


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
