"""The curved functions of one number that CVXPY's atoms are made of."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cvxunify.arrays import Array, Numbers
from cvxunify.functions.cones import Affine, Use, fixed
from cvxunify.functions.separable import Scalar, Separable, clip_to_nonnegative

_LEAST_POSITIVE = 1e-320  # its logarithm is finite, so 0·log 0 comes out as 0
_LARGEST_EXPONENT = 300.0


class _Quadratic(Scalar):
    """v², until its slope reaches an end of its range."""

    flat_at_zero, infimum, degree, dual_terms = True, 0.0, 2.0, (0.5, 0.0)


class Square(_Quadratic):
    name = "square"

    def value(self, v: Array) -> Numbers:
        return v * v

    def slope(self, v: Array) -> Numbers:
        return 2 * v

    def curvature(self, v: Array) -> Numbers:
        return 2.0

    def inverse_slope(self, y: Array) -> Numbers:
        return y / 2

    def prox(self, v: Array, step: Numbers) -> Numbers:
        return v / (1 + 2 * step)

    def cones(self, use: Use) -> None:
        rows, term = use.v, use.term
        lengths = np.diff(use.cones.units.program.A.indptr)[term.rows]
        # Multiplying a general matrix out would square its condition, and fill it in.
        if term.weights is not None and not term.factored and lengths.max() > 1:
            rows = use.cones.new(use.index.size) * use.unit + use.at
            use.cones.zero((rows - use.v) / use.unit)
        use.squares(rows, use.size)


class SquaredHinge(_Quadratic):
    name, strictly_convex, slopes = "squared hinge", False, (0.0, np.inf)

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

    def cones(self, use: Use) -> None:
        above = use.cones.new(use.count) * use.unit + np.maximum(use.at, 0.0)
        use.cones.nonnegative((above - use.v) / use.unit)
        use.squares(above, np.maximum(use.unit, use.at))


@dataclass(frozen=True)
class Huber(_Quadratic):
    """CVXPY's convention: v² up to `knee`, which is twice the textbook function."""

    knee: float
    name, strictly_convex = "huber", False

    def __post_init__(self) -> None:
        vars(self).update(slopes=(-2 * self.knee, 2 * self.knee))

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

    def cones(self, use: Use) -> None:
        knee = self.knee
        size, centre = np.minimum(use.unit, knee or use.unit), use.at.clip(-knee, knee)
        inner = use.cones.new(use.count) * size + centre
        outer = use.cones.new(use.count) * use.unit + np.abs(use.at - centre)
        for sign in (1.0, -1.0):
            use.cones.nonnegative((outer - (use.v - inner) * sign) / use.unit)
        size = np.sqrt(use.size * np.minimum(use.size, knee or use.size))
        use.squares(inner, size, outer * (2 * knee))


class Logistic(Scalar):
    name, infimum, slopes = "logistic", 0.0, (0.0, 1.0)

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

    def cones(self, use: Use) -> None:
        use.softmax(self.value(use.at), with_zero=True)


class Exp(Scalar):
    name, infimum, slopes = "exp", 0.0, (0.0, np.inf)

    def value(self, v: Array) -> Numbers:
        return np.exp(v)

    slope = curvature = value

    def inverse_slope(self, y: Array) -> Numbers:
        return np.log(np.maximum(y, 0.0))

    def cones(self, use: Use) -> None:
        shift: Numbers = 0.0
        if use.term.weights is None:
            shift = np.log(use.cones.units.rows[use.term.heights])
        elif use.cones.settled:  # one unit for all, that of the largest
            logs = np.log(use.term.weights)
            shift = ((use.at[:, 0] + logs).max() - logs).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        use.cones.exponential(use.v - shift, use.ones, use.top(np.exp(shift)) / np.exp(shift))


class XExp(Scalar):
    name, nonnegative_domain, infimum = "xexp", True, 0.0

    def value(self, v: Array) -> Numbers:
        return np.maximum(v, 0.0) * np.exp(v)

    def slope(self, v: Array) -> Numbers:
        return (1 + v) * np.exp(v) * (v >= 0)

    def curvature(self, v: Array) -> Numbers:
        return (2 + v) * np.exp(v)

    def inverse_slope(self, y: Array) -> Numbers:
        return special.lambertw(np.maximum(y, 1.0) * np.e).real - 1

    def cones(self, use: Use) -> None:
        square = use.cones.new(use.count)
        use.cones.rotated(square, use.ones, use.v)
        use.cones.exponential(square, use.v, use.top(1.0))


class NegLog(Scalar):
    name, nonnegative_domain, steep = "-log", True, True
    degree, slopes, dual_terms = 0.0, (-np.inf, 0.0), (0.0, 1.0)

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

    def cones(self, use: Use) -> None:
        level = -np.log(use.inside)
        use.cones.exponential(-(use.top(1.0, level) - level), use.ones, use.v / use.inside)

    def matrix_cones(self, use: Use, v: Affine, order: int, size: Array) -> None:
        """The determinant is at least that of the diagonal of a triangular Z."""
        Z, logs = use.symmetric(order)[0], use.cones.new(use.count * order)
        identity, lower = use.identities(order), np.tile(np.tri(order).ravel(), use.count)
        use.blocks(v, Z * lower, Z * identity, order, 2 * order)
        use.cones.exponential(logs, fixed(np.ones(len(logs))), Z[np.flatnonzero(identity)])
        use.below_top(-(logs + np.log(use.size[:, :: order + 1])).summed(use.count), 1.0)


class NegLog1p(Scalar):
    """−log(1 + v), which keeps the digits of a small v."""

    name, steep, edge, slopes, reformulated = "-log1p", True, -1.0, (-np.inf, 0.0), True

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
    name, nonnegative_domain, steep, infimum, degree = "entropy", True, True, -1 / np.e, 1.0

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

    def cones(self, use: Use) -> None:
        size, logs = use.size, np.log(use.size)
        top = use.top(size, np.maximum(use.at, 0.0) * logs)
        use.cones.exponential((use.v * logs - top) / size, use.v / size, use.ones)

    def matrix_cones(self, use: Use, v: Affine, order: int, size: Array) -> None:
        trace = (v * use.identities(order)).summed(use.count)
        use.below_top((use.cones.von_neumann(v, order) + trace * np.log(size)) * size, size)


@dataclass(frozen=True)
class _Power(Scalar):
    p: float

    infimum = 0.0

    def __post_init__(self) -> None:
        vars(self).update(degree=self.p)

    def cones(self, use: Use) -> None:
        p, size = self.p, use.inside if self.p < 0 else use.size
        v, unit = use.v / size, size**p
        if p > 1:
            use.cones.power(use.top(unit) / unit, use.ones, v, 1 / p)
        elif p < 0:
            use.cones.power(use.top(unit) / unit, v, use.ones, 1 / (1 - p))
        else:
            use.cones.power(v, use.ones, root := use.cones.new(use.count), p)
            use.below_top(-root * unit, unit)


class AbsPower(_Power):
    """|v|^p for p > 1."""

    name, flat_at_zero = "power", True

    def value(self, v: Array) -> Numbers:
        return np.abs(v) ** self.p

    def slope(self, v: Array) -> Numbers:
        return self.p * np.sign(v) * np.abs(v) ** (self.p - 1)

    def curvature(self, v: Array) -> Numbers:
        return self.p * (self.p - 1) * np.abs(v) ** (self.p - 2)

    def inverse_slope(self, y: Array) -> Numbers:
        return np.copysign((np.abs(y) * (1 / self.p)) ** (1 / (self.p - 1)), y)


class InversePower(_Power):
    """v^p for p < 0."""

    name, nonnegative_domain, steep, slopes = "inverse power", True, True, (-np.inf, 0.0)

    def value(self, v: Array) -> Numbers:
        return np.sign(-self.p) * clip_to_nonnegative(v) ** self.p

    def slope(self, v: Array) -> Numbers:
        return -abs(self.p) * np.maximum(v, 0.0) ** (self.p - 1)

    def curvature(self, v: Array) -> Numbers:
        return abs(self.p) * (1 - self.p) * v ** (self.p - 2)

    def inverse_slope(self, y: Array) -> Numbers:
        return (np.maximum(-y, 0.0) / abs(self.p)) ** (1 / (self.p - 1))

    def matrix_cones(self, use: Use, v: Affine, order: int, size: Array) -> None:
        """For p = −1, by a Schur complement."""
        above, trace = use.symmetric(order)
        use.blocks(v, fixed(use.identities(order)), above, order, 2 * order)
        use.below_top(trace * size**self.p, size**self.p)


class NegRoot(InversePower):
    """−v^p for 0 < p < 1."""

    name, infimum = "-root", -np.inf


SQUARES = Separable(Square())
