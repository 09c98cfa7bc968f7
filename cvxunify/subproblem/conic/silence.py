"""SCS writes warnings to `sys.stdout` from C, whatever its settings say."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock, get_ident
from typing import Any

_changing = Lock()


class _Filter:
    """Drops what some threads write. The stream is shared, and the other threads keep it."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.muted: set[int] = set()

    def write(self, text: str) -> int:
        if self.stream is None or get_ident() in self.muted:
            return len(text)
        return int(self.stream.write(text) or 0)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def silenced() -> Iterator[None]:
    with _changing:
        current: Any = sys.stdout
        sys.stdout = own = current if isinstance(current, _Filter) else _Filter(current)
        is_nested = get_ident() in own.muted
        own.muted.add(get_ident())
    try:
        yield
    finally:
        with _changing:
            if not is_nested:
                own.muted.discard(get_ident())
            if not own.muted and sys.stdout is own:
                sys.stdout = own.stream
