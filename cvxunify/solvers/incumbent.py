"""The best point and the best bound of a run, as estimates that say when to ask for a verdict."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from cvxunify.arrays import Array
from cvxunify.errors import ModelError
from cvxunify.methods.objective import Duals
from cvxunify.methods.setting import Setting
from cvxunify.proof.statement import Multipliers, Proposal, Residuals, Stage, Statement
from cvxunify.proof.status import Status
from cvxunify.proof.tolerance import (
    NEAR,
    NEAR_ENOUGH,
    ROUNDING,
    ZERO_WHEN_STALLED,
    ZERO_WHILE_MOVING,
    Tolerance,
)
from cvxunify.proof.verdict import LazyDuals, Verdict, verdict, violation_cost

STEPS = "first_order"
_REFUTED_BEYOND = 1e-6  # of the span: a bound this far above f is no rounding error
_AS_ESTIMATED = 0.1  # of the gap: multipliers that lose no more are not worth improving

Recovery = Callable[[Array], Iterable[Multipliers]]
"""From a point to ever costlier multipliers that may prove a closed form's bound."""


class Bound(NamedTuple):
    value: float = -np.inf
    """An estimate, without the offset."""
    evidence: Multipliers | Recovery | None = None
    duals: Duals | None = None
    """Those of the cut behind it, which hold each Saddle's u."""
    constraint_duals: LazyDuals = lambda: None


class Repair(Protocol):
    def residuals(self, x: Array, centred: bool = False) -> Residuals | None:
        """None if x is not in Q. A `centred` point has been measured from a nearby origin too."""

    def mended(self, x: Array) -> Array | None:
        """A point of Q close to x."""


class _Point(NamedTuple):
    value: float
    lifted: Array
    setting: Setting
    residuals: Residuals | None
    """None while they are unchecked."""
    averaged: bool = False
    """Whether it is an average, and so has no exact zeros."""
    route: str = STEPS


class Incumbent:
    """Values exclude the statement's offset."""

    def __init__(
        self, setting: Setting, tolerance: Tolerance, statement: Statement, repair: Repair
    ) -> None:
        self.setting, self.asked, self.statement = setting, tolerance, statement
        self.repair, self.offset = repair, statement.offset
        self.start, self.start_value = setting.objective.lift(setting.centre.x), np.inf
        self.verdict: Verdict | None = None
        """One that ends the run."""
        self.absolute = tolerance.absolute or 0.0
        """An estimate of the absolute tolerance."""
        self.best = self._checked = _Point(np.inf, self.start, setting, [])
        self.certified, self._estimated = Bound(statement.infimum), Bound()
        """The best bound that has multipliers, and a better one whose are still to be found."""
        self._earlier = self._upheld = Bound()
        """In case a better one is disproved: the latest that lay below the best value, and the
        latest that a verdict has upheld."""
        # A closed form's points are all but sure to be in Q, so only the last is checked.
        self.trusts = setting.closed is not None
        self._roundings: dict[float, float] = {}
        self._refusals = self.estimates_to_ignore = 0

    @property
    def value(self) -> float:
        return self.best.value

    @property
    def has_point(self) -> bool:
        return self.best.value != np.inf

    @property
    def point(self) -> Array:
        """The best point, lifted."""
        return self.best.setting.whole(self.best.lifted, self.setting.objective.size)

    @property
    def x(self) -> Array:
        return self.point[: self.setting.objective.size]

    @property
    def bound(self) -> float:
        return max(self.certified.value, self._estimated.value)

    @property
    def gap(self) -> float:
        return self.value - self.bound

    @property
    def span(self) -> float:
        """No smaller than any value that the run has a reason to care about."""
        if self.start_value == np.inf > self.value:
            self.start_value = self.value  # a start on the edge of dom Ψ has no scale to offer
        return abs(self.start_value - self.value) + abs(self.value) + abs(self.offset)

    def evaluate(self, lifted: Array, setting: Setting, known: float | None = None) -> float:
        objective = setting.objective
        if not objective.has_value:
            return np.nan
        if objective.approximate:
            known = objective.upper_value(lifted)
        elif known is None:
            known = objective.value(lifted)
        return known + setting.solver.simple_value(lifted[: objective.size])

    def _is_better(self, value: float, setting: Setting) -> bool:
        """Of two that are equal up to rounding, or unknown, the later is nearer to the optimum."""
        if not setting.objective.has_value:
            return True
        return value < np.inf and value - 2 * setting.objective.precision * abs(value) <= self.value

    def offer(
        self, lifted: Array, setting: Setting, known: float | None = None, averaged: bool = False
    ) -> float:
        """Consider a method's point, with the objective's value there if that is known."""
        value = self.evaluate(lifted, setting, known)
        if self._is_better(value, setting):
            point = _Point(value, lifted, setting, None, averaged, self.best.route)
            if self.trusts:
                self._keep(point)
            else:
                self._check(point)
        return value

    def _check(self, point: _Point) -> bool:
        size = self.setting.objective.size
        x = point.setting.whole(point.lifted, size)[:size]
        if (residuals := self.repair.residuals(x)) is not None:
            self._keep(point._replace(residuals=residuals))
        elif (mended := self.repair.mended(x)) is not None:
            self.consider(mended)
        return residuals is not None

    def consider(self, x: Array, centred: bool = False, route: str | None = None) -> bool:
        """Of any point at all. Returns whether it is in Q, and in the domain of f."""
        if (residuals := self.repair.residuals(x, centred)) is None:
            return False
        value = self.evaluate(lifted := self.setting.objective.lift(x), self.setting)
        # A point may owe its value to what it violates. One charge makes that a tie, two a loss.
        penalty = 2 * (self._charge(residuals) - self._charge(self.best.residuals))
        if self._is_better(value + penalty, self.setting):
            route = route if route and value < self.value else self.best.route
            self._keep(_Point(value, lifted, self.setting, residuals, True, route))
        return value < np.inf

    def _keep(self, point: _Point) -> None:
        if not abs(point.value + self.offset) > abs(self.value + self.offset) / 2:
            self._roundings = {}
        self.best = point
        self._checked = self._checked if point.residuals is None else point
        if self.statement.is_black_box:
            for part in self.setting.objective.parts:
                part.remember(self.x)

    def _settle(self) -> None:
        """Check the best point, if that is still to do."""
        if (point := self.best).residuals is None:
            self.best = self._checked
            self.trusts &= self._check(point)

    def raise_bound(self, bound: Bound) -> None:
        if not callable(bound.evidence):
            if bound.value > self.certified.value:
                if -np.inf < self.certified.value < self.value:
                    self._earlier = self.certified
                self.certified = bound
        elif self.estimates_to_ignore:
            self.estimates_to_ignore -= 1
        elif bound.value > self.bound:
            self._estimated = bound

    def _charge(self, residuals: Residuals | None) -> float:
        return violation_cost(self.certified.constraint_duals, residuals or [])

    def rounding(self, fraction: float) -> float:
        if fraction not in self._roundings:
            self._roundings[fraction] = self.statement.rounding(self.x, fraction, self.asked.start)
        return self._roundings[fraction]

    def tolerance(self, stage: Stage = Stage.MOVING) -> float:
        asked = self.asked
        relative = asked.relative * abs(self.value + self.offset)
        if asked.absolute is None:
            may_be_zero = asked.relative and self.bound + self.offset <= relative < np.inf
            fraction = ZERO_WHEN_STALLED if stage else ZERO_WHILE_MOVING
            absolute = self.rounding(fraction) if may_be_zero else 0.0
            self.absolute = absolute if self.value + self.offset >= -absolute else 0.0
        return max(relative, self.absolute)

    def looks_optimal(self, stage: Stage = Stage.MOVING, hurried: bool = True) -> bool:
        """Or refuted. If `hurried`, a gap that is large beside the span is not held against the
        rounding in f, which takes a few evaluations."""
        asked = self.asked
        ceiling = max(asked.relative * self.span * 2, asked.absolute or 0.0)
        if not self.gap < np.inf or (hurried and not stage and self.gap > ceiling):
            return False
        if self.gap > self.tolerance(stage):
            return False
        self._settle()
        cost, tolerance = self._charge(self.best.residuals), self.tolerance(stage)
        return self.has_point and not tolerance < max(self.gap, 0.0) + cost >= -self.gap - tolerance

    def looks_near(self) -> bool:
        """Whether the gap rules out that the best point is far from optimal."""
        if not self.gap < np.inf:
            return False
        size = abs(self.value + self.offset)
        near = max(NEAR * self.tolerance(Stage.STALLED), NEAR_ENOUGH * size)
        cost = self._charge(self.best.residuals)
        return max(self.gap, 0.0) + cost <= max(near, self.rounding(ZERO_WHILE_MOVING))

    def conclude(
        self, stage: Stage = Stage.MOVING, only_proven: bool = False, **directions: Any
    ) -> bool:
        """Ask for a verdict, and keep it if it ends the run."""
        found = self.ask_verdict(stage, **directions)
        promised = self.asked.radius is not None or self.setting.rests_on_users_word
        if promised and found.excess > _REFUTED_BEYOND * self.span:
            raise ModelError(
                f"A lower model lies above f, by {found.excess:.3g}. Check that each Oracle "
                "returns the gradient of a convex function, that each LowerModel stays below its "
                "f, and that no declared mu is too large, nor any radius too small."
            )
        needs_proof = only_proven and not self.statement.moved_rows
        too_weak = needs_proof and found.status is Status.CONVERGED
        if found.is_miscompiled or (found.status and not too_weak):
            self.verdict = found
        return self.verdict is not None

    def ask_verdict(self, stage: Stage = Stage.MOVING, **directions: Any) -> Verdict:
        """The best verdict on what the run has. The estimates then give way to its figures."""
        self._settle()
        x, tried = self.x if self.has_point else None, []
        enough = self.bound + self.offset - _AS_ESTIMATED * max(self.gap, 0.0)
        for bound in self._bounds_to_try(x):
            assert not callable(bound.evidence)
            proposal = Proposal(x, bound.evidence, stage=stage, **directions)
            tried.append((found := verdict(self.statement, proposal, self.asked), bound))
            is_final = found.x is None or found.status is Status.OPTIMAL or found.bound >= enough
            is_last_resort = any(bound is each for each in (self.certified, self._earlier))
            if is_final or (is_last_resort and not found.excess):
                break
        found, bound = max(tried, key=lambda each: _merit(each[0]))
        self._correct(found, bound)
        if not found.bound >= enough:  # finding multipliers in vain may cost many steps
            self.estimates_to_ignore, self._refusals = 2**self._refusals - 1, self._refusals + 1
        return replace(found, excess=max(each.excess for each, _ in tried))

    def _bounds_to_try(self, x: Array | None) -> Iterator[Bound]:
        estimated, self._estimated = self._estimated, Bound()
        is_better = estimated.value > self.certified.value
        if x is not None and is_better and callable(estimated.evidence):
            yield from (estimated._replace(evidence=each) for each in estimated.evidence(x))
        yield from (self.certified, self._earlier, self._upheld)

    def _correct(self, found: Verdict, bound: Bound) -> None:
        self._roundings = {}
        if found.x is None:
            if not found.status:
                self.best = self._checked = _Point(np.inf, self.start, self.setting, [])
            return
        # Taking the offset off again loses digits, so an estimate that is as good stays.
        doubt = self.asked.relative * abs(found.value) / 10 + ROUNDING * abs(self.offset)
        if abs(found.value - self.offset - self.value) > doubt:
            self.best = self._checked = self.best._replace(value=found.value - self.offset)
        cost = violation_cost(found.constraint_duals, self.best.residuals or [])
        least = self.value - found.gap + cost if found.gap < np.inf else -np.inf
        if found.excess:  # its multipliers still say what a violation is worth
            self.certified = Bound(least, constraint_duals=bound.constraint_duals)
        else:
            self.certified = self._upheld = bound._replace(
                value=least, constraint_duals=found.constraint_duals
            )


def _merit(found: Verdict) -> tuple[bool, bool, bool, float]:
    return found.status is Status.OPTIMAL, bool(found.status), not found.excess, found.bound
