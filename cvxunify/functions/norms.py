"""Norms, and the concave means that are built like them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxunify.arrays import FAR_OUT, TINY, Array, Numbers, row_norms
from cvxunify.functions.base import OnTheOrthant, Sublinear
from cvxunify.functions.cones import RESTING, Use
from cvxunify.functions.newton_models import NewtonModel, face_normal
from cvxunify.functions.projections import project_l1_ball, project_l2_ball

_ON_THE_SPHERE = 1e-9  # a projection misses the norm 1 by rounding in each of its entries


def _gauge(sizes: Array, p: float) -> Array:
    """(Σ sizes^p)^(1/p) as a column, without overflow."""
    top = (sizes.max if p > 0 else sizes.min)(axis=1, keepdims=True)
    if p == np.inf:
        return np.asarray(top)
    total = ((sizes / np.maximum(top, TINY)) ** p).sum(axis=1, keepdims=True)
    return np.where(top == 0, 0.0, top * total ** (1 / p))


def one_hot(rows: Array, position: Array) -> Array:
    result = np.zeros(rows.shape)
    result[np.arange(len(rows)), position] = 1.0
    return result


@dataclass(frozen=True)
class _PowerMean(Sublinear):
    p: float

    symmetric = True

    @property
    def q(self) -> float:
        return 1.0 if self.p == np.inf else self.p / (self.p - 1)

    def newton_model(self, v: Array, g: Array, unit: Array) -> NewtonModel:
        reach, height = _gauge(np.abs(g), self.q), _gauge(np.abs(v), self.p)
        shares = np.abs(g) / np.maximum(reach, TINY)
        rate = np.maximum(shares, TINY) ** (2 - self.q) / (abs(self.q - 1) * height)
        compliance = np.where(height > 0, np.abs(1 - reach) / height, np.inf)
        return NewtonModel(rate, v, np.sign(g) * shares ** (self.q - 1), compliance)

    def cones(self, use: Use) -> None:
        p, cones, size = self.p, use.cones, use.size.max(axis=1)
        v = use.v / size[use.each]
        if p > 1:
            top = use.top(size, resting=(np.abs(use.at) <= RESTING * use.unit).all(axis=1)) / size
            if p == 2:
                cones.second_order(top, v)
                return
        else:
            use.below_top(-(top := cones.new(use.count)) * size, size)
        shares, spread = cones.new(use.index.size), top[use.each]
        if p > 1:
            cones.power(shares, spread, v, 1 / p)
        elif p > 0:
            cones.power(v, spread, shares, p)
        else:
            cones.power(v, shares, spread, p / (p - 1))
        cones.zero(shares.summed(use.count) - top)


class Norm(_PowerMean):
    """‖v‖_p for p > 1. Its multipliers fill the dual unit ball. `norm(p)` picks the subclass."""

    name, infimum, kinks_only_at_zero = "pnorm", 0.0, True

    def value(self, v: Array) -> Array:
        return _gauge(np.abs(v), self.p)[:, 0]

    def subgradient(self, v: Array) -> Any:
        shares = np.abs(v) / np.maximum(_gauge(np.abs(v), self.p), TINY)
        return np.sign(v) * shares ** (self.p - 1)

    def _dual_norm(self, g: Array) -> Array:
        return _gauge(np.abs(g), self.q)

    def to_dual_domain(self, g: Array) -> Array:
        return np.asarray(g / np.maximum(self._dual_norm(g), 1.0))

    def dual_excess(self, g: Array, weight: Numbers) -> Array:
        return np.asarray(self._dual_norm(g) - weight)

    def least_near(self, v: Array, slack: Array) -> Array:
        return Norm.value(self, np.maximum(np.abs(v) - slack, 0.0))


class EuclideanNorm(Norm):
    name, is_euclidean_norm = "norm2", True

    def value(self, v: Array) -> Array:
        lengths = row_norms(v)[:, 0]
        doubtful = (lengths < 1 / FAR_OUT) | (lengths > FAR_OUT)  # squares underflow or overflow
        return super().value(v) if v[doubtful].any() else lengths

    def subgradient(self, v: Array) -> Any:
        lengths = self.value(v)[:, None]
        return v / np.where(lengths > 0, lengths, np.inf)

    def _dual_norm(self, g: Array) -> Array:
        return row_norms(g)

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.asarray(v * np.maximum(1 - step / np.maximum(row_norms(v), TINY), 0.0))

    def conjugate_prox(self, g: Array, step: Numbers) -> Array:
        return project_l2_ball(g, 1.0)

    def dual_derivative(self, g: Array, step: Numbers, result: Array) -> tuple[Array, Array]:
        shrink = 1 / np.maximum(row_norms(g), 1.0)
        return np.broadcast_to(shrink, g.shape), result * (np.sqrt(shrink) * (shrink < 1))


class InfinityNorm(Norm):
    name, polyhedral, sides, reformulated = "norm_inf", True, (1.0, -1.0), True
    kinks_only_at_zero = False

    def can(self, ability: str) -> bool:
        return ability != "cones" and super().can(ability)

    def subgradient(self, v: Array) -> Any:
        return one_hot(v, np.abs(v).argmax(axis=1)) * np.sign(v)

    def multiplier_at(self, v: Array) -> Array:
        """Ties count alike."""
        return np.asarray(super().subgradient(v))

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.asarray(v - project_l1_ball(v, step))

    def conjugate_prox(self, g: Array, step: Numbers) -> Array:
        return project_l1_ball(g, 1.0)

    def dual_derivative(self, g: Array, step: Numbers, result: Array) -> tuple[Array, Array]:
        inside = np.abs(result).sum(axis=1, keepdims=True) < 1 - _ON_THE_SPHERE
        return 1.0 * ((result != 0) | inside), face_normal(result) * ~inside


def norm(p: float) -> Norm:
    return {2: EuclideanNorm, np.inf: InfinityNorm}.get(p, Norm)(p)


class NegConcaveNorm(OnTheOrthant, _PowerMean):
    """−(Σ v^p)^(1/p) for p < 1. Its multipliers are negative, and outside the dual ball."""

    name = "-pnorm"

    def value(self, v: Array) -> Array:
        return np.where((v < 0).any(axis=1), np.inf, -_gauge(np.abs(v), self.p)[:, 0])

    def subgradient(self, v: Array) -> Any:
        return -((np.where(v > 0, v, np.nan) / _gauge(np.abs(v), self.p)) ** (self.p - 1))

    def to_dual_domain(self, g: Array) -> Array:
        sizes = np.maximum(-g, TINY**0.1)
        return np.asarray(-sizes / np.minimum(_gauge(sizes, self.q), 1.0))

    def least_near(self, v: Array, slack: Array) -> Array:
        return self.value(v + slack)


@dataclass(frozen=True, eq=False)
class NegGeoMean(OnTheOrthant):
    """−Π v^α, with one row of exponents for all rows, or one for each."""

    exponents: Array

    name, shares_unit = "-geo_mean", False

    def powers(self, width: int) -> Array:
        return np.asarray(np.atleast_2d(self.exponents).mean(axis=0))

    def _log_mean(self, v: Array) -> Array:
        return np.asarray((self.exponents * np.log(v)).sum(axis=1, keepdims=True))

    def value(self, v: Array) -> Array:
        return np.where((v < 0).any(axis=1), np.inf, -np.exp(self._log_mean(v)[:, 0]))

    def subgradient(self, v: Array) -> Any:
        return -self.exponents * np.exp(self._log_mean(v)) / np.where(v > 0, v, np.nan)

    def to_dual_domain(self, g: Array) -> Array:
        sizes = np.maximum(-g, TINY**0.1)
        return np.asarray(-sizes * np.exp(np.maximum(-self._log_mean(sizes / self.exponents), 0.0)))

    def newton_model(self, v: Array, g: Array, unit: Array) -> NewtonModel:
        height = np.maximum(-(g * v).sum(axis=1, keepdims=True), 0.0)
        miss = np.abs(self._log_mean(-g / self.exponents))
        compliance = np.where(height > 0, miss / height, np.inf)
        return NewtonModel(g * g / (self.exponents * height), v, self.exponents / g, compliance)

    def cones(self, use: Use) -> None:
        """A tree of three-dimensional cones, on which solvers are surer than on one wide cone."""
        weights = np.broadcast_to(self.exponents, use.at.shape)
        unit, level = np.exp((weights * np.log(use.size)).sum(axis=1)), use.v / use.size
        while (width := weights.shape[1]) > 1:
            index, half = np.arange(weights.size).reshape(weights.shape), width // 2
            left, right = (slice(start, 2 * half, 2) for start in (0, 1))
            joint = weights[:, left] + weights[:, right]
            above = use.cones.new(use.count * (width - half))
            places = np.arange(len(above)).reshape(use.count, -1)
            pair = level[index[:, left]], level[index[:, right]]
            use.cones.power(*pair, above[places[:, :half]], weights[:, left] / joint)
            if width % 2:
                use.cones.zero(above[places[:, -1]] - level[index[:, -1]])
            level, weights = above, np.hstack([joint, weights[:, 2 * half :]])
        if use.width == 1:
            use.cones.nonnegative(level)
        use.below_top(-level * unit, unit)
