"""The dual of  base(x) + Σ weight·g(Ax + b),  where the base has a closed form.

For any u, ⟨u,y⟩ − g*(u) lies below g(y). With that in the place of g, the minimiser z(u) is the
base's for the slope Aᵀu, and y(u) = Az(u) + b is the gradient of the dual's smooth part.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import isfinite
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import EPS, TINY, Array, all_finite, largest
from cvxunify.kernels.dual.outer import Derivative, Outer, RankOne
from cvxunify.kernels.dual.stack import Stack
from cvxunify.kernels.mirror_map import DIFFERENCE_STEP

_OF_SLOPE = 1e-3  # of what the slope alone would make z: the least size that z counts as having


class Point(NamedTuple):
    u: Array
    slope: Array
    """With Aᵀu added."""
    z: Array
    mirror: Array
    y: Array

    @property
    def is_finite(self) -> bool:
        return isfinite(self.y.dot(self.y) + self.z.dot(self.z))


class Gap(NamedTuple):
    """ψ(z) less the minimum of its minorant, which counts only if the constraints hold."""

    value: float
    terms: float
    """The size of what it is a difference of."""
    rounding: float
    violation: float
    """The worst, as a fraction of its row's terms."""


class Dual:
    """One subproblem. `minimiser` takes a slope to the base's z and ∇d there."""

    def __init__(
        self,
        stack: Stack,
        factors: Sequence[float],
        slope: Array,
        minimiser: Callable[[Array], tuple[Array, Array]],
        scaling: float,
        base_seconds: float = 0.0,
    ) -> None:
        """`factors` are the blocks' weights in ψ, and `scaling` is that of d."""
        self.seconds = stack.seconds + base_seconds
        """An estimate, for a first-order step."""
        self.stack, self.slope, self.minimiser, self.scaling = stack, slope, minimiser, scaling
        self.weights = stack.weights * stack.spread(factors)
        self.offset = stack.offset
        self.margin: Array | None = None
        """By how much the constraints have been tightened, which y includes."""
        self.metric = np.ones(stack.height)
        """The step for each multiplier that its own curvature suggests."""
        self.known_diagonal: Array | None = None
        """For a base that is a sum of squares."""
        self.is_separable = False
        """Whether the base is known to treat each entry by itself."""
        self._sensitivities = np.ones(stack.width)

    def at(self, u: Array, slope: Array | None = None) -> Point:
        if slope is None:
            slope = self.slope + self.stack.adjoint(self.weights * u)
        z, mirror = self.minimiser(slope)
        return Point(u, slope, z, mirror, self.stack.apply(z) + self.offset)

    def ascend(self, u: Array, y: Array, steps: Array) -> Array:
        each = [outer.ascend(u[span], y[span], steps[span]) for outer, span in self.stack.each()]
        return each[0] if len(each) == 1 else np.concatenate(each)

    def cost(self, u: Array) -> float:
        """Σ weight·g*(u)."""
        each = self.stack.each()
        return sum(self._sum(o, span, o.conjugates(u[span])) for o, span in each if o.has_cost)

    def rise(self, start: Point, end: Point) -> float:
        """Of the dual's value, by the trapezoid rule."""
        smooth = float((self.weights * (end.u - start.u)).dot(start.y + end.y)) / 2
        return smooth + self.cost(start.u) - self.cost(end.u)

    def _sum(self, outer: Outer, span: slice, by_rows: Array) -> float:
        return float(self.weights[span][: outer.count].dot(by_rows))

    def squared_norm(self, change: Array) -> float:
        """In the metric."""
        return float(change.dot(change * self._inverse_metric))

    def squared_distance(self, u: Array, other: Array) -> float:
        """The same of a difference, where mirror steps measure it in their own way."""
        change, found = u - other, 0.0
        for outer, span in self.stack.each():
            if not outer.is_euclidean:
                change[span] = 0.0
                own = outer.squared_distance(u[span], other[span])
                found += own * self._inverse_metric[span][0]
        return found + self.squared_norm(change)

    def response(self, point: Point, change: Array) -> Array:
        """−dz for a change in the slope, by a difference."""
        slope = np.abs(point.slope)
        sizes = slope + (float(slope.mean()) or self.scaling)
        step = DIFFERENCE_STEP / (largest(change / sizes) or 1.0)
        return np.asarray((point.z - self.minimiser(point.slope + step * change)[0]) / step)

    def diagonal(self, point: Point) -> tuple[Array, bool]:
        """Of −dz/d(slope), roughly; and whether that is all there is to it."""
        if self.known_diagonal is not None:
            return self.known_diagonal, True
        slope, signs = np.abs(point.slope), _signs(len(point.z))
        sizes = slope + (float(slope.mean()) or self.scaling) / 100
        first = self.response(point, signs * sizes) / (signs * sizes)
        second = first if self.is_separable else self.response(point, sizes) / sizes
        if not all_finite(first + second):
            return np.full(len(slope), 1 / self.scaling), False
        # A kink between the two differences spoils a few entries, and coupling spoils most.
        differ = np.abs(first - second) > 1e-3 * np.abs(first) + 1e-6 * largest(first)
        return np.abs(first), bool(differ.sum() <= np.count_nonzero(first) // 10)

    def choose_metric(self, diagonal: Array) -> None:
        """Jacobi's, with one step for the entries of a row, since a prox needs that."""
        self._sensitivities = diagonal + (diagonal.mean() / 10 or 1 / self.scaling)
        squares = self.stack.row_squares(self._sensitivities)
        for outer, span in self.stack.each():
            own = squares[span].reshape(outer.width, -1)
            own[:] = own.mean(axis=0)
            own[own == 0] = own.max() or 1 / self.scaling
        self.metric, self._inverse_metric = 1 / (self.weights * squares), self.weights**2 * squares
        self.scales = np.sqrt(self._inverse_metric)
        """From a change in u to one for which the metric is 1."""
        self.gradient_scales = self.weights / self.scales
        # Rounding in z goes with the slope, if that has mostly cancelled.
        self._least_size = _OF_SLOPE * largest(self._sensitivities * self.slope)

    def tighten(self, margin: Array | None) -> None:
        self.margin = margin
        self.offset = self.stack.offset if margin is None else self.stack.offset + margin

    def gap(self, point: Point) -> Gap:
        """For a u at which g* is finite."""
        y = point.y if self.margin is None else point.y - self.margin
        weighted, value, terms, violation = self.weights * point.u, 0.0, 0.0, 0.0
        sizes = self.stack.lengths * max(largest(point.z), self._least_size)
        sizes += np.abs(self.stack.offset)
        rounding = EPS * float(np.abs(weighted).dot(sizes))
        for outer, span in self.stack.each():
            values, products = outer.values(y[span]), point.u[span] * y[span]
            if outer.width > 1:
                products = products.reshape(outer.width, -1).sum(axis=0)
            if outer.has_cost:
                products -= outer.conjugates(point.u[span])
            value += self._sum(outer, span, np.abs(values - products))
            if outer.is_constraint:
                scales = sizes[span].reshape(outer.width, -1).max(axis=0)
                violation = max(violation, largest(outer.violations(y[span]) / (scales + TINY)))
            else:
                rounding += EPS * float(self.weights[span].dot(sizes[span])) / outer.width
                terms += self._sum(outer, span, np.abs(values))
        terms += float(((point.slope - self.slope) ** 2).dot(self._sensitivities))
        return Gap(value if value < np.inf else np.inf, terms, rounding, violation)

    def derivative(self, point: Array, steps: Array, result: Array, u: Array) -> Derivative | None:
        diagonals, ranks = [], []
        for outer, span in self.stack.each():
            if (own := outer.derivative(point[span], steps[span], result[span], u[span])) is None:
                return None
            diagonals.append(own.diagonal)
            ranks += [RankOne(r.places + span.start, r.vectors, r.sign) for r in own.ranks]
        return Derivative(np.concatenate(diagonals), ranks)


@lru_cache(maxsize=4)
def _signs(size: int) -> Array:
    """Fixed, and with no period that a grid could share."""
    return np.where((np.arange(size) * 0.6180339887) % 1 < 0.5, 1.0, -1.0)
