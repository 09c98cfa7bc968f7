"""The best point and the best bound so far, and whether they meet the tolerance."""

from dataclasses import dataclass

import numpy as np

from cvxunify.arrays import Array, probe
from cvxunify.errors import ModelError
from cvxunify.methods.objective import Duals, Model
from cvxunify.methods.setting import Setting

# How far back towards the start the default abs_tol looks, as a share of tol: while a run is still
# making progress, and once it has come to rest.
WHILE_MOVING, AT_REST = 1e-5, 1e-3


@dataclass(frozen=True)
class Tolerance:
    relative: float
    absolute: float | None
    radius: float | None = None
    """The user's bound on the distance from the start to an optimum."""


class Record:
    """Values exclude the objective's offset."""

    def __init__(self, setting: Setting, tolerance: Tolerance) -> None:
        self.setting, self.asked, self.offset = setting, tolerance, setting.objective.offset
        self.start = setting.objective.lift(setting.centre.x)
        self.value, self.bound = np.inf, -np.inf
        self.duals: Duals | None = None
        self._slope_unit = self._simple_unit = self.unit = 0.0
        """The size of the terms that cancel in f, for problems whose values are all near 0."""
        self.averaged = False
        """Whether the best point is an average, and so has no exact zeros."""
        self._best = self.start, setting
        self.start_value = self.offer(self.start, setting)

    @property
    def point(self) -> Array:
        """The best point, lifted."""
        lifted, setting = self._best
        return setting.whole(lifted, self.setting.objective.size)

    @property
    def gap(self) -> float:
        return self.value - self.bound

    @property
    def span(self) -> float:
        """No smaller than any value that the run has a reason to care about."""
        if self.start_value == np.inf > self.value:
            self.start_value = self.value  # a start on the edge of dom Ψ has no scale to offer
        return abs(self.start_value - self.value) + abs(self.value) + abs(self.offset) + self.unit

    def offer(
        self, lifted: Array, setting: Setting, known: float | None = None, averaged: bool = False
    ) -> float:
        """Consider a point of Q, with the objective's value there if that is known."""
        value = self.evaluate(lifted, setting, known)
        # Of two that are equal up to rounding, the later one is nearer to the optimum.
        if value < np.inf and value - 2 * setting.objective.precision * abs(value) <= self.value:
            self.value, self._best, self.averaged = value, (lifted, setting), averaged
        return value

    def evaluate(self, lifted: Array, setting: Setting, known: float | None = None) -> float:
        objective = setting.objective
        if objective.approximate:
            known = objective.upper_value(lifted)
        elif known is None:
            known = objective.value(lifted)
        return known + setting.solver.simple_value(lifted[: objective.size])

    def measure_unit(self, model: Model, anew: bool) -> None:
        """How much f would change if each entry of x moved by a share of its own size."""
        y = model.y
        if anew and self.bound + self.offset <= 0 <= self.value + self.offset + 1e-9 * self.span:
            self._simple_unit = self._simple_change(y, 1.0)
        # The least that has been seen, since a wild test point would make it far too large.
        found = float(np.abs(model.slope).dot(np.abs(y)))
        self._slope_unit = min(filter(None, (found, self._slope_unit)), default=0.0)
        self.unit = min(filter(None, (found + self._simple_unit, self.unit)), default=0.0)

    def prove(self, bound: float | None, duals: Duals | None = None) -> None:
        if bound is not None and bound > self.bound:
            self.bound, self.duals = bound, duals

    def tolerance(self, look_back: float = WHILE_MOVING) -> float:
        asked = self.asked
        relative = asked.relative * abs(self.value + self.offset)
        if asked.absolute is not None:
            return max(relative, asked.absolute)
        if self.bound + self.offset > relative or not asked.relative:
            return relative  # the optimum is known not to be 0
        # The same where f has a kink; where it is flat, this allows for a conic solver's error.
        stretch = 1.0 if self.setting.closed else 1e3
        absolute = self._rise(stretch * max(asked.relative * look_back, 1e-14)) / stretch
        return max(relative, absolute) if self.value + self.offset >= -absolute else relative

    def _rise(self, share: float) -> float:
        """How much f changes a little way from the best point: its own local scale."""
        point = self.point
        rise = abs(self.evaluate(point + share * (self.start - point), self.setting) - self.value)
        rise += share * (abs(self.value) + abs(self.offset) + self._slope_unit)
        rise += self._simple_change(point[: self.setting.objective.size], share)
        return rise if rise < np.inf else 0.0

    def _simple_change(self, x: Array, share: float) -> float:
        moved, solver = x * (1 + share * (probe(len(x)) - 1)), self.setting.solver
        change = abs(solver.simple_value(moved) - solver.simple_value(x))
        return change if change < np.inf else 0.0

    def is_optimal(self, look_back: float = WHILE_MOVING) -> bool:
        gap, span = self.gap, self.span
        ceiling = max(self.asked.relative * span * 2, self.asked.absolute or 0.0)
        if not gap <= ceiling < np.inf:
            return False  # spares the evaluation behind the default abs_tol
        tolerance = self.tolerance(look_back)
        if -gap > max(tolerance, 1e-6 * span):
            if self.asked.radius is not None or self.setting.rests_on_users_word:
                raise ModelError(
                    f"A lower model lies above f, by {-gap:.3g}. Check that each Oracle returns "
                    "the gradient of a convex function, that each LowerModel stays below its f, "
                    "and that no declared mu is too large, nor any radius too small."
                )
            # A conic solver cannot follow a logarithm down for ever; the run has outrun its bound.
            self.bound, self.duals = -np.inf, None
            return False
        return gap <= tolerance
