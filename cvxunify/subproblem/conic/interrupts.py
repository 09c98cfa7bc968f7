"""OSQP, SCS and ECOS swap the process's Ctrl-C handler for their own, and put back what they
found. If two overlap, the later one finds the other's, and Python's is lost for good."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from time import perf_counter
from typing import TypeVar

from cvxunify.errors import OutOfTime

T = TypeVar("T")
_UNGUARDED = 1e-3  # seconds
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


def keeping_ctrl_c(call: Callable[[], T]) -> T:
    """For SCS's set-up, which takes a Ctrl-C and then forgets it. It runs in another thread, while
    this one keeps putting Python's handler back."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        return call()
    with ThreadPoolExecutor(1) as helper:  # which waits, so that no other solver overlaps it
        running = helper.submit(call)
        while not wait([running], _UNGUARDED).done:
            signal.signal(signal.SIGINT, handler)
    return running.result()
