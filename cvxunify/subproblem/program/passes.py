"""Conic solves of a program, each about a better centre or in better units than the last."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxunify.arrays import SOLVER_TOLERANCE, Array, largest
from cvxunify.functions.cones import RESTING
from cvxunify.linalg.normal_equations import OrthogonalEquations
from cvxunify.memo import FORGETFUL
from cvxunify.proof.program import Program
from cvxunify.solvers.correction import affords_qr
from cvxunify.solvers.equilibration import (
    Equilibration,
    Scaling,
    is_ordinary_program,
    plain_units,
)
from cvxunify.solvers.proposals import INFEASIBLE, SOLVED, UNBOUNDED, Candidate, Candidates
from cvxunify.subproblem.conic.checked_solve import attempt
from cvxunify.subproblem.conic.named import options_for
from cvxunify.subproblem.conic.selection import by_preference
from cvxunify.subproblem.conic.solvers import Answer, Highs
from cvxunify.subproblem.program.cone_builder import Expanded, expanded

PASSES = 8
_MARGIN = 100.0  # a solver's gap is relative to its own scale, which may be above the value's
_ZOOM = 1e4  # within this factor of the right units, a solver finds them


class Passes:
    """Conic solves of one program, each about the answer before it."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.named: str | None = None
        """The solver to try first."""
        self.reports: list[str] = []
        """What each solver said."""

    @property
    def scaling(self) -> Equilibration:
        found: Equilibration = self.program.cached("scaling", lambda: Equilibration(self.program))
        return found

    def _fresh(self) -> tuple[Scaling, Array]:
        centre = self.scaling.centre(self.program.clipped(np.zeros(len(self.program.c))))
        return replace(self.scaling.around(centre), program=self.program), centre

    @cached_property
    def plain_units(self) -> Scaling:
        return plain_units(self.program)

    @cached_property
    def first_scaling(self) -> tuple[Scaling, Array]:
        if is_ordinary_program(self.program):
            return self.plain_units, np.zeros(len(self.program.c))
        return self._fresh()

    def candidates(self, accuracy: float) -> Candidates:
        program, (units, centre) = self.program, self.first_scaling
        tolerance, settled, failures = max(accuracy / _MARGIN, SOLVER_TOLERANCE), False, 0
        for number in range(PASSES):
            cones = expanded(units, centre, settled)
            if number % 3 == 2 and affords_qr(program) and cones.b.size:
                cones.orthogonalise(OrthogonalEquations(units.matrix))
            first = self.named if number < 2 else None
            kinds = by_preference(cones, first, program.deadline, cones.P)
            if Highs.accepts(cones.cones) and not cones.P.nnz:
                kinds.insert(1, Highs)
            kind = kinds[max(failures, number // 3) % len(kinds)]
            memo = program.memo if units is self.plain_units else FORGETFUL
            adapter = kind(cones, tolerance, True, options_for(kind.name, self.named), memo)
            answer = attempt(adapter, cones.P, cones.c, cones.b, program.deadline)
            self.reports.append(f"{kind.name}: {answer.status}")
            tolerance, units = max(tolerance / _MARGIN, SOLVER_TOLERANCE), cones.units
            if (found := candidate_of(cones, answer)) is not None:
                yield found
            if found is not None and found.claim == UNBOUNDED:
                if (far := _blocked_at(units, centre, found.point)) is not None:
                    units, centre = _zoomed(units, largest((far - centre) / units.columns)), far
                    continue
            elif found is not None and found.claim == SOLVED:
                move = cones.move(answer.xi)
                if number or answer.status == SOLVED:
                    noise = RESTING * max(largest(move / units.columns), 1.0) * units.rows
                    centre, settled = centre + move, True
                    units = replace(self.scaling.around(centre, noise), program=program)
                    failures += answer.status != SOLVED
                    continue
            # Nothing to go on: start afresh, in units that are by turns larger and smaller.
            failures += number > 0 or not is_ordinary_program(program)
            (units, centre), settled = self._fresh(), False
            units = _zoomed(units, _ZOOM ** ((failures + 1) // 2 * (-1) ** (failures + 1)))
        return f"{PASSES} solves were not enough ({'; '.join(self.reports)})"


def candidate_of(cones: Expanded, answer: Answer) -> Candidate | None:
    """In the program's own terms. A solver that has stopped short may still have a point."""
    units, centre = cones.units, cones.centre
    if answer.status == INFEASIBLE and len(answer.y):
        return Candidate(INFEASIBLE, units, centre, cones.multipliers(None, answer.y))
    if not (len(answer.xi) and np.isfinite(move := cones.move(answer.xi)).all()):
        return None
    if answer.status == UNBOUNDED:
        return Candidate(UNBOUNDED, units, move, np.zeros(len(units.rows)))
    if len(answer.y) != len(cones.b):
        return None
    return Candidate(SOLVED, units, centre + move, cones.multipliers(answer.xi, answer.y))


def _zoomed(units: Scaling, factor: float) -> Scaling:
    """The arguments of exponentials have no unit to change."""
    unitless = units.program.marks(lambda term: term.function.degree is None)
    return Scaling(
        units.program, units.columns * factor, np.where(unitless, 1.0, units.rows * factor)
    )


def _blocked_at(units: Scaling, centre: Array, direction: Array) -> Array | None:
    """Where a direction meets a constraint that was too far away for the solver to see."""
    program = units.program
    v, rates = program.image(centre), program.A @ direction
    blocks = program.marks(lambda term: term.is_linear_constraint) & (v < -_ZOOM * units.rows)
    blocks &= rates > RESTING * largest(direction / units.columns) * units.rows
    return centre + direction * (-v[blocks] / rates[blocks]).min() if blocks.any() else None
