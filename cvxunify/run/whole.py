"""What a run can ask of the problem as a whole, where all of f is made of expressions."""

from typing import NamedTuple, Protocol

from cvxunify.arrays import Array
from cvxunify.solvers.incumbent import Evidence

SEEMS_EMPTY = "a conic solver finds the problem infeasible, but no certificate of that holds"


class Outcome(NamedTuple):
    verdict: str | None
    bound: float
    """With the objective's offset."""
    evidence: Evidence
    point: Array | None
    route: str


class Whole(Protocol):
    @property
    def patience(self) -> float:
        """The steps that a run takes before it may turn to the whole, for a point or a bound."""

    def solve(self, steps: float, best: Array | None) -> Outcome | None:
        """None if it would cost more than that many of the run's steps, or cannot be done."""

    def from_point(self, x: Array, enough: float) -> Outcome | None:
        """The bound from the multipliers that x suggests, once they are corrected."""
