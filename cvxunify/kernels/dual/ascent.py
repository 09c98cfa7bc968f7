"""Proximal gradient steps on the dual, accelerated by L-BFGS: the method known as PANOC.

    T(u) = prox of step·g* at u + step·y(u),   r = u − T(u),   u⁺ = u − H·r

H comes from the latest changes in u and r. The forward-backward envelope is the merit function, and
a step that raises it is drawn back towards the plain one, u⁺ = T(u).
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from cvxunify.arrays import TINY, Array, add_multiple
from cvxunify.kernels.dual.problem import Dual, Point
from cvxunify.kernels.mirror_map import Stalled

_UNSTABLE = 1.25  # the step times the curvature, beyond which the envelope is no merit
_TIMID = 1.6  # a step that could be so much longer grows, though L-BFGS then starts afresh
_MOST_HALVINGS, _SHORTEST, _LONGEST = 60, 1e-100, 1e6
_PAIRS = 4
_DRAWN_BACK = 0.3  # the quasi-Newton step's share in a second trial
_CREDIT = 0.8  # of the merit's recent fall, which a step may give back


class _InverseJacobian:
    """L-BFGS, by the two-loop recursion."""

    def __init__(self) -> None:
        self.pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_PAIRS)

    def learn(self, move: Array, change: Array) -> None:
        if (curvature := float(move.dot(change))) > 1e-10 * move.dot(move):
            self.pairs.append((move, change, curvature))

    def times(self, residual: Array) -> Array:
        found, shares = residual.copy(), []
        for move, change, curvature in reversed(self.pairs):
            shares.append(move.dot(found) / curvature)
            add_multiple(found, -shares[-1], change)
        _, change, curvature = self.pairs[-1]
        found *= curvature / change.dot(change)
        for move, change, curvature in self.pairs:
            add_multiple(found, shares.pop() - change.dot(found) / curvature, move)
        return found


class _Evaluated:
    """A point with T(u). The residual and the gradient are scaled so that the metric is 1."""

    def __init__(self, dual: Dual, point: Point, step: float) -> None:
        self.point, self.target = point, dual.ascend(point.u, point.y, step * dual.metric)
        self.residual = (point.u - self.target) * dual.scales
        self.gradient = point.y * dual.gradient_scales
        self.step, self.size = step, float(self.residual.dot(self.residual)) ** 0.5 / step
        self.merit = dual.cost(self.target) + step * self.size * self.size / 2
        self.merit += float(self.residual.dot(self.gradient))
        """The envelope, less the dual's smooth part."""


class Ascent:
    """`step` is in the dual's metric, and is worth keeping for the next subproblem."""

    def __init__(self, step: float) -> None:
        self.step = step

    def iterates(self, dual: Dual, start: Point) -> Iterator[tuple[float, Point | Array]]:
        """One for each evaluation: a point in the domain of g*, or only its u. Each comes with
        the residual that it has roughly, as a fraction of the start's."""
        here, inverse = _Evaluated(dual, start, self.step), _InverseJacobian()
        first, least, credit, share = here.size or 1.0, here.size, 0.0, 1.0
        while True:
            if not inverse.pairs:
                before, here = here, self._plain_step(dual, here)
                if dual.stack.is_euclidean and here.step == before.step:
                    move = (here.point.u - before.point.u) * dual.scales
                    inverse.learn(move, here.residual - before.residual)
                yield here.size / first, here.point
                continue
            back = inverse.times(here.residual)
            back = back if share == 1 else share * back + (1 - share) * here.residual
            there, rise = self._trial(dual, here, back)
            if there and (rise <= credit or there.size < least):
                credit, least = _CREDIT * max(credit - rise, 0.0), min(least, there.size)
                inverse.learn(back, here.residual - there.residual)
                here, share = there, 1.0
            elif share == 1 and here.step == self.step:
                share = _DRAWN_BACK
            else:
                inverse.pairs.clear()
                here, share = _Evaluated(dual, here.point, self.step), 1.0
            yield here.size / first, here.target

    def _trial(self, dual: Dual, here: _Evaluated, back: Array) -> tuple[_Evaluated | None, float]:
        """With the merit's rise. None outside the domain, or if the step has had to shrink."""
        if not (point := dual.at(here.point.u - back / dual.scales)).is_finite:
            return None, np.inf
        there = _Evaluated(dual, point, self.step)
        near, far, length = (float(back.dot(v)) for v in (here.gradient, there.gradient, back))
        if self.step * (far - near) > _UNSTABLE * length > 0:
            self.step = max(length / (far - near), _SHORTEST)
            return None, np.inf
        # The smooth part changes by the trapezoid rule, in terms that do not cancel.
        return there, there.merit - here.merit + (near + far) / 2

    def _plain_step(self, dual: Dual, here: _Evaluated) -> _Evaluated:
        """Only such a step feels all of the curvature, so only it lets the step grow."""
        point, target = here.point, here.target
        for _ in range(_MOST_HALVINGS):
            there = dual.at(target)
            curvature = float((point.y - there.y).dot(dual.weights * (target - point.u)))
            length = dual.squared_distance(target, point.u)
            if there.is_finite and not self.step * curvature > 2 * length > 0:
                break
            shorter = length / curvature if there.is_finite else self.step / 4
            self.step = max(min(self.step / 2, shorter), _SHORTEST)
            target = dual.ascend(point.u, point.y, self.step * dual.metric)
        else:
            raise Stalled
        if self.step * curvature > _UNSTABLE * length > 0:
            self.step = length / curvature
        elif _TIMID * self.step * curvature < length:
            self.step = min(2 * self.step, length / max(curvature, TINY), _LONGEST)
        return _Evaluated(dual, there, self.step)
