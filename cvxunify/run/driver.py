"""The one loop that owns limits, callbacks and the history."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from sys import maxsize
from time import perf_counter
from typing import TypeVar

import numpy as np

from cvxunify.errors import EmptySet, ModelError, OutOfTime, SubproblemError
from cvxunify.methods.curvature import StepCollapsed
from cvxunify.methods.method import Method
from cvxunify.methods.step import OutsideDomain, Step
from cvxunify.run.monitor import Monitor
from cvxunify.solvers.auto import Auto, sharpen
from cvxunify.solvers.incumbent import Price, Record
from cvxunify.solvers.refinement import Refinement

AnyStep = TypeVar("AnyStep")
HISTORY_COLUMNS = ("value", "bound", "oracle_calls", "x_hat_value", "time")


@dataclass
class Run:
    """Stays valid if it is interrupted: the status is then "stopped"."""

    began: float
    max_iter: int | None
    deadline: float
    status: str = "stopped"
    refutation: Callable[[], list[Price]] | None = None
    """The multipliers that prove Q empty."""
    history: list[float] = field(default_factory=list)
    """The columns of each step in turn, with the objective's offset."""

    @property
    def steps_taken(self) -> int:
        return len(self.history) // len(HISTORY_COLUMNS)

    def steps_left(self, by_default: int) -> int:
        return by_default if self.max_iter is None else self.max_iter - self.steps_taken

    def follow(
        self,
        steps: Iterable[AnyStep],
        record: Record,
        observe: Callable[[AnyStep], float],
        watch: Callable[[AnyStep], bool] | None,
        is_decided: Callable[[], object] = lambda: False,
    ) -> str:
        """Returns the status, which a verdict overrides. `observe` gives f(x̂_k), or NaN."""
        offset, calls = record.offset, record.setting.objective.calls
        try:
            for step in steps:
                x_hat_value, now = observe(step) + offset, perf_counter()
                value, bound = record.value + offset, record.bound + offset
                self.history += value, bound, calls[0], x_hat_value, now - self.began
                if watch is not None and watch(step):
                    return "stopped"
                if now > self.deadline or is_decided():
                    return "time_limit"
        except OutOfTime:
            return "time_limit"
        return "iteration_limit"


def drive_whole(
    run: Run, refinement: Refinement, record: Record, watch: Callable[[None], bool]
) -> None:
    """Each solve of the whole problem counts as a step."""
    passes = islice(refinement.passes(), run.steps_left(maxsize))
    status = run.follow(passes, record, lambda _: np.nan, watch)
    run.status, run.refutation = refinement.verdict or status, refinement.refutation


def guarded(steps: Iterator[Step]) -> Iterator[Step]:
    """The same steps, with errors that make sense to a user."""
    k = 0
    try:
        for step in steps:
            yield step
            k += 1
    except SubproblemError as error:
        error.args = (f"At step {k}: {error}",)
        raise
    except OutsideDomain:
        raise ModelError(
            f"Step {k} has left the domain of f, or overflowed, and fixed weights cannot shorten "
            "it. Use smaller weights or an adaptive method, or add the domain to the constraints."
        ) from None


def drive(
    run: Run, monitor: Monitor, method: Method, max_iter: int, watch: Callable[[Step], bool] | None
) -> None:
    record, setting, run.status = monitor.record, monitor.setting, "stopped"
    steps = method.steps(setting, monitor) if isinstance(method, Auto) else method.steps(setting)
    status = "iteration_limit"
    try:
        steps = islice(guarded(steps), max_iter)
        status = run.follow(steps, record, monitor.observe, watch, lambda: monitor.verdict)
        monitor.close()
        if monitor.automatic and monitor.verdict in ("optimal", "converged"):
            sharpen(record, monitor.last)
    except StepCollapsed:
        if not monitor.rescue():
            raise
    except EmptySet as empty:
        if record.value < np.inf:
            raise
        run.refutation = empty.refutation
        status = "infeasible"  # Q has no point in the domain of Ψ
    except OutOfTime:
        status = "time_limit"
    run.status = monitor.verdict or status
