"""Reads φ(u,x) = ⟨u, v(x)⟩ + v₀(x) − h(u) + g(x) off a CVXPY expression."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array, probe
from cvxunify.autodiff import algebra
from cvxunify.autodiff.affine_atoms import positions
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, apply_function, total
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.operators import Entries
from cvxunify.autodiff.trees import Constraint, Expression, describe, substitute, variables_in, walk
from cvxunify.cvxpy_internals import kind
from cvxunify.errors import ModelError
from cvxunify.functions.base import Function
from cvxunify.modeling.summands import Summand, scaled_terms, summands_of, with_tested_quadratics


@dataclass(frozen=True)
class SaddleStructure:
    g: list[Summand]
    h: list[Summand]
    coupled: list[tuple[float, Expression]]
    v: Form | None
    """None if the coupled terms are not affine in u."""
    v0: Form | None

    def functions(self, outer: Layout) -> list[Expression]:
        """The atoms of x alone in the coupled terms."""
        nodes = walk(base for _, base in self.coupled)
        return [n for n in nodes if n.args and all(v in outer for v in variables_in(n))]


@dataclass(frozen=True)
class Product(Function):
    """v₀·v₁, an entry of xxᵀ. It is not convex, but ⟨S,xxᵀ⟩ is for every semidefinite S."""

    name, smooth = "product", True

    def value(self, v: Array) -> Array:
        return np.asarray(v[:, 0] * v[:, 1])

    def subgradient(self, v: Array) -> Array:
        return v[:, ::-1]


def read_saddle(
    phi: Expression,
    scale: float,
    outer: Compiler,
    inner: Compiler,
    constraints: Sequence[Constraint],
) -> SaddleStructure:
    g, h, coupled = [], [], []
    for coefficient, base in scaled_terms(phi, scale):
        of_u = [variable in inner.layout for variable in variables_in(base)]
        if not any(of_u):
            g += summands_of(base, coefficient, outer, "A Saddle's phi, as a function of x,")
        elif all(of_u):
            what = "The negative of a Saddle's phi, as a function of u,"
            h += summands_of(base, -coefficient, inner, what)
        else:
            coupled.append((coefficient, base))
    found = [
        _quadratic(base, factor, outer, inner, constraints) or _bilinear(base, factor, outer, inner)
        for factor, base in coupled
    ]
    if any(each is None for each in found):
        return SaddleStructure(g, h, coupled, None, None)
    pairs = [pair for each in found for pair in each or ()]
    v = total([Form.constant(np.zeros(inner.layout.size)), *(pair[0] for pair in pairs)])
    v0 = total([Form.constant(0.0), *(pair[1] for pair in pairs)])
    return SaddleStructure(g, h, coupled, v, v0)


def _quadratic(
    base: Expression,
    factor: float,
    outer: Compiler,
    inner: Compiler,
    constraints: Sequence[Constraint],
) -> list[tuple[Form, Form]] | None:
    """(v, v₀) for w @ S @ w, where w is affine in x and the matrix S in u."""
    if kind(base) != "mulexpression" or base.size != 1:
        return None
    first, last = base.args
    nested = kind(first) == "mulexpression" and _side_of_u(first, inner.layout) == 1
    if not nested and not (kind(last) == "mulexpression" and _side_of_u(last, inner.layout) == 0):
        return None
    left, S, right = (*first.args, last) if nested else (first, *last.args)
    if S.ndim != 2 or any(each not in outer.layout for each in variables_in(left, right)):
        return None
    if not (variables_in(left) and variables_in(right)):
        return None
    w, other, matrix = outer.form(left), outer.form(right), inner.form(S)
    x, u = probe(outer.layout.size), probe(inner.layout.size)
    cones = (inner.form(c.expr).at(u) for c in constraints if kind(c) == "psd")
    is_psd = S.is_psd() or any(np.array_equal(each, matrix.at(u)) for each in cones)
    is_one_affine = not (w.nodes or other.nodes) and np.array_equal(w.at(x), other.at(x))
    if not is_one_affine or factor < 0 or not is_psd:
        raise ModelError(
            f"A Saddle's {describe(base)} is not convex in x for every u in U. Write it as "
            "w @ S @ w with one affine w, a positive factor, and S declared PSD or S >> 0."
        )
    pairs = np.indices((w.size, w.size)).transpose(1, 2, 0)
    products = apply_function(Product(), w.size**2, w.select(pairs)) * factor
    assert matrix.linear is not None
    offsets = algebra.row_vector(matrix.offset)
    return [(products.mapped(algebra.transposed(matrix.linear)), products.mapped(offsets))]


def _side_of_u(node: Expression, inner: Layout) -> int | None:
    """For a product of something affine in u alone and something of x alone, which factor has u."""
    if kind(node) not in ("multiply", "mulexpression") or max(arg.ndim for arg in node.args) > 2:
        return None
    owners = [{variable in inner for variable in variables_in(arg)} for arg in node.args]
    for side in (0, 1):
        if owners[side] == {True} and owners[1 - side] == {False} and node.args[side].is_affine():
            return side
    return None


def _bilinear(
    base: Expression, coefficient: float, outer: Compiler, inner: Compiler
) -> list[tuple[Form, Form]] | None:
    """(v, v₀) for each product in the expression, if it is linear in those."""
    products = [
        (n, side) for n in walk([base]) if (side := _side_of_u(n, inner.layout)) is not None
    ]
    stand_ins = [cp.Variable(node.shape) for node, _ in products]
    replaced = {id(node): new for (node, _), new in zip(products, stand_ins, strict=True)}
    rest = substitute(base, replaced)
    layout = Layout([*stand_ins, *inner.layout.variables, *outer.layout.variables])
    if not products or not rest.is_affine():
        return None
    form = Compiler(layout).form(rest) * coefficient
    weights = np.zeros(layout.size) if form.linear is None else form.linear.adjoint(np.ones(1))
    of_x = algebra.row_vector(weights[layout.indices(outer.layout.variables)])
    of_u = Form.constant(weights[layout.indices(inner.layout.variables)])
    pairs = [(of_u, Form(of_x, {}, form.offset))]
    for (node, side), stand_in in zip(products, stand_ins, strict=True):
        factor, functions = inner.form(node.args[side]), _functions(node.args[1 - side], outer)
        assert factor.linear is not None
        paired = functions.mapped(_pairing(node, side, weights[layout.span(stand_in)]))
        offsets = algebra.row_vector(factor.offset)
        pairs.append((paired.mapped(algebra.transposed(factor.linear)), paired.mapped(offsets)))
    return pairs


def _functions(expression: Expression, outer: Compiler) -> Form:
    form = outer.form(expression)
    entries = [expression]
    while entries:  # a stack may mix convex and concave entries, whose multipliers differ in sign
        node = entries.pop()
        marked = with_tested_quadratics(node)
        if marked is not None and marked.is_dcp():
            continue
        if kind(node) not in ("hstack", "vstack", "concatenate"):
            raise ModelError(
                f"A Saddle's phi is not convex in x by CVXPY's rules, because of {describe(node)}. "
                "Rewrite it with atoms whose curvature CVXPY knows."
            )
        entries += node.args
    return form


def _pairing(product: Expression, side: int, weights: Array) -> Entries:
    """M with ⟨weights, product⟩ = ⟨u's factor, M·(the other factor)⟩."""
    left, right = (positions(arg.shape) for arg in product.args)
    if kind(product) == "multiply" or not (left.ndim and right.ndim):
        left, right = (np.broadcast_to(each, product.shape).ravel() for each in (left, right))
    else:
        left, right = np.atleast_2d(left), right if right.ndim == 2 else right[:, None]
        row, column = np.nonzero(weights.reshape(len(left), -1))
        weights = np.repeat(weights[weights != 0], len(right))
        left, right = left[row].ravel(), right.T[column].ravel()
    rows, columns = (left, right) if side == 0 else (right, left)
    return Entries(rows, columns, weights, (product.args[side].size, product.args[1 - side].size))
