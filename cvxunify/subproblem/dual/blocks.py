"""Reads terms of Ψ, constraints and pieces as blocks g(Ax + b)."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxunify.arrays import EPS, Array
from cvxunify.autodiff.algebra import explicit, triples
from cvxunify.autodiff.forms import Form, Node, stack
from cvxunify.autodiff.operators import Entries, Operator, Select
from cvxunify.autodiff.program import rewriting
from cvxunify.autodiff.program.assembly import entries_in
from cvxunify.autodiff.program.rows import Rows
from cvxunify.functions.base import Function
from cvxunify.functions.maxima import Largest
from cvxunify.functions.norms import norm
from cvxunify.functions.perspectives import QuadraticForm
from cvxunify.functions.scalars import SQUARES
from cvxunify.functions.separable import NONPOSITIVE, ZERO, Separable
from cvxunify.functions.spectral import Eigenvalues
from cvxunify.kernels.dual.outer import Derivative, Epigraph, OfFunction, Outer, RankOne
from cvxunify.kernels.dual.stack import Block
from cvxunify.methods.objective import Piece
from cvxunify.modeling.lower_models.pieces import AffineRows, ExpressionPiece, MaxPiece, SaddlePiece
from cvxunify.subproblem.closed.normal_form import NoClosedForm

_WRITTEN_OUT_UP_TO = 40_000  # entries of an operator, or eight times the work of its product


def _matrix(operator: Operator | None, shape: tuple[int, int]) -> Any:
    if operator is None:
        return sparse.csr_array(shape)
    is_cheap = entries_in(operator) <= max(8 * operator.work, _WRITTEN_OUT_UP_TO)
    return explicit(operator) if is_cheap else operator


def _block(outer: Outer, rows: Form, size: int, *owners: tuple[Hashable, Any, float]) -> Block:
    if min(outer.count, outer.width) > 1:
        rows = rows.select(np.arange(rows.size).reshape(outer.count, -1).T)
    return Block(outer, _matrix(rows.linear, (rows.size, size)), rows.offset, owners)


def _readable(node: Node) -> Node:
    """The node, or the squares of a quadratic form's root. Raises `NoClosedForm`."""
    function = node.function
    if not node.on_affine_args:
        raise NoClosedForm(f"{function.name} is applied to something that is not affine")
    if isinstance(function, QuadraticForm):
        return Node(SQUARES, (rewriting.root_of(node)[0],), 1)
    if not (function.can("prox") and function.can("conjugate")):
        raise NoClosedForm(f"{function.name} has no prox")
    return node


def blocks_of_terms(weighted: dict[Node, Array], size: int) -> list[Block]:
    found = []
    for node, weights in weighted.items():
        if len(used := np.flatnonzero(weights)):
            owner, node = ("cost", node), _readable(node)
            rows, weights = node.args_for(used)[0], weights[used]
            if isinstance(node.function, Separable):
                weights = np.repeat(weights, rows.size // len(used))
            outer = OfFunction(node.function, len(weights), rows.size // len(weights), weights)
            found.append(_block(outer, rows, size, (owner, slice(None), 1.0)))
    return found


def _is_small(form: Form) -> bool:
    """Such rows are stacked, since a loop may have written thousands."""
    return isinstance(form.linear, Select | Entries | None)


def blocks_of_constraints(constraints: list[Rows], size: int) -> list[Block]:
    linear: dict[Function, dict[Rows, Form]] = {ZERO: {}, NONPOSITIVE: {}}
    found = []
    for rows in constraints:
        form = (rows.sense == "nonpositive" and rewriting.sides(rows.form)) or rows.form
        if rows.sense == "opaque" or (form.nodes and rows.sense != "nonpositive"):
            raise NoClosedForm("a cone of Q has no projection")
        if form.nodes:
            found += _epigraphs(form, size, rows)
        elif rows.sense == "semidefinite":
            matrices, width = Eigenvalues(NONPOSITIVE, (rows.order, rows.order)), rows.order**2
            outer = OfFunction(matrices, form.size // width, width)
            found.append(_block(outer, form, size, (rows, slice(None), 1.0)))
        elif form.size:
            linear[ZERO if rows.sense == "zero" else NONPOSITIVE][rows] = form
    for cone, forms in linear.items():
        small = [rows for rows in forms if _is_small(forms[rows])]
        large = [[rows] for rows in forms if not _is_small(forms[rows])]
        for group in [small, *large] if small else large:
            form = stack([forms[rows] for rows in group])
            ends = np.cumsum([0, *(forms[rows].size for rows in group)])
            owners = zip(group, map(slice, ends, ends[1:]), [1.0] * len(group), strict=True)
            found.append(_block(OfFunction(cone, form.size, 1), form, size, *owners))
    return found


def _epigraphs(form: Form, size: int, owner: Rows) -> list[Block]:
    """For rows that each bound a sum of uses of one function."""
    (node, operator), *others = form.nodes.items()
    if others:
        raise NoClosedForm("a constraint adds several functions")
    node, links = _readable(node), triples(operator)
    order = np.argsort(links.rows, kind="stable")
    order = order[links.values[order] != 0]
    counts, heights = np.bincount(links.rows[order], minlength=form.size), -replace(form, nodes={})
    found, width = [], node.args[0].size // node.size
    for uses in np.unique(counts):
        rows, own = np.flatnonzero(counts == uses), order[counts[links.rows[order]] == uses]
        if not uses:
            found.append(_block(OfFunction(NONPOSITIVE, len(rows), 1), -heights.select(rows), size))
            continue
        weights, each = links.values[own].reshape(len(rows), uses), width
        if isinstance(node.function, Separable):
            weights, each = np.repeat(weights, width, axis=1), 1
        inner, function, height, rate = node.rows(links.columns[own]), node.function, heights, 1.0
        is_ball = function == SQUARES and form.size == 1 and heights.is_constant
        if is_ball and heights.offset[0] > 0 and not np.ptp(weights):
            # As a second-order cone, its projection needs no root, and its dual is well scaled.
            radius = float(heights.offset[0] / weights[0, 0]) ** 0.5
            rate, height = 1 / (2 * weights[0, 0] * radius), Form.constant(radius)
            function, weights, each = norm(2), np.ones((1, 1)), inner.size
        places = np.arange(inner.size).reshape(len(rows), -1)
        places = np.column_stack([places, inner.size + np.arange(len(rows))])
        joined = stack([inner, height.select(rows)]).select(places)
        owners = []
        if len(rows) == form.size and np.array_equal(links.columns[own], np.arange(node.size)):
            flat = np.arange(joined.size).reshape(len(rows), -1)
            owners = [(owner, flat[:, -1], -rate), (node, flat[:, :-1].ravel(), 1.0)]
        found.append(_block(Epigraph(function, weights, each), joined, size, *owners))
    return found


class SupportOfU(Outer):
    """The maximum over a Saddle's U, whose conjugate's prox is a step on U."""

    def __init__(self, inner: Any) -> None:
        super().__init__(1, inner.layout.size)
        self.inner, self.ball, self.is_euclidean = inner, inner.ball, inner.ball is None
        self.has_cost = bool(inner.h)
        self.seconds *= 3 if inner.backend.direct else 20

    def start(self) -> Array:
        return np.asarray(self.ball.start) if self.ball else super().start()

    def _mirror(self, u: Array) -> Array:
        """An entry that has underflowed can come back."""
        return np.asarray(self.ball.prox_gradient(u + EPS**2 * self.ball.start))

    def ascend(self, u: Array, y: Array, step: Array) -> Array:
        if self.ball:
            return np.asarray(self.ball.maximiser(y + self._mirror(u) / step[0], 1 / step[0]))
        return np.asarray(self.inner.project(u + step * y, float(step[0])))

    def squared_distance(self, u: Array, other: Array) -> float:
        return float((self._mirror(u) - self._mirror(other)).dot(u - other))

    def values(self, y: Array) -> Array:
        return np.array([self.inner.maximum(y)])

    def conjugates(self, u: Array) -> Array:
        return np.array([self.inner.cost(u)])

    def derivative(self, point: Array, step: Array, result: Array, u: Array) -> Derivative | None:
        closed = None if self.ball else self.inner.backend.direct
        face = closed and closed.local_form(result, (result - point) / step)
        if face is None:
            return None
        free = ((face.lower < result) & (result < face.upper)) / (1 + step * face.curvature)
        ranks = []
        for entries, normal in face.equations:
            along = free[entries] * normal
            vector = along / (along.dot(normal) ** 0.5 or 1.0)
            ranks.append(RankOne(entries[None], vector[None], -1.0))
        return Derivative(free, ranks)


class PieceBlocks(NamedTuple):
    blocks: list[Block]
    slope: Array | None = None
    """Of its affine part."""
    order: Array | None = None
    """For a piece of rows, where each of them went."""


def blocks_of_piece(piece: Piece, size: int) -> PieceBlocks:
    """Raises `NoClosedForm`."""
    if isinstance(piece, ExpressionPiece):
        linear = piece.form.linear
        slope = None if linear is None else linear.adjoint(np.ones(1))
        return PieceBlocks(blocks_of_terms(piece.form.weights(), size), slope)
    if not isinstance(piece, AffineRows) or piece.kept is not None:
        raise NoClosedForm("a maximum has entries with kinks")
    if isinstance(piece, SaddlePiece):
        if not piece.inner.has_step:
            raise NoClosedForm("a Saddle's U has no step of its own")
        return PieceBlocks([Block(SupportOfU(piece.inner), piece.rows, piece.constants)])
    assert isinstance(piece, MaxPiece)
    if len(piece.starts) == 1:
        outer = OfFunction(Largest(), 1, len(piece.constants))
        return PieceBlocks([Block(outer, piece.rows, piece.constants)])
    widths, blocks, places = np.diff(piece.starts, append=len(piece.constants)), [], []
    for width in np.unique(widths).tolist():
        places.append(own := (piece.starts[widths == width] + np.arange(width)[:, None]).ravel())
        outer = OfFunction(Largest(), len(own) // width, width)
        blocks.append(Block(outer, piece.rows[own], piece.constants[own]))
    return PieceBlocks(blocks, order=np.argsort(np.concatenate(places)))
