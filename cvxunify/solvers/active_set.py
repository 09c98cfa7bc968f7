"""A primal active-set method for ½tᵀHt + ⟨g,t⟩ in a box and on some equations, for a small dense H
(Nocedal and Wright, Numerical Optimization, section 16.5).
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from cvxunify.arrays import SOLVED_TO, Array
from cvxunify.linalg.factorisations import Cholesky, cholesky

_LEAST_RIDGE = 1e-15  # for each entry: the rounding in a Cholesky factor with a unit diagonal
_GREEDY_ROUNDS = 4
_FEW_VIOLATING = 30
_INVERSE_COST = 0.2  # in solves for each column, as measured


class BoxQuadratic:
    """⟨g,t⟩ + ½tᵀHt for lower ≤ t ≤ upper and equations·t = 0, where H has a unit diagonal.

    t = 0 is feasible. Fixed entries are never freed: the caller's next face does that.
    """

    def __init__(
        self, hessian: Array, gradient: Array, lower: Array, upper: Array, equations: Array
    ) -> None:
        self.hessian, self.gradient, self.equations = hessian, gradient, equations
        self.lower, self.upper = lower, upper
        self.factorisations = self.fixings = 0

    def solve(self) -> Array:
        start, everything = np.zeros(len(self.gradient)), np.ones(len(self.gradient), dtype=bool)
        if not len(start):
            return start
        factor = self._factor(everything)
        target = self._minimiser(start, everything, factor)
        violating = int(((target < self.lower) | (target > self.upper)).sum())
        if violating == 0:
            return target
        t = self._greedy(target) if violating > _FEW_VIOLATING else None
        return t if t is not None and self._cost(t) < 0 else self._walk(target, factor)

    def _cost(self, t: Array) -> float:
        return float(t @ (self.gradient + self.hessian @ t / 2))

    def _balanced(self, t: Array) -> bool:
        terms = np.abs(self.equations) @ np.abs(t)
        return bool((np.abs(self.equations @ t) <= SOLVED_TO * terms).all())

    def _factor(self, free: Array) -> Cholesky:
        """Cholesky's, with the smallest ridge that lets it through."""
        self.factorisations += 1
        block = self.hessian if free.all() else self.hessian.compress(free, 0).compress(free, 1)
        ridge = _LEAST_RIDGE * len(block)
        while (factor := cholesky(block.copy(), ridge)) is None:
            ridge *= 1000
        return factor

    def _minimiser(self, t: Array, free: Array, factor: Cholesky) -> Array:
        """Over the free entries, ignoring the box."""
        normals, t = self.equations[:, free], t.copy()
        responses = factor(normals.T) if len(normals) else None
        for _ in range(2):  # the second pass undoes the ridge, and rounding
            change = -factor((self.gradient + self.hessian @ t)[free])
            if responses is not None:
                miss = self.equations @ t + normals @ change
                change -= responses @ np.linalg.lstsq(normals @ responses, miss)[0]
            t[free] += change
        return t

    def _greedy(self, t: Array) -> Array | None:
        """Fix all violating entries at once and solve again. Fast, but it may overshoot."""
        free = np.ones(len(t), dtype=bool)
        for _ in range(_GREEDY_ROUNDS):
            free &= (t >= self.lower) & (t <= self.upper)
            t = t.clip(self.lower, self.upper)
            t = self._minimiser(t, free, self._factor(free)) if free.any() else t
            if ((t >= self.lower) & (t <= self.upper)).all():
                break
        t = t.clip(self.lower, self.upper)
        return t if self._balanced(t) else None

    def _walk(self, target: Array, factor: Cholesky) -> Array:
        """Go towards the minimiser as far as the first bound, fix that entry, and so on.

        Each one takes a rank-one term off the inverse of H, so one factorisation serves.
        """
        size = len(target)
        t, free = np.zeros(size), np.ones(size, dtype=bool)
        removed, count = np.empty((size + len(self.equations), size)), 0

        def remove(solved: Array, overlaps: Array, normal: Array | int) -> Array | None:
            """Given H⁻¹ of an equation or of a unit vector, and its products with `removed`."""
            nonlocal count
            response = solved - overlaps @ removed[:count]
            if isinstance(normal, int):
                give, length = float(response[normal]), 1.0
            else:
                give, length = float(response @ normal), float(normal @ normal)
            if not give > SOLVED_TO * length / size:
                return None
            removed[count], count = response / give**0.5, count + 1
            return np.asarray(response / give)

        for equation in self.equations:
            remove(factor(equation), removed[:count] @ equation, equation)
        inverse = _Inverse(factor)
        for _ in range(size):
            direction = (target - t) * free
            wall = np.where(direction < 0, self.lower, self.upper)
            room = np.where(direction != 0, (wall - t) / direction, np.inf)
            first = int(room.argmin())
            moved = t + min(room[first], 1.0) * direction
            if len(self.equations) and not self._balanced(moved):
                break
            t = moved
            if room[first] >= 1:
                break
            t[first], free[first] = wall[first], False
            self.fixings += 1
            response = remove(inverse.column(first), removed[:count, first], first)
            if response is None:
                break
            target = target - response * (target[first] - wall[first])
        return t


class _Inverse:
    """Columns of H⁻¹: one by one, until inverting would have cost no more."""

    def __init__(self, factor: Cholesky) -> None:
        self.solve, self.factor, self.calls = factor, factor.factor, 0

    @cached_property
    def _lower_half(self) -> Array:
        return np.asarray(lapack.dpotri(self.factor, lower=True)[0])

    def column(self, i: int) -> Array:
        self.calls += 1
        if self.calls < _INVERSE_COST * len(self.factor):
            return self.solve(np.eye(1, len(self.factor), i)[0])
        return np.concatenate([self._lower_half[i, :i], self._lower_half[i:, i]])
