"""The best point and the best bound so far, and whether they meet the tolerance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from cvxunify.arrays import Array, Numbers, largest
from cvxunify.errors import ModelError
from cvxunify.methods.objective import Duals
from cvxunify.methods.setting import ClosedSolver, Setting
from cvxunify.proof.tolerance import AT_REST, NEAR, NEAR_ENOUGH, WHILE_MOVING, Tolerance

_LONG_STEP = 1e6  # times the inverse curvature
_REFUTED_BEYOND = 1e-6  # of the span: a bound this far above f is no rounding error


class Price(NamedTuple):
    """The multipliers of one constraint's rows, and of the functions inside a cone."""

    rows: Array
    inner: list[Array]


Misses: TypeAlias = list[tuple[list[int], Array]]  # some constraints, and their rows' violations


class Bowl(NamedTuple):
    """A lower model whose gradient at x is slope + moduli·x. `closed` has that quadratic in Ψ."""

    slope: Array
    moduli: Numbers
    closed: ClosedSolver

    def slope_at_bottom(self, near: Array) -> Array:
        """The step is long beside the curvature, and yet holds the entries that have none."""
        length = _LONG_STEP / largest(np.asarray(self.moduli))
        bottom = self.closed.argmin(length * self.slope - near, 1.0, length).z
        return np.asarray(self.slope + self.moduli * bottom)


@dataclass
class Priced:
    """A certificate's prices. Its rounding was charged at some point, which may prove too small."""

    prices: Callable[[], list[Price]]
    exposure: tuple[Array, Array] | None = None

    def __call__(self) -> list[Price]:
        return self.prices()

    def further_charge(self, x: Array) -> float:
        if self.exposure is None:
            return 0.0
        doubt, covered = self.exposure
        self.exposure = doubt, np.maximum(covered, np.abs(x))
        return float(doubt @ (self.exposure[1] - covered))


Evidence: TypeAlias = Array | Bowl | Priced | None
"""What a bound came from: the slope of a cut, a bowl, a certificate's prices, or a floor."""


class Judge(Protocol):
    """What only the declaration knows about a point."""

    def misses(self, x: Array, centred: bool = False) -> Misses | None:
        """None if x is not in Q. A `centred` point has been measured from a nearby origin too."""

    def mended(self, x: Array) -> Array | None:
        """A point of Q close to x."""

    def rounding(self, x: Array, share: float) -> float:
        """How far the parts of f that are expressions move if each of their terms moves."""

    def prices(self, slope: Array | None, x: Array) -> list[Price] | None:
        """The multipliers in the minimum of ⟨slope,·⟩ + Ψ over Q, which is near x."""


class Record:
    """Values exclude the objective's offset."""

    def __init__(self, setting: Setting, tolerance: Tolerance, judge: Judge) -> None:
        self.setting, self.asked, self.offset = setting, tolerance, setting.objective.offset
        self.judge, self.start = judge, setting.objective.lift(setting.centre.x)
        self.value, self.bound, self.start_value = np.inf, -np.inf, np.inf
        self.duals: Duals | None = None
        self.evidence: Evidence = None
        self.averaged = False
        """Whether the best point is an average, and so has no exact zeros."""
        self.absolute = tolerance.absolute or 0.0
        """The absolute tolerance that was last in force."""
        self._best = self.start, setting
        # A closed form's points are all but sure to be in Q, so only the last is checked.
        self._trusts = setting.closed is not None
        self._misses: Misses | None = []
        """Those of the best point, or None while it is unchecked."""
        self._checked = np.inf, self._best, self._misses
        """The best value, point and misses that a check has passed."""
        self._prices: list[Price] | None = None
        self._earlier: tuple[float, Duals | None, Evidence] = -np.inf, None, None
        """The latest bound that was replaced while it lay below the best value."""
        self._roundings: dict[float, float] = {}

    @property
    def point(self) -> Array:
        """The best point, lifted."""
        lifted, setting = self._best
        return setting.whole(lifted, self.setting.objective.size)

    @property
    def x(self) -> Array:
        return self.point[: self.setting.objective.size]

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
        if objective.approximate:
            known = objective.upper_value(lifted)
        elif known is None:
            known = objective.value(lifted)
        return known + setting.solver.simple_value(lifted[: objective.size])

    def _is_better(self, value: float, setting: Setting) -> bool:
        """Of two that are equal up to rounding, the later one is nearer to the optimum."""
        return value < np.inf and value - 2 * setting.objective.precision * abs(value) <= self.value

    def offer(
        self, lifted: Array, setting: Setting, known: float | None = None, averaged: bool = False
    ) -> float:
        """Consider a method's point, with the objective's value there if that is known."""
        value = self.evaluate(lifted, setting, known)
        if not self._is_better(value, setting):
            return value
        if self._trusts:
            self._keep(lifted, setting, value, None, averaged)
            return value
        x = setting.whole(lifted, self.setting.objective.size)[: self.setting.objective.size]
        if (misses := self.judge.misses(x)) is not None:
            self._keep(lifted, setting, value, misses, averaged)
        elif (mended := self.judge.mended(x)) is not None:
            self.consider(mended)
        return value

    def consider(self, x: Array, centred: bool = False) -> bool:
        """Of any point at all. Returns whether it is in Q, and in the domain of f."""
        if (misses := self.judge.misses(x, centred)) is None:
            return False
        value = self.evaluate(lifted := self.setting.objective.lift(x), self.setting)
        # A point may owe its value to what it misses. One charge makes that a tie, and two a loss.
        penalty = 2 * (self._charge(misses) - self._charge(self._misses))
        if self._is_better(value + penalty, self.setting):
            self._keep(lifted, self.setting, value, misses, True)
        return value < np.inf

    def _keep(
        self, lifted: Array, setting: Setting, value: float, misses: Misses | None, averaged: bool
    ) -> None:
        if not abs(value + self.offset) > abs(self.value + self.offset) / 2:
            self._roundings = {}
        self.value = value
        self._best = (lifted, setting)
        self._misses = misses
        self.averaged = averaged
        if misses is not None:
            self._checked = value, self._best, misses
        if isinstance(self.evidence, Priced):
            self.bound -= self.evidence.further_charge(self.x)

    def settle(self) -> None:
        """Check the best point, if that is still to do."""
        if self._misses is not None:
            return
        if (misses := self.judge.misses(x := self.x)) is not None:
            self._keep(*self._best, self.value, misses, self.averaged)
            return
        (self.value, self._best, self._misses), self._trusts = self._checked, False
        if (mended := self.judge.mended(x)) is not None:
            self.consider(mended)

    def prove(
        self, bound: float | None, duals: Duals | None = None, evidence: Evidence = None
    ) -> None:
        if bound is not None and isinstance(evidence, Priced) and self.value < np.inf:
            bound -= evidence.further_charge(self.x)
        if bound is not None and bound > self.bound:
            if self.gap >= 0:
                self._earlier = self.bound, self.duals, self.evidence
            self.bound, self.duals, self.evidence, self._prices = bound, duals, evidence, None

    def prices(self) -> list[Price] | None:
        """The multipliers that prove the bound, for each constraint of Q."""
        if self._prices is None and self.bound > -np.inf:
            source = self.evidence
            if isinstance(source, Bowl):
                source = source.slope_at_bottom(self.x)
            self._prices = (
                source() if isinstance(source, Priced) else self.judge.prices(source, self.x)
            )
        return self._prices

    def _charge(self, misses: Misses | None) -> float:
        prices = self.prices() if misses else None
        if not misses or prices is None:
            return 0.0
        return sum(
            float(np.abs(np.concatenate([prices[i].rows for i in own])) @ miss)
            for own, miss in misses
        )

    @property
    def charge(self) -> float:
        """What the best point may have gained by its violations, each priced at its multiplier."""
        self.settle()
        return self._charge(self._misses)

    def rounding(self, share: float) -> float:
        """How much f changes at the best point when each of its terms moves by this share."""
        if share not in self._roundings:
            x, setting = self.x, self.setting
            found = self.judge.rounding(x, share) + share * abs(self.value)
            if setting.rests_on_users_word or setting.objective.approximate:  # a black box
                # Towards the start, since it need not be defined outside Q.
                back = self.start[: len(x)] - x
                moved = x + share * min(largest(x) / (largest(back) or 1.0), 1.0) * back
                found += abs(self.evaluate(setting.objective.lift(moved), setting) - self.value)
            self._roundings[share] = found if found < np.inf else 0.0
        return self._roundings[share]

    def tolerance(self, share: float = WHILE_MOVING) -> float:
        asked = self.asked
        relative = asked.relative * abs(self.value + self.offset)
        if asked.absolute is None:
            may_be_zero = asked.relative and self.bound + self.offset <= relative < np.inf
            absolute = self.rounding(share) if may_be_zero else 0.0
            self.absolute = absolute if self.value + self.offset >= -absolute else 0.0
        return max(relative, self.absolute)

    def is_optimal(self, share: float = WHILE_MOVING, hurried: bool = True) -> bool:
        """If `hurried`, a gap that is large beside the span is not held against the rounding in f,
        which takes a few evaluations."""
        asked = self.asked
        ceiling = max(asked.relative * self.span * 2, asked.absolute or 0.0)
        if not self.gap < np.inf or (hurried and share < AT_REST and self.gap > ceiling):
            return False
        if self.gap > self.tolerance(share):
            return False
        charge, tolerance = self.charge, self.tolerance(share)
        above = -self.gap - charge
        if above > max(tolerance, _REFUTED_BEYOND * self.span) and above > self.rounding(AT_REST):
            self._refute()
            return False
        return max(self.gap, 0.0) + charge <= tolerance

    def _refute(self) -> None:
        if self.asked.radius is not None or self.setting.rests_on_users_word:
            raise ModelError(
                f"A lower model lies above f, by {-self.gap:.3g}. Check that each Oracle returns "
                "the gradient of a convex function, that each LowerModel stays below its f, "
                "and that no declared mu is too large, nor any radius too small."
            )
        # The bound held for data within rounding of the user's, and this run has told them apart.
        self.bound, self.duals, self.evidence, self._prices = -np.inf, None, None, None
        earlier, self._earlier = self._earlier, (-np.inf, None, None)
        if earlier[0] < self.value:
            self.prove(*earlier)

    def is_near(self) -> bool:
        """Whether the proven gap rules out that the best point is far from optimal."""
        if not self.gap < np.inf:
            return False
        near = max(NEAR * self.tolerance(AT_REST), NEAR_ENOUGH * abs(self.value + self.offset))
        charge = self.charge
        return max(abs(self.gap + charge), charge) <= max(near, self.rounding(WHILE_MOVING))
