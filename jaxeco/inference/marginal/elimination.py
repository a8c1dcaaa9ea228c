"""H = I + T' W T for thousands of effects, factored by sparse elimination.

Each round takes effects that have few neighbours and are no neighbours of each other, so their
block of H is a diagonal D. With B their coupling to the rest, that rest becomes A - B' D^-1 B. What
is left at the end is factored as a dense matrix. The entries of H^-1 that Laplace's gradient needs
then follow backwards, round by round (Takahashi, Fagan and Chen 1973).

A transform that mixes many levels would fill H in. Its effects stay as b through the rounds, and T
is applied to them in the dense rest.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.blocks import rank_within
from jaxeco.core.random_effects import spans
from jaxeco.effects.effect import Transform
from jaxeco.errors import DataError
from jaxeco.inference.marginal.slots import ENTRIES, Pairs, Sparse, pairs_within

Vectors = Float[np.ndarray, " effects *columns"]
MAX_DENSE = 12_000
_FEW = 8  # levels that a transform may mix and still count as sparse
_FEWEST_A_ROUND = 20


class SplitTransform(NamedTuple):
    """T is `dense` among the levels `mixed`, where `sparse` is I, and elsewhere it is `sparse`."""

    sparse: Sparse
    mixed: Int[np.ndarray, " mixed"]
    dense: Float[np.ndarray, "mixed mixed"]

    def __call__(self, z: Vectors) -> Vectors:
        b = self.sparse @ z
        b[self.mixed] = self.dense @ z[self.mixed]
        return b

    def transposed(self, g: Vectors) -> Vectors:
        pulled = self.sparse.T @ g
        pulled[self.mixed] = self.dense.T @ g[self.mixed]
        return pulled

    def slope(self, below: "SplitTransform", step: float) -> "SplitTransform":
        sparse, dense = (self.sparse - below.sparse) / step, (self.dense - below.dense) / step
        return SplitTransform(sparse, self.mixed, dense)


def _require_fitting(count: int) -> None:
    if count > MAX_DENSE:
        raise DataError(
            f"mle: {count:,} random effects are all tied to each other, and their matrix would not "
            f"fit: the limit is {MAX_DENSE:,}. Use sample(), which needs none."
        )


class _Round(NamedTuple):
    effects: Int[np.ndarray, " taken"]
    pivots: Float[np.ndarray, " taken"]  # D
    multipliers: Sparse  # D^-1 B


def _independent_set(matrix: Sparse, allowed: np.ndarray, left: int) -> Int[np.ndarray, " taken"]:
    """Those with fewer neighbours than any neighbour has, and few enough to be worth it."""
    degree = np.diff(matrix.indptr)
    order = degree + np.arange(len(degree)) * 0.618034 % 1
    order = np.where(allowed & (degree <= max(left / 20, _FEW)), order, np.inf)
    rows = np.flatnonzero(degree)
    least = np.minimum.reduceat(order[matrix.indices], matrix.indptr[rows])
    return rows[np.isfinite(least) & (least == order[rows])]


class Elimination:
    """Raises `numpy.linalg.LinAlgError` unless H + `ridge` I is positive definite."""

    def __init__(
        self, information: Sparse, transform: SplitTransform, ridge: float = 0.0, pairs: Any = None
    ) -> None:
        from scipy.linalg import cholesky
        from scipy.sparse import diags_array

        self.concave, self._pairs = not ridge, pairs
        self.information, self.transform, mixed = information, transform, transform.mixed
        left = np.ones(information.shape[0], bool)
        free = ~np.isin(np.arange(len(left)), mixed)
        matrix = (transform.sparse.T @ information @ transform.sparse).tocsr()
        matrix, self._rounds = (matrix + diags_array(free * (1.0 + ridge))).tocsr(), list[_Round]()
        while len(taken := _independent_set(matrix, free & left, left.sum())) >= max(
            _FEWEST_A_ROUND, left.sum() // 50
        ):
            pivots, left[taken] = matrix.diagonal()[taken], False
            if not (pivots > 0).all():
                raise np.linalg.LinAlgError("not positive definite")
            keep = diags_array(1.0 * left)
            coupling = matrix[taken] @ keep
            multipliers = (diags_array(1 / pivots) @ coupling).tocsr().sorted_indices()
            matrix = (keep @ matrix @ keep - coupling.T @ multipliers).tocsr()
            self._rounds.append(_Round(taken, pivots, multipliers))
        self._rest = np.r_[mixed, np.flatnonzero(left & free)]
        _require_fitting(len(self._rest))
        schur = matrix[self._rest][:, self._rest].toarray()
        self._pulled = self._in_rest(schur, transposed=True)  # T' A
        precision = self._in_rest(self._pulled.T.copy(), transposed=True)
        precision[np.diag_indices(len(mixed))] += 1 + ridge
        if not np.isfinite(precision).all():
            raise np.linalg.LinAlgError("not finite")
        self._lower = cholesky(precision, lower=True, overwrite_a=True, check_finite=False)

    def _in_rest(self, x: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The dense T, or T', times something over the rest. In place."""
        dense = self.transform.dense
        x[: len(dense)] = (dense.T if transposed else dense) @ x[: len(dense)]
        return x

    def _triangular(self, x: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        from scipy.linalg import solve_triangular

        return solve_triangular(self._lower, x, int(transposed), lower=True, check_finite=False)

    @property
    def log_determinant(self) -> Float[np.ndarray, "1"]:
        pivots = sum(np.log(each.pivots).sum() for each in self._rounds)
        return np.array([pivots + 2 * np.log(np.diag(self._lower)).sum()])

    def root(self, x: Vectors) -> Vectors:
        """R x, where R R' = H^-1."""
        moved, rest = np.zeros(x.shape), self._triangular(x[self._rest], transposed=True)
        moved[self._rest] = self._in_rest(rest.copy())
        for effects, pivots, multipliers in reversed(self._rounds):
            moved[effects] = (x[effects].T / np.sqrt(pivots)).T - multipliers @ moved
        moved[self._rest] = rest
        return moved

    def solve(self, x: Vectors) -> Vectors:
        x, passed = x.copy(), np.zeros(x.shape)
        for effects, pivots, multipliers in self._rounds:
            own = x[effects] - passed[effects]
            x[effects], passed = (own.T / np.sqrt(pivots)).T, passed + multipliers.T @ own
        rest = x[self._rest] - self._in_rest(passed[self._rest], transposed=True)
        x[self._rest] = self._triangular(rest)
        return self.root(x)

    def _inverse_of_rest(self) -> tuple[np.ndarray, np.ndarray]:
        """H^-1 there, and the same with the mixed effects as b."""
        from scipy.linalg.lapack import dpotri

        if not hasattr(self, "_inverses"):
            half = dpotri(self._lower, lower=1)[0] if len(self._rest) else self._lower
            inverse = half + np.tril(half, -1).T
            self._inverses = inverse, self._in_rest(self._in_rest(inverse.copy()).T.copy())
        return self._inverses

    def variances(self, weights: Sparse) -> Float[np.ndarray, " rows"]:
        """Of each row's weighted sum of the effects b."""
        rows = (weights @ self.transform.sparse).tocsr()
        found, covariance = np.zeros(rows.shape[0]), self._inverse_of_rest()[1]
        for effects, pivots, multipliers in self._rounds:
            own = rows[:, effects]
            found, rows = found + own.power(2) @ (1 / pivots), rows - own @ multipliers
        rows, step = rows[:, self._rest], max(ENTRIES // max(len(self._rest), 1), 1)
        for first in range(0, len(found), step):
            some = rows[first : first + step]
            found[first : first + step] += some.multiply(some @ covariance).sum(1)
        return found

    def inverse_at(self, i: np.ndarray, j: np.ndarray) -> Float[np.ndarray, " entries"]:
        """Entries of H^-1, with the mixed effects as b, where H itself has any."""
        size, dense = self.information.shape[0], self._inverse_of_rest()[1]
        turn = np.argsort(np.concatenate([*(each.effects for each in self._rounds), self._rest]))
        first, keys, values = size - len(self._rest), np.array([size * size]), np.zeros(1)

        def known(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            early, late = np.minimum(turn[i], turn[j]), np.maximum(turn[i], turn[j])
            found, sparse = np.empty(len(i)), early < first
            found[~sparse] = dense[early[~sparse] - first, late[~sparse] - first]
            at = np.searchsorted(keys, wanted := early[sparse] * size + late[sparse])
            found[sparse] = np.where(keys[at] == wanted, values[at], 0)
            return found

        for effects, pivots, multipliers in reversed(self._rounds):
            starts, column, weight = multipliers.indptr, multipliers.indices, multipliers.data
            row = np.repeat(np.arange(len(effects)), np.diff(starts))
            one, other = pairs_within(np.diff(starts))
            off = -np.bincount(one, weight[other] * known(column[one], column[other]), len(row))
            diagonal = 1 / pivots - np.bincount(row, weight * off, len(effects))
            new = np.r_[turn[effects] * (size + 1), turn[effects[row]] * size + turn[column]]
            order = np.argsort(new)
            keys, values = np.r_[new[order], keys], np.r_[np.r_[diagonal, off][order], values]
        return known(i, j)

    def _inverse(self) -> Sparse:
        from scipy.sparse import csr_array

        if not hasattr(self, "_entries"):
            at = self._pairs[1]
            self._entries = csr_array((self.inverse_at(*at), at), self.information.shape)
        return self._entries

    def covariances(self) -> Float[np.ndarray, " pairs"]:
        """The entries of C = T H^-1 T' where W has any."""
        sparse = self.transform.sparse
        return (sparse @ self._inverse() @ sparse.T).tocsr()[self._pairs[0]]

    def traces(self, slopes: Sequence[SplitTransform]) -> list[float]:
        """tr(H^-1 T' W dT), for each dT."""
        count = len(self.transform.mixed)
        by_dense = self._pulled.T[:count] @ self._inverse_of_rest()[0][:, :count]
        pulled = self.transform.sparse.T @ self.information
        return [
            self._inverse().multiply(pulled @ each.sparse).sum() + np.vdot(by_dense, each.dense)
            for each in slopes
        ]


class Eliminating:
    """Makes T and the factored H, for a W that has entries at these pairs."""

    def __init__(
        self, transforms: Sequence[Transform], counts: Sequence[int], pairs: Pairs
    ) -> None:
        from scipy.sparse import csr_array

        self._spans = list(spans(transforms, counts))
        ties = np.concatenate([at.start + each.ties() for each, at, _ in self._spans])
        self._rank, self._large = rank_within(ties), (np.bincount(ties) > _FEW)[ties]
        self._mixed, small, self._shape = (
            np.flatnonzero(self._large),
            ~self._large,
            (len(ties),) * 2,
        )
        _require_fitting(len(self._mixed))
        own = np.where(small, ties, np.arange(len(ties)))
        groups = csr_array((np.ones(len(ties)), (np.arange(len(ties)), own)), self._shape)
        pattern = groups @ groups.T
        self._tied = pattern.nonzero()
        filled = pattern @ csr_array((np.ones(len(pairs[0])), pairs), self._shape) @ pattern
        self._pairs = pairs, filled.nonzero()

    def transforms(
        self, theta: Float[np.ndarray, "points hyperparameters"]
    ) -> list[SplitTransform]:
        return [self._transform(each) for each in theta]

    def _transform(self, theta: Float[np.ndarray, " hyperparameters"]) -> SplitTransform:
        from scipy.linalg import block_diag
        from scipy.sparse import csr_array

        columns, dense = np.ones((_FEW, self._shape[0])), []
        for transform, span, own in self._spans:
            rank, large = self._rank[span], self._large[span]
            if large.any():
                dense.append(transform.among(theta[own], np.flatnonzero(large)))
            if not large.all():
                probes = 1.0 * (rank == np.arange(rank[~large].max() + 1)[:, None])
                columns[: len(probes), span] = np.where(large, 1, transform(theta[own], probes))
        i, j = self._tied
        sparse = csr_array(
            (columns[np.where(self._large, 0, self._rank)[j], i], (i, j)), self._shape
        )
        whole = dense[0] if len(dense) == 1 else block_diag(np.zeros((0, 0)), *dense)
        return SplitTransform(sparse, self._mixed, whole)

    def precision(
        self, information: Float[np.ndarray, " pairs"], transform: SplitTransform
    ) -> Elimination:
        """With a ridge where f is not concave."""
        from scipy.sparse import csr_array

        matrix = csr_array((information, self._pairs[0]), self._shape)
        for ridge in (0, *4.0 ** np.arange(20)):
            with contextlib.suppress(np.linalg.LinAlgError):
                return Elimination(matrix, transform, ridge, self._pairs)
        none = SplitTransform(
            0 * transform.sparse.sign(), self._mixed, np.zeros_like(transform.dense)
        )
        return Elimination(0 * matrix, none, 1.0, self._pairs)
