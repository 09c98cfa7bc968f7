"""Norms and maxima of rows, their balls, and the second-order cone."""

import numpy as np

from cvxunify.arrays import EPS, TINY, Array, Numbers, row_norms
from cvxunify.kernels.base import Conic, Kernel
from cvxunify.kernels.separable import Separable
from cvxunify.kernels.simplex import project_l1_ball, project_simplex


def project_l2_ball(v: Array, radius: Numbers) -> Array:
    norms = row_norms(v)
    np.maximum(norms, np.maximum(radius, TINY), out=norms)
    return np.asarray(v * np.divide(radius, norms, out=norms))


class GroupNorm(Conic):
    """weight·‖x‖₂ of each row, after an optional ℓ1 term or sign constraint."""

    def __init__(self, weight: Numbers, inner: Separable | None = None) -> None:
        self.weight, self.inner = weight, inner

    def prox(self, v: Array, step: Numbers) -> Array:
        if self.inner is not None:
            v = self.inner.prox(v, step)
        shrink = 1 - step * self.weight / np.maximum(row_norms(v), TINY)
        return np.asarray(v * np.maximum(shrink, 0.0))

    def excess(self, s: Array) -> Array:
        return np.asarray(
            row_norms(s if self.inner is None else self.inner.prox(-s, 1.0)) - self.weight
        )


class InfinityNorm(Conic):
    def __init__(self, weight: Numbers) -> None:
        self.weight = weight

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.asarray(v - project_l1_ball(v, step * self.weight))

    def excess(self, s: Array) -> Array:
        return np.asarray(np.abs(s).sum(axis=1, keepdims=True) - self.weight)


class Maximum(Kernel):
    """weight·max(x) of each row."""

    def __init__(self, weight: Numbers) -> None:
        self.weight = weight

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.asarray(v - project_simplex(v, step * self.weight))


class L2Ball(Kernel):
    """‖x‖₂ ≤ radius, after an optional ℓ1 term or sign constraint."""

    def __init__(self, radius: Numbers, inner: Separable | None = None) -> None:
        self.radius, self.inner = radius, inner or Separable()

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
