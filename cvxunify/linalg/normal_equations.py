"""Solves (Aᵀ·diag(d)·A + diag(e))·x = right, for one sparse A and many weights.

Short rows are multiplied out. The others form a border, whose own unknowns y = d·(Ax) come from a
Schur complement, if that is cheaper than multiplying them out too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cvxunify.arrays import EPS, TINY, AnyMatrix, Array, Numbers
from cvxunify.linalg.factorisations import (
    ArrowGram,
    Gram,
    Solve,
    dense_solver,
    gram_of,
    symmetric_lu,
)

_SMALL = 60  # columns; any choice would cost more than the factorisation
_FEW = 200  # dense rows that are worth a solve each
_FEW_PAIRS = 12  # products for each row and column, up to which no analysis pays
_FILLS_HARMLESSLY = 1500  # rows
_LEAST_DIAGONAL = 1e-12  # of the border's share: where only the border holds a column


@dataclass(frozen=True)
class Factored:
    both: Callable[[Array, Array], tuple[Array, Array]]
    """From (right, rhs) to x and y = d·(Ax) + rhs, with Aᵀy + e·x = right."""
    height: int
    alone: Solve | None = None
    """From right to x, where that is cheaper."""

    def __call__(self, right: Array) -> Array:
        return self.alone(right) if self.alone else self.both(right, np.zeros(self.height))[0]


class NormalEquations:
    """Some d may be negative, as long as the whole stays positive semidefinite."""

    def __init__(self, A: AnyMatrix, like: "NormalEquations | None" = None) -> None:
        """With `like`, the choices that were made for a matrix of the same pattern stand."""
        self.A = A = A if isinstance(A, sparse.csr_array) else sparse.csr_array(A)
        self.border: Array = np.zeros(A.shape[0], dtype=bool) if like is None else like.border
        self._diagonal: bool = like is not None and like._diagonal
        self.gram: Gram | ArrowGram = gram_of(
            self._factorised(self.border, self._diagonal), None if like is None else like.gram
        )
        self._overhead = 1.0
        if like is None and A.shape[1] > _SMALL and A.shape[0]:
            self._choose_border()
        if self.border.any() or self._diagonal:
            self.inner, self.outer = A[~self.border], _for_products(A[self.border])

    @property
    def seconds(self) -> float:
        """An estimate, for one factorisation."""
        return float(self._overhead * self.gram.seconds)

    def _factorised(self, border: Array, diagonal: bool) -> Any:
        if diagonal:
            return self.A[border].T.tocsr()
        return self.A[~border] if border.any() else self.A

    def _choose_border(self) -> None:
        lengths, width = np.diff(self.A.indptr), self.A.shape[1]
        long = lengths > max(10 * np.median(lengths), width**0.5)
        if 0 < long.sum() <= _FEW and (lengths[~long] > 1).any():
            self._consider(long, diagonal=False, overhead=1 + long.sum() / 10)
        if (several := lengths > 1).sum() < 1.5 * width:
            self._consider(several, diagonal=True, overhead=1.0)

    def _consider(self, border: Array, diagonal: bool, overhead: float) -> None:
        gram = gram_of(self._factorised(border, diagonal))
        # A border costs digits, so it has to pay well.
        if overhead * gram.seconds < self.seconds / 2:
            self.gram, self._overhead = gram, overhead
            self.border, self._diagonal = border, diagonal

    def factor(self, d: Array, e: Numbers = 0.0) -> Factored:
        """Raises `LinAlgError` if the weights are not finite, or far from semidefinite."""
        A, e = self.A, np.broadcast_to(e, self.A.shape[1])
        if self.border.any() or self._diagonal:
            return Factored(self._bordered(d, e), len(d))
        solve = self.gram.factor(d, e)

        def both(right: Array, rhs: Array) -> tuple[Array, Array]:
            x = solve(right - self.transposed @ rhs)
            return x, d * (A @ x) + rhs

        return Factored(both, len(d), solve)

    @cached_property
    def transposed(self) -> Any:
        return self.A.T

    def _bordered(self, d: Array, e: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        border, inner, outer = self.border, self.inner, self.outer
        kept = ~border
        compliance = 1 / np.where(np.abs(d[border]) > TINY**0.5, d[border], TINY**0.5)
        own, inner_back, outer_back = d[kept], inner.T, outer.T
        if self._diagonal:
            rows = np.repeat(own, np.diff(inner.indptr))
            diagonal = np.bincount(inner.indices, inner.data**2 * rows, len(e)) + e
            share = self.gram.squares.T @ np.minimum(np.abs(d[border]), 1.0)
            inverse = 1 / np.maximum(diagonal, _LEAST_DIAGONAL * share + TINY**0.5)
            solve: Solve = partial(np.multiply, inverse)
            schur = self.gram.factor(inverse, compliance)
        else:
            dense = outer.toarray() if sparse.issparse(outer) else outer
            share = np.minimum(np.abs(d[border]), 1.0) @ dense**2
            solve = self.gram.factor(own, e + _LEAST_DIAGONAL * share)
            complement = dense @ solve(dense.T) + np.diag(compliance)
            schur = dense_solver(complement, np.abs(complement.diagonal()))

        def both(right: Array, rhs: Array) -> tuple[Array, Array]:
            y, right = np.empty(len(d)), right - inner_back @ rhs[kept]
            y[border] = found = schur(outer @ solve(right) + compliance * rhs[border])
            x = solve(right - outer_back @ found)
            y[kept] = own * (inner @ x) + rhs[kept]
            return x, y

        return both


def least_norm(A: Any, right: Array, ridge: float) -> Array:
    """The x that minimises ‖Ax − right‖² + ridge·‖x‖², for a CSR array that is used only once."""
    A.eliminate_zeros()
    pairs = (np.bincount(A.indices).astype(float) ** 2).sum() / sum(A.shape)
    if pairs > (_FEW_PAIRS if len(right) > _FILLS_HARMLESSLY else 15 * _FEW_PAIRS):
        weights = np.full(len(right), 1 / ridge)
        factored = NormalEquations(A).factor(weights, 1.0)
        return factored.both(np.zeros(A.shape[1]), -weights * right)[0]
    try:
        solve = symmetric_lu(A @ A.T + ridge * sparse.eye_array(len(right))).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    return np.asarray(solve(right) @ A)


class OrthogonalEquations:
    """The same through a dense QR factorisation of A, which does not square its condition. e is
    taken for a ridge, and left out."""

    def __init__(self, A: Any) -> None:
        Q, R, order = linalg.qr(A.toarray(), mode="economic", pivoting=True, check_finite=False)
        pivots = np.abs(R.diagonal())
        rank = int((pivots > 10 * EPS * pivots.max(initial=0.0)).sum())
        self.Q = Q[:, :rank]
        self.R = R[:rank, :rank]
        self.columns = order[:rank]
        self.width = len(order)
        self.gram = Gram(sparse.csr_array(self.Q))

    def covector(self, right: Array) -> Array:
        """A linear function of x, as one of the orthogonal coordinates."""
        return np.asarray(
            linalg.solve_triangular(self.R, right[self.columns], trans="T", check_finite=False)
        )

    def vector(self, z: Array) -> Array:
        x = np.zeros(self.width)
        x[self.columns] = linalg.solve_triangular(self.R, z, check_finite=False)
        return x

    def factor(self, d: Array, e: Numbers = 0.0) -> Factored:
        solve = self.gram.factor(d, np.zeros(len(self.columns)))

        def both(right: Array, rhs: Array) -> tuple[Array, Array]:
            z = solve(self.covector(right) - rhs @ self.Q)
            return self.vector(z), d * (self.Q @ z) + rhs

        return Factored(both, len(d))


def _for_products(rows: Any) -> AnyMatrix:
    return rows.toarray() if 3 * rows.nnz > rows.shape[0] * rows.shape[1] else rows
