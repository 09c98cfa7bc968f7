"""Q with an objective as a `Program`, and the way back from its multipliers to dual values."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form, stack
from cvxunify.autodiff.program.cone_blocks import ConeBlock, compile_block
from cvxunify.autodiff.program.lowering import Lowering
from cvxunify.autodiff.program.rewriting import block_rows
from cvxunify.autodiff.program.rows import Rows, rows_of
from cvxunify.autodiff.trees import Constraint, Expression
from cvxunify.memo import FORGETFUL, Memo
from cvxunify.methods.objective import Pieces
from cvxunify.modeling.feasible_set import atom_domains
from cvxunify.modeling.lower_models.pieces import AffineRows, ExpressionPiece
from cvxunify.modeling.region import Region
from cvxunify.proof.statement import ConstraintDuals

KnownRows = Mapping[Hashable, Array]
"""Multipliers, by the owners of `Lowering.spans`."""


class Lowered:
    """Minimise the sum of some forms and pieces over Q and some more `domains`."""

    def __init__(
        self,
        region: Region,
        forms: Sequence[Form] = (),
        pieces: Pieces = (),
        domains: Sequence[Constraint] = (),
        compact: bool = False,
        memo: Memo = FORGETFUL,
    ) -> None:
        """Raises `NoProgram`."""
        self.region, self._rows, layout = region, region.rows, region.feasible.layout
        self.lowering = lowering = Lowering(layout, compact, memo)
        constraints = [*region.feasible.constraints, *domains]
        rows = [*region.rows, *(rows_of(each, region.compiler) for each in domains)]
        for constraint, own in zip(constraints, rows, strict=True):
            if own.sense == "opaque":
                self._add_block(1.0, compile_block(layout, 0.0, [constraint], quadratic=False))
            else:
                lowering.constrain(own)
        for form in [*forms, *(p.form * w for w, p in pieces if isinstance(p, ExpressionPiece))]:
            lowering.minimise(form)
        self._blocks = []
        for weight, piece in pieces:
            if isinstance(piece, AffineRows):
                wide, kept = (piece.widened, [piece.kept.tape.form]) if piece.kept else (piece, [])
                self._blocks.append((weight, wide, self._add_block(weight, wide.block, *kept)))
        self.program = lowering.program()

    @staticmethod
    def whole(region: Region, form: Form) -> Lowered:
        """If only right sides have changed since the last solve, they replace that one's."""
        memo, rows = region.compiler.memo, region.rows
        sides = {i for i in region.feasible.varying if rows[i].is_linear}
        same = [each.form.linear if i in sides else each for i, each in enumerate(rows)]
        found = memo.recall(Lowered, (form, same), lambda: Lowered(region, [form], memo=memo))
        if found.region is not region:
            found, b = copy(found), found.program.b.copy()
            for i in sides:
                b[found.lowering.spans[found._rows[i]]] = rows[i].form.offset
            found.region, found.program = region, replace(found.program, b=b, memo=memo, _cache={})
        return found

    @staticmethod
    def constraints_of(region: Region, sources: Sequence[Expression]) -> Lowered:
        """Q and the domains of these expressions, with nothing to minimise."""
        roots = [*sources, *(arg for c in region.feasible.constraints for arg in c.args)]
        return Lowered(region, domains=[c for root in roots for c in atom_domains(root)])

    def _add_block(self, weight: float, block: ConeBlock, *more: Form) -> list[Rows]:
        size = self.region.feasible.layout.size
        x = Form(algebra.diagonal(1.0, size), {}, np.zeros(size))
        rows, cost = block_rows(block, stack([x, *more]))
        for each in rows:
            self.lowering.constrain(each)
        self.lowering.minimise(cost * weight)
        return rows

    def with_cost(self, slope: Array, constant: float = 0.0, terms: Array | None = None) -> Lowered:
        other = copy(self)
        other.program = self.program.with_cost(slope, constant, terms)
        return other

    def lift(self, x: Array) -> Array:
        return self.lowering.lift(x)

    def _of(self, owner: object, multipliers: Array) -> Array:
        return multipliers[self.lowering.spans.get(owner, slice(0))]

    def placed(self, known: KnownRows) -> list[tuple[slice, Array]]:
        """With their rows here. What this program states in another way is left out."""
        spans = ((self.lowering.spans.get(owner, slice(0, 0)), u) for owner, u in known.items())
        return [(span, u) for span, u in spans if span.stop - span.start == len(u)]

    def constraint_duals(self, multipliers: Array) -> list[ConstraintDuals]:
        found = []
        for rows in self._rows:
            own, size = self._of(rows, multipliers), rows.form.size
            if len(own) != size:  # a row that became several has the sum of their multipliers
                own = own.reshape(size or 1, -1).sum(axis=1)[:size]
            found.append(ConstraintDuals(own, [self._of(node, multipliers) for node in rows.cone]))
        return found

    def piece_multipliers(self, multipliers: Array) -> dict[Hashable, Array | None]:
        """By the pieces' keys, from those of their equations and inequalities."""
        return {
            piece.key: piece.multiplier(
                np.concatenate([self._of(each, multipliers) for each in rows[:2]]) / weight
            )
            for weight, piece, rows in self._blocks
        }
