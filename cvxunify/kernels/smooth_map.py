"""The mirror map of any smooth d, by Newton's method on the mirror point of its entrywise part.

With d = e + c, the map E of e takes care of the box, of Ψ and of the edges of e's domain. What is
left is y + ∇c(E(y)) = v. Its Newton system is I + √D·∇²c·√D with D = E′, so e preconditions it.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from cvxunify.arrays import EPS, TINY, Array, all_finite, largest, random_direction
from cvxunify.kernels.mirror_map import (
    DIFFERENCE_STEP,
    Derivative,
    MirrorMap,
    Reply,
    Stalled,
    times,
)
from cvxunify.linalg.factorisations import cholesky

_SOLVED = 1e-14  # of the equation's terms: a few dozen roundings
_GOOD_ENOUGH = 1e-10  # where rounding in ∇c stops progress; a conic solver does no better
_UNIT_SHARE = 1e-3  # keeps the tolerance at v = 0 a little above rounding in unit terms
_LEAST_SIZE = 1e-4  # of the largest entry: a shorter difference would be mostly rounding
_MAX_HALVINGS = 60  # which exhaust the digits of a step
_BUDGET = 500  # trial points in one solve; a conic solve costs less
_LOOSEST_SOLVE, _TIGHTEST_SOLVE = 1e-2, 1e-6  # differenced products are good to about 1e-7
_MAX_PRODUCTS = 500  # in one solve; the next Newton step takes up what is left


class SmoothFunction(Protocol):
    @property
    def is_quadratic(self) -> bool: ...

    def gradient(self, x: Array) -> Array:
        """Not finite outside the domain."""

    def hessian(self, x: Array) -> Array | None:
        """The dense matrix, if that is cheaper than conjugate gradients."""


class _Point(NamedTuple):
    y: Array
    reply: Reply
    gradient: Array
    """Of c, less the curvature that it has lent to e."""


class SmoothMap(MirrorMap):
    """Solves y + ∇c(E(y)) = v, starting from its last answer."""

    rules, iterative = ("derived_newton",), True

    def __init__(
        self,
        function: SmoothFunction,
        entrywise: Callable[[Array], MirrorMap],
        bare: Array,
        starts: Callable[[], Iterator[Array]],
    ) -> None:
        """`bare` marks the entries that e lacks. `entrywise(m)` is the map of e + ½Σ m_i x_i²."""
        self.function, self._entrywise, self.bare, self._starts = function, entrywise, bare, starts
        self._state: tuple[MirrorMap, Array, _Point] | None = None
        self._hint: list[Array] = []

    def start_near(self, z: Array) -> None:
        self._state, self._hint = None, [z.copy()]

    def _first_state(self) -> tuple[MirrorMap, Array, _Point]:
        for x in (*self._hint, *self._starts()):
            gradient = self.function.gradient(x)
            if not all_finite(gradient):
                continue
            direction = np.sign(random_direction(len(x)))
            dense = self.function.hessian(x)
            curvatures = (
                np.full(len(x), direction @ self._product(x, gradient, direction) / len(x))
                if dense is None
                else dense.diagonal()
            )
            lent = self.bare * np.where((curvatures > 0) & (curvatures < np.inf), curvatures, 1.0)
            inner = self._entrywise(lent)
            point = self._at(inner, lent, np.where(self.bare, lent * x, inner.central()), 0.0)
            if all_finite(point.gradient):
                return inner, lent, point
        raise Stalled

    def _at(self, inner: MirrorMap, lent: Array, y: Array, weight: float) -> _Point:
        reply = inner.solve(y, weight)
        z = reply.z
        return _Point(y, reply, self.function.gradient(z) - lent * z if all_finite(z) else z)

    def _product(self, x: Array, gradient: Array, direction: Array) -> Array:
        """∇²c·direction, by a difference."""
        if not direction.any():
            return direction
        share = 1.0 if self.function.is_quadratic else DIFFERENCE_STEP
        sizes = np.abs(x) + (_LEAST_SIZE * largest(x) or 1.0)
        unit = np.abs(direction) / largest(direction)
        step = share * (sizes @ unit) / (unit @ unit) / largest(direction)
        change = self.function.gradient(x + step * direction) - gradient
        if not all_finite(change):  # an edge of the domain is near
            change = gradient - self.function.gradient(x - step * direction)
        return np.asarray(change / step)

    def _linearised(
        self, point: _Point, lent: Array
    ) -> tuple[Callable[[Array, float], Array], Callable[[Array], Array]]:
        """Two functions: r to the move of z with (D⁻¹ + H)·move = r, and a move to H·move."""
        x, derivative = point.reply.z, point.reply.derivative()
        root = np.sqrt(times(derivative, np.ones(len(x))))
        gradient, dense = point.gradient + lent * x, self.function.hessian(x)
        own = np.where(self.bare & (root > 0), np.maximum(1 - lent * root**2, EPS), 1.0)

        def curved(move: Array) -> Array:
            return self._product(x, gradient, move) if dense is None else dense @ move

        factor = None if dense is None else cholesky(root[:, None] * dense * root, own)

        def solve(right: Array, tolerance: float) -> Array:
            if factor is not None:
                return np.asarray(root * factor(root * right))
            return root * _conjugate_gradients(
                lambda p: own * p + root * curved(root * p), root * right, tolerance
            )

        return solve, lambda move: curved(move) - lent * move

    def solve(self, v: Array, weight: float) -> Reply:
        if self._state is not None:
            with suppress(Stalled):  # the last answer may have been far out
                return self._solve(v, weight, *self._state)
        self._state = None
        return self._solve(v, weight, *self._first_state())

    def _solve(self, v: Array, weight: float, inner: MirrorMap, lent: Array, last: _Point) -> Reply:
        point, before = self._at(inner, lent, last.y, weight), np.inf
        if not all_finite(point.gradient):
            raise Stalled
        budget = iter(range(_BUDGET))
        # Where all terms tend to 0, the slope of a unit move stands in for them.
        floor = TINY if v.any() else _UNIT_SHARE * (largest(lent) or 1.0)
        while True:
            residual = v - point.y - point.gradient
            loan = lent * point.reply.z
            terms = np.abs(v) + np.abs(point.y - loan) + np.abs(point.gradient + loan)
            error = largest(residual) / (terms.max() + floor)
            if error <= _SOLVED or before / 2 < error <= _GOOD_ENOUGH:
                break
            solve, curved = self._linearised(point, lent)
            move = solve(residual, min(max(error, _TIGHTEST_SOLVE), _LOOSEST_SOLVE))
            rates = times(point.reply.derivative(), np.ones(len(v)))
            # Where z follows y, the move itself tells the step, with no cancellation.
            step = np.where(self.bare & (rates > 0), move / rates, residual - curved(move))
            found = self._search(inner, lent, point, step, v, weight, budget)
            if found is None and error > _GOOD_ENOUGH:
                found = self._search(inner, lent, point, residual, v, weight, budget)
            if found is None and error > _GOOD_ENOUGH:
                raise Stalled
            if found is None:
                break
            point, before = found, error
        self._state = inner, lent, point

        def derivative() -> Derivative:
            solve = self._linearised(point, lent)[0]
            return lambda rows: np.array([solve(row, _TIGHTEST_SOLVE) for row in rows])

        return Reply(point.reply.z.copy(), point.reply.mirror + point.gradient, derivative)

    def _search(
        self,
        inner: MirrorMap,
        lent: Array,
        point: _Point,
        step: Array,
        v: Array,
        weight: float,
        budget: Iterator[int],
    ) -> _Point | None:
        """Halve until the residual falls, or the objective does, which convexity lets the slope at
        the new point show."""
        size = np.linalg.norm(v - point.y - point.gradient)
        for halvings, _ in zip(range(_MAX_HALVINGS), budget, strict=False):
            length = 0.5**halvings
            trial = self._at(inner, lent, point.y + length * step, weight)
            residual = v - trial.y - trial.gradient
            falls = np.linalg.norm(residual) < (1 - length / 10) * size
            if falls or residual @ (trial.reply.z - point.reply.z) > 0:
                return trial
        return None

    def central(self) -> Array:
        point = self._first_state()[2]
        return np.asarray(point.y + point.gradient)


def _conjugate_gradients(product: Callable[[Array], Array], right: Array, share: float) -> Array:
    """Where the system is flat, this returns a direction of descent for the search to scale."""
    solution, residual, direction = np.zeros(len(right)), right, right
    squared = first = float(right @ right)
    for _ in range(min(5 * len(right), _MAX_PRODUCTS)):
        if not squared > share**2 * first:
            break
        image = product(direction)
        curvature = float(direction @ image)
        if not curvature > 2 * EPS * squared:
            return solution if solution.any() else right
        solution = solution + squared / curvature * direction
        residual = residual - squared / curvature * image
        squared, before = float(residual @ residual), squared
        direction = residual + squared / before * direction
    return solution
