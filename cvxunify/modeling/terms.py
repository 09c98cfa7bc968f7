"""The terms of an objective. Each says which lower model l_f stands in for it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.autodiff.trees import Constraint, Expression, Variable, freeze, variables_in
from cvxunify.errors import ModelError
from cvxunify.modeling.arguments import as_constraints, as_expression, check_constant
from cvxunify.modeling.prox_functions import Entropy, as_prox_function


class Term:
    """Terms add, and scale by positive numbers."""

    __array_ufunc__ = None  # so that a NumPy number on the left defers to __rmul__
    L: float | None = None

    def weighted(self) -> tuple[tuple[float, Term], ...]:
        return ((1.0, self),)

    def roots(self) -> list[Any]:
        """The CVXPY trees that the term is made of."""
        raise NotImplementedError

    def variables(self) -> list[Variable]:
        return variables_in(*self.roots())

    def __add__(self, other: Any) -> Term:
        if isinstance(other, Real) and other == 0:
            return self
        other = other if isinstance(other, Term) else Plain(other)
        return TermSum(self.weighted() + other.weighted())

    __radd__ = __add__

    def __sub__(self, other: Any) -> Term:
        return self.__add__(-other)

    def __float__(self) -> float:
        """CVXPY tries this on an operand that it does not know."""
        raise ModelError(
            "A term cannot go inside a CVXPY expression. Write the term first, as in "
            "Simple(g) + f, keep parameters inside it, and pass it to Problem without cp.Minimize."
        )

    def __neg__(self) -> Term:
        return self * -1

    def __mul__(self, factor: Any) -> Term:
        factor = factor.item() if isinstance(factor, np.ndarray) and factor.size == 1 else factor
        if not isinstance(factor, Real) or not 0 < float(factor) < np.inf:
            raise ModelError(
                f"A term can be scaled only by a positive number, not by {factor!r}. Put signs and "
                "parameters inside its expression, as in Simple(weight * cp.norm1(x))."
            )
        return TermSum(tuple((scale * float(factor), term) for scale, term in self.weighted()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Term:
        return self * (1 / divisor if isinstance(divisor, Real) and divisor else divisor)


@dataclass(eq=False)
class TermSum(Term):
    terms: tuple[tuple[float, Term], ...]

    def weighted(self) -> tuple[tuple[float, Term], ...]:
        return self.terms


@dataclass(eq=False)
class _OfExpression(Term):
    expr: Expression

    def __post_init__(self) -> None:
        what = "The objective" if isinstance(self, Plain) else f"A {type(self).__name__} term"
        self.expr = as_expression(self.expr, what)
        check_constant("L", self.L)

    def roots(self) -> list[Any]:
        return [self.expr]


class Plain(_OfExpression):
    """An expression that the library splits into terms itself."""


@dataclass(eq=False)
class Smooth(_OfExpression):
    """l_f is the linearisation at y. `L` bounds the curvature from above; `mu`, if given, bounds
    it from below in the Euclidean norm, which keeps the gap finite on an unbounded Q."""

    L: float | None = None
    _: KW_ONLY
    mu: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_constant("mu", self.mu, may_be_zero=True)


class Nonsmooth(_OfExpression):
    """l_f is the linearisation by a subgradient at y."""


class Simple(_OfExpression):
    """l_f is the term itself: the Ψ that stays in the subproblem."""


@dataclass(eq=False)
class Oracle(Term):
    """A function given by code: `fn(y)` returns `(value, gradient)`, or
    `(value, gradient, L_y, delta_y)` for the inexact oracle (8).

    `x` is a variable, or a list of them; then y and the gradient are dicts keyed by variable.
    A value of +∞ says that y is outside the domain.

    `delta` is a number, or the function `delta(x, y)` of Remark 1.2. That can hide a kink, as
    M‖x − y‖ does, so the term then counts as non-smooth.
    """

    x: Variable | Sequence[Variable]
    fn: Callable[[Any], Sequence[Any]]
    L: float | None = None
    delta: float | Callable[[Any, Any], float] = 0.0
    smooth: bool = True
    _: KW_ONLY
    mu: float = 0.0

    def __post_init__(self) -> None:
        if not self.roots() or not all(isinstance(x, cp.Variable) for x in self.roots()):
            raise ModelError("An Oracle's first argument must be a cp.Variable, or a list of them.")
        if not callable(self.fn):
            raise ModelError("An Oracle's fn must be a function from y to (value, gradient).")
        check_constant("L", self.L)
        if callable(self.delta):
            self.smooth = False
        else:
            check_constant("delta", self.delta, may_be_zero=True)
        check_constant("mu", self.mu, may_be_zero=True)

    def roots(self) -> list[Any]:
        return list(self.x) if isinstance(self.x, list | tuple) else [self.x]


@dataclass(eq=False)
class Max(Term):
    """The largest entry of some convex expressions, or sums of terms. l_f is the largest of their
    own lower models: what is smooth is linearised, and what has kinks is kept."""

    exprs: Any
    L: float | None = None

    def __post_init__(self) -> None:
        given = [self.exprs] if isinstance(self.exprs, cp.Expression | Term) else list(self.exprs)
        if not given:
            raise ModelError("Max needs at least one expression.")
        self.exprs = [
            each if isinstance(each, Term) else as_expression(each, "An entry of Max", scalar=False)
            for each in given
        ]
        for term in self.inner_terms():
            if not isinstance(term, _OfExpression | Oracle) or callable(getattr(term, "delta", 0)):
                raise ModelError(
                    f"An entry of Max cannot hold this {type(term).__name__}. Make it a sum of "
                    "expressions, Smooth, Nonsmooth and Simple terms, and Oracles with one delta."
                )
        check_constant("L", self.L)

    def inner_terms(self) -> list[Term]:
        return [
            term for each in self.exprs if isinstance(each, Term) for _, term in each.weighted()
        ]

    @property
    def has_oracles(self) -> bool:
        return any(isinstance(term, Oracle) for term in self.inner_terms())

    def roots(self) -> list[Any]:
        plain = [each for each in self.exprs if not isinstance(each, Term)]
        return plain + [root for term in self.inner_terms() for root in term.roots()]

    def entries(self) -> list[Expression]:
        """Each as an expression, less its Oracles."""

        def summed(entry: Term) -> Expression:
            own = (k * term.expr for k, term in entry.weighted() if isinstance(term, _OfExpression))
            return sum(own, cp.Constant(0.0))

        return [freeze(summed(each) if isinstance(each, Term) else each) for each in self.exprs]

    def expression(self) -> Expression:
        return cp.max(cp.hstack([cp.vec(each, order="C") for each in self.entries()]))


@dataclass(eq=False)
class Saddle(Term):
    """The maximum of `phi` over the variable `u` within `constraints`, a compact convex set.

    l_f is (9), or the linearisation at the maximiser if `phi` is strictly concave in u.
    After a solve, `u.value` holds the dual solution, and the constraints their dual values.
    """

    phi: Expression
    u: Variable
    constraints: Sequence[Constraint] = ()
    L: float | None = None

    def __post_init__(self) -> None:
        self.phi = as_expression(self.phi, "A Saddle's phi")
        self.constraints = as_constraints(self.constraints)
        if not isinstance(self.u, cp.Variable):
            raise ModelError("A Saddle's u must be a cp.Variable.")
        check_constant("L", self.L or 0.0, may_be_zero=True)

    def roots(self) -> list[Any]:
        return [self.phi, *self.constraints]

    def inner_variables(self) -> list[Variable]:
        return variables_in(self.u, *self.constraints)

    def variables(self) -> list[Variable]:
        inner = {variable.id for variable in self.inner_variables()}
        return [variable for variable in variables_in(self.phi) if variable.id not in inner]


@dataclass(eq=False)
class LowerModel(Term):
    """`f`, an expression or an `Oracle`, with the user's own l_f: an expression in x and the
    parameter `at`, which stands for y, or a function from y to an expression. With several
    variables, `at` and y are dicts keyed by variable."""

    f: Expression | Oracle
    model: Any
    at: Any = None
    L: float | None = None
    delta: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.f, Oracle):
            self.f = as_expression(self.f, "A LowerModel's f, unless it is one unscaled Oracle,")
        check_constant("L", self.L)
        check_constant("delta", self.delta, may_be_zero=True)
        if not callable(self.model):
            self.model = as_expression(self.model, "A LowerModel's model")
        for variable, parameter in self.placeholders():
            if not isinstance(parameter, cp.Parameter) or parameter.shape != variable.shape:
                raise ModelError(
                    f"`at` must be a cp.Parameter of shape {variable.shape}, as {variable} has."
                )

    def placeholders(self) -> list[tuple[Variable, Any]]:
        if self.at is None or isinstance(self.at, Mapping):
            return list((self.at or {}).items())
        variables = variables_in(*self.roots_of_f())
        if len(variables) != 1:
            raise ModelError(
                "With several variables, `at` must be a dict of parameters keyed by them."
            )
        return [(variables[0], self.at)]

    def roots_of_f(self) -> list[Any]:
        return self.f.roots() if isinstance(self.f, Oracle) else [self.f]

    def roots(self) -> list[Any]:
        return self.roots_of_f() + ([] if callable(self.model) else [self.model])


@dataclass(eq=False)
class Smoothed(Term):
    """Maxima, norms, hinges or absolute values of affine maps, or a bilinear `Saddle`, smoothed
    through the dual. The value and the gap are those of the original term.

    `mu` fixes the smoothing parameter; by default "auto" reduces it as the run goes on.

    `prox_function` replaces ½‖u‖² on the dual set: for a `Saddle`, any prox-function of its u, and
    for maxima, the class `Entropy` itself. With it, smooth functions may stand for the affine maps.
    """

    expr: Any
    mu: float | None = None
    prox_function: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.expr, Saddle):
            self.expr = as_expression(self.expr, "A Smoothed term")
        check_constant("mu", self.mu)
        if self.prox_function is not None:
            self.prox_function = self._checked_prox_function(self.prox_function)

    def _checked_prox_function(self, given: Any) -> Any:
        if isinstance(self.expr, Saddle):
            return Entropy(self.expr.u) if given is Entropy else as_prox_function(given)
        if given is not Entropy:
            raise ModelError(
                "An expression has no dual variable to write a prox-function of. Pass the class "
                "itself, as in prox_function=cvxunify.Entropy, or state the term as a Saddle."
            )
        return given

    def roots(self) -> list[Any]:
        if not isinstance(self.expr, Saddle):
            return [self.expr]
        return self.expr.roots() + ([self.prox_function.expr] if self.prox_function else [])

    def variables(self) -> list[Variable]:
        return self.expr.variables() if isinstance(self.expr, Saddle) else super().variables()
