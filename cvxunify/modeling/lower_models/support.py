"""Weighted norms, hinges and maxima of an affine map, as the verdict knows them when smoothed."""

from typing import Literal

import numpy as np

from cvxunify.arrays import Array, compact
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.operators import Entries
from cvxunify.autodiff.parts import AffineArgument
from cvxunify.proof.minorants import Minorant

_LARGE_GRID = 1000


class SupportFunction(AffineArgument):
    """Σ weight·h(row) for a positively homogeneous h. With the weights inside, in `v`, it is the
    support function of one set U for each row, so any u in those gives the cut ⟨u,v⟩."""

    def __init__(self, node: Node, weights: Array) -> None:
        used, width = np.flatnonzero(weights), node.args[0].size // node.size
        rows = node.args[0] if len(used) == node.size else node.rows(used)
        scale = compact(weights[used])
        self.v: Form = rows * (scale if isinstance(scale, float) else np.repeat(scale, width))
        self.order: Literal["C", "F"] = "F" if len(used) > width > 1 else "C"
        if self.order == "F" or width == 1:
            self.v = _by_columns(self.v, width)
        assert self.v.linear is not None
        super().__init__(self.v.linear, self.v.offset)
        self.node, self.rows, self.infimum = node, self.v.size // width, node.function.infimum

    def minorant(self, multiplier: Array, thorough: bool) -> Minorant:
        rows = multiplier.reshape(self.rows, -1, order=self.order)
        u = self.node.function.to_dual_domain(rows).ravel(self.order)
        return self._cut(u, 0.0, 0.0, thorough)


def _by_columns(rows: Form, width: int) -> Form:
    """The rows, stored column by column. If each begins at its own entry of x, as differences on a
    grid do, it goes to that entry's place, with rows of 0 between: the map is then a stencil."""
    count, operator = rows.size // width, rows.linear
    if isinstance(operator, Entries) and 2 * count > operator.shape[1] and count > _LARGE_GRID:
        owner, position = np.divmod(operator.rows, width)
        places = np.full(count, operator.shape[1])
        np.minimum.at(places, owner, operator.columns)
        height = int(places.max()) + 1
        if np.bincount(places).max() == 1:
            offset = np.zeros((width, height))
            offset[:, places] = rows.offset.reshape(count, width).T
            moved, shape = position * height + places[owner], (offset.size, operator.shape[1])
            stencil = Entries(moved, operator.columns, operator.values, shape)
            return Form(stencil, {}, offset.ravel())
    return rows.select(np.arange(rows.size).reshape(count, width).T)
