"""What proposals are refined for: a subproblem's minimum, any point of Q, or a solve's record."""

import numpy as np

from cvxunify.arrays import Array
from cvxunify.proof.certificates import Certificate
from cvxunify.proof.tolerance import AT_REST, NEAR_ENOUGH
from cvxunify.solvers.equilibration import Units
from cvxunify.solvers.incumbent import Record
from cvxunify.solvers.proposals import Posed

_AIM = 0.5  # of the tolerance, for a bound, which leaves the rest for the charge on a violation


class Goal:
    """A minimum to a relative accuracy, with the program's own value for f."""

    def __init__(self, posed: Posed, accuracy: float) -> None:
        self.posed, self.accuracy = posed, accuracy
        self.point: Array | None = None
        self.value, self.certificate = np.inf, Certificate(-np.inf, np.zeros(0), np.inf)
        self._scale = 0.0

    def offer(self, point: Array, units: Units) -> bool:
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

    def rests_on_floor(self, units: Units) -> bool:
        """Whether the value is all but that below which f cannot go anywhere."""
        return False

    def is_near(self) -> bool:
        return self.certificate.bound >= self.value - NEAR_ENOUGH * self._scale


class AnyPoint(Goal):
    def enough(self) -> float:
        return np.inf if self.point is None else -np.inf


class ForRecord(Goal):
    def __init__(self, posed: Posed, record: Record) -> None:
        super().__init__(posed, record.asked.relative)
        self.record, self._shift = record, posed.program.constant - record.offset

    def offer(self, point: Array, units: Units) -> bool:
        return self.record.consider(point[self.posed.program.columns], centred=True)

    def prove(self, certificate: Certificate) -> None:
        self.record.prove(certificate.bound + self._shift, None, self.posed.pricing(certificate))

    def enough(self) -> float:
        record = self.record
        room = max(record.asked.relative * abs(record.value + record.offset), record.absolute)
        return record.value - _AIM * room - self._shift if record.value < np.inf else np.inf

    def rests_on_floor(self, units: Units) -> bool:
        return self.record.evidence is None and self.record.gap <= NEAR_ENOUGH * units.objective

    def is_met(self, last: bool = False) -> bool:
        return self.record.is_optimal(AT_REST) if last else self.record.is_optimal(hurried=False)
