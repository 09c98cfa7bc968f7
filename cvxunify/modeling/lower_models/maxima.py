"""The part for maxima of smooth functions, declared as `Max` or found in a plain expression."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cvxunify.arrays import AnyMatrix, Array
from cvxunify.autodiff.forms import Form, Node, stack
from cvxunify.autodiff.operators import dense
from cvxunify.autodiff.parts import TapedPart
from cvxunify.autodiff.tape import Tape, fused
from cvxunify.methods.objective import Model, Piece
from cvxunify.modeling.lower_models.oracle import OraclePart
from cvxunify.modeling.lower_models.pieces import Kept, MaxPiece
from cvxunify.proof.minorants import Minorant

_NESTED_UP_TO = 500

Branches = tuple[Form, Array]
"""Smooth entries, and for each the number of the maximum that it competes in, in order."""


class LinearisedRows(TapedPart):
    """A function of a vector v, whose model has v linearised but for what is `kept`."""

    has_pieces = True

    def __init__(self, linearised: Form, width: int, kept: Form | None = None) -> None:
        super().__init__(fused(linearised), width)
        self.kept = None if kept is None or kept.is_constant else Tape(kept, width)
        self.steep |= bool(self.kept and any(node.function.steep for node in self.kept.nodes))

    def entries(self, x: Array, image: Array) -> Array:
        v = self.tape.value(image)
        return v if self.kept is None else v + self.kept.value(self.kept.image(x))

    def kept_at(self, x: Array) -> Kept | None:
        return None if self.kept is None else Kept(self.kept, x)

    def rows_at(self, x: Array) -> tuple[AnyMatrix, Array]:
        values, jacobian = self.tape.jacobian(self.tape.image(x))
        return jacobian, values - jacobian @ x

    @property
    def is_exact(self) -> bool:
        """Whether its model is the function itself, so that its L is 0."""
        return self.has_pieces and not self.tape.nodes


class MaxPart(LinearisedRows):
    """l_f is the largest of the entries' own lower models."""

    def __init__(
        self, branches: Branches, width: int, infimum: float, kept: Form | None = None
    ) -> None:
        super().__init__(branches[0], width, kept)
        self.starts, self.infimum = np.flatnonzero(np.diff(branches[1], prepend=-1)), infimum
        lengths = np.diff(self.starts, append=branches[0].size)
        self._owners = np.repeat(np.arange(len(self.starts)), lengths)
        self._constant_piece: MaxPiece | None = None

    def value(self, x: Array, image: Array) -> float:
        return float(np.maximum.reduceat(self.entries(x, image), self.starts).sum())

    def sample_pieces(self) -> list[Piece]:
        x, count = np.zeros(self.tape.width), len(self._owners)
        kept = self.kept_at(x)
        return [MaxPiece(sparse.csr_array((count, len(x))), np.zeros(count), self.starts, kept)]

    def model(self, x: Array, image: Array) -> Model:
        value, piece = self.value(x, image), self._constant_piece
        if piece is None:
            piece = MaxPiece(*self.rows_at(x), self.starts, self.kept_at(x))
            self._constant_piece = piece if self.is_exact and not self.kept else None
        value = value if np.isfinite(piece.constants).all() else np.inf
        slope, pieces = np.zeros(len(x)), ((1.0, piece),)
        whole = replace(Minorant.of(self, 0.0, 0.0, slope), pieces=pieces)
        return Model(x, value, 0.0, slope, pieces, duals={self: whole})

    def tangent(self, image: Array, shares: Array) -> Minorant:
        """Of the mixture of the entries in about these shares."""
        shares = np.maximum(shares, 0.0)
        shares /= np.add.reduceat(shares, self.starts)[self._owners]
        return self.tape.tangent(self, image, shares)[1]


class MaxOfOracles(MaxPart):
    """Some entries have `Oracle`s added, each with its row. It is as inexact as the worst entry."""

    is_exact = False

    def __init__(
        self, linearised: Form, width: int, kept: Form, oracles: list[tuple[int, OraclePart]]
    ) -> None:
        super().__init__((linearised, np.zeros(linearised.size, int)), width, -np.inf, kept)
        self.oracles, self.steep, self.approximate = oracles, True, True

    def _spread(self, each: list[float]) -> Array:
        return np.bincount([row for row, _ in self.oracles], each, len(self._owners))

    def entries(self, x: Array, image: Array) -> Array:
        own = self._spread([oracle.value(x, x[:0]) for _, oracle in self.oracles])
        return np.asarray(super().entries(x, image) + own)

    def upper_value(self, x: Array, image: Array) -> float:
        own = self._spread([oracle.upper_value(x, x[:0]) for _, oracle in self.oracles])
        return float((super().entries(x, self.tape.image(x)) + own).max())

    def remember(self, x: Array) -> None:
        for _, oracle in self.oracles:
            oracle.remember(x)

    def rows_at(self, x: Array) -> tuple[AnyMatrix, Array]:
        rows, constants = super().rows_at(x)
        rows, self._deltas = dense(rows).copy(), np.zeros(len(constants))
        for row, oracle in self.oracles:
            own = oracle.model(x, x[:0])
            rows[row], constants[row] = rows[row] + own.slope, constants[row] + own.constant
            self._deltas[row] += own.delta
            self.precision = max(self.precision, oracle.precision)
        return rows, constants

    def model(self, x: Array, image: Array) -> Model:
        return replace(super().model(x, image), delta=float(self._deltas.max()))


def branches_of(form: Form) -> Branches | None:
    """Each entry of the form as a maximum of smooth functions, if it is one."""
    if form.smooth:
        return form, np.arange(form.size)
    if form.size > _NESTED_UP_TO:
        return None
    found = []
    for entry in range(form.size):
        row = form.select(np.array([entry]))
        weights = {node: w for node, w in row.weights().items() if w.any()}
        kinked = [
            (node, i) for node, w in weights.items() if not node.smooth for i in np.flatnonzero(w)
        ]
        rest = Form(row.linear, {n: row.nodes[n] for n in weights if n.smooth}, row.offset)
        if len(kinked) > 1:
            return None
        if kinked:
            node, output = kinked[0]
            if (inner := _of_node(node, np.array([output]))) is None:
                return None
            weight = float(weights[node][output])
            rest = rest.select(np.zeros(inner[0].size, int)) + inner[0] * weight
        found.append(rest)
    return stack(found), np.repeat(np.arange(form.size), [each.size for each in found])


def _of_node(node: Node, outputs: Array) -> Branches | None:
    sides = node.function.sides
    if not sides or (min(sides) < 0 and node.rows(outputs).nodes):
        return None
    rows = node.sides(outputs)
    inner = branches_of(rows)
    return inner and (inner[0], inner[1] // (rows.size // len(outputs)))


def separate_maxima(form: Form) -> tuple[Branches, Form] | None:
    """A scalar form as a sum of maxima of smooth functions, and a smooth remainder."""
    entries, owners, count = [], [], 0
    for node, weights in form.weights().items():
        used = np.flatnonzero(weights)
        if not node.smooth and len(used):
            found = _of_node(node, used)
            if found is None:
                return None
            branches, outputs = found
            entries.append(branches * weights[used][outputs])
            owners.append(outputs + count)
            count += len(used)
    return ((stack(entries), np.concatenate(owners)), form.split_at_kinks()[0]) if count else None
