"""The one loop that owns limits, callbacks and the history."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from time import perf_counter

import numpy as np

from cvxunify.auto.method import Auto, sharpen
from cvxunify.errors import EmptySet, ModelError, OutOfTime, SubproblemError
from cvxunify.methods.curvature import StepCollapsed
from cvxunify.methods.method import Method
from cvxunify.methods.step import OutsideDomain, Step
from cvxunify.run.monitor import Monitor

HISTORY_COLUMNS = ("value", "bound", "oracle_calls", "x_hat_value", "time")


@dataclass
class Run:
    """Stays valid if `drive` is interrupted: the status is then "stopped"."""

    monitor: Monitor
    began: float
    status: str = "stopped"
    history: list[float] = field(default_factory=list)
    """The columns of each step in turn."""


def guarded(steps: Iterator[Step]) -> Iterator[Step]:
    """The same steps, with errors that make sense to a user."""
    k = 0
    try:
        for step in steps:
            yield step
            k += 1
    except SubproblemError as error:
        raise type(error)(f"At step {k}: {error}") from None
    except OutsideDomain:
        raise ModelError(
            f"Step {k} has left the domain of f, or overflowed, and fixed weights cannot shorten "
            "it. Use smaller weights or an adaptive method, or add the domain to the constraints."
        ) from None


def drive(
    run: Run, method: Method, max_iter: int, deadline: float, watch: Callable[[Step], bool] | None
) -> None:
    monitor, record, setting = run.monitor, run.monitor.record, run.monitor.setting
    steps = method.steps(setting, monitor) if isinstance(method, Auto) else method.steps(setting)
    status, calls = "iteration_limit", setting.objective.calls
    try:
        for step in islice(guarded(steps), max_iter):
            monitor.observe(step)
            now = perf_counter()
            run.history += (
                record.value,
                record.bound,
                calls[0],
                monitor.x_hat_value,
                now - run.began,
            )
            stopped = watch is not None and watch(step)
            if stopped or monitor.verdict or now > deadline:
                status = "stopped" if stopped else "time_limit"
                break
        monitor.close()
        if monitor.automatic and monitor.verdict in ("optimal", "converged"):
            sharpen(record, monitor.last)
    except StepCollapsed:
        if not monitor.rescue():
            raise
    except EmptySet:
        if record.value < np.inf:
            raise
        status = "infeasible"  # Q has no point in the domain of Ψ
    except OutOfTime:
        status = "time_limit"
    run.status = monitor.verdict or status
