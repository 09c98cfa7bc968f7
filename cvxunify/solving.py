"""One solve, from a plan to a `Result`."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from time import perf_counter

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.layout import Layout
from cvxunify.cvxpy_internals import store_duals
from cvxunify.display import Display, Log, ProgressBar
from cvxunify.errors import EmptySet, OutOfTime, SubproblemError
from cvxunify.guest import call_user
from cvxunify.methods.curvature import StepCollapsed
from cvxunify.methods.step import Step
from cvxunify.modeling.constraint_rows import dual_values
from cvxunify.modeling.declaration import depth_limit
from cvxunify.modeling.tiny_rows import tiny_row_note
from cvxunify.options import STEPS_AFTER_WHOLE, STEPS_OF_AUTO, STEPS_OTHERWISE, Options
from cvxunify.planning.easing import Easing, easing_of
from cvxunify.planning.explain import explain
from cvxunify.planning.plan import Plan
from cvxunify.planning.start import NoInterior, NoQuickStart
from cvxunify.planning.whole import outcome_of, whole_of
from cvxunify.result import Result, State
from cvxunify.run.driver import HISTORY_COLUMNS, Run, drive, drive_whole
from cvxunify.run.efforts import STEPS
from cvxunify.run.monitor import Monitor
from cvxunify.run.sampled import SampledRecord, drive_sampled
from cvxunify.run.whole import SEEMS_EMPTY, Outcome
from cvxunify.solvers.auto import Auto
from cvxunify.solvers.incumbent import Record


def state_of(step: Step, k: int, layout: Layout) -> State:
    whole = step.psi.setting.whole
    x, z, x_hat = (
        layout.point(whole(p, layout.size), writeable=False) for p in (step.x, step.z, step.x_hat)
    )
    return State(k, x, z, x_hat, step.weight, step.psi.scaling, step.total_weight, step.psi.minimum)


class Solve:
    def __init__(
        self, plan: Plan, options: Options, began: float, eased: Easing | None = None
    ) -> None:
        self.eased = eased
        self.plan, self.options, self.sign = plan, options, plan.declaration.sign
        deadline = np.inf if options.time_limit is None else began + options.time_limit
        plan.backend.generic.set_deadline(deadline)
        self.run = Run(began, None if options.max_iter is None else int(options.max_iter), deadline)
        self.whole = whole_of(plan, options.tolerance)
        self.record: Record | None = None
        self.monitor: Monitor | None = None
        self.display: Display | None = None
        self.route, self.note = STEPS, ""
        self.best: Array | None = None

    @property
    def has_begun(self) -> bool:
        return self.record is not None or self.run.status != "stopped"

    @property
    def has_point(self) -> bool:
        return self.record is not None and self.record.value < np.inf

    def _needed_easing(self) -> Easing | None:
        return None if self.has_point else self._easing

    @cached_property
    def _easing(self) -> Easing | None:
        gave_up = self.run.status in ("infeasible", "iteration_limit") and self.run.steps_left(1)
        if not gave_up or self.eased or self.plan.choices.method.split != "auto":
            return None
        with depth_limit():
            return easing_of(self.plan, self.run.refutation)

    def second_try(self) -> "Solve | None":
        """With the rows moved a little, if this solve has found no point and that may give one."""
        if (easing := self._needed_easing()) is None:
            return None
        with depth_limit():
            plan = Plan(easing.declaration, self.plan.choices, {})
            second = Solve(plan, self.options, self.run.began, easing)
        second.display = self.display
        return second

    def drive(self, x0: Array | None, warm: Array | None) -> None:
        with depth_limit():
            at_once = self.run.max_iter != 0 and self.whole and self.whole.reason_to_go_first()
        if not at_once:
            with suppress(NoQuickStart):
                return self._take_steps_or_fall_back(x0, warm)
        outcome, run = self._solve_whole(x0), self.run
        if run.status != "iteration_limit" or self.note or not run.steps_left(1):
            return None
        if self._needed_easing():
            return None
        assert self.whole is not None and self.record is not None
        if (note := self.whole.why_steps_are_no_use(self.record)) is not None:
            run.status, self.note = "converged", note
            return None
        try:
            return self._take_steps(x0, outcome.point, outcome)
        except (SubproblemError, StepCollapsed, NoInterior):
            if outcome.point is None:
                raise
            run.status = "iteration_limit"  # that of the whole solves, whose point stands
            return None

    def _take_steps_or_fall_back(self, x0: Array | None, warm: Array | None) -> None:
        """An automatic run that cannot find a start, or take a step, may still solve the whole."""
        try:
            self._take_steps(x0, warm)
        except SubproblemError:
            whole, earlier = self.whole, (self.record, self.monitor)
            is_free = self.plan.choices.method.split == "auto" and self.plan.is_free
            if not (is_free and whole and whole.is_affordable):
                raise
            self.monitor = None
            if not (self._solve_whole(x0).verdict or self.note or self._needed_easing()):
                (self.record, self.monitor), self.run.status = earlier, "stopped"
                raise

    def _show(self, max_iter: int) -> None:
        if self.options.verbose and self.display is None:
            progress = self.options.verbose == "progress"
            self.display = (
                ProgressBar(max_iter) if progress else Log(explain(self.plan, self.whole))
            )

    def _solve_whole(self, x0: Array | None) -> Outcome:
        assert self.whole is not None
        if x0 is not None:
            self.plan.check_start(x0)
        self.record = record = self.whole.record(self.options.tolerance)
        refinement = self.whole.refinement(record)

        def watch(_: None) -> bool:
            self.route = refinement.route
            if record.value == np.inf or self.options.callback is None:
                return self._watch(None)
            x = self.plan.layout.point(record.point, writeable=False)
            return self._watch(State(self.run.steps_taken - 1, x, x, x, *[np.nan] * 4))

        self._show(1)
        self.route = refinement.route
        if x0 is not None:
            record.consider(x0)
        drive_whole(self.run, refinement, record, watch)
        if refinement.verdict is None and refinement.seems_empty and record.value == np.inf:
            self.note = SEEMS_EMPTY
        return outcome_of(refinement, record)

    def _take_steps(
        self, x0: Array | None, warm: Array | None, earlier: Outcome | None = None
    ) -> None:
        options, tolerance, run = self.options, self.options.tolerance, self.run
        whole = self.whole

        def may_search() -> bool:
            """Not if solving the whole, which needs no start, is still to be tried."""
            return bool(earlier) or not (whole and whole.may_go_first and whole.is_affordable)

        try:
            with depth_limit():
                self.plan, setting = self.plan.started(x0, warm, may_search)
        except (EmptySet, OutOfTime) as reason:
            run.status = "infeasible" if isinstance(reason, EmptySet) else "time_limit"
            run.refutation = getattr(reason, "refutation", None)
            return
        plan, automatic = self.plan, isinstance(self.plan.choices.method, Auto)
        setting = replace(
            setting,
            tracks_psi=options.callback is not None,
            accuracy=lambda size: tolerance.absolute or tolerance.relative * abs(size),
        )

        def watch(step: Step) -> bool:
            return self._watch(
                options.callback and state_of(step, run.steps_taken - 1, plan.layout)
            )

        if plan.objective.sampled:
            self.record = sampled = SampledRecord(setting, tolerance, plan.judge)
            self._show(max_iter := run.steps_left(STEPS_OTHERWISE))
            drive_sampled(run, sampled, plan.choices.method, max_iter, watch)
            return
        record = Record(setting, tolerance, plan.judge)
        monitor = Monitor(
            record, plan.bounder(), self.whole, automatic and plan.declaration.argmin is None
        )
        monitor.efforts.outcome = earlier
        monitor.efforts.adopt(earlier)
        self.record, self.monitor = record, monitor
        quick = (
            automatic
            and plan.split.smooth
            and not (plan.backend.obstacle or plan.backend.iterative)
        )
        max_iter = run.steps_left(
            STEPS_OF_AUTO if quick else STEPS_AFTER_WHOLE if earlier else STEPS_OTHERWISE
        )
        self._show(max_iter)
        drive(
            run,
            monitor,
            plan.choices.method,
            max_iter,
            watch if options.callback or self.display else None,
        )

    def _watch(self, state: State | None) -> bool:
        record, callback = self.record, self.options.callback
        if self.display is not None and record is not None:
            value = self.sign * (record.value + record.offset)
            self.display.step(self.run.steps_taken - 1, value, record.gap, self.run.history[-1])
        answer = callback and state and call_user(callback, state)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def finish(self) -> Result:
        """Sets the variables' values and the dual values. Safe to call after an interruption."""
        plan, run, record, monitor = self.plan, self.run, self.record, self.monitor
        if monitor is not None:
            monitor.salvage()
            self.route, self.note = monitor.efforts.route, monitor.note
        if self.eased and self.has_point:
            self.note = self.eased.note
            run.status = "converged" if run.status == "optimal" else run.status
        value, bound, gap = self._figures()
        x = None if self.best is None else plan.layout.point(self.best)
        history = self._history(value, bound)
        self._store()
        notes = self.note, tiny_row_note(plan.declaration.constraints, value)
        result = Result(
            x,
            self.sign * float(value),
            self.sign * float(bound),
            gap,
            run.status,
            run.steps_taken,
            backend=plan.backend.name if monitor or plan.objective.sampled else "generic",
            history=history,
            time=perf_counter() - run.began,
            abs_tol=record.absolute if record else self.options.tolerance.absolute or 0.0,
            route=self.route,
            note="; ".join(filter(None, notes)),
        )
        if self.display is not None:
            self.display.close(result)
        return result

    def _figures(self) -> tuple[float, float, float]:
        """The value, the bound and the gap, of a minimum. It also settles the best point."""
        record, status = self.record, self.run.status
        if status in ("infeasible", "unbounded"):  # as in CVXPY, an empty minimum is +∞
            value = np.inf if status == "infeasible" else -np.inf
            return value, value, np.inf
        if record is None:
            return np.inf, -np.inf, np.inf
        least = -record.charge + min(record.bound, record.value)
        if self.eased and least > -np.inf:
            least -= self.eased.charge(record.prices())
        self.best = None if record.value == np.inf else record.x  # a sampled run's may be NaN
        gap = float(record.value - least) if least > -np.inf else np.inf
        return record.value + record.offset, least + record.offset, gap

    def _history(self, value: float, bound: float) -> dict[str, Array]:
        table = np.array(self.run.history).reshape(-1, len(HISTORY_COLUMNS))
        if len(table) and self.best is not None:
            table[-1, :2] = value, bound
        # Bounds only rise, unless the run has disproved one and so all before it.
        table[:, 1] = np.minimum.accumulate(table[::-1, 1])[::-1]
        history = dict(zip(HISTORY_COLUMNS, table.T.copy(), strict=True))
        history["gap"] = np.maximum(history["value"] - history["bound"], 0.0)
        for name in ("value", "bound", "x_hat_value"):
            history[name] *= self.sign
        if isinstance(self.plan.choices.method, Auto) and not self.plan.objective.sampled:
            del history["x_hat_value"]
        return history

    def _store(self) -> None:
        plan, record, constraints = self.plan, self.record, self.plan.declaration.constraints
        plan.layout.store(self.best)
        prices = record.prices() if record and constraints and self.best is not None else None
        prices = self.run.refutation() if self.run.refutation else prices
        for i, constraint in enumerate(constraints):
            known = prices is not None and plan.judge.region.rows[i].sense != "opaque"
            store_duals(
                constraint, dual_values(constraint, *prices[i]) if prices and known else None
            )
        latest = self.monitor and self.monitor.prover.latest_duals
        for saddle in plan.split.saddles:
            saddle.store_dual(self.best, (record and record.duals) or latest or {})
