"""Convex functions of one number, applied entry by entry.

One class serves the oracle (value and slope), the subproblem (prox) and the bound (conjugate).
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from cvxunify.arrays import Array, Numbers, largest
from cvxunify.kernels.roots import increasing_root

_LEAST_POSITIVE = 1e-320  # its logarithm is finite, so 0·log 0 comes out as 0
# A conic solver's answer misses a closed domain by about this much.
DOMAIN_SLACK = 1e-7


def clip_to_nonnegative(v: Array) -> Array:
    """Round barely negative entries up to 0, and mark the other negative ones as NaN."""
    if v.min(initial=0.0) >= 0:
        return v
    return np.where(v >= -DOMAIN_SLACK * largest(v), np.maximum(v, 0.0), np.nan)


@dataclass(frozen=True)
class Scalar:
    """Outside its domain a value is NaN or +∞."""

    name: ClassVar[str]
    smooth: ClassVar[bool] = True
    nonnegative_domain: ClassVar[bool] = False
    steep: ClassVar[bool] = False  # the slope tends to −∞ at the edge of the domain
    strictly_convex: ClassVar[bool] = True
    flat_at_zero: ClassVar[bool] = False  # zero slope at 0, which hides a kink of the argument
    floor: ClassVar[float] = 0.0
    conic: ClassVar[bool] = True  # whether CVXPY can hand it to a solver

    @property
    def edge(self) -> float:
        """The lower end of the domain."""
        return 0.0 if self.nonnegative_domain else -np.inf

    @property
    def has_inverse(self) -> bool:
        return self.strictly_convex

    def value(self, v: Array) -> Numbers:
        raise NotImplementedError

    def slope(self, v: Array) -> Numbers:
        raise NotImplementedError

    def curvature(self, v: Array) -> Numbers:
        raise NotImplementedError

    def inverse_slope(self, y: Array) -> Numbers:
        """A minimiser of φ(v) − yv; ±∞ where there is none."""
        raise NotImplementedError

    def conjugate(self, y: Array) -> Numbers:
        v = self.inverse_slope(y)
        return np.where(np.isfinite(v), y * v - self.value(v), np.inf)

    def prox(self, v: Array, step: Numbers) -> Numbers:
        edge = self.edge

        def residual(x: Array) -> Numbers:
            return x - v + step * self.slope(np.maximum(x, edge))

        return np.maximum(increasing_root(residual, v, np.abs(v) + step), edge)


class Abs(Scalar):
    name, smooth, strictly_convex = "abs", False, False

    def value(self, v: Array) -> Numbers:
        return np.abs(v)

    def slope(self, v: Array) -> Numbers:
        return np.sign(v)


class Hinge(Scalar):
    name, smooth, strictly_convex = "hinge", False, False

    def value(self, v: Array) -> Numbers:
        return np.maximum(v, 0.0)

    def slope(self, v: Array) -> Numbers:
        return (v > 0).astype(float)


class Square(Scalar):
    name, flat_at_zero = "square", True

    def value(self, v: Array) -> Numbers:
        return v * v

    def slope(self, v: Array) -> Numbers:
        return 2 * v

    def curvature(self, v: Array) -> Numbers:
        return 2.0

    def inverse_slope(self, y: Array) -> Numbers:
        return y / 2


class SquaredHinge(Scalar):
    name, strictly_convex, flat_at_zero = "squared hinge", False, True

    def value(self, v: Array) -> Numbers:
        return np.maximum(v, 0.0) ** 2

    def slope(self, v: Array) -> Numbers:
        return 2 * np.maximum(v, 0.0)

    def curvature(self, v: Array) -> Numbers:
        return 2.0 * (v > 0)

    def inverse_slope(self, y: Array) -> Numbers:
        return np.where(y >= 0, y / 2, -np.inf)

    def prox(self, v: Array, step: Numbers) -> Numbers:
        return np.minimum(v, v / (1 + 2 * step))


@dataclass(frozen=True)
class Huber(Scalar):
    """CVXPY's convention: v² up to `knee`, which is twice the textbook function."""

    knee: float
    name, strictly_convex, flat_at_zero = "huber", False, True

    def value(self, v: Array) -> Numbers:
        inner = np.clip(v, -self.knee, self.knee)
        return inner * (2 * v - inner)

    def slope(self, v: Array) -> Numbers:
        return 2 * np.clip(v, -self.knee, self.knee)

    def curvature(self, v: Array) -> Numbers:
        return 2.0 * (np.abs(v) < self.knee)

    def inverse_slope(self, y: Array) -> Numbers:
        return np.where(np.abs(y) <= 2 * self.knee, y / 2, np.copysign(np.inf, y))

    def prox(self, v: Array, step: Numbers) -> Numbers:
        moved = np.asarray(v * (2 * step / (1 + 2 * step)))
        limit = 2 * step * self.knee
        return v - moved.clip(-limit, limit, out=moved)


class Logistic(Scalar):
    name = "logistic"

    def value(self, v: Array) -> Numbers:
        # Several times faster than `logaddexp`, which is not vectorised, and in place.
        tail = np.asarray(-np.abs(v), dtype=float)
        np.log1p(np.exp(tail, out=tail), out=tail)
        return np.add(tail, np.maximum(v, 0.0), out=tail)

    def slope(self, v: Array) -> Numbers:
        return 1 / (1 + np.exp(np.minimum(-v, 700.0)))

    def curvature(self, v: Array) -> Numbers:
        tail = np.exp(-np.abs(v))
        return tail / (1 + tail) ** 2

    def inverse_slope(self, y: Array) -> Numbers:
        return special.logit(np.clip(y, 0.0, 1.0))

    def conjugate(self, y: Array) -> Numbers:
        return -special.entr(y) - special.entr(1 - y)


class Exp(Scalar):
    name = "exp"

    def value(self, v: Array) -> Numbers:
        return np.exp(v)

    slope = curvature = value

    def inverse_slope(self, y: Array) -> Numbers:
        return np.log(np.maximum(y, 0.0))


class XExp(Scalar):
    name, nonnegative_domain = "xexp", True

    def value(self, v: Array) -> Numbers:
        return np.maximum(v, 0.0) * np.exp(v)

    def slope(self, v: Array) -> Numbers:
        return (1 + v) * np.exp(v) * (v >= 0)

    def curvature(self, v: Array) -> Numbers:
        return (2 + v) * np.exp(v)

    def inverse_slope(self, y: Array) -> Numbers:
        return special.lambertw(np.maximum(y, 1.0) * np.e).real - 1


class NegLog(Scalar):
    name, nonnegative_domain, steep, floor = "-log", True, True, -np.inf

    def value(self, v: Array) -> Numbers:
        return -np.log(v)

    def slope(self, v: Array) -> Numbers:
        return -1 / np.maximum(v, 0.0)

    def curvature(self, v: Array) -> Numbers:
        return 1 / (v * v)

    def inverse_slope(self, y: Array) -> Numbers:
        return np.where(y < 0, -1 / y, np.inf)

    def prox(self, v: Array, step: Numbers) -> Numbers:
        larger = (np.abs(v) + np.sqrt(v * v + 4 * step)) / 2
        return np.where(v >= 0, larger, step / larger)  # the second form does not cancel


class NegLog1p(Scalar):
    """−log(1 + v), which keeps the digits of a small v."""

    name, steep, floor, edge = "-log1p", True, -np.inf, -1.0

    def value(self, v: Array) -> Numbers:
        return -np.log1p(v)

    def slope(self, v: Array) -> Numbers:
        return NegLog().slope(1 + v)

    def curvature(self, v: Array) -> Numbers:
        return NegLog().curvature(1 + v)

    def inverse_slope(self, y: Array) -> Numbers:
        return np.where(y < 0, -(1 + y) / y, np.inf)

    def prox(self, v: Array, step: Numbers) -> Numbers:
        shifted = NegLog().prox(1 + v, step)
        return np.where(np.abs(v) + step < 0.5, v + step / shifted, shifted - 1)


class XLogX(Scalar):
    name, nonnegative_domain, steep, floor = "entropy", True, True, -1 / np.e

    def value(self, v: Array) -> Numbers:
        v = clip_to_nonnegative(v)
        return v * np.log(np.maximum(v, _LEAST_POSITIVE))

    def slope(self, v: Array) -> Numbers:
        return 1 + np.log(np.maximum(v, 0.0))

    def curvature(self, v: Array) -> Numbers:
        return 1 / v

    def inverse_slope(self, y: Array) -> Numbers:
        return np.exp(y - 1)

    def prox(self, v: Array, step: Numbers) -> Numbers:
        return step * special.wrightomega(v / step - 1 - np.log(step))


@dataclass(frozen=True)
class AbsPower(Scalar):
    """|v|^p for p > 1."""

    p: float
    name, flat_at_zero = "power", True

    def value(self, v: Array) -> Numbers:
        return np.abs(v) ** self.p

    def slope(self, v: Array) -> Numbers:
        return self.p * np.sign(v) * np.abs(v) ** (self.p - 1)

    def curvature(self, v: Array) -> Numbers:
        return self.p * (self.p - 1) * np.abs(v) ** (self.p - 2)

    def inverse_slope(self, y: Array) -> Numbers:
        return np.copysign((np.abs(y) * (1 / self.p)) ** (1 / (self.p - 1)), y)


@dataclass(frozen=True)
class InversePower(Scalar):
    """v^p for p < 0."""

    p: float
    name, nonnegative_domain, steep = "inverse power", True, True

    def value(self, v: Array) -> Numbers:
        return np.sign(-self.p) * clip_to_nonnegative(v) ** self.p

    def slope(self, v: Array) -> Numbers:
        return -abs(self.p) * np.maximum(v, 0.0) ** (self.p - 1)

    def curvature(self, v: Array) -> Numbers:
        return abs(self.p) * (1 - self.p) * v ** (self.p - 2)

    def inverse_slope(self, y: Array) -> Numbers:
        return (np.maximum(-y, 0.0) / abs(self.p)) ** (1 / (self.p - 1))


class NegRoot(InversePower):
    """−v^p for 0 < p < 1."""

    name, floor = "-root", -np.inf
