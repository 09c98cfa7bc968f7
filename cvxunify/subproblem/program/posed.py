"""A program together with the routes and conic solvers that can work on it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxunify.arrays import Array
from cvxunify.functions.spectral import Spectral
from cvxunify.proof.program import Program
from cvxunify.proof.statement import ConstraintDuals
from cvxunify.solvers.equilibration import Scaling, is_ordinary_program
from cvxunify.solvers.proposals import CONIC, Candidate, Log, silent
from cvxunify.subproblem.program.lowered import Lowered
from cvxunify.subproblem.program.passes import Passes
from cvxunify.subproblem.program.plain import PlainSolve, is_within_reach


class Posed:
    """What `Refinement` draws its candidates from."""

    openings: Callable[[Program], Iterable[tuple[str, Any]]] = staticmethod(lambda program: ())
    """What proposes first, by name, since it needs no equilibration."""
    routes: Callable[[], Iterable[tuple[str, Callable[[Scaling, Array], Any]]]] = staticmethod(
        tuple
    )
    """What proposes next, before the conic solvers do."""

    def __init__(
        self,
        lowered: Lowered,
        constraints: Callable[[], Lowered | None] = lambda: None,
        deadline: float = np.inf,
        log: Log = silent,
        offset: float = 0.0,
    ) -> None:
        """`constraints` gives Q and the objective's domain alone, unless that is all there is.
        Solvers see the `offset` too, since their accuracy is relative to the whole value."""
        self.lowered, self._constraints, self.log = lowered, constraints, log
        self.constant = lowered.program.constant
        self.program = replace(lowered.program, deadline=deadline, constant=self.constant + offset)
        self.passes = Passes(self.program)

    def with_program(self, program: Program) -> Posed:
        other = copy(self)
        other.program, other.passes = program, Passes(program)
        return other

    def candidates(self, accuracy: float) -> Iterator[Candidate]:
        if not self.program.is_explicit:
            return
        tried, deadline = set(), self.program.deadline
        for name, opening in self.openings(self.program):
            tried.add(name)
            self.log(name, (yield from opening.candidates(accuracy, deadline)))
        for name, route in self.routes():
            tried.add(name)
            proposer = route(*self.passes.first_scaling)
            self.log(name, (yield from proposer.candidates(accuracy, deadline)))
        if tried and CONIC not in tried and self._may_try_plain:
            plain = PlainSolve(self.program, accuracy)
            self.log(CONIC, (yield from plain.candidates(accuracy, deadline)))
        self.log(CONIC, (yield from self.passes.candidates(accuracy)))

    @property
    def _may_try_plain(self) -> bool:
        """Before the conic route equilibrates, which can lose what the user's units would find."""
        program = self.program
        has_matrix = any(isinstance(term.function, Spectral) for term in program.terms)
        return not (has_matrix or is_ordinary_program(program)) and is_within_reach(program)

    def report(self) -> str:
        return "; ".join(self.passes.reports) or "it is too large to write out"

    def constraint_duals(self, multipliers: Array) -> list[ConstraintDuals]:
        return self.lowered.constraint_duals(multipliers)

    def contains(self, x: Array) -> bool:
        return self.lowered.region.residuals(x) is not None

    @cached_property
    def _alone(self) -> Posed:
        if (lowered := self._constraints()) is None:
            return self
        alone = Posed(lowered, deadline=self.program.deadline)
        alone.openings = self.openings
        return alone

    def constraints_alone(self) -> Posed:
        return self._alone
