"""One solve, from a plan to a `Result`."""

from time import perf_counter

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.program.rows import dual_values
from cvxunify.cvxpy_internals import store_duals
from cvxunify.modeling.tiny_rows import tiny_row_note
from cvxunify.options import Options
from cvxunify.planning.plan import Plan
from cvxunify.proof.status import Status
from cvxunify.proof.verdict import Verdict
from cvxunify.result import Result
from cvxunify.run.attempts import FirstOrder, OnTask, Task, Whole, attempts
from cvxunify.run.driver import Run
from cvxunify.run.history import history_of
from cvxunify.run.watch import Watch


class Solve:
    """Drives the attempts, and copies their verdict out."""

    def __init__(
        self, plan: Plan, options: Options, began: float, x0: Array | None, warm: Array | None
    ) -> None:
        self.sign = plan.declaration.sign
        deadline = np.inf if options.time_limit is None else began + options.time_limit
        max_iter = None if options.max_iter is None else int(options.max_iter)
        self.watch = Watch(options, self.sign)
        self.run = Run(began, max_iter, deadline, self.watch.log)
        self.task = Task.of(plan, options, self.run, x0, warm)
        self.best: Array | None = None

    def drive(self) -> None:
        """Raises the error that has ended an attempt, unless another has an answer."""
        run = self.run
        run.drive(attempts(self.task), self.watch.begun(self.task))
        own = [each for each in run.attempts if isinstance(each, OnTask) and not each.task.note]
        errors = [each.reason.error for each in own if each.reason and each.reason.error]
        has_answer = any(isinstance(a, Whole) and (a.has_point or a.note) for a in run.attempts)
        has_answer |= any(each.is_decided for each in run.attempts)
        if errors and not has_answer and run.limit is Status.ITERATION_LIMIT:
            run.limit = Status.STOPPED
            raise errors[-1]

    @property
    def has_begun(self) -> bool:
        has_incumbent = any(each.incumbent for each in self.run.attempts)
        return self.run.limit not in (None, Status.STOPPED) or has_incumbent

    def _answering(self) -> OnTask:
        """The attempt that the result comes from. Moved rows count only if they give a point."""

        def merit(attempt: OnTask) -> tuple[bool, bool, bool, bool]:
            verdict = attempt.incumbent and attempt.incumbent.verdict
            counts = attempt.has_point and not (verdict and verdict.x is None)
            has_moved_rows = bool(attempt.task.note)
            if has_moved_rows:
                return counts, counts and attempt.is_decided, False, False
            return False, attempt.is_decided, attempt.has_point, attempt.incumbent is not None

        return max((a for a in reversed(self.run.attempts) if isinstance(a, OnTask)), key=merit)

    def finish(self) -> Result:
        """Sets the variables' values and the dual values. Safe to call after an interruption."""
        run, attempt = self.run, self._answering()
        plan, verdict = attempt.plan, attempt.final_verdict()
        self.best = verdict.x
        self._store(attempt, verdict)
        status = verdict.status or (Status.STOPPED if verdict.is_miscompiled else run.limit)
        notes = (
            verdict.note or attempt.note,
            attempt.task.note,
            tiny_row_note(plan.declaration.constraints, verdict.value),
        )
        by_steps = isinstance(attempt, FirstOrder) and attempt.incumbent
        result = Result(
            None if self.best is None else plan.layout.point(self.best),
            self.sign * verdict.value,
            self.sign * verdict.bound,
            verdict.gap,
            status or Status.STOPPED,
            run.steps_taken,
            backend=plan.backend.name if by_steps else "generic",
            history=history_of(run, self.task.plan, verdict),
            time=perf_counter() - run.began,
            abs_tol=verdict.abs_tol,
            route=attempt.route,
            note="; ".join(filter(None, notes)),
            assumed=verdict.assumed,
        )
        self.watch.close(result)
        return result

    def _store(self, attempt: OnTask, verdict: Verdict) -> None:
        plan, constraints = attempt.plan, attempt.plan.declaration.constraints
        plan.layout.store(verdict.x)
        constraint_duals = verdict.constraint_duals() if constraints else None
        for i, constraint in enumerate(constraints):
            duals = None
            if constraint_duals and plan.statement.region.rows[i].sense != "opaque":
                duals = dual_values(constraint, *constraint_duals[i])
            store_duals(constraint, duals)
        for saddle in plan.split.saddles:
            saddle.store_dual(verdict.x, attempt.duals)
