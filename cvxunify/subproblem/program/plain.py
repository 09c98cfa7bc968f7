"""The plain thing: one solve by a compiled solver, in the user's own units."""

from dataclasses import replace
from functools import cached_property
from time import perf_counter

import numpy as np

from cvxunify.arrays import SOLVER_TOLERANCE, largest
from cvxunify.linalg.costs import ENTRY, FLOP
from cvxunify.proof.program import Program
from cvxunify.solvers.equilibration import is_ordinary_program, plain_units
from cvxunify.solvers.proposals import SOLVED, Candidates
from cvxunify.subproblem.conic.checked_solve import attempt
from cvxunify.subproblem.conic.memory import free_memory
from cvxunify.subproblem.conic.solvers import Clarabel, Highs
from cvxunify.subproblem.program.cone_builder import Expanded, expanded
from cvxunify.subproblem.program.passes import candidate_of

_STEPS, _PER_ENTRY = 18, 50 * ENTRY  # of Clarabel, and its seconds in each for an entry of a factor
_GAIN = 8.0
_SMALL, _SPARSE = 30_000, 10  # coefficients, and as many in a row or column on average
_WIDEST = 1e9  # data further from 1 are beyond a solver's own scaling
_TOLERANCE = 1e-9
_ALWAYS_THERE = 5e7  # bytes


def is_within_reach(program: Program) -> bool:
    A = program.A
    tops = largest(A.data), largest(program.b), largest(program.c)
    return all(1 / _WIDEST < top < _WIDEST for top in tops if top) and bool(A.nnz)


class PlainSolve:
    """By Clarabel; but first by the simplex method, for a small sparse linear program."""

    def __init__(self, program: Program, accuracy: float) -> None:
        self.program, self.entries = program, program.A.nnz + len(program.b)
        self.tolerance = max(min(accuracy / 100, _TOLERANCE), SOLVER_TOLERANCE)
        self.least_seconds = 1e-3 + 2 * _STEPS * _PER_ENTRY * self.entries
        """If its factor has no fill."""

    @cached_property
    def cones(self) -> Expanded:
        return expanded(plain_units(self.program), np.zeros(len(self.program.c)), False)

    @property
    def by_simplex(self) -> bool:
        A = self.program.A
        is_small = A.nnz <= min(_SMALL, 1000 + _SPARSE * max(A.shape))
        return is_small and all(term.function.polyhedral for term in self.program.terms)

    @cached_property
    def _clarabel(self) -> Clarabel:
        return Clarabel(self.cones, self.tolerance, once=True, memo=self.program.memo)

    @cached_property
    def seconds(self) -> float:
        """By the fill of a symbolic factorisation."""
        cones = self.cones
        needed = 8 * len(cones.c) ** 2  # it allocates its factor as it counts it
        if needed > _ALWAYS_THERE and needed > free_memory():
            return np.inf
        left = self.program.deadline - perf_counter()
        fill = self._clarabel.factor_entries(cones.P, cones.c, cones.b, left)
        return float(_STEPS * (_PER_ENTRY * (cones.A.nnz + fill) + 2 * FLOP * fill**1.5))

    def takes_less_than(self, seconds: float) -> bool:
        """Ordering a large matrix takes long, above all one with long rows, so it has to promise
        a large gain."""
        A, gain = self.program.A, 1.0
        if self.entries > _SMALL:
            gain = _GAIN * max(2 * A.nnz / sum(A.shape) / _SPARSE, 1.0) ** 2
        return gain * self.least_seconds < seconds and self.seconds < seconds

    def candidates(self, accuracy: float, deadline: float) -> Candidates:
        cones, reports = self.cones, []
        simplex = [Highs(cones, once=True)] if self.by_simplex else []
        for adapter in (*simplex, self._clarabel):
            answer = attempt(adapter, cones.P, cones.c, cones.b, deadline)
            reports.append(f"{adapter.name}: {answer.status}")
            if (found := candidate_of(cones, answer)) is None:
                continue
            if found.claim != SOLVED:
                yield found
            elif answer.status == SOLVED:
                units = replace(found.units, is_fitting=is_ordinary_program(self.program))
                yield found._replace(units=units, final=units.is_fitting)
        return f"the user's own units have given no proof ({'; '.join(reports)})"
