"""Values and subgradients of the convex primitives that every CVXPY atom is reduced to.

A rule sees each argument as rows and gives one output a row, so one rule serves any axis.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from cvxunify.arrays import TINY, AnyMatrix, Array, Numbers, row_norms
from cvxunify.kernels.scalars import Scalar, clip_to_nonnegative


class Rule:
    name: str
    smooth = True
    steep = False  # has a restricted domain, on whose edge there is no subgradient
    nonnegative_args: tuple[int, ...] = ()  # `value` forgives a solver's noise there
    flat_at_zero = False
    kinks_only_at_zero = False
    floor = -np.inf
    native = True
    by_rows = True  # whether each output depends on its own row alone
    conic = True  # whether CVXPY can hand it to a solver
    exact_cones = True  # or only an approximation of it

    def value(self, *args: Array) -> Numbers:
        raise NotImplementedError

    def partials(self, value: Array, *args: Array) -> list[Any]:
        """For each argument, the derivative of a row's output in that row's entries; or, where
        outputs share entries, the whole Jacobian as a sparse matrix."""
        raise NotImplementedError


def _one_hot(rows: Array, position: Array, values: Numbers = 1.0) -> Array:
    result = np.zeros(rows.shape)
    result[np.arange(len(rows)), position] = values
    return result


class Entrywise(Rule):
    def __init__(self, scalar: Scalar) -> None:
        self.scalar, self.name, self.floor = scalar, scalar.name, scalar.floor
        self.smooth = scalar.smooth
        self.steep = scalar.steep
        self.nonnegative_args = (0,) if scalar.nonnegative_domain and scalar.steep else ()
        self.flat_at_zero = scalar.flat_at_zero
        self.kinks_only_at_zero, self.conic = not scalar.smooth, scalar.conic

    def value(self, *args: Array) -> Numbers:
        return self.scalar.value(args[0]).sum(axis=1)

    def partials(self, value: Array, *args: Array) -> list[Any]:
        return [self.scalar.slope(args[0])]


class Largest(Rule):
    name, smooth = "max", False

    def value(self, *args: Array) -> Numbers:
        return args[0].max(axis=1)

    def partials(self, value: Array, *args: Array) -> list[Any]:
        return [_one_hot(args[0], args[0].argmax(axis=1))]


class Norm(Rule):
    """The p-norm for p > 1, including ∞."""

    smooth, floor = False, 0.0

    def __init__(self, p: float) -> None:
        self.p, self.kinks_only_at_zero = p, p < np.inf
        self.name = {2: "norm2", np.inf: "norm_inf"}.get(p, "pnorm")

    def value(self, *args: Array) -> Numbers:
        if self.p == 2:
            return row_norms(args[0])[:, 0]
        sizes = np.abs(args[0])
        top = sizes.max(axis=1)
        if self.p == np.inf:
            return top
        unit = sizes / np.maximum(top, TINY)[:, None]
        return top * (unit**self.p).sum(axis=1) ** (1 / self.p)

    def partials(self, value: Array, *args: Array) -> list[Any]:
        (rows,) = args
        if self.p == np.inf:
            return [_one_hot(rows, np.abs(rows).argmax(axis=1)) * np.sign(rows)]
        unit = rows / np.where(value > 0, value, np.inf)[:, None]
        return [unit if self.p == 2 else np.sign(unit) * np.abs(unit) ** (self.p - 1)]


@dataclass
class NegConcaveNorm(Rule):
    """−(Σ x^p)^(1/p) for p < 1."""

    p: float
    name, steep, nonnegative_args = "-pnorm", True, (0,)

    def value(self, *args: Array) -> Numbers:
        return -((clip_to_nonnegative(args[0]) ** self.p).sum(axis=1) ** (1 / self.p))

    def partials(self, value: Array, *args: Array) -> list[Any]:
        ratios = np.where(args[0] > 0, args[0], np.nan) / -value[:, None]
        return [-(ratios ** (self.p - 1))]


@dataclass(eq=False)
class NegGeoMean(Rule):
    exponents: Array
    name, steep, nonnegative_args = "-geo_mean", True, (0,)

    def value(self, *args: Array) -> Numbers:
        return -np.exp(np.log(clip_to_nonnegative(args[0])) @ self.exponents)

    def partials(self, value: Array, *args: Array) -> list[Any]:
        return [value[:, None] * self.exponents / np.where(args[0] > 0, args[0], np.nan)]


class LogSumExp(Rule):
    name = "log_sum_exp"

    def value(self, *args: Array) -> Numbers:
        top = args[0].max(axis=1)
        return top + np.log(np.exp(args[0] - top[:, None]).sum(axis=1))

    def partials(self, value: Array, *args: Array) -> list[Any]:
        shares = np.exp(args[0] - args[0].max(axis=1, keepdims=True))
        return [shares / shares.sum(axis=1, keepdims=True)]


class Sorted(Rule):
    """⟨weights, x or |x| in falling order⟩, for falling weights."""

    smooth = False

    def __init__(self, weights: Array, absolute: bool = False) -> None:
        self.weights, self.absolute = weights, absolute
        self.name, self.floor = ("sorted_l1", 0.0) if absolute else ("sorted_sum", -np.inf)

    def value(self, *args: Array) -> Numbers:
        return np.sort(np.abs(args[0]) if self.absolute else args[0])[:, ::-1] @ self.weights

    def partials(self, value: Array, *args: Array) -> list[Any]:
        (rows,) = args
        result = np.empty(rows.shape)
        order = np.argsort(-np.abs(rows) if self.absolute else -rows)
        np.put_along_axis(result, order, self.weights[None], axis=1)
        return [result * np.sign(rows) if self.absolute else result]


@dataclass
class RunningMax(Rule):
    """The running maximum within each stretch of `length` entries."""

    length: int
    name, smooth, by_rows = "cummax", False, False

    def value(self, *args: Array) -> Numbers:
        return np.maximum.accumulate(args[0].reshape(-1, self.length), axis=1).ravel()

    def partials(self, value: Array, *args: Array) -> list[Any]:
        every = np.arange(len(value))
        record = np.maximum.accumulate(np.where(args[0].ravel() == value, every, 0))
        return [sparse.csr_array((np.ones(len(value)), (every, record)), shape=(len(value),) * 2)]


@dataclass(eq=False)
class QuadraticForm(Rule):
    """xᵀPx for a symmetric positive semidefinite P."""

    matrix: AnyMatrix
    name, floor = "quad_form", 0.0

    def value(self, *args: Array) -> Numbers:
        return args[0] @ (self.matrix @ args[0][0])

    def partials(self, value: Array, *args: Array) -> list[Any]:
        return [2 * (self.matrix @ args[0][0])[None]]


class QuadOverLin(Rule):
    name, steep, floor, nonnegative_args = "quad_over_lin", True, 0.0, (1,)

    def value(self, *args: Array) -> Numbers:
        squares, divisor = (args[0] ** 2).sum(axis=1), clip_to_nonnegative(args[1][:, 0])
        return np.where((squares == 0) & (divisor == 0), 0.0, squares / divisor)

    def partials(self, value: Array, *args: Array) -> list[Any]:
        divisor = np.where(args[1] > 0, args[1], np.nan)
        return [2 * args[0] / divisor, -value[:, None] / divisor]


class RelativeEntropy(Rule):
    name, steep, nonnegative_args = "rel_entr", True, (0, 1)

    def value(self, *args: Array) -> Numbers:
        return special.rel_entr(*map(clip_to_nonnegative, args))[:, 0]

    def partials(self, value: Array, *args: Array) -> list[Any]:
        ratio = np.maximum(args[0], 0.0) / np.maximum(args[1], 0.0)
        return [1 + np.log(ratio), -ratio]
