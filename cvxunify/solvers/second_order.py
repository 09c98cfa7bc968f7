"""Second-order cones on the central path (Nesterov and Todd, 1997)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxunify.arrays import Array, dot_rows, row_norms
from cvxunify.solvers.barriers import Block, Rank, longest_step


@dataclass
class _Cone:
    """Points of second-order cones, one for each row."""

    head: Array
    tail: Array

    def __add__(self, other: "_Cone") -> "_Cone":
        return _Cone(self.head + other.head, self.tail + other.tail)

    def __mul__(self, scale: Any) -> "_Cone":
        return _Cone(self.head * scale, self.tail * scale)

    def dot(self, other: "_Cone", sign: float = 1.0) -> Array:
        heads, tails = self.head * other.head, dot_rows(self.tail, other.tail)
        return np.asarray(heads + tails if sign > 0 else heads - tails)

    def jordan(self, other: "_Cone") -> "_Cone":
        return _Cone(self.dot(other), self.head * other.tail + other.head * self.tail)

    def divide(self, other: "_Cone") -> "_Cone":
        """The x with self∘x = other."""
        head = self.dot(other, -1.0) / self.dot(self, -1.0)
        return _Cone(head, (other.tail - head * self.tail) / self.head)

    def boost(self, other: "_Cone", sign: float) -> "_Cone":
        """By the rotation that takes the axis to this unit point, or by its inverse."""
        along = dot_rows(self.tail, other.tail)
        head, share = self.head * other.head, along / (1 + self.head)
        if sign > 0:
            return _Cone(head + along, other.tail + (share + other.head) * self.tail)
        return _Cone(head - along, other.tail + (share - other.head) * self.tail)

    def longest_step(self, change: "_Cone", square: Array) -> float:
        """`square` is its own determinant, which has a root at the boundary."""
        along = self.dot(change, -1.0)
        root = np.sqrt(np.abs(along * along - square * change.dot(change, -1.0)))
        return longest_step(square, along - root)


class SecondOrder(Block):
    """‖v‖ ≤ t, with Nesterov and Todd's scaling. In the objective t is the block's own, and is
    eliminated. The rows of a cone have to share a unit."""

    def __init__(self, rows: Array, v: Array, heights: Array | None, weights: Array) -> None:
        """`weights`, a column, are the costs of the t that have no rows."""
        self.rows = np.asfortranarray(rows) if len(rows) > rows.shape[1] else rows
        self.pairs, self.heights, tail = len(rows), heights, v[self.rows]
        self.slack = _Cone(row_norms(tail) + 1.0, tail)
        self.dual = _Cone(weights, 0 * tail)

    def warm_start(self, u: Array, v: Array, room: float) -> None:
        head, tail = self.dual.head, v[self.rows]
        height = row_norms(tail)
        if self.heights is not None:
            head = room * head - (1 - room) * u[self.heights, None]
            height = np.maximum(height, v[self.heights, None])
        self.dual, self.slack = _Cone(head, (room - 1) * u[self.rows]), _Cone(height + room, tail)

    def add_multipliers(self, u: Array) -> None:
        u[self.rows] -= self.dual.tail
        if self.heights is not None:
            u[self.heights] -= self.dual.head[:, 0]

    def linearise(self, v: Array, diagonal: Array) -> list[Rank]:
        s, z = self.slack, self.dual
        self._squares = s.dot(s, -1.0), z.dot(z, -1.0)
        sizes = np.sqrt(self._squares)
        first, second = s * (1 / sizes[0]), z * (1 / sizes[1])
        middle = _Cone(first.head + second.head, first.tail - second.tail)
        self._w = w = middle * (1 / np.sqrt(2 + 2 * first.dot(second)))
        self._eta = np.sqrt(sizes[0] / sizes[1])
        self._scaled, stiff = w.boost(z, 1.0) * self._eta, 2 * w.head**2 - 1
        self._lean, self._stiff = -2 * w.head * w.tail / stiff, stiff / self._eta**2
        head = 0 * s.head if self.heights is None else v[self.heights, None] - s.head
        self._behind, diagonal[self.rows] = _Cone(head, v[self.rows] - s.tail), self._eta**-2
        self._shrunk_behind = self._shrunk(self._behind)
        ranks = [(self.rows, w.tail, (-2 / (stiff * self._eta**2))[:, 0])]
        if self.heights is not None:
            rows = np.column_stack([self.rows, self.heights])
            ranks.append((rows, np.hstack([self._lean, np.ones(s.head.shape)]), self._stiff[:, 0]))
        return ranks

    def _shrunk(self, point: _Cone) -> _Cone:
        shrunk: _Cone = self._w.boost(point, -1.0) * (1 / self._eta)
        return shrunk

    def add_rhs(self, rhs_terms: Array, target: float, corrects: bool) -> list[Array]:
        aim = scaled = self._scaled
        if corrects:
            wanted = self._shrunk(self._dslack).jordan(self._w.boost(self._ddual, 1.0) * self._eta)
            aim = aim + scaled.divide(_Cone(wanted.head - target, wanted.tail))
        self._pull = rhs = self._shrunk(self._shrunk_behind + aim)
        rhs_terms[self.rows] += rhs.tail - self._lean * rhs.head
        return [np.zeros(self.pairs), rhs.head[:, 0]][: 1 + (self.heights is not None)]

    def set_direction(self, dv: Array, du: Array, combined: list[Array]) -> float:
        tail, change = dv[self.rows], du[self.rows] + self._w.tail * combined[0][:, None]
        if self.heights is None:
            head = -self._pull.head / self._stiff - dot_rows(self._lean, tail)
            weight = 0 * self._stiff
        else:
            head, weight = dv[self.heights, None], combined[1][:, None]
            change += self._lean * weight
        self._dslack: _Cone = self._behind + _Cone(head, tail)
        self._ddual: _Cone = _Cone(-weight, -change)
        of_slack = self.slack.longest_step(self._dslack, self._squares[0])
        return min(of_slack, self.dual.longest_step(self._ddual, self._squares[1]))

    def complementarity(self, step: float) -> float:
        s, z = self.slack, self.dual
        s, z = (s + self._dslack * step, z + self._ddual * step) if step else (s, z)
        return float(s.dot(z).sum())

    def advance(self, step: float) -> None:
        self.slack, self.dual = self.slack + self._dslack * step, self.dual + self._ddual * step
