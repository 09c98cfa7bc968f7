"""The part for maxima of smooth functions, declared as `Max` or found in a plain expression."""

from dataclasses import replace

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form, Node, stack
from cvxunify.autodiff.parts import TapedPart
from cvxunify.methods.objective import Model
from cvxunify.modeling.lower_models.pieces import MaxPiece
from cvxunify.proof.minorants import Minorant

_NESTED_UP_TO = 500

Branches = tuple[Form, Array]
"""Smooth entries, and for each the number of the maximum that it competes in, in order."""


class MaxPart(TapedPart):
    """l_f is the largest of the entries' linearisations."""

    has_pieces = True

    def __init__(self, branches: Branches, width: int, infimum: float) -> None:
        super().__init__(branches[0], width)
        self.starts, self.infimum = np.flatnonzero(np.diff(branches[1], prepend=-1)), infimum
        self._owners = np.repeat(
            np.arange(len(self.starts)), np.diff(self.starts, append=branches[0].size)
        )
        self._constant_piece: MaxPiece | None = None

    def value(self, x: Array, image: Array) -> float:
        return float(np.maximum.reduceat(self.tape.value(image), self.starts).sum())

    def model(self, x: Array, image: Array) -> Model:
        value, piece = self.value(x, image), self._constant_piece
        if piece is None:
            values, jacobian = self.tape.jacobian(self.tape.image(x))
            piece = MaxPiece(jacobian, values - jacobian @ x, self.starts)
            self._constant_piece = None if self.tape.nodes else piece
        value = value if np.isfinite(piece.constants).all() else np.inf
        slope, pieces = np.zeros(len(x)), ((1.0, piece),)
        whole = replace(Minorant.of(self, 0.0, 0.0, slope), pieces=pieces)
        return Model(x, value, 0.0, slope, pieces, duals={self: whole})

    def tangent(self, image: Array, shares: Array) -> Minorant:
        """Of the mixture of the entries in about these shares."""
        shares = np.maximum(shares, 0.0)
        shares /= np.add.reduceat(shares, self.starts)[self._owners]
        return self.tape.tangent(self, image, shares)[1]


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
        inner = _of_node(kinked[0][0], np.array([kinked[0][1]])) if len(kinked) == 1 else None
        if kinked and inner is None:
            return None
        if inner is not None:
            weight = float(weights[kinked[0][0]][kinked[0][1]])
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
            entries.append(
                found[0].mapped(algebra.diagonal(weights[used][found[1]], found[0].size))
            )
            owners.append(found[1] + count)
            count += len(used)
    smooth = {node: operator for node, operator in form.nodes.items() if node.smooth}
    return (
        ((stack(entries), np.concatenate(owners)), Form(form.linear, smooth, form.offset))
        if count
        else None
    )
