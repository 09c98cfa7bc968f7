"""The loop for sampled subgradients. They prove nothing, so only a limit or the user ends it."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from cvxunify.arrays import Array
from cvxunify.auto.method import Auto
from cvxunify.errors import OutOfTime
from cvxunify.methods.method import Method
from cvxunify.methods.sampled import self_scaling_steps
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step
from cvxunify.proof.record import Record
from cvxunify.run.driver import Run, guarded


class SampledRecord(Record):
    """Keeps the best answer or, where f cannot be evaluated, the latest, with the value NaN."""

    @property
    def gap(self) -> float:
        return np.inf

    def evaluate(self, lifted: Array, setting: Setting, known: float | None = None) -> float:
        return super().evaluate(lifted, setting) if setting.objective.has_value else np.nan

    def _is_better(self, value: float, setting: Setting) -> bool:
        return not setting.objective.has_value or super()._is_better(value, setting)


def drive_sampled(
    run: Run, record: SampledRecord, method: Method, max_iter: int, watch: Callable[[Step], bool]
) -> None:
    setting, status = record.setting, "iteration_limit"
    steps = self_scaling_steps(setting) if isinstance(method, Auto) else method.steps(setting)
    record.offer(record.start, setting)
    try:
        for step in islice(guarded(steps), max_iter):
            late = run.note(record, record.offer(step.x_hat, setting, averaged=True))
            if (stopped := watch(step)) or late:
                status = "stopped" if stopped else "time_limit"
                break
    except OutOfTime:
        status = "time_limit"
    run.status = status
