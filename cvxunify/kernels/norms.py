"""Functions of whole rows, their balls, and the second-order and monotone cones."""

import numpy as np

from cvxunify.arrays import EPS, TINY, Array, Numbers, compact, is_exactly, row_norms
from cvxunify.functions.base import Function
from cvxunify.functions.projections import project_l1_ball, project_l2_ball, project_monotone
from cvxunify.kernels.base import Conic, Kernel
from cvxunify.kernels.separable import SeparableInBox


class Penalty(Kernel):
    """weight·h(scale·x) in each row, for any function with a prox."""

    def __init__(self, function: Function, weight: Numbers, scale: Numbers = 1.0) -> None:
        if function.is_homogeneous:
            weight, scale = weight * scale, 1.0
        self.function, self.weight, self.scale = function, compact(np.asarray(weight)), scale

    def prox(self, v: Array, step: Numbers) -> Array:
        if is_exactly(scale := self.scale, 1.0):
            return self.function.prox(v, step * self.weight)
        return np.asarray(self.function.prox(v * scale, step * self.weight * scale**2) / scale)

    def excess(self, s: Array) -> Array | None:
        return self.function.dual_excess(-s, self.weight)

    def minimum(self, s: Array) -> float | None:
        excess = self.excess(s)
        return None if excess is None else 0.0 if (excess <= 0).all() else -np.inf


class L2Ball(Kernel):
    """‖x‖₂ ≤ radius, after an optional ℓ1 term or sign constraint."""

    def __init__(self, radius: Numbers, inner: SeparableInBox | None = None) -> None:
        self.radius, self.inner = radius, inner or SeparableInBox()

    def prox(self, v: Array, step: Numbers) -> Array:
        return project_l2_ball(self.inner.prox(v, step), self.radius)

    def minimum(self, s: Array) -> float:
        return -float((self.radius * row_norms(self.inner.prox(-s, 1.0))).sum())


class L1Ball(Kernel):
    def __init__(self, radius: Numbers) -> None:
        self.radius = radius

    def prox(self, v: Array, step: Numbers) -> Array:
        return project_l1_ball(v, self.radius)

    def minimum(self, s: Array) -> float:
        return -float((self.radius * np.abs(s).max(axis=1, keepdims=True)).sum())


class Mirrored(Kernel):
    """A kernel on the orthant, applied to |x|."""

    def __init__(self, inner: Kernel) -> None:
        self.inner, self.entrywise_steps = inner, inner.entrywise_steps

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.asarray(np.copysign(self.inner.prox(np.abs(v), step), v))

    def minimum(self, s: Array) -> float | None:
        return self.inner.minimum(-np.abs(s))

    def excess(self, s: Array) -> Array | None:
        return self.inner.excess(-np.abs(s))


class OnGroupNorms(Kernel):
    """A kernel on the orthant, applied to the norms of the groups that begin at `starts`."""

    def __init__(self, inner: Kernel, starts: Array) -> None:
        self.inner, self.starts = inner, starts

    def _norms(self, v: Array) -> Array:
        return np.asarray(np.sqrt(np.add.reduceat(v * v, self.starts, axis=1)))

    def prox(self, v: Array, step: Numbers) -> Array:
        norms, widths = self._norms(v), np.diff(self.starts, append=v.shape[1])
        shrink = self.inner.prox(norms, step) / np.maximum(norms, TINY)
        return np.asarray(v * np.repeat(shrink, widths, axis=1))

    def minimum(self, s: Array) -> float | None:
        return self.inner.minimum(-self._norms(s))


class SecondOrderCone(Conic):
    """‖x[1:]‖₂ ≤ slope·x[0] in each row."""

    def __init__(self, slope: Numbers) -> None:
        self.slope = slope

    def prox(self, v: Array, step: Numbers) -> Array:
        height, norm = v[:, :1], row_norms(v[:, 1:])
        on_surface = np.maximum(height + self.slope * norm, 0.0) / (1 + self.slope**2)
        inside = norm <= self.slope * height
        x: Array = v * np.where(inside, 1.0, self.slope * on_surface / np.maximum(norm, TINY))
        x[:, :1] = np.where(inside, height, on_surface)
        return x

    def excess(self, s: Array) -> Array:
        return np.asarray((1 + 2 * EPS) * self.slope * row_norms(s[:, 1:]) - s[:, :1])


class MonotoneCone(Kernel):
    """Rows that rise, or fall."""

    def __init__(self, increasing: bool) -> None:
        self.increasing = increasing

    def prox(self, v: Array, step: Numbers) -> Array:
        return project_monotone(v, self.increasing)
