"""What a derived step provides: the minimiser as a function of the slope, and its derivative."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cvxunify.arrays import Array, Numbers, compact, is_exactly, largest

DIFFERENCE_STEP = 1e-7  # relative; near √ε, where truncation and rounding balance

Derivative: TypeAlias = Array | Callable[[Array], Array]
"""dz/dv: its diagonal if it has nothing else, or its product with each row of a matrix."""


class Stalled(Exception):
    """Newton's method gave up. That proves nothing about the subproblem."""


class Reply(NamedTuple):
    z: Array
    """Not finite if there is no minimiser."""
    mirror: Array
    derivative: Callable[[], Derivative]


def times(derivative: Derivative, rows: Array) -> Array:
    return np.asarray(derivative(rows) if callable(derivative) else derivative * rows)


class MirrorMap:
    """Whatever it keeps between calls is only a guess for the next, and is replaced whole."""

    rules: tuple[str, ...]
    is_diagonal = False
    iterative = False
    """Whether a call solves linear systems."""

    def solve(self, v: Array, weight: float) -> Reply:
        """The minimiser of d(x) + weight·Ψ(x) − ⟨v,x⟩. Must leave `v` unchanged."""
        raise NotImplementedError

    def central(self) -> Array:
        """A v that has a minimiser when the weight is 0."""
        raise NotImplementedError

    def start_near(self, z: Array) -> None:
        """Take note of a minimiser that was found in another way."""

    def differenced(self, v: Array, weight: float, z: Array) -> Derivative:
        """The derivative at the cost of one solve a product, for maps that know no better."""

        def product(row: Array) -> Array:
            if not row.any():
                return row
            step = DIFFERENCE_STEP * (largest(v) or 1.0) / largest(row)
            return np.asarray((self.solve(v + step * row, weight).z - z) / step)

        return lambda rows: np.array([product(row) for row in rows])


class Joined(MirrorMap):
    """Maps of disjoint entries, with ⟨tilt,x⟩ added to d and ⟨linear,x⟩ to Ψ."""

    def __init__(
        self, size: int, parts: Sequence[tuple[Array, MirrorMap]], tilt: Numbers, linear: Numbers
    ) -> None:
        self.size, self.parts, self.tilt, self.linear = size, parts, tilt, linear
        self.rules = tuple(dict.fromkeys(rule for _, part in parts for rule in part.rules))
        self.is_diagonal = all(part.is_diagonal for _, part in parts)
        self.iterative = any(part.iterative for _, part in parts)
        self._whole = parts[0][1] if len(parts) == 1 else None

    @staticmethod
    def of(
        size: int, parts: Sequence[tuple[Array, MirrorMap]], tilt: Array, linear: Array
    ) -> MirrorMap:
        """Each part comes with its entries, in rising order."""
        if len(parts) == 1 and not (tilt.any() or linear.any()):
            return parts[0][1]
        return Joined(size, parts, compact(tilt), compact(linear))

    def _spread(self, pieces: Sequence[Any], shape: tuple[int, ...] = ()) -> Array:
        whole = np.empty((*shape, self.size))
        for (where, _), piece in zip(self.parts, pieces, strict=True):
            whole[..., where] = piece
        return whole

    def solve(self, v: Array, weight: float) -> Reply:
        if weight and not is_exactly(self.linear, 0.0):
            v = v - weight * self.linear
        if is_exactly(self.tilt, 0.0):
            return self._untilted(v, weight)
        z, mirror, derivative = self._untilted(v - self.tilt, weight)
        return Reply(z, mirror + self.tilt, derivative)

    def _untilted(self, v: Array, weight: float) -> Reply:
        if self._whole is not None:
            return self._whole.solve(v, weight)
        points, mirrors, lazy = zip(*(p.solve(v[at], weight) for at, p in self.parts), strict=True)

        def derivative() -> Derivative:
            each = [find() for find in lazy]
            if self.is_diagonal:
                return self._spread(each)
            return lambda rows: self._spread(
                [times(own, rows[:, at]) for own, (at, _) in zip(each, self.parts, strict=True)],
                (len(rows),),
            )

        return Reply(self._spread(points), self._spread(mirrors), derivative)

    def central(self) -> Array:
        return np.asarray(self._spread([part.central() for _, part in self.parts]) + self.tilt)

    def start_near(self, z: Array) -> None:
        for where, part in self.parts:
            part.start_near(z[where])
