"""What a function needs to state itself in standard cones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxunify.arrays import Array, Numbers, triangle_places

RESTING = 1e-6  # in units: how near a solver comes to a bound or a kink that it means


@dataclass(frozen=True)
class Affine:
    """Rows that are affine in the changes of v, in their units, and in the cones' own variables."""

    rows: Array
    columns: Array
    values: Array
    constant: Array
    __array_ufunc__ = None

    def __add__(self, other: Affine | Numbers) -> Affine:
        if not isinstance(other, Affine):
            return Affine(self.rows, self.columns, self.values, self.constant + np.ravel(other))
        rows, columns = np.append(self.rows, other.rows), np.append(self.columns, other.columns)
        values = np.append(self.values, other.values)
        return Affine(rows, columns, values, self.constant + other.constant)

    def __mul__(self, scale: Numbers) -> Affine:
        scale = np.broadcast_to(np.ravel(scale), self.constant.shape)
        values = self.values * scale[self.rows]
        return Affine(self.rows, self.columns, values, self.constant * scale)

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Affine | Numbers) -> Affine:
        return self + -other

    def __truediv__(self, scale: Numbers) -> Affine:
        return self.__mul__(1 / scale)

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, index: Array) -> Affine:
        """Only for one variable in each row, in order."""
        own = index.ravel()
        return Affine(np.arange(len(own)), self.columns[own], self.values[own], self.constant[own])

    def into(self, places: Array, size: int) -> Affine:
        """Each row added to a row of a longer or shorter whole."""
        own = places.ravel()
        constant = np.bincount(own, self.constant, size)
        return Affine(own[self.rows], self.columns, self.values, constant)

    def summed(self, count: int) -> Affine:
        return self.into(np.arange(len(self)) // (len(self) // count), count)


def fixed(values: Array) -> Affine:
    return Affine(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.ravel(values).astype(float))


class Use:
    """A function's uses in one term of a program, while it is stated in cones.

    `v` is the argument, with `count` rows of `width` entries. `at` is its value at the centre, and
    `unit` and `size` are its scales. `cones` is the builder: it has `new` variables, and takes rows
    that are `zero`, `nonnegative`, `second_order`, `rotated`, `exponential`, `power` or
    `semidefinite`. Solvers do best if every such row is near 1 at the centre.
    """

    def __init__(self, cones: Any, term: Any) -> None:
        self.cones, self.term = cones, term
        self.index = term.of(np.arange(len(cones.v)))
        self.count, self.width = self.index.shape
        self.at, self.unit = cones.v[self.index], cones.units.rows[self.index]
        self.size = np.maximum(self.unit, np.abs(self.at))
        self.v: Affine = cones.entries(self.index)
        self.each = np.arange(self.index.size) // self.width
        """The row of each entry."""

    def column(self, which: Any) -> Affine:
        rows: Affine = self.cones.entries(self.index[:, which])
        return rows

    @cached_property
    def ones(self) -> Affine:
        return fixed(np.ones(self.index.size))

    @property
    def inside(self) -> Array:
        """A reference for a function that is steep at 0."""
        is_inside = self.cones.settled & (self.at > RESTING**2 * self.unit)
        return np.asarray(np.where(is_inside, self.at, self.size))

    def top(self, unit: Numbers, centre: Numbers = 0.0, resting: Any = False) -> Affine:
        """A variable for each row's value, which the objective pays for, or which is its height."""
        if self.term.weights is None:
            heights: Affine = self.cones.entries(np.arange(len(self.cones.v))[self.term.heights])
            return heights
        top: Affine = self.cones.new(self.count) * unit + centre
        self.cones.cost(top * self.term.weights, resting)
        return top

    def below_top(self, value: Affine, unit: Numbers) -> None:
        if self.term.weights is None:
            self.cones.nonnegative((self.top(unit) - value) / unit)
        else:
            self.cones.cost(value * self.term.weights)

    def squares(self, rows: Affine, size: Array, beside: Affine | None = None) -> None:
        """The value is the sum of their squares, and what is beside. `rows` holds variables."""
        if self.term.weights is not None:
            self.cones.cost_squares(rows * np.sqrt(self.term.weights[self.each]))
            if beside is not None:
                self.below_top(beside, 1.0)
            return
        unit = np.sqrt((size**2).sum(axis=1))
        room = self.top(unit**2) - (0.0 if beside is None else beside)
        self.cones.rotated(room / unit**2, fixed(np.ones(self.count)), rows / unit[self.each])

    def softmax(self, value: Array, with_zero: bool) -> None:
        """The value is log Σ exp(v), with one more entry that is 0 if so asked."""
        top, parts = self.top(1.0, value)[self.each], []
        for exponent in [self.v - top, *([-top] if with_zero else [])]:
            parts.append(self.cones.new(self.index.size))
            self.cones.exponential(exponent, self.ones, parts[-1])
        self.cones.nonnegative(-sum(parts[1:], parts[0]).summed(self.count) + 1.0)

    def symmetric(self, order: int) -> tuple[Affine, Affine]:
        """A new symmetric matrix for each row, and their traces."""
        own = self.cones.new(self.count * order * (order + 1) // 2)
        index = np.arange(len(own)).reshape(self.count, -1)[:, triangle_places(order)]
        return own[index], own[index.diagonal(axis1=1, axis2=2)].summed(self.count)

    def identities(self, order: int) -> Array:
        return np.tile(np.eye(order).ravel(), self.count)

    def blocks(self, first: Affine, beside: Affine, second: Affine, split: int, order: int) -> None:
        """[[first, beside], [besideᵀ, second]] is semidefinite."""
        size = self.count * order**2
        index = np.arange(size).reshape(-1, order, order)
        head, tail = slice(split), slice(split, None)
        whole = first.into(index[:, head, head], size) + second.into(index[:, tail, tail], size)
        self.cones.semidefinite(whole + (beside * 2.0).into(index[:, head, tail], size), order)
