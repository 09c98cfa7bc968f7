"""When to try Newton steps between first-order steps."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from cvxunify.arrays import HUGE, Array
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step
from cvxunify.solvers.costs import Costs
from cvxunify.solvers.newton import MAX_FREE_ENTRIES, Face, face_at, factorised_step
from cvxunify.solvers.newton_cg import has_hessian_map, inexact_step

_SETTLED = 1e-4  # of the first gain: Newton's method squares it, so the next would be nothing
_NO_GAIN, _NO_RISE = 1e-13, 1e-14  # changes in the value that rounding explains
_LEAST_DAMPING = 1e-4  # on a unit diagonal; a tenth of it does no more than none
_MAX_NEWTON_STEPS = 100
# With this many free entries for each row of data, the Hessian is all but singular, and a step
# without this damping overshoots most bounds.
_CROWDED, _DAMPING_IF_CROWDED = 0.7, 1e-2
_FORCING = 0.03  # of the residual: about as far as a quadratic model of a curved loss holds
_FEWEST_PRODUCTS = 20  # what conjugate gradients take on a well conditioned face
_OVERRUN = 6  # times the products expected, which bounds the wait for the next step
_MORE_AFTER_FAILURE = 1.5  # times the products that were too few, so that failures stay rare


class _Move(NamedTuple):
    end: Array
    exact: bool = False
    """Whether it is sure to be the optimum of the face."""
    gave_up: bool = False


class Polisher:
    """Spends on Newton steps about as much as on first-order steps, and less while they fail."""

    def __init__(self, setting: Setting) -> None:
        self.setting, objective = setting, setting.objective
        self.enabled = objective.has_hessian and setting.free_metric and setting.closed is not None
        self.costs, self.savings, self.thrift = Costs(objective), 0.0, 1.0
        self.solved = False
        """Whether the latest attempt ended at the optimum of its face, or as near as was asked."""
        self.demand: float | None = None
        self.products_expected = np.inf
        """Of a step by conjugate gradients."""

    def aim(self, demand: float, earlier: "Polisher | None") -> None:
        """Be content with a residual that is this share of an attempt's first, or that a proof
        can bear, which allows conjugate gradients. `earlier` has seen a similar problem."""
        self.demand = demand
        if has_hessian_map(self.setting.objective):
            self.products_expected = earlier.products_expected if earlier else _FEWEST_PRODUCTS

    def earn(self, steps: float) -> None:
        self.savings += steps * self.costs.step

    def _products_allowed(self, free: int) -> int:
        """No more than a factorised step would cost, and none if those are too few."""
        even = self.costs.factorised(free) / self.costs.product(free)
        expected = self.products_expected
        return int(min(even, _OVERRUN * expected)) if even >= expected else 0

    def _price(self, free: int) -> float:
        """What has to be saved before an attempt."""
        if self._products_allowed(free):
            return self.products_expected * self.costs.product(free)
        return self.costs.factorised(free) if free <= MAX_FREE_ENTRIES else np.inf

    def _free_entries(self, step: Step) -> int:
        free, closed = int(np.count_nonzero(step.psi.z)), self.setting.closed
        if closed is None or not closed.is_boxed:
            return free
        local = closed.local_form(step.psi.z, step.model.slope)
        return free if local is None else min(free, int((local.lower < local.upper).sum()))

    def better_point(self, step: Step) -> Array | None:
        """A lifted point that beats both z_k and x̂_k, if one is affordable and found."""
        setting, self.solved = self.setting, False
        if not self.enabled or self.savings < 300 * self.thrift:
            return None
        free = self._free_entries(step)
        if self.savings < self.thrift * self._price(free):
            return None
        value = setting.total_value(step.z)
        to_beat = min(value, setting.total_value(step.x_hat))
        crowded = self.demand is not None and free > _CROWDED * self.costs.rows
        damping = _DAMPING_IF_CROWDED if crowded and not self._products_allowed(free) else 0.0
        point, value = self._attempt(step.z, value, to_beat, damping)
        if value < to_beat:  # what paid off is not held against the next attempt
            self.savings, self.thrift = max(self.savings, 0.0), max(self.thrift / 2, 0.25)
            return point
        self.thrift *= 2
        return None

    def _attempt(
        self, point: Array, value: float, to_beat: float, damping: float
    ) -> tuple[Array, float]:
        objective, closed = self.setting.objective, self.setting.closed
        assert closed is not None
        first_gain, enough = 0.0, None
        for _ in range(_MAX_NEWTON_STEPS):
            move = None
            if face := face_at(objective, closed, point, objective.model(point).slope):
                enough = self._enough(face, value) if enough is None else enough
                if face.residual < enough:
                    self.solved = True
                    break
                move = self._move(face, enough, damping)
            if move is None:
                self.thrift *= 8
                break
            point, lower, length = self._line_search(point, value, move.end)
            gain, value = value - lower, lower
            if move.gave_up:
                break
            first_gain = first_gain or gain
            settled = gain <= _NO_GAIN * abs(value)
            if not enough:  # no residual will say when to stop
                settled = move.exact or gain <= _SETTLED * first_gain + _NO_GAIN * abs(value)
            self.solved = length == 1 and settled and not damping
            stalled = not gain and (length == 1) != bool(damping)
            if self.solved or stalled or (self.savings < 0 and (length < 1 or value > to_beat)):
                break
            # Few rows of a piecewise quadratic may be curved here, which leaves it singular.
            eased = damping / 10 * (damping > _LEAST_DAMPING / 10)
            damping = max(10 * damping, _LEAST_DAMPING) if length < 0.01 else eased
        return point, value

    def _enough(self, face: Face, value: float) -> float:
        """A bound loses about the residual times ‖x‖₁, and half of the accuracy may go to that."""
        if self.demand is None or face.residual == np.inf:
            return 0.0
        objective = self.setting.objective
        length = float(np.abs(face.lifted[: objective.size]).sum()) or np.inf
        provable = self.setting.accuracy(value + objective.offset) / length / 2
        return max(provable, self.demand * face.residual)

    def _move(self, face: Face, enough: float, damping: float) -> _Move | None:
        objective, free = self.setting.objective, len(face.free)
        if enough and not damping and (most := self._products_allowed(free)):
            target = max(enough / 2, 0.0 if objective.is_quadratic else _FORCING * face.residual)
            rough = inexact_step(objective, face, target, most)
            if rough.arrived:
                self.savings -= rough.products * self.costs.product(free)
            else:  # the face is ill conditioned, so the savings are kept for a stronger step
                self.products_expected = _MORE_AFTER_FAILURE * most
            return _Move(rough.point, gave_up=not rough.arrived)
        if (found := factorised_step(objective, face, damping)) is None:
            return None
        self.savings -= self.costs.factorised(free, found.factorisations, found.fixings)
        unhindered = found.factorisations == 1 and not found.fixings
        return _Move(found.point, exact=objective.is_quadratic and unhindered)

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
