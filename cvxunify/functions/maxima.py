"""The largest entry, its soft form, and sums of sorted entries."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from cvxunify.arrays import CANCELLED, Array, Numbers
from cvxunify.functions.base import Function, Sublinear
from cvxunify.functions.cones import Use
from cvxunify.functions.newton_models import NewtonModel, face_normal
from cvxunify.functions.norms import one_hot
from cvxunify.functions.projections import project_monotone, project_simplex


def _as_shares(g: Array) -> Array:
    shares = np.where((g > 0).any(axis=1, keepdims=True), np.maximum(g, 0.0), 1.0)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Largest(Sublinear):
    """Its multipliers fill the simplex."""

    name, polyhedral, symmetric, sides, reformulated = "max", True, True, (1.0,), True

    def value(self, v: Array) -> Array:
        return np.asarray(v.max(axis=1))

    def subgradient(self, v: Array) -> Any:
        return one_hot(v, v.argmax(axis=1))

    def multiplier_at(self, v: Array) -> Array:
        """Ties count alike."""
        return _as_shares(1.0 * (v == v.max(axis=1, keepdims=True)))

    def to_dual_domain(self, g: Array) -> Array:
        return _as_shares(g)

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.asarray(v - project_simplex(v, step))

    def conjugate_prox(self, g: Array, step: Numbers) -> Array:
        return project_simplex(g, 1.0)

    def dual_derivative(self, g: Array, step: Numbers, result: Array) -> tuple[Array, Array]:
        return 1.0 * (result != 0), face_normal(result)

    def newton_model(self, v: Array, g: Array, unit: Array) -> NewtonModel:
        below = v - v.max(axis=1, keepdims=True)
        return NewtonModel(np.where(below == 0, np.inf, -g / below), below, np.ones(v.shape))


@dataclass(frozen=True)
class LogSumExp(Function):
    """Its conjugate is the entropy on the simplex."""

    name, smooth, symmetric, linear_along_a_line = "log_sum_exp", True, True, True

    def value(self, v: Array) -> Array:
        top = v.max(axis=1)
        return np.asarray(top + np.log(np.exp(v - top[:, None]).sum(axis=1)))

    def subgradient(self, v: Array) -> Any:
        shares = np.exp(v - v.max(axis=1, keepdims=True))
        return shares / shares.sum(axis=1, keepdims=True)

    def to_dual_domain(self, g: Array) -> Array:
        return _as_shares(g)

    def conjugate(self, g: Array) -> Array:
        return np.asarray(-special.entr(g).sum(axis=1))

    def recession(self) -> Function:
        return Largest()

    def newton_model(self, v: Array, g: Array, unit: Array) -> NewtonModel:
        below = v - self.value(v)[:, None]
        excess = np.where(g > 0, below - np.log(g), 1.0)
        # The secant between g and the slope at v, which takes g to it in one step.
        rate = np.where(g > 0, g * special.exprel(excess), np.exp(below))
        return NewtonModel(rate, excess, np.ones(v.shape))

    def hessian(self, v: Array, g: Array) -> tuple[Array, Array]:
        return g, g

    def cones(self, use: Use) -> None:
        use.softmax(self.value(use.at), with_zero=False)


@dataclass(frozen=True, eq=False)
class SortedSum(Sublinear):
    """⟨weights, v in falling order⟩ for falling weights, such as the sum of the k largest. The k
    largest entries of a multiplier add up to no more than the first k weights, and all to all."""

    weights: Array

    name, polyhedral, symmetric, reformulated, absolute = "sorted_sum", True, True, True, False

    def _falling(self, v: Array) -> Array:
        return np.sort(np.abs(v) if self.absolute else v)[:, ::-1]

    def value(self, v: Array) -> Array:
        return np.asarray(self._falling(v) @ self.weights)

    def subgradient(self, v: Array) -> Any:
        result, order = np.empty(v.shape), np.argsort(-np.abs(v) if self.absolute else -v)
        np.put_along_axis(result, order, self.weights[None], axis=1)
        return result * np.sign(v) if self.absolute else result

    def to_dual_domain(self, g: Array) -> Array:
        """Shrunk towards the middle of the set."""
        middle = 0.0 if self.absolute else self.weights.mean()
        away = g if self.absolute else g - g.mean(axis=1, keepdims=True)
        sums = self._falling(away).cumsum(axis=1)
        limits, last = (self.weights - middle).cumsum(), None if self.absolute else -1
        ratios = np.where(sums > limits, sums / np.maximum(limits, 0.0), 1.0)[:, :last]
        return np.asarray(middle + away / ratios.max(axis=1, keepdims=True, initial=1.0))

    def prox(self, v: Array, step: Numbers) -> Array:
        """By isotonic regression."""
        weights = step * self.weights
        count = np.count_nonzero(self.weights) if self.weights[-1] >= 0 else v.size
        if len(v) == 1 and 0 < count < v.size // 4:
            # Entries further below the last weighted one than any weight can move it stay put.
            near = np.flatnonzero(v[0] >= np.partition(v[0], -count)[-count] - weights.max())
            order = near[np.argsort(-v[0, near])][None]
        else:
            order = np.argsort(-v, axis=1)
        x, moved = v.copy(), np.take_along_axis(v, order, axis=1) - weights[..., : order.shape[1]]
        np.put_along_axis(x, order, project_monotone(moved, increasing=False), axis=1)
        return x

    def can(self, ability: str) -> bool:
        if ability == "dual_derivative":  # for the k largest, whose dual set is a capped simplex
            weights = self.weights
            return bool(weights[-1] == 0 and ((weights > 0) & (weights < weights[0])).sum() <= 1)
        return super().can(ability)

    def dual_derivative(self, g: Array, step: Numbers, result: Array) -> tuple[Array, Array]:
        noise = CANCELLED * (np.abs(g) + self.weights[0])  # the result is g less a prox
        free = (np.abs(result) > noise) & (np.abs(result) < self.weights[0] - noise)
        left = self.weights.sum() - np.abs(result).sum(axis=1, keepdims=True)
        return 1.0 * free, face_normal(result * free) * (left <= noise.sum(axis=1, keepdims=True))


class SortedL1(SortedSum):
    """The same of |v|, for weights that are not negative."""

    name, infimum, absolute = "sorted_l1", 0.0, True

    def dual_excess(self, g: Array, weight: Numbers) -> Array:
        return np.asarray((self._falling(g) - weight * self.weights).cumsum(axis=1))

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.asarray(np.copysign(np.maximum(super().prox(np.abs(v), step), 0.0), v))


@dataclass(frozen=True)
class RunningMax(Sublinear):
    """The running maximum within each stretch of `length` entries."""

    length: int

    name, polyhedral, by_rows, reformulated = "cummax", True, False, True

    def value(self, v: Array) -> Array:
        return np.maximum.accumulate(v.reshape(-1, self.length), axis=1).ravel()

    def subgradient(self, v: Array) -> Any:
        every = np.arange(v.size)
        record = np.maximum.accumulate(np.where(v.ravel() == self.value(v), every, 0))
        return sparse.csr_array((np.ones(v.size), (every, record)), shape=(v.size, v.size))
