"""The non-affine parts of lower models: their values, their cuts and their conic forms."""

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import AnyMatrix, Array, largest
from cvxunify.autodiff.algebra import entries_of, explicit
from cvxunify.autodiff.expressions import expression_of
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.parts import diagonal_quadratic
from cvxunify.autodiff.program.cone_blocks import (
    ConeBlock,
    Cones,
    StandIns,
    compile_block,
    constant_block,
)
from cvxunify.autodiff.tape import Tape
from cvxunify.autodiff.trees import Constraint, Expression
from cvxunify.methods.objective import Cut, Piece
from cvxunify.proof.minorants import Minorant

_MOST_ROOM = 1e3  # a row further below the top is scaled down, or it would set the solver's scale


class ConicPiece(Piece):
    @cached_property
    def block(self) -> ConeBlock:
        return self.make_block()

    def make_block(self) -> ConeBlock:
        raise NotImplementedError

    def multiplier(self, y: Array) -> Array | None:
        """From the multipliers of the block's rows, at weight 1."""
        return None

    def expression(self, stand_ins: StandIns) -> tuple[Expression, Constraint | None]:
        """For CVXPY's public route; the constraint's dual value is the multiplier."""
        raise NotImplementedError

    def stated(self, x: Expression) -> Expression:
        """As one expression in the user's variables, which make up the flat x."""
        raise NotImplementedError


class ExpressionPiece(ConicPiece):
    """A convex summand of a user's lower model. Its multiplier is a point of tangency, or a list
    with the multipliers of each function that it adds up."""

    def __init__(
        self, key: Hashable | None, source: Callable[[], Expression], form: Form, layout: Layout
    ) -> None:
        self.key, self.source, self.form, self.layout = key or self, source, form, layout
        self._tape = Tape(form, layout.size)
        self.size = self._tape.work

    @cached_property
    def squares(self) -> tuple[Array, Array] | None:
        return diagonal_quadratic(self.form, self.layout.size)

    def value(self, x: Array) -> float:
        value = float(self._tape.value(self._tape.image(x))[0])
        return value if value > -np.inf else np.inf

    def multiplier_at(self, x: Array) -> Array:
        return x

    def minorant(self, multiplier: Any) -> Minorant:
        if not isinstance(multiplier, list):
            return self._tape.tangent(None, self._tape.image(multiplier))[1]
        linear, origin = self.form.linear, float(self.form.offset[0])
        slope = np.zeros(self.layout.size) if linear is None else linear.adjoint(np.ones(1))
        cut = Minorant.of(None, origin, abs(origin), slope)
        for (node, weights), g in zip(self.form.weights().items(), multiplier, strict=True):
            g, (arg,) = node.function.to_dual_domain(g.reshape(node.size, -1)), node.args
            u, cost = (weights[:, None] * g).ravel(), weights @ node.function.conjugate(g)
            size = abs(cost) + np.abs(u) @ np.abs(arg.offset)
            slope = 0 * slope if arg.linear is None else arg.linear.adjoint(u)
            cut += Minorant.of(None, u @ arg.offset - cost, size, slope)
        return cut

    def supporting_cut(self, z: Array, multiplier: Any) -> Cut | None:
        if not (self.form.smooth or isinstance(multiplier, list)):
            return None
        cut = self.minorant(multiplier if isinstance(multiplier, list) else z)
        return Cut(cut.constant, cut.slope)

    def make_block(self) -> ConeBlock:
        return compile_block(self.layout, self.source(), [])

    def expression(self, stand_ins: StandIns) -> tuple[Expression, None]:
        return stand_ins.rewritten(self.source()), None

    def stated(self, x: Expression) -> Expression:
        return self.source()


class Kept(NamedTuple):
    """The kinked functions of a composite model, which it keeps whole; and the model's point."""

    tape: Tape
    y: Array


class AffineRows(ConicPiece):
    """A function of v = rows·x + constants, plus what is `kept`. It has to rise with that."""

    def __init__(self, rows: AnyMatrix, constants: Array, kept: Kept | None = None) -> None:
        self.rows, self.constants, self.kept = rows, constants, kept
        self.key, self.size = self, rows.size

    def image(self, x: Array) -> Array:
        v: Array = self.rows @ x + self.constants
        return v if self.kept is None else v + self.kept.tape.value(self.kept.tape.image(x))

    def combination(self, u: Array) -> Minorant:
        """Below ⟨u,v⟩."""
        constant, size = float(u @ self.constants), float(np.abs(u) @ np.abs(self.constants))
        cut = Minorant.of(None, constant, size, u @ self.rows, np.abs(u) @ abs(self.rows))
        if self.kept is None:
            return cut
        tape, y = self.kept
        return cut + tape.tangent(None, tape.image(y), u)[1]

    def supporting_cut(self, z: Array, multiplier: Any) -> Cut | None:
        cut = None if multiplier is None or self.kept else self.minorant(multiplier)
        return cut and Cut(cut.constant - (0.0 if cut.u is None else self.cost(cut.u)), cut.slope)

    def cost(self, u: Array) -> float:
        return 0.0

    @cached_property
    def widened(self) -> "AffineRows":
        """As a function of x and of the values of what is kept."""
        other, eye = copy(self), sparse.eye_array(len(self.constants))
        other.rows, other.kept = sparse.hstack([self.rows, eye], format="csr"), None
        return other

    def scaled_triples(self) -> tuple[float, Array, Array, Array]:
        """The rows divided by their largest entry, which keeps the solver's rows near 1."""
        own = entries_of(self.rows)
        unit = largest(own.values) or largest(self.constants) or 1.0
        return unit, own.rows, own.columns, own.values / unit


class MaxPiece(AffineRows):
    """The sum of the maxima of v over consecutive groups, which begin at `starts`."""

    def __init__(
        self, rows: AnyMatrix, constants: Array, starts: Array, kept: Kept | None = None
    ) -> None:
        super().__init__(rows, constants, kept)
        self.starts = starts
        self.group = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(constants)))

    def value(self, x: Array) -> float:
        return float(np.maximum.reduceat(self.image(x), self.starts).sum())

    def multiplier_at(self, x: Array) -> Array:
        v = self.image(x)
        return np.asarray(v == np.maximum.reduceat(v, self.starts)[self.group], dtype=float)

    def minorant(self, multiplier: Array) -> Minorant | None:
        shares = np.maximum(multiplier, 0.0)
        totals = np.add.reduceat(shares, self.starts)
        return self.combination(shares / totals[self.group]) if totals.all() else None

    def make_block(self) -> ConeBlock:
        unit, row, column, values = self.scaled_triples()
        height, width = self.rows.shape
        # Measured from their tops, constants far larger than the slopes do no harm.
        tops = np.maximum.reduceat(self.constants, self.starts)
        room = (tops[self.group] - self.constants) / unit
        self._shrink = 1 / np.maximum(room / _MOST_ROOM, 1.0)
        A = (
            np.concatenate([row, np.arange(height)]),
            np.concatenate([column, width + self.group]),
            np.concatenate([values * self._shrink[row], -self._shrink]),
        )
        c = np.concatenate([np.zeros(width), np.full(len(tops), unit)])
        block = ConeBlock(A, room * self._shrink, Cones(nonneg=height), c, float(tops.sum()))
        return block if len(values) else constant_block(width, block.constant)

    def multiplier(self, y: Array) -> Array:
        if len(y) == 0:
            tops = np.maximum.reduceat(self.constants, self.starts)
            return np.asarray(self.constants == tops[self.group], dtype=float)
        return np.asarray(y * self._shrink)

    def expression(self, stand_ins: StandIns) -> tuple[Expression, Constraint]:
        tops = cp.Variable(len(self.starts))
        return cp.sum(tops), self.rows @ stand_ins.flat() + self.constants <= tops[self.group]

    def stated(self, x: Expression) -> Expression:
        v, ends = self.rows @ x + self.constants, [*self.starts, len(self.constants)]
        v = v if self.kept is None else v + expression_of(self.kept.tape.form, x)
        if len(self.starts) == 1:
            return cp.max(v)
        return cp.sum(cp.hstack([cp.max(v[start:end]) for start, end in pairwise(ends)]))


class SaddlePiece(AffineRows):
    """x ↦ max over U of ⟨u, rows·x + constants⟩ − h(u), which is the paper's (9)."""

    def __init__(
        self, rows: AnyMatrix, constants: Array, inner: Any, kept: Kept | None = None
    ) -> None:
        super().__init__(rows, constants, kept)
        self.inner = inner

    def cost(self, u: Array) -> float:
        return float(self.inner.cost(u))

    def value(self, x: Array) -> float:
        return float(self.inner.maximum(self.image(x)))

    def multiplier_at(self, x: Array) -> Array:
        return np.asarray(self.inner.maximiser(self.image(x)))

    def minorant(self, multiplier: Array) -> Minorant | None:
        u = self.inner.within(multiplier)
        return None if u is None else replace(self.combination(u), u=u)

    def make_block(self) -> ConeBlock:
        """Conic duality: the maximum is min ⟨b,y⟩ over Aᵀy + c = v, with y in the dual cone."""
        primal, width = self.inner.conic_form, self.rows.shape[1]
        unit, row, column, values = self.scaled_triples()
        cone_rows, cones = self.inner.dual_cone_rows
        equations = len(primal.c)
        A = (
            np.concatenate([row, primal.A[1], equations + cone_rows.row]),
            np.concatenate([column, width + primal.A[0], width + cone_rows.col]),
            np.concatenate([-values, primal.A[2], -cone_rows.data]),
        )
        b = np.concatenate([-primal.c, np.zeros(cone_rows.shape[0])])
        b[: len(self.constants)] += self.constants
        c = np.concatenate([np.zeros(width), unit * primal.b])
        self._unit = unit
        return ConeBlock(A, b / unit, cones, c, -primal.constant)

    def multiplier(self, y: Array) -> Array:
        return np.asarray(-y[: len(self.constants)] / self._unit)

    def _maximum(self, v: Expression) -> Expression:
        inner, own = self.inner, StandIns(self.inner.layout)
        joint = cp.Variable(inner.layout.size + 1)
        cost = sum((own.rewritten(summand.expression) for summand in inner.h), cp.Constant(0.0))
        region = [own.rewritten(c) for c in inner.domains.all_constraints]
        support = cp.suppfunc(joint, [joint[:-1] == own.flat(), joint[-1] >= cost, *region])
        return support(cp.hstack([v, -1.0]))

    def expression(self, stand_ins: StandIns) -> tuple[Expression, Constraint]:
        v = cp.Variable(len(self.constants))
        return self._maximum(v), self.rows @ stand_ins.flat() + self.constants == v

    def stated(self, x: Expression) -> Expression:
        v = self.rows @ x + self.constants
        if self.kept is None:
            return self._maximum(v)
        # CVXPY cannot see that the maximum rises with what is kept, which so needs a variable.
        form, above = self.kept.tape.form, cp.Variable(v.size)
        is_kept = sum(abs(explicit(each)).sum(axis=1) for each in form.nodes.values()) > 0
        holds = cp.transforms.indicator([above >= expression_of(form, x)])
        return self._maximum(v + cp.multiply(is_kept, above)) + holds
