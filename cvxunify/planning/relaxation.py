"""Q that is empty only by rounding, as when a controller's last answer leaves its state at −1e-17.

No point meets such rows in their own terms, and yet every conic solver returns one. So the rows are
moved to the point that misses them least, and the result says so.
"""

from copy import copy
from itertools import islice
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.program.rewriting import NoProgram
from cvxunify.autodiff.program.rows import Rows, as_nonpositive
from cvxunify.autodiff.trees import Constraint, describe
from cvxunify.cvxpy_internals import UnexpectedInternals
from cvxunify.errors import OutOfTime
from cvxunify.modeling.declaration import Declaration
from cvxunify.planning.plan import Plan
from cvxunify.proof.statement import ConstraintDuals
from cvxunify.proof.tolerance import BACKWARD_ERROR, FEASIBLE
from cvxunify.solvers.equilibration import is_well_scaled
from cvxunify.solvers.proposals import SOLVED
from cvxunify.solvers.refinement import phase_one
from cvxunify.subproblem.program.posed import Posed


class Relaxation(NamedTuple):
    declaration: Declaration
    note: str
    point: Array | None = None
    """One that is known to lie in the new Q."""


def relaxation_to(plan: Plan, x: Array) -> Relaxation | None:
    """For a point that is known to miss Q by noise alone."""
    x = _within_attributes(x, plan.layout)
    moves = _moves(plan, x)
    if not any(map(np.any, moves)):
        return None
    return _relaxed_by(plan.declaration, moves)._replace(point=x)


def relaxation_of(plan: Plan, refutation: list[ConstraintDuals] | None) -> Relaxation | None:
    """None unless the coefficients are near 1, since only then is a small miss known as such."""
    if refutation and FEASIBLE * sum(np.abs(each.rows).sum() for each in refutation) < 1:
        return None  # it proves that every point misses some row by more
    try:
        bare = Posed(plan.repair.bare.lowered, deadline=plan.backend.generic.deadline)
        program = bare.program
        if not (program.is_explicit and is_well_scaled(program.A)):
            return None
        allowed = max(FEASIBLE * min(largest(program.b), 1.0), BACKWARD_ERROR)
        soft = bare.with_program(phase_one(program, np.ones(len(program.b))))
        for claim, _, point, *_ in islice(soft.candidates(0.0), 3):
            if claim == SOLVED:
                x = _within_attributes(point[program.columns], plan.layout)
                moves = _moves(plan, x)
                if all(largest(move) <= allowed for move in moves) and any(map(np.any, moves)):
                    return _relaxed_by(plan.declaration, moves)
    except (NoProgram, UnexpectedInternals, OutOfTime):
        pass
    return None


def _within_attributes(x: Array, layout: Layout) -> Array:
    x = layout.symmetrised(x).copy()
    for variable in layout.variables:
        if variable.attributes["sparsity"] is False and not variable.attributes["diag"]:
            span = layout.span(variable)
            x[span] = np.ravel(variable.project(x[span].reshape(variable.shape)))
    return x


def _moves(plan: Plan, x: Array) -> list[Array]:
    return [_move(rows, x) for rows in plan.repair.region.rows[: len(plan.declaration.constraints)]]


def _move(rows: Rows, x: Array) -> Array:
    """Cones stay where they are."""
    if rows.cone or rows.sense not in ("zero", "nonpositive"):
        return np.zeros(rows.form.size)
    value = rows.form.at(x)
    return value if rows.sense == "zero" else np.maximum(value, 0.0)


def _moved(constraint: Constraint, move: Array) -> Constraint:
    if not move.any():
        return constraint
    side, by = as_nonpositive(constraint), move.reshape(constraint.shape)
    moved = constraint.expr == by if side is None else side <= by
    moved.dual_variables = constraint.dual_variables
    return moved


def _relaxed_by(declaration: Declaration, moves: list[Array]) -> Relaxation:
    worst = int(np.argmax([largest(move) for move in moves]))
    note = (
        f"Q is empty, or all but, so rows were moved by up to {largest(moves[worst]):.1e}, "
        f"in {describe(declaration.constraints[worst])}"
    )
    relaxed = copy(declaration)  # like a pickle, it compiles afresh
    relaxed.constraints = list(map(_moved, declaration.constraints, moves))
    relaxed.moved_rows = moves
    return Relaxation(relaxed, note)
