"""Prox-functions d, and their constants."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.trees import Expression, Variable, describe, substitute, variables_in, walk
from cvxunify.cvxpy_internals import Named
from cvxunify.errors import ModelError
from cvxunify.modeling.arguments import as_expression, check_constant
from cvxunify.modeling.prox_checks import curved_entries
from cvxunify.modeling.summands import scaled_terms

WHOLE = 10_000  # characters, as a limit for `describe`


class ProxFunction(Named):
    """A convex, differentiable expression that is `sigma`-strongly convex on Q in the given `norm`:
    a p ≥ 1, or "nuc". Without a `sigma`, σ = 1 goes with a declared L.

    Prox-functions scale, and add to each other and to expressions. The σ of a sum follows from
    those of its terms.
    """

    total: Expression | None = None
    """For entropies, whose σ is 1 over the largest value of this expression on Q."""
    _parts: tuple[tuple[float, ProxFunction], ...] = ()
    """Of a sum with no σ of its own, the terms that state one."""
    _spelling: str | None = None

    def __init__(self, expr: Expression, sigma: float | None = None, norm: float | str = 2) -> None:
        stated = as_expression(expr, "The prox-function")
        check_constant("sigma", sigma)
        norm = {"inf": np.inf, "fro": 2}.get(norm, norm) if isinstance(norm, str) else norm
        if norm != "nuc" and not (isinstance(norm, Real) and float(norm) >= 1):
            raise ModelError(f"norm must be a number p ≥ 1 or 'nuc', not {norm!r}.")
        inner = {id(node): node.expr for node in walk([stated]) if isinstance(node, ProxFunction)}
        self.expr = substitute(stated, inner)
        if inner and sigma is None:
            self._spelling = describe(stated, WHOLE)
            self._parts = tuple(
                (factor * weight, part)
                for factor, term in scaled_terms(stated)
                if isinstance(term, ProxFunction) and factor > 0
                for weight, part in term._parts or [(1.0, term)]
                if part.states_sigma
            )
        if not self._parts:
            self.sigma, self.norm = sigma, norm

    @property
    def expr(self) -> Expression:
        return self.args[0]

    @expr.setter
    def expr(self, expression: Expression) -> None:
        super().__init__(expression)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "args"} | {"expr": self.expr}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.expr = state["expr"]
        self.__dict__.update({k: v for k, v in state.items() if k != "expr"})

    def name(self) -> str:
        stated = f", sigma={self.sigma:g}, norm={self.norm!r}" if vars(self).get("sigma") else ""
        kind = type(self)
        inside = describe(self.expr, WHOLE) + stated
        if kind is not ProxFunction:
            inside = ", ".join(variable.name() for variable in variables_in(self.expr))
        return self._spelling or f"{kind.__name__}({inside})"

    def __repr__(self) -> str:
        return self.name()

    # CVXPY's own == would make a constraint.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __add__(self, other: Any) -> ProxFunction:
        if isinstance(other, Real) and other == 0:
            return self
        return ProxFunction(Named.__add__(self, other))

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Any:
        product = cp.multiply(factor, self)
        return ProxFunction(product) if isinstance(factor, Real) and float(factor) > 0 else product

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1 / divisor)

    @cached_property
    def _supports(self) -> list[Array]:
        """The entries that each part bends in."""
        compiler = Compiler(layout := Layout(variables_in(self.expr)))
        forms = (compiler.form(part.expr) for _, part in self._parts)
        return [curved_entries(form, layout.size, True) for form in forms]

    @property
    def states_sigma(self) -> bool:
        if self._parts:
            return bool(np.any(self._supports, axis=0).all())
        return self.sigma is not None or self.total is not None

    @cached_property
    def norm(self) -> float | str:
        """Terms that cover different entries, or differ in their norms, meet in the 2-norm."""
        norms = {part.norm for _, part in self._parts}
        return norms.pop() if len(norms) == 1 and np.all(self._supports) else 2

    @cached_property
    def sigma(self) -> float | None:
        """None if it is not known, or depends on Q."""
        is_known = self.states_sigma and all(part.sigma for _, part in self._parts)
        return self.sigma_on_set(lambda total: np.inf) if is_known else None

    def sigma_on_set(self, largest: Callable[[Expression], float]) -> float:
        """The σ that a run uses, given the `largest` value of an expression on Q."""
        if not self._parts:
            top = np.inf if self.sigma or self.total is None else largest(self.total)
            return self.sigma or (1 / top if 0 < top < np.inf else 1.0)
        each = np.zeros(len(self._supports[0]))
        for (weight, part), support in zip(self._parts, self._supports, strict=True):
            p = 2.0 if part.norm == self.norm or isinstance(part.norm, str) else max(part.norm, 2)
            each += weight * part.sigma_on_set(largest) * support.sum() ** (2 / p - 1) * support
        return float(np.where(each > 0, each, 1.0).min())


def _operand(x: Any, owner: str) -> Expression:
    return as_expression(x, f"The argument of {owner}", scalar=False)


class Euclidean(ProxFunction):
    """½‖x‖², of a variable or a list of them."""

    def __init__(self, x: Variable | list[Variable]) -> None:
        each = x if isinstance(x, list | tuple) else [x]
        squares = [cp.sum_squares(_operand(variable, "Euclidean")) for variable in each]
        super().__init__(0.5 * sum(squares[1:], squares[0]), 1.0)
        names = ", ".join(describe(variable, WHOLE) for variable in each)
        self._spelling = f"Euclidean([{names}])" if each is x else f"Euclidean({names})"


class Entropy(ProxFunction):
    """Σ x log x. In the ℓ1 norm, σ is 1 over the largest Σx on Q."""

    def __init__(self, x: Variable) -> None:
        super().__init__(-cp.sum(cp.entr(_operand(x, "Entropy"))), None, 1)
        self.total, self._spelling = cp.sum(x), f"Entropy({describe(x, WHOLE)})"


class Burg(ProxFunction):
    """−Σ log x, for objectives that are smooth relative to it."""

    def __init__(self, x: Variable) -> None:
        super().__init__(-cp.sum(cp.log(_operand(x, "Burg"))))
        self._spelling = f"Burg({describe(x, WHOLE)})"


class PNorm(ProxFunction):
    """½‖x‖_p² for p > 1. For p ≤ 2, σ = p − 1 in that norm."""

    def __init__(self, x: Variable, p: float) -> None:
        if not isinstance(p, Real) or not 1 < p < np.inf:
            raise ModelError(f"PNorm needs 1 < p < ∞ to be differentiable, not p = {p!r}.")
        norm = cp.pnorm(cp.vec(_operand(x, "PNorm"), order="C"), p, approx=False)
        super().__init__(cp.square(norm) / 2, p - 1 if p <= 2 else None, p)
        self._spelling = f"PNorm({describe(x, WHOLE)}, {p:g})"


class VonNeumann(ProxFunction):
    """tr(X log X). In the nuclear norm, σ is 1 over the largest trace on Q."""

    def __init__(self, X: Variable) -> None:
        if _operand(X, "VonNeumann").ndim != 2 or not X.is_symmetric():
            raise ModelError("VonNeumann needs a matrix declared with PSD=True or symmetric=True.")
        super().__init__(-cp.von_neumann_entr(X), None, "nuc")
        self.total = cp.trace(X)


def as_prox_function(given: Any) -> ProxFunction:
    return given if isinstance(given, ProxFunction) else ProxFunction(given)
