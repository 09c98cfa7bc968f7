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
# Of what an inexact step may leave. Aiming inside a constraint, or following the central path,
# loses all of that gap, whereas elsewhere the gap overstates the loss.
_MARGIN, _INSIDE = 0.05, 1e-3
_NEARLY_EXACT, _LONG_STEP = 1e4, 1e4
_NOISE = 10.0  # tolerances, which will do if Newton steps no longer gain
_CHEAP = 10  # first-order steps
_TINY, _SMALL = 200, 1000  # rows and columns
_UNITS_OF_ROUNDING = 30
_AT_ROUNDING = 3  # measurements in a row with no gain, which end such a try
# First-order steps slow down, so they take more than their rate foretells; the more so if the last
# subproblem needed Newton's method.
_CAUTION = {False: 1.5, True: 6.0}
_MOST_NEWTON_STEPS, _BARRIER_STEPS, _MOST_SKIPS = 100, 20, 15
_ALWAYS_MEASURED = 15  # a Newton step that costs so many first-order ones
_WORTH_A_LOOK = 10  # first-order steps still to go, before Newton's method is considered


class Allowed(NamedTuple):
    """The duality gap that a step may leave."""

    gap: Callable[[Array, Array], float]
    """Given z and ∇d(z)."""
    is_binding: bool
    """Whether it is aimed at even where it is less than an exact step's."""


Barrier = Callable[[Dual, Point], Iterator[tuple[Point, float, float]] | None]
"""An interior-point method, for where Newton's is slow: its points and their seconds."""


class Memory:
    """What one subproblem tells of the next."""

    def __init__(self, barrier: Barrier) -> None:
        self.barrier, self.barrier_seconds = barrier, 0.0
        self.skips = self.next_skips = 0
        """How many subproblems go straight to the barrier."""
        self.ascent, self.newton_steps, self.needed_newton = Ascent(0.5), 3.0, False
        self.cheap_steps = 3 * _CHEAP  # the first subproblem has no warm start
        self.opening_steps = 0
        """How many first-order steps an exact step has taken."""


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
        self._margin, self._tolerance = np.inf, 0.0
        self._record, self._misses = np.inf, 0
        """The least error of the current method, and its measurements since one that gained."""
        self._is_finishing = self._is_on_path = self._was_loose = False
        self._aim = (
            _FINER if dual.stack.height + dual.stack.width <= _SMALL and not allowed else 1.0
        )
        self.error = np.inf
        """Of the latest point, in tolerances."""

    def from_start(self, start: Point) -> tuple[Point, Gap]:
        """Raises `Stalled` if the budget is not enough."""
        best, least, until = None, np.inf, np.inf
        points = self._points(start)
        with suppress(Stalled, StopIteration):
            while self.spent <= (until if least <= 1 else self.budget):
                if perf_counter() > self.deadline:
                    raise OutOfTime
                gap = self._measure(point := next(points))
                self._misses = self._misses + 1 if best and self.error > self._record / 2 else 0
                self._record = min(self._record, self.error)
                may_be_noise = self._is_finishing and self._is_exact
                if self.error <= min(least, _NOISE if may_be_noise else 1.0):
                    best, least = (point, gap), self.error
                    if least <= 1:
                        until = min(until, self.spent + self._for_more_digits(), 2 * self.budget)
                        if least <= self._aim or gap.value <= self._tolerance > 0:
                            break
                elif self._tighten(point):
                    points = self._points(self.dual.at(point.u, point.slope))
                if self._misses >= _AT_ROUNDING:
                    break
        if best is None:
            raise Stalled
        if self.allowed:
            self.memory.cheap_steps = 0 if self._was_loose else _CHEAP
        return best

    def _for_more_digits(self) -> float:
        """Seconds. Newton's method has them in a step or two, whereas FISTA takes as long again."""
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
        self._tolerance *= _INSIDE if self._is_on_path else 1.0
        exact = self._exact_gap * gap.terms + _UNITS_OF_ROUNDING * gap.rounding
        if allowed and allowed.is_binding:
            asked = max(self._tolerance, gap.rounding)
            self._aim = asked / exact if 0 < asked < exact else 1.0
        self._is_exact, exact = self._tolerance <= exact, max(exact, self._tolerance)
        self.error = max(gap.value / (exact + TINY), gap.violation / _EXACT_VIOLATION)
        self.error = self.error if point.is_finite and self.error < np.inf else np.inf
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
        """Those that are worth measuring."""
        dual, memory, newton = self.dual, self.memory, None
        yield point
        errors, may_finish = [(0, self.error / self._aim)], True
        # A measurement costs two steps, so the first waits for most of what was needed last time.
        due = 1 if self.allowed else min(2 * memory.opening_steps // 3, 3 * _WORTH_A_LOOK)
        caution, memory.needed_newton = _CAUTION[memory.needed_newton], False
        for k, (u, ahead) in enumerate(memory.ascent.iterates(dual, point), 1):
            self.spent += dual.seconds
            if k < due:
                continue
            memory.opening_steps = k
            yield (point := ahead if ahead.u is u else dual.at(u))
            self.spent += dual.seconds
            errors.append((k, min(self.error / self._aim, errors[-1][1])))
            left = _steps_left(errors)
            due = k + int(np.clip(left, 1, 2 + k // (2 if self.error > _NEARLY_EXACT / 100 else 6)))
            if not may_finish or left < _WORTH_A_LOOK or k < 2:
                continue
            try:
                newton = newton or Newton(dual, point, memory.ascent.step)
                finish = newton.seconds * memory.newton_steps
                opened = k * dual.seconds
                if opened > newton.seconds and caution * left * dual.seconds + opened > finish:
                    fresh = newton.point is point
                    yield from self._finish(
                        newton if fresh else Newton(dual, point, memory.ascent.step)
                    )
                    may_finish = False
            except Stalled:
                may_finish = False

    def _finish(self, newton: Newton) -> Iterator[Point]:
        """By Newton's method, unless it costs more than the barrier does, or has lately."""
        memory = self.memory
        memory.needed_newton = self._is_finishing = True
        if (path := memory.barrier(self.dual, newton.point)) is None:
            yield from self._by_newton(newton, np.inf)
            return
        if memory.skips:
            memory.skips -= 1
        else:
            skips, memory.next_skips = memory.next_skips, memory.next_skips // 2
            with suppress(Stalled):
                usual = max(memory.barrier_seconds, _BARRIER_STEPS * newton.seconds)
                yield from self._by_newton(newton, 1.5 * usual)
            memory.skips = memory.next_skips = min(2 * skips + 3, _MOST_SKIPS)
        self._is_on_path, memory.barrier_seconds = True, 0.0
        self.dual.tighten(None)
        best, least, since = newton.point, np.inf, 0
        for k, (point, factorising, rest) in enumerate(path):
            self._charge(factorising, factorising + rest)
            memory.barrier_seconds += factorising + rest
            yield point
            if self.error < least:
                best, least, since = point, self.error, k
            elif self._misses or (k - since > _AT_ROUNDING and least < _NEARLY_EXACT):
                break
        # From where the path has run out of digits, Newton's method is quick. At a tie the path
        # has only half of them.
        self._record, self._misses = np.inf, 0
        yield from self._by_newton(Newton(self.dual, best, _LONG_STEP), memory.barrier_seconds)

    def _charge(self, factorising: float, seconds: float) -> None:
        """A conic solver would have to factorise too, which the budget has left out."""
        self.spent, self.budget = self.spent + seconds, self.budget + factorising

    def _by_newton(self, newton: Newton, seconds: float) -> Iterator[Point]:
        dual, memory, until = self.dual, self.memory, self.spent + seconds
        before, is_dear = memory.newton_steps, newton.seconds > _ALWAYS_MEASURED * dual.seconds
        for k, point in zip(range(1, _MOST_NEWTON_STEPS), newton.iterates(), strict=False):
            self._charge(newton.factor_seconds, newton.seconds)
            memory.newton_steps = (before + k) / 2
            if is_dear or newton.ends_a_stage or self.error <= 1 or not k % 4:
                # One short step puts u in the domain of g*; a long one would amplify rounding.
                yield dual.at(dual.ascend(point.u, point.y, memory.ascent.step * dual.metric))
            if self.spent > until and self.error > 1:
                return


def _steps_left(errors: list[tuple[int, float]]) -> float:
    """At the rate of the later half of the run."""
    (first, before), (last, now) = errors[(len(errors) - 1) // 2], errors[-1]
    return (last - first) * log(now) / log(before / now) if 1 < now < before < np.inf else np.inf
