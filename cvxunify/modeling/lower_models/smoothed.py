"""Parts that smooth a non-smooth function of an affine map through its dual."""

from typing import Literal

import numpy as np

from cvxunify.arrays import Array, Numbers
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.grams import gram
from cvxunify.autodiff.parts import AffineArgument
from cvxunify.functions.base import Function
from cvxunify.functions.separable import Separable
from cvxunify.methods.objective import Part
from cvxunify.modeling.lower_models.support import SupportFunction
from cvxunify.solvers.smoothing import DualSet, EuclideanSmoothing

_LEFT_BY_ROUNDING = 1e-12  # of a curvature, after subtracting one just as large


class SmoothedAffine(EuclideanSmoothing, AffineArgument):
    """The Moreau envelope of a support function, of an affine map."""

    def __init__(
        self, v: Form, dual_set: DualSet, original: Part, infimum: float, mu: float | None
    ) -> None:
        assert v.linear is not None
        AffineArgument.__init__(self, v.linear, v.offset)
        EuclideanSmoothing.__init__(self, dual_set, original, infimum, mu)
        self.has_hessian = dual_set.has_faces and v.linear.has_matrix

    def push_forward(self, dx: Array) -> Array:
        return self.operator.apply(dx)

    def pull_back(self, u: Array) -> Array:
        return self.operator.adjoint(u)

    def constant_for(self, u: Array) -> float:
        return float(u.dot(self.offset)) if self.has_offset else 0.0

    def shrunk_constant(self, x: Array, image: Array, factor: float) -> float | None:
        return factor * self.constant_for(self.maximiser(image)) if self.infimum == 0 else None

    def column_scales(self, image: Array) -> Array:
        return self.weighted_column_squares(1 / self.mu)

    def hessian(self, image: Array, columns: Array) -> Array:
        u, matrix = self.maximiser(image), self.operator.matrix(columns)
        free, normal = self.dual_set.face(u)
        hessian = gram(matrix, free / self.mu)
        if normal is not None:
            blocked, before = normal @ matrix, hessian.diagonal().copy()
            hessian -= np.outer(blocked, blocked / self.mu)
            curved = hessian.diagonal() > _LEFT_BY_ROUNDING * before
            hessian *= np.outer(curved, curved)
        return hessian

    def duals(self, image: Array) -> Numbers:
        return self.maximiser(image)


class _Subgradients(DualSet):
    """The sets whose support function is a sublinear function, one for each row.

    Many short rows are stored column by column, along which NumPy is several times faster.
    """

    def __init__(self, function: Function, rows: int, order: Literal["C", "F"]) -> None:
        self.function, self.is_box = function, isinstance(function, Separable)
        self.rows = 1 if self.is_box else rows
        self.order: Literal["C", "F"] = order
        self.has_faces = function.polyhedral and function.can("dual_derivative") and self.rows == 1

    def project(self, u: Array, step: float) -> Array:
        rows = u.reshape(self.rows, -1, order=self.order)
        return self.function.conjugate_prox(rows, step).ravel(self.order)

    def maximum(self, v: Array) -> float:
        return float(self.function.value(v.reshape(self.rows, -1, order=self.order)).sum())

    def face(self, u: Array) -> tuple[Array, Array | None]:
        free, normal = self.function.dual_derivative(u[None], 1.0, u[None])
        return free[0], None if normal is None or not normal.any() else normal[0]


def separate_smoothable(form: Form, mu: float | None) -> tuple[list[SmoothedAffine], Form] | None:
    """Parts for a scalar form's non-smooth atoms, if all can be smoothed, and the remainder."""
    parts = []
    for node, weights in form.weights().items():
        if node.smooth or not weights.any():
            continue
        function = node.function
        is_support = function.is_homogeneous and function.can("prox") and function.can("conjugate")
        if not (node.on_affine_args and is_support):
            return None
        original = SupportFunction(node, weights)
        dual_set = _Subgradients(function, original.rows, original.order)
        parts.append(SmoothedAffine(original.v, dual_set, original, original.infimum, mu))
    return parts, form.split_at_kinks()[0]
