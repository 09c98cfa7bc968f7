"""Watches a stream of steps, and asks at intervals: is it proven, is it running off, is it at
rest, and what should be tried next?"""

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Model
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step
from cvxunify.proof.tolerance import AT_REST, WHILE_MOVING
from cvxunify.run.bounds import Bounder
from cvxunify.run.check import Check
from cvxunify.run.efforts import Efforts
from cvxunify.run.floor import Floor
from cvxunify.run.prover import Prover
from cvxunify.run.rest import Rest, estimated_gap
from cvxunify.run.runaway import UNATTAINED, Runaway, nears_an_infimum
from cvxunify.run.whole import Whole
from cvxunify.solvers.incumbent import Record

_LONGEST_INTERVAL = 10


class Monitor:
    def __init__(
        self, record: Record, bounder: Bounder, whole: Whole | None, automatic: bool
    ) -> None:
        """An `automatic` run may count points that its method did not make, and unless someone
        watches, it evaluates its own only at checks."""
        self.record, self.setting, self.automatic = record, (setting := record.setting), automatic
        record.start_value = record.offer(record.start, setting)
        self.prover = Prover(bounder, self.record)
        self.verdict: str | None = None
        self.k = -1
        self.last: Step | None = None
        self._x_hat_value = np.nan
        # A user's oracle may fail at any call, so its points are counted at once.
        self._thorough = setting.tracks_psi or not automatic or bounder.runs_user_code
        # With restarts and exact Euclidean steps, the newest model gives the better bound.
        exact = (
            setting.closed and setting.geometry.is_quadratic and not setting.objective.approximate
        )
        self.averages = not (automatic and exact and setting.smooth)
        self._next_check = self._next_full_check = 0
        self._shortest_wait = 5 if setting.closed else 1  # beside cheap steps, a check is dear
        self.efforts = Efforts(self.prover, whole, automatic)
        self.rest, self.runaway = Rest(record, whole is not None), Runaway(self.efforts)
        self.floor, self._next_effort_at_rest = Floor(record), 0
        self.note = ""
        """What the verdict alone does not say."""
        self._value_at_check = self._estimate_at_effort = np.inf

    def observe(self, step: Step) -> float:
        """Returns f(x̂_k), which is up to date unless the run is automatic."""
        self.k += 1
        self.last, setting = step, step.psi.setting
        due = self.k >= self._next_check
        if step.step_size is None:
            self.record.offer(step.x, setting, step.model.value)
            due = due or not step.model.slope.any()
        if due or self._thorough:
            self._offer(step)
        if due:
            self._next_check = self.k + min(1 + self.k // 4, _LONGEST_INTERVAL)
        if setting.columns is None:  # a working set's models say nothing of the other entries
            if self.averages:
                held = dict(zip(step.psi.pieces, step.psi.multipliers, strict=False))
                self.prover.observe(step.model, held, step.weight, step.weight == step.total_weight)
            if due:
                self.check(setting, step.x, step.model, step.step_size)
        return self._x_hat_value

    def _offer(self, step: Step) -> None:
        averaged = step.z is not step.x_hat
        self._x_hat_value = self.record.offer(step.x_hat, step.psi.setting, step.value, averaged)
        if step.z_in_set and averaged:
            self.record.offer(step.z, step.psi.setting)

    def check_soon(self) -> None:
        self._next_check = self._next_full_check = self.k + 1

    def check(
        self, setting: Setting, x: Array, model: Model, step_size: float | None, full: bool = False
    ) -> None:
        """Judge the run, given the model at the lifted point x."""
        record = self.record
        fall, self._value_at_check = self._value_at_check - record.value, record.value
        check = Check(self.k, setting, x, model, step_size, fall)
        slowing, scheduled = self.rest.is_slowing(check), self.k >= self._next_full_check
        if not (slowing or scheduled or full or self._thorough):
            return
        self.prover.by_formulas(x, model, everything=scheduled or self._thorough)
        if scheduled:
            self._next_full_check = max(int(1.5 * self.k) + 1, self.k + self._shortest_wait)
            self.efforts.scheduled(check)
        self.rest.gaps.note(record.gap, self.k)
        outcome = self.efforts.outcome
        if outcome and outcome.verdict == "infeasible" and record.value == np.inf:
            self.verdict = "infeasible"  # Q has no point in the domain of Ψ
        elif self.runaway.is_unbounded(check):
            self.verdict = "unbounded"
        elif record.is_optimal(hurried=not scheduled or self.efforts.outcome is None):
            self.verdict = "optimal"
        elif nears_an_infimum(record, check.model.y):
            self.efforts.offer_zeros()
            proven = record.is_optimal(hurried=False)
            self.verdict, self.note = ("optimal", "") if proven else ("converged", UNATTAINED)
        elif note := self.floor.reached(check):
            self.verdict, self.note = "converged", note
        elif slowing and self.rest.can_be_judged(check):
            self._judge_rest(check)

    def try_newton(self, lifted: Array) -> None:
        self.efforts.newton(lifted)

    def _judge_rest(self, check: Check) -> None:
        record, estimate = self.record, estimated_gap(self.record, check)
        tolerance = record.tolerance(AT_REST)
        at_rest = self.rest.reached(check, estimate, tolerance)
        if at_rest and self.k >= self._next_effort_at_rest:
            self._next_effort_at_rest = 2 * self.k
        elif at_rest or estimate > min(tolerance, self._estimate_at_effort / 30):
            return
        self._estimate_at_effort = estimate or -1.0
        self._try_everything(check, at_rest)
        if self.runaway.is_unbounded(check):
            self.verdict = "unbounded"
        elif record.is_optimal(AT_REST if at_rest else WHILE_MOVING, hurried=False):
            self.verdict = "optimal"
        # Where f is made of expressions, a bound can be had, and rest alone is not believed.
        elif at_rest and (self.efforts.whole is None or record.is_near()):
            self.verdict = "converged"

    def _try_everything(self, check: Check, at_rest: bool) -> None:
        record, efforts = self.record, self.efforts
        stuck = at_rest or self.k - self.rest.gaps.since > 5
        efforts.newton(record.point)
        if stuck and not record.is_optimal(hurried=False):
            efforts.from_point(check)
        self.prover.by_all_means(check.model, surround=stuck and efforts.whole is None)
        if at_rest:
            efforts.offer_zeros()
        if at_rest and not record.is_optimal(AT_REST):
            efforts.last_resort(np.inf)
            if not record.is_near():  # even a named method has nothing more to give
                efforts.take_point(efforts.outcome)

    def close(self) -> None:
        """A run that ends early still gets the best bound that its last step supports."""
        step = self.last
        if step is None or self.verdict is not None:
            return
        self._offer(step)
        x = step.x if step.psi.setting.columns is None else self.record.point
        model = step.model if x is step.x else self.setting.objective.model(x)
        self.prover.by_formulas(x, model, everything=True)
        if not self.prover.has_formula:
            self.prover.by_conic_solves(model)
        if self.record.is_optimal():
            self.verdict = "optimal"

    def rescue(self) -> bool:
        """When no step can be taken: whether a conic solve settles the problem all the same."""
        self.efforts.last_resort()
        if (outcome := self.efforts.outcome) and outcome.verdict in ("unbounded", "infeasible"):
            self.verdict = outcome.verdict
        elif self.record.is_optimal():
            self.verdict = "optimal"
        return self.verdict is not None

    def salvage(self) -> None:
        """After an interruption: count the last answer, whose value is already known."""
        step = self.last
        if step is not None and self.verdict is None and not self._thorough:
            self.record.offer(step.x_hat, step.psi.setting, step.value, averaged=True)
