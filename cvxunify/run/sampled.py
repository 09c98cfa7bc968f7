"""The loop for sampled subgradients. They prove nothing, so only a limit or the user ends it."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.method import Method
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step
from cvxunify.run.driver import Run, guarded
from cvxunify.solvers.incumbent import Record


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
    setting = record.setting
    steps = islice(guarded(method.steps(setting)), max_iter)
    record.offer(record.start, setting)
    run.status = run.follow(
        steps, record, lambda step: record.offer(step.x_hat, setting, averaged=True), watch
    )
