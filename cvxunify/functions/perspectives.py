"""Quadratic forms, and the perspectives y·φ(x/y) of squares and of the entropy."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from cvxunify.arrays import AnyMatrix, Array, Numbers, ragged_rows, symmetric_part
from cvxunify.functions.base import Function, OnTheOrthant, Sublinear
from cvxunify.functions.cones import Use
from cvxunify.functions.newton_models import NewtonModel
from cvxunify.linalg.factorisations import cholesky, root_matrix


@dataclass(frozen=True, eq=False)
class QuadraticForm(Function):
    """vᵀPv for a symmetric positive semidefinite P."""

    matrix: AnyMatrix

    name, smooth, infimum, degree, reformulated = "quad_form", True, 0.0, 2.0, True

    def value(self, v: Array) -> Array:
        return np.asarray(v @ (self.matrix @ v[0]))

    def subgradient(self, v: Array) -> Any:
        return 2 * (self.matrix @ v[0])[None]

    def hessian_rows(self, v: Array) -> tuple[AnyMatrix, Array]:
        return self._hessian_rows

    @cached_property
    def _hessian_rows(self) -> tuple[AnyMatrix, Array]:
        """A sparse P keeps its pattern: a row for each pair of entries that it ties."""
        matrix, order = self.matrix, self.matrix.shape[0]
        if 10 * (matrix != 0).sum() > order**2:
            return (root := root_matrix(matrix)), np.full((1, root.shape[0]), 2.0)
        ties = sparse.triu(sparse.coo_array(matrix), 1)
        pairs, sizes = np.column_stack(ties.coords), np.abs(ties.data)
        left = matrix.diagonal() - np.bincount(pairs.ravel(), np.repeat(sizes, 2), order)
        signs = np.column_stack([np.ones(len(sizes)), np.sign(ties.data)])
        rows = ragged_rows([pairs, np.arange(order)[:, None]], [signs, np.ones(order)], order)
        return rows, 2 * np.append(sizes, left)[None]


class _Perspective(Sublinear):
    """y·φ(x/y) for the last entry y. Its multipliers (a, b) have b ≤ −φ*(a)."""

    smooth, steep, shares_unit, linear_along_a_line = True, True, False, True

    def dual(self, a: Array) -> tuple[Array, Array, Numbers]:
        """φ*(a) as a column, with its gradient and its curvature."""
        raise NotImplementedError

    def to_dual_domain(self, g: Array) -> Array:
        return np.hstack([g[:, :-1], np.minimum(g[:, -1:], -self.dual(g[:, :-1])[0])])

    def hessian_rows(self, v: Array) -> tuple[AnyMatrix, Array]:
        """φ″/y, across the ray through v."""
        _, ratio, curvature = self.dual(self.subgradient(v)[:, :-1])
        places = np.arange(v.size).reshape(v.shape)
        pairs = np.stack(np.broadcast_arrays(places[:, :-1], places[:, -1:]), axis=-1)
        values = np.stack([np.ones(ratio.shape), -ratio], axis=-1)
        weights = np.broadcast_to(1 / (v[:, -1:] * curvature), ratio.shape)
        return ragged_rows([pairs.reshape(-1, 2)], [values], v.size), weights

    def newton_model(self, v: Array, g: Array, unit: Array) -> NewtonModel:
        (level, gradient, curvature), height = self.dual(g[:, :-1]), np.maximum(v[:, -1:], 0.0)
        rate = np.full(v.shape, np.inf)
        rate[:, :-1] = 1 / (height * curvature)
        compliance = np.where(height > 0, np.abs(g[:, -1:] + level) / height, np.inf)
        return NewtonModel(rate, v, np.hstack([gradient, np.ones(height.shape)]), compliance)


@dataclass(frozen=True)
class QuadOverLin(_Perspective):
    name, infimum, positive = "quad_over_lin", 0.0, slice(-1, None)

    def powers(self, width: int) -> Array:
        return np.asarray(2 * np.eye(1, width)[0] - np.eye(1, width, width - 1)[0])

    def dual(self, a: Array) -> tuple[Array, Array, Numbers]:
        return (a * a).sum(axis=1, keepdims=True) / 4, a / 2, 0.5

    def value(self, v: Array) -> Array:
        squares, y = (v[:, :-1] ** 2).sum(axis=1), v[:, -1]
        return np.where(y > 0, squares / y, np.where((y == 0) & (squares == 0), 0.0, np.inf))

    def subgradient(self, v: Array) -> Any:
        a = 2 * v[:, :-1] / np.where(v[:, -1:] > 0, v[:, -1:], np.nan)
        return np.hstack([a, -self.dual(a)[0]])

    def least_near(self, v: Array, slack: Array) -> Array:
        x = np.maximum(np.abs(v) - slack, 0.0)[:, :-1]
        return self.value(np.hstack([x, (v + slack)[:, -1:]]))

    def cones(self, use: Use) -> None:
        above, below = use.size[:, :-1].max(axis=1), use.size[:, -1]
        unit, vectors = above**2 / below, use.column(slice(-1)) / np.repeat(above, use.width - 1)
        use.cones.rotated(use.top(unit) / unit, use.column(-1) / below, vectors)


@dataclass(frozen=True)
class RelativeEntropy(OnTheOrthant, _Perspective):
    name = "rel_entr"

    def dual(self, a: Array) -> tuple[Array, Array, Numbers]:
        level = np.exp(a - 1)
        return level, level, level

    def value(self, v: Array) -> Array:
        return np.asarray(special.rel_entr(v[:, 0], v[:, 1]))

    def subgradient(self, v: Array) -> Any:
        ratio = v[:, :1] / v[:, 1:]
        return np.hstack([1 + np.log(ratio), -ratio])

    def least_near(self, v: Array, slack: Array) -> Array:
        return np.fmin(super().least_near(v, slack), self.value(np.where(np.abs(v) <= slack, 0, v)))

    def cones(self, use: Use) -> None:
        (x, y), (first, second) = (use.column(0), use.column(1)), use.size.T
        exponent = (x * np.log(first / second) - use.top(first)) / first
        use.cones.exponential(exponent, x / first, y / second)


@dataclass(frozen=True)
class MatrixFraction(Sublinear):
    """tr(Xᵀ P⁻¹ X), of one row that holds X and then P."""

    order: int

    name, smooth, steep, infimum, reformulated = "matrix_frac", True, True, 0.0, True

    def _solved(self, v: Array) -> Array:
        X, P = (each.reshape(self.order, -1) for each in np.split(v[0], [-(self.order**2)]))
        factor = cholesky(symmetric_part(P))
        return np.full(X.shape, np.nan) if factor is None else factor(X)

    def value(self, v: Array) -> Array:
        return np.asarray(v[:, : -(self.order**2)] @ self._solved(v).ravel())

    def subgradient(self, v: Array) -> Any:
        solved = self._solved(v)
        return np.append(2 * solved, -solved @ solved.T)[None]
