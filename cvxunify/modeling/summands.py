"""Breaks a scalar expression into its summands, each compiled and checked to be convex."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import EPS, TINY, AnyMatrix
from cvxunify.autodiff import algebra
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, apply_function, total
from cvxunify.autodiff.operators import dense
from cvxunify.autodiff.trees import Expression, Variable, describe, substitute, walk
from cvxunify.cvxpy_internals import kind
from cvxunify.errors import ModelError
from cvxunify.functions.scalars import Square
from cvxunify.functions.separable import Separable
from cvxunify.linalg.factorisations import cholesky

_INDEFINITE_BEYOND = 1e-11  # of the trace, on a unit diagonal: what rounding does to a Gram matrix
_SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)


@dataclass(eq=False)
class Summand:
    coefficient: float
    base: Expression
    form: Form

    @cached_property
    def expression(self) -> Expression:
        scalar = cp.sum(self.base) if self.base.shape else self.base
        return scalar if self.coefficient == 1 else self.coefficient * scalar

    @property
    def is_affine(self) -> bool:
        return not self.form.nodes

    @cached_property
    def has_conic_form(self) -> bool:
        return all(node.function.conic for node in self.form.all_nodes())

    @cached_property
    def acts_on_entries(self) -> bool:
        """Whether its atoms see entries of x themselves, and no product with data."""
        args = [arg for node in self.form.all_nodes() for arg in node.args]
        return all(arg.linear is None or algebra.as_selection(arg.linear) for arg in args)


class HalfSquare(Summand):
    """½‖x‖², the default d. Its CVXPY expression is built only if a conic solver needs it."""

    def __init__(self, variable: Variable, compiler: Compiler) -> None:
        self.coefficient, self.variable = 0.5, variable
        squares = apply_function(Separable(Square()), variable.size, compiler.form(variable))
        self.form = squares.mapped(algebra.row_vector(np.full(variable.size, 0.5)))

    @cached_property
    def base(self) -> Expression:
        return cp.sum_squares(self.variable)


def joint_form(summands: list[Summand]) -> Form:
    return total([summand.form for summand in summands] or [Form.constant(0.0)])


def scaled_terms(
    expression: Expression, coefficient: float = 1.0
) -> Iterator[tuple[float, Expression]]:
    """Open sums, signs and constant factors."""
    stack = [(coefficient, expression)]
    while stack:
        factor, node = stack.pop()
        name, args = kind(node), node.args
        if name == "addexpression":
            stack += [(factor, arg) for arg in reversed(args)]
        elif name == "negexpression":
            stack.append((-factor, args[0]))
        elif name in ("sum", "promote", "reshape") and args[0].size == 1:
            stack.append((factor, args[0]))
        elif name == "divexpression" and (divisor := _number(args[1])):
            stack.append((factor / divisor, args[0]))
        elif name in ("multiply", "mulexpression") and (side := _numeric_side(args)) is not None:
            stack.append((factor * (_number(args[side]) or 0.0), args[1 - side]))
        else:
            yield factor, node


def _number(node: Expression) -> float | None:
    if node.size != 1 or any(isinstance(n, cp.Variable | cp.Parameter) for n in walk([node])):
        return None
    value = dense(node.value).item()
    return float(value) if not isinstance(value, complex) and np.isfinite(value) else None


def _numeric_side(args: list[Expression]) -> int | None:
    return next((side for side in (0, 1) if _number(args[side]) is not None), None)


def summands_of(
    expression: Expression, scale: float, compiler: Compiler, what: str
) -> list[Summand]:
    found: list[Summand] = []
    for coefficient, base in scaled_terms(expression, scale):
        if coefficient:
            make = partial(_summands_in, base, coefficient, compiler, what)
            # A base may occur twice, and summands are told apart by identity.
            found += map(copy, compiler.once(base, ("summands in", coefficient), make))
    return found


def _summands_in(base: Expression, scale: float, compiler: Compiler, what: str) -> list[Summand]:
    form = compiler.form(base)
    if not form.smooth and (finer := _distributed(base)) is not None:
        return summands_of(finer, scale, compiler, what)
    base = require_curvature(base, convex=scale > 0, what=what) if form.nodes else base
    return [Summand(scale, base, form * scale)]


def _distributed(base: Expression) -> Expression | None:
    """Σ(a + b) as Σa + Σb, so that a smooth a and a non-smooth b can go different ways."""
    if kind(base) != "sum":
        return None
    inner = base.args[0]
    if kind(inner) != "addexpression":
        return None
    return sum(cp.sum(arg) * (inner.size // arg.size) for arg in inner.args)


def require_curvature(expression: Expression, convex: bool, what: str) -> Expression:
    """The expression, with its quadratic forms marked so that CVXPY need not test them again."""
    marked = with_tested_quadratics(expression)
    if marked is None or not (marked.is_convex() if convex else marked.is_concave()):
        raise ModelError(
            f"{what} is not convex by CVXPY's rules, because of {describe(expression)}, which has "
            f"to be {'convex' if convex else 'concave'} there. Check its sign, or rewrite it with "
            "atoms whose curvature CVXPY knows."
        )
    return marked


def with_tested_quadratics(root: Expression) -> Expression | None:
    """None if a quadratic form is indefinite.

    CVXPY's own test is absolute, so it passes any tiny matrix, and its eigensolver can fail.
    """
    replacements = {}
    for node in walk([root]):
        if kind(node) == "quadform" and kind(node.args[1]) != "psd_wrap":
            matrix = node.args[1].value
            sign = 1.0 if matrix.diagonal().sum() >= 0 else -1.0
            inner = with_tested_quadratics(node.args[0])
            if inner is None or not is_semidefinite(matrix, is_single(matrix)):
                return None
            marked = cp.quad_form(inner, node.args[1] if sign > 0 else -matrix, assume_PSD=True)
            replacements[id(node)] = marked if sign > 0 else -marked
    return substitute(root, replacements)


def is_single(matrix: AnyMatrix) -> bool:
    """Whether it was computed in single precision, which CVXPY no longer tells."""
    entries = matrix.data if sparse.issparse(matrix) else matrix
    with np.errstate(all="ignore"):
        samples = matrix.diagonal(), entries
        fits = all(np.array_equal(each, each.astype(np.float32)) for each in samples)
    return bool(fits and (entries % 1).any())  # integers are exact


def is_semidefinite(matrix: AnyMatrix, in_single: bool = False) -> bool:
    """Or its negative. Each row is judged in its own unit, so that a large entry elsewhere hides
    nothing."""
    matrix = (matrix + matrix.T) * (0.5 if matrix.diagonal().sum() >= 0 else -0.5)
    diagonal, order = np.abs(matrix.diagonal()), matrix.shape[0]
    shift = (_SINGLE_ROUNDING if in_single else _INDEFINITE_BEYOND) * order * diagonal + TINY
    if (diagonal <= order * EPS * diagonal.max()).any():  # a row of zeros may hold rounding
        shift += np.minimum(order * EPS * ((matrix != 0) @ diagonal), _INDEFINITE_BEYOND)
    if sparse.issparse(matrix):  # a factor could fill in
        unit = sparse.diags_array((diagonal + shift) ** -0.5)
        return bool(cp.Constant(unit @ (matrix + sparse.diags_array(shift)) @ unit).is_psd())
    return cholesky(matrix, shift) is not None


def infimum_of(summands: list[Summand]) -> float:
    """What CVXPY's analysis of signs says that their sum cannot go below."""
    infimum = 0.0
    for summand in summands:
        base = summand.base
        if summand.form.is_constant:
            infimum += float(summand.form.offset[0])
        elif not (base.is_nonneg() if summand.coefficient > 0 else base.is_nonpos()):
            return -np.inf
    return infimum
