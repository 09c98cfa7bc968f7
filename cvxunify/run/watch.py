"""Shows a solve to the user: to the log or the progress bar, and to the callback."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cvxunify.methods.step import Step
from cvxunify.options import Options
from cvxunify.planning.explain import explain
from cvxunify.process_state import call_user
from cvxunify.result import Result
from cvxunify.run.attempts import Task
from cvxunify.run.display import Display, Log, ProgressBar
from cvxunify.run.driver import Attempt, Run


class Watch:
    def __init__(self, options: Options, sign: float) -> None:
        self.options, self.sign = options, sign
        self.display: Display | None = None

    def begun(self, task: Task) -> Callable[[Attempt, Step | None], bool] | None:
        """What to call after each step, if anyone is looking. It returns whether to stop."""
        if self.options.verbose == "progress":
            self.display = ProgressBar(task.run.max_iter)
        elif self.options.verbose:
            self.display = Log(explain(task.plan, task.whole))
        return partial(self._step, task.run) if self.options.callback or self.display else None

    def log(self, attempt: str, outcome: str) -> None:
        if self.display is not None:
            self.display.attempt(attempt, outcome)

    def _step(self, run: Run, attempt: Attempt, step: Step | None) -> bool:
        best, callback, k = attempt.incumbent, self.options.callback, run.steps_taken - 1
        if self.display is not None and best is not None:
            self.display.step(k, self.sign * (best.value + best.offset), best.gap, run.history[-1])
        state = callback and attempt.state(step, k)
        answer = callback and state and call_user(callback, state)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def close(self, result: Result) -> None:
        if self.display is not None:
            self.display.close(result)
