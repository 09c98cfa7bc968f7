"""Multipliers for the minimiser of a program that has a closed form, by stationarity alone.

In such a program most functions act on entries of x directly. Each of those can absorb any slope
that its conjugate allows. The few rows that couple entries get their multipliers by least squares
on the entries that nothing holds, and Newton's method then moves them until no slope is left.
"""

import numpy as np
from scipy import sparse

from cvxunify.arrays import EPS, TINY, AnyMatrix, Array
from cvxunify.kernels.normal_equations import NormalEquations
from cvxunify.proof.atoms import ZERO, Entries, Norm
from cvxunify.proof.program import Program, Term

_AT_A_KINK = 1e-9  # of a row's terms, for a point that a closed form has put there
_BINDING = 1e-5  # the same for a coupling row, in which a long proximal step loses digits
_LEFT = 16 * EPS  # of its terms: a slope this small is rounding
_PLAIN_ROUNDS, _ROUNDS = 6, 16  # after the plain ones, each round overshoots twice as far
_FEW_ROWS = 20  # for which a dense least-squares fit costs next to nothing


class Balance:
    """`u` holds the multipliers, and `left` the slope that nothing could absorb."""

    def __init__(self, program: Program, point: Array) -> None:
        self.program, self.A, self.point = program, program.A, point
        self.lengths = np.diff(self.A.indptr)
        self.v, self.sizes = program.image(point), program.sizes(point)
        self.v[np.abs(self.v) <= _AT_A_KINK * self.sizes] = 0.0
        self.nested = [term for term in program.terms if term.heights is not None]
        self.of_x = np.arange(len(point)) <= program.columns.max()
        rows, columns, _ = program.singles(np.ones(len(self.v), dtype=bool))
        self.direct = self.lengths == 0
        """The rows that involve at most one entry of x, and nothing else."""
        self.direct[rows] = self.of_x[columns]
        self.boxed = np.zeros(len(self.v), dtype=bool)
        self.boxed[program.box.rows] = True
        self.slopes = np.zeros(len(self.v))
        for term in program.terms:
            if not term.atom.is_cone:
                term.of(self.slopes)[:] = term.atom.fit(term.atom.slope(term.of(self.v)))
        self._solve()

    def _solve(self) -> None:
        program = self.program
        kinked = program.marks(
            lambda t: isinstance(t.atom, Entries) and t.atom.curve is None and t.heights is None
        )
        binding = (np.abs(self.v) <= _BINDING * self.sizes) | program.marks(
            lambda t: t.atom == ZERO
        )
        rows = np.flatnonzero(kinked & binding & ~self.direct)
        self.slopes[rows] = 0.0
        if not len(rows):
            return self._absorb(rows, np.zeros(0))
        coupling = self.A[rows]
        multipliers = self._by_least_squares(coupling)
        for round_ in range(_ROUNDS):
            self._absorb(rows, multipliers)
            if not self.left.any():
                break
            ray = self._lifted(-self.left)
            rises = coupling @ ray
            shares = self._supports(coupling) @ self.left**2
            change = np.where(rises != 0, shares / rises, 0.0)
            multipliers = self.u[rows] + change * 2.0 ** max(round_ - _PLAIN_ROUNDS, 0)
        return None

    def _weighted(self, rows: Array, multipliers: Array) -> Array:
        """These coupling multipliers, and a subgradient of each function."""
        program, u = self.program, np.zeros(len(self.v))
        u[rows] = multipliers
        for term in program.terms:
            if term.weights is not None:
                weights = term.weights_in(u)
                term.of(u)[:] += weights * term.of(self.slopes)
                if len(rows) and isinstance(term.atom, Entries):
                    term.of(u)[:] = weights * term.atom.fit(term.of(u) / weights)
        for term in self.nested:  # each comes after the terms that use its value
            pull = (program.c + program.transposed @ u)[program.height_columns(term)]
            u[term.heights] = -np.maximum(pull, 0.0)
            term.of(u)[:] = term.weights_in(u) * term.of(self.slopes)
        return u

    def _through_nested(self, rows: AnyMatrix, slopes: Array, A: AnyMatrix) -> AnyMatrix:
        """Rows in ξ as rows in x, by the chain rule."""
        for term in self.nested:
            own = np.arange(len(slopes))[term.rows]
            starts = np.arange(0, len(own) + 1, len(own) // term.count)
            chain = sparse.csr_array((slopes[own], own, starts), (term.count, len(slopes)))
            rows = rows + rows[:, self.program.height_columns(term)] @ chain @ A
        return rows

    def _supports(self, coupling: AnyMatrix) -> AnyMatrix:
        ones = np.ones(len(self.v))
        return self._through_nested(abs(coupling), ones, self.program.magnitudes).sign()

    def _lifted(self, direction: Array) -> Array:
        for term in reversed(self.nested):
            values = term.atom.at_infinity().value(term.of(self.A @ direction))
            direction[self.program.height_columns(term)] = np.nan_to_num(values, posinf=0.0)
        return direction

    def _by_least_squares(self, coupling: AnyMatrix) -> Array:
        """Stationarity in each entry that no bound or kink holds. A matrix or a maximum holds all
        of its entries but in one direction, its own argument, where every subgradient agrees."""
        program, box = self.program, self.program.box
        loose = self.of_x & (self.point > box.lower) & (self.point < box.upper)
        directions = []
        for term in program.terms:
            v, direct = term.of(self.v), term.of(self.direct).all(axis=1)
            if isinstance(term.atom, Entries):
                held = direct & (v[:, 0] == 0) & (term.atom.curve is None)
            elif isinstance(term.atom, Norm) and term.atom.p < np.inf:
                held = direct & ~v.any(axis=1)
            else:
                held = direct
                own = term.of(np.arange(len(self.v)))[held]
                starts = np.arange(0, own.size + 1, own.shape[1])
                along = sparse.csr_array(
                    (v[held].ravel(), own.ravel(), starts), (len(own), len(self.v))
                )
                directions.append(along @ self.A.power(-1))
            held_rows = np.zeros(len(self.v), dtype=bool)
            term.of(held_rows)[held] = True
            loose[program.singles(held_rows)[1]] = False
        slope = program.c + program.transposed @ self._weighted(np.zeros(0, int), np.zeros(0))
        gradients = self._through_nested(coupling, self.slopes, self.A)
        right = -np.concatenate([slope[loose], *(each @ slope for each in directions)])
        if gradients.shape[0] <= _FEW_ROWS:
            dense = gradients.toarray().T
            return np.asarray(
                np.linalg.lstsq(
                    np.vstack([dense[loose], *(each @ dense for each in directions)]), right
                )[0]
            )
        tall = gradients.T.tocsr()
        system = sparse.vstack([tall[loose], *(each @ tall for each in directions)], format="csr")
        ridge = EPS * (system.power(2).T @ np.ones(len(right))) + TINY**0.5
        solve, found = (
            NormalEquations(system).factor(np.ones(len(right)), ridge),
            np.zeros(tall.shape[1]),
        )
        for _ in range(3):  # the normal equations of differences lose half of the digits
            found = found + solve(system.T @ (right - system @ found))
        return found

    def _absorb(self, rows: Array, multipliers: Array) -> None:
        """First by the bounds and kinks that the point sits on, entry by entry and then in groups.
        What is left costs least where a bound or a curve takes it."""
        program, box = self.program, self.program.box
        self.u = self._weighted(rows, multipliers)
        slope = program.c + program.transposed @ self.u
        noise = _LEFT * (program.cost_terms + program.magnitudes_transposed @ np.abs(self.u))
        terms = sorted(program.terms, key=lambda term: not isinstance(term.atom, Entries))
        sitting = self.point <= box.lower, self.point >= box.upper
        for at_kinks, (below, above) in ((True, sitting), (False, np.isfinite(box[:2]))):
            for term in terms:
                if at_kinks and term.atom.curve is not None:
                    continue
                left = np.where(np.where(slope > 0, below, above), 0.0, slope)
                if (np.abs(left) > noise).any() and (
                    moved := self._take(term, left, at_kinks)
                ) is not None:
                    slope += moved
        is_taken = np.isfinite(np.where(slope > 0, box.lower, box.upper)) | (np.abs(slope) <= noise)
        self.left = np.where(is_taken | ~self.of_x, 0.0, slope)

    def _take(self, term: Term, left: Array, at_kinks: bool) -> Array | None:
        """Moves the term's multipliers against the slope, and returns the change in that."""
        able = term.of(self.direct & ~self.boxed).all(axis=1, keepdims=True)
        if at_kinks and isinstance(term.atom, Entries):
            able &= term.of(self.v) == 0
        if not (able := able & (term.weights_in(self.u) > 0)).any():
            return None
        marked = np.zeros(len(self.v), dtype=bool)
        term.of(marked)[:] = able
        rows, columns, values = self.program.singles(marked)
        wanted, weights = self.u.copy(), np.where(able, term.weights_in(self.u), 1.0)
        wanted[rows] -= left[columns] * values / np.bincount(columns, values**2)[columns]
        fitted = np.where(able, weights * term.atom.fit(term.of(wanted) / weights), term.of(self.u))
        before = self.u[rows]
        term.of(self.u)[:] = fitted
        return np.bincount(columns, (self.u[rows] - before) * values, len(left))
