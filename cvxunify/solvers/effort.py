"""A limit on the work that goes into improving an answer, in estimated seconds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np


class TooDear(np.linalg.LinAlgError):
    """To its caller, a factorisation that is refused is like one that fails."""


@dataclass
class Effort:
    most: float
    spent: float = 0.0
    wanted: float = 0.0
    """The least total that has been refused, or 0."""


_current: ContextVar[Effort | None] = ContextVar("effort", default=None)


@contextmanager
def limited_to(seconds: float) -> Iterator[Effort]:
    token = _current.set(effort := Effort(seconds))
    try:
        yield effort
    finally:
        _current.reset(token)


def spend(seconds: float | Callable[[], float]) -> None:
    """Call it before the work. An estimate that is a function is made only under a limit."""
    if (effort := _current.get()) is None:
        return
    if (total := effort.spent + (seconds() if callable(seconds) else seconds)) > effort.most:
        effort.wanted = min(effort.wanted or total, total)
        raise TooDear
    effort.spent = total
