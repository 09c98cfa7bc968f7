"""A primal-dual interior-point method for semidefinite programs, by the Schur complement
(Helmberg, Rendl, Vanderbei and Wolkowicz, 1996), with Mehrotra's corrector.

    minimise ⟨c,z⟩ with Ez + h = 0 and S = −(Az + b) ⪰ 0;   M_ij = tr(A_i·Y·A_j·S⁻¹)

M has one row for each entry of z, where a general conic solver factorises one for each entry of S.
A program whose variables are the matrices themselves is solved through its dual.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxunify.arrays import EPS, TINY, Array, largest, symmetric_part
from cvxunify.errors import OutOfTime
from cvxunify.functions.separable import NONPOSITIVE, ZERO
from cvxunify.functions.spectral import Eigenvalues
from cvxunify.linalg.costs import DECOMPOSITION, ENTRY, FLOP, MOVE
from cvxunify.linalg.factorisations import cholesky, dense_solver
from cvxunify.proof.program import Program, Term
from cvxunify.proof.tolerance import BACKWARD_ERROR
from cvxunify.solvers.equilibration import plain_units
from cvxunify.solvers.interior_point import ROUTE
from cvxunify.solvers.proposals import INFEASIBLE, SOLVED, UNBOUNDED, Candidate, Candidates

_TYPICAL_STEPS, _MOST_STEPS, _PATIENCE = 18, 100, 8
_BATCHED_UP_TO = 6  # the order of matrices whose Kronecker products are written out
_MOST_PAIRED, _MOST_STORED = 3000, 2e6  # entries of one matrix, and of dense data at a time
_BALANCING_ROUNDS = 8
_FEASIBLE, _RAY = 1e-9, 1e-9


class Inequalities(NamedTuple):
    """A row's order is 0 for an equation, 1 for an inequality, and else that of its matrix."""

    A: Any
    b: Array
    c: Array
    orders: Array


def _order(term: Term) -> int | None:
    function = term.function
    if isinstance(function, Eigenvalues):
        return function.order if function.inner == NONPOSITIVE else None
    return 0 if function == ZERO else 1 if function == NONPOSITIVE else None


def suits_semidefinite(program: Program) -> bool:
    orders = [_order(term) if term.heights is None else None for term in program.terms]
    return program.is_explicit and None not in orders and bool(set(orders) - {0, 1})


def _as_inequalities(program: Program) -> Inequalities:
    orders, mirror = np.zeros(len(program.b), int), np.arange(len(program.b))
    for term in program.terms:
        orders[term.rows] = order = _order(term) or 0
        if order > 1:
            mirror[term.rows] = mirror[term.rows].reshape(-1, order, order).mT.ravel()
    A, b = program.A, program.b
    return Inequalities((A + A[mirror]) / 2, (b + b[mirror]) / 2, program.c, orders)


Recovery = Callable[[Array, Array, float], tuple[Array, Array]]
"""From z and the multipliers to ξ and u. With 0 as the third argument, for a ray."""


def _dual(primal: Inequalities) -> tuple[Inequalities, Recovery] | None:
    """In the multipliers w of the other rows, if each entry of a matrix is an entry of ξ."""
    A, b, c, orders = primal
    single, own = np.diff(A.indptr) == 1, orders > 1
    if not single[own].all():
        return None
    places = sum(np.sum(orders == n) * (n + 1) // (2 * n) for n in np.unique(orders[own]))
    if len(held := np.unique(A[own].indices)) < places:
        return None
    bounds = np.flatnonzero(single & (orders == 1))
    columns, first = np.unique(A[bounds].indices, return_index=True)
    own[bounds[first[~np.isin(columns, held)]]] = True
    K, rest = A[own], A[~own]
    squares = np.bincount(K.indices, K.data**2, len(c))
    inverse, free = K @ sparse.diags_array(1 / np.where(squares > 0, squares, 1.0)), squares == 0
    signs = -sparse.eye_array(rest.shape[0], format="csr")[orders[~own] == 1]
    dual = Inequalities(
        sparse.vstack([inverse @ rest.T, rest.T.tocsr()[free], signs], format="csr"),
        np.concatenate([inverse @ c, c[free], np.zeros(signs.shape[0])]),
        rest @ (b[own] @ inverse) - b[~own],
        np.concatenate([orders[own], np.zeros(free.sum(), int), np.ones(signs.shape[0], int)]),
    )

    def recovered(w: Array, y: Array, scale: float) -> tuple[Array, Array]:
        point, u, count = -(y[: own.sum()] + scale * b[own]) @ inverse, 0 * b, own.sum()
        point[free] = -y[count : count + free.sum()]
        u[own], u[~own] = -(inverse @ (scale * c + w @ rest)), w
        return point, u

    return dual, recovered


class _Matrices:
    """Some of one order, with their slacks S and their multipliers Y."""

    def __init__(self, A: Any, rows: Array, order: int) -> None:
        self.A, self.rows, self.order = A[rows], rows, order
        self.transposed = self.A.T.tocsr()

    def of(self, flat: Array) -> Array:
        return flat[self.rows].reshape(-1, self.order, self.order)

    @cached_property
    def _light(self) -> tuple[Array, Array, Any]:
        """The columns that are cheapest entry by entry, the entries that they use, and the data."""
        lengths = np.diff(self.transposed.indptr)
        light = np.flatnonzero((lengths > 0) & (lengths <= 2 * self.order))
        used = np.unique(self.transposed[light].indices)
        if len(used) > _MOST_PAIRED or 3 * len(used) ** 2 > len(light) * self.order**2:
            light, used = light[:0], used[:0]
        return light, used, self.transposed[light][:, used]

    @cached_property
    def _heavy(self) -> list[tuple[Array, Array, Any]]:
        """The others in chunks, with the rows of the matrix that each touches, and the data."""
        n, found = self.order, []
        columns = np.setdiff1d(np.flatnonzero(np.diff(self.transposed.indptr)), self._light[0])
        for own in np.array_split(columns, int(len(columns) * n**2 / _MOST_STORED) + 1):
            entries, touched = self.transposed[own].tocoo(), np.zeros((len(own), n), bool)
            i, j = np.divmod(entries.col, n)
            touched[entries.row, i] = True
            places, k = touched.cumsum(axis=1) - 1, touched.sum(axis=1).max(initial=0)
            packed = entries.row, places[entries.row, i] * k + places[entries.row, j]
            rows = np.argsort(~touched, axis=1, kind="stable")[:, :k]
            found.append((own, rows, sparse.coo_array((entries.data, packed), (len(own), k * k))))
        return [each for each in found if len(each[0])]

    @cached_property
    def _used(self) -> tuple[Array, Any]:
        used = np.flatnonzero(np.diff(self.A.indptr))
        data = self.transposed[:, used]
        return used, data.toarray() if 10 * data.nnz > np.prod(data.shape) else data

    @property
    def seconds(self) -> float:
        """For one step."""
        n = self.order
        own = 3e-4 + 2 * DECOMPOSITION * len(self.rows) * (n + 300 / n)
        if n <= _BATCHED_UP_TO:
            return float(own + 3 * MOVE * self.A.nnz * n**2)
        for columns, rows, _ in self._heavy:
            own += n**2 * (2 * FLOP * rows.size + MOVE * len(columns))
            own += len(columns) * min(ENTRY * self.A.nnz, FLOP * n**2 * self.A.shape[1])
        return float(own + 3 * MOVE * len(self._light[1]) ** 2)

    def add_schur(self, M: Array, Y: Array, inverse: Array) -> None:
        n, count = self.order, len(Y)
        if n <= _BATCHED_UP_TO:
            blocks = np.einsum("kia,kjb->kijab", Y, inverse).reshape(count, n**2, -1)
            both = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)))
            M += (self.transposed @ (both.tocsr() @ self.A)).toarray()
            return
        light, used, data = self._light
        i, j = np.divmod(used, n)
        M[np.ix_(light, light)] += data @ (data @ (Y[0][i][:, i] * inverse[0][j][:, j])).T
        for own, rows, packed in self._heavy:
            small = packed.toarray().reshape(*rows.shape, -1)
            products = (Y[0][rows].mT @ (small @ inverse[0][rows])).reshape(len(own), -1)
            M[:, own] += (found := self._used[1] @ products[:, self._used[0]].T)
            M[np.ix_(own, light)] += found[light].T


def _inverse_root(matrices: Array) -> Array:
    if matrices.shape[-1] == 1:
        return np.asarray(matrices**-0.5)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(matrices)))


def _least_eigenvalue(root: Array, change: Array) -> float:
    """Of the change, relative to the matrix with this inverse root."""
    relative = root @ change @ root.mT
    return float((relative if root.shape[-1] == 1 else np.linalg.eigvalsh(relative)).min())


class _Path:
    """Iterates from a start that satisfies no row. y holds each Y, and s each S."""

    def __init__(self, problem: Inequalities) -> None:
        self.A, self.b, self.c, orders = problem
        self.groups, self.is_equation = [], orders == 0
        for n in np.unique(orders[orders > 0]).tolist():
            rows = np.flatnonzero(orders == n)
            each = [rows] if n <= _BATCHED_UP_TO else rows.reshape(-1, n * n)
            self.groups += [_Matrices(self.A, own, n) for own in each]
        size = len(self.c) + self.is_equation.sum()
        self.seconds = _TYPICAL_STEPS * (
            sum(group.seconds for group in self.groups) + size**2 * (FLOP * size / 3 + 5 * MOVE)
        )

    def _start(self) -> None:
        """Multiples of I that are large beside the data, as in Toh, Todd and Tütüncü (1999)."""
        self.z, (self.y, self.s, self.eye) = np.zeros(len(self.c)), np.zeros((3, len(self.b)))
        for group in self.groups:
            n, norms = group.order, np.sqrt(group.transposed.power(2).sum(axis=1))
            self.eye[group.rows] = eye = np.tile(np.eye(n).ravel(), len(group.rows) // n**2)
            self.y[group.rows] = eye * max(10.0, n * largest((1 + np.abs(self.c)) / (1 + norms)))
            sizes = largest(norms), float(np.linalg.norm(self.b[group.rows]))
            self.s[group.rows] = eye * max(10.0, n**0.5, *sizes)
        self.E = self.A[self.is_equation].toarray()

    def iterates(self) -> Iterator[tuple[Array, Array]]:
        """The residuals of the rows and of the slope. Raises `LinAlgError` at the end."""
        self._start()
        while True:
            primal, dual = self.A @ self.z + self.b + self.s, self.c + self.y @ self.A
            yield primal, dual
            self._step(primal, dual)

    def balanced(self, y: Array) -> Array:
        """With a slope of rounding alone. The step ΔY = Y·(Aδ)·Y keeps Y semidefinite."""
        magnitudes, least, best = abs(self.A), np.inf, y
        with suppress(np.linalg.LinAlgError):
            for _ in range(_BALANCING_ROUNDS):
                terms = np.abs(y) @ magnitudes + np.abs(self.c) + TINY
                error = largest((self.c + y @ self.A) / terms)
                best, least = (y, error) if error < least else (best, least)
                if least < BACKWARD_ERROR / 4:
                    break
                own = [group.of(y) for group in self.groups]
                solve, dy = self._solver(y, own), 0 * y
                for _ in range(3):
                    move, dw = solve(-self.c - (y + dy) @ self.A, np.zeros(len(self.E)))
                    dy += self._times(own, y, self.A @ move)
                    dy[self.is_equation] += dw
                y = y + dy
                for group in self.groups:
                    values, vectors = np.linalg.eigh(group.of(y))
                    below = (vectors * np.minimum(values, 0.0)[:, None]) @ vectors.mT
                    y[group.rows] -= 1.1 * symmetric_part(below).ravel()
        return best

    def _times(self, rights: list[Array], left: Array, middle: Array) -> Array:
        """The symmetric part of each product of three matrices."""
        found = np.zeros(len(left))
        for group, right in zip(self.groups, rights, strict=True):
            found[group.rows] = symmetric_part(group.of(left) @ group.of(middle) @ right).ravel()
        return found

    def _solver(
        self, y: Array, rights: list[Array]
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        M = np.zeros((len(self.c),) * 2)
        for group, right in zip(self.groups, rights, strict=True):
            group.add_schur(M, group.of(y), right)
        M = symmetric_part(M)
        scale, E = M.diagonal() + EPS**2 * largest(M), self.E
        ridges = (cholesky(M.copy(), ridge * scale) for ridge in EPS * 100.0 ** np.arange(4))
        if len(E):
            rows = E**2 @ (1 / np.maximum(scale, EPS * largest(M)))
            whole = np.block([[M, E.T], [E, -EPS * np.diag(rows)]])
            solve = dense_solver(whole, np.append(scale, rows))
        elif (solve := next(filter(None, ridges), None)) is None:  # type: ignore[assignment]
            raise np.linalg.LinAlgError

        def both(right: Array, rows: Array) -> tuple[Array, Array]:
            found = solve(np.append(right, rows))
            return found[: len(M)], found[len(M) :]

        return both

    def _step(self, primal: Array, dual: Array) -> None:
        groups, y, s = self.groups, self.y, self.s
        roots = [[_inverse_root(group.of(each)) for group in groups] for each in (y, s)]
        inverses = [root.mT @ root for root in roots[1]]
        solve, times = self._solver(y, inverses), partial(self._times, inverses)

        def direction(dy: Array, rounds: int) -> tuple[Array, Array, Array, list[float]]:
            dz, ds = np.zeros(len(self.c)), np.where(self.is_equation, 0.0, -primal)
            for _ in range(rounds):  # the later ones refine, which keeps the slope at rounding
                more, dw = solve(-dual - dy @ self.A, -primal[self.is_equation] - self.E @ dz)
                dv = np.where(self.is_equation, 0.0, self.A @ more)
                dz, ds, dy = dz + more, ds - dv, dy + times(y, dv)
                dy[self.is_equation] += dw
            least = [
                min(map(_least_eigenvalue, own, (group.of(change) for group in groups)))
                for own, change in zip(roots, (dy, ds), strict=True)
            ]
            return dz, dy, ds, [1 / max(-each, 0.5) for each in least]

        gap, to_zero = float(y @ s), times(y, primal) - np.where(self.is_equation, 0.0, y)
        _, dy, ds, longest = direction(to_zero, 1)
        a, b = np.minimum(longest, 1.0)
        power = max(1.0, 3 * min(a, b) ** 2)
        left = min(max((y + a * dy) @ (s + b * ds) / gap, 0.0), 1.0)
        target = gap * left**power / self.eye.sum()
        corrector = to_zero + target * times(self.eye, self.eye) - times(dy, ds)
        dz, dy, ds, longest = direction(corrector, 3)
        a, b = np.minimum((0.9 + 0.09 * min(a, b)) * np.array(longest), 1.0)
        self.z, self.y, self.s = self.z + b * dz, y + a * dy, s + b * ds


class Semidefinite:
    """Proposes candidates along the central path. It needs no equilibration."""

    def __init__(self, program: Program) -> None:
        self.program, primal = program, _as_inequalities(program)
        self.path, self._of_dual = _Path(primal), None
        dual = _dual(primal)
        if dual and len(dual[0].c) and (path := _Path(dual[0])).seconds < self.path.seconds:
            self.path, self._of_dual = path, dual[1]
        self.seconds = self.path.seconds

    def _candidate(self, claim: str, point: Array, u: Array, final: bool = True) -> Candidate:
        """From a claim about the path's own problem."""
        u = self.path.balanced(u) if claim == SOLVED else u
        if self._of_dual is not None:
            claim = {INFEASIBLE: UNBOUNDED, UNBOUNDED: INFEASIBLE}.get(claim, claim)
            point, u = self._of_dual(point, u, float(claim == SOLVED))
        point = 0 * point if claim == INFEASIBLE else point
        return Candidate(claim, plain_units(self.program), point, u, ROUTE, final)

    def candidates(self, accuracy: float, deadline: float) -> Candidates:
        path, now = self.path, perf_counter()
        size_of_A = largest(path.A.data)
        magnitudes, least, since, proposed, best = abs(path.A), np.inf, 0, np.inf, None
        try:
            for k, (primal, dual) in zip(range(_MOST_STEPS), path.iterates(), strict=False):
                upper, lower = float(path.c @ path.z), float(path.b @ path.y)
                if largest(dual - path.c) * largest(path.b) < _RAY * lower * size_of_A:
                    yield self._candidate(INFEASIBLE, path.z, path.y)
                    return "its multipliers grow without end"
                if largest(primal - path.b) * largest(path.c) < -_RAY * upper * size_of_A:
                    yield self._candidate(UNBOUNDED, path.z, path.y)
                    return "its point grows without end"
                of_rows = largest(magnitudes @ np.abs(path.z) + np.abs(path.b)) or 1.0
                of_slope = largest(np.abs(path.y) @ magnitudes + np.abs(path.c)) or 1.0
                miss = max(largest(primal) / of_rows, largest(dual) / of_slope)
                gap = max(abs(upper - lower), float(path.y @ path.s))
                size = abs(self.program.constant + (-upper if self._of_dual else upper))
                error = max(3 * gap / (max(accuracy, 1e-12) * size + EPS), miss / _FEASIBLE)
                if error < least:
                    since, least = k if error < 0.7 * least else since, error
                    best = path.z, path.y
                if error <= min(1.0, proposed / 10):
                    yield self._candidate(SOLVED, path.z, path.y, final=False)
                    proposed = error
                before, now = now, perf_counter()
                if 2 * now - before > deadline or k - since > _PATIENCE * (1 + 2 * (least > 1e4)):
                    break
        except np.linalg.LinAlgError:
            pass
        if best is not None:
            yield self._candidate(SOLVED, *best)
        if perf_counter() > deadline:
            raise OutOfTime
        return "neither its gap nor its residuals are falling"
