"""The matrix of a program: entry by entry where that is affordable, and else by its products."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxunify.arrays import Array
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.operators import (
    Chain,
    Entries,
    Implicit,
    Operator,
    Sandwich,
    Total,
    absolute,
)
from cvxunify.memo import Memo

MOST_ENTRIES = 12_000_000  # of one operator; a solve keeps several copies, of 12 bytes an entry


class Placed(NamedTuple):
    """A form's rows come in runs of this width, each a stride after the one before."""

    form: Form
    start: int
    width: int = 1
    stride: int = 1


Piece = tuple[Operator, Array, Array]  # with its rows and its columns


def entries_in(operator: Operator, by_cvxpy: bool = False) -> float:
    """About how many its matrix has, or CVXPY's statement of it."""
    if by_cvxpy and isinstance(operator, Implicit) and operator.is_recurrence:
        return 3 * operator.shape[0]
    if isinstance(operator, Total):
        return sum(entries_in(each, by_cvxpy) for each in operator.terms)
    if isinstance(operator, Chain):
        outer, inner = entries_in(operator.outer, by_cvxpy), entries_in(operator.inner, by_cvxpy)
        per_row = max(inner / operator.inner.shape[0], 1.0)
        return min(outer * per_row, np.prod(operator.shape, dtype=float))
    if isinstance(operator, Implicit | Sandwich):
        return float(np.prod(operator.shape, dtype=float))
    return operator.work


def assembled(
    placed: list[Placed], shape: tuple[int, int], of_x: Array, starts: dict[Node, int], memo: Memo
) -> tuple[Any, Array]:
    b, operators = np.zeros(shape[0]), []
    places: list[tuple[int | None, ...]] = []
    for form, *rows in placed:
        b[_rows(len(form.offset), *rows)] = form.offset
        operators += [*form.nodes.values(), *([form.linear] if form.linear else [])]
        places += [(starts[node], *rows) for node in form.nodes]
        places += [(None, *rows)] if form.linear else []
    sources = operators, tuple(places), shape, of_x
    return memo.recall(_matrix, sources, lambda: _matrix(*sources, memo)), b


def _rows(size: int, start: int, width: int, stride: int) -> slice | Array:
    if width == stride:
        return slice(start, start + size)
    return (start + stride * np.arange(size // width)[:, None] + np.arange(width)).ravel()


def _matrix(
    operators: list[Operator],
    places: tuple[Any, ...],
    shape: tuple[int, int],
    of_x: Array,
    memo: Memo,
) -> Any:
    """Each operator's place is its first column, or None if it acts on x, and then its rows."""
    triples, large = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))], []
    every_row = np.arange(shape[0])
    for whole, (first, *place) in zip(operators, places, strict=True):
        rows = every_row[_rows(whole.shape[0], *place)]
        columns = of_x if first is None else first + np.arange(whole.shape[1])
        own, others = memo(_written_out, whole)
        triples += [(rows[own.rows], columns[own.columns], own.values)] if own else []
        large += [(operator, rows, columns) for operator in others]
    A = memo(from_triples, *map(np.concatenate, zip(*triples, strict=True)), shape)
    return ByProducts(A, large) if large else A


def _written_out(whole: Operator) -> tuple[Entries | None, list[Operator]]:
    """Its small terms together, since they may cancel, and those that are too large."""
    terms = algebra.terms_of(whole)
    large = [each for each in terms if entries_in(each) > MOST_ENTRIES]
    small = [algebra.triples(each) for each in terms if each not in large]
    return algebra.joined(small) if small else None, large


def from_triples(row: Array, column: Array, values: Array, shape: tuple[int, int]) -> Any:
    if len(row) == shape[0] and (row[1:] > row[:-1]).all():  # as for a function of x itself
        A = sparse.csr_array((values, column, np.arange(len(row) + 1)), shape)
    else:
        A = sparse.csr_array((values, (row, column)), shape)
    A.eliminate_zeros()
    return A


@dataclass(frozen=True)
class ByProducts:
    """A sparse matrix, plus operators on some of its rows and columns."""

    known: Any
    pieces: list[Piece]
    flipped: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return tuple(self.known.shape)

    @property
    def nnz(self) -> int:
        return int(self.known.nnz + sum(operator.work for operator, _, _ in self.pieces))

    @property
    def plain(self) -> Any:
        kept = np.ones(self.shape[0])
        for _, rows, _ in self.pieces:
            kept[rows] = 0.0
        return sparse.csr_array(sparse.diags_array(kept) @ self.known)

    @property
    def T(self) -> ByProducts:
        return ByProducts(self.known.T, self.pieces, not self.flipped)

    def __abs__(self) -> ByProducts:
        return ByProducts(abs(self.known), [(absolute(op), *ends) for op, *ends in self.pieces])  # type: ignore[misc]

    def power(self, exponent: int) -> ByProducts:
        """Only a guide to scaling: each operator's squares are those of one typical column."""
        pieces = []
        for operator, rows, columns in self.pieces:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, len(rows)))
            squares = np.mean([operator.adjoint(each) ** exponent for each in signs], axis=0)
            guide = Implicit(np.sum, lambda y, squares=squares: y.mean() * squares, operator.shape)  # type: ignore[misc]
            pieces.append((guide, rows, columns))
        return replace(self, known=self.known.power(exponent), pieces=pieces)  # type: ignore[arg-type]

    def __matmul__(self, vector: Array) -> Array:
        result: Array = self.known @ vector
        for operator, rows, columns in self.pieces:
            if self.flipped:
                result += np.bincount(columns, operator.adjoint(vector[rows]), len(result))
            else:
                result[rows] += operator.apply(vector[columns])
        return result
