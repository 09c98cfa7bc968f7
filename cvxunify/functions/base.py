"""What the package may ask of a convex function. docs/architecture.md shows how to add one.

Arguments are arrays with one row for each use of the function, which gives one value a row; a
matrix is flattened by rows. The proof rests on Fenchel's inequality h(v) ≥ ⟨g,v⟩ − h*(g), and so on
`value`, `subgradient`, `to_dual_domain`, `conjugate` and, for rays, `recession` and `least_near`.
The rest only proposes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxunify.arrays import TINY, AnyMatrix, Array, Numbers, ragged_rows
from cvxunify.functions.cones import Use
from cvxunify.functions.newton_models import NewtonModel


class Function:
    """A closed convex function h of a vector; a set is its indicator. Only `name`, `value` and
    `subgradient` are required, and every default below is safe."""

    name: str
    smooth = False
    steep = False
    """Whether it has a restricted domain, on whose edge there is no subgradient."""
    positive = slice(0)
    """The entries that the domain keeps from being negative."""
    infimum = -np.inf
    """Or anything below it."""
    degree: float | None = None
    """The value's unit is the argument's to this power. None if the argument has no unit."""
    shares_unit = True
    """Whether the entries of a row have to be measured in one unit."""
    is_homogeneous = False
    """Whether h(tv) = t·h(v) for t > 0. Then h* is 0 on its domain."""
    is_cone = False
    """Whether it is 0 on a cone, and infinite elsewhere."""
    polyhedral = False
    symmetric = False
    """Whether the order of the entries makes no difference."""
    sides: tuple[float, ...] = ()
    """If h is the largest of some multiples of its entries, their factors."""
    flat_at_zero = False
    """A slope of 0 at 0 hides a kink of the argument there."""
    kinks_only_at_zero = False
    linear_along_a_line = False
    """Whether it is affine in some direction through every point, and so not strictly convex."""
    is_euclidean_norm = False
    prox_passes = 1
    """Roughly how often its prox goes over the entries."""
    by_rows = True
    """Whether each value depends on its own row alone."""
    native = True
    """Whether the package evaluates it, and not CVXPY."""
    reformulated = False
    """Whether the compiler states it in terms of others where a conic form is needed."""
    exact_cones = True
    """Whether its conic form is more than an approximation."""

    @property
    def curve(self) -> Any:
        """For a sum of curved functions of the entries or of the spectrum, that `Scalar`."""
        return None

    def can(self, ability: str) -> bool:
        """Whether it has this method, or one that implies it."""
        has = getattr(type(self), ability) is not getattr(Function, ability)
        if ability == "conjugate":
            return (has or self.is_homogeneous) and self.can("to_dual_domain")
        return has or (ability == "prox" and self.can("conjugate_prox"))

    @property
    def conic(self) -> bool:
        return self.reformulated or (self.can("cones") and self.can("conjugate"))

    def value(self, v: Array) -> Array:
        """+∞ or NaN outside the domain."""
        raise NotImplementedError

    def subgradient(self, v: Array) -> Any:
        """Not finite where there is none. Unless `by_rows`, the Jacobian, as a sparse matrix."""
        raise NotImplementedError

    def multiplier_at(self, v: Array) -> Array:
        """A finite guess at a subgradient, for `to_dual_domain` to make valid."""
        found = self.subgradient(v)
        return np.where(np.isfinite(found), found, 0.0)

    def to_dual_domain(self, g: Array) -> Array:
        """A nearby g at which the conjugate is finite; g itself if that is one."""
        raise NotImplementedError

    def valid_multiplier(self, v: Array) -> Array:
        return self.to_dual_domain(self.multiplier_at(v))

    def conjugate(self, g: Array) -> Array:
        """h*(g), for a g from `to_dual_domain`."""
        if not self.is_homogeneous:
            raise NotImplementedError
        return np.zeros(len(g))

    def dual_excess(self, g: Array, weight: Numbers) -> Array | None:
        """For a norm, convex functions of g that are all ≤ 0 just in the dual ball of weight·h."""
        return None

    def multiplier_sizes(self, g: Array) -> Array:
        """Each entry of g is known to within rounding of this."""
        return np.abs(g)

    def recession(self) -> Function | None:
        """The slope of h far out along v. None stands for +∞ in every direction."""
        return self if self.is_homogeneous else None

    def least_near(self, v: Array, slack: Array) -> Array:
        """A low value that it takes within `slack` of v."""
        return self.value(v - slack * np.sign(np.nan_to_num(self.multiplier_at(v), nan=-1.0)))

    def prox(self, v: Array, step: Numbers) -> Array:
        """The minimiser of step·h + ½‖· − v‖². `step` is a number or a column. Moreau's identity
        gives it from the conjugate's."""
        step = np.maximum(step, TINY**0.5)
        return np.asarray(v - step * self.conjugate_prox(v / step, 1 / step))

    def conjugate_prox(self, g: Array, step: Numbers) -> Array:
        """The same for h*. For a homogeneous h, the projection onto its subgradients at 0."""
        if self.is_homogeneous:
            return np.asarray(g - self.prox(g, 1.0))
        return np.asarray(g - step * self.prox(g / step, 1 / step))

    def dual_derivative(self, g: Array, step: Numbers, result: Array) -> tuple[Array, Array | None]:
        """Of `conjugate_prox` at g, where it gave `result`: diag(first) − second·secondᵀ in each
        row. On a polyhedron these are a face's free entries, and the normal of its equation."""
        raise NotImplementedError

    def newton_model(self, v: Array, g: Array, unit: Array) -> NewtonModel:
        """By default, g gives way as a quadratic's gradient would."""
        rate = np.abs(g).max(axis=1) / np.maximum(np.abs(v), unit).max(axis=1)
        return NewtonModel(np.broadcast_to(rate[:, None], v.shape), np.zeros(v.shape))

    def hessian(self, v: Array, g: Array) -> tuple[Array, Array | None]:
        """If smooth, with the gradient g: the Hessian is diag(first) − second·secondᵀ."""
        raise NotImplementedError

    def hessian_rows(self, v: Array) -> tuple[AnyMatrix | None, Array]:
        """R and w, with a row of w for each use, such that the Hessian in the flat v is
        Rᵀ·diag(w)·R. None stands for the identity. By default, from `hessian`."""
        diagonal, normal = self.hessian(v, self.subgradient(v))
        diagonal = np.broadcast_to(diagonal, v.shape)
        if normal is None:
            return None, diagonal
        places = np.arange(v.size).reshape(v.shape)
        rows = ragged_rows([places.reshape(-1, 1), places], [np.ones(v.size), normal], v.size)
        order = np.column_stack([places, v.size + np.arange(len(v))])
        return rows[order.ravel()], np.column_stack([diagonal, -np.ones(len(v))])

    def powers(self, width: int) -> Array:
        """The value's unit is the product of the entries' units to these powers."""
        return np.asarray(np.eye(1, width)[0] * (self.degree or 0.0))

    def cones(self, use: Use) -> None:
        """States it in standard cones."""
        raise NotImplementedError


class Sublinear(Function):
    """A positively homogeneous function: the support function of its subgradients at 0."""

    is_homogeneous, degree = True, 1.0


class OnTheOrthant(Sublinear):
    """A smooth sublinear function of v ≥ 0, which is steep on the edge."""

    smooth, steep, positive, linear_along_a_line = True, True, slice(None), True

    def multiplier_at(self, v: Array) -> Array:
        return np.asarray(self.subgradient(np.maximum(v, TINY**0.1)))
