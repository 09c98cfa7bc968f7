"""The blocks g_i(A_i x + b_i) of one subproblem, as one matrix and a few outer functions."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, Numbers
from cvxunify.kernels.dual.outer import Outer
from cvxunify.linalg.costs import ENTRY, ROW

_DENSE_FROM, _ALWAYS_DENSE = 0.15, 20_000  # the share of nonzeros, and a number of cells


class Block(NamedTuple):
    """outer(matrix·x + offset). The matrix is explicit, or has `apply`, `adjoint` and `work`."""

    outer: Outer
    matrix: Any
    offset: Array
    owners: Sequence[tuple[Hashable, Any, float]] = ()
    """Whose multipliers it holds: each with their places in it, taken by rows, and a sign."""


def _is_explicit(matrix: Any) -> bool:
    return sparse.issparse(matrix) or isinstance(matrix, np.ndarray)


class Stack:
    """Blocks one below the other. It lasts for as many steps as they do."""

    def __init__(self, blocks: Sequence[Block], width: int) -> None:
        batches: dict[Hashable, list[int]] = {}
        for i, (outer, matrix, *_) in enumerate(blocks):
            batches.setdefault(outer.kind if _is_explicit(matrix) else i, []).append(i)
        self.outers: list[Outer] = []
        self.spans: list[slice] = []
        self.places: list[Any] = [None] * len(blocks)
        """For each block, its rows here."""
        self.width, self.height = width, 0
        for members in batches.values():
            self._add([blocks[i].outer for i in members], members)
        self._implicit = [
            (block.matrix, span)
            for block, span in zip(blocks, self.places, strict=True)
            if not _is_explicit(block.matrix)
        ]
        self.is_explicit = not self._implicit
        self.A = _stacked(
            [m if _is_explicit(m) else sparse.csr_array(m.shape) for _, m, *_ in blocks]
        )
        self.offset = np.concatenate([block.offset for block in blocks])
        if len(batches) < len(blocks):
            order = np.argsort(np.concatenate([np.arange(self.height)[p] for p in self.places]))
            self.A, self.offset = self.A[order], self.offset[order]
        self._transposed = self.A.T
        self.operators = [operator for operator, _ in self._implicit]
        work = self.A.size / (1 if sparse.issparse(self.A) else 4)
        work += sum(operator.work for operator in self.operators)
        self.seconds = 3e-5 + 2 * ENTRY * work + ROW * (self.height + width) / 2
        self.seconds += sum(outer.seconds for outer in self.outers)
        """For a first-order step, without the base."""
        self.is_euclidean, self.is_reused = all(each.is_euclidean for each in self.outers), False
        self.kept: dict[Hashable, Any] = {}
        """What Newton's method has found out about the pattern."""

    def _add(self, outers: list[Outer], members: list[int]) -> None:
        """Uses of one function become one outer function, so that a step treats them at once."""
        outer, start = outers[0], self.height
        self.places[members[0]] = slice(start, start + outer.size)
        if len(outers) > 1:
            outer = outer.joined(outers)
            ends = np.cumsum([each.count for each in outers])[:-1]
            for i, own in zip(members, np.split(outer.places, ends), strict=True):
                self.places[i] = start + own.T.ravel()
        self.height += outer.size
        self.outers.append(outer)
        self.spans.append(slice(start, self.height))

    def spread(self, by_block: Sequence[Numbers]) -> Array:
        whole = np.empty(self.height)
        for place, own in zip(self.places, by_block, strict=True):
            whole[place] = own
        return whole

    def each(self) -> Iterator[tuple[Outer, slice]]:
        return zip(self.outers, self.spans, strict=True)

    def apply(self, x: Array) -> Array:
        y: Array = self.A @ x
        for operator, span in self._implicit:
            y[span] = operator.apply(x)
        return y

    def adjoint(self, u: Array) -> Array:
        slope: Array = self._transposed @ u
        for operator, span in self._implicit:
            slope += operator.adjoint(u[span])
        return slope

    @cached_property
    def _squares(self) -> Any:
        A = self.A
        if not sparse.issparse(A):
            return A * A
        return sparse.csr_array((A.data * A.data, A.indices, A.indptr), A.shape)

    def row_squares(self, scales: Array) -> Array:
        """Σ_j A_ij²·scale_j; for an operator, one estimate for all of its rows."""
        found: Array = self._squares @ scales
        for operator, span in self._implicit:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], self.width)
            found[span] = np.mean(operator.apply(signs * np.sqrt(scales)) ** 2)
        return found

    @cached_property
    def lengths(self) -> Array:
        return np.sqrt(self.row_squares(np.ones(self.width)))

    @cached_property
    def outward(self) -> Array | None:
        """A tightening of the constraints that have an interior, in proportion to their rows."""
        found = np.zeros(self.height)
        for outer, span in self.each():
            if outer.outward is not None:
                lengths = self.lengths[span].reshape(outer.width, -1).max(axis=0)
                found[span] = outer.outward * np.tile(lengths, outer.width)
        return found if found.any() else None

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([np.tile(outer.weights, outer.width) for outer in self.outers])


def _stacked(matrices: list[Any]) -> Any:
    cells = sum(each.shape[0] for each in matrices) * matrices[0].shape[1]
    if cells <= _ALWAYS_DENSE or sum(each.size for each in matrices) > _DENSE_FROM * cells:
        full = [each.toarray() if sparse.issparse(each) else each for each in matrices]
        return full[0] if len(full) == 1 else np.vstack(full)
    rows = [
        each if isinstance(each, sparse.csr_array) else sparse.csr_array(each) for each in matrices
    ]
    return rows[0] if len(rows) == 1 else sparse.vstack(rows, format="csr")
