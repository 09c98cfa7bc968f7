"""What a route proposes for a whole program."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple, Protocol, TypeAlias

from cvxunify.arrays import Array
from cvxunify.proof.program import Program
from cvxunify.proof.statement import ConstraintDuals
from cvxunify.solvers.equilibration import Scaling

SOLVED, INFEASIBLE, UNBOUNDED = "solved", "infeasible", "unbounded"
"""A solver's word, which decides only which certificate is looked for."""

CONIC = "conic"

Log: TypeAlias = Callable[[str, str], None]
"""Takes the name of an attempt, and what came of it."""


def silent(attempt: str, outcome: str) -> None:
    return None


class Candidate(NamedTuple):
    claim: str
    units: Scaling
    point: Array
    """Or a direction, if the claim is "unbounded"."""
    multipliers: Array
    route: str = CONIC
    final: bool = True
    """False if its route can improve on it more cheaply than Newton steps would."""


Candidates: TypeAlias = Generator[Candidate, None, str]
"""A route's, and then the reason why it gives way."""


class Posed(Protocol):
    """A program, and what its declaration knows about it."""

    program: Program
    constant: float
    """The program's, without the statement's offset."""
    log: Log

    def candidates(self, accuracy: float) -> Iterator[Candidate]: ...

    def constraint_duals(self, multipliers: Array) -> list[ConstraintDuals]: ...

    def contains(self, x: Array) -> bool: ...

    def with_program(self, program: Program) -> Posed: ...

    def constraints_alone(self) -> Posed:
        """Q and the domain of the objective, with nothing to minimise. It may be this one."""
