"""What a route proposes for a whole program."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from cvxunify.arrays import Array
from cvxunify.proof.certificates import Certificate
from cvxunify.proof.program import Program
from cvxunify.solvers.equilibration import Units
from cvxunify.solvers.incumbent import Priced

SOLVED, INFEASIBLE, UNBOUNDED = "solved", "infeasible", "unbounded"


class Proposal(NamedTuple):
    claim: str
    """It decides only which certificate is looked for."""
    units: Units
    point: Array
    """Or a direction, if the claim is "unbounded"."""
    multipliers: Array
    route: str = "conic"
    final: bool = True
    """False if its route can improve on it more cheaply than Newton steps would."""


class Posed(Protocol):
    """A program, and what its declaration knows about it."""

    program: Program

    def proposals(self, accuracy: float) -> Iterator[Proposal]: ...

    def pricing(self, certificate: Certificate) -> Priced: ...

    def contains(self, x: Array) -> bool: ...

    def with_program(self, program: Program) -> Posed: ...

    def constraints_alone(self) -> Posed:
        """Q and the domain of the objective, with nothing to minimise. It may be this one."""
