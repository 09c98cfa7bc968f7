"""Functions that have no atom of their own, in terms of those that have."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, symmetric_part, triangle_places, triangle_scales
from cvxunify.autodiff import algebra
from cvxunify.autodiff.affine_atoms import positions, sum_rows
from cvxunify.autodiff.fallback import Fallback
from cvxunify.autodiff.forms import Form, Node, apply_function, stack, total
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.nonlinear_atoms import entrywise
from cvxunify.autodiff.operators import Entries, Matrix, Operator
from cvxunify.autodiff.program.cone_blocks import ConeBlock, compile_block
from cvxunify.autodiff.program.rows import Rows, exponential_rows, power_rows, second_order_rows
from cvxunify.functions import scalars
from cvxunify.functions.base import Function
from cvxunify.functions.maxima import RunningMax, SortedSum
from cvxunify.functions.perspectives import MatrixFraction, QuadraticForm
from cvxunify.functions.scalars import SQUARES
from cvxunify.functions.separable import ABS, HINGE
from cvxunify.functions.spectral import Eigenvalues, Spectral
from cvxunify.linalg.factorisations import root_matrix

_MOST_BREAKS = 5e6  # hinges, in a sorted sum with many different weights


class NoProgram(Exception):
    """A function has no conic form, or one that would take too much memory."""


@dataclass(eq=False)
class _Free(Function):
    """Entries of ξ that only other rows constrain. `best` gives their value, if it is known."""

    best: Callable[..., Array] | None = None
    name, reformulated = "free", True

    def value(self, v: Array) -> Array:
        return np.zeros(len(v)) if self.best is None else self.best(v)


def _free(size: int) -> Form:
    return apply_function(_Free(), size, Form.constant(np.zeros(size)))


def _spread(form: Form, width: int) -> Form:
    return form.select(np.repeat(np.arange(form.size), width))


def _on_diagonals(form: Form, order: int) -> Form:
    rows = positions((form.size, order, order)).diagonal(axis1=1, axis2=2).ravel()
    shape = form.size * order**2, form.size
    return form.mapped(Entries(rows, np.arange(len(rows)) // order, np.ones(len(rows)), shape))


def root_of(node: Node) -> tuple[Form, Array]:
    """Rows whose squares add up to a quadratic form, and its matrix's diagonal."""
    assert isinstance(node.function, QuadraticForm)
    root, diagonal = root_matrix(node.function.matrix), node.function.matrix.diagonal()
    rows = node.args[0].mapped(Matrix(root)) if root.shape[0] else Form.constant(0.0)
    return rows, np.maximum(diagonal, 0.0)


def merged_squares(node: Node, operator: Operator) -> Form | None:
    """One weighted sum of squares as one function, which takes one cone and not one for each."""
    if node.function != SQUARES or not node.size == node.args[0].size > 1 == operator.shape[0]:
        return None
    weights = operator.adjoint(np.ones(1))
    used, sign = np.flatnonzero(weights), float(np.sign(weights.sum()))
    if not len(used) or (sign * weights < 0).any():
        return None
    rows = node.args[0].select(used, np.sqrt(sign * weights[used]))
    return apply_function(node.function, 1, rows) * sign


def sides(form: Form) -> Form | None:
    """For rows like |v| ≤ r or max(v) ≤ r: the same, as several rows for each with no new entry."""
    if len(form.nodes) != 1:
        return None
    ((node, operator),) = form.nodes.items()
    factors = node.function.sides
    picked = algebra.as_selection(operator) if factors and all(factors) else None
    if picked is None or not np.all(picked.scale > 0):
        return None
    arg = node.sides(picked.index)
    width = arg.size // form.size
    scaled: Form = arg * np.repeat(np.broadcast_to(picked.scale, form.size), width)
    return scaled + _spread(Form(form.linear, {}, form.offset), width)


def equivalent(node: Node) -> Form | None:
    rule, arg = node.function, node.args[0]
    if isinstance(rule, QuadraticForm):
        return apply_function(SQUARES, 1, root_of(node)[0])
    if rule.curve == scalars.NegLog1p():
        return entrywise(scalars.NegLog(), arg.shifted(1.0))
    if isinstance(rule, SortedSum):
        return _sorted_sum(rule.weights, entrywise(ABS, arg) if rule.absolute else arg, node.size)
    if isinstance(rule, Spectral) and isinstance(rule.inner, SortedSum):
        return _sorted_sum(rule.inner.weights, arg, node.size, rule.shape[0])
    return None


def _sorted_sum(weights: Array, arg: Form, count: int, order: int = 0) -> Form:
    """Of entries, or with an `order` of eigenvalues. The sum of the k largest is the least
    k·s + Σ(v − s)₊, and any falling weights are a sum of those."""
    index = positions((count, arg.size // count))
    breaks = np.flatnonzero(np.diff(weights))
    if len(breaks) * arg.size > _MOST_BREAKS:
        raise NoProgram
    found = [sum_rows(arg, index[:, :: order + 1]) * float(weights[-1])]

    def falling(rows: Array) -> Array:
        if order:
            return np.linalg.eigvalsh(symmetric_part(rows.reshape(-1, order, order)))[:, ::-1]
        return np.sort(rows)[:, ::-1]

    for k in breaks:
        level = apply_function(_Free(lambda rows, k=k: falling(rows)[:, k]), count, arg)
        if order:
            hinge = Eigenvalues(HINGE, (order, order))
            beyond = apply_function(hinge, count, arg - _on_diagonals(level, order))
        else:
            beyond = sum_rows(entrywise(HINGE, arg - _spread(level, index.shape[1])), index)
        found.append((level * (k + 1.0) + beyond) * float(weights[k] - weights[k + 1]))
    return total(found)


def epigraph(node: Node) -> Iterator[Rows]:
    """Constraints that keep the node's own entries of ξ at or above its function."""
    rule, arg, top = node.function, node.args[0], node.as_form()
    if rule.sides:
        for factor in rule.sides:
            yield Rows("nonpositive", arg * factor - _spread(top, arg.size // node.size))
    elif isinstance(rule, RunningMax):
        index = positions((node.size // rule.length, rule.length))
        falls = top.select(index[:, :-1]) - top.select(index[:, 1:])
        yield Rows("nonpositive", stack([arg - top, falls]))
    elif isinstance(rule, Spectral):
        order = sum(rule.shape) if rule.singular else rule.shape[0]
        if rule.singular:  # the eigenvalues of [[0, X], [Xᵀ, 0]] are ± its singular values
            height = rule.shape[0]
            corner = positions((node.size, order, order))[:, :height, height:].ravel()
            shape = node.size * order**2, arg.size
            arg = arg.mapped(Entries(corner, np.arange(arg.size), np.full(arg.size, 2.0), shape))
        yield Rows("semidefinite", arg - _on_diagonals(top, order), order=order)
    elif isinstance(rule, MatrixFraction):
        yield from _schur_complement(node, rule.order)
    elif isinstance(rule, Fallback):
        yield from _through_cvxpy(node, rule)
    elif not isinstance(rule, _Free):
        raise NoProgram


def _schur_complement(node: Node, order: int) -> Iterator[Rows]:
    """T ⪰ XᵀP⁻¹X, and the top is at least its trace."""
    (X, P), width = node.args, node.args[0].size // order
    own = triangle_places(width)
    T = _free(own.max() + 1).select(own)
    beside = P.size + positions((order, width))
    index = np.block(
        [[positions((order, order)), beside], [beside.T, P.size + X.size + positions(own.shape)]]
    )
    yield Rows("semidefinite", -stack([P, X, T]).select(index), order=order + width)
    yield Rows("nonpositive", sum_rows(T, positions(own.shape).diagonal()[None]) - node.as_form())


def _through_cvxpy(node: Node, rule: Fallback) -> Iterator[Rows]:
    inputs, function = rule.on_variables()
    top = cp.Variable(function.shape)
    kept = np.repeat([not each.is_constant() for each in inputs], [each.size for each in inputs])
    layout = Layout([*(each for each in inputs if not each.is_constant()), top])
    block = compile_block(layout, 0.0, [rule.sign * function <= top], quadratic=False)
    joined = stack([node.args[0].select(np.flatnonzero(kept)), node.as_form()])
    yield from block_rows(block, joined)[0]


def block_rows(block: ConeBlock, inputs: Form) -> tuple[list[Rows], Form]:
    """The cones and the cost of a block without a quadratic term. Its equations come first, and
    then its inequalities."""
    cones, extra = block.cones, len(block.c) - inputs.size
    whole = stack([inputs, _free(extra)]) if extra else inputs
    shape = len(block.b), len(block.c)
    matrix = sparse.csr_array((-block.A[2], block.A[:2]), shape)
    parts = np.split(np.arange(len(block.b)), np.cumsum(cones.heights())[:-1])

    def slack(index: Array, scale: Any = 1.0) -> Form:
        if not len(flat := index.ravel()):
            return Form.constant(np.zeros(0))
        rows: Form = whole.mapped(algebra.entries_of(matrix[flat])).shifted(block.b[flat]) * scale
        return rows

    found = [Rows("zero", slack(parts[0], -1.0)), Rows("nonpositive", slack(parts[1], -1.0))]
    starts = parts[2][:1] + np.cumsum([0, *cones.soc[:-1]])
    for size in set(cones.soc):
        index = starts[np.equal(cones.soc, size), None] + np.arange(size)
        found.append(second_order_rows(slack(index[:, 0]), slack(index[:, 1:])))
    sizes = [order * (order + 1) // 2 for order in cones.psd]
    for order, own in zip(cones.psd, np.split(parts[3], np.cumsum(sizes)), strict=False):
        matrices = slack(own[triangle_places(order)], -triangle_scales(order).ravel())
        found.append(Rows("semidefinite", matrices, order=order))
    if cones.exp:
        found.append(exponential_rows(*map(slack, parts[4].reshape(-1, 3).T)))
    if cones.power:
        index, alpha = parts[5].reshape(-1, 3), np.array(cones.power)
        exponents = np.column_stack([alpha, 1 - alpha])
        found.append(power_rows(slack(index[:, :2]), exponents, slack(index[:, 2])))
    return found, whole.mapped(algebra.row_vector(block.c)).shifted(block.constant)
