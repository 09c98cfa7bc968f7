"""Subproblems through CVXPY's public `Problem.solve`: slower, but it serves any installed solver
and any CVXPY whose internals have changed."""

from contextlib import nullcontext
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.program.cone_blocks import StandIns
from cvxunify.autodiff.trees import Constraint, Expression
from cvxunify.cvxpy_internals import TIGHT_CLARABEL
from cvxunify.methods.objective import Pieces
from cvxunify.modeling.lower_models.pieces import ConicPiece
from cvxunify.process_state import without_warnings
from cvxunify.subproblem.conic.domains import Domains
from cvxunify.subproblem.conic.interrupts import sharing_ctrl_c
from cvxunify.subproblem.conic.named import options_for
from cvxunify.subproblem.conic.silence import silenced
from cvxunify.subproblem.conic.solvers import ADAPTERS, no_solver_could, unsuited
from cvxunify.subproblem.specification import Specification

_PARAMETERS_UP_TO = 2000  # compiling a vector parameter takes time and memory quadratic in n
_TIGHT = {"CLARABEL": TIGHT_CLARABEL, "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9}}


def solve_with_retries(problem: Any, named: str | None = None) -> None:
    tried = {}
    for name in dict.fromkeys([named or "CLARABEL", "CLARABEL", "SCS"]):
        options = _TIGHT.get(name, {}) | options_for(name, named)
        takes_ctrl_c = name in ADAPTERS and ADAPTERS[name].takes_ctrl_c
        try:
            with (
                without_warnings(),
                silenced(),
                sharing_ctrl_c() if takes_ctrl_c else nullcontext(),
            ):
                problem.solve(solver=str(name), **options)
        except cp.SolverError as error:
            if name == named and "cannot solve this problem" in str(error):
                raise unsuited(name) from None
            tried[name] = "failed"
            continue
        tried[name] = problem.status
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return
        if problem.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            break
    raise no_solver_could(tried, tried[name])


class PublicSolve:
    """A subproblem as a `cp.Problem`, for solvers without an adapter."""

    def __init__(self, specification: Specification, domains: Domains, solver: str | None) -> None:
        self.specification, self.domains, self.solver = specification, domains, solver
        layout = specification.compiler.layout
        self.x, self.copy = StandIns(layout), StandIns(layout)
        self._tie = self.copy.flat() == self.x.flat()
        self._numbers = (
            cp.Parameter(layout.size),
            cp.Parameter(nonneg=True),
            cp.Parameter(nonneg=True),
        )
        self._reusable: Any = None

    def _model(
        self, slope: Any, simple: Any, pieces: Pieces
    ) -> tuple[Expression, list[Constraint | None]]:
        terms = [self.x.rewritten(summand.expression) for summand in self.specification.simple]
        objective, ties = slope @ self.x.flat() + (simple * sum(terms) if terms else 0), []
        for weight, piece in pieces:
            assert isinstance(piece, ConicPiece)
            expression, tie = piece.expression(self.x)
            objective += weight * expression
            ties.append(tie)
        return objective, ties

    def _problem(
        self, objective: Expression, constraints: list[Constraint], ties: list[Any]
    ) -> Any:
        own = [self.x.rewritten(constraint) for constraint in constraints]
        return self.x.problem(objective, own + [tie for tie in ties if tie is not None])

    def argmin(
        self, slope: Array, prox: float, simple: float, pieces: Pieces
    ) -> tuple[Array, Array, list[Array | None]]:
        unit = max(prox, 0.01 * float(np.abs(slope).max()))
        numbers: Any = slope / unit, prox / unit, simple / unit
        pieces = [(weight / unit, piece) for weight, piece in pieces]
        reusable = not pieces and len(slope) <= _PARAMETERS_UP_TO
        if reusable:
            for parameter, value in zip(self._numbers, numbers, strict=True):
                parameter.value = value
            numbers = self._numbers
        problem = self._reusable
        ties: list[Constraint | None] = []
        if not reusable or problem is None:
            objective, ties = self._model(numbers[0], numbers[2], pieces)
            # d has its own copy of x, and the multiplier of that equality is −β∇d(z).
            d = sum(self.copy.rewritten(s.expression) for s in self.specification.prox)
            objective += numbers[1] * d
            problem = self._problem(objective, self.domains.beyond_prox_domain, [*ties, self._tie])
            self._reusable = problem if reusable else self._reusable
        solve_with_retries(problem, self.solver)
        mirror = -np.ravel(self._tie.dual_value) * unit / prox
        return np.ravel(self.x.flat().value), mirror, _multipliers(pieces, ties)

    def least_value(self, slope: Array) -> float:
        unit = float(np.abs(slope).max()) or 1.0
        objective = self._model(slope / unit, 1 / unit, ())[0]
        problem = self._problem(objective, self.domains.all_constraints, [])
        solve_with_retries(problem)
        return unit * float(problem.value)


def _multipliers(pieces: Pieces, ties: list[Any]) -> list[Array | None]:
    return [
        None if tie is None else np.ravel(tie.dual_value) / weight
        for (weight, _), tie in zip(pieces, ties, strict=True)
    ]
