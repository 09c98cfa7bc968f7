"""A primal-dual interior-point method with Mehrotra's corrector (Wright, Primal-Dual Interior-Point
Methods, chapter 10).

    (AᵀDA)Δξ = −(c + Aᵀu) − Aᵀr,   Δu = D·AΔξ + r

Each function keeps its own form, and gives its part of D and r (`barriers.py`).
"""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, largest, ragged_rows
from cvxunify.errors import OutOfTime
from cvxunify.functions.separable import Separable
from cvxunify.linalg.normal_equations import NormalEquations
from cvxunify.proof.program import Program, Term
from cvxunify.proof.tolerance import FEASIBLE
from cvxunify.solvers.barriers import REGULARISATION, Block, Piecewise, Rank, Smooth
from cvxunify.solvers.equilibration import Scaling
from cvxunify.solvers.proposals import SOLVED, Candidate, Candidates
from cvxunify.solvers.second_order import SecondOrder

ROUTE = "interior_point"
TYPICAL_STEPS, _MOST_STEPS = 18, 120
_FRACTION_TO_BOUNDARY = 0.99
_PATIENCE = 12  # steps in which the gap or the violation has to halve
_FINEST = 1e-12  # the gap, in units, below which a factorisation has no digits left


def suits_interior_point(program: Program) -> bool:
    return program.is_explicit and all(
        term.function.can("hessian")
        or term.function.is_euclidean_norm
        or _is_linear_in_pieces(term)
        for term in program.terms
    )


def _is_linear_in_pieces(term: Term) -> bool:
    return isinstance(term.function, Separable) and term.function.polyhedral


def _is_piecewise(term: Term) -> bool:
    function = term.function
    return (
        isinstance(function, Separable)
        and term.weights is not None
        and bool(function.scalar.dual_terms)
    )


Direction = tuple[Array, Array, list[Array]]
"""Δv, Δu on the rows, and Δu on each combination of them."""


def predict_and_correct(
    blocks: list[Block],
    ranks: list[list[Rank]],
    height: int,
    gap: float,
    direction: Callable[[Array, list[Array], bool], Direction],
) -> float:
    """Mehrotra's step, for blocks that have been linearised. Returns its length."""
    pairs, target = sum(block.pairs for block in blocks), 0.0
    for corrects in (False, True):
        rhs = np.zeros(height)
        more = [each for block in blocks for each in block.add_rhs(rhs, target, corrects)]
        dv, du, combined = direction(rhs, more, corrects)
        longest = min(
            b.set_direction(dv, du, [combined.pop(0) for _ in own])
            for b, own in zip(blocks, ranks, strict=True)
        )
        if not corrects and pairs:
            affine_gap = sum(block.complementarity(min(longest, 1.0)) for block in blocks)
            misses = sum(b.miss() for b in blocks if b.pairs and isinstance(b, Smooth))
            target = max(gap * min(affine_gap / gap, 1.0) ** 3, min(misses / 10, gap)) / pairs
    length = min(_FRACTION_TO_BOUNDARY * longest, 1.0)
    while length > _FINEST and sum(block.bends_too_much(length, gap) for block in blocks):
        length /= 2
    for block in blocks:
        block.advance(length)
    return length


class InteriorPoint:
    """Proposes candidates along the central path."""

    def __init__(self, units: Scaling, centre: Array) -> None:
        program = self.program = units.program
        rows = units.rows.copy()
        for term in program.terms:
            is_nested = term.heights is not None
            if term.function.is_euclidean_norm or (is_nested and _is_linear_in_pieces(term)):
                term.of(rows)[:] = shared = term.of(rows).max(axis=1, keepdims=True)
                if is_nested:
                    rows[term.heights] = shared[:, 0]
        is_same = np.array_equal(rows, units.rows)
        self.units = units if is_same else Scaling(program, units.columns, rows)
        self.centre, self._extra = centre, self._extra_rows()
        A = self.units.matrix
        self.A = sparse.vstack([A, self._extra @ A], format="csr") if self._extra.shape[0] else A
        self.equations = self.units.equations if self.A is A else NormalEquations(self.A)

    def _extra_rows(self) -> Any:
        """Inequalities on v that the atoms imply: their domains, and the sides of nested kinks."""
        program, height = self.program, len(self.program.b)
        eye, found = sparse.eye_array(height, format="csr"), []
        for term in program.terms:
            if term.heights is not None and _is_linear_in_pieces(term):
                found += [eye[term.rows] * k - eye[term.heights] for k in term.function.sides[::-1]]
            elif not _is_piecewise(term) and program.positive[term.rows].any():
                found.append(-eye[term.rows])
        return sparse.vstack([eye[:0], *found], format="csr")

    def _start(self) -> None:
        """From least squares, in units that make its residuals and its costs about 1."""
        program, units = self.program, self.units
        v = program.image(self.centre) / units.rows
        v = np.append(v, self._extra @ v)
        fit = self.equations.factor(np.ones(self.A.shape[0]), REGULARISATION)
        move, v = fit.both(np.zeros(len(self.centre)), v)
        self.centre, size = self.centre + move * units.columns, _size(v) or 1.0
        if any(term.function.degree is None for term in program.terms):
            size = max(size, 1.0)
        self.v, costs = v / size, [_size(fit.both(program.c * units.columns * size, 0 * v)[1])]
        for term in program.terms:
            if term.weights is not None and not term.function.is_cone:
                own = term.of(units.rows)[:, 0] * size
                degree = 1.0 if term.function.degree is None else term.function.degree
                costs.append(_size(term.weights * own**degree))
        self.units = units.zoomed(size).per(max(costs) or 1.0)
        self.c, self.move = program.c * self.units.columns / self.units.objective, 0 * move
        self.blocks: list[Block] = [self._piecewise()]
        for term in program.terms:
            if term.function.is_euclidean_norm:
                self.blocks.append(self._second_order(term))
            elif not _is_piecewise(term) and not _is_linear_in_pieces(term):
                self.blocks.append(Smooth(term, self.units, self.v))

    def _second_order(self, term: Term) -> SecondOrder:
        places, units = np.arange(len(self.v)), self.units
        if term.weights is None:
            heights = places[term.heights]
            return SecondOrder(term.of(places), self.v, heights, np.ones((term.count, 1)))
        weights = term.weights[:, None] * term.of(units.rows)[:, :1] / units.objective
        return SecondOrder(term.of(places), self.v, None, weights)

    def _piecewise(self) -> Piecewise:
        units, height = self.units, len(self.v)
        (low, softness, log_weight), high = np.zeros((3, height)), np.full(height, np.inf)
        own = np.arange(height) >= len(units.rows)
        for term in filter(_is_piecewise, self.program.terms):
            function: Any = term.function
            unit, weights = units.rows[term.rows], term.weights / units.objective  # type: ignore[operator]
            own[term.rows] = True
            low[term.rows], high[term.rows] = (k * weights * unit for k in function.scalar.slopes)
            quadratic, logarithmic = function.scalar.dual_terms
            softness[term.rows] = quadratic and quadratic / (weights * unit**2)
            log_weight[term.rows] = logarithmic * weights
        rows = np.flatnonzero(own)
        return Piecewise(rows, low[own], high[own], softness[own], log_weight[own], self.v)

    def _multipliers(self) -> Array:
        u = np.zeros(len(self.v))
        for block in self.blocks:
            block.add_multipliers(u)
        return u

    def _factor(self, diagonal: Array, ranks: list[Rank]) -> tuple[Any, Any, Array]:
        if not ranks:
            return self.equations.factor(diagonal, REGULARISATION), self.A, diagonal
        rows, vectors, more = zip(*ranks, strict=True)
        combined = ragged_rows(rows, vectors, len(diagonal))
        A = sparse.vstack([self.A, combined @ self.A], format="csr")
        like = self.equations if self.equations.A.shape == A.shape else None
        self.equations = NormalEquations(A, like=like)
        diagonal = np.concatenate([diagonal, *more])
        return self.equations.factor(diagonal, REGULARISATION), A, diagonal

    def _step(self, dual_residual: Array, gap: float) -> float:
        """Returns its length."""
        blocks, height, diagonal = self.blocks, len(self.v), np.zeros(len(self.v))
        ranks = [block.linearise(self.v, diagonal) for block in blocks]
        factored, A, diagonal = self._factor(diagonal, [each for own in ranks for each in own])
        transposed, move, dv = A.T, self.move, self.v

        def direction(rhs: Array, more: list[Array], final: bool) -> Direction:
            nonlocal move, dv
            move, y = factored.both(-dual_residual, np.concatenate([rhs, *more]))
            left = -dual_residual - transposed @ y - REGULARISATION * move
            if final and largest(left) > FEASIBLE / 10 * max(largest(y), 1.0):
                again = factored.both(left, 0 * y)
                move, y = move + again[0], y + again[1]
            du, *combined = np.split(y, np.cumsum([height, *map(len, more)])[:-1])
            return (dv := self.A @ move), du, combined

        length = predict_and_correct(blocks, ranks, height, gap, direction)
        self.move, self.v = self.move + length * move, self.v + length * dv
        return length

    def candidates(self, accuracy: float, deadline: float) -> Candidates:
        """Ends when it stops making progress, as on a problem without a solution."""
        self._start()
        program, units, transposed = self.program, self.units, self.A.T
        infeasibility, best, since, proposed = 1.0, (np.inf, np.inf), 0, np.inf
        now = perf_counter()
        for k in range(_MOST_STEPS):
            u = self._multipliers()
            dual_residual = self.c + transposed @ u
            gap = sum(block.complementarity(0.0) for block in self.blocks)
            error = gap + sum(block.miss() for block in self.blocks) if k else np.inf
            if not np.isfinite(gap + largest(dual_residual)):
                return "its iterates have overflowed"
            if error < best[0] / 2 or _FINEST < infeasibility < best[1] / 2:
                best, since = (min(error, best[0]), infeasibility), k
            before, now = now, perf_counter()
            point, late = self.centre + self.move * units.columns, 2 * now - before > deadline
            wanted = 0.0
            if infeasibility < 1e-3:
                wanted = accuracy * abs(program.value(point) + program.constant) / units.objective
            stuck = k - since > _PATIENCE or (error < _FINEST and infeasibility < _FINEST)
            is_near = error <= min(wanted / 3, proposed / 30) and (
                infeasibility <= FEASIBLE / 10
                # What is then left is in the multipliers, which cost less to correct.
                or (infeasibility <= accuracy / 10 and _is_feasible(program, point))
            )
            if is_near or (stuck and infeasibility < FEASIBLE) or late:
                own = u[: len(units.rows)] + u[len(units.rows) :] @ self._extra
                multipliers = own * units.objective / units.rows
                yield Candidate(SOLVED, units, point, multipliers, ROUTE, stuck)
                proposed = error
            if late:
                raise OutOfTime
            if stuck:
                return "neither its gap nor its residuals are falling"
            try:
                infeasibility *= 1 - self._step(dual_residual, gap)
            except np.linalg.LinAlgError:
                return "a factorisation has failed"
        return f"{_MOST_STEPS} steps were not enough"


def _is_feasible(program: Program, point: Array) -> bool:
    """With a tenth of the room that a verdict allows, once it is within its bounds."""
    v = program.image(point := program.clipped(point))
    slack = FEASIBLE / 10 * program.sizes(point)
    for term in program.terms:
        if term.heights is not None:
            return False
        if term.function.is_cone and term.function.least_near(term.of(v), term.of(slack)).any():
            return False
    return True


def _size(values: Array) -> float:
    """Between the typical magnitude and the largest."""
    return float(np.sqrt(np.abs(values).mean() * largest(values))) if len(values) else 0.0
