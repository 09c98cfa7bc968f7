"""The mirror map of any smooth d, by Newton's method on the mirror point of its entrywise part.

With d = e + c, the map E of e takes care of the box, of Ψ and of the edges of e's domain. What is
left is y + ∇c(E(y)) = v. Its Newton system is D⁻¹ + ∇²c with D = E′. That is factorised, on a
pattern that is analysed once, or else left to conjugate gradients, which e preconditions.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from cvxunify.arrays import (
    EPS,
    FAR_OUT,
    TINY,
    Array,
    Numbers,
    all_finite,
    largest,
    probe,
    random_direction,
)
from cvxunify.kernels.mirror_map import (
    DIFFERENCE_STEP,
    Derivative,
    MirrorMap,
    Reply,
    Stalled,
    times,
)
from cvxunify.linalg.factorisations import Solve
from cvxunify.linalg.normal_equations import NormalEquations

_SOLVED = 1e-14  # of the equation's terms: a few dozen roundings
_GOOD_ENOUGH = 1e-10  # where rounding in ∇c stops progress; a conic solver does no better
_NEAR = 1e-3  # a residual this small makes a short Newton step a measure of the error
_ONE_SOLVE, _DEFINITE = 1e-9, 1e-4  # errors in a known z: as good as can be, and still of some use
_TO_THE_EDGE = 0.02  # the least that a step leaves of a multiplier
_QUICK = 1e-2  # while residuals shrink this fast, a factorisation is used again
_SWAMPING = 1e4  # a loan this many times the curvature costs z as many roundings
_UNIT_SHARE = 1e-3  # keeps the tolerance at v = 0 a little above rounding in unit terms
_LEAST_SIZE = 1e-4  # of the largest entry: a shorter difference would be mostly rounding
_MAX_HALVINGS = 60  # which exhaust the digits of a step
_BUDGET = 500  # trial points in one solve; a conic solve costs less
_LOOSEST_SOLVE, _TIGHTEST_SOLVE = 1e-2, 1e-6  # differenced products are good to about 1e-7
_MAX_PRODUCTS = 500  # in one solve; the next Newton step takes up what is left


class Hessian(NamedTuple):
    """Aᵀ·diag(weights)·A."""

    equations: NormalEquations
    weights: Array
    logs: Array | None = None
    """If the rows are fixed, c for each that comes from −c·log(s), and 0 for the others."""
    products: Numbers = 1.0
    """y·s, by which the weights of those rows differ from c/s²."""

    def primal_dual(self, before: "Hessian", move: Array) -> "Hessian":
        """With c·y/s for c/s², where the multipliers y have taken the whole of the last Newton
        step. Then a row that has cut that step short does not hold up the next."""
        if self.logs is None:
            return self
        exact = before.weights / before.products
        shrink = (self.equations.A @ move) * np.sqrt(exact / self.logs)
        kept = np.maximum(1 - before.products * shrink, _TO_THE_EDGE * before.products)
        products = np.where(self.logs > 0, kept * np.sqrt(exact / self.weights), 1.0)
        return self._replace(weights=self.weights * products, products=products)

    def times(self, move: Array) -> Array:
        return np.asarray(self.equations.transposed @ (self.weights * (self.equations.A @ move)))

    def diagonal(self) -> Array:
        return np.asarray(self.weights @ self.equations.A.power(2))


class MetricMap(MirrorMap):
    """d = ½xᵀMx + ⟨tilt,x⟩ on all of space, where one Newton step on a kept factor is exact."""

    rules = ("derived_newton",)

    def __init__(self, inverse: Solve, tilt: Array) -> None:
        self.inverse, self.tilt, self._is_tilted = inverse, tilt, tilt.any()

    @staticmethod
    def of(metric: Hessian, tilt: Array) -> "MetricMap | None":
        """None if M is singular, or all but. A factor that loses digits gets a refinement."""
        known, factor = probe(len(tilt)), metric.equations.factor(metric.weights)

        def refined(v: Array) -> Array:
            return np.asarray((z := factor(v)) + factor(v - metric.times(z)))

        for inverse, allowed in ((factor, _ONE_SOLVE), (refined, _DEFINITE)):
            if largest(inverse(metric.times(known)) - known) <= allowed:
                return MetricMap(inverse, tilt)
        return None

    def solve(self, v: Array, weight: float) -> Reply:
        z = self.inverse(v - self.tilt if self._is_tilted else v)
        return Reply(z, v, lambda: lambda rows: np.array([self.inverse(row) for row in rows]))

    def central(self) -> Array:
        return self.tilt


class SmoothFunction(Protocol):
    @property
    def is_quadratic(self) -> bool: ...

    def gradient(self, x: Array) -> Array:
        """Not finite outside the domain."""

    def hessian(self, x: Array) -> Hessian | None:
        """None if only its products are affordable."""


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
        entrywise_slope: Callable[[Array], Array],
        bare: Array,
        starts: Callable[[], Iterator[Array]],
    ) -> None:
        """`bare` marks the entries that e lacks. `entrywise(m)` is the map of e + ½Σ m_i x_i²."""
        self.function, self._entrywise, self.bare, self._starts = function, entrywise, bare, starts
        self._state: tuple[MirrorMap, Array, _Point] | None = None
        self._hint: list[Array] = []
        self._entrywise_slope = entrywise_slope

    def start_near(self, z: Array) -> None:
        self._state, self._hint = None, [z.copy()]

    def _first_state(self) -> tuple[MirrorMap, Array, _Point]:
        for x in (*self._hint, *self._starts()):
            gradient = self.function.gradient(x)
            if not all_finite(gradient):
                continue
            lent = self._loan(x, gradient)
            inner = self._entrywise(lent)
            for y in (inner.central(), self._entrywise_slope(x)):  # e's centre may be outside dom c
                point = self._at(inner, lent, np.where(self.bare, lent * x, y), 0.0)
                if all_finite(point.gradient):
                    return inner, lent, point
        raise Stalled

    def _loan(self, x: Array, gradient: Array) -> Array:
        """About the curvature of c, for each entry that e lacks."""
        if (hessian := self.function.hessian(x)) is None:
            direction = np.sign(random_direction(len(x)))
            curvatures = direction @ self._product(x, gradient, direction) / len(x)
        else:
            curvatures = hessian.diagonal()
        return self.bare * np.where((curvatures > 0) & (curvatures < np.inf), curvatures, 1.0)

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
        self, point: _Point, lent: Array, hessian: Hessian | None
    ) -> tuple[Callable[[Array, float], Array], Callable[[Array], Array]]:
        """Two functions: r to the move of z with (D⁻¹ + H)·move = r, and a move to H·move."""
        x, derivative = point.reply.z, point.reply.derivative()
        rates = times(derivative, np.ones(len(x)))
        gradient = point.gradient + lent * x
        own = np.where(self.bare & (rates > 0), np.maximum(1 - lent * rates, EPS), 1.0)

        def curved(move: Array) -> Array:
            return self._product(x, gradient, move) if hessian is None else hessian.times(move)

        try:
            added = np.minimum(own / rates, FAR_OUT)
            factor = hessian and hessian.equations.factor(hessian.weights, added)
        except np.linalg.LinAlgError:
            factor = None

        def solve(right: Array, tolerance: float) -> Array:
            if factor is not None:
                return np.asarray(factor(right) * (rates > 0))
            root = np.sqrt(rates)
            scaled = _conjugate_gradients(
                lambda p: own * p + root * curved(root * p), root * right, tolerance
            )
            return np.asarray(root * scaled)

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
        budget, shortest, move, rates = iter(range(_BUDGET)), np.inf, v, v
        hessian: Hessian | None = None
        # Where all terms tend to 0, the slope of a unit move stands in for them.
        floor = TINY if v.any() else _UNIT_SHARE * (largest(lent) or 1.0)
        while True:
            residual = v - point.y - point.gradient
            loan = lent * point.reply.z
            terms = np.abs(v) + np.abs(point.y - loan) + np.abs(point.gradient + loan)
            error = largest(residual) / (terms.max() + floor)
            if error <= _SOLVED or before / 2 < error <= _GOOD_ENOUGH:
                break
            was, rates = rates, times(point.reply.derivative(), np.ones(len(v)))
            is_settled = error < _QUICK * before or self.function.is_quadratic
            if hessian is None or not (is_settled and np.allclose(rates, was, _QUICK, 0.0)):
                earlier, hessian = hessian, self.function.hessian(point.reply.z)
                hessian = hessian.primal_dual(earlier, move) if earlier and hessian else hessian
                solve, curved = self._linearised(point, lent, hessian)
            move = solve(residual, min(max(error, _TIGHTEST_SOLVE), _LOOSEST_SOLVE))
            # Near an edge, or under a stiff metric, ∇c has far fewer digits than z.
            length = largest(move) / (largest(point.reply.z) + TINY) if error < _NEAR else np.inf
            if length <= _SOLVED or shortest / 2 < length <= _GOOD_ENOUGH:
                break
            shortest = min(shortest, length)
            # Where z follows y, the move itself tells the step, with no cancellation.
            follows, step = self.bare & (rates > 0), move / rates
            step = step if follows.all() else np.where(follows, step, residual - curved(move))
            found = self._search(inner, lent, point, step, v, weight, budget)
            if found is None and error > _GOOD_ENOUGH:
                found = self._search(inner, lent, point, residual, v, weight, budget)
                if found is None:
                    raise Stalled
            if found is None:
                break
            point, before = found, error
        self._state, z = (inner, lent, point), point.reply.z
        # A loan that was taken near an edge may be so large here that v is lost in its rounding.
        may_swamp = largest(lent * z) > _SWAMPING * largest(v)
        if may_swamp and (lent > _SWAMPING * self._loan(z, self.function.gradient(z))).any():
            self.start_near(z)
            return self._solve(v, weight, *self._first_state())

        def derivative() -> Derivative:
            solve = self._linearised(point, lent, self.function.hessian(point.reply.z))[0]
            return lambda rows: np.array([solve(row, _TIGHTEST_SOLVE) for row in rows])

        return Reply(point.reply.z.copy(), point.reply.mirror + (v - point.y), derivative)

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
