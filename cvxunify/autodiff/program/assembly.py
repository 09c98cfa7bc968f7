"""The matrix of a program: entry by entry where that is affordable, and else by its products."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxunify.arrays import Array
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.operators import Chain, Implicit, Operator, Sandwich, Total, absolute

MOST_ENTRIES = 12_000_000  # of one operator; a solve keeps several copies, of 12 bytes an entry


class Placed(NamedTuple):
    form: Form
    rows: Array


Piece = tuple[Operator, Array, Array]  # with its rows and its columns


def entries_in(operator: Operator, by_cvxpy: bool = False) -> float:
    """About how many its matrix has, or CVXPY's statement of it."""
    if by_cvxpy and isinstance(operator, Implicit) and operator.is_recurrence:
        return 3 * operator.shape[0]
    if isinstance(operator, Total):
        return sum(entries_in(each, by_cvxpy) for each in operator.terms)
    if isinstance(operator, Chain):
        outer, inner = entries_in(operator.outer, by_cvxpy), entries_in(operator.inner, by_cvxpy)
        return min(
            outer * max(inner / operator.inner.shape[0], 1.0), np.prod(operator.shape, dtype=float)
        )
    return (
        np.prod(operator.shape, dtype=float)
        if isinstance(operator, Implicit | Sandwich)
        else operator.work
    )


def assembled(
    placed: list[Placed], shape: tuple[int, int], of_x: Array, starts: dict[Node, int]
) -> tuple[Any, Array]:
    b, triples, large = np.zeros(shape[0]), [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))], []
    for form, rows in placed:
        b[rows] = form.offset
        pieces = [(op, starts[node] + np.arange(node.size)) for node, op in form.nodes.items()]
        for whole, columns in pieces + ([(form.linear, of_x)] if form.linear else []):
            small = []
            for operator in algebra.terms_of(whole):
                if entries_in(operator) > MOST_ENTRIES:
                    large.append((operator, rows, columns))
                else:
                    small.append(operator)
            if small:  # together, since they may cancel
                own = algebra.joined([algebra.triples(operator) for operator in small])
                triples.append((rows[own.rows], columns[own.columns], own.values))
    row, column, values = map(np.concatenate, zip(*triples, strict=True))
    if len(row) == shape[0] and (row[1:] > row[:-1]).all():  # as for a function of x itself
        A = sparse.csr_array((values, column, np.arange(len(row) + 1)), shape)
    else:
        A = sparse.csr_array((values, (row, column)), shape)
    A.eliminate_zeros()
    return (ByProducts(A, large) if large else A), b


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
