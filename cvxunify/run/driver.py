"""The one loop. It owns the limits, the callback and the history, and takes attempts in turn."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from time import perf_counter
from typing import NamedTuple, TypeAlias

from cvxunify.errors import OutOfTime
from cvxunify.methods.step import Step
from cvxunify.planning.plan import Plan
from cvxunify.proof.status import Status
from cvxunify.result import State
from cvxunify.solvers.incumbent import Incumbent
from cvxunify.solvers.proposals import Log

HISTORY_COLUMNS = ("value", "bound", "oracle_calls", "x_hat_value", "time")


class Setback(Enum):
    """What kind of reason an attempt has for giving way, which decides who comes next."""

    EXHAUSTED = auto()
    NO_QUICK_START = auto()
    NO_INTERIOR = auto()
    NO_STEP = auto()
    EMPTY_SUBPROBLEM = auto()
    SEEMS_EMPTY = auto()


class Reason(NamedTuple):
    setback: Setback
    text: str
    error: Exception | None = None
    """What the user gets, if no other attempt does better."""


Steps: TypeAlias = Generator[tuple[Step | None, float], None, Reason]
"""Each step with f(x̂_k), or NaN; and then the reason why there are no more."""


class Attempt:
    """One way to an answer. Its proposals go to its incumbent, which asks for the verdicts."""

    name: str
    plan: Plan
    incumbent: Incumbent | None = None
    reason: Reason | None = None

    def steps(self) -> Steps:
        raise NotImplementedError

    def state(self, step: Step | None, k: int) -> State | None:
        raise NotImplementedError

    def close(self) -> None:
        """When a limit has cut it short."""

    @property
    def is_decided(self) -> bool:
        return self.incumbent is not None and self.incumbent.verdict is not None

    @property
    def obstacle(self) -> str | None:
        """Why steps would have been slow, if this attempt has done well without them."""
        return None

    @property
    def has_point(self) -> bool:
        return self.incumbent is not None and self.incumbent.has_point


@dataclass
class Run:
    """It stays valid if it is interrupted."""

    began: float
    max_iter: int | None
    deadline: float
    log: Log
    attempts: list[Attempt] = field(default_factory=list)
    limit: Status | None = None
    history: list[float] = field(default_factory=list)
    """The columns of each step in turn, with the objective's offset."""

    @property
    def steps_taken(self) -> int:
        return len(self.history) // len(HISTORY_COLUMNS)

    def steps_left(self, by_default: int) -> int:
        return by_default if self.max_iter is None else self.max_iter - self.steps_taken

    def drive(
        self, attempts: Iterable[Attempt], callback: Callable[[Attempt, Step | None], bool] | None
    ) -> None:
        """`attempts` may look at what has come of the earlier ones."""
        for attempt in attempts:
            self.attempts.append(attempt)
            try:
                attempt.reason = self._follow(attempt, callback)
            except OutOfTime:
                self.limit = Status.TIME_LIMIT
            verdict = attempt.incumbent and attempt.incumbent.verdict
            outcome = verdict and (verdict.status or verdict.note)
            reason = attempt.reason.text if attempt.reason else str(self.limit)
            self.log(attempt.name, outcome or reason)
            if self.limit or (self.steps_taken and not self.steps_left(1)):
                break
        self.limit = self.limit or Status.ITERATION_LIMIT

    def _follow(
        self, attempt: Attempt, callback: Callable[[Attempt, Step | None], bool] | None
    ) -> Reason | None:
        steps = attempt.steps()
        while not (self.limit or attempt.is_decided):
            try:
                step, x_hat_value = next(steps)
            except StopIteration as end:
                reason: Reason = end.value
                return reason
            best = attempt.incumbent
            assert best is not None
            offset, calls, now = best.offset, best.setting.objective.calls[0], perf_counter()
            value, bound = best.value + offset, best.bound + offset
            self.history += value, bound, calls, x_hat_value + offset, now - self.began
            if callback is not None and callback(attempt, step):
                self.limit = Status.STOPPED
            elif now > self.deadline:
                self.limit = Status.TIME_LIMIT
        attempt.close()
        return None
