"""Adaptive Method C that starts afresh whenever its momentum stops paying (O'Donoghue and Candès,
Adaptive restart for accelerated gradient schemes, 2015).
"""

from collections.abc import Iterator

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.curvature import CurvatureSearch, StepCollapsed
from cvxunify.methods.gradient import FastGradient
from cvxunify.methods.psi import md
from cvxunify.methods.setting import Centre, Setting
from cvxunify.methods.step import Models, Step, before_start
from cvxunify.solvers.callbacks import Callbacks
from cvxunify.solvers.polish import Polisher

_HEAVIEST = 1e250  # an S_k that the next steps could overflow
_METHOD = FastGradient()


class Restarted:
    """An endless run. Its owner may call `restart` between two steps."""

    def __init__(self, setting: Setting, start: Array, L: float | None = None) -> None:
        self.setting, self.polisher = setting, Polisher(setting)
        self.models, self.search = Models(setting), CurvatureSearch(setting, L, saves=True)
        self.previous = self.step = before_start(setting, setting.centre, 1.0, start)
        self.length = self.steps_taken = 0

    def advance(self) -> Step:
        if not self.steps_taken:
            self.search.guess(self.step, self.models(self.step.z).linearised().slope)
        previous = self.step
        try:
            self.step = _METHOD.adapt(previous, md, 1.0, self.models, self.search)
        except StepCollapsed:
            self.search.L = 1 / (previous.step_size or 1.0)
            if not (self.length and self.restart(previous.x_hat)):
                raise
            return self.advance()  # z had left the domain, and x̂ has not
        self.previous = previous
        self.length += 1
        self.steps_taken += 1
        return self.step

    def steps(self, monitor: Callbacks | None) -> Iterator[Step]:
        """Restarts itself; with a monitor, also from the points that Newton steps find."""
        while True:
            yield self.advance()
            polished = None
            if monitor is not None and self.steps_taken % 4 == 0:
                self.polisher.earn(4)
                polished = self.polisher.better_point(self.step)
            if monitor is not None and polished is not None:
                monitor.incumbent.offer(polished, self.setting)
                monitor.check_soon()
                self.restart(polished)
            elif self.length > 2 and self._momentum_is_spent():
                self.restart(self.better_point())

    def restart(self, lifted: Array) -> bool:
        """False if d has no gradient there."""
        step, setting = self.step, self.setting
        if lifted is step.z:
            centre = Centre(step.psi.z, step.psi.mirror, step.psi.mirror)
        else:
            centre = setting.centred_at(lifted[: setting.objective.size])
        if not (setting.geometry.is_quadratic or np.isfinite(centre.mirror).all()):
            return False
        self.step, self.length = before_start(setting, centre, 1.0, lifted), 0
        return True

    def _momentum_is_spent(self) -> bool:
        """The gradient mapping points against the way that x̂ is going, or the run is old."""
        before, step = self.previous.psi, self.step
        if self.length > 20 and self.length % 3:  # in a long run, a step or two make no difference
            return False
        heading = step.psi.z - step.x_hat[: len(before.z)]
        if (before.mirror - step.psi.mirror).dot(heading) > 0:
            return True
        return self.length > max(20, self.steps_taken // 2) or step.total_weight > _HEAVIEST

    def better_point(self) -> Array:
        step = self.step
        if self.setting.objective.steep and not self.search.has_gradient(step.z, step.x):
            return step.x_hat
        return min((step.z, step.x_hat), key=self.setting.total_value)
