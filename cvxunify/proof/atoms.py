"""The convex functions of a program, seen from their multipliers.

A bound rests on Fenchel's inequality h(v) ≥ ⟨g,v⟩ − h*(g), and so on `fit` and `conjugate` alone.
The other methods serve to improve g. Arrays have one row for each use of the function.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from cvxunify.arrays import FAR_OUT, TINY, Array, Numbers, row_norms
from cvxunify.kernels.scalars import Huber, Scalar


@dataclass
class Response:
    """How a multiplier should follow its argument: Δg = D·(excess + Δv) + shift.

    D is diag(rate), less (rate·normal)(rate·normal)ᵀ/(⟨normal, rate·normal⟩ + give) in each row.
    An infinite rate marks a kink. With a `rotation`, all of this holds in its coordinates.
    """

    rate: Array
    excess: Array
    normal: Array | None = None
    give: Numbers = 0.0
    shift: Numbers = 0.0
    rotation: tuple[Callable[[Array], Array], Callable[[Array], Array]] | None = None
    """A linear map, and its adjoint."""


class Atom:
    curve: Scalar | None = None
    """For a sum of smooth functions of the entries, that function."""
    degree: float | None = 1.0
    """The value's unit is the argument's to this power. None if the argument has no unit."""
    shares_unit = True
    """Whether the entries of a row have to be measured in one unit."""
    positive: ClassVar[slice] = slice(0)
    """The entries that the domain keeps from being negative."""

    @property
    def is_cone(self) -> bool:
        """Whether it is 0 on a cone, and infinite elsewhere."""
        return False

    @property
    def is_homogeneous(self) -> bool:
        """Then its conjugate is 0 wherever that is finite."""
        return self.curve is None

    def powers(self, width: int) -> Array:
        """The value's unit is the product of the entries' units to these powers."""
        return np.asarray(np.eye(1, width)[0] * (self.degree or 0.0))

    def value(self, v: Array) -> Array:
        raise NotImplementedError

    def slope(self, v: Array) -> Array:
        """A subgradient, or what `fit` turns into one."""
        raise NotImplementedError

    def fit(self, g: Array) -> Array:
        """A nearby g at which the conjugate is finite."""
        raise NotImplementedError

    def conjugate(self, g: Array) -> Array:
        return np.zeros(len(g))

    def sizes(self, g: Array) -> Array:
        """Each entry of g is known to within rounding of this."""
        return np.abs(g)

    def response(self, v: Array, g: Array, unit: Array) -> Response:
        raise NotImplementedError

    def curvature(self, v: Array, g: Array) -> tuple[Array, Array | None]:
        """For a smooth atom with the gradient g: its Hessian is diag(first) − second·secondᵀ."""
        raise NotImplementedError

    def at_infinity(self) -> Atom:
        """The recession function: the slope of h far out along v."""
        return self

    def least_near(self, v: Array, slack: Array) -> Array:
        """A low value that it takes within `slack` of v."""
        return self.value(v - slack * np.sign(np.nan_to_num(self.slope(v), nan=-1.0)))


_SLOPES = {
    "abs": (-1.0, 1.0),
    "hinge": (0.0, 1.0),
    "logistic": (0.0, 1.0),
    **dict.fromkeys(("squared hinge", "exp"), (0.0, np.inf)),
    **dict.fromkeys(("-log", "-log1p", "inverse power", "-root"), (-np.inf, 0.0)),
}
_DEGREES = {"square": 2.0, "squared hinge": 2.0, "huber": 2.0, "-log": 0.0, "entropy": 1.0}


@dataclass(frozen=True)
class Entries(Atom):
    """Σ φ(v_i), where φ has slopes from `low` to `high`. Without a curve, φ(v) is the larger of
    low·v and high·v, which covers |v|, the hinge, v ≤ 0 and v = 0."""

    low: float
    high: float
    curve: Scalar | None = None

    @staticmethod
    def of(scalar: Scalar) -> Entries:
        low, high = _SLOPES.get(scalar.name, (-np.inf, np.inf))
        if isinstance(scalar, Huber):
            low, high = -2 * scalar.knee, 2 * scalar.knee
        return Entries(low, high, scalar if scalar.smooth else None)

    @property
    def degree(self) -> float | None:  # type: ignore[override]
        if self.curve is None:
            return 1.0
        return getattr(self.curve, "p", _DEGREES.get(self.curve.name))

    @property
    def positive(self) -> slice:  # type: ignore[override]
        return slice(None if self.curve and self.curve.nonnegative_domain else 0)

    @property
    def is_cone(self) -> bool:
        return self.curve is None and self.high - self.low == np.inf

    def value(self, v: Array) -> Array:
        each = self.curve.value(v) if self.curve else np.where(v == 0, 0.0, self._ends(v) * v)
        return np.asarray(each.sum(axis=1))

    def _ends(self, v: Array) -> Array:
        return np.where(v > 0, self.high, self.low)

    def slope(self, v: Array) -> Array:
        found = self.curve.slope(v) if self.curve else np.where(v == 0, 0.0, self._ends(v))
        return np.where(np.isfinite(found), found, 0.0)

    def fit(self, g: Array) -> Array:
        return g.clip(self.low, self.high)

    def conjugate(self, g: Array) -> Array:
        if self.curve is None:
            return np.zeros(len(g))
        # At a slope of 0 the supremum may be a limit, which the curve's floor gives.
        return np.asarray(np.where(g == 0, -self.curve.floor, self.curve.conjugate(g)).sum(axis=1))

    def response(self, v: Array, g: Array, unit: Array) -> Response:
        curve, excess, rate = self.curve, v, np.inf
        if curve is not None:
            matching = curve.inverse_slope(g)
            known = np.isfinite(matching)
            inside = np.maximum(v, 0.0) if curve.nonnegative_domain else v
            rate = curve.curvature(np.where(known, (inside + matching) / 2, inside))
            excess = np.where(known, v - matching, (curve.slope(inside) - g) / rate)
            excess = np.where(np.isfinite(excess), excess, 0.0)
        # No faster than takes g to the end of its range, as in an interior-point step.
        limit = np.where(excess == 0, np.inf, (self._ends(excess) - g) / excess)
        return Response(np.abs(np.fmin(rate, limit)), excess)

    def curvature(self, v: Array, g: Array) -> tuple[Array, None]:
        assert self.curve is not None
        return np.minimum(self.curve.curvature(v), FAR_OUT), None

    def at_infinity(self) -> Entries:
        return Entries(self.low, self.high)

    def least_near(self, v: Array, slack: Array) -> Array:
        lower = v if self.curve is None else v - slack * np.sign(self.slope(v))
        return self.value(np.where(np.abs(v) <= slack, slack * (self.degree == 0), lower))


ZERO, NONPOSITIVE = Entries(-np.inf, np.inf), Entries(0.0, np.inf)


def _gauge(sizes: Array, p: float) -> Array:
    """(Σ sizes^p)^(1/p) as a column, without overflow."""
    top = (sizes.max if p > 0 else sizes.min)(axis=1, keepdims=True)
    total = ((sizes / np.maximum(top, TINY)) ** p).sum(axis=1, keepdims=True)
    return np.where(top > 0, top * total ** (1 / p), 0.0)


@dataclass(frozen=True)
class Norm(Atom):
    """‖v‖_p for p > 1. Its multipliers fill the dual unit ball."""

    p: float

    @property
    def q(self) -> float:
        return 1.0 if self.p == np.inf else self.p / (self.p - 1)

    def value(self, v: Array) -> Array:
        return _gauge(np.abs(v), self.p)[:, 0]

    def slope(self, v: Array) -> Array:
        shares = np.abs(v) / np.maximum(_gauge(np.abs(v), self.p), TINY)
        return np.asarray(np.sign(v) * shares ** (self.p - 1))

    def fit(self, g: Array) -> Array:
        lengths = row_norms(g) if self.p == 2 else _gauge(np.abs(g), self.q)
        return np.asarray(g / np.maximum(lengths, 1.0))

    def response(self, v: Array, g: Array, unit: Array) -> Response:
        reach, height = _gauge(np.abs(g), self.q), _gauge(np.abs(v), self.p)
        shares = np.abs(g) / np.maximum(reach, TINY)
        rate = np.maximum(shares, TINY) ** (2 - self.q) / (abs(self.q - 1) * height)
        give = np.where(height > 0, np.abs(1 - reach) / height, np.inf)
        return Response(rate, v, np.sign(g) * shares ** (self.q - 1), give)

    def least_near(self, v: Array, slack: Array) -> Array:
        return self.value(np.maximum(np.abs(v) - slack, 0.0))


@dataclass(frozen=True)
class ConcaveNorm(Norm):
    """−(Σ v^p)^(1/p) for p < 1. Its multipliers are negative, and outside the dual ball."""

    positive = slice(None)

    def value(self, v: Array) -> Array:
        return np.where((v < 0).any(axis=1), np.inf, -super().value(v))

    def slope(self, v: Array) -> Array:
        return -super().slope(np.maximum(v, TINY))

    def fit(self, g: Array) -> Array:
        sizes = np.maximum(-g, TINY**0.1)
        return np.asarray(-sizes / np.minimum(_gauge(sizes, self.q), 1.0))

    def least_near(self, v: Array, slack: Array) -> Array:
        return self.value(v + slack)


@dataclass(frozen=True, eq=False)
class GeoMean(Atom):
    """−Π v^α, with a row of exponents for each row."""

    exponents: Array
    shares_unit, positive = False, slice(None)

    def powers(self, width: int) -> Array:
        return np.asarray(self.exponents.mean(axis=0))

    def _log_mean(self, v: Array) -> Array:
        return np.asarray((self.exponents * np.log(v)).sum(axis=1, keepdims=True))

    def value(self, v: Array) -> Array:
        return np.where((v < 0).any(axis=1), np.inf, -np.exp(self._log_mean(v)[:, 0]))

    def slope(self, v: Array) -> Array:
        v = np.maximum(v, TINY**0.1)
        return np.asarray(-self.exponents * np.exp(self._log_mean(v)) / v)

    def fit(self, g: Array) -> Array:
        sizes = np.maximum(-g, TINY**0.1)
        return np.asarray(-sizes * np.exp(np.maximum(-self._log_mean(sizes / self.exponents), 0.0)))

    def response(self, v: Array, g: Array, unit: Array) -> Response:
        height = np.maximum(-(g * v).sum(axis=1, keepdims=True), 0.0)
        give = np.where(height > 0, np.abs(self._log_mean(-g / self.exponents)) / height, np.inf)
        return Response(g * g / (self.exponents * height), v, self.exponents / g, give)


class _Perspective(Atom):
    """y·φ(x/y) for the last entry y. Its multipliers (a, b) have b ≤ −φ*(a)."""

    shares_unit = False

    def dual(self, a: Array) -> tuple[Array, Array, Numbers]:
        """φ*(a) as a column, with its gradient and its curvature."""
        raise NotImplementedError

    def fit(self, g: Array) -> Array:
        return np.hstack([g[:, :-1], np.minimum(g[:, -1:], -self.dual(g[:, :-1])[0])])

    def response(self, v: Array, g: Array, unit: Array) -> Response:
        (level, gradient, curvature), height = self.dual(g[:, :-1]), np.maximum(v[:, -1:], 0.0)
        rate = np.full(v.shape, np.inf)
        rate[:, :-1] = 1 / (height * curvature)
        give = np.where(height > 0, np.abs(g[:, -1:] + level) / height, np.inf)
        return Response(rate, v, np.hstack([gradient, np.ones(height.shape)]), give)


@dataclass(frozen=True)
class QuadOverLin(_Perspective):
    positive = slice(-1, None)

    def powers(self, width: int) -> Array:
        return np.asarray(2 * np.eye(1, width)[0] - np.eye(1, width, width - 1)[0])

    def dual(self, a: Array) -> tuple[Array, Array, Numbers]:
        return (a * a).sum(axis=1, keepdims=True) / 4, a / 2, 0.5

    def value(self, v: Array) -> Array:
        squares, y = (v[:, :-1] ** 2).sum(axis=1), v[:, -1]
        return np.where(y > 0, squares / y, np.where((y == 0) & (squares == 0), 0.0, np.inf))

    def slope(self, v: Array) -> Array:
        a = np.where(v[:, -1:] > 0, 2 * v[:, :-1] / v[:, -1:], 0.0)
        return np.hstack([a, -self.dual(a)[0]])

    def least_near(self, v: Array, slack: Array) -> Array:
        x = np.maximum(np.abs(v) - slack, 0.0)[:, :-1]
        return self.value(np.hstack([x, (v + slack)[:, -1:]]))


@dataclass(frozen=True)
class RelativeEntropy(_Perspective):
    positive = slice(None)

    def dual(self, a: Array) -> tuple[Array, Array, Numbers]:
        level = np.exp(a - 1)
        return level, level, level

    def value(self, v: Array) -> Array:
        return np.asarray(special.rel_entr(v[:, 0], v[:, 1]))

    def slope(self, v: Array) -> Array:
        ratio = np.maximum(v[:, :1], TINY**0.1) / np.maximum(v[:, 1:], TINY**0.1)
        return np.hstack([1 + np.log(ratio), -ratio])

    def least_near(self, v: Array, slack: Array) -> Array:
        return np.fmin(super().least_near(v, slack), self.value(np.where(np.abs(v) <= slack, 0, v)))


@dataclass(frozen=True)
class LogSumExp(Atom):
    """Or, if not `soft`, the largest entry. Its multipliers fill the simplex."""

    soft: bool = True
    degree = None

    @property
    def is_homogeneous(self) -> bool:
        return not self.soft

    def value(self, v: Array) -> Array:
        top = v.max(axis=1)
        return np.asarray(top + self.soft * np.log(np.exp(v - top[:, None]).sum(axis=1)))

    def slope(self, v: Array) -> Array:
        below = v - v.max(axis=1, keepdims=True)
        return self.fit(np.exp(below) if self.soft else 1.0 * (below == 0))

    def fit(self, g: Array) -> Array:
        shares = np.where((g > 0).any(axis=1, keepdims=True), np.maximum(g, 0.0), 1.0)
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    def conjugate(self, g: Array) -> Array:
        return np.asarray(-self.soft * special.entr(g).sum(axis=1))

    def response(self, v: Array, g: Array, unit: Array) -> Response:
        below = v - self.value(v)[:, None]
        if not self.soft:
            return Response(np.where(below == 0, np.inf, -g / below), below, np.ones(v.shape))
        excess = np.where(g > 0, below - np.log(g), 1.0)
        # The secant between g and the slope at v, which takes g to it in one step.
        rate = np.where(g > 0, g * special.exprel(excess), np.exp(below))
        return Response(rate, excess, np.ones(v.shape))

    def curvature(self, v: Array, g: Array) -> tuple[Array, Array]:
        return g, g

    def at_infinity(self) -> Atom:
        return LogSumExp(soft=False)


@dataclass(frozen=True, eq=False)
class SortedSum(Atom):
    """⟨weights, v or |v| in falling order⟩, for falling weights. The k largest entries of a
    multiplier add up to no more than the first k weights, and for v itself all add up to all."""

    weights: Array
    absolute: bool

    def value(self, v: Array) -> Array:
        return np.asarray(np.sort(np.abs(v) if self.absolute else v)[:, ::-1] @ self.weights)

    def slope(self, v: Array) -> Array:
        ranks = np.argsort(np.argsort(-np.abs(v) if self.absolute else -v))
        return np.asarray(self.weights[ranks] * (np.sign(v) if self.absolute else 1.0))

    def fit(self, g: Array) -> Array:
        """Shrunk towards the middle of the set."""
        middle = 0.0 if self.absolute else self.weights.mean()
        away = g if self.absolute else g - g.mean(axis=1, keepdims=True)
        sums = np.sort(np.abs(away) if self.absolute else away)[:, ::-1].cumsum(axis=1)
        limits, last = (self.weights - middle).cumsum(), None if self.absolute else -1
        ratios = np.where(sums > limits, sums / np.maximum(limits, 0.0), 1.0)[:, :last]
        return np.asarray(middle + away / ratios.max(axis=1, keepdims=True, initial=1.0))
