"""When to try Newton steps between first-order steps."""

import numpy as np
from scipy.optimize import minimize_scalar

from cvxunify.arrays import HUGE, Array
from cvxunify.auto.newton import MAX_FREE_ENTRIES, newton_step
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step

_SETTLED = 1e-4  # of the first gain: Newton's method squares it, so the next would be nothing
_NO_GAIN, _NO_RISE = 1e-13, 1e-14  # changes in the value that rounding explains
_LEAST_DAMPING = 1e-4  # on a unit diagonal; a tenth of it does no more than none
_MAX_NEWTON_STEPS = 100


class Polisher:
    """Spends on Newton steps about as much as on first-order steps, and less while they fail.

    Costs are estimated from sizes, in microseconds, so that runs do not depend on a clock.
    """

    def __init__(self, setting: Setting) -> None:
        self.setting, objective = setting, setting.objective
        self.enabled = objective.has_hessian and setting.free_metric and setting.closed is not None
        self.step_cost = 50 + 5e-4 * objective.work + 0.02 * objective.lifted_size
        self.savings, self.thrift = 0.0, 1.0
        self.solved = False
        """Whether the latest attempt ended at the optimum of its face."""

    def earn(self, steps: float) -> None:
        self.savings += steps * self.step_cost

    def _cost(self, free: int, factorisations: int, pins: int) -> float:
        objective = self.setting.objective
        entries, rows = objective.column_cost * free, max(objective.lifted_size - objective.size, 1)
        sparse = objective.column_cost < rows / 4
        hessian = entries * (0.04 + 5e-3 * entries / rows if sparse else 3e-3 + 2e-5 * free)
        solves = factorisations * (40 + 5e-3 * free**2 + 1e-5 * free**3) + pins * (
            25 + 5e-4 * free**2
        )
        return 200 + 1.5 * self.step_cost + hessian + solves

    def _free_entries(self, step: Step) -> int:
        free, closed = int(np.count_nonzero(step.psi.z)), self.setting.closed
        local = (
            closed.local_form(step.psi.z, step.model.slope) if closed and closed.is_boxed else None
        )
        return free if local is None else min(free, int((local.lower < local.upper).sum()))

    def better_point(self, step: Step) -> Array | None:
        """A lifted point that beats both z_k and x̂_k, if one is affordable and found."""
        setting, objective, self.solved = self.setting, self.setting.objective, False
        if not self.enabled or setting.closed is None or self.savings < 300 * self.thrift:
            return None
        free = self._free_entries(step)
        if free > MAX_FREE_ENTRIES or self.savings < self.thrift * self._cost(free, 2, 0):
            return None
        point, value = step.z, setting.total_value(step.z)
        to_beat, first_gain, damping = min(value, setting.total_value(step.x_hat)), 0.0, 0.0
        for _ in range(_MAX_NEWTON_STEPS):
            found = newton_step(
                objective, setting.closed, point, objective.model(point).slope, damping
            )
            if found is None:
                self.thrift *= 8
                break
            self.savings -= self._cost(len(found.free), found.factorisations, found.pins)
            point, lower, length = self._line_search(point, value, found.point)
            gain, value = value - lower, lower
            first_gain = first_gain or gain
            exact = objective.is_quadratic and found.factorisations == 1 and not found.pins
            settled = exact or gain <= _SETTLED * first_gain + _NO_GAIN * abs(value)
            self.solved = length == 1 and settled and not damping
            stalled = not gain and (length == 1) != bool(damping)
            if self.solved or stalled or (self.savings < 0 and (length < 1 or value > to_beat)):
                break
            # Few rows of a piecewise quadratic may be curved here, which leaves it singular.
            eased = damping / 10 * (damping > _LEAST_DAMPING / 10)
            damping = max(10 * damping, _LEAST_DAMPING) if length < 0.01 else eased
        if value < to_beat:  # what paid off is not held against the next attempt
            self.savings, self.thrift = max(self.savings, 0.0), max(self.thrift / 2, 0.25)
            return point
        self.thrift *= 2
        return None

    def _line_search(self, start: Array, value: float, end: Array) -> tuple[Array, float, float]:
        """Both ends are lifted and in Q, so the points between cost no product."""
        at_end = self.setting.total_value(end)
        if at_end <= value + _NO_RISE * abs(value):
            return end, min(at_end, value), 1.0

        def along(exponent: float) -> float:
            point = (1 - 10**exponent) * start + 10**exponent * end
            return min(self.setting.total_value(point), HUGE)

        top = next((e for e in range(-1, -13, -1) if along(e) < value), None)
        if top is None:
            return start, value, 0.0
        best = minimize_scalar(along, bounds=(top - 1, top + 1), options={"xatol": 0.01})
        length = 10 ** min(float(best.x), top, key=along)
        point = (1 - length) * start + length * end
        return point, self.setting.total_value(point), length
