"""What to try, and in which order, when a run's own lower models do not prove it."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.errors import SubproblemError
from cvxunify.methods.objective import Model
from cvxunify.methods.step import gradient_step
from cvxunify.planning.plan import Plan
from cvxunify.planning.whole import WholeProblem
from cvxunify.proof.statement import Stage
from cvxunify.proof.status import Status
from cvxunify.run.check import Check
from cvxunify.run.prover import Prover
from cvxunify.solvers.effort import TooDear, limited_to
from cvxunify.solvers.incumbent import Bound, Incumbent
from cvxunify.solvers.newton import newton_step
from cvxunify.solvers.proposals import Log

_NO_TIME, _BOUND_IN_CONIC_STEPS = 0.02, 4  # seconds; and what its passes and corrections cost
_TOO_EXPENSIVE = "it would cost more than the steps have"
_FIRST_CORRECTION = 5  # steps; before, it would spend its credit on a poor point
_AFFORDABLE = 10_000  # steps, for a solve of the whole that may end a run that would not end
_ALMOST_THERE = 10  # tolerances
_VANISHED = 1e-6  # of the largest entry, there or at the start
_SLOW_AFTER = 200  # steps; most runs that end well have ended by then


class Offer(NamedTuple):
    points: Iterable[Array] = ()
    bounds: Iterable[Bound] = ()
    route: str | None = None


Fallback = tuple[str, bool, Callable[[], Offer | str]]
"""A name, whether it applies, and a call that gives an offer or the reason why there is none."""


class Fallbacks:
    """Each is tried when it is due, and costs no more than the steps so far."""

    def __init__(
        self, prover: Prover, plan: Plan, whole: WholeProblem | None, automatic: bool, log: Log
    ) -> None:
        """An `automatic` run may count points that its method did not make."""
        self.prover, self.incumbent, self.automatic = prover, prover.incumbent, automatic
        self.plan, self.whole, self.log = plan, whole, log
        self.solved: tuple[Incumbent, str] | None = None
        """What a solve of the whole problem has found, and by which route."""
        self.z = self.incumbent.x
        """The latest step's."""
        self._spent = 0.0
        self._wanted: dict[str, float] = {}

    def _on_credit(
        self, name: str, least: float, bounds: Callable[[], Iterable[Bound]]
    ) -> Offer | str:
        """Beside steps on the dual, bounds may cost what the steps have. `least` is for the part
        that cannot be cut short. One that has run out waits until it can have twice as much."""
        assert self.plan.backend.dual is not None
        credit = self.plan.backend.dual.seconds + _NO_TIME - self._spent
        if credit < max(least, 2 * self._wanted.get(name, 0.0)):
            return _TOO_EXPENSIVE
        with limited_to(credit - least) as effort, suppress(TooDear):
            self._take(Offer(bounds=bounds()))
        self._spent, self._wanted[name] = self._spent + least + effort.spent, effort.wanted
        return Offer()

    def attempt(self, *fallbacks: Fallback, hurried: bool = True) -> None:
        """In turn, until the gap looks closed."""
        best = self.incumbent
        for name, applies, call in fallbacks:
            if applies and not (best.verdict or best.looks_optimal(hurried=hurried)):
                before = best.value, best.bound
                if not isinstance(outcome := call(), str):
                    self._take(outcome)
                    gains = (best.value, best.bound) != before
                    outcome = f"the gap is now {max(best.gap, 0.0):.1e}" if gains else "no gain"
                self.log(name, outcome)

    def _take(self, offer: Offer) -> None:
        for x in offer.points:
            self.incumbent.consider(x, centred=offer.route is not None, route=offer.route)
        for bound in offer.bounds:
            self.incumbent.raise_bound(bound)

    def scheduled(self, check: Check) -> None:
        setting, best, k = check.setting, self.incumbent, check.k
        # Once the steps have cost as much as the whole would, at most half of the time is lost.
        due = self.whole is not None and k >= self.whole.patience
        self.attempt(self.whole_problem(k, due and not best.gap < _ALMOST_THERE * best.tolerance()))
        if self._is_vanishing():
            self.attempt(self.zeros(), self.whole_problem(max(k, _SLOW_AFTER)), hurried=False)
            self.attempt(self._its_point(self.automatic), hurried=False)
        # Beside closed-form steps a conic solve is expensive, so it waits for signs of a stall.
        patient = setting.closed is not None and check.step_size is not None
        # A barrier as d only creeps towards an optimum on the edge of Q; a Newton step gets there.
        creeps = self.automatic and k > _SLOW_AFTER and not setting.geometry.is_quadratic
        self.attempt(
            *self.step_multipliers(check),
            self._absorbed(check.model),
            self.conic_bound(check, not patient),
            self.newton(None, creeps),
            self._its_point(creeps and due),
        )

    def on_slowing(self, check: Check, is_stuck: bool, has_stalled: bool) -> None:
        """These cost as much as many steps, and succeed only near an optimum."""
        best, model, objective = self.incumbent, check.model, self.prover.objective
        exact = model.is_exact and is_stuck
        may_leave_set = self.prover.bounds.may_leave_set
        surrounds = exact and self.whole is None and may_leave_set and not objective.is_linear
        self.attempt(
            self.newton(None),
            *self.step_multipliers(check, is_stuck),
            (
                "multipliers from the point",
                exact and self.whole is not None and (has_stalled or not self.plan.backend.dual),
                partial(self._from_point, check),
            ),
            ("strong convexity", not model.pieces, partial(self._by_strong_convexity, check)),
            self._absorbed(model),
            self.conic_bound(check, at_any_cost=has_stalled),
            (
                "a conic solve over the model (9)",
                is_stuck and bool(self.plan.split.saddles) and not model.pieces,
                lambda: Offer(bounds=[self.prover.bounds.by_model_nine(model)]),
            ),
            ("cuts on every side", surrounds, lambda: Offer(bounds=[self.prover.by_surrounding()])),
            self.zeros(has_stalled),
            hurried=False,
        )
        if has_stalled and not best.looks_optimal(Stage.STALLED):
            self.attempt(self.whole_problem(np.inf))
            # Even a named method has nothing more to give.
            self.attempt(self._its_point(not best.looks_near()))

    def _is_vanishing(self) -> bool:
        """Whether the run is closing in on an optimum of 0, where no relative gap can be had."""
        best = self.incumbent
        all_but_zero = abs(best.value + best.offset) <= _VANISHED**2 * best.span < np.inf
        return bool(best.asked.relative) and all_but_zero and best.bound + best.offset <= 0

    def conic_bound(
        self, check: Check, applies: bool = True, at_any_cost: bool = False
    ) -> Fallback:
        def call() -> Offer | str:
            dual, bounds = self.plan.backend.dual, partial(self.prover.by_conic_solves, check.model)
            if at_any_cost or dual is None:
                return Offer(bounds=bounds())
            if check.k < _FIRST_CORRECTION and self.whole and dual.known_multipliers():
                return "its time is kept for the step's own multipliers"
            return self._on_credit("conic", _BOUND_IN_CONIC_STEPS * dual.conic_seconds, bounds)

        is_open = bool(self.plan.split.saddles) and self.incumbent.bound == -np.inf
        applies = applies and (is_open or not self.prover.has_formula)
        return "a conic solve over the lower models", applies, call

    def _absorbed(self, model: Model) -> Fallback:
        bounds, has_no_formula = self.prover.bounds, not (self.prover.has_formula or model.pieces)
        return (
            "the slope that is left, absorbed by a loss",
            bool(has_no_formula and model.duals and bounds.absorber),
            lambda: Offer(bounds=[bounds.by_absorbing(model)]),
        )

    def step_multipliers(self, check: Check, at_any_cost: bool = False) -> list[Fallback]:
        """As they are, and then corrected so that no slope is left on the free entries."""
        dual, best, whole = self.plan.backend.dual, self.incumbent, self.whole
        if dual is None or not best.has_point or not (known := dual.known_multipliers()):
            return []

        def as_they_are() -> Offer:
            return Offer(bounds=self.prover.by_step_multipliers(check.model, known, self.z))

        def bounds() -> list[Bound]:
            assert whole is not None
            return [whole.from_point(self.z, best.value - best.tolerance() / 2, known)]

        def corrected() -> Offer | str:
            if at_any_cost:
                return Offer(bounds=bounds())
            return self._on_credit("correction", _NO_TIME / 4, bounds)

        may_correct = whole is not None and self.solved is None and check.k >= _FIRST_CORRECTION
        return [
            ("the step's multipliers", dual.holds_entries, as_they_are),
            ("the step's multipliers, corrected", may_correct, corrected),
        ]

    def newton(self, lifted: Array | None, applies: bool = True) -> Fallback:
        """From this point, or from the best."""
        closed, objective, best = self.prover.bounds.closed, self.prover.objective, self.incumbent

        def call() -> Offer | str:
            assert closed is not None
            start = best.point if lifted is None else lifted
            step = newton_step(objective, closed, start, objective.model(start).slope)
            if step is None:
                return "its face is too large, or has no Hessian"
            if self.automatic:
                best.offer(step.point, best.setting)
            return Offer(bounds=[self.prover.by_level_cut(step.start, step.point, step.free)])

        return "a Newton step", applies and closed is not None and objective.has_hessian, call

    def _from_point(self, check: Check) -> Offer | str:
        """For entries that neither Q nor Ψ holds, at any size. Its point has exact zeros."""
        assert self.whole is not None and check.step_size is not None
        try:
            z = gradient_step(check.setting, check.model, check.step_size).z
        except SubproblemError as error:
            return str(error)
        best = self.incumbent
        return Offer(bounds=[self.whole.from_point(z, best.value - best.tolerance() / 2)])

    def _by_strong_convexity(self, check: Check) -> Offer | str:
        model = check.model
        found = self.prover.bounds.by_strong_convexity(model.cut(), model.y, thorough=True)
        return "f has none that a closed form can use" if found is None else Offer(bounds=[found])

    def zeros(self, applies: bool = True) -> Fallback:
        """Where f is 0 with all of its terms, no rounding excuses a point that is not exact."""

        def call() -> Offer:
            x = self.incumbent.x
            size = max(largest(x), largest(self.incumbent.setting.centre.x))
            # Even the start may be a solver's noise.
            return Offer([np.where(np.abs(x) > _VANISHED * size, x, 0.0), np.zeros(len(x))])

        return "exact zeros", applies and self.automatic, call

    def whole_problem(self, steps: float = _AFFORDABLE, applies: bool = True) -> Fallback:
        """It is solved at most once, and only if that costs less than so many steps."""

        def call() -> Offer | str:
            assert self.whole is not None
            best = self.incumbent
            if (solved := self.whole.solve(steps, best.x if best.has_point else None)) is None:
                return _TOO_EXPENSIVE
            self.inherit(*solved)
            if solved[0].bound + solved[0].offset == 0:
                self.attempt(self.zeros(), hurried=False)
            return f"the gap is now {max(best.gap, 0.0):.1e}"

        return "the whole problem", applies and self.whole is not None and self.solved is None, call

    def inherit(self, solved: Incumbent, route: str) -> None:
        self.solved, best, verdict = (solved, route), self.incumbent, solved.verdict
        is_refuted = verdict and verdict.status is Status.INFEASIBLE and best.has_point
        if verdict and verdict.x is None and not is_refuted:
            best.verdict = verdict
        if self.automatic and best.setting.free_metric:  # its point would misrepresent a chosen d
            self._take(self._point_of_whole())
        value = solved.certified.value + (solved.offset - best.offset)
        best.raise_bound(solved.certified._replace(value=value))

    def _its_point(self, applies: bool) -> Fallback:
        applies = applies and self.solved is not None
        return "the whole problem's point", applies, self._point_of_whole

    def _point_of_whole(self) -> Offer:
        """Empty for a user's own `argmin`, since it would hide a wrong formula."""
        if self.solved is None or self.plan.declaration.argmin is not None:
            return Offer()
        found, route = self.solved
        return Offer([found.x] if found.has_point else [], route=route)
