"""A whole problem in the form that multipliers apply to."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, Numbers
from cvxunify.errors import OutOfTime
from cvxunify.functions.base import Function
from cvxunify.functions.separable import NONPOSITIVE, ZERO
from cvxunify.memo import FORGETFUL, Memo


@dataclass(frozen=True, eq=False)
class Term:
    """Σ weight·h(v) over the rows of an array v; or, for an epigraph, h(v) ≤ height."""

    function: Function
    rows: slice
    count: int
    weights: Array | None
    heights: slice | None = None
    factored: bool = False
    """Whether these are squares of the rows of a quadratic form's factor."""

    def of(self, flat: Array) -> Array:
        return flat[self.rows].reshape(self.count, -1)

    def weights_in(self, u: Array) -> Array:
        """As a column. An epigraph's weights are its multipliers, which u holds negated."""
        return np.asarray(-u[self.heights] if self.weights is None else self.weights)[:, None]

    @property
    def is_linear_constraint(self) -> bool:
        return self.function in (ZERO, NONPOSITIVE)


class Box(NamedTuple):
    lower: Array
    upper: Array
    sources: Array
    """For each end, the row that sets it, or −1."""
    coefficients: Array
    rows: Array
    """Every linear constraint on one entry, whether or not it sets an end."""


_transposed = attrgetter("T")


def _magnitudes(A: Any) -> Any:
    return A if sparse.issparse(A) and (A.data >= 0).all() else abs(A)


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ⟨c,ξ⟩ + constant + Σ terms, which act on rows of v = Aξ + b.

    ξ holds the entries of x, and then the values of nested functions.
    """

    A: Any
    """A CSR array, or an object with `@`, `.T`, `abs`, `shape`, `nnz`, and as `plain` the CSR array
    of those rows that are known entry by entry."""
    b: Array
    c: Array
    constant: float
    terms: list[Term]
    columns: Array
    """x is ξ[columns]. The two triangles of a symmetric matrix share theirs."""
    curvatures: list[tuple[Array, Any]] = field(default_factory=list)
    """The diagonal of each quadratic form that was factorised, and a function from x to its
    argument."""
    added_terms: Numbers = 0.0
    """The size of the terms that cancelled in c."""
    deadline: float = np.inf
    """After it, Newton steps on the program raise `OutOfTime`."""
    memo: Memo = FORGETFUL
    """For what a re-solve can use again."""
    _cache: dict[str, Any] = field(default_factory=dict)
    """What depends on A and the terms alone, which `with_cost` passes on."""

    @property
    def is_explicit(self) -> bool:
        return bool(sparse.issparse(self.A))

    def check_time(self, *_: Any) -> None:
        if self.deadline < np.inf and perf_counter() > self.deadline:
            raise OutOfTime

    def cached(self, name: str, make: Any) -> Any:
        if name not in self._cache:
            self._cache[name] = make()
        return self._cache[name]

    @property
    def transposed(self) -> Any:
        return self.cached("transposed", lambda: self.memo(_transposed, self.A))

    @property
    def magnitudes(self) -> Any:
        """|A|, or an estimate of it from below."""
        return self.cached("magnitudes", lambda: self.memo(_magnitudes, self.A))

    @property
    def magnitudes_transposed(self) -> Any:
        return self.cached("magnitudes transposed", lambda: self.memo(_transposed, self.magnitudes))

    def image(self, point: Array) -> Array:
        return np.asarray(self.A @ point + self.b)

    def sizes(self, point: Array) -> Array:
        """Of the terms that add up to each row of v."""
        return np.asarray(self.magnitudes @ np.abs(point) + np.abs(self.b))

    def value(self, point: Array) -> float:
        """Without the constant, and whether or not the point is feasible."""
        v = self.image(point)
        paid = [t for t in self.terms if t.heights is None and not t.function.is_cone]
        v[self.positive] = np.maximum(v[self.positive], 0.0)
        return float(self.c @ point + sum(t.weights @ t.function.value(t.of(v)) for t in paid))

    @property
    def unused(self) -> Array:
        """The entries of ξ that no term involves."""
        mask = self.cached("unused", lambda: self.magnitudes_transposed @ np.ones(len(self.b)) == 0)
        return np.asarray(mask)

    def height_columns(self, term: Term) -> Array:
        A = self.A if self.is_explicit else self.A.plain
        return np.asarray(A.indices[A.indptr[:-1][term.heights]])

    def slope_of(self, slope: Array) -> Array:
        """A linear function of x, as one of ξ."""
        return np.bincount(self.columns, slope, len(self.c))

    @property
    def cost_terms(self) -> Array:
        return np.asarray(np.maximum(np.abs(self.c), self.added_terms))

    def with_cost(self, slope: Array, constant: float = 0.0, terms: Array | None = None) -> Program:
        """`terms` is the size of those that add up to the slope."""
        sizes = self.cost_terms + self.slope_of(np.abs(slope) if terms is None else terms)
        c = self.c + self.slope_of(slope)
        return replace(self, c=c, constant=self.constant + constant, added_terms=sizes)

    def marks(self, wanted: Any) -> Array:
        """The rows of the terms for which `wanted(term)` holds."""
        marked = np.zeros(len(self.b), dtype=bool)
        for term in self.terms:
            marked[term.rows] = wanted(term)
        return marked

    def singles(self, marked: Array) -> tuple[Array, Array, Array]:
        """Those of the marked rows that involve one entry, with its column and coefficient."""
        A = self.A if self.is_explicit else self.A.plain
        rows = np.flatnonzero(marked & (np.diff(A.indptr) == 1))
        return rows, A.indices[A.indptr[rows]], A.data[A.indptr[rows]]

    @property
    def box(self) -> Box:
        box: Box = self.cached("box", self._box)
        return box

    def _box(self) -> Box:
        shape = 2, len(self.c)
        if not any(term.is_linear_constraint for term in self.terms):
            far, sources = np.broadcast_to(np.inf, len(self.c)), np.broadcast_to(-1, shape)
            return Box(-far, far, sources, np.broadcast_to(1.0, shape), np.zeros(0, int))
        rows, columns, values = self.singles(self.marks(lambda term: term.is_linear_constraint))
        both = self.marks(lambda term: term.function == ZERO)[rows]
        ends = -self.b[rows] / values + 0.0
        limits, sources, coefficients = np.full(shape, np.inf), np.full(shape, -1), np.ones(shape)
        for side, sign in enumerate((-1.0, 1.0)):
            own = np.flatnonzero(both | (sign * values > 0))
            np.minimum.at(limits[side], columns[own], sign * ends[own])
            # Of equal bounds the first counts, since a user's constraints precede the implied ones.
            own = own[sign * ends[own] == limits[side, columns[own]]][::-1]
            sources[side, columns[own]], coefficients[side, columns[own]] = rows[own], values[own]
        return Box(0.0 - limits[0], limits[1], sources, coefficients, rows)

    @cached_property
    def positive(self) -> Array:
        """The rows that a domain keeps from being negative."""
        marked = np.zeros(len(self.b), dtype=bool)
        for term in self.terms:
            term.of(marked)[:, term.function.positive] = True
        return marked

    def clipped(self, point: Array) -> Array:
        """Within the bounds, and within the domains where those are bounds."""
        rows, columns, values = self.singles(self.positive)
        point, ends = point.copy(), -self.b[rows] / values + 0.0
        np.maximum.at(point, columns[values > 0], ends[values > 0])
        np.minimum.at(point, columns[values < 0], ends[values < 0])
        return point.clip(self.box.lower, self.box.upper)
