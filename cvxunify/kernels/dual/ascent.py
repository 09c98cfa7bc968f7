"""FISTA on the dual, with restarts (Beck and Teboulle, A fast dual proximal gradient algorithm,
2014).

    u⁺ = prox of step·g* at w + step·y(w),   w⁺ = u⁺ + momentum·(u⁺ − u)
"""

from collections.abc import Iterator

import numpy as np

from cvxunify.arrays import Array
from cvxunify.kernels.dual.problem import Dual, Point
from cvxunify.kernels.mirror_map import Stalled

_UNSTABLE = 1.25  # the step times the curvature; momentum diverges from 4/3 on
_MOST_HALVINGS, _LONGEST = 60, 1e6


class Ascent:
    """`step` is in the dual's metric, and is worth keeping for the next subproblem."""

    def __init__(self, step: float) -> None:
        self.step = step

    def iterates(self, dual: Dual, ahead: Point) -> Iterator[tuple[Array, Point]]:
        """Each u, with the point that was evaluated for it: u itself, or one further on."""
        u, age = ahead.u, 0
        while True:
            for _ in range(_MOST_HALVINGS):
                new = dual.ascend(ahead.u, ahead.y, self.step * dual.metric)
                move = new - u
                if age and (new - ahead.u).dot(move * dual.weights / dual.metric) < 0:
                    age = 0
                there = dual.at(new + age / (age + 3) * move if age else new)
                change = there.u - ahead.u
                curvature = float((ahead.y - there.y).dot(dual.weights * change))
                length = dual.squared_distance(there.u, ahead.u)
                if there.is_finite and not self.step * curvature > 2 * length > 0:
                    break
                self.step = (
                    min(self.step / 2, length / curvature) if curvature > 0 else self.step / 4
                )
                age = 0
            else:
                raise Stalled
            if self.step * curvature > _UNSTABLE * length > 0:
                self.step = length / curvature
            elif not age and self.step * curvature < length:  # only a plain step feels all of it
                self.step = min(
                    2 * self.step, length / curvature if curvature > 0 else np.inf, _LONGEST
                )
            u, ahead, age = new, there, (age + 1) * dual.stack.is_euclidean
            yield u, there
