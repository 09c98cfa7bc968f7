"""Settings that belong to the user's process, which the library changes only for its own code."""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

Returned = TypeVar("Returned")

_users_errstate: ContextVar[Any] = ContextVar("users_errstate", default=None)


@contextmanager
def quiet_arithmetic() -> Iterator[None]:
    """Trial points may overflow or leave a domain, which is no fault."""
    token = _users_errstate.set(_users_errstate.get() or np.geterr())
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _users_errstate.reset(token)


def call_user(function: Callable[..., Returned], *args: Any) -> Returned:
    """Under the `np.errstate` that was in force when the user called the library."""
    users, token = _users_errstate.get(), _users_errstate.set(None)  # it may call the library again
    try:
        with np.errstate(**users or {}):
            return function(*args)
    finally:
        _users_errstate.reset(token)


class _Messages(threading.local):
    """A filter's pattern that differs by thread. Matching runs no Python code, so no other thread
    can change the list of filters while a warning is halfway down it."""

    match: Any = re.compile("(?!)").match


_muted = _Messages()
_IGNORE_MUTED = ("ignore", _muted, Warning, None, 0)


@contextmanager
def without_warnings() -> Iterator[None]:
    """In this thread only; `warnings.catch_warnings` would silence them all."""
    filters: Any = warnings.filters
    earlier, _muted.match = _muted.match, re.compile("").match
    filters.insert(0, _IGNORE_MUTED)
    try:
        yield
    finally:
        _muted.match = earlier
        with suppress(ValueError):  # another thread has reset the filters
            filters.remove(_IGNORE_MUTED)
