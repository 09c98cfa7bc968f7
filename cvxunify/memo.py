"""What a solve keeps for the next, whose parameters may have other values.

Compiled objects never change, and a new value of a parameter gives new ones. So a result is reused
only for the very objects that it was made of, or for equal arrays, and cannot be stale.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_LARGEST_KEY = 1_000_000  # entries; a key copies its array, and beside such a solve set-up is cheap


class Memo:
    """What one solve has not asked for is dropped after it."""

    def __init__(self, earlier: "Memo | None" = None, is_on: bool = True) -> None:
        self.is_on = is_on
        self._kept: dict[Hashable, tuple[Any, Any]] = {}
        self._earlier: dict[Hashable, tuple[Any, Any]] = {}
        if earlier:  # it is emptied, since results may refer to it, and so to all before it
            self._earlier, earlier._kept, earlier._earlier = earlier._kept, {}, {}

    def __call__(self, function: Callable[..., T], *args: Any) -> T:
        """`function(*args)`, which nobody may change."""
        return self.recall(function, args, partial(function, *args))

    def recall(self, name: Hashable, sources: Sequence[Any], make: Callable[[], T]) -> T:
        """`make` has to depend on the sources alone."""
        if not self.is_on:
            return make()
        key = name, *[_KEYS.get(type(each), id)(each) for each in sources]
        if (known := self._kept.get(key) or self._earlier.get(key)) is None:
            if None in key:
                return make()
            # Holding the sources keeps their ids their own.
            known = make(), [tuple(each) if type(each) is list else each for each in sources]
        self._kept[key] = known
        found: T = known[0]
        return found


_KEYS: dict[type, Callable[[Any], Hashable]] = {
    np.ndarray: lambda a: (a.dtype, a.shape, a.tobytes()) if a.size <= _LARGEST_KEY else None,
    list: lambda members: (list, *map(id, members)),
    **dict.fromkeys((int, float, np.float64, tuple), lambda value: (value,)),
}
"""What does not go by its own identity."""


FORGETFUL = Memo(is_on=False)
