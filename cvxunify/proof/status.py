"""How a solve has ended."""

from enum import StrEnum


class Status(StrEnum):
    """Each member is also the string of its name, so `result.status == "optimal"` holds.

    The first four are claims, which only `proof.verdict` makes. The others say why a run ended
    without one.
    """

    OPTIMAL = "optimal"
    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"

    def __repr__(self) -> str:
        return repr(self.value)
