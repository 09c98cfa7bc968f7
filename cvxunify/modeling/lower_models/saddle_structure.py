"""Reads φ(u,x) = ⟨u, v(x)⟩ + v₀(x) − h(u) + g(x) off a CVXPY expression."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff import algebra
from cvxunify.autodiff.affine_atoms import positions
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, total
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.operators import Entries
from cvxunify.autodiff.trees import Expression, describe, substitute, variables_in, walk
from cvxunify.cvxpy_internals import kind
from cvxunify.errors import ModelError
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


def read_saddle(phi: Expression, scale: float, outer: Compiler, inner: Compiler) -> SaddleStructure:
    g, h, coupled = [], [], []
    for coefficient, base in scaled_terms(phi, scale):
        of_u = [variable in inner.layout for variable in variables_in(base)]
        if not any(of_u):
            g += summands_of(base, coefficient, outer, "A Saddle's phi, as a function of x,")
        elif all(of_u):
            h += summands_of(
                base, -coefficient, inner, "The negative of a Saddle's phi, as a function of u,"
            )
        else:
            coupled.append((coefficient, base))
    found = [_bilinear(base, coefficient, outer, inner) for coefficient, base in coupled]
    if any(each is None for each in found):
        return SaddleStructure(g, h, coupled, None, None)
    pairs = [pair for each in found for pair in each or ()]
    v = total([Form.constant(np.zeros(inner.layout.size)), *(pair[0] for pair in pairs)])
    return SaddleStructure(
        g, h, coupled, v, total([Form.constant(0.0), *(pair[1] for pair in pairs)])
    )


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
    rest = substitute(
        base, {id(node): new for (node, _), new in zip(products, stand_ins, strict=True)}
    )
    layout = Layout([*stand_ins, *inner.layout.variables, *outer.layout.variables])
    if not products or not rest.is_affine():
        return None
    form = Compiler(layout).form(rest) * coefficient
    weights = np.zeros(layout.size) if form.linear is None else form.linear.adjoint(np.ones(1))
    of_x = algebra.row_vector(weights[layout.indices(outer.layout.variables)])
    pairs = [
        (
            Form.constant(weights[layout.indices(inner.layout.variables)]),
            Form(of_x, {}, form.offset),
        )
    ]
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
