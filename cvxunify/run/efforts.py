"""What to try next, when a run's own lower models do not prove it."""

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.errors import SubproblemError
from cvxunify.methods.step import gradient_step
from cvxunify.run.check import Check
from cvxunify.run.prover import Prover
from cvxunify.run.whole import Outcome, Whole
from cvxunify.solvers.newton import newton_step

STEPS = "first_order"
_AFFORDABLE = 10_000  # steps, for a solve of the whole that may end a run that would not end
_ALMOST_THERE = 10  # tolerances
_VANISHED = 1e-6  # of the largest entry, there or at the start
_SLOW_AFTER = 200  # steps; most runs that end well have ended by then


class Efforts:
    def __init__(self, prover: Prover, whole: Whole | None, automatic: bool) -> None:
        """An `automatic` run may count points that its method did not make."""
        self.prover, self.record, self.automatic = prover, prover.record, automatic
        self.whole, self.route = whole, STEPS
        self.outcome: Outcome | None = None
        """That of solving the whole problem."""

    def scheduled(self, check: Check) -> None:
        setting, record, prover = check.setting, self.record, self.prover
        # Once the steps have cost as much as the whole would, at most half of the time is lost.
        due = self.whole is not None and check.k >= self.whole.patience
        if due and not record.gap < _ALMOST_THERE * record.tolerance():
            self.last_resort(check.k)
        if self._is_vanishing():
            self.offer_zeros()
            self.last_resort(max(check.k, _SLOW_AFTER))
            if self.automatic and not record.is_optimal(hurried=False):
                self.take_point(self.outcome)
        # Beside closed-form steps a conic solve is dear, so there it waits for signs of rest.
        patient = setting.closed is not None and check.step_size is not None
        if not (patient or prover.has_formula or record.is_optimal()):
            prover.by_conic_solves(check.model)
        # A barrier as d only creeps towards an optimum on the edge of Q; a Newton step gets there.
        if self.automatic and check.k > _SLOW_AFTER and not setting.geometry.is_quadratic:
            self.newton(record.point)
            if due and not record.is_optimal():
                self.take_point(self.outcome)

    def _is_vanishing(self) -> bool:
        """Whether the run is closing in on an optimum of 0, where no relative gap can be had."""
        record, offset = self.record, self.record.offset
        all_but_zero = abs(record.value + offset) <= _VANISHED**2 * record.span < np.inf
        return bool(record.asked.relative) and all_but_zero and record.bound + offset <= 0

    def newton(self, lifted: Array) -> None:
        closed, objective = self.prover.bounder.closed, self.prover.objective
        if closed is None or not objective.has_hessian:
            return
        step = newton_step(objective, closed, lifted, objective.model(lifted).slope)
        if step is not None:
            self.prover.by_level_cut(step.start, step.point, step.free)
            if self.automatic:
                self.record.offer(step.point, self.record.setting)

    def from_point(self, check: Check) -> None:
        """For entries that neither Q nor Ψ holds, at any size. Its point has exact zeros."""
        record, setting = self.record, check.setting
        if self.whole is None or check.step_size is None or not check.model.is_exact:
            return
        try:
            z = gradient_step(setting, check.model, check.step_size).z
        except SubproblemError:
            return
        enough = record.value + record.offset - record.tolerance() / 2
        self.adopt(self.whole.from_point(z, enough))

    def offer_zeros(self) -> None:
        """Where f is 0 with all of its terms, no rounding excuses a point that is not exact."""
        record = self.record
        if self.automatic and not record.is_optimal(hurried=False):
            size = max(largest(record.x), largest(record.setting.centre.x))
            record.consider(np.where(np.abs(record.x) > _VANISHED * size, record.x, 0.0))
            record.consider(np.zeros(len(record.x)))  # even the start may be a solver's noise

    def last_resort(self, steps: float = _AFFORDABLE) -> None:
        """A solve of the whole problem bounds it. It is done at most once, and only if it costs
        less than so many steps."""
        if self.whole is not None and self.outcome is None and not self.record.is_optimal():
            best = self.record.x if self.record.value < np.inf else None
            self.outcome = self.whole.solve(steps, best)
            self.adopt(self.outcome)
            if self.outcome is not None and self.outcome.bound == 0:
                self.offer_zeros()

    def adopt(self, outcome: Outcome | None) -> None:
        if outcome is None:
            return
        if self.automatic and self.record.setting.free_metric:  # it would misrepresent a chosen d
            self.take_point(outcome)
        # Only now, since its rounding is charged at the best point.
        self.record.prove(outcome.bound - self.record.offset, None, outcome.evidence)

    def take_point(self, outcome: Outcome | None) -> None:
        record, before = self.record, self.record.value
        if outcome is not None and outcome.point is not None:
            record.consider(outcome.point, centred=True)
            self.route = outcome.route if record.value < before else self.route
