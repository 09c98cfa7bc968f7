"""What a solve was asked for, and the thresholds that the statuses rest on."""

from dataclasses import dataclass

from cvxunify.arrays import EPS

FEASIBLE = 1e-8
"""The share of a row's own terms by which a point may miss it: what a solver reaches unaided."""

# An optimum that may be 0 is met once the gap is what f changes by when each of its terms moves by
# this share. A run that still makes progress can get to within a few dozen roundings; one that has
# come to rest may have been held up by a poorly conditioned solve.
WHILE_MOVING, AT_REST = 64 * EPS, 4096 * EPS

# "converged" needs a proven gap within this many tolerances, or this share of the value.
NEAR, NEAR_ENOUGH = 10.0, 1e-6


@dataclass(frozen=True)
class Tolerance:
    relative: float
    absolute: float | None
    radius: float | None = None
    """The user's bound on the distance from the start to an optimum."""

    @property
    def asks_for_an_end(self) -> bool:
        """With no tolerance at all, a run goes on to its limit."""
        return bool(self.relative or self.absolute)
