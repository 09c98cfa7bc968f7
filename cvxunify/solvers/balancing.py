"""Multipliers for the minimiser of a program that has a closed form, by stationarity alone.

In such a program most functions act on entries of x directly. Each of those can absorb any slope
that its conjugate allows. The few rows that couple entries get their multipliers by least squares
on the entries that nothing holds, and Newton's method then moves them until no slope is left.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvxunify.arrays import EPS, TINY, AnyMatrix, Array, symmetric_part
from cvxunify.functions.base import Function
from cvxunify.functions.separable import ZERO, Separable
from cvxunify.functions.spectral import Eigenvalues, Spectral
from cvxunify.linalg.normal_equations import NormalEquations
from cvxunify.linalg.spectra import with_spectrum
from cvxunify.proof.program import Program, Term

AT_A_KINK = 1e-9  # of a row's terms, for a point that a closed form has put there
_BINDING = 1e-5  # the same for a coupling row, in which a long proximal step loses digits
_LEFT = 16 * EPS  # of its terms: a slope this small is rounding
_PLAIN_ROUNDS, _ROUNDS = 6, 16  # after the plain ones, each round overshoots twice as far
_FEW_ROWS = 20  # for which a dense least-squares fit costs next to nothing


class Minimiser(NamedTuple):
    x: Array
    """It has to sit exactly on its bounds and kinks."""
    differences: Array | None = None
    """The part of the slope that differences of entries balance, and NaN where that is unknown."""


class _Direct:
    """The uses of a term's function whose rows are multiples of single entries of x."""

    def __init__(self, program: Program, term: Term) -> None:
        A, self.term = program.A, term
        starts = A.indptr[term.rows.start : term.rows.stop + 1]
        lengths = np.diff(starts)
        if (lengths == 1).all():
            entries = slice(starts[0], starts[-1])
            self.columns, self.values = A.indices[entries], A.data[entries]
        else:
            first = np.minimum(starts[:-1], A.nnz - 1)
            self.columns = A.indices[first] * (lengths > 0) if A.nnz else 0 * lengths
            self.values = A.data[first] * (lengths == 1) if A.nnz else 0.0 * lengths
        single = (lengths <= 1) & (self.columns <= program.columns.max())
        self.uses = single.reshape(term.count, -1).all(axis=1, keepdims=True)
        self.is_identity = (
            len(lengths) == A.shape[1]
            and (self.values == 1).all()
            and (self.columns[1:] > self.columns[:-1]).all()
        )
        self.is_bound = term.is_linear_constraint and term.heights is None
        """Then the certificate itself finds its multipliers."""

    def turns(self) -> list[Array]:
        """The uses that absorb together. Two cones on one matrix go one after the other."""
        rows = self.columns.reshape(self.term.count, -1)
        if isinstance(self.term.function, Separable) or len(rows) == 1 or rows[0, 0] != rows[1, 0]:
            return [self.uses]
        return [self.uses & (np.arange(len(rows)) == i)[:, None] for i in range(len(rows))]

    def moved(self, slope: Array, able: Array) -> Array:
        """The least change in the multipliers of the `able` uses that cancels the slope."""
        values = (self.values.reshape(len(able), -1) * able).ravel()
        if self.is_identity:
            return np.asarray(-slope * values).reshape(len(able), -1)
        if (self.columns[1:] > self.columns[:-1]).all():
            squares = values * values
        else:
            squares = np.bincount(self.columns, values * values)[self.columns]
        change = -slope[self.columns] * values / np.maximum(squares, TINY)
        return np.asarray(change).reshape(len(able), -1)


def _has_kinks(term: Term) -> bool:
    return isinstance(term.function, Separable) and term.function.polyhedral


def _has_faces(function: Function) -> bool:
    """Whether it has many subgradients at ordinary points, as a maximum or a matrix cone has."""
    if isinstance(function, Spectral):
        return function.inner.polyhedral
    return function.polyhedral and not isinstance(function, Separable)


def _nearest_slope(function: Function, g: Array) -> Array:
    """A matrix cone's own `to_dual_domain` is relative to the diagonal, and so no projection."""
    if not (isinstance(function, Eigenvalues) and function.is_cone):
        return function.to_dual_domain(g)
    matrices = symmetric_part(g.reshape(-1, function.order, function.order))
    values, vectors = np.linalg.eigh(matrices)
    fitted, kept = function.inner.to_dual_domain(values), (values > 0).sum() > values.size / 2
    # Rebuilding the smaller part keeps the exact zeros of a slope that fits whole, or not at all.
    part = with_spectrum(vectors, values - fitted if kept else fitted, vectors.swapaxes(1, 2))
    return np.asarray(matrices.reshape(g.shape) - part if kept else part)


class Balance:
    """`u` holds the multipliers, and `left` the slope that nothing could absorb."""

    def __init__(self, program: Program, point: Array, differences: Array | None = None) -> None:
        self.program, self.A, self.point, self.differences = program, program.A, point, differences
        self.v = program.image(point)
        if program.b.any():
            self.v[np.abs(self.v) <= AT_A_KINK * self._sizes] = 0.0
        self.nested = [term for term in program.terms if term.heights is not None]
        self.direct = [_Direct(program, term) for term in program.terms]
        self.direct.sort(key=lambda each: not isinstance(each.term.function, Separable))
        rows = self._coupling_rows()
        self.slopes = np.zeros(len(self.v))
        for term in program.terms:
            if not term.function.is_cone and (len(rows) or not _has_faces(term.function)):
                term.of(self.slopes)[:] = term.function.valid_multiplier(term.of(self.v))
        self.slopes[rows] = 0.0
        if len(rows):
            self._solve_for(rows)
        else:
            self._absorb(rows, np.zeros(0))

    @cached_property
    def _sizes(self) -> Array:
        return self.program.sizes(self.point)

    def _coupling_rows(self) -> Array:
        found = [np.zeros(0, int)]
        for direct in self.direct:
            term = direct.term
            if _has_kinks(term) and term.heights is None and not direct.uses.all():
                binds = np.abs(self.v[term.rows]) <= _BINDING * self._sizes[term.rows]
                binds |= term.function == ZERO
                if self.differences is not None:
                    known = self.program.columns[~np.isnan(self.differences)]
                    binds |= np.isin(direct.columns, known)
                found.append(term.rows.start + np.flatnonzero(binds & ~direct.uses[:, 0]))
        return np.concatenate(found)

    def _solve_for(self, rows: Array) -> None:
        coupling = self.A[rows]
        multipliers = self._by_least_squares(coupling)
        for term in self.program.terms:
            if _has_faces(term.function):
                term.of(self.slopes)[:] = 0.0
        for round_ in range(_ROUNDS if self.differences is None else 1):
            self._absorb(rows, multipliers)
            if not (left := self.left).any():
                break
            rises = coupling @ self._lifted(-left)
            supports = self._through_nested(abs(coupling), np.ones(len(self.v)), abs(self.A))
            change = np.where(rises != 0, supports.sign() @ left**2 / rises, 0.0)
            multipliers = self.u[rows] + change * 2.0 ** max(round_ - _PLAIN_ROUNDS, 0)

    def _weighted(self, rows: Array, multipliers: Array) -> Array:
        """These coupling multipliers, and a subgradient of each function."""
        program, u = self.program, np.zeros(len(self.v))
        u[rows] = multipliers
        for term in program.terms:
            if term.weights is not None:
                weights = term.weights_in(u)
                term.of(u)[:] += weights * term.of(self.slopes)
                if len(rows) and isinstance(term.function, Separable):
                    term.of(u)[:] = weights * term.function.to_dual_domain(term.of(u) / weights)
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

    def _lifted(self, direction: Array) -> Array:
        for term in reversed(self.nested):
            values = (term.function.recession() or ZERO).value(term.of(self.A @ direction))
            direction[self.program.height_columns(term)] = np.nan_to_num(values, posinf=0.0)
        return direction

    def _by_least_squares(self, coupling: AnyMatrix) -> Array:
        """Stationarity in each entry that no bound or kink holds. A function with faces holds all
        its entries but in one direction, its own argument, along which its subgradients agree."""
        program, box, size = self.program, self.program.box, len(self.point)
        free = (self.point > box.lower) & (self.point < box.upper)
        free[program.columns.max() + 1 :] = False
        directions = []
        for direct in self.direct:
            function, v, held = direct.term.function, direct.term.of(self.v), direct.uses[:, 0]
            columns, values = direct.columns.reshape(v.shape), direct.values.reshape(v.shape)
            if _has_faces(function):
                along = np.where(values != 0, v / values, 0.0)[held]
                along /= np.bincount(columns[held].ravel())[columns[held]]  # both triangles
                starts = np.arange(0, along.size + 1, v.shape[1])
                data = along.ravel(), columns[held].ravel(), starts
                directions.append(sparse.csr_array(data, (len(along), size)))
            else:
                held = held & ~v.any(axis=1) & (function.curve is None)
            free[columns[held][values[held] != 0]] = False
        slope = program.c + program.transposed @ self._weighted(np.zeros(0, int), np.zeros(0))
        if self.differences is not None:
            known = ~np.isnan(self.differences)
            free[program.columns[known]] = True
            slope[program.columns[known]] = -self.differences[known]
        gradients = self._through_nested(coupling, self.slopes, self.A)
        right = -np.concatenate([slope[free], *(each @ slope for each in directions)])
        tall = gradients.toarray().T if gradients.shape[0] <= _FEW_ROWS else gradients.T.tocsr()
        blocks = [tall[free], *(each @ tall for each in directions)]
        if not sparse.issparse(tall):
            return np.asarray(np.linalg.lstsq(np.vstack(blocks), right)[0])
        system = sparse.vstack(blocks, format="csr")
        ridge = EPS * (system.power(2).T @ np.ones(len(right))) + TINY**0.5
        solve = NormalEquations(system).factor(np.ones(len(right)), ridge)
        found = np.zeros(tall.shape[1])
        for _ in range(3):  # the normal equations of differences lose half of the digits
            found = found + solve(system.T @ (right - system @ found))
        return found

    def _absorb(self, rows: Array, multipliers: Array) -> None:
        """First by the bounds and kinks that the point sits on, entry by entry and then in groups.
        What is left costs least where a bound or a curve takes it."""
        program, box = self.program, self.program.box
        self.u = self._weighted(rows, multipliers)
        slope: Array = program.c + program.transposed @ self.u
        has_bounds = len(box.rows) > 0

        def left(at_kinks: bool) -> Array:
            if not has_bounds:
                return slope
            ends = np.where(slope > 0, box.lower, box.upper)
            return np.where(ends == self.point if at_kinks else np.isfinite(ends), 0.0, slope)

        absorbers = [each for each in self.direct if not each.is_bound]
        # One function alone has nothing to share, and needs no first turn.
        is_alone = len(absorbers) == 1 and not has_bounds
        for at_kinks in (False,) if is_alone else (True, False):
            for direct in absorbers:
                if at_kinks and direct.term.function.curve is not None:
                    continue
                for uses in direct.turns():
                    slope += self._take(direct, uses, left(at_kinks), at_kinks)
        self._left = left(False)

    @property
    def left(self) -> Array:
        program = self.program
        noise = _LEFT * (program.cost_terms + program.magnitudes_transposed @ np.abs(self.u))
        found = np.where(np.abs(self._left) > noise, self._left, 0.0)
        found[program.columns.max() + 1 :] = 0.0
        return found

    def _take(self, direct: _Direct, uses: Array, left: Array, at_kinks: bool) -> Array | float:
        """Moves the term's multipliers against the slope, and returns the change in that."""
        term, weights = direct.term, direct.term.weights_in(self.u)
        able, own = uses & (weights > 0), term.of(self.u)
        if at_kinks and isinstance(term.function, Separable):
            able &= term.of(self.v) == 0
        if not (change := direct.moved(left, able)).any():
            return 0.0
        weights = np.where(able, weights, 1.0)
        fitted = weights * _nearest_slope(term.function, (own + change) / weights)
        fitted = fitted if able.all() else np.where(able, fitted, own)
        change, own[:] = np.ravel(fitted - own), fitted
        if direct.is_identity:
            return change
        return np.bincount(direct.columns, change * direct.values, len(left))
