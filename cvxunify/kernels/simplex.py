"""The simplex as a feasible set."""

import numpy as np

from cvxunify.arrays import Array, Numbers
from cvxunify.functions.projections import project_simplex, project_solid_simplex
from cvxunify.kernels.base import Face, Kernel


class Simplex(Kernel):
    """x ≥ 0 with Σx = total, or Σx ≤ total if solid."""

    def __init__(self, total: Numbers, solid: bool = False) -> None:
        self.total, self.solid = total, solid

    def prox(self, v: Array, step: Numbers) -> Array:
        return (project_solid_simplex if self.solid else project_simplex)(v, self.total)

    def minimum(self, s: Array) -> float:
        least = s.min(axis=1, keepdims=True)
        return float((self.total * (np.minimum(least, 0.0) if self.solid else least)).sum())

    def face(self, x: Array, s: Array) -> Face | None:
        if self.solid:
            return None
        level = (s * x).sum(axis=1, keepdims=True) / self.total
        zeros = np.zeros(x.shape)
        return Face(zeros, np.where((x > 0) | (s < level), np.inf, 0.0), zeros, zeros + 1)
