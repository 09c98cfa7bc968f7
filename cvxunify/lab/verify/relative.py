"""A search for the points between which f bends the most, relative to a prox-function d."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import Array
from cvxunify.errors import SubproblemError
from cvxunify.lab.verify.claims import Function
from cvxunify.methods.setting import Solver

_STEPS = 40  # strides double or halve, so this reaches a face of Q and settles along it
_ABOVE_NOISE = 1e3  # a ratio of gaps nearer to rounding than this would lead the search astray


class _Chord(NamedTuple):
    ratio: float
    ends: list[Array]
    uphill: list[Array]
    """The ratio's gradient at each end, in the units of ∇d."""


@dataclass
class RelativeSearch:
    """Raises the ratio of the gaps that f and d leave beneath a chord's middle, by mirror steps of
    both ends. Unlike that in a norm, this curvature depends on the place even if f is quadratic."""

    f: Function
    d: Function
    solver: Solver
    is_usable: Callable[[Array], bool]

    def climb(self, y: Array, x: Array) -> Iterator[tuple[Array, Array]]:
        """Pairs of a middle and an end. One of a chord's two pairs has at least its ratio."""
        best, stride = self._chord([y, x]), 1.0
        for _ in range(_STEPS):
            if best is None:
                return
            moved = self._moved(best, stride)
            if moved is not None and moved.ratio > best.ratio:
                best, stride = moved, 2 * stride
                middle = (best.ends[0] + best.ends[1]) / 2
                yield from ((middle, end) for end in best.ends)
            else:
                stride /= 2

    def _moved(self, chord: _Chord, stride: float) -> _Chord | None:
        slopes = [
            self.d(end).model.slope + stride * uphill
            for end, uphill in zip(chord.ends, chord.uphill, strict=True)
        ]
        try:
            return self._chord([self.solver.argmin(-slope, 1.0, 0.0).z for slope in slopes])
        except SubproblemError:  # a d that grows slowly has no minimiser for some slopes
            return None

    def _chord(self, ends: list[Array]) -> _Chord | None:
        middle = (ends[0] + ends[1]) / 2
        if not all(map(self.is_usable, [*ends, middle])):
            return None
        of_f, of_d = ([each.bend(middle, end) for end in ends] for each in (self.f, self.d))
        gap_f, gap_d = (sum(height for height, _ in bends) for bends in (of_f, of_d))
        if not (gap_f > 0 and gap_d > _ABOVE_NOISE * self.d.noise(*ends)):
            return None
        ratio = gap_f / gap_d
        uphill = [f[1] / ratio - d[1] for f, d in zip(of_f, of_d, strict=True)]
        return _Chord(ratio, ends, uphill) if np.isfinite(uphill).all() else None
