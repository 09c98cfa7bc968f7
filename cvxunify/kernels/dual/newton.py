"""A semismooth Newton augmented Lagrangian method (Li, Sun and Toh's SSNAL, 2018).

Each stage is a proximal step on the dual, from a centre ū and of a growing length σ. It solves

    u = prox of σg* at ū + σ·y(u)

by Newton's method: (I + σP·ADAᵀ)Δu = residual, where P is the derivative of that prox and −D is
that of z. The augmented Lagrangian serves as the merit function.
"""

from collections.abc import Iterator

from cvxunify.arrays import Array
from cvxunify.kernels.dual.newton_system import NewtonSystem
from cvxunify.kernels.dual.problem import Dual, Point
from cvxunify.kernels.mirror_map import Stalled

_LONGEST_STEP = 1e9  # in the metric; beyond, a factorisation has no digits left
_STAGE_DONE = 0.6  # the residual beside the distance from the centre
_FULL_STEPS = 2  # at the start of a stage, where the merit would refuse steps that turn out well
_GROWTH = 10.0  # the most by which those may raise the squared residual
_OF_RESIDUAL = 1e-3  # its weight in the merit, which matters only where z does not move
_MOST_TRIALS = 25
_TOO_LONG, _SHRINK = 2, 3.0  # refused trials, which show σ to be too long; and what it loses then
_PASSES = 8  # first-order steps that the vector work of an iteration is worth


class Newton:
    """Raises `Stalled` if some outer function has no derivative, or no linear algebra suits."""

    def __init__(self, dual: Dual, point: Point, step: float) -> None:
        self.dual, self.point, self.system = dual, point, NewtonSystem(dual)
        self.step, self.refused = step, 0
        """σ, and the trials that the latest line search has refused."""
        self._recentre(point.u)
        self._linearise()

    def _recentre(self, centre: Array) -> None:
        self.centre, self.steps, self.taken = centre, self.step * self.dual.metric, 0
        self.target = self.dual.ascend(centre, self.point.y, self.steps)
        self._residual = self._least_residual = self.dual.squared_norm(self.target - self.point.u)

    def _linearise(self) -> None:
        point, steps = self.point, self.steps
        derivative = self.dual.derivative(
            self.centre + steps * point.y, steps, self.target, point.u
        )
        if derivative is None:
            raise Stalled
        self.factor_seconds, self._solve = self.system.prepared(point, derivative, steps)
        self.seconds = self.factor_seconds + _PASSES * self.dual.seconds
        """An estimate, for the next iteration."""

    def iterates(self) -> Iterator[Point]:
        """They may lie just outside the domain of g*."""
        dual = self.dual
        while True:
            self.taken += 1
            self.point, self.target = self._search(self._solve(self.target - self.point.u))
            moved = dual.squared_norm(self.target - self.centre)
            ratio = (self._residual / moved) ** 0.5 if moved else 0.0
            yield self.point
            if ratio <= _STAGE_DONE:
                self.step = min(self.step * 2 / max(ratio, 0.04) ** 0.5, _LONGEST_STEP)
                self._recentre(self.target)
            elif self.refused >= _TOO_LONG and self.step > _SHRINK:
                self.step /= _SHRINK
                self._recentre(self.centre)
            self._linearise()

    def _search(self, change: Array) -> tuple[Point, Array]:
        point, target, centre, steps = self.point, self.target, self.centre, self.steps
        dual, weights, length = self.dual, self.dual.weights, 1.0
        slope_change, cost = dual.stack.adjoint(weights * change), dual.cost(target)
        residual = self._residual
        for refused in range(_MOST_TRIALS):
            self.refused = refused
            there = dual.at(point.u + length * change, point.slope + length * slope_change)
            if not there.is_finite:
                length /= 4
                continue
            new = dual.ascend(centre, there.y, steps)
            left = dual.squared_norm(new - there.u)
            # The merit's change, in terms that do not cancel. The base's is by the trapezoid rule.
            rise = float((weights * (new - (point.u + there.u) / 2)).dot(there.y - point.y))
            rise += float(
                (weights * (new - target)).dot(point.y - ((new + target) / 2 - centre) / steps)
            )
            rise += cost - dual.cost(new) + _OF_RESIDUAL * (left - residual) / self.step
            growth = _GROWTH if self.taken <= _FULL_STEPS else 1 / 4
            if rise < 0 or left <= growth * self._least_residual:
                self._residual, self._least_residual = left, min(left, self._least_residual)
                return there, new
            length *= 0.4
        raise Stalled
