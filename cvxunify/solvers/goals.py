"""What candidates are refined for: a subproblem's minimum, any point of Q, or a solve's verdict."""

from functools import cache, partial

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.proof.certificates import Certificate
from cvxunify.proof.statement import Multipliers, Stage
from cvxunify.proof.tolerance import BACKWARD_ERROR, NEAR_ENOUGH, OF_ITS_CONSTANT
from cvxunify.solvers.equilibration import Scaling
from cvxunify.solvers.incumbent import Bound, Incumbent
from cvxunify.solvers.proposals import Posed

_AIM = 0.5  # of the tolerance, for a bound, which leaves the rest for the charge on a violation


class Goal:
    """A minimum to a relative accuracy, with the program's own value for f."""

    def __init__(self, posed: Posed, accuracy: float) -> None:
        self.posed, self.accuracy = posed, accuracy
        self.point: Array | None = None
        self.value, self.certificate = np.inf, Certificate(-np.inf, np.zeros(0), np.inf)
        self._scale = 0.0

    def offer(self, point: Array, units: Scaling) -> bool:
        program = self.posed.program
        value = program.value(point)
        inside = value < np.inf and self.posed.contains(point[program.columns])
        # Later points are nearer, and an earlier one may owe its value to what it misses.
        if inside and value <= self.value + self.accuracy * self._scale:
            self.point, self.value, self._scale = point, value, units.objective + abs(value)
        return inside

    def prove(self, certificate: Certificate) -> None:
        self.certificate = max(self.certificate, certificate, key=lambda each: each.bound)

    def enough(self) -> float:
        """A bound that would meet the goal."""
        return self.value - self.accuracy * self._scale

    def is_met(self, last: bool = False) -> bool:
        return self.certificate.bound >= self.enough()

    def rests_on_floor(self, units: Scaling) -> bool:
        """Whether the value is all but that below which f cannot go anywhere."""
        return False

    def is_near(self) -> bool:
        return self.certificate.bound >= self.value - NEAR_ENOUGH * self._scale


class AnyPoint(Goal):
    def offer(self, point: Array, units: Scaling) -> bool:
        """A solver may answer contradictory rows with a point whose rounding swallows them."""
        program = self.posed.program
        swallowed = largest(program.sizes(point)) * BACKWARD_ERROR / OF_ITS_CONSTANT
        return not 0 < largest(program.b) < swallowed and super().offer(point, units)

    def enough(self) -> float:
        return np.inf if self.point is None else -np.inf


class ForVerdict(Goal):
    """For the statement's whole program."""

    def __init__(self, posed: Posed, incumbent: Incumbent) -> None:
        super().__init__(posed, incumbent.asked.relative)
        self.incumbent, self._constant = incumbent, posed.constant

    def offer(self, point: Array, units: Scaling) -> bool:
        return self.incumbent.consider(point[self.posed.program.columns], centred=True)

    def prove(self, certificate: Certificate) -> None:
        rows, bound = certificate.multipliers, certificate.bound + self._constant
        duals = cache(partial(self.posed.constraint_duals, rows))
        self.incumbent.raise_bound(Bound(bound, Multipliers(rows), None, duals))

    def enough(self) -> float:
        best = self.incumbent
        room = max(best.asked.relative * abs(best.value + best.offset), best.absolute)
        return best.value - _AIM * room - self._constant if best.has_point else np.inf

    def rests_on_floor(self, units: Scaling) -> bool:
        best = self.incumbent
        return best.bound <= best.statement.infimum and best.gap <= NEAR_ENOUGH * units.objective

    def is_met(self, last: bool = False) -> bool:
        best, stage = self.incumbent, Stage.STALLED if last else Stage.MOVING
        return best.looks_optimal(stage, hurried=False) and best.conclude(stage, only_proven=True)
