"""Parts that smooth a non-smooth function of an affine map through its dual."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cvxunify.arrays import Array, Numbers
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.grams import gram
from cvxunify.autodiff.matrix_rules import Spectral
from cvxunify.autodiff.parts import AffineArgument
from cvxunify.autodiff.rules import Rule, Sorted
from cvxunify.kernels import norms, ordered, simplex, spectral
from cvxunify.kernels.separable import Separable
from cvxunify.methods.objective import Part
from cvxunify.planning.support import SupportFunction
from cvxunify.solvers.smoothing import DualSet, EuclideanSmoothing

_LEFT_BY_ROUNDING = 1e-12  # of a curvature, after subtracting one just as large
_ON_THE_SPHERE = 1e-9  # a projection misses the norm 1 by rounding in each of its entries


class SmoothedAffine(EuclideanSmoothing, AffineArgument):
    def __init__(
        self, v: Form, dual_set: DualSet, original: Part, floor: float, mu: float | None
    ) -> None:
        assert v.linear is not None
        AffineArgument.__init__(self, v.linear, v.offset)
        EuclideanSmoothing.__init__(self, dual_set, original, floor, mu)
        self.has_hessian = dual_set.has_faces and v.linear.has_matrix

    def push_forward(self, dx: Array) -> Array:
        return self.operator.apply(dx)

    def pull_back(self, u: Array) -> Array:
        return self.operator.adjoint(u)

    def constant_for(self, u: Array) -> float:
        return float(u.dot(self.offset)) if self.has_offset else 0.0

    def shrunk_constant(self, x: Array, image: Array, factor: float) -> float | None:
        return factor * self.constant_for(self.maximiser(image)) if self.floor == 0 else None

    def column_scales(self, image: Array) -> Array:
        return self.weighted_column_squares(1 / self.mu)

    def hessian(self, image: Array, columns: Array) -> Array:
        u, matrix = self.maximiser(image), self.operator.matrix(columns)
        hessian, normal = gram(matrix, self.dual_set.interior(u) / self.mu), self.dual_set.normal(u)
        if normal is not None:
            blocked, before = normal @ matrix, hessian.diagonal().copy()
            hessian -= np.outer(blocked, blocked / self.mu)
            curved = hessian.diagonal() > _LEFT_BY_ROUNDING * before
            hessian *= np.outer(curved, curved)
        return hessian

    def duals(self, image: Array) -> Numbers:
        return self.maximiser(image)


@dataclass
class _Interval(DualSet):
    least: float
    is_box = has_faces = True

    def project(self, u: Array, step: float) -> Array:
        return u.clip(self.least, 1.0)

    def maximum(self, v: Array) -> float:
        return float((np.abs(v) if self.least else np.maximum(v, 0.0)).sum())

    def interior(self, u: Array) -> Array:
        return (u > self.least) & (u < 1)


@dataclass
class _Corners(DualSet):
    """The simplex, for a maximum; with `signed` the ℓ1 ball, for the ∞-norm."""

    signed: bool
    has_faces = True

    def project(self, u: Array, step: float) -> Array:
        projection = simplex.project_l1_ball if self.signed else simplex.project_simplex
        return projection(u[None], 1.0).ravel()

    def maximum(self, v: Array) -> float:
        return float((np.abs(v) if self.signed else v).max())

    def _is_inside(self, u: Array) -> bool:
        return self.signed and bool(np.abs(u).sum() < 1 - _ON_THE_SPHERE)

    def interior(self, u: Array) -> Array:
        return np.asarray((u != 0) | self._is_inside(u))

    def normal(self, u: Array) -> Array | None:
        return None if self._is_inside(u) else np.sign(u) / np.count_nonzero(u) ** 0.5


@dataclass
class _RowSets(DualSet):
    """The sets whose support function is the rule, one for each row.

    Many short rows are stored column by column, along which NumPy is several times faster.
    """

    rule: Rule
    rows: int
    projection: Callable[[Array], Array]
    order: Literal["C", "F"]

    def project(self, u: Array, step: float) -> Array:
        return self.projection(u.reshape(self.rows, -1, order=self.order)).ravel(self.order)

    def maximum(self, v: Array) -> float:
        return float(self.rule.value(v.reshape(self.rows, -1, order=self.order)).sum())


def _projection(rule: Rule) -> Callable[[Array], Array] | None:
    if isinstance(rule, Sorted):
        penalty = (ordered.SortedL1 if rule.absolute else ordered.SortedSum)(rule.weights)
        return lambda u: u - penalty.prox(u, 1.0)
    unit_sets = {
        "abs": Separable(-1.0, 1.0),
        "norm2": norms.L2Ball(1.0),
        "norm_inf": norms.L1Ball(1.0),
        "max": simplex.Simplex(1.0),
    }
    kernel = unit_sets.get(rule.inner.name if isinstance(rule, Spectral) else rule.name)
    if kernel is None:
        return None
    if isinstance(rule, Spectral):
        square = spectral.OnEigenvalues(kernel, rule.shape[0], symmetric=True)
        kernel = spectral.OnSingularValues(kernel, rule.shape) if rule.singular else square
    return lambda u: kernel.prox(u, 1.0)


def _dual_set(rule: Rule, rows: int, order: Literal["C", "F"]) -> DualSet | None:
    if rule.name in ("abs", "hinge"):
        return _Interval(-1.0 if rule.name == "abs" else 0.0)
    if rule.name in ("max", "norm_inf") and rows == 1:
        return _Corners(signed=rule.name == "norm_inf")
    projection = _projection(rule)
    return projection and _RowSets(rule, rows, projection, order)


def separate_smoothable(form: Form, mu: float | None) -> tuple[list[SmoothedAffine], Form] | None:
    """Parts for a scalar form's non-smooth atoms, if all can be smoothed, and the remainder."""
    parts = []
    for node, weights in form.weights().items():
        if node.smooth or not weights.any():
            continue
        if not node.on_affine_args:
            return None
        original = SupportFunction(node, weights)
        if (dual_set := _dual_set(node.rule, original.rows, original.order)) is None:
            return None
        parts.append(SmoothedAffine(original.v, dual_set, original, original.floor, mu))
    smooth = {node: operator for node, operator in form.nodes.items() if node.smooth}
    return parts, Form(form.linear, smooth, form.offset)
