"""What a solve was asked for, and the thresholds that the statuses rest on."""

from dataclasses import dataclass

from cvxunify.arrays import EPS, Array

# A sum this small beside its own terms is rounding, and counts as 0. That is exact for data that
# differ from the user's by this fraction of each number.
BACKWARD_ERROR = 100 * EPS
ROUNDING = 4 * EPS  # of the terms of a bound; errors of either sign mostly cancel in a sum

FEASIBLE = 1e-8
"""The fraction of a row's own terms by which a point may miss it: what a solver reaches unaided."""
# Terms grow with the origin, and 1e-8 of a time stamp is minutes. So no tolerance is more than what
# moving each entry of x this far would explain, beside the rounding that no point can avoid.
LARGEST_MOVE, UNAVOIDABLE = 1e-6, 16 * EPS
OF_ITS_CONSTANT = 1e-2  # nor may a residual swallow its row's constant, as in t₂ − t₁ ≥ 3e-9
OF_A_START = 400 * EPS  # of its terms, beside Q's constants: time stamps in milliseconds pass
DUAL_FEASIBLE = 1e-11  # for a Saddle's u in U, whose residuals no multiplier pays for

# An optimum that may be 0 is met once the gap is what f changes by when each of its terms moves by
# this fraction. A run that still makes progress can get to within a few dozen roundings; one that
# has stalled may have been held up by a poorly conditioned solve.
ZERO_WHILE_MOVING, ZERO_WHEN_STALLED = 64 * EPS, 4096 * EPS
FAR_FROM_THE_DATA = 1e6  # a point this many times as large as Q or f asks for earns no more

# "converged" needs a proven gap within this many tolerances, or this fraction of the value.
NEAR, NEAR_ENOUGH = 10.0, 1e-6
SOLVER_ZERO = 1e-6  # or a value and a gap so small that a conic solver would call them 0

# A ray has to descend by this many times what its rounding could explain, and none of its entries
# may be within this many roundings of getting lost in a row that it has to hold.
RAY_MARGIN = 1e3
HIDDEN_BY_A_CURVE = 1e-9  # on the edge of a curved cone a miss is squared, and so stays unseen


@dataclass(frozen=True)
class Tolerance:
    relative: float
    absolute: float | None
    radius: float | None = None
    """The user's bound on the distance from the start to an optimum."""
    start: Array | None = None
    """The centre of that ball, and a point of Q towards which a black box may be probed."""

    @property
    def asks_for_an_end(self) -> bool:
        """With no tolerance at all, a run goes on to its limit."""
        return bool(self.relative or self.absolute)
