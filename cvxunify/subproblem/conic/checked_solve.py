"""Solves a cone program at a sensible scale, checks the answer, and retries with other solvers."""

from collections.abc import Sequence
from contextlib import nullcontext
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.autodiff.program.cone_blocks import ConeProgram
from cvxunify.errors import EmptySet, NoMinimiser, OutOfTime, SubproblemError
from cvxunify.solvers.equilibration import WELL_SCALED
from cvxunify.solvers.proposals import INFEASIBLE, UNBOUNDED
from cvxunify.subproblem.conic import solvers
from cvxunify.subproblem.conic.interrupts import sharing_ctrl_c
from cvxunify.subproblem.conic.named import options_for
from cvxunify.subproblem.conic.selection import by_preference
from cvxunify.subproblem.conic.silence import silenced
from cvxunify.subproblem.conic.solvers import Adapter, Answer

GOOD, GOOD_IF_NAMED, USABLE = 1e-8, 1e-6, 1e-5
"""Relative residuals: those that end the retries, and the worst that is returned at all."""

_WORST_MISS = 3e-8  # of a constraint, beyond which an answer is of no use


class Optimum(NamedTuple):
    xi: Array
    y: Array
    dual_value: float


class Session:
    """The choices that last from one program to the next: the solver, the scale, the deadline."""

    def __init__(self, named: str | None) -> None:
        self.named, self.deadline = named, np.inf
        self.unit: float | None = None
        """The size of x."""
        self.failures: dict[str, int] = {}

    def candidates(self, program: ConeProgram, repeated: bool) -> list[type[Adapter]]:
        cones = program.cones
        if self.named is not None and not solvers.ADAPTERS[self.named].accepts(cones):
            raise solvers.unsuited(self.named)
        # A warm start makes OSQP the fastest by far, but only on the same matrices.
        order = by_preference(program, self.named or ("OSQP" if repeated else None), self.deadline)
        order.sort(key=lambda adapter: self.failures.get(adapter.name, 0) >= adapter.patience)
        return sorted(order, key=lambda adapter: adapter.name != self.named)


def attempt(adapter: Adapter, P: Any, c: Array, b: Array, deadline: float) -> Answer:
    """Raises only `OutOfTime`, or an interruption."""
    with sharing_ctrl_c(deadline) if adapter.takes_ctrl_c else nullcontext():
        return _attempt(adapter, P, c, b, deadline)


def _attempt(adapter: Adapter, P: Any, c: Array, b: Array, deadline: float) -> Answer:
    seconds = deadline - perf_counter()
    if seconds <= 0:
        raise OutOfTime
    try:
        with silenced() if adapter.talks else nullcontext():
            answer = adapter.solve(P, c, b, seconds)
    except BaseException as error:
        adapter.forget()
        # A panic in Clarabel's Rust code arrives as a bare BaseException.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        return Answer(f"raised {type(error).__name__}: {error}")
    if perf_counter() > deadline and not adapter.once:
        raise OutOfTime
    return answer


def typical_size(b: Array) -> float | None:
    sides = np.abs(b[b != 0])
    return float(np.median(sides)) if len(sides) else None


def _rounded(scale: float) -> float:
    """A power of 16, so that scaling is exact and the solver's matrices seldom change."""
    return float(16.0 ** round(np.clip(np.log2(scale) / 4, -120, 120)))


class CheckedProgram:
    """A cone program whose answers are tested by their own residuals."""

    def __init__(self, program: ConeProgram, session: Session, repeated: bool) -> None:
        self.program, self.session, self.repeated = program, session, repeated
        self._adapters: dict[str, Adapter] = {}
        self._P: tuple[Any, Any] = (None, None)
        self._b: tuple[float, Array] = (1.0, program.b)
        self._side = typical_size(program.b)
        self._curvatures = [largest(block.P[2]) for block in program.blocks]

    def solve(self, slope: Array, weights: Sequence[float]) -> Optimum:
        program, session = self.program, self.session
        c = program.linear_term(slope, weights)
        if not np.isfinite(c).all():
            raise NoMinimiser("The subproblem's linear term has overflowed.")
        curvature = max(w * size for w, size in zip(weights, self._curvatures, strict=True))
        from_sides = self._side
        from_slope = largest(c) / curvature if curvature else None
        natural = _rounded(min(filter(None, (from_sides, from_slope)), default=1.0))
        unit = session.unit or (1.0 if 1 / WELL_SCALED < natural < WELL_SCALED else natural)
        try:
            optimum = self._solve_at(unit, c, weights, curvature)
        except (EmptySet, NoMinimiser):
            if 1 / WELL_SCALED < unit / natural < WELL_SCALED:
                raise
            optimum = self._solve_at(unit := natural, c, weights, curvature)
        except SubproblemError:
            unit = 1.0 if unit != 1 else natural if natural != 1 else 1 / 16
            optimum = self._solve_at(unit, c, weights, curvature)
        # An answer far from the unit has few digits. But it may be 0, which no unit would suit.
        least = (from_sides or natural) / WELL_SCALED
        for _ in range(2):
            size = max(largest(optimum.xi), least)
            if unit / WELL_SCALED < size < WELL_SCALED * unit:
                break
            try:
                optimum = self._solve_at(_rounded(size), c, weights, curvature)
                unit = _rounded(size)
            except SubproblemError:
                break
        session.unit = unit
        return optimum

    def _solve_at(
        self, unit: float, c: Array, weights: Sequence[float], curvature: float
    ) -> Optimum:
        program = self.program
        # With ξ = unit·ξ', divide the objective so that its larger part is near 1.
        divisor = curvature * unit * unit
        linear = largest(c) * unit
        if linear > 100 * divisor:
            divisor = divisor * _rounded(linear / divisor) if divisor else linear
        divisor = divisor or 1.0
        key = [
            float(f"{weights[i] * unit * unit / divisor:.15g}") for i in program.quadratic_blocks
        ]
        if key != self._P[0]:
            self._P = key, program.quadratic_term([w * unit * unit / divisor for w in weights])
        if unit != self._b[0]:
            self._b = unit, program.b / unit
        P, b, c = self._P[1], self._b[1], c * (unit / divisor)
        answer, bend = self._best_answer(P, c, b)
        dual_value = -float(answer.xi.dot(bend)) / 2 - float(b.dot(answer.y))
        constant = sum(w * block.constant for w, block in zip(weights, program.blocks, strict=True))
        back = divisor / unit
        return Optimum(answer.xi * unit, answer.y * back, dual_value * divisor + constant)

    def _best_answer(self, P: Any, c: Array, b: Array) -> tuple[Answer, Array]:
        session, tried = self.session, {}
        best, least_error = None, USABLE
        for kind in session.candidates(self.program, self.repeated):
            answer = self._attempt(kind, P, c, b)
            tried[kind.name] = answer.status
            if answer.status in (INFEASIBLE, UNBOUNDED):
                if best is None:
                    break
            elif len(answer.xi):
                error, bend = self._error(answer, P, c, b)
                tried[kind.name] += f", residual {error:.0e}"
                if options_for(kind.name, session.named):  # the user has set its accuracy
                    return answer, bend
                if error < least_error:
                    best, least_error = (answer, bend), error
                if error <= (GOOD_IF_NAMED if kind.name == session.named else GOOD):
                    session.failures[kind.name] = 0
                    break
            session.failures[kind.name] = session.failures.get(kind.name, 0) + 1
            if best is not None and len(tried) >= 3:
                break
        if best is not None:
            return best
        raise solvers.no_solver_could(tried, answer.status)

    def _attempt(self, kind: type[Adapter], P: Any, c: Array, b: Array) -> Answer:
        if kind.name not in self._adapters:
            options = options_for(kind.name, self.session.named)
            self._adapters[kind.name] = kind(self.program, options=options)
        return attempt(self._adapters[kind.name], P, c, b, self.session.deadline)

    def _error(self, answer: Answer, P: Any, c: Array, b: Array) -> tuple[float, Array]:
        """The largest relative violation of the optimality conditions; never trust a status."""
        _, xi, y, slack = answer
        bend, pull, image = P @ xi, self.program.transposed @ y, self.program.A @ xi
        residual = bend + c + pull
        cost = float(xi.dot(bend + c))
        # Row by row, or the huge entries of an exponential cone would hide a point outside Q.
        side = min(self._side / self._b[0], 1.0) if self._side else 1.0
        sizes = np.maximum(np.abs(image), max(side, largest(xi[: self.program.size])))
        miss = largest((image + slack - b) / sizes)
        errors = (
            miss if miss <= _WORST_MISS else np.inf,
            largest(residual) / max(1.0, largest(pull)),
            abs(cost + float(b.dot(y))) / max(1.0, abs(cost)),
        )
        return np.inf if np.isnan(sum(errors)) else max(errors), bend
