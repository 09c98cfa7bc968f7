"""OSQP, SCS and ECOS swap the process's Ctrl-C handler for their own, and put back what they
found. If two overlap, the later one finds the other's, and Python's is lost for good."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from cvxunify.errors import OutOfTime

_turn = threading.RLock()


@contextmanager
def sharing_ctrl_c(deadline: float = float("inf")) -> Iterator[None]:
    """Such solvers take turns, and a Ctrl-C that one catches still reaches the main thread."""
    if not _turn.acquire(timeout=min(max(deadline - perf_counter(), 0.0), threading.TIMEOUT_MAX)):
        raise OutOfTime
    try:
        yield
    except KeyboardInterrupt:
        if threading.current_thread() is not threading.main_thread():
            signal.raise_signal(signal.SIGINT)
        raise
    finally:
        _turn.release()
