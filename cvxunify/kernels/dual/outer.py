"""The outer functions g, as the dual sees them: through the prox of their conjugates.

A multiplier u is that of g itself. Its weight in ψ stays outside, so u can start the next step.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvxunify.arrays import TINY, Array, Numbers, dot_rows, row_norms
from cvxunify.functions.base import Function
from cvxunify.functions.separable import NONPOSITIVE
from cvxunify.functions.spectral import Eigenvalues, Spectral
from cvxunify.linalg.costs import DECOMPOSITION, ROW
from cvxunify.linalg.roots import increasing_root


class RankOne(NamedTuple):
    """sign·vᵀv on the rows `places`, for each row v of `vectors`."""

    places: Array
    vectors: Array
    sign: float


class Derivative(NamedTuple):
    """A diagonal plus terms of rank one."""

    diagonal: Array
    ranks: list[RankOne]


class Outer:
    """Σ weight·h(row) over the rows of y, a `count` by `width` array that is stored by columns,
    along which NumPy is several times faster for short rows."""

    is_constraint = False
    has_cost = True
    """Whether g* is anything but 0 on its domain."""
    is_euclidean = True
    """Whether `ascend` takes a Euclidean step, and not a mirror step."""
    outward: Array | None = None
    """For a constraint with an interior, the direction of y that leads out of it."""

    def __init__(self, count: int, width: int, weights: Numbers = 1.0) -> None:
        self.count, self.width, self.size = count, width, count * width
        self.weights = np.broadcast_to(weights, count)
        self.seconds = 2e-5 + ROW * self.size / 2
        """For one `ascend`."""

    @cached_property
    def places(self) -> Array:
        return self.rows(np.arange(self.size))

    def rows(self, flat: Array) -> Array:
        return flat.reshape(self.width, self.count).T

    @property
    def kind(self) -> Hashable:
        """Those of one kind can be `joined`."""
        return self

    def joined(self, outers: list[Any]) -> Outer:
        raise NotImplementedError

    def start(self) -> Array:
        return self.ascend(np.zeros(self.size), np.zeros(self.size), np.ones(self.size))

    def ascend(self, u: Array, y: Array, step: Array) -> Array:
        """The minimiser of g*(·) − ⟨y,·⟩ + ‖· − u‖²/(2·step). The step is the same along a row."""
        raise NotImplementedError

    def squared_distance(self, u: Array, other: Array) -> float:
        """For a mirror step, what stands for ‖u − other‖²."""
        raise NotImplementedError

    def values(self, y: Array) -> Array:
        """Of each row; 0 for a constraint."""
        return np.zeros(self.count)

    def conjugates(self, u: Array) -> Array:
        return np.zeros(self.count)

    def violations(self, y: Array) -> Array:
        """Of a constraint, for each row."""
        raise NotImplementedError

    def derivative(self, point: Array, step: Array, result: Array, u: Array) -> Derivative | None:
        """Of the conjugate's prox at `point`, where it gave `result`. u is the current guess."""
        return None


class OfFunction(Outer):
    """For any function that has a prox, the indicators of cones among them."""

    def __init__(self, function: Function, count: int, width: int, weights: Numbers = 1.0) -> None:
        super().__init__(count, width, weights)
        self.function, self.is_constraint = function, function.is_cone
        self.has_cost = not function.is_homogeneous
        self.seconds *= function.prox_passes
        if isinstance(function, Spectral):
            self.seconds += 2 * DECOMPOSITION * count * (max(function.shape) ** 3 + 3e4)
        if function == NONPOSITIVE:
            self.outward = np.ones(self.size)
        elif isinstance(function, Eigenvalues) and self.is_constraint:
            self.outward = np.repeat(np.eye(function.order).ravel(), count)

    @property
    def kind(self) -> Hashable:
        return self.function, self.width

    def joined(self, outers: list[Any]) -> Outer:
        weights = np.concatenate([each.weights for each in outers])
        return OfFunction(self.function, len(weights), self.width, weights)

    def ascend(self, u: Array, y: Array, step: Array) -> Array:
        point = self.rows(u + step * y)
        return self.function.conjugate_prox(point, step[: self.count, None]).T.ravel()

    def values(self, y: Array) -> Array:
        return super().values(y) if self.is_constraint else self.function.value(self.rows(y))

    def conjugates(self, u: Array) -> Array:
        return self.function.conjugate(self.rows(u))

    def violations(self, y: Array) -> Array:
        """By Moreau's decomposition, what lies outside a cone is the projection on its polar."""
        return np.asarray(np.abs(self.function.conjugate_prox(self.rows(y), 1.0)).max(axis=1))

    def derivative(self, point: Array, step: Array, result: Array, u: Array) -> Derivative | None:
        if not self.function.can("dual_derivative"):
            return None
        point, result, u = self.rows(point), self.rows(result), self.rows(u)
        diagonal, normal = self.function.dual_derivative(point, step[: self.count, None], result)
        if self.function.is_homogeneous and (self.width == 1 or self.function.is_euclidean_norm):
            # While u is short of the edge that the projection is on, a secant serves better than
            # the tangent, which would jump there at once (Chan, Golub and Mulet, 1999).
            beyond = point - result
            ahead = np.maximum(dot_rows(result - u, beyond), 0.0)
            secant = ahead / np.maximum(ahead + dot_rows(beyond, beyond), TINY)
            if normal is None:
                diagonal = diagonal + secant
            else:
                normal = normal * np.sqrt(np.maximum(1 - secant / diagonal[:, :1], 0.0))
        ranks = [] if normal is None else [RankOne(self.places, normal, -1.0)]
        return Derivative(diagonal.T.ravel(), ranks)


class Epigraph(Outer):
    """Σ weight·h(use) ≤ height in each row, which holds its uses, or arguments, and its height."""

    is_constraint = True

    def __init__(self, function: Function, weights: Array, width: int) -> None:
        """`weights` has a row for each constraint and a column for each use, of this width."""
        count, self.uses = weights.shape
        super().__init__(count, self.uses * width + 1)
        self.function, self.inner_weights = function, weights.reshape(-1, 1)
        self.outward = np.where(np.arange(self.size) < self.size - count, 0.0, -1.0)
        self.is_second_order = function.is_euclidean_norm and self.uses == 1
        self.seconds *= 3 if self.is_second_order else 20 * function.prox_passes
        self.has_cost, self._levels = not function.is_homogeneous, np.zeros(count)

    @property
    def kind(self) -> Hashable:
        return self.function, self.width, self.uses

    def joined(self, outers: list[Any]) -> Outer:
        weights = np.vstack([each.inner_weights.reshape(each.count, -1) for each in outers])
        return Epigraph(self.function, weights, (self.width - 1) // self.uses)

    def _split(self, rows: Array) -> tuple[Array, Array]:
        return rows[:, :-1].reshape(self.count * self.uses, -1), rows[:, -1]

    def _total(self, v: Array) -> Array:
        each = self.inner_weights[:, 0] * self.function.value(v)
        return np.asarray(each.reshape(self.count, -1).sum(axis=1))

    def _steps(self, levels: Array) -> Array:
        return np.asarray(np.repeat(levels, self.uses)[:, None] * self.inner_weights)

    def _level(self, v: Array, heights: Array) -> Array:
        """The multiplier λ of the projection: the prox of λh, with its height raised by λ."""
        if self.is_second_order:
            weights = self.inner_weights[:, 0]
            on_surface = (weights * row_norms(v)[:, 0] - heights) / (1 + weights**2)
            return np.asarray(np.maximum(np.maximum(on_surface, -heights), 0.0))
        outside = ~(self._total(v) <= heights)
        if not outside.any():
            return np.zeros(self.count)

        def room(levels: Array) -> Array:
            nearest = self.function.prox(v, self._steps(np.maximum(levels, TINY)))
            return np.where(outside, heights + levels - self._total(nearest), 0.0)

        width = np.where(self._levels > 0, self._levels / 20, np.abs(v).max())
        self._levels = np.maximum(increasing_root(room, self._levels, width), TINY) * outside
        return self._levels

    def ascend(self, u: Array, y: Array, step: Array) -> Array:
        scale = step[: self.count, None]
        v, heights = self._split(self.rows(u + step * y) / scale)
        levels = self._level(v, heights)
        moved = v - self.function.prox(v, self._steps(np.maximum(levels, TINY)))
        moved = moved.reshape(self.count, -1) * (levels > 0)[:, None]
        return np.asarray((np.column_stack([moved, -levels]) * scale).T.ravel())

    def conjugates(self, u: Array) -> Array:
        g, heights = self._split(self.rows(u))
        steps = self._steps(-heights)
        each = self.function.conjugate(self.function.to_dual_domain(g / np.maximum(steps, TINY)))
        each = np.where(steps[:, 0] > 0, steps[:, 0] * each, 0.0)
        return np.asarray(each.reshape(self.count, -1).sum(axis=1))

    def violations(self, y: Array) -> Array:
        v, heights = self._split(self.rows(y))
        return np.asarray(np.maximum(np.nan_to_num(self._total(v), nan=np.inf) - heights, 0.0))

    def derivative(self, point: Array, step: Array, result: Array, u: Array) -> Derivative | None:
        """With J the derivative of the prox and n the gradient, the projection's is diag(J, 1)
        less aᵀa/(1 + nᵀJn), for a = (Jn, −1)."""
        if not self.function.can("dual_derivative"):
            return None
        scale = step[: self.count, None]
        v = self._split(self.rows(point) / scale)[0]
        heights = self.rows(result)[:, -1] / scale[:, 0]
        binds = heights < 0
        steps, active = self._steps(np.where(binds, -heights, 1.0)), np.repeat(binds, self.uses)
        slopes = self.function.conjugate_prox(v / steps, 1 / steps) * active[:, None]
        diagonal, normal = self.function.dual_derivative(v / steps, 1 / steps, slopes)
        diagonal, gradient, ranks = diagonal * active[:, None], slopes * self.inner_weights, []
        along = (1 - diagonal) * gradient
        if normal is not None:
            normal = normal * active[:, None]
            along += normal * dot_rows(normal, gradient)
            ranks.append(RankOne(self._split(self.places)[0], normal, -1.0))
        along, gradient = along.reshape(self.count, -1), gradient.reshape(self.count, -1)
        whole = np.column_stack([along, -1.0 * binds]) / np.sqrt(1 + dot_rows(along, gradient))
        diagonal = np.column_stack([diagonal.reshape(self.count, -1), np.zeros(self.count)])
        return Derivative(diagonal.T.ravel(), [*ranks, RankOne(self.places, whole, 1.0)])
