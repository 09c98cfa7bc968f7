"""One Newton step on a program's KKT conditions, for the multipliers and for ξ.

Each function says how its multiplier follows its argument, Δu = D·AΔξ + rhs, and the step finds
the Δξ at which the dual residual c + Aᵀu vanishes.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from cvxunify.arrays import TINY, Array, ragged_rows
from cvxunify.functions.newton_models import NewtonModel
from cvxunify.linalg.costs import ENTRY, FLOP, MOVE, ROW
from cvxunify.linalg.normal_equations import NormalEquations, OrthogonalEquations
from cvxunify.proof.program import Program, Term
from cvxunify.solvers.effort import spend
from cvxunify.solvers.equilibration import Scaling

_LARGEST_ROTATED = 500_000  # entries of a matrix term's rows, which a rotation makes dense
_CG_STEPS, _CG_GAIN = 500, 1e-6  # the caller repeats the step, so one need not do everything


class Linearisation:
    """D and the right-hand side, in the given units. `stiffness` stands for an infinite rate."""

    def __init__(self, units: Scaling, v: Array, u: Array, stiffness: float) -> None:
        self.units, self.stiffness, height = units, stiffness, len(v)
        self.rates, self.rhs_terms = np.zeros(height), np.zeros(height)
        self.rotated: list[tuple[Term, Any, Array, Array]] = []
        self._ranks: list[tuple[Array, Array, Array, Array]] = []
        """Terms of rank one in D: their rows, vectors, rates and right-hand sides."""
        units.program.check_time()
        self._pass_seconds = _pass_seconds(units.program)
        spend(10 * self._pass_seconds)  # with the certificate that follows
        for term in units.program.terms:
            self._add(term, v, u)

    def _add(self, term: Term, v: Array, u: Array) -> None:
        units, function, weights = self.units, term.function, term.weights_in(u)
        own, unit, rows = term.of(v), term.of(units.rows), term.of(np.arange(len(v)))
        g = term.of(u) / np.where(weights > 0, weights, 1.0)
        if not weights.all():
            g = np.where(weights > 0, g, function.valid_multiplier(own))
        response = function.newton_model(own, g, unit)
        self._add_response(term, response, weights / units.objective, rows)
        if term.heights is not None:
            heights, tall = np.arange(len(v))[term.heights], units.rows[term.heights]
            miss = ((g * own).sum(axis=1) - function.conjugate(g) - v[term.heights]) / tall
            miss = np.where(np.isfinite(miss), miss, -np.inf)
            rate = np.where(miss < 0, weights[:, 0] * tall / units.objective / -miss, np.inf)
            rate = np.minimum(rate, self.stiffness)
            vectors = np.column_stack([g * unit / tall[:, None], np.full(len(g), -1.0)])
            rhs = np.where(rate > 0, rate * miss, 0.0)
            self._ranks.append((np.column_stack([rows, heights]), vectors, rate, rhs))

    def _add_response(self, term: Term, response: NewtonModel, weights: Array, rows: Array) -> None:
        unit = term.of(self.units.rows)
        if response.rotation is not None:
            unit = unit.max(axis=1, keepdims=True) if term.function.shares_unit else np.ones((1, 1))
        rate = np.where(weights > 0, weights * response.rate * unit**2, 0.0)
        rate = np.fmin(rate, self.stiffness)
        rhs = rate * (response.excess / unit) + weights * response.shift * unit
        if response.rotation is not None:
            (rotate, unrotate), scale = response.rotation, term.of(self.units.rows) / unit
            maps = (lambda v: rotate(v * scale)), (lambda y: unrotate(y) * scale)
            self.rotated.append((term, maps, rate, rhs))
            return
        self.rates[term.rows], self.rhs_terms[term.rows] = rate.ravel(), rhs.ravel()
        if response.normal is not None:
            normal = response.normal / unit
            compliance = np.where(weights > 0, weights * response.compliance, np.inf)
            total = ((rate * normal**2).sum(axis=1, keepdims=True) + compliance)[:, 0]
            share = np.where((total > 0) & (total < np.inf), total, np.inf) ** -0.5
            vectors = np.where(share[:, None] > 0, rate * normal * share[:, None], 0.0)
            blocked = (vectors * response.excess / unit).sum(axis=1)
            self._ranks.append((rows, vectors, np.full(len(rows), -1.0), -blocked))

    @cached_property
    def ranks(self) -> tuple[Any, Array, Array]:
        """The terms of rank one as the rows of a matrix, with their rates and right-hand sides."""
        empty = np.zeros((0, 1), int), np.zeros((0, 1)), np.zeros(0), np.zeros(0)
        rows, vectors, rates, rhs_terms = zip(empty, *self._ranks, strict=True)
        matrix = ragged_rows(rows, vectors, len(self.rates))
        return matrix, np.concatenate(rates), np.concatenate(rhs_terms)

    def follow(self, dv: Array, pulled: bool) -> Array:
        """Δu for this Δv."""
        du = self.rates * dv + pulled * self.rhs_terms
        if self._ranks:
            matrix, rates, rhs_terms = self.ranks
            du += matrix.T @ (rates * (matrix @ dv) + pulled * rhs_terms)
        for term, (rotate, unrotate), rate, rhs in self.rotated:
            du[term.rows] += unrotate(rate * rotate(term.of(dv)) + pulled * rhs).ravel()
        return du

    def solver(
        self, ridge: float, orthogonal: bool
    ) -> Callable[[Array, bool], tuple[Array, Array]]:
        """From the slope, and whether to add the right-hand side, to Δξ and Δu."""
        program = self.units.program
        if program.is_explicit and (rows := self._explicit_rows()) is not None:
            if orthogonal:
                spend(4 * FLOP * rows.shape[0] * rows.shape[1] ** 2)
                return self._by_factor(OrthogonalEquations(rows), ridge)
            is_same = rows is self.units.matrix
            spend(0.0 if is_same else 2e-3 + 50 * MOVE * rows.nnz)
            equations = self.units.equations if is_same else NormalEquations(rows)
            by_products = 4 * _CG_STEPS * 2 * ENTRY * (rows.nnz + 10 * sum(rows.shape))
            if equations.seconds < max(by_products, 0.5):
                spend(equations.seconds)
                return self._by_factor(equations, ridge)
        return lambda slope, pulled: self._by_products(slope, pulled, ridge)

    def _explicit_rows(self) -> Any:
        A = self.units.matrix
        blocks = [A, self.ranks[0] @ A] if self._ranks else [A]
        for term, (rotate, _), _, _ in self.rotated:
            own = A[term.rows]
            used = np.unique(own.indices) if own.nnz else np.zeros(1, int)
            if len(used) * own.shape[0] > _LARGEST_ROTATED:
                return None
            dense = rotate(own[:, used].T.toarray().reshape(len(used), term.count, -1))
            block = sparse.csr_array(dense.reshape(len(used), own.shape[0]).T)
            widened = block.data, used[block.indices], block.indptr
            blocks.append(sparse.csr_array(widened, own.shape))
        return A if len(blocks) == 1 else sparse.vstack(blocks, format="csr")

    def _by_factor(
        self, equations: Any, ridge: float
    ) -> Callable[[Array, bool], tuple[Array, Array]]:
        parts = [(self.rates, self.rhs_terms), *([self.ranks[1:]] if self._ranks else [])]
        parts += [(rate.ravel(), rhs.ravel()) for _, _, rate, rhs in self.rotated]
        rates, rhs_terms = map(np.concatenate, zip(*parts, strict=True))
        factored, ends = equations.factor(rates, ridge), np.cumsum([len(r) for r, _ in parts])

        def solve(slope: Array, pulled: bool) -> tuple[Array, Array]:
            move, y = factored.both(-slope, pulled * rhs_terms)
            du, *others = np.split(y, ends[:-1])
            if self._ranks:
                du += self.ranks[0].T @ others.pop(0)
            for (term, (_, unrotate), rate, _), own in zip(self.rotated, others, strict=True):
                du[term.rows] += unrotate(own.reshape(rate.shape)).ravel()
            return move, du

        return solve

    def _by_products(self, slope: Array, pulled: bool, ridge: float) -> tuple[Array, Array]:
        units, program = self.units, self.units.program

        def forward(move: Array) -> Array:
            return np.asarray(program.A @ (move * units.columns) / units.rows)

        def back(du: Array) -> Array:
            return np.asarray(program.transposed @ (du / units.rows) * units.columns)

        rates = self.rates.copy()
        for term, _, rate, _ in self.rotated:
            term.of(rates)[:] = rate.mean(axis=1, keepdims=True)
        if self._ranks:
            rates += self.ranks[0].power(2).T @ np.maximum(self.ranks[1], 0.0)
        squares = program.cached("squares", lambda: program.A.power(2).T)
        diagonal = squares @ (rates / units.rows**2) * units.columns**2 + ridge + TINY**0.5
        shape = (len(slope),) * 2
        system = LinearOperator(
            shape, lambda z: back(self.follow(forward(z), False)) + ridge * z, dtype=float
        )
        right = -slope - back(self.follow(np.zeros(len(rates)), pulled))
        scaling = LinearOperator(shape, lambda z: z / diagonal, dtype=float)

        def after_a_step(move: Array) -> None:
            program.check_time()
            spend(self._pass_seconds)

        move, _ = cg(
            system, right, rtol=_CG_GAIN, maxiter=_CG_STEPS, M=scaling, callback=after_a_step
        )
        return move, self.follow(forward(move), pulled)


def _pass_seconds(program: Program) -> float:
    entries = program.A.nnz if program.is_explicit else 10 * len(program.b)
    return float(5e-5 * (1 + len(program.terms)) + 2 * ENTRY * entries + ROW * len(program.b))
