"""H = I + T' W T for thousands of effects, factored by sparse elimination.

The effects of a round of the `ordering` have a diagonal block D in H. With B their coupling to the
others, those others' block A becomes A - B' D^-1 B. The rest is factored as a dense matrix. The
entries of H^-1 that Laplace's gradient needs then follow backwards, round by round (Takahashi,
Fagan and Chen 1973).

A transform that mixes many levels would fill H in. Its effects stay as b through the rounds, and T
is applied to them in the dense rest.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.blocks import rank_within
from jaxeco.core.random_effects import spans
from jaxeco.effects.effect import Transform
from jaxeco.effects.kronecker import Kronecker, Vectors
from jaxeco.inference.marginal.ordering import Ordering, require_fitting
from jaxeco.inference.marginal.patterns import (
    ENTRIES,
    Pairs,
    Sparse,
    join,
    ones_at,
    pairs_of,
    with_data,
)
from jaxeco.runtime.blas import usual_threads

_LARGE = 1_500  # effects in a dense rest that gains from several cores
_FEW = 8  # levels that a transform may mix and still count as sparse
_STENCIL = 25  # entries in a row, where only the neighbouring nodes of a field are coupled


class SplitTransform(NamedTuple):
    """T is `dense` among the levels `mixed`, where `sparse` is I, and elsewhere it is `sparse`."""

    sparse: Sparse
    sparse_transposed: Sparse
    mixed: Int[np.ndarray, " mixed"]
    dense: list[Kronecker]  # down the diagonal

    def pieces(self) -> Iterator[tuple[Kronecker, slice]]:
        stops = np.cumsum([each.size for each in self.dense])
        return ((x, slice(stop - x.size, stop)) for x, stop in zip(self.dense, stops, strict=True))

    def mix(self, x: Vectors, *, transposed: bool = False) -> Vectors:
        """In place: the dense T, or T', times something that begins with the mixed levels."""
        for each, at in self.pieces():
            x[at] = each.transposed(x[at]) if transposed else each(x[at])
        return x

    def around(self, rest: Sparse) -> Float[np.ndarray, "rest rest"]:
        """T' S T with the dense T, for a symmetric S that begins with the mixed levels."""
        size = rest.shape[0]
        if [each.size for each in self.dense] == [size] and rest.nnz <= _STENCIL * size:
            return self.dense[0].around(rest)
        half = self.mix(rest.toarray(), transposed=True)
        return self.mix(np.ascontiguousarray(half.T), transposed=True)

    def __call__(self, z: Vectors) -> Vectors:
        b = self.sparse @ z
        b[self.mixed] = self.mix(z[self.mixed])
        return b

    def transposed(self, g: Vectors) -> Vectors:
        pulled = self.sparse_transposed @ g
        pulled[self.mixed] = self.mix(g[self.mixed], transposed=True)
        return pulled


class _Product(NamedTuple):
    """Entry `target` of a product of sparse matrices gains entry `left` times entry `right`."""

    left: Int[np.ndarray, " terms"]
    right: Int[np.ndarray, " terms"]
    target: Int[np.ndarray, " terms"]


class Eliminating:
    """Makes T and the factored H, for a W that has entries at these pairs, which are in order."""

    def __init__(
        self, transforms: Sequence[Transform], counts: Sequence[int], pairs: Pairs
    ) -> None:
        self._spans = list(spans(transforms, counts))
        ties = np.concatenate([at.start + each.ties() for each, at, _ in self._spans])
        size, self._large = len(ties), (np.bincount(ties) > _FEW)[ties]
        self.mixed, self._rank = np.flatnonzero(self._large), rank_within(ties) * ~self._large
        require_fitting(len(self.mixed))
        groups = ones_at(
            (np.arange(size), np.where(self._large, np.arange(size), ties)), size, size
        )
        self._tied = i, j = pairs_of(groups @ groups.T)
        self._pattern, self.pattern = ones_at(self._tied, size, size), ones_at(pairs, size, size)
        self._transposed = self._pattern.T
        # W T, and then T' (W T), with the sparse T.
        w, t = join(pairs[1], i)
        keys, target = np.unique(pairs[0][w] * size + j[t], return_inverse=True)
        self.pulling, (row, column) = _Product(w, t, target), np.divmod(keys, size)
        pulled, t = join(row, i)
        self.ordering = Ordering((j[t], column[pulled]), size, self.mixed)
        self.pushing = _Product(pulled, t, self.ordering.at(j[t], column[pulled]))

    def transforms(
        self, theta: Float[np.ndarray, "points hyperparameters"]
    ) -> list[SplitTransform]:
        return [self._transform(each) for each in theta]

    def _transform(self, theta: Float[np.ndarray, " hyperparameters"]) -> SplitTransform:
        """One product with T gives a column of every small group of tied levels."""
        columns, dense = np.ones((self._rank.max() + 1, len(self._rank))), []
        for transform, span, own in self._spans:
            rank, large = self._rank[span], self._large[span]
            if large.any():
                dense.append(transform.among(theta[own], np.flatnonzero(large)))
            if not large.all():
                probes = 1.0 * (rank == np.arange(rank.max() + 1)[:, None])
                columns[: len(probes), span] = np.where(large, 1, transform(theta[own], probes))
        data = columns[self._rank[self._tied[1]], self._tied[0]]
        sparse = with_data(self._pattern, data), with_data(self._transposed, data)
        return SplitTransform(*sparse, self.mixed, dense)

    def precision(
        self, information: Float[np.ndarray, " pairs"], transform: SplitTransform
    ) -> "Elimination":
        """With a ridge where f is not concave."""
        for ridge in (0, *4.0 ** np.arange(20)):
            with contextlib.suppress(np.linalg.LinAlgError):
                return Elimination(self, information, transform, ridge)
        none = transform._replace(sparse=with_data(self._pattern, 0 * self._pattern.data), dense=[])
        return Elimination(self, np.zeros_like(information), none, 1.0)


class Elimination:
    """Raises `numpy.linalg.LinAlgError` unless H + `ridge` I is positive definite."""

    def __init__(
        self, plan: Eliminating, information: np.ndarray, transform: SplitTransform, ridge: float
    ) -> None:
        from scipy.linalg import cholesky

        self.information, self.transform = with_data(plan.pattern, information), transform
        self.concave, self._plan, order, t = not ridge, plan, plan.ordering, transform.sparse.data
        self._rest, first, second = order.rest, plan.pulling, plan.pushing
        pulled = np.bincount(first.target, information[first.left] * t[first.right])
        entries = order.halves * np.bincount(
            second.target, pulled[second.left] * t[second.right], order.count
        )
        entries[np.delete(order.diagonal, plan.mixed)] += 1 + ridge
        self._rounds = []
        for each in order.rounds:
            pivots, coupling = entries[each.pivots], entries[each.couplings]
            if not (pivots > 0).all():
                raise np.linalg.LinAlgError("not positive definite")
            multipliers, (one, other) = coupling / pivots[each.row], each.meeting
            entries -= order.halves * np.bincount(
                each.filled, multipliers[one] * coupling[other], order.count
            )
            matrices = with_data(each.pattern, multipliers), with_data(each.transposed, multipliers)
            self._rounds.append((each, pivots, *matrices))
        self._schur = with_data(order.rest_pattern, entries[order.rest_entries])
        precision = transform.around(self._schur)
        precision[np.diag_indices(len(plan.mixed))] += 1 + ridge
        with self._threads():
            self._lower = cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("not finite")

    def _threads(self) -> contextlib.AbstractContextManager[None]:
        return usual_threads() if len(self._rest) > _LARGE else contextlib.nullcontext()

    def _triangular(self, x: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        from scipy.linalg import solve_triangular

        return solve_triangular(self._lower, x, int(transposed), lower=True, check_finite=False)

    @property
    def log_determinant(self) -> Float[np.ndarray, "1"]:
        pivots = sum(np.log(each[1]).sum() for each in self._rounds)
        return np.array([pivots + 2 * np.log(np.diag(self._lower)).sum()])

    def root(self, x: Vectors) -> Vectors:
        """R x, where R R' = H^-1."""
        moved, rest = np.zeros(x.shape), self._triangular(x[self._rest], transposed=True)
        moved[self._rest] = self.transform.mix(rest.copy())
        for each, pivots, multipliers, _ in reversed(self._rounds):
            moved[each.effects] = (x[each.effects].T / np.sqrt(pivots)).T - multipliers @ moved
        moved[self._rest] = rest
        return moved

    def solve(self, x: Vectors) -> Vectors:
        x, passed = x.copy(), np.zeros(x.shape)
        for each, pivots, _, transposed in self._rounds:
            own = x[each.effects] - passed[each.effects]
            x[each.effects], passed = (own.T / np.sqrt(pivots)).T, passed + transposed @ own
        rest = x[self._rest] - self.transform.mix(passed[self._rest], transposed=True)
        x[self._rest] = self._triangular(rest)
        return self.root(x)

    @functools.cached_property
    def _inverse_of_rest(self) -> tuple[np.ndarray, np.ndarray]:
        """H^-1 there, with the mixed effects as b in its rows; and in its columns too."""
        from scipy.linalg.lapack import dpotri

        with self._threads():
            upper = (dpotri(self._lower, lower=1)[0] if len(self._rest) else self._lower).T
        inverse = upper + upper.T
        inverse[np.diag_indices(len(upper))] /= 2
        by_rows = self.transform.mix(inverse)
        return by_rows, self.transform.mix(by_rows.T.copy())

    def variances(self, weights: Sparse) -> Float[np.ndarray, " rows"]:
        """Of each row's weighted sum of the effects b."""
        rows = (weights @ self.transform.sparse).tocsr()
        total, covariance = np.zeros(rows.shape[0]), self._inverse_of_rest[1]
        for each, pivots, multipliers, _ in self._rounds:
            own = rows[:, each.effects]
            total, rows = total + own.power(2) @ (1 / pivots), rows - own @ multipliers
        rows, step = rows[:, self._rest], max(ENTRIES // max(len(self._rest), 1), 1)
        for first in range(0, len(total), step):
            some = rows[first : first + step]
            total[first : first + step] += some.multiply(some @ covariance).sum(1)
        return total

    @functools.cached_property
    def _half_covariance(self) -> np.ndarray:
        """T H^-1 where W T has entries, with the mixed effects as b throughout."""
        order, (pulled, t, target) = self._plan.ordering, self._plan.pushing
        inverse, rest = np.zeros(order.count), order.rest_pattern
        rows = np.repeat(np.arange(len(self._rest)), np.diff(rest.indptr))
        inverse[order.rest_entries] = self._inverse_of_rest[1][rows, rest.indices]
        for each, pivots, multipliers, _ in reversed(self._rounds):
            (one, other), weight = each.meeting, multipliers.data
            off = -np.bincount(one, weight[other] * inverse[each.filled], len(weight))
            inverse[each.couplings] = off
            inverse[each.pivots] = 1 / pivots - np.bincount(each.row, weight * off, len(pivots))
        return np.bincount(pulled, self.transform.sparse.data[t] * inverse[target])

    def covariances(self) -> Float[np.ndarray, " pairs"]:
        """The entries of C = T H^-1 T' where W has any."""
        w, t, target = self._plan.pulling
        return np.bincount(w, self._half_covariance[target] * self.transform.sparse.data[t])

    def traces(self, others: Sequence[SplitTransform]) -> Float[np.ndarray, " others"]:
        """tr(H^-1 T' W U) for each U, up to a constant."""
        (w, t, target), count = self._plan.pulling, len(self.transform.mixed)
        terms = self.information.data[w] * self._half_covariance[target]
        by_sparse = np.bincount(t, terms, len(self.transform.sparse.data))
        by_dense = (self._schur @ self._inverse_of_rest[0][:, :count])[:count]
        return np.array(
            [
                by_sparse @ each.sparse.data
                + sum(x.dot(by_dense[at, at]) for x, at in each.pieces())
                for each in others
            ]
        )
