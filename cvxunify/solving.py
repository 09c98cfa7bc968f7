"""One solve, from a plan to a `Result`."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from cvxunify.arrays import Array
from cvxunify.auto.method import Auto
from cvxunify.autodiff.layout import Layout
from cvxunify.display import Display, Log, ProgressBar
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step
from cvxunify.options import STEPS_OF_AUTO, STEPS_OTHERWISE, Options
from cvxunify.planning.explain import explain
from cvxunify.planning.plan import Plan
from cvxunify.result import Result, State
from cvxunify.run.driver import HISTORY_COLUMNS, Run, drive
from cvxunify.run.monitor import Monitor


def state_of(step: Step, k: int, layout: Layout) -> State:
    whole = step.psi.setting.whole
    x, z, x_hat = (
        layout.point(whole(p, layout.size), writeable=False) for p in (step.x, step.z, step.x_hat)
    )
    return State(k, x, z, x_hat, step.weight, step.psi.scaling, step.total_weight, step.psi.minimum)


def without_point(status: str, sign: float, backend: str, began: float) -> Result:
    """As in CVXPY, the minimum over an empty set is +∞."""
    value = sign * (-np.inf if status == "unbounded" else np.inf)
    history = {name: np.zeros(0) for name in (*HISTORY_COLUMNS, "gap")}
    bound = value if status in ("infeasible", "unbounded") else -value
    return Result(None, value, bound, np.inf, status, 0, backend, history, perf_counter() - began)


class Solve:
    def __init__(self, plan: Plan, setting: Setting, options: Options, began: float) -> None:
        self.plan, self.options, self.sign = plan, options, plan.declaration.sign
        tolerance = options.tolerance
        setting = replace(
            setting,
            tracks_psi=options.callback is not None,
            accuracy=lambda size: tolerance.absolute or tolerance.relative * abs(size),
        )
        automatic = isinstance(plan.choices.method, Auto)
        self.run = Run(Monitor(setting, plan.bounder(), tolerance, automatic), began)
        self.display: Display | None = None
        self.best: Array | None = None

    def drive(self, deadline: float) -> None:
        plan, options = self.plan, self.options
        quick = (
            isinstance(plan.choices.method, Auto)
            and plan.split.smooth
            and not plan.backend.obstacle
        )
        max_iter = (
            (STEPS_OF_AUTO if quick else STEPS_OTHERWISE)
            if options.max_iter is None
            else int(options.max_iter)
        )
        if options.verbose:
            self.display = (
                ProgressBar(max_iter) if options.verbose == "progress" else Log(explain(plan))
            )
        watch: Callable[[Step], bool] | None = (
            self._watch if options.callback or self.display else None
        )
        drive(self.run, plan.choices.method, max_iter, deadline, watch)

    def _watch(self, step: Step) -> bool:
        monitor, callback = self.run.monitor, self.options.callback
        if self.display is not None:
            value = self.sign * (monitor.record.value + self.plan.objective.offset)
            self.display.step(monitor.k, value, monitor.record.gap, self.run.history[-1])
        answer = callback and callback(state_of(step, monitor.k, self.plan.layout))
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def finish(self) -> Result:
        """Sets the variables' values. Safe to call after an interruption."""
        plan, run, record = self.plan, self.run, self.run.monitor.record
        run.monitor.salvage()
        table = np.array(run.history).reshape(-1, len(HISTORY_COLUMNS))
        if len(table):
            table[-1, :2] = record.value, record.bound
        # Bounds only rise, unless the run has disproved one and so all before it.
        table[:, 1] = np.minimum.accumulate(table[::-1, 1])[::-1]
        history = dict(zip(HISTORY_COLUMNS, table.T.copy(), strict=True))
        history["gap"] = np.maximum(history["value"] - history["bound"], 0.0)
        for name in ("value", "bound", "x_hat_value"):
            history[name] = self.sign * (history[name] + plan.objective.offset)
        if run.monitor.automatic:
            del history["x_hat_value"]
        if run.status in ("infeasible", "unbounded"):
            result = without_point(run.status, self.sign, plan.backend.name, run.began)
            result = replace(result, iterations=len(table), history=history)
        else:
            self.best = record.point[: plan.layout.size]
            bound = min(record.bound, record.value)
            value, bound = (
                self.sign * float(each + plan.objective.offset) for each in (record.value, bound)
            )
            numbers = value, bound, max(float(record.gap), 0.0), run.status, len(table)
            elapsed = perf_counter() - run.began
            result = Result(
                plan.layout.point(self.best), *numbers, plan.backend.name, history, elapsed
            )
        plan.layout.store(self.best)
        for saddle in plan.split.saddles:
            saddle.store_dual(self.best, record.duals or run.monitor.prover.latest_duals or {})
        if self.display is not None:
            self.display.close(result)
        return result
