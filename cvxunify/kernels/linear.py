"""Sets given by linear equations and inequalities, and quadratics given by a matrix."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from cvxunify.arrays import EPS, TINY, AnyMatrix, Array, Numbers, dot_rows, largest
from cvxunify.kernels.base import Face, Kernel
from cvxunify.kernels.separable import SeparableInBox
from cvxunify.linalg.roots import increasing_root

_DIGITS_LOST = 1e4  # a level this many times its target leaves the target twelve digits
_NEWTON_STEPS = 6  # before a bracketing search takes over
_CONSISTENT = 1e-11  # the residual that rounding explains in equations of moderate condition


def _direction(normal: Array, step: Numbers, metric: Numbers) -> Array:
    """The normal in the metric of the step. Steps of 0 do not show it, so d's own serves."""
    if not isinstance(step, np.ndarray) or step.shape[1] == 1:
        return normal
    return np.asarray(normal * step if step.any() else normal / metric)


class Slab(Kernel):
    """least ≤ ⟨normal,x⟩ ≤ most in each row: a hyperplane, a half-space or a slab."""

    entrywise_steps = True

    def __init__(self, normal: Array, least: Numbers, most: Numbers, metric: Numbers = 1.0) -> None:
        self.normal, self.least, self.most, self.metric = normal, least, most, metric
        self.direction = normal / dot_rows(normal, normal)
        ends = np.abs(np.append(least, most))
        self._far = _DIGITS_LOST * ends[ends > 0].min(initial=np.inf)

    def prox(self, v: Array, step: Numbers) -> Array:
        direction = self.direction
        if isinstance(step, np.ndarray):
            direction = _direction(self.normal, step, self.metric)
            direction = direction / dot_rows(direction, self.normal)
        level = dot_rows(self.normal, v)
        target = np.minimum(np.maximum(level, self.least), self.most)
        x: Array = direction * (target - level)
        x += v
        # Rounding has eaten into the target; a second pass restores it.
        if largest(level) > self._far:
            x += direction * (target - dot_rows(self.normal, x))
        return x


class SeparableInSlab(Kernel):
    """A separable Ψ and a box, cut by least ≤ ⟨normal,x⟩ ≤ most. Finds the one multiplier."""

    entrywise_steps = True

    def __init__(
        self,
        inner: SeparableInBox,
        normal: Array,
        least: Numbers,
        most: Numbers,
        metric: Numbers = 1.0,
    ) -> None:
        self.inner, self.normal, self.least, self.most = inner, normal, least, most
        self.metric, self._multiplier = metric, 0.0

    @cached_property
    def _knapsack(self) -> tuple[Array, Array, float] | None:
        """For one row in a finite box with no Ψ, the ends at which each term
        of ⟨normal,x⟩ is largest and least, and the largest sum."""
        inner, normal = self.inner, self.normal[0]
        lower, upper = (
            np.broadcast_to(end, self.normal.shape)[0] for end in (inner.lower, inner.upper)
        )
        is_plain = len(self.normal) == 1 and not (inner.kinks or inner.curve) and normal.all()
        if not (is_plain and np.isfinite(upper - lower).all()):
            return None
        high, low = np.where(normal > 0, upper, lower), np.where(normal > 0, lower, upper)
        return high, low, float(normal.dot(high))

    def _by_newton(self, v: Array, step: Numbers) -> Array | None:
        """For a knapsack, from the last multiplier. On the right piece, one step is exact."""
        direction, multiplier = _direction(self.normal, step, self.metric), self._multiplier
        least, most = np.append(self.least, self.most).tolist()
        rates, shifted = direction * self.normal, v - multiplier * direction
        for _ in range(_NEWTON_STEPS):
            level = float(np.vdot(self.normal, x := self.inner.prox(shifted, step)))
            inside = min(max(level, least), most)
            target = most if multiplier > 0 else least if multiplier else inside
            if abs(level - target) <= self._noise(x).item():
                self._multiplier = multiplier
                return x
            change = (level - target) / (float(np.vdot(rates, x == shifted)) or np.inf)
            if not 0 < abs(change) < np.inf:
                break
            is_small = abs(change) < 1e-6 * abs(multiplier)
            crosses = change / (multiplier or change) < -1
            multiplier = 0.0 if crosses and least < most else multiplier + change
            # A small change would be lost in the multiplier's digits.
            shifted = shifted - change * direction if is_small else v - multiplier * direction
        return None

    def prox(self, v: Array, step: Numbers) -> Array:
        if self._knapsack is not None and (found := self._by_newton(v, step)) is not None:
            return found
        level, start = dot_rows(self.normal, self.inner.prox(v, step)), v
        target = np.clip(level, self.least, self.most)
        for _ in range(3):  # a huge multiplier leaves rounding error, which another pass removes
            v = self._shift(v, step, target, np.abs(level - target))
            x = self.inner.prox(v, step)
            level = dot_rows(self.normal, x)
            if (np.abs(level - target) <= self._noise(x)).all():
                moved = (start - v) / _direction(self.normal, step, self.metric)
                self._multiplier = float(moved[0, 0]) if self._knapsack else 0.0
                return x
        if not (self.inner.kinks or self.inner.curve):
            return x
        # Ψ's slopes are so large that x has lost digits. Q must not suffer for that.
        box = SeparableInBox(self.inner.lower, self.inner.upper)
        return SeparableInSlab(box, self.normal, target, target).prox(x, 1.0)

    def _noise(self, x: Array) -> Array:
        return 8 * EPS * dot_rows(np.abs(self.normal), np.abs(x))

    def _shift(self, v: Array, step: Numbers, target: Array, miss: Array) -> Array:
        direction = _direction(self.normal, step, self.metric)

        def shortfall(multiplier: Array) -> Array:
            x = self.inner.prox(v - multiplier * direction, step)
            short = target - dot_rows(self.normal, x)
            return np.where(np.abs(short) <= self._noise(x), 0.0, short)

        width = 2 * miss / dot_rows(direction, self.normal)
        return np.asarray(v - increasing_root(shortfall, np.zeros(miss.shape), width) * direction)

    def minimum(self, s: Array) -> float | None:
        """The Lagrangian dual, which is piecewise linear in the multiplier, at its best kink."""
        if self.inner.curve is not None:
            return self._curved_minimum(s)
        if self._knapsack is not None:
            (high, low, top), normal = self._knapsack, self.normal[0]
            order = (kinks := -s[0] / normal).argsort()
            levels = (normal * (high - low))[order].cumsum() - top
            ends = levels.searchsorted(-np.append(self.most, self.least)).clip(max=len(order) - 1)
            lowest = kinks[order[ends[0]]] if top > self.most else 0.0
            highest = kinks[order[ends[1]]] if -levels[-1] < self.least else 0.0
            multiplier = np.full((1, 1), lowest if lowest > 0 else min(highest, 0.0))
            return self._dual_value(s + multiplier * self.normal, multiplier)
        slopes = [-self.inner.total_weight]
        for _, weight in self.inner.kinks:
            slopes.append(slopes[-1] + 2 * weight)
        breaks = [np.zeros((len(s), 1))] + [-(s + slope) / self.normal for slope in slopes]
        candidates = np.sort(np.concatenate(breaks, axis=1), axis=1)
        low, high = np.zeros((len(s), 1), int), np.full((len(s), 1), candidates.shape[1] - 1)
        while (low < high).any():
            middle = (low + high) // 2
            following = np.minimum(middle + 1, high)
            pair = np.take_along_axis(candidates, np.hstack([middle, following]), axis=1)
            between = pair.mean(axis=1, keepdims=True)
            level = dot_rows(self.normal, self.inner.linear_argmin(s + between * self.normal))
            rising = (level > np.where(between > 0, self.most, self.least)) & (low < high)
            low, high = np.where(rising, following, low), np.where(rising, high, middle)
        multiplier = np.take_along_axis(candidates, low, axis=1)
        tilted = s + multiplier * self.normal
        least, most = self.inner.slope_range()
        snapped = np.clip(tilted, least, most)
        if (np.abs(snapped - tilted) > 8 * EPS * (np.abs(s) + np.abs(snapped))).any():
            return -np.inf
        return self._dual_value(snapped, multiplier)

    def _dual_value(self, tilted: Array, multiplier: Array) -> float:
        side = np.where(multiplier > 0, self.most, np.where(multiplier < 0, self.least, 0.0))
        return self.inner.minimum(tilted) - float((multiplier * side).sum())

    def _curved_minimum(self, s: Array) -> float | None:
        """The dual at the root of its derivative. It is a lower bound at any multiplier."""

        def shortfall(multiplier: Array) -> Array:
            level = dot_rows(self.normal, self.inner.linear_argmin(s + multiplier * self.normal))
            free = np.clip(level, self.least, self.most)
            side = np.where(multiplier > 0, self.most, np.where(multiplier < 0, self.least, free))
            return np.asarray(side - level)

        width = np.abs(s).max(axis=1, keepdims=True) / np.abs(self.normal).max(axis=1)[:, None]
        multiplier = increasing_root(shortfall, np.zeros(width.shape), np.where(width, width, 1.0))
        value = self._dual_value(s + multiplier * self.normal, multiplier)
        return value if np.isfinite(value) else None

    def excess(self, s: Array) -> Array | None:
        """Each entry allows an interval of multipliers, and these must have a point in common."""
        alone = self.inner.excess(s)
        if alone is None:
            return None
        tied = self.normal != 0
        ends = [(end - s) / np.where(tied, self.normal, 1.0) for end in self.inner.slope_range()]
        low = np.where(tied, np.minimum(*ends), -np.inf).max(axis=1, keepdims=True)
        high = np.where(tied, np.maximum(*ends), np.inf).min(axis=1, keepdims=True)
        low = np.maximum(low, np.where(np.isinf(self.least), 0.0, -np.inf))
        high = np.minimum(high, np.where(np.isinf(self.most), 0.0, np.inf))
        return np.hstack([low - high, np.where(tied, -np.inf, alone)])

    def face(self, x: Array, s: Array) -> Face | None:
        face = self.inner.face(x, s)
        if face is None or np.any(self.least != self.most):
            return None
        # The free entries estimate the multiplier, which decides what else to set free.
        free = self.normal * ((face.lower < x) & (x < face.upper))
        multiplier = dot_rows(free, s + face.slope) / np.maximum(dot_rows(free, free), TINY)
        face = self.inner.face(x, s - multiplier * self.normal) or face
        return Face(face.lower, face.upper, face.slope, self.normal)


class AffineSet(Kernel):
    """Ax = b, factorised once. A large sparse A needs full row rank; a dense one does not."""

    def __init__(self, matrix: AnyMatrix, target: Array) -> None:
        if sparse.issparse(matrix):
            self.rows, self.target = matrix.tocsr(), target
            self.factor = splu((matrix @ matrix.T).tocsc())
        else:
            left, values, right = linalg.svd(matrix, full_matrices=False)
            kept = values > max(matrix.shape) * EPS * values[0]
            self.rows, self.target = right[kept], (target @ left[:, kept]) / values[kept]
            self.factor = None
        point = self.prox(np.zeros((1, matrix.shape[1])), 1.0)[0]
        size = max(largest(target), largest(point))
        if not largest(matrix @ point - target) <= _CONSISTENT * size:
            raise np.linalg.LinAlgError("the equations are inconsistent or too ill conditioned")

    def prox(self, v: Array, step: Numbers) -> Array:
        x = v[0]
        if self.factor is None:
            return np.asarray(x - (self.rows @ x - self.target) @ self.rows)[None]
        for _ in range(2):  # the normal equations lose digits that a second pass restores
            x = x - self.factor.solve(self.rows @ x - self.target) @ self.rows
        return np.asarray(x)[None]


class DenseQuadratic(Kernel):
    """Ψ = ½xᵀHx, through one eigendecomposition."""

    def __init__(self, hessian: Array) -> None:
        values, self.vectors = linalg.eigh(hessian)
        self.values = np.maximum(values, 0.0)

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.asarray(((v @ self.vectors) / (1 + step * self.values)) @ self.vectors.T)

    def minimum(self, s: Array) -> float | None:
        margin = len(self.values) * EPS * self.values[-1]
        if self.values[0] <= 2 * margin:
            return None
        return -float(((s @ self.vectors) ** 2 / (self.values - margin)).sum()) / 2
