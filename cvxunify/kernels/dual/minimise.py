"""Runs on the dual until the gap is small: first-order steps open, and Newton's method finishes."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from math import log
from time import perf_counter
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import TINY, Array
from cvxunify.errors import OutOfTime
from cvxunify.kernels.dual.ascent import Ascent
from cvxunify.kernels.dual.newton import Newton
from cvxunify.kernels.dual.problem import Dual, Gap, Point
from cvxunify.kernels.mirror_map import Stalled

# A step is exact at a gap of this fraction of its terms, and a violation of this fraction of each
# row's. A small one, where that takes next to no time, tries for `_FINER` times less.
EXACT_GAP, _EXACT_VIOLATION, _FINER = 1e-8, 1e-10, 1e-6
# Of what an inexact step may leave. Aiming inside a constraint, by a margin or on the central path,
# loses all of that gap, whereas elsewhere the gap overstates the loss.
_MARGIN, _INSIDE = 0.05, 1e-3
_NEARLY_EXACT = 1e4  # tolerances
# Newton's first proximal step, over a first-order one: from afar, and from the central path.
_FIRST_STAGE, _LONG_STEP = 30.0, 3e5
_NOISE = 10.0  # tolerances, which will do if Newton steps no longer gain
_CHEAP = 10  # first-order steps
_TINY, _SMALL = 200, 1000  # rows and columns
_UNITS_OF_ROUNDING = 30
_AT_ROUNDING = 3  # measurements in a row with no gain, which end such a try
# First-order steps slow down, so they take more than their rate foretells; the more so if the last
# subproblem needed Newton's method.
_CAUTION = {False: 1.5, True: 3.0}
_MOST_NEWTON_STEPS = 100
# The barrier's cost in Newton steps until it is known, and how many times that Newton's may take.
_BARRIER_STEPS, _OVERRUN = 14, 1.5
_FADING = 0.95  # a step, of the cost of the finish that is not in use
# A point is measured if it is foretold to be within so many tolerances: after a first-order step,
# and after one that costs more than the measurement.
_HOPE, _NEAR = 1.5, 10.0
_LEAST_OPENING = 4  # first-order steps, which show their rate
_WORTH_A_LOOK = 10  # first-order steps still to go, before Newton's method is considered


class Allowed(NamedTuple):
    """The duality gap that a step may leave."""

    gap: Callable[[Array, Array], float]
    """Given z and ∇d(z)."""
    is_binding: bool
    """Whether it is aimed at even where it is less than an exact step's."""


class OnPath(NamedTuple):
    point: Point
    complementarity: float
    factor_seconds: float
    seconds: float


Barrier = Callable[[Dual, Point, float], Iterator[OnPath] | None]
"""An interior-point method, for where Newton's is slow: from near a point, which is in doubt by a
share between 0 and 1."""


class Memory:
    """What one subproblem tells of the next."""

    def __init__(self, barrier: Barrier) -> None:
        self.barrier = barrier
        self.newton_seconds = self.barrier_seconds = 0.0
        """What each finish took last time. It fades while the other is used, for another try."""
        self.ascent, self.newton_steps, self.needed_newton = Ascent(0.5), 3.0, False
        self.cheap_steps = 3 * _CHEAP  # the first subproblem has no warm start

    @property
    def newton_step(self) -> float:
        return _FIRST_STAGE * max(self.ascent.step, 1.0)


class Minimisation:
    """`allowed` gives the gap that a point may leave, beyond that of an exact step. Times are
    estimates from sizes, so the answer depends on no clock."""

    def __init__(
        self,
        dual: Dual,
        memory: Memory,
        exact_gap: float,
        allowed: Allowed | None,
        budget: float,
        deadline: float,
    ) -> None:
        self.dual, self.memory, self.allowed = dual, memory, allowed
        self.budget, self.deadline, self.spent = budget, deadline, 0.0
        self._exact_gap = exact_gap
        self._margin, self._tolerance, self._until = np.inf, 0.0, np.inf
        self._record, self._misses = np.inf, 0
        """The least error of the current method, and its measurements since one that gained."""
        self._is_finishing = self._is_on_path = self._was_loose = False
        is_small = dual.stack.height + dual.stack.width <= _SMALL
        self._aim = _FINER if is_small and not allowed else 1.0
        self.error = self._inexactness = np.inf
        """Of the latest point: in tolerances, and in those of an exact step."""

    def from_start(self, start: Point) -> tuple[Point, Gap]:
        """Raises `Stalled` if the budget is not enough."""
        best, least = None, np.inf
        points = self._points(start)
        with suppress(Stalled, StopIteration):
            while self.spent <= (self._until if least <= 1 else self.budget):
                gap = self._measure(point := next(points))
                self._misses = self._misses + 1 if best and self.error > self._record / 2 else 0
                self._record = min(self._record, self.error)
                may_be_noise = self._is_finishing and self._is_exact
                if self.error <= min(least, _NOISE if may_be_noise else 1.0):
                    best, least = (point, gap), self.error
                    if least <= 1:
                        until = self.spent + self._for_more_digits()
                        self._until = min(self._until, until, 2 * self.budget)
                        if least <= self._aim or gap.value <= self._tolerance > 0:
                            break
                elif self._tighten(point):
                    points = self._points(self.dual.at(point.u, point.slope))
                is_settled = self._is_finishing and least < 1 / _NEARLY_EXACT
                if self._misses >= (1 if is_settled else _AT_ROUNDING):
                    break
        if best is None:
            raise Stalled
        if self.allowed:
            self.memory.cheap_steps = 0 if self._was_loose else _CHEAP
        return best

    def _for_more_digits(self) -> float:
        """Seconds. Newton's method has them in a step or two, and others take as long again."""
        if self.allowed:
            return np.inf if self.allowed.is_binding else 0.0
        stack = self.dual.stack
        share = 2.0 if stack.height + stack.width <= _TINY else 0.4 * self._is_finishing
        return float(share * self.spent + 40 * self.dual.seconds)

    def _measure(self, point: Point) -> Gap:
        gap, allowed = self.dual.gap(point), self.allowed
        # While exact steps are this cheap, inexact ones would only mean more steps.
        is_cheap = self.spent < self.memory.cheap_steps * self.dual.seconds
        is_loose = allowed is not None and (allowed.is_binding or not is_cheap)
        self._tolerance = allowed.gap(point.z, point.mirror) if allowed and is_loose else 0.0
        self._was_loose |= is_loose
        if self._is_on_path and self.dual.stack.outward is not None:
            self._tolerance *= _INSIDE
        exact = self._exact_gap * gap.terms + _UNITS_OF_ROUNDING * gap.rounding
        if allowed and allowed.is_binding:
            asked = max(self._tolerance, gap.rounding)
            self._aim = asked / exact if 0 < asked < exact else 1.0
        self._is_exact, violation = self._tolerance <= exact, gap.violation / _EXACT_VIOLATION
        self._inexactness = max(gap.value / (exact + TINY), violation)
        self.error = max(gap.value / (max(exact, self._tolerance) + TINY), violation)
        if not (point.is_finite and self.error < np.inf):
            self.error = self._inexactness = np.inf
        return gap

    def _tighten(self, point: Point) -> bool:
        """A constraint has a gap only where it holds. So an inexact step aims inside it, by a
        margin whose product with the multipliers is a small part of what is allowed."""
        dual = self.dual
        if self._is_on_path or not self._tolerance or (outward := dual.stack.outward) is None:
            return False
        price = float((dual.weights * point.u).dot(outward))
        if not (price > 0 and price * self._margin > self._tolerance / 2):
            return False
        self._margin = _MARGIN * self._tolerance / price
        dual.tighten(self._margin * outward)
        return True

    def _points(self, point: Point) -> Iterator[Point]:
        """Those that are worth measuring. In between, the error is taken to follow the residual."""
        dual, memory, newton, guess = self.dual, self.memory, None, point.u
        yield point
        rate, due, residuals, next_look = self.error, _CHEAP, [1.0], float(_LEAST_OPENING)
        caution, memory.needed_newton = _CAUTION[memory.needed_newton], False
        for k, (residual, found) in enumerate(memory.ascent.iterates(dual, point), 1):
            self._charge(0.0, dual.seconds)
            residuals.append(min(residual, residuals[-1]))
            goal = _HOPE if self.error > 1 else max(self._aim, self.error / 100)
            if rate * residual <= goal or k >= due or self.spent > self._until:
                yield (point := found if isinstance(found, Point) else dual.at(found))
                self.spent += dual.seconds
                rate, due = self.error / (residual + TINY), k + _CHEAP + k // 2
            left = _steps_left(residuals, self._aim / (rate + TINY))
            if k < next_look or left < _WORTH_A_LOOK:
                continue
            try:
                newton, foretold = newton or Newton(dual, point, memory.newton_step), caution * left
                steps = newton.seconds / dual.seconds
                if k > steps and k + foretold > steps * memory.newton_steps:
                    point = found if isinstance(found, Point) else dual.at(found)
                    # A Newton method that gives way gets one more turn, with no limit.
                    limit = np.inf if self._is_finishing else 2 * (k + foretold) * dual.seconds
                    if point.is_finite:
                        yield from self._finish(point, guess, limit)
                    next_look = np.inf if self._is_on_path or limit == np.inf else k + foretold
            except Stalled:
                next_look = np.inf

    def _finish(self, start: Point, guess: Array, seconds: float) -> Iterator[Point]:
        """By Newton's method, unless it has lately cost more than the barrier. Without a barrier,
        it gives way to first-order steps again after these seconds."""
        dual, memory = self.dual, self.memory
        newton = Newton(dual, start, memory.newton_step)
        memory.needed_newton = self._is_finishing = True

        def path_from(near: Point) -> Iterator[OnPath] | None:
            """The further u has moved from the guess, the less it says of the active set."""
            doubt = dual.squared_norm(near.u - guess) / (dual.squared_norm(near.u) + TINY)
            return memory.barrier(dual, near, min(doubt, 1.0))

        if (path := path_from(start)) is None:
            yield from self._by_newton(newton, seconds)
            return
        usual = memory.barrier_seconds or _BARRIER_STEPS * newton.seconds
        if memory.newton_seconds <= usual:
            memory.barrier_seconds *= _FADING
            with suppress(Stalled):
                yield from self._by_newton(newton, _OVERRUN * usual)
            memory.newton_seconds = 3 * usual
            latest = dual.at(self._inside(newton.point))
            if latest.is_finite and dual.rise(start, latest) > 0:
                path = path_from(latest) or path
        memory.newton_seconds *= _FADING
        self._is_on_path, memory.barrier_seconds = True, 0.0
        self.dual.tighten(None)
        best, least, since, rate = start, np.inf, 0, 0.0
        for k, (point, complementarity, factorising, seconds) in enumerate(path):
            self._charge(factorising, seconds)
            memory.barrier_seconds += seconds
            if rate * complementarity > _NEAR and k % 4:
                continue
            yield point
            rate = self.error / (abs(complementarity) + TINY)
            if self._inexactness < least:
                best, least, since = point, self._inexactness, k
            elif self._misses > 1 or (k - since > _AT_ROUNDING and least < _NEARLY_EXACT):
                break
        # From where the path has run out of digits, Newton's method is quick. At a tie the path
        # has only half of them.
        self._record, self._misses = np.inf, 0
        yield from self._by_newton(Newton(self.dual, best, _LONG_STEP), memory.barrier_seconds)

    def _charge(self, factorising: float, seconds: float) -> None:
        """A conic solver would have to factorise too, which the budget has left out."""
        self.spent, self.budget = self.spent + seconds, self.budget + factorising
        if perf_counter() > self.deadline:
            raise OutOfTime

    def _inside(self, point: Point) -> Array:
        """One short step puts u in the domain of g*; a long one would amplify rounding."""
        return self.dual.ascend(point.u, point.y, self.memory.ascent.step * self.dual.metric)

    def _by_newton(self, newton: Newton, seconds: float) -> Iterator[Point]:
        dual, memory, began = self.dual, self.memory, self.spent
        before, rate = memory.newton_steps, 0.0
        for k, point in zip(range(1, _MOST_NEWTON_STEPS), newton.iterates(), strict=False):
            self._charge(newton.factor_seconds, newton.seconds + newton.refused * dual.seconds)
            memory.newton_steps = (before + k) / 2
            if not self._is_on_path:
                memory.newton_seconds = self.spent - began
            inside = self._inside(point)
            residual = dual.squared_norm(inside - point.u) ** 0.5
            if rate * residual <= _NEAR or self.error <= _NEAR or not k % 8:
                yield dual.at(inside)
                rate = self.error / (residual + TINY)
            if self.spent > began + seconds and self.error > 1:
                return


def _steps_left(residuals: list[float], goal: float) -> float:
    """At the rate of the later half of the run."""
    before, now, steps = residuals[(len(residuals) - 1) // 2], residuals[-1], len(residuals) // 2
    if not now > max(goal, 0.0):
        return 0.0
    return steps * log(now / goal) / log(before / now) if goal > 0 and before / now > 1 else np.inf
