"""Convex functions of one number, and their sums over the entries of a vector."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cvxunify.arrays import EPS, FAR_OUT, Array, Numbers, largest
from cvxunify.functions.base import Function
from cvxunify.functions.cones import RESTING, Affine, Use
from cvxunify.functions.newton_models import NewtonModel
from cvxunify.linalg.roots import increasing_root

# A conic solver's answer misses a closed domain by about this much.
DOMAIN_SLACK = 1e-7
_ROOT_PASSES = 100


def clip_to_nonnegative(v: Array) -> Array:
    """Round barely negative entries up to 0, and mark the other negative ones as NaN."""
    if v.min(initial=0.0) >= 0:
        return v
    return np.where(v >= -DOMAIN_SLACK * largest(v), np.maximum(v, 0.0), np.nan)


class Scalar:
    """A convex φ on the line, applied entry by entry. Its traits are those of a `Function`.

    `name`, `value` and `slope` (φ′) are required. `curvature` (φ″) brings Newton's method, and
    `inverse_slope` the conjugate. The prox comes from a root unless a formula is given.
    """

    name = ""
    smooth = True
    nonnegative_domain = False
    steep = False
    strictly_convex = True
    flat_at_zero = False
    reformulated = False
    infimum = -np.inf
    degree: ClassVar[Any] = None
    slopes = (-np.inf, np.inf)
    """The range of φ′, which is the domain of φ*."""
    dual_terms: ClassVar[Any] = None
    """(a, b) if φ*(y) = a·y²/2 − b·log|y| + constant there, which interior points keep exactly."""

    def __eq__(self, other: object) -> bool:
        """Instances with attributes differ, unless they are equal dataclasses."""
        return self is other or (type(self) is type(other) and not vars(self) and not vars(other))

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def edge(self) -> float:
        """The lower end of the domain."""
        return 0.0 if self.nonnegative_domain else -np.inf

    @property
    def has_inverse(self) -> bool:
        return self.strictly_convex and self.can("inverse_slope")

    def can(self, ability: str) -> bool:
        if ability == "conjugate" and self.can("inverse_slope"):
            return True
        own = getattr(type(self), ability, None) is not getattr(Scalar, ability, None)
        return own or ability == "prox"

    def value(self, v: Array) -> Numbers:
        """NaN or +∞ outside the domain."""
        raise NotImplementedError

    def slope(self, v: Array) -> Numbers:
        raise NotImplementedError

    def curvature(self, v: Array) -> Numbers:
        """By default a difference, which is a guide and no more."""
        step = EPS**0.5 * (np.abs(v) + EPS**0.25)
        return (self.slope(v + step) - self.slope(v)) / step

    def inverse_slope(self, y: Array) -> Numbers:
        """A minimiser of φ(v) − yv; ±∞ where there is none. By default a root, for no proof."""
        edge = self.edge
        found = increasing_root(lambda v: self.slope(np.clip(v, edge, FAR_OUT)) - y, 0 * y, 1.0)
        return np.maximum(np.where(np.abs(found) < FAR_OUT, found, found * np.inf), edge)

    def conjugate(self, y: Array) -> Numbers:
        v = self.inverse_slope(y)
        return np.where(np.isfinite(v), y * v - self.value(v), np.inf)

    def prox(self, v: Array, step: Numbers) -> Numbers:
        edge = self.edge

        def residual(x: Array) -> Numbers:
            return x - v + step * self.slope(np.maximum(x, edge))

        return np.maximum(increasing_root(residual, v, np.abs(v) + step), edge)

    def cones(self, use: Use) -> None:
        raise NotImplementedError

    def matrix_cones(self, use: Use, v: Affine, order: int, size: Array) -> None:
        """For Σ φ(eigenvalues). `v` is the argument, scaled as `Eigenvalues.cones` says."""
        raise NotImplementedError


@dataclass(frozen=True)
class PiecewiseLinear(Scalar):
    """The larger of low·v and high·v. With an infinite slope it is the indicator of a cone."""

    low: float
    high: float

    smooth, strictly_convex, degree = False, False, 1.0

    def __post_init__(self) -> None:
        slopes = self.low, self.high
        name = {(-1.0, 1.0): "abs", (0.0, 1.0): "hinge"}.get(slopes, "piecewise linear")
        infimum = 0.0 if self.low <= 0 <= self.high else -np.inf
        vars(self).update(slopes=slopes, name=name, infimum=infimum, dual_terms=(0.0, 0.0))

    def value(self, v: Array) -> Numbers:
        if self.name in ("abs", "hinge"):
            return np.abs(v) if self.low else np.maximum(v, 0.0)
        return np.where(v == 0, 0.0, np.where(v > 0, self.high, self.low) * v)

    def slope(self, v: Array) -> Numbers:
        if self.name in ("abs", "hinge"):
            return np.sign(v) if self.low else (v > 0).astype(float)
        return np.where(v == 0, np.clip(0.0, *self.slopes), np.where(v > 0, self.high, self.low))

    def conjugate(self, y: Array) -> Numbers:
        return np.where((y >= self.low) & (y <= self.high), 0.0, np.inf)

    def prox(self, v: Array, step: Numbers) -> Numbers:
        return v - v.clip(step * self.low, step * self.high)

    def cones(self, use: Use) -> None:
        if self.high - self.low == np.inf:
            scaled = use.v / use.unit
            use.cones.nonnegative(-scaled) if self.low == 0 else use.cones.zero(scaled)
            return
        at = use.at[:, 0]
        resting = np.where(self.low < 0, np.abs(at), at) <= RESTING * use.unit[:, 0]
        top = use.top(use.unit, self.value(use.at), resting)
        for slope in self.slopes:
            use.cones.nonnegative((top - use.v * slope if slope else top) / use.unit)

    def matrix_cones(self, use: Use, v: Affine, order: int, size: Array) -> None:
        if self.high == np.inf:
            use.cones.semidefinite(-v, order)
            return
        above, trace = use.symmetric(order)
        for slope in self.slopes:
            use.cones.semidefinite(above - v * slope if slope else above, order)
        use.below_top(trace * size, size)


@dataclass(frozen=True)
class Separable(Function):
    """Σ φ(v_i)."""

    scalar: Scalar

    symmetric = True

    def __post_init__(self) -> None:
        scalar, (low, high) = self.scalar, self.scalar.slopes
        shared = "name", "smooth", "steep", "infimum", "degree", "flat_at_zero", "reformulated"
        is_linear = isinstance(scalar, PiecewiseLinear)
        is_cone = is_linear and high - low == np.inf
        vars(self).update(
            {trait: getattr(scalar, trait) for trait in shared},
            positive=slice(None if scalar.nonnegative_domain else 0),
            is_cone=is_cone,
            prox_passes=_ROOT_PASSES if type(scalar).prox is Scalar.prox else 1,
            sides=(high, low) if is_linear and not is_cone else (),
            **dict.fromkeys(("polyhedral", "is_homogeneous", "kinks_only_at_zero"), is_linear),
        )

    @property
    def curve(self) -> Any:
        return None if self.polyhedral else self.scalar

    def can(self, ability: str) -> bool:
        if ability in ("hessian", "dual_derivative"):
            is_curved = self.smooth and self.scalar.can("curvature")
            return is_curved or (self.polyhedral and ability == "dual_derivative")
        return self.scalar.can(ability)

    def value(self, v: Array) -> Array:
        return np.asarray(self.scalar.value(v).sum(axis=1))

    def subgradient(self, v: Array) -> Any:
        return self.scalar.slope(v)

    def to_dual_domain(self, g: Array) -> Array:
        return g.clip(*self.scalar.slopes)

    def conjugate(self, g: Array) -> Array:
        if self.polyhedral:
            return np.zeros(len(g))
        each = self.scalar.conjugate(g)
        # At a slope of 0 the supremum may be a limit, which the infimum gives.
        return np.asarray(np.sum(np.where(g == 0, np.fmin(each, -self.infimum), each), axis=1))

    def recession(self) -> Separable:
        return Separable(PiecewiseLinear(*self.scalar.slopes))

    def least_near(self, v: Array, slack: Array) -> Array:
        lower = v if self.polyhedral else v - slack * np.sign(self.multiplier_at(v))
        return self.value(np.where(np.abs(v) <= slack, slack * (self.degree == 0), lower))

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.asarray(self.scalar.prox(v, step))

    def conjugate_prox(self, g: Array, step: Numbers) -> Array:
        return self.to_dual_domain(g if self.polyhedral else super().conjugate_prox(g, step))

    def dual_derivative(self, g: Array, step: Numbers, result: Array) -> tuple[Array, None]:
        low, high = self.scalar.slopes
        if self.polyhedral:
            return 1.0 * ((result > low) & (result < high)), None
        return np.nan_to_num(1 / (1 + step / self.scalar.curvature((g - result) / step))), None

    def newton_model(self, v: Array, g: Array, unit: Array) -> NewtonModel:
        curve, excess, rate, (low, high) = self.curve, v, np.inf, self.scalar.slopes
        if curve is not None:
            matching = curve.inverse_slope(g)
            known = np.isfinite(matching)
            inside = np.maximum(v, 0.0) if curve.nonnegative_domain else v
            rate = curve.curvature(np.where(known, (inside + matching) / 2, inside))
            excess = np.where(known, v - matching, (curve.slope(inside) - g) / rate)
            excess = np.where(np.isfinite(excess), excess, 0.0)
        # No faster than takes g to the end of its range, as in an interior-point step.
        limit = np.where(excess == 0, np.inf, (np.where(excess > 0, high, low) - g) / excess)
        return NewtonModel(np.abs(np.fmin(rate, limit)), excess)

    def hessian(self, v: Array, g: Array) -> tuple[Array, None]:
        return np.minimum(self.scalar.curvature(v), FAR_OUT), None

    def cones(self, use: Use) -> None:
        self.scalar.cones(use)


def piecewise_linear(low: float, high: float) -> Separable:
    return Separable(PiecewiseLinear(low, high))


ABS, HINGE = piecewise_linear(-1.0, 1.0), piecewise_linear(0.0, 1.0)
ZERO, NONPOSITIVE = piecewise_linear(-np.inf, np.inf), piecewise_linear(0.0, np.inf)
