"""Prox-functions d, and their constants."""

from __future__ import annotations

from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.autodiff.trees import Expression, Variable
from cvxunify.errors import ModelError
from cvxunify.modeling.arguments import as_expression, check_constant


class ProxFunction:
    """A convex, differentiable expression that is `sigma`-strongly convex on Q in the given `norm`:
    a p ≥ 1, or "nuc". Without a `sigma`, σ = 1 goes with a declared L.

    Prox-functions of different variables add.
    """

    total: Expression | None = None
    """For entropies, whose σ is 1 over the largest value of this expression on Q."""

    def __init__(self, expr: Expression, sigma: float | None = None, norm: float | str = 2) -> None:
        self.expr = as_expression(expr, "The prox-function")
        check_constant("sigma", sigma)
        norm = {"inf": np.inf, "fro": 2}.get(norm, norm) if isinstance(norm, str) else norm
        if norm != "nuc" and not (isinstance(norm, Real) and float(norm) >= 1):
            raise ModelError(f"norm must be a number p ≥ 1 or 'nuc', not {norm!r}.")
        self.sigma, self.norm = sigma, norm

    def __add__(self, other: Any) -> ProxFunction:
        if isinstance(other, Real) and other == 0:
            return self
        return ProxFunction(self.expr + (other.expr if isinstance(other, ProxFunction) else other))

    __radd__ = __add__


def _operand(x: Any, owner: str) -> Expression:
    return as_expression(x, f"The argument of {owner}", scalar=False)


class Euclidean(ProxFunction):
    """½‖x‖², of a variable or a list of them."""

    def __init__(self, x: Variable | list[Variable]) -> None:
        each = x if isinstance(x, list | tuple) else [x]
        squares = [cp.sum_squares(_operand(variable, "Euclidean")) for variable in each]
        super().__init__(0.5 * sum(squares[1:], squares[0]), 1.0)


class Entropy(ProxFunction):
    """Σ x log x. In the ℓ1 norm, σ is 1 over the largest Σx on Q."""

    def __init__(self, x: Variable) -> None:
        super().__init__(-cp.sum(cp.entr(_operand(x, "Entropy"))), None, 1)
        self.total = cp.sum(x)


class Burg(ProxFunction):
    """−Σ log x, for objectives that are smooth relative to it."""

    def __init__(self, x: Variable) -> None:
        super().__init__(-cp.sum(cp.log(_operand(x, "Burg"))))


class PNorm(ProxFunction):
    """½‖x‖_p² for p > 1. For p ≤ 2, σ = p − 1 in that norm."""

    def __init__(self, x: Variable, p: float) -> None:
        if not isinstance(p, Real) or not 1 < p < np.inf:
            raise ModelError(f"PNorm needs 1 < p < ∞ to be differentiable, not p = {p!r}.")
        norm = cp.pnorm(cp.vec(_operand(x, "PNorm"), order="C"), p, approx=False)
        super().__init__(cp.square(norm) / 2, p - 1 if p <= 2 else None, p)


class VonNeumann(ProxFunction):
    """tr(X log X). In the nuclear norm, σ is 1 over the largest trace on Q."""

    def __init__(self, X: Variable) -> None:
        if _operand(X, "VonNeumann").ndim != 2 or not X.is_symmetric():
            raise ModelError("VonNeumann needs a matrix declared with PSD=True or symmetric=True.")
        super().__init__(-cp.von_neumann_entr(X), None, "nuc")
        self.total = cp.trace(X)


def as_prox_function(given: Any) -> ProxFunction:
    return given if isinstance(given, ProxFunction) else ProxFunction(given)
