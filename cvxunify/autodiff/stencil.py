"""Products with maps that repeat one pattern from row to row, such as differences on a grid.

Adding shifted copies of the vector reads no indices or values, so it beats a sparse product.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import Array, add_multiple

_MOST_DIAGONALS = 16
_SHORTEST_DIAGONAL = 200


class _Diagonal(NamedTuple):
    rows: slice
    columns: slice
    value: float


@dataclass(frozen=True)
class Stencil:
    diagonals: list[_Diagonal]
    gaps: Array
    """The rows that are empty, through which diagonals may pass."""
    shape: tuple[int, int]

    def apply(self, x: Array) -> Array:
        y = _sum_of([(rows, value, x[own]) for rows, own, value in self.diagonals], self.shape[0])
        y[self.gaps] = 0.0
        return y

    def adjoint(self, y: Array) -> Array:
        if y[self.gaps].any():
            y = y.copy()
            y[self.gaps] = 0.0
        pieces = [(own, value, y[rows]) for rows, own, value in self.diagonals]
        return _sum_of(pieces, self.shape[1])


def _sum_of(pieces: list[tuple[slice, float, Array]], size: int) -> Array:
    """A piece that is first in its place is written, which saves a pass over zeros."""
    total, filled = np.empty(size), 0
    for span, value, piece in pieces:
        if span.start >= filled:
            total[filled : span.start] = 0.0
            np.multiply(piece, value, out=total[span])
        else:
            total[filled : span.stop] = 0.0
            add_multiple(total[span], value, piece)
        filled = max(filled, span.stop)
    total[filled:] = 0.0
    return total


def as_stencil(
    rows: Array, columns: Array, values: Array, shape: tuple[int, int]
) -> Stencil | None:
    """If the entries form a few long, constant diagonals that only empty rows interrupt."""
    shifts = columns - rows
    least = int(shifts.min(initial=0))
    shifts -= least
    counts = np.bincount(shifts)
    used = np.flatnonzero(counts)
    if not 0 < len(used) <= _MOST_DIAGONALS or counts[used].min() < _SHORTEST_DIAGONAL:
        return None
    filled = np.zeros(shape[0], dtype=bool)
    filled[rows] = True
    diagonals = []
    for shift in used.tolist():
        own = shifts == shift
        own_rows, own_values = rows[own], values[own]
        first, end = int(own_rows.min()), int(own_rows.max()) + 1
        once_each = np.array_equal(np.bincount(own_rows - first), filled[first:end])
        if not once_each or (own_values != own_values[0]).any() or end - first > 4 * len(own_rows):
            return None
        span = slice(first + shift + least, end + shift + least)
        diagonals.append(_Diagonal(slice(first, end), span, float(own_values[0])))
    return Stencil(diagonals, np.flatnonzero(~filled), shape)
