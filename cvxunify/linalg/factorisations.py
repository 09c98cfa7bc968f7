"""Factorises Aᵀ·diag(d)·A + diag(e) for one A and many weights: dense, banded or sparse."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from cvxunify.arrays import EPS, TINY, AnyMatrix, Array, Numbers
from cvxunify.linalg.costs import ENTRY, FLOP, MOVE, SPARSE_FACTOR
from cvxunify.linalg.sparse_ldl import SparseLDL

Solve = Callable[[Array], Array]

_ALWAYS_DENSE = 200  # columns; looking for a band would cost more than it saves
_LONG_ROW = 24  # beyond this, BLAS beats a list of the row's pairs
_CHUNK = 96  # long rows that are multiplied together
_DENSE_ROOT = 500  # the order up to which a sparse matrix gets a dense root
_MOST_STORED = 1e8  # entries of a dense or banded factor, which is 800 MB
# Counting the fill of a minimum-degree ordering takes about so many factorisations, and seconds a
# column. It is done once they have been spent, and only for a pattern with few entries a column.
_TRIAL, _ORDERING, _THIN = 3, 1e-6, 12
# LAPACK factorises a narrower band column by column: at half the speed, but skipping zeros.
_BLOCKED_BAND = 65
_RIDGES = [EPS * 100.0**k for k in range(9)]
_AT_ONCE = 30  # times the cost of an ordering: no such factorisation is spent before the trial
_SUPERNODES_PAY = 300  # entries in a column of the factor, from which SuperLU is the quicker


class Gram:
    """Picks the storage by the pattern of A, and estimates what a factorisation costs."""

    def __init__(self, A: Any, like: "Gram | None" = None) -> None:
        """A is a CSR array without duplicates. It is ordered `like` one of about its pattern."""
        self.A, self.size = A, A.shape[1]
        self.lengths = np.diff(A.indptr).astype(float)
        self.place, self.band = np.arange(self.size), self.size - 1
        if like is not None:
            self.place = like.place
            if like.is_banded:
                self.band = self._band_in(like.place)
        elif self.size > _ALWAYS_DENSE and 4 * self.lengths.max(initial=0) < self.size:
            self._find_band()
        self._is_in_order = bool((self.place[1:] > self.place[:-1]).all())
        self.is_banded: bool = 3 * self.band < self.size and self.size > _ALWAYS_DENSE
        self._is_narrow = self.is_banded and self.band < _BLOCKED_BAND
        width = self.band + 1.0 if self.is_banded else float(self.size)
        pairs = self.lengths**2 / 2
        building = np.where(self.lengths > _LONG_ROW, 4 * FLOP, MOVE) @ pairs
        per_entry = MOVE + FLOP * width / (1 if self.is_banded else 4)
        self.seconds = building + self.size * width * per_entry
        """An estimate, for one factorisation."""
        in_sparse_form = SPARSE_FACTOR * (min(pairs.sum(), self.size * width) + self.size)
        # A wide band in spite of the ordering means a graph that fills in under any ordering.
        in_sparse_form *= 1 + (width / 1000) ** 2 if self.size > 4000 else 1e3
        self.is_sparse = self.size * width > _MOST_STORED or in_sparse_form < self.seconds
        if self.is_sparse:
            self.seconds = in_sparse_form
        is_thin = (pairs - self.lengths / 2).sum() < min(_THIN, width / 4) * self.size
        is_thin &= self.size > _ALWAYS_DENSE and self.lengths.max(initial=0) <= _LONG_ROW
        self._until_trial = _TRIAL + int(_ORDERING * self.size / self.seconds) if is_thin else -1
        self._ldl: SparseLDL | None = None
        self._cells: Array = np.zeros(0, np.int64)
        """The pattern that `_ldl` has analysed, as places in the upper triangle."""
        if is_thin and like is not None:  # one pattern with other values, as for a cone's barrier
            self._until_trial = 0 if like._ldl else like._until_trial
            self._ldl, self._cells = like._ldl, like._cells
        elif is_thin and self.seconds > _AT_ONCE * _ORDERING * self.size:
            self._until_trial = 0

    def _find_band(self) -> None:
        A, height = self.A, self.A.shape[0]
        self.band = self._band_in(self.place)
        if self.band > 2 * self.lengths.max(initial=0):
            links = sparse.block_array([[None, A], [A.T, None]], format="csr")
            order = sparse.csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
            place = np.argsort(order[order >= height])
            if (band := self._band_in(place)) < self.band:
                self.place, self.band = place, band

    def _band_in(self, place: Array) -> int:
        starts, at = self.A.indptr[:-1][self.lengths > 0], place[self.A.indices]
        if not len(starts):
            return 0
        return int((np.maximum.reduceat(at, starts) - np.minimum.reduceat(at, starts)).max())

    def _slot(self, first: Array, second: Array) -> Array:
        """Where LAPACK keeps an entry of the lower triangle."""
        lead = self.band if self.is_banded else self.size
        return np.asarray(np.maximum(first, second) + lead * np.minimum(first, second))

    @cached_property
    def _is_one_block(self) -> bool:
        cells = self.A.shape[0] * self.size
        return not self.is_banded and cells <= max(4 * self.A.nnz, 100 * _ALWAYS_DENSE)

    def _products(self) -> tuple[Array, Array, Array, Array]:
        """Those within short rows: their two columns, their row and their value."""
        A, found = self.A, [(*np.zeros((3, 0), int), np.zeros(0))]
        for length in np.unique(self.lengths[self.lengths <= _LONG_ROW]).astype(int):
            rows = np.flatnonzero(self.lengths == length)
            first, second = ((A.indptr[rows, None] + i).ravel() for i in np.tril_indices(length))
            rows, values = rows.repeat(len(first) // len(rows)), A.data[first] * A.data[second]
            found.append((A.indices[first], A.indices[second], rows, values))
        first, second, rows, values = map(np.concatenate, zip(*found, strict=True))
        return first, second, rows, values

    @cached_property
    def _to_slots(self) -> Any:
        """The map from d to what the short rows add to LAPACK's storage."""
        first, second, rows, values = self._products()
        slots = self._slot(self.place[first], self.place[second])
        count = self.size * (self.band + 1 if self.is_banded else self.size)
        return sparse.coo_array((values, (slots, rows)), (count, self.A.shape[0]))

    def _try_ldl(self) -> None:
        first, second, rows, values = self._products()
        size, height, own = self.size, self.A.shape[0], np.arange(self.size)
        cells = np.maximum(first, second, dtype=np.int64) * size + np.minimum(first, second)
        cells = np.append(cells, own * (size + 1))
        slots = self._cells.searchsorted(cells)
        is_known = self._ldl and np.array_equal(self._cells.take(slots, mode="clip"), cells)
        if not is_known:
            self._ldl, (self._cells, slots) = None, np.unique(cells, return_inverse=True)
        entries = np.append(values, np.ones(size)), (slots, np.append(rows, height + own))
        self._to_entries = sparse.coo_array(entries, (len(self._cells), height + size))
        """From d followed by e."""
        if is_known:
            return
        columns, rows = np.divmod(self._cells, size)
        ldl = SparseLDL(rows, columns, 1.0 * (rows == columns), size)
        is_quicker = ldl.seconds < self.seconds * (2 if self._is_narrow else 1)
        if is_quicker and not (self.is_sparse and ldl.column > _SUPERNODES_PAY):
            self._ldl, self.seconds = ldl, min(self.seconds, ldl.seconds + ENTRY * len(slots))

    @cached_property
    def _chunks(self) -> list[tuple[Array, Array, Any, Any]]:
        """Long rows, their dense block, and which entries of its product go to which slots."""
        A = self.A
        if self._is_one_block:
            return [(np.arange(A.shape[0]), A.toarray(), None, None)]
        long = np.flatnonzero(self.lengths > _LONG_ROW)
        middles = self.place[A.indices[(A.indptr[long] + A.indptr[long + 1]) // 2]]
        long, chunks = long[np.argsort(middles, kind="stable")], []
        whole = not self.is_banded and len(long) * self.size < _MOST_STORED / 4
        for rows in np.array_split(long, 1 if whole else len(long) // _CHUNK + 1):
            own = A[rows]
            used = np.flatnonzero(np.bincount(own.indices, minlength=self.size))
            first, second = np.tril_indices(len(used))
            ends = self.place[used[first]], self.place[used[second]]
            kept = np.abs(ends[0] - ends[1]) <= self.band
            picked = (first * len(used) + second)[kept]
            chunks.append((rows, own[:, used].toarray(), picked, self._slot(*ends)[kept]))
        return chunks

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.place)

    @cached_property
    def squares(self) -> Any:
        A = self.A
        return sparse.csc_array((A.data**2, A.indices, A.indptr), shape=A.shape[::-1])

    def _stored(self, d: Array) -> Array:
        height = self.band + 1 if self.is_banded else self.size
        if self._is_one_block:
            return np.asarray(_product(self._chunks[0][1], d).T)
        flat: Array = self._to_slots @ d
        for rows, block, picked, slots in self._chunks:
            flat[slots] += _product(block, d[rows]).ravel()[picked]
        return flat.reshape(self.size, height).T

    def factor(self, d: Array, e: Array) -> Solve:
        """A singular matrix gets the least ridge that lets it through. It may be indefinite only
        if some e is negative."""
        scale = np.maximum(self.squares @ np.abs(d) + np.abs(e), TINY**0.5)
        if not np.isfinite(scale).all():
            raise np.linalg.LinAlgError("the weights are not finite")
        indefinite = e.min(initial=0.0) < 0
        if not self._is_narrow or 4 * np.count_nonzero(d) > 3 * len(d):
            if not self._until_trial:
                self._try_ldl()
            self._until_trial -= 1
            if self._ldl:
                return self._ldl.factor(self._to_entries @ np.append(d, _with_ridge(e, scale)))
        if self.is_sparse or (self.is_banded and indefinite):
            return self._by_superlu(d, _with_ridge(e, scale))
        order, place = [slice(None)] * 2 if self._is_in_order else (self._order, self.place)
        diagonal = (0, slice(None)) if self.is_banded else np.diag_indices(self.size)
        for ridge in _RIDGES:
            matrix = self._stored(d)
            matrix[diagonal] += _with_ridge(e, scale, ridge)[order]
            if (solve := self._by_lapack(matrix, indefinite)) is not None:
                return lambda right: solve(right[order])[place]
        raise np.linalg.LinAlgError("the matrix is not positive definite")

    def _by_lapack(self, matrix: Array, indefinite: bool) -> Solve | None:
        if not self.size:
            return lambda right: right
        if indefinite:
            factor, pivots, failed = lapack.dsytrf(matrix, lower=True, lwork=64 * self.size)
            return None if failed else lambda b: lapack.dsytrs(factor, pivots, b, lower=True)[0]
        if self.is_banded and self.band == 1:
            pivots, below, failed = lapack.dpttrf(matrix[0], matrix[1, :-1])
            return None if failed else lambda b: lapack.dpttrs(pivots, below, b)[0]
        if self.is_banded:
            factor, failed = lapack.dpbtrf(matrix, lower=True, overwrite_ab=True)
            return None if failed else lambda b: lapack.dpbtrs(factor, b, lower=True)[0]
        return cholesky(matrix)

    def _by_superlu(self, d: Array, e: Array) -> Solve:
        matrix = self.A.T @ (sparse.diags_array(d) @ self.A) + sparse.diags_array(e)
        try:
            solve: Solve = symmetric_lu(matrix).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        return solve


class ArrowGram:
    """For an A with a few dense columns, which would spoil any band and any sparse ordering."""

    def __init__(self, A: Any, crowded: Array, like: Gram | None = None) -> None:
        self.A, self.crowded, self.squares = A, crowded, A.power(2).T
        self.rest, self.block = Gram(A[:, ~crowded], like), A[:, crowded].toarray()
        self.is_banded, (height, count) = self.rest.is_banded, self.block.shape
        self.seconds = self.rest.seconds * (1 + count / 20) + 2 * FLOP * height * count**2

    def factor(self, d: Array, e: Array) -> Solve:
        crowded, weighted = self.crowded, self.block * d[:, None]
        solve, beside = self.rest.factor(d, e[~crowded]), self.rest.A.T @ weighted
        responses, corner = solve(beside), self.block.T @ weighted + np.diag(e[crowded])
        finish = dense_solver(corner - beside.T @ responses, np.abs(corner.diagonal()))

        def solve_all(right: Array) -> Array:
            x = np.empty(right.shape)
            x[crowded] = own = finish(right[crowded] - responses.T @ right[~crowded])
            x[~crowded] = solve(right[~crowded]) - responses @ own
            return x

        return solve_all


def gram_of(A: Any, like: Gram | ArrowGram | None = None) -> Gram | ArrowGram:
    if like is not None:
        return Gram(A, like) if isinstance(like, Gram) else ArrowGram(A, like.crowded, like.rest)
    counts = np.bincount(A.indices, minlength=A.shape[1])
    if len(counts) > _ALWAYS_DENSE:
        crowded = counts > max(10 * np.median(counts), A.shape[0] ** 0.5)
        if 0 < crowded.sum() * A.shape[0] < _MOST_STORED / 4:
            return ArrowGram(A, crowded)
    return Gram(A)


@dataclass(frozen=True)
class Cholesky:
    """A dense lower factor. Calling it solves with the matrix."""

    factor: Array

    def __call__(self, right: Array) -> Array:
        if right.ndim > 1:
            return np.asarray(lapack.dpotrs(self.factor, right, lower=True)[0])
        half = blas.dtrsv(self.factor, right, lower=1)  # LAPACK takes three times as long
        return np.asarray(blas.dtrsv(self.factor, half, lower=1, trans=1))

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.factor.diagonal()).sum())

    def inverse(self) -> Array:
        root = lapack.dtrtri(np.tril(self.factor), lower=True)[0]
        return np.asarray(root.T @ root)


def cholesky(matrix: Array, added: Numbers = None) -> Cholesky | None:
    """Of a symmetric matrix plus a diagonal, if that is positive definite. It is overwritten."""
    if added is not None:
        matrix.flat[:: len(matrix) + 1] += added
    columns = matrix if matrix.flags.f_contiguous else matrix.T
    factor, failed = lapack.dpotrf(columns, lower=True, clean=False, overwrite_a=True)
    return None if failed else Cholesky(factor)


def dense_solver(matrix: Array, scale: Array) -> Solve:
    """For a symmetric matrix that is known to within rounding of this diagonal."""
    shifted = matrix + np.diag(np.copysign(10 * EPS * scale + TINY**0.5, matrix.diagonal()))
    factor, pivots, failed = lapack.dsytrf(shifted, lower=True, lwork=64 * len(scale))
    if failed:
        raise np.linalg.LinAlgError("the matrix is singular")
    return lambda right: lapack.dsytrs(factor, pivots, right, lower=True)[0]


def symmetric_lu(matrix: AnyMatrix) -> Any:
    """With pivots on the diagonal, so that U is D·Lᵀ."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)


def root_matrix(matrix: AnyMatrix) -> AnyMatrix:
    """An R with RᵀR = a semidefinite matrix. Pivots that rounding explains are left out."""
    order, diagonal = matrix.shape[0], matrix.diagonal()
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    if order > _DENSE_ROOT and (
        sparse.issparse(matrix) or 10 * np.count_nonzero(matrix) < order**2
    ):
        unit = sparse.diags_array(1 / scales)
        scaled = unit @ sparse.csr_array(matrix) @ unit
        factor = symmetric_lu(scaled + 4 * EPS * sparse.eye_array(order))
        pivots = factor.U.diagonal()
        kept = np.flatnonzero(pivots > 100 * order * EPS)
        rows = sparse.diags_array(pivots[kept] ** -0.5) @ factor.U.tocsr()[kept]
        return sparse.csr_array(rows[:, factor.perm_c]) @ sparse.diags_array(scales)
    full = matrix.toarray() if sparse.issparse(matrix) else matrix
    scaled = full * (1 / scales) * (1 / scales)[:, None]
    upper, places, rank, _ = lapack.dpstrf(scaled, tol=order * EPS)
    return np.triu(upper[:rank])[:, np.argsort(places)] * scales


def _with_ridge(diagonal: Array, scale: Array, share: float = 10 * EPS) -> Array:
    return np.asarray(diagonal + np.copysign(share * scale, diagonal))


def _product(block: Array, d: Array) -> Array:
    if d.min(initial=0.0) < 0:
        return np.asarray((block.T * d) @ block)
    root = block * np.sqrt(d)[:, None]
    return np.asarray(root.T @ root)
