"""Makes a failing input simpler for as long as it keeps failing."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from cvxunify.arrays import Array, largest

_ATTEMPTS_AT_ZEROS = 40


def rounded(values: Array, digits: int) -> Array:
    """To this many digits of the largest entry, as the decimals that they print as."""
    if not 0 < largest(values) < np.inf:
        return values
    places = digits - 1 - int(np.floor(np.log10(largest(values))))
    return np.array([round(each, places) + 0.0 for each in values.tolist()])


def with_few_digits(values: Array, still_fails: Callable[[Array], bool]) -> Array:
    shorter = (rounded(values, digits) for digits in (1, 2, 3, 4, 6, 9))
    return next((s for s in shorter if np.array_equal(s, values) or still_fails(s)), values)


def with_many_zeros(values: Array, still_fails: Callable[[Array], bool]) -> Array:
    """Tries to clear all entries, then halves, then quarters, and so on."""
    values = values.copy()

    def stretches() -> Iterator[Array]:
        length = int(np.count_nonzero(values))
        while length:
            support = np.flatnonzero(values)
            yield from (support[i : i + length] for i in range(0, len(support), length))
            length = 0 if length == 1 else (length + 1) // 2

    for stretch in islice(stretches(), _ATTEMPTS_AT_ZEROS):
        fewer = values.copy()
        fewer[stretch] = 0.0
        if still_fails(fewer):
            values[stretch] = 0.0
    return values
