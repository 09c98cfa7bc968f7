"""Solves (I + W·ADAᵀ)Δ = r for a semidefinite W that is a diagonal plus terms of rank one.

With few rows in W it is a small dense system. Otherwise Woodbury's identity turns it into one with
D⁻¹ + AᵀWA, which is banded for differences on a line or a grid.
"""

import numpy as np
from scipy import sparse

from cvxunify.arrays import TINY, AnyMatrix, Array, largest
from cvxunify.kernels.dual.outer import Derivative, RankOne
from cvxunify.kernels.dual.problem import Dual, Point
from cvxunify.kernels.dual.stack import Stack
from cvxunify.kernels.mirror_map import Stalled
from cvxunify.linalg.costs import ENTRY, FLOP, MOVE
from cvxunify.linalg.factorisations import Solve, cholesky
from cvxunify.linalg.normal_equations import NormalEquations

_PAIRED_UP_TO = 12  # entries in a term of rank one; a longer one costs a solve instead
_ANALYSIS_SECONDS = 2e-3  # for the ordering of a pattern, at least
_MOST_DENSE, _KEPT_UP_TO = 4000, 1200  # rows: of a system, and of a stack whose ADAᵀ is kept
_HELD = 1e-14  # of the largest entry of D: such an entry of z does not move


def _is_paired(rank: RankOne) -> bool:
    return bool(rank.places.shape[1] <= _PAIRED_UP_TO)


def _pattern(W: Derivative) -> tuple[tuple[int, ...], ...]:
    return tuple(rank.places.shape for rank in W.ranks if _is_paired(rank))


class Paired:
    """A, and the sums of the pairs of its rows that a short term of rank one ties. Diagonal weights
    on these make up any AᵀWA, so the pattern is analysed only once."""

    def __init__(self, stack: Stack, ranks: list[RankOne]) -> None:
        A = sparse.csr_array(stack.A)
        self.pairs = [np.triu_indices(r.places.shape[1], 1) for r in ranks]
        sums = [
            A[r.places[:, first].T.ravel()] + A[r.places[:, second].T.ravel()]
            for r, (first, second) in zip(ranks, self.pairs, strict=True)
        ]
        matrix = sparse.vstack([A, *sums], format="csr") if sums else A
        matrix.sum_duplicates()
        self.equations = NormalEquations(matrix)

    def seconds(self, W: Derivative) -> float:
        solves = sum(len(rank.places) for rank in W.ranks if not _is_paired(rank))
        return float(self.equations.seconds * (1 + solves / 10))

    def weights(self, diagonal: Array, ranks: list[RankOne]) -> Array:
        diagonal, crossed = diagonal.copy(), []
        for (places, vectors, sign), (first, second) in zip(ranks, self.pairs, strict=True):
            crossed.append(sign * (vectors[:, first] * vectors[:, second]).T.ravel())
            diagonal[places] += sign * vectors * (2 * vectors - vectors.sum(axis=1, keepdims=True))
        return np.concatenate([diagonal, *crossed])


def times(W: Derivative, y: Array) -> Array:
    found: Array = W.diagonal * y
    for places, vectors, sign in W.ranks:
        found[places] += vectors * (sign * (vectors * y[places]).sum(axis=1, keepdims=True))
    return found


def _outer_products(rows: AnyMatrix, D: Array) -> Array:
    if not sparse.issparse(rows):
        root = rows * np.sqrt(D)
        return np.asarray(root @ root.T)
    scaled = sparse.csr_array((rows.data * D[rows.indices], rows.indices, rows.indptr), rows.shape)
    return np.asarray((scaled @ rows.T).toarray())


class NewtonSystem:
    """Takes the cheaper way at each step."""

    def __init__(self, dual: Dual) -> None:
        self.dual, self.stack = dual, dual.stack

    def prepared(self, point: Point, P: Derivative, steps: Array) -> tuple[float, Solve]:
        """An estimate for the factorisation, and the map from the residual to the change in u."""
        dual, scale = self.dual, steps * self.dual.weights
        ranks = [r._replace(vectors=r.vectors * np.sqrt(scale[r.places[:, :1]])) for r in P.ranks]
        D, is_diagonal = dual.diagonal(point)
        W = Derivative(P.diagonal * scale, ranks)
        seconds, solver = self._cheaper(point, W, D if is_diagonal else None)

        def solve(residual: Array) -> Array:
            try:
                return np.asarray(solver(dual.weights * residual) / dual.weights)
            except np.linalg.LinAlgError:
                raise Stalled from None

        return seconds, solve

    def _cheaper(self, point: Point, W: Derivative, D: Array | None) -> tuple[float, Solve]:
        stack, used = self.stack, W.diagonal != 0
        for places, vectors, sign in W.ranks:
            if sign > 0:
                used[places] |= vectors != 0
        count, has_matrix = int(used.sum()), stack.is_explicit and D is not None
        density = stack.A.size / stack.height
        if not has_matrix:
            building = count * self.dual.seconds
        elif sparse.issparse(stack.A):
            building = 3e-4 + MOVE * (count * density) * (1 + count * density / stack.width)
        else:
            building = FLOP * count**2 * stack.width
        seconds = building + FLOP * count**3 + 4 * ENTRY * count**2
        if count > _MOST_DENSE:
            seconds = np.inf
        # The analysis of a pattern pays for itself only if the stack lasts, or the system is large.
        analysis = _ANALYSIS_SECONDS + (0.0 if stack.is_reused else 100 * MOVE * stack.A.size)
        may_pair = has_matrix and (_pattern(W) in stack.kept or seconds > analysis)
        if may_pair and D is not None and (paired := self.paired(W)).seconds(W) < seconds:
            return paired.seconds(W), lambda right: self._in_x(paired, W, D, right)
        if seconds == np.inf:
            raise Stalled
        return seconds, lambda right: self._in_rows(point, W, D, np.flatnonzero(used), right)

    def _gram_times(self, point: Point, D: Array | None, u: Array) -> Array:
        slope = self.stack.adjoint(u)
        return self.stack.apply(self.dual.response(point, slope) if D is None else D * slope)

    def _gram(self, point: Point, D: Array | None, used: Array) -> Array:
        """ADAᵀ on these rows and columns."""
        stack = self.stack
        if D is None or not stack.is_explicit:
            units = (np.eye(1, stack.height, i)[0] for i in used)
            return np.array([self._gram_times(point, D, unit)[used] for unit in units])
        if D is not self.dual.known_diagonal or not stack.is_reused or stack.height > _KEPT_UP_TO:
            return _outer_products(stack.A[used], D)
        if "gram" not in stack.kept:  # from step to step, D changes only by a factor
            stack.kept["gram"] = _outer_products(stack.A, D / D[0])
        return np.asarray(stack.kept["gram"].take(used, 0).take(used, 1) * D[0])

    def _in_rows(
        self, point: Point, W: Derivative, D: Array | None, used: Array, right: Array
    ) -> Array:
        change = right.copy()
        if not len(used):
            return change
        gram, rates, change[used] = self._gram(point, D, used), W.diagonal[used], 0.0
        pull = self._gram_times(point, D, change)[used] if change.any() else np.zeros(len(used))
        if not W.ranks and D is not None and (factor := cholesky(gram.copy(), 1 / rates)):
            change[used] = factor(right[used] / rates - pull)
            return change
        both, place = np.column_stack([gram, pull]), np.zeros(self.stack.height, int)
        product, place[used] = rates[:, None] * both, np.arange(len(used))
        for places, vectors, sign in W.ranks:
            own, entry = np.nonzero(vectors)
            if len(own):
                rows = np.append(0, np.diff(own) > 0).cumsum()
                normals = np.zeros((rows[-1] + 1, len(used)))
                normals[rows, place[places[own, entry]]] = vectors[own, entry]
                product += normals.T @ (sign * normals @ both)
        change[used] = np.linalg.solve(
            np.eye(len(used)) + product[:, :-1], right[used] - product[:, -1]
        )
        return change

    def _in_x(self, paired: Paired, W: Derivative, D: Array, right: Array) -> Array:
        return np.asarray(right - times(W, self.factored(paired, W, D)(right)))

    def paired(self, W: Derivative) -> Paired:
        short = list(filter(_is_paired, W.ranks))
        if (key := _pattern(W)) not in self.stack.kept:
            self.stack.kept[key] = Paired(self.stack, short)
        found: Paired = self.stack.kept[key]
        return found

    def factored(self, paired: Paired, W: Derivative, D: Array) -> Solve:
        """The map from r to ADAᵀΔ."""
        stack = self.stack
        weights = paired.weights(W.diagonal, list(filter(_is_paired, W.ranks)))
        solve = paired.equations.factor(weights, 1 / np.maximum(D, _HELD * largest(D) + TINY**0.5))
        columns, signs = [], []
        for places, vectors, sign in (rank for rank in W.ranks if not _is_paired(rank)):
            for own in np.flatnonzero(vectors.any(axis=1)):
                columns.append(stack.adjoint(np.bincount(places[own], vectors[own], stack.height)))
                signs.append(sign)
        tied, responses = np.array(columns), np.array([solve(each) for each in columns])

        def image_of_move(right: Array) -> Array:
            move = solve(stack.adjoint(right))
            if columns:
                small = np.diag(signs) + tied @ responses.T
                move -= np.linalg.solve(small, tied @ move) @ responses
            return stack.apply(move)

        return image_of_move
